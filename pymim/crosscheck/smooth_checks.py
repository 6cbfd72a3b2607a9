"""A formula with s(), against rstanarm's stan_gamm4. Only the marginal effects are comparable."""

import math
from dataclasses import replace

from pymim.bridge.r_engine import Answer, call_job
from pymim.bridge.request import check_r_can_hold, r_request
from pymim.crosscheck.checks import POWER_MULTIPLE, Check, monte_carlo_multiple
from pymim.crosscheck.monte_carlo import moments_with_errors
from pymim.models.design import refuse_with_smooths
from pymim.problem import Problem
from pymim.results.findings import Findings
from pymim.support.resources import tolerances

_FEWEST_DRAWS = 1000


def check_comparable(problem: Problem) -> None:
    spec, formula = problem.spec, problem.trial.formula
    obstacles = {
        "priors of your own": spec.has_own_priors,
        "--arm-models separate": spec.arm_models == "separate",
        "an offset": formula.offsets,
        "--unanchored": spec.unanchored,
    }
    for what, is_present in obstacles.items():
        if is_present:
            refuse_with_smooths(formula, f"{what} in a comparison with R", "Compare without that")
    check_r_can_hold(problem)


def ask_stan_gamm4(problem: Problem) -> Answer:
    draws = max(problem.spec.syntheses, _FEWEST_DRAWS)
    return call_job("smooth", r_request(problem.with_settings(syntheses=draws)))


def effect_checks(python: Findings, answer: Answer) -> list[Check]:
    rules, draws = tolerances()["smooth"], answer["draws"]
    (means, mean_errors), (sds, sd_errors) = moments_with_errors(draws).values()
    multiple = monte_carlo_multiple(2 * len(means), min(len(draws), python.problem.spec.syntheses))
    checks = []
    for at, effect in enumerate(python.effects):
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
            allowed, gap = (
                float(multiple * error + rules[name] * sds[at]),
                float(abs(ours - theirs)),
            )
            reason = (
                f"{multiple:.2f} Monte Carlo standard errors, and {rules[name]:g} of R's posterior "
                f"SD. {rules['reason']}"
            )
            label = name if len(means) == 1 else f"{name}: {which}"
            check = Check(
                label, "monte-carlo", ours, float(theirs), allowed, gap <= allowed, reason
            )
            detectable = allowed + POWER_MULTIPLE * error
            checks.append(replace(check, difference=gap, detectable=detectable, stage="Result"))
    return checks


def unchecked_with_smooths(problem: Problem, answer: Answer) -> list[str]:
    unchecked = [
        "The basis, priors, coefficients and taus: stan_gamm4 scales its smooths differently.",
        "The single stages of synthesis, analysis and pooling, and the interval's bounds: R "
        "averages its draws' conditional means.",
    ]
    if "target_summary" in problem.tables:
        unchecked.append("The building of the population: R is given Python's rows.")
    if problem.comparator:
        unchecked.append("The indirect comparison: only the trial's own effect is compared.")
    if answer["warnings"]:
        unchecked.append(f"R's own fit, of which it warned: {answer['warnings'][0][:200]}")
    return unchecked
