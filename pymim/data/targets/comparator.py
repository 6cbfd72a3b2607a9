"""The published effect of B against the common comparator C, for an indirect comparison."""

from dataclasses import dataclass

import numpy as np

from pymim.data.index.levels import find_level
from pymim.data.index.trial import Outcome, Trial
from pymim.data.reading.files import Source, open_table
from pymim.data.reading.table import Table
from pymim.data.targets.summary import Statistics, Summary, entries, record_outcomes
from pymim.errors import InputError, listing
from pymim.language.values import loose_label
from pymim.specification import Specification


@dataclass(frozen=True, eq=False)
class Comparator:
    label: str
    anchor: str
    estimate: float  # on the analysis's scale
    std_error: float
    table: Table | None = None


def read_comparator(
    source: Source | None, summary: Summary | None, trial: Trial, spec: Specification
) -> Comparator | None:
    stated = (spec.comparator_estimate, spec.comparator_std_error)
    arms = summary.arms if summary else {}
    summarised = any(set(statistics) - {"n"} for statistics in arms.values())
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
        return Comparator(
            spec.comparator or "comparator", spec.anchor or trial.arms[0], stated[0], stated[1]
        )
    table = None
    if source is not None:
        table = open_table(source, "the comparator's arms", spec, ("arm", "trt", "n"))
        found: dict[str | None, Statistics] = {}
        record_outcomes(found, list(entries(table)), trial)
        arms = {arm: statistics for arm, statistics in found.items() if arm is not None}
    label, anchor = _pair(tuple(arms), trial, spec)
    outcome = trial.outcomes[0]
    if trial.formula.offsets:
        raise InputError(
            "With an offset, published counts need their exposures. Give the published effect as "
            "--comparator-estimate and --comparator-std-error."
        )
    means, variances = np.array([_arm_mean(arms[x], x, outcome) for x in (label, anchor)]).T
    with np.errstate(invalid="ignore"):
        estimate = outcome.scale.g(means) @ [1, -1]
    if not np.isfinite(estimate):
        raise InputError(
            f"The published arm means {listing(means)} have no {outcome.scale.words}. Choose "
            "another --scale, or give --comparator-estimate and --comparator-std-error."
        )
    variance = outcome.scale.slope(means) ** 2 @ variances
    return Comparator(label, anchor, float(estimate), float(np.sqrt(variance)), table)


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
