"""Arithmetic over target rows: arrays in, arrays out."""

import functools

import numpy as np

from pymim.models.kernels.sums import product
from pymim.support.arrays import Array

_ones = functools.lru_cache(8)(np.ones)


def weighted_total(values: Array, weights: Array | None) -> Array:
    """(draws,) from values (draws, rows), and weights (rows,) or (draws, rows)."""
    if weights is None:
        weights = _ones(values.shape[1], values.dtype)
    return values @ weights if weights.ndim == 1 else np.einsum("ij,ij->i", values, weights)


def linear_predictors(coefficients: Array, transposed: Array, offset: Array | None) -> Array:
    """(draws, rows) from coefficients (draws, columns) and a design (columns, rows), in the
    design's precision."""
    values = product(coefficients.astype(transposed.dtype), transposed)
    if offset is not None:
        values += offset
    return values


def paired_linear_predictors(coefficients: Array, designs: Array, offset: Array) -> Array:
    """(draws, rows) where each draw has a design of its own, (draws, rows, columns)."""
    return np.einsum("drk,dk->dr", designs, coefficients) + offset


def pick_rows(
    rng: np.random.Generator, weights: Array | None, size: int, shape: tuple[int, int]
) -> Array:
    """(draws, picks) of positions under `size`, by weights (size,) or (draws, size)."""
    if weights is None:
        return rng.integers(size, size=shape)
    edges = np.broadcast_to(np.cumsum(weights, axis=-1), (shape[0], size))
    return np.array(
        [edge[:-1].searchsorted(rng.random(shape[1]) * edge[-1], "right") for edge in edges]
    )


def at_picks(values: Array, picks: Array) -> Array:
    """(draws, picks) from values (draws, rows), each draw at its own picks."""
    return values.ravel()[picks + np.arange(len(picks))[:, None] * values.shape[1]]


def correlated_normals(rng: np.random.Generator, correlation: Array, rows: int) -> Array:
    """(draws, outcomes, rows) from correlations (draws, outcomes, outcomes)."""
    return np.linalg.cholesky(correlation) @ rng.standard_normal((*correlation.shape[:2], rows))
