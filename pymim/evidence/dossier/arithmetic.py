"""Single stages, against worked examples and statsmodels."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from pymim.api import engine
from pymim.api.scenarios import STUDIES, Scenario
from pymim.bridge.checks import Check, Pair, exact, within_error
from pymim.endpoints.user_analyses import analyses_from
from pymim.errors import NegativeVarianceError
from pymim.estimators.bayesian import Mim
from pymim.evidence.dossier.validation import (
    SEED,
    Context,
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


def _pooling(context: Context) -> Iterator[Check]:
    """The pooling rules, against a worked example.

    For estimates 1 to 5, each with variance 0.5, b is 2.5 and the variance 1.2 b - 0.5 = 2.5.
    """
    analyses = analyses_from([1, 2, 3, 4, 5], [0.5] * 5)
    dfs = {"rules": 4 * (7 / 6) ** 2, "satterthwaite": 4 * (5 / 6) ** 2, "normal": math.inf}
    for method, df in dfs.items():
        pooled, upper = pool(analyses, method, 0.95, SEED), 3 + stats.t.ppf(0.975, df) * 2.5**0.5
        yield exact(f"{method}: estimate", pooled.estimate, 3)
        yield exact(f"{method}: variance", pooled.variance, 2.5)
        yield exact(f"{method}: upper bound", pooled.conf_high, upper)
    # A second effect, 2 1 4 3 5, has covariance 2 with the first: 1.2 * 2 - 0.1 = 2.3.
    both = analyses_from([[1, 2], [2, 1], [3, 4], [4, 3], [5, 5]], [[[0.5, 0.1], [0.1, 0.5]]] * 5)
    yield exact("matrix rule", pool(both, "rules", 0.95, SEED).covariance, [[2.5, 2.3], [2.3, 2.5]])
    simulated = pool(analyses_from([1, 2, 3, 4, 5], [2] * 5), "simulation", 0.95, SEED).diagnostics
    share, count = stats.chi2.sf(4 * 2.5 / 2, 4), simulated["simulation_draws"]
    found, error = simulated["negative_variance_draws"] / count, math.sqrt(share / count)
    yield within_errors("share of negative variance draws", found, share, error, 4)
    try:
        outcome = str(pool(analyses_from([1, 2, 3], [9] * 3), "rules", 0.95, SEED).variance)
    except NegativeVarianceError:
        outcome = "refused"
    yield holds("a negative pooled variance", outcome, "refused")


def _second_stage(context: Context) -> Iterator[Check]:
    """The closed-form second stage, against statsmodels' GLM on each synthesis."""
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
        rng = generator(SEED, Stream.DATA, number)
        case = glm_case(rng, family, link, scale, size=150, arms=3, target_size=3000)
        result = analyse_case(case, synthesis=synthesis, M=8, seed=SEED)
        ours, name = analyze(result.syntheses)[0], f"{family}, {scale}, {synthesis}"
        theirs = result.problem.trial.endpoint.analyze_by_glm(result.syntheses)
        spread = result.effects[0].std_error
        yield exact(f"{name}: estimates", ours.estimates, theirs.estimates, "iterative", spread)
        yield exact(f"{name}: covariance", ours.within, theirs.within, "iterative")


def _maximum_likelihood(context: Context) -> Iterator[Check]:
    """Maximum-likelihood G-computation, against statsmodels."""
    import statsmodels.api as sm

    links = sm.families.links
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
        name = f"{family}, {link}: plug-in difference"
        yield exact(name, ours.effect.plug_in, active - control, "iterative", ours.std_error)


def _auto_design(scenario: Scenario) -> str:
    return Mim().resolve_for_r(Task(scenario, 1, "python", SEED).problem())[1].name


def _synthesis_design(context: Context) -> Iterator[Check]:
    """The choice of synthesis design."""
    for scenario in STUDIES["main"][:2]:
        yield holds(f"auto in {scenario.name}", _auto_design(scenario), "fixed")
    # Fixed synthesis would understate the standard error by about 2% here.
    slight = _auto_design(STUDIES["appendix"][0])
    yield holds("auto in a trial that is its own target", slight, "resampled")
    strong = (
        Task(STUDIES["prognostic"][2], 1, "python", SEED).problem().with_settings(syntheses=4000)
    )
    auto, fixed = (engine.run(strong.with_settings(synthesis=name)) for name in ("auto", "fixed"))
    bayes = engine.run(strong.with_settings(method="bayes", seed=SEED))
    forecast = (1 - fixed.diagnostics["fixed_understatement"]) ** 2 * bayes.variance
    errors = [math.hypot(x.effect.variance_mcse, bayes.effect.variance_mcse) for x in (auto, fixed)]
    pairs = [
        Pair(
            "resampled variance, against the posterior's", auto.variance, bayes.variance, errors[0]
        ),
        Pair("fixed variance, against its forecast shortfall", fixed.variance, forecast, errors[1]),
    ]
    yield holds("auto with a prognostic slope of 2.5", auto.settings["synthesis"], "resampled")
    codes = [w.code for w in fixed.warnings]
    yield holds("warning when fixed is forced there", codes, ["fixed-understates"])
    yield from within_error(pairs, 4000)


def _monte_carlo_error(context: Context) -> Iterator[Check]:
    """Monte Carlo errors."""
    case, runs = glm_case(generator(SEED, Stream.DATA), size=300, target_size=500), 100
    effects = [analyse_case(case, M=400, seed=seed).effect for seed in range(runs)]
    for figure, error in {
        "estimate": "mcse",
        "variance": "variance_mcse",
        "conf_low": "conf_low_mcse",
    }.items():
        spread = np.std([getattr(effect, figure) for effect in effects], ddof=1)
        reported = np.mean([getattr(effect, error) for effect in effects])
        name = f"{error}, against {runs} runs"
        yield within_errors(name, reported, spread, spread / math.sqrt(2 * runs), 4)
    precise = analyse_case(case, M=100, target_mcse=0.005, seed=SEED)
    yield within("error after M was raised", precise.mcse, 0, 0.005, "The target asked for.")


VALIDATIONS = [
    Validation("arithmetic.pooling", _pooling),
    Validation("arithmetic.second-stage", _second_stage),
    Validation("arithmetic.likelihood", _maximum_likelihood),
    Validation("arithmetic.synthesis", _synthesis_design),
    Validation("arithmetic.monte-carlo", _monte_carlo_error),
]
