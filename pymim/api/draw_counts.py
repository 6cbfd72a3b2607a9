"""Repeats an analysis with more draws, until it is precise enough."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

from pymim import limits
from pymim.api import engine
from pymim.api.result import Result
from pymim.errors import EstimationError
from pymim.estimands.borderline import SEED_SENSITIVE, close_bounds, close_test, seed_notices
from pymim.estimators.bayesian import BayesianEstimation
from pymim.estimators.registry import draw_count, estimator_of
from pymim.options import opt
from pymim.problem import Problem

_MCSE_HEADROOM = 1.2
_MORE_DRAWS = (10, 100)  # times the default number
_AMPLE_DRAWS = 100_000


def run_to_precision(problem: Problem, run_once: Callable[[Problem], Result]) -> Result:
    """Raises M, or the number of resamples, until the target Monte Carlo error is met."""
    goal = problem.spec.target_mcse
    name = estimator_of(problem.spec).draws_under(problem.spec.variance)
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
    close = itertools.chain(
        close_bounds(effects, spec.null),
        close_test("joint test", result.joint_test, result.effects, spec.conf_level),
        close_test("interaction test", result.interaction_test, result.effects, spec.conf_level),
    )
    remedy = "Report the result as borderline"
    if (name := estimator_of(spec).draws_under(spec.variance)) and count < _AMPLE_DRAWS:
        remedy += f", or raise {opt[name]} well above {count:,}"
    return replace(result, warnings=(*result.warnings, *seed_notices(close, f"{remedy}.")))


def _most_draws(result: Result) -> float:
    """How many pymim may take unasked, within a reasonable time and memory."""
    problem, found = result.problem, result.estimation
    latent = (
        (found.posterior.imputed, found.model.imputed)
        if isinstance(found, BayesianEstimation)
        else ()
    )
    held = sum(len(model.first_stage.parameter_names) for model in (problem, *problem.alternatives))
    held += max((len(each.rows) * len(each.values) for each in latent if each), default=0)
    return min(limits.UNASKED_PREDICTIONS / len(problem.target), limits.UNASKED_NUMBERS / held)


def run_until_settled(problem: Problem) -> Result:
    """Takes more draws for as long as the seed could decide an effect's significance.

    Each step starts afresh, so that the result is the one that its recorded M and seed give.
    """
    result, first = run_to_precision(problem, engine.run), draw_count(problem.spec)
    name = str(estimator_of(problem.spec).draws_under(problem.spec.variance))
    for factor in _MORE_DRAWS:
        if all(notice.code != SEED_SENSITIVE for notice in result.warnings):
            break
        count = first * int(min(factor, _most_draws(result) / first))
        if count <= draw_count(result.problem.spec):
            continue
        try:
            longer = run_to_precision(problem.with_settings(**{name: count}), engine.run)
        except EstimationError:  # one extreme draw must not cost the result, which has its warning
            break
        result = replace(longer, diagnostics=longer.diagnostics | {"raised_from": first})
    return result
