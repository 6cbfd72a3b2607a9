"""Warnings about a trial that can be analysed, but probably not as its user means it to be."""

from collections.abc import Iterator

import numpy as np

from pymim.data.reading.table import Table
from pymim.errors import Notice
from pymim.language.syntax import deparse
from pymim.language.values import Columns, is_missing, raw
from pymim.model.design import Locate
from pymim.model.formula import Formula, swallowed_terms
from pymim.support.arrays import Array

_SUBJECT_COLUMNS = ("USUBJID", "SUBJID")
_FEW_VALUES = 4
_FEW_ROWS = 10


def nearly_binary(name: str, y: Array, locate: Locate) -> Iterator[Notice]:
    values, counts = np.unique(y, return_counts=True)
    if len(values) <= _FEW_VALUES:
        rare = values[counts.argmin()]
        yield Notice(
            "nearly-binary",
            f"{name!r} has only {len(values)} values, the rarest being {rare:g} in "
            f"{locate(int((y == rare).argmax()))}, and is taken as gaussian. If some mean missing, "
            f"give them in --na-values; if not, state --family.",
        )


def repeated_patients(table: Table, rows: Array, remedy: str) -> Iterator[Notice]:
    name = next((name for name in _SUBJECT_COLUMNS if table.names.count(name) == 1), None)
    repeats = int(table.cells(name).iloc[rows].dropna().duplicated().sum()) if name else 0
    if repeats:
        yield Notice(
            "repeated-patients",
            f"{repeats} rows repeat a {name}, but rows are taken as independent patients, so the "
            f"interval is too narrow. {remedy}",
        )


def summed_conditions(formula: Formula) -> Iterator[Notice]:
    """In parentheses, as in trt * (sex + age > 65), the sum may be meant, and seldom is."""
    for variable in formula.variables:
        if meant := swallowed_terms(variable):
            yield Notice(
                "summed-condition",
                f"{deparse(variable)} is one condition on the sum of those terms. If you meant "
                f"{meant} as a term of its own, write that; if not, wrap the whole in I().",
            )


def tied_to_arm(covariates: Columns, arm: Array, arms: tuple[str, ...]) -> Iterator[Notice]:
    """A dose, or a second coding of the arm, would be held fixed while the arm is switched."""
    for name, column in covariates.items():
        present = ~is_missing(column)
        values, own_arm = raw(column)[present], arm[present]
        for position, label in enumerate(arms):
            own, others = values[own_arm == position], values[own_arm != position]
            if min(len(own), len(others)) < _FEW_ROWS:
                continue
            if np.mean((others >= own.min()) & (others <= own.max())) < 0.25:
                yield Notice(
                    "covariate-tied-to-arm",
                    f"Arm {label!r} and the rest hardly overlap in {name!r}. Covariates are held "
                    f"fixed while the arm is switched, so if {name!r} is a dose or a code for "
                    f"the arm, the effect is wrong: remove it from the formula.",
                )
                break
