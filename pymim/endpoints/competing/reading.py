"""Reads the causes in `Surv(time, factor(status))`. As in R, the first level is censoring."""

import re
from collections.abc import Iterator

import numpy as np

from pymim import limits
from pymim.endpoints.survival.reading import CENSORING_FLAG
from pymim.errors import InputError, Notice, listing, opt
from pymim.models.design import Locate
from pymim.populations.arms import find_level
from pymim.reading.expressions.evaluation import Evaluator
from pymim.reading.expressions.syntax import Call, Node, columns_in, deparse, is_call, walk
from pymim.reading.expressions.values import MISSING, Columns, Factor
from pymim.support.arrays import Array

_CENSORED = re.compile(
    r"(?i)0|0\W.*|.*censor.*|cens|(still )?(alive|living)(\W+(without|w/o|no|in|at (last|end)).*)?"
    r"|none|no|no[ _-]?event|.*free|ongoing"
)
# These end follow-up, and are usually censoring too.
_LEAVING = re.compile(
    r"(?i).*(lost|ltfu|withdr|consent|sponsor|cut-? ?off|emigrat|moved away|administrative"
    r"|complete[ds]|end of (study|follow)|study (end|clos|termin)).*"
)
_HOW = (
    "Name the level that means censoring, as in relevel({0}, 'LEVEL'). If nobody is censored, add "
    "an empty first level, as in factor(x, levels = c(0, 1, 2))."
)


def _states_order(node: Node) -> bool:
    calls = (x for x in walk(node) if isinstance(x, Call))
    return any(
        x.function == "relevel" or (x.function in ("factor", "ordered") and x.arguments[1:])
        for x in calls
    )


def _censoring_notices(
    node: Node, factor: Factor, columns: Columns, asked: tuple[str, ...]
) -> Iterator[Notice]:
    """Refuse, or warn of, a first level that may not be meant for censoring."""
    name, first, is_stated = deparse(node), factor.levels[0], _states_order(node)
    causes = [x for x in factor.used_levels() if x != first]
    others = [x for x in causes if _CENSORED.fullmatch(x) or _LEAVING.fullmatch(x)]
    others = [x for x in others if x not in asked]
    names = columns_in(node)
    is_recoded = any(is_call(x, "ifelse", "-", "cut") for x in walk(node))
    is_flag = not is_recoded and any(
        CENSORING_FLAG.fullmatch(x) or "cnsr" in x.lower() for x in names
    )
    is_text = any(isinstance(x := columns[own], Factor) and not x.declared for own in names)
    rule = f"As in R, the first level of {name}, {first!r}, is taken as censoring"
    remedy = _HOW.format(name if isinstance(node, Call) else f"factor({name})")
    if is_flag and first == "0" and not is_stated:
        raise InputError(
            f"{rule}, but in a censoring flag such as ADaM's CNSR, 0 marks an event. Use a column "
            f"that has each patient's cause. {remedy}"
        )
    is_unclear = not (is_stated or _CENSORED.fullmatch(first) or _LEAVING.fullmatch(first))
    if first in asked or (is_unclear and (others or is_text)):
        raise InputError(
            f"{rule}, which does not seem to be meant. The others are {listing(causes)}. {remedy}"
        )
    if is_unclear:
        yield Notice("censoring-assumed", f"{rule}. Check that it is. {remedy}")
    elif others:
        yield Notice(
            "censoring-assumed",
            f"{rule}, and {listing(others)} as a competing event. If that is censoring too, give "
            "both one label, as in factor(x, c('a', 'b', 'c'), labels = c('a', 'a', 'c')).",
        )


def read_causes(
    node: Node, columns: Columns, locate: Locate, asked: tuple[str, ...], notices: list[Notice]
) -> tuple[tuple[str, ...], Array]:
    """The labels of censoring, the cause of interest and the other causes; and each row's position
    among those."""
    factor, name = Evaluator(columns, {}).column(node), deparse(node)
    if not isinstance(factor, Factor):
        raise InputError(
            f"With Surv(), {opt.event} names one of several competing causes. For those, write "
            f"the event as factor({name}), whose first level is censoring. Otherwise name the "
            f"event in the formula, as in Surv(time, status == 'dead'), and remove {opt.event}."
        )
    if (factor.codes == MISSING).any():
        row = locate(int(factor.codes.argmin()))
        raise InputError(f"{name} has no level for {row}. Add that value to its levels.")
    causes = tuple(x for x in factor.used_levels() if x != factor.levels[0])
    if not 1 <= len(causes) <= limits.CAUSES:
        raise InputError(
            f"Beside its first level, which is censoring, {name} has {len(causes)} causes, and "
            f"from 1 to {limits.CAUSES} are supported. Check the column, or merge some causes."
        )
    notices += _censoring_notices(node, factor, columns, asked)
    if asked[1:] or (not asked and causes[1:]):
        raise InputError(
            f"Which cause of {name} is the event: {listing(causes)}? Name one with {opt.event}."
        )
    event = find_level(asked[0] if asked else causes[0], causes, f"the causes in {name}", "event")
    labels = (factor.levels[0], event, *(x for x in causes if x != event))
    return labels, np.asarray(factor.recoded(labels).codes)
