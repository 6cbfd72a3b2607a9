"""Tests for a confirmatory analysis: against a non-inferiority margin, and with multiplicity."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymim.errors import EstimationError, InputError, Notice, opt
from pymim.estimands.effects import (
    Effect,
    Effects,
    critical_value,
    p_value_of,
    smallest_df,
    with_stretched_interval,
)
from pymim.estimands.estimand import Estimand
from pymim.estimands.measures import Scale
from pymim.options import Settings
from pymim.support.arrays import Array
from pymim.support.serialization import inline

_POINTS = 2**16  # of the quasi-random integration, which is then good to about 1e-5


@dataclass(frozen=True)
class AdjustedEffect:
    """An effect whose p-value, and under Dunnett's method its interval, allow for multiplicity."""

    effect: Effect = inline()


@dataclass(frozen=True)
class NonInferiority:
    """The one-sided test that an effect is no worse than the margin."""

    contrast: str
    scale: Scale
    outcome: str | None
    subgroup: str | None
    margin: float  # on the natural scale, with its sign
    side: str  # "below" or "above": where a non-inferior effect lies
    bound: float  # the end of the interval that is compared with it, on the same scale
    p_value: float
    non_inferior: bool


def margin_on_scale(settings: Settings, scale: Scale) -> tuple[float, bool]:
    """The margin as an effect on the analysis's scale, and whether lower effects are better."""
    margin, words = settings.margin, scale.natural_words
    assert margin is not None
    is_lower = (
        None if settings.better is None else (settings.better == "lower") != scale.is_reversed
    )
    neutral = 1 if scale.is_ratio else scale.null
    if scale.null and not 0 < abs(margin - scale.null) < scale.null / 2:
        raise InputError(
            f"{opt.margin(margin)} is not a margin for the {words}. Give the worst value that is "
            f"acceptable, such as {0.9 * scale.null:g}, and not its distance from {scale.null:g}."
        )
    if margin == neutral or (scale.is_ratio and margin <= 0):
        example = "a ratio, such as 1.3, and not its logarithm" if scale.is_ratio else "its size"
        raise InputError(f"{opt.margin(margin)} is not a margin for the {words}. Give {example}.")
    value = math.log(margin) if scale.is_ratio else margin
    if value > 0 and not neutral:  # a size, which lies on the worse side
        if is_lower is None:
            raise InputError(
                f"{opt.margin(margin)} does not say which side of the {words} is the worse. Add "
                f"{opt.better('lower')} or higher, which is said of the risk, mean or hazard."
            )
        return value if is_lower else -value, is_lower
    if is_lower is not None and is_lower != (margin > neutral):
        other = 1 / margin if scale.is_ratio else 2 * neutral - margin
        raise InputError(
            f"With {opt.better(settings.better)}, which is said of the risk, mean or hazard, a "
            f"{words} of {margin:g} favours the active arm, and so is not a margin. Give "
            f"{other:.3g}, or correct {opt.better}."
        )
    return value, margin > neutral


def tested_value(settings: Settings, scale: Scale) -> float:
    """The value that decides the conclusion: any margin, or else `null`, or else no effect."""
    if settings.margin is not None:
        return margin_on_scale(settings, scale)[0]
    return scale.null if settings.null is None else settings.null


def decision_notices(settings: Settings, estimand: Estimand) -> Iterator[Notice]:
    """Refuse a margin that the effects cannot have."""
    endpoint, measures = estimand.trial.endpoint, estimand.measures
    if settings.better and len(endpoint.outcomes) > 1:
        raise InputError(
            f"Several outcomes need not share a better direction. Remove {opt.better}; in a "
            'plan, set it to "".'
        )
    if settings.multiplicity != "none" and len(estimand.labels) == 1:
        message = f"{opt.multiplicity} has no effect on a single comparison. Remove it."
        yield Notice("unused-option", message)
    if settings.margin is None:
        return
    if len(endpoint.scales) > 1:
        raise InputError(
            f"{opt.margin} is a value on one scale. Give one outcome and one {opt.scale}."
        )
    if settings.null is not None:
        raise InputError(
            f"{opt.margin} and {opt.null} both give a value to test against. Remove one."
        )
    scale = measures[0].scale
    if abs(margin_on_scale(settings, scale)[0] - scale.null) >= measures[0].limit:
        remedy = "a proportion, such as 0.1 for 10 percentage points"
        raise InputError(
            f"{opt.margin(settings.margin)} is not a possible {scale.words}. Give "
            f"{remedy if scale.of_proportions else 'it in the units of the outcome'}."
        )
    if scale.is_reversed and settings.better == "higher":
        yield Notice(
            "margin-direction",
            f"{opt.better('higher')} is said of the hazard, as for a time to recovery, so a lower "
            f"{scale.words} is taken as better. If longer survival is better, give "
            f"{opt.better('lower')}.",
        )


def holm(p_values: Array) -> Array:
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def largest_statistic_tail(covariance: Array, df: float | None) -> Callable[[float], float]:
    """The chance that the largest of some correlated t statistics exceeds a size."""
    from scipy import stats

    spreads = np.sqrt(np.diag(covariance))
    correlation, count = covariance / np.outer(spreads, spreads), len(spreads)
    distribution = stats.multivariate_t(shape=correlation, df=df or 1e9, allow_singular=True)

    def tail(size: float) -> float:
        bounds, single = np.full(count, size), 2 * stats.t.sf(size, df or 1e9)
        if count == 1 or not size:
            return float(single)
        inside = distribution.cdf(bounds, lower_limit=-bounds, maxpts=_POINTS, random_state=0)
        # Bonferroni's bounds keep a very small p-value from being lost in the integration error.
        return float(np.clip(1 - inside, single, min(1, count * single)))

    return tail


class Adjustment:
    """Allows for testing all of a table's effects."""

    def __init__(self, table: Effects, settings: Settings) -> None:
        self.effects = table.effects
        self.level = settings.conf_level
        self.df = smallest_df(table.effects)
        self.df = self.df and max(math.floor(self.df), 1)  # whole, as other programs need it
        self.method = settings.multiplicity if table.effects[1:] else "none"
        if self.method == "dunnett":
            if table.covariance is None:
                raise EstimationError(
                    f"Dunnett's method needs a covariance. Use {opt.multiplicity('holm')}."
                )
            self.tail = largest_statistic_tail(table.covariance, self.df)

    def two_sided(self, null: float | None = None) -> Array:
        """Each effect's p-value against a value, or else no effect, before adjustment."""
        return np.array([p_value_of(x, self.level, null) for x in self.effects], dtype=float)

    def adjusted(self, p_values: Array) -> Array:
        if self.method == "dunnett":
            return np.array([self.tail(self._size(p)) for p in p_values])
        return holm(p_values) if self.method == "holm" else p_values

    def _size(self, p_value: float) -> float:
        from scipy import stats

        return float(stats.t.isf(max(p_value, 1e-300) / 2, self.df or 1e9))

    def simultaneous(self) -> list[Effect]:
        """Under Dunnett's method, the effects with intervals that hold together."""
        if self.method != "dunnett":
            return list(self.effects)
        from scipy.optimize import brentq

        alpha = 1 - self.level
        ends = 0.999 * self._size(alpha), 1.001 * self._size(alpha / len(self.effects))
        size = brentq(lambda x: self.tail(x) - alpha, *ends, xtol=1e-6)
        # Each interval is taken at the one level at which a single test has that critical value.
        level = 1 - largest_statistic_tail(np.ones((1, 1)), self.df)(size)
        return [
            with_stretched_interval(
                x, critical_value(level, x.df) / critical_value(self.level, x.df)
            )
            for x in self.effects
        ]


@dataclass(frozen=True)
class Decisions:
    adjusted: tuple[AdjustedEffect, ...] = ()
    non_inferiority: tuple[NonInferiority, ...] = ()


def decide(table: Effects, settings: Settings) -> Decisions:
    if settings.margin is None and settings.multiplicity == "none":
        return Decisions()
    adjustment = Adjustment(table, settings)
    effects, adjusted, tests = adjustment.simultaneous(), [], []
    if adjustment.method != "none":
        pairs = zip(effects, adjustment.adjusted(adjustment.two_sided()).tolist(), strict=True)
        adjusted = [AdjustedEffect(replace(effect, p_value=p)) for effect, p in pairs]
    if settings.margin is not None and (scale := effects[0].scale):
        null, is_lower = margin_on_scale(settings, scale)
        natural = (lambda x: math.exp(min(x, 700))) if scale.is_ratio else float
        is_good = np.array([(x.estimate < null) == is_lower for x in effects])
        two_sided = adjustment.two_sided(null)
        p_values = np.where(is_good, two_sided / 2, 1 - two_sided / 2)
        if adjustment.method == "holm":
            p_values = holm(p_values)
        elif adjustment.method == "dunnett":  # halved, so that it agrees with the intervals
            p_values = np.where(is_good, adjustment.adjusted(two_sided) / 2, p_values)
        tests = [
            NonInferiority(
                x.contrast, scale, x.outcome, x.subgroup, natural(null),
                "below" if is_lower else "above", natural(x.conf_high if is_lower else x.conf_low),
                p, p < (1 - settings.conf_level) / 2,
            )
            for x, p in zip(effects, p_values.tolist(), strict=True)
        ]  # fmt: skip
    return Decisions(tuple(adjusted), tuple(tests))
