"""Agreement with R: whole analyses, design matrices and the sampler's diagnostics."""

import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymim.api.compare import compare_quietly
from pymim.api.comparison import Comparison
from pymim.api.judging import judge, live_answer
from pymim.api.prepare import read_problem
from pymim.bridge.checks import Check, exact
from pymim.bridge.engine import ask_r_for_designs
from pymim.bridge.installation import r_is_available
from pymim.bridge.session import call_r
from pymim.bridge.stage_checks import design_checks
from pymim.evidence.dossier.validation import SEED, Context, Evidence, Validation, holds
from pymim.evidence.studies import cases
from pymim.evidence.studies.wrong_models import overdispersed, randomized_sites, stratified
from pymim.models.sampling.diagnostics import convergence
from pymim.report.blocks import TextTable
from pymim.support.randomness import Stream, generator
from pymim.support.resources import resource

_SMALL: dict[str, Any] = {"size": 240, "target_size": 400}
_DRAWS = 300


def _case(
    family: str = "binomial", link: str = "logit", scale: str = "log-or", **options: Any
) -> Callable[[cases.Rng], cases.Case]:
    return partial(cases.glm_case, family=family, link=link, scale=scale, **_SMALL | options)


def _indirect(rng: cases.Rng) -> cases.Case:
    options = {
        "target_summary": cases.published_summary(),
        "comparator_estimate": -0.2,
        "comparator_std_error": 0.15,
        "method": "bayes",
    }
    return cases.Case(_case()(rng).index, [], options)


def _joint(rng: cases.Rng) -> cases.Case:
    case = cases.joint_case(rng, size=_SMALL["size"])
    return replace(case, options={"target": case.options["target"][: _SMALL["target_size"]]})


def _clusters(rng: cases.Rng, **options: Any) -> cases.Case:
    """Of unequal sizes."""
    case = randomized_sites(rng, cluster="unit", **options)
    return replace(case, index=case.index[rng.random(len(case.index)) < 0.4], formula="y ~ trt * x")


CASES: dict[str, tuple[str, Callable[[cases.Rng], cases.Case]]] = {
    "logit-rd": (
        "Logit link, risk difference, normal pooling",
        _case(scale="rd", pooling="normal"),
    ),
    "scales": ("Three scales from one fit", _case(scale="rd,log-or,log-rr", arms=3)),
    "probit": (
        "Probit link, log risk ratio, Satterthwaite's df, 80% intervals",
        _case(link="probit", scale="log-rr", pooling="satterthwaite", conf_level=0.8),
    ),
    "cloglog": (
        "Cloglog link, log odds ratio, resampled, pooled by simulation",
        _case(link="cloglog", synthesis="resampled", pooling="simulation"),
    ),
    "gaussian": (
        "Gaussian, mean difference, a model for each arm",
        _case("gaussian", "identity", "md", arm_models="separate"),
    ),
    "poisson": ("Poisson with an offset, log rate ratio", partial(cases.rates_case, **_SMALL)),
    "negative-binomial": (
        "Negative binomial, log ratio of means",
        _case("negative-binomial", "log", "log-rr"),
    ),
    "hmc": (
        "The Hamiltonian sampler: negative binomial, Student t priors",
        _case(
            "negative-binomial",
            "log",
            "log-rr",
            method="bayes",
            sampler="laplace-hmc",
            prior="student_t(5, 0, 1)",
        ),
    ),
    "gamma": ("Gamma, mean difference", _case("gamma", "log", "md")),
    "priors": (
        "Student t, sceptical, named and dispersion priors",
        _case(
            "gaussian",
            "identity",
            "md",
            method="bayes",
            prior="student_t(7, 0, 1, autoscale = TRUE)",
            prior_interactions="normal(0, 0.1)",
            prior_coefficients={"z": "normal(1, 0.2)"},
            prior_intercept="cauchy(0, 5)",
            prior_aux="normal(0, 2)",
        ),
    ),
    "laplace": (
        "Laplace priors, Bayesian G-computation",
        _case(method="bayes", prior="laplace(0, 0.3)"),
    ),
    "mixed-priors": (
        "Laplace priors mixed with others, on Python's draws",
        _case(prior_interactions="laplace(0, 0.3)", prior_coefficients={"z": "cauchy(0, 1)"}),
    ),
    "qr": (
        "Serum sodium as an effect modifier, against stan_glm with QR = TRUE",
        partial(cases.laboratory_case, mean=140, sd=3),
    ),
    "qr-mixed": (
        "QR priors beside a sceptical prior on the interaction, under the probit link",
        lambda rng: cases.in_other_units(
            _case(link="probit")(rng), method="bayes", prior_interactions="normal(0, 0.1)"
        ),
    ),
    "joint": ("Joint outcomes, on Python's draws", _joint),
    "imputation": (
        "Imputation in the trial and the target, on Python's draws",
        partial(cases.incomplete_case, missing="impute"),
    ),
    "arms": ("Three arms, by subgroup", _case(arms=3, by="z")),
    "weights": (
        "A weighted target with its sampling error",
        partial(cases.weighted_case, target_uncertainty=True, **_SMALL),
    ),
    "weighted-counts": (
        "Counts, resampled from a weighted target",
        partial(cases.weighted_case, family="poisson", link="log", scale="md", **_SMALL),
    ),
    "bootstrap": ("The bootstrap", _case(method="bootstrap")),
    "robust": ("MIM with the robust variance", partial(overdispersed, variance="robust")),
    "cluster": (
        "Bayesian G-computation with clusters",
        partial(_clusters, method="bayes", arm_models="separate"),
    ),
    "cluster-bootstrap": ("The bootstrap of clusters", partial(_clusters, method="bootstrap")),
    "delta": (
        "The delta method: gamma, three arms, by subgroup, with the target's sampling error",
        _case("gamma", "log", "log-rr", arms=3, by="z", method="delta", target_uncertainty=True),
    ),
    "delta-robust": (
        "The delta method with the sandwich, under the probit link",
        _case(link="probit", method="delta", variance="robust"),
    ),
    "delta-cluster": (
        "The delta method with clusters, in the population",
        partial(_clusters, method="delta", target_uncertainty=True),
    ),
    "ye": ("Ye's variance, with strata", partial(stratified, method="delta", strata="stratum")),
    "indirect": ("A target from a summary, and an indirect comparison", _indirect),
}


def _evidence(comparison: Comparison) -> Evidence:
    return Evidence(
        comparison.checks, comparison.reference, data={"unchecked": comparison.unchecked}
    )


def _paper(context: Context) -> Evidence:
    """The paper's analysis: logit link, log odds ratio, combining rules."""
    return _evidence(compare_quietly(None, None, None, recorded=not r_is_available()))


def _authors(context: Context) -> Evidence:
    """The authors' own functions."""
    comparisons = {
        method: compare_quietly(None, None, None, context.authors_code, method=method)
        for method in ("mim", "bootstrap")
    }
    checks: list[Check] = []
    for method, each in comparisons.items():
        checks += [replace(check, name=f"{method}: {check.name}") for check in each.checks]
    r = comparisons["mim"].r
    return Evidence(checks, "authors", data=r and r.provenance["authors_code"])


def _against_r(name: str, context: Context) -> Evidence:
    case = CASES[name][1](generator(SEED, Stream.DATA, zlib.crc32(name.encode())))
    python = cases.analyse_case(case, M=_DRAWS, resamples=_DRAWS, seed=SEED)
    comparison = judge(python, live_answer(python), "live", share=1 / len(CASES))
    evidence = _evidence(comparison)
    if python.problem.trial.incomplete:
        return evidence
    is_compared = "plug-in estimate" in [check.name for check in comparison.checks]
    extra = holds("maximum likelihood compared", is_compared, True)
    return replace(evidence, comparisons=[*evidence.comparisons, extra])


def formula_data() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The target has other values, a wider range, and lacks a level of each factor."""
    rng = generator(SEED, Stream.DATA)

    def rows(size: int, spread: float, levels: slice) -> pd.DataFrame:
        stages = ["low", "mid", "high"]
        columns = {
            "x": rng.normal(0, spread, size),
            "w": rng.gamma(4, spread, size),
            "k": rng.integers(1, 4, size),
            "site": rng.choice(["a", "B", "c"][levels], size),
            "sex": rng.choice(["F", "M"], size),
            "stage": pd.Categorical(rng.choice(stages[levels], size), stages, ordered=True),
            "flag": rng.random(size) < 0.5,
            "BMI (kg/m2)": rng.normal(26, 3, size),
            "age.years": rng.integers(30, 80, size),
            "class": rng.choice(["p q", "r"], size),
        }
        return pd.DataFrame(columns)

    index = rows(400, 1, slice(None)).assign(trt=np.arange(400) % 2, y=rng.poisson(2, 400))
    return index, rows(60, 1.6, slice(1, None))


def listed_formulas() -> list[str]:
    lines = (resource("validation") / "formulas.txt").read_text(encoding="utf-8").splitlines()
    return [line for line in lines if line and not line.startswith("#")]


def _formulas(context: Context) -> Evidence:
    """Design matrices, against model.matrix."""
    index, target = formula_data()
    comparisons: list[Check] = []
    rows = []
    for formula in listed_formulas():
        problem = read_problem(formula, index, "trt", target=target, family="poisson")
        checks = list(design_checks(problem, ask_r_for_designs(problem)))
        comparisons += [replace(check, name=f"{formula}: {check.name}") for check in checks]
        verdicts = ["pass" if check.passed else "fail" for check in checks]
        rows.append([formula, str(len(problem.first_stage.parameter_names)), *verdicts])
    table = TextTable(["Formula", "Columns", "Names", "Trial, to 1e-9", "Target, to 1e-9"], rows)
    return Evidence(comparisons, "live", [table])


def awkward_chains() -> dict[str, np.ndarray]:
    """(chains, draws) each."""
    rng = generator(SEED, Stream.DATA)
    noise = rng.standard_normal((2, 501))
    wandering, alternating = noise.copy(), noise.copy()
    for at in range(1, 501):
        wandering[:, at] += 0.9 * wandering[:, at - 1]
        alternating[:, at] -= 0.4 * alternating[:, at - 1]
    return {
        "independent": noise,
        "autocorrelated": wandering,
        "antithetic": alternating,
        "chains apart": noise + np.array([[0], [0.5]]),
        "heavy tails": rng.standard_cauchy((2, 501)),
        "repeated draws": np.repeat(noise[:, :167], 3, axis=1),
    }


def _diagnostics(context: Context) -> Evidence:
    """R-hat and effective sample sizes, against the posterior package."""
    chains = awkward_chains()
    draws = np.array(list(chains.values()))
    ours, theirs = convergence(draws), call_r("diagnostics", {"draws": draws.T})[0]
    checks = [
        exact(f"{name}: {measure}", getattr(ours, measure)[at], values[at])
        for at, name in enumerate(chains)
        for measure, values in theirs.items()
    ]
    return Evidence(checks, "live")


AUTHORS = Validation("r.authors", _authors, needs_r=True)
VALIDATIONS = [
    Validation("r.paper", _paper),
    *(
        Validation(f"r.{name}", partial(_against_r, name), title, needs_r=True)
        for name, (title, _) in CASES.items()
    ),
    Validation("r.formulas", _formulas, needs_r=True),
    Validation("r.diagnostics", _diagnostics, needs_r=True),
]
