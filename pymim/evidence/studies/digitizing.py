"""Simulated trials, and what someone who digitized their Kaplan–Meier figures would hold."""

import numpy as np
import pandas as pd

from pymim.models.kaplan_meier import RiskSets
from pymim.support.arrays import Array

RISK_TIMES = np.arange(0.0, 37, 6)
STYLES = ("corners", "traced", "sparse")
_WIDTH, _HEIGHT = 600, 400  # of the figure, in pixels
_JITTER = 0.7  # a click's standard deviation, in pixels
_SCANS = 2.0  # months apart
_CLICKS = {"traced": 150, "sparse": 30}


def simulated_arms(rng: np.random.Generator, size: int = 250) -> dict[str, Array]:
    """Weibull months with a control median of 12, dropout, and 18 to 36 months of follow-up."""
    shape, arms = rng.uniform(0.8, 1.5), {}
    for label, ratio in {"control": 1.0, "active": rng.uniform(0.5, 1)}.items():
        times = 12 * (rng.exponential(size=size) / np.log(2) / ratio) ** (1 / shape)
        ends = np.minimum(rng.uniform(18, 36, size), rng.exponential(100, size))
        arms[label] = np.column_stack([np.minimum(times, ends), times <= ends])
    return arms


def at_scans(arms: dict[str, Array]) -> dict[str, Array]:
    """As progression is recorded: at the next scan, or censored at the last one attended."""
    found = {}
    for label, y in arms.items():
        scans = np.where(y[:, 1], np.ceil(y[:, 0] / _SCANS), np.maximum(y[:, 0] // _SCANS, 1))
        found[label] = np.column_stack([scans * _SCANS, y[:, 1]])
    return found


def _clicks(y: Array, style: str) -> Array:
    """Both corners of each step, the lower one alone, or points at even times."""
    sets, end = RiskSets(y), y[:, 0].max()
    if style == "lower corners":
        times = np.unique([0, *sets.times, end])
        return np.column_stack([times, sets.survival_at(times)])
    if style in _CLICKS:
        times = np.linspace(0, end, _CLICKS[style])
        return np.column_stack([times, sets.survival_at(times)])
    times = np.concatenate([[0], np.repeat(sets.times, 2), [end]])
    return np.column_stack([times, np.repeat(np.append(1, sets.survival), 2)])


def digitize(
    arms: dict[str, Array], style: str, rng: np.random.Generator, counted: str = "before"
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The curve, with each click astray and on a whole pixel, and the numbers at risk."""
    pixel, curves, numbers = np.array([RISK_TIMES[-1] / _WIDTH, 1 / _HEIGHT]), [], []
    for label, y in arms.items():
        times, survival = (np.round(rng.normal(_clicks(y, style) / pixel, _JITTER)) * pixel).T
        curves.append(pd.DataFrame({"arm": label, "time": times, "survival": survival}))
        sizes = (y[:, :1] >= RISK_TIMES if counted == "before" else y[:, :1] > RISK_TIMES).sum(
            axis=0
        )
        numbers.append(pd.DataFrame({"arm": label, "time": RISK_TIMES, "n_risk": sizes}))
    return pd.concat(curves, ignore_index=True), pd.concat(numbers, ignore_index=True)
