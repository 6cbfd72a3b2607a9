"""Terms whose meaning depends on the trial, written out so that both engines fit the same model."""

import numpy as np

from pymim.errors import InputError
from pymim.reading.expressions.evaluation import Evaluator
from pymim.reading.expressions.syntax import (
    Call,
    Node,
    Number,
    bind,
    call,
    columns_in,
    deparse,
    is_call,
    walk,
)
from pymim.reading.expressions.values import Columns, Factor, Logical
from pymim.reading.formula import Formula
from pymim.support.arrays import Array

_OUTER_QUANTILES = {3: 0.1, 4: 0.05, 5: 0.05, 6: 0.05, 7: 0.025}
_SMALL_SAMPLE = 100


def _harrell_knots(x: Array, count: float, node: Node) -> Array:
    """Evenly spaced quantiles. In a small sample the outer ones are the fifth values from the
    ends."""
    if count not in _OUTER_QUANTILES:
        raise InputError(f"{deparse(node)} takes 3 to 7 knots, or their places as c(...).")
    outer = _OUTER_QUANTILES[int(count)]
    knots = np.quantile(x, np.linspace(outer, 1 - outer, int(count)))
    if len(x) < _SMALL_SAMPLE:
        knots[[0, -1]] = np.sort(x)[[min(4, len(x) - 1), max(-5, -len(x))]]
    piled = max(np.mean(x == x.min()), np.mean(x == x.max())) >= 0.05
    if piled or (np.diff(knots) <= 0).any():
        raise InputError(
            f"{deparse(node)} meets too many tied values to place knots as rms would. Give their "
            "places, as in rcs(x, c(40, 55, 70))."
        )
    return knots


def _natural_spline(node: Call, columns: Columns) -> Node:
    """rms's restricted cubic spline spans the same curves as ns() with its knots."""
    given, evaluator = bind(node, ("x", "parms")), Evaluator(columns, {})
    knots = np.unique(evaluator.numbers(given.get("parms", Number(5))))
    if len(knots) == 1:
        x = evaluator.numbers(given["x"])
        knots = _harrell_knots(x[np.isfinite(x)], knots[0], node)
    elif len(knots) < 3 or columns_in(given["parms"]):
        raise InputError(f"{deparse(node)} needs three knots or more, written as numbers.")
    places = [Number(float(f"{knot:.12g}")) for knot in knots]
    inner, outer = call("c", *places[1:-1]), call("c", places[0], places[-1])
    return Call("ns", (given["x"], inner, outer), ("", "knots", "Boundary.knots"))


def _crossed_variables(node: Node) -> list[Node]:
    if isinstance(node, Call) and node.function == ":":
        return [part for argument in node.arguments for part in _crossed_variables(argument)]
    return [node]


def _is_every_cell(formula: Formula, variables: list[Node], columns: Columns) -> bool:
    """Whether R would give this term a column for every combination of levels, one too many
    beside an intercept."""
    if not formula.intercept or not set(variables) <= set(formula.variables):
        return False
    term = tuple(sorted({formula.variables.index(variable) for variable in variables}))
    if len(term) < 2 or term not in formula.terms:
        return False
    earlier = formula.terms[: formula.terms.index(term)]
    if any(set(term) - {variable} <= set(other) for variable in term for other in earlier):
        return False
    if any(is_call(variable, "rcs") for variable in variables):
        return False
    evaluator = Evaluator(columns, {})
    return all(isinstance(evaluator.value(variable), Factor | Logical) for variable in variables)


def respelled(formula: Formula, columns: Columns, kept_apart: str | None) -> Formula:
    """`columns` hold the fitted rows. A crossing that reads the column `kept_apart` stays."""
    parts: dict[Node, Node] = {}
    for node in walk(formula.right_side):
        if (
            isinstance(node, Call)
            and node.function == "rcs"
            and set(columns_in(node)) <= set(columns)
        ):
            parts[node] = _natural_spline(node, columns)
        elif is_call(node, ":") and kept_apart not in columns_in(node):
            variables = _crossed_variables(node)
            if _is_every_cell(formula, variables, columns):
                parts[node] = call("interaction", *variables)
    return formula.respelled(parts)
