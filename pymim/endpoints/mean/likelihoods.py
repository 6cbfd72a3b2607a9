"""Log likelihoods at many points at once, where there is a faster way than row by row."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pymim.models.kernels.links import inverse_link
from pymim.models.kernels.logistic import softplus_of_products
from pymim.models.kernels.sums import THIN, log_sums, product, softplus_sums
from pymim.models.regression import Likelihood
from pymim.support.arrays import Array

_TILE = 2**16  # numbers, so that a tile stays in the processor's cache
_WIDTH = 128  # points
_MOST_SINGLE_ROWS = 4096  # so that rounding moves an acceptance ratio by under 0.01%


def gaussian(design: Array, y: Array) -> Likelihood:
    """From sufficient statistics."""
    gram = design.T @ design
    fit = np.linalg.solve(gram, design.T @ y)
    residual = np.sum((y - design @ fit) ** 2)

    def likelihood(points: Array) -> Array:
        deviation = points[:, :-1] - fit
        squares = residual + ((deviation @ gram) * deviation).sum(axis=1)
        return -0.5 * squares * np.exp(-2 * points[:, -1]) - len(y) * points[:, -1]

    return likelihood


def _blocks(count: int, rows: int) -> Iterator[slice]:
    height = max(1, _TILE // rows)
    return (slice(start, start + height) for start in range(0, count, height))


def _with_offset(design: Array, offset: Array) -> Array:
    """(columns + 1, rows), for coefficients that end with a one."""
    return np.ascontiguousarray(np.vstack([design.T, offset]))


def _with_one(coefficients: Array) -> Array:
    return np.column_stack([coefficients, np.ones(len(coefficients))])


def _sums(link: str, points: Array, transposed: Array) -> Array:
    """For each point, the sum over rows of an inverse link."""
    ones = np.ones(transposed.shape[1])
    blocks = _blocks(len(points), len(ones))
    return np.concatenate(
        [inverse_link(link, product(points[at], transposed)) @ ones for at in blocks]
    )


def logistic(design: Array, y: Array, offset: Array) -> Likelihood:
    # Each row adds -log(1 + exp(signed eta)).
    has_offset = bool(offset.any())
    signed = (np.column_stack([design, offset]) if has_offset else design) * (1 - 2 * y)[:, None]
    # Single precision is three times as fast, and errs by about 1e-7 per row.
    signed = signed.astype(np.float32) if len(signed) <= _MOST_SINGLE_ROWS else signed
    height = _TILE // _WIDTH

    def likelihood(points: Array) -> Array:
        points = (_with_one(points) if has_offset else points).astype(signed.dtype)
        if signed.dtype == np.float32 and signed.shape[1] <= THIN:
            return -softplus_of_products(signed, points)
        total = np.zeros(len(points))
        for start in range(0, len(points), _WIDTH):
            at = slice(start, start + _WIDTH)
            for top in range(0, len(signed), height):
                total[at] -= softplus_sums(product(signed[top : top + height], points[at].T))
        return total

    return likelihood


def binary(link: str, design: Array, y: Array, offset: Array, plain: Likelihood) -> Likelihood:
    """Probit or cloglog. `plain` takes the points at which a risk underflows."""
    ordered = _with_offset(design, offset)
    events, others = (np.ascontiguousarray(ordered[:, y == value]) for value in (1, 0))
    if link == "probit":
        events, others = np.hstack([events, -others]), others[:, :0]

    def likelihood(points: Array) -> Array:
        extended = _with_one(points)
        total = -_sums("log", extended, others) if others.size else np.zeros(len(points))
        for at in _blocks(len(points), len(y)):
            total[at] += log_sums(inverse_link(link, extended[at] @ events))
        if (lost := ~np.isfinite(total)).any():
            total[lost] = plain(points[lost])
        return total

    return likelihood


def poisson(design: Array, y: Array, offset: Array) -> Likelihood:
    transposed, totals = _with_offset(design, offset), y @ design
    return lambda points: points @ totals - _sums("log", _with_one(points), transposed)


def gamma(design: Array, y: Array, offset: Array) -> Likelihood:
    transposed = _with_offset(-design, np.log(y) - offset)  # gives log(y / mu)
    totals = transposed.sum(axis=1)

    def likelihood(points: Array) -> Array:
        extended, log_shape = _with_one(points[:, :-1]), points[:, -1]
        fit = len(y) * log_shape + extended @ totals - _sums("log", extended, transposed)
        return np.exp(log_shape) * fit - len(y) * special.gammaln(np.exp(log_shape))

    return likelihood


def negative_binomial(design: Array, y: Array, offset: Array) -> Likelihood:
    transposed = _with_offset(np.column_stack([design, -np.ones(len(y))]), offset)  # log(mu / size)
    totals, weights = transposed @ y, np.column_stack([y, np.ones(len(y))])
    values, repeats = np.unique(y, return_counts=True)

    def likelihood(points: Array) -> Array:
        extended, size = _with_one(points), np.exp(points[:, -1:])
        total = extended @ totals
        for at in _blocks(len(points), len(y)):
            by_count, plain = (
                inverse_link("softplus", product(extended[at], transposed)) @ weights
            ).T
            total[at] -= by_count + size[at, 0] * plain
            total[at] += (special.gammaln(values + size[at]) - special.gammaln(size[at])) @ repeats
        return total

    return likelihood
