"""Elementary functions as polynomials, which the compiler can apply to eight numbers at once.

A call to the C library cannot be. Each is good to a few units in the last place, apart from the
rounding of a large argument.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba.extending import register_jitable
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

Function = Callable[[Any], Any]
# Sums may not be reordered: the rounding trick in `split_twos` would be optimized away.
FLAGS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}
inlined = register_jitable(forceinline=True, **FLAGS)


@register_jitable(forceinline=True, fastmath={"contract", "reassoc"})
def add_in_any_order(total: Any, term: Any) -> Any:
    """So that a sum over rows can take several at once."""
    return total + term


@dataclass(frozen=True)
class Elementary:
    """In one precision. Numba would widen an untyped constant, and all that it touches."""

    real: Any
    exp: Function
    bounded_exp: Function  # quicker: it never reaches zero or infinity
    power_of_two: Function  # quickest: the result must be a normal number
    expm1: Function  # of zero or less
    log: Function  # of a positive, finite number
    log_normal_tail: Function  # beyond a number that is not negative
    sine: Function  # of an angle in quarter turns, from -1 to 1


def _horner(coefficients: Any, real: Any) -> Function:
    descending = tuple(real(value) for value in coefficients[::-1])
    count = len(descending)

    @inlined
    def polynomial(x: Any) -> Any:
        total = descending[0]
        for at in range(1, count):
            total = total * x + descending[at]
        return total

    return polynomial  # type: ignore[no-any-return]


def _polynomial(coefficients: Any, real: Any) -> Function:
    """From the constant term up. The even and odd terms do not wait for one another."""
    even, odd = _horner(coefficients[::2], real), _horner(coefficients[1::2], real)
    return inlined(lambda x: even(x * x) + x * odd(x * x))  # type: ignore[no-any-return]


def _exponentials(
    real: Any, whole: Any, terms: int
) -> tuple[Function, Function, Function, Function]:
    digits, bias = np.finfo(real).nmant, np.finfo(real).maxexp - 1
    rounder, per_two = real(1.5 * 2.0**digits), real(1 / math.log(2))
    lowest, highest = real(2 - bias), real(bias - 2)
    zero, one, infinity = real(0), real(1), real(np.inf)
    taylor = Polynomial([math.log(2) ** k / math.factorial(k) for k in range(1, terms + 3)])
    # Dropping Chebyshev's last terms, and not Taylor's, saves a term at the same error.
    shortened = taylor.convert(kind=Chebyshev, domain=[-0.5, 0.5]).truncate(terms)
    series = _polynomial(shortened.convert(kind=Polynomial).coef, real)

    @inlined
    def split_twos(twos: Any) -> tuple[Any, Any]:
        """2 ** twos as power * (1 + excess)."""
        shifted = real(twos + rounder)  # which leaves the nearest integer in its lowest bits
        fraction = twos - (shifted - rounder)
        power = whole((shifted.view(whole) + bias) << digits).view(real)
        return power, fraction * series(fraction)

    @inlined
    def in_twos(x: Any) -> Any:
        """Held within the range of normal numbers."""
        twos = x * per_two
        twos = lowest if lowest > twos else twos  # in this order, NaN stays NaN
        return highest if highest < twos else twos

    @inlined
    def power_of_two(twos: Any) -> Any:
        power, excess = split_twos(twos)
        return power + power * excess

    @inlined
    def bounded_exp(x: Any) -> Any:
        return power_of_two(in_twos(x))

    @inlined
    def exp(x: Any) -> Any:
        value = bounded_exp(x)
        return zero if x * per_two < lowest else infinity if x * per_two > highest else value

    @inlined
    def expm1(x: Any) -> Any:
        power, excess = split_twos(in_twos(x))
        return power * excess + (power - one)

    return exp, bounded_exp, power_of_two, expm1


def _logarithm(real: Any, whole: Any, terms: int) -> Function:
    digits, one, log_two = np.finfo(real).nmant, real(1), real(math.log(2))
    root_half = int(real(math.sqrt(0.5)).view(whole))
    series = _polynomial([2 / (2 * k + 1) for k in range(terms)], real)

    @inlined
    def log(x: Any) -> Any:
        bits = real(x).view(whole)
        exponent = whole(bits - root_half) >> digits
        mantissa = whole(bits - (exponent << digits)).view(real)
        ratio = (mantissa - one) / (mantissa + one)
        return real(np.int32(exponent)) * log_two + ratio * series(ratio * ratio)

    return log  # type: ignore[no-any-return]


def _log_normal_tail(real: Any, log: Function, degree: int) -> Function:
    def smooth_part(s: Any) -> Any:
        t = (s + 1) / 2
        return np.log(special.erfcx((3 / t - 3) / math.sqrt(2)) / (2 * t))

    terms = Chebyshev.interpolate(smooth_part, degree).convert(kind=Polynomial).coef
    series = _polynomial(terms, real)
    half, one, three = real(0.5), real(1), real(3)

    @inlined
    def log_normal_tail(x: Any) -> Any:
        t = three / (three + x)
        return log(t) + series(t + t - one) - half * x * x

    return log_normal_tail  # type: ignore[no-any-return]


def _sine(real: Any, terms: int) -> Function:
    powers = range(1, 2 * terms, 2)
    series = _polynomial(
        [(-1) ** (k // 2) * (np.pi / 2) ** k / math.factorial(k) for k in powers], real
    )

    @inlined
    def sine(x: Any) -> Any:
        return x * series(x * x)

    return sine  # type: ignore[no-any-return]


def _in(real: Any, whole: Any, exp_terms: int, odd_terms: int, tail_degree: int) -> Elementary:
    log = _logarithm(real, whole, odd_terms)
    tail, sine = _log_normal_tail(real, log, tail_degree), _sine(real, odd_terms + 1)
    return Elementary(real, *_exponentials(real, whole, exp_terms), log, tail, sine)


SINGLE = _in(np.float32, np.int32, 5, 5, 10)
DOUBLE = _in(np.float64, np.int64, 11, 10, 24)
