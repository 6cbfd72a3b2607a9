"""One regression's log posterior at many points at once, and its Laplace approximation.

A point is the whitened coefficients, followed by the family's auxiliary parameters: as logs, if
they are positive.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymim.models.baseline import gradients
from pymim.models.priors import Priors
from pymim.models.regression import Maximum, Regression
from pymim.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Approximation:
    mean: Array
    root: Array  # root @ root.T is the covariance


def _joint_approximation(regression: Regression, mode: Maximum, covariance: Array) -> Approximation:
    """Moved from the mode towards the mean, by the slopes a little way off along each axis."""
    root, reach = np.linalg.cholesky(covariance), 0.25
    with np.errstate(all="ignore"):
        slopes = gradients(
            regression, mode.point + reach * np.vstack([root.T, -root.T, 0 * root[0]])
        )
    move = root.T @ (slopes[:-1] - slopes[-1]).sum(axis=0) / (2 * reach**2)
    return Approximation(mode.point + root @ np.clip(np.nan_to_num(move), -1, 1), root)


def laplace_approximation(regression: Regression, mode: Maximum) -> Approximation:
    if mode.covariance is not None:
        return _joint_approximation(regression, mode, mode.covariance)
    design, family = regression.whitened, regression.family
    covariance = np.linalg.inv(mode.information)
    # The mode misses the mean of a skewed posterior, by much when there are many columns. One
    # Newton step on the score averaged over each row's uncertainty removes most of the difference.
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
    whitened, aux = regression.split(points)
    return np.concatenate([whitened @ regression.basis.T, regression.family.aux_at(aux)], axis=-1)


def points_at(regression: Regression, parameters: Array) -> Array:
    """The inverse of `parameters_at`, for (draws, parameters)."""
    coefficients, aux = regression.split(parameters)
    whitened = np.linalg.solve(regression.basis, coefficients.T).T
    return np.column_stack([whitened, regression.family.aux_points(aux)])


def log_posterior(
    regression: Regression, likelihood: Callable[[Array], Array] | None = None
) -> Callable[[Array], Array]:
    """A function of (points, dimensions), up to a constant. `likelihood` replaces its own."""
    family = regression.family
    likelihood = likelihood or family.likelihood(
        regression.whitened, regression.y, regression.offset
    )
    priors, aux_priors = Priors(regression.priors), Priors(regression.aux_priors)

    def density(points: Array) -> Array:
        with np.errstate(all="ignore"):
            total = likelihood(points)
            whitened, aux = regression.split(points)
            total += priors.log_density(whitened @ regression.prior_basis.T)
            if regression.aux_priors:
                total += aux_priors.log_density(family.aux_at(aux))
                total += aux.sum(axis=1) * family.aux_is_positive  # the Jacobian
        return np.where(np.isfinite(total), total, -np.inf)

    return density


def log_posterior_slope(
    regression: Regression,
    approximation: Approximation,
    likelihood_slopes: Callable[[Array], Array] | None = None,
) -> Callable[[Array], Array]:
    """A function of (points, dimensions), both in units of the approximation."""
    family, root = regression.family, approximation.root
    priors, aux_priors = Priors(regression.priors), Priors(regression.aux_priors)
    likelihood_slopes = likelihood_slopes or family.likelihood_slopes(regression)

    def slope(standard: Array) -> Array:
        points = approximation.mean + standard @ root.T
        whitened, aux_points = regression.split(points)
        parts = [priors.slope(whitened @ regression.prior_basis.T) @ regression.prior_basis]
        if regression.aux_priors:
            by_aux = aux_priors.slope(aux := family.aux_at(aux_points))
            parts.append(by_aux * aux + 1 if family.aux_is_positive else by_aux)
        return (likelihood_slopes(points) + np.hstack(parts)) @ root

    return slope
