"""Judges a table of replicates, and lays the verdicts out."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import pandas as pd
from scipy import stats

from pymim.crosscheck.checks import Check
from pymim.dossier import criteria
from pymim.dossier.criteria import Measures
from pymim.dossier.evidence import Context
from pymim.report.blocks import Block, Paragraph, grid
from pymim.studies.performance import measure
from pymim.studies.study_summary import with_error
from pymim.support.resources import tolerances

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
    extended = criteria.until_decided(table, keys, more).groupby(keys) if more else None
    judged = []
    for key, rows in planned:
        name = ": ".join(filter(None, map(str, key)))
        coverage = (
            criteria.equivalent_coverage(name, extended.get_group(key))
            if extended is not None
            else criteria.binomial_coverage(name, rows, 3 * planned.ngroups)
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
            std_error=criteria.true_standard_error(row.name, [row.measures], checks),
        )
        for row in judged
    ]


def coverage_words(coverage: Check) -> str:
    caught = f"{criteria.NOMINAL - (coverage.detectable or 0):.1%}"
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
        f"{criteria.chance_of_passing(0.94):.3f}."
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
    return [Paragraph(words), grid(columns)]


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
