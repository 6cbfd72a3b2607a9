"""A simulation with a known truth for each estimator."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymim.errors import EstimationError
from pymim.evidence.studies import cases, wrong_models
from pymim.evidence.studies.cases import (
    Case,
    Rng,
    case_effects,
    glm_case,
    replicate_seeds,
    replicate_table,
)
from pymim.evidence.studies.replicate import FIGURES, Row
from pymim.support.arrays import Array

SYNTHESES = 400
_DELTA: dict[str, Any] = {"method": "delta"}
DESIGNS: dict[str, Callable[[Rng], Case]] = {
    "Linear model, R² = 0.8": cases.prognostic_linear_case,
    "Probit, risk difference": partial(glm_case, link="probit", scale="rd"),
    "Cloglog, log risk ratio": partial(glm_case, link="cloglog", scale="log-rr"),
    "Poisson with an offset": cases.rates_case,
    "Negative binomial": partial(
        glm_case, family="negative-binomial", link="log", scale="log-rr", size=400
    ),
    "Gamma": partial(glm_case, family="gamma", link="log", scale="log-rr", size=400),
    "Bayesian G-computation": partial(glm_case, method="bayes"),
    "Pooling by simulation": partial(glm_case, pooling="simulation"),
    "Satterthwaite's df, M = 50": partial(glm_case, pooling="satterthwaite", M=50),
    "Student t and Cauchy priors": partial(
        glm_case, prior="student_t(3, 0, 2.5)", prior_intercept="cauchy(0, 10)"
    ),
    "Laplace priors": partial(glm_case, prior="laplace(0, 2.5, autoscale = TRUE)"),
    "Sceptical interaction prior": cases.sceptical_case,
    "Outcomes missing at random": cases.missing_outcomes_case,
    "A model for each arm": cases.unequal_variances_case,
    "M raised to a target error": partial(glm_case, M=100, target_mcse=0.009),
    "Target from a summary": cases.summary_target_case,
    "Anchored indirect comparison": cases.indirect_case,
    "Weighted target": cases.weighted_case,
    "Three arms": partial(glm_case, arms=3, size=1200),
    "Subgroups": cases.subgroups_case,
    "Target's sampling error": cases.uncertain_target_case,
    "Delta method": partial(glm_case, method="delta"),
    "Delta method: robust": partial(wrong_models.overdispersed, **_DELTA, variance="robust"),
    "Delta method: clusters": partial(wrong_models.randomized_sites, **_DELTA, cluster="unit"),
    "Delta method: target's sampling error": partial(
        wrong_models.heterogeneous,
        formula="y ~ trt * x",
        **_DELTA,
        variance="robust",
        target_uncertainty=True,
    ),
    "Ye's variance, interaction left out": partial(
        wrong_models.heterogeneous, formula="y ~ trt + x", **_DELTA, variance="ye"
    ),
    "Ye's variance: strata": partial(wrong_models.stratified, **_DELTA, strata="stratum"),
    "Bayesian G-computation: robust": partial(
        wrong_models.unequal_variances, method="bayes", variance="robust"
    ),
    "Bootstrap of 20 clusters": partial(
        wrong_models.randomized_sites, method="bootstrap", cluster="unit"
    ),
    "Missing covariates, dropped": partial(cases.incomplete_case, missing="drop"),
    "Missing covariates, imputed": partial(cases.incomplete_case, missing="impute"),
    "Joint outcomes": cases.joint_case,
}
UNDER_NUTS = ("Missing covariates, imputed", "Joint outcomes")
BIASED = "Missing covariates, dropped"  # there to show what imputation corrects


def _difference(figures: list[dict[str, float]], covariance: Array) -> dict[str, float]:
    """Of two effects. Its coverage tests their covariance."""
    estimate = figures[0]["estimate"] - figures[1]["estimate"]
    variance = covariance[0, 0] + covariance[1, 1] - 2 * covariance[0, 1]
    half_width = special.ndtri(0.975) * np.sqrt(variance)
    values = [estimate, variance, estimate - half_width, estimate + half_width]
    return dict(zip(FIGURES, values, strict=True))


def _replicate(task: tuple[str, int, int], syntheses: int = SYNTHESES) -> list[Row]:
    name, replicate, seed = task
    # Dropping and imputing meet the same data sets.
    rng, own_seed = replicate_seeds(name.split(",")[0], replicate, seed)
    case = DESIGNS[name](rng)
    options = {"M": case.options.get("M", syntheses), "seed": own_seed}
    count = len(case.truths)
    try:
        result = case_effects(case, **options)
    except EstimationError:
        figures = [dict.fromkeys(FIGURES, np.nan)] * (3 if count == 2 else count)
    else:
        figures = [{name: getattr(e, name) for name in FIGURES} for e in result.effects]
        if count == 2 and result.covariance is not None:
            figures.append(_difference(figures, result.covariance))
    labels = ["first", "second", "difference"] if count == 2 else [""]
    truths = case.truths + ([case.truths[0] - case.truths[1]] if count == 2 else [])
    return [
        {"design": name, "effect": label, "replicate": replicate, "truth": truth} | row
        for label, truth, row in zip(labels, truths, figures, strict=True)
    ]


def estimator_replicates(
    names: Iterable[str],
    replicates: range,
    jobs: int | None = None,
    seed: int = 1,
    syntheses: int = SYNTHESES,
) -> pd.DataFrame:
    """A row for each design, replicate and effect."""
    return replicate_table(
        partial(_replicate, syntheses=syntheses), list(names), replicates, jobs, seed
    )
