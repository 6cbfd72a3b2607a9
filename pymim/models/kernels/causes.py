"""The compiled loop that turns cause-specific hazards into cumulative incidences."""

from typing import Any

import numpy as np

from pymim.models.kernels.compiling import Kernel, aligned, contiguous, inlined
from pymim.models.kernels.elementary import (
    HALF,
    ONE,
    ZERO,
    add_in_any_order,
    bounded_exp,
    expm1,
    log,
    scaled_normal_tail,
)
from pymim.support.arrays import Array

# How a cumulative hazard follows from z, the sum of a time's shift and a row's predictor.
PIECEWISE, PROPORTIONAL, LOG_LOGISTIC, LOG_NORMAL = range(4)
_LARGEST = 40.0  # of a logarithm, so that a product of two exponentials fits single precision
_LEAST_RISE = np.float32(1e-36)


@inlined
def _cumulative_hazards(form: Any, shift: Any, rows: Array, hazards: Array) -> None:
    """At one time, in an accelerated-failure-time model. Short loops run faster than one."""
    if form == LOG_LOGISTIC:
        for row in range(len(rows)):
            hazards[row] = log(ONE + shift * rows[row])
        return
    for row in range(len(rows)):
        hazards[row] = scaled_normal_tail(abs(shift + rows[row]))
    for row in range(len(rows)):
        z, scaled = shift + rows[row], hazards[row]
        below = scaled * bounded_exp(-HALF * z * z)
        hazards[row] = scaled if z > ZERO else ONE - below
    for row in range(len(rows)):
        z = shift + rows[row]
        hazards[row] = (HALF * z * z if z > ZERO else ZERO) - log(hazards[row])


@inlined
def _leave(is_even: Any, alive: Array, early: Array, late: Array, whole: Array) -> None:
    """`early` and `late` have the total rises in cumulative hazard in a panel's halves. They are
    replaced by the weight that leaves for each unit of that rise, which `whole` gives for the panel
    as one step. If `is_even`, the rises are equal."""
    if is_even:
        for row in range(len(alive)):
            rise = max(early[row], _LEAST_RISE)
            share = -expm1(-rise)
            rate, kept = alive[row] * (share / rise), ONE - share
            early[row], late[row], whole[row] = rate, rate * kept, HALF * (rate + rate * kept)
            alive[row] -= alive[row] * (share + share * kept)
        return
    for row in range(len(alive)):
        rise, next_rise = max(early[row], _LEAST_RISE), max(late[row], _LEAST_RISE)
        leaving = alive[row] * -expm1(-rise)
        next_leaving = (alive[row] - leaving) * -expm1(-next_rise)
        alive[row] -= leaving + next_leaving
        early[row], late[row] = leaving / rise, next_leaving / next_rise
        whole[row] = (leaving + next_leaving) / (rise + next_rise)


@inlined
def _share_out(
    first: Array, second: Array, early: Array, late: Array, whole: Array, found: Array
) -> None:
    """One cause's part of those who leave, by row or summed."""
    if found.shape[1] == len(first):
        for row in range(len(first)):
            found[0, row] = early[row] * first[row]
            found[1, row] = late[row] * second[row]
            found[2, row] = whole[row] * (first[row] + second[row])
        return
    in_first = in_second = in_one_step = ZERO
    for row in range(len(first)):
        in_first = add_in_any_order(in_first, early[row] * first[row])
        in_second = add_in_any_order(in_second, late[row] * second[row])
        in_one_step = add_in_any_order(in_one_step, whole[row] * (first[row] + second[row]))
    found[0, 0], found[1, 0], found[2, 0] = in_first, in_second, in_one_step


@Kernel
def _panels(
    forms: Array, shifts: Array, rows: Array, weights: Array, reached: Array, first: Array,
    second: Array, alive: Array, early: Array, late: Array, whole: Array, found: Array,
) -> None:  # fmt: skip
    """Except for the log-normal, `shifts` and `rows` are exponentials, whose product is exp(z).
    `first` and `second` hold each cause's rise in cumulative hazard in a panel's halves."""
    causes, count, is_even = rows.shape[1], rows.shape[2], forms.max() == PIECEWISE
    for draw in range(len(rows)):
        reached[:] = ZERO
        for row in range(count):
            alive[row] = weights[draw if len(weights) > 1 else 0, row]
        for panel in range(found.shape[2]):
            for row in range(count):
                early[row] = late[row] = ZERO
            for cause in range(causes):
                middle, end = shifts[draw, cause, 2 * panel], shifts[draw, cause, 2 * panel + 1]
                if forms[cause] <= PROPORTIONAL:
                    start = shifts[draw, cause, 2 * panel - 1] if panel else ZERO
                    for row in range(count):
                        rise = (middle - start) * rows[draw, cause, row]
                        next_rise = (end - middle) * rows[draw, cause, row]
                        first[cause, row], second[cause, row] = rise, next_rise
                        early[row], late[row] = early[row] + rise, late[row] + next_rise
                else:
                    _cumulative_hazards(forms[cause], middle, rows[draw, cause], first[cause])
                    _cumulative_hazards(forms[cause], end, rows[draw, cause], second[cause])
                    for row in range(count):
                        rise = first[cause, row] - reached[cause, row]
                        next_rise = second[cause, row] - first[cause, row]
                        reached[cause, row] = second[cause, row]
                        first[cause, row], second[cause, row] = rise, next_rise
                        early[row], late[row] = early[row] + rise, late[row] + next_rise
            _leave(is_even, alive, early, late, whole)
            for cause in range(causes):
                own = found[draw, cause, panel]
                _share_out(first[cause], second[cause], early, late, whole, own)


def incidences(
    forms: Array, shifts: Array, rows: Array, weights: Array | None, dtype: type, by_row: bool
) -> Array:
    """Each cause's cumulative incidence times the rows' weights, (draws, causes, times, rows).
    Unless `by_row`, the last axis has only their sum.

    `shifts` is (draws, causes, times), at the middle and the end of each panel, and `rows` is
    (draws, causes, rows). Those who leave in a step are shared among the causes as the rises in
    their cumulative hazards are. That is exact for piecewise-constant hazards, and always gives
    risks that add up to 1 - survival. Richardson's extrapolation refines it for other hazards.
    """
    (draws, causes, count), last = rows.shape, shifts[..., -1:]
    given = contiguous(np.ones(count) if weights is None else weights, dtype).reshape(-1, count)
    if len(forms) != causes or shifts.shape[:2] != (draws, causes) or len(given) not in (1, draws):
        raise ValueError("The shifts or the weights do not fit the rows.")
    early, own = aligned(shifts.shape, dtype), aligned(rows.shape, dtype)
    for out in (np.subtract(shifts, last, out=early), np.add(rows, last, out=own)):
        out.clip(-_LARGEST, _LARGEST, out=out)
        np.exp(out, out=out, where=(forms != LOG_NORMAL)[:, None])
    width = count if by_row else 1
    found: Array = np.empty((draws, causes, shifts.shape[2] // 2, 3, width), dtype)
    work = [aligned(shape, dtype) for shape in [(causes, count)] * 3 + [(count,)] * 4]
    _panels(contiguous(forms, np.int64), early, own, given, *work, found)
    found[np.isnan(own[..., 0]).any(axis=1)] = np.nan  # a bootstrap fit that failed
    halves, in_one_step = found[..., :2, :], found[..., 2:, :]
    halves = halves + (halves[..., :1, :] + halves[..., 1:, :] - in_one_step) / 6
    curves = halves.reshape(draws, causes, -1, width).cumsum(axis=2, dtype=float)
    return np.maximum(curves, 0, out=curves)
