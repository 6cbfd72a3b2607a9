"""Models with a baseline, such as a baseline hazard, that is fitted jointly with the coefficients.

A point is the whitened coefficients followed by the baseline's parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from pymim.models.priors import Prior, normal, read_prior_for
from pymim.models.regression import (
    CONVERGED,
    FLAT,
    ITERATIONS,
    RUNNING_OFF,
    Family,
    Maximum,
    Refitter,
    Regression,
)
from pymim.support.arrays import Array

STEP = 1e-5  # of central differences
# A baseline parameter this far out stands for an infinite one. Nothing changes as it moves.
INFINITE = 800.0
_ONE = np.ones(1)
_UP_DOWN = (1e-4, -1e-4)
_BFGS_ITERATIONS = 30
_BFGS_CONVERGED = 1e-16  # in Newton's decrement
_BFGS_DIVERGED = 400  # the decrement of a step of 20 standard errors


class BaselineFamily(Family):
    """A family whose predictions depend on its auxiliary parameters, which may have any sign.
    Its `mean` is the linear predictor itself."""

    aux_is_positive = False
    aux_prior_scale = 1.0

    def weighted_slopes(
        self, y: Array, eta: Array, aux: Array, weights: Array
    ) -> tuple[Array, Array]:
        """The weighted log likelihood's slopes in eta, (fits, rows), and in aux, (fits, aux).
        This default uses differences; exact slopes are faster."""

        def slope(in_eta: float, in_aux: Array) -> Array:
            above, below = (
                self.log_likelihood(y, eta + x * in_eta, aux + x * in_aux) for x in _UP_DOWN
            )
            return weights * (above - below) / 2e-4

        by_aux = [slope(0, step).sum(axis=1) for step in np.eye(aux.shape[1])]
        return slope(1, 0 * aux), np.transpose(by_aux)

    @property
    def baseline_size(self) -> int:
        return len(self.aux_names)

    def mean(self, eta: Array) -> Array:
        return eta

    def derivatives(self, y: Array, eta: Array, aux: Array) -> tuple[Array, Array]:
        etas = eta + np.array([[-STEP], [0], [STEP]])
        below, at, above = self.weighted_slopes(y, etas, np.tile(aux, (3, 1)), _ONE)[0]
        return at, (below - above) / (2 * STEP)

    def aux_prior(self, given: str | None, outcome_scale: float) -> Prior:
        prior = read_prior_for(given, "A baseline", ("laplace", "exponential")) or normal()
        return prior.scaled(self.aux_prior_scale, 1, 1)

    def likelihood_slopes(self, regression: Regression) -> Callable[[Array], Array]:
        return partial(gradients, regression)

    def likelihood_fit(self, regression: Regression) -> "BaselineFit":
        fit = regression.finite_maximum
        assert fit.covariance is not None
        scores = row_scores(regression, fit.point)
        return BaselineFit(fit.point, fit.covariance, scores, len(regression.arms))

    def refitter(self, regression: Regression) -> Refitter:
        return partial(_refit, regression)

    def starting_point(
        self, regression: Regression, weights: Array, with_priors: bool, near: Maximum | None
    ) -> Array:
        """For Newton's method. It may put a parameter at `INFINITE`, where it then stays."""
        level = regression.whitened.mean(axis=0) * self.prior_units(regression.y)[0]
        return near.point if near else np.append(level, np.zeros(self.baseline_size))

    def maximize(
        self, regression: Regression, *, with_priors: bool,
        weights: Array | None = None, start: Maximum | None = None,
    ) -> Maximum:  # fmt: skip
        design, columns = regression.whitened, len(regression.basis)
        counted = _ONE if weights is None else weights
        priors = (*regression.priors, *regression.aux_priors)
        locations, mapping = np.array([prior.location for prior in priors]), np.eye(len(priors))
        mapping[:columns, :columns] = regression.prior_basis
        point = self.starting_point(regression, counted, with_priors, start)

        def height(at: Array, precisions: Array) -> float:
            rows = np.where(counted > 0, counted * row_likelihoods(regression, at), 0)
            return float(rows.sum() - precisions @ (mapping @ at - locations) ** 2 / 2)

        def found(converged: bool, escape: Array | None = None) -> Maximum:
            own = np.linalg.pinv(covariance[:columns, :columns], hermitian=True)
            aux_information = 1 / np.diag(covariance)[columns:]
            whitened, aux = regression.split(point)
            return Maximum(whitened, own, aux, aux_information, converged, escape, covariance)

        covariance = np.eye(len(point))
        with np.errstate(all="ignore"):
            for _ in range(ITERATIONS):
                values = mapping @ point
                precisions = with_priors * np.array(list(map(Prior.precision, priors, values)))
                gradient = gradients(regression, point[None], counted)[0]
                gradient += mapping.T @ (precisions * (locations - values))
                information = information_at(regression, point, counted)
                information += (mapping.T * precisions) @ mapping
                if not np.isfinite(information.sum() + gradient.sum()):
                    break
                # Far from its maximum, the likelihood may curve the wrong way.
                curvatures, axes = np.linalg.eigh(information)
                covariance = (
                    axes / np.maximum(np.abs(curvatures), 1e-14 * curvatures[-1])
                ) @ axes.T
                step = covariance @ gradient
                gain = gradient @ step
                shift = np.abs(design @ step[:columns])[counted * np.ones(len(design)) > 0]
                reach = max(shift.max(), np.abs(step[columns:]).max(initial=0))
                if not with_priors and gain < FLAT and reach > RUNNING_OFF:
                    return found(True, step[:columns])
                if gain < (FLAT if with_priors else CONVERGED):
                    point = point + step
                    return found(bool(curvatures[0] > 0))
                here, length = height(point, precisions), min(1.0, 3 / reach)
                while length > 1e-8 and not height(point + length * step, precisions) > here - FLAT:
                    length /= 2
                point = point + length * step
        return found(False)


@dataclass(frozen=True, eq=False)
class BaselineFit:
    point: Array
    covariance: Array  # the inverse of the observed information
    scores: Array  # (rows, dimensions)
    arms: int

    def model_covariance(self, aux: Array | None = None) -> Array:
        return self.covariance

    def influence(self, clusters: Array | None) -> Array:
        """(rows, parameters), with the HC1 correction for small samples."""
        units, lost = self.scores.shape
        if clusters is not None:
            units, lost = len(np.unique(clusters)), self.arms
        return self.scores @ self.covariance * np.sqrt(units / max(units - lost, 1))


def baseline_fit(regression: Regression) -> BaselineFit:
    """`Regression.fit`, for code that handles only models with a baseline."""
    return cast(BaselineFit, regression.fit)


def gradients(regression: Regression, points: Array, weights: Array = _ONE) -> Array:
    """The log likelihood's, (points, dimensions)."""
    whitened, aux = regression.split(points)
    family, eta = cast(BaselineFamily, regression.family), whitened @ regression.whitened.T
    by_eta, by_aux = family.weighted_slopes(regression.y, eta, aux, weights)
    return np.hstack([by_eta @ regression.whitened, by_aux])


def row_likelihoods(regression: Regression, points: Array) -> Array:
    """(..., rows)."""
    whitened, aux = regression.split(points)
    return regression.family.log_likelihood(regression.y, whitened @ regression.whitened.T, aux)


def _nudged_aux(regression: Regression, point: Array) -> Array:
    """Each of the baseline's parameters a step up, and then each a step down."""
    steps = STEP * np.eye(len(point))[len(regression.basis) :]
    return point + np.concatenate([steps, -steps])


def _differences(values: Array) -> Array:
    above, below = np.split(values, 2)
    return (above - below) / (2 * STEP)


def row_scores(regression: Regression, point: Array) -> Array:
    """(rows, dimensions)."""
    whitened, aux = regression.split(point)
    by_eta = regression.family.derivatives(regression.y, regression.whitened @ whitened, aux)[0]
    by_aux = _differences(row_likelihoods(regression, _nudged_aux(regression, point)))
    return np.hstack([regression.whitened * by_eta[:, None], by_aux.T])


def information_at(regression: Regression, point: Array, weights: Array = _ONE) -> Array:
    design, (whitened, aux) = regression.whitened, regression.split(point)
    curvature = regression.family.derivatives(regression.y, design @ whitened, aux)[1]
    lower = -_differences(gradients(regression, _nudged_aux(regression, point), weights))
    upper = np.hstack([(design.T * (weights * curvature)) @ design, lower[:, : len(whitened)].T])
    whole = np.vstack([upper, lower])
    return (whole + whole.T) / 2 + np.diag(is_at_limit(regression, point))


def is_at_limit(regression: Regression, points: Array) -> Array:
    """Such a parameter is given a unit of information, so that the matrix has an inverse."""
    return (np.abs(points) >= INFINITE) & (np.arange(points.shape[-1]) >= len(regression.basis))


def climb_together(
    slopes_at: Callable[[Array, Array], Array], start: Array, covariance: Array, count: int
) -> tuple[Array, Array]:
    """Maximize `count` likelihoods by BFGS from the fit of a similar one, so that no Hessian is
    needed. `slopes_at` takes points and their fits' numbers. Gives points, and which converged."""
    points, inverses = np.tile(start, (count, 1)), np.tile(covariance, (count, 1, 1))
    converged, active = np.zeros(count, bool), np.arange(count)
    slopes = slopes_at(points, active)
    for _ in range(_BFGS_ITERATIONS):
        steps = np.einsum("fij,fj->fi", inverses, slopes)
        gains = (steps * slopes).sum(axis=1)
        converged[active] = np.abs(gains) < _BFGS_CONVERGED
        going = (gains >= _BFGS_CONVERGED) & (gains < _BFGS_DIVERGED)
        active, steps, slopes, inverses = (x[going] for x in (active, steps, slopes, inverses))
        if not len(active):
            break
        points[active] += steps
        before, slopes = slopes, slopes_at(points[active], active)
        falls = before - slopes
        scales = 1 / (steps * falls).sum(axis=1)[:, None, None]
        left = np.eye(steps.shape[1]) - scales * steps[:, :, None] * falls[:, None]
        inverses = left @ inverses @ left.transpose(0, 2, 1)
        inverses += scales * steps[:, :, None] * steps[:, None]
    return points, converged


def _refit(regression: Regression, weights: Array) -> tuple[Array, Array]:
    design, events = regression.whitened, regression.family.events(regression.y)
    full = baseline_fit(regression)
    with np.errstate(all="ignore"):
        points, done = climb_together(
            lambda at, fits: gradients(regression, at, weights[fits]),
            full.point, full.covariance, len(weights),
        )  # fmt: skip
    # BFGS would not notice a level that has lost its rows, or all its events.
    grams = np.stack(
        [(design.T * own) @ design for own in weights * (1 if events is None else events)]
    )
    has_events = np.linalg.eigvalsh(grams)[:, 0] > 1e-10 * len(design)
    separated = np.zeros(len(weights), bool)
    for at in np.flatnonzero(~(done & has_events)):
        fit = regression.refit(weights[at])
        points[at] = fit.point if fit else np.nan
        # A piece with no events just has a hazard of zero, as in a Kaplan–Meier curve.
        is_empty_piece = events is not None and has_events[at]
        separated[at] = bool(fit and fit.escape is not None and not is_empty_piece)
    return points, separated
