"""Times and events, read as R's `Surv` reads them."""

import re
from collections.abc import Iterator

import numpy as np

from pymim import limits
from pymim.errors import InputError, Notice, listing
from pymim.models.design import Locate, require_finite
from pymim.reading.expressions.evaluation import Evaluator
from pymim.reading.expressions.syntax import Name, Node, columns_in, deparse, is_call
from pymim.reading.expressions.values import Columns, Dates, Factor, raw
from pymim.support.arrays import Array

_CENSORING = re.compile(r"(.*[._])?(cnsr|censor|censored|censoring|iscensored)\d*([._].*)?", re.I)
_FEWEST_TO_JUDGE = 50


def _times(node: Node, columns: Columns, locate: Locate) -> Array:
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
            "never followed with --subset."
        )
    return times


def _events(node: Node, columns: Columns, locate: Locate) -> Array:
    value, name = Evaluator(columns, {}).column(node), deparse(node)
    if isinstance(value, Factor):
        levels = value.used_levels()
        raise InputError(
            f"The event {name} holds the labels {listing(levels)}, which R takes for competing "
            f"risks, and those are not built. Say which is the event, as in {name} == "
            f"{levels[-1]!r}; the rest are then censored."
        )
    codes = require_finite(raw(value), node, locate)
    found = np.unique(codes).tolist()
    if set(found) <= {0, 1}:
        return codes
    flag = next(filter(_CENSORING.fullmatch, columns_in(node)), None)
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
        f"Competing risks are not built. {name} == {found[-1]:g} censors the other codes, which "
        "gives a cause-specific hazard, and survival as if the other causes could not occur."
    )


def _flag_doubts(node: Node, columns: Columns, times: Array, events: Array) -> Iterator[Notice]:
    ordered = events[np.lexsort([events, times])]
    early, late = ordered[: len(ordered) // 2].mean(), ordered[-len(ordered) // 10 :].mean()
    flags = [name for name in columns_in(node) if _CENSORING.fullmatch(name)]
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
    times = _times(parts[0], columns, locate)
    if len(parts) == 1:
        return np.column_stack([times, np.ones(len(times))])
    events = _events(parts[1], columns, locate)
    if not events.any():
        raise InputError(f"The event {deparse(parts[1])} is never 1, so there is nothing to model.")
    notices += _flag_doubts(parts[1], columns, times, events)
    return np.column_stack([times, events])


def follow_up_of(y: Array, arm: Array) -> float:
    """The longest follow-up in the arm where that is shortest."""
    return float(min(y[arm == own, 0].max() for own in np.unique(arm)))


def read_knots(text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        knots = [float(part) for part in text.split(",")]
    except ValueError:
        knots = [np.nan]
    if len(knots) > limits.KNOTS:
        raise InputError(
            f"--knots has {len(knots):,} times, past the limit of {limits.KNOTS}. Give fewer."
        )
    if not (np.diff([0, *knots, np.inf]) > 0).all():
        raise InputError(f"--knots must be rising times above zero, such as 6,12,24, not {text!r}.")
    return knots
