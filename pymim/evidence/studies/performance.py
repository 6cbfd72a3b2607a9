"""The performance measures of a simulation study, and their tables."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymim.errors import Notice
from pymim.estimands.effects import critical_value
from pymim.report.blocks import (
    Block,
    Heading,
    Paragraph,
    TextTable,
    as_text,
    text_table,
)
from pymim.report.cautions import warning_blocks
from pymim.support.display import Document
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
    ratio_mcse = model_se / ese * math.hypot(model_se_mcse / model_se, ese_mcse / ese)
    pairs = {
        "bias": (errors.mean(), ese / math.sqrt(count)),
        "ese": (ese, ese_mcse),
        "mse": (np.mean(errors**2), np.std(errors**2, ddof=1) / math.sqrt(count)),
        "coverage": (coverage, math.sqrt(coverage * (1 - coverage) / count)),
        "model_se": (model_se, model_se_mcse),
        "se_ratio": (model_se / ese, ratio_mcse),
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
    differences = _mean_interval((both["estimate_python"] - both["estimate_r"]) / spread, level)
    ratios = log_ratio and tuple(map(math.exp, log_ratio))
    tests = [
        ("estimate difference", len(both), differences, (-rules["estimate"], rules["estimate"])),
        ("variance ratio", len(both), ratios, (1 / ratio, ratio)),
    ]
    if scenario == ALL:  # one scenario has too few discordant pairs to say anything
        margins = (-rules["coverage"], rules["coverage"])
        tests.append(("coverage difference", len(pairs), _coverage_interval(pairs, level), margins))
    results = []
    for quantity, count, interval, (least, most) in tests:
        value, low, high = map(float, interval) if interval else (None, None, None)
        status = "inconclusive"
        if low is not None and high is not None and count >= rules["fewest_pairs"]:
            if least < low and high < most:
                status = "pass"
            elif high < least or most < low:
                status = "fail"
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


def with_error(row: Document, measure: str) -> str:
    value, error = row[measure], row[f"{measure}_mcse"]
    return "" if value is None or value != value else f"{value:.3f} ({error:.3f})"


def performance_grid(rows: list[Document]) -> TextTable:
    measures = {
        "bias": "Bias",
        "ese": "Empirical SE",
        "se_ratio": "Model/emp. SE",
        "mse": "MSE",
        "coverage": "Coverage",
    }
    columns = {
        "Scenario": [row["scenario"] for row in rows],
        "Method": [row["method"] for row in rows],
        "Engine": [
            row["engine"] + (" (recorded)" if row["source"] == "recorded" else "") for row in rows
        ],
        "Failed": [f"{row['failures']}/{row['replicates']}" for row in rows],
        "Truth": [f"{row['truth']:.3f}" for row in rows],
        **{header: [with_error(row, name) for row in rows] for name, header in measures.items()},
    }
    return text_table(columns)


def equivalence_grid(tests: list[Document]) -> TextTable:
    def span(test: Document, low: str, high: str) -> str:
        return "" if test[low] is None else f"{test[low]:.3f} to {test[high]:.3f}"

    columns = {
        **{
            name.title(): [str(test[name]) for test in tests]
            for name in ("scenario", "method", "quantity", "pairs")
        },
        "Value": ["" if test["value"] is None else f"{test['value']:.3f}" for test in tests],
        "90% interval": [span(test, "low", "high") for test in tests],
        "Margin": [span(test, "margin_low", "margin_high") for test in tests],
        "Result": [test["status"] for test in tests],
    }
    return text_table(columns)


def study_summary(document: Document) -> str:
    blocks: list[Block] = [
        Heading(
            f"Simulation study at seed {document['settings']['seed']}; Monte Carlo standard errors "
            "in parentheses"
        ),
        performance_grid(document["performance"]),
        *warning_blocks(Notice(**x) for x in document["warnings"]),
    ]
    if document["verdict"]:
        more = " More replicates would decide it." if document["verdict"] == "inconclusive" else ""
        blocks += [
            Heading("Python against R on the same data sets; estimates differ in standard errors"),
            equivalence_grid(document["equivalence"]),
            Paragraph(
                f"Equivalence with {document['reference']} R: {document['verdict'].upper()}.{more}"
            ),
        ]
    return as_text(blocks)
