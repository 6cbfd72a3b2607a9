"""The compiled loop for the slopes of a cumulative link model's log likelihood."""

import math

import numpy as np

from pymim.models.kernels.compiling import Kernel, contiguous
from pymim.models.kernels.elementary import exp, normal_tail
from pymim.support.arrays import Array

_NORMAL_HEIGHT = 1 / math.sqrt(2 * math.pi)


@Kernel
def _slopes(
    is_probit: Array, y: Array, eta: Array, bounds: Array, weights: Array,
    distances: Array, tails: Array, heights: Array, by_eta: Array, by_bound: Array,
) -> None:  # fmt: skip
    """The work arrays have every row's lower bound, and then every row's upper one."""
    count = np.uint64(eta.shape[1])
    for fit in range(len(eta)):
        own, weighting = fit if len(y) > 1 else 0, fit if len(weights) > 1 else 0
        for row in range(count):
            at = np.uint32(y[own, row])
            distances[row] = eta[fit, row] - bounds[fit, at]
            distances[count + row] = eta[fit, row] - bounds[fit, at + 1]
        # A tail is the smaller of the chances on the two sides of a bound.
        if is_probit[0]:
            for side in range(len(distances)):
                tails[side] = normal_tail(abs(distances[side]))
            for side in range(len(distances)):
                heights[side] = _NORMAL_HEIGHT * exp(-distances[side] * distances[side] / 2)
        else:
            for side in range(len(distances)):
                tails[side] = 1 / (1 + exp(abs(distances[side])))
                heights[side] = tails[side] * (1 - tails[side])
        for row in range(count):
            low, high, weight = tails[row], tails[count + row], weights[weighting, row]
            chance = low - high if distances[row] < 0 else 1 - low - high
            chance = high - low if distances[count + row] > 0 else chance
            by_eta[fit, row] = weight / (chance if weight > 0 else 1.0)
        for row in range(count):
            at = np.uint32(y[own, row])
            lower, upper = heights[row] * by_eta[fit, row], heights[count + row] * by_eta[fit, row]
            by_eta[fit, row] = lower - upper
            by_bound[fit, at] -= lower
            by_bound[fit, at + 1] += upper


def likelihood_slopes(
    link: str, y: Array, eta: Array, bounds: Array, weights: Array
) -> tuple[Array, Array]:
    """In `eta`, (fits, rows), and in `bounds`, (fits, bounds). `y` and `weights` may be the same in
    every fit."""
    fits, rows = eta.shape
    codes = contiguous(np.atleast_2d(y), np.int64)
    given = contiguous(
        np.atleast_2d(weights * np.ones(rows) if weights.ndim == 1 else weights), float
    )
    shapes = {codes.shape, given.shape} - {(1, rows), (fits, rows)}
    if (
        shapes
        or len(bounds) != fits
        or (rows and not 0 <= y.min() <= y.max() < bounds.shape[1] - 1)
    ):
        raise ValueError("The categories, bounds or weights do not fit the linear predictors.")
    by_eta, by_bound = np.empty(eta.shape), np.zeros(bounds.shape)
    _slopes(
        np.array([link == "probit"]), codes, contiguous(eta, float), contiguous(bounds, float),
        given, *np.empty((3, 2 * rows)), by_eta, by_bound,
    )  # fmt: skip
    return by_eta, by_bound
