"""Distributions with a given mean and sd, as functions from uniforms to values."""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymim.support.arrays import Array

Quantiles = Callable[[Array], Array]


def _normal(mean: float, sd: float, trial: Array) -> Quantiles:
    return lambda u: mean + sd * special.ndtri(u)


def _lognormal(mean: float, sd: float, trial: Array) -> Quantiles:
    variance = np.log1p((sd / mean) ** 2)
    return lambda u: mean * np.exp(np.sqrt(variance) * special.ndtri(u) - variance / 2)


def _gamma(mean: float, sd: float, trial: Array) -> Quantiles:
    return lambda u: special.gammaincinv((mean / sd) ** 2, u) * sd**2 / mean


def _beta(mean: float, sd: float, trial: Array) -> Quantiles:
    size = mean * (1 - mean) / sd**2 - 1
    return lambda u: special.betaincinv(mean * size, (1 - mean) * size, u)


def _trial(mean: float, sd: float, trial: Array) -> Quantiles:
    """The trial's own shape, shifted and stretched."""
    shape = np.sort(trial - trial.mean()) / trial.std()
    return lambda u: mean + sd * shape[(u * len(shape)).astype(int)]


MARGINALS = {
    "normal": _normal,
    "lognormal": _lognormal,
    "gamma": _gamma,
    "beta": _beta,
    "trial": _trial,
}


def can_have(marginal: str, mean: float, sd: float) -> bool:
    conditions = {"beta": sd**2 < mean * (1 - mean), "lognormal": mean > 0, "gamma": mean > 0}
    return conditions.get(marginal, True)
