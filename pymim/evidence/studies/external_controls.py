"""Studies whose arms were not randomized, with known effects in the population that they sample."""

import functools
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymim.evidence.studies.cases import Case, Rng, clinic_patients, risk_score
from pymim.support.arrays import Array

TERMS = "age + sex + ecog + log(ldh) + weight"
TOO_FEW = "age + sex + weight"  # it leaves out two confounders
HORIZON = 18  # months
_POPULATION = 400_000  # patients, among whom the truths are found
_CUTS = np.array([-1.0, 0.0, 1.2])
_OUTCOMES: dict[str, tuple[str, dict[str, Any]]] = {
    "binary": ("y", {"scale": "rd,log-or"}),
    "continuous": ("y", {"scale": "md"}),
    "survival": ("Surv(months, status == 1)", {"scale": "rmst,survival", "horizon": HORIZON}),
    "ordinal": ("y", {"scale": "mann-whitney", "family": "ordinal"}),
    "competing": ("Surv(months, factor(status))", {"scale": "rd", "horizon": HORIZON, "event": 1}),
}


def _propensities(rows: pd.DataFrame, selection: float) -> Array:
    """The fitter patients are the likelier to be treated."""
    return special.expit(-0.6 - selection * risk_score(rows, 0))


def _eta(rows: pd.DataFrame, trt: Any) -> Array:
    return 1.4 * risk_score(rows, 0) - trt * (0.5 + 0.025 * (rows["age"].to_numpy() - 64))


def _rates(rows: pd.DataFrame, trt: Any, endpoint: str) -> tuple[Array, float]:
    """Monthly hazards of the event, and of any competing one."""
    return 0.05 * np.exp(0.7 * _eta(rows, trt)), 0.02 * (endpoint == "competing")


def _expected(rows: pd.DataFrame, trt: int, endpoint: str) -> Array:
    """(rows, values)."""
    eta, (rate, other) = _eta(rows, trt), _rates(rows, trt, endpoint)
    risk = rate / (rate + other) * -np.expm1(-HORIZON * (rate + other))
    if endpoint == "ordinal":
        return -np.diff(special.expit(eta[:, None] - _CUTS), prepend=1, append=0)
    values = {"binary": [special.expit(eta)], "continuous": [10 * eta], "competing": [risk]}
    return np.column_stack(values.get(endpoint, [risk / rate, 1 - risk]))


@functools.cache
def _truths(endpoint: str, selection: float, in_treated: bool) -> list[float]:
    rows = clinic_patients(np.random.default_rng(0), _POPULATION)
    weights = _propensities(rows, selection) if in_treated else None
    control, treated = (np.average(_expected(rows, x, endpoint), 0, weights) for x in (0, 1))
    if endpoint == "ordinal":
        return [treated @ (np.cumsum(control) - control / 2)]
    odds = special.logit(treated) - special.logit(control) if endpoint == "binary" else []
    return [*(treated - control), *odds]


def _with_outcomes(rng: Rng, rows: pd.DataFrame, endpoint: str) -> pd.DataFrame:
    eta, (rate, other) = _eta(rows, rows["trt"].to_numpy()), _rates(rows, rows["trt"], endpoint)
    if endpoint == "continuous":
        return rows.assign(y=10 * eta + rng.normal(0, 8, len(rows)))
    if endpoint in ("binary", "ordinal"):
        cuts = _CUTS if endpoint == "ordinal" else [0]
        return rows.assign(y=np.digitize(eta + rng.logistic(size=len(rows)), cuts))
    # The external patients are followed for longer.
    ends = rng.uniform(12, np.where(rows["trt"], 30, 48))
    times = np.array(
        [ends, rng.exponential(1 / rate), rng.exponential(1 / (other or 1e-9), len(rows))]
    )
    return rows.assign(months=times.min(axis=0), status=times.argmin(axis=0))


def observational_case(
    rng: Rng, endpoint: str = "binary", size: int = 800, selection: float = 1.2,
    terms: str = TERMS, **options: Any,
) -> Case:  # fmt: skip
    """`terms` are those of the outcome model."""
    rows = clinic_patients(rng, size)
    rows["trt"] = 1 * (rng.random(size) < _propensities(rows, selection))
    outcome, settings = _OUTCOMES[endpoint]
    settings = settings | {"method": "ipw", "balance": TERMS} | options
    truths = _truths(endpoint, selection, "target_arm" in options)
    formula = f"{outcome} ~ {terms} + trt * age"
    return Case(_with_outcomes(rng, rows, endpoint), truths, settings, formula)
