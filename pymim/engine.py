"""The Python engine: runs a problem through the stages."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from pymim import limits
from pymim.bootstrap import resample
from pymim.errors import EstimationError, Notice
from pymim.problem import Problem
from pymim.result import Estimation, Result
from pymim.sampling.posterior import Posterior, impute_target, sample_posterior
from pymim.stages.analysis import Analyses, saturated_analyses
from pymim.stages.contrasts import contrasts_of
from pymim.stages.effects import summarize_draws
from pymim.stages.indirect import indirect_effects
from pymim.stages.planning import Plan, plan_synthesis
from pymim.stages.pooling import pool_analyses
from pymim.stages.prediction import Predictor, expectations
from pymim.stages.synthesis import Syntheses, draw_syntheses
from pymim.threads import one_blas_thread

_MCSE_HEADROOM = 1.2


def predictor_for(problem: Problem, posterior: Posterior) -> tuple[Predictor, list[Notice]]:
    target, imputed = problem.target, None
    notices: list[Notice] = []
    if target.accounting["imputed"] and target.trial_rows is None:
        imputed, notices = impute_target(problem.first_stage, target, len(posterior.kept))
    elif posterior.imputed and target.trial_rows is not None and target.accounting["imputed"]:
        imputed = posterior.imputed.within(target.trial_rows)
    return Predictor(
        problem.first_stage, target, posterior.draws, posterior.correlation, imputed
    ), notices


@one_blas_thread()
def plan(problem: Problem) -> Plan:
    """The synthesis design that `run` would use."""
    predictor, _ = predictor_for(problem, sample_posterior(problem.first_stage))
    return plan_synthesis(predictor, contrasts_of(problem.trial, problem.target))


def synthesize_and_analyse(predictor: Predictor) -> tuple[Syntheses, Analyses]:
    contrasts = contrasts_of(predictor.first_stage.trial, predictor.target)
    syntheses = draw_syntheses(predictor, plan_synthesis(predictor, contrasts))
    return syntheses, saturated_analyses(
        contrasts, syntheses.design, syntheses.sizes, syntheses.means, syntheses.covariances
    )


@one_blas_thread()
def run(problem: Problem, posterior: Posterior | None = None) -> Result:
    spec, contrasts = problem.spec, contrasts_of(problem.trial, problem.target)
    if spec.method == "bootstrap":
        resamples = resample(problem, contrasts)
        resamples.notices()  # refuses a bootstrap that mostly failed, before it is summarized
        table = summarize_draws(
            contrasts.labels, contrasts.effects(resamples.means), spec.conf_level, "weibull"
        )
        return assemble(
            problem, Estimation(table, resamples.means, resamples.means, resamples=resamples)
        )
    posterior = posterior or sample_posterior(problem.first_stage)
    predictor, notices = predictor_for(problem, posterior)
    if spec.method == "bayes":
        means = expectations(predictor).mean
        table = summarize_draws(
            contrasts.labels, contrasts.effects(means), spec.conf_level, "linear"
        )
        return assemble(
            problem, Estimation(table, means, means, posterior, predictor=predictor), notices
        )
    syntheses, analyses = synthesize_and_analyse(predictor)
    table = pool_analyses(analyses, spec.pooling, spec.conf_level, spec.seed)
    estimation = Estimation(
        table,
        syntheses.expected_means,
        syntheses.means,
        posterior,
        syntheses.plan,
        analyses,
        syntheses,
        predictor=predictor,
    )
    return assemble(problem, estimation, notices)


def assemble(
    problem: Problem,
    estimation: Estimation,
    notices: Sequence[Notice] = (),
    provenance: dict[str, Any] | None = None,
) -> Result:
    """Either engine's estimates, with everything that must be said about them."""
    table, gathered = estimation.table, problem.notices
    diagnostics: dict[str, Any] = {}
    if posterior := estimation.posterior:
        diagnostics |= posterior.diagnostics()
        gathered += posterior.notices
    if chosen := estimation.plan:
        diagnostics |= {
            "synthesis_reason": chosen.reason,
            "fixed_understatement": chosen.understatement,
        }
        gathered += chosen.notices
    if resamples := estimation.resamples:
        diagnostics |= {
            "resamples": len(resamples.succeeded),
            "failed_resamples": int((~resamples.succeeded).sum()),
        }
        gathered += resamples.notices()
        plug_in = contrasts_of(problem.trial, problem.target).effects(resamples.plug_in)[0].tolist()
        table = replace(
            table,
            effects=tuple(
                replace(e, plug_in=x) for e, x in zip(table.effects, plug_in, strict=True)
            ),
        )
    indirect = None
    if comparator := problem.comparator:
        indirect = indirect_effects(table, problem.trial.arms, comparator, problem.spec.conf_level)
    return Result(
        effects=table.effects,
        covariance=table.covariance,
        joint_test=table.joint_test,
        diagnostics=diagnostics | table.diagnostics,
        warnings=tuple(dict.fromkeys([*gathered, *notices, *table.warnings])),
        problem=problem,
        estimation=estimation,
        indirect=indirect,
        engine_provenance=provenance or {},
    )


def run_to_precision(problem: Problem, run_once: Callable[[Problem], Result]) -> Result:
    """Raises M, or the number of resamples, until the target Monte Carlo error is met."""
    goal = problem.spec.target_mcse
    name = problem.spec.draws_setting
    while True:
        result = run_once(problem)
        worst = max(effect.mcse for effect in result.effects)
        if goal is None or worst <= goal:
            return result
        needed = problem.spec.draw_count * (worst / goal) ** 2 * _MCSE_HEADROOM
        if needed > limits.SYNTHESES:
            raise EstimationError(
                f"A Monte Carlo error of {goal:g} needs about {needed:,.0f} {name}, past the limit "
                f"of {limits.SYNTHESES:,}. Raise --target-mcse."
            )
        problem = problem.with_settings(**{name: 100 * math.ceil(needed / 100)})
