"""The kernels of the samplers and the bootstrap."""

import numpy as np

from pymim.kernels.loading import run
from pymim.kernels.sizes import THIN
from pymim.support.arrays import Array


def product(left: Array, right: Array) -> Array:
    """`left @ right`. With few terms in each sum, BLAS spends most of its time preparing."""
    (height, inner), (terms, width) = left.shape, right.shape
    if not 0 < inner == terms <= THIN:
        return left @ right
    out = np.empty((height, width), right.dtype)
    left, right = np.ascontiguousarray(left, right.dtype), np.ascontiguousarray(right)
    run(f"product_{inner}_{out.dtype.char}", left, right, out, height, width)
    return out


def softplus_sums(eta: Array) -> Array:
    """The sum of log(1 + exp(eta)) down each column."""
    rows, points = eta.shape
    work, total = np.empty((2, points), eta.dtype), np.zeros(points)
    run(f"softplus_sums_{eta.dtype.char}", eta, work[0], work[1], total, rows, points)
    return total


def log_sums(values: Array) -> Array:
    """The sum of logarithms along each row, which overwrite `values`. They may not be negative."""
    run("logarithm_d", values, values.size)
    return values.sum(axis=1)


def logistic_terms(y: Array, eta: Array, weights: Array) -> tuple[Array, Array]:
    """Weighted scores, which overwrite `eta`, and curvatures, each (fits, rows)."""
    fits, rows = eta.shape
    y = np.ascontiguousarray(np.broadcast_to(y, rows), eta.dtype)
    weights = np.ascontiguousarray(np.broadcast_to(weights, eta.shape), eta.dtype)
    curvature = np.empty_like(eta)
    run(f"logistic_terms_{eta.dtype.char}", eta, y, weights, curvature, fits, rows)
    return eta, curvature


def accept_reject_walk(log_weights: Array, slack: Array) -> Array:
    """The proposal at which one chain stands after each step."""
    log_weights, slack = np.array([log_weights, slack], dtype=float)
    states = np.empty(len(slack))
    run("walk", log_weights, slack, states, len(states))
    return states.astype(int)


def pick_counts(picks: Array, size: int) -> Array:
    """(resamples, size): how often each unit is among a resample's picks, (resamples, picks)."""
    picks = np.ascontiguousarray(picks, np.int64)
    if picks.view(np.uint64).max(initial=0) >= size:
        raise IndexError("A resample picks a unit that is not there.")
    counts = np.zeros((len(picks), size))
    run("tally", picks, counts, *picks.shape, size)
    return counts


def count_events(events: Array) -> Array:
    """(draws, 1) from booleans (draws, rows)."""
    counts = np.empty((len(events), 1))
    run("count_events", np.ascontiguousarray(events, bool).view(np.uint8), counts, *events.shape)
    return counts
