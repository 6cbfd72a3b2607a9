"""How much it would take to change a conclusion."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from pymim.outcomes.measures import MEASURES
from pymim.stages.effects import Effect, Effects, with_p_values

Row = dict[str, Any]
_RARE = 0.15  # below this risk, odds and hazard ratios are near the risk ratio
_LABELS = ("contrast", "scale", "outcome", "subgroup")


def e_value(log_risk_ratio: float) -> float:
    """VanderWeele and Ding's."""
    ratio = math.exp(min(abs(log_risk_ratio), 300))
    return ratio + math.sqrt(ratio * (ratio - 1))


def _as_log_risk_ratio(log_ratio: float, scale: str, risk: float) -> float:
    """VanderWeele's approximations for a common outcome."""
    measure = MEASURES[scale]
    if risk < _RARE or not (measure.is_of_odds or measure.is_fit):
        return log_ratio
    if measure.is_of_odds:
        return log_ratio / 2
    root = math.exp(log_ratio / 2)
    return math.log((1 - 0.5**root) / (1 - 0.5 ** (1 / root)))


def _margin(effect: Effect, null: float) -> float:
    """From the null to the nearer end of the interval, or zero if it lies inside."""
    return max(0.0, effect.conf_low - null) + min(0.0, effect.conf_high - null)


def robustness(table: Effects, null: float, conf_level: float, risks: list[float]) -> list[Row]:
    """`risks` are those of each effect's outcome in the trial, where it is an event."""
    shifted = tuple(
        replace(
            x, estimate=x.estimate - null, conf_low=x.conf_low - null, conf_high=x.conf_high - null
        )
        for x in table.effects
    )
    tests, rows = with_p_values(Effects(shifted, None), conf_level).effects, []
    for effect, test, risk in zip(table.effects, tests, risks, strict=True):
        scale, margin = str(effect.scale), _margin(effect, null)
        row = {name: getattr(effect, name) for name in _LABELS} | {
            "null": null,
            "null_ratio": math.exp(null) if MEASURES[scale].is_ratio else None,
            "p_value": test.p_value,
            "bias_to_null": test.estimate,
            "bias_to_overturn": margin,
        }
        for name, gap in {"e_value": test.estimate, "e_value_interval": margin}.items():
            row[name] = None
            if MEASURES[scale].is_ratio:
                ends = [_as_log_risk_ratio(x, scale, risk) for x in (null + gap, null)]
                row[name] = e_value(ends[0] - ends[1])
        rows.append(row)
    return rows


def tipping_points(tables: dict[float, Effects], null: float) -> Iterator[Row]:
    """Where an end of an interval crosses the null, by interpolation between the values tried."""
    for (left, before), (right, after) in itertools.pairwise(sorted(tables.items())):
        for one, other in zip(before.effects, after.effects, strict=True):
            for end in ("conf_low", "conf_high"):
                start, stop = getattr(one, end) - null, getattr(other, end) - null
                if (start < 0) != (stop < 0):
                    value = left + (right - left) * start / (start - stop)
                    row = {name: getattr(one, name) for name in _LABELS}
                    yield row | {"end": end, "value": value, "between": [left, right]}
