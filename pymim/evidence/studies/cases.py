"""Data sets with a known truth, for the simulations beyond the paper's own study.

Each function makes one data set and says how to analyse it. Truths are averages of the true
conditional means over the target, written here without pymim's model code.
"""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymim.api import engine
from pymim.api.analysis import solve
from pymim.api.prepare import read_problem
from pymim.api.result import Result
from pymim.endpoints.survival.extrapolation import extrapolated
from pymim.errors import EstimationError
from pymim.estimands.effects import Effects
from pymim.evidence.studies.replicate import FIGURES, Row
from pymim.support.arrays import Array
from pymim.support.progress import hidden_progress, progress_bar
from pymim.support.randomness import Stream, derived_seed, generator
from pymim.support.workers import run_tasks

Rng = np.random.Generator
FORMULA = "y ~ trt * x + z"
_MEANS: dict[str, Callable[[Array], Array]] = {
    "logit": special.expit, "probit": special.ndtr, "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
    "identity": np.asarray, "log": np.exp,
}  # fmt: skip
_OUTCOMES: dict[str, Callable[[Rng, Array, Any], Array]] = {
    "binomial": lambda rng, mu, _: (rng.random(len(mu)) < mu).astype(int),
    "gaussian": lambda rng, mu, sd: rng.normal(mu, sd or 1),
    "poisson": lambda rng, mu, _: rng.poisson(mu),
    "negative-binomial": lambda rng, mu, k: rng.negative_binomial(
        k or 2, (k or 2) / ((k or 2) + mu)
    ),
    "gamma": lambda rng, mu, shape: rng.gamma(shape or 2, mu / (shape or 2)),
}
_SCALES: dict[str, Callable[[Any], Any]] = {
    "log-or": special.logit,
    "log-rr": np.log,
    "rd": np.asarray,
    "md": np.asarray,
}


@dataclass(frozen=True, eq=False)
class Case:
    """One data set, its analysis, and the true value of each effect."""

    index: pd.DataFrame
    truths: list[float]
    options: dict[str, Any] = field(default_factory=dict)
    formula: str = FORMULA
    treatment: str = "trt"
    contrasts: tuple[str, ...] = ()  # of the truths, where there are several


def patients(rng: Rng, size: int, shifted: bool = False) -> pd.DataFrame:
    mean, sd, share = (0.4, 0.8, 0.55) if shifted else (0.0, 1.0, 0.4)
    return pd.DataFrame(
        {"x": rng.normal(mean, sd, size), "z": (rng.random(size) < share).astype(int)}
    )


def quadrature_population() -> tuple[pd.DataFrame, Array]:
    """The shifted population as quadrature nodes and weights."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    return pd.DataFrame({"x": np.tile(0.4 + 0.8 * nodes, 2), "z": np.repeat([0, 1], 40)}), np.kron(
        [0.45, 0.55], weights
    )


def _eta(rows: pd.DataFrame, trt: Any, modifier: float = 0.3) -> Array:
    x, z = rows["x"].to_numpy(), rows["z"].to_numpy()
    return -0.3 + 0.6 * x + 0.4 * z + np.array([0, -0.6, -0.2])[trt] + (trt == 1) * modifier * x


def _truth(
    rows: pd.DataFrame,
    link: str,
    scale: str,
    weights: Any = None,
    arm: int = 1,
    modifier: float = 0.3,
) -> float:
    active, control = (
        np.average(_MEANS[link](_eta(rows, trt, modifier)), weights=weights) for trt in (arm, 0)
    )
    return float(_SCALES[scale](active) - _SCALES[scale](control))


def draw_outcomes(rng: Rng, family: str, link: str, eta: Array, aux: float | None = None) -> Array:
    return _OUTCOMES[family](rng, _MEANS[link](eta), aux)


def glm_case(
    rng: Rng, family: str = "binomial", link: str = "logit", scale: str = "log-or", *,
    size: int = 1000, arms: int = 2, modifier: float = 0.3, target_size: int = 1000, **options: Any,
) -> Case:  # fmt: skip
    index, target = patients(rng, size), patients(rng, target_size, shifted=True)
    index["trt"] = np.arange(size) % arms
    index["y"] = draw_outcomes(rng, family, link, _eta(index, index["trt"].to_numpy(), modifier))
    truths = [
        _truth(target, link, each, arm=arm, modifier=modifier)
        for arm in range(1, arms)
        for each in scale.split(",")
    ]
    settings = {"target": target, "family": family, "link": link, "scale": scale} | options
    return Case(index, truths, settings, FORMULA if arms == 2 else "y ~ factor(trt) * x + z")


def prognostic_linear_case(rng: Rng) -> Case:
    index = patients(rng, 500).assign(trt=np.arange(500) % 2)
    index["y"] = rng.normal(2 * index["x"] - 0.5 * index["trt"], 1)
    return Case(index, [-0.5], {}, "y ~ trt + x")


def rates_case(rng: Rng, size: int = 1000, **options: Any) -> Case:
    case = glm_case(rng, "poisson", "log", "log-rr", size=size, **options)
    index = case.index.assign(years=rng.uniform(0.5, 3, size))
    index["y"] = rng.poisson(index["years"] * np.exp(_eta(index, index["trt"].to_numpy())))
    return Case(index, case.truths, case.options, f"{FORMULA} + offset(log(years))")


def sceptical_case(rng: Rng) -> Case:
    """The true interaction is drawn from the prior, which is when a prior promises coverage."""
    return glm_case(rng, modifier=rng.normal(0, 0.25), prior_interactions="normal(0, 0.25)")


def missing_outcomes_case(rng: Rng) -> Case:
    index = glm_case(rng).index
    lost = rng.random(len(index)) < special.expit(index["x"] - 1)
    return Case(index.assign(y=index["y"].mask(lost)), [_truth(index, "logit", "log-or")])


def unequal_variances_case(rng: Rng) -> Case:
    case = glm_case(rng, "gaussian", "identity", "md", size=400, arm_models="separate")
    case.index["y"] += case.index["trt"] * rng.normal(0, 2, 400)
    return case


def published_summary() -> pd.DataFrame:
    return pd.DataFrame({"variable": ["x", "z"], "mean": [0.4, 0.55], "sd": [0.8, None], "n": 600})


def summary_target_case(rng: Rng) -> Case:
    rows, weights = quadrature_population()
    truth = _truth(rows, "logit", "log-or", weights)
    return Case(glm_case(rng).index, [truth], {"target_summary": published_summary()})


def indirect_case(rng: Rng) -> Case:
    rows, weights = quadrature_population()
    risks = [np.average(special.expit(_eta(rows, trt)), weights=weights) for trt in (2, 0)]
    arms = pd.DataFrame({"arm": ["B", "0"], "n": 300, "events": rng.binomial(300, risks)})
    case = summary_target_case(rng)
    truth = case.truths[0] - _truth(rows, "logit", "log-or", weights, arm=2)
    return Case(case.index, [truth], case.options | {"comparator_arms": arms})


def weighted_case(rng: Rng, **options: Any) -> Case:
    case = glm_case(rng, target_weights="w", **options)
    target = case.options["target"]
    target["w"] = np.exp(target["x"])
    truth = _truth(target, case.options["link"], case.options["scale"], target["w"])
    return Case(case.index, [truth], case.options)


def subgroups_case(rng: Rng) -> Case:
    case = glm_case(rng, by="high")
    target = case.options["target"]
    target["high"] = target["x"] > 0.4
    truths = [_truth(rows, "logit", "log-or") for _, rows in target.groupby("high")]
    return Case(case.index, truths, case.options)


def uncertain_target_case(rng: Rng) -> Case:
    """The target's sampling error is about three quarters of the whole variance."""
    case = glm_case(
        rng, "gaussian", "identity", "md", modifier=2, target_size=150, target_uncertainty=True
    )
    return Case(case.index, [-0.6 + 2 * 0.4], case.options)


def joint_case(rng: Rng, size: int = 400) -> Case:
    case = glm_case(rng, size=size)
    eta = _eta(case.index, case.index["trt"].to_numpy())
    first, second = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], size).T
    index = case.index.assign(
        score=eta + first, y=(special.ndtr(-second) < special.expit(eta)).astype(int)
    )
    target = case.options["target"]
    truths = [_truth(target, "identity", "md"), *case.truths]
    return Case(index, truths, {"target": target}, "cbind(score, y) ~ trt * x + z")


def incomplete_case(rng: Rng, missing: str, size: int = 300) -> Case:
    """x is missing more often when the outcome is high; z, the arm and the target's x at lower
    rates."""
    case = glm_case(
        rng, "gaussian", "identity", "md", size=size, modifier=1, target_size=200, missing=missing
    )
    index, target = case.index, case.options["target"]
    index["y"] += 2 * index["trt"]
    index["x"] = index["x"].mask(rng.random(size) < special.expit(1.5 * (index["y"] - 1.8)))
    for name in ("z", "trt"):
        index[name] = index[name].mask(rng.random(size) < 0.05)
    target["x"] = target["x"].mask(rng.random(200) < 0.1)
    return Case(index, [case.truths[0] + 2], case.options)


def laboratory_case(
    rng: Rng, mean: float, sd: float, size: int = 300, formula: str = "y ~ trt * x", **options: Any
) -> Case:
    """A strong effect modifier in its own units, such as serum sodium with a mean of 140 and an SD
    of 3. The truth is the same for every mean and SD."""
    trial, target = rng.standard_normal(size), rng.normal(0.8, 0.7, 400)

    def risks(score: Array, trt: Any) -> Array:
        return special.expit(-0.3 + 0.4 * score + trt * (-0.5 + 0.8 * score))

    trt = np.arange(size) % 2
    y = (rng.random(size) < risks(trial, trt)).astype(int)
    index = pd.DataFrame({"x": trial, "trt": trt, "y": y})
    truth = special.logit(risks(target, 1).mean()) - special.logit(risks(target, 0).mean())
    settings = {"target": pd.DataFrame({"x": target})} | options
    return in_other_units(Case(index, [float(truth)], settings, formula), mean, sd)


def in_other_units(case: Case, mean: float = 140, sd: float = 3, **options: Any) -> Case:
    """With `x` measured from another origin and in another unit, which changes no truth."""
    index, target = case.index, case.options["target"]
    target = target.assign(x=mean + sd * target["x"])
    settings = case.options | {"target": target} | options
    return Case(index.assign(x=mean + sd * index["x"]), case.truths, settings, case.formula)


def wide_case(rng: Rng, size: int, columns: int) -> Case:
    """A logistic model with so many coefficients, in a trial that is its own target."""
    x, trt = rng.standard_normal((size, columns - 2)), np.arange(size) % 2
    index = pd.DataFrame(x, columns=[f"x{k + 1}" for k in range(columns - 2)]).assign(trt=trt)
    eta = -0.5 - 0.5 * trt + x.sum(axis=1) * 1.5 / np.sqrt(columns)
    return Case(index.assign(y=draw_outcomes(rng, "binomial", "logit", eta)), [], {}, "y ~ .")


_COVARIATES = "age + sex + ecog + log(ldh) + weight"


def clinic_patients(rng: Rng, size: int, shift: float = 0) -> pd.DataFrame:
    is_male = rng.random(size) < 0.6
    columns = {
        "age": rng.normal(64 + 9 * shift, 9, size).round(),
        "sex": np.where(is_male, "M", "F"),
        "ecog": 1 * (rng.random(size) < 0.4 + shift / 3),
        "ldh": rng.lognormal(5.4 + 0.3 * shift, 0.5, size).round(),
        "weight": rng.normal(68 + 14 * is_male, 13).round(1),
    }
    return pd.DataFrame(columns)


def risk_score(rows: pd.DataFrame, trt: Any) -> Array:
    score = 0.03 * (rows["age"] - 64) + 0.2 * (rows["sex"] == "M") + 0.5 * rows["ecog"]
    score += 0.6 * (np.log(rows["ldh"]) - 5.4) - 0.005 * (rows["weight"] - 76)
    return (score - 0.3 - 0.5 * trt).to_numpy()


def clinic_trial(rng: Rng, size: int) -> pd.DataFrame:
    """Randomized 2:1, with columns that the model rightly leaves out."""
    rows = clinic_patients(rng, size).assign(trt=1 * (np.arange(size) % 3 > 0))
    return rows.assign(id=np.arange(size), site=rng.integers(15, size=size))


def clinic_formula(outcome: str, crossed: bool) -> str:
    return f"{outcome} ~ trt {'*' if crossed else '+'} ({_COVARIATES})"


def binary_case(rng: Rng, size: int, crossed: bool, risk: float = 0.3, **options: Any) -> Case:
    """`risk` is that of a typical control."""

    def risks(rows: pd.DataFrame, trt: Any) -> Array:
        return special.expit(special.logit(risk) + risk_score(rows, trt))

    index, target = clinic_trial(rng, size), clinic_patients(rng, 400, 0.25)
    index["y"] = 1 * (rng.random(size) < risks(index, index["trt"]))
    truth = special.logit(risks(target, 1).mean()) - special.logit(risks(target, 0).mean())
    return Case(index, [truth], {"target": target} | options, clinic_formula("y", crossed))


def survival_case(rng: Rng, size: int, crossed: bool, dropout: float = 0, **options: Any) -> Case:
    """Weibull times with a median of a year. `dropout` is the log hazard ratio of leaving, for each
    unit of the risk score. The truth is the difference in restricted means to 18 months."""

    def hazards(times: Array, rows: pd.DataFrame, trt: Any) -> Array:
        return np.log(2) * (times / 12) ** 1.2 * np.exp(risk_score(rows, trt))

    index, target = clinic_trial(rng, size), clinic_patients(rng, 400, 0.25)
    times = (rng.exponential(size=size) / hazards(np.ones(1), index, index["trt"])) ** (1 / 1.2)
    leaving = rng.exponential(40 if dropout else 120, size) / np.exp(dropout * risk_score(index, 0))
    ends = np.minimum(rng.uniform(18, 36, size), leaving)
    index = index.assign(time=np.minimum(times, ends), event=1 * (times < ends))
    middles = (np.arange(90)[:, None] + 0.5) / 5
    areas = [18 * np.exp(-hazards(middles, target, trt)).mean() for trt in (0, 1)]
    settings = {"target": target, "horizon": 18} | options
    return Case(
        index, [areas[1] - areas[0]], settings, clinic_formula("Surv(time, event)", crossed)
    )


def analyse_case(case: Case, **options: Any) -> Result:
    """With a fixed number of draws, whether or not it was given."""
    problem = read_problem(case.formula, case.index, case.treatment, **case.options | options)
    with hidden_progress():
        return solve(problem)


def case_effects(case: Case, **options: Any) -> Effects:
    """An analysis's leading effects, without the time that its model checks would take."""
    problem = read_problem(case.formula, case.index, case.treatment, **case.options | options)
    with hidden_progress():
        if problem.spec.target_mcse:
            return engine.run_to_precision(problem, engine.run).headline
        return engine.estimate(problem).headline


def case_figures(case: Case, **options: Any) -> Sequence[Any]:
    """The rows that have truths: the effects or, on a grid of times, the arms' mean survival."""
    if "times" not in case.options:
        return case_effects(case, **options).effects
    problem = read_problem(case.formula, case.index, case.treatment, **case.options | options)
    with hidden_progress():
        return list(extrapolated(engine.estimate(problem)))


def replicate_seeds(name: str, replicate: int, seed: int) -> tuple[Rng, int]:
    """A generator for one replicate's data, and the seed of its analysis."""
    key = zlib.crc32(name.encode()), replicate
    return generator(seed, Stream.DATA, *key), derived_seed(seed, Stream.REPLICATE, *key)


def effect_figures(analyse: Callable[[], Effects]) -> Row:
    """Those of an analysis's only effect, or NaN if it fails."""
    try:
        effect = analyse().effect
    except EstimationError:
        return dict.fromkeys(FIGURES, np.nan)
    return {name: getattr(effect, name) for name in FIGURES}


def replicate_table(
    run: Callable[[tuple[str, int, int]], list[Row]],
    names: list[str],
    replicates: range,
    jobs: int | None,
    seed: int,
) -> pd.DataFrame:
    """`run` takes a design's name, a replicate's number and the seed."""
    tasks = [(name, replicate, seed) for replicate in replicates for name in names]
    rows: list[Row] = []
    with progress_bar("Simulating", len(tasks)) as advance:
        for finished in run_tasks(run, tasks, jobs):
            rows += finished
            advance(1)
    return pd.DataFrame(
        sorted(rows, key=lambda row: (names.index(row["design"]), row["replicate"]))
    )
