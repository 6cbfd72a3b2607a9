"""Tests that Python and R are equivalent, on the same data sets, by two one-sided tests.

A test passes when its whole interval lies within the margin, fails when the whole interval lies
outside, and is otherwise inconclusive. The margins are in validation/tolerances.toml.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymim.stages.effects import critical_value
from pymim.studies.performance import covers
from pymim.support.resources import tolerances

ALL = "all scenarios"


@dataclass(frozen=True)
class Equivalence:
    scenario: str
    method: str
    quantity: str
    pairs: int
    value: float | None
    low: float | None
    high: float | None
    margin_low: float
    margin_high: float
    status: str


def paired(replicates: pd.DataFrame) -> pd.DataFrame:
    """A row for each data set and method that both engines ran, with suffixes _python and _r."""
    marked = replicates.assign(covers=covers(replicates))
    python, r = (marked[marked["engine"] == name] for name in ("python", "r"))
    return python.merge(r, on=["scenario", "method", "replicate"], suffixes=("_python", "_r"))


def _mean_interval(values: pd.Series, level: float) -> tuple[float, float, float] | None:
    if len(values) < 2:
        return None
    half_width = critical_value(level, len(values) - 1) * values.std() / math.sqrt(len(values))
    return values.mean(), values.mean() - half_width, values.mean() + half_width


def _coverage_interval(pairs: pd.DataFrame, level: float) -> tuple[float, float, float]:
    """Agresti and Min's interval, which has width even when no pair disagrees."""
    only_python = (pairs["covers_python"] & ~pairs["covers_r"]).sum() + 0.5
    only_r = (~pairs["covers_python"] & pairs["covers_r"]).sum() + 0.5
    size, gap = len(pairs) + 2, only_python - only_r
    half_width = (
        critical_value(level, None) * math.sqrt(only_python + only_r - gap**2 / size) / size
    )
    return gap / len(pairs), gap / size - half_width, gap / size + half_width


def _judge(scenario: str, method: str, pairs: pd.DataFrame) -> list[Equivalence]:
    rules = tolerances()["equivalence"]
    level, ratio = rules["confidence"], rules["variance_ratio"]
    both = pairs.dropna(subset=["estimate_python", "estimate_r"])
    spread = np.sqrt((both["variance_python"] + both["variance_r"]) / 2)
    log_ratio = _mean_interval(np.log(both["variance_python"] / both["variance_r"]), level)
    tests = [
        (
            "estimate difference",
            len(both),
            _mean_interval((both["estimate_python"] - both["estimate_r"]) / spread, level),
            (-rules["estimate"], rules["estimate"]),
        ),
        (
            "variance ratio",
            len(both),
            log_ratio and tuple(map(math.exp, log_ratio)),
            (1 / ratio, ratio),
        ),
    ]
    if scenario == ALL:  # one scenario has too few discordant pairs to say anything
        tests.append(
            (
                "coverage difference",
                len(pairs),
                _coverage_interval(pairs, level),
                (-rules["coverage"], rules["coverage"]),
            )
        )
    results = []
    for quantity, count, interval, (least, most) in tests:
        value, low, high = map(float, interval) if interval else (None, None, None)
        status = "inconclusive"
        if low is not None and high is not None and count >= rules["fewest_pairs"]:
            status = (
                "pass"
                if least < low and high < most
                else "fail"
                if high < least or most < low
                else status
            )
        results.append(
            Equivalence(scenario, method, quantity, count, value, low, high, least, most, status)
        )
    return results


def equivalence_tests(replicates: pd.DataFrame) -> list[Equivalence]:
    tests = []
    for method, pairs in paired(replicates).groupby("method", sort=False):
        for scenario, own in pairs.groupby("scenario", sort=False):
            tests += _judge(str(scenario), str(method), own)
        tests += _judge(ALL, str(method), pairs)
    return tests


def verdict(tests: list[Equivalence]) -> str:
    statuses = {test.status for test in tests}
    return "fail" if "fail" in statuses else "pass" if statuses == {"pass"} else "inconclusive"
