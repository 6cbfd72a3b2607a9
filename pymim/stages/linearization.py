"""The target's means under one set of coefficients, and how they move: the delta method's parts.

A cell is one subgroup, arm and outcome, in that order. For a time to an event, the times of a
survival curve take the outcomes' place, and the baseline's parameters follow the coefficients.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from pymim.model.joint_newton import STEP
from pymim.model.newton import fitted_point, full_fit
from pymim.model.survival_fit import likelihood_fit
from pymim.model.working import cross_product
from pymim.outcomes.survival import SurvivalKind
from pymim.populations.missing import filled
from pymim.problem import Problem
from pymim.reading.expressions.values import take_rows
from pymim.stages.prediction import Predictor
from pymim.support.arrays import Array

# Further columns for a regression, from its number, some rows' design, and their arm.
Extension = Callable[[int, Array, int], Array]
_CHUNK = 2**12


@dataclass(frozen=True, eq=False)
class Linearization:
    problem: Problem
    means: Array  # (1, groups, arms, outcomes)
    points: Sequence[Array]  # for each regression, where it is linearized
    predictions: Array  # (target rows, arms, outcomes); for a time to an event, linear predictors
    gradients: list[Array]  # for each regression, (cells, whitened columns)
    extended_gradients: list[Array]  # and (cells, further columns)

    def model_covariance(self, aux: Sequence[Array | None] | None = None) -> Array:
        """(cells, cells). `aux` has each regression's, in place of its estimate."""
        regressions = self.problem.first_stage.regressions
        pairs = zip(regressions, aux or [None] * len(regressions), strict=True)
        gradient = np.hstack(self.gradients)
        blocks = [likelihood_fit(regression).model_covariance(own) for regression, own in pairs]
        return gradient @ (block_diag(*blocks) if blocks[1:] else blocks[0]) @ gradient.T

    def fit_influence(self, clusters: Array | None) -> Array:
        """(trial rows, cells): through the coefficients. `clusters` has a code for every row."""
        influence = np.zeros((len(self.problem.trial.table), self.means.size))
        for regression, gradient in zip(
            self.problem.first_stage.regressions, self.gradients, strict=True
        ):
            own = None if clusters is None else clusters[regression.rows]
            influence[regression.rows] += likelihood_fit(regression).influence(own) @ gradient.T
        return influence

    def sandwich(self, clusters: Array | None) -> Array:
        return cross_product(self.fit_influence(clusters), clusters)

    def _row_means(self, rows: Array) -> Array:
        grid, regressions = self.problem.trial.grid, self.problem.first_stage.regressions
        if grid is None:
            return self.predictions[rows]
        curves = [
            r.survival.in_arm(arm).conditional_curves(
                grid.times, self.predictions[rows, arm, 0], r.split(point)[1]
            )
            for r, point in zip(regressions, self.points, strict=True)
            for arm in r.arms
        ]
        return np.stack(curves, axis=1)

    def _target_influences(self) -> Iterator[tuple[int, Array, Array]]:
        """A subgroup, some of its rows, and their influence on its cells."""
        target = self.problem.target
        for at, group in enumerate(target.groups):
            all_shares = _shares(self.problem, group.rows) / np.sqrt(target.people_per_row)
            for start in range(0, len(group.rows), _CHUNK):
                rows, shares = (x[start : start + _CHUNK] for x in (group.rows, all_shares))
                gaps = (self._row_means(rows) - self.means[0, at]).reshape(len(rows), -1)
                yield at, rows, shares[:, None] * gaps

    def target_influence(self) -> Array:
        """(target rows, cells): as a member of the population that is averaged over."""
        rows, groups = len(self.problem.target), self.means.shape[1]
        influence = np.zeros((rows, groups, self.means.size // groups))
        for at, own, values in self._target_influences():
            influence[own, at] = values
        return influence.reshape(rows, -1)

    def target_covariance(self) -> Array:
        """(cells, cells): the target's own sampling error."""
        clusters, own_rows = self.problem.trial.clusters, self.problem.target.trial_rows
        if clusters and own_rows is not None:
            return cross_product(self.target_influence(), clusters.codes[own_rows])
        blocks = np.zeros((self.means.shape[1], *[self.means[0, 0].size] * 2))
        for at, _, values in self._target_influences():
            blocks[at] += values.T @ values
        return block_diag(*blocks) if len(blocks) > 1 else blocks[0]


def _shares(problem: Problem, rows: Array) -> Array:
    weights = problem.target.weights
    return (
        np.full(len(rows), 1 / len(rows))
        if weights is None
        else weights[rows] / weights[rows].sum()
    )


def curve_terms(
    kind: SurvivalKind, times: Array, eta: Array, aux: Array, shares: Array
) -> tuple[Array, Array, Array]:
    """Some rows' part of the marginal curve; its slopes in their linear predictors, (times, rows);
    and in the baseline, (times, aux)."""
    nudged = aux + STEP * np.vstack([np.zeros(len(aux)), np.eye(len(aux)), -np.eye(len(aux))])
    shifts, factors = kind.shift(times[1:], nudged), kind.eta_factor(nudged)
    z = shifts[0, :, None] + factors[0] * eta
    falls = np.vstack([0 * eta, kind.standard_density(z) * -shares])  # none at time zero
    shift_slopes, factor_slopes = (
        np.subtract(*np.split(values[1:], 2)).T / (2 * STEP) for values in (shifts, factors)
    )
    by_aux = falls.sum(axis=1)[:, None] * np.vstack([0 * aux, shift_slopes])
    by_aux += (falls @ eta)[:, None] * factor_slopes
    curve = np.append(shares.sum(), kind.standard_survival(z) @ shares)
    return curve, falls * factors[0], by_aux


def linearize(
    problem: Problem, points: Sequence[Array] | None = None, extension: Extension | None = None
) -> Linearization:
    """At each regression's whitened coefficients, with any baseline; by default, at the
    maximum-likelihood ones."""
    regressions, target, grid = problem.first_stage.regressions, problem.target, problem.trial.grid
    points = points or [fitted_point(r, full_fit(r)) for r in regressions]
    predictor = Predictor(problem.first_stage, target, np.empty((1, 0)))
    columns = filled(target.columns) if target.accounting["imputed"] else target.columns
    predictions = np.empty((len(target), *predictor.shape[2:]))
    means = np.zeros((*predictor.shape[:3], len(grid.times)) if grid else predictor.shape)
    gradients, extended = [], []
    for number, (regression, point) in enumerate(zip(regressions, points, strict=True)):
        family, (whitened, aux) = regression.family, regression.split(point)
        added = extension(number, regression.design[:1], 0).shape[1] if extension else 0
        sums = np.zeros((*means.shape[1:], len(point) + added))
        for group, arm in (cell for cell in predictor.cells if cell[1] in regression.arms):
            members, all_shares = (
                target.groups[group].rows,
                _shares(problem, target.groups[group].rows),
            )
            cell = (group, arm, slice(None) if grid else regression.outcome)
            for start in range(0, len(members), _CHUNK):
                rows, shares = members[start : start + _CHUNK], all_shares[start : start + _CHUNK]
                design, offset = predictor.design(regression, take_rows(columns, rows), rows, arm)
                eta = design @ (regression.basis @ whitened) + offset
                with np.errstate(over="ignore", invalid="ignore"):
                    if grid:
                        part, slopes, by_aux = curve_terms(
                            regression.survival.in_arm(arm), grid.times, eta, aux, shares
                        )
                        sums[cell][:, len(whitened) : len(point)] += by_aux
                    else:
                        slopes, eta = shares * family.mean_slope(eta), family.mean(eta)
                        part = shares @ eta
                    predictions[rows, arm, regression.outcome] = eta
                    means[0][cell] += part
                    sums[cell][..., : len(whitened)] += slopes @ design @ regression.basis
                    if extension:
                        sums[cell][..., len(point) :] += slopes @ extension(number, design, arm)
        flat = sums.reshape(means.size, -1)
        gradients.append(flat[:, : len(point)])
        extended.append(flat[:, len(point) :])
    return Linearization(problem, means, points, predictions, gradients, extended)
