"""Curves whose events fall together at scheduled scans, as progression does.

A number at risk at the time of a scan may be counted before or after that scan's events. And a
curve with one point a scan is a staircase, where other sparse curves are slopes.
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


def _has_point_a_scan(curve: Array, size: float) -> bool:
    """Whether the early points are evenly spaced, with many events between them."""
    widths, drops = np.abs(np.diff(np.unique(curve, axis=0), axis=0)).T
    early = np.cumsum(drops) <= 0.75 * drops.sum()
    widths, drops = widths[early], drops[early]
    is_even = np.abs(np.diff(widths)) < 0.15 * widths[1:]
    return bool(
        len(widths) > 2 and is_even.mean() > 0.5 and np.median(drops) > max(_TALL, _MANY / size)
    )


def scan_readings(
    curve: Array, at_risk: Array, is_stated: bool, arm: str, notices: list[Notice]
) -> tuple[Array, dict[str, Array]]:
    """The curve with both corners of each step, and the numbers at risk under each convention that
    can hold. Those counted after a scan are moved to just after its time. `is_stated` if the user
    has named the convention, and so has said that there are scans."""
    times, size, reach = at_risk[1:, 0], at_risk[0, 1], _RISER * curve[-1, 0]
    if _has_point_a_scan(curve, size):
        if is_stated or not _is_possible(at_risk, np.interp(times, *curve.T)):
            curve = np.column_stack([curve[:, 0].repeat(2)[1:], curve[:, 1].repeat(2)[:-1]])
        else:
            message = (
                f"The points of {arm} are evenly spaced, with many events between them, which are "
                "spread evenly. If they fell at scheduled scans, click both corners of each step."
            )
            notices.append(Notice("reconstruction-scans", message))
    early, top, bottom, late = (np.interp(times + x * reach, *curve.T) for x in (-3, -1, 1, 3))
    drops, beside = (top - bottom).sum(), (early - top + bottom - late).sum() / 2
    if drops * size < 2 * _MANY or drops < 5 * beside:
        return curve, {"before": at_risk, "after": at_risk}
    curve, after = curve.copy(), at_risk.copy()
    for time in times:
        curve[np.abs(curve[:, 0] - time) <= reach, 0] = time
    after[1:, 0] = np.nextafter(times, np.inf)
    is_open = is_stated or _is_possible(at_risk, bottom)
    return curve, {"before": at_risk, "after": after} if is_open else {"before": at_risk}
