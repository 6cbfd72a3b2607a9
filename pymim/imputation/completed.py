"""The outcome regression in many completed trials at once, which differ only in imputed rows.

Each method takes one point for each completed trial.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import cast

import numpy as np

from pymim.errors import EstimationError, opt
from pymim.models.baseline import STEP, BaselineFamily, climb_together, gradients, is_at_limit
from pymim.models.glm import GlmFamily, column_products
from pymim.models.regression import Regression
from pymim.models.sampling.density import (
    Approximation,
    laplace_approximation,
    log_posterior,
    log_posterior_slope,
)
from pymim.populations.trial import Trial
from pymim.reading.expressions.values import Column, take, take_rows
from pymim.support.arrays import Array

_CENTRING_STEPS, _LONGEST_STEP = 3, 4.0  # the latter in posterior SDs
_PILOT_STEPS, _MOST_STEPS = 4, 400
_UNMIXED = 1e-5  # the chance that a chain with the mean acceptance rate has never moved


@dataclass(frozen=True, eq=False, kw_only=True)
class OtherRows(Regression):
    """A regression's model and priors, applied to other rows."""

    original: Regression

    @classmethod
    def of(cls, original: Regression, rows: Array, design: Array, y: Array) -> "OtherRows":
        same = {x.name: getattr(original, x.name) for x in fields(Regression)}
        same.update(rows=rows, design=design, y=y, offset=np.zeros(len(rows)))
        return cls(**same, original=original)

    @classmethod
    def among(cls, original: Regression, is_kept: Array) -> "OtherRows":
        return cls.of(original, *(x[is_kept] for x in (original.rows, original.design, original.y)))

    @cached_property
    def prior_basis(self) -> Array:
        return self.original.prior_basis


def design_of_patients(trial: Trial, regression: Regression, rows: Array, arm: Array) -> Array:
    """The design matrix of some of the trial's rows, had they been in these arms."""
    columns: dict[str, Column] = take_rows(trial.columns, rows)
    columns[trial.treatment] = take(trial.arm_values, arm)
    if not len(rows):
        return regression.design[:0]
    return regression.encoding.matrix(columns, len(rows), lambda at: trial.table.locate(rows[at]))


@dataclass(frozen=True, eq=False)
class CompletedRegression:
    known: OtherRows  # whose outcomes are the same in every trial
    imputed: OtherRows  # its `y` has a first axis for the trials

    def __len__(self) -> int:
        return len(self.imputed.y)

    def one(self, number: int) -> Regression:
        """One completed trial."""
        known, imputed = self.known, self.imputed
        pairs = (known.rows, imputed.rows), (known.design, imputed.design)
        rows, design, y = map(np.concatenate, (*pairs, (known.y, imputed.y[number])))
        return OtherRows.of(known.original, rows, design, y)

    def part(self, trials: Array | slice) -> "CompletedRegression":
        return replace(self, imputed=replace(self.imputed, y=self.imputed.y[trials]))

    @cached_property
    def _known_likelihood(self) -> Callable[[Array], Array]:
        return self.known.family.likelihood(self.known.whitened, self.known.y, self.known.offset)

    def _predictors(self, points: Array) -> tuple[Array, Array]:
        whitened, aux = self.imputed.split(points)
        return whitened @ self.imputed.whitened.T, self.imputed.family.aux_at(aux)

    def log_likelihood(self, points: Array) -> Array:
        rows = self.imputed.family.log_likelihood(self.imputed.y, *self._predictors(points))
        return self._known_likelihood(points) + rows.sum(axis=1)

    def slopes(self, points: Array) -> Array:
        family, imputed = self.known.family, self.imputed
        known = family.likelihood_slopes(self.known)(points)
        if isinstance(family, BaselineFamily):
            return known + gradients(imputed, points)
        return (
            known + family.derivatives(imputed.y, *self._predictors(points))[0] @ imputed.whitened
        )

    def _information(self, points: Array) -> Array:
        """(trials, parameters, parameters): expected for a GLM, as in R, and otherwise observed."""
        if isinstance(self.known.family, BaselineFamily):
            steps = STEP * np.eye(points.shape[1])
            falls = np.stack([self.slopes(points - x) - self.slopes(points + x) for x in steps], 1)
            limits = is_at_limit(self.known, points)[..., None] * np.eye(len(steps))
            return (falls + falls.transpose(0, 2, 1)) / (4 * STEP) + limits
        family, design = cast(GlmFamily, self.known.family), self.one(0).whitened
        eta = points @ design.T
        slope = family.mean_slope(eta)
        weights = slope**2 / np.maximum(family.variance(family.mean(eta), np.empty(0)), 1e-300)
        products, positions = column_products(design)
        return (weights @ products)[:, positions]

    def maxima(self) -> tuple[Array, Array]:
        """Each trial's maximum-likelihood point, and its covariance."""
        first = self.one(0)
        with np.errstate(all="ignore"):
            points, converged = climb_together(
                lambda at, trials: self.part(trials).slopes(at),
                first.finite_maximum.point, first.fit.model_covariance(), len(self),
            )  # fmt: skip
        for number in np.flatnonzero(~converged).tolist():
            points[number] = self.one(number).finite_maximum.point
        return points, np.linalg.inv(self._information(points))

    def _proposal(self) -> tuple[Array, Array]:
        """Each trial's approximate posterior mean, and the root of a covariance that all share."""
        first = self.one(0)
        try:
            common = laplace_approximation(first, first.mode)
        except np.linalg.LinAlgError as error:
            raise EstimationError(
                "The posterior in a completed trial has no clear mode. Simplify the model, or "
                f"give a smaller {opt.shift}."
            ) from error
        return common.mean + self._moves(first, common.root), common.root

    def _moves(self, first: Regression, root: Array) -> Array:
        """Roughly, from the first trial's posterior mode to each trial's."""
        mode = np.append(first.mode.whitened, first.family.aux_points(first.mode.aux))
        slope = log_posterior_slope(first, Approximation(mode, root), self.slopes)
        moves = np.zeros((len(self), len(mode)))
        for _ in range(_CENTRING_STEPS):
            step = np.nan_to_num(slope(moves))
            lengths = np.linalg.norm(step, axis=1, keepdims=True)
            moves += step / np.maximum(1, lengths / (_LONGEST_STEP * math.sqrt(len(mode))))
        return moves @ root.T

    def posterior_draws(
        self, rng: np.random.Generator, steps: int | None = None
    ) -> tuple[Array, float, int]:
        """A point from each trial's posterior: the end of an independence Metropolis-Hastings
        chain. Also gives the acceptance rate, and the number of steps that it called for."""
        with np.errstate(all="ignore"):
            centres, root = self._proposal()
        density, df = log_posterior(self.known, self.log_likelihood), max(10.0, 3.0 * len(root))

        def propose() -> tuple[Array, Array]:
            standard = rng.standard_normal(centres.shape)
            standard *= np.sqrt(df / rng.chisquare(df, (len(centres), 1)))
            points, squares = centres + standard @ root.T, (standard**2).sum(axis=1)
            return points, density(points) + (df + len(root)) / 2 * np.log1p(squares / df)

        (points, log_weights), rates = propose(), list[float]()
        while len(rates) < (steps or _MOST_STEPS):
            proposed, own = propose()
            with np.errstate(invalid="ignore"):
                is_accepted = ~(log_weights - own >= rng.standard_exponential(len(own)))
            points[is_accepted], log_weights[is_accepted] = proposed[is_accepted], own[is_accepted]
            rates.append(float(is_accepted.mean()))
            rate = float(np.mean(rates[len(rates) // 2 :]))
            if not steps and len(rates) >= _PILOT_STEPS and (1 - rate) ** len(rates) < _UNMIXED:
                break
        if not np.isfinite(log_weights).all():
            raise EstimationError(
                f"No posterior draw was found in a completed trial. Choose another {opt.family}, "
                f"or give a smaller {opt.shift}."
            )
        return points, rate, len(rates)


@dataclass(frozen=True, eq=False)
class CompletedLinearRegression(CompletedRegression):
    """The same, from the sufficient statistics of a normal model."""

    @cached_property
    def gram(self) -> Array:
        return np.sum([x.whitened.T @ x.whitened for x in (self.known, self.imputed)], axis=0)

    @property
    def size(self) -> int:
        return len(self.known.rows) + len(self.imputed.rows)

    @cached_property
    def least_squares(self) -> tuple[Array, Array]:
        """Each trial's whitened coefficients, and its residual sum of squares."""
        known, imputed = self.known, self.imputed
        # Sums are taken about a rough fit, so that a large constant costs no digits.
        rough = known.original.maximum.whitened
        fixed, varying = (x.y - x.whitened @ rough for x in (known, imputed))
        totals = fixed @ known.whitened + varying @ imputed.whitened
        change = totals @ np.linalg.inv(self.gram)
        squares = fixed @ fixed + np.einsum("ij,ij->i", varying, varying)
        return rough + change, squares - (change * totals).sum(axis=1)

    def log_likelihood(self, points: Array) -> Array:
        (fit, least), log_sigma = self.least_squares, points[:, -1]
        errors = points[:, :-1] - fit
        squares = least + np.einsum("ij,ij->i", errors @ self.gram, errors)
        return -squares * np.exp(-2 * log_sigma) / 2 - self.size * log_sigma

    def _moves(self, first: Regression, root: Array) -> Array:
        """Least squares moves the mode by its share of the information."""
        (fit, squares), mode = self.least_squares, first.mode
        share = np.linalg.solve(mode.information, self.gram / mode.aux[0] ** 2)
        return np.column_stack([(fit - fit[0]) @ share.T, np.log(squares / squares[0]) / 2])

    def maxima(self) -> tuple[Array, Array]:
        fit, squares = self.least_squares
        variances = squares / (self.size - len(self.gram))
        return fit, variances[:, None, None] * np.linalg.inv(self.gram)
