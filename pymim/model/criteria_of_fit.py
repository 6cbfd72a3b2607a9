"""How well a regression predicts: its likelihood's maximum, and leave-one-out cross-validation."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymim.model.regression import Regression
from pymim.support.arrays import Array

_NUMBERS_AT_ONCE = 512_000
_UNRELIABLE_K = 0.7


@dataclass(frozen=True, eq=False)
class LeaveOneOut:
    """For each row."""

    elpd: Array  # its log predictive density, had it been left out
    pareto_k: Array

    @property
    def unreliable_rows(self) -> int:
        return int((self.pareto_k > _UNRELIABLE_K).sum())


def row_log_likelihoods(regression: Regression, draws: Array, rows: slice = slice(None)) -> Array:
    """(draws, rows), from draws as users know them."""
    coefficients, aux = regression.split(draws)
    eta = coefficients @ regression.design[rows].T + regression.offset[rows]
    with np.errstate(divide="ignore", over="ignore"):
        return regression.family.log_likelihood(regression.y[rows], eta, aux)


def _left_out(regression: Regression, draws: Array) -> Iterator[tuple[Array, Array]]:
    from arviz_stats.base import array_stats

    # ArviZ rounds the tail's length down, and R's loo up. This efficiency gives loo's length.
    efficiency = len(draws) * (3 / (np.ceil(3 * len(draws) ** 0.5) + 0.5)) ** 2
    step = max(1, _NUMBERS_AT_ONCE // len(draws))
    for start in range(0, len(regression.y), step):
        rows = row_log_likelihoods(regression, draws, slice(start, start + step)).T
        log_weights, shapes = array_stats.psislw(rows.copy(), r_eff=efficiency, axis=-1)
        yield special.logsumexp(log_weights + rows, axis=1), shapes


def leave_one_out(regressions: Sequence[Regression], draws: Sequence[Array]) -> LeaveOneOut:
    """By Pareto-smoothed importance sampling, with each regression's draws taken as independent."""
    parts = itertools.chain(*map(_left_out, regressions, draws))
    return LeaveOneOut(*map(np.concatenate, zip(*parts, strict=True)))
