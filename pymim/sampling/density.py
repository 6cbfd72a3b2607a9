"""One regression's log posterior at many points at once, and its Laplace approximation.

A point is the whitened coefficients, followed by log(aux) where the family has one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymim.arrays import Array
from pymim.model.newton import Maximum
from pymim.model.regression import Regression

_TILE = 2**16  # numbers, so that a tile stays in the processor's cache
_PRODUCT = 16
_MOST_SINGLE_ROWS = 4096  # so that rounding moves an acceptance ratio by under 0.01%


@dataclass(frozen=True, eq=False)
class Approximation:
    mean: Array
    root: Array  # root @ root.T is the covariance


def laplace_approximation(regression: Regression, mode: Maximum) -> Approximation:
    design, family = regression.whitened, regression.family
    covariance = np.linalg.inv(mode.information)
    # The mode misses the mean of a skewed posterior, by much when there are many columns. One
    # Newton step on the score averaged over each row's uncertainty removes most of the gap.
    eta = design @ mode.whitened + regression.offset
    spread = np.minimum(np.sqrt(((design @ covariance) * design).sum(axis=1)), 1)
    below, at, above = family.derivatives(
        regression.y, eta + np.outer([-1, 0, 1], spread), mode.aux
    )[0]
    mean = mode.whitened + covariance @ (design.T @ ((below + above) / 2 - at))
    root = np.linalg.cholesky((covariance + covariance.T) / 2)
    if family.aux_name is None:
        return Approximation(mean, root)
    # The joint mode leaves no degrees of freedom for the coefficients.
    inflation = np.sqrt(len(eta) / (len(eta) - len(mean)))
    shift = np.log(inflation) * (1 if family.name == "gaussian" else -2)
    full = np.pad(root, (0, 1))
    full[-1, -1] = 1 / np.sqrt(max(mode.aux_information, 0.25))
    return Approximation(np.append(mean, np.log(mode.aux) + shift), full * inflation)


def parameters_at(regression: Regression, points: Array) -> Array:
    """Coefficients, then aux, as users know them."""
    columns = len(regression.basis)
    return np.concatenate(
        [points[..., :columns] @ regression.basis.T, np.exp(points[..., columns:])], axis=-1
    )


def points_at(regression: Regression, parameters: Array) -> Array:
    """The inverse of `parameters_at`, for (draws, parameters)."""
    columns = len(regression.basis)
    whitened = np.linalg.solve(regression.basis, parameters[:, :columns].T).T
    return np.column_stack([whitened, np.log(parameters[:, columns:])])


def log_posterior(regression: Regression) -> Callable[[Array], Array]:
    """A function of (points, dimensions), up to a constant."""
    columns = len(regression.basis)
    if regression.family.name == "gaussian":
        likelihood = _gaussian_likelihood(regression)
    elif regression.family.link == "logit":
        likelihood = _logistic_likelihood(regression)
    else:
        likelihood = _general_likelihood(regression)

    def density(points: Array) -> Array:
        with np.errstate(all="ignore"):
            total = likelihood(points)
            values = regression.prior_basis @ points[:, :columns].T
            for prior, value in zip(regression.priors, values, strict=True):
                total += prior.log_density(value)
            if regression.aux_prior:
                total += regression.aux_prior.log_density(np.exp(points[:, -1])) + points[:, -1]
        return np.where(np.isfinite(total), total, -np.inf)

    return density


def _gaussian_likelihood(regression: Regression) -> Callable[[Array], Array]:
    design, y = regression.whitened, regression.y - regression.offset
    gram = design.T @ design
    fit = np.linalg.solve(gram, design.T @ y)
    residual = np.sum((y - design @ fit) ** 2)

    def likelihood(points: Array) -> Array:
        gap = points[:, :-1] - fit
        squares = residual + ((gap @ gram) * gap).sum(axis=1)
        return -0.5 * squares * np.exp(-2 * points[:, -1]) - len(y) * points[:, -1]

    return likelihood


def _logistic_likelihood(regression: Regression) -> Callable[[Array], Array]:
    # Each row adds -log(1 + exp(signed eta)). Multiplying rows first saves 15 logarithms in 16.
    sign = 1 - 2 * regression.y
    signed = np.column_stack([regression.whitened, regression.offset]) * sign[:, None]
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


def _general_likelihood(regression: Regression) -> Callable[[Array], Array]:
    family, columns = regression.family, len(regression.basis)
    transposed = np.ascontiguousarray(regression.whitened.T)
    height = max(1, _TILE // 2 // len(regression.y))

    def likelihood(points: Array) -> Array:
        total = np.empty(len(points))
        for start in range(0, len(points), height):
            block = points[start : start + height]
            eta = block[:, :columns] @ transposed + regression.offset
            rows = family.log_likelihood(regression.y, eta, np.exp(block[:, columns:]))
            total[start : start + height] = rows.sum(axis=1)
        return total

    return likelihood
