"""Sums over a target's survival curves, and Cox's model in synthetic data."""

from typing import Any

import numpy as np

from pymim.models.kernels.compiling import Kernel, contiguous, inlined
from pymim.models.kernels.elementary import add_in_any_order
from pymim.support.arrays import Array

# Survival depends on a row only through one number, which is spread over the nodes of a grid.
_NODES_A_UNIT, _REACH = 8, 36
NODES = 2 * _REACH * _NODES_A_UNIT + 6
NODE_VALUES = (np.arange(NODES) - 2) / _NODES_A_UNIT - _REACH
_ARM, _CONTROL, _TREATED = range(3)


@inlined
def _nearest_nodes(z: Any, weight: Any) -> tuple[Any, tuple[Any, ...]]:
    """The first of six nodes, and their shares of the weight, by Lagrange's interpolation."""
    z = z if z > -_REACH else -_REACH  # which NaN is too
    place = ((z if z < _REACH else _REACH) + _REACH) * _NODES_A_UNIT
    first = np.int64(place)
    x, weight = place - first, weight / 120
    outer, middle, inner = (x + 2) * (x - 3), (x + 1) * (x - 2), x * (x - 1)
    far, near, close = weight * middle * inner, weight * outer * inner, weight * outer * middle
    shares = (
        -far * (x - 3), 5 * near * (x - 2), -10 * close * (x - 1),
        10 * close * x, -5 * near * (x + 1), far * (x + 2),
    )  # fmt: skip
    return np.uint32(first), shares  # unsigned, so that Numba does not allow for a negative index


@Kernel
def _spread(eta: Array, shifts: Array, factors: Array, weights: Array, nodes: Array) -> None:
    for draw in range(eta.shape[0]):
        weighting = draw if len(weights) > 1 else 0
        for row in range(eta.shape[1]):
            z = shifts[draw] + factors[draw] * eta[draw, row]
            at, shares = _nearest_nodes(z, weights[weighting, row])
            for step in range(6):
                nodes[draw, at + step] += shares[step]


@Kernel
def _interpolate(nodes: Array, z: Array, values: Array) -> None:
    for draw in range(z.shape[0]):
        for row in range(z.shape[1]):
            at, shares = _nearest_nodes(z[draw, row], 1.0)
            for step in range(6):
                values[draw, row] += nodes[draw, at + step] * shares[step]


def between_nodes(nodes: Array, z: Array) -> Array:
    """A smooth function at z, (draws, rows), from its values at `NODE_VALUES`, (draws, NODES)."""
    if nodes.shape != (len(z), NODES):
        raise ValueError("The nodes do not fit the linear predictors.")
    _interpolate(contiguous(nodes, float), contiguous(z, float), values := np.zeros(z.shape))
    return values


def spread_over_nodes(
    eta: Array, shifts: Array, factors: Array, weights: Array | None, nodes: Array
) -> None:
    """Adds to `nodes`, (draws, NODES), so that a smooth function's weighted sum over the rows'
    shift + factor * eta is its sum over `NODE_VALUES`, to about 1e-7."""
    draws, rows = eta.shape
    given = np.ones(rows) if weights is None else contiguous(weights, float)
    if nodes.shape != (draws, NODES) or given.shape not in ((rows,), eta.shape):
        raise ValueError("The nodes or the weights do not fit the linear predictors.")
    shifts, factors = (np.array(np.broadcast_to(x, draws), float) for x in (shifts, factors))
    _spread(contiguous(eta, float), shifts, factors, given.reshape(-1, rows), nodes)


@Kernel
def _cox(
    control: Array, treated: Array, events: Array, work: Array, estimates: Array, influence: Array
) -> None:
    """Two arms of sorted times, without ties, whose events all come before their censorings.

    For each event, `work` has its arm, and how many of each arm are at risk.
    """
    size = control.shape[1]
    for draw in range(len(estimates)):
        other, own = events[0, draw], events[1, draw]
        if own == 0 or other == 0:
            estimates[draw] = np.nan
            continue
        i = j = 0
        expected = 0.0
        for at in range(own + other):
            next_control = control[draw, np.uint64(i)] if i < other else np.inf
            next_treated = treated[draw, np.uint64(j)] if j < own else np.inf
            is_treated = 1 if next_treated < next_control else 0
            work[_ARM, at], work[_CONTROL, at], work[_TREATED, at] = is_treated, size - i, size - j
            i, j = i + 1 - is_treated, j + is_treated
            expected += (size - j + 0.5) / (2 * size - i - j + 1)
        # From the ratio of observed to expected events, which is a step or two nearer than theirs.
        estimate = np.log(own * (own + other - expected) / (other * expected))
        step = information = ratio = 1.0
        for _ in range(50):
            ratio, expected, information = np.exp(estimate), 0.0, 0.0
            for at in range(own + other):
                hazard = ratio * work[_TREATED, at]
                share = hazard / (work[_CONTROL, at] + hazard)
                expected = add_in_any_order(expected, share)
                information = add_in_any_order(information, share * (1 - share))
            step = (own - expected) / information
            estimate += min(max(step, -1.0), 1.0)
            if abs(step) < 1e-7:
                break
        estimates[draw] = estimate if abs(step) < 1e-7 else np.nan
        # Each patient's influence is the score residual over the information.
        for at in range(own + other):
            hazard = 1 / (work[_CONTROL, at] + ratio * work[_TREATED, at])
            work[_CONTROL, at], work[_TREATED, at] = hazard, ratio * work[_TREATED, at] * hazard
        i = j = 0
        owed_control = owed_treated = 0.0
        per_information = 1 / information
        for at in range(own + other):
            hazard, share = work[_CONTROL, at], work[_TREATED, at]
            owed_control += share * hazard
            owed_treated -= ratio * (1 - share) * hazard
            # Both are written, to spare a branch that cannot be foreseen. The arm without the event
            # writes again later.
            if i < size:
                influence[0, draw, np.uint64(i)] = (owed_control - share) * per_information
            if j < size:
                influence[1, draw, np.uint64(j)] = (1 - share + owed_treated) * per_information
            i, j = i + 1 - int(work[_ARM, at]), j + int(work[_ARM, at])
        for row in range(other, size):
            influence[0, draw, np.uint64(row)] = owed_control / information
        for row in range(own, size):
            influence[1, draw, np.uint64(row)] = owed_treated / information


def cox_fits(control: Array, treated: Array, horizon: float) -> tuple[Array, Array, Array]:
    """From each arm's sorted times, (draws, rows), which are censored at the horizon: the log
    hazard ratios, and each control and treated patient's influence on them. NaN where there is no
    fit."""
    if control.shape != treated.shape:
        raise ValueError("The arms must be of one size.")
    draws, size = control.shape
    arms = [contiguous(arm, float) for arm in (control, treated)]
    events = np.array([(arm < horizon).sum(axis=1) for arm in arms], np.int64)
    estimates, influences = np.empty(draws), np.zeros((2, draws, size))
    _cox(*arms, events, np.empty((3, 2 * size)), estimates, influences)
    return estimates, influences[0], influences[1]


@Kernel
def _broken_lines(x: Array, corners: Array, changes: Array, y: Array) -> None:
    for draw in range(x.shape[0]):
        for row in range(x.shape[1]):
            y[draw, row] = x[draw, row] = x[draw, row] if x[draw, row] < 1e200 else 1e200
        for corner in range(corners.shape[1]):
            start, change = corners[draw, corner], changes[draw, corner]
            for row in range(x.shape[1]):
                y[draw, row] += change * (x[draw, row] - start if x[draw, row] > start else 0.0)


def broken_lines(x: Array, corners: Array, changes: Array) -> Array:
    """(draws, rows): each draw's line leaves the origin at a slope of one, and changes it at each
    of its corners, (draws, corners). It may overwrite `x`."""
    shape, y = (len(x), corners.shape[1]), np.empty(x.shape)
    bends = np.array([np.broadcast_to(part, shape) for part in (corners, changes)], float)
    _broken_lines(contiguous(x, float), *bends, y)
    return y
