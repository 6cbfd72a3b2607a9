"""Rank-normalized split R-hat and effective sample sizes (Vehtari et al. 2021), and Pareto k.

They follow R's `posterior`. They are written out here because arviz-stats takes longer to import,
and to loop over parameters, than a whole analysis takes; the tests hold them to both libraries.
Draws are (parameters, chains, draws).
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymim.support.arrays import Array

_NUMBERS_A_STEP = 2**17
FEWEST_DRAWS = 12


@dataclass(frozen=True, eq=False)
class Convergence:
    """One value for each parameter."""

    rhat: Array
    ess_bulk: Array
    ess_tail: Array


def _split(draws: Array) -> Array:
    half = draws.shape[2] // 2
    return np.concatenate([draws[:, :, :half], draws[:, :, -half:]], axis=1)


@functools.lru_cache(4)
def _normal_scores(size: int) -> Array:
    """By twice the rank."""
    return special.ndtri((np.arange(2 * size + 1) / 2 - 0.375) / (size + 0.25))


def _rank_normalize(draws: Array) -> Array:
    flat = draws.reshape(len(draws), -1)
    size = flat.shape[1]
    order = flat.argsort(axis=1) + np.arange(0, flat.size, size)[:, None]
    ordered = flat.ravel()[order]
    # Tied draws, which a Metropolis chain is full of, share their average rank.
    starts = np.ones(flat.shape, dtype=bool)
    starts[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    first = np.flatnonzero(starts)
    lengths = np.diff(first, append=flat.size)
    twice_ranks = np.repeat(2 * (first % size) + lengths + 1, lengths)
    normalized = np.empty(flat.size)
    normalized[order.ravel()] = _normal_scores(size)[twice_ranks]
    return normalized.reshape(draws.shape)


def _rhat(draws: Array) -> Array:
    length = draws.shape[2]
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    between = draws.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt((between / np.maximum(within, 1e-12)) + (length - 1) / length)


def _ess(draws: Array) -> Array:
    count, chains, length = draws.shape
    means = draws.mean(axis=2)
    size = 2 ** (2 * length - 1).bit_length()
    spectrum = np.fft.rfft(draws - means[:, :, None], size)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    autocovariance = np.fft.irfft(power, size)[:, :length] / length
    within = autocovariance[:, :1] * length / (length - 1)
    total = autocovariance[:, :1] + means.var(axis=1, ddof=1)[:, None]
    rho = 1 - (within - autocovariance) / np.where(total > 0, total, np.inf)
    rho[:, 0] = 1
    # Geyer's rule: sum pairs of lags while they are positive, and make them monotone.
    last = max((length - 4) // 2, 0)
    pairs = rho[:, 0 : 2 * last + 1 : 2] + rho[:, 1 : 2 * last + 2 : 2]
    ends = pairs <= 0
    ends[:, -1] = True
    stop, rows = ends.argmax(axis=1), np.arange(count)
    counted = np.arange(last + 1) < stop[:, None]
    remainder = rho[rows, 2 * stop]
    remainder = np.where(pairs[rows, stop] >= 0, remainder, np.maximum(remainder, 0))
    tau = -1 + 2 * (np.minimum.accumulate(pairs, axis=1) * counted).sum(axis=1) + remainder
    return chains * length / np.maximum(tau, 1 / np.log10(chains * length))


def _quantiles(values: Array, shares: list[float]) -> Array:
    """`np.quantile` along rows, which takes five times as long."""
    ordered, places = np.sort(values, axis=1).T, np.multiply(shares, values.shape[1] - 1)
    below = places.astype(int)
    return ordered[below] + (places - below)[:, None] * (ordered[below + 1] - ordered[below])


def convergence(draws: Array) -> Convergence:
    count, step = len(draws), max(1, _NUMBERS_A_STEP // draws[0].size)
    if count > step:  # the transforms below take thirty times the memory of their draws
        parts = (vars(convergence(draws[at : at + step])).values() for at in range(0, count, step))
        return Convergence(*map(np.concatenate, zip(*parts, strict=True)))
    low, median, high = _quantiles(draws.reshape(count, -1), [0.05, 0.5, 0.95])[..., None, None]
    halves = _split(draws)
    normalized = _rank_normalize(np.concatenate([halves, np.abs(halves - median)]))
    sizes = _ess(np.concatenate([normalized[:count], halves <= low, halves <= high])).reshape(
        3, count
    )
    return Convergence(
        _rhat(normalized).reshape(2, count).max(axis=0), sizes[0], sizes[1:].min(axis=0)
    )


def effective_sizes(series: Array) -> Array:
    """For the mean of each column of (draws, columns), in order of sampling; at most their
    number."""
    count = len(series)
    if count < FEWEST_DRAWS:
        return np.full(series.shape[1], float(count))
    sizes = _ess(_split(series.T[:, None]))
    return np.where(np.ptp(series, axis=0) > 0, np.minimum(sizes, count), count)


def standard_errors(series: Array) -> Array:
    """The Monte Carlo standard error of each column's mean."""
    return series.std(axis=0, ddof=1) / np.sqrt(effective_sizes(series))


def pareto_k(log_weights: Array) -> float:
    """The shape of the importance weights' upper tail (Zhang and Stephens 2009)."""
    size = int(np.ceil(min(len(log_weights) / 5, 3 * np.sqrt(len(log_weights)))))
    top = np.exp(np.sort(log_weights)[-size - 1 :] - log_weights.max())
    excess = top[1:] - top[0]
    quartile = excess[int(size / 4 + 0.5) - 1]
    if quartile <= 0:
        return 10.0 if top[0] == 0 else 0.0  # one weight holds everything, or all are equal
    grid = 30 + int(np.sqrt(size))
    theta = 1 / excess[-1] + (1 - np.sqrt(grid / (np.arange(grid) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-theta[:, None] * excess).mean(axis=1)
    profile = size * (np.log(-theta / shapes) - shapes - 1)
    weights = np.exp(profile - profile.max())
    shape = np.log1p(-(theta @ weights / weights.sum()) * excess).mean()
    return float((size * shape + 5) / (size + 10))
