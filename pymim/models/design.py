"""The design matrix as R's `model.matrix` builds it: learnt on the trial, replayed on any rows."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from pymim import limits
from pymim.errors import InputError, listing, opt
from pymim.reading.expressions.bases import Replay, polynomial_contrasts
from pymim.reading.expressions.evaluation import Evaluator
from pymim.reading.expressions.syntax import Node, columns_in, deparse
from pymim.reading.expressions.thin_plate import ThinPlate, smooth_arguments
from pymim.reading.expressions.values import (
    MISSING,
    Basis,
    Columns,
    Dates,
    Factor,
    Logical,
    Value,
    as_factor,
    raw,
)
from pymim.reading.formula import Formula
from pymim.specification import Specification
from pymim.support.arrays import Array

INTERCEPT = "(Intercept)"
Locate = Callable[[int], str]  # a row's position -> where the user finds it


@dataclass(frozen=True, eq=False)
class _Piece:
    """One variable's part in one term."""

    variable: int
    coding: Array | None  # for a factor, (levels, columns)


@dataclass(frozen=True, eq=False)
class Encoding:
    formula: Formula
    names: tuple[str, ...]
    column_variables: tuple[tuple[int, ...], ...]  # for each column, the variables it multiplies
    column_parts: tuple[tuple[int, ...], ...]  # and which of each variable's own columns
    levels: Mapping[int, tuple[str, ...]]
    pieces: tuple[tuple[_Piece, ...], ...]
    memory: dict[Node, Replay]

    def matrix(
        self, columns: Columns, rows: int, locate: Locate, ones: Mapping[int, int] | None = None
    ) -> Array:
        """(rows, columns). Numeric variables in `ones`, given with their widths, are taken as 1."""
        evaluator = Evaluator(columns, self.memory, check_labels=False)
        values: dict[int, Array] = {v: np.ones((width, rows)) for v, width in (ones or {}).items()}
        transposed = np.empty((len(self.names), rows))
        filled = int(self.formula.intercept)
        transposed[:filled] = 1
        for term in self.pieces:
            product = None
            for piece in term:
                if piece.variable not in values:
                    values[piece.variable] = self._evaluate(piece.variable, evaluator, locate)
                value = values[piece.variable]
                part = value if piece.coding is None else piece.coding.T[:, value]
                # As in R, the first variable's columns vary fastest.
                product = part if product is None else (part[:, None] * product).reshape(-1, rows)
            assert product is not None
            transposed[filled : filled + len(product)] = product
            filled += len(product)
        return transposed.T

    def offset(self, columns: Columns, rows: int, locate: Locate) -> Array:
        total = np.zeros(rows)
        for node in self.formula.offsets:
            total += require_finite(Evaluator(columns, {}).numbers(node), node, locate)
        return total

    def reads(self, column: str) -> Array:
        """Which design columns depend on a data column."""
        variables = self.formula.variables
        reads = [
            any(column in columns_in(variables[v]) for v in used) for used in self.column_variables
        ]
        return np.array(reads)

    def _evaluate(self, variable: int, evaluator: Evaluator, locate: Locate) -> Array:
        """A factor's codes, or numbers as (columns, rows)."""
        node = self.formula.variables[variable]
        value = evaluator.value(node)
        if isinstance(value, Basis):
            return require_finite(value.values, node, locate).T
        if isinstance(value, np.ndarray | Dates):
            return require_finite(raw(value), node, locate)[None]
        factor = as_factor(value)
        codes = factor.recoded(self.levels[variable]).codes
        if codes.min() == MISSING:
            row = int(codes.argmin())
            if factor.codes[row] == MISSING:
                raise InputError(
                    f"{deparse(node)} has no level for {locate(row)}. Widen its levels or breaks."
                )
            raise InputError(
                f"{deparse(node)} is {factor.levels[factor.codes[row]]!r} in {locate(row)}, a "
                "level that the rows being fitted lack (they have "
                f"{listing(self.levels[variable])}), so the model cannot predict for it. Merge "
                "levels, or leave such rows out."
            )
        return codes


def require_finite(values: Array, node: Node, locate: Locate) -> Array:
    finite = np.isfinite(values)
    if not finite.all():
        row = int(np.argwhere(~finite)[0][0])
        raise InputError(
            f"{deparse(node)} is not a finite number in {locate(row)}. "
            f"Correct the value, or use a transformation that is defined there."
        )
    return values


def _as_trained_factor(value: Value, node: Node) -> Factor | None:
    if not isinstance(value, Factor | Logical):
        return None
    factor = as_factor(value)
    levels = factor.used_levels()
    if len(levels) > limits.FACTOR_LEVELS:
        raise InputError(
            f"{deparse(node)} has {len(levels)} levels, past the limit of {limits.FACTOR_LEVELS}. "
            f"If it identifies patients, remove it from the formula."
        )
    if len(levels) < 2:
        raise InputError(
            f"{deparse(node)} is constant in the rows being fitted. Remove it from the formula."
        )
    return factor.recoded(levels)


def _factor_coding(factor: Factor, contrasts: bool) -> Basis:
    count = len(factor.levels)
    if contrasts and factor.ordered:
        return polynomial_contrasts(count)
    return Basis(np.eye(count)[:, contrasts:], factor.levels[contrasts:])


def learn_encoding(formula: Formula, columns: Columns) -> Encoding:
    evaluator = Evaluator(columns, {})
    used = sorted({variable for term in formula.terms for variable in term})
    values = {v: evaluator.value(formula.variables[v]) for v in used}
    factors = {
        v: factor for v in used if (factor := _as_trained_factor(values[v], formula.variables[v]))
    }
    names = [INTERCEPT] if formula.intercept else []
    column_variables: list[tuple[int, ...]] = [() for _ in names]
    column_parts: list[tuple[int, ...]] = [() for _ in names]
    pieces = []
    constant_spanned = formula.intercept
    for position, term in enumerate(formula.terms):
        term_pieces, labels = [], []
        for variable in term:
            value, coding = values[variable], None
            suffixes = value.suffixes if isinstance(value, Basis) else ("",)
            if variable in factors:
                # R's rule: contrasts if an earlier term covers the rest of this one, else
                # indicators; and with no intercept, indicators for the first factor.
                rest = set(term) - {variable}
                covered = not rest or any(rest <= set(t) for t in formula.terms[:position])
                basis = _factor_coding(factors[variable], covered and constant_spanned)
                coding, suffixes, constant_spanned = basis.values, basis.suffixes, True
            term_pieces.append(_Piece(variable, coding))
            labels.append([deparse(formula.variables[variable]) + suffix for suffix in suffixes])
        if len(names) + math.prod(map(len, labels)) > limits.DESIGN_COLUMNS:
            raise InputError(
                f"The model has more than {limits.DESIGN_COLUMNS} coefficients once it reaches "
                f"{':'.join(deparse(formula.variables[v]) for v in term)}. Simplify the formula."
            )
        crossed = [p[::-1] for p in itertools.product(*(range(len(x)) for x in labels[::-1]))]
        names += [":".join(map(list.__getitem__, labels, parts)) for parts in crossed]
        column_variables += [term] * len(crossed)
        column_parts += crossed
        pieces.append(tuple(term_pieces))
    levels = {variable: factor.levels for variable, factor in factors.items()}
    by_column = tuple(names), tuple(column_variables), tuple(column_parts)
    return Encoding(formula, *by_column, levels, tuple(pieces), evaluator.memory)


@dataclass(frozen=True, eq=False)
class Penalty:
    """Columns whose coefficients are normal(0, tau), with one tau."""

    name: str
    columns: Array


def penalties_of(encoding: Encoding) -> list[Penalty]:
    found = []
    for node in encoding.formula.smooths:
        spline = encoding.memory[node]
        assert isinstance(spline, ThinPlate)
        first = encoding.column_variables.index((encoding.formula.variables.index(node),))
        for at, level in enumerate(spline.levels or ("",)):
            columns = first + at * spline.width + np.arange(1, spline.width)
            found.append(Penalty(spline.name + level, columns))
    return found


def penalized_columns(encoding: Encoding) -> list[int]:
    return [column for penalty in penalties_of(encoding) for column in penalty.columns.tolist()]


def refuse_with_smooths(formula: Formula, what: str, remedy: str) -> None:
    if formula.smooths:
        raise InputError(
            f"{deparse(formula.smooths[0])} is not supported with {what}. {remedy}, or write an "
            "unpenalized spline such as ns(x, 4)."
        )


def check_smooths(formula: Formula, spec: Specification) -> None:
    obstacles = {
        ("joint outcomes", "Analyse each outcome alone"): len(formula.responses) > 1,
        (opt.missing("impute"), f"Use {opt.missing('drop')}"): spec.missing == "impute",
        (opt.cluster, "Remove that option"): spec.cluster,
        (opt.sampler(spec.sampler), f"Use {opt.sampler('auto')}"): spec.sampler != "auto",
        (opt.engine("r"), f"Use {opt.engine('python')}"): spec.engine == "r",
        (opt.measurement_error, "Remove that option"): spec.measurement_error,
        (opt.target_measurement_error, "Remove that option"): spec.target_measurement_error,
    }
    for (what, remedy), is_present in obstacles.items():
        if is_present:
            refuse_with_smooths(formula, what, remedy)
    alone = [columns_in(formula.variables[term[0]]) for term in formula.terms if len(term) == 1]
    for node in formula.smooths:
        if (by := smooth_arguments(node)[2]) is None:
            continue
        if spec.arm_models == "separate" and spec.treatment in columns_in(by):
            raise InputError(
                f"With {opt.arm_models('separate')}, each arm has its own curve already. Remove "
                f"`by` from {deparse(node)}."
            )
        if columns_in(by) not in alone:
            raise InputError(
                f"The curves of {deparse(node)} are centred, so its levels could not differ on "
                f"average. Add {deparse(by)} to the formula as a term."
            )
