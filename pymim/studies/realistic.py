"""Randomized trials with five covariates in their own units, analysed by the right model."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymim.studies.cases import Case, Rng
from pymim.support.arrays import Array

_COVARIATES = "age + sex + ecog + log(ldh) + weight"


def _patients(rng: Rng, size: int, shift: float = 0) -> pd.DataFrame:
    is_male = rng.random(size) < 0.6
    return pd.DataFrame(
        {
            "age": rng.normal(64 + 9 * shift, 9, size).round(),
            "sex": np.where(is_male, "M", "F"),
            "ecog": 1 * (rng.random(size) < 0.4 + shift / 3),
            "ldh": rng.lognormal(5.4 + 0.3 * shift, 0.5, size).round(),
            "weight": rng.normal(68 + 14 * is_male, 13).round(1),
        }
    )


def _score(rows: pd.DataFrame, trt: Any) -> Array:
    score = 0.03 * (rows["age"] - 64) + 0.2 * (rows["sex"] == "M") + 0.5 * rows["ecog"]
    score += 0.6 * (np.log(rows["ldh"]) - 5.4) - 0.005 * (rows["weight"] - 76)
    return (score - 0.3 - 0.5 * trt).to_numpy()


def _trial(rng: Rng, size: int) -> pd.DataFrame:
    """Randomized 2:1, with columns that the model rightly leaves out."""
    rows = _patients(rng, size).assign(trt=1 * (np.arange(size) % 3 > 0))
    return rows.assign(id=np.arange(size), site=rng.integers(15, size=size))


def _formula(outcome: str, crossed: bool) -> str:
    return f"{outcome} ~ trt {'*' if crossed else '+'} ({_COVARIATES})"


def binary_case(rng: Rng, size: int, crossed: bool, risk: float = 0.3, **options: Any) -> Case:
    """`risk` is that of a typical control."""

    def risks(rows: pd.DataFrame, trt: Any) -> Array:
        return special.expit(special.logit(risk) + _score(rows, trt))

    index, target = _trial(rng, size), _patients(rng, 400, 0.25)
    index["y"] = 1 * (rng.random(size) < risks(index, index["trt"]))
    truth = special.logit(risks(target, 1).mean()) - special.logit(risks(target, 0).mean())
    return Case(index, [truth], {"target": target} | options, _formula("y", crossed))


def survival_case(rng: Rng, size: int, crossed: bool, dropout: float = 0, **options: Any) -> Case:
    """Weibull times with a median of a year. `dropout` is the log hazard ratio of leaving, for each
    unit of the risk score. The truth is the difference in restricted means to 18 months."""

    def hazards(times: Array, rows: pd.DataFrame, trt: Any) -> Array:
        return np.log(2) * (times / 12) ** 1.2 * np.exp(_score(rows, trt))

    index, target = _trial(rng, size), _patients(rng, 400, 0.25)
    times = (rng.exponential(size=size) / hazards(np.ones(1), index, index["trt"])) ** (1 / 1.2)
    leaving = rng.exponential(40 if dropout else 120, size) / np.exp(dropout * _score(index, 0))
    ends = np.minimum(rng.uniform(18, 36, size), leaving)
    index = index.assign(time=np.minimum(times, ends), event=1 * (times < ends))
    middles = (np.arange(90)[:, None] + 0.5) / 5
    areas = [18 * np.exp(-hazards(middles, target, trt)).mean() for trt in (0, 1)]
    settings = {"target": target, "horizon": 18} | options
    return Case(index, [areas[1] - areas[0]], settings, _formula("Surv(time, event)", crossed))
