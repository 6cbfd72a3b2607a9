"""An R formula as a response, variables and terms, in R's order."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from pymim import limits
from pymim.errors import InputError, opt
from pymim.reading.expressions.evaluation import LEARNED_BASES, check_functions
from pymim.reading.expressions.syntax import (
    Call,
    Name,
    Node,
    Number,
    Text,
    bind,
    call,
    columns_in,
    deparse,
    is_call,
    parse,
    walk,
    with_constants,
)
from pymim.reading.expressions.thin_plate import smooth_arguments

_PARAMETERS = ("time", "time2", "event", "type", "origin")
_UNSUPPORTED = {
    "counting": "Delayed entry and time-varying covariates",
    "interval": "Interval censoring and left censoring",
    "interval2": "Interval censoring and left censoring",
    "left": "Interval censoring and left censoring",
}


def _parts_of(node: Node) -> tuple[Node, ...]:
    """The arguments of Surv(time, event), or else the response itself."""
    if not (isinstance(node, Call) and node.function == "Surv"):
        return (node,)
    given = bind(node, _PARAMETERS)
    written = given.pop("type", Text("counting" if {"time2", "event"} <= given.keys() else "right"))
    sort = written.value if isinstance(written, Text) else deparse(written)
    if sort == "mstate":
        raise InputError(
            f"Cannot use {deparse(node)}. For competing risks, write Surv(time, factor(status)), "
            "whose first level is censoring. Other multi-state outcomes are not supported."
        )
    if sort != "right" or "origin" in given or len(given) > 2:
        what = _UNSUPPORTED.get(sort, "Arguments other than a time and an event")
        raise InputError(
            f"Cannot use {deparse(node)}. {what} are not supported: only Surv(time, event) is, "
            "with right censoring and time counted from randomization."
        )
    return tuple(given[name] for name in _PARAMETERS if name in given)


_TERM_OPERATORS = ("+", "-", "*", "/", ":", "^", "(")
_CONDITIONS = ("==", "!=", "<", ">", "<=", ">=", "!", "&")
_REFUSED = {
    "|": "Random effects such as (1 | site) are not supported. Use factor(site) as a fixed effect.",
    "~": "A formula has one '~'.",
    "%in%": "Nesting with %in% is not supported. Write a/b, or I(x %in% c(...)) for membership.",
    "Surv": "Surv() must be the whole left side: it is not supported within cbind() or as a term.",
    "offset": "offset() must be a term of its own, added with '+'.",
}
Term = tuple[int, ...]


@dataclass(frozen=True)
class Formula:
    responses: tuple[Node, ...]
    variables: tuple[Node, ...]  # such as x, log(x) and factor(site), in order of appearance
    terms: tuple[Term, ...]  # positions in `variables`
    intercept: bool
    offsets: tuple[Node, ...]
    right_side: Node  # as written, with '.' spelt out, for R to expand on its own

    @functools.cached_property
    def term_columns(self) -> list[str]:
        used = sorted({position for term in self.terms for position in term})
        return _columns([self.variables[position] for position in used])

    @property
    def smooths(self) -> list[Call]:
        used = (self.variables[position] for term in self.terms for position in term)
        return [node for node in used if isinstance(node, Call) and node.function == "s"]

    @property
    def response_columns(self) -> list[str]:
        return _columns(self.responses)

    @property
    def response_parts(self) -> tuple[Node, ...]:
        """The expressions that make up the outcomes: for Surv(), the time and the event."""
        return tuple(part for response in self.responses for part in _parts_of(response))

    @property
    def offset_columns(self) -> list[str]:
        return _columns(self.offsets)

    def respelled(self, parts: Mapping[Node, Node]) -> "Formula":
        """With some variables, or crossings of them, written another way."""
        return (
            _read_right_side(self.responses, substitute(self.right_side, parts)) if parts else self
        )

    def without(self, column: str) -> "Formula":
        """The model within one value of `column`: every term loses its variables that read it."""
        for node in self.variables:
            if column in columns_in(node) and len(columns_in(node)) > 1:
                raise InputError(
                    f"{deparse(node)} mixes the treatment with a covariate, so it has no meaning "
                    f"within one arm. Write the interaction with ':' or '*'."
                )
        kept = (
            tuple(v for v in term if column not in columns_in(self.variables[v]))
            for term in self.terms
        )
        parts: list[Node] = [
            functools.reduce(lambda a, b: call(":", a, b), [self.variables[v] for v in term])
            for term in dict.fromkeys(kept)
            if term
        ]
        parts += [call("offset", offset) for offset in self.offsets]
        return _read_right_side(self.responses, _sum(parts) if parts else Number(1))

    def covariate_terms(self, treatment: str) -> "Formula":
        """As `without`, but a variable such as I(trt * x) gives way to its other columns."""
        mixed: dict[Node, Node] = {
            node: call("(", _sum([Name(name) for name in names]))
            for node in self.variables
            if treatment in (names := columns_in(node)) and len(names) > 1
        }
        return self.respelled(mixed).without(treatment)


def _columns(nodes: Sequence[Node]) -> list[str]:
    return list(dict.fromkeys(name for node in nodes for name in columns_in(node)))


def _sum(parts: Sequence[Node]) -> Node:
    # Balanced, so that hundreds of columns make a shallow tree.
    half = len(parts) // 2
    return call("+", _sum(parts[:half]), _sum(parts[half:])) if half else parts[0]


@functools.lru_cache(maxsize=64)
def read_formula(text: str, columns: tuple[str, ...]) -> Formula:
    """`columns` are what '.' stands for, before the response is taken out."""
    if "~" not in text or text.lstrip().startswith("~"):
        raise InputError(f"The formula {text!r} has no outcome. Write it as 'y ~ trt + x'.")
    tree = with_constants(parse(text), columns)
    if not isinstance(tree, Call) or tree.function != "~":
        raise InputError(f"The formula {text!r} is not of the form 'y ~ trt + x'.")
    left, right = tree.arguments
    _refuse_bare_condition(right)
    responses = left.arguments if isinstance(left, Call) and left.function == "cbind" else (left,)
    for response in _parts_of(left) if responses == (left,) else responses or (left,):
        _check_variable(response, top_level_basis=False)
    others = [Name(name) for name in columns if name not in _columns(responses)]
    dot: dict[Node, Node] = {Name("."): call("(", _sum(others))} if others else {}
    formula = _read_right_side(responses, substitute(right, dot))

    _check_smooth_terms(formula)
    return formula


def read_terms(text: str, model: Formula, treatment: str) -> Formula:
    """The terms of `balance`, as the right side of a formula."""
    terms = _read_right_side(model.responses, parse(text.lstrip("~ ")))
    barred = {treatment} | set(model.response_columns) - set(model.term_columns)
    if barred & set(terms.term_columns) or terms.offsets or not terms.terms:
        raise InputError(
            f"{opt.balance(text)} must be covariates joined by '+', without the treatment, the "
            "outcome or an offset."
        )
    return replace(terms, intercept=True)


def _check_smooth_terms(formula: Formula) -> None:
    for node in formula.smooths:
        covariate, _, by = smooth_arguments(node)
        for part in (covariate, by) if by else (covariate,):
            _check_variable(part, top_level_basis=False)
        if any(formula.variables.index(node) in term for term in formula.terms if len(term) > 1):
            raise InputError(
                f"{deparse(node)} cannot be part of an interaction. For a curve in each group, "
                f"write group + s({deparse(covariate)}, by = group)."
            )


def _outermost_term(node: Node, side: int) -> Node:
    while isinstance(node, Call) and node.function in "+-*/:" and len(node.arguments) == 2:
        node = node.arguments[side]
    return node


def swallowed_terms(node: Node) -> str | None:
    """A condition binds more loosely than '+', so it takes the terms beside it for arithmetic.
    If this one did, gives the condition that was probably meant."""
    if not isinstance(node, Call) or node.function not in _CONDITIONS:
        return None
    if node.function == "&":
        return next(filter(None, map(swallowed_terms, node.arguments)), None)
    *left, right = node.arguments
    meant = call(node.function, *(_outermost_term(x, 1) for x in left), _outermost_term(right, 0))
    return f"I({deparse(meant)})" if set(columns_in(meant)) != set(columns_in(node)) else None


def _refuse_bare_condition(node: Node) -> None:
    if meant := swallowed_terms(node):
        raise InputError(
            f"In a formula, {deparse(node)} is one condition on the sum of those terms, in R too. "
            f"Write the condition as {meant}."
        )
    if isinstance(node, Call) and node.function in _TERM_OPERATORS and node.function != "(":
        for argument in node.arguments:
            _refuse_bare_condition(argument)


def substitute(node: Node, variables: Mapping[Node, Node]) -> Node:
    """Replaces whole variables in the term algebra, and nothing inside a function call."""
    if isinstance(node, Call) and node.function in _TERM_OPERATORS and node not in variables:
        return replace(node, arguments=tuple(substitute(a, variables) for a in node.arguments))
    return variables.get(node, node)


def _check_variable(node: Node, top_level_basis: bool = True) -> None:
    if isinstance(node, Call) and node.function in _REFUSED:
        raise InputError(f"Cannot use {deparse(node)} in a formula. {_REFUSED[node.function]}")
    check_functions(node)
    if not columns_in(node):
        raise InputError(f"{deparse(node)} in the formula names no column. Remove it.")
    for part in walk(node):
        if is_call(part, *LEARNED_BASES) and not (part is node and top_level_basis):
            raise InputError(
                f"{deparse(part)} must be a term of its own. Inside {deparse(node)}, R would "
                f"recompute it on the target and mispredict. Add the computed column to the data."
            )


def _signed_parts(node: Node, added: bool = True) -> list[tuple[bool, Node]]:
    """The outermost sum, as (added or removed, part)."""
    if not isinstance(node, Call) or node.function not in ("+", "-"):
        return [(added, node)]
    *left, right = node.arguments
    before = _signed_parts(left[0], added) if left else []
    return before + _signed_parts(right, added == (node.function == "+"))


def _read_right_side(responses: tuple[Node, ...], right_side: Node) -> Formula:
    variables: dict[Node, int] = {}
    intercept, offsets = True, []
    terms: list[Term] = []
    for added, part in _signed_parts(right_side):
        if part in (Number(0), Number(1)):
            intercept = added == (part == Number(1))
        elif isinstance(part, Call) and part.function == "offset" and added:
            offsets.append(bind(part, ("object",))["object"])
            _check_variable(offsets[-1], top_level_basis=False)
        else:
            terms = _combined("+" if added else "-", terms, _expanded(part, variables))
    for response in responses:
        if response in variables:
            raise InputError(f"{deparse(response)} is on both sides of the formula. Remove one.")
    ordered = tuple(sorted(terms, key=len))
    distinct_offsets = tuple(dict.fromkeys(offsets))
    return Formula(responses, tuple(variables), ordered, intercept, distinct_offsets, right_side)


def _distinct(terms: Iterable[Iterable[int]]) -> list[Term]:
    found: dict[Term, None] = {}
    for term in terms:
        found[tuple(sorted(set(term)))] = None
        if len(found) > limits.FORMULA_TERMS:
            raise InputError(
                f"The formula expands to more than {limits.FORMULA_TERMS} terms. Use fewer "
                "interactions."
            )
    return list(found)


def _combined(operator: str, left: list[Term], right: list[Term]) -> list[Term]:
    """R's algebra of terms, in R's order."""
    match operator:
        case "+":
            return _distinct(left + right)
        case "-":
            return [term for term in left if term not in right]
        case ":":
            return _distinct(first + second for first in left for second in right)
        case "*":
            return _distinct(left + right + _combined(":", left, right))
        case _:  # nesting, with '/'
            return _distinct(left + _combined(":", [sum(left, ())], right))


def _expanded(node: Node, variables: dict[Node, int]) -> list[Term]:
    """The terms of part of a formula. Its new variables are added to `variables`."""
    if not isinstance(node, Call) or node.function not in _TERM_OPERATORS:
        _check_variable(node)
        if any(is_call(part, "is.na") for part in walk(node)):
            raise InputError(
                f"{deparse(node)} cannot be a covariate, since incomplete rows are dropped or "
                "imputed first. Add the computed column to the data, or use "
                f"{opt.missing('impute')}."
            )
        return [(variables.setdefault(node, len(variables)),)]
    left = _expanded(node.arguments[0], variables)
    if node.function == "(":
        return left
    if len(node.arguments) == 1:
        raise InputError(f"{deparse(node)} has nothing before its sign. Wrap arithmetic in I().")
    if not left and node.function in ("*", "/"):  # R would drop the right side too
        raise InputError(f"In {deparse(node)}, the left side has no terms. Remove it.")
    if node.function != "^":
        return _combined(node.function, left, _expanded(node.arguments[1], variables))
    power = node.arguments[1]
    if not isinstance(power, Number) or not 1 <= power.value <= 20 or power.value % 1:
        raise InputError(f"In {deparse(node)}, '^' crosses terms. For a power, wrap it in I().")
    if len(left) == 1:
        raise InputError(
            f"In a formula, {deparse(node)} means just {deparse(node.arguments[0])}, in R too. "
            f"For a power, write I({deparse(node)})."
        )
    terms = left
    for _ in range(int(power.value) - 1):
        terms = _combined(":", left, terms)
    return terms
