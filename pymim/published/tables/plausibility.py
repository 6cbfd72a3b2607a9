"""Mistakes in typing published numbers. What cannot be right is an error; what is only unlikely, to
judge by the trial, is a warning."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from pymim.errors import InputError, Notice
from pymim.populations.trial import Trial
from pymim.published.tables.entries import Entry, Statistics
from pymim.reading.expressions.values import Factor, as_factor, distinct_count, raw
from pymim.support.arrays import Array

_SD_FACTOR = 4  # by which a published sd may differ from the trial's
_ARMS_APART = 2
_ROUNDED_SHARE = 0.011  # a percentage cut to a whole number


def _is_whole(value: float) -> bool:
    return abs(value - round(value)) < 1e-6


def check_order(statistics: dict[str, float], what: str) -> None:
    for names in (("min", "q1", "median", "q3", "max"), ("min", "mean", "max")):
        for low, high in itertools.pairwise(name for name in names if name in statistics):
            if statistics[low] > statistics[high]:
                raise InputError(
                    f"{what} has a {low} of {statistics[low]:g}, above its {high} of "
                    f"{statistics[high]:g}. Correct one, or the label that says what they are."
                )


def size_notices(entries: Iterable[Entry]) -> Iterator[Notice]:
    for entry in [x for x in entries if not _is_whole(x.statistics.get("n", 0))][:1]:
        yield Notice(
            "published-count",
            f"The n in {entry.where} is {entry.statistics['n']:g}, which is not a number of "
            "people. Correct it, unless it is an effective sample size.",
        )


def total_notices(total: Entry, given: Statistics, from_arms: Statistics) -> Iterator[Notice]:
    for name in (x for x in ("n", "sum", "mean", "sd", "median") if x in given and x in from_arms):
        rounding = 1 if _is_whole(given[name]) else 0.1
        allowed = {"n": 0, "sum": 0, "mean": max(given.get("sd", 0) / 20, rounding)}
        allowed |= {"mean": _ROUNDED_SHARE} if total.level else {}
        if abs(given[name] - from_arms[name]) > allowed.get(name, abs(given[name]) / 5 + rounding):
            yield Notice(
                "published-count",
                f"The overall {name} in {total.where} is {given[name]:.4g}, but the arms give "
                f"{from_arms[name]:.4g}. Check both against the paper.",
            )


def arm_notices(arms: list[Entry]) -> Iterator[Notice]:
    given = [x.statistics for x in arms if {"mean", "sd"} <= set(x.statistics)]
    if given and np.ptp([x["mean"] for x in given]) > _ARMS_APART * max(x["sd"] for x in given):
        yield Notice(
            "published-count",
            f"The arms' means of {arms[0].variable!r} in {arms[0].where} are over {_ARMS_APART} "
            "SDs apart, which randomization does not give. Check them against the paper.",
        )


def _count_notices(
    entry: Entry, entries: list[Entry], size: float | None, is_share: bool
) -> Iterator[Notice]:
    """For a count of events, or, if `is_share`, of people out of `size`."""
    own, count = entry.statistics, entry.statistics["sum"]
    size, share = own.get("n", size), own.get("proportion", own.get("mean"))
    agrees = bool(size and share is not None and abs(count / size - share) < _ROUNDED_SHARE)
    if is_share and size and count > size:
        raise InputError(
            f"The count in {entry.where} is {count:g}, out of only {size:g} people. Check the "
            "count and n."
        )
    if not _is_whole(count) and not agrees:
        cause = f"The count in {entry.where} is {count:g}, which is not a whole number."
        remedy = (
            "If it is a percentage, name its column 'percent'; give an estimated share as "
            "'proportion'."
            if is_share
            else "If it is a rate or a mean, give the total count, or name its column 'mean'."
        )
        counts = [x.statistics.get("sum", 0.5) for x in entries if x.variable == entry.variable]
        if not all(_is_whole(x + 0.5) for x in counts):
            raise InputError(f"{cause} {remedy}")
        yield Notice("published-count", f"{cause} It is taken as continuity-corrected. {remedy}")
    elif is_share and size and share is not None and not agrees:
        yield Notice(
            "published-count",
            f"In {entry.where}, {count:g} of {size:g} is {count / size:.1%}, but the share given "
            f"is {share:.1%}. Correct one, or give the n that it is out of.",
        )


def _percent_notices(entry: Entry, name: str, trial_share: float) -> Iterator[Notice]:
    share = entry.statistics.get("proportion", 0)
    if entry.bare_percent and 0 < share <= 0.01 and trial_share > 10 * share:
        yield Notice(
            "published-fraction",
            f"The percent of {name} in {entry.where} is {100 * share:g}, which is read as "
            f"{100 * share:g}%, against {trial_share:.0%} in the trial. If it means "
            f"{100 * share:.0%}, write {1e4 * share:g}, or call it 'proportion'.",
        )


def _sd_notices(entry: Entry, name: str, values: Array, size: float | None) -> Iterator[Notice]:
    given, own = entry.statistics, float(np.nanstd(values, ddof=1))
    if "sd" not in given or not own > 0:
        return
    size, ratio, centre = given.get("n", size), given["sd"] / own, float(np.nanmean(values))
    # Where the mean has moved as far, the cause is other units, which have their own warning.
    if np.nanmin(values) >= 0 and 0.5 < given.get("mean", 0) / centre / ratio < 2:
        return
    implied = given["sd"] * math.sqrt(size or 1)
    if ratio < 1 / _SD_FACTOR or (ratio < 0.4 and 2 / 3 < implied / own < 1.5):
        gives = f", which gives {implied:.3g}" if size else ""
        remedy = f"If it is a standard error, multiply it by the square root of n{gives}."
    elif ratio > _SD_FACTOR:
        remedy = f"If it is a variance, give its square root, {math.sqrt(given['sd']):.3g}."
    else:
        return
    yield Notice(
        "published-sd",
        f"The sd of {name!r} in {entry.where} is {given['sd']:g}, against {own:.3g} in the trial. "
        f"{remedy}",
    )


def covariate_notices(
    entry: Entry, entries: list[Entry], size: float | None, trial: Trial
) -> Iterator[Notice]:
    name = str(entry.variable)
    column = trial.columns[name]
    if entry.level is None and not isinstance(column, Factor) and distinct_count(column) > 2:
        yield from _sd_notices(entry, name, raw(column), size)
    elif "sum" in entry.statistics:
        yield from _count_notices(entry, entries, size, is_share=True)
    elif (factor := as_factor(column)) and (
        level := entry.level or factor.levels[-1]
    ) in factor.levels:
        share = np.mean(factor.codes[factor.codes >= 0] == factor.levels.index(level))
        yield from _percent_notices(entry, f"{name} = {level}", float(share))


def outcome_notices(
    entry: Entry, entries: list[Entry], size: float | None, trial: Trial
) -> Iterator[Notice]:
    outcome = trial.outcomes[0]
    if "sum" in entry.statistics and outcome.family.is_discrete:
        yield from _count_notices(entry, entries, size, outcome.family.is_binary)
    if outcome.family.is_binary:
        yield from _percent_notices(entry, repr(outcome.name), float(outcome.y.mean()))
    elif not trial.endpoint.is_published_as_events:
        yield from _sd_notices(entry, outcome.name, outcome.y, size)
