"""The averaging of models against R: LOO and stacking by loo, and the mixture's pooling."""

from typing import Any

import numpy as np

from pymim.bridge.r_engine import call_job
from pymim.crosscheck.checks import Check, exact, staged
from pymim.estimators import model_averaging
from pymim.models.criteria import leave_one_out, row_log_likelihoods
from pymim.results.findings import Findings
from pymim.stages.pooling import pool_analyses

UNCHECKED = [
    "The marginal likelihoods: R has no counterpart, and the dossier checks them by quadrature.",
    "Each row's likelihood for LOO: R is given Python's.",
]


def averaging_checks(python: Findings) -> list[Check]:
    likelihoods, columns = [], []
    for model in python.estimation.models:
        first_stage, posterior = model.problem.first_stage, model.estimation.posterior
        assert posterior
        draws = first_stage.by_regression(np.concatenate(posterior.chains))
        pairs = list(zip(first_stage.regressions, draws, strict=True))
        likelihoods.append(np.hstack([row_log_likelihoods(*pair) for pair in pairs]))
        columns.append(leave_one_out(first_stage.regressions, draws).elpd)
    request: dict[str, Any] = {"likelihoods": likelihoods}
    if analyses := python.estimation.analyses:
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
        pooled = [effect.variance for effect in pool_analyses(analyses, "rules", 0.95, 0).effects]
        checks.append(exact("pooled variance of the mixture", pooled, answer["pooled"]["variance"]))
    return staged("Pooling", checks)
