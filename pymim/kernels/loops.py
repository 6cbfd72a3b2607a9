"""The kernels. Each takes pointers and sizes, allocates nothing and cannot raise.

A signature has a letter for each argument: `n` for an integer, and for a pointer NumPy's letter of
its type. The functions of the other modules here check shapes, and are the only callers.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymim.kernels.elementary import DOUBLE, SINGLE, Elementary, Function, add_in_any_order, inlined
from pymim.kernels.sizes import FUSED, LANES, STRIP, THIN

Pointer = Any
Loop = Callable[..., None]
LOOPS: dict[str, tuple[str, Loop]] = {}

_exp, _log = DOUBLE.exp, DOUBLE.log
_exp_single, _log_single, _sine_single = SINGLE.exp, SINGLE.log, SINGLE.sine
_single = np.float32
_LOG_TWO = float(np.log(2))


def kernel(signature: str, name: str = "") -> Callable[[Loop], Loop]:
    def register(loop: Loop) -> Loop:
        LOOPS[name or loop.__name__] = signature, loop
        return loop

    return register


def _in_place(name: str, letter: str, function: Function) -> None:
    each = inlined(function)

    @kernel(f"{letter}n", f"{name}_{letter}")
    def apply(values: Pointer, count: int) -> None:
        for at in range(count):
            values[at] = each(values[at])


def _thin_product(letter: str, zero: Any, inner: int) -> None:
    """A kernel for each number of terms, so that the compiler unrolls their sum."""

    @kernel(f"{letter * 3}nn", f"product_{inner}_{letter}")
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

    @kernel(f"{letter * 4}nn", f"logistic_terms_{letter}")
    def logistic_terms(
        eta: Pointer, y: Pointer, weights: Pointer, curvature: Pointer, fits: int, rows: int
    ) -> None:
        for fit in range(fits):
            for row in range(rows):
                at = fit * rows + row
                risk = one / (one + bounded_exp(-eta[at]))
                eta[at] = weights[at] * (y[row] - risk)
                curvature[at] = weights[at] * risk * (one - risk)

    @kernel(f"{letter * 3}dnn", f"softplus_sums_{letter}")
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


@kernel("dddn")
def walk(log_weights: Pointer, slack: Pointer, states: Pointer, steps: int) -> None:
    current, state = -np.inf, 0
    for step in range(steps):
        if log_weights[step] + slack[step] >= current:
            current, state = log_weights[step], step
        states[step] = state


@kernel("qdnnn")
def tally(picks: Pointer, counts: Pointer, resamples: int, taken: int, size: int) -> None:
    for resample in range(resamples):
        for at in range(taken):
            counts[resample * size + picks[resample * taken + at]] += 1


@inlined
def _sfc64_step(a: Any, b: Any, c: Any, counter: int) -> tuple[Any, Any, Any, Any]:
    word, turned = a + b + np.uint64(counter), (c << np.uint64(24)) | (c >> np.uint64(40))
    return b ^ (b >> np.uint64(11)), c + (c << np.uint64(3)), turned + word, word


@kernel("QQn")
def sfc64(state: Pointer, words: Pointer, rounds: int) -> None:
    """Doty-Humphrey's generator, as in NumPy, in lanes. The state is (3, lanes). It is stored only
    after every fourth round, so `rounds` is a multiple of four."""
    for start in range(0, rounds, 4):
        for lane in range(LANES):
            a, b, c = state[lane], state[LANES + lane], state[2 * LANES + lane]
            for later in range(4):
                a, b, c, word = _sfc64_step(a, b, c, start + later + 1)
                words[(start + later) * LANES + lane] = word
            state[lane], state[LANES + lane], state[2 * LANES + lane] = a, b, c


@inlined
def _uniform(bits: Any) -> Any:
    """Strictly between 0 and 1, from 32 random bits."""
    return (np.float64(np.int32(bits ^ 0x80000000)) + (2.0**31 + 0.5)) * 2.0**-32


@inlined
def _is_event(bits: Any, risk: Any) -> Any:
    return _single(np.int32(bits >> 1)) * _single(2.0**-31) < risk


@kernel("fIBn")
def events(risks: Pointer, bits: Pointer, y: Pointer, count: int) -> None:
    for at in range(count):
        y[at] = _is_event(bits[at], risks[at])


def _fused_logistic(functions: Elementary, letter: str, inner: int) -> None:
    """Coefficients (draws, inner) and a design (inner, rows) give the binary logarithm of the odds
    against. No risk is ever stored."""
    power_of_two = functions.power_of_two
    zero, one, floor = functions.real(0), functions.real(1), functions.real(-100)

    @inlined
    def eta_of(left: Pointer, right: Pointer, row: int, column: int, width: int) -> Any:
        eta = zero
        for k in range(inner):
            eta += left[row * inner + k] * right[k * width + column]
        return eta

    @inlined
    def risk_of(coefficients: Pointer, design: Pointer, draw: int, row: int, rows: int) -> Any:
        return one / (one + power_of_two(eta_of(coefficients, design, draw, row, rows)))

    @kernel(f"{letter * 3}dnn", f"risk_moments_{inner}_{letter}")
    def risk_moments(
        coefficients: Pointer,
        design: Pointer,
        weights: Pointer,
        out: Pointer,
        draws: int,
        rows: int,
    ) -> None:
        for draw in range(draws):
            total = square = zero
            for row in range(rows):
                risk = risk_of(coefficients, design, draw, row, rows)
                total = add_in_any_order(total, weights[row] * risk)
                square = add_in_any_order(square, weights[row] * risk * risk)
            out[draw], out[draws + draw] = total, square

    if letter == "d":
        return

    @kernel("ffffdnn", f"logistic_deviances_{inner}")
    def logistic_deviances(
        signed: Pointer, points: Pointer, product: Pointer, linear: Pointer, total: Pointer,
        rows: int, count: int,
    ) -> None:  # fmt: skip
        """As `softplus_sums`, from a design (rows, inner) and points (inner, count) whose
        product is in binary logarithms."""
        for top in range(0, rows, 64):
            for point in range(count):
                product[point], linear[point] = one, zero
            for row in range(top, min(top + 64, rows)):
                for point in range(count):
                    x = eta_of(signed, points, row, point, count)
                    product[point] *= one + power_of_two(floor if floor > -abs(x) else -abs(x))
                    linear[point] += zero if x < zero else x
            for point in range(count):
                total[point] += _log(np.float64(product[point])) + linear[point] * _LOG_TWO

    @kernel("ffIBdnn", f"logistic_events_{inner}")
    def logistic_events(
        coefficients: Pointer, design: Pointer, bits: Pointer, y: Pointer, out: Pointer,
        draws: int, rows: int,
    ) -> None:  # fmt: skip
        for draw in range(draws):
            total, count = zero, np.int32(0)
            for row in range(rows):
                risk = risk_of(coefficients, design, draw, row, rows)
                y[draw * rows + row] = is_event = _is_event(bits[draw * rows + row], risk)
                total, count = add_in_any_order(total, risk), np.int32(count + is_event)
            out[draw], out[draws + draw] = count, total


for _inner in FUSED:
    _fused_logistic(SINGLE, "f", _inner)
    _fused_logistic(DOUBLE, "d", _inner)


@kernel("Bdnn")
def count_events(y: Pointer, counts: Pointer, draws: int, rows: int) -> None:
    for draw in range(draws):
        count = np.int32(0)
        for row in range(rows):
            count = np.int32(count + y[draw * rows + row])
        counts[draw] = count


@kernel("ddIddnnn")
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


@kernel("fIfnn")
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
