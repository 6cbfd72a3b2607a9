"""The raw comparison of the trial's arms."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from pymim.errors import EstimationError
from pymim.model.newton import likelihood_maximum
from pymim.model.working import cross_product, working_fit
from pymim.models.cox import fit_cox
from pymim.models.kaplan_meier import RiskSets, censored_at
from pymim.models.regression import Regression
from pymim.outcomes.measures import Measure
from pymim.populations.trial import Trial
from pymim.problem import FirstStage
from pymim.stages.effects import critical_value, two_sided_p
from pymim.support.arrays import Array


@dataclass(frozen=True)
class Unadjusted:
    contrast: str
    scale: str
    estimate: float
    std_error: float
    conf_low: float
    conf_high: float
    outcome: str
    p_value: float | None
    time: float | None = None  # the horizon; a hazard ratio is for all follow-up, and has none


def influence_covariance(trial: Trial, influence: Array) -> Array:
    if not (clusters := trial.clusters):
        return influence.T @ influence
    return cross_product(influence, clusters.codes[trial.fitted]) * clusters.count / clusters.df


def _raw_means(trial: Trial, y: Array, exposure: Array, is_binary: bool) -> tuple[Array, Array]:
    """Each arm's mean per unit exposure, and their covariance."""
    members = trial.arm[trial.fitted][:, None] == np.arange(len(trial.arms))
    totals = np.array([exposure[own].sum() for own in members.T])
    means = np.array([y[own].sum() for own in members.T]) / totals
    influence = np.where(members, y[:, None] - means * exposure[:, None], 0) / totals
    if trial.clusters:
        return means, influence_covariance(trial, influence)
    sizes = members.sum(axis=0)
    correction = 1 if is_binary else sizes / np.maximum(sizes - 1, 1)
    return means, np.diag(correction * (influence**2).sum(axis=0))


def _against_reference(values: Array, covariance: Array) -> tuple[Array, Array]:
    return values[1:] - values[0], np.diag(covariance)[1:] + covariance[0, 0] - 2 * covariance[
        0, 1:
    ]


def _modelled_rates(trial: Trial, regression: Regression, offset: Array) -> tuple[Array, Array]:
    """Each arm's rate and their covariance, as from the same family with the treatment alone."""
    members = 1.0 * (trial.arm[trial.fitted][:, None] == np.arange(len(trial.arms)))
    alone = replace(
        regression, design=members, basis=np.eye(len(trial.arms)), offset=offset,
        y=trial.outcomes[regression.outcome].y, priors=regression.priors[:1] * len(trial.arms),
        has_qr_priors=False,
    )  # fmt: skip
    fit = likelihood_maximum(alone)
    if fit.escape is not None or not fit.converged:
        raise EstimationError("An arm has no events.")
    rates = np.exp(fit.whitened)
    return rates, working_fit(alone).model_covariance() * np.outer(rates, rates)


def _of_means(
    trial: Trial, regression: Regression, scale: Measure, trusts_variance: bool
) -> tuple[Array, Array]:
    """With an offset, of the arms' rates."""
    outcome, has_offset = trial.outcomes[regression.outcome], bool(trial.formula.offsets)
    if has_offset and not (outcome.family.has_log_link and scale.is_ratio):
        return np.empty(0), np.empty(0)
    offset = regression.encoding.offset(trial.columns, len(trial.table), trial.table.locate)
    offset = offset[trial.fitted]
    means, covariance = _raw_means(trial, outcome.y, np.exp(offset), outcome.family.is_binary)
    if has_offset and trusts_variance:
        with contextlib.suppress(EstimationError):
            means, covariance = _modelled_rates(trial, regression, offset)
    slopes = scale.slope(means)
    return _against_reference(scale.g(means), covariance * np.outer(slopes, slopes))


def _of_times(
    trial: Trial, y: Array, scale: Measure, horizon: float, ties: str
) -> tuple[Array, Array]:
    """By the Cox model, or from the Kaplan–Meier curves."""
    arm, arms = trial.arm[trial.fitted], np.arange(len(trial.arms))
    if scale.is_fit:
        with contextlib.suppress(EstimationError):
            fit = fit_cox(y, 1.0 * (arm[:, None] == arms[1:]), ties=ties)
            covariance = (
                influence_covariance(trial, fit.influence) if trial.clusters else fit.covariance
            )
            return fit.coefficients, np.diag(covariance)
    elif not trial.extrapolates:
        values, influences = zip(
            *(RiskSets(y, 1.0 * (arm == own)).summaries(horizon) for own in arms), strict=True
        )
        influence = np.transpose(influences)[scale.summary]
        return _against_reference(
            np.array(values)[:, scale.summary], influence_covariance(trial, influence)
        )
    return np.empty(0), np.empty(0)


def unadjusted_effects(
    first_stage: FirstStage, trusts_variance: bool, to_horizon: bool = False
) -> list[Unadjusted]:
    """Those that exist. A hazard ratio is for all follow-up, as a trial reports it, unless
    `to_horizon`. With `trusts_variance`, a ratio of rates has the family's variance."""
    trial, spec = first_stage.trial, first_stage.spec
    df, rows = trial.cluster_df, []
    if len(trial.arms) == 1:
        return []
    regressions = {regression.outcome: regression for regression in first_stage.regressions}
    for at, scale in ((at, x) for at, outcome in enumerate(trial.outcomes) for x in outcome.scales):
        outcome = trial.outcomes[at]
        with np.errstate(invalid="ignore"):
            if horizon := trial.horizon:
                y = censored_at(outcome.y, horizon) if to_horizon and scale.is_fit else outcome.y
                estimates, variances = _of_times(trial, y, scale, horizon, spec.ties)
            else:
                estimates, variances = _of_means(trial, regressions[at], scale, trusts_variance)
            errors = np.sqrt(variances).tolist()
        for label, estimate, error in zip(trial.arms[1:], estimates.tolist(), errors, strict=False):
            if np.isfinite(estimate + error):
                half = critical_value(spec.conf_level, df) * error
                rows.append(
                    Unadjusted(
                        f"{label} vs {trial.arms[0]}",
                        scale.name,
                        estimate,
                        error,
                        estimate - half,
                        estimate + half,
                        outcome.name,
                        two_sided_p(estimate / error, df) if error else None,
                        horizon if to_horizon or not scale.is_fit else None,
                    )
                )
    return rows
