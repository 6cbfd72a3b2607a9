"""What stands beside the effects: the arms' marginal means, and the trial's unadjusted effects."""

from dataclasses import dataclass

import numpy as np

from pymim.data.index.trial import Trial
from pymim.model.regression import Regression
from pymim.model.working import cross_product
from pymim.stages.contrasts import Contrasts
from pymim.stages.effects import critical_value, two_sided_p
from pymim.support.arrays import Array


@dataclass(frozen=True)
class ArmMean:
    arm: str
    estimate: float
    std_error: float
    conf_low: float
    conf_high: float
    plug_in: float | None
    outcome: str
    subgroup: str | None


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


def arm_means(
    contrasts: Contrasts, draws: Array, analysed: Array, plug_in: Array | None, conf_level: float
) -> list[ArmMean]:
    """`analysed` are the means that gave the effects. They are averaged on the effects' scale, so
    that the contrast of the estimates is the effect. `draws` are free of synthesis noise."""
    if not len(draws):
        return []
    centres, spreads = contrasts.g(analysed).mean(axis=0), draws.std(axis=0, ddof=1)
    tails = [(1 - conf_level) / 2, (1 + conf_level) / 2]
    low, high = np.quantile(draws, tails, axis=0, method="linear" if plug_in is None else "weibull")
    estimates = contrasts.inverse(centres)
    if df := contrasts.trial.cluster_df:
        factor = critical_value(conf_level, df) / critical_value(conf_level, None)
        low, high = (
            contrasts.inverse(centres + factor * (contrasts.g(x) - centres)) for x in (low, high)
        )
    return _listed(contrasts, (estimates, spreads, low, high), plug_in)


def plug_in_arm_means(
    contrasts: Contrasts, plug_in: Array, covariance: Array, df: float | None, conf_level: float
) -> list[ArmMean]:
    """With Wald intervals on the effects' scale."""
    means, errors = plug_in[0], np.sqrt(np.diag(covariance)).reshape(plug_in.shape[1:])
    half = critical_value(conf_level, df) * contrasts.slopes(means) * errors
    low, high = (contrasts.inverse(contrasts.g(means) + sign * half) for sign in (-1, 1))
    return _listed(contrasts, (means, errors, low, high), plug_in)


def _listed(
    contrasts: Contrasts, figures: tuple[Array, ...], plug_in: Array | None
) -> list[ArmMean]:
    """`figures` are estimates, errors and bounds, each (groups, arms, outcomes)."""
    estimates, errors, low, high = figures
    return [
        ArmMean(
            contrasts.trial.arms[at[1]],
            float(estimates[at]),
            float(errors[at]),
            float(low[at]),
            float(high[at]),
            None if plug_in is None else float(plug_in[0][at]),
            contrasts.trial.outcomes[at[2]].name,
            contrasts.subgroups[at[0]],
        )
        for at in np.ndindex(estimates.shape)
    ]


def _raw_means(trial: Trial, y: Array, exposure: Array, is_binary: bool) -> tuple[Array, Array]:
    """Each arm's mean per unit exposure, and their covariance."""
    members = trial.arm[trial.fitted][:, None] == np.arange(len(trial.arms))
    totals = np.array([exposure[own].sum() for own in members.T])
    means = np.array([y[own].sum() for own in members.T]) / totals
    influence = np.where(members, y[:, None] - means * exposure[:, None], 0) / totals
    if trial.clusters:
        codes = trial.clusters.codes[trial.fitted]
        return means, cross_product(influence, codes) * trial.clusters.count / trial.clusters.df
    sizes = members.sum(axis=0)
    correction = 1 if is_binary else sizes / np.maximum(sizes - 1, 1)
    return means, np.diag(correction * (influence**2).sum(axis=0))


def unadjusted_effects(
    trial: Trial, regressions: tuple[Regression, ...], conf_level: float
) -> list[Unadjusted]:
    """The raw comparison of the trial's arms, where it exists. With an offset, of their rates."""
    df, rows = trial.cluster_df, []
    offset = regressions[0].encoding.offset(trial.columns, len(trial.table), trial.table.locate)
    for outcome in trial.outcomes:
        compares_rates = outcome.family.has_log_link and outcome.scale.is_ratio
        if trial.formula.offsets and not compares_rates:
            continue
        exposure = np.exp(offset[trial.fitted])
        means, covariance = _raw_means(trial, outcome.y, exposure, outcome.family.is_binary)
        with np.errstate(invalid="ignore"):
            values, slopes = outcome.scale.g(means), outcome.scale.slope(means)
            covariance = covariance * np.outer(slopes, slopes)
            estimates = values[1:] - values[0]
            errors = np.sqrt(np.diag(covariance)[1:] + covariance[0, 0] - 2 * covariance[0, 1:])
        for label, estimate, error in zip(
            trial.arms[1:], estimates.tolist(), errors.tolist(), strict=True
        ):
            if np.isfinite(estimate + error):
                half = critical_value(conf_level, df) * error
                rows.append(
                    Unadjusted(
                        f"{label} vs {trial.arms[0]}",
                        outcome.scale.name,
                        estimate,
                        error,
                        estimate - half,
                        estimate + half,
                        outcome.name,
                        two_sided_p(estimate / error, df) if error else None,
                    )
                )
    return rows
