"""Performance measures (Morris, White and Crowther 2019), and equivalence between the engines."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymim.estimands.effects import critical_value
from pymim.support.resources import tolerances

MEASURES = ("bias", "ese", "mse", "coverage", "model_se", "se_ratio")


def covers(rows: pd.DataFrame) -> pd.Series:
    """False for a failed replicate."""
    return (rows["conf_low"] <= rows["truth"]) & (rows["truth"] <= rows["conf_high"])


def measure(rows: pd.DataFrame) -> dict[str, Any]:
    """Of one method in one scenario. Measures are over the replicates that did not fail."""
    good = rows[rows["estimate"].notna()]
    count = len(good)
    counts = {
        "replicates": len(rows),
        "failures": len(rows) - count,
        "truth": float(
            rows["truth"].mean() if rows["truth"].nunique() > 1 else rows["truth"].iloc[0]
        ),
        "coverage_counting_failures": float(covers(rows).mean()),
    }
    if count < 2:
        return counts | {name + suffix: None for name in MEASURES for suffix in ("", "_mcse")}
    errors = (good["estimate"] - good["truth"]).to_numpy(float)
    variances = good["variance"].to_numpy(float)
    ese, coverage, model_se = errors.std(ddof=1), covers(good).mean(), math.sqrt(variances.mean())
    model_se_mcse = variances.std(ddof=1) / (2 * model_se * math.sqrt(count))
    ese_mcse = ese / math.sqrt(2 * (count - 1))
    pairs = {
        "bias": (errors.mean(), ese / math.sqrt(count)),
        "ese": (ese, ese_mcse),
        "mse": (np.mean(errors**2), np.std(errors**2, ddof=1) / math.sqrt(count)),
        "coverage": (coverage, math.sqrt(coverage * (1 - coverage) / count)),
        "model_se": (model_se, model_se_mcse),
        "se_ratio": (
            model_se / ese,
            model_se / ese * math.hypot(model_se_mcse / model_se, ese_mcse / ese),
        ),
    }
    return counts | {
        name + suffix: float(value)
        for name, pair in pairs.items()
        for suffix, value in zip(("", "_mcse"), pair, strict=True)
    }


def performance_rows(replicates: pd.DataFrame) -> list[dict[str, Any]]:
    keys = ["scenario", "method", "engine", "source"]
    return [
        dict(zip(keys, labels, strict=True)) | measure(rows)
        for labels, rows in replicates.groupby(keys, sort=False)
    ]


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
    size, difference = len(pairs) + 2, only_python - only_r
    half_width = (
        critical_value(level, None) * math.sqrt(only_python + only_r - difference**2 / size) / size
    )
    return difference / len(pairs), difference / size - half_width, difference / size + half_width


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
    """Two one-sided tests that Python and R are equivalent on the same data sets. A test passes if
    its whole interval is within the margin, fails if all is outside, and is else inconclusive."""
    tests = []
    for method, pairs in paired(replicates).groupby("method", sort=False):
        for scenario, own in pairs.groupby("scenario", sort=False):
            tests += _judge(str(scenario), str(method), own)
        tests += _judge(ALL, str(method), pairs)
    return tests


def verdict(tests: list[Equivalence]) -> str:
    statuses = {test.status for test in tests}
    return "fail" if "fail" in statuses else "pass" if statuses == {"pass"} else "inconclusive"
