"""The published effect of B against the common comparator C, for an indirect comparison."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymim.data.index.levels import find_level
from pymim.data.index.trial import Outcome, Trial
from pymim.data.reading.files import Source, open_table
from pymim.data.reading.table import Table
from pymim.data.targets.entries import read_entries
from pymim.data.targets.plausibility import scale_words, size_doubts, stated_effect_doubts
from pymim.data.targets.summary import Statistics, Summary, record_outcomes
from pymim.errors import InputError, Notice, listing
from pymim.language.evaluation import Evaluator
from pymim.language.values import loose_label, take_rows
from pymim.specification import Specification
from pymim.support.arrays import Array

_RATE_FACTOR = 8  # by which the two trials' rates may differ


@dataclass(frozen=True, eq=False)
class Comparator:
    label: str
    anchor: str
    estimate: float  # on the analysis's scale
    std_error: float
    measure: str  # that scale, in words
    arms: list[dict[str, Any]] = field(default_factory=list)  # as read, where they were given
    table: Table | None = None


def read_comparator(
    source: Source | None,
    summary: Summary | None,
    trial: Trial,
    spec: Specification,
    notices: list[Notice],
) -> Comparator | None:
    stated = (spec.comparator_estimate, spec.comparator_std_error)
    arms = summary.arms if summary else {}
    summarised = any(set(statistics) - {"n", "exposure"} for statistics in arms.values())
    if source is None and stated == (None, None) and not summarised:
        if spec.comparator or spec.anchor:
            raise InputError(
                "An indirect comparison needs published results. Give --comparator-arms, or "
                "--comparator-estimate and --comparator-std-error."
            )
        return None
    if len(trial.outcomes) > 1 or spec.by or (summary and spec.target_subset):
        raise InputError(
            "A published effect is for one outcome and one population. Remove cbind(), --by and "
            "--target-subset, or the published outcomes."
        )
    if spec.anchor and loose_label(spec.anchor) in map(loose_label, trial.arms[1:]):
        raise InputError(
            f"The anchor must be the trial's reference arm, and {spec.anchor!r} is another of its "
            f"arms. Make it the reference with --reference."
        )
    if stated != (None, None):
        if stated[0] is None or stated[1] is None or source is not None:
            raise InputError(
                "Give --comparator-estimate and --comparator-std-error together, on the analysis's "
                "scale (a log ratio, not a ratio), and without --comparator-arms."
            )
        notices += stated_effect_doubts(stated[0], stated[1], trial)
        label, anchor = spec.comparator or "comparator", spec.anchor or trial.arms[0]
        return Comparator(label, anchor, stated[0], stated[1], scale_words(trial))
    if trial.grid:
        raise InputError(
            "For Surv(), a published effect from arms' counts or means is not built. Give "
            "--comparator-estimate and --comparator-std-error."
        )
    table = None
    if source is not None:
        table = open_table(source, "the comparator's arms", spec, ("arm", "trt", "n"))
        found: dict[str | None, Statistics] = {}
        notices += table.notices
        entries = read_entries(table, bool(trial.formula.offsets), notices)
        record_outcomes(found, entries, trial, notices)
        notices += size_doubts(entries)
        arms = {arm: statistics for arm, statistics in found.items() if arm is not None}
    label, anchor = _pair(tuple(arms), trial, spec)
    outcome = trial.outcomes[0]
    pair = {name: arms[name] for name in (label, anchor)}
    if trial.formula.offsets:
        means, variances = _rates(pair, trial, notices)
    else:
        means, variances = np.array([_arm_mean(pair[x], x, outcome) for x in pair]).T
    with np.errstate(invalid="ignore"):
        estimate = outcome.scale.g(means) @ [1, -1]
    if not np.isfinite(estimate):
        raise InputError(
            f"The published arm means {listing(means)} have no {outcome.scale.words}. Choose "
            "another --scale, or give --comparator-estimate and --comparator-std-error."
        )
    variance = outcome.scale.slope(means) ** 2 @ variances
    _check_variances(list(pair), means, variances, notices)
    as_read = [
        {"arm": name, "n": pair[name].get("n"), "exposure": pair[name].get("exposure"), "mean": x}
        for name, x in zip(pair, means.tolist(), strict=True)
    ]
    std_error = float(np.sqrt(variance))
    return Comparator(label, anchor, float(estimate), std_error, scale_words(trial), as_read, table)


def _check_variances(
    labels: list[str], means: Array, variances: Array, notices: list[Notice]
) -> None:
    certain = [
        f"{label!r} has {'no events' if mean == 0 else 'the event in everyone'}"
        for label, mean, variance in zip(labels, means, variances, strict=True)
        if variance == 0
    ]
    cause = f"Of the published arms, {' and '.join(certain)}, so the standard error would be"
    remedy = (
        "Give --comparator-estimate and --comparator-std-error from an exact or score interval."
    )
    if len(certain) == len(labels):
        raise InputError(f"{cause} 0, as if the effect were known exactly. {remedy}")
    if certain:
        notices.append(Notice("published-no-events", f"{cause} too small. {remedy}"))


def _rates(pair: dict[str, Statistics], trial: Trial, notices: list[Notice]) -> Array:
    """Each arm's events per unit exposure, and their variances. Only in a ratio of rates do the
    units of exposure, and the lengths of the two trials, cancel."""
    outcome = trial.outcomes[0]
    family = outcome.family
    stated = "the published effect as --comparator-estimate and --comparator-std-error."
    counts = family.is_discrete and family.offset_is_exposure and not family.is_binary
    if not counts or not outcome.scale.is_ratio:
        raise InputError(
            f"With an offset, published arms give only a log rate ratio of counts. Give {stated}"
        )
    rates = []
    for label, statistics in pair.items():
        if "exposure" not in statistics or "sum" not in statistics:
            raise InputError(
                f"With an offset, the published arm {label!r} needs its events and its total "
                f"exposure, such as patient-years. Add 'events' and 'exposure', or give {stated}"
            )
        if family.aux_names and not {"n", "sd"} <= set(statistics):
            raise InputError(
                f"Events and exposure do not tell how overdispersed the published arm {label!r} "
                f"is. Add its n and the sd of a patient's count, or give {stated}"
            )
        if "sd" not in statistics:
            statistics = {"n": 1.0} | statistics  # a Poisson total's variance needs no n
        mean, variance = _arm_mean(statistics, label, outcome)
        each = statistics["exposure"] / statistics["n"]
        rates.append((mean / each, variance / each**2))
    evaluator = Evaluator(take_rows(trial.columns, trial.fitted), {})
    offset = sum((evaluator.numbers(node) for node in trial.formula.offsets), 0 * outcome.y)
    own, theirs = outcome.y.sum() / np.exp(offset).sum(), rates[1][0]
    if not own / _RATE_FACTOR < theirs < own * _RATE_FACTOR:
        notices.append(
            Notice(
                "published-exposure",
                f"The published control arm has {theirs:.3g} events per unit exposure, against "
                f"{own:.3g} in the trial. Other units of time do no harm, but 'exposure' must be "
                f"each arm's total, and not its mean.",
            )
        )
    return np.array(rates).T


def _pair(labels: tuple[str, ...], trial: Trial, spec: Specification) -> tuple[str, str]:
    if len(labels) < 2:
        raise InputError(
            "The published results need two arms. Give each a row: arm, n, and events or mean and "
            "sd."
        )
    if spec.anchor is None and loose_label(trial.arms[0]) not in map(loose_label, labels):
        raise InputError(
            f"Which published arm, of {listing(labels)}, is the trial's control arm "
            f"{trial.arms[0]!r}? Name it with --anchor."
        )
    anchor = find_level(spec.anchor or trial.arms[0], labels, "the published arm", "anchor")
    others = tuple(label for label in labels if label != anchor)
    if spec.comparator is None and len(others) > 1:
        raise InputError(
            f"Which of {listing(others)} is the comparator? Name it with --comparator."
        )
    return find_level(
        spec.comparator or others[0], others, "the published arm", "comparator"
    ), anchor


def _arm_mean(statistics: Statistics, label: str, outcome: Outcome) -> tuple[float, float]:
    """The mean, and its variance."""
    size, family = statistics.get("n"), outcome.family
    mean = statistics.get("mean", statistics.get("proportion"))
    if size and "sum" in statistics and (mean is None or not family.is_signed):
        mean = statistics["sum"] / size  # counts are exact, where published means are rounded
    needs_sd = bool(family.aux_names)
    if not size or mean is None or (needs_sd and "sd" not in statistics):
        raise InputError(
            f"The published arm {label!r} needs its n, and "
            f"{'mean and sd' if needs_sd else 'events'}. Add them."
        )
    if mean < 0 and not family.is_signed:
        raise InputError(f"The published arm {label!r} has a negative mean. Check its numbers.")
    if family.is_binary:
        if not 0 <= mean <= 1:
            raise InputError(
                f"The published arm {label!r} has a risk of {mean:g}. Check its events and n."
            )
        return mean, mean * (1 - mean) / size
    return mean, (statistics["sd"] ** 2 if "sd" in statistics else mean) / size
