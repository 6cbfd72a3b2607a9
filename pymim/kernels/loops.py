"""The kernels. Each takes pointers and sizes, allocates nothing and cannot raise.

A signature has a letter for each argument: `n` for an integer, and for a pointer NumPy's letter of
its type. The functions of `links`, `sums` and `variates` check shapes, and are the only callers.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymim.kernels.elementary import DOUBLE, SINGLE, Elementary, Function, inlined
from pymim.kernels.sizes import LANES, STRIP, THIN

Pointer = Any
Loop = Callable[..., None]
LOOPS: dict[str, tuple[str, Loop]] = {}

_exp, _log = DOUBLE.exp, DOUBLE.log
_exp_single, _log_single, _sine_single = SINGLE.exp, SINGLE.log, SINGLE.sine
_single = np.float32


def _kernel(signature: str, name: str = "") -> Callable[[Loop], Loop]:
    def register(loop: Loop) -> Loop:
        LOOPS[name or loop.__name__] = signature, loop
        return loop

    return register


def _in_place(name: str, letter: str, function: Function) -> None:
    each = inlined(function)

    @_kernel(f"{letter}n", f"{name}_{letter}")
    def apply(values: Pointer, count: int) -> None:
        for at in range(count):
            values[at] = each(values[at])


def _thin_product(letter: str, zero: Any, inner: int) -> None:
    """A kernel for each number of terms, so that the compiler unrolls their sum."""

    @_kernel(f"{letter * 3}nn", f"product_{inner}_{letter}")
    def product(left: Pointer, right: Pointer, out: Pointer, height: int, width: int) -> None:
        for row in range(height):
            for column in range(width):
                total = zero
                for k in range(inner):
                    total += left[row * inner + k] * right[k * width + column]
                out[row * width + column] = total


def _for_precision(functions: Elementary, letter: str) -> None:
    exp, expm1, log_tail = functions.exp, functions.expm1, functions.log_normal_tail
    bounded_exp, zero, one = functions.bounded_exp, functions.real(0), functions.real(1)

    def normal_cdf(x: Any) -> Any:
        tail = exp(log_tail(abs(x)))
        return one - tail if x > zero else tail

    _in_place("logit", letter, lambda x: one / (one + exp(-x)))
    _in_place("probit", letter, normal_cdf)
    _in_place("cloglog", letter, lambda x: -expm1(-exp(x)))
    _in_place("log", letter, lambda x: exp(x))

    for inner in range(1, THIN + 1):
        _thin_product(letter, zero, inner)

    @_kernel(f"{letter * 4}nn", f"logistic_terms_{letter}")
    def logistic_terms(
        eta: Pointer, y: Pointer, weights: Pointer, curvature: Pointer, fits: int, rows: int
    ) -> None:
        for fit in range(fits):
            for row in range(rows):
                at = fit * rows + row
                risk = one / (one + bounded_exp(-eta[at]))
                eta[at] = weights[at] * (y[row] - risk)
                curvature[at] = weights[at] * risk * (one - risk)

    @_kernel(f"{letter * 3}dnn", f"softplus_sums_{letter}")
    def softplus_sums(
        eta: Pointer, product: Pointer, linear: Pointer, total: Pointer, rows: int, points: int
    ) -> None:
        # Multiplying 64 factors of at most two saves as many logarithms, and cannot overflow.
        for top in range(0, rows, 64):
            for point in range(points):
                product[point], linear[point] = one, zero
            for row in range(top, min(top + 64, rows)):
                for point in range(points):
                    x = eta[row * points + point]
                    product[point] *= one + bounded_exp(-abs(x))
                    linear[point] += zero if x < zero else x
            for point in range(points):
                total[point] += _log(np.float64(product[point])) + linear[point]


_for_precision(SINGLE, "f")
_for_precision(DOUBLE, "d")
_in_place("logarithm", "d", lambda x: _log(x) if x > 1e-300 else -np.inf)


def _softplus(x: float) -> float:
    small = _exp(-abs(x))
    grown = 1 + small  # whose rounding the last term undoes
    return (0.0 if x < 0 else x) + _log(grown) + (small - (grown - 1))


_in_place("softplus", "d", _softplus)


@_kernel("dddn")
def walk(log_weights: Pointer, slack: Pointer, states: Pointer, steps: int) -> None:
    current, state = -np.inf, 0
    for step in range(steps):
        if log_weights[step] + slack[step] >= current:
            current, state = log_weights[step], step
        states[step] = state


@_kernel("qdnnn")
def tally(picks: Pointer, counts: Pointer, resamples: int, taken: int, size: int) -> None:
    for resample in range(resamples):
        for at in range(taken):
            counts[resample * size + picks[resample * taken + at]] += 1


@_kernel("QQn")
def sfc64(state: Pointer, words: Pointer, rounds: int) -> None:
    """Doty-Humphrey's generator, as in NumPy, in lanes. The state is (3, lanes)."""
    for step in range(rounds):
        for lane in range(LANES):
            a, b, c = state[lane], state[LANES + lane], state[2 * LANES + lane]
            word = a + b + np.uint64(step + 1)
            state[lane] = b ^ (b >> np.uint64(11))
            state[LANES + lane] = c + (c << np.uint64(3))
            state[2 * LANES + lane] = ((c << np.uint64(24)) | (c >> np.uint64(40))) + word
            words[step * LANES + lane] = word


@inlined
def _uniform(bits: Any) -> Any:
    """Strictly between 0 and 1, from 32 random bits."""
    return (np.float64(np.int32(bits ^ 0x80000000)) + (2.0**31 + 0.5)) * 2.0**-32


@_kernel("fIBn")
def events(risks: Pointer, bits: Pointer, y: Pointer, count: int) -> None:
    for at in range(count):
        y[at] = _single(np.int32(bits[at] >> 1)) * _single(2.0**-31) < risks[at]


@_kernel("Bdnn")
def count_events(y: Pointer, counts: Pointer, draws: int, rows: int) -> None:
    for draw in range(draws):
        count = np.int32(0)
        for row in range(rows):
            count = np.int32(count + y[draw * rows + row])
        counts[draw] = count


@_kernel("ddIddnnn")
def counts(
    means: Pointer,
    spreads: Pointer,
    bits: Pointer,
    y: Pointer,
    work: Pointer,
    draws: int,
    rows: int,
    most: int,
) -> None:
    """By inversion, for a variance of mean + spread * mean ** 2, and up to `most`.

    A strip of rows counts up together. For each row, `work` has the chance of the present count,
    the fixed part of its ratio to the next, what is left of the uniform, and the answer so far.
    """
    chance, ratio, left, answer = 0, STRIP, 2 * STRIP, 3 * STRIP
    for draw in range(draws):
        spread = spreads[draw]
        for start in range(draw * rows, (draw + 1) * rows, STRIP):
            width = min(STRIP, (draw + 1) * rows - start)
            for row in range(width):
                work[chance + row] = work[ratio + row] = means[start + row]
                work[left + row], work[answer + row] = _uniform(bits[start + row]), 0
            for row in range(width if spread > 0 else 0):
                grown = 1 + spread * work[ratio + row]
                work[chance + row] *= _log(grown) / (grown - 1) if grown > 1 else 1.0
                work[ratio + row] /= grown
            for row in range(width):
                work[chance + row] = _exp(-work[chance + row])
            for count in range(most):
                factor, unfinished = (1 + spread * count) / (count + 1), 0
                for row in range(width):
                    work[left + row] -= work[chance + row]
                    work[chance + row] *= work[ratio + row] * factor
                    work[answer + row] += 1.0 if work[left + row] > 0 else 0.0
                    unfinished += work[left + row] > 0
                if not unfinished:
                    break
            for row in range(width):
                y[start + row] = work[answer + row]


@inlined
def _rough_uniform(bits: Any) -> Any:
    """Above 0, and up to 1."""
    return (_single(np.int32(bits >> 1)) + _single(0.5)) * _single(2.0**-31)


@_kernel("fIfnn")
def gamma_attempts(shapes: Pointer, bits: Pointer, y: Pointer, draws: int, rows: int) -> None:
    """Marsaglia and Tsang's proposal from Box and Muller's normal, scaled to a mean of one; or
    zero where it is refused."""
    size, zero, half, one = draws * rows, _single(0), _single(0.5), _single(1)
    for at in range(size):
        y[at] = np.sqrt(abs(_single(2) * _log_single(_rough_uniform(bits[at]))))
    for at in range(size):
        y[at] *= _sine_single(_single(np.int32(bits[size + at])) * _single(2.0**-31))
    for draw in range(draws):
        centre = shapes[draw] - _single(1 / 3)
        scale, shrink = one / np.sqrt(abs(_single(9) * centre)), centre / shapes[draw]
        for at in range(draw * rows, (draw + 1) * rows):
            root = one + scale * y[at]
            cube = root * root * root
            bar = half * y[at] * y[at] + centre * (one - cube + _log_single(abs(cube)))
            is_kept = (root > 0) & (_rough_uniform(bits[2 * size + at]) < _exp_single(bar))
            y[at] = shrink * cube if is_kept else zero
