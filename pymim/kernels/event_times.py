"""Sums over a target's survival curves, and Cox's model in synthetic data."""

import numpy as np

from pymim.kernels.loading import run
from pymim.kernels.sizes import NODES, NODES_A_UNIT, REACH
from pymim.support.arrays import Array

NODE_VALUES = (np.arange(NODES) - 2) / NODES_A_UNIT - REACH


def spread_over_nodes(
    eta: Array, shifts: Array, factors: Array, weights: Array | None, nodes: Array
) -> None:
    """Adds to `nodes`, (draws, NODES), so that a smooth function's weighted sum over the rows'
    shift + factor * eta is its sum over `NODE_VALUES`, to about 1e-7."""
    draws, rows = eta.shape
    given = np.ones(rows) if weights is None else np.ascontiguousarray(weights, float)
    if nodes.shape != (draws, NODES) or given.shape not in ((rows,), eta.shape):
        raise ValueError("The nodes or the weights do not fit the linear predictors.")
    shifts, factors = (np.array(np.broadcast_to(x, draws), float) for x in (shifts, factors))
    eta = np.ascontiguousarray(eta, float)
    run("spread", eta, shifts, factors, given, nodes, draws, rows, rows * (given.ndim - 1))


def cox_fits(control: Array, treated: Array, horizon: float) -> tuple[Array, Array, Array]:
    """From each arm's sorted times, (draws, rows), which are censored at the horizon: the log
    hazard ratios, and each control and treated patient's influence on them. NaN where there is no
    fit."""
    if control.shape != treated.shape:
        raise ValueError("The arms must be of one size.")
    draws, size = control.shape
    events = [(arm < horizon).sum(axis=1, dtype=np.int64) for arm in (control, treated)]
    estimates, influences = np.empty(draws), np.zeros((2, draws, size))
    run("cox", control, treated, *events, np.empty(6 * size), estimates, *influences, draws, size)
    return estimates, influences[0], influences[1]


def broken_lines(x: Array, corners: Array, changes: Array) -> Array:
    """(draws, rows): each draw's line leaves the origin at a slope of one, and changes it at each
    of its corners, (draws, corners). It may overwrite `x`."""
    x, y = np.ascontiguousarray(x, float), np.empty(x.shape)
    bends = np.array(
        [np.broadcast_to(part, (len(x), corners.shape[1])) for part in (corners, changes)]
    )
    run("broken_line", x, *bends, y, *x.shape, corners.shape[1])
    return y
