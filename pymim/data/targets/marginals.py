"""Distributions with a given mean and sd, as functions from uniforms to values, and the choice
among them."""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymim.support.arrays import Array

Quantiles = Callable[[Array], Array]
_SKEWED = 0.5
_STANDARD_ERRORS = 4  # of a normal sample's skewness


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


def _prefers_lognormal(values: Array) -> bool:
    """To the gamma, by likelihood."""
    logs = np.log(values)
    gap = np.log(values.mean()) - logs.mean()
    shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)  # near its maximum
    of_gamma = shape * (np.log(shape) - gap - 1) - special.gammaln(shape)
    return bool(-np.log(2 * np.pi * np.e * logs.var()) / 2 > of_gamma)


def default_marginal(trial: Array, centre: float, sd: float | None) -> str:
    """Skewed where the trial's values clearly are. `centre` and `sd` are the target's."""
    skewness = float(np.mean((trial - trial.mean()) ** 3) / trial.std() ** 3)
    is_positive = trial.min() >= 0 and centre > 0
    variation = sd / centre if sd and is_positive else 0
    if abs(skewness) < max(_SKEWED, _STANDARD_ERRORS * np.sqrt(6 / len(trial))):
        return "gamma" if variation > 0.5 else "normal"
    if not is_positive or skewness < 0:
        return "gamma" if variation > 0.5 else "trial"
    own = trial.std() / trial.mean()
    # Far from zero, both families are nearly symmetric.
    if own < 0.25 and skewness > 6 * own and variation < 0.25:
        return "trial"
    # A wider lognormal keeps its variance in a tail that the rows built do not reach.
    return (
        "lognormal"
        if trial.min() > 0 and variation < 1.5 and _prefers_lognormal(trial)
        else "gamma"
    )
