"""How far the target lies from the trial, and so how much of the answer is extrapolation."""

from dataclasses import dataclass

import numpy as np

from pymim.data.index.missing import filled
from pymim.data.index.trial import Trial
from pymim.data.targets.target import Target
from pymim.errors import Notice
from pymim.language.values import Columns, Factor, raw, take_rows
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

    @property
    def notices(self) -> list[Notice]:
        worst = max(self.covariates, key=lambda row: abs(row.standardized_difference))
        share = max(self.share_outside, self.share_distant)
        if share <= _SHARE_OUTSIDE and abs(worst.standardized_difference) <= _LARGE_DIFFERENCE:
            return []
        return [
            Notice(
                "extrapolation",
                f"The answer rests on extrapolation: {share:.0%} of the target lies outside the "
                f"trial's data, and {worst.covariate!r} differs by "
                f"{worst.standardized_difference:+.2f} trial SDs. Check the units, try other model "
                f"forms, or narrow the target with --target-subset.",
            )
        ]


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
