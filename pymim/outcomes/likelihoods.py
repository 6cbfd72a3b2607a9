"""Log likelihoods at many points at once, for the kinds that have a faster way than row by row."""

import numpy as np

from pymim.outcomes.kind import Likelihood
from pymim.support.arrays import Array

_TILE = 2**16  # numbers, so that a tile stays in the processor's cache
_PRODUCT = 16
_MOST_SINGLE_ROWS = 4096  # so that rounding moves an acceptance ratio by under 0.01%


def gaussian_likelihood(design: Array, y: Array) -> Likelihood:
    """From sufficient statistics."""
    gram = design.T @ design
    fit = np.linalg.solve(gram, design.T @ y)
    residual = np.sum((y - design @ fit) ** 2)

    def likelihood(points: Array) -> Array:
        gap = points[:, :-1] - fit
        squares = residual + ((gap @ gram) * gap).sum(axis=1)
        return -0.5 * squares * np.exp(-2 * points[:, -1]) - len(y) * points[:, -1]

    return likelihood


def logistic_likelihood(design: Array, y: Array, offset: Array) -> Likelihood:
    # Each row adds -log(1 + exp(signed eta)). Multiplying rows first saves 15 logarithms in 16.
    sign = 1 - 2 * y
    signed = np.column_stack([design, offset]) * sign[:, None]
    padding = -len(sign) % _PRODUCT  # a row of zeros adds the constant -log(2)
    signed = np.pad(signed, ((0, padding), (0, 0)))
    width = 64
    height = _TILE // width
    # Single precision is four times as fast without AVX-512, and errs by about 1e-7 a row.
    rough = signed.astype(np.float32) if len(signed) <= _MOST_SINGLE_ROWS else signed

    def evaluate(rows: Array, points: Array) -> Array:
        transposed = np.vstack([points.T, np.ones(len(points))]).astype(rows.dtype)
        total = np.zeros(len(points))
        for start in range(0, len(points), width):
            block = np.ascontiguousarray(transposed[:, start : start + width])
            for top in range(0, len(rows), height):
                tile = rows[top : top + height] @ block
                np.exp(tile, out=tile)
                tile += 1
                products = np.multiply.reduce(tile.reshape(_PRODUCT, -1, block.shape[1]))
                total[start : start + width] -= np.log(products).sum(axis=0, dtype=float)
        return total

    def likelihood(points: Array) -> Array:
        total = evaluate(rough, points)
        if rough is not signed:
            overflowed = ~np.isfinite(total)
            total[overflowed] = evaluate(signed, points[overflowed])
        return total

    return likelihood
