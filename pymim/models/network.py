"""The log posterior of a multilevel network meta-regression, as a sum over studies.

A `point` has every parameter as it is sampled. Each study sees only its own part of a point, so the
work grows in proportion to the number of studies.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pymim.errors import EstimationError
from pymim.models.baseline import STEP, BaselineFamily
from pymim.models.priors import Prior, Priors
from pymim.models.regression import Family, Likelihood
from pymim.support.arrays import Array

_ITERATIONS, _CONVERGED, _LONGEST_STEP = 200, 1e-9, 2.0
_CURVATURE_STEP = 1e-3
_ROUNDING = 0.01  # of the log density, some of which is summed in single precision


@dataclass(frozen=True, eq=False, kw_only=True)
class Study(ABC):
    """Its rows are patients, or the integration points of its published arms. Its methods take its
    own part of some points, (points, coefficients and then auxiliary parameters)."""

    family: Family
    design: Array  # (rows, coefficients), of which the first is its intercept
    positions: Array  # of its parameters among the network's
    arms: Sequence[Array]  # the rows of each
    weights: Array  # each row's share of its arm

    def split(self, points: Array) -> tuple[Array, Array]:
        """The linear predictors, (points, rows), and the auxiliary parameters."""
        coefficients, aux = np.hsplit(points, [self.design.shape[1]])
        return coefficients @ self.design.T, self.family.aux_at(aux)

    def with_columns(self, columns: Array, positions: Array) -> Self:
        where = np.insert(self.positions, self.design.shape[1], positions)
        return replace(self, design=np.hstack([self.design, columns]), positions=where)

    @abstractmethod
    def likelihood(self, points: Array) -> Array:
        """The log likelihood, up to a constant."""

    @abstractmethod
    def row_slopes(self, eta: Array, aux: Array) -> tuple[Array, Array | None]:
        """Of the log likelihood, in eta and in any baseline's parameters."""

    def slopes(self, points: Array) -> Array:
        by_eta, by_aux = self.row_slopes(*self.split(points))
        if by_aux is None:  # a dispersion, whose slope is by differences
            steps = STEP * np.eye(points.shape[1])[self.design.shape[1] :]
            rises = [self.likelihood(points + x) - self.likelihood(points - x) for x in steps]
            by_aux = np.reshape(rises, (len(steps), len(points))).T / (2 * STEP)
        return np.hstack([by_eta @ self.design, by_aux])


@dataclass(frozen=True, eq=False, kw_only=True)
class OwnStudy(Study):
    y: Array
    offset: Array

    @cached_property
    def _likelihood(self) -> Likelihood:
        return self.family.likelihood(self.design, self.y, self.offset)

    def likelihood(self, points: Array) -> Array:
        return self._likelihood(points)

    def row_slopes(self, eta: Array, aux: Array) -> tuple[Array, Array | None]:
        if isinstance(self.family, BaselineFamily):
            return self.family.weighted_slopes(self.y, eta, aux, np.ones(1))
        return self.family.derivatives(self.y, eta + self.offset, aux)[0], None


@dataclass(frozen=True, eq=False, kw_only=True)
class PublishedStudy(Study):
    """An arm enters through the model's average over its population. Endpoints subclass it."""

    results: Sequence[Any]  # for each arm


@dataclass(frozen=True, eq=False, kw_only=True)
class NetworkModel:
    studies: Sequence[Study]
    priors: Sequence[Prior]
    is_log: Array  # a mask of the parameters that are sampled as logarithms
    units: Array  # a typical size of each parameter as it is sampled

    @cached_property
    def _priors(self) -> Priors:
        return Priors(self.priors)

    def values(self, points: Array) -> Array:
        return np.exp(points, out=points.copy(), where=self.is_log)

    def log_prior(self, points: Array) -> Array:
        return self._priors.log_density(self.values(points)) + points @ self.is_log

    def density(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            parts = (study.likelihood(points[:, study.positions]) for study in self.studies)
            total = sum(parts, self.log_prior(points))
        return np.where(np.isfinite(total), total, -np.inf)

    def _prior_slopes(self, points: Array) -> Array:
        slopes = self._priors.slope(values := self.values(points))
        return np.where(self.is_log, slopes * values + 1, slopes)

    def slope(self, point: Array) -> Array:
        total = self._prior_slopes(point[None])[0]
        for study in self.studies:
            total[study.positions] += study.slopes(point[None, study.positions])[0]
        return total

    def information(self, point: Array) -> Array:
        """Minus the Hessian, by differences of the slopes."""
        steps = _CURVATURE_STEP * self.units
        falls = np.subtract(*self._prior_slopes(point + np.outer([-1, 1], steps)))
        total = np.diag(falls / (2 * steps))
        for study in self.studies:
            own = study.positions
            nudged = point[own] + np.vstack([-np.diag(steps[own]), np.diag(steps[own])])
            falls = np.subtract(*np.split(study.slopes(nudged), 2))
            total[np.ix_(own, own)] += falls / (2 * steps[own, None])
        return (total + total.T) / 2

    def mode(self, start: Array | None = None) -> tuple[Array, Array]:
        """With the covariance of the Laplace approximation, by Newton's method."""
        usual = [np.log(x.scale or 1) if log else x.location for x, log in self._kinds]
        point = np.array(usual) if start is None else start
        scaling = np.outer(self.units, self.units)
        for _ in range(_ITERATIONS):
            with np.errstate(all="ignore"):
                slope, information = self.slope(point), self.information(point) * scaling
            if not np.isfinite(information.sum() + slope.sum()):
                break
            # Far from its mode, the posterior may curve the wrong way.
            curvatures, axes = np.linalg.eigh(information)
            covariance = scaling * ((axes / np.maximum(np.abs(curvatures), 1e-8)) @ axes.T)
            step = covariance @ slope
            if slope @ step < _CONVERGED and curvatures[0] > 0:
                return point + step, covariance
            step *= min(1, _LONGEST_STEP / np.abs(step / self.units).max())
            here = self.density(point[None])[0]
            lengths = (x for x in 0.5 ** np.arange(30))
            is_better = (
                x for x in lengths if self.density(point[None] + x * step)[0] > here - _ROUNDING
            )
            point = point + next(is_better, 0) * step
        raise EstimationError(
            "The network's posterior has no clear mode. Check the units of the published results "
            "and covariates, or simplify the formula."
        )

    @property
    def _kinds(self) -> list[tuple[Prior, bool]]:
        return list(zip(self.priors, self.is_log.tolist(), strict=True))

    def score_test(
        self, mode: Array, columns: Sequence[tuple[Array, Array]]
    ) -> tuple[float, int, Array]:
        """Rao's test of further columns. For each study, `columns` has some, and their numbers from
        zero. It gives chi-squared, its degrees of freedom, and each column's own z, which is NaN if
        the model already spans that column."""
        size, count = len(mode), 1 + max(int(at.max(initial=0)) for _, at in columns)
        pairs = zip(self.studies, columns, strict=True)
        richer = NetworkModel(
            studies=[study.with_columns(own, size + at) for study, (own, at) in pairs],
            priors=[*self.priors, *[Prior("normal", 0, 1e6 * self.units[0])] * count],
            is_log=np.pad(self.is_log, (0, count)),
            units=np.pad(self.units, (0, count), constant_values=self.units[0]),
        )
        point = np.pad(mode, (0, count))
        scores, whole = richer.slope(point)[size:], richer.information(point)
        shared, sizes = whole[:size, size:], np.sqrt(np.abs(np.diag(whole)[size:]))
        left = whole[size:, size:] - shared.T @ np.linalg.solve(whole[:size, :size], shared)
        left, scores = left / np.outer(sizes, sizes), scores / sizes
        shares, axes = np.linalg.eigh(left)
        is_free = shares > _SPANNED
        statistic = ((scores @ axes[:, is_free]) ** 2 / shares[is_free]).sum()
        spreads = np.sqrt(np.where(np.diag(left) > _SPANNED, np.diag(left), np.nan))
        return float(statistic), int(is_free.sum()), scores / spreads


_SPANNED = 0.02  # a direction with less of its information left is all but in the model
