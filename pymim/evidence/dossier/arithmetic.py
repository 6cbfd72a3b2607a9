"""Single stages, against worked examples and statsmodels."""

import math

import numpy as np
import pandas as pd
from scipy import stats

from pymim.api import engine
from pymim.api.scenarios import STUDIES, Scenario
from pymim.bridge.checks import Pair, exact, within_error
from pymim.endpoints.user_analyses import analyses_from
from pymim.errors import NegativeVarianceError
from pymim.estimators.bayesian import Mim
from pymim.evidence.dossier.validation import (
    SEED,
    Context,
    Evidence,
    Validation,
    holds,
    within,
    within_errors,
)
from pymim.evidence.studies.cases import analyse_case, glm_case
from pymim.evidence.studies.replicate import Task
from pymim.stages.analyze import analyze
from pymim.stages.pool import pool
from pymim.support.randomness import Stream, generator


def _pooling(context: Context) -> Evidence:
    """For estimates 1 to 5, each with variance 0.5: b = 2.5, and the variance is 1.2 b - 0.5 =
    2.5."""
    analyses, comparisons = analyses_from([1, 2, 3, 4, 5], [0.5] * 5), []
    for method, df in {
        "rules": 4 * (7 / 6) ** 2,
        "satterthwaite": 4 * (5 / 6) ** 2,
        "normal": math.inf,
    }.items():
        pooled = pool(analyses, method, 0.95, SEED)
        comparisons += [
            exact(f"{method}: estimate", pooled.estimate, 3),
            exact(f"{method}: variance", pooled.variance, 2.5),
            exact(
                f"{method}: upper bound",
                pooled.conf_high,
                3 + stats.t.ppf(0.975, df) * math.sqrt(2.5),
            ),
        ]
    # A second effect, 2 1 4 3 5, has covariance 2 with the first: 1.2 * 2 - 0.1 = 2.3.
    both = analyses_from([[1, 2], [2, 1], [3, 4], [4, 3], [5, 5]], [[[0.5, 0.1], [0.1, 0.5]]] * 5)
    comparisons.append(
        exact(
            "matrix rule",
            pool(both, "rules", 0.95, SEED).covariance,
            [[2.5, 2.3], [2.3, 2.5]],
        )
    )
    simulated = pool(analyses_from([1, 2, 3, 4, 5], [2] * 5), "simulation", 0.95, SEED).diagnostics
    share, count = stats.chi2.sf(4 * 2.5 / 2, 4), simulated["simulation_draws"]
    comparisons.append(
        within(
            "share of negative variance draws",
            simulated["negative_variance_draws"] / count,
            share,
            4 * math.sqrt(share / count),
            "Four binomial standard errors.",
        )
    )
    try:
        outcome = (
            f"variance {pool(analyses_from([1, 2, 3], [9] * 3), 'rules', 0.95, SEED).variance:g}"
        )
    except NegativeVarianceError:
        outcome = "refused"
    return Evidence([*comparisons, holds("a negative pooled variance", outcome, "refused")])


def _second_stage(context: Context) -> Evidence:

    comparisons = []
    for number, (family, link, scale, synthesis) in enumerate(
        [
            ("binomial", "logit", "log-or", "fixed"),
            ("binomial", "logit", "rd", "resampled"),
            ("binomial", "probit", "log-rr", "fixed"),
            ("gaussian", "identity", "md", "resampled"),
            ("poisson", "log", "log-rr", "fixed"),
            ("poisson", "log", "md", "resampled"),
            ("gamma", "log", "log-rr", "resampled"),
        ]
    ):
        case = glm_case(
            generator(SEED, Stream.DATA, number),
            family,
            link,
            scale,
            size=150,
            arms=3,
            target_size=3000,
        )
        result = analyse_case(case, synthesis=synthesis, M=8, seed=SEED)
        ours, name = analyze(result.syntheses)[0], f"{family}, {scale}, {synthesis}"
        theirs = result.problem.trial.endpoint.analyze_by_glm(result.syntheses)
        comparisons += [
            exact(
                f"{name}: estimates",
                ours.estimates,
                theirs.estimates,
                "iterative",
                result.effects[0].std_error,
            ),
            exact(f"{name}: covariance", ours.within, theirs.within, "iterative"),
        ]
    return Evidence(comparisons)


def _maximum_likelihood(context: Context) -> Evidence:
    import statsmodels.api as sm

    links, comparisons = sm.families.links, []
    families = {
        ("binomial", "logit"): sm.families.Binomial(),
        ("binomial", "probit"): sm.families.Binomial(links.Probit()),
        ("binomial", "cloglog"): sm.families.Binomial(links.CLogLog()),
        ("gaussian", "identity"): sm.families.Gaussian(),
        ("poisson", "log"): sm.families.Poisson(),
        ("gamma", "log"): sm.families.Gamma(links.Log()),
    }

    def design(rows: pd.DataFrame) -> np.ndarray:
        return np.column_stack(
            [np.ones(len(rows)), rows["trt"], rows["x"], rows["z"], rows["trt"] * rows["x"]]
        )

    for number, ((family, link), theirs) in enumerate(families.items()):
        case = glm_case(generator(SEED, Stream.DATA, number), family, link, "md", size=300)
        fit = sm.GLM(case.index["y"].to_numpy(), design(case.index), theirs).fit(
            tol=1e-12, tol_criterion="params"
        )
        control, active = (
            fit.predict(design(case.options["target"].assign(trt=trt))).mean() for trt in (0, 1)
        )
        ours = analyse_case(case, method="bootstrap", resamples=20, seed=SEED)
        comparisons.append(
            exact(
                f"{family}, {link}: plug-in difference",
                ours.effect.plug_in,
                active - control,
                "iterative",
                ours.std_error,
            )
        )
    return Evidence(comparisons)


def _auto_design(scenario: Scenario) -> str:
    return Mim().resolve_for_r(Task(scenario, 1, "python", SEED).problem())[1].name


def _synthesis_design(context: Context) -> Evidence:
    comparisons = [
        holds(
            f"auto in {scenario.name}",
            _auto_design(scenario),
            "fixed",
        )
        for scenario in STUDIES["main"][:2]
    ]
    # Fixed synthesis would understate the standard error by about 2% here.
    slight = _auto_design(STUDIES["appendix"][0])
    comparisons.append(holds("auto in a trial that is its own target", slight, "resampled"))
    strong = (
        Task(STUDIES["prognostic"][2], 1, "python", SEED).problem().with_settings(syntheses=4000)
    )
    auto, fixed = (engine.run(strong.with_settings(synthesis=name)) for name in ("auto", "fixed"))
    bayes = engine.run(strong.with_settings(method="bayes", seed=SEED))
    forecast = (1 - fixed.diagnostics["fixed_understatement"]) ** 2 * bayes.variance
    pairs = [
        Pair(
            name,
            result.variance,
            reference,
            math.hypot(result.effect.variance_mcse, bayes.effect.variance_mcse),
        )
        for name, result, reference in [
            ("resampled variance, against the posterior's", auto, bayes.variance),
            ("fixed variance, against its forecast shortfall", fixed, forecast),
        ]
    ]
    return Evidence(
        [
            *comparisons,
            holds("auto with a prognostic slope of 2.5", auto.settings["synthesis"], "resampled"),
            holds(
                "warning when fixed is forced there",
                [w.code for w in fixed.warnings],
                ["fixed-understates"],
            ),
            *within_error(pairs, 4000),
        ]
    )


def _monte_carlo_error(context: Context) -> Evidence:
    case, runs = glm_case(generator(SEED, Stream.DATA), size=300, target_size=500), 100
    effects = [analyse_case(case, M=400, seed=seed).effect for seed in range(runs)]
    comparisons = []
    for figure, error in {
        "estimate": "mcse",
        "variance": "variance_mcse",
        "conf_low": "conf_low_mcse",
    }.items():
        spread = np.std([getattr(effect, figure) for effect in effects], ddof=1)
        reported = np.mean([getattr(effect, error) for effect in effects])
        name = f"{error}, against {runs} runs"
        comparisons.append(within_errors(name, reported, spread, spread / math.sqrt(2 * runs), 4))
    precise = analyse_case(case, M=100, target_mcse=0.005, seed=SEED)
    return Evidence(
        [
            *comparisons,
            within("error after M was raised", precise.mcse, 0, 0.005, "The target asked for."),
        ]
    )


VALIDATIONS = [
    Validation("arithmetic.pooling", "The pooling rules, against a worked example", _pooling),
    Validation(
        "arithmetic.second-stage",
        "The closed-form second stage, against statsmodels' GLM on each synthesis",
        _second_stage,
    ),
    Validation(
        "arithmetic.likelihood",
        "Maximum-likelihood G-computation, against statsmodels",
        _maximum_likelihood,
    ),
    Validation("arithmetic.synthesis", "The choice of synthesis design", _synthesis_design),
    Validation("arithmetic.monte-carlo", "Monte Carlo errors", _monte_carlo_error),
]
