"""Newton's method for one regression: its maximum-likelihood fit, or its posterior mode."""

from dataclasses import dataclass

import numpy as np

from pymim.arrays import Array
from pymim.model.regression import Regression

_ITERATIONS = 100
_CONVERGED = 1e-13  # in Newton's decrement: twice the log density still to be gained
_FLAT = 1e-8
_AUX_STEP = 1e-3
# Past this the negative binomial is Poisson for every purpose, and its likelihood too flat to
# climb.
_LARGEST_LOG_DISPERSION = 12.0


@dataclass(frozen=True, eq=False)
class Maximum:
    whitened: Array
    information: Array  # minus the Hessian in the whitened coefficients
    aux: float
    aux_information: float  # minus the curvature in log(aux)
    converged: bool
    escape: Array | None  # under separation, the whitened direction in which the fit runs off


@dataclass(frozen=True, eq=False)
class _Objective:
    regression: Regression
    weights: Array | float
    with_priors: bool

    def eta(self, whitened: Array) -> Array:
        return self.regression.whitened @ whitened + self.regression.offset

    def log_likelihood(self, eta: Array, aux: float) -> float:
        rows = self.regression.family.log_likelihood(self.regression.y, eta, aux)
        return float(np.where(np.greater(self.weights, 0), self.weights * rows, 0).sum())

    def normal_prior(self, whitened: Array) -> tuple[Array, Array]:
        """Locations and precisions of the normal priors that act like the real ones here."""
        priors = self.regression.priors
        values = (self.regression.prior_basis @ whitened).tolist()
        precisions = [prior.precision(x) for prior, x in zip(priors, values, strict=True)]
        return np.array([p.location for p in priors]), np.array(precisions) * self.with_priors

    def aux_step(self, eta: Array, aux: float) -> tuple[float, float]:
        """A bounded Newton step in log(aux), and the information, by central differences."""
        grid = aux * np.exp([-_AUX_STEP, 0, _AUX_STEP])
        density = np.array([self.log_likelihood(eta, value) for value in grid])
        if self.with_priors and self.regression.aux_prior:
            density += self.regression.aux_prior.log_density(grid) + np.log(grid)
        slope = (density[2] - density[0]) / (2 * _AUX_STEP)
        information = (2 * density[1] - density[0] - density[2]) / _AUX_STEP**2
        step = slope / information if information > abs(slope) else np.sign(slope)
        return float(step), float(information)


def maximize(
    regression: Regression,
    *,
    with_priors: bool,
    weights: Array | None = None,
    start: Maximum | None = None,
) -> Maximum:
    objective = _Objective(regression, 1.0 if weights is None else weights, with_priors)
    family, design, y = regression.family, regression.whitened, regression.y
    mapping = regression.prior_basis
    if start is None:
        whitened = design.T @ (family.start(y) - regression.offset) / len(y)
        aux = float(np.std(y - objective.eta(whitened))) if family.name == "gaussian" else 1.0
    else:
        whitened, aux = start.whitened, start.aux
    # Without priors, only the negative binomial's coefficients depend on the dispersion.
    fits_aux = family.aux_name is not None and (with_priors or family.name == "negative-binomial")
    aux_information, aux_gain = 0.0, 0.0
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            eta = objective.eta(whitened)
            if fits_aux:
                change, aux_information = objective.aux_step(eta, aux)
                if family.name == "negative-binomial":
                    change = min(change, _LARGEST_LOG_DISPERSION - np.log(aux))
                aux, aux_gain = aux * float(np.exp(change)), change**2 * abs(aux_information)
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
            if not with_priors and family.name != "gaussian" and gain < _FLAT and reach > 0.05:
                return Maximum(whitened, information, aux, aux_information, True, step)
            if gain < (_FLAT if with_priors else _CONVERGED) and aux_gain < _FLAT:
                return Maximum(whitened + step, information, aux, aux_information, True, None)
            length = 1.0
            if reach > 0.5 and family.name != "gaussian":
                # Halve long steps until they climb; short ones cannot overshoot.
                here, moved = objective.log_likelihood(eta, aux), mapping @ step
                while length > 1e-6:
                    climb = objective.log_likelihood(eta + length * shift, aux) - here
                    if climb + length * moved @ (pull - length * precisions * moved / 2) >= 0:
                        break
                    length /= 2
            whitened = whitened + length * step
            if family.name == "gaussian" and not with_priors:
                return Maximum(whitened, information, aux, aux_information, True, None)
    return Maximum(whitened, information, aux, aux_information, False, None)


def separating_columns(regression: Regression, fit: Maximum) -> list[str]:
    """The columns whose maximum-likelihood coefficients are infinite."""
    if fit.escape is None:
        return []
    pace = np.abs(regression.basis @ fit.escape) * regression.design.std(axis=0)
    names = regression.encoding.names
    if pace.max() < 1e-3:
        return [names[0]]
    return [names[j] for j in np.argsort(-pace) if pace[j] > 0.1 * pace.max()]
