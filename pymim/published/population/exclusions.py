"""Categorical covariates that cannot vary freely, such as one factor's dummies, or nested
thresholds. A copula alone would make people who are both ECOG 1 and ECOG 2."""

import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from pymim.errors import InputError, Notice, listing, opt
from pymim.published.tables.bands import SHARE_ROUNDING
from pymim.support.arrays import Array

_EXPECTED = 5  # patients in a combination, so that chance leaves it empty under once in a hundred
_SWEEPS = 500
_NOTABLE = 0.02  # share of the population
_MISFIT = 0.05  # the same, where a marginal's shape accounts for some


@dataclass(frozen=True, eq=False)
class Category:
    name: str
    levels: tuple[str, ...]
    shares: Array  # as published
    in_trial: Array  # positions in `levels`; NaN where missing


def _counts(a: Category, b: Category) -> Array:
    both = ~np.isnan(a.in_trial + b.in_trial)
    counts = np.zeros((len(a.levels), len(b.levels)))
    np.add.at(counts, (a.in_trial[both].astype(int), b.in_trial[both].astype(int)), 1)
    return counts


def _share_a_stem(a: str, b: str) -> bool:
    """As ecog1 and ecog2 do, or race_asian and race_black."""
    stems = [re.sub(r"(\d+\D*|[_.= ][^_.= ]*)$", "", name) for name in (a, b)]
    return stems[0] == stems[1] != ""


def _is_beyond_chance(a: Category, b: Category) -> bool:
    """Whether the trial lacks a combination that it would have if the two varied freely."""
    counts = _counts(a, b)
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / max(counts.sum(), 1)
    return bool((expected[counts == 0] >= _EXPECTED).any())


def _look_like_dummies(a: Category, b: Category) -> bool:
    return len(a.levels) == len(b.levels) == 2 and _share_a_stem(a.name, b.name)


def _are_tied(a: Category, b: Category) -> bool:
    return _is_beyond_chance(a, b) or (_look_like_dummies(a, b) and not _counts(a, b).all())


def _groups(categories: list[Category]) -> list[list[Category]]:
    group_of = list(range(len(categories)))
    for (i, a), (j, b) in itertools.combinations(enumerate(categories), 2):
        if group_of[i] != group_of[j] and _are_tied(a, b):
            group_of = [group_of[i] if group == group_of[j] else group for group in group_of]
    groups = [
        [category for category, own in zip(categories, group_of, strict=True) if own == group]
        for group in dict.fromkeys(group_of)
    ]
    return [group for group in groups if len(group) > 1]


def _raked(group: list[Category]) -> tuple[Array, Array] | None:
    """The trial's combinations, and shares of them that give the published margins, if any do."""
    rows = np.column_stack([category.in_trial for category in group])
    patterns, counts = np.unique(rows[~np.isnan(rows).any(axis=1)], axis=0, return_counts=True)
    patterns, shares = patterns.astype(int), counts.astype(float)
    for _ in range(_SWEEPS):
        distance = 0.0
        for codes, category in zip(patterns.T, group, strict=True):
            now = np.bincount(codes, shares, len(category.levels))
            distance = max(distance, np.abs(now - category.shares).max())
            shares = shares * category.shares[codes] / np.maximum(now[codes], 1e-300)
        if distance < 1e-9:
            break
    return (patterns[shares > 0], shares[shares > 0]) if distance <= SHARE_ROUNDING + 1e-9 else None


def _dealt(patterns: Array, shares: Array, uniforms: list[Array]) -> Array:
    """Each covariate in turn takes its levels among the rows that agree so far, in the copula's
    order, so that its ties to the other covariates remain."""
    dealt = np.zeros((len(uniforms[0]), len(uniforms)), dtype=int)
    for j, u in enumerate(uniforms):
        for start in np.unique(patterns[:, :j], axis=0):
            rows = np.flatnonzero((dealt[:, :j] == start).all(axis=1))
            fitting = (patterns[:, :j] == start).all(axis=1)
            edges = np.cumsum(np.bincount(patterns[fitting, j], shares[fitting]))
            ranks = (u[rows].argsort().argsort() + 0.5) / max(len(rows), 1)
            dealt[rows, j] = (edges / edges[-1]).searchsorted(ranks)
    return dealt


def tied_levels(
    categories: list[Category], uniforms: Mapping[str, Array], source: str, notices: list[Notice]
) -> dict[str, Array]:
    """Each row's level, for the covariates that the trial shows to be tied."""
    levels: dict[str, Array] = {}
    for group in _groups(categories):
        names = [category.name for category in group]
        if raked := _raked(group):
            dealt = _dealt(*raked, [uniforms[name] for name in names])
            levels |= dict(zip(names, dealt.T, strict=True))
            continue
        given = ", ".join(f"{x.name} = {x.levels[-1]} in {x.shares[-1]:.0%}" for x in group)
        cause = (
            f"In the trial, {listing(names)} exclude or imply one another, and no mix of its "
            f"patients has the proportions in {source} ({given}). Correct them"
        )
        pairs = list(itertools.combinations(group, 2))
        if all(_look_like_dummies(*x) for x in pairs) and any(_is_beyond_chance(*x) for x in pairs):
            raise InputError(f"{cause}, or give the target's rows with {opt.target}.")
        notices.append(Notice("summary-combination", f"{cause}, unless the target does differ so."))
    return levels


def combination_notices(
    categories: list[Category], measures: Mapping[str, Array], simulated: Mapping[str, Array]
) -> Iterator[Notice]:
    """For what is left: a tie that may be chance, or a flag that is a threshold of a measure."""
    for a, b in itertools.combinations(categories, 2):
        shares = np.zeros((len(a.levels), len(b.levels)))
        np.add.at(shares, (simulated[a.name], simulated[b.name]), 1 / len(simulated[a.name]))
        shares[_counts(a, b) > 0] = 0
        i, j = np.unravel_index(shares.argmax(), shares.shape)
        if shares[i, j] > _NOTABLE and not _are_tied(a, b):
            yield Notice(
                "summary-combination",
                f"In the population simulated from the summary, {shares[i, j]:.0%} have both "
                f"{a.name} = {a.levels[i]} and {b.name} = {b.levels[j]}, as nobody in the trial "
                "does. If they exclude one another, make them levels of one factor.",
            )
    for flag, (name, values) in itertools.product(categories, measures.items()):
        share = _across_threshold(flag, values, simulated[flag.name], simulated[name])
        if share > _MISFIT:
            yield Notice(
                "summary-combination",
                f"In the trial, {flag.name!r} follows from {name!r}, but in the population "
                f"simulated from the summary they disagree in {share:.0%} of rows. Check both, "
                f"choose another shape with {opt.marginals}, or write it in the formula, as "
                f"I({name} > ...).",
            )


def _bands(flag: Category, values: Array) -> list[tuple[float, float, int]]:
    """(least, greatest, level) in rising order, if each level is a band of the measure in the
    trial."""
    parts = [values[(flag.in_trial == at) & ~np.isnan(values)] for at in range(len(flag.levels))]
    if min(map(len, parts)) < _EXPECTED:
        return []
    bands = sorted((part.min(), part.max(), at) for at, part in enumerate(parts))
    return bands if all(low[1] < high[0] for low, high in itertools.pairwise(bands)) else []


def banded_uniforms(
    categories: list[Category], measures: Mapping[str, Array], uniforms: Mapping[str, Array]
) -> dict[str, Array]:
    """A flag such as over65 follows its measure exactly, which no correlation below one gives."""
    moved = {}
    for flag, (name, values) in itertools.product(categories, measures.items()):
        if order := [level for _, _, level in _bands(flag, values)]:
            tops = np.cumsum(flag.shares[order])
            band = tops[:-1].searchsorted(uniforms[name])
            # From the band's place among the measure's quantiles to its level's among the flag's.
            moved[flag.name] = uniforms[name] + (np.cumsum(flag.shares)[order] - tops)[band]
    return moved


def _across_threshold(flag: Category, values: Array, levels: Array, simulated: Array) -> float:
    """The share of simulated rows whose measure lies in the band of another level than theirs."""
    wrong = np.zeros(len(simulated), dtype=bool)
    for (_, top, low), (bottom, _, high) in itertools.pairwise(_bands(flag, values)):
        wrong |= ((levels == low) & (simulated >= bottom)) | ((levels == high) & (simulated <= top))
    return float(wrong.mean())
