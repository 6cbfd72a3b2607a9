"""Random outcomes in bulk. Means are (draws, rows), and a dispersion is (draws,)."""

import numpy as np

from pymim.kernels.links import inverse_link
from pymim.kernels.loading import run
from pymim.kernels.sizes import LANES, STRIP
from pymim.support.arrays import Array

_WARM_UP = 12  # rounds, as NumPy seeds this generator
_FEWEST_WORDS = 4096  # for which the lanes repay their seeding
# Inversion takes a step for each count, so past these NumPy's rejection methods are faster.
_LARGEST_MEAN, _LARGEST_SCALE, _LARGEST_COUNT = 40, 40, 100_000
_LARGEST_SHAPE = 200  # at which single precision moves the chance of acceptance by under 0.01%


def random_bits(rng: np.random.Generator, count: int) -> Array:
    """32 bits each. Many come from lanes of SFC64 that `rng` seeds, at a fifth of its cost."""
    words = (count + 1) // 2
    if words < _FEWEST_WORDS:
        return rng.bit_generator.random_raw(words).view(np.uint32)[:count]
    rounds = _WARM_UP + 4 * -(-words // (4 * LANES))
    output = np.empty((rounds, LANES), np.uint64)
    run("sfc64", rng.bit_generator.random_raw(3 * LANES), output, rounds)
    return output[_WARM_UP:].ravel().view(np.uint32)[:count]


def draw_events(rng: np.random.Generator, risks: Array) -> Array:
    """From risks in single precision."""
    y = np.empty(risks.shape, np.uint8)
    run("events", np.ascontiguousarray(risks), random_bits(rng, y.size), y, y.size)
    return y.view(bool)


def suits_inversion(means: Array, spreads: Array) -> bool:
    """Not if a mean is missing."""
    largest = means.max(initial=0)
    return bool(largest < _LARGEST_MEAN and largest * spreads.max() < _LARGEST_SCALE)


def draw_counts(rng: np.random.Generator, means: Array, spreads: Array) -> Array:
    """Negative binomial, with a variance of mean + spread * mean ** 2; at zero, Poisson."""
    draws, rows = means.shape
    means = np.ascontiguousarray(means, float)
    spreads = np.ascontiguousarray(np.broadcast_to(spreads, draws), float)
    y, work = np.empty(means.shape), np.empty((4, STRIP))
    run("counts", means, spreads, random_bits(rng, y.size), y, work, draws, rows, _LARGEST_COUNT)
    return y


def unit_gammas(rng: np.random.Generator, shapes: Array, rows: int) -> Array:
    """(draws, rows), with a mean of one. Those that the kernel refuses are left to NumPy."""
    if not shapes.max() < _LARGEST_SHAPE:
        return rng.gamma(shapes[:, None], 1 / shapes[:, None], (len(shapes), rows))
    is_small = shapes < 1
    raised = np.where(is_small, shapes + 1.0, shapes).astype(np.float32)
    y = np.empty((len(shapes), rows), np.float32)
    run("gamma_attempts", raised, random_bits(rng, 3 * y.size), y, *y.shape)
    refused = np.flatnonzero(y == 0)
    own = raised[refused // rows]
    y.ravel()[refused] = rng.standard_gamma(own) / own
    if is_small.any():
        y = y.astype(float)  # a small shape has values that single precision rounds to zero
        small = shapes[is_small, None]
        logs = rng.standard_exponential((len(small), rows)) / -small
        y[is_small] *= inverse_link("log", logs + np.log1p(1 / small))
    return y
