"""The propensity model, and the weights that follow from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from pymim.errors import EstimationError, opt
from pymim.estimators.weights import Balancing, balancing_of
from pymim.models.tilting import independent_columns
from pymim.problem import Problem
from pymim.support.arrays import Array

_ITERATIONS = 100
_CONVERGED = 1e-14  # of the log likelihood that is still to be gained, for each patient
_IMPOSSIBLE = 1e-8  # a propensity score


@dataclass(frozen=True, eq=False, kw_only=True)
class PropensityModel(Balancing):
    """A multinomial logistic regression of the arm on the balanced terms. A patient's weight is the
    chance of being in the target, over the chance of being in the patient's own arm."""

    @classmethod
    def of(cls, problem: Problem) -> Self:
        return cls(**vars(balancing_of(problem, by_arm=True)))

    @cached_property
    def _design(self) -> Array:
        centred = self.columns - self.columns.mean(axis=0)
        return np.column_stack([np.ones(len(centred)), independent_columns(centred)])

    @cached_property
    def _members(self) -> Array:
        """(rows, arms)."""
        return np.column_stack(list(self.groups.values()))

    @cached_property
    def _target_arms(self) -> Array:
        return np.asarray(self._members[self.in_target].any(axis=0))

    def _by_coefficient(self, by_arm: Array) -> Array:
        """From slopes in each arm's linear predictor. The first arm's is fixed at zero."""
        return (by_arm[:, 1:, None] * self._design[:, None]).reshape(len(by_arm), -1)

    def _information(self, scores: Array, counts: Array) -> Array:
        blocks = [
            self._by_coefficient(scores * (is_own - scores[:, [arm]])).T * counts @ self._design
            for arm, is_own in enumerate(np.eye(scores.shape[1]))
        ]
        return np.hstack(blocks[1:])

    def scores(self, counts: Array | None = None) -> Array:
        """(rows, arms): the propensity scores, by Newton's method."""
        counts = np.ones(len(self.columns)) if counts is None else counts
        logs = np.full(self._members.shape, -np.log(len(self.groups)))
        for _ in range(_ITERATIONS):
            slope = counts @ self._by_coefficient(self._members - np.exp(logs))
            step = np.linalg.lstsq(self._information(np.exp(logs), counts), slope, rcond=1e-15)[0]
            move = self._design @ step.reshape(-1, self._design.shape[1]).T
            for size in 0.5 ** np.arange(30):
                moved = special.log_softmax(logs + size * np.pad(move, [(0, 0), (1, 0)]), axis=1)
                if counts @ (moved - logs)[self._members] > -_CONVERGED * len(counts):
                    break
            logs = moved
            if slope @ step < _CONVERGED * len(counts):
                break
        return np.exp(logs)

    def weights_by_arm(self, scores: Array) -> Array:
        """(rows, arms): the weight that each patient would have had in each arm, before scaling."""
        return (scores @ self._target_arms)[:, None] / np.maximum(scores, 1e-300)

    def weights(self, counts: Array | None = None) -> Array:
        """They sum to each arm's size."""
        counts = np.ones(len(self.columns)) if counts is None else counts
        scores, sizes = self.scores(counts), counts @ self._members
        is_impossible = (scores < _IMPOSSIBLE) & (self.in_target * counts > 0)[:, None]
        if is_impossible.any():
            raise self._no_overlap(is_impossible)
        weights = counts * np.where(counts > 0, self.weights_by_arm(scores)[self._members], 0)
        return weights * (self._members @ (sizes / (weights @ self._members)))

    def totals(self, counts: Array | None = None) -> Array:
        counts = np.ones(len(self.columns)) if counts is None else counts
        weights = np.where(
            self._members & (counts > 0)[:, None], self.weights_by_arm(self.scores(counts)), 0
        )
        return counts @ weights / (counts @ self.in_target)

    def _no_overlap(self, is_impossible: Array) -> EstimationError:
        arm = int(is_impossible.sum(axis=0).argmax())
        rows, own = is_impossible[:, arm], self._members[:, arm]
        differences = self.columns[rows].mean(axis=0) - self.columns[own].mean(axis=0)
        at = int(np.abs(differences / self.columns.std(axis=0)).argmax())
        return EstimationError(
            f"{rows.sum()} of the target's patients have no counterpart in {list(self.groups)[arm]}"
            f", so their propensity score for it is zero. They differ most in {self.names[at]!r}, "
            f"whose mean is {self.columns[rows, at].mean():.3g} among them, and "
            f"{self.columns[own, at].mean():.3g} in that arm. Leave such patients out with "
            f"{opt.subset}, or merge sparse levels. If the term is not a confounder, leave it out "
            f"of {opt.balance}."
        )

    @cached_property
    def _fitting(self) -> tuple[Array, Array]:
        """Each row's influence on the coefficients, and the slopes of its log weight in them."""
        scores = self.scores()
        residuals, of_target = self._members - scores, scores * self._target_arms
        covariance = np.linalg.pinv(self._information(scores, np.ones(len(scores))), 1e-11, True)
        slopes = of_target / np.maximum(of_target.sum(axis=1), 1e-300)[:, None] - self._members
        return self._by_coefficient(residuals) @ covariance, self._by_coefficient(slopes)

    def net_of_fitting(self, weights: Array, influence: Array, leverage_adjusted: bool) -> Array:
        """The stacked sandwich. It also allows for the target's being a sample."""
        on_coefficients, slopes = self._fitting
        return influence + on_coefficients @ (slopes.T @ influence)
