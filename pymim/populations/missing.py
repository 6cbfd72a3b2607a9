"""Missing values: which rows are dropped, and when a formula's test keeps them, as in R."""

from collections.abc import Callable, Iterator

import numpy as np

from pymim.errors import InputError, Notice, opt
from pymim.reading.expressions.evaluation import Evaluator
from pymim.reading.expressions.syntax import Call, Name, Node, columns_in, deparse
from pymim.reading.expressions.values import (
    MISSING,
    Column,
    Columns,
    Factor,
    as_factor,
    is_missing,
    raw,
    take,
)
from pymim.reading.formula import Formula
from pymim.support.arrays import Array


def incomplete_rows(
    columns: Columns, rows: int, policy: str, locate: Callable[[int], str]
) -> tuple[Array, dict[str, int]]:
    """A mask of the rows that lack any value, and the number lacking in each column."""
    incomplete, counts = np.zeros(rows, dtype=bool), {}
    for name, column in columns.items():
        absent = is_missing(column)
        if not absent.any():
            continue
        if absent.all():
            raise InputError(
                f"Column {name!r} is missing in every row, from {locate(0)} on. Fill it in, or "
                f"leave it out of the analysis."
            )
        if policy == "error":
            raise InputError(
                f"Column {name!r} is missing in {absent.sum()} rows, the first being "
                f"{locate(int(absent.argmax()))}. Fill them in, or use {opt.missing('drop')} or "
                f"{opt.missing('impute')}."
            )
        incomplete |= absent
        counts[name] = int(absent.sum())
    return incomplete, counts


def counts_text(counts: dict[str, int]) -> str:
    return ", ".join(f"{name}: {count}" for name, count in counts.items())


def filled(columns: Columns) -> Columns:
    """Fill missing values with observed ones in turn. This is for prior scales, not inference."""
    result = dict(columns)
    for name, column in columns.items():
        absent = is_missing(column)
        if absent.any():
            source = np.arange(len(absent))
            donors = source[~absent]
            source[absent] = donors[np.linspace(0, len(donors) - 1, absent.sum()).astype(int)]
            result[name] = take(column, source)
    return result


_SEE_BLANKS = ("==", "!=", "%in%", "grepl", "is.na")
_SEE_MISSING = ("%in%", "grepl")
ABSENT = "(missing)"


def _uses(node: Node, name: str, parent: Call | None = None) -> Iterator[Call | None]:
    """The call that each mention of a column stands in."""
    if node == Name(name):
        yield parent
    elif isinstance(node, Call):
        for argument in node.arguments:
            yield from _uses(argument, name, node)


def _all_uses(formula: Formula, name: str) -> list[Call | None]:
    nodes = (*formula.responses, *formula.variables, *formula.offsets)
    return [use for node in nodes for use in _uses(node, name)]


def _keeps_missing_rows(name: str, uses: list[Call | None]) -> bool:
    """Whether every use is FALSE for a missing value, and would be for a label in its place."""
    stand_in = Evaluator({name: Factor(np.zeros(1, int), (ABSENT,))}, {}, check_labels=False)
    tests = [
        use for use in uses if use and use.function in _SEE_MISSING and columns_in(use) == [name]
    ]
    return len(tests) == len(uses) and not any(raw(stand_in.column(x)).any() for x in tests)


def _check_same_as_labels(name: str, column: Column, uses: list[Call | None]) -> None:
    """TRUE is 1 and a date is a number, but their labels are not alike."""
    views = [Evaluator({name: x}, {}, check_labels=False) for x in (column, as_factor(column))]
    for use in filter(None, uses):
        as_stored, as_labels = (raw(view.column(use)) for view in views)
        if not np.array_equal(as_stored, as_labels):
            example = as_factor(column).levels[-1]
            raise InputError(
                f"{name!r} has missing values, so {deparse(use)} must list values as the column "
                f"has them, such as {example}. Or use ==, which treats those rows as missing."
            )


def as_tested(name: str, column: Column, formula: Formula, notices: list[Notice]) -> Column:
    """With a label for blank or missing values, if R would keep those rows."""
    uses = _all_uses(formula, name)
    if isinstance(column, Factor) and all(use and use.function in _SEE_BLANKS for use in uses):
        column = column.with_blanks_as_text()
    absent = is_missing(column)
    if not absent.any() or name not in formula.term_columns or not _keeps_missing_rows(name, uses):
        return column
    _check_same_as_labels(name, column, uses)
    message = (
        f"{name!r} is missing in {absent.sum()} rows, where the formula's test of it is FALSE, "
        "as in R. Use == to have them treated as missing."
    )
    notices.append(Notice("missing-as-false", message))
    factor = as_factor(column)
    labelled = factor.recoded([*factor.levels, ABSENT])
    codes = np.where(factor.codes == MISSING, len(factor.levels), labelled.codes)
    return Factor(codes, labelled.levels, declared=factor.declared)


def with_missing_labels(known: Factor, found: Column) -> Factor:
    """The trial's column, with any label that `as_tested` gave to the target's missing values."""
    labels = found.used_levels() if isinstance(found, Factor) else []
    absent = [label for label in ("", ABSENT) if label in labels and label not in known.levels]
    return known.recoded([*known.levels, *absent]) if absent else known
