"""Trials with a graded response, whose true effects in an external target are known."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymim.evidence.studies.cases import (
    Case,
    Rng,
    clinic_formula,
    clinic_patients,
    clinic_trial,
    risk_score,
)
from pymim.support.arrays import Array

LEVELS = ("none", "mild", "moderate", "severe", "fatal")
SCALES = "mann-whitney,win-odds,md,log-or,rd"
PROPORTIONAL = (-0.5, -0.5, -0.5, -0.5)  # the treatment's effect at each cut
NOT_PROPORTIONAL = (0.3, -0.2, -0.7, -1.0)
_CUTS = np.array([-1.6, -0.5, 0.4, 1.4])


def _above(rows: pd.DataFrame, trt: Any, at_cuts: tuple[float, ...], link: str) -> Array:
    """(rows, cuts): the chance of being above each."""
    latent = 1.5 * risk_score(rows, 0)[:, None] + np.outer(trt, at_cuts) - _CUTS
    return special.expit(latent) if link == "logit" else special.ndtr(latent / 1.7)


def _shares(above: Array) -> Array:
    return -np.diff(above, prepend=1, append=0)


def _truths(control: Array, treated: Array, scales: str) -> list[float]:
    """From each arm's share above each cut."""
    lower = np.cumsum(_shares(control)) - _shares(control) / 2
    wins = _shares(treated) @ lower
    found = {
        "mann-whitney": [wins],
        "win-odds": [special.logit(wins)],
        "md": [(treated - control).sum()],
        "log-or": special.logit(treated) - special.logit(control),
        "rd": treated - control,
    }
    return [float(x) for scale in scales.split(",") for x in found[scale]]


def ordinal_case(
    rng: Rng, size: int = 450, at_cuts: tuple[float, ...] = PROPORTIONAL,
    scale: str = SCALES, link: str = "logit", **options: Any,
) -> Case:  # fmt: skip
    index, target = clinic_trial(rng, size), clinic_patients(rng, 300, 0.25)
    positions = (rng.random((size, 1)) < _above(index, index["trt"], at_cuts, link)).sum(axis=1)
    index["grade"] = np.array(LEVELS)[positions]
    control, treated = (_above(target, trt, at_cuts, link).mean(axis=0) for trt in (0, 1))
    settings = {"target": target, "levels": LEVELS, "scale": scale, "link": link} | options
    return Case(index, _truths(control, treated, scale), settings, clinic_formula("grade", False))


def missing_grades_case(rng: Rng, **options: Any) -> Case:
    """The sicker patients' grades are missing more often."""
    case = ordinal_case(rng, **options)
    is_lost = rng.random(len(case.index)) < special.expit(risk_score(case.index, 0) - 1.5)
    case.index["grade"] = case.index["grade"].mask(is_lost)
    return case


def published_grades_case(rng: Rng, scale: str = "md,log-or", **options: Any) -> Case:
    """Anchored on the control, with the other trial's results as cumulative counts."""
    case = ordinal_case(rng, scale=scale, **options)
    effects = {"0": (0.0,) * 4, "1": PROPORTIONAL, "B": (-0.1, -0.2, -0.3, -0.3)}
    above = {x: _above(case.options["target"], 1, y, "logit").mean(0) for x, y in effects.items()}
    rows = [
        {"arm": arm, "level": f">= {level}", "count": counts[at:].sum(), "n": counts.sum()}
        for arm in ("B", "0")
        for counts in [rng.multinomial(250, _shares(above[arm]))]
        for at, level in enumerate(LEVELS[1:], 1)
    ]
    settings = case.options | {"comparator_arms": pd.DataFrame(rows), "anchor": "0"}
    return Case(case.index, _truths(above["B"], above["1"], scale), settings, case.formula)
