"""The trial's outcomes, checked: their values, families and scales."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymim.data.index.follow_up import read_follow_up
from pymim.errors import InputError, Notice, listing
from pymim.models.design import Locate, require_finite
from pymim.outcomes.families import DEFAULT_SURVIVAL, FAMILIES, default_kind, survival_names
from pymim.outcomes.kind import OutcomeKind
from pymim.outcomes.measures import MEASURES, Measure
from pymim.outcomes.time_grid import TimeGrid
from pymim.populations.arms import event_level
from pymim.reading.expressions.evaluation import Evaluator
from pymim.reading.expressions.syntax import Name, Node, columns_in, deparse, is_call, walk
from pymim.reading.expressions.values import (
    MISSING,
    Column,
    Columns,
    Factor,
    as_factor,
    is_missing,
    raw,
)
from pymim.reading.formula import Formula
from pymim.specification import Specification
from pymim.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Outcome:
    name: str
    y: Array  # in the fitted rows
    family: OutcomeKind
    scale: Measure
    event: str | None
    family_was_stated: bool = True
    further_scales: tuple[Measure, ...] = ()
    grid: TimeGrid | None = None  # of a time to an event, up to the horizon

    @property
    def scales(self) -> tuple[Measure, ...]:
        return self.scale, *self.further_scales

    def on_scales(self, scales: Sequence[Measure]) -> "Outcome":
        return replace(self, scale=scales[0], further_scales=tuple(scales[1:]))


def response_columns(formula: Formula, columns: Columns) -> Columns:
    """What decides whether an outcome is missing. It may fill its own gaps, as with is.na()."""
    found: dict[str, Column] = {}
    for node in formula.surv or formula.responses:
        if any(is_call(part, "is.na", "%in%", "grepl") for part in walk(node)):
            found[deparse(node)] = Evaluator(columns, {}).column(node)
        else:
            found |= {name: columns[name] for name in columns_in(node)}
    return found


def for_each_outcome(value: str | None, count: int, option: str) -> list[str | None]:
    parts = [value] if count == 1 or value is None else value.split(",")
    if len(parts) not in (1, count) or (count == 1 and option != "event" and "," in (value or "")):
        raise InputError(f"--{option} must have one value, or one for each of {count} outcomes.")
    return [part or None for part in parts] * (count // len(parts))


def read_outcomes(
    formula: Formula, columns: Columns, spec: Specification, locate: Locate, notices: list[Notice]
) -> tuple[Outcome, ...]:
    nodes = formula.responses
    if formula.surv:
        outcomes: tuple[Outcome, ...] = (_read_survival(formula, columns, spec, locate, notices),)
    else:
        values = [Evaluator(columns, {}).column(node) for node in nodes]
        options = [
            for_each_outcome(getattr(spec, option), len(nodes), option)
            for option in ("family", "link", "event")
        ]
        outcomes = tuple(
            _read_outcome(node, value, chosen, locate, notices)
            for node, value, *chosen in zip(nodes, values, *options, strict=True)
        )
    if len({outcome.name for outcome in outcomes}) < len(outcomes):
        raise InputError("cbind() lists an outcome twice. Remove one.")
    return with_scales(outcomes, spec.scale)


def _read_survival(
    formula: Formula, columns: Columns, spec: Specification, locate: Locate, notices: list[Notice]
) -> Outcome:
    assert formula.surv
    (family_name,) = for_each_outcome(spec.family, 1, "family")
    family = FAMILIES[family_name] if family_name else DEFAULT_SURVIVAL
    if not family.is_censored:
        raise InputError(
            f"The {family.name} family is not for Surv(). Choose from {listing(survival_names())}."
        )
    if spec.event is not None:
        raise InputError(
            "With Surv(), name the event in the formula, as in Surv(time, status == 'dead'), and "
            "remove --event."
        )
    y, name = read_follow_up(formula.surv, columns, locate, notices), deparse(formula.responses[0])
    return Outcome(name, y, family(spec.link), MEASURES[family.scales[0]], None, bool(family_name))


def _read_outcome(
    node: Node, value: Column, chosen: list[str | None], locate: Locate, notices: list[Notice]
) -> Outcome:
    family_name, link, event = chosen
    name = node.name if isinstance(node, Name) else deparse(node)
    numbers = raw(value)
    require_finite(np.where(is_missing(value), np.nan, numbers), node, locate)
    low, high = numbers.min(), numbers.max()
    if low == high:
        raise InputError(f"The outcome {name!r} is the same in every row, so it shows no effect.")
    third = (numbers != low) & (numbers != high)
    family = FAMILIES[family_name] if family_name else default_kind(two_valued=not third.any())
    if family.is_censored:
        raise InputError(
            f"The {family.name} family is for a time to an event. Write the outcome as "
            f"Surv({deparse(node)}, event), or choose another --family."
        )
    if (third.any() and family.is_binary) or (isinstance(value, Factor) and not family.is_binary):
        levels = as_factor(value).used_levels()
        raise InputError(
            f"The outcome {name!r} has the {len(levels)} values {listing(levels, 5)}, but the "
            f"{family.name} family needs {family.support}. Choose another --family, or make it "
            f"binary with a comparison, such as I({deparse(node)} == {levels[-1]!r})."
        )
    if family.is_binary:
        event, factor = event_level(value, name, event, notices), as_factor(value)
        numbers = (factor.recoded([event]).codes != MISSING).astype(float)
    elif event is not None:
        raise InputError(
            f"--event is for a binary outcome, and {name!r} is {family.name}. Remove it."
        )
    elif family_name is None:
        notices += nearly_binary(name, numbers, locate)
    fitted_family = family(link)
    unfit = ~fitted_family.supports(numbers)
    if unfit.any():
        row = int(unfit.argmax())
        raise InputError(
            f"The outcome {name!r} is {numbers[row]:g} in {locate(row)}, but the {family.name} "
            f"family needs {family.support}. Correct it, or choose another --family."
        )
    scale = MEASURES[family.scales[0]]
    return Outcome(name, numbers, fitted_family, scale, event, family_name is not None)


def _scale_for(outcome: Outcome, asked: str | None) -> Measure:
    family = outcome.family
    if asked is not None and asked not in family.scales:
        raise InputError(
            f"The scale {asked!r} does not suit the {family.name} outcome {outcome.name!r}. "
            f"Choose from {listing(family.scales)}."
        )
    return MEASURES[asked or family.scales[0]]


def with_scales(outcomes: tuple[Outcome, ...], names: str | None) -> tuple[Outcome, ...]:
    """One outcome may have several, and several have one each."""
    if len(outcomes) > 1:
        chosen = for_each_outcome(names, len(outcomes), "scale")
        return tuple(o.on_scales([_scale_for(o, x)]) for o, x in zip(outcomes, chosen, strict=True))
    scales = [_scale_for(outcomes[0], name or None) for name in (names or "").split(",")]
    if len({scale.link if scale.summary is None else scale for scale in scales}) < len(scales):
        raise InputError(f"--scale {names} names one measure twice. Remove one.")
    return (outcomes[0].on_scales(scales),)


_FEW_VALUES = 4


def nearly_binary(name: str, y: Array, locate: Locate) -> Iterator[Notice]:
    values, counts = np.unique(y, return_counts=True)
    if len(values) <= _FEW_VALUES:
        rare = values[counts.argmin()]
        yield Notice(
            "nearly-binary",
            f"{name!r} has only {len(values)} values, the rarest being {rare:g} in "
            f"{locate(int((y == rare).argmax()))}, and is taken as gaussian. If some mean missing, "
            f"give them in --na-values; if not, state --family.",
        )
