"""One regression's log posterior at many points at once, and its Laplace approximation.

A point is the whitened coefficients, followed by the logs of the outcome kind's own parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymim.model.newton import Maximum
from pymim.model.priors import Priors
from pymim.model.regression import Regression
from pymim.support.arrays import Array

_AUX_STEP = 1e-4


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
    if not family.aux_names:
        return Approximation(mean, root)
    # The joint mode leaves no degrees of freedom for the coefficients.
    inflation = np.sqrt(len(eta) / (len(eta) - len(mean)))
    log_aux = np.log(mode.aux) + np.log(inflation) * family.aux_per_spread
    full = np.pad(root, (0, len(log_aux)))
    full[len(mean) :, len(mean) :] = np.diag(1 / np.sqrt(np.maximum(mode.aux_information, 0.25)))
    return Approximation(np.append(mean, log_aux), full * inflation)


def parameters_at(regression: Regression, points: Array) -> Array:
    """Coefficients, then aux, as users know them."""
    whitened, log_aux = regression.split(points)
    return np.concatenate([whitened @ regression.basis.T, np.exp(log_aux)], axis=-1)


def points_at(regression: Regression, parameters: Array) -> Array:
    """The inverse of `parameters_at`, for (draws, parameters)."""
    coefficients, aux = regression.split(parameters)
    return np.column_stack([np.linalg.solve(regression.basis, coefficients.T).T, np.log(aux)])


def log_posterior(regression: Regression) -> Callable[[Array], Array]:
    """A function of (points, dimensions), up to a constant."""
    likelihood = regression.family.likelihood(regression.whitened, regression.y, regression.offset)
    priors = Priors(regression.priors)

    def density(points: Array) -> Array:
        with np.errstate(all="ignore"):
            total = likelihood(points)
            whitened, log_aux = regression.split(points)
            total += priors.log_density(whitened @ regression.prior_basis.T)
            for prior, value in zip(regression.aux_priors, log_aux.T, strict=True):
                total += prior.log_density(np.exp(value)) + value
        return np.where(np.isfinite(total), total, -np.inf)

    return density


def log_posterior_slope(
    regression: Regression, approximation: Approximation
) -> Callable[[Array], Array]:
    """A function of (points, dimensions), both in units of the approximation.

    The likelihood's slope in aux is by differences, so that a kind need not supply it. An inexact
    slope costs a Hamiltonian sampler some acceptances, and never its target.
    """
    family, y, root = regression.family, regression.y, approximation.root
    design, one = regression.whitened, np.ones(1)
    priors, aux_priors = Priors(regression.priors), Priors(regression.aux_priors)
    likelihood = family.likelihood(design, y, regression.offset) if regression.aux_priors else None
    nudges = _AUX_STEP * np.eye(len(root))[len(regression.basis) :]

    def slope(standard: Array) -> Array:
        points = approximation.mean + standard @ root.T
        whitened, log_aux = regression.split(points)
        aux = np.exp(log_aux)
        scores = family.weighted_derivatives(y, whitened @ design.T + regression.offset, aux, one)[
            0
        ]
        pull = priors.slope(whitened @ regression.prior_basis.T) @ regression.prior_basis
        parts = [scores @ design + pull]
        if likelihood:
            nudged = points + np.concatenate([nudges, -nudges])[:, None]
            above, below = likelihood(np.concatenate(nudged)).reshape(2, len(nudges), -1)
            parts.append((above - below).T / (2 * _AUX_STEP) + aux_priors.slope(aux) * aux + 1)
        return np.hstack(parts) @ root

    return slope
