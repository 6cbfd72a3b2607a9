"""Who is at risk at each event time, and the Kaplan–Meier curve.

This and the Cox model are written out because statsmodels' take no case weights, give no
influences, and take longer to import than an analysis takes. The tests hold them to R's `survival`.
"""

import functools

import numpy as np

from pymim.support.arrays import Array


class RiskSets:
    def __init__(self, y: Array, weights: Array | None = None) -> None:
        """`y` is (rows, 2), of times and events."""
        self.is_event = y[:, 1] == 1
        self.weights = np.ones(len(y)) if weights is None else weights
        self.end = float(y[self.weights > 0, 0].max(initial=0))
        self.times = np.unique(y[self.is_event & (self.weights > 0), 0])
        self.seen = self.times.searchsorted(y[:, 0], "right")  # event times that a row lives to see
        self.events = self.by_exit(self.is_event * 1.0)
        self.at_risk = self.over_risk_sets(np.ones(len(y)))

    def by_exit(self, values: Array) -> Array:
        """(times, ...): weighted sums over the rows whose last event time is each."""
        columns = (values.reshape(len(values), -1) * self.weights[:, None]).T
        sums = [np.bincount(self.seen, column, len(self.times) + 1)[1:] for column in columns]
        return np.transpose(sums).reshape(len(self.times), *values.shape[1:])

    def over_risk_sets(self, values: Array) -> Array:
        return np.cumsum(self.by_exit(values)[::-1], axis=0)[::-1]

    def at_exit(self, values: Array) -> Array:
        """(rows, ...) from (times, ...): zero for a row that saw no event time."""
        return np.concatenate([np.zeros((1, *values.shape[1:])), values])[self.seen]

    def until_exit(self, values: Array) -> Array:
        return self.at_exit(np.cumsum(values, axis=0))

    @functools.cached_property
    def survival(self) -> Array:
        """Kaplan and Meier's, just after each event time."""
        return np.cumprod(np.maximum(1 - self.events / self.at_risk, 0))

    def survival_at(self, times: Array) -> Array:
        return np.append(1, self.survival)[self.times.searchsorted(times, "right")]

    def median(self) -> float | None:
        return median_time(self.times, self.survival, self.end)

    def summaries(self, horizon: float) -> tuple[Array, Array]:
        """The restricted mean and the survival at the horizon, and each row's influence on them,
        (rows, 2). The influences' squares sum to Greenwood's variances."""
        widths = np.diff(np.minimum(np.concatenate([[0], self.times, [horizon]]), horizon))
        areas, end = np.append(1, self.survival) * widths, self.survival_at(np.array(horizon))
        remaining = np.cumsum(areas[::-1])[::-1][1:]
        stakes = np.column_stack([remaining, end * (self.times <= horizon)])
        return np.array([areas.sum(), end]), self.influence(stakes)

    def curve(self, times: Array) -> tuple[Array, Array]:
        """The survival at these times, and each row's influence on it, (rows, times)."""
        values = self.survival_at(times)
        return values, self.influence(values * (self.times[:, None] <= times))

    def influence(self, stakes: Array) -> Array:
        """`stakes` (event times, figures) are the parts of each figure that lie past each time."""
        left = self.at_risk - self.events
        each = stakes / np.where(left > 1e-12 * self.at_risk, left, np.inf)[:, None]
        expected = self.until_exit(each * (self.events / self.at_risk)[:, None])
        return (expected - self.is_event[:, None] * self.at_exit(each)) * self.weights[:, None]


def median_time(times: Array, steps: Array, end: float) -> float | None:
    """Where a step function first reaches a half. As in R, a stretch at exactly a half gives its
    midpoint."""
    reached, passed = (times[steps < 0.5 + margin] for margin in (1e-9, -1e-9))
    if not len(reached):
        return None
    return float(reached[0] + (passed[0] if len(passed) else end)) / 2


def censored_at(y: Array, horizon: float) -> Array:
    return np.column_stack([np.minimum(y[:, 0], horizon), y[:, 1] * (y[:, 0] <= horizon)])
