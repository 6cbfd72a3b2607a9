"""The robust variance for posterior draws: they are stretched to the sandwich's spread."""

import numpy as np
from scipy.linalg import block_diag

from pymim.errors import EstimationError, InputError, opt
from pymim.models.first_stage import FirstStage
from pymim.models.regression import NoFiniteFitError, Regression
from pymim.populations.patients import cross_product
from pymim.support.arrays import Array


def check_sandwich_applies(first_stage: FirstStage) -> None:
    trial = first_stage.trial
    if len(trial.outcomes) > 1:
        raise InputError(
            f"{opt.variance('robust')} and {opt.cluster} support several outcomes only under "
            f"{opt.method('bootstrap')}. Use that, or analyse each outcome alone."
        )
    if trial.incomplete:
        raise InputError(
            f"{opt.variance('robust')} and {opt.cluster} do not support imputed covariates. Use "
            f"{opt.missing('drop')}."
        )
    if trial.clusters and not trial.clusters.within_arms and len(first_stage.regressions) > 1:
        raise InputError(
            f"With clusters that span arms, {opt.arm_models('separate')} is supported only under "
            f"{opt.method('bootstrap')}. Use that, or interact the treatment with every term."
        )


def _stretch(regression: Regression, draws: Array, clusters: Array | None) -> Array:
    """About the draws' mean, by the symmetric root of the sandwich in the space where the model's
    covariance is the identity. So the posterior's shape, and the priors' part in it, carry over."""
    try:
        fit = regression.fit
    except NoFiniteFitError as error:
        raise EstimationError(
            "The robust variance needs a finite maximum-likelihood fit, and there is none: "
            f"{error.args[0]}. Merge sparse levels, or use {opt.variance('model')}."
        ) from error
    root = np.linalg.cholesky(fit.model_covariance(regression.split(draws)[1].mean(axis=0)))
    # A baseline hazard is stretched with the coefficients, and a dispersion is not.
    coefficients, aux = np.split(draws, [len(root)], axis=1)
    basis = block_diag(regression.basis, np.eye(len(root) - len(regression.basis)))
    whitening, sandwich = np.linalg.inv(root), cross_product(fit.influence(clusters), clusters)
    values, vectors = np.linalg.eigh(whitening @ sandwich @ whitening.T)
    symmetric = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    centre, to_coefficients = coefficients.mean(axis=0), basis @ root
    standard = np.linalg.solve(to_coefficients, (coefficients - centre).T)
    return np.column_stack([centre + (to_coefficients @ symmetric @ standard).T, aux])


def with_sandwich_covariance(first_stage: FirstStage, draws: Array) -> Array:
    """(draws, parameters)."""
    clusters = first_stage.trial.clusters
    blocks = zip(first_stage.regressions, first_stage.by_regression(draws), strict=True)
    return np.column_stack(
        [_stretch(r, own, clusters.codes[r.rows] if clusters else None) for r, own in blocks]
    )
