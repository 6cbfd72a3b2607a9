"""Curves whose events fall together at scheduled scans, as progression does.

The arms' steps must be put at the same times, or one arm's events all come before the other's. A
number at risk at the time of a scan may be counted before or after that scan's events.
"""

import numpy as np

from pymim.errors import Notice
from pymim.support.arrays import Array

_RISER = 0.004  # half the width of a vertical line with its clicks, as a share of the curve's
_NOISE = 0.005  # in survival
_TALL = 0.03  # a smaller drop moves the times too little to matter
_MANY = 5  # events at one time


def _is_possible(at_risk: Array, survival: Array) -> bool:
    """Whether the numbers at risk fall at least as fast as this survival at their times."""
    sizes, survival = at_risk[:, 1], np.maximum(np.append(1, survival), 1e-9)
    return bool((sizes[1:] <= sizes[:-1] * (survival[1:] + 2 * _NOISE) / survival[:-1] + 1).all())


def with_corners(
    curve: Array, at_risk: Array, is_stated: bool, arm: str, notices: list[Notice]
) -> Array:
    """A curve of a few distant points is a slope, unless the numbers at risk rule that out or the
    user has said that there are scans. Then it is a staircase."""
    widths, drops = np.abs(np.diff(curve, axis=0)).T
    is_coarse = (widths > 3 * _RISER * curve[-1, 0]) & (drops > max(_TALL, _MANY / at_risk[0, 1]))
    if is_coarse.sum() < 3 or drops[is_coarse].sum() < drops.sum() / 2:
        return curve
    is_steps = is_stated or not _is_possible(at_risk, np.interp(at_risk[1:, 0], *curve.T))
    taken = "Each was taken as the bottom of a step" if is_steps else "They were spread evenly"
    message = (
        f"The curve of {arm} has few points, with many events between them. {taken}. If the events "
        "fell at scheduled scans, click both corners of each step; if not, add points."
    )
    notices.append(Notice("reconstruction-scans", message))
    steps = np.column_stack([curve[:, 0].repeat(2)[1:], curve[:, 1].repeat(2)[:-1]])
    return steps if is_steps else curve


def _fall(curves: list[Array], start: Array, end: Array) -> Array:
    return np.mean([np.interp(start, *x.T) - np.interp(end, *x.T) for x in curves], axis=0)


def at_common_scans(curves: list[Array], risk_times: Array) -> list[Array] | None:
    """With each step at one time in every arm. None unless most of the fall is in tall steps."""
    reach = _RISER * max(curve[-1, 0] for curve in curves)
    times = np.arange(0, 1 / _RISER + 1, 0.25) * reach
    falls = _fall(curves, times - reach, times + reach)
    beside = _fall(curves, times - 3 * reach, times + 3 * reach) - falls
    aligned, in_steps = [curve.copy() for curve in curves], 0.0
    while falls.max() > 0:
        at = int(falls.argmax())
        middle = times[(np.abs(times - times[at]) <= 2 * reach) & (falls > 0.99 * falls[at])].mean()
        in_steps += falls[at] if falls[at] > max(_TALL, 2.5 * beside[at]) else 0
        on_step = [(np.abs(x[:, 0] - middle) <= 1.25 * reach) & (x[:, 0] > 0) for x in curves]
        clicks = np.concatenate([x[rows, 0] for x, rows in zip(curves, on_step, strict=True)])
        shown = risk_times[(np.abs(risk_times - middle) <= reach) & (risk_times > 0)]
        for new, rows in zip(aligned, on_step, strict=True):
            new[rows, 0] = np.median(shown if len(shown) else clicks) if rows.any() else 0
        falls = np.where(np.abs(times - middle) <= 2.5 * reach, 0, falls)
    if in_steps < _fall(curves, times[:1] - 1, times[-1:])[0] / 2:
        return None
    return [np.column_stack([np.maximum.accumulate(x[:, 0]), x[:, 1]]) for x in aligned]


def counted_after(curve: Array, at_risk: Array, is_stated: bool) -> Array | None:
    """Numbers at risk that were counted after the events at their times, moved to just after those
    times. None if they cannot have been."""
    times = np.nextafter(at_risk[1:, 0], np.inf)
    if not is_stated and not _is_possible(at_risk, np.interp(times, *curve.T)):
        return None
    return np.column_stack([np.append(0, times), at_risk[:, 1]])
