"""The kernels of the samplers and the bootstrap."""

import numpy as np

from pymim.models.kernels.compiling import Kernel, Terms, contiguous
from pymim.models.kernels.elementary import ONE, ZERO, bounded_exp, log
from pymim.support.arrays import Array

THIN = 8  # terms in each sum of a matrix product, past which BLAS is as fast
FACTORS = 64  # each at most two, so their product cannot overflow; it saves as many logarithms


@Kernel
def _product(terms: Terms, left: Array, right: Array, out: Array) -> None:
    for row in range(out.shape[0]):
        for column in range(out.shape[1]):
            total = ZERO
            for k in range(len(terms)):
                total += left[row, k] * right[k, column]
            out[row, column] = total


def product(left: Array, right: Array) -> Array:
    """`left @ right`. With few terms in each sum, BLAS spends most of its time preparing."""
    (height, inner), (terms, width) = left.shape, right.shape
    if not 0 < inner == terms <= THIN:
        return left @ right
    out = np.empty((height, width), right.dtype)
    _product(tuple(range(terms)), contiguous(left, out.dtype), contiguous(right, out.dtype), out)
    return out


@Kernel
def _softplus_parts(eta: Array, products: Array, linear: Array) -> None:
    for row in range(eta.shape[0]):
        part = row // FACTORS
        for point in range(eta.shape[1]):
            x = eta[row, point]
            products[part, point] *= ONE + bounded_exp(-abs(x))
            linear[part, point] += ZERO if x < ZERO else x


def softplus_sums(eta: Array) -> Array:
    """The sum of log(1 + exp(eta)) down each column."""
    shape = (-(-len(eta) // FACTORS), eta.shape[1])
    products, linear = np.ones(shape, eta.dtype), np.zeros(shape, eta.dtype)
    _softplus_parts(eta, products, linear)
    return (np.log(products) + linear).sum(axis=0, dtype=float)


@Kernel
def _logarithms(values: Array) -> None:
    for at in range(len(values)):
        values[at] = log(values[at]) + (0.0 if values[at] > 1e-300 else -np.inf)


def log_sums(values: Array) -> Array:
    """The sum of logarithms along each row, which may overwrite `values`. None may be negative."""
    values = contiguous(values, float)
    _logarithms(values.reshape(-1))
    return values.sum(axis=1)


@Kernel
def _logistic_terms(eta: Array, y: Array, weights: Array, curvature: Array) -> None:
    for fit in range(eta.shape[0]):
        for row in range(eta.shape[1]):
            risk, weight = ONE / (ONE + bounded_exp(-eta[fit, row])), weights[fit, row]
            eta[fit, row] = weight * (y[row] - risk)
            curvature[fit, row] = weight * risk * (ONE - risk)


def logistic_terms(y: Array, eta: Array, weights: Array) -> tuple[Array, Array]:
    """Weighted scores, which overwrite `eta`, and curvatures, each (fits, rows)."""
    if y.shape != eta.shape[1:]:
        y = np.broadcast_to(y, eta.shape[1])
    if weights.shape != eta.shape:
        weights = np.broadcast_to(weights, eta.shape)
    curvature = np.empty_like(eta)
    _logistic_terms(eta, contiguous(y, eta.dtype), contiguous(weights, eta.dtype), curvature)
    return eta, curvature


@Kernel
def _walk(log_weights: Array, slack: Array, states: Array) -> None:
    current, state = -np.inf, 0
    for step in range(len(states)):
        if log_weights[step] + slack[step] >= current:
            current, state = log_weights[step], step
        states[step] = state


def accept_reject_walk(log_weights: Array, slack: Array) -> Array:
    """The proposal at which one chain stands after each step."""
    log_weights, slack = np.array([log_weights, slack], dtype=float)
    states = np.empty(len(slack), np.int64)
    _walk(log_weights, slack, states)
    return states


@Kernel
def _tally(picks: Array, counts: Array) -> None:
    for resample in range(picks.shape[0]):
        for at in range(picks.shape[1]):
            counts[resample, picks[resample, at]] += 1


def pick_counts(picks: Array, size: int) -> Array:
    """(resamples, size): how often each unit is among a resample's picks, (resamples, picks)."""
    unsigned = contiguous(picks, np.int64).view(np.uint64)
    if unsigned.max(initial=0) >= size:
        raise IndexError("A resample picks a unit that is not there.")
    counts = np.zeros((len(picks), size))
    _tally(unsigned, counts)
    return counts


@Kernel
def _count_events(events: Array, counts: Array) -> None:
    for draw in range(events.shape[0]):
        count = np.int32(0)
        for row in range(events.shape[1]):
            count = np.int32(count + events[draw, row])
        counts[draw, 0] = count


def count_events(events: Array) -> Array:
    """(draws, 1) from booleans (draws, rows)."""
    counts = np.empty((len(events), 1))
    _count_events(contiguous(events, bool).view(np.uint8), counts)
    return counts
