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
    is_split = len(first_stage.regressions[0].arms) < len(trial.arms)
    if trial.clusters and not trial.clusters.within_arms and is_split:
        raise InputError(
            f"With clusters that span arms, {opt.arm_models('separate')} is supported only under "
            f"{opt.method('bootstrap')}. Use that, or interact the treatment with every term."
        )


def _stretch(
    regressions: list[Regression], draws: list[Array], clusters: Array | None
) -> list[Array]:
    """About the draws' mean, by the symmetric root of the sandwich in the space where the model's
    covariance is the identity. So the posterior's shape, and the priors' part in it, carry over."""
    try:
        fits = [regression.fit for regression in regressions]
    except NoFiniteFitError as error:
        raise EstimationError(
            "The robust variance needs a finite maximum-likelihood fit, and there is none: "
            f"{error.args[0]}. Merge sparse levels, or use {opt.variance('model')}."
        ) from error
    pairs = list(zip(regressions, draws, strict=True))
    covariances = (r.fit.model_covariance(r.split(own)[1].mean(axis=0)) for r, own in pairs)
    root = np.linalg.cholesky(block_diag(*covariances))
    # A baseline hazard is stretched with the coefficients, and a dispersion is not.
    coefficients = np.hstack([own[:, : r.width] for r, own in pairs])
    basis = block_diag(*(x for r in regressions for x in (r.basis, np.eye(r.family.baseline_size))))
    sandwich = cross_product(np.hstack([fit.influence(clusters) for fit in fits]), clusters)
    whitening = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(whitening @ sandwich @ whitening.T)
    symmetric = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    centre, to_coefficients = coefficients.mean(axis=0), basis @ root
    standard = np.linalg.solve(to_coefficients, (coefficients - centre).T)
    stretched = centre + (to_coefficients @ symmetric @ standard).T
    parts = np.hsplit(stretched, np.cumsum([r.width for r in regressions])[:-1])
    return [np.hstack([x, own[:, r.width :]]) for x, (r, own) in zip(parts, pairs, strict=True)]


def with_sandwich_covariance(first_stage: FirstStage, draws: Array) -> Array:
    """(draws, parameters). Regressions of the same patients are stretched together."""
    clusters, blocks = first_stage.trial.clusters, first_stage.by_regression(draws)
    for arms in dict.fromkeys(regression.arms for regression in first_stage.regressions):
        own = first_stage.in_arm(arms[0])
        regressions = [first_stage.regressions[at] for at in own]
        codes = clusters.codes[regressions[0].rows] if clusters else None
        stretched = _stretch(regressions, [blocks[at] for at in own], codes)
        for at, block in zip(own, stretched, strict=True):
            blocks[at] = block
    return np.column_stack(blocks)
