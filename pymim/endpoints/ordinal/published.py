"""Published counts by category, plain or cumulative.

An arm's statistics are its `n`, and counts under keys such as "=2", ">=2" and "<=2", in which the
number is a category's position, from zero.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pymim.endpoints.ordinal.measures import MEAN_SCORE, WIN_ODDS, multinomial_covariance
from pymim.endpoints.ordinal.reading import Categories
from pymim.errors import InputError, Notice, listing, opt
from pymim.estimands.arms import ArmEstimates
from pymim.estimands.comparator import CommonArmRow, PublishedMean
from pymim.estimands.estimand import Estimand, PublishedArm
from pymim.estimands.measures import IDENTITY
from pymim.models.first_stage import FirstStage
from pymim.populations.arms import as_number
from pymim.populations.target import Target
from pymim.populations.trial import Trial
from pymim.published.arms import PublishedArms, common_arm_row
from pymim.published.tables.entries import Entry, Statistics, checked, is_total
from pymim.published.tables.summary import Sizes
from pymim.support.arrays import Array

# Each way to write a cumulative level, with its relation and the step to the first level inside it.
_RELATIONS = {
    r"(?:>=|≥|at least )\s*(.+)|(.+?)\s*(?:\+| or (?:more|higher|above))": (">=", 0),
    r"(?:<=|≤|at most )\s*(.+)|(.+?) or (?:less|lower|below)": ("<=", 0),
    r">\s*(.+)": (">=", 1),
    r"<\s*(.+)": ("<=", -1),
}
_HOW = (
    "Give each arm a row for every category, with the columns arm, level, count and n. For "
    "cumulative counts, write the levels as in '>= {}'."
)
_ROUNDING = 0.005  # of n, in a percentage without decimals


def _key(entry: Entry, categories: Categories) -> str:
    level = str(entry.level).strip()
    if (position := categories.position(level)) is not None:
        return f"={position}"
    for pattern, (relation, step) in _RELATIONS.items():
        match = re.fullmatch(pattern, level, re.I)
        if (
            match
            and (position := categories.position(bound := match[match.lastindex or 1])) is not None
        ):
            if as_number(bound) is None or categories.codes_rise:
                return f"{relation}{position + step}"
            if not categories.is_reversed:
                raise InputError(
                    f"{entry.where} has the level {level!r}, but the categories are not in the "
                    "order of their numbers. Give a count for each category."
                )
            return f"{'<=' if relation == '>=' else '>='}{position - step}"
    raise InputError(
        f"{entry.where} has the level {level!r}, which is not among the outcome's: "
        f"{listing(categories.levels, 12)}. Spell it as the trial does. If nobody in the trial is "
        f"in that category, list it in {opt.levels}."
    )


def counts_by_arm(
    rows: list[Entry], sizes: Sizes, categories: Categories
) -> dict[str | None, Statistics]:
    stated: dict[str | None, float] = {}
    levelled = [x for x in rows if x.level is not None and not is_total(x.level)]
    # Only in a table with no counts or percentages is an n the level's own count.
    has_results = any({"sum", "proportion"} & set(x.statistics) for x in levelled)
    for entry in rows:
        given = checked(entry, None, []).statistics
        if entry not in levelled:
            if entry.level is None and set(given) - {"n"}:
                how = _HOW.format(categories.levels[-1])
                raise InputError(
                    f"{entry.where} has a result that is for no category. {how} Or give the "
                    f"published effect, with {opt.comparator_estimate}."
                )
            size = given.get("n", given.get("sum"))
        else:
            size = given.get("n") if has_results else None
        if size and stated.setdefault(entry.arm, size) != size:
            raise InputError(f"{entry.where} gives its arm a second, different n. Correct one.")
    arms = {arm: {"n": size} for arm, size in (sizes | stated).items()}
    for entry in levelled:
        own, given = arms.setdefault(entry.arm, {}), entry.statistics
        count = given.get("sum" if has_results else "n")
        if count is None and "proportion" in given and "n" in own:
            count = given["proportion"] * own["n"]
            is_whole = round(100 * given["proportion"], 6).is_integer()
            own["rounding"] = min(own.get("rounding", 1), _ROUNDING / (1 if is_whole else 10))
        if count is None or count < 0 or (key := _key(entry, categories)) in own:
            raise InputError(
                f"{entry.where} has no usable count, or repeats a level. "
                + _HOW.format(categories.levels[-1])
            )
        own[key] = count
    return arms


def _stated(statistics: Statistics, relation: str) -> dict[int, float]:
    matches = ((re.fullmatch(rf"{relation}(-?\d+)", key), x) for key, x in statistics.items())
    return {int(match[1]): count for match, count in matches if match}


def _are_cumulative(arms: Iterable[Statistics]) -> bool:
    """Plain levels can only be cumulative if they leave out the lowest, and exceed an arm's n."""
    counts = [(_stated(x, "="), x.get("n", np.inf)) for x in arms]
    return all(0 not in x for x, _ in counts) and any(
        sum(x.values()) > n * (1 + _ROUNDING * len(x)) for x, n in counts
    )


def _counts(label: str, given: Statistics, levels: tuple[str, ...], is_cumulative: bool) -> Array:
    """Solves what is stated for the count in each category."""
    positions, how = np.arange(len(levels)), _HOW.format(levels[-1])
    masks: dict[str, np.ufunc] = {"=": np.greater_equal if is_cumulative else np.equal}
    masks |= {">=": np.greater_equal, "<=": np.less_equal}
    facts = [
        (f(positions, at), x) for key, f in masks.items() for at, x in _stated(given, key).items()
    ]
    is_plain = not (is_cumulative or _stated(given, ">=") or _stated(given, "<="))
    # If a plain count were left to be the remainder, cumulative ones would pass for plain ones.
    if "n" in given and not is_plain:
        facts.append((positions >= 0, given["n"]))
    largest = max((x for key in masks for x in _stated(given, key).values()), default=0)
    if "rounding" in given and 0 < largest <= given["n"] / 100:
        raise InputError(
            f"No percentage of the published arm {label!r} is over 1. If they are proportions, "
            "multiply them by 100. Otherwise give the counts."
        )
    matrix = np.reshape([mask for mask, _ in facts], (-1, len(levels))).astype(float)
    totals, known = np.array([count for _, count in facts]), np.linalg.pinv(matrix) @ matrix
    if unknown := [x for x, own in zip(levels, np.diag(known), strict=True) if own < 1 - 1e-9]:
        raise InputError(
            f"The published arm {label!r} does not say how many patients are in "
            f"{listing(unknown)}. {how} Give 0 for an empty category. If the publication has fewer "
            "categories, merge the trial's to match."
        )
    counts = np.linalg.lstsq(matrix, totals)[0].round(9)
    size = given.get("n", counts.sum())
    slack = 1e-6 + given.get("rounding", 0) * len(levels) * size
    misfit = max(np.abs(matrix @ counts - totals).max(), abs(counts.sum() - size))
    if counts.min() < 0 or misfit > slack or size <= 1:
        raise InputError(
            f"The counts of the published arm {label!r} do not fit together: they give "
            f"{listing(f'{x:g}' for x in counts)} in its categories, with an n of {size:g}. The n "
            "must be that of the patients with an outcome." + (f" {how}" if is_plain else "")
        )
    return counts * size / counts.sum()


@dataclass(frozen=True, eq=False, kw_only=True)
class PublishedShares(PublishedArms):
    counts: Array  # (arms, levels)
    scores: Array
    statistics: list[Statistics]

    def _arm(self, at: int) -> PublishedArm:
        size = self.counts[at].sum()
        shares = self.counts[at] / size
        return PublishedArm(self.rows[at].arm, shares, multinomial_covariance(shares) / size)

    def as_read(self) -> dict[str, Any]:
        return {"statistics": self.statistics}

    def comparator_arm(self, trial: Trial) -> PublishedArm:
        return self._arm(0)

    def effects(self, first_stage: FirstStage) -> tuple[Array, Array]:
        treated, control = self._arm(0), self._arm(1)
        estimand = Estimand(first_stage.trial)
        values = np.array([[[control.values, treated.values]]])
        effects = [x.contrast(control.values, treated.values) for x in estimand.measures]
        spread = block_diag(control.covariance, treated.covariance)
        slopes = np.hstack([x[0, 0, 0] for x in estimand.gradients(values)])
        return np.array(effects), slopes @ spread @ slopes.T

    def common_arm(
        self, first_stage: FirstStage, target: Target, ours: ArmEstimates
    ) -> list[CommonArmRow]:
        anchor, scores = self._arm(1), self.scores
        theirs = (float(anchor.values @ scores), float(scores @ anchor.covariance @ scores))
        return [common_arm_row(MEAN_SCORE, None, ours.of_reference(scores), theirs, IDENTITY)]


def read_published_shares(
    arms: dict[str, Statistics],
    categories: Categories,
    first_stage: FirstStage,
    notices: list[Notice],
) -> PublishedShares:
    is_cumulative, measures = _are_cumulative(arms.values()), first_stage.trial.endpoint.measures
    counts = np.array([_counts(*arm, categories.levels, is_cumulative) for arm in arms.items()])
    cuts = getattr(first_stage.trial.endpoint, "cuts", {})
    for label, own in zip(arms, counts, strict=True):
        for measure in (x for x in measures if x.scale.at_each_cut):
            if own[cuts[measure.outcome]].sum() > 0 and own[~cuts[measure.outcome]].sum() > 0:
                continue
            cause = f"The published arm {label!r} has nobody on one side of {measure.outcome.name}"
            remedy = "Add half a patient to each of its categories, or merge sparse ones."
            if measure.scale.is_ratio:
                raise InputError(f"{cause}, so it has no odds there. {remedy}")
            message = f"{cause}, so the standard error there is too small. {remedy}"
            notices.append(Notice("published-no-events", message))
    if len(arms) > 1 and measures[0].scale == WIN_ODDS:
        message = (
            "The anchored result is the ratio of two win odds against the common arm. It tests "
            "whether the treatments differ, but only approximates the win odds of one against the "
            f"other. {opt.scale('log-or')}, rd and md need no such approximation."
        )
        notices.append(Notice("not-transitive", message))
    rows = tuple(
        PublishedMean(label, float(x.sum()), None, float(x @ categories.scores / x.sum()))
        for label, x in zip(arms, counts, strict=True)
    )
    return PublishedShares(
        source="arms", rows=rows, counts=counts, scores=categories.scores,
        statistics=list(arms.values()),
    )  # fmt: skip
