"""The compiled loop that turns cause-specific hazards into cumulative incidences."""

import numpy as np

from pymim.models.kernels.compiling import Kernel, contiguous
from pymim.models.kernels.elementary import (
    ONE,
    ZERO,
    add_in_any_order,
    exp,
    expm1,
    log,
    log_normal_tail,
)
from pymim.support.arrays import Array

# How a cumulative hazard follows from z, the sum of a time's shift and a row's predictor.
PROPORTIONAL, LOG_LOGISTIC, LOG_NORMAL = range(3)
_LARGEST = 40.0  # of a logarithm, so that a product of two exponentials fits single precision
_LEAST_RISE = np.float32(1e-36)


@Kernel
def _incidences(
    forms: Array, shifts: Array, rows: Array, weights: Array,
    hazards: Array, steps: Array, alive: Array, whole: Array, kept: Array, found: Array,
) -> None:  # fmt: skip
    """Except for the log-normal, `shifts` and `rows` are exponentials, whose product is exp(z)."""
    causes, count, parts = rows.shape[1], rows.shape[2], found.shape[2] // shifts.shape[2]
    fraction = np.float32(1 / parts)
    for draw in range(len(rows)):
        for row in range(count):
            alive[row] = weights[draw if len(weights) > 1 else 0, row]
        for cause in range(causes):
            for row in range(count):
                hazards[cause, row] = ZERO
        for time in range(shifts.shape[2]):
            for row in range(count):
                whole[row] = ZERO
            for cause in range(causes):
                shift = shifts[draw, cause, time]
                if forms[cause] == PROPORTIONAL:
                    growth = shift - (shifts[draw, cause, time - 1] if time else ZERO)
                    for row in range(count):
                        step = growth * rows[draw, cause, row]
                        steps[cause, row] = step
                        whole[row] += step
                    continue
                if forms[cause] == LOG_LOGISTIC:
                    for row in range(count):
                        steps[cause, row] = log(ONE + shift * rows[draw, cause, row])
                else:
                    for row in range(count):
                        steps[cause, row] = log_normal_tail(abs(shift + rows[draw, cause, row]))
                    for row in range(count):
                        tail, is_late = steps[cause, row], shift + rows[draw, cause, row] > ZERO
                        steps[cause, row] = -tail if is_late else -log(ONE - exp(tail))
                for row in range(count):
                    step = steps[cause, row] - hazards[cause, row]
                    hazards[cause, row], steps[cause, row] = steps[cause, row], step
                    whole[row] += step
            for row in range(count):
                rise = whole[row] if whole[row] > _LEAST_RISE else _LEAST_RISE
                share = -expm1(-rise * fraction)
                whole[row], kept[row] = alive[row] * (share / rise), ONE - share
                alive[row] -= alive[row] * share
            for part in range(parts):
                if part:
                    for row in range(count):
                        whole[row] *= kept[row]
                        alive[row] *= kept[row]
                for cause in range(causes):
                    if found.shape[3] == count:
                        for row in range(count):
                            found[draw, cause, time * parts + part, row] = (
                                whole[row] * steps[cause, row]
                            )
                        continue
                    total = ZERO
                    for row in range(count):
                        total = add_in_any_order(total, whole[row] * steps[cause, row])
                    found[draw, cause, time * parts + part, 0] = total


def incidences(
    forms: Array, shifts: Array, rows: Array, weights: Array | None,
    dtype: type, by_row: bool, halved: bool = False,
) -> Array:  # fmt: skip
    """Each cause's cumulative incidence times the rows' weights, (draws, causes, times, rows).
    Unless `by_row`, the last axis has only their sum.

    `shifts` is (draws, causes, times), and `rows` is (draws, causes, rows). Those who leave between
    two times are shared among the causes as the rises in their cumulative hazards are. That is
    exact for piecewise-constant hazards, and always gives risks that add up to 1 - survival.
    `halved` adds the middle of each step, taking the hazards as constant within it.
    """
    (draws, causes, count), last = rows.shape, shifts[..., -1:]
    given = contiguous(np.ones(count) if weights is None else weights, dtype).reshape(-1, count)
    if len(forms) != causes or shifts.shape[:2] != (draws, causes) or len(given) not in (1, draws):
        raise ValueError("The shifts or the weights do not fit the rows.")
    parts = (contiguous(x, dtype).clip(-_LARGEST, _LARGEST) for x in (shifts - last, rows + last))
    early, own = (np.exp(x, out=x, where=(forms != LOG_NORMAL)[:, None]) for x in parts)
    found: Array = np.empty(
        (draws, causes, shifts.shape[2] * (1 + halved), count if by_row else 1), dtype
    )
    work: list[Array] = [np.empty(shape, dtype) for shape in [(causes, count)] * 2 + [(count,)] * 3]
    _incidences(contiguous(forms, np.int64), early, own, given, *work, found)
    found[np.isnan(own[..., 0]).any(axis=1)] = np.nan  # a bootstrap fit that failed
    return found.cumsum(axis=2, dtype=float)
