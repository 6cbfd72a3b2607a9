"""Whether the model lets the treatment's effect differ between the subgroups that are reported."""

import numpy as np

from pymim.errors import Notice, listing
from pymim.model_checks.verdict import ModelCheck, judged
from pymim.populations.missing import filled
from pymim.problem import Problem
from pymim.reading.expressions.syntax import Name, deparse
from pymim.reading.expressions.values import Column, Factor, raw
from pymim.support.arrays import Array

NAME = "subgroups"


def modifiers(problem: Problem) -> list[str]:
    """The covariates with which the model lets the treatment's effect vary."""
    trial, encoding = problem.trial, problem.first_stage.regressions[0].encoding
    if problem.spec.arm_models == "separate":
        return trial.covariates
    crossed = encoding.reads(trial.treatment)
    return [name for name in trial.covariates if (encoding.reads(name) & crossed).any()]


def _defines(column: Column, groups: Array) -> bool:
    """Whether the subgroups are sets of this column's levels, or bands of its values."""
    order = np.lexsort([groups, raw(column)])
    changes, is_tied = np.diff(groups[order]) != 0, np.diff(raw(column)[order]) == 0
    is_banded = isinstance(column, Factor) or changes.sum() == groups.max()
    return bool(is_banded and not (changes & is_tied).any())


def subgroups_check(problem: Problem) -> ModelCheck:
    by, target, crossed = str(problem.spec.by), problem.target, modifiers(problem)
    groups, columns = np.empty(len(target), int), filled(target.columns)
    for number, group in enumerate(target.groups):
        groups[group.rows] = number
    through = [name for name in crossed if name == by or _defines(columns[name], groups)]
    if through:
        return judged(NAME, 1, f"the effect can vary with {by}, through {listing(through)}", None)
    finding = f"the model does not cross the treatment with {by}"
    term = deparse(Name(by))
    if len(target.groups) > 2 and not isinstance(columns.get(by), Factor):
        term = f"factor({term})"
    if problem.spec.arm_models != "separate":
        term = f"{deparse(Name(problem.trial.treatment))} * {term}"
    cause = f"differ only through {listing(crossed)}" if crossed else "share one treatment effect"
    warning = Notice(
        "subgroup-not-modelled",
        f"The subgroups {cause} by assumption, since {finding}. Their estimates are no evidence "
        f"that the effect is the same in each, and their intervals are too narrow. Add + {term} to "
        "--formula.",
    )
    return judged(NAME, 0, finding, warning)
