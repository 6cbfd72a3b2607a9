"""Trials in which death competes with relapse, with known effects in an external target."""

from typing import Any

import numpy as np
import pandas as pd

from pymim.evidence.studies.cases import (
    Case,
    Rng,
    clinic_formula,
    clinic_patients,
    clinic_trial,
    risk_score,
)
from pymim.support.arrays import Array

HORIZON = 18  # months
ON_RELAPSE, ON_DEATH_ALONE = (-0.5, 0.0), (0.0, -0.9)  # log hazard ratios of the treatment
_SHAPES = np.array([1.2, 0.9])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(60)


def _rates(rows: pd.DataFrame, trt: Any, effects: tuple[float, float]) -> Array:
    """(rows, causes): a cumulative hazard is its rate times years to the power of its shape."""
    frailty = 0.04 * (rows["age"] - 64) + 0.4 * rows["ecog"]
    scores = np.column_stack([risk_score(rows, 0), frailty])
    return np.array([0.5, 0.25]) * np.exp(scores + np.outer(trt, effects))


def _risk_and_time_lost(rates: Array) -> tuple[float, float]:
    """By Gaussian quadrature of the density of relapse."""
    months, weights = HORIZON * (_NODES + 1) / 2, HORIZON * _WEIGHTS / 2
    hazards = rates[:, None] * (months[:, None] / 12) ** _SHAPES
    density = (_SHAPES[0] * hazards[..., 0] / months * np.exp(-hazards.sum(axis=2))).mean(axis=0)
    return float(weights @ density), float(weights @ ((HORIZON - months) * density))


def competing_case(
    rng: Rng, size: int = 450, effects: tuple[float, float] = ON_RELAPSE, **options: Any
) -> Case:
    index, target = clinic_trial(rng, size), clinic_patients(rng, 150, 0.25)
    years = (rng.exponential(size=(size, 2)) / _rates(index, index["trt"], effects)) ** (
        1 / _SHAPES
    )
    ends = np.minimum(rng.uniform(15, 36, size), rng.exponential(120, size))
    times = np.column_stack([ends, 12 * years])
    statuses = np.array(["censored", "relapse", "death"])[times.argmin(axis=1)]
    index = index.assign(months=times.min(axis=1), status=statuses)
    control, treated = (_risk_and_time_lost(_rates(target, trt, effects)) for trt in (0, 1))
    truths = [treated[0] - control[0], np.log(treated[0] / control[0]), treated[1] - control[1]]
    settings = {
        "target": target, "event": "relapse", "horizon": HORIZON, "scale": "rd,log-rr,time-lost",
    }  # fmt: skip
    formula = clinic_formula("Surv(months, factor(status))", False)
    return Case(index, truths, settings | options, formula)


def censored_deaths_case(rng: Rng) -> Case:
    """The usual mistake: one minus the survival from relapse is read as the risk of relapse."""
    case = competing_case(rng, effects=ON_DEATH_ALONE, method="delta", scale="survival", event=None)
    formula = clinic_formula("Surv(months, status == 'relapse')", False)
    return Case(case.index, [-case.truths[0]], case.options, formula)
