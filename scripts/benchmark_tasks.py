"""What the benchmark times, and the plain Python that it is measured against."""

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from formulaic import model_matrix

import pymim
from pymim.api.scenarios import PAPER_SCENARIO
from pymim.evidence.studies.cases import patients, wide_case
from pymim.evidence.studies.survival_scenarios import STRONG

_TIMED_RESAMPLES = 20
_TIMED = replace(STRONG, n=1000, modifier=0.2)


@dataclass(frozen=True)
class Task:
    index: pd.DataFrame
    target: pd.DataFrame
    options: dict[str, Any] = field(default_factory=dict)
    glm: Any = None  # statsmodels' family, if it has a counterpart
    formula: str = PAPER_SCENARIO.formula
    runs: int = 15
    in_r: bool = True


def _wide(size: int, columns: int) -> Task:
    index = wide_case(np.random.default_rng(1), size, columns).index
    target = index.drop(columns=["y", "trt"])
    formula = f"y ~ trt + {' + '.join(target.columns)}"
    return Task(index, target, {}, sm.families.Binomial(), formula, 3)


def timed_data(target_size: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    return _TIMED.generate(1)[0], patients(np.random.default_rng(1), target_size, shifted=True)


def timed_task() -> Task:
    return Task(*timed_data(2000), formula=_TIMED.formula)


def tasks() -> dict[str, Task]:
    index, target = pymim.example_data()
    rng, families, links = np.random.default_rng(1), sm.families, sm.families.links
    eta = (0.3 + 0.5 * index["x1"] + 0.4 * index["x2"] - 0.4 * index["trt"]).to_numpy()
    skewed = rng.gamma(2, np.exp(eta) / 2)
    incomplete = index.assign(x1=index["x1"].mask(rng.random(len(index)) < 0.2))

    def of(family: str, y: Any, glm: Any) -> Task:
        return Task(index.assign(y=y), target, {"family": family}, glm)

    return {
        "Logistic": Task(index, target, {}, families.Binomial(), runs=101),
        "Logistic, bootstrap": Task(
            index, target, {"method": "bootstrap"}, families.Binomial(), runs=31
        ),
        "Probit": Task(index, target, {"link": "probit"}, families.Binomial(links.Probit())),
        "Gaussian": of("gaussian", rng.normal(eta), families.Gaussian()),
        "Poisson": of("poisson", rng.poisson(np.exp(eta)), families.Poisson()),
        "Negative binomial": of(
            "negative-binomial", rng.poisson(skewed), families.NegativeBinomial(alpha=0.5)
        ),
        "Gamma": of("gamma", skewed, families.Gamma(links.Log())),
        "82 columns, N = 1000": _wide(1000, 82),
        "200 columns, N = 2000": _wide(2000, 200),
        "Imputation": Task(incomplete, target, {"missing": "impute"}, runs=3, in_r=False),
    }


def statsmodels_seconds(task: Task) -> float:
    """For G-computation in 1000 resamples, from the time of the first few."""
    y, design = model_matrix(task.formula, task.index)
    arms = [design.model_spec.get_model_matrix(task.target.assign(trt=arm)) for arm in (0, 1)]
    y, design, *arms = (np.asarray(each) for each in (y, design, *arms))
    rng, start = np.random.default_rng(1), time.perf_counter()
    for _ in range(_TIMED_RESAMPLES):
        rows = rng.integers(len(y), size=len(y))
        fit = sm.GLM(y[rows, 0], design[rows], task.glm).fit()
        for arm in arms:
            fit.predict(arm).mean()
    return (time.perf_counter() - start) * 1000 / _TIMED_RESAMPLES
