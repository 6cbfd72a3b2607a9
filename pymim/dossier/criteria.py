"""How a simulation is judged: bias, standard errors and coverage, each with its power."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, signal, stats

from pymim.crosscheck.checks import POWER_MULTIPLE, Check, monte_carlo_multiple
from pymim.dossier.evidence import within, within_errors
from pymim.studies.performance import covers
from pymim.support.arrays import Array
from pymim.support.resources import tolerances

NOMINAL = 0.95
_POWER = 0.95
Measures = dict[str, Any]


def unbiased(name: str, row: Measures, checks: int) -> Check:
    multiple = monte_carlo_multiple(checks, 5 * row["replicates"])
    return within_errors(f"{name}: bias", row["bias"], 0, row["bias_mcse"], multiple)


def nearly_unbiased(name: str, row: Measures, checks: int) -> Check:
    """For an estimator whose small-sample bias is not zero."""
    multiple, allowed = monte_carlo_multiple(checks, 5 * row["replicates"]), 0.1 * row["ese"]
    return within(
        f"{name}: bias",
        row["bias"],
        0,
        allowed + multiple * row["bias_mcse"],
        f"A tenth of the standard error, and {multiple:.2f} Monte Carlo errors.",
        allowed + (multiple + POWER_MULTIPLE) * row["bias_mcse"],
    )


def true_standard_error(name: str, rows: Sequence[Measures], checks: int) -> Check:
    """The log of the model's SE over the empirical one, averaged over the scenarios in `rows`."""
    logs = [math.log(row["se_ratio"]) for row in rows]
    error = math.hypot(*(row["se_ratio_mcse"] / row["se_ratio"] for row in rows)) / len(rows)
    multiple = monte_carlo_multiple(checks, 5 * sum(row["replicates"] for row in rows))
    return within_errors(
        f"{name}: log of model/empirical SE", sum(logs) / len(logs), 0, error, multiple
    )


def binomial_coverage(name: str, rows: pd.DataFrame, checks: int) -> Check:
    """For short runs. Failed replicates count as misses."""
    count, alarm = len(rows), tolerances()["monte_carlo"]["false_alarm_rate"] / checks
    fewest = stats.binom.ppf(alarm / 2, count, NOMINAL)
    caught = stats.beta.ppf(1 - _POWER, fewest, count - fewest + 1)
    return within(
        f"{name}: coverage",
        covers(rows).mean(),
        NOMINAL,
        NOMINAL - fewest / count + 1e-9,
        f"Binomial error in {count} replicates, allowing for {checks} checks.",
        float(NOMINAL - caught),
    )


@dataclass(frozen=True)
class CoverageTest:
    """The dossier's coverage test, at the first step of replicates that decides it."""

    status: str  # "pass", "fail" or "undecided"
    replicates: int
    coverage: float
    low: float
    high: float


def _interval(covered: Any, count: int) -> tuple[Array, Array]:
    """Clopper and Pearson's."""
    tail = (1 - tolerances()["coverage"]["confidence"]) / 2
    low = np.nan_to_num(stats.beta.ppf(tail, covered, count - covered + 1), nan=0)
    return low, np.nan_to_num(stats.beta.isf(tail, covered + 1, count - covered), nan=1)


def _decisions(covered: Any, count: int) -> tuple[Array, Array]:
    """Whether the interval lies wholly within the margin, and whether wholly outside it."""
    (low, high), (least, most) = _interval(covered, count), tolerances()["coverage"]["margin"]
    return (least <= low) & (high <= most), (high < least) | (most < low)


def _steps(available: int) -> range:
    rules = tolerances()["coverage"]
    return range(rules["step"], min(available, rules["most_replicates"]) + 1, rules["step"])


def coverage_test(rows: pd.DataFrame) -> CoverageTest:
    covered = covers(rows.sort_values("replicate")).cumsum().to_numpy()
    count, status = len(rows), "undecided"
    for count in _steps(len(rows)):
        inside, outside = _decisions(covered[count - 1], count)
        if inside or outside:
            status = "pass" if inside else "fail"
            break
    low, high = _interval(covered[count - 1], count)
    return CoverageTest(status, count, float(covered[count - 1] / count), float(low), float(high))


def chance_of_passing(coverage: float) -> float:
    """Of the coverage test, for an interval with this true coverage."""
    rules = tolerances()["coverage"]
    step = stats.binom.pmf(np.arange(rules["step"] + 1), rules["step"], coverage)
    undecided, passed = np.ones(1), 0.0  # by the number covered so far
    for count in _steps(rules["most_replicates"]):
        undecided = signal.convolve(undecided, step)
        inside, outside = _decisions(np.arange(count + 1), count)
        passed += undecided[inside].sum()
        undecided[inside | outside] = 0
    return float(passed)


@functools.cache
def _coverage_that_fails() -> float:
    return optimize.brentq(lambda x: chance_of_passing(x) - (1 - _POWER), 0.9, NOMINAL, xtol=1e-4)


def equivalent_coverage(name: str, rows: pd.DataFrame) -> Check:
    test, rules = coverage_test(rows), tolerances()["coverage"]
    least, most = rules["margin"]
    return Check(
        f"{name}: coverage",
        "statistical",
        test.coverage,
        NOMINAL,
        (most - least) / 2,
        test.status == "pass",
        f"The {rules['confidence']:.0%} interval, {test.low:.1%} to {test.high:.1%} from "
        f"{test.replicates} replicates, must lie within {least:.1%} to {most:.1%}.",
        abs(test.coverage - NOMINAL),
        NOMINAL - _coverage_that_fails(),
        test.replicates,
    )


def until_decided(
    table: pd.DataFrame, keys: list[str], more: Callable[[list[str], range], pd.DataFrame]
) -> pd.DataFrame:
    """Adds replicates wherever the coverage test is undecided.

    The first key names a design or scenario; `more` runs further replicates of those listed.
    """
    rules = tolerances()["coverage"]
    for done in _steps(rules["most_replicates"] - 1):
        waiting = {
            str(key[0]): None
            for key, rows in table.groupby(keys, sort=False)
            if coverage_test(rows).status == "undecided"
        }
        if waiting:
            added = more(list(waiting), range(done + 1, done + rules["step"] + 1))
            table = pd.concat([table, added], ignore_index=True)
    return table
