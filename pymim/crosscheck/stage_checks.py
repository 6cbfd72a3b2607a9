"""Every check of a comparison, stage by stage."""

from dataclasses import dataclass, field, replace

import numpy as np

from pymim.bridge.r_engine import Answer
from pymim.crosscheck import exact as steps
from pymim.crosscheck import synthesis_checks, timed_checks
from pymim.crosscheck.checks import Check, Pair, exact, staged
from pymim.crosscheck.monte_carlo import result_pairs
from pymim.crosscheck.posterior_checks import posterior_checks
from pymim.engine import indirect_table
from pymim.estimators import bayes
from pymim.estimators.methods import estimator_of
from pymim.estimators.mim import synthesize_and_analyse
from pymim.populations.measurement_error import error_flag
from pymim.results.findings import Findings
from pymim.stages.averaging import expectations
from pymim.stages.contrasts import contrasts_of
from pymim.stages.effects import summarize_draws, with_cluster_df
from pymim.stages.prediction import Predictor

STAGES = (
    "Data", "Model", "Posterior", "Synthesis", "Analysis", "Pooling",
    "Weights", "Maximum likelihood", "Result",
)  # fmt: skip


@dataclass(frozen=True)
class Gathered:
    checks: list[Check] = field(default_factory=list)
    pairs: list[Pair] = field(default_factory=list)  # judged together, once all are known
    unchecked: list[str] = field(default_factory=list)


def _predictor_on_rs_draws(python: Findings, r: Findings) -> Predictor:
    problem, own = python.resolved_problem, python.estimation.predictor
    if own and r.posterior is python.posterior:
        return replace(own, first_stage=problem.first_stage)  # with the same imputed values
    return bayes.predictor_for(problem, r.posterior)[0]


def _add_bayesian(found: Gathered, python: Findings, r: Findings, answer: Answer) -> None:
    problem, evidence = python.resolved_problem, answer["evidence"]
    spec, contrasts = problem.spec, contrasts_of(problem.trial, problem.target)
    spread = np.array([effect.std_error for effect in r.effects])
    found.checks.extend(staged("Model", steps.prior_checks(problem, evidence["priors"])))
    found.checks.extend(staged("Posterior", posterior_checks(python, r, evidence)))
    predictor = _predictor_on_rs_draws(python, r)
    fixed = predictor.with_settings(target_uncertainty=False)
    ours, theirs = contrasts.effects(expectations(fixed).mean), evidence["effect_draws"]
    marginal = exact(
        "marginalization of the same draws", ours, theirs, steps.fitted_rule(problem), spread
    )
    found.checks.extend(staged("Synthesis", [marginal]))
    if evidence.get("integrated") is not None:
        integrated = timed_checks.integration_check(ours[0], evidence["integrated"], spread)
        found.checks.extend(staged("Synthesis", [integrated]))
    if spec.target_uncertainty:
        reweighted = contrasts.effects(expectations(predictor).mean)
        found.pairs.append(synthesis_checks.reweighting_pair(reweighted, r.effect_draws, theirs))
    if python.estimation.analyses is None:
        table = summarize_draws(contrasts.labels, answer["draws"], spec.conf_level, "linear")
        table = with_cluster_df(table, problem.trial.cluster_df, spec.conf_level)
        summary = steps.table_check("summary of the same draws", table, answer["effects"])
        found.checks.extend(staged("Pooling", [summary]))
        return
    syntheses, analyses = synthesize_and_analyse(fixed)
    if problem.trial.grid:
        found.pairs.extend(timed_checks.noise_pairs(analyses, syntheses.design, theirs))
        drawn = timed_checks.synthesis_checks(syntheses, evidence)
    else:
        found.pairs.extend(synthesis_checks.noise_pairs(syntheses, evidence))
        drawn = synthesis_checks.exact_synthesis_checks(syntheses, evidence)
    if r.estimation.analyses and not spec.target_uncertainty:
        found.pairs.extend(synthesis_checks.analysis_pairs(analyses, r.estimation.analyses))
    found.checks.extend(
        staged("Synthesis", drawn)
        + staged("Analysis", steps.second_stage_checks(problem, evidence["mim"], spread))
        + staged("Pooling", steps.pooling_checks(problem, r, evidence["mim"]))
    )


def _add_likelihood(found: Gathered, python: Findings, r: Findings, evidence: Answer) -> None:
    problem = python.resolved_problem
    if problem.trial.incomplete or problem.target.accounting["imputed"] or error_flag(problem.spec):
        found.unchecked.append("The maximum-likelihood fit and its bootstrap, which do not impute.")
        return
    spread = np.array([effect.std_error for effect in r.effects])
    fixed_target = problem.with_settings(target_uncertainty=False)
    checks = steps.likelihood_checks(fixed_target, evidence["bootstrap"], spread)
    if evidence.get("integrated") is not None and not python.estimation.posterior:
        plug_in = np.array([effect.plug_in for effect in python.effects])
        checks.append(timed_checks.integration_check(plug_in, evidence["integrated"], spread))
    found.checks.extend(staged("Maximum likelihood", checks))
    if not checks:
        found.unchecked.append(
            "The maximum-likelihood fit and its bootstrap, which have no finite solution for "
            "these data."
        )


def check_stages(python: Findings, r: Findings, answer: Answer) -> Gathered:
    problem, found = python.resolved_problem, Gathered()
    found.checks.extend(
        staged("Model", steps.design_checks(problem, answer["evidence"]["designs"]))
    )
    if python.estimation.posterior:
        _add_bayesian(found, python, r, answer)
    if python.estimation.weighting:
        found.checks.extend(staged("Weights", steps.weighting_checks(python, r)))
    if estimator_of(problem.spec).has_outcome_model:
        _add_likelihood(found, python, r, answer["evidence"])
    if indirect := indirect_table(problem, r.estimation):
        rule = steps.fitted_rule(problem) if problem.target.known_arm else "arithmetic"
        check = steps.table_check("indirect comparison", indirect, answer["indirect"], rule)
        found.checks.extend(staged("Result", [check]))
    if len(python.estimation.mean_draws):
        found.pairs.extend(result_pairs(python, r))
    else:
        found.checks.extend(staged("Result", steps.analytic_checks(python, r, answer)))
    if python.overall or python.population:
        beside = (
            "overall effect and the test of interaction"
            if python.overall
            else "population's interval"
        )
        found.unchecked.append(f"The {beside}, which R does not work out here.")
    return found
