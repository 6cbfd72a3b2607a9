"""Accelerated-failure-time models, as in R's `survreg`: log time is eta plus sigma times an error.
Coefficients are log ratios of times, so a positive one means longer survival."""

from abc import abstractmethod

import numpy as np
from scipy import special

from pymim.models.kernels.links import inverse_link
from pymim.outcomes.kind import Tensor
from pymim.outcomes.survival import SurvivalKind, log_event_rate
from pymim.support.arrays import Array

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class AcceleratedTime(SurvivalKind):
    links = ("log",)
    aux_names = ("log_sigma",)
    has_proportional_hazards = False

    @abstractmethod
    def log_tail(self, z: Array) -> Array:
        """The log of the error's chance to exceed z."""

    @abstractmethod
    def log_error_density(self, z: Array) -> Array: ...

    @abstractmethod
    def error_slopes(self, z: Array) -> tuple[Array, Array]:
        """Those of `log_error_density` and of `log_tail`."""

    @abstractmethod
    def error_at(self, cumulative_hazard: Array) -> Array: ...

    @abstractmethod
    def pymc_error_terms(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """`log_error_density` and `log_tail`."""

    def prior_units(self, y: Array) -> tuple[float, float]:
        return -log_event_rate(y), 1.0

    def _errors(self, times: Array, eta: Array, aux: Array) -> Array:
        return (np.log(times) - eta) * np.exp(-aux)

    def log_likelihood(self, y: Array, eta: Array, aux: Array) -> Array:
        z, is_event = self._errors(y[:, 0], eta, aux), y[:, 1] == 1
        rows = self.log_error_density(z) - aux - np.log(y[:, 0])
        rows[..., ~is_event] = self.log_tail(np.ascontiguousarray(z[..., ~is_event]))
        return rows

    def weighted_slopes(
        self, y: Array, eta: Array, aux: Array, weights: Array
    ) -> tuple[Array, Array]:
        z = self._errors(y[:, 0], eta, aux)
        by_z = weights * np.where(y[:, 1] == 1, *self.error_slopes(z))
        by_aux = -(by_z * z + weights * y[:, 1]).sum(axis=1, keepdims=True)
        return -by_z * np.exp(-aux), by_aux

    def shift(self, times: Array, aux: Array) -> Array:
        return np.log(times) * np.exp(-aux)

    def eta_factor(self, aux: Array) -> Array:
        return -np.exp(-aux)

    def standard_density(self, z: Array) -> Array:
        return inverse_link("log", self.log_error_density(z))

    def cumulative_hazard(self, times: Array, eta: Array, aux: Array) -> Array:
        return -self.log_tail(self._errors(times, eta, aux))

    def time_at(self, cumulative_hazard: Array, eta: Array, aux: Array) -> Array:
        return inverse_link("log", eta + np.exp(aux) * self.error_at(cumulative_hazard))

    def pymc_density(self, y: Array, eta: Tensor, aux: Tensor) -> Tensor:
        import pytensor.tensor as pt

        density, tail = self.pymc_error_terms((np.log(y[:, 0]) - eta) * pt.exp(-aux[0]))
        return pt.switch(y[:, 1], density - aux[0], tail)


class LogNormal(AcceleratedTime):
    name = r_family = "lognormal"
    words = "log-normal"

    def log_tail(self, z: Array) -> Array:
        if z.size > 4096 and z.max() < 30:  # the kernel is five times as fast, short of underflow
            return np.log(inverse_link("probit", -z))
        return special.log_ndtr(-z)

    def log_error_density(self, z: Array) -> Array:
        return -0.5 * z * z - _LOG_ROOT_TWO_PI

    def error_slopes(self, z: Array) -> tuple[Array, Array]:
        return -z, -np.exp(self.log_error_density(z) - self.log_tail(z))

    def error_at(self, cumulative_hazard: Array) -> Array:
        return -special.ndtri(np.exp(-cumulative_hazard))

    def standard_survival(self, z: Array) -> Array:
        return inverse_link("probit", np.negative(z, out=z))

    def pymc_error_terms(self, z: Tensor) -> tuple[Tensor, Tensor]:
        from pymim.models.sampling.pymc_normal import log_normal_cdf

        return -0.5 * z * z, log_normal_cdf(-z)


class LogLogistic(AcceleratedTime):
    name = r_family = "loglogistic"
    words = "log-logistic"

    def log_tail(self, z: Array) -> Array:
        return -inverse_link("softplus", z.copy())

    def log_error_density(self, z: Array) -> Array:
        return z + 2 * self.log_tail(z)

    def error_slopes(self, z: Array) -> tuple[Array, Array]:
        below = inverse_link("logit", z.copy())
        return 1 - 2 * below, -below

    def error_at(self, cumulative_hazard: Array) -> Array:
        return np.log(np.expm1(cumulative_hazard))

    def standard_survival(self, z: Array) -> Array:
        return inverse_link("logit", np.negative(z, out=z))

    def pymc_error_terms(self, z: Tensor) -> tuple[Tensor, Tensor]:
        import pytensor.tensor as pt

        return z - 2 * pt.softplus(z), -pt.softplus(z)
