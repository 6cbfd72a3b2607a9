"""The Python engine: looks up the estimator, and runs a problem through it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymim import limits
from pymim.errors import InputError, Notice
from pymim.estimators.alternatives import with_alternatives
from pymim.estimators.estimator import Estimation
from pymim.estimators.methods import draw_count, estimator_of, trusts_variance
from pymim.estimators.model_averaging import MATERIAL_WEIGHT, averaged
from pymim.estimators.option_checks import check_null, idle_options, unused_options
from pymim.model_checks.battery import Checked, check_model
from pymim.model_checks.confounding import overlap_checks
from pymim.model_checks.counts import published_count_notices
from pymim.model_checks.prior_influence import prior_checks
from pymim.model_checks.repeats import repeats_check
from pymim.model_checks.weighted_trial import weighting_checks
from pymim.models.design import refuse_with_smooths
from pymim.models.sampling.posterior import Posterior
from pymim.options import TABLES, Inputs
from pymim.populations.overlap import measure_overlap
from pymim.populations.target import Group
from pymim.populations.unmeasured import completed, read_unmeasured
from pymim.problem import Problem, prepare
from pymim.results.companions import interaction_test, population_effects
from pymim.results.findings import Findings
from pymim.specification import Specification, specify
from pymim.stages.contrasts import contrasts_of
from pymim.stages.effects import Effects, with_p_values
from pymim.stages.indirect import anchored_effects, unanchored_effects
from pymim.support.threads import one_blas_thread


@one_blas_thread()
def read_problem(formula: str, index: Any, treatment: str, **options: Any) -> Problem:
    tables = {role: options.pop(role, None) for role in TABLES}
    spec = specify(formula, treatment or "", **options)
    estimator = estimator_of(spec)
    spec = estimator.with_defaults(spec)

    def read(spec: Specification) -> Problem:
        inputs, means_suffice = Inputs(index, **tables), not estimator.has_outcome_model
        problem = prepare(inputs, spec, means_suffice, estimator.uses_kaplan_meier)
        if not estimator.has_posterior:
            for terms in filter(None, (problem.trial.formula, problem.trial.balance)):
                refuse_with_smooths(terms, f"--method {spec.method}", "Use --method mim or bayes")
        estimator.check(problem)
        return problem

    problem = read(spec)
    notices = (*unused_options(spec), *idle_options(problem), *check_null(problem))
    problem = replace(problem, option_notices=notices)
    return with_alternatives(problem, read)


def check_predictions(problem: Problem, draws: int) -> None:
    rows = len(problem.target)
    if draws * rows > limits.PREDICTIONS:
        raise InputError(
            f"{draws:,} draws for each of {rows:,} target rows are past the limit of "
            f"{limits.PREDICTIONS:,} predictions. Lower M or the resamples, raise any "
            f"--target-mcse, or use a random sample of the target."
        )


@one_blas_thread()
def run(problem: Problem, posterior: Posterior | None = None) -> Findings:
    estimator = estimator_of(problem.spec)
    check_predictions(problem, draw_count(problem.spec))
    if problem.alternatives:
        estimation = averaged(problem, estimator)
        tables = (leading_effects(model.problem, model.estimation) for model in estimation.models)
        return replace(assemble(problem, estimation), by_model=tuple(tables))
    findings = _with_sweep(assemble(problem, estimator.estimate(problem, posterior)))
    return with_overall(
        findings, lambda whole: estimator.estimate(whole, findings.estimation.posterior)
    )


@one_blas_thread()
def estimate_alone(problem: Problem) -> Estimation:
    """Of one model, without its checks and companions, which a simulation does not read."""
    check_predictions(problem, draw_count(problem.spec))
    return estimator_of(problem.spec).estimate(problem, None)


def leading_effects(problem: Problem, estimation: Estimation) -> Effects:
    return indirect_table(problem, estimation) or _finished(problem, estimation)


def _with_sweep(findings: Findings) -> Findings:
    """One fit serves every mean of the unmeasured covariate."""
    problem, estimation = findings.problem, findings.estimation
    if problem.lacking is None:
        return findings
    name, (first, *others) = read_unmeasured(problem.spec, problem.trial)
    tables, notices = {first: leading_effects(problem, estimation)}, list(findings.warnings)
    for mean in others:
        moved = replace(problem, target=completed(problem.lacking, problem.trial, name, mean))
        found = estimator_of(problem.spec).estimate(moved, estimation.posterior)
        tables[mean], overlap = (
            leading_effects(moved, found),
            measure_overlap(moved.trial, moved.target),
        )
        notices += [
            replace(notice, message=f"At {name} = {mean:g}: {notice.message}")
            for notice in (*found.notices, *(overlap.notices if overlap else ()))
            if notice.code not in {each.code for each in notices}
        ]
    return replace(findings, swept=tables, warnings=tuple(notices))


def with_overall(findings: Findings, estimate: Callable[[Problem], Estimation]) -> Findings:
    """Adds the effects in the whole target to those in its subgroups."""
    problem = findings.resolved_problem
    if len(problem.target.groups) < 2:
        return findings
    everyone = (Group(None, np.arange(len(problem.target))),)
    whole = replace(problem, target=replace(problem.target, groups=everyone))
    return replace(findings, overall=_finished(whole, estimate(whole)))


def _finished(problem: Problem, estimation: Estimation, table: Effects | None = None) -> Effects:
    """A table with its plug-in estimates and p-values."""
    table = table or estimation.table
    if estimation.plug_in is not None:
        values = estimation.plug_in_effects
        if values is None:
            values = contrasts_of(problem.trial, problem.target).effects(estimation.plug_in)[0]
        pairs = zip(table.effects, values.tolist(), strict=True)
        table = replace(table, effects=tuple(replace(e, plug_in=x) for e, x in pairs))
    return with_p_values(table, problem.spec.conf_level)


def indirect_table(problem: Problem, estimation: Estimation) -> Effects | None:
    if problem.comparator is None:
        return None
    table, level = _finished(problem, estimation), problem.spec.conf_level
    if problem.comparator.known_arm is None:
        return with_p_values(
            anchored_effects(table, problem.trial.arms, problem.comparator, level), level
        )
    added, means = estimation.known_covariance, estimation.plug_in
    if added is None:
        means = estimation.mean_draws.mean(axis=0, keepdims=True) if means is None else means
        added = contrasts_of(problem.trial, problem.target).known_covariance(means)
    return with_p_values(unanchored_effects(table, added, level), level)


def model_checks(problem: Problem, draws_are_given: bool = False) -> Checked:
    estimator = estimator_of(problem.spec)
    if not estimator.has_outcome_model:
        return Checked((repeats_check(problem, None),), None)
    return check_model(
        problem,
        is_bayesian=estimator.has_posterior,
        priors_are_ours=not draws_are_given,
        trusts_variance=trusts_variance(problem.spec),
    )


def _with_other_models_priors(checked: Checked, estimation: Estimation, judged: Problem) -> Checked:
    """A prior that shrinks a term away also takes weight from its model, so that is checked too."""
    doubts = [
        replace(
            check,
            name=f"{check.name} of model {number}",
            warning=replace(check.warning, message=f"In model {number}: {check.warning.message}"),
        )
        for number, model in enumerate(estimation.models, 1)
        if model.problem is not judged and model.weight > MATERIAL_WEIGHT
        for check in prior_checks(model.problem)
        if check.warning
    ]
    return replace(checked, checks=(*checked.checks, *doubts))


@one_blas_thread()
def assemble(
    problem: Problem,
    estimation: Estimation,
    notices: Sequence[Notice] = (),
    provenance: dict[str, Any] | None = None,
) -> Findings:
    """Either engine's estimates, with everything that must be said about them."""
    table, gathered = _finished(problem, estimation), problem.notices
    diagnostics: dict[str, Any] = {}
    if posterior := estimation.posterior:
        diagnostics |= posterior.diagnostics()
        gathered += posterior.notices
    if plan := estimation.plan:
        diagnostics |= {
            "synthesis_reason": plan.reason,
            "fixed_understatement": plan.understatement,
        }
        gathered += plan.notices
    heaviest = max(estimation.models, key=lambda model: model.weight, default=None)
    judged = heaviest.problem if heaviest else problem
    checked = model_checks(judged, draws_are_given=diagnostics.get("sampler") == "given")
    checked = _with_other_models_priors(checked, estimation, judged)
    common_arm: list[dict[str, Any]] = []
    if weighting := estimation.weighting:
        has_model = estimator_of(problem.spec).has_outcome_model
        further = list(weighting_checks(problem, weighting.weights, has_model))
    else:
        further = overlap_checks(judged)
    if problem.comparator and problem.comparator.anchor:
        from pymim.results.common_arm import anchored_checks, common_arm_rows

        common_arm = list(common_arm_rows(problem, estimation))
        further += anchored_checks(problem, common_arm)
    checked = replace(checked, checks=(*checked.checks, *further))
    gathered += [*estimation.notices, *notices, *table.warnings, *checked.notices]
    gathered += published_count_notices(problem)
    diagnostics |= estimation.diagnostics | table.diagnostics
    indirect = indirect_table(problem, estimation)
    if indirect and problem.target.known_arm:
        table = indirect  # there is no other effect
    population = population_effects(problem, estimation, checked.linear)
    assumptions: list[dict[str, Any]] = []
    if "target_summary" in judged.tables:
        from pymim.results.assumed_population import population_assumptions

        assumptions, doubts = population_assumptions(judged, estimation)
        gathered += doubts
    return Findings(
        effects=table.effects,
        covariance=table.covariance,
        joint_test=table.joint_test,
        diagnostics=diagnostics,
        warnings=tuple(dict.fromkeys(gathered)),
        problem=problem,
        estimation=estimation,
        indirect=indirect,
        engine_provenance=provenance or {},
        checks=checked.checks,
        assumptions=tuple(assumptions),
        common_arm=tuple(common_arm),
        population=population and _finished(problem, estimation, population),
        interaction_test=interaction_test(problem, estimation),
    )
