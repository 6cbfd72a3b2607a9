"""How a simulation is judged: bias, standard errors and coverage, each with its power."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, signal, stats

from pymim.bridge.checks import POWER_MULTIPLE, Check, monte_carlo_multiple
from pymim.evidence.dossier.validation import SEED, Context, Evidence, holds, within, within_errors
from pymim.evidence.studies.cases import replicate_table
from pymim.evidence.studies.performance import covers, measure, with_error
from pymim.evidence.studies.wrong_models import Remedy, remedy_replicate
from pymim.report.blocks import Block, Paragraph, text_table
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
    reason = f"A tenth of the standard error, and {multiple:.2f} Monte Carlo errors."
    detectable = allowed + (multiple + POWER_MULTIPLE) * row["bias_mcse"]
    return within(
        f"{name}: bias", row["bias"], 0, allowed + multiple * row["bias_mcse"], reason, detectable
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
    reason = f"Binomial error in {count} replicates, allowing for {checks} checks."
    tolerance = NOMINAL - fewest / count + 1e-9
    label = f"{name}: coverage"
    share = covers(rows).mean()
    return within(label, share, NOMINAL, tolerance, reason, float(NOMINAL - caught))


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


More = Callable[[list[str], range], pd.DataFrame]


@dataclass(frozen=True, eq=False)
class Judged:
    """One estimator in one design. Its measures are from the replicates that were planned."""

    name: str
    measures: Measures
    coverage: Check
    bias: Check | None = None
    std_error: Check | None = None

    @property
    def checks(self) -> list[Check]:
        return [check for check in (self.bias, self.std_error, self.coverage) if check]


def judge_coverage(table: pd.DataFrame, keys: list[str], more: More | None) -> list[Judged]:
    """With `more`, by the dossier's coverage test; without, by binomial error."""
    planned = table.groupby(keys, sort=False)
    extended = until_decided(table, keys, more).groupby(keys) if more else None
    judged = []
    for key, rows in planned:
        name = ": ".join(filter(None, map(str, key)))
        coverage = (
            equivalent_coverage(name, extended.get_group(key))
            if extended is not None
            else binomial_coverage(name, rows, 3 * planned.ngroups)
        )
        judged.append(Judged(name, dict(zip(keys, key, strict=True)) | measure(rows), coverage))
    return judged


def with_bias_and_std_error(
    judged: list[Judged], bias: Callable[[str, Measures, int], Check]
) -> list[Judged]:
    checks = 3 * len(judged)
    return [
        replace(
            row,
            bias=bias(row.name, row.measures, checks),
            std_error=true_standard_error(row.name, [row.measures], checks),
        )
        for row in judged
    ]


def coverage_words(coverage: Check) -> str:
    caught = f"{NOMINAL - (coverage.detectable or 0):.1%}"
    if coverage.count == 1:
        return (
            f"Coverage must be within binomial error of 95%; a true {caught} fails 19 times in 20."
        )
    rules = tolerances()["coverage"]
    least, most = rules["margin"]
    return (
        f"The {rules['confidence']:.0%} interval for each coverage must lie wholly within "
        f"{least:.1%} to {most:.1%}. Replicates are added {rules['step']} at a time, up to "
        f"{rules['most_replicates']}, until it lies inside or outside; undecided is not a pass. A "
        f"true {caught} fails 19 times in 20, and a true 94% passes with probability "
        f"{chance_of_passing(0.94):.3f}."
    )


def performance_blocks(judged: list[Judged]) -> list[Block]:
    def coverage(row: Judged) -> str:
        replicates = row.coverage.count if row.coverage.count > 1 else row.measures["replicates"]
        return f"{row.coverage.python:.3f} in {replicates}"

    def detects(check: Check | None) -> str:
        return f"{check.detectable:.3f}" if check and check.detectable else ""

    words = coverage_words(judged[0].coverage)
    if any(row.bias for row in judged):
        words += (
            " Bias, and the log of the model's SE over the empirical one, must be within Monte "
            "Carlo error (in parentheses) of zero; beside each is the size that would be caught 19 "
            "times in 20."
        )
    columns = {
        "Design": [row.name for row in judged],
        "Failed": [f"{row.measures['failures']}/{row.measures['replicates']}" for row in judged],
        "Bias": [with_error(row.measures, "bias") for row in judged],
        "Detects": [detects(row.bias) for row in judged],
        "Model/emp. SE": [with_error(row.measures, "se_ratio") for row in judged],
        "Detects (log)": [detects(row.std_error) for row in judged],
        "Coverage": list(map(coverage, judged)),
        "Result": ["pass" if all(c.passed for c in row.checks) else "fail" for row in judged],
    }
    return [Paragraph(words), text_table(columns)]


def bias_checks(measures: dict[str, Measures]) -> tuple[list[Check], Block]:
    """By design. The table also shows the standard errors and coverage."""
    columns = {
        "Design": list(measures),
        "Bias": [f"{x['bias']:.4f} ({x['bias_mcse']:.4f})" for x in measures.values()],
        "Model/emp. SE": [f"{x['se_ratio']:.2f}" for x in measures.values()],
        "Coverage": [f"{x['coverage']:.3f}" for x in measures.values()],
    }
    checks = [nearly_unbiased(name, x, len(measures)) for name, x in measures.items()]
    return checks, text_table(columns)


def share_check(
    name: str, flags: pd.Series, limit: float, at_least: bool, context: Context
) -> Check:
    """The full level holds the share itself to its limit. The quick one allows for chance."""
    count, allowed = len(flags), 0.0
    if context.level == "quick":
        alarm = tolerances()["monte_carlo"]["false_alarm_rate"]
        allowed = abs(
            stats.binom.ppf(alarm if at_least else 1 - alarm, count, limit) / count - limit
        )
    share = float(flags.mean())
    shortfall = limit - share if at_least else share - limit
    reason = f"At {'least' if at_least else 'most'} {limit:.0%}, in {count} data sets."
    return Check(
        name, "statistical", share, limit, allowed, bool(shortfall <= allowed + 1e-12), reason
    )


_REMOVED, _COVERAGE, _VISIBLE = 0.8, 0.9, 5


def remedy_table(remedy: Remedy, replicates: int, context: Context) -> pd.DataFrame:
    run = partial(remedy_replicate, remedy)
    return replicate_table(run, [remedy.name], range(1, replicates + 1), context.jobs, SEED)


def judge_remedy(table: pd.DataFrame) -> Evidence:
    measures = {str(name): measure(rows) for name, rows in table.groupby("analysis", sort=False)}
    plain, corrected = measures["plain"], measures["corrected"]
    removed = 1 - abs(corrected["bias"] / plain["bias"])
    bias, coverage = plain["bias"], corrected["coverage"]
    is_visible = abs(bias) > _VISIBLE * plain["bias_mcse"]
    claims = {
        f"the plain bias, {bias:.3f}, is over {_VISIBLE} Monte Carlo errors": is_visible,
        f"the share removed, {removed:.0%}, is at least {_REMOVED:.0%}": removed >= _REMOVED,
        f"the coverage, {coverage:.1%}, is at least {_COVERAGE:.0%}": coverage >= _COVERAGE,
        "no replicate fails": corrected["failures"] == 0,
    }
    columns = {"Analysis": list(measures)}
    for title, name in {
        "Bias": "bias",
        "Model/emp. SE": "se_ratio",
        "Coverage": "coverage",
    }.items():
        columns[title] = [with_error(own, name) for own in measures.values()]
    checks = [holds(claim, bool(is_true), True) for claim, is_true in claims.items()]
    return Evidence(checks, blocks=[text_table(columns)], data=measures)
