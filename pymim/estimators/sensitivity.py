"""How much it would take to change a conclusion."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Any

from pymim.estimands.decisions import tested_value
from pymim.estimands.effects import Effect, Effects, p_value_of, ratio_of
from pymim.options import Settings
from pymim.problem import Problem
from pymim.support.serialization import optional

_RARE = 0.15  # below this risk, odds and hazard ratios are near the risk ratio


def e_value(log_risk_ratio: float) -> float:
    """VanderWeele and Ding's."""
    ratio = math.exp(min(abs(log_risk_ratio), 300))
    return ratio + math.sqrt(ratio * (ratio - 1))


def _margin(effect: Effect, null: float) -> float:
    """From the null to the nearer end of the interval, or zero if it lies inside."""
    return max(0.0, effect.conf_low - null) + min(0.0, effect.conf_high - null)


@dataclass(frozen=True)
class EffectName:
    contrast: str
    scale: str | None
    outcome: str | None
    subgroup: str | None

    def is_of(self, effect: Any) -> bool:
        return all(getattr(self, x.name) == getattr(effect, x.name) for x in fields(EffectName))


@dataclass(frozen=True)
class Robustness(EffectName):
    """An effect's test against the null value, and how much bias would change its conclusion."""

    null: float
    null_ratio: float | None = field(default=None, kw_only=True)
    p_value: float | None
    bias_to_null: float
    bias_to_overturn: float
    e_value: float | None
    e_value_interval: float | None


@dataclass(frozen=True)
class TippingPoint(EffectName):
    end: str
    value: float
    between: tuple[float, ...]


@dataclass(frozen=True)
class Assumption:
    """How far an effect moves in another population that the published table allows."""

    assumption: str
    contrast: str
    scale: str
    subgroup: str | None
    shift: float
    shift_in_std_errors: float
    outcome: str | None = optional()  # where there is an effect for each cut


def robustness(table: Effects, problem: Problem) -> Iterator[Robustness]:
    given, level = problem.spec.null, problem.spec.conf_level
    for x, measure in zip(table.effects, itertools.cycle(problem.estimand.measures)):
        null = measure.scale.null if given is None else given
        biases, scale = (x.estimate - null, _margin(x, null)), measure.scale
        is_rare = problem.trial.endpoint.event_risk(measure.outcome) < _RARE
        convert = scale.as_log_risk_ratio and (float if is_rare else scale.as_log_risk_ratio)
        first, second = (
            e_value(convert(null + bias) - convert(null)) if convert and scale.is_ratio else None
            for bias in biases
        )
        yield Robustness(
            x.contrast, x.scale, x.outcome, x.subgroup, null, p_value_of(x, level, null),
            *biases, first, second, null_ratio=ratio_of(scale, null),
        )  # fmt: skip


def tipping_points(tables: dict[float, Effects], settings: Settings) -> Iterator[TippingPoint]:
    """Where an end of an interval crosses the tested value, by interpolation."""
    for (left, before), (right, after) in itertools.pairwise(sorted(tables.items())):
        for one, other in zip(before.effects, after.effects, strict=True):
            assert one.scale
            null = tested_value(settings, one.scale)
            for end in ("conf_low", "conf_high"):
                start, stop = getattr(one, end) - null, getattr(other, end) - null
                if (start < 0) != (stop < 0):
                    value = left + (right - left) * start / (start - stop)
                    name = (one.contrast, one.scale, one.outcome, one.subgroup)
                    yield TippingPoint(*name, end, value, (left, right))
