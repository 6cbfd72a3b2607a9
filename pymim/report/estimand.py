"""Says in words what an analysis estimates."""

import itertools
from dataclasses import dataclass

from pymim.estimators.registry import estimator_of
from pymim.models.regression import Outcome
from pymim.options import Settings, comma_separated
from pymim.populations.labels import Labels
from pymim.populations.target import TargetCounts
from pymim.populations.trial import TrialCounts
from pymim.populations.unmeasured import describe_unmeasured
from pymim.problem import Problem
from pymim.reading.expressions.syntax import calls
from pymim.report.missing_outcomes import intercurrent_events_words, missing_outcomes_sentence
from pymim.support.display import in_words


@dataclass(frozen=True)
class EstimandWords:
    """What an endpoint adds to the description of an estimand."""

    qualifier: str = ""  # follows the outcome's name
    note: str = ""
    missing_data: str = ""


def target_name(problem: Problem) -> str:
    return problem.tables.get("target_summary", problem.target.table).name


def _outcome(outcome: Outcome, problem: Problem) -> str:
    """As the formula has it, after its label if that says more."""
    event, visit = f" = {outcome.event}" if outcome.event else "", problem.spec.at
    words = outcome.name.removesuffix(event) + event + (f" at visit {visit}" if visit else "")
    label = problem.labels.outcome(outcome.name)
    if problem.spec.outcome_label or problem.labels.columns.keys() & set(
        problem.trial.formula.response_columns
    ):
        words = f"{label} ({words.removesuffix(f' at visit {visit}')})"
    return words + problem.trial.endpoint.estimand_words(problem).qualifier


def patient_condition(settings: Settings, counts: TrialCounts) -> str | None:
    """Where rows are joined into patients, `subset` chooses only the rows of outcomes."""
    return settings.subjects_subset if counts.unit else settings.subset


def population_sentences(settings: Settings, counts: TrialCounts, labels: Labels) -> str:
    """For a trial whose rows were joined into patients."""
    kept = counts.read - counts.outside_subset
    text = f"The population was all {kept:,} patients."
    if settings.subjects_subset:
        condition = labels.condition(settings.subjects_subset)
        text = f"The population was the {kept:,} of {counts.read:,} patients with {condition}."
    if settings.subset:
        text += f" Outcomes were from the rows where {labels.condition(settings.subset)}."
    return text


def _population(problem: Problem, name: str) -> str:
    spec, target, labels = problem.spec, problem.target, problem.labels
    rows = len(problem.measured_target or target)
    own = patient_condition(spec, problem.trial.counts)
    if "target_summary" in problem.tables:
        words = f"the population that {name} describes"
        if spec.target_label:
            words = f"the population of {spec.target_label}"
    else:
        words = f"the {rows:,} rows of {spec.target_label or name}"
        if target.trial_rows is not None:
            words = f"the trial's own {rows:,} {'rows' if problem.trial.clusters else 'patients'}"
        if spec.study_id and target.trial_rows is not None:
            words = f"the {rows:,} patients of {spec.target_study or 'our trials'}"
        if spec.is_network and target.summary_fit:
            words = f"the population of {spec.target_study}"
        if spec.target_arm:
            words += f" in the arm {problem.arm_label(spec.target_arm)}"
    for column, means in spec.unmeasured:
        measure = describe_unmeasured(column, problem.trial)
        words += f" (assuming that the {measure} is {comma_separated(means[0])})"
    conditions = [own if target.trial_rows is not None else None, spec.target_subset]
    if any(conditions):
        words += f" with {' and with '.join(map(labels.condition, filter(None, conditions)))}"
    words += f", weighted by {labels.column(spec.target_weights)}" if spec.target_weights else ""
    return words + (f", within each value of {labels.column(spec.by)}" if spec.by else "")


def _active_arms(problem: Problem) -> str:
    arms, labels, column = problem.trial.arms, problem.labels, problem.trial.treatment
    active = sorted(arms[1:] or arms, key=lambda arm: labels.rank(column, arm))
    return in_words(problem.arm_label(arm) for arm in active)


def _comparison(problem: Problem) -> str:
    active, comparison = _active_arms(problem), problem.comparison
    each = "each of " if problem.trial.arms[2:] else ""
    if comparison:
        return f"{each}{active} against {comparison.comparator.label} (from a published study)"
    return f"{each}{active} against {problem.arm_label(problem.trial.arms[0])} (the reference)"


def describe_estimand(problem: Problem, name: str | None = None) -> str:
    """`name` replaces that of the target's file."""
    trial, spec, words = problem.trial, problem.spec, problem.trial.endpoint.estimand_words(problem)
    measures = " and ".join(
        f"{in_words(scale.words for _, scale in own)} of {_outcome(outcome, problem)}"
        for outcome, own in itertools.groupby(trial.endpoint.scales, lambda pair: pair[0])
    )
    population = _population(problem, name or target_name(problem))
    target = "The interval is for exactly this population."
    if estimator_of(spec).samples_target(spec):
        target = "The interval is for the wider population of which these patients are a sample."
    first = f"The marginal {measures}, for {_comparison(problem)}, in {population}."
    sentences = [first, target, words.note]
    if spec.target_study:
        sentences.append(f"The baseline risk is that of the study {spec.target_study}.")
    if problem.comparison:
        sentences.append(problem.comparison.comparator.definition(problem.arm_label(trial.arms[0])))
    return " ".join(filter(None, sentences))


def default_title(problem: Problem) -> str:
    trial, comparator = problem.trial, problem.comparison and problem.comparison.comparator
    control = comparator.label if comparator else problem.arm_label(trial.arms[0])
    outcomes = in_words(problem.labels.outcome(outcome.name) for outcome in trial.outcomes)
    title = f"{outcomes}: {_active_arms(problem)} versus {control}"
    if comparator:
        title += f", by {comparator.design} indirect comparison"
    condition = patient_condition(problem.spec, trial.counts)
    return title + (
        f", in patients with {problem.labels.condition(condition)}" if condition else ""
    )


def _analysed(problem: Problem) -> str:
    counts, subset = problem.trial.counts, problem.spec.subset
    if counts.unit:
        return population_sentences(problem.spec, counts, problem.labels)
    if not subset:
        return f"No subset: all {counts.read:,} rows of the trial were eligible."
    kept = counts.read - counts.outside_subset
    condition = problem.labels.condition(subset)
    return f"Only those with {condition}: {kept:,} of the trial's {counts.read:,} rows."


def patients_left_out(counts: TrialCounts) -> list[str]:
    """A sentence, if a subset of a file with several rows for a patient left some with none."""
    patients = counts.patients
    if not patients or not patients.not_analysed:
        return []
    text = (
        f"Of the {patients.in_file:,} patients in the file, {patients.not_analysed:,} have "
        "no analysed row"
    )
    if count := patients.without_row:
        text += (
            f"; {count:,} of them were eligible, and their outcomes are taken as missing at random"
        )
    return [f"{text}."]


def _missing_data(problem: Problem) -> str:
    trial, target = problem.trial.counts, problem.target.counts
    sentences = patients_left_out(trial)
    if count := trial.missing_outcome:
        sentences.append(
            f"Rows with no outcome ({count:,}) were left out of the fit, as missing at random."
        )
    sentences += filter(None, [missing_outcomes_sentence(problem.spec, trial)])
    places: dict[str, TrialCounts | TargetCounts] = {"trial": trial}
    if problem.target.trial_rows is None:
        places["target"] = target
    for place, counts in places.items():
        if count := counts.dropped:
            what = "covariate or treatment" if place == "trial" else "value"
            sentences.append(
                f"Rows of the {place} with a missing {what} ({count:,}) were left out."
            )
        if imputed := counts.imputed:
            sentences.append(
                f"Missing values of {', '.join(imputed)} in the {place} "
                f"({sum(imputed.values()):,}) were imputed, as missing at random."
            )
    if not sentences:
        tests_missing = calls(problem.spec.subset or "TRUE", "is.na")
        sentences.append(
            "The subset tests for missing values; none was missing in the rows that it kept."
            if tests_missing
            else "No value that the analysis needed was missing."
        )
    return " ".join(
        [*sentences, problem.trial.endpoint.estimand_words(problem).missing_data]
    ).strip()


def estimand_attributes(problem: Problem) -> list[tuple[str, str]]:
    """The estimand part by part, as a reviewer looks for it."""
    endpoint, population = problem.trial.endpoint, _population(problem, target_name(problem))
    outcomes = [_outcome(outcome, problem) for outcome in endpoint.outcomes]
    measures = dict.fromkeys(measure.scale.words for measure in endpoint.measures)
    return [
        ("Population", f"T{population[1:]}"),
        ("Patients analysed", _analysed(problem)),
        ("Treatments", _comparison(problem)),
        ("Endpoint", "; ".join(outcomes)),
        (
            "Intercurrent events",
            intercurrent_events_words(problem.spec, problem.trial.counts, problem.labels),
        ),
        ("Summary measure", f"Marginal {in_words(measures)}"),
        ("Missing data", _missing_data(problem)),
    ]
