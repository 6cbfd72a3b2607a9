"""Who is at risk at each event time: Kaplan and Meier's curve, and Cox's model with Breslow's ties.

They are written out because statsmodels' take no case weights, give no influences, and take longer
to import than an analysis takes. The tests hold them to R's `survival`.
"""

import contextlib
import functools
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymim.errors import EstimationError
from pymim.support.arrays import Array


class RiskSets:
    def __init__(self, y: Array, weights: Array | None = None) -> None:
        """`y` is (rows, 2), of times and events."""
        self.is_event = y[:, 1] == 1
        self.weights = np.ones(len(y)) if weights is None else weights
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

    def summaries(self, horizon: float) -> tuple[Array, Array]:
        """The restricted mean and the survival at the horizon, and each row's influence on them,
        (rows, 2). The influences' squares sum to Greenwood's variances."""
        widths = np.diff(np.minimum(np.concatenate([[0], self.times, [horizon]]), horizon))
        areas, end = np.append(1, self.survival) * widths, self.survival_at(np.array(horizon))
        remaining = np.cumsum(areas[::-1])[::-1][1:]
        stakes = np.column_stack([remaining, end * (self.times <= horizon)])
        return np.array([areas.sum(), end]), self._influence(stakes)

    def curve(self, times: Array) -> tuple[Array, Array]:
        """The survival at these times, and each row's influence on it, (rows, times)."""
        values = self.survival_at(times)
        return values, self._influence(values * (self.times[:, None] <= times))

    def _influence(self, stakes: Array) -> Array:
        """`stakes` (event times, figures) are the parts of each figure that lie past each time."""
        left = self.at_risk - self.events
        each = stakes / np.where(left > 1e-12 * self.at_risk, left, np.inf)[:, None]
        expected = self.until_exit(each * (self.events / self.at_risk)[:, None])
        return (expected - self.is_event[:, None] * self.at_exit(each)) * self.weights[:, None]


def censored_at(y: Array, horizon: float) -> Array:
    return np.column_stack([np.minimum(y[:, 0], horizon), y[:, 1] * (y[:, 0] <= horizon)])


@dataclass(frozen=True, eq=False)
class CoxFit:
    sets: RiskSets
    design: Array
    coefficients: Array

    @functools.cached_property
    def _risks(self) -> Array:
        eta = self.design @ self.coefficients
        return np.exp(eta - eta.max())

    @functools.cached_property
    def _hazards(self) -> Array:
        return self.sets.events / self.sets.over_risk_sets(self._risks)

    def _means(self, columns: Array) -> Array:
        totals = self.sets.over_risk_sets(self._risks[:, None] * columns)
        return totals * (self._hazards / self.sets.events)[:, None]

    def schoenfeld(self, columns: Array) -> Array:
        """(times, columns): the events' values less those expected."""
        observed = self.sets.by_exit(columns * self.sets.is_event[:, None])
        return observed - self.sets.events[:, None] * self._means(columns)

    def information(self, left: Array, right: Array, by_time: Array | float = 1.0) -> Array:
        """The columns' covariance within risk sets, summed over events with these factors."""
        exposure = self.sets.weights * self._risks * self.sets.until_exit(self._hazards * by_time)
        between = (self._means(left).T * self.sets.events * by_time) @ self._means(right)
        return (left.T * exposure) @ right - between

    @functools.cached_property
    def covariance(self) -> Array:
        return np.linalg.inv(self.information(self.design, self.design))

    @property
    def influence(self) -> Array:
        """(rows, columns): R's weighted dfbeta."""
        sets, means = self.sets, self._means(self.design)
        owed = self.design * sets.until_exit(self._hazards)[:, None]
        owed -= sets.until_exit(means * self._hazards[:, None])
        own = sets.is_event[:, None] * (self.design - sets.at_exit(means))
        return sets.weights[:, None] * (own - self._risks[:, None] * owed) @ self.covariance

    def proportionality_test(self, columns: Array) -> float:
        """The p-value of the score test that these columns' effects do not drift along Kaplan and
        Meier's scale of time, as in R's `cox.zph`."""
        scale = 1 - np.append(1, self.sets.survival[:-1])
        scale = scale - np.average(scale, weights=self.sets.events)
        score, shared = (
            scale @ self.schoenfeld(columns),
            self.information(columns, self.design, scale),
        )
        spread = self.information(columns, columns, scale**2) - shared @ self.covariance @ shared.T
        statistic = score @ np.linalg.pinv(spread, hermitian=True) @ score
        return float(special.chdtrc(len(score), statistic))


def fit_cox(y: Array, design: Array, weights: Array | None = None) -> CoxFit:
    """Raises EstimationError where there is no finite fit. The columns should be of like sizes."""
    fit = CoxFit(RiskSets(y, weights), design, np.zeros(design.shape[1]))
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        for _ in range(30):
            step = fit.covariance @ fit.schoenfeld(design).sum(axis=0)
            reach = np.ptp(design @ step)
            fit = CoxFit(fit.sets, design, fit.coefficients + step / max(1, reach / 4))
            if reach < 1e-8 and np.abs(fit.coefficients).max() < 20:
                return fit
    raise EstimationError("Cox's model has no finite fit, as when an arm has no events.")


def two_arm_cox(active: Array, control: Array) -> tuple[float, float]:
    """The log hazard ratio and its standard error, from each arm's times and events."""
    is_active = np.repeat([[1.0], [0.0]], [len(active), len(control)], axis=0)
    fit = fit_cox(np.vstack([active, control]), is_active)
    return float(fit.coefficients[0]), float(np.sqrt(fit.covariance[0, 0]))
