"""Finds which methods work with which endpoints and targets, by running every combination."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

import pymim
from pymim.estimators.registry import ESTIMATORS

_SIZE = 300
_ARMS = {"arm": ["B", "0"], "n": [150, 150]}
_SUMMARY = pd.DataFrame({"variable": ["x"], "mean": [0.2], "sd": [0.9], "n": [_SIZE]})
_EFFECT = {"comparator": "B", "comparator_estimate": 0.05, "comparator_std_error": 0.05}


def _patients(seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    x, trt = rng.normal(size=_SIZE), np.arange(_SIZE) % 2
    latent = 0.5 * x + 0.5 * trt + rng.logistic(size=_SIZE)
    time = rng.exponential(12 * np.exp(0.3 * trt - 0.3 * x))
    cause = np.where(time < 20, rng.integers(1, 3, _SIZE), 0)
    return pd.DataFrame(
        {
            "x": x,
            "trt": trt,
            "response": (latent > 0).astype(int),
            "score": latent,
            "count": rng.poisson(np.exp(0.3 * x - 0.3 * trt)),
            "grade": np.digitize(latent, [-0.5, 1]),
            "time": np.minimum(time, 20),
            "event": (cause > 0).astype(int),
            "cause": cause,
        }
    )


def _endpoints() -> dict[str, tuple[str, dict[str, Any], pd.DataFrame]]:
    """Each endpoint's outcome, its options, and the results of a published study."""
    theirs = _patients(2).assign(arm=lambda rows: np.where(rows["trt"], "B", "0"))
    grades = theirs.groupby(["arm", "grade"]).size().rename_axis(["arm", "level"])
    return {
        "Binary": ("response", {}, pd.DataFrame(_ARMS | {"events": [90, 75]})),
        "Continuous": ("score", {}, pd.DataFrame(_ARMS | {"mean": [0.5, 0], "sd": [2, 2]})),
        "Count": ("count", {"family": "poisson"}, pd.DataFrame(_ARMS | {"events": [120, 160]})),
        "Ordinal": (
            "grade",
            {"family": "ordinal", "scale": "log-or"},
            grades.reset_index(name="count").assign(n=150),
        ),
        "Time to an event": ("Surv(time, event)", {}, theirs[["arm", "time", "event"]]),
        "Competing risks": (
            "Surv(time, factor(cause))",
            {"event": 1},
            theirs[["arm", "time", "event"]],
        ),
    }


def _targets(published: pd.DataFrame, is_competing: bool) -> dict[str, dict[str, Any]]:
    has_patients = "time" in published
    results = {"comparator_data" if has_patients else "comparator_arms": published}
    study: dict[str, Any] = {"study": "Paper", "x_mean": 0.2, "x_sd": 0.9}
    network = {"network": (pd.DataFrame(_ARMS) if has_patients else published).assign(**study)}
    if has_patients:
        network["comparator_data"] = published.assign(study="Paper")
    described: dict[str, Any] = {"target_summary": _SUMMARY}
    return {
        "The trial's own patients": {},
        "One arm's patients": {"target_arm": 1},
        "Another file of patients": {"target": _patients(3)[["x"]]},
        "A published baseline table": described,
        "Anchored comparison": described | (_EFFECT if is_competing else results),
        "Unanchored comparison": described | results | {"unanchored": True, "comparator": "B"},
        "Network of studies": network,
    }


def _runs(outcome: str, options: dict[str, Any]) -> bool:
    trial, terms = _patients(1), "trt + x"
    if options.get("unanchored"):
        trial, terms = trial[trial["trt"] == 1], "x"
    if outcome.startswith("Surv"):
        options = options | {"horizon": 12}
    with warnings.catch_warnings(action="ignore"):
        try:
            pymim.mim(f"{outcome} ~ {terms}", trial, "trt", seed=1, M=100, resamples=50, **options)
        except pymim.InputError:
            return False
    return True


def _cell(methods: list[str]) -> str:
    others = [name for name in ESTIMATORS if name not in methods]
    if not methods or not others:
        return "All" if methods else "None"
    names = ", ".join(f"`{name}`" for name in min(methods, others, key=len))
    return f"Only {names}" if len(methods) <= len(others) else f"All except {names}"


def support_table() -> list[list[str]]:
    """A row for each kind of target, and a column for each endpoint."""
    endpoints = _endpoints()
    rows: dict[str, list[str]] = {}
    for outcome, options, published in endpoints.values():
        for target, given in _targets(published, "event" in options).items():
            methods = [x for x in ESTIMATORS if _runs(outcome, options | given | {"method": x})]
            rows.setdefault(target, [target]).append(_cell(methods))
    return [["Target", *endpoints], *rows.values()]
