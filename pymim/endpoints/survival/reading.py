"""Reads times and events as R's `Surv` does, and checks that follow-up reaches the horizon."""

import math
import re
from collections.abc import Iterator

import numpy as np

from pymim.errors import InputError, Notice, listing, opt
from pymim.models.design import Locate, refuse_with_smooths, require_finite
from pymim.models.kaplan_meier import RiskSets
from pymim.populations.trial import Trial
from pymim.reading.expressions.evaluation import Evaluator
from pymim.reading.expressions.syntax import Name, Node, columns_in, deparse, is_call
from pymim.reading.expressions.values import Columns, Dates, Factor, as_factor, raw
from pymim.reading.formula import Formula
from pymim.support.arrays import Array

CENSORING_FLAG = re.compile(
    r"(.*[._])?(cnsr|censor|censored|censoring|iscensored)\d*([._].*)?", re.I
)
_FEWEST_TO_JUDGE = 50


def read_times(node: Node, columns: Columns, locate: Locate) -> Array:
    value = Evaluator(columns, {}).column(node)
    if isinstance(value, Factor | Dates):
        holds = "dates" if isinstance(value, Dates) else f"labels ({listing(value.levels, 3)})"
        raise InputError(
            f"The time {deparse(node)} holds {holds}. Give the time since randomization as a "
            "number, such as as.numeric(ADT - STARTDT) + 1."
        )
    times = require_finite(raw(value), node, locate)
    if times.min() <= 0:
        row = int(times.argmin())
        raise InputError(
            f"The time {deparse(node)} is {times[row]:g} in {locate(row)}, and must be above zero. "
            "Check that Surv() has the time first. Count the first day as 1, or leave out those "
            f"never followed with {opt.subset}."
        )
    return times


def read_events(node: Node, columns: Columns, locate: Locate) -> Array:
    value, name = Evaluator(columns, {}).column(node), deparse(node)
    if isinstance(value, Factor):
        levels = value.used_levels()
        raise InputError(
            f"The event {name} holds the labels {listing(levels)}, which R takes for competing "
            f"risks. For those, name the cause with {opt.event}. Or say which is the event, as in "
            f"{name} == {levels[-1]!r}; the rest are then censored."
        )
    codes = require_finite(raw(value), node, locate)
    found = np.unique(codes).tolist()
    if set(found) <= {0, 1}:
        return codes
    flag = next(filter(CENSORING_FLAG.fullmatch, columns_in(node)), None)
    if set(found) <= {1, 2}:
        return codes - 1
    shown = listing(f"{code:g}" for code in found)
    if min(found) < 0 or flag:
        raise InputError(
            f"The event {name} has the values {shown}. Where a censoring flag has a code for each "
            f"reason, 0 marks the event: write it as {flag or 'CNSR'} == 0."
        )
    raise InputError(
        f"The event {name} has the values {shown}, but must be 0 and 1, 1 and 2, or logical. "
        f"For competing risks, write factor({name}), and name the cause with {opt.event}. "
        f"{name} == {found[-1]:g} would censor the other codes, which gives a cause-specific "
        "hazard, and survival as if the other causes could not occur."
    )


def _reversed_flag_notices(
    node: Node, columns: Columns, times: Array, events: Array
) -> Iterator[Notice]:
    ordered = events[np.lexsort([events, times])]
    early, late = ordered[: len(ordered) // 2].mean(), ordered[-len(ordered) // 10 :].mean()
    flags = [name for name in columns_in(node) if CENSORING_FLAG.fullmatch(name)]
    if (
        flags
        and not isinstance(columns[flags[0]], Factor)
        and (counted := np.unique(raw(columns[flags[0]])[events == 1])).max() >= 1
        and (counted.min() >= 1 or len(columns_in(node)) == 1)
    ):
        yield Notice(
            "censoring-flag",
            f"The event is counted where {flags[0]!r} is {counted.max():g}, but that is named "
            "like a censoring flag, as ADaM's CNSR is. If only 0 means an event, write the event "
            f"as {flags[0]} == 0. If not, rename the column.",
        )
    # A comparison says what it means.
    elif (
        len(ordered) >= _FEWEST_TO_JUDGE
        and late >= 0.8
        and early <= late / 3
        and not is_call(node, "==", "!=")
    ):
        written = deparse(node) if isinstance(node, Name) else f"({deparse(node)})"
        yield Notice(
            "censoring-flag",
            f"{late:.0%} of the longest times end in an event, against {early:.0%} of the shorter "
            f"half, as when censoring is counted as the event. If so, write the event as {written} "
            f"== {raw(Evaluator(columns, {}).column(node)).min():g}. If not, a comparison with the "
            "other value confirms it.",
        )


def read_follow_up(
    parts: tuple[Node, ...], columns: Columns, locate: Locate, notices: list[Notice]
) -> Array:
    """(rows, 2)."""
    times = read_times(parts[0], columns, locate)
    if len(parts) == 1:
        return np.column_stack([times, np.ones(len(times))])
    events = read_events(parts[1], columns, locate)
    if not events.any():
        raise InputError(f"The event {deparse(parts[1])} is never 1, so there is nothing to model.")
    notices += _reversed_flag_notices(parts[1], columns, times, events)
    return np.column_stack([times, events])


def follow_up_of(y: Array, arm: Array) -> float:
    """The longest follow-up in the arm where that is shortest."""
    return float(min(y[arm == own, 0].max() for own in np.unique(arm)))


_SHORT, _STILL_ALIVE = 2 / 3, 0.1
STEADY_AT_RISK = 15
_SPENT = 0.05  # a survival below which the rest of a curve adds little to an area or a hazard ratio


def steady_horizon(y: Array) -> float:
    """The last time with 15 patients at risk, or a quarter of a small arm. Later, the Kaplan–Meier
    estimate is unstable and Greenwood's variance is too small."""
    return float(np.sort(y[:, 0])[-np.clip(len(y) // 4, 1, STEADY_AT_RISK)])


def few_at_risk_notices(curves: dict[str, Array], horizon: float, reads_end: bool) -> list[Notice]:
    """`curves` has the times and events of each arm whose curve enters the estimate.
    `reads_end` says whether an effect is a difference in survival at the horizon."""
    ends = {
        name: steady_horizon(y)
        for name, y in curves.items()
        if reads_end or RiskSets(y).survival_at(np.array(horizon)) > _SPENT
    }
    name = min(ends, key=ends.__getitem__, default=None)
    if name is None or horizon <= ends[name]:
        return []
    digits = 2 - math.floor(math.log10(ends[name]))
    message = (
        f"Only {(curves[name][:, 0] >= horizon).sum()} patients of {name} are still at risk at the "
        f"horizon, {horizon:g}. The estimate rests on that arm's observed curve, which is "
        f"unstable there, so the interval may be too narrow. Lower {opt.horizon} to "
        f"{math.floor(ends[name] * 10**digits) / 10**digits:g} or less."
    )
    return [Notice("few-at-risk", message)]


def _shortest_subgroup(trial: Trial, by: str | None, horizon: float) -> tuple[str, float] | None:
    """One whose follow-up ends well short of the horizon, with patients still at risk."""
    if by is None or not trial.table.has(by):
        return None
    factor, y = as_factor(trial.table.column(by, [], as_labels=True)), trial.outcomes[0].y
    for code, level in enumerate(factor.levels):
        own = y[factor.codes[trial.fitted] == code]
        if (
            len(own)
            and (longest := own[:, 0].max()) < _SHORT * horizon
            and RiskSets(own).survival_at(np.array(longest)) > _STILL_ALIVE
        ):
            return f"the longest follow-up where {by} is {level!r}", float(longest)
    return None


def horizon_notices(trial: Trial, horizon: float, by: str | None) -> list[Notice]:
    y = trial.outcomes[0].y
    longest = follow_up_of(y, trial.fitted_arm)
    if horizon < y[y[:, 1] == 1, 0].min():
        raise InputError(
            f"{opt.horizon(horizon)} comes before the first event. Give it in the units of the "
            f"times, which run to {longest:g} in every arm."
        )
    short = (
        ("an arm's longest follow-up", longest)
        if horizon > longest
        else _shortest_subgroup(trial, by, horizon)
    )
    if short is None:
        return []
    message = (
        f"The horizon, {horizon:g}, is beyond {short[0]}, {short[1]:g}. From there on the answer "
        "rests on the family's form, which the data cannot check. Try other families, or lower "
        f"{opt.horizon}."
    )
    return [Notice("beyond-follow-up", message)]


def check_formula(formula: Formula) -> None:
    if any(is_call(variable, "strata") for variable in formula.variables):
        raise InputError(
            "With Surv(), strata() would give each stratum a baseline of its own, which is not "
            "supported. Write factor() for a hazard ratio between them, or use "
            f"{opt.arm_models('separate')} for a baseline in each arm."
        )
    for part in formula.response_parts:
        if set(columns_in(part)) <= set(formula.term_columns):
            raise InputError(f"{deparse(part)} is on both sides of the formula. Remove one.")
    if formula.offsets or not formula.intercept:
        raise InputError(
            "With Surv(), a formula must have an intercept and no offset. Write it with plain "
            "terms."
        )
    refuse_with_smooths(formula, "Surv()", "Use a plain term")
