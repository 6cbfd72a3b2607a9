"""The trial's arms, checked."""

import numpy as np

from pymim import limits
from pymim.data.index.levels import reference_arm
from pymim.data.reading.table import Table
from pymim.errors import InputError, Notice, listing
from pymim.language.syntax import Name, deparse
from pymim.language.values import (
    Column,
    Factor,
    as_factor,
    take,
)
from pymim.model.formula import Formula
from pymim.specification import Specification
from pymim.support.arrays import Array

NO_TREATMENT = ".arm"  # the column that a study with one arm is given, if it names none
ARM_NAMES = (
    "arm", "trt", "treatment", "treat", "group", "trt01p", "trtp", "trt01a", "trta", "actarm",
)  # fmt: skip


def check_treatment_in(formula: Formula, treatment: str) -> None:
    if treatment not in formula.term_columns:
        raise InputError(
            f"The treatment {treatment!r} is not among the formula's terms. Add it, as in "
            f"'y ~ {deparse(Name(treatment))} + x'."
        )
    if treatment in formula.response_columns + formula.offset_columns:
        raise InputError(f"The treatment {treatment!r} cannot be in the outcome or an offset.")


def only_arm(table: Table, spec: Specification) -> Factor | None:
    """The treatment column of a study with one arm, if an unanchored comparison has one."""
    if not spec.treatment:
        for name in (name for name in table.names if name.lower() in ARM_NAMES):
            if len(as_factor(table.column(name, [])).used_levels()) > 1:
                raise InputError(
                    f"With no --treatment the study is taken as one arm, but {name!r} seems to "
                    "hold several. Choose one with --subset, or name that column."
                )
        return Factor(np.zeros(len(table), int), ("the study",))
    if not spec.unanchored:
        return None
    factor = as_factor(table.column(spec.treatment, []))
    levels = factor.used_levels()
    return factor.recoded(levels) if len(levels) == 1 else None


def read_arms(
    column: Column, fitted: Array, formula: Formula, spec: Specification, notices: list[Notice]
) -> tuple[Column, tuple[str, ...], Array]:
    name, factor = spec.treatment, as_factor(column)
    levels = factor.used_levels()
    if len(levels) == 1 and spec.unanchored:
        return column, levels, factor.recoded(levels).codes
    if len(levels) > limits.ARMS:
        raise InputError(
            f"The treatment {name!r} has {len(levels)} values, past the limit of {limits.ARMS} "
            f"arms. Name the column that holds the arm."
        )
    observed = as_factor(take(column, fitted)).used_levels()
    if len(levels) < 2:
        raise InputError(
            f"The treatment {name!r} has one arm only ({listing(levels)}). An effect needs two: "
            f"check the file and --subset, or compare it with a published arm by --unanchored."
        )
    if observed != levels:
        raise InputError(
            f"Arm {listing(x for x in levels if x not in observed)} of {name!r} has no observed "
            f"outcome. Leave it out with --subset."
        )
    reference = reference_arm(column, name, spec.reference, notices)
    arms = factor.recoded(levels).with_baseline(reference)
    if isinstance(column, Factor) and not column.ordered:
        column = arms
    if isinstance(column, np.ndarray) and len(levels) > 2 and Name(name) in formula.variables:
        notices.append(
            Notice(
                "numeric-arms",
                f"{name!r} has the {len(levels)} values {listing(levels)} and enters the model as "
                f"a straight line. Write factor({name}) to give each arm an effect of its own.",
            )
        )
    return column, arms.levels, arms.codes
