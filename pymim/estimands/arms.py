"""Estimates of the arms' values in the target, as draws or with a covariance.

They may come from a model or from weights. Values are (draws, subgroups, arms, values).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pymim.estimands.effects import Effects, critical_value
from pymim.estimands.estimand import Estimand
from pymim.estimands.measures import Summary
from pymim.support.arrays import Array

# From estimates, their standard errors and a critical value to the lower and upper bounds.
WaldBand = Callable[[Array, Array, float], tuple[Array, Array]]


@dataclass(frozen=True)
class ArmMean:
    """One arm's marginal mean in the target, or another summary such as its survival.

    Examples
    --------
    >>> trial, target = pymim.example_data()
    >>> result = pymim.mim("y ~ trt * x1", trial, "trt", target, method="delta")
    >>> [(mean.arm, round(mean.estimate, 2)) for mean in result.means]
    [('0', 0.74), ('1', 0.58)]
    """

    arm: str
    estimate: float
    std_error: float
    conf_low: float
    conf_high: float
    plug_in: float | None
    outcome: str
    subgroup: str | None
    measure: str | None = None  # such as "rmst"; None for the outcome's mean
    time: float | None = None  # at which it is taken


@dataclass(frozen=True, eq=False)
class ArmEstimates(ABC):
    values: Array
    summaries: (
        Array  # those behind the effects. Under MIM they have synthesis noise; `values` do not
    )
    effect_draws: Array  # (draws, effects), free of synthesis noise; none for a single fit
    plug_in: Array | None  # the summaries from one fit to all the data

    @property
    @abstractmethod
    def centre(self) -> Array:
        """The point estimate of the values, as one draw."""

    @abstractmethod
    def of_reference(self, weights: Array) -> tuple[float, float]:
        """A weighted sum of the reference arm's values, and its variance."""

    @abstractmethod
    def _figures(self, summary: Summary, at: int, level: float, df: int | None) -> Sequence[Array]:
        """One summary's estimate, standard error and bounds, each (subgroups, arms)."""

    @abstractmethod
    def bands(self, wald: WaldBand, level: float, df: int | None) -> Array:
        """Where the values are probabilities: their estimates, standard errors and pointwise
        bounds, (4, subgroups, arms, values). `df` is that of any clusters."""

    def means(self, estimand: Estimand, conf_level: float) -> list[ArmMean]:
        trial = estimand.trial
        with np.errstate(divide="ignore", invalid="ignore"):
            shown = [
                (at, summary, self._figures(summary, at, conf_level, trial.cluster_df))
                for at, summary in enumerate(trial.endpoint.summaries)
                if summary.is_shown and len(self.values)
            ]
        return [
            ArmMean(
                trial.arms[arm], float(estimate[group, arm]), float(error[group, arm]),
                float(low[group, arm]), float(high[group, arm]),
                None if self.plug_in is None else float(self.plug_in[0, group, arm, at]),
                summary.outcome, estimand.subgroups[group], summary.name, trial.endpoint.time,
            )
            for group, arm in np.ndindex(self.values.shape[1:3])
            for at, summary, (estimate, error, low, high) in shown
        ]  # fmt: skip


@dataclass(frozen=True, eq=False)
class ArmDraws(ArmEstimates):
    """Posterior draws or bootstrap resamples. Long vectors may be kept for only the first draws."""

    fitted: Array | None = None  # the values from one fit to all the data, for resamples

    @classmethod
    def of(cls, estimand: Estimand, batches: Iterable[Array], fitted: Array | None = None) -> Self:
        """From batches of draws, of which only the first is kept whole."""
        kept, summaries, effects = None, [], []
        for values in batches:
            kept = values if kept is None else kept
            effects.append(estimand.effects(values))
            summaries.append(estimand.summarize(values))
        assert kept is not None
        plug_in = None if fitted is None else estimand.summarize(fitted)
        return cls(kept, np.concatenate(summaries), np.concatenate(effects), plug_in, fitted)

    @property
    def centre(self) -> Array:
        return self.values.mean(axis=0, keepdims=True) if self.fitted is None else self.fitted

    def of_reference(self, weights: Array) -> tuple[float, float]:
        draws = self.values[:, 0, 0] @ weights
        return draws.mean(), draws.var(ddof=1)

    def _figures(self, summary: Summary, at: int, level: float, df: int | None) -> Sequence[Array]:
        # Averaging on the effect's scale makes the contrast of the estimates equal to the effect.
        link, draws = summary.link, self.values @ summary.weights
        centre = link.function(self.summaries[..., at]).mean(axis=0)
        method: Any = "linear" if self.fitted is None else "weibull"
        bounds = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method=method)
        if df:
            factor = critical_value(level, df) / critical_value(level, None)
            bounds = link.inverse(centre + factor * (link.function(bounds) - centre))
        return link.inverse(centre), draws.std(axis=0, ddof=1), *bounds

    def bands(self, wald: WaldBand, level: float, df: int | None) -> Array:
        # Percentiles, which clusters widen as they do an interval.
        centre, tail = self.values.mean(axis=0), (1 - level) / 2
        factor = critical_value(level, df) / critical_value(level, None)
        bounds = centre + factor * (np.quantile(self.values, [tail, 1 - tail], axis=0) - centre)
        return np.array([centre, self.values.std(axis=0, ddof=1), *np.clip(bounds, 0, 1)])


@dataclass(frozen=True, eq=False)
class ArmFit(ArmEstimates):
    """One estimate of the values, with Wald intervals."""

    covariance: Array  # of the flattened values
    df: float | None

    @classmethod
    def of(cls, values: Array, summaries: Array, covariance: Array, effects: Effects) -> Self:
        no_draws = np.empty((0, len(effects.effects)))
        return cls(values, summaries, no_draws, summaries, covariance, effects.effects[0].df)

    @property
    def centre(self) -> Array:
        return self.values

    def of_reference(self, weights: Array) -> tuple[float, float]:
        covariance = self.covariance[: len(weights), : len(weights)]
        return self.values[0, 0, 0] @ weights, weights @ covariance @ weights

    def _figures(self, summary: Summary, at: int, level: float, df: int | None) -> Sequence[Array]:
        link, weights, estimate = summary.link, summary.weights, self.summaries[0, ..., at]
        blocks = self.covariance.reshape((estimate.size, len(weights)) * 2)
        error = np.sqrt(np.einsum("k,ckcl,l->c", weights, blocks, weights)).reshape(estimate.shape)
        half_width = critical_value(level, self.df) * link.slope(estimate) * error
        bounds = (link.inverse(link.function(estimate) + x) for x in (-half_width, half_width))
        return estimate, error, *bounds

    def bands(self, wald: WaldBand, level: float, df: int | None) -> Array:
        centre = self.values[0].clip(0, 1)
        errors = np.sqrt(np.abs(np.diag(self.covariance))).reshape(centre.shape)
        return np.array([centre, errors, *wald(centre, errors, critical_value(level, self.df))])


@dataclass(frozen=True, eq=False)
class ObservedArms:
    """The trial's arms as observed, under weights that are treated as fixed."""

    values: Array  # (1, 1, arms, values)
    value_influence: Array  # (fitted rows, flattened values)
    summaries: Array
    effects: Array
    influence: Array  # (fitted rows, effects)
    published_covariance: Array

    @classmethod
    def of(cls, estimand: Estimand, values: Array, influence: Array) -> Self:
        effects, slopes = estimand.effects(values, "fits")[0], estimand.jacobian(values)
        summaries, published = estimand.summarize(values), estimand.published_covariance(values)
        return cls(values, influence, summaries, effects, influence @ slopes.T, published)
