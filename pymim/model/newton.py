"""Newton's method for one regression: its maximum-likelihood fit, or its posterior mode."""

from dataclasses import dataclass

import numpy as np

from pymim.errors import EstimationError, listing
from pymim.model.joint_newton import maximize_jointly
from pymim.model.maximum import CONVERGED, FLAT, ITERATIONS, RUNNING_OFF, Maximum
from pymim.models.regression import Regression, once_for_each
from pymim.support.arrays import Array

_AUX_STEP = 1e-3


@dataclass(frozen=True, eq=False)
class _Objective:
    regression: Regression
    weights: Array | float
    with_priors: bool

    def eta(self, whitened: Array) -> Array:
        return self.regression.whitened @ whitened + self.regression.offset

    def log_likelihood(self, eta: Array, aux: Array) -> float:
        rows = self.regression.family.log_likelihood(self.regression.y, eta, aux)
        return float(np.where(np.greater(self.weights, 0), self.weights * rows, 0).sum())

    def normal_prior(self, whitened: Array) -> tuple[Array, Array]:
        """Locations and precisions of the normal priors that act like the real ones here."""
        priors = self.regression.priors
        locations = np.array([prior.location for prior in priors])
        if not self.with_priors:
            return locations, np.zeros(len(priors))
        values = (self.regression.prior_basis @ whitened).tolist()
        return locations, np.array([p.precision(x) for p, x in zip(priors, values, strict=True)])

    def aux_step(self, eta: Array, aux: Array, at: int) -> tuple[float, float]:
        """A bounded Newton step in log(aux[at]), and the information, by central differences."""
        grid = np.tile(aux, (3, 1))
        grid[:, at] *= np.exp([-_AUX_STEP, 0, _AUX_STEP])
        density = np.array([self.log_likelihood(eta, values) for values in grid])
        if self.with_priors:
            density += self.regression.aux_priors[at].log_density(grid[:, at]) + np.log(grid[:, at])
        slope = (density[2] - density[0]) / (2 * _AUX_STEP)
        information = (2 * density[1] - density[0] - density[2]) / _AUX_STEP**2
        step = slope / information if information > abs(slope) else np.sign(slope)
        headroom = self.regression.family.largest_log_aux - np.log(aux[at])
        return float(min(step, headroom)), float(information)

    def improved_aux(self, eta: Array, aux: Array) -> tuple[Array, Array, float]:
        """After a step in each in turn: aux, its information, and what the steps gained."""
        aux, information, gain = aux.copy(), np.empty(len(aux)), 0.0
        for at in range(len(aux)):
            change, information[at] = self.aux_step(eta, aux, at)
            aux[at] *= np.exp(change)
            gain += change**2 * abs(information[at])
        return aux, information, gain


def maximize(
    regression: Regression,
    *,
    with_priors: bool,
    weights: Array | None = None,
    start: Maximum | None = None,
) -> Maximum:
    if regression.family.is_censored:
        return maximize_jointly(regression, with_priors, weights, start)
    objective = _Objective(regression, 1.0 if weights is None else weights, with_priors)
    family, design, y = regression.family, regression.whitened, regression.y
    mapping = regression.prior_basis
    if start is None:
        whitened = design.T @ (family.start(y) - regression.offset) / len(y)
        aux = family.start_aux(y, objective.eta(whitened))
    else:
        whitened, aux = start.whitened, start.aux
    fits_aux = with_priors or family.aux_moves_coefficients
    aux_information, aux_gain = np.zeros(len(aux)), 0.0
    with np.errstate(all="ignore"):
        for _ in range(ITERATIONS):
            eta = objective.eta(whitened)
            if fits_aux:
                aux, aux_information, aux_gain = objective.improved_aux(eta, aux)
            locations, precisions = objective.normal_prior(whitened)
            pull = precisions * (locations - mapping @ whitened)
            score, curvature = family.derivatives(y, eta, aux)
            gradient = design.T @ (objective.weights * score) + mapping.T @ pull
            information = (design.T * (objective.weights * curvature)) @ design
            information += (mapping.T * precisions) @ mapping
            try:
                step = np.linalg.solve(information, gradient)
            except np.linalg.LinAlgError:
                break
            gain = float(gradient @ step)
            if not np.isfinite(gain):
                break
            shift = design @ step
            reach = np.abs(shift if weights is None else shift[weights > 0]).max()
            # Long steps that gain nothing mean that the maximum is at infinity.
            if not with_priors and not family.is_quadratic and gain < FLAT and reach > RUNNING_OFF:
                return Maximum(whitened, information, aux, aux_information, True, step)
            if gain < (FLAT if with_priors else CONVERGED) and aux_gain < FLAT:
                return Maximum(whitened + step, information, aux, aux_information, True, None)
            length = 1.0
            if reach > 0.5 and not family.is_quadratic:
                # Halve long steps until they climb; short ones cannot overshoot.
                here, moved = objective.log_likelihood(eta, aux), mapping @ step
                while length > 1e-6:
                    climb = objective.log_likelihood(eta + length * shift, aux) - here
                    if climb + length * moved @ (pull - length * precisions * moved / 2) >= 0:
                        break
                    length /= 2
            whitened = whitened + length * step
            if family.is_quadratic and not with_priors:
                return Maximum(whitened, information, aux, aux_information, True, None)
    return Maximum(whitened, information, aux, aux_information, False, None)


@once_for_each
def posterior_mode(regression: Regression) -> Maximum:
    fit = likelihood_maximum(regression)  # which the model checks need anyway
    is_near = fit.converged and fit.escape is None
    is_near &= regression.family.is_censored or not regression.aux_priors
    return maximize(regression, with_priors=True, start=fit if is_near else None)


@once_for_each
def likelihood_maximum(regression: Regression) -> Maximum:
    """It may not be finite: see `escape`."""
    return maximize(regression, with_priors=False)


def likeliest_aux(regression: Regression, fit: Maximum) -> Array:
    """The maximum-likelihood aux, at a maximum-likelihood fit."""
    objective = _Objective(regression, 1.0, with_priors=False)
    eta, aux = objective.eta(fit.whitened), posterior_mode(regression).aux
    with np.errstate(all="ignore"):
        for _ in range(ITERATIONS):
            aux, _, gain = objective.improved_aux(eta, aux)
            if gain < 1e-3:
                break
    return aux


def separating_columns(regression: Regression, fit: Maximum) -> list[str]:
    """The columns whose maximum-likelihood coefficients are infinite."""
    if fit.escape is None:
        return []
    pace = np.abs(regression.basis @ fit.escape) * regression.design.std(axis=0)
    names = regression.encoding.names
    if pace.max() < 1e-3:
        return [names[0]]
    return [names[j] for j in np.argsort(-pace) if pace[j] > 0.1 * pace.max()]


def full_fit(regression: Regression) -> Maximum:
    fit = likelihood_maximum(regression)
    if fit.escape is not None:
        raise EstimationError(
            f"{listing(separating_columns(regression, fit))} can predict the outcome perfectly in "
            f"some rows (separation, or a group with no events), so maximum likelihood has no "
            f"finite fit. Use --method mim, whose priors give a proper posterior."
        )
    if not fit.converged:
        raise EstimationError(
            "Maximum likelihood did not converge. Simplify the model, or use --method mim."
        )
    return fit


def fitted_point(regression: Regression, fit: Maximum) -> Array:
    """The whitened coefficients, and any baseline: all that the means depend on."""
    return fit.point if regression.family.is_censored else fit.whitened
