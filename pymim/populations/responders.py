"""Responders: a binary outcome derived from a continuous one, and what a non-responder is."""

import operator
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymim.errors import InputError, Notice, opt
from pymim.reading.expressions.evaluation import LEARNED_BASES, Evaluator, check_functions
from pymim.reading.expressions.syntax import (
    Call,
    Name,
    Node,
    call,
    columns_in,
    deparse,
    is_call,
    parse,
    walk,
)
from pymim.reading.expressions.values import Columns, Logical, is_missing
from pymim.reading.formula import Formula
from pymim.reading.table import Table
from pymim.specification import Specification

_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_ROUNDING = 1e-12  # of the largest value compared
_NO_RESPONSE = re.compile(r"non|not?\b|fail|(false|n|0)$", re.IGNORECASE)


def with_responder(formula: Formula, condition: str) -> Formula:
    """The model of a binary outcome that is derived from the formula's own."""
    node, measured = parse(condition), formula.responses[0]
    check_functions(node)
    if len(formula.responses) > 1 or not isinstance(measured, Name):
        raise InputError(
            f"With {opt.responder}, the formula's outcome must be one continuous column, as in "
            "CHG ~ TRT + BASE. Put any arithmetic in the condition."
        )
    if measured.name not in columns_in(node):
        raise InputError(
            f"{opt.responder(condition)} does not use {measured.name!r}, which is the outcome that "
            "is completed. Write it in terms of that column and baseline values."
        )
    if part := next((x for x in walk(node) if is_call(x, *LEARNED_BASES, "cut", "is.na")), None):
        raise InputError(
            f"{opt.responder} cannot use {deparse(part)}. Compare the outcome with numbers or with "
            f"baseline values, and choose what a missing one means with {opt.missing_outcomes}."
        )
    return replace(formula, responses=(call("I", node),))


def check_responder(formula: Formula, measured: Node, columns: Columns, table: Table) -> None:
    (node,) = formula.responses
    if not isinstance(Evaluator(columns, {}).value(node), Logical):
        raise InputError(f"{opt.responder} must be a condition, such as {deparse(measured)} <= 0.")
    for name in set(columns_in(node)) - set(columns_in(measured)):
        if (absent := is_missing(columns[name])).any():
            raise InputError(
                f"{opt.responder} uses {name!r}, which is missing in "
                f"{table.locate(int(absent.argmax()))}. Only {deparse(measured)} is imputed, so "
                "write the condition in terms of that and of baseline values that all patients "
                "have."
            )


def rounded_past_the_cut(formula: Formula, columns: Columns) -> Iterator[Notice]:
    """In binary arithmetic 7.3 - 7.8 <= -0.5 holds, and 7.7 - 8.2 <= -0.5 does not."""
    evaluator = Evaluator(columns, {})
    for node in walk(formula.responses[0]):
        if not isinstance(node, Call) or node.function not in _ORDERINGS:
            continue
        left, right = map(evaluator.value, node.arguments)
        if not (isinstance(left, np.ndarray) and isinstance(right, np.ndarray)):
            continue
        holds, size = _ORDERINGS[node.function], np.abs(left[np.isfinite(left)]).max(initial=0)
        is_tie = np.abs(left - right) <= _ROUNDING * size
        if count := int((is_tie & (holds(left, right) != holds(0, 0))).sum()):
            sign = "+" if node.function in ("<=", ">") else "-"
            yield Notice(
                "responder-rounding",
                f"{count} patients are on the cut of {deparse(node)}, but rounding error puts them "
                f"on the wrong side of it, as it would in R. Write {deparse(node)} {sign} 1e-8.",
            )


def non_responder_notices(event: str | None, spec: Specification) -> Iterator[Notice]:
    """A non-responder has no event, so the event must be the good outcome."""
    remedy = f"Make the response the event, with {opt.event} or in the formula."
    if spec.better == "lower":
        raise InputError(
            f"A non-responder is counted as having no event, which {opt.better('lower')} makes the "
            f"good outcome. {remedy}"
        )
    if event and _NO_RESPONSE.match(event):
        yield Notice(
            "non-responder-event",
            f"The event is {event!r}, and a non-responder is counted as not having it, which seems "
            f"to be the good outcome. {remedy}",
        )
