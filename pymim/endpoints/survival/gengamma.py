"""Prentice's generalized gamma family, with the parameters of R's flexsurv.

Log time is eta plus sigma times an error whose shape is Q. It is log-normal at Q = 0, Weibull at
Q = 1, and gamma at Q = sigma.
"""

import numpy as np
from scipy import special

from pymim.endpoints.survival.model import SurvivalFamily, log_event_rate
from pymim.support.arrays import Array

_NEARLY_NORMAL = 0.01  # below this size of Q, series take the place of the gamma functions
_SHAPE_STEP = 1e-4


def _half_deviance(z: Array, q: Array) -> Array:
    """(exp(qz) - 1 - qz) / q^2, without cancellation."""
    x = np.minimum(q * z, 600)
    is_small = np.abs(x) < 1e-3
    exact = (np.expm1(x) - x) / np.where(is_small, 1, q * q)
    return np.where(is_small, z * z * (1 / 2 + x / 6 + x * x / 24), exact)


def _log_density(z: Array, q: Array) -> Array:
    k = np.maximum(np.abs(q), 0.1) ** -2.0
    stirling = special.gammaln(k) - (k - 0.5) * np.log(k) + k
    constant = np.where(np.abs(q) < 0.1, np.log(2 * np.pi) / 2 + q**2 / 12 - q**6 / 360, stirling)
    return -constant - _half_deviance(z, q)


def _tail(z: Array, q: Array) -> Array:
    z, q = np.broadcast_arrays(z, q)
    found, is_near = np.full(z.shape, np.nan), np.abs(q) < _NEARLY_NORMAL
    for sign, gamma_tail in ((1, special.gammaincc), (-1, special.gammainc)):
        own = sign * q >= _NEARLY_NORMAL
        k = q[own] ** -2.0
        found[own] = gamma_tail(k, k * np.exp(np.minimum(q[own] * z[own], 600)))
    # Barndorff-Nielsen's adjusted root of the deviance.
    z, q = z[is_near], q[is_near]
    root = np.sign(z) * np.sqrt(2 * _half_deviance(z, q))
    found[is_near] = special.ndtr(-(root + q / 3 - q * q * np.clip(z, -40, 40) / 36))
    return found


def _log_tail(z: Array, q: Array) -> Array:
    return np.log(np.maximum(_tail(z, q), 1e-300))


def _error_at(chance: Array, q: Array) -> Array:
    """The inverse of `_tail`."""
    chance, q = np.broadcast_arrays(chance, q)
    s = -special.ndtri(chance)
    found = s - q * (s * s + 2) / 6 + q * q * (s**3 + 5 * s) / 36
    for sign, inverse in ((1, special.gammainccinv), (-1, special.gammaincinv)):
        own = sign * q >= _NEARLY_NORMAL
        found[own] = np.log(q[own] ** 2 * inverse(q[own] ** -2.0, chance[own])) / q[own]
    return found


class GeneralizedGamma(SurvivalFamily):
    name = r_family = "gengamma"
    words = "generalized gamma"
    links = ("log",)
    aux_names = ("log_sigma", "Q")
    has_proportional_hazards = has_pymc_density = False
    has_shape = True

    def prior_units(self, y: Array) -> tuple[float, float]:
        return -log_event_rate(y), 1.0

    def _errors(self, times: Array, eta: Array, aux: Array) -> Array:
        return (np.log(times) - eta) * np.exp(-aux[..., :1])

    def _log_terms(self, y: Array, z: Array, q: Array) -> Array:
        terms = _log_density(z, q)
        is_censored = np.broadcast_to(y[..., 1] != 1, terms.shape)
        terms[is_censored] = _log_tail(z[is_censored], np.broadcast_to(q, z.shape)[is_censored])
        return terms

    def log_likelihood(self, y: Array, eta: Array, aux: Array) -> Array:
        terms = self._log_terms(y, self._errors(y[..., 0], eta, aux), aux[..., 1:])
        return terms - y[..., 1] * (aux[..., :1] + np.log(y[..., 0]))

    def weighted_slopes(
        self, y: Array, eta: Array, aux: Array, weights: Array
    ) -> tuple[Array, Array]:
        z, q = self._errors(y[..., 0], eta, aux), aux[..., 1:]
        hazards = np.exp(_log_density(z, q) - self._log_terms(y, z, q))
        by_z = -weights * np.where(y[..., 1] == 1, z * special.exprel(q * z), hazards)
        rise = self._log_terms(y, z, q + _SHAPE_STEP) - self._log_terms(y, z, q - _SHAPE_STEP)
        by_aux = -(by_z * z + weights * y[..., 1]), weights * rise / (2 * _SHAPE_STEP)
        return -by_z * np.exp(-aux[..., :1]), np.stack([x.sum(axis=-1) for x in by_aux], axis=-1)

    def shift(self, times: Array, aux: Array) -> Array:
        return np.log(times) * np.exp(-aux[:, :1])

    def eta_factor(self, aux: Array) -> Array:
        return -np.exp(-aux[:, :1])

    def standard_survival(self, z: Array, aux: Array) -> Array:
        return _tail(z, aux[..., 1:])

    def standard_density(self, z: Array, aux: Array) -> Array:
        return np.exp(_log_density(z, aux[..., 1:]))

    def cumulative_hazard(self, times: Array, eta: Array, aux: Array) -> Array:
        return -_log_tail(self._errors(times, eta, aux), aux[..., 1:])

    def time_at(self, cumulative_hazard: Array, eta: Array, aux: Array) -> Array:
        errors = _error_at(np.exp(-cumulative_hazard), aux[..., 1:])
        return np.exp(eta + np.exp(aux[..., :1]) * errors)
