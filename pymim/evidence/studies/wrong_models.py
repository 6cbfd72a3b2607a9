"""Simulations in which the plain analysis is wrong, each with its remedy.

x, u and e are standard normal. The trial has 300 rows, the formula is y ~ trt + x, and the trial is
its own target, unless a design says otherwise.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from pymim.api.stepwise import analyze, pool, synthesize
from pymim.estimands.effects import Effects
from pymim.evidence.studies.cases import (
    Case,
    Rng,
    analyse_case,
    case_effects,
    effect_figures,
    patients,
    replicate_seeds,
    replicate_table,
)
from pymim.evidence.studies.replicate import FIGURES, Row
from pymim.models.fitted import MeansFunction
from pymim.support.arrays import Array

_FORMULA, _SYNTHESES = "y ~ trt + x", 400
_ROBUST, _CLUSTERED = {"variance": "robust"}, {"cluster": "unit"}
_RICHER = {"formula": "y ~ trt * (x + I(x^2))"}


@dataclass(frozen=True)
class WrongModel:
    case: Callable[[Rng], Case]
    warning: str | None  # the code that the default analysis should give
    share_warned: float  # at the least
    remedy: dict[str, Any] | None  # None for the population's interval, which every fit has


def _trial(rng: Rng, size: int = 300, treated: float = 0.5) -> tuple[pd.DataFrame, Any, Any]:
    x, t = rng.standard_normal(size), (np.arange(size) < treated * size).astype(int)
    return pd.DataFrame({"x": x, "trt": t}), x, t


def overdispersed(rng: Rng, **options: Any) -> Case:
    index, x, t = _trial(rng)
    index["y"] = rng.negative_binomial(1, 1 / (1 + np.exp(1 + 0.4 * x - 0.3 * t)))
    return Case(index, [-0.3], {"family": "poisson"} | options, _FORMULA)


def _zero_inflated(rng: Rng) -> Case:
    index, x, t = _trial(rng)
    counts = rng.poisson(2 * np.exp(1 + 0.4 * x - 0.3 * t))
    index["y"] = np.where(rng.random(len(x)) < 0.4, 0, counts)
    return Case(index, [-0.3], {"family": "poisson"}, _FORMULA)


def unequal_variances(rng: Rng, **options: Any) -> Case:
    index, x, t = _trial(rng, treated=0.75)
    index["y"] = rng.normal(0.5 * t + 0.5 * x, 2 - t)
    return Case(index, [0.5], options, _FORMULA)


def clustered(rng: Rng, count: int, size: int, spread: float, **options: Any) -> Case:
    """The column of clusters has a name that gives nothing away."""
    index, x, t = _trial(rng, count * size)
    index["unit"] = np.repeat(np.arange(count), size)
    index["y"] = rng.normal(0.5 * t + 0.5 * x + np.repeat(rng.normal(0, spread, count), size))
    return Case(index, [0.5], options, _FORMULA)


randomized_sites = partial(clustered, count=20, size=30, spread=(0.05 / 0.95) ** 0.5)


def _lognormal(rng: Rng) -> Case:
    index, x, t = _trial(rng)
    index["y"] = np.exp(rng.normal(1 + 0.4 * x - 0.5 * t, 1.3))
    return Case(index, [-0.5], {"family": "gamma"}, _FORMULA)


def heterogeneous(rng: Rng, formula: str = "y ~ trt * x", **options: Any) -> Case:
    """The truth is the population's effect."""
    index, x, t = _trial(rng)
    index["y"] = rng.normal(0.5 * t + 0.5 * x + 2 * t * x)
    return Case(index, [0.5], options, formula)


def interaction_left_out(rng: Rng, **options: Any) -> Case:
    def risk(x: Any, t: Any) -> Any:
        return special.expit(-0.5 + 0.7 * x - 0.8 * t + 0.6 * t * x)

    (index, x, t), target = _trial(rng, 600), rng.normal(0.7, 0.6, 1000)
    index["y"] = (rng.random(600) < risk(x, t)).astype(int)
    truth = special.logit(risk(target, 1).mean()) - special.logit(risk(target, 0).mean())
    return Case(index, [truth], {"target": pd.DataFrame({"x": target})} | options, _FORMULA)


def curve_left_out(rng: Rng, **options: Any) -> Case:
    (index, x, t), target = _trial(rng, 600), rng.normal(0.3, 0.5, 1000)
    index["y"] = rng.normal(0.5 * x + 0.5 * t + 0.4 * t * x**2)
    truth = 0.5 + 0.4 * np.mean(target**2)
    return Case(
        index, [float(truth)], {"target": pd.DataFrame({"x": target})} | options, "y ~ trt * x"
    )


def stratified(rng: Rng, **options: Any) -> Case:
    """Blocks of two within four strata, which the model leaves out."""
    index, x, _ = _trial(rng, 400)
    index["stratum"] = stratum = np.sort(rng.integers(4, size=400))
    index["trt"] = t = np.concatenate([rng.permutation(2) for _ in range(200)])
    index["y"] = rng.normal(0.5 * t + 0.5 * x + stratum)
    return Case(index, [0.5], options, _FORMULA)


WRONG_MODELS = {
    "Negative binomial, fitted as Poisson": WrongModel(
        overdispersed, "variance-misfit", 0.9, _ROBUST
    ),
    "Poisson with 40% zeros": WrongModel(_zero_inflated, "variance-misfit", 0.9, _ROBUST),
    "Unequal variances, 3:1": WrongModel(unequal_variances, "variance-misfit", 0.9, _ROBUST),
    "100 patients with 4 rows each": WrongModel(
        partial(clustered, count=100, size=4, spread=1), "repeated-rows", 0.9, _CLUSTERED
    ),
    "20 clusters of 30": WrongModel(randomized_sites, "repeated-rows", 0.9, _CLUSTERED),
    "Lognormal, fitted as gamma": WrongModel(_lognormal, "variance-misfit", 0.9, _ROBUST),
    "The population's effect, with a strong modifier": WrongModel(heterogeneous, None, 0, None),
    "Transport, interaction left out": WrongModel(
        interaction_left_out, "mean-misfit", 0.55, _RICHER
    ),
    "Transport, curve left out": WrongModel(curve_left_out, "mean-misfit", 0.95, _RICHER),
}


def _figures(table: Effects | None) -> Row:
    assert table
    return {name: getattr(table, name) for name in FIGURES}


def _replicate(task: tuple[str, int, int]) -> list[Row]:
    name, replicate, _ = task
    design, (rng, own_seed) = WRONG_MODELS[name], replicate_seeds(*task)
    case, options = design.case(rng), {"M": _SYNTHESES, "seed": own_seed}
    default = analyse_case(case, **options)
    remedied: Effects | None = default.population
    if design.remedy:
        remedy = dict(design.remedy)
        case = replace(case, formula=remedy.pop("formula", case.formula))
        remedied = case_effects(case, **options, **remedy)
    warned = design.warning in [notice.code for notice in default.warnings]
    shared = {"design": name, "replicate": replicate, "truth": case.truths[0], "warned": warned}
    return [
        shared | {"effect": "default"} | _figures(default),
        shared | {"effect": "remedy"} | _figures(remedied),
    ]


def wrong_model_replicates(
    names: Iterable[str], replicates: range, jobs: int | None = None, seed: int = 1
) -> pd.DataFrame:
    """Two rows for each design and replicate, whose `effect` is "default" or "remedy"."""
    return replicate_table(_replicate, list(names), replicates, jobs, seed)


Analysis = Callable[[Case, int], Effects]  # from a data set and a seed


@dataclass(frozen=True)
class Remedy:
    name: str
    case: Callable[[Rng], Case]
    plain: Analysis
    corrected: Analysis

    def data_set(self, seed: int, replicate: int) -> Case:
        return self.case(replicate_seeds(self.name, replicate, seed)[0])


def remedy_replicate(remedy: Remedy, task: tuple[str, int, int]) -> list[Row]:
    (name, replicate, _), (rng, seed) = task, replicate_seeds(*task)
    case, rows = remedy.case(rng), []
    for label, analyse in {"plain": remedy.plain, "corrected": remedy.corrected}.items():
        figures = effect_figures(partial(analyse, case, seed))
        labels = {"design": name, "analysis": label, "replicate": replicate}
        rows.append(labels | {"truth": case.truths[0]} | figures)
    return rows


_REMEDY_SYNTHESES = 200
_RIVALS = ["y ~ trt + x", "y ~ trt * x + I(x^2)", "y ~ trt * (x + I(x^2))"]


def _analysed(case: Case, seed: int, **options: Any) -> Effects:
    return analyse_case(case, M=_REMEDY_SYNTHESES, seed=seed, **options)


def _gaussian_process(index: pd.DataFrame, rng: Rng) -> MeansFunction:
    """One in each arm, with a squared-exponential kernel written as a sum of bumps."""

    def features(rows: pd.DataFrame) -> Array:
        return 2 * np.exp(-0.5 * (rows["x"].to_numpy()[:, None] - np.arange(-5, 6)) ** 2)

    weights = {}
    for arm, own in index.groupby("trt"):
        design, y = features(own), own["y"].to_numpy()
        noise = np.var(y - design @ np.linalg.lstsq(design, y)[0], ddof=design.shape[1])
        covariance = np.linalg.inv(design.T @ design / noise + np.eye(design.shape[1]))
        weights[arm] = rng.multivariate_normal(
            covariance @ design.T @ y / noise, covariance, _REMEDY_SYNTHESES
        )
    return lambda rows, arm: weights[arm] @ features(rows).T


def _by_own_model(case: Case, seed: int) -> Effects:
    model = _gaussian_process(case.index, np.random.default_rng(seed))
    study = {"formula": case.formula, "index": case.index, "treatment": "trt"}
    return pool(analyze(synthesize(model, case.options["target"], study=study, seed=seed)))


def hidden_modifier(rng: Rng, target_size: int = 1000) -> Case:
    """u follows x, and is commoner in the target than x explains. The case's target has it."""

    def people(size: int, mean: float, shift: float) -> pd.DataFrame:
        x = rng.normal(mean, 1, size)
        return pd.DataFrame({"x": x, "u": 1 * (rng.random(size) < special.expit(x + shift))})

    def risk(rows: pd.DataFrame, trt: Any) -> Any:
        return special.expit(-0.3 + 0.5 * rows["x"] + 0.5 * rows["u"] + trt * (1.2 * rows["u"] - 1))

    index, target = people(600, 0, -1).assign(trt=np.arange(600) % 2), people(target_size, 0.3, 1)
    index["y"] = 1 * (rng.random(600) < risk(index, index["trt"]))
    truth = special.logit(risk(target, 1).mean()) - special.logit(risk(target, 0).mean())
    return Case(index, [truth], {"target": target}, "y ~ trt * (x + u)")


def at_true_mean(case: Case, seed: int, **options: Any) -> Effects:
    target = case.options["target"]
    return _analysed(
        case, seed, target=target[["x"]], unmeasured={"u": target["u"].mean()}, **options
    )


def _without_modifier(case: Case, seed: int) -> Effects:
    return _analysed(replace(case, formula="y ~ trt * x"), seed)


REMEDIES = {
    "averaging": Remedy(
        "Curve left out, averaged",
        curve_left_out,
        _analysed,
        partial(_analysed, alternative=_RIVALS),
    ),
    "stacking": Remedy(
        "Curve left out, stacked",
        curve_left_out,
        _analysed,
        partial(_analysed, alternative=_RIVALS[-1:], model_weights="stacking"),
    ),
    "own-model": Remedy(
        "Curve left out, Gaussian process", curve_left_out, _analysed, _by_own_model
    ),
    "unmeasured": Remedy(
        "Modifier unmeasured in the target", hidden_modifier, _without_modifier, at_true_mean
    ),
}


ERROR_SD = 0.6  # beside a true SD of 1, so that slopes shrink by 26%


def noisy_case(rng: Rng, size: int = 300) -> Case:
    """The effect is 0.5 + x, and the target's x, which is exact, is 1.5 SDs above the trial's."""
    index, target = patients(rng, size), patients(rng, 100)
    target["x"] = 1.5 + 0.5 * target["x"]
    index["trt"] = pd.Series(range(size)) % 2
    mean = 0.4 * index["z"] + index["trt"] * (0.5 + index["x"])
    index["y"] = rng.normal(mean, 1)
    index["x"] += rng.normal(0, ERROR_SD, size)
    return Case(index, [0.5 + target["x"].mean()], {"target": target, "family": "gaussian"})


def _analyse(case: Case, seed: int, **options: Any) -> Effects:
    return analyse_case(case, method="bayes", M=500, seed=seed, **options)


def _corrected(case: Case, seed: int) -> Effects:
    return _analyse(case, seed, measurement_error={"x": ERROR_SD})


NOISY_MODIFIER = Remedy("A noisy effect modifier", noisy_case, _analyse, _corrected)


def exact_fit(case: Case) -> tuple[float, float]:
    """The effect and its standard error by maximum likelihood, with the true x integrated out.
    It is written without pymim's model code."""
    seen, z, trt, y = case.index[["x", "z", "trt", "y"]].to_numpy(float).T
    known = np.column_stack([np.ones(len(y)), trt, z])

    def log_likelihood(point: Array) -> float:
        slope, (noise, spread) = point[3] + point[4] * trt, np.exp(2 * point[8:])
        centre, reliability = known @ point[5:8], spread / (spread + ERROR_SD**2)
        deviations = [
            seen - centre,
            y - known @ point[:3] - slope * (centre + reliability * (seen - centre)),
        ]
        variances = [spread + ERROR_SD**2, noise + slope**2 * reliability * ERROR_SD**2]
        pairs = zip(deviations, variances, strict=True)
        return -sum((np.log(v) + deviation**2 / v).sum() for deviation, v in pairs) / 2

    from statsmodels.tools.numdiff import approx_hess

    best = optimize.minimize(lambda point: -log_likelihood(point), np.zeros(10)).x
    contrast = np.zeros(10)
    contrast[[1, 4]] = 1, case.options["target"]["x"].mean()
    variance = contrast @ np.linalg.solve(-approx_hess(best, log_likelihood), contrast)
    return float(contrast @ best), float(np.sqrt(variance))
