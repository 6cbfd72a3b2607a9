"""Networks of trials whose populations differ in an effect modifier, with known effects.

Our two trials compare A, and A and B, with placebo (P), in younger and fitter patients. Three
published ones compare C with P, B with C, and D with P. C shares A's modifiers, and D shares B's.
"""

import functools
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymim.evidence.studies.cases import Case, Rng
from pymim.support.arrays import Array

HORIZON = 24  # months
TARGET = "Delta"
TERMS = "age + male + log(ldh)"
_TARGET_ROWS, _GRID = 2000, "0:360:3"
# Each study's mean age, share of men, median LDH and baseline, and the sizes of its arms.
_STUDIES = {
    "Alpha": (58, 0.45, 230, -0.2, {"P": 200, "A": 400}),
    "Beta": (61, 0.55, 250, 0.2, {"P": 180, "A": 180, "B": 240}),
    "Gamma": (66, 0.60, 260, 0.0, {"P": 200, "C": 300}),
    "Delta": (68, 0.65, 280, -0.4, {"B": 260, "C": 240}),
    "Epsilon": (64, 0.50, 240, 0.3, {"P": 250, "D": 250}),
}
OURS = ("Alpha", "Beta")
# Each treatment's effect at the age of 62, and its change in ten years.
_EFFECTS = {"P": (0, 0), "A": (-0.8, 0.6), "B": (-0.5, 0.2), "C": (-0.6, 0.6), "D": (-0.3, 0.2)}
_OUTCOMES: dict[str, tuple[str, dict[str, Any]]] = {
    "binary": ("y", {"scale": "log-or"}),
    "continuous": ("y", {"scale": "md"}),
    "count": ("y", {"scale": "log-rr", "family": "negative-binomial"}),
    "survival": ("Surv(time, event)", {"scale": "rmst", "horizon": HORIZON}),
}
_SHAPE, _RATE, _DISPERSION = 1.2, 0.03, 2.0  # of Weibull times, and of counts
_PUBLISHED_LOG_RATIO = -0.4


def _patients(rng: Rng, study: str, size: int) -> pd.DataFrame:
    age, men, ldh, *_ = _STUDIES[study]
    z = rng.multivariate_normal([0, 0], [[1, 0.25], [0.25, 1]], size).T
    columns = {"age": age + 9 * z[0], "male": 1 * (rng.random(size) < men)}
    return pd.DataFrame(columns | {"ldh": ldh * np.exp(0.35 * z[1])})


def _eta(rows: pd.DataFrame, study: str, treatment: str) -> Array:
    decades, (effect, change) = (rows["age"].to_numpy() - 62) / 10, _EFFECTS[treatment]
    prognosis = 0.3 * decades + 0.3 * rows["male"] + 0.7 * np.log(rows["ldh"] / 250)
    return (_STUDIES[study][3] + prognosis + effect + change * decades).to_numpy()


def _on_scale(eta: Array, endpoint: str) -> float:
    if endpoint == "survival":
        rates = _RATE * np.exp(eta)
        reached = special.gammainc(1 / _SHAPE, rates * HORIZON**_SHAPE)
        return np.mean(special.gamma(1 + 1 / _SHAPE) * rates ** (-1 / _SHAPE) * reached)
    if endpoint == "binary":
        return special.logit(special.expit(eta).mean())
    return np.log(np.exp(eta).mean()) if endpoint == "count" else 10 * eta.mean()


def _target() -> pd.DataFrame:
    return _patients(np.random.default_rng(0), TARGET, _TARGET_ROWS)


@functools.cache
def _truths(endpoint: str) -> dict[str, float]:
    rows = _target()
    control, *others = (_on_scale(_eta(rows, TARGET, x), endpoint) for x in _EFFECTS)
    return {f"{x} vs P": y - control for x, y in zip([*_EFFECTS][1:], others, strict=True)}


def _outcomes(rng: Rng, eta: Array, endpoint: str) -> dict[str, Array]:
    size = len(eta)
    if endpoint == "survival":
        times = (rng.standard_exponential(size) / (_RATE * np.exp(eta))) ** (1 / _SHAPE)
        ends = rng.uniform(18, 42, size)
        return {"time": np.minimum(times, ends), "event": 1 * (times < ends)}
    if endpoint == "count":
        years = rng.uniform(0.5, 2, size)
        frailty = rng.gamma(_DISPERSION, 1 / _DISPERSION, size)
        return {"y": rng.poisson(years * np.exp(eta) * frailty), "years": years}
    if endpoint == "binary":
        return {"y": 1 * (rng.random(size) < special.expit(eta))}
    return {"y": 10 * eta + rng.normal(0, 8, size)}


def _published_row(rows: pd.DataFrame, endpoint: str) -> dict[str, Any]:
    row = {"study": rows["study"].iloc[0], "arm": rows["arm"].iloc[0], "n": len(rows)}
    if endpoint == "continuous":
        row |= {"mean": rows["y"].mean(), "sd": rows["y"].std()}
    elif endpoint != "survival":
        row["events"] = rows["y"].sum()
    if endpoint == "count":
        row["exposure"] = rows["years"].sum()
    for name in ("age", "ldh"):
        row |= {f"{name}_mean": rows[name].mean().round(1), f"{name}_sd": rows[name].std().round(1)}
    return row | {"male_prop": rows["male"].mean().round(3)}


def network_data(
    rng: Rng, endpoint: str, disagreement: float = 0.0, copies: int = 1
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Our patients, the published arms, and their patients. `disagreement` is added to one arm's
    linear predictor, and each published study but the target is run `copies` times."""
    arms = []
    for study, (*_, sizes) in _STUDIES.items():
        for copy in range(1 if study in (*OURS, TARGET) else copies):
            for treatment, size in sizes.items():
                rows = _patients(rng, study, size)
                eta = _eta(rows, study, treatment) + disagreement * (
                    (study, treatment) == ("Gamma", "C")
                )
                labels = {"study": f"{study}{copy or ''}", "arm": treatment}
                arms.append(rows.assign(**labels, **_outcomes(rng, eta, endpoint)))
    theirs = [rows for rows in arms if rows["study"].iloc[0] not in OURS]
    return (
        pd.concat(arms[: len(arms) - len(theirs)], ignore_index=True),
        pd.DataFrame([_published_row(rows, endpoint) for rows in theirs]),
        pd.concat(theirs, ignore_index=True).filter(["study", "arm", "time", "event"]),
    )


def network_case(
    rng: Rng, endpoint: str = "binary", right_side: str = f"{TERMS} + arm * age",
    disagreement: float = 0.0, copies: int = 1, pooled: bool = False, **options: Any,
) -> Case:  # fmt: skip
    """The target is one fixed sample of a published study's population, with that baseline. If
    `pooled`, the arms of a published study share one summary of their covariates."""
    ours, published, patients = network_data(rng, endpoint, disagreement, copies)
    if pooled:
        columns = ["age_mean", "age_sd", "ldh_mean", "ldh_sd", "male_prop"]
        published.update(published.groupby("study")[columns].transform("mean"))
    outcome, settings = _OUTCOMES[endpoint]
    settings = settings | {
        "study_id": "study", "network": published, "target_study": TARGET, "reference": "P",
        "target": _target(),
    }  # fmt: skip
    if "*" in right_side:
        settings["shared_modifiers"] = ["A,C", "B,D"]
    if endpoint == "survival":
        settings["comparator_data"] = patients
    formula = f"{outcome} ~ {right_side}"
    if endpoint == "count":
        formula += " + offset(log(years))"
    truths = _truths(endpoint)
    return Case(ours, [*truths.values()], settings | options, formula, "arm", (*truths,))


def waning_case(rng: Rng) -> Case:
    """A survival network in which the published C is at first better than its model, then worse."""
    case = network_case(rng, "survival")
    theirs = case.options["comparator_data"]
    theirs.loc[theirs["arm"] == "C", "time"] = 12 * (theirs["time"] / 12) ** 0.6
    return case


@functools.cache
def _lifetime_truths() -> tuple[pd.DataFrame, dict[str, float]]:
    """A fixed target, and the areas under its curves: our arms', and the comparator's each way."""
    rows = _patients(np.random.default_rng(0), "Gamma", _TARGET_ROWS)
    times = np.linspace(0, 360, 1441)
    cumulative = _RATE * times**_SHAPE
    curves = {
        arm: np.exp(-np.outer(np.exp(_eta(rows, "Alpha", arm)), cumulative)).mean(axis=0)
        for arm in "PA"
    }
    curves["relative-effect"] = curves["P"] ** np.exp(_PUBLISHED_LOG_RATIO)
    curves["own-model"] = np.exp(-cumulative * np.exp(_PUBLISHED_LOG_RATIO))
    return rows, {name: float(np.trapezoid(curve, times)) for name, curve in curves.items()}


def lifetime_case(rng: Rng, larger: int = 1, **options: Any) -> Case:
    """One of our trials, and a published one whose arms are Weibull with proportional hazards.
    Curves run to thirty years. `larger` multiplies the sizes of the arms."""
    ours, theirs = [], []
    for arm, size in _STUDIES["Alpha"][-1].items():
        rows = _patients(rng, "Alpha", larger * size)
        ours.append(rows.assign(arm=arm, **_outcomes(rng, _eta(rows, "Alpha", arm), "survival")))
    for arm, size in _STUDIES["Gamma"][-1].items():
        eta = np.full(larger * size, _PUBLISHED_LOG_RATIO * (arm == "C"))
        theirs.append(pd.DataFrame({"arm": arm} | _outcomes(rng, eta, "survival")))
    target, areas = _lifetime_truths()
    settings = {
        "target": target, "reference": "P", "horizon": HORIZON, "family": "weibull", "times": _GRID,
        "comparator_data": pd.concat(theirs, ignore_index=True), "scale": "rmst",
    }  # fmt: skip
    source = options.get("comparator_extrapolation", "relative-effect")
    return Case(
        pd.concat(ours, ignore_index=True), [areas[x] for x in ("P", "A", source)],
        settings | options, f"Surv(time, event) ~ {TERMS} + arm * age", "arm", ("P", "A", "C"),
    )  # fmt: skip
