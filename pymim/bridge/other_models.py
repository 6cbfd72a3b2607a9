"""Checks against R of the models that stan_glm cannot fit: smooths, and averages of models."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymim.bridge.checks import POWER_MULTIPLE, Check, exact, monte_carlo_multiple, staged
from pymim.bridge.engine import Answer, call_job
from pymim.bridge.posterior_checks import moments_with_errors
from pymim.bridge.request import check_r_can_hold, r_request
from pymim.errors import opt
from pymim.estimators import model_averaging
from pymim.estimators.base import Estimation
from pymim.estimators.bayesian import MimEstimation
from pymim.estimators.model_averaging import AveragedModel
from pymim.models.criteria import leave_one_out, row_log_likelihoods
from pymim.models.design import refuse_with_smooths
from pymim.problem import Problem
from pymim.stages.pool import pool
from pymim.support.resources import tolerances

_FEWEST_DRAWS = 1000


def check_comparable(problem: Problem) -> None:
    spec, formula = problem.spec, problem.trial.formula
    obstacles = {
        "priors of your own": spec.has_own_priors,
        opt.arm_models("separate"): spec.arm_models == "separate",
        "an offset": formula.offsets,
        opt.unanchored: not problem.estimand.reference_arms,
    }
    for what, is_present in obstacles.items():
        if is_present:
            refuse_with_smooths(formula, f"{what} in a comparison with R", "Compare without that")
    check_r_can_hold(problem)


def ask_stan_gamm4(problem: Problem) -> Answer:
    draws = max(problem.spec.syntheses, _FEWEST_DRAWS)
    return call_job("smooth", r_request(problem.with_settings(syntheses=draws)))


def smooth_effect_checks(python: Estimation, answer: Answer) -> list[Check]:
    rules, draws = tolerances()["smooth"], answer["draws"]
    (means, mean_errors), (sds, sd_errors) = moments_with_errors(draws).values()
    multiple = monte_carlo_multiple(2 * len(means), min(len(draws), python.problem.spec.syntheses))
    checks = []
    for at, effect in enumerate(python.effects.effects):
        figures = {
            "estimate": (effect.estimate, means[at], math.hypot(effect.mcse, mean_errors[at])),
            "sd": (
                effect.std_error,
                sds[at],
                math.hypot(effect.variance_mcse / (2 * effect.std_error), sd_errors[at]),
            ),
        }
        which = ", ".join(filter(None, [effect.scale, effect.contrast, effect.subgroup]))
        for name, (ours, theirs, error) in figures.items():
            allowed = float(multiple * error + rules[name] * sds[at])
            distance = float(abs(ours - theirs))
            reason = (
                f"{multiple:.2f} Monte Carlo standard errors, and {rules[name]:g} of R's posterior "
                f"SD. {rules['reason']}"
            )
            label = name if len(means) == 1 else f"{name}: {which}"
            check = Check(
                label, "monte-carlo", ours, float(theirs), allowed, distance <= allowed, reason
            )
            detectable = allowed + POWER_MULTIPLE * error
            checks.append(
                replace(check, difference=distance, detectable=detectable, stage="Result")
            )
    return checks


def unchecked_with_smooths(answer: Answer) -> list[str]:
    unchecked = [
        "The basis, priors, coefficients and taus: stan_gamm4 scales its smooths differently.",
        "The single stages of synthesis and analysis: R averages its draws' conditional means.",
    ]
    if answer["warnings"]:
        unchecked.append(f"R's own fit, of which it warned: {answer['warnings'][0][:200]}")
    return unchecked


UNCHECKED_IN_AVERAGING = [
    "The marginal likelihoods: R has no counterpart, and the dossier checks them by quadrature.",
    "Each row's likelihood for LOO: R is given Python's.",
]


def averaging_checks(python: Estimation, models: Sequence[AveragedModel]) -> list[Check]:
    likelihoods, columns = [], []
    for model in models:
        first_stage, posterior = model.estimation.problem.first_stage, model.estimation.posterior
        draws = first_stage.by_regression(np.concatenate(posterior.chains))
        pairs = list(zip(first_stage.regressions, draws, strict=True))
        likelihoods.append(np.hstack([row_log_likelihoods(*pair) for pair in pairs]))
        columns.append(leave_one_out(first_stage.regressions, draws).elpd)
    request: dict[str, Any] = {"likelihoods": likelihoods}
    if analyses := python.analyses if isinstance(python, MimEstimation) else None:
        request |= {"estimates": analyses.estimates, "variances": analyses.variances}
    answer, elpd = call_job("averaging", request), np.column_stack(columns)
    # Where models predict alike, many weights are all but best, so their merits are compared.
    merits = [
        np.log(np.exp(answer["elpd"]) @ weights).mean()
        for weights in (model_averaging.stacking_weights(elpd), answer["weights"])
    ]
    checks = [
        exact("LOO log densities", elpd, answer["elpd"], "iterative", floor=1),
        exact("stacked log density", merits[0], merits[1], "single", floor=1),
    ]
    if analyses:
        pooled = [effect.variance for effect in pool(analyses, "rules", 0.95, 0).effects]
        checks.append(exact("pooled variance of the mixture", pooled, answer["pooled"]["variance"]))
    return staged("Pooling", checks)
