"""How the target differs from the trial: overlap, and signs of different units or codes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymim.errors import Notice, opt
from pymim.populations.missing import filled
from pymim.populations.target import Target
from pymim.populations.trial import Trial
from pymim.reading.expressions.values import Columns, Factor, raw, take_rows
from pymim.support.arrays import Array

_SHARE_OUTSIDE = 0.1
_LARGE_DIFFERENCE = 1.0
_JOINT_ROWS = 50_000


@dataclass(frozen=True)
class Balance:
    covariate: str
    trial_mean: float
    target_mean: float
    standardized_difference: float  # in trial standard deviations
    share_outside: float  # of the target, beyond the trial's range


@dataclass(frozen=True)
class Overlap:
    covariates: tuple[Balance, ...]
    share_outside: float  # beyond the range of any covariate
    share_distant: float  # further from the trial's centre (Mahalanobis) than any trial patient
    ess: float | None = math.nan  # of weights that match the target; None if there are none

    @property
    def notices(self) -> list[Notice]:
        worst = max(self.covariates, key=lambda row: abs(row.standardized_difference))
        share = max(self.share_outside, self.share_distant)
        if share <= _SHARE_OUTSIDE and abs(worst.standardized_difference) <= _LARGE_DIFFERENCE:
            return []
        message = (
            f"The answer rests on extrapolation: {share:.0%} of the target lies outside the "
            f"trial's data, and {worst.covariate!r} differs by "
            f"{worst.standardized_difference:+.2f} trial SDs. Check the units, try other model "
            f"forms, or narrow the target with {opt.target_subset}."
        )
        return [Notice("extrapolation", message)]


def _features(columns: Columns, names: list[str]) -> list[tuple[str, str, int | None]]:
    """(label, column, level): one for a number, and one for each level of a factor."""
    features: list[tuple[str, str, int | None]] = []
    for name in names:
        column = columns[name]
        if isinstance(column, Factor):
            levels = column.used_levels()
            if len(levels) == 2:
                levels = levels[1:]
            features += [(f"{name} = {x}", name, column.levels.index(x)) for x in levels]
        else:
            features.append((name, name, None))
    return features


def _values(columns: Columns, name: str, level: int | None) -> Array:
    return raw(columns[name]) if level is None else (raw(columns[name]) == level).astype(float)


def measure_overlap(trial: Trial, target: Target) -> Overlap | None:
    names = [name for name in trial.covariates if target.is_coded_as(trial, name)]
    if target.trial_rows is not None or not names:
        return None
    own, other = filled(take_rows(trial.columns, trial.fitted)), filled(target.columns)
    weights = np.ones(len(target)) if target.weights is None else target.weights
    weights = weights / weights.sum()
    thinned = slice(None, None, -(-len(target) // _JOINT_ROWS))
    rows, anywhere = [], np.zeros(len(target), dtype=bool)
    inside, beside = [], []
    for label, name, level in _features(own, names):
        x, z = _values(own, name, level), _values(other, name, level)
        centre, spread, mean = float(x.mean()), float(x.std(ddof=1)) or 1.0, float(weights @ z)
        outside = (z < x.min()) | (z > x.max())
        anywhere |= outside
        rows.append(
            Balance(label, centre, mean, (mean - centre) / spread, float(weights @ outside))
        )
        inside.append((x - centre) / spread)
        beside.append((z[thinned] - centre) / spread)
    x, z = np.array(inside), np.array(beside)
    metric = np.linalg.pinv(x @ x.T, hermitian=True, rtol=1e-10)
    distant = (z * (metric @ z)).sum(axis=0) > (x * (metric @ x)).sum(axis=0).max() * (1 + 1e-9)
    share_distant = float(weights[thinned] @ distant / weights[thinned].sum())
    return Overlap(tuple(rows), float(weights @ anywhere), share_distant)


_FEWEST_ROWS = 20  # fewer may be chosen profiles, and not a population
_MOST_ROWS = 50_000
_MOST_CODES = 5


def coding_notices(trial: Trial, target: Target) -> Iterator[Notice]:
    if target.trial_rows is not None or len(target) < _FEWEST_ROWS:
        return
    thinned = slice(None, None, -(-len(target) // _MOST_ROWS))
    weights = (np.ones(len(target)) if target.weights is None else target.weights)[thinned]
    pairs = {
        name: (raw(trial.columns[name]), raw(column)[thinned])
        for name, column in target.columns.items()
        if not isinstance(column, Factor) and target.is_coded_as(trial, name)
    }
    for name, (own, other) in pairs.items():
        known = ~np.isnan(other)
        if known.sum() < _FEWEST_ROWS:
            continue
        x, z, w = own[~np.isnan(own)], other[known], weights[known]
        codes = np.unique(x)
        if len(codes) == 2 and np.isin(z, codes).all():
            finding = _swapped(x, z, w, codes) or _reversed(name, pairs)
        else:
            finding = _other_codes(codes, z) or _other_units(x, z, w)
        if finding:
            yield Notice("target-coding", f"In {target.table.name}, {name!r} {finding}")


def _swapped(x: Array, z: Array, weights: Array, codes: Array) -> str | None:
    own, other = np.mean(x == codes[1]), np.average(z == codes[1], weights=weights)
    # A target that is all of one kind was chosen to be.
    if 0 < other < 1 and abs(other - own) > 0.25 and abs(other - (1 - own)) < 0.1:
        return (
            f"is {codes[1]:g} in {other:.0%} of rows, against {own:.0%} in the trial, as if "
            f"{codes[0]:g} and {codes[1]:g} were swapped. Check that each means the same in both."
        )
    return None


def _correlation(x: Array, y: Array) -> tuple[float, float]:
    """With its distance from zero, in standard errors."""
    both = ~np.isnan(x + y)
    if both.sum() < _FEWEST_ROWS or not (np.ptp(x[both]) and np.ptp(y[both])):
        return 0.0, 0.0
    r = float(np.corrcoef(x[both], y[both])[0, 1])
    return r, abs(r) * float(np.sqrt(both.sum()))


def _reversed(name: str, pairs: dict[str, tuple[Array, Array]]) -> str | None:
    """Near 50%, a swap shows only in how the column goes with the others."""
    for partner, columns in pairs.items():
        (own, own_z), (other, other_z) = map(_correlation, pairs[name], columns)
        if own * other < 0 and min(abs(own), abs(other)) > 0.2 and min(own_z, other_z) > 3:
            return (
                f"has a correlation of {other:+.2f} with {partner!r}, against {own:+.2f} in the "
                f"trial, as if its two codes were swapped. Check that each means the same in both."
            )
    return None


def _other_codes(codes: Array, z: Array) -> str | None:
    if len(codes) > _MOST_CODES or len(found := np.unique(z)) != len(codes):
        return None
    if (found % 1).any() or (codes % 1).any() or (found == codes).all():
        return None
    theirs, ours = (", ".join(f"{code:g}" for code in each) for each in (found, codes))
    return f"takes the values {theirs}, where the trial has {ours}. Code it as the trial does."


def _other_units(x: Array, z: Array, weights: Array) -> str | None:
    """A change of units moves the mean and the sd by one factor."""
    mean = float(weights @ z / weights.sum())
    if x.min() < 0 or mean <= 0 or not (x.std() and z.std()):
        return None
    ratio, stretch = mean / x.mean(), z.std() / x.std()
    factor = max(ratio, 1 / ratio)
    # A skewed measure can well double between populations, so a small factor must also be far.
    far = abs(mean - x.mean()) > 2 * min(x.std(), z.std())
    if (factor > 5 or (factor > 2 and far)) and 0.6 < np.log(stretch) / np.log(ratio) < 1.6:
        return (
            f"has a mean of {mean:.3g}, against {x.mean():.3g} in the trial: {factor:.2g} times "
            f"{'larger' if ratio > 1 else 'smaller'}, and so is its spread. If it is in other "
            f"units, convert it to the trial's."
        )
    return None
