"""Estimated effects, whichever method gave them."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymim.errors import InputError, Notice
from pymim.models.sampling.diagnostics import effective_sizes
from pymim.outcomes.measures import MEASURES
from pymim.stages.contrasts import Label
from pymim.support.arrays import Array
from pymim.support.display import Card, Displayed


@dataclass(frozen=True, kw_only=True, repr=False)
class Effect(Displayed):
    """One marginal effect. The fields that end in `mcse` are Monte Carlo standard errors."""

    contrast: str
    scale: str | None
    estimate: float
    std_error: float
    conf_low: float
    conf_high: float
    df: float | None = None  # of the t interval, where there is one
    mcse: float
    plug_in: float | None = None
    outcome: str | None = None
    subgroup: str | None = None
    variance_mcse: float
    conf_low_mcse: float
    conf_high_mcse: float
    between: float | None = None  # the paper's b
    within: float | None = None  # the paper's v-bar
    p_value: float | None = None  # two-sided, for no effect
    time: float | None = None  # the horizon, of a time to an event

    @property
    def variance(self) -> float:
        return self.std_error**2

    def in_brief(self) -> tuple[str, str]:
        """What it is, and its estimate and interval."""
        measure = MEASURES[self.scale].words if self.scale else None
        label = ", ".join(filter(None, (self.outcome, self.contrast, self.subgroup, measure)))
        return label, f"{self.estimate:.4g} ({self.conf_low:.4g} to {self.conf_high:.4g})"

    def _card(self) -> Card:
        return Card("Effect", [self.in_brief()])

    def to_dict(self) -> dict[str, Any]:
        """With ratios also exponentiated."""
        is_ratio = self.scale is not None and MEASURES[self.scale].is_ratio
        logs = {"ratio": self.estimate, "ratio_low": self.conf_low, "ratio_high": self.conf_high}
        ratios = {name: math.exp(x) if is_ratio and x < 700 else None for name, x in logs.items()}
        return asdict(self) | {"variance": self.variance} | ratios


@dataclass(frozen=True)
class JointTest:
    """Wald's test of several effects at once: F, or chi-squared over `df` if there is no
    `df_residual`."""

    statistic: float
    df: int
    df_residual: float | None
    p_value: float


@dataclass(frozen=True, eq=False, repr=False)
class Effects(Displayed):
    """A table of effects. With one effect, its fields are attributes of the table."""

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
        """A row an effect, with the JSON's field names."""
        return pd.DataFrame([effect.to_dict() for effect in self.effects])


def critical_value(conf_level: float, df: float | None) -> float:
    tail = (1 - conf_level) / 2
    return -float(special.ndtri(tail) if df is None else special.stdtrit(df, tail))


def two_sided_p(statistic: float, df: float | None) -> float:
    tail = special.ndtr(-abs(statistic)) if df is None else special.stdtr(df, -abs(statistic))
    return 2 * float(tail)


def _p_value(effect: Effect, conf_level: float) -> float | None:
    """Wald's, with the standard error that the interval implies on the side of zero, so that p and
    the interval agree for a percentile interval too."""
    estimate = effect.estimate
    reach = estimate - effect.conf_low if estimate > 0 else effect.conf_high - estimate
    error = reach / critical_value(conf_level, effect.df) if reach > 0 else effect.std_error
    return two_sided_p(estimate / error, effect.df) if error > 0 else None


def with_stretched_interval(effect: Effect, factor: float) -> Effect:
    return replace(
        effect,
        conf_low=effect.estimate + factor * (effect.conf_low - effect.estimate),
        conf_high=effect.estimate + factor * (effect.conf_high - effect.estimate),
        conf_low_mcse=factor * effect.conf_low_mcse,
        conf_high_mcse=factor * effect.conf_high_mcse,
    )


def on_fewer_df(effect: Effect, df: float, conf_level: float) -> Effect:
    """Widens the interval for a variance that was itself estimated on `df`."""
    combined = df if effect.df is None else 1 / (1 / effect.df + 1 / df)
    factor = critical_value(conf_level, combined) / critical_value(conf_level, effect.df)
    return replace(with_stretched_interval(effect, factor), df=float(combined))


def with_cluster_df(table: Effects, df: int | None, conf_level: float) -> Effects:
    if df is None:
        return table
    effects = tuple(on_fewer_df(effect, df, conf_level) for effect in table.effects)
    test = table.joint_test
    if test:
        test = _f_test(test.statistic, test.df, smallest_df(effects))
    return replace(table, effects=effects, joint_test=test)


def with_p_values(table: Effects, conf_level: float) -> Effects:
    effects = tuple(replace(e, p_value=_p_value(e, conf_level)) for e in table.effects)
    return replace(table, effects=effects)


def smallest_df(effects: tuple[Effect, ...]) -> float | None:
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
    if len(effects) < 2 or len(distinct) < len(effects):  # one effect on several scales
        return None
    estimates = np.array([effect.estimate for effect in effects])
    return wald_test(estimates, covariance, smallest_df(effects), noise)


def wald_effects(
    labels: tuple[Label, ...], estimates: Array, covariance: Array, df: float | None, level: float
) -> Effects:
    """From one fit, with no Monte Carlo error."""
    errors, multiple = np.sqrt(np.diag(covariance)).tolist(), critical_value(level, df)
    effects = tuple(
        Effect(
            **vars(label), estimate=estimate, std_error=error, df=df,
            conf_low=estimate - multiple * error, conf_high=estimate + multiple * error,
            mcse=0.0, variance_mcse=0.0, conf_low_mcse=0.0, conf_high_mcse=0.0,
        )
        for label, estimate, error in zip(labels, estimates.tolist(), errors, strict=True)
    )  # fmt: skip
    return Effects(effects, covariance, joint_test(effects, covariance))


def summarize_draws(
    labels: tuple[Label, ...], draws: Array, conf_level: float, quantiles: str
) -> Effects:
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
        for at, label in enumerate(labels)
    )
    return Effects(effects, covariance, joint_test(effects, covariance))
