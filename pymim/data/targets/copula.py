"""The Gaussian copula that ties a built target's covariates, on Sobol points."""

import functools

import numpy as np
import pandas as pd
from scipy import special

from pymim.data.reading.table import Table
from pymim.data.targets.covariate_margins import ROWS, Margin
from pymim.errors import InputError, listing
from pymim.language.syntax import composed
from pymim.support.arrays import Array
from pymim.support.randomness import Stream, generator


def normal_scores(values: Array) -> tuple[Array, float]:
    """Each value's expected latent normal, and the share of the latent variance that this keeps."""
    present = ~np.isnan(values)
    _, positions, counts = np.unique(values[present], return_inverse=True, return_counts=True)
    edges = special.ndtri(np.concatenate([[0], np.cumsum(counts)]) / present.sum())
    means = -np.diff(np.exp(-(edges**2) / 2)) / np.sqrt(2 * np.pi) * present.sum() / counts
    scores = np.full(len(values), np.nan)
    scores[present] = means[positions]
    return scores, float(np.nanvar(scores))


def trial_correlation(margins: list[Margin]) -> Array:
    """Of the latent normals. Coarse levels weaken a correlation, so that is undone."""
    scores, kept = zip(*(normal_scores(margin.in_trial) for margin in margins), strict=True)
    observed = pd.DataFrame(np.array(scores).T).corr().fillna(0).to_numpy()
    latent = np.clip(observed / np.sqrt(np.outer(kept, kept)), -0.99, 0.99)
    np.fill_diagonal(latent, 1)
    values, vectors = np.linalg.eigh(latent)
    repaired = (vectors * np.maximum(values, 1e-3)) @ vectors.T
    return repaired / np.sqrt(np.outer(np.diag(repaired), np.diag(repaired)))


def given_correlation(table: Table, names: list[str]) -> Array:
    """Rows are named by a first column of labels, or else stand in the order of the columns."""
    first = [composed(str(cell)).strip() for cell in table.frame.iloc[:, 0]]
    order = first if set(names) <= set(first) else list(table.names)
    if len(order) != len(table) or set(names) - set(table.names):
        raise InputError(
            f"{table.name} must be a square table with a column for each of {listing(names)}. "
            f"Name its rows in its first column, or put them in the order of its columns."
        )
    positions = [order.index(name) for name in names]
    matrix = np.array([table.numbers(name) for name in names])[:, positions]
    proper = np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)
    if not proper or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise InputError(
            f"{table.name} is not a correlation matrix: it must be symmetric and positive "
            "definite, with ones on its diagonal and its rows in the order of its columns."
        )
    return matrix


@functools.lru_cache(maxsize=4)
def _normal_points(dimensions: int) -> Array:
    from scipy.stats import qmc

    # One fixed scrambling: the population is part of the estimand, so no seed may change it.
    points = qmc.Sobol(dimensions, seed=generator(0, Stream.DATA)).random(ROWS)
    return special.ndtri(np.clip(points, 1e-9, 1 - 1e-9))


def copula_uniforms(correlation: Array, rows: int) -> Array:
    latent = _normal_points(len(correlation))[:rows] @ np.linalg.cholesky(correlation).T
    # Evenly spaced quantiles in the copula's order make each margin all but exact.
    return (latent.argsort(axis=0).argsort(axis=0) + 0.5) / rows
