"""Estimated effects with their intervals and tests, whichever method gave them."""

import itertools
import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymim.errors import EstimationError, InputError, Notice
from pymim.estimands.estimand import Estimand, Label
from pymim.estimands.measures import Scale, null_of
from pymim.models.first_stage import FirstStage
from pymim.models.sampling.diagnostics import effective_sizes
from pymim.support.arrays import Array
from pymim.support.display import Card, Displayed
from pymim.support.serialization import fields_to_json


def ratio_of(scale: Scale | None, value: float) -> float | None:
    """The exponential of an effect, if it is the log of a ratio and does not overflow."""
    return math.exp(value) if getattr(scale, "is_ratio", False) and value < 700 else None


@dataclass(frozen=True, kw_only=True, repr=False)
class Effect(Displayed):
    """One marginal effect, with its interval and its two-sided p-value for no effect.

    Attributes
    ----------
    df : float or None
        The degrees of freedom of a t interval.
    between, within : float or None
        For MIM, the paper's b and v-bar.
    plug_in : float or None
        The estimate from a single fit to all the data.
    mcse, variance_mcse, conf_low_mcse, conf_high_mcse : float
        Monte Carlo standard errors.

    Examples
    --------
    >>> trial, target = pymim.example_data()
    >>> result = pymim.mim("y ~ trt * x1", trial, "trt", target, method="delta")
    >>> result.effect
    <Effect
      y, 1 vs 0, log odds ratio: ...>
    """

    contrast: str
    scale: Scale | None
    estimate: float
    std_error: float
    conf_low: float
    conf_high: float
    df: float | None = None
    mcse: float
    plug_in: float | None = None
    outcome: str | None = None
    subgroup: str | None = None
    variance_mcse: float
    conf_low_mcse: float
    conf_high_mcse: float
    between: float | None = None
    within: float | None = None
    p_value: float | None = None
    time: float | None = None  # at which the effect is taken

    @property
    def variance(self) -> float:
        return self.std_error**2

    def in_brief(self) -> tuple[str, str]:
        """What the effect is, and its estimate and interval."""
        measure = getattr(self.scale, "words", self.scale)
        parts = (self.outcome, self.contrast, self.subgroup, measure)
        figures = f"{self.estimate:.4g} ({self.conf_low:.4g} to {self.conf_high:.4g})"
        return ", ".join(filter(None, parts)), figures

    def _card(self) -> Card:
        return Card("Effect", [self.in_brief()])

    def to_dict(self) -> dict[str, Any]:
        """The JSON form, which adds the variance and any ratio."""
        logs = (self.estimate, self.conf_low, self.conf_high)
        ratios = (ratio_of(self.scale, value) for value in logs)
        derived = dict(zip(("ratio", "ratio_low", "ratio_high"), ratios, strict=True))
        return fields_to_json(self) | {"variance": self.variance} | derived


@dataclass(frozen=True)
class JointTest:
    """Wald's test of several effects: F, or chi-squared over `df` if `df_residual` is None.

    Examples
    --------
    >>> trial = pymim.example_data()[0].assign(arm=list("ABCC") * 250)
    >>> pymim.mim("y ~ arm + x1", trial, "arm", reference="A", method="delta").joint_test.df
    2
    """

    statistic: float
    df: int
    df_residual: float | None
    p_value: float


@dataclass(frozen=True, eq=False, repr=False)
class Effects(Displayed):
    """A table of effects. If there is only one, its figures are also attributes of the table.

    Examples
    --------
    >>> pymim.pool([0.1, 0.2, 0.3], [0.001] * 3).tidy()[["contrast", "estimate"]]
      contrast  estimate
    0   effect       0.2
    """

    effects: tuple[Effect, ...]
    covariance: Array | None
    joint_test: JointTest | None = None
    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[Notice, ...] = ()

    def _warning_rows(self) -> list[tuple[str, str]]:
        codes = ", ".join(dict.fromkeys(warning.code for warning in self.warnings))
        return [("Warnings", codes)] if codes else []

    def _card(self) -> Card:
        rows = [*self._warning_rows(), *(effect.in_brief() for effect in self.effects)]
        return Card("Effects, with intervals", rows, "tidy() has every figure.")

    @property
    def effect(self) -> Effect:
        if len(self.effects) > 1:
            raise InputError(f"There are {len(self.effects)} effects. Use tidy(), or effects[i].")
        return self.effects[0]

    @property
    def estimate(self) -> float:
        return self.effect.estimate

    @property
    def std_error(self) -> float:
        return self.effect.std_error

    @property
    def variance(self) -> float:
        return self.effect.variance

    @property
    def conf_low(self) -> float:
        return self.effect.conf_low

    @property
    def conf_high(self) -> float:
        return self.effect.conf_high

    @property
    def df(self) -> float | None:
        return self.effect.df

    @property
    def mcse(self) -> float:
        return self.effect.mcse

    @property
    def p_value(self) -> float | None:
        return self.effect.p_value

    def tidy(self) -> pd.DataFrame:
        """A row for each effect, with the JSON's field names."""
        return pd.DataFrame([effect.to_dict() for effect in self.effects])


def critical_value(conf_level: float, df: float | None) -> float:
    tail = (1 - conf_level) / 2
    return -float(special.ndtri(tail) if df is None else special.stdtrit(df, tail))


def two_sided_p(statistic: float, df: float | None) -> float:
    tail = special.ndtr(-abs(statistic)) if df is None else special.stdtr(df, -abs(statistic))
    return 2 * float(tail)


def p_value_of(effect: Effect, conf_level: float, null: float | None = None) -> float | None:
    """Wald's, against `null` or else no effect. The standard error is the one that the interval
    implies on that side, so that p and the interval agree for a percentile interval too."""
    estimate = effect.estimate
    distance = estimate - (null_of(effect.scale) if null is None else null)
    reach = estimate - effect.conf_low if distance > 0 else effect.conf_high - estimate
    error = reach / critical_value(conf_level, effect.df) if reach > 0 else effect.std_error
    return two_sided_p(distance / error, effect.df) if error > 0 else None


def with_stretched_interval(effect: Effect, factor: float) -> Effect:
    return replace(
        effect,
        conf_low=effect.estimate + factor * (effect.conf_low - effect.estimate),
        conf_high=effect.estimate + factor * (effect.conf_high - effect.estimate),
        conf_low_mcse=factor * effect.conf_low_mcse,
        conf_high_mcse=factor * effect.conf_high_mcse,
    )


def with_cluster_df(table: Effects, df: int | None, conf_level: float) -> Effects:
    """Widen the intervals for a variance that rests on `df` clusters, if any, and add p-values."""
    if df is None:
        return with_p_values(table, conf_level)
    effects, test = [], table.joint_test
    for effect in table.effects:
        combined = float(df) if effect.df is None else 1 / (1 / effect.df + 1 / df)
        factor = critical_value(conf_level, combined) / critical_value(conf_level, effect.df)
        effects.append(replace(with_stretched_interval(effect, factor), df=combined))
    test = test and _f_test(test.statistic, test.df, smallest_df(effects))
    return with_p_values(replace(table, effects=tuple(effects), joint_test=test), conf_level)


def with_plug_in(table: Effects, values: Array | None) -> Effects:
    """Set the effects from a single fit of the outcome model or the weights to all the data."""
    listed = itertools.repeat(None) if values is None else values.tolist()
    pairs = zip(table.effects, listed, strict=False)
    return replace(table, effects=tuple(replace(effect, plug_in=x) for effect, x in pairs))


def with_p_values(table: Effects, conf_level: float) -> Effects:
    effects = tuple(replace(e, p_value=p_value_of(e, conf_level)) for e in table.effects)
    return replace(table, effects=effects)


def smallest_df(effects: Iterable[Effect]) -> float | None:
    return min((effect.df for effect in effects if effect.df is not None), default=None)


def _f_test(statistic: float, count: int, residual: float | None) -> JointTest:
    if residual is None:
        return JointTest(statistic, count, None, float(special.chdtrc(count, count * statistic)))
    return JointTest(statistic, count, residual, float(special.fdtrc(count, residual, statistic)))


def wald_test(
    estimates: Array, covariance: Array, residual: float | None, noise: Array | None = None
) -> JointTest | None:
    """None where some estimates follow from the others.

    `noise` is the size of the Monte Carlo error in `covariance`, below which a variance is as good
    as zero.
    """
    spreads = np.outer(*[np.sqrt(np.diag(covariance))] * 2)
    resolved = covariance if noise is None else covariance - noise
    if not spreads.all() or np.linalg.eigvalsh(resolved / spreads)[0] < 1e-8:
        return None
    z = estimates / np.sqrt(np.diag(covariance))
    return _f_test(float(z @ np.linalg.solve(covariance / spreads, z)) / len(z), len(z), residual)


def joint_test(
    effects: tuple[Effect, ...], covariance: Array, noise: Array | None = None
) -> JointTest | None:
    distinct = {(effect.contrast, effect.outcome, effect.subgroup) for effect in effects}
    has_cuts = any(getattr(effect.scale, "at_each_cut", False) for effect in effects)
    # One effect on several scales, or at several cuts, has a covariance that is all but singular.
    if len(effects) < 2 or len(distinct) < len(effects) or has_cuts:
        return None
    estimates = np.array([effect.estimate - null_of(effect.scale) for effect in effects])
    return wald_test(estimates, covariance, smallest_df(effects), noise)


def wald_effects(
    labels: tuple[Label, ...], estimates: Array, covariance: Array, df: float | None, level: float
) -> Effects:
    """From one fit, with no Monte Carlo error."""
    errors, multiple = np.sqrt(np.diag(covariance)).tolist(), critical_value(level, df)
    effects = tuple(
        Effect(
            **vars(label), estimate=estimate, plug_in=estimate, std_error=error,
            conf_low=estimate - multiple * error, conf_high=estimate + multiple * error,
            df=df and float(df), mcse=0.0, variance_mcse=0.0, conf_low_mcse=0.0, conf_high_mcse=0.0,
        )
        for label, estimate, error in zip(labels, estimates.tolist(), errors, strict=True)
    )  # fmt: skip
    return with_p_values(Effects(effects, covariance, joint_test(effects, covariance)), level)


def summarize_draws(estimand: Estimand, draws: Array, conf_level: float, quantiles: str) -> Effects:
    """Mean, variance and percentile interval of posterior draws or bootstrap resamples."""
    tail = (1 - conf_level) / 2
    low, median, high = np.quantile(draws, [tail, 0.5, 1 - tail], axis=0, method=quantiles)  # type: ignore[call-overload]
    mean, covariance = draws.mean(axis=0), np.atleast_2d(np.cov(draws.T))
    series = np.concatenate([draws, (draws - mean) ** 2], axis=1)
    sizes = effective_sizes(series)
    mcse, variance_mcse = (series.std(axis=0, ddof=1) / np.sqrt(sizes)).reshape(2, -1)
    # A quantile's error, with the density there taken from a normal as wide as that half.
    z = critical_value(conf_level, None)
    per_width = np.sqrt(2 * np.pi * tail * (1 - tail) / sizes[: len(mean)]) * np.exp(z * z / 2) / z
    effects = tuple(
        Effect(
            **vars(label),
            estimate=float(mean[at]),
            std_error=math.sqrt(covariance[at, at]),
            conf_low=float(low[at]),
            conf_high=float(high[at]),
            mcse=float(mcse[at]),
            variance_mcse=float(variance_mcse[at]),
            conf_low_mcse=float(per_width[at] * (median[at] - low[at])),
            conf_high_mcse=float(per_width[at] * (high[at] - median[at])),
        )
        for at, label in enumerate(estimand.labels)
    )
    table = Effects(effects, covariance, joint_test(effects, covariance))
    return with_cluster_df(table, estimand.trial.cluster_df, conf_level)


@dataclass(frozen=True)
class Unadjusted:
    """A comparison of two of the trial's arms as observed, with no adjustment for covariates.

    Examples
    --------
    >>> trial, target = pymim.example_data()
    >>> result = pymim.mim("y ~ trt * x1", trial, "trt", target, method="delta")
    >>> round(result.unadjusted[0].estimate, 2)
    -0.73
    """

    contrast: str
    scale: Scale
    estimate: float
    std_error: float
    conf_low: float
    conf_high: float
    outcome: str
    p_value: float | None = None
    time: float | None = None  # a hazard ratio is for all follow-up, and has none


def unadjusted_effects(
    first_stage: FirstStage, trusts_variance: bool, as_estimand: bool = False
) -> list[Unadjusted]:
    """The raw comparisons of the trial's arms, where they exist.

    With `trusts_variance`, they may use the family's variance. They are as a trial would report
    them, unless `as_estimand` asks for the same limits, such as a horizon, as the adjusted effects.
    """
    trial, df, rows = first_stage.trial, first_stage.trial.cluster_df, []
    multiple = critical_value(first_stage.spec.conf_level, df)
    for at, measure in enumerate(trial.endpoint.measures if len(trial.arms) > 1 else ()):
        with np.errstate(invalid="ignore"), suppress(EstimationError):
            found = trial.endpoint.unadjusted(first_stage, at, trusts_variance, as_estimand)
            estimates, errors, time = found[0].tolist(), np.sqrt(found[1]).tolist(), found[2]
            null = measure.scale.null
            rows += [
                Unadjusted(
                    f"{arm} vs {trial.arms[0]}", measure.scale, estimate, error,
                    estimate - multiple * error, estimate + multiple * error, measure.outcome.name,
                    two_sided_p((estimate - null) / error, df) if error else None, time,
                )
                for arm, estimate, error in zip(trial.arms[1:], estimates, errors, strict=True)
                if np.isfinite(estimate + error)
            ]  # fmt: skip
    return rows
