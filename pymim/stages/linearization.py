"""The target's means under one set of coefficients, and how they move: the delta method's parts.

A cell is one subgroup, arm and outcome, in that order.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from pymim.data.index.missing import filled
from pymim.language.values import take_rows
from pymim.model.working import cross_product, working_fit
from pymim.problem import Problem
from pymim.stages.prediction import Predictor
from pymim.support.arrays import Array

# Further columns for a regression, from its number, some rows' design, and their arm.
Extension = Callable[[int, Array, int], Array]
_CHUNK = 2**14


@dataclass(frozen=True, eq=False)
class Linearization:
    problem: Problem
    means: Array  # (1, groups, arms, outcomes)
    predictions: Array  # (target rows, arms, outcomes)
    gradients: list[Array]  # for each regression, (cells, whitened columns)
    extended_gradients: list[Array]  # and (cells, further columns)

    def model_covariance(self, aux: Sequence[Array | None] | None = None) -> Array:
        """(cells, cells). `aux` has each regression's, in place of its estimate."""
        regressions = self.problem.first_stage.regressions
        pairs = zip(regressions, aux or [None] * len(regressions), strict=True)
        gradient = np.hstack(self.gradients)
        blocks = [working_fit(regression).model_covariance(own) for regression, own in pairs]
        return gradient @ (block_diag(*blocks) if blocks[1:] else blocks[0]) @ gradient.T

    def fit_influence(self, clusters: Array | None) -> Array:
        """(trial rows, cells): through the coefficients. `clusters` has a code for every row."""
        influence = np.zeros((len(self.problem.trial.table), self.means.size))
        for regression, gradient in zip(
            self.problem.first_stage.regressions, self.gradients, strict=True
        ):
            own = None if clusters is None else clusters[regression.rows]
            influence[regression.rows] += working_fit(regression).influence(own) @ gradient.T
        return influence

    def sandwich(self, clusters: Array | None) -> Array:
        return cross_product(self.fit_influence(clusters), clusters)

    def target_influence(self) -> Array:
        """(target rows, cells): as a member of the population that is averaged over."""
        target = self.problem.target
        influence = np.zeros((len(target), *self.means.shape[1:]))
        for at, group in enumerate(target.groups):
            shares = _shares(self.problem, group.rows)[:, None, None]
            influence[group.rows, at] = shares * (self.predictions[group.rows] - self.means[0, at])
        return influence.reshape(len(target), -1) / np.sqrt(target.people_per_row)

    def target_covariance(self) -> Array:
        """(cells, cells): the target's own sampling error."""
        clusters, own_rows = self.problem.trial.clusters, self.problem.target.trial_rows
        codes = clusters.codes[own_rows] if clusters and own_rows is not None else None
        return cross_product(self.target_influence(), codes)


def _shares(problem: Problem, rows: Array) -> Array:
    weights = problem.target.weights
    return (
        np.full(len(rows), 1 / len(rows))
        if weights is None
        else weights[rows] / weights[rows].sum()
    )


def linearize(
    problem: Problem, whitened: Sequence[Array] | None = None, extension: Extension | None = None
) -> Linearization:
    """At each regression's `whitened` coefficients; by default, the maximum-likelihood ones."""
    regressions, target = problem.first_stage.regressions, problem.target
    whitened = whitened or [working_fit(regression).whitened for regression in regressions]
    predictor = Predictor(problem.first_stage, target, np.empty((1, 0)))
    columns = filled(target.columns) if target.accounting["imputed"] else target.columns
    means, predictions = np.zeros(predictor.shape), np.empty((len(target), *predictor.shape[2:]))
    gradients, extended = [], []
    for number, (regression, own) in enumerate(zip(regressions, whitened, strict=True)):
        family, coefficients = regression.family, regression.basis @ own
        added = extension(number, regression.design[:1], 0).shape[1] if extension else 0
        sums = np.zeros((*predictor.shape[1:], len(own) + added))
        for group, arm in (cell for cell in predictor.cells if cell[1] in regression.arms):
            members, cell = target.groups[group].rows, (group, arm, regression.outcome)
            all_shares = _shares(problem, members)
            for start in range(0, len(members), _CHUNK):
                rows, shares = members[start : start + _CHUNK], all_shares[start : start + _CHUNK]
                design, offset = predictor.design(regression, take_rows(columns, rows), rows, arm)
                eta = design @ coefficients + offset
                with np.errstate(over="ignore", invalid="ignore"):
                    slopes = shares * family.mean_slope(eta)
                    predictions[rows, arm, regression.outcome] = mu = family.mean(eta)
                    means[0][cell] += shares @ mu
                    sums[cell][: len(own)] += slopes @ design @ regression.basis
                    if extension:
                        sums[cell][len(own) :] += slopes @ extension(number, design, arm)
        flat = sums.reshape(means.size, -1)
        gradients.append(flat[:, : len(own)])
        extended.append(flat[:, len(own) :])
    return Linearization(problem, means, predictions, gradients, extended)
