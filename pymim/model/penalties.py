"""Which columns of a design are penalized, and what a formula with s() cannot go with."""

from dataclasses import dataclass

import numpy as np

from pymim.errors import InputError
from pymim.language.mentions import columns_in
from pymim.language.syntax import deparse
from pymim.language.thin_plate import ThinPlate, smooth_arguments
from pymim.model.design import Encoding
from pymim.model.formula import Formula
from pymim.specification import Specification
from pymim.support.arrays import Array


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
            f"{deparse(formula.smooths[0])} is not built with {what}. {remedy}, or write an "
            "unpenalized spline such as ns(x, 4)."
        )


def check_smooths(formula: Formula, spec: Specification) -> None:
    obstacles = {
        ("Surv()", "Use a plain term"): formula.surv,
        ("joint outcomes", "Analyse each outcome alone"): len(formula.responses) > 1,
        ("--missing impute", "Use --missing drop"): spec.missing == "impute",
        ("--cluster or --strata", "Remove that option"): spec.cluster or spec.strata,
        (f"--sampler {spec.sampler}", "Use --sampler auto"): spec.sampler != "auto",
        ("--engine r", "Use --engine python"): spec.engine == "r",
        ("--measurement-error", "Remove that option"): spec.measurement_error,
        ("--target-measurement-error", "Remove that option"): spec.target_measurement_error,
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
                f"With --arm-models separate, each arm has its own curve already. Remove `by` from "
                f"{deparse(node)}."
            )
        if columns_in(by) not in alone:
            raise InputError(
                f"The curves of {deparse(node)} are centred, so its levels could not differ on "
                f"average. Add {deparse(by)} to the formula as a term."
            )
