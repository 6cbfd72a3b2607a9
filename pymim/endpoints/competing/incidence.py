"""Cumulative incidence on a grid of times: from the causes' models, and by Aalen and Johansen.

An arm's values are the incidence of the cause of interest at the horizon, the time lost to it, and
then each cause's curve.
"""

import functools
from collections.abc import Sequence
from typing import cast

import numpy as np

from pymim.endpoints.survival.curves import TimeGrid, cut_at_kinks
from pymim.endpoints.survival.families import LogLogistic, LogNormal, Piecewise, ProportionalHazards
from pymim.endpoints.survival.model import SurvivalFamily
from pymim.estimands.measures import LOG, Scale
from pymim.models.baseline import STEP
from pymim.models.kaplan_meier import RiskSets
from pymim.models.kernels import causes as kernel
from pymim.models.regression import Family, Prediction
from pymim.support.arrays import Array

SUMMARIES = INCIDENCE, LOST = "incidence", "time-lost"
RISK_DIFFERENCE = Scale(
    "rd", "difference in cumulative incidence", summary=INCIDENCE, of_proportions=True
)
RISK_RATIO = Scale(
    "log-rr", "ratio of cumulative incidence", LOG, summary=INCIDENCE, of_proportions=True
)
TIME_LOST = Scale("time-lost", "difference in time lost", summary=LOST)

_PANELS, _PANELS_IF_PIECEWISE = 17, 11  # within follow-up, before they are cut at the knots
_GRADING = 2.5  # the power by which panels lengthen, since hazards change fastest near zero
_FORMS = {
    Piecewise: kernel.PIECEWISE,
    ProportionalHazards: kernel.PROPORTIONAL,
    LogLogistic: kernel.LOG_LOGISTIC,
    LogNormal: kernel.LOG_NORMAL,
}


class IncidenceGrid(TimeGrid):
    """The ends and middles of panels, over which areas are found by Simpson's rule."""

    @classmethod
    def to(cls, horizon: float, follow_up: float, kinks: Array, family: Family) -> "IncidenceGrid":
        """A piecewise model's curves are exact on any grid that has its knots."""
        count = _PANELS_IF_PIECEWISE if isinstance(family, Piecewise) else _PANELS
        count = round(count * max(horizon / follow_up, 1) ** (1 / _GRADING))
        return cls(cut_at_kinks(horizon * (np.arange(count + 1) / count) ** _GRADING, kinks))

    @functools.cached_property
    def times(self) -> Array:
        starts = self.edges[:-1, None] + np.diff(self.edges)[:, None] * [0, 0.5]
        return np.append(starts, self.horizon)

    @functools.cached_property
    def summaries(self) -> Array:
        """(times, 2): gives a curve's last value, and its area."""
        area, widths = np.zeros(len(self.times)), np.diff(self.edges) / 6
        area[:-1:2], area[1::2] = widths, 4 * widths
        area[2::2] += widths
        return np.column_stack([self.times == self.horizon, area])


def _own(family: Family) -> Family:
    return cast(Family, getattr(family, "family", family))  # of one arm's baseline


def _form(family: Family) -> int:
    return next(form for kind, form in _FORMS.items() if isinstance(_own(family), kind))


def _values(
    grid: TimeGrid,
    predictions: Sequence[Prediction],
    weights: Array | None,
    dtype: type,
    by_row: bool,
) -> Array:
    """(draws, values, rows or 1), from linear predictors (draws, rows)."""
    causes = [(cast(SurvivalFamily, family), eta, aux) for family, eta, aux in predictions]
    forms = np.array([_form(family) for family, _, _ in causes])
    shifts = np.stack([x.shift(grid.times[1:], aux) for x, _, aux in causes], axis=1)
    rows = np.stack([x.eta_factor(aux) * eta for x, eta, aux in causes], axis=1)
    later = kernel.incidences(forms, shifts, rows, weights, dtype, by_row)
    at_zero = np.zeros_like(later[:, 0, :1])
    curves = (part for cause in range(len(causes)) for part in (at_zero, later[:, cause]))
    return np.concatenate([grid.summaries[1:].T @ later[:, 0], *curves], axis=1)


def summed_values(
    grid: TimeGrid, predictions: Sequence[Prediction], weights: Array | None, dtype: type = float
) -> Array:
    """(draws, values)."""
    return _values(grid, predictions, weights, dtype, by_row=False)[..., 0]


def row_values(grid: TimeGrid, predictions: Sequence[Prediction]) -> Array:
    """(values, rows), at one set of parameters."""
    in_one_draw = [(family, eta, aux[None]) for family, eta, aux in predictions]
    return _values(grid, in_one_draw, None, float, by_row=True)[0]


def value_slopes(
    grid: TimeGrid, predictions: Sequence[Prediction], shares: Array, cause: int
) -> tuple[Array, Array]:
    """By central differences, in one cause's linear predictors and in its baseline."""
    family, eta, aux = predictions[cause]
    above, below = (
        row_values(grid, [*predictions[:cause], (family, eta + x, aux), *predictions[cause + 1 :]])
        for x in (STEP, -STEP)
    )
    by_eta = (above - below) * shares / (2 * STEP)
    if not len(aux):
        return by_eta, np.empty((len(by_eta), 0))
    steps = STEP * np.vstack([np.eye(len(aux)), -np.eye(len(aux))])
    nudged = [
        (x, own, baseline + steps if at == cause else np.tile(baseline, (len(steps), 1)))
        for at, (x, own, baseline) in enumerate(predictions)
    ]
    return by_eta, np.subtract(*np.split(summed_values(grid, nudged, shares), 2)).T / (2 * STEP)


class AalenJohansen:
    """Of weighted patients. `status` is 0 for censoring, or else the number of the cause."""

    def __init__(self, times: Array, status: Array, weights: Array) -> None:
        self.status, self.sets = status, RiskSets(np.column_stack([times, status > 0]), weights)
        self.before = np.append(1, self.sets.survival[:-1])[: len(self.sets.times)]

    def _hazards(self, cause: int) -> Array:
        return self.sets.by_exit(1.0 * (self.status == cause)) / self.sets.at_risk

    def jumps(self, cause: int) -> Array:
        """Of the cumulative incidence, at each of `sets.times`."""
        return self.before * self._hazards(cause)

    def figures(self, cause: int, gains: Array) -> tuple[Array, Array]:
        """Sums of the cause's jumps times `gains`, (event times, figures), and each row's influence
        on them, (rows, figures). That is the infinitesimal jackknife, as in R's `survfit`."""
        sets, terms = self.sets, gains * self.jumps(cause)[:, None]
        later = np.cumsum(terms[::-1], axis=0)[::-1] - terms
        direct = gains * (self.before / sets.at_risk)[:, None]
        own = (self.status == cause)[:, None] * sets.at_exit(direct)
        own -= sets.until_exit(direct * self._hazards(cause)[:, None])
        return terms.sum(axis=0), own * sets.weights[:, None] + sets.influence(later)

    def summaries(self, horizon: float) -> tuple[Array, Array]:
        """The first cause's incidence at the horizon, and the time lost to it."""
        left = horizon - self.sets.times
        return self.figures(1, np.column_stack([left >= 0, left.clip(0)]))

    def curve(self, cause: int, times: Array) -> tuple[Array, Array]:
        return self.figures(cause, 1.0 * (self.sets.times[:, None] <= times))
