"""The arms' values under one set of parameters, and their slopes: the parts of the delta method.

A cell is one of the arms' values, flattened in the order of subgroup, arm and value.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from pymim.models.fitted import design_in_target
from pymim.populations.missing import filled
from pymim.populations.patients import cross_product
from pymim.problem import Problem
from pymim.reading.expressions.values import take_rows
from pymim.support.arrays import Array

# Further columns for a regression, from its number, some rows' design, and their arm.
Extension = Callable[[int, Array, int], Array]
_CHUNK = 2**12


@dataclass(frozen=True, eq=False)
class Linearization:
    problem: Problem
    values: Array  # (1, subgroups, arms, values)
    points: Sequence[Array]  # for each regression, where it is linearized
    predictions: Array  # (target rows, arms, outcomes): each family's `mean`
    gradients: list[Array]  # for each regression, (cells, whitened columns)
    extended_gradients: list[Array]  # and (cells, further columns)

    def model_covariance(self, aux: Sequence[Array | None] | None = None) -> Array:
        """(cells, cells). `aux` has each regression's, in place of its estimate."""
        regressions = self.problem.first_stage.regressions
        pairs = zip(regressions, aux or [None] * len(regressions), strict=True)
        gradient = np.hstack(self.gradients)
        blocks = [regression.fit.model_covariance(own) for regression, own in pairs]
        return gradient @ (block_diag(*blocks) if blocks[1:] else blocks[0]) @ gradient.T

    def fit_influence(self, clusters: Array | None) -> Array:
        """(trial rows, cells): through the coefficients. `clusters` has a code for every row."""
        influence = np.zeros((len(self.problem.trial.table), self.values.size))
        for regression, gradient in zip(
            self.problem.first_stage.regressions, self.gradients, strict=True
        ):
            own = None if clusters is None else clusters[regression.rows]
            influence[regression.rows] += regression.fit.influence(own) @ gradient.T
        return influence

    def sandwich(self, clusters: Array | None) -> Array:
        return cross_product(self.fit_influence(clusters), clusters)

    def _row_values(self, rows: Array) -> Array:
        """(rows, arms, values)."""
        endpoint, regressions = self.problem.trial.endpoint, self.problem.first_stage.regressions
        values = np.empty((len(rows), *self.values.shape[2:]))
        for regression, point in zip(regressions, self.points, strict=True):
            for arm in regression.arms:
                family = regression.family.in_arm(arm)
                mu = self.predictions[rows, arm, regression.outcome]
                own = endpoint.expected_values(family, mu, regression.split(point)[1])
                values[:, arm, endpoint.positions(regression.outcome)] = np.transpose(own)
        return values

    def _target_influences(self) -> Iterator[tuple[int, Array, Array]]:
        """A subgroup, some of its rows, and their influence on its cells."""
        target = self.problem.target
        for at, group in enumerate(target.groups):
            all_shares = _shares(self.problem, group.rows) / np.sqrt(target.people_per_row)
            for start in range(0, len(group.rows), _CHUNK):
                rows, shares = (x[start : start + _CHUNK] for x in (group.rows, all_shares))
                deviations = (self._row_values(rows) - self.values[0, at]).reshape(len(rows), -1)
                yield at, rows, shares[:, None] * deviations

    def target_influence(self) -> Array:
        """(target rows, cells): as a member of the population that is averaged over."""
        rows, groups = len(self.problem.target), self.values.shape[1]
        influence = np.zeros((rows, groups, self.values.size // groups))
        for at, own, values in self._target_influences():
            influence[own, at] = values
        return influence.reshape(rows, -1)

    def target_covariance(self) -> Array:
        """(cells, cells): the target's own sampling error."""
        clusters, own_rows = self.problem.trial.clusters, self.problem.target.trial_rows
        if clusters and own_rows is not None:
            return cross_product(self.target_influence(), clusters.codes[own_rows])
        blocks = np.zeros((self.values.shape[1], *[self.values[0, 0].size] * 2))
        for at, _, values in self._target_influences():
            blocks[at] += values.T @ values
        return block_diag(*blocks) if len(blocks) > 1 else blocks[0]


def _shares(problem: Problem, rows: Array) -> Array:
    weights = problem.target.weights
    if weights is None:
        return np.full(len(rows), 1 / len(rows))
    return weights[rows] / weights[rows].sum()


def linearize(
    problem: Problem, points: Sequence[Array] | None = None, extension: Extension | None = None
) -> Linearization:
    """At each regression's whitened coefficients and any baseline; by default, at the maximum of
    the likelihood."""
    trial, target, regressions = problem.trial, problem.target, problem.first_stage.regressions
    points = points or [r.finite_maximum.point[: r.width] for r in regressions]
    columns = filled(target.columns) if target.counts.imputed else target.columns
    predictions = np.empty((len(target), len(trial.arms), len(trial.outcomes)))
    values = np.zeros((1, len(target.groups), len(trial.arms), trial.endpoint.width))
    gradients, extended = [], []
    for number, (regression, point) in enumerate(zip(regressions, points, strict=True)):
        whitened, aux = regression.split(point)
        added = extension(number, regression.design[:1], 0).shape[1] if extension else 0
        sums = np.zeros((*values.shape[1:], len(point) + added))
        for (at, group), arm in itertools.product(enumerate(target.groups), regression.arms):
            family, all_shares = regression.family.in_arm(arm), _shares(problem, group.rows)
            cell = (at, arm, trial.endpoint.positions(regression.outcome))
            for start in range(0, len(group.rows), _CHUNK):
                rows, shares = (x[start : start + _CHUNK] for x in (group.rows, all_shares))
                own = take_rows(columns, rows)
                design, offset = design_in_target(trial, regression, target, own, rows, arm)
                eta = design @ (regression.basis @ whitened) + offset
                with np.errstate(over="ignore", invalid="ignore"):
                    part, by_eta, by_aux = trial.endpoint.value_slopes(family, eta, aux, shares)
                    predictions[rows, arm, regression.outcome] = family.mean(eta)
                    values[0][cell] += part
                    further = [by_eta @ extension(number, design, arm)] if extension else []
                    sums[cell] += np.hstack([by_eta @ design @ regression.basis, by_aux, *further])
        flat = sums.reshape(values.size, -1)
        gradients.append(flat[:, : len(point)])
        extended.append(flat[:, len(point) :])
    return Linearization(problem, values, points, predictions, gradients, extended)


def linearize_draws(problem: Problem, points: Sequence[Array]) -> tuple[Array, list[Array]]:
    """For each regression's many points, (draws, parameters): the arms' values in each draw, and
    each regression's gradients of them, (draws, cells, parameters)."""
    trial, target = problem.trial, problem.target
    values = np.zeros((len(points[0]), len(target.groups), len(trial.arms), trial.endpoint.width))
    gradients = []
    for regression, own in zip(problem.first_stage.regressions, points, strict=True):
        sums = np.zeros((*values.shape, own.shape[1]))
        for (at, group), arm in itertools.product(enumerate(target.groups), regression.arms):
            family, all_shares = regression.family.in_arm(arm), _shares(problem, group.rows)
            cell = (slice(None), at, arm, trial.endpoint.positions(regression.outcome))
            for start in range(0, len(group.rows), _CHUNK):
                rows, shares = (x[start : start + _CHUNK] for x in (group.rows, all_shares))
                columns = take_rows(target.columns, rows)
                design, offset = design_in_target(trial, regression, target, columns, rows, arm)
                with np.errstate(over="ignore", invalid="ignore"):
                    part, slopes = trial.endpoint.slopes_in_draws(
                        family, design @ regression.basis, offset, own, shares
                    )
                values[cell] += part
                sums[cell] += slopes
        gradients.append(sums.reshape(len(values), -1, own.shape[1]))
    return values, gradients
