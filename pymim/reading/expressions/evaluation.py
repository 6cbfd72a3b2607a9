"""Evaluates an expression on columns, with R's meaning. Only the functions listed here exist."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymim import limits
from pymim.errors import InputError, listing, suggest
from pymim.reading.expressions import bases, functions
from pymim.reading.expressions.functions import (
    as_text,
    chosen_labels,
    crossed,
    label_numbers,
    matches,
)
from pymim.reading.expressions.syntax import (
    CROSSINGS,
    FACTOR_FUNCTIONS,
    SWITCHES,
    Call,
    Name,
    Node,
    Number,
    Text,
    Truth,
    bind,
    columns_in,
    deparse,
    is_call,
    walk,
)
from pymim.reading.expressions.thin_plate import ThinPlate, learn_thin_plate, smooth_arguments
from pymim.reading.expressions.values import (
    MISSING,
    Basis,
    Column,
    Columns,
    Dates,
    Factor,
    Logical,
    Value,
    as_factor,
    is_missing,
    raw,
    text_factor,
)
from pymim.support.arrays import Array

_ARITHMETIC: dict[str, Callable[..., Array]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power,
    "%%": np.mod, "%/%": np.floor_divide, "pmin": np.minimum, "pmax": np.maximum,
}  # fmt: skip
_MATHEMATICS: dict[str, Callable[..., Array]] = {
    "log2": np.log2, "log10": np.log10, "log1p": np.log1p, "exp": np.exp, "sqrt": np.sqrt,
    "abs": np.abs, "floor": np.floor, "ceiling": np.ceil, "as.numeric": np.asarray,
    "as.integer": np.trunc,
}  # fmt: skip
_COMPARISONS: dict[str, Callable[..., Array]] = {
    "==": np.equal, "!=": np.not_equal, "<": np.less, ">": np.greater, "<=": np.less_equal,
    ">=": np.greater_equal,
}  # fmt: skip
_BASES: dict[str, tuple[Callable[..., bases.Replay], tuple[str, ...]]] = {
    "scale": (bases.learn_scale, ("x", "center", "scale")),
    "poly": (bases.learn_poly, ("x", "degree", "raw")),
    "ns": (bases.learn_ns, ("x", "df", "knots", "Boundary.knots")),
    "bs": (bases.learn_bs, ("x", "df", "knots", "degree", "Boundary.knots")),
}
# rcs() becomes ns() once the trial has given it knots.
LEARNED_BASES = frozenset({*_BASES, "rcs", "s"})
FUNCTIONS = frozenset(
    {*_ARITHMETIC, *_MATHEMATICS, *_COMPARISONS, *LEARNED_BASES, *FACTOR_FUNCTIONS}
    | {"(", "I", "c", "log", "!", "&", "|", "%in%", "is.na", "ifelse", "cut", ":"}
    | {"as.character", "grepl", "as.Date", "difftime", *CROSSINGS}
)


def check_functions(node: Node) -> None:
    for part in walk(node):
        if isinstance(part, Call) and part.function not in FUNCTIONS:
            named = sorted((name for name in FUNCTIONS if name[0].isalpha()), key=str.lower)
            hint = "Use scale() to centre a covariate. " if part.function in ("mean", "sd") else ""
            raise InputError(
                f"{part.function!r} in {deparse(node)} is not supported. {hint}Add the computed "
                f"column to the data, or use one of {', '.join(named)}."
            )


@dataclass(frozen=True)
class Evaluator:
    """`memory` holds what the first evaluation learnt (bases), for later ones to replay."""

    columns: Columns
    memory: dict[Node, bases.Replay]
    # Whether a label that a column never takes is an error in a comparison: it is usually a typo.
    check_labels: bool = True

    def value(self, node: Node) -> Value:
        match node:
            case Name(name):
                return self.columns[name]
            case Number(number):
                return np.array([number])
            case Text(text):
                return text_factor([text])
            case Truth(truth):
                return Logical(np.array([float(truth)]))
        with np.errstate(all="ignore"):
            return self._call(node)

    def column(self, node: Node) -> Column:
        value = self.value(node)
        if isinstance(value, Basis):
            raise InputError(f"{deparse(node)} gives several columns. Make it a term of its own.")
        return value

    def numbers(self, node: Node) -> Array:
        value = self.column(node)
        if isinstance(value, Factor):
            raise InputError(
                f"{deparse(node)} holds labels ({listing(value.levels, 4)}) where numbers are "
                f"needed. Compare it with a label, or use it as a term of its own."
            )
        return raw(value)

    def _call(self, node: Call) -> Value:
        function = node.function
        if function in ("(", "I"):
            return self.value(bind(node, ("x",))["x"])
        if function in ("+", "-") and len(node.arguments) == 1:
            return _ARITHMETIC[function](0.0, self.numbers(node.arguments[0]))
        if function in _ARITHMETIC:
            return self._arithmetic(node)
        if function in ("as.numeric", "as.integer") and is_call(
            bind(node, ("x",))["x"], "as.character"
        ):
            text = as_factor(self.column(node.arguments[0]))
            return _MATHEMATICS[function](label_numbers(text, deparse(node)))
        if function in _MATHEMATICS:
            return _MATHEMATICS[function](self.numbers(bind(node, ("x",))["x"]))
        if function == "log":
            given = bind(node, ("x", "base"))
            base = np.log(self._constant(given["base"])[0]) if "base" in given else 1.0
            return np.log(self.numbers(given["x"])) / base
        if function in _COMPARISONS:
            return self._compare(node)
        if function in ("!", "&", "|"):
            return self._logic(node)
        if function == ":":
            start, stop = (self._constant(end)[0] for end in node.arguments)
            if not abs(stop - start) <= limits.FORMULA_CHARACTERS:
                raise InputError(f"The range {deparse(node)} is too long. Compare with its ends.")
            return start + np.sign(stop - start) * np.arange(int(abs(stop - start)) + 1)
        if function == "is.na":
            return Logical(is_missing(self._as_r_sees(bind(node, ("x",))["x"])).astype(float))
        if function in _BASES:
            return self._basis(node)
        if function in FACTOR_FUNCTIONS:
            return self._relevel(node) if function == "relevel" else self._factor(node)
        others: dict[str, Callable[[Call], Value]] = {
            "c": self._combine,
            "%in%": self._member,
            "ifelse": self._choose,
            "cut": self._cut,
            "s": self._smooth,
            "as.character": lambda node: as_text(self.column(bind(node, ("x",))["x"])),
            "as.Date": lambda node: functions.as_dates(self.column(bind(node, ("x",))["x"])),
            "difftime": self._time_between,
            "grepl": self._search,
            **dict.fromkeys(CROSSINGS, self._cross),
        }
        if function not in others:
            raise InputError(f"{deparse(node)} can only be a term of the formula.")
        return others[function](node)

    def _as_r_sees(self, node: Node) -> Column:
        """In a test, blank text is text."""
        value = self.column(node)
        return value.with_blanks_as_text() if isinstance(value, Factor) else value

    def _arithmetic(self, node: Call) -> Column:
        left, right = self._operands(node, self.column)
        if isinstance(left, Dates) or isinstance(right, Dates):
            return functions.date_arithmetic(node.function, left, right, deparse(node))
        for argument, operand in zip(node.arguments, (left, right), strict=True):
            if isinstance(operand, Factor):
                self.numbers(argument)  # refuses it
        return _ARITHMETIC[node.function](raw(left), raw(right))

    def _time_between(self, node: Call) -> Array:
        given = bind(node, ("time1", "time2", "units"), required=2)
        unit = self._labels(given["units"])[0] if "units" in given else None
        if unit not in functions.DAYS_IN:
            raise InputError(f"{deparse(node)} needs units = one of {listing(functions.DAYS_IN)}.")
        end, start = (
            functions.as_dates(self.column(given[x]), True).days for x in ("time1", "time2")
        )
        return (end - start) / functions.DAYS_IN[unit]

    def _search(self, node: Call) -> Logical:
        given = bind(node, ("pattern", "x", "ignore.case", "fixed"), required=2)
        fixed, any_case = (
            bool(self._option(given.get(x, Truth(False)))) for x in ("fixed", "ignore.case")
        )
        text = as_factor(self._as_r_sees(given["x"]))
        return matches(text, self._labels(given["pattern"])[0], fixed, any_case)

    def _cross(self, node: Call) -> Factor:
        """Empty combinations are always left out, so `drop` changes nothing."""
        parts = [x for key, x in zip(node.keywords, node.arguments, strict=True) if not key]
        if not parts or set(node.keywords) - {"", "drop"} or not all(map(columns_in, parts)):
            raise InputError(f"Write {deparse(node)} as {node.function}(a, b), with columns alone.")
        is_plain = node.function == "interaction"
        return crossed(list(map(self.column, parts)), "." if is_plain else ", ", is_plain)

    def _operands(self, node: Call, read: Callable[[Node], Column]) -> list[Column]:
        if len(node.arguments) != 2 or any(node.keywords):
            raise InputError(f"{deparse(node)} must have two arguments, without names.")
        operands = [read(argument) for argument in node.arguments]
        for argument, operand in zip(node.arguments, operands, strict=True):
            # R would recycle the list down the rows, which nobody means.
            if len(raw(operand)) != 1 and not columns_in(argument):
                raise InputError(f"{deparse(node)} sets a column against a list. Use %in%.")
        return operands

    def _constant(self, node: Node) -> Array:
        if columns_in(node):
            raise InputError(f"{deparse(node)} must be written as numbers, not read from a column.")
        return self.numbers(node)

    def _option(self, node: Node) -> Any:
        if isinstance(node, Truth):
            return node.value
        if isinstance(node, Name) and node.name in SWITCHES:
            return SWITCHES[node.name]
        return self._constant(node)

    def _labels(self, node: Node) -> list[str]:
        if columns_in(node):
            raise InputError(f"{deparse(node)} must be written out, not read from a column.")
        factor = as_factor(self.column(node))
        return [factor.levels[code] for code in factor.codes]

    def _combine(self, node: Call) -> Column:
        if not node.arguments:
            raise InputError("c() is empty. List the values in it.")
        if any(isinstance(argument, Text) for argument in node.arguments):
            return text_factor([label for part in node.arguments for label in self._labels(part)])
        numbers = np.concatenate([self._constant(argument) for argument in node.arguments])
        if all(isinstance(argument, Truth) for argument in node.arguments):
            return Logical(numbers)
        if all(is_call(argument, "as.Date") for argument in node.arguments):
            return Dates(numbers)
        return numbers

    def _check_labels(self, node: Node, factor: Factor, labels: list[str]) -> None:
        for label in labels if self.check_labels else ():
            if label and label not in factor.levels:
                raise InputError(
                    f"{deparse(node)} never takes the value {label!r}. "
                    f"{suggest(label, factor.levels)}"
                )

    def _compare(self, node: Call) -> Logical:
        left, right = self._operands(node, self._as_r_sees)
        if isinstance(left, Dates) or isinstance(right, Dates):
            left, right = functions.on_one_clock(left, right)
        unknown = is_missing(left) | is_missing(right)
        if isinstance(left, Factor) or isinstance(right, Factor):
            factors = [as_factor(left), as_factor(right)]
            for side in (0, 1):
                if not columns_in(node.arguments[1 - side]):
                    labels = self._labels(node.arguments[1 - side])
                    self._check_labels(node.arguments[side], factors[side], labels)
            ranked = [factor for factor in factors if factor.ordered]
            if node.function not in ("==", "!=") and not ranked:
                raise InputError(
                    f"{deparse(node)} ranks labels that have no order. Use == or %in%."
                )
            first = ranked[0].levels if ranked else ()
            levels = list(dict.fromkeys(first + factors[0].levels + factors[1].levels))
            left, right = (factor.recoded(levels) for factor in factors)
        holds = _COMPARISONS[node.function](raw(left), raw(right))
        return Logical(np.where(unknown, np.nan, holds))

    def _member(self, node: Call) -> Logical:
        item, listed = node.arguments
        value = self._as_r_sees(item)
        if not isinstance(value, Factor) and not isinstance(self.column(listed), Factor):
            return Logical(np.isin(raw(value), self._constant(listed)).astype(float))
        factor, labels = as_factor(value), self._labels(listed)
        self._check_labels(item, factor, labels)
        return Logical((factor.recoded(labels).codes != MISSING).astype(float))

    def _logic(self, node: Call) -> Logical:
        if node.function == "!":
            return Logical(1 - np.sign(np.abs(self.numbers(node.arguments[0]))))
        left, right = (np.sign(np.abs(raw(side))) for side in self._operands(node, self.numbers))
        # As in R, one operand can settle the answer though the other is missing.
        settles = float(node.function == "|")
        either = (left == settles) | (right == settles)
        return Logical(np.where(either, settles, np.maximum(left, right)))

    def _choose(self, node: Call) -> Column:
        given = bind(node, ("test", "yes", "no"), required=3)
        test = self.numbers(given["test"])
        yes, no = self.column(given["yes"]), self.column(given["no"])
        for branch, value in ((given["yes"], yes), (given["no"], no)):
            if len(raw(value)) != 1 and not columns_in(branch):
                raise InputError(f"In {deparse(node)}, {deparse(branch)} must be a single value.")
        if isinstance(yes, Factor) or isinstance(no, Factor):
            for branch, value in ((given["yes"], yes), (given["no"], no)):
                is_text = is_call(branch, "ifelse", "as.character") or not columns_in(branch)
                # R reads a column of plain text as character, and not as a factor.
                if isinstance(branch, Name) and isinstance(value, Factor):
                    is_text = not value.declared
                if isinstance(value, Factor) and not is_text:
                    raise InputError(
                        f"In {deparse(node)}, R would give a factor's codes and not its labels. "
                        f"Write as.character({deparse(branch)})."
                    )
            return chosen_labels(test, yes, no)
        chosen = np.where(np.isnan(test), np.nan, np.where(test != 0, raw(yes), raw(no)))
        return Logical(chosen) if isinstance(yes, Logical) and isinstance(no, Logical) else chosen

    def _cut(self, node: Call) -> Factor:
        given = bind(node, ("x", "breaks", "labels", "include.lowest", "right"), required=2)
        x, breaks = self.numbers(given["x"]), np.unique(self._constant(given["breaks"]))
        if len(breaks) < 2:
            raise InputError(f"{deparse(node)} needs its break points: breaks = c(0, 65, Inf).")
        right = bool(self._option(given.get("right", Truth(True))))
        closed = bool(self._option(given.get("include.lowest", Truth(False))))
        codes = np.searchsorted(breaks, x, side="left" if right else "right") - 1
        last = len(breaks) - 2
        if closed:
            codes = np.where(x == breaks[0], 0, np.where(x == breaks[-1], last, codes))
        texts = (
            [f"{end:.{digits}g}".replace("inf", "Inf") for end in breaks] for digits in range(3, 18)
        )
        ends = next(each for each in texts if len(set(each)) == len(breaks))
        labels = [
            ("[" if not right or (closed and j == 0) else "(")
            + f"{ends[j]},{ends[j + 1]}"
            + ("]" if right or (closed and j == last) else ")")
            for j in range(last + 1)
        ]
        factor = Factor(np.where(codes > last, MISSING, codes), tuple(labels), declared=True)
        return self._relabelled(node, factor, given)

    def _relabelled(self, node: Call, factor: Factor, given: dict[str, Node]) -> Factor:
        if "labels" not in given:
            return factor
        labels = self._labels(given["labels"])
        if len(labels) != len(factor.levels):
            raise InputError(f"{deparse(node)} needs one label for each level.")
        return replace(factor, levels=tuple(labels)).recoded(list(dict.fromkeys(labels)))

    def _factor(self, node: Call) -> Factor:
        plain = node.function.startswith("as.")
        given = bind(node, ("x",) if plain else ("x", "levels", "labels", "ordered"))
        factor = as_factor(self.column(given["x"]))
        if "levels" in given:
            factor = factor.recoded(list(dict.fromkeys(self._labels(given["levels"]))))
        elif "labels" in given:
            raise InputError(f"{deparse(node)} gives labels, so it must give levels = c(...) too.")
        inherited = Truth(factor.ordered or node.function.endswith("ordered"))
        ordered = bool(self._option(given.get("ordered", inherited)))
        return replace(self._relabelled(node, factor, given), ordered=ordered, declared=True)

    def _relevel(self, node: Call) -> Factor:
        given = bind(node, ("x", "ref"), required=2)
        factor = self.column(given["x"])
        if not isinstance(factor, Factor) or factor.ordered:
            raise InputError(f"{deparse(node)} needs an unordered factor. Wrap x in factor().")
        reference = given["ref"]
        if not self.check_labels:
            return factor  # a replay matches levels by label, so their order is of no account
        if isinstance(reference, Number):
            # R reads a number as a position, which is a trap when the labels are numbers too.
            position = int(min(reference.value, len(factor.levels) + 1))
            if not 1 <= position <= len(factor.levels):
                raise InputError(f"In {deparse(node)}, a number is a position. Quote the label.")
            return factor.with_baseline(factor.levels[position - 1])
        labels = self._labels(reference)
        self._check_labels(given["x"], factor, labels)
        return factor.with_baseline(labels[0])

    def _smooth(self, node: Call) -> Array | Basis:
        covariate, size, grouping = smooth_arguments(node)
        x, by = self.numbers(covariate), None if grouping is None else self.column(grouping)
        if not np.isfinite(x).all():
            return x  # the caller reports which row is at fault
        if node not in self.memory:
            self.memory[node] = learn_thin_plate(deparse(node), x, size, by)
        spline = self.memory[node]
        assert isinstance(spline, ThinPlate)
        return spline(x, by)

    def _basis(self, node: Call) -> Array | Basis:
        learn, parameters = _BASES[node.function]
        given = bind(node, parameters)
        x = self.numbers(given.pop("x"))
        if node not in self.memory:
            if not np.isfinite(x).all():
                return x  # the caller reports which row is at fault
            options = {
                "boundary" if name == "Boundary.knots" else name: self._option(value)
                for name, value in given.items()
            }
            self.memory[node] = learn(x, **options)
        return self.memory[node](x)
