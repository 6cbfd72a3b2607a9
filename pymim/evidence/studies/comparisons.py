"""Indirect comparisons with a known truth. Each replicate has a comparator trial of its own, of
which the analysis sees only what a paper would print."""

import functools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from pymim.evidence.studies import wrong_models
from pymim.evidence.studies.cases import (
    Case,
    Rng,
    case_effects,
    effect_figures,
    patients,
    quadrature_population,
    replicate_seeds,
)
from pymim.evidence.studies.replicate import Row
from pymim.support.arrays import Array

CONTROL, OURS, THEIRS = range(3)
_HORIZON = 2.0
_TIMES = _HORIZON * np.linspace(0, 1, 2001) ** 2


def _score(rows: pd.DataFrame, arm: Any) -> Array:
    """The log odds, or log hazard ratio. Only our treatment's effect is modified."""
    x, z = rows["x"].to_numpy(), rows["z"].to_numpy()
    return 0.3 * x + 0.3 * z + np.array([0, -0.7, -0.3])[arm] + (arm == OURS) * 0.25 * x


def _study(
    rng: Rng, arms: tuple[int, ...], size: int, is_timed: bool, shifted: bool
) -> pd.DataFrame:
    rows, arm = patients(rng, size * len(arms), shifted), np.repeat(arms, size)
    score = _score(rows, arm)
    if not is_timed:
        return rows.assign(
            trt=arm, y=(rng.random(len(arm)) < special.expit(score - 0.3)).astype(int)
        )
    times = (rng.exponential(size=len(arm)) / (0.4 * np.exp(score))) ** (1 / 1.3)
    ends = rng.uniform(1.5, 3.5, len(arm))
    return rows.assign(trt=arm, time=np.minimum(times, ends), event=(times < ends).astype(int))


@functools.cache
def _true_effect(arm: int, reference: int, is_timed: bool) -> float:
    rows, weights = quadrature_population()
    scores = np.array([_score(rows, each) for each in (reference, arm)])
    if not is_timed:
        return float(
            np.diff(special.logit(special.expit(scores - 0.3) @ weights / weights.sum()))[0]
        )
    curves = np.exp(-0.4 * _TIMES[:, None] ** 1.3 * np.exp(scores[:, None])) @ weights
    falls, log_odds = -np.diff(curves), np.diff(np.log(curves[:, 1:] + curves[:, :-1]), axis=0)[0]
    return optimize.brentq(
        lambda b: falls[1].sum() - falls.sum(axis=0) @ special.expit(b + log_odds), -3, 3
    )


def comparison_case(rng: Rng, is_timed: bool, unanchored: bool, **options: Any) -> Case:
    """250 patients per arm in our study, and 200 in theirs."""
    shared = () if unanchored else (CONTROL,)
    index = _study(rng, (*shared, OURS), 250, is_timed, shifted=False)
    theirs = _study(rng, (*shared, THEIRS), 200, is_timed, shifted=True)
    columns = {
        "variable": ["x", "z"],
        "mean": theirs[["x", "z"]].mean(),
        "sd": [theirs["x"].std(), None],
        "n": len(theirs),
    }
    summary = pd.DataFrame(columns)
    settings: dict[str, Any] = {"target_summary": summary, "unanchored": unanchored}
    theirs["arm"] = theirs["trt"].map({CONTROL: "0", THEIRS: "B"})
    if is_timed:
        settings |= {"comparator_data": theirs[["arm", "time", "event"]], "horizon": _HORIZON}
    else:
        settings["comparator_arms"] = (
            theirs.groupby("arm")["y"].agg(n="size", events="sum").reset_index()
        )
    truth = _true_effect(OURS, THEIRS, is_timed)
    if not unanchored:
        truth = _true_effect(OURS, CONTROL, is_timed) - _true_effect(THEIRS, CONTROL, is_timed)
    formula = f"{'Surv(time, event)' if is_timed else 'y'} ~ {'x' if unanchored else 'trt * x'} + z"
    return Case(index, [truth], settings | options, formula)


def _misweighted(rng: Rng, **options: Any) -> Case:
    """The model is right, and the weights leave out the square on which the effect depends."""
    case = wrong_models.curve_left_out(rng, balance="x", **options)
    return replace(case, formula="y ~ trt * (x + I(x^2))")


_METHODS = {"MIM": "mim", "MAIC": "maic", "doubly robust": "dr"}
_DESIGNS = {
    "Anchored binary": (False, False),
    "Unanchored binary": (False, True),
    "Anchored survival": (True, False),
    "Unanchored survival": (True, True),
}
_SQUARES: dict[str, Any] = {"method": "dr", "balance": "x + I(x^2)"}
COMPARISONS: dict[str, Callable[[Rng], Case]] = {
    f"{design}, {words}": partial(comparison_case, is_timed=timed, unanchored=alone, method=method)
    for design, (timed, alone) in _DESIGNS.items()
    for words, method in _METHODS.items()
} | {
    "Interaction left out, doubly robust": partial(wrong_models.interaction_left_out, **_SQUARES),
    "Curve left out, doubly robust": partial(wrong_models.curve_left_out, **_SQUARES),
    "Wrong weights, doubly robust": partial(_misweighted, method="dr"),
    "Wrong weights, MAIC": partial(_misweighted, method="maic"),
}
BIASED = "Wrong weights, MAIC"  # there to show what the outcome model corrects


def comparison_replicate(task: tuple[str, int, int]) -> list[Row]:
    name, replicate, seed = task
    # The methods meet the same data sets.
    rng, own_seed = replicate_seeds(name.split(",")[0], replicate, seed)
    case = COMPARISONS[name](rng)
    figures = effect_figures(partial(case_effects, case, M=200, seed=own_seed))
    return [{"design": name, "replicate": replicate, "truth": case.truths[0]} | figures]
