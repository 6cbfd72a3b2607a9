"""Says in words what an analysis estimates."""

from typing import Any

from pymim.data.index.responses import Outcome
from pymim.estimators.methods import estimator_of
from pymim.populations.trial import Trial
from pymim.populations.unmeasured import what_is_swept
from pymim.problem import Problem
from pymim.reading.expressions.syntax import is_call, parse, walk


def _measure(trial: Trial, outcome: Outcome) -> str:
    words = " and ".join(trial.words_for(outcome, scale) for scale in outcome.scales)
    words += f" of {outcome.name}" + (f" = {outcome.event}" if outcome.event else "")
    return f"{words}, with a horizon of {outcome.grid.horizon:g}" if outcome.grid else words


def _population(problem: Problem) -> str:
    spec, target = problem.spec, problem.target
    if "target_summary" in problem.tables:
        words = f"the population that {problem.tables['target_summary'].name} describes"
    elif target.trial_rows is None:
        words = f"the {len(problem.lacking or target):,} rows of {target.table.name}"
    else:
        words = f"the trial's own {len(problem.lacking or target):,} rows"
    for name, means in spec.unmeasured:
        words += (
            f" (assuming that the {what_is_swept(name, problem.trial)} is {means.split(',')[0]})"
        )
    conditions = [spec.subset if target.trial_rows is not None else None, spec.target_subset]
    if any(conditions):
        words += f" with {' and with '.join(filter(None, conditions))}"
    words += f", weighted by {spec.target_weights}" if spec.target_weights else ""
    return words + (f", within each value of {spec.by}" if spec.by else "")


def _comparison(problem: Problem) -> str:
    trial, comparator = problem.trial, problem.comparator
    active = " or ".join(trial.arms[1:] or trial.arms)
    active = f"{trial.treatment} = {active}" if problem.spec.treatment else active
    if comparator:
        return f"{active} against the published {comparator.label}"
    return f"{active} against {trial.treatment} = {trial.arms[0]} (the reference)"


def describe_estimand(problem: Problem) -> str:
    trial = problem.trial
    measures = " and ".join(_measure(trial, outcome) for outcome in trial.outcomes)
    sentences = [
        f"The marginal {measures}, for {_comparison(problem)}, in {_population(problem)}.",
        "The target is taken as a sample of a wider population, and the interval includes its "
        "sampling error."
        if problem.spec.target_uncertainty or problem.spec.variance == "ye"
        else "The target is taken as fixed.",
    ]
    if any(scale.is_fit for scale in trial.outcomes[0].scales):
        sentences.append(
            "The hazard ratio is that which Cox's model would find in two large, equal arms that "
            "are followed to the horizon."
        )
    if trial.formula.offsets:
        sentences.append(
            "Means are at each row's own offset."
            if problem.target.has_offset and estimator_of(problem.spec).has_outcome_model
            else "Means are per unit exposure."
        )
    if (comparator := problem.comparator) and comparator.anchor is None:
        sentences.append(
            "The comparison is unanchored: with no arm in common, it holds only if every covariate "
            "that bears on the outcome has been allowed for, which is a very strong assumption."
        )
    elif comparator:
        sentences.append(
            f"The comparison is indirect: the effect against {trial.treatment} = {trial.arms[0]} "
            f"(the reference), less the published effect of {comparator.label} against "
            f"{comparator.anchor}, which is taken to be the same treatment."
        )
    return " ".join(sentences)


def arm_words(treatment: str, label: str) -> str:
    """A code such as 1 means nothing without its column."""
    is_code = label.upper() in ("TRUE", "FALSE", "YES", "NO") or not any(map(str.isalpha, label))
    return f"{treatment} = {label}" if treatment and is_code else label


def default_title(problem: Problem) -> str:
    trial, comparator = problem.trial, problem.comparator
    arms = [arm_words(problem.spec.treatment, arm) for arm in trial.arms]
    endpoints = " and ".join(outcome.name for outcome in trial.outcomes)
    title = f"{' or '.join(arms[1:] or arms)} versus {comparator.label if comparator else arms[0]}"
    title += f": effect on {endpoints}"
    if comparator:
        title += (
            f", by {'unanchored' if comparator.anchor is None else 'anchored'} indirect comparison"
        )
    return title + (f", in patients with {problem.spec.subset}" if problem.spec.subset else "")


def _analysed(problem: Problem) -> str:
    counts, subset = problem.trial.accounting, problem.spec.subset
    if not subset:
        return f"No subset: all {counts['read']:,} rows of the trial were eligible."
    kept = counts["read"] - counts["outside_subset"]
    return f"Only those with {subset}: {kept:,} of the trial's {counts['read']:,} rows."


def patients_left_out(counts: dict[str, Any]) -> list[str]:
    """A sentence, if a subset of a file with several rows for a patient left some with none."""
    patients = counts.get("patients")
    if not patients or not patients["not_analysed"]:
        return []
    text = (
        f"Of the {patients['in_file']:,} patients in the file, {patients['not_analysed']:,} have "
        "no analysed row"
    )
    if count := patients["without_row"]:
        text += (
            f"; {count:,} of them were eligible, and their outcomes are taken as missing at random"
        )
    return [f"{text}."]


def _missing_data(problem: Problem) -> str:
    trial, target = problem.trial.accounting, problem.target.accounting
    sentences = patients_left_out(trial)
    if count := trial["missing_outcome"]:
        sentences.append(
            f"Rows with no outcome ({count:,}) were left out of the fit, as missing at random."
        )
    places = {"trial": trial} | ({"target": target} if problem.target.trial_rows is None else {})
    for place, counts in places.items():
        if count := counts.get("dropped"):
            what = "covariate or treatment" if place == "trial" else "value"
            sentences.append(
                f"Rows of the {place} with a missing {what} ({count:,}) were left out."
            )
        if imputed := counts.get("imputed"):
            sentences.append(
                f"Missing values of {', '.join(imputed)} in the {place} "
                f"({sum(imputed.values()):,}) were imputed, as missing at random."
            )
    if not sentences:
        tests_missing = any(is_call(x, "is.na") for x in walk(parse(problem.spec.subset or "TRUE")))
        sentences.append(
            "The subset tests for missing values; none was missing in the rows that it kept."
            if tests_missing
            else "No value that the analysis needed was missing."
        )
    if problem.trial.grid:
        sentences.append("Censoring was assumed to be independent of the event.")
    return " ".join(sentences)


def estimand_attributes(problem: Problem) -> list[tuple[str, str]]:
    """The estimand part by part, as a reviewer looks for it."""
    trial = problem.trial
    endpoints = [
        outcome.name
        + (f" = {outcome.event}" if outcome.event else "")
        + (f", up to a horizon of {outcome.grid.horizon:g}" if outcome.grid else "")
        for outcome in trial.outcomes
    ]
    measures = dict.fromkeys(
        trial.words_for(outcome, scale) for outcome in trial.outcomes for scale in outcome.scales
    )
    return [
        ("Population", f"T{_population(problem)[1:]}"),
        ("Patients analysed", _analysed(problem)),
        ("Treatments", _comparison(problem)),
        ("Endpoint", "; ".join(endpoints)),
        ("Summary measure", f"Marginal {' and '.join(measures)}"),
        ("Missing data", _missing_data(problem)),
    ]
