"""R's cbind(successes, failures): a row for each group of patients becomes a row for each
patient."""

from dataclasses import replace

import numpy as np

from pymim import limits
from pymim.errors import InputError, Notice
from pymim.outcomes.families import FAMILIES
from pymim.outcomes.glm import are_counts
from pymim.reading.expressions.evaluation import Evaluator
from pymim.reading.expressions.syntax import Name, columns_in, deparse
from pymim.reading.expressions.values import Column, Factor, raw, take_rows
from pymim.reading.formula import Formula
from pymim.reading.table import Table
from pymim.support.arrays import Array

_TOTALS = ("n", "total", "size", "trials", "patients")


def grouped_counts(
    formula: Formula, columns: dict[str, Column], family: str | None, table: Table
) -> Array | None:
    """Successes and failures, (2, rows); or None if the outcomes are not those."""
    if len(formula.responses) != 2 or "," in (family or ""):
        return None
    values = [Evaluator(columns, {}).column(node) for node in formula.responses]
    if any(isinstance(value, Factor) for value in values) or (
        family and not FAMILIES[family].is_binary
    ):
        return None
    both, (first, second) = np.stack([raw(value) for value in values]), formula.responses
    known = both[:, ~np.isnan(both).any(axis=0)]
    written = f"cbind({deparse(first)}, {deparse(second)})"
    is_remainder = deparse(second).endswith(f" - {deparse(first)}")
    if not is_remainder:
        if not known.size or not are_counts(known).all():
            return None
        derived = set(columns_in(first)) & set(columns_in(second))
        if known.max() <= 1 and np.ptp(known.sum(axis=0)) > 0 and not derived:
            return None  # two binary outcomes
        if family is None or (known.max() <= 1 and np.ptp(known.sum(axis=0)) > 0):
            raise InputError(
                f"{written} may be R's cbind(successes, failures), or two outcomes. Say which: "
                "give --family as 'binomial', or one for each outcome, as in 'gaussian,binomial'."
            )
    unfit = ~are_counts(np.nan_to_num(both, nan=-1)).all(axis=0)
    if unfit.any():
        row = int(unfit.argmax())
        raise InputError(
            f"{written} has {both[0, row]:g} successes and {both[1, row]:g} failures in "
            f"{table.locate(row)}. Both must be counts: correct the row, or leave it out with "
            "--subset."
        )
    if not 0 < both.sum() <= limits.GROUPED_PATIENTS:
        raise InputError(
            f"{written} counts {both.sum():,.0f} patients, and the limit is from 1 to "
            f"{limits.GROUPED_PATIENTS:,}. Check the counts."
        )
    return both.astype(int)


def one_row_each(
    counts: Array, formula: Formula, columns: dict[str, Column], table: Table, notices: list[Notice]
) -> tuple[Formula, dict[str, Column], Table]:
    """The outcome takes the name of the successes, and is 1 for them and 0 for the failures."""
    rows = np.repeat(np.arange(len(table)), counts.sum(axis=0))
    first, second = formula.responses
    name = first.name if isinstance(first, Name) else deparse(first)
    if name in formula.term_columns + formula.offset_columns:
        raise InputError(f"{name} is on both sides of the formula. Remove one.")
    outcome = np.repeat(np.tile([1.0, 0.0], len(table)), counts.T.ravel())
    notices.append(
        Notice(
            "grouped-rows",
            f"The {len(table)} rows of successes and failures are taken as {len(rows)} independent "
            "patients. If a row's patients are alike, as at one site, name it with --cluster.",
        )
    )
    if deparse(second).lower() in _TOTALS and (counts[1] >= counts[0]).all():
        notices.append(
            Notice(
                "total-as-failures",
                f"As in R, {deparse(second)} is taken for the failures. If it counts all patients, "
                f"write cbind({name}, {deparse(second)} - {name}).",
            )
        )
    return (
        replace(formula, responses=(Name(name),)),
        take_rows(columns, rows) | {name: outcome},
        table.take(rows),
    )
