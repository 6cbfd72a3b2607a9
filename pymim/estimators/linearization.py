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
    predictions: Array  # (target rows, arms, modelled outcomes): each family's `mean`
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
        first_stage = self.problem.first_stage
        values = np.empty((len(rows), *self.values.shape[2:]))
        for arm in range(values.shape[1]):
            own = [(first_stage.regressions[at], self.points[at]) for at in first_stage.in_arm(arm)]
            predictions = [
                (r.family.in_arm(arm), self.predictions[rows, arm, r.outcome], r.split(point)[1])
                for r, point in own
            ]
            values[:, arm] = first_stage.trial.endpoint.arm_values(predictions).T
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


def _chunks(problem: Problem) -> Iterator[tuple[tuple[int, int], Array, Array]]:
    """A subgroup and an arm, some of the subgroup's rows, and their shares of it."""
    for at, group in enumerate(problem.target.groups):
        shares, starts = _shares(problem, group.rows), range(0, len(group.rows), _CHUNK)
        for arm, start in itertools.product(range(len(problem.trial.arms)), starts):
            yield (at, arm), group.rows[start : start + _CHUNK], shares[start : start + _CHUNK]


def linearize(
    problem: Problem, points: Sequence[Array] | None = None, extension: Extension | None = None
) -> Linearization:
    """At each regression's whitened coefficients and any baseline; by default, at the maximum of
    the likelihood."""
    trial, target, regressions = problem.trial, problem.target, problem.first_stage.regressions
    points = points or [r.finite_maximum.point[: r.width] for r in regressions]
    columns = filled(target.columns) if target.counts.imputed else target.columns
    predictions = np.empty((len(target), len(trial.arms), len(trial.endpoint.modelled)))
    values = np.zeros((1, len(target.groups), len(trial.arms), trial.endpoint.width))
    gradients = [np.zeros((*values.shape[1:], len(point))) for point in points]
    extended = [
        np.zeros((*values.shape[1:], extension(at, r.design[:1], 0).shape[1] if extension else 0))
        for at, r in enumerate(regressions)
    ]
    for cell, rows, shares in _chunks(problem):
        arm, own = cell[1], take_rows(columns, rows)
        designs, predictors = {}, []
        for at in problem.first_stage.in_arm(arm):
            regression, (whitened, aux) = regressions[at], regressions[at].split(points[at])
            designs[at], offset = design_in_target(trial, regression, target, own, rows, arm)
            eta = designs[at] @ (regression.basis @ whitened) + offset
            predictors.append((regression.family.in_arm(arm), eta, aux))
        with np.errstate(over="ignore", invalid="ignore"):
            part, slopes = trial.endpoint.arm_slopes(predictors, shares)
            values[0][cell] += part
            predictions[rows, arm] = np.transpose([x.mean(eta) for x, eta, _ in predictors])
            for (at, design), (by_eta, by_aux) in zip(designs.items(), slopes, strict=True):
                gradients[at][cell] += np.hstack([by_eta @ design @ regressions[at].basis, by_aux])
                if extension:
                    extended[at][cell] += by_eta @ extension(at, design, arm)
    flat = ([x.reshape(values.size, -1) for x in each] for each in (gradients, extended))
    return Linearization(problem, values, points, predictions, *flat)


def linearize_draws(problem: Problem, points: Sequence[Array]) -> tuple[Array, list[Array]]:
    """For each regression's many points, (draws, parameters): the arms' values in each draw, and
    each regression's gradients of them, (draws, cells, parameters)."""
    trial, target = problem.trial, problem.target
    values = np.zeros((len(points[0]), len(target.groups), len(trial.arms), trial.endpoint.width))
    gradients = []
    for regression, own in zip(problem.first_stage.regressions, points, strict=True):
        sums = np.zeros((*values.shape, own.shape[1]))
        for (group, arm), rows, shares in _chunks(problem):
            if arm not in regression.arms:
                continue
            cell = (slice(None), group, arm, trial.endpoint.positions(regression.outcome))
            columns = take_rows(target.columns, rows)
            design, offset = design_in_target(trial, regression, target, columns, rows, arm)
            with np.errstate(over="ignore", invalid="ignore"):
                part, slopes = trial.endpoint.slopes_in_draws(
                    regression.family.in_arm(arm), design @ regression.basis, offset, own, shares
                )
            values[cell] += part
            sums[cell] += slopes
        gradients.append(sums.reshape(len(values), -1, own.shape[1]))
    return values, gradients
