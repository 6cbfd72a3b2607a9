"""The raw comparison of the trial's arms."""

import contextlib
from dataclasses import dataclass

import numpy as np

from pymim.data.index.trial import Outcome, Trial
from pymim.errors import EstimationError
from pymim.model.regression import Regression
from pymim.model.risk_sets import RiskSets, fit_cox
from pymim.model.working import cross_product
from pymim.outcomes.measures import Measure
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


def _of_means(trial: Trial, outcome: Outcome, scale: Measure, offset: Array) -> tuple[Array, Array]:
    """With an offset, of the arms' rates."""
    if trial.formula.offsets and not (outcome.family.has_log_link and scale.is_ratio):
        return np.empty(0), np.empty(0)
    means, covariance = _raw_means(trial, outcome.y, np.exp(offset), outcome.family.is_binary)
    slopes = scale.slope(means)
    return _against_reference(scale.g(means), covariance * np.outer(slopes, slopes))


def _of_times(trial: Trial, y: Array, scale: Measure, horizon: float) -> tuple[Array, Array]:
    """Cox's model over all follow-up, as a trial reports it, or Kaplan and Meier's curves."""
    arm, arms = trial.arm[trial.fitted], np.arange(len(trial.arms))
    if scale.is_fit:
        with contextlib.suppress(EstimationError):
            fit = fit_cox(y, 1.0 * (arm[:, None] == arms[1:]))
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
    trial: Trial, regressions: tuple[Regression, ...], conf_level: float
) -> list[Unadjusted]:
    """Those that exist."""
    df, rows = trial.cluster_df, []
    if len(trial.arms) == 1:
        return []
    offset = regressions[0].encoding.offset(trial.columns, len(trial.table), trial.table.locate)
    for outcome, scale in ((o, scale) for o in trial.outcomes for scale in o.scales):
        with np.errstate(invalid="ignore"):
            if outcome.grid:
                estimates, variances = _of_times(trial, outcome.y, scale, outcome.grid.horizon)
            else:
                estimates, variances = _of_means(trial, outcome, scale, offset[trial.fitted])
            errors = np.sqrt(variances).tolist()
        for label, estimate, error in zip(trial.arms[1:], estimates.tolist(), errors, strict=False):
            if np.isfinite(estimate + error):
                half = critical_value(conf_level, df) * error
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
                        outcome.grid.horizon if outcome.grid and not scale.is_fit else None,
                    )
                )
    return rows
