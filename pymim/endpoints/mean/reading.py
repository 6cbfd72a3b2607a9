"""Reads outcomes for a generalized linear model, including R's cbind(successes, failures)."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pymim import limits
from pymim.endpoints.mean.families import MEAN_FAMILIES, Binomial, Gaussian, are_counts
from pymim.errors import InputError, Notice, listing, opt
from pymim.estimators.registry import estimator_of
from pymim.models.design import Locate, require_finite
from pymim.models.first_stage import FirstStage
from pymim.models.regression import Outcome
from pymim.populations.arms import event_level
from pymim.populations.target import Target
from pymim.reading.expressions.evaluation import Evaluator
from pymim.reading.expressions.syntax import Name, Node, columns_in, deparse
from pymim.reading.expressions.values import (
    MISSING,
    Column,
    Factor,
    as_factor,
    is_missing,
    raw,
    take_rows,
)
from pymim.reading.formula import Formula
from pymim.reading.table import Table
from pymim.support.arrays import Array

_TOTALS = ("n", "total", "size", "trials", "patients")


def grouped_counts(
    formula: Formula, columns: dict[str, Column], family: tuple[str, ...], table: Table
) -> Array | None:
    """Successes and failures, (2, rows); or None if the outcomes are not those."""
    if len(formula.responses) != 2 or len(family) > 1:
        return None
    values = [Evaluator(columns, {}).column(node) for node in formula.responses]
    if any(isinstance(value, Factor) for value in values) or (
        family and not MEAN_FAMILIES[family[0]].is_binary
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
        if not family or (known.max() <= 1 and np.ptp(known.sum(axis=0)) > 0):
            raise InputError(
                f"{written} may be R's cbind(successes, failures), or two outcomes. Say which: "
                f"give {opt.family} as 'binomial', or one for each outcome, as in "
                "'gaussian,binomial'."
            )
    unfit = ~are_counts(np.nan_to_num(both, nan=-1)).all(axis=0)
    if unfit.any():
        row = int(unfit.argmax())
        raise InputError(
            f"{written} has {both[0, row]:g} successes and {both[1, row]:g} failures in "
            f"{table.locate(row)}. Both must be counts: correct the row, or leave it out with "
            f"{opt.subset}."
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
    message = (
        f"The {len(table)} rows of successes and failures are taken as {len(rows)} independent "
        f"patients. If a row's patients are alike, as at one site, name it with {opt.cluster}."
    )
    notices.append(Notice("grouped-rows", message))
    if deparse(second).lower() in _TOTALS and (counts[1] >= counts[0]).all():
        message = (
            f"As in R, {deparse(second)} is taken for the failures. If it counts all patients, "
            f"write cbind({name}, {deparse(second)} - {name})."
        )
        notices.append(Notice("total-as-failures", message))
    expanded = take_rows(columns, rows) | {name: outcome}
    return (replace(formula, responses=(Name(name),)), expanded, table.take(rows))


def read_outcome(
    node: Node, value: Column, chosen: list[str | None], locate: Locate, notices: list[Notice]
) -> Outcome:
    family_name, link, event = chosen
    name = node.name if isinstance(node, Name) else deparse(node)
    numbers = raw(value)
    require_finite(np.where(is_missing(value), np.nan, numbers), node, locate)
    low, high = numbers.min(), numbers.max()
    if low == high:
        raise InputError(f"The outcome {name!r} is the same in every row, so it shows no effect.")
    third = (numbers != low) & (numbers != high)
    family: Any = (
        MEAN_FAMILIES[family_name] if family_name else Gaussian if third.any() else Binomial
    )
    if (third.any() and family.is_binary) or (isinstance(value, Factor) and not family.is_binary):
        levels = as_factor(value).used_levels()
        raise InputError(
            f"The outcome {name!r} has the {len(levels)} values {listing(levels, 5)}, but the "
            f"{family.name} family needs {family.support}. For ordered categories, give "
            f"{opt.family('ordinal')} and {opt.levels}. Or make it binary with a comparison, "
            f"such as I({deparse(node)} == {levels[-1]!r})."
        )
    if family.is_binary:
        event, factor = event_level(value, name, event, notices), as_factor(value)
        numbers = (factor.recoded([event]).codes != MISSING).astype(float)
    elif event is not None:
        raise InputError(
            f"{opt.event} is for a binary outcome, and {name!r} is {family.name}. Remove it."
        )
    elif family_name is None:
        notices += _nearly_binary(name, numbers, locate)
    fitted_family = family(link)
    unfit = ~fitted_family.supports(numbers)
    if unfit.any():
        row = int(unfit.argmax())
        raise InputError(
            f"The outcome {name!r} is {numbers[row]:g} in {locate(row)}, but the {family.name} "
            f"family needs {family.support}. Correct it, or choose another {opt.family}."
        )
    return Outcome(name, numbers, fitted_family, event)


_FEW_VALUES = 4


def _nearly_binary(name: str, y: Array, locate: Locate) -> Iterator[Notice]:
    values, counts = np.unique(y, return_counts=True)
    if len(values) <= _FEW_VALUES:
        rare = values[counts.argmin()]
        yield Notice(
            "nearly-binary",
            f"{name!r} has only {len(values)} values, the rarest being {rare:g} in "
            f"{locate(int((y == rare).argmax()))}, and is taken as gaussian. If some mean missing, "
            f"give them in {opt.na_values}; if not, state {opt.family}.",
        )


def mean_exposures(first_stage: FirstStage, target: Target) -> dict[str | None, float]:
    """The exposure at which each subgroup's means are taken. It is 1 where they are rates."""
    exposures = np.ones(len(target))
    if target.has_offset and estimator_of(first_stage.spec).has_outcome_model:
        exposures = np.exp(first_stage.trial.offset_in(target.columns, len(target)))
    weights = np.ones(len(target)) if target.weights is None else target.weights
    return {
        group.label: float(np.average(exposures[group.rows], weights=weights[group.rows]))
        for group in target.groups
    }
