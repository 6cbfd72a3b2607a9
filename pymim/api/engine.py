"""Runs a problem through its estimator, and gives a `Result`.

`estimate` gives one model's estimates, `assemble` adds the checks and warnings, and `run` does
both. `run_to_precision` and `run_until_settled` repeat `run` with more draws if they are needed.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymim import limits
from pymim.api.prepare import check_predictions
from pymim.api.result import Result
from pymim.errors import EstimationError, Notice, opt
from pymim.estimands.borderline import (
    SEED_SENSITIVE,
    close_adjusted,
    close_bounds,
    close_test,
    seed_notices,
)
from pymim.estimands.comparator import CommonArmRow
from pymim.estimands.decisions import decide
from pymim.estimands.effects import JointTest, smallest_df, wald_test
from pymim.estimators.base import Estimation
from pymim.estimators.bayesian import BayesianEstimation
from pymim.estimators.checks.checker import ModelChecker
from pymim.estimators.checks.data import modifiers, repeats_check
from pymim.estimators.checks.priors import prior_checks
from pymim.estimators.linearization import Linearization
from pymim.estimators.missing_outcomes import shifted_effects
from pymim.estimators.model_averaging import MATERIAL_WEIGHT, AveragedModel, average_models
from pymim.estimators.registry import draw_count, estimator_of, trusts_variance
from pymim.estimators.sensitivity import Assumption
from pymim.models.model_check import ModelCheck
from pymim.models.sampling.posterior import Posterior
from pymim.populations.overlap import measure_overlap
from pymim.populations.target import Group
from pymim.populations.unmeasured import with_unmeasured
from pymim.problem import Problem
from pymim.reading.content import file_hash
from pymim.support.display import Folder
from pymim.support.threads import one_blas_thread


@one_blas_thread()
def estimate(problem: Problem, posterior: Posterior | None = None) -> Estimation:
    """The estimates of one model, without any checks."""
    check_predictions(problem, draw_count(problem.spec))
    return estimator_of(problem.spec).estimate(problem, posterior).with_indirect()


@one_blas_thread()
def run(problem: Problem, posterior: Posterior | None = None) -> Result:
    """The whole analysis in Python."""
    if problem.alternatives:
        check_predictions(problem, draw_count(problem.spec))
        mixture, models = average_models(problem, estimator_of(problem.spec))
        return assemble(mixture, models=models)
    estimation = estimate(problem, posterior)
    # One posterior serves every other target that is tried.
    again = partial(estimate, posterior=getattr(estimation, "posterior", None))
    return _with_overall(_with_sweep(assemble(estimation), again), again)


def run_in_r(problem: Problem) -> Result:
    from pymim.bridge.engine import ask_r, plan_for_r, r_estimation, r_provenance
    from pymim.bridge.installation import require_r

    require_r()
    problem, design = plan_for_r(problem)
    answer = ask_r("fit", problem)
    result = assemble(r_estimation(problem, design, answer), r_provenance(answer))
    return _with_overall(result, lambda whole: r_estimation(whole, design, ask_r("fit", whole)))


def run_authors(problem: Problem, folder: Folder) -> tuple[Result, Result, dict[str, Any]]:
    """Python's result under the authors' settings, the authors' own result, and R's raw answer."""
    from pymim.bridge.engine import (
        as_the_authors_run_it,
        authors_estimation,
        authors_script,
        r_provenance,
    )
    from pymim.bridge.installation import require_r

    script = authors_script(folder)
    require_r()
    python = run(as_the_authors_run_it(problem).with_settings(engine="python"))
    estimation, answer = authors_estimation(python.estimation, script)
    source = {"file": script.name, "sha256": file_hash(script)}
    return python, assemble(estimation, r_provenance(answer) | {"authors_code": source}), answer


def _with_sweep(result: Result, estimate: Callable[[Problem], Estimation]) -> Result:
    """Add the effects at each mean that is assumed for an unmeasured covariate."""
    problem = result.problem
    if problem.measured_target is None:
        return result
    ((name, (first, *others)),) = problem.spec.unmeasured
    swept, notices = {first: result.estimation.headline}, list(result.warnings)
    for mean in others:
        target = with_unmeasured(problem.measured_target, problem.trial, name, mean)
        found = estimate(replace(problem, target=target))
        overlap = measure_overlap(problem.trial, target)
        swept[mean] = found.headline
        notices += [
            replace(notice, message=f"At {name} = {mean:g}: {notice.message}")
            for notice in (*found.notices, *(overlap.notices if overlap else ()))
            if notice.code not in {each.code for each in notices}
        ]
    return replace(result, swept=swept, warnings=tuple(notices))


def _with_overall(result: Result, estimate: Callable[[Problem], Estimation]) -> Result:
    """Add the effects in the whole target to those in its subgroups."""
    problem = result.estimation.resolved_problem
    if len(problem.target.groups) < 2:
        return result
    everyone = replace(problem.target, groups=(Group(None, np.arange(len(problem.target))),))
    return replace(result, whole_target=estimate(replace(problem, target=everyone)))


@one_blas_thread()
def with_further_analyses(result: Result) -> Result:
    """Add the tipping-point and subgroup analyses, once the number of draws is settled."""
    spec, notices, subgroups = result.problem.spec, list(result.warnings), []
    for problem in result.problem.subgroups:
        own = problem.with_settings(syntheses=spec.syntheses, resamples=spec.resamples)
        where = f"In the subgroups of {problem.spec.by!r}"
        try:
            subgroups.append(assemble(estimate(own)))
        except EstimationError as error:  # which must not cost the main result
            notices.append(Notice("subgroups-failed", f"{where}, there is no result. {error}"))
            continue
        codes = {notice.code for notice in result.warnings} - {"rows-dropped"}
        notices += [
            replace(notice, message=f"{where}: {notice.message}")
            for notice in subgroups[-1].warnings
            if notice.code not in codes and notice not in result.warnings
        ]
    shifted = tuple(shifted_effects(result.estimation)) if spec.shift else ()
    return replace(
        result, shifted_effects=shifted, subgroup_results=tuple(subgroups), warnings=tuple(notices)
    )


def _about_observed(check: ModelCheck) -> ModelCheck:
    """The checks are of the outcome model before imputation, and so are any figures in them."""
    if not (warning := check.warning):
        return check
    message = f"In the patients with an observed outcome, before imputation: {warning.message}"
    return replace(check, warning=replace(warning, message=message))


def model_checks(
    problem: Problem, draws_are_given: bool
) -> tuple[list[ModelCheck], Linearization | None]:
    """The checks of the outcome model, and its maximum-likelihood linearization if there is one."""
    estimator = estimator_of(problem.spec)
    if problem.spec.is_network:  # whose estimation has its own
        return [], None
    if not estimator.has_outcome_model:
        return [repeats_check(problem, None)], None
    with np.errstate(all="ignore"):
        checker = ModelChecker(
            problem,
            is_bayesian=estimator.has_posterior,
            priors_are_ours=not draws_are_given,
            trusts_variance=trusts_variance(problem.spec),
        )
        return problem.trial.endpoint.model_checks(
            checker
        ), checker.fit.linear if checker.fit else None


def _other_models_priors(models: Sequence[AveragedModel], checked: Problem) -> Iterator[ModelCheck]:
    """A prior that shrinks a term away also takes weight from its model, so that is checked too."""
    for number, model in enumerate(models, 1):
        if model.estimation.problem is not checked and model.weight > MATERIAL_WEIGHT:
            for check in prior_checks(model.estimation.problem):
                if warning := check.warning:
                    warning = replace(warning, message=f"In model {number}: {warning.message}")
                    yield replace(check, name=f"{check.name} of model {number}", warning=warning)


def _interaction_test(estimation: Estimation) -> JointTest | None:
    """Wald's test that every subgroup has the same effects.

    None without an interaction in the model: the subgroups' marginal effects then differ only by
    the scale's non-collapsibility, and the test would be one of the treatment's effect.
    """
    problem, table = estimation.problem, estimation.effects
    groups = len(problem.target.groups)
    if groups < 2 or table.covariance is None or not modifiers(problem):
        return None
    estimates, covariance = np.array([e.estimate for e in table.effects]), table.covariance
    if len(draws := estimation.arms.effect_draws):  # synthesis noise would swamp small differences
        estimates, covariance = draws.mean(axis=0), np.cov(draws.T)
    steps = np.kron(np.diff(np.eye(groups), axis=0), np.eye(len(estimates) // groups))
    if (measures := problem.estimand.measures)[0].scale.at_each_cut:
        # The cuts' effects move almost as one, so their average is tested.
        steps = steps.reshape(-1, len(measures), len(estimates)).mean(axis=1)
    differences, spread = steps @ estimates, steps @ covariance @ steps.T
    if np.diag(spread).min() < 1e-12 * np.diag(covariance).max():
        return None
    return wald_test(differences, spread, smallest_df(table.effects))


@one_blas_thread()
def assemble(
    estimation: Estimation,
    provenance: dict[str, Any] | None = None,
    models: Sequence[AveragedModel] = (),
) -> Result:
    """Either engine's estimates, with their checks and warnings."""
    problem, table, spec = estimation.problem, estimation.effects, estimation.problem.spec
    checked = max(models, key=lambda model: model.weight).estimation.problem if models else problem
    checks, linear = model_checks(checked, estimation.resolved.get("sampler") == "given")
    checks += [*_other_models_priors(models, checked), *estimation.balance_checks(checked)]
    if spec.imputes_outcomes:
        checks = list(map(_about_observed, checks))
    common_arm: list[CommonArmRow] = []
    if problem.comparison:
        common_arm, further = problem.comparison.checks(
            problem.first_stage, problem.target, estimation.arms
        )
        checks += further
    notices = [*problem.notices, *estimation.notices, *table.warnings]
    notices += [check.warning for check in checks if check.warning]
    notices += problem.trial.endpoint.curve_notices(estimation)
    assumptions: list[Assumption] = []
    if "target_summary" in problem.tables and not spec.is_network:
        from pymim.estimators.assumed_population import population_assumptions

        assumptions, more = population_assumptions(checked, table)
        notices += more
    # A trial that is its own target also samples a population. With measurement error, its observed
    # covariates would overstate that population's spread.
    is_included = estimator_of(spec).samples_target(spec)
    has_population = problem.target.trial_rows is not None and not (
        is_included or spec.measurement_error
    )
    return Result(
        effects=estimation.reported.effects,
        covariance=estimation.reported.covariance,
        joint_test=estimation.reported.joint_test,
        diagnostics=estimation.diagnostics | table.diagnostics,
        warnings=tuple(dict.fromkeys(notices)),
        estimation=estimation,
        engine_provenance=provenance or {},
        checks=tuple(checks),
        population=estimation.population_effects(linear) if has_population else None,
        interaction_test=_interaction_test(estimation),
        assumptions=tuple(assumptions),
        common_arm_rows=tuple(common_arm),
        averaged=tuple(models),
        decisions=decide(estimation.headline, spec),
    )


_MCSE_HEADROOM = 1.2
_MORE_DRAWS = (10, 100)  # times the default number
_AMPLE_DRAWS = 100_000


def run_to_precision(problem: Problem, run_once: Callable[[Problem], Result]) -> Result:
    """Raises M, or the number of resamples, until the target Monte Carlo error is met."""
    goal = problem.spec.target_mcse
    name = estimator_of(problem.spec).draw_count_option(problem.spec.variance)
    while True:
        result = run_once(problem)
        worst = max(effect.mcse for effect in result.effects)
        if goal is None or name is None or worst <= goal:
            return with_seed_warning(result)
        needed = draw_count(problem.spec) * (worst / goal) ** 2 * _MCSE_HEADROOM
        if needed > limits.SYNTHESES:
            raise EstimationError(
                f"A Monte Carlo error of {goal:g} needs about {needed:,.0f} {name}, past the limit "
                f"of {limits.SYNTHESES:,}. Raise {opt.target_mcse}."
            )
        problem = problem.with_settings(**{name: 100 * math.ceil(needed / 100)})


def with_seed_warning(result: Result) -> Result:
    spec, count = result.problem.spec, draw_count(result.problem.spec)
    beside = (result.indirect, result.population, result.overall, *result.swept.values())
    effects = [effect for table in (result, *beside) if table for effect in table.effects]
    is_chosen = spec.margin is not None or spec.null is not None
    close = itertools.chain(
        close_bounds(effects, result.problem.tested_value if is_chosen else None),
        close_adjusted(result.headline.effects, result.decisions, spec.conf_level),
        close_test("joint test", result.joint_test, result.effects, spec.conf_level),
        close_test("interaction test", result.interaction_test, result.effects, spec.conf_level),
    )
    remedy = "Report the result as borderline"
    if (name := estimator_of(spec).draw_count_option(spec.variance)) and count < _AMPLE_DRAWS:
        remedy += f", or raise {opt[name]} well above {count:,}"
    return replace(result, warnings=(*result.warnings, *seed_notices(close, f"{remedy}.")))


def _most_draws(result: Result) -> float:
    """How many pymim may take unasked, within a reasonable time and memory."""
    problem, found = result.problem, result.estimation
    latent = (
        (found.posterior.imputed, found.model.imputed)
        if isinstance(found, BayesianEstimation) and problem.first_stage.regressions
        else ()
    )
    per_draw = sum(
        len(model.first_stage.parameter_names) for model in (problem, *problem.alternatives)
    )
    per_draw += max((len(each.rows) * len(each.values) for each in latent if each), default=0)
    per_draw += len(found.imputations.rows) if found.imputations else 0
    targets = math.prod(len(values) for _, values in problem.spec.shift) * len(problem.target)
    return min(limits.UNASKED_PREDICTIONS / targets, limits.UNASKED_NUMBERS / per_draw)


def run_until_settled(problem: Problem) -> Result:
    """Takes more draws for as long as the seed could decide an effect's significance.

    Each step starts afresh, so that the result is the one that its recorded M and seed give.
    """
    result, first = run_to_precision(problem, run), draw_count(problem.spec)
    name = str(estimator_of(problem.spec).draw_count_option(problem.spec.variance))
    for factor in _MORE_DRAWS:
        if all(notice.code != SEED_SENSITIVE for notice in result.warnings):
            break
        count = first * int(min(factor, _most_draws(result) / first))
        if count <= draw_count(result.problem.spec):
            continue
        try:
            longer = run_to_precision(problem.with_settings(**{name: count}), run)
        except EstimationError:  # one extreme draw must not cost the result, which has its warning
            break
        result = replace(longer, diagnostics=longer.diagnostics | {"raised_from": first})
    return result
