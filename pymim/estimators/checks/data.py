"""Whether the data can support the model: enough events, independent rows, and its subgroups."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from pymim.errors import Notice, listing, opt
from pymim.estimands.effects import unadjusted_effects
from pymim.estimators.checks.fit import SE_FACTOR, EffectFit, robust_option
from pymim.models.design import penalties_of
from pymim.models.model_check import ModelCheck, judged, not_run
from pymim.models.prior_scaling import treatment_interactions
from pymim.models.regression import Regression
from pymim.populations.missing import filled
from pymim.populations.patients import clusters_of, names_groups, names_patients
from pymim.problem import Problem
from pymim.reading.expressions.syntax import Name, deparse
from pymim.reading.expressions.values import Column, Factor, raw
from pymim.reading.formula import read_formula
from pymim.reading.table import column_name
from pymim.support.arrays import Array

_FEWEST_FOR_EACH = 5
# Marginal effects of a binary outcome cover well down to here, with an interaction with treatment
# counted as half a coefficient.
_FEWEST_IF_BINARY = 4
_FEWEST_IN_ARM = 3
_AMPLE_DF = 20


def _coefficients(regression: Regression) -> int:
    """A smooth's curves count as one, since the penalty spends no more than the data can bear."""
    return len(regression.basis) - sum(
        len(p.columns) - 1 for p in penalties_of(regression.encoding)
    )


def _sparse_arm(problem: Problem) -> str | None:
    """An arm with one or two events, in words. One with none is reported as separation."""
    trial = problem.trial
    for outcome in (x for x in trial.outcomes if x.family.has_events):
        counts = trial.members @ np.asarray(outcome.family.events(outcome.y), float)
        if 0 < counts.min() < _FEWEST_IN_ARM:
            return f"arm {trial.arms[counts.argmin()]!r} has only {counts.min():.0f}"
    return None


def events_check(problem: Problem) -> ModelCheck:
    trial, regressions = problem.trial, problem.first_stage.regressions
    poorest = min(regressions, key=lambda r: r.family.sample_size(r.y)[0] / _coefficients(r))
    count, unit = poorest.family.sample_size(poorest.y)
    figure, warning = count / _coefficients(poorest), None
    where = f" in the model of {poorest.label}" if poorest.label else ""
    finding = f"{count:,.0f} {unit} for {_coefficients(poorest)} coefficients{where}"
    # Least squares is unbiased however many coefficients it has.
    is_exact = poorest.family.link == "identity" and count - _coefficients(poorest) >= _AMPLE_DF
    is_sparse = figure < _FEWEST_FOR_EACH and not is_exact
    if poorest.family.is_binary:
        crossed = treatment_interactions(poorest.encoding, trial.treatment).sum()
        is_sparse = count < _FEWEST_IF_BINARY * (_coefficients(poorest) - crossed / 2)
    if not is_sparse and (sparse_arm := _sparse_arm(problem)):
        message = (
            f"There are few events: {sparse_arm}, so the interval may be too narrow. The most "
            f"reliable is the posterior interval of {opt.method('bayes')}. Try other priors too."
        )
        return judged("events", figure, sparse_arm, Notice("few-events", message))
    if is_sparse:
        remedy = f"Merge sparse levels, or take terms out of {opt.formula}."
        raw = unadjusted_effects(problem.first_stage, trusts_variance=False)
        if raw and trial.covariates and not trial.clusters:
            remedy += (
                f" With {deparse(Name(trial.treatment))} alone, the effect in the trial is "
                f"{raw[0].estimate:.3g} (SE {raw[0].std_error:.3g})."
            )
        warning = Notice(
            "few-events",
            f"There are only {finding}, so the estimate may be biased and its interval too "
            f"narrow. {remedy}",
        )
    return judged("events", figure, finding, warning)


_REPEATS = "repeated rows"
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
    # As written, since the trial's own formula has lost the failures of cbind(successes, failures).
    outcomes = read_formula(problem.spec.formula, trial.source.names).response_columns
    exempt = {trial.treatment, problem.spec.cluster, *outcomes, *trial.formula.response_columns}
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


def _judge(
    problem: Problem, fit: EffectFit | None, name: str, codes: Array, repeats: int
) -> ModelCheck:
    trial, warning = problem.trial, None
    finding, answer = f"{repeats} rows repeat a value of {name!r}", "allows for that"
    warns, figure = _is_identifier(problem, name) and not trial.clusters, 1.0
    if fit:
        errors = fit.errors(fit.linear.sandwich(codes))
        at = int((errors / fit.sandwich_errors).argmax())
        figure = errors[at] / fit.sandwich_errors[at]
        df = clusters_of(codes, trial.arm, trial.fitted).df
        finding += f", and allowing for that multiplies the SE{fit.which(at)} by {figure:.2f}"
        answer = f"gives {fit.quote(fit.estimates[at], errors[at], df)}"
        warns = warns or figure > SE_FACTOR
    elif not trial.clusters:
        warns = name not in trial.columns  # without a fit, nothing can clear it
        if not problem.first_stage.has_latent_covariates:
            answer += ", once sparse levels are merged so that maximum likelihood has a fit"
    if warns:
        warning = Notice(
            "repeated-rows",
            f"Rows are taken as independent, but {finding}. {robust_option(problem, name)} "
            f"{answer}. If they are different parameters or visits, keep one with {opt.subset}.",
        )
    return replace(judged(_REPEATS, figure, finding, warning), column=name)


def repeats_check(problem: Problem, fit: EffectFit | None) -> ModelCheck:
    if any(notice.code == "several-endpoints" for notice in problem.trial.notices):
        # Clustering would widen the interval of an estimate that is wrong.
        return not_run(_REPEATS, "the rows hold several endpoints")
    found = [_judge(problem, fit, *candidate) for candidate in _candidates(problem)]
    none_found = ModelCheck(
        _REPEATS, "ok", 1.0, "no sign of repeated patients, or of clusters within the arms"
    )
    check = max(
        found, key=lambda check: (check.status == "doubt", check.figure), default=none_found
    )
    if unread := len(problem.trial.table.unread):
        unseen = f"; the file is large, so {unread} other columns were not read or checked"
        return replace(check, finding=check.finding + unseen)
    return check


_SUBGROUPS = "subgroups"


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
        return judged(
            _SUBGROUPS, 1, f"the effect can vary with {by}, through {listing(through)}", None
        )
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
        f"{opt.formula}.",
    )
    return judged(_SUBGROUPS, 0, finding, warning)
