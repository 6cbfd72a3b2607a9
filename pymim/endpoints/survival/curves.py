"""Survival curves on a grid of times, and the effect measures that follow from them.

Follow-up is cut into panels of five Gauss-Lobatto nodes. Panels end wherever a hazard jumps, and
shrink towards zero, where a hazard may be infinite.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from pymim.estimands.measures import LOG, Measure, Scale
from pymim.support.arrays import Array

_NODES = (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2
_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180
_POWERS = np.arange(5)
# From a polynomial's values at the nodes to its slopes there.
_SLOPES = (_POWERS * _NODES[:, None] ** np.maximum(_POWERS - 1, 0)) @ np.linalg.inv(
    _NODES[:, None] ** _POWERS
)


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """Curves are (..., times)."""

    edges: Array

    @property
    def horizon(self) -> float:
        return float(self.edges[-1])

    @functools.cached_property
    def times(self) -> Array:
        starts = self.edges[:-1, None] + np.diff(self.edges)[:, None] * _NODES[:-1]
        return np.append(starts, self.horizon)

    @functools.cached_property
    def _nodes(self) -> Array:
        """(times, nodes): picks each panel's five values from a curve."""
        positions = 4 * np.arange(len(self.edges) - 1)[:, None] + np.arange(5)
        return np.eye(len(self.times))[:, positions.ravel()]

    @functools.cached_property
    def _falls(self) -> Array:
        """(times, nodes): gives the chance of an event that each node stands for."""
        return self._nodes @ np.kron(np.eye(len(self.edges) - 1), -_SLOPES.T * _WEIGHTS)

    @functools.cached_property
    def summaries(self) -> Array:
        """(times, 2): gives the restricted mean, and the survival at the horizon."""
        area = self._nodes @ np.kron(np.diff(self.edges), _WEIGHTS)
        return np.column_stack([area, self.times == self.horizon])

    def _cox_terms(self, control: Array, treated: Array) -> tuple[Array, ...]:
        """The log ratio, and at each node the treated arm's share of the hazard and the events."""
        with np.errstate(all="ignore"):
            control, treated = np.broadcast_arrays(control, treated)
            own, events = treated @ self._falls, (control + treated) @ self._falls
            alive = np.maximum(np.stack([control, treated]) @ self._nodes, 1e-150)
            odds = alive[1] / alive[0]
            ratio = np.log(own.sum(axis=-1) / (events - own).sum(axis=-1))[..., None]
            for _ in range(60):
                share = 1 - 1 / (1 + odds * np.exp(ratio))
                score = (own - share * events).sum(axis=-1, keepdims=True)
                step = score / (share * (1 - share) * events).sum(axis=-1, keepdims=True)
                ratio += np.clip(step, -1, 1)
                if not (np.abs(step) > 1e-9).any():
                    break
        return np.where(np.abs(step) < 1e-6, ratio, np.nan)[..., 0], share, events, alive

    def log_hazard_ratio(self, control: Array, treated: Array) -> Array:
        """The limit of Cox's estimator in two equal arms that are followed to the horizon."""
        return self._cox_terms(control, treated)[0]

    def log_hazard_ratio_slopes(self, control: Array, treated: Array) -> tuple[Array, Array]:
        """In each curve."""
        _, share, events, alive = self._cox_terms(control, treated)
        spread = share * (1 - share) * events
        by_control = (spread / alive[0]) @ self._nodes.T - share @ self._falls.T
        by_treated = (1 - share) @ self._falls.T - (spread / alive[1]) @ self._nodes.T
        information = spread.sum(axis=-1, keepdims=True)
        return by_control / information, by_treated / information

    def interval_hazards(self, curves: Array) -> tuple[Array, Array]:
        """The panels' middles, and the mean hazard in each."""
        cumulative = -np.log(np.maximum(curves[..., ::4], 1e-300))
        return self.times[2::4], np.diff(cumulative, axis=-1) / np.diff(self.edges)


def time_grid(horizon: float, kinks: Array) -> TimeGrid:
    # Six equal panels, of which the first is cut ever more finely towards zero.
    shares = np.concatenate([[0], 3.0 ** np.arange(-5, 0), np.arange(1, 7)]) / 6
    return TimeGrid(cut_at_kinks(horizon * shares, kinks))


def cut_at_kinks(edges: Array, kinks: Array) -> Array:
    inner = np.unique(kinks[kinks < edges[-1] * (1 - 1e-9)])
    is_apart = ~np.isclose(edges[:, None], inner, rtol=1e-9, atol=0).any(axis=1)
    return np.sort(np.append(edges[is_apart], inner))


def _hazard_to_risk_ratio(log_hazard_ratio: float) -> float:
    """VanderWeele's approximation for a common outcome."""
    root = math.exp(log_hazard_ratio / 2)
    return math.log((1 - 0.5**root) / (1 - 0.5 ** (1 / root)))


LOG_HR = Scale(
    "log-hr",
    "hazard ratio",
    LOG,
    summary="survival",
    of_proportions=True,
    as_log_risk_ratio=_hazard_to_risk_ratio,
)
RMST = Scale(
    "rmst", "difference in restricted mean survival time", summary="rmst", is_reversed=True
)
SURVIVAL = Scale(
    "survival",
    "difference in survival probability",
    summary="survival",
    of_proportions=True,
    is_reversed=True,
)
SUMMARIES = ("rmst", "survival")  # in the order of `TimeGrid.summaries`


@dataclass(frozen=True, eq=False)
class HazardRatio(Measure):
    grid: TimeGrid

    def contrast(self, control: Array, treated: Array) -> Array:
        # In parts, since it needs ten times the curves' memory.
        parts = (slice(at, at + 1024) for at in range(0, len(treated), 1024))
        return np.concatenate([self.grid.log_hazard_ratio(control[x], treated[x]) for x in parts])

    def gradient(self, control: Array, treated: Array) -> tuple[Array, Array]:
        return self.grid.log_hazard_ratio_slopes(control, treated)

    def margins(self, values: Array) -> list[Array]:
        return [1 - values[..., -1]]


def log_log_band(survival: Array, errors: Array, multiple: float) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        half = np.clip(np.nan_to_num(multiple * errors / (survival * -np.log(survival))), 0, 700)
        return survival ** np.exp(half), survival ** np.exp(-half)
