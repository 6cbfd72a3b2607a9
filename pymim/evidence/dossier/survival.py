"""Time-to-event outcomes: agreement with R, negative controls, and long-run behaviour."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymim.api.analysis import analyse_quietly
from pymim.api.judging import judge, live_answer
from pymim.api.result import Result
from pymim.bridge.engine import Answer
from pymim.evidence.dossier import criteria
from pymim.evidence.dossier.controls import SURVIVAL_FAULTS, Fault
from pymim.evidence.dossier.criteria import (
    judge_coverage,
    performance_blocks,
    with_bias_and_std_error,
)
from pymim.evidence.dossier.validation import SEED, Context, Evidence, Validation, holds
from pymim.evidence.studies.simulate import further_replicates
from pymim.evidence.studies.survival_scenarios import STRONG, SURVIVAL_STUDY
from pymim.report.blocks import Paragraph

_QUICK_REPLICATES = 60
_KEYS = ["scenario", "method"]
_TRIAL = replace(STRONG, n=200)
_ALL = "log-hr,rmst,survival"
CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "piecewise": (
        "The piecewise model against stan_glm, with coxph on each synthesis",
        {"family": "piecewise", "scale": _ALL, "knots": "0.5,1,1.6", "M": 400},
    ),
    "weibull": (
        "Weibull, robust, in a weighted target with its sampling error",
        {
            "family": "weibull",
            "variance": "robust",
            "target_weights": "w",
            "target_uncertainty": True,
            "method": "bayes",
        },
    ),
    "gompertz": (
        "Gompertz, in fixed syntheses",
        {"family": "gompertz", "synthesis": "fixed", "scale": "rmst"},
    ),
    "lognormal": (
        "Log-normal, by subgroup, with Student t priors",
        {"family": "lognormal", "by": "z", "prior": "student_t(5, 0, 2)", "method": "bayes"},
    ),
    "loglogistic": (
        "Log-logistic, with three arms",
        {"family": "loglogistic", "treatment": "arm", "scale": "log-hr,survival"},
    ),
    "gengamma": ("Generalized gamma", {"family": "gengamma", "scale": "log-hr,rmst"}),
    "gengamma-delta": (
        "Generalized gamma, by the delta method",
        {"family": "gengamma", "method": "delta", "scale": "rmst"},
    ),
    "spline": (
        "A spline baseline in each arm",
        {"family": "spline", "arm_models": "separate", "scale": "rmst"},
    ),
    "baselines": (
        "The default for a restricted mean, a piecewise baseline in each arm, against stan_glm",
        {"scale": "rmst", "method": "bayes"},
    ),
    "baselines-weibull": (
        "A Weibull shape for each of three arms, with shared coefficients",
        {"family": "weibull", "arm_models": "baselines", "treatment": "arm", "scale": "survival"},
    ),
    "baselines-lognormal": (
        "A log-normal spread for each arm, with the robust variance",
        {"family": "lognormal", "arm_models": "baselines", "method": "delta", "variance": "robust"},
    ),
    "plateau": (
        "The knots of each arm on a plateau",
        {"outcome": "Surv(cured, event)", "scale": "survival", "method": "delta", "horizon": 10},
    ),
    "survival-qr": (
        "The exponential model with QR priors, against stan_glm",
        {"family": "exponential", "prior_scaling": "qr", "method": "bayes", "scale": "rmst"},
    ),
    "survival-delta": (
        "The delta method for the piecewise model, with clusters, in the population",
        {
            "method": "delta",
            "scale": _ALL,
            "cluster": "site",
            "target": None,
            "target_uncertainty": True,
        },
    ),
    "survival-bootstrap": (
        "The bootstrap of the exponential model",
        {"method": "bootstrap", "family": "exponential", "resamples": 200},
    ),
}


def _analysis(name: str) -> Result:
    index, target = _TRIAL.generate(SEED)
    index = index.assign(
        site=index.index // 5, arm=index["trt"] * np.resize([1, 1, 2, 2], len(index))
    )
    index["cured"] = index["time"].where(index["event"] == 1, 10 * index["time"])
    target = target.assign(w=np.exp(target["x"] / 2))[::2]
    defaults = {"treatment": "trt", "target": target, "M": 150, "horizon": 1.8}
    options: dict[str, Any] = defaults | CASES[name][1]
    outcome = options.pop("outcome", "Surv(time, event)")
    formula = f"{outcome} ~ factor({options['treatment']}) + x + z"
    return analyse_quietly(formula, index, seed=SEED, **options)


@functools.cache
def _answer(name: str) -> Answer:
    return live_answer(_analysis(name))


def _against_r(name: str, context: Context) -> Evidence:
    comparison = judge(_analysis(name), _answer(name), "live", share=1 / len(CASES))
    has_fit = "plug-in estimate" in [check.name for check in comparison.checks]
    checks = [*comparison.checks, holds("maximum likelihood compared", has_fit, True)]
    return Evidence(checks, "live", data={"unchecked": comparison.unchecked})


def _piecewise_and_controls(context: Context) -> Evidence:
    """Together, since they share one run of rstanarm."""

    def verdict(fault: Fault) -> str:
        with fault.active():
            failures = judge(_analysis("piecewise"), _answer("piecewise"), "live").failures
        return "fails" if fault.caught_by in failures else "passes"

    evidence = _against_r("piecewise", context)
    controls = [
        holds(f"'{fault.caught_by}' with the fault: {fault.description}", verdict(fault), "fails")
        for fault in SURVIVAL_FAULTS.values()
    ]
    return replace(evidence, comparisons=evidence.comparisons + controls)


def _long_run(context: Context) -> Evidence:
    """Bias, standard error and coverage for times to events."""

    def run(names: list[str], replicates: range) -> pd.DataFrame:
        scenarios = tuple(scenario for scenario in SURVIVAL_STUDY if scenario.name in names)
        return further_replicates(scenarios, replicates, SEED, context.jobs)

    planned = range(1, context.replicates(_QUICK_REPLICATES) + 1)
    table = run([scenario.name for scenario in SURVIVAL_STUDY], planned)
    judged = with_bias_and_std_error(
        judge_coverage(table, _KEYS, run if context.level == "full" else None),
        criteria.nearly_unbiased,
    )
    marginal = STRONG.truth_of(STRONG.methods[0])
    words = (
        f"Here a bias may also be a tenth of the standard error. In '{STRONG.name}' the true "
        f"marginal log hazard ratio is {marginal:.3f}, and the conditional one -0.7."
    )
    return Evidence(
        [check for row in judged for check in row.checks],
        blocks=[*performance_blocks(judged), Paragraph(words)],
        data=[row.measures for row in judged],
    )


VALIDATIONS = [
    Validation(
        "r.piecewise",
        _piecewise_and_controls,
        f"{CASES['piecewise'][0]}; and its negative controls",
        needs_r=True,
    ),
    *(
        Validation(f"r.{name}", functools.partial(_against_r, name), title, needs_r=True)
        for name, (title, _) in list(CASES.items())[1:]
    ),
    Validation("study.survival", _long_run, uses_all_cores=True),
]
