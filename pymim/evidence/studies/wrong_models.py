"""Simulations in which the outcome model is wrong in an ordinary way, each with its remedy.

x, u and e are standard normal. The trial has 300 rows, the formula is y ~ trt + x, and the trial is
its own target, unless a design says otherwise.
"""

import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymim.estimands.effects import Effects
from pymim.evidence.studies.cases import Case, Rng, analyse_case, case_effects, replicate_table
from pymim.evidence.studies.replicate import FIGURES, Row
from pymim.support.randomness import Stream, derived_seed, generator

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
    name, replicate, seed = task
    design, key = WRONG_MODELS[name], zlib.crc32(name.encode())
    case = design.case(generator(seed, Stream.DATA, key, replicate))
    options = {"M": _SYNTHESES, "seed": derived_seed(seed, Stream.REPLICATE, key, replicate)}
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
