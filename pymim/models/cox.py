"""The Cox model with case weights, and Breslow's or Efron's method for tied event times."""

import contextlib
import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymim.errors import EstimationError
from pymim.models.kaplan_meier import RiskSets
from pymim.support.arrays import Array


@dataclass(frozen=True, eq=False)
class _Terms:
    """The terms of the partial likelihood. Breslow's method has one for each event time. Efron's
    has one for each event, and takes a growing share of the tied events out of the risk set."""

    time: Array  # the position of its event time
    removed: Array  # that share
    weight: Array
    starts: Array  # each event time's first term

    def by_time(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts, axis=0)


def _terms(sets: RiskSets, ties: str) -> _Terms:
    counts = np.ones(len(sets.times), int)
    if ties == "efron":
        counts = np.bincount(sets.seen[sets.is_event & (sets.weights > 0)])[1:]
    time, starts = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - counts
    removed = (np.arange(len(time)) - starts[time]) / counts[time]
    return _Terms(time, removed, (sets.events / counts)[time], starts)


@dataclass(frozen=True, eq=False)
class CoxFit:
    sets: RiskSets
    terms: _Terms
    design: Array
    coefficients: Array

    @functools.cached_property
    def _risks(self) -> Array:
        eta = self.design @ self.coefficients
        return np.exp(eta - eta.max())

    def _totals(self, columns: Array) -> Array:
        """(terms, columns): risk-weighted sums over each term's risk set."""
        sets, terms, values = self.sets, self.terms, self._risks[:, None] * columns
        totals = sets.over_risk_sets(values)[terms.time]
        if terms.removed.any():
            tied = sets.by_exit(values * sets.is_event[:, None])
            totals -= terms.removed[:, None] * tied[terms.time]
        return totals

    @functools.cached_property
    def _total_risks(self) -> Array:
        return self._totals(np.ones((len(self.design), 1)))

    def _means(self, columns: Array) -> Array:
        return self._totals(columns) / self._total_risks

    def _exposure(self, values: Array) -> Array:
        """(rows, columns): values for each term, integrated over each row's cumulative hazard."""
        sets, terms = self.sets, self.terms
        steps = values * terms.weight[:, None] / self._total_risks
        removed = sets.at_exit(terms.by_time(steps * terms.removed[:, None]))
        whole = sets.until_exit(terms.by_time(steps))
        return self._risks[:, None] * (whole - sets.is_event[:, None] * removed)

    def _expected(self, columns: Array) -> Array:
        return self.terms.by_time(self.terms.weight[:, None] * self._means(columns))

    def schoenfeld(self, columns: Array) -> Array:
        """(times, columns): the events' values less those expected."""
        return self.sets.by_exit(columns * self.sets.is_event[:, None]) - self._expected(columns)

    def information(self, left: Array, right: Array, by_time: Array | float = 1.0) -> Array:
        """The columns' covariance within risk sets, summed over events with these factors."""
        factors = np.broadcast_to(by_time, self.sets.times.shape)[self.terms.time]
        exposure = self.sets.weights * self._exposure(factors[:, None])[:, 0]
        between = (self._means(left).T * self.terms.weight * factors) @ self._means(right)
        return (left.T * exposure) @ right - between

    @functools.cached_property
    def covariance(self) -> Array:
        return np.linalg.inv(self.information(self.design, self.design))

    @property
    def influence(self) -> Array:
        """(rows, columns): R's weighted dfbeta."""
        sets, design, means = self.sets, self.design, self._means(self.design)
        expected = design * self._exposure(np.ones((len(means), 1))) - self._exposure(means)
        at_event = sets.at_exit(self._expected(design) / sets.events[:, None])
        scores = sets.is_event[:, None] * (design - at_event) - expected
        return sets.weights[:, None] * scores @ self.covariance

    def proportionality_test(self, columns: Array) -> float:
        """The p-value of the score test that these columns' effects do not drift along the
        Kaplan–Meier scale of time, as in R's `cox.zph`."""
        scale = 1 - np.append(1, self.sets.survival[:-1])
        scale = scale - np.average(scale, weights=self.sets.events)
        score = scale @ self.schoenfeld(columns)
        shared = self.information(columns, self.design, scale)
        spread = self.information(columns, columns, scale**2) - shared @ self.covariance @ shared.T
        statistic = score @ np.linalg.pinv(spread, hermitian=True) @ score
        return float(special.chdtrc(len(score), statistic))


def fit_cox(y: Array, design: Array, weights: Array | None = None, *, ties: str) -> CoxFit:
    """Raises EstimationError where there is no finite fit. The columns should be of like sizes."""
    sets = RiskSets(y, weights)
    fit = CoxFit(sets, _terms(sets, ties), design, np.zeros(design.shape[1]))
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        for _ in range(30 if len(sets.times) else 0):
            step = fit.covariance @ fit.schoenfeld(design).sum(axis=0)
            reach = np.ptp(design @ step)
            fit = replace(fit, coefficients=fit.coefficients + step / max(1, reach / 4))
            if reach < 1e-8 and np.abs(fit.coefficients).max() < 20:
                return fit
    raise EstimationError("Cox's model has no finite fit, as when an arm has no events.")


def score_test(y: Array, design: Array) -> float:
    """The p-value for no effect of any column."""
    sets, centred = RiskSets(y), design - design.mean(axis=0)
    fit = CoxFit(sets, _terms(sets, "breslow"), centred, np.zeros(design.shape[1]))
    score, information = fit.schoenfeld(centred).sum(axis=0), fit.information(centred, centred)
    return float(
        special.chdtrc(len(score), score @ np.linalg.pinv(information, hermitian=True) @ score)
    )


def stratified_cox(strata: Sequence[tuple[Array, Array]], ties: str) -> tuple[float, float]:
    """The log hazard ratio and its standard error, from each stratum's times and events and its
    indicator of the active arm."""
    fits, estimate = [], 0.0
    for y, is_active in strata:
        sets = RiskSets(y)
        fits.append(CoxFit(sets, _terms(sets, ties), is_active[:, None], np.zeros(1)))
    for _ in range(30):
        fits = [replace(fit, coefficients=np.array([estimate])) for fit in fits]
        information = sum(fit.information(fit.design, fit.design).item() for fit in fits)
        step = sum(fit.schoenfeld(fit.design).sum() for fit in fits) / max(information, 1e-300)
        estimate += float(np.clip(step, -2, 2))
        if abs(step) < 1e-8 and abs(estimate) < 20:
            return estimate, information**-0.5
    raise EstimationError("Cox's model has no finite fit, as when an arm has no events.")


def two_arm_cox(active: Array, control: Array, ties: str) -> CoxFit:
    """From each arm's times and events."""
    is_active = np.repeat([[1.0], [0.0]], [len(active), len(control)], axis=0)
    return fit_cox(np.vstack([active, control]), is_active, ties=ties)


def log_hazard_ratio(fit: CoxFit) -> tuple[float, float]:
    """The first coefficient, and its standard error."""
    return float(fit.coefficients[0]), float(np.sqrt(fit.covariance[0, 0]))


def cox_words(ties: str) -> str:
    return f"Cox model, {ties.capitalize()} ties"
