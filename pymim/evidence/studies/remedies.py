"""Designs in which the plain analysis is biased, each with the analysis that should correct it."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from pymim.api.stepwise import analyze, pool, synthesize
from pymim.errors import EstimationError
from pymim.estimands.effects import Effects
from pymim.evidence.studies.cases import Case, Rng, analyse_case, patients
from pymim.evidence.studies.replicate import FIGURES, Row
from pymim.evidence.studies.wrong_models import curve_left_out
from pymim.models.fitted import MeansFunction
from pymim.support.arrays import Array
from pymim.support.randomness import Stream, derived_seed, generator

Analysis = Callable[[Case, int], Effects]  # from a data set and a seed


@dataclass(frozen=True)
class Remedy:
    name: str
    case: Callable[[Rng], Case]
    plain: Analysis
    corrected: Analysis

    def key(self, replicate: int) -> tuple[int, int]:
        return zlib.crc32(self.name.encode()), replicate

    def data_set(self, seed: int, replicate: int) -> Case:
        return self.case(generator(seed, Stream.DATA, *self.key(replicate)))


def remedy_replicate(remedy: Remedy, task: tuple[str, int, int]) -> list[Row]:
    name, replicate, seed = task
    key, case, rows = remedy.key(replicate), remedy.data_set(seed, replicate), []
    for label, analyse in {"plain": remedy.plain, "corrected": remedy.corrected}.items():
        try:
            effect = analyse(case, derived_seed(seed, Stream.REPLICATE, *key)).effect
            figures = {figure: getattr(effect, figure) for figure in FIGURES}
        except EstimationError:
            figures = dict.fromkeys(FIGURES, np.nan)
        labels = {"design": name, "analysis": label, "replicate": replicate}
        rows.append(labels | {"truth": case.truths[0]} | figures)
    return rows


_SYNTHESES = 200
_RIVALS = ["y ~ trt + x", "y ~ trt * x + I(x^2)", "y ~ trt * (x + I(x^2))"]


def _analysed(case: Case, seed: int, **options: Any) -> Effects:
    return analyse_case(case, M=_SYNTHESES, seed=seed, **options)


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
            covariance @ design.T @ y / noise, covariance, _SYNTHESES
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
        return (
            -sum(
                (np.log(v) + deviation**2 / v).sum()
                for deviation, v in zip(deviations, variances, strict=True)
            )
            / 2
        )

    from statsmodels.tools.numdiff import approx_hess

    best = optimize.minimize(lambda point: -log_likelihood(point), np.zeros(10)).x
    contrast = np.zeros(10)
    contrast[[1, 4]] = 1, case.options["target"]["x"].mean()
    variance = contrast @ np.linalg.solve(-approx_hess(best, log_likelihood), contrast)
    return float(contrast @ best), float(np.sqrt(variance))
