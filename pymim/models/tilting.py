"""Weights that give some columns stated means: exponential tilting, as in MAIC and entropy
balancing."""

import numpy as np

from pymim.support.arrays import Array

_ITERATIONS = 100
_MATCHED = 1e-10  # in standard deviations


def orthonormalizer(deviations: Array) -> Array:
    """The matrix that maps `deviations` to orthonormal columns that span them."""
    sizes = np.sqrt((deviations**2).mean(axis=0))
    scaling = np.eye(len(sizes))[:, sizes > 0] / sizes[sizes > 0]
    scaled = deviations[:, sizes > 0] / sizes[sizes > 0]
    values, vectors = np.linalg.eigh(scaled.T @ scaled / len(deviations))
    return scaling @ (vectors[:, values > 1e-12] / np.sqrt(values[values > 1e-12]))


def independent_columns(deviations: Array) -> Array:
    return deviations @ orthonormalizer(deviations)


def tilting_weights(deviations: Array, counts: Array | None = None) -> Array | None:
    """`counts * exp(deviations @ alpha)`, under which each column of `deviations` has a mean of
    zero; None if no such weights exist. `deviations` (rows, columns) are the values less the means
    wanted."""
    given = np.ones(len(deviations)) if counts is None else counts
    columns, weights = independent_columns(deviations), given
    for _ in range(_ITERATIONS):
        slope, total = weights @ columns, weights.sum()
        if np.abs(slope).max(initial=0) < _MATCHED * total:
            return weights
        # Where the means lie outside the data, the total falls towards zero for ever.
        if not total > 1e-6 * given[given > 0].min():
            return None
        curvature = (columns.T * weights) @ columns
        move = -columns @ np.linalg.lstsq(curvature, slope, rcond=1e-14)[0]
        move /= max(1, move[given > 0].max() / 5)
        for _ in range(30):
            moved = weights * np.exp(np.minimum(move, 5))
            if moved.sum() <= total * (1 + 1e-12):
                break
            move /= 2
        weights = moved
    return None


def effective_size(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))
