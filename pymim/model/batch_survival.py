"""A survival regression's maximum likelihood under many sets of row weights at once."""

import numpy as np

from pymim.model.batch_newton import refit
from pymim.model.joint_newton import gradients
from pymim.model.maximum import Maximum
from pymim.models.regression import Regression
from pymim.support.arrays import Array

_ITERATIONS = 30
_CONVERGED = 1e-16  # in Newton's decrement
_WILD = 400  # the decrement of a step of 20 standard errors


class SurvivalFitter:
    """By BFGS, from the full fit and its covariance, so that no Hessian is needed."""

    batched = True

    def __init__(self, regression: Regression, full: Maximum) -> None:
        self.regression, self.full = regression, full

    def _climb(self, weights: Array) -> tuple[Array, Array]:
        """Points, and which have converged."""
        assert self.full.covariance is not None
        points = np.tile(self.full.point, (len(weights), 1))
        inverses = np.tile(self.full.covariance, (len(weights), 1, 1))
        converged, active = np.zeros(len(weights), bool), np.arange(len(weights))
        slopes = gradients(self.regression, points, weights)
        for _ in range(_ITERATIONS):
            steps = np.einsum("fij,fj->fi", inverses, slopes)
            gains = (steps * slopes).sum(axis=1)
            converged[active] = np.abs(gains) < _CONVERGED
            going = (gains >= _CONVERGED) & (gains < _WILD)
            active, steps, slopes, inverses = (x[going] for x in (active, steps, slopes, inverses))
            if not len(active):
                break
            points[active] += steps
            before, slopes = slopes, gradients(self.regression, points[active], weights[active])
            falls = before - slopes
            scales = 1 / (steps * falls).sum(axis=1)[:, None, None]
            left = np.eye(steps.shape[1]) - scales * steps[:, :, None] * falls[:, None]
            inverses = left @ inverses @ left.transpose(0, 2, 1)
            inverses += scales * steps[:, :, None] * steps[:, None]
        return points, converged

    def fit(self, weights: Array) -> tuple[Array, Array]:
        """Points (fits, dimensions), NaN where a fit failed; and which are separated."""
        design, events = self.regression.whitened, self.regression.y[:, 1]
        with np.errstate(all="ignore"):
            points, done = self._climb(weights)
        # BFGS would not notice a level that has lost its rows, or all its events.
        grams = np.stack([(design.T * own) @ design for own in weights * events])
        has_events = np.linalg.eigvalsh(grams)[:, 0] > 1e-10 * len(design)
        separated = np.zeros(len(weights), bool)
        for at in np.flatnonzero(~(done & has_events)):
            fit = refit(self.regression, weights[at], self.full)
            points[at] = fit.point if fit else np.nan
            # A piece with no events just has a hazard of zero, as in a Kaplan–Meier curve.
            separated[at] = bool(fit and fit.escape is not None and not has_events[at])
        return points, separated
