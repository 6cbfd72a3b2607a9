"""Reads and checks the inputs of an analysis, and gives a `Problem`."""

from dataclasses import replace
from functools import partial
from typing import Any

from pymim import limits
from pymim.endpoints.registry import check_names, endpoint_of
from pymim.errors import InputError, Notice, opt, refuse_unsupported
from pymim.estimators.model_averaging import with_alternatives
from pymim.estimators.registry import estimator_of
from pymim.estimators.subgroups import with_subgroups
from pymim.estimators.unused_options import option_notices
from pymim.models.design import refuse_with_smooths
from pymim.models.first_stage import FirstStage, declare_first_stage
from pymim.options import INDIRECT_OPTIONS, TABLES, Inputs
from pymim.populations.arms import find_level
from pymim.populations.dropout import check_options
from pymim.populations.labels import check_labels
from pymim.populations.overlap import coding_notices, measure_overlap
from pymim.populations.target import read_target
from pymim.populations.trial_reading import read_trial
from pymim.populations.unmeasured import read_unmeasured, with_unmeasured
from pymim.problem import Problem
from pymim.reading.expressions.syntax import Name, call, deparse
from pymim.reading.formula import read_formula
from pymim.specification import Specification, specify
from pymim.stages.impute import check_imputable
from pymim.support.threads import one_blas_thread

_SUMMARY_OPTIONS = ("marginals", "target_names", "target_columns")


@one_blas_thread()
def read_problem(formula: str, index: Any, treatment: str, **options: Any) -> Problem:
    inputs = Inputs(index, **{role: options.pop(role, None) for role in TABLES})
    spec = check_options(specify(formula, treatment or "", **options), inputs)
    if spec.is_network or inputs.network is not None:
        return _with_times(_read_network(inputs, spec))
    if spec.shared_modifiers:
        raise InputError(f"{opt.shared_modifiers} needs {opt.network} or {opt.study_id}. Add one.")
    read = partial(prepare, inputs)
    problem = read(estimator_of(spec).with_defaults(spec))
    problem = replace(problem, notices=(*option_notices(problem), *problem.notices))
    return with_subgroups(with_alternatives(_with_times(problem), read), read)


def _with_times(problem: Problem) -> Problem:
    if problem.spec.comparator_extrapolation and not (problem.spec.times and problem.comparison):
        raise InputError(
            f"{opt.comparator_extrapolation} needs {opt.times} and a published comparator. Give "
            "both, or remove it."
        )
    return problem if problem.spec.times is None else problem.trial.endpoint.with_times(problem)


def _read_network(inputs: Inputs, spec: Specification) -> Problem:
    from pymim.api.network import check_network_options, network_problem

    check_names(spec)
    check_network_options(inputs, spec)
    problem = network_problem(inputs, read_trial(inputs, spec, endpoint_of), spec, add_target)
    return replace(problem, notices=(*option_notices(problem), *problem.notices))


def prepare(inputs: Inputs, spec: Specification) -> Problem:
    problem = add_target(read_first_stage(inputs, spec), inputs)
    estimator = estimator_of(spec)
    if not estimator.has_posterior:
        for terms in filter(None, (problem.trial.formula, problem.trial.balance)):
            refuse_with_smooths(terms, opt.method(spec.method), f"Use {opt.method('mim')} or bayes")
    estimator.check(problem)
    return problem


def _with_strata(spec: Specification) -> Specification:
    """Strata enter Ye's variance where that applies, and otherwise the model, as factors."""
    formula = read_formula(spec.formula, ())
    is_plain_delta = spec.method == "delta" and not (spec.cluster or spec.imputes_outcomes)
    if is_plain_delta and not spec.variance and endpoint_of(formula, spec).supports_ye:
        spec = replace(spec, variance="ye")
    in_model = {name.casefold() for name in formula.term_columns}
    if spec.variance == "ye" or "." in in_model:
        return spec
    added = (call("factor", Name(x)) for x in spec.strata if x.casefold() not in in_model)
    return replace(spec, formula=" + ".join([spec.formula, *map(deparse, added)]))


def read_first_stage(inputs: Inputs, spec: Specification) -> FirstStage:
    check_names(spec)
    if not spec.treatment and not spec.allows_one_arm:
        raise InputError(
            f"Name the column that holds the arm with {opt.treatment}. A study with one arm needs "
            f"{opt.unanchored}."
        )
    spec = _with_strata(spec) if spec.strata else spec
    first_stage = declare_first_stage(read_trial(inputs, spec, endpoint_of), spec)
    if spec.imputes_outcomes:
        check_imputable(first_stage)
    return first_stage


def _with_target_arm(first_stage: FirstStage, inputs: Inputs) -> FirstStage:
    """As the trial spells it."""
    if (asked := first_stage.spec.target_arm) is None:
        return first_stage
    others = {str(opt[x]): getattr(inputs, x) is not None for x in ("target", "target_summary")}
    refuse_unsupported(opt.target_arm, others, "Give only one target")
    label = find_level(asked, first_stage.trial.arms, "the arms", "target_arm")
    return first_stage.with_settings(target_arm=label)


def add_target(first_stage: FirstStage, inputs: Inputs) -> Problem:
    """Read the target population, and any published results."""
    estimator, notices = estimator_of(first_stage.spec), list[Notice]()
    if first_stage.spec.at_risk_counted and inputs.comparator_at_risk is None:
        raise InputError(
            f"{opt.at_risk_counted} needs {opt.comparator_at_risk}. Add that, or remove it."
        )
    first_stage = _with_target_arm(first_stage, inputs)
    first_stage, patients = first_stage.trial.endpoint.prepare(
        first_stage, inputs, estimator, notices
    )
    trial, spec = first_stage.trial, first_stage.spec
    tables = trial.tables
    summary = measured_target = comparison = None
    name, means = read_unmeasured(spec, trial) if spec.unmeasured else (None, ())
    measured = replace(trial, unmeasured=name) if name else trial
    if inputs.target_summary is not None:
        from pymim.published.population.target import check_shapes, summary_target
        from pymim.published.tables.summary import read_summary

        if inputs.target is not None:
            raise InputError(f"Give {opt.target} or {opt.target_summary}, not both.")
        summary = read_summary(inputs.target_summary, measured, spec)
        means_suffice = not estimator.has_outcome_model
        target, more = summary_target(
            summary, inputs.target_correlation, measured, spec, means_suffice
        )
        tables |= {"target_summary": summary.table} | more
        for regression in () if name else first_stage.regressions:
            check_shapes(target, regression.encoding, trial)
    elif inputs.target_correlation is not None or any(map(spec.is_set, _SUMMARY_OPTIONS)):
        given = next(filter(spec.is_set, _SUMMARY_OPTIONS), "target_correlation")
        raise InputError(f"{opt[given]} needs {opt.target_summary}. Add it.")
    else:
        target = read_target(inputs.target, measured, spec)
        tables |= {} if inputs.target is None else {"target": target.table}
    notices += coding_notices(measured, target)
    check_labels(trial, spec, tables.values())
    if spec.by and len(trial.endpoint.scales) > len(trial.outcomes):
        raise InputError(f"{opt.by} does not support several scales. Give one {opt.scale}.")
    is_asked = (
        getattr(inputs, x) is not None if x in TABLES else spec.is_set(x) for x in INDIRECT_OPTIONS
    )
    if summary is not None or any(is_asked):
        from pymim.published.comparison import read_comparison

        comparison = read_comparison(
            inputs.comparator_arms, patients, summary, first_stage, target, notices
        )
        tables |= comparison.arms.tables if comparison and comparison.arms else {}
    if name:
        if target.trial_rows is not None or target.table.has(name):
            raise InputError(
                f"{opt.unmeasured} is for a target that lacks {name!r}, and this one has it. Give "
                "another target, or remove the option."
            )
        measured_target, target = target, with_unmeasured(target, trial, name, means[0])
    overlap = measure_overlap(trial, target)
    gathered = (*trial.notices, *target.notices, *notices, *(overlap.notices if overlap else ()))
    problem = Problem(
        first_stage, target, overlap, comparison, inputs, tables, gathered, (), measured_target
    )
    _ = problem.estimand  # so that an unusable published arm is refused here
    return problem


def check_predictions(problem: Problem, draws: int) -> None:
    rows = len(problem.target)
    if draws * rows > limits.PREDICTIONS:
        raise InputError(
            f"{draws:,} draws for each of {rows:,} target rows are past the limit of "
            f"{limits.PREDICTIONS:,} predictions. Lower M or the resamples, raise any "
            f"{opt.target_mcse}, or use a random sample of the target."
        )
