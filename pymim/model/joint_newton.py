"""Newton's method for a survival regression, whose baseline and coefficients must move together.

A point is the whitened coefficients, followed by the baseline's parameters.
"""

import numpy as np

from pymim.model.maximum import CONVERGED, FLAT, ITERATIONS, RUNNING_OFF, Maximum
from pymim.models.priors import Prior
from pymim.models.regression import Regression
from pymim.support.arrays import Array

STEP = 1e-5  # of central differences
_ONE = np.ones(1)


def gradients(regression: Regression, points: Array, weights: Array = _ONE) -> Array:
    """The log likelihood's, (points, dimensions)."""
    whitened, aux = regression.split(points)
    eta = whitened @ regression.whitened.T
    by_eta, by_aux = regression.survival.weighted_slopes(regression.y, eta, aux, weights)
    return np.hstack([by_eta @ regression.whitened, by_aux])


def row_likelihoods(regression: Regression, points: Array) -> Array:
    """(..., rows)."""
    whitened, aux = regression.split(points)
    return regression.family.log_likelihood(regression.y, whitened @ regression.whitened.T, aux)


def _nudged_aux(regression: Regression, point: Array) -> Array:
    """Each of the baseline's parameters a step up, and then each a step down."""
    steps = STEP * np.eye(len(point))[len(regression.basis) :]
    return point + np.concatenate([steps, -steps])


def _differences(values: Array) -> Array:
    above, below = np.split(values, 2)
    return (above - below) / (2 * STEP)


def row_scores(regression: Regression, point: Array) -> Array:
    """(rows, dimensions)."""
    whitened, aux = regression.split(point)
    by_eta = regression.family.derivatives(regression.y, regression.whitened @ whitened, aux)[0]
    by_aux = _differences(row_likelihoods(regression, _nudged_aux(regression, point)))
    return np.hstack([regression.whitened * by_eta[:, None], by_aux.T])


def information_at(regression: Regression, point: Array, weights: Array = _ONE) -> Array:
    design, (whitened, aux) = regression.whitened, regression.split(point)
    curvature = regression.family.derivatives(regression.y, design @ whitened, aux)[1]
    lower = -_differences(gradients(regression, _nudged_aux(regression, point), weights))
    upper = np.hstack([(design.T * (weights * curvature)) @ design, lower[:, : len(whitened)].T])
    whole = np.vstack([upper, lower])
    return (whole + whole.T) / 2


def maximize_jointly(
    regression: Regression, with_priors: bool, weights: Array | None, start: Maximum | None
) -> Maximum:
    design, columns = regression.whitened, len(regression.basis)
    counted = _ONE if weights is None else weights
    priors = (*regression.priors, *regression.aux_priors)
    locations, mapping = np.array([prior.location for prior in priors]), np.eye(len(priors))
    mapping[:columns, :columns] = regression.prior_basis
    point = np.zeros(len(priors))
    point[:columns] = design.mean(axis=0) * regression.family.prior_units(regression.y)[0]
    point = start.point if start else point

    def height(at: Array, precisions: Array) -> float:
        rows = np.where(counted > 0, counted * row_likelihoods(regression, at), 0)
        return float(rows.sum() - precisions @ (mapping @ at - locations) ** 2 / 2)

    def found(converged: bool, escape: Array | None = None) -> Maximum:
        own = np.linalg.pinv(covariance[:columns, :columns], hermitian=True)
        aux_information = 1 / np.diag(covariance)[columns:]
        whitened, aux = regression.split(point)
        return Maximum(whitened, own, aux, aux_information, converged, escape, covariance)

    covariance = np.eye(len(point))
    with np.errstate(all="ignore"):
        for _ in range(ITERATIONS):
            values = mapping @ point
            precisions = with_priors * np.array(list(map(Prior.precision, priors, values)))
            gradient = gradients(regression, point[None], counted)[0]
            gradient += mapping.T @ (precisions * (locations - values))
            information = information_at(regression, point, counted)
            information += (mapping.T * precisions) @ mapping
            if not np.isfinite(information.sum() + gradient.sum()):
                break
            # Far from the top, an accelerated model's likelihood may curve the wrong way.
            curvatures, axes = np.linalg.eigh(information)
            covariance = (axes / np.maximum(np.abs(curvatures), 1e-14 * curvatures[-1])) @ axes.T
            step = covariance @ gradient
            gain = gradient @ step
            shift = np.abs(design @ step[:columns])[counted * np.ones(len(design)) > 0]
            reach = max(shift.max(), np.abs(step[columns:]).max(initial=0))
            if not with_priors and gain < FLAT and reach > RUNNING_OFF:
                return found(True, step[:columns])
            if gain < (FLAT if with_priors else CONVERGED):
                point = point + step
                return found(bool(curvatures[0] > 0))
            here, length = height(point, precisions), min(1.0, 3 / reach)
            while length > 1e-8 and not height(point + length * step, precisions) > here - FLAT:
                length /= 2
            point = point + length * step
    return found(False)
