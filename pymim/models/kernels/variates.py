"""Random outcomes in bulk. Means are (draws, rows), and a dispersion is (draws,)."""

from typing import Any

import numpy as np

from pymim.models.kernels.compiling import Kernel, contiguous, inlined
from pymim.models.kernels.elementary import HALF, ONE, ZERO, exp, log, sine
from pymim.models.kernels.links import inverse_link
from pymim.support.arrays import Array

LANES = 32  # generators that run side by side; part of what a seed means
_STRIP = 128  # rows whose counts are found together
_WARM_UP = 12  # rounds, as NumPy seeds this generator
_FEWEST_WORDS = 4096  # for which the lanes repay their seeding
# Inversion takes a step for each count, so past these NumPy's rejection methods are faster.
_LARGEST_MEAN, _LARGEST_SCALE, _LARGEST_COUNT = 40, 40, 100_000
_LARGEST_SHAPE = 200  # at which single precision moves the chance of acceptance by under 0.01%
_PER_STEP = np.float32(2.0**-31)
_THREE, _ELEVEN, _LEFT, _RIGHT = map(np.uint64, (3, 11, 24, 40))


@Kernel
def _sfc64(state: Array, words: Array) -> None:
    """Doty-Humphrey's generator, as in NumPy, in lanes. Both arrays are flat, with the lane varying
    fastest. The state is stored only after every fourth round."""
    for start in range(len(words) // (4 * LANES)):
        for lane in range(LANES):
            a, b, c = state[lane], state[LANES + lane], state[2 * LANES + lane]
            for later in range(4):
                done = 4 * start + later
                word = a + b + np.uint64(done + 1)
                a, b, c = b ^ (b >> _ELEVEN), c + (c << _THREE), (c << _LEFT | c >> _RIGHT) + word
                words[np.uint64(done * LANES + lane)] = word
            state[lane], state[LANES + lane], state[2 * LANES + lane] = a, b, c


def random_bits(rng: np.random.Generator, count: int) -> Array:
    """32 bits each. Many come from lanes of SFC64 that `rng` seeds, at a fifth of its cost."""
    words = (count + 1) // 2
    if words < _FEWEST_WORDS:
        return rng.bit_generator.random_raw(words).view(np.uint32)[:count]
    rounds = _WARM_UP + 4 * -(-words // (4 * LANES))
    output = np.empty(rounds * LANES, np.uint64)
    _sfc64(rng.bit_generator.random_raw(3 * LANES), output)
    return output[_WARM_UP * LANES :].view(np.uint32)[:count]


@inlined
def is_event(bits: Any, risk: Any) -> Any:
    return np.float32(np.int32(bits >> 1)) * _PER_STEP < risk


@Kernel
def _events(risks: Array, bits: Array, y: Array) -> None:
    for at in range(len(y)):
        y[at] = is_event(bits[at], risks[at])


def draw_events(rng: np.random.Generator, risks: Array) -> Array:
    """From risks in single precision."""
    y = np.empty(risks.shape, np.uint8)
    _events(contiguous(risks, np.float32).reshape(-1), random_bits(rng, y.size), y.reshape(-1))
    return y.view(bool)


def suits_inversion(means: Array, spreads: Array) -> bool:
    """Not if a mean is missing."""
    largest = means.max(initial=0)
    return bool(largest < _LARGEST_MEAN and largest * spreads.max() < _LARGEST_SCALE)


@Kernel
def _counts(means: Array, spreads: Array, bits: Array, y: Array, work: Array) -> None:
    """By inversion. A strip of rows counts up together.

    For each row, `work` has the probability of the present count, the fixed part of its ratio to
    the next, what is left of the uniform, and the answer so far.
    """
    chance, ratio, left, answer = 0, _STRIP, 2 * _STRIP, 3 * _STRIP
    for draw in range(y.shape[0]):
        spread = spreads[draw]
        for start in range(0, y.shape[1], _STRIP):
            width = min(_STRIP, y.shape[1] - start)
            for row in range(width):
                at = np.uint64(start + row)
                work[chance + row] = work[ratio + row] = means[draw, at]
                signed = np.float64(np.int32(bits[draw, at] ^ 0x80000000))
                work[left + row], work[answer + row] = (signed + (2.0**31 + 0.5)) * 2.0**-32, 0
            # Loops of a fixed length are faster, so spare rows are set to count nothing.
            for row in range(width, _STRIP):
                work[chance + row] = work[ratio + row] = work[left + row] = 0
            if spread > 0:
                for row in range(_STRIP):
                    grown = 1 + spread * work[ratio + row]
                    work[chance + row] *= log(grown) / (grown - 1) if grown > 1 else 1.0
                    work[ratio + row] /= grown
            for row in range(_STRIP):
                work[chance + row] = exp(-work[chance + row])
            for count in range(_LARGEST_COUNT):
                factor, unfinished = (1 + spread * count) / (count + 1), False
                for row in range(_STRIP):
                    work[left + row] -= work[chance + row]
                    work[chance + row] *= work[ratio + row] * factor
                    work[answer + row] += 1.0 if work[left + row] > 0 else 0.0
                    unfinished |= work[left + row] > 0
                if not unfinished:
                    break
            for row in range(width):
                y[draw, np.uint64(start + row)] = work[answer + row]


def draw_counts(rng: np.random.Generator, means: Array, spreads: Array) -> Array:
    """Negative binomial, with a variance of mean + spread * mean ** 2; at zero, Poisson."""
    spreads, y = contiguous(np.broadcast_to(spreads, len(means)), float), np.empty(means.shape)
    bits = random_bits(rng, y.size).reshape(y.shape)
    _counts(contiguous(means, float), spreads, bits, y, np.zeros(4 * _STRIP))
    return y


@inlined
def _rough_uniform(bits: Any) -> Any:
    """Above 0, and up to 1."""
    return (np.float32(np.int32(bits >> 1)) + HALF) * _PER_STEP


@Kernel
def _gamma_attempts(shapes: Array, bits: Array, y: Array) -> None:
    """Marsaglia and Tsang's proposal from Box and Muller's normal, scaled to a mean of one; or
    zero where it is rejected. `bits` are (3, draws, rows)."""
    for draw in range(y.shape[0]):
        for row in range(y.shape[1]):
            y[draw, row] = np.sqrt(abs(np.float32(2) * log(_rough_uniform(bits[0, draw, row]))))
        for row in range(y.shape[1]):
            y[draw, row] *= sine(np.float32(np.int32(bits[1, draw, row])) * _PER_STEP)
        centre = shapes[draw] - np.float32(1 / 3)
        scale, shrink = ONE / np.sqrt(abs(np.float32(9) * centre)), centre / shapes[draw]
        for row in range(y.shape[1]):
            normal = y[draw, row]
            root = ONE + scale * normal
            cube = root * root * root
            bar = HALF * normal * normal + centre * (ONE - cube + log(abs(cube)))
            is_kept = (root > ZERO) & (_rough_uniform(bits[2, draw, row]) < exp(bar))
            y[draw, row] = shrink * cube if is_kept else ZERO


def unit_gammas(rng: np.random.Generator, shapes: Array, rows: int) -> Array:
    """(draws, rows), with a mean of one. Those that the kernel refuses are left to NumPy."""
    if not shapes.max() < _LARGEST_SHAPE:
        return rng.gamma(shapes[:, None], 1 / shapes[:, None], (len(shapes), rows))
    is_small = shapes < 1
    raised = np.where(is_small, shapes + 1.0, shapes).astype(np.float32)
    y = np.empty((len(shapes), rows), np.float32)
    _gamma_attempts(raised, random_bits(rng, 3 * y.size).reshape(3, *y.shape), y)
    refused = np.flatnonzero(y == 0)
    own = raised[refused // rows]
    y.ravel()[refused] = rng.standard_gamma(own) / own
    if is_small.any():
        y = y.astype(float)  # a small shape has values that single precision rounds to zero
        small = shapes[is_small, None]
        logs = rng.standard_exponential((len(small), rows)) / -small
        y[is_small] *= inverse_link("log", logs + np.log1p(1 / small))
    return y
