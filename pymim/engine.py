"""The Python engine: looks up the estimator, and runs a problem through it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from pymim import limits
from pymim.errors import EstimationError, Notice
from pymim.estimators.estimator import Estimation
from pymim.estimators.methods import draw_count, estimator_of, unused_options
from pymim.options import TABLES, Inputs
from pymim.problem import Problem, prepare
from pymim.results.findings import Findings
from pymim.sampling.posterior import Posterior
from pymim.specification import specify
from pymim.stages.contrasts import contrasts_of
from pymim.stages.indirect import indirect_effects
from pymim.support.threads import one_blas_thread

_MCSE_HEADROOM = 1.2


@one_blas_thread()
def read_problem(formula: str, index: Any, treatment: str, **options: Any) -> Problem:
    tables = {role: options.pop(role, None) for role in TABLES}
    spec = specify(formula, treatment, **options)
    estimator = estimator_of(spec)
    problem = prepare(Inputs(index, **tables), spec)
    estimator.check(problem)
    return replace(problem, option_notices=tuple(unused_options(spec)))


@one_blas_thread()
def run(problem: Problem, posterior: Posterior | None = None) -> Findings:
    return assemble(problem, estimator_of(problem.spec).estimate(problem, posterior))


def assemble(
    problem: Problem,
    estimation: Estimation,
    notices: Sequence[Notice] = (),
    provenance: dict[str, Any] | None = None,
) -> Findings:
    """Either engine's estimates, with everything that must be said about them."""
    table, gathered = estimation.table, problem.notices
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
    if estimation.plug_in is not None:
        values = contrasts_of(problem.trial, problem.target).effects(estimation.plug_in)[0].tolist()
        pairs = zip(table.effects, values, strict=True)
        table = replace(table, effects=tuple(replace(e, plug_in=x) for e, x in pairs))
    indirect = None
    if comparator := problem.comparator:
        indirect = indirect_effects(table, problem.trial.arms, comparator, problem.spec.conf_level)
    return Findings(
        effects=table.effects,
        covariance=table.covariance,
        joint_test=table.joint_test,
        diagnostics=diagnostics | estimation.diagnostics | table.diagnostics,
        warnings=tuple(dict.fromkeys([*gathered, *estimation.notices, *notices, *table.warnings])),
        problem=problem,
        estimation=estimation,
        indirect=indirect,
        engine_provenance=provenance or {},
    )


def run_to_precision(problem: Problem, run_once: Callable[[Problem], Findings]) -> Findings:
    """Raises M, or the number of resamples, until the target Monte Carlo error is met."""
    goal, name = problem.spec.target_mcse, estimator_of(problem.spec).draws_option
    while True:
        findings = run_once(problem)
        worst = max(effect.mcse for effect in findings.effects)
        if goal is None or name is None or worst <= goal:
            return findings
        needed = draw_count(problem.spec) * (worst / goal) ** 2 * _MCSE_HEADROOM
        if needed > limits.SYNTHESES:
            raise EstimationError(
                f"A Monte Carlo error of {goal:g} needs about {needed:,.0f} {name}, past the limit "
                f"of {limits.SYNTHESES:,}. Raise --target-mcse."
            )
        problem = problem.with_settings(**{name: 100 * math.ceil(needed / 100)})
