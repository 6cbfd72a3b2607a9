"""A wrong model, and a target that lacks a modifier, with the analyses that mend them."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymim.api.stepwise import analyze, pool, synthesize
from pymim.stages.effects import Effects
from pymim.stages.own_means import MeansFunction
from pymim.studies.cases import Case, Rng
from pymim.studies.remedies import Remedy
from pymim.studies.replicating import analyse_case
from pymim.studies.wrong_models import curve_left_out
from pymim.support.arrays import Array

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
