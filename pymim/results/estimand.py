"""Says in words what an analysis estimates."""

from pymim.data.index.trial import Outcome
from pymim.data.targets.unmeasured import what_is_swept
from pymim.estimators.methods import estimator_of
from pymim.problem import Problem


def _measure(outcome: Outcome, has_exposure: bool) -> str:
    words = " and ".join(outcome.family.words_for(scale, has_exposure) for scale in outcome.scales)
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
    words += f" with {spec.target_subset}" if spec.target_subset else ""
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
    has_exposure = bool(trial.formula.offsets)
    measures = " and ".join(_measure(outcome, has_exposure) for outcome in trial.outcomes)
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
    if has_exposure:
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
