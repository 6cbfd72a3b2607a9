"""Mistakes in typing published numbers. What cannot be right is an error; what is only unlikely, to
judge by the trial, is a warning."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from pymim.data.index.responses import Outcome
from pymim.errors import InputError, Notice
from pymim.populations.trial import Trial
from pymim.published.tables.entries import Entry, Statistics
from pymim.reading.expressions.values import Factor, as_factor, distinct_count, raw
from pymim.support.arrays import Array

_SD_FACTOR = 4  # by which a published sd may differ from the trial's
_ARMS_APART = 2
_ROUNDED_SHARE = 0.011  # a percentage cut to a whole number
_LARGEST_LOG_RATIO = 5  # a ratio of 150
_LARGEST_DIFFERENCE = 5  # in the outcome's sds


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


def size_doubts(entries: Iterable[Entry]) -> Iterator[Notice]:
    for entry in [x for x in entries if not _is_whole(x.statistics.get("n", 0))][:1]:
        yield Notice(
            "published-count",
            f"The n in {entry.where} is {entry.statistics['n']:g}, which is not a number of "
            "people. Correct it, unless it is an effective sample size.",
        )


def total_doubts(total: Entry, given: Statistics, from_arms: Statistics) -> Iterator[Notice]:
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


def arm_doubts(arms: list[Entry]) -> Iterator[Notice]:
    given = [x.statistics for x in arms if {"mean", "sd"} <= set(x.statistics)]
    if given and np.ptp([x["mean"] for x in given]) > _ARMS_APART * max(x["sd"] for x in given):
        yield Notice(
            "published-count",
            f"The arms' means of {arms[0].variable!r} in {arms[0].where} are over {_ARMS_APART} "
            "SDs apart, which randomization does not give. Check them against the paper.",
        )


def _count_doubts(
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


def _percent_doubts(entry: Entry, name: str, trial_share: float) -> Iterator[Notice]:
    share = entry.statistics.get("proportion", 0)
    if entry.bare_percent and 0 < share <= 0.01 and trial_share > 10 * share:
        yield Notice(
            "published-fraction",
            f"The percent of {name} in {entry.where} is {100 * share:g}, which is read as "
            f"{100 * share:g}%, against {trial_share:.0%} in the trial. If it means "
            f"{100 * share:.0%}, write {1e4 * share:g}, or call it 'proportion'.",
        )


def _sd_doubts(entry: Entry, name: str, values: Array, size: float | None) -> Iterator[Notice]:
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


def covariate_doubts(
    entry: Entry, entries: list[Entry], size: float | None, trial: Trial
) -> Iterator[Notice]:
    name = str(entry.variable)
    column = trial.columns[name]
    if entry.level is None and not isinstance(column, Factor) and distinct_count(column) > 2:
        yield from _sd_doubts(entry, name, raw(column), size)
    elif "sum" in entry.statistics:
        yield from _count_doubts(entry, entries, size, is_share=True)
    elif (factor := as_factor(column)) and (
        level := entry.level or factor.levels[-1]
    ) in factor.levels:
        share = np.mean(factor.codes[factor.codes >= 0] == factor.levels.index(level))
        yield from _percent_doubts(entry, f"{name} = {level}", float(share))


def outcome_doubts(
    entry: Entry, entries: list[Entry], size: float | None, trial: Trial
) -> Iterator[Notice]:
    outcome = trial.outcomes[0]
    if "sum" in entry.statistics and outcome.family.is_discrete:
        yield from _count_doubts(entry, entries, size, outcome.family.is_binary)
    if outcome.family.is_binary:
        yield from _percent_doubts(entry, repr(outcome.name), float(outcome.y.mean()))
    elif not outcome.family.is_censored:
        yield from _sd_doubts(entry, outcome.name, outcome.y, size)


def scale_words(trial: Trial) -> str:
    outcome = trial.outcomes[0]
    return trial.words_for(outcome, outcome.scale)


def _crude_effects(trial: Trial, outcome: Outcome) -> Array:
    arm = trial.arm[trial.fitted]
    means = np.array([outcome.y[arm == at].mean(axis=0) for at in range(len(trial.arms))])
    if outcome.grid:
        means = means[:, 1] / means[:, 0]  # events per unit of time
    with np.errstate(invalid="ignore"):
        effects = outcome.scale.g(means[1:]) - outcome.scale.g(means[:1])
    return effects[np.isfinite(effects)]


def stated_effect_doubts(estimate: float, std_error: float, trial: Trial) -> Iterator[Notice]:
    outcome, words = trial.outcomes[0], scale_words(trial)
    given = f"--comparator-estimate is {estimate:g} (SE {std_error:g}), and is read as a {words}"
    doubt = None
    if outcome.scale.is_ratio:
        own = _crude_effects(trial, outcome)
        nearest = min(own.tolist(), key=lambda effect: abs(effect - estimate), default=0.0)
        gap = abs(estimate - nearest)
        # A ratio exceeds its log by one or more, so that slip opens a wide gap.
        if estimate > 0 and gap > 0.5 and abs(math.log(estimate) - nearest) < gap:
            doubt = (
                f"where the trial's own is about {nearest:.2f}. If {estimate:g} is the ratio "
                f"itself, give its log, {math.log(estimate):.3g}, and the SE of that log."
            )
        elif abs(estimate) > _LARGEST_LOG_RATIO:
            doubt = "which is beyond belief. If it is a percentage, give the log of the ratio."
    elif outcome.grid and outcome.scale.summary == 0:
        if max(abs(estimate), std_error) > outcome.grid.horizon:
            raise InputError(
                f"{given}, which cannot exceed the horizon. Give it in the trial's units."
            )
    elif outcome.family.is_binary or outcome.grid:
        remedy = f"For percentage points, give {estimate / 100:g} and {std_error / 100:g}."
        if abs(estimate) > 1 or std_error > 1:
            raise InputError(f"{given}, which lies between -1 and 1, as does its SE. {remedy}")
        if std_error > 0.25:
            doubt = f"with an SE that only a handful of patients would give. {remedy}"
    elif max(abs(estimate), std_error) > _LARGEST_DIFFERENCE * outcome.y.std():
        doubt = (
            f"where {outcome.name!r} has an sd of only {outcome.y.std():.3g} in the trial. Give it "
            f"in the trial's units."
        )
    if doubt:
        yield Notice("published-scale", f"{given}, {doubt}")
