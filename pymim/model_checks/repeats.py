"""Whether rows that the analysis takes as independent belong together."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from pymim.errors import Notice
from pymim.model_checks.verdict import SE_FACTOR, Fit, ModelCheck, judged, robust_option
from pymim.populations.clusters import clusters_of
from pymim.populations.patients import names_groups, names_patients
from pymim.problem import Problem
from pymim.reading.expressions.values import raw
from pymim.reading.table import column_name
from pymim.support.arrays import Array

NAME = "repeated rows"
_FIRST_LOOK = 2000  # rows
_FEWEST_GROUPS = 3  # an arm: fewer are another name for the arm, or its doses
_FEWEST_REPEATS = 10  # fewer may lie within arms by chance
_STRAYS = 0.1  # the share of groups that may span arms, as if a patient had been misrecorded


def value_codes(cells: pd.Series) -> Array:
    """Numbers the values from zero. A blank is a value of its own in each row."""
    try:
        codes, values = pd.factorize(cells)
    except TypeError:  # lists, say
        return np.arange(len(cells))
    if not pd.api.types.is_numeric_dtype(cells):
        for blank in np.flatnonzero(pd.Index(values).isin(["", "NA", "."])):
            codes[codes == blank] = -1
    if codes.min() >= 0:
        return codes
    codes[codes < 0] = len(values) + np.arange((codes < 0).sum())
    return np.unique(codes, return_inverse=True)[1]


def _count(codes: Array) -> int:
    return int(np.count_nonzero(np.bincount(codes)))


def _groups_within_arms(codes: Array, arm: Array, fewest_repeats: int) -> bool:
    """Whether enough values repeat, and only a few of those in several arms."""
    groups = _count(codes)
    spanning = _count(codes * (arm.max() + 2) + arm + 1) - groups  # a missing arm is -1
    is_within = spanning <= _STRAYS * (np.bincount(codes) > 1).sum()
    return bool(is_within and len(codes) - groups >= fewest_repeats)


def _is_identifier(problem: Problem, name: str) -> bool:
    """One that the formula reads is taken to be there on purpose, as in a crossover."""
    return names_patients(name) and name not in problem.trial.columns


def _candidates(problem: Problem) -> Iterator[tuple[str, Array, int]]:
    """Columns that name patients or group rows within arms, with their codes and repeats."""
    trial, counts = problem.trial, Counter(problem.trial.table.names)
    fitted = trial.fitted
    sample = fitted[:: -(-len(fitted) // _FIRST_LOOK)]
    exempt = {trial.treatment, problem.spec.cluster, *trial.formula.response_columns}
    # A site's number may stand in the formula, but a measurement there is not taken for one.
    exempt |= {name for name, x in trial.columns.items() if (raw(x) > np.floor(raw(x))).any()}
    for label in trial.table.frame.columns.tolist():
        name = column_name(label)
        if name in exempt or counts[name] != 1:
            continue
        cells = trial.table.frame[label]
        if len(trial.arms) == 1 and not (names_patients(name) or names_groups(name)):
            continue  # every column's groups lie within the only arm
        is_identifier = _is_identifier(problem, name)
        looks_first = not is_identifier and len(sample) < len(fitted)
        if looks_first and not _groups_within_arms(
            value_codes(cells.iloc[sample]), trial.arm[sample], 0
        ):
            continue
        codes = value_codes(cells)
        groups = _count(codes[fitted])
        repeats = len(fitted) - groups
        is_grouping = _groups_within_arms(codes[fitted], trial.arm[fitted], _FEWEST_REPEATS)
        if groups >= _FEWEST_GROUPS * len(trial.arms) and (
            is_grouping or (is_identifier and repeats)
        ):
            yield name, codes, repeats


def _judge(problem: Problem, fit: Fit | None, name: str, codes: Array, repeats: int) -> ModelCheck:
    trial, warning = problem.trial, None
    finding, answer = f"{repeats} rows repeat a value of {name!r}", "allows for that"
    is_doubtful, figure = _is_identifier(problem, name) and not trial.clusters, 1.0
    if fit:
        errors = fit.errors(fit.linear.sandwich(codes))
        at = int((errors / fit.sandwich_errors).argmax())
        figure, df = (
            errors[at] / fit.sandwich_errors[at],
            clusters_of(codes, trial.arm, trial.fitted).df,
        )
        finding += f", and allowing for that multiplies the SE{fit.which(at)} by {figure:.2f}"
        answer = f"gives {fit.quote(fit.estimates[at], errors[at], df)}"
        is_doubtful = is_doubtful or figure > SE_FACTOR
    elif not trial.clusters:
        is_doubtful = name not in trial.columns  # without a fit, nothing can clear it
        if not problem.first_stage.has_latent_covariates:
            answer += ", once sparse levels are merged so that maximum likelihood has a fit"
    if is_doubtful:
        warning = Notice(
            "repeated-rows",
            f"Rows are taken as independent, but {finding}. {robust_option(problem, name)} "
            f"{answer}. If they are different parameters or visits, keep one with --subset.",
        )
    return replace(judged(NAME, figure, finding, warning), column=name)


def repeats_check(problem: Problem, fit: Fit | None) -> ModelCheck:
    if any(notice.code == "several-endpoints" for notice in problem.trial.notices):
        # Clustering would widen the interval of an estimate that is wrong.
        return ModelCheck(NAME, "not-run", None, "the rows hold several endpoints")
    found = [_judge(problem, fit, *candidate) for candidate in _candidates(problem)]
    check = max(
        found,
        key=lambda check: (check.status == "doubt", check.figure),
        default=ModelCheck(
            NAME, "ok", 1.0, "no column repeats a patient, or groups rows within arms"
        ),
    )
    if unread := len(problem.trial.table.unread):
        unseen = f"; the file is large, so {unread} other columns were not read or checked"
        return replace(check, finding=check.finding + unseen)
    return check
