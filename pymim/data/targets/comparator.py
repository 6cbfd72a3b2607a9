"""The published side of an indirect comparison: the effect of B against the common control C, or,
where there is none, the outcomes of B."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from pymim.data.targets.competitor import Competitor, check_reaches, patients_arm, patients_effect
from pymim.data.targets.published_arms import arm_means
from pymim.errors import InputError, Notice, listing
from pymim.populations.arms import find_level
from pymim.populations.target import KnownArm
from pymim.populations.trial import Trial
from pymim.published.curves.digitized import UNNAMED_ARM
from pymim.published.tables.entries import Statistics, tidy_entries, tidy_header
from pymim.published.tables.plausibility import scale_words, size_doubts, stated_effect_doubts
from pymim.published.tables.summary import Summary, outcomes_by_arm
from pymim.reading.cell_grid import open_grid
from pymim.reading.expressions.values import loose_label
from pymim.reading.files import Source
from pymim.reading.table import Table
from pymim.specification import Specification
from pymim.support.arrays import Array

_Z = -float(special.ndtri(0.025))  # papers print 95% intervals, whatever level is asked for here
_LOPSIDED = 0.15  # of an interval's half width, beyond what rounding explains


@dataclass(frozen=True, eq=False)
class Comparator:
    label: str
    anchor: str | None  # None where the comparison is unanchored
    estimate: float | None  # against the anchor, on the analysis's scale
    std_error: float | None
    measure: str  # that scale, in words
    source: str  # "stated", "arms", "patients" or "curve"
    arms: list[dict[str, Any]] = field(default_factory=list)  # as read, where they were given
    tables: dict[str, Table] = field(default_factory=dict)
    known_arm: KnownArm | None = None
    anchor_mean: tuple[float, float] | None = None  # or rate, with its variance
    assumes_poisson: bool = False  # for published counts that have no SD
    patients: tuple[Array, Array] | None = None  # of the comparator, and of the anchor

    def to_dict(self) -> dict[str, Any]:
        hidden = ("tables", "known_arm", "anchor_mean", "patients", "assumes_poisson")
        return {name: x for name, x in vars(self).items() if name not in hidden}


def read_comparator(
    source: Source | None,
    competitor: Competitor | None,
    summary: Summary | None,
    trial: Trial,
    spec: Specification,
    notices: list[Notice],
) -> Comparator | None:
    numbers = (spec.comparator_estimate, spec.comparator_std_error, spec.comparator_ratio)
    is_stated = bool(spec.comparator_interval) or any(x is not None for x in numbers)
    arms = summary.arms if summary else {}
    given = sum([is_stated, source is not None, competitor is not None])
    if not given and not any(set(each) - {"n", "exposure"} for each in arms.values()):
        if spec.comparator or spec.anchor or spec.unanchored:
            raise InputError(
                "An indirect comparison needs published results. Give --comparator-arms, "
                "--comparator-ratio and --comparator-interval, or --comparator-curve."
            )
        return None
    _check_options(given, is_stated, summary, trial, spec)
    if is_stated:
        estimate, error = _stated_effect(trial, spec, notices)
        label, anchor = spec.comparator or UNNAMED_ARM, spec.anchor or trial.arms[0]
        return Comparator(label, anchor, estimate, error, scale_words(trial), "stated")
    if competitor:
        return _from_patients(competitor, trial, spec)
    tables = {}
    if source is not None:
        grid = open_grid(source, "the comparator's arms", spec, ("arm", "trt", "n"))
        if (header := tidy_header(grid, needs_names=False)) is None:
            raise InputError(
                f"{grid.name} has no header that names its numbers. Give each arm a row: arm, n, "
                "and events or mean and sd."
            )
        tables["comparator_arms"], entries = grid.table, tidy_entries(grid, header, notices)
        found = outcomes_by_arm(entries, {}, trial, notices)
        notices += [*grid.table.notices, *size_doubts(entries)]
        arms = {arm: statistics for arm, statistics in found.items() if arm is not None}
        if not arms and spec.unanchored and None in found:
            arms = {spec.comparator or UNNAMED_ARM: found[None]}
    read = _from_arms(arms, trial, spec, notices)
    lacks_sd = any("sd" not in arms[row["arm"]] for row in read.arms)
    return replace(
        read, tables=tables, assumes_poisson=lacks_sd and trial.outcomes[0].family.is_poisson
    )


def _check_options(
    given: int, is_stated: bool, summary: Summary | None, trial: Trial, spec: Specification
) -> None:
    if given > 1:
        raise InputError(
            "Give the published results one way: as --comparator-estimate or --comparator-ratio, "
            "as --comparator-arms, or as patients or a curve."
        )
    if len(trial.outcomes) > 1 or spec.by or (summary and spec.target_subset):
        raise InputError(
            "A published effect is for one outcome and one population. Remove cbind(), --by and "
            "--target-subset, or the published outcomes."
        )
    if spec.unanchored and (is_stated or spec.anchor):
        raise InputError(
            "An unanchored comparison needs the published arm's own outcomes, and not its effect "
            "against an anchor. Give --comparator-arms, --comparator-data or --comparator-curve, "
            "without --anchor."
        )
    if spec.anchor and loose_label(spec.anchor) in map(loose_label, trial.arms[1:]):
        raise InputError(
            f"The anchor must be the trial's reference arm, and {spec.anchor!r} is another of its "
            f"arms. Make it the reference with --reference."
        )


def _stated_effect(trial: Trial, spec: Specification, notices: list[Notice]) -> tuple[float, float]:
    ratio, error, interval = (
        spec.comparator_ratio,
        spec.comparator_std_error,
        spec.comparator_interval,
    )
    printed = spec.comparator_estimate if ratio is None else ratio
    is_doubled = ratio is not None and (spec.comparator_estimate is not None or error is not None)
    if printed is None or is_doubled or (error is None) == (not interval):
        raise InputError(
            "Give --comparator-ratio with --comparator-interval; or --comparator-estimate with "
            "--comparator-std-error or the interval, on the analysis's scale (a log ratio, not a "
            "ratio)."
        )
    if ratio is not None and not trial.outcomes[0].scale.is_ratio:
        raise InputError(
            f"--comparator-ratio cannot be set against a {scale_words(trial)}. Choose the --scale "
            "that the paper used, or give --comparator-estimate."
        )
    if interval and (not interval[0] < printed < interval[1] or (ratio and interval[0] <= 0)):
        raise InputError(
            f"The interval {interval[0]:g} to {interval[1]:g} cannot be that of {printed:g}. Check "
            "it against the paper."
        )
    to_scale = float if ratio is None else math.log
    estimate = to_scale(printed)
    if error is None:
        low, high = map(to_scale, interval)
        error = (high - low) / (2 * _Z)
        rounding = 0.01 / interval[0] if ratio else 0
        gap = abs((low + high) / 2 - estimate)
        # A ratio typed as an estimate lies nearer the middle on the log scale.
        is_ratio = ratio is None and trial.outcomes[0].scale.is_ratio and low > 0
        is_ratio = is_ratio and 2 * abs(math.sqrt(low * high) - estimate) + 0.01 < gap
        if is_ratio or gap > _LOPSIDED * _Z * error + rounding:
            notices.append(
                Notice(
                    "published-interval",
                    f"{printed:g} is not in the middle of {interval[0]:g} to {interval[1]:g}"
                    f"{' on the log scale' if ratio else ''}, so the standard error taken from "
                    "them is doubtful. Check them against the paper, and give a ratio as "
                    "--comparator-ratio.",
                )
            )
    if ratio is None:
        notices += stated_effect_doubts(estimate, error, trial)
    return estimate, error


def _from_arms(
    arms: dict[str, Statistics], trial: Trial, spec: Specification, notices: list[Notice]
) -> Comparator:
    labels, scale, words = (
        chosen_arms(tuple(arms), trial, spec),
        trial.outcomes[0].scale,
        scale_words(trial),
    )
    if trial.grid and not (scale.is_fit or spec.unanchored):
        raise InputError(
            f"Events and person-time give a hazard ratio, and not a {words}. Use --scale log-hr, "
            "or give --comparator-curve."
        )
    means, variances = arm_means({label: arms[label] for label in labels}, trial, notices)
    with np.errstate(invalid="ignore"):
        values = scale.g(means)
    if not np.isfinite(values).all():
        raise InputError(
            f"The published arm means {listing(means)} have no {scale.words}. Choose another "
            "--scale, or give --comparator-estimate and --comparator-std-error."
        )
    as_read = [
        {"arm": name, "n": arms[name].get("n"), "exposure": arms[name].get("exposure"), "mean": x}
        for name, x in zip(labels, means.tolist(), strict=True)
    ]
    if not spec.unanchored:
        error = float(np.sqrt(scale.slope(means) ** 2 @ variances))
        estimate, anchor = float(values @ [1, -1]), (float(means[1]), float(variances[1]))
        return Comparator(
            labels[0], labels[1], estimate, error, words, "arms", as_read, anchor_mean=anchor
        )
    cell, slopes = means, np.ones(1)
    if trial.grid:  # at a constant hazard
        cell = np.exp(-means[0] * trial.grid.times)
        slopes = trial.grid.times * cell
    known = KnownArm(labels[0], cell, variances[0] * np.outer(slopes, slopes))
    return Comparator(labels[0], None, None, None, words, "arms", as_read, known_arm=known)


def compared_patients(
    competitor: Competitor, trial: Trial, spec: Specification
) -> dict[str, Array]:
    """Those of the comparator, and then of any anchor."""
    if list(competitor.arms) == [UNNAMED_ARM] and spec.unanchored:  # the file names no arm
        return {spec.comparator or UNNAMED_ARM: competitor.arms[UNNAMED_ARM]}
    return {x: competitor.arms[x] for x in chosen_arms(tuple(competitor.arms), trial, spec)}


def _from_patients(competitor: Competitor, trial: Trial, spec: Specification) -> Comparator:
    arms = compared_patients(competitor, trial, spec)
    check_reaches(arms, trial.horizon or 0)
    (label, *anchor), (active, *control) = arms, arms.values()
    read = Comparator(
        label, None, None, None, scale_words(trial),
        "curve" if competitor.is_reconstructed else "patients",
        [{"arm": x, "n": len(y), "events": int(y[:, 1].sum())} for x, y in arms.items()],
        competitor.tables,
    )  # fmt: skip
    if spec.unanchored:
        return replace(read, known_arm=patients_arm(label, active, trial))
    estimate, error = patients_effect(active, control[0], trial, spec.ties)
    return replace(
        read, anchor=anchor[0], estimate=estimate, std_error=error, patients=(active, control[0])
    )


def chosen_arms(labels: tuple[str, ...], trial: Trial, spec: Specification) -> tuple[str, ...]:
    """The comparator, and then any anchor."""
    if spec.unanchored and labels:
        return (_comparator_among(labels, spec),)
    if len(labels) < 2:
        raise InputError(
            "The published results need two arms. Give each a row: arm, n, and events or mean and "
            "sd. With no arm in common, use --unanchored."
        )
    if spec.anchor is None and loose_label(trial.arms[0]) not in map(loose_label, labels):
        raise InputError(
            f"Which published arm, of {listing(labels)}, is the trial's control arm "
            f"{trial.arms[0]!r}? Name it with --anchor."
        )
    anchor = find_level(spec.anchor or trial.arms[0], labels, "the published arm", "anchor")
    return _comparator_among(tuple(label for label in labels if label != anchor), spec), anchor


def _comparator_among(labels: tuple[str, ...], spec: Specification) -> str:
    if spec.comparator is None and len(labels) > 1:
        raise InputError(
            f"Which of {listing(labels)} is the comparator? Name it with --comparator."
        )
    return find_level(spec.comparator or labels[0], labels, "the published arm", "comparator")
