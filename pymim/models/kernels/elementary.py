"""Elementary functions as polynomials, which the compiler can apply to eight numbers at once.

A call to the C library cannot be. Each is accurate to a few units in the last place, apart from the
rounding of a large argument. Constants have explicit types, since Numba would widen an untyped one,
and all that it touches, to double precision.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from pymim.models.kernels.compiling import Function, in_each_precision, inlined

# Exact in either precision, so they leave the precision of an expression as it is.
ZERO, HALF, ONE = np.float32(0), np.float32(0.5), np.float32(1)

_EXP_TERMS = {np.float32: 5, np.float64: 11}
_LOG_TERMS = {np.float32: 5, np.float64: 10}
_TAIL_DEGREE = {np.float32: 10, np.float64: 24}


def add_in_any_order(total: Any, term: Any) -> Any:
    """So that a sum over rows can take several at once."""
    return total + term


inlined(add_in_any_order, fastmath={"contract", "reassoc"})


def _descending(coefficients: Any, real: Any) -> tuple[Any, ...]:
    return tuple(real(value) for value in coefficients[::-1])


@inlined
def _polynomial(x: Any, descending: tuple[Any, ...]) -> Any:
    """Horner's rule on alternate terms, in two sums that do not wait for one another."""
    square, older, newer = x * x, descending[0], descending[1]
    for at in range(2, len(descending)):
        older, newer = newer, older * square + descending[at]
    return older * x + newer


@in_each_precision
def _split_twos(real: Any, whole: Any) -> Function:
    """2 ** twos as power * (1 + excess)."""
    digits, bias, terms = np.finfo(real).nmant, np.finfo(real).maxexp - 1, _EXP_TERMS[real]
    rounder = real(1.5 * 2.0**digits)
    taylor = Polynomial([math.log(2) ** k / math.factorial(k) for k in range(1, terms + 3)])
    # Dropping Chebyshev's last terms, and not Taylor's, saves a term at the same error.
    shortened = taylor.convert(kind=Chebyshev, domain=[-0.5, 0.5]).truncate(terms)
    series = _descending(shortened.convert(kind=Polynomial).coef, real)

    def split_twos(twos: Any) -> tuple[Any, Any]:
        shifted = real(twos + rounder)  # which leaves the nearest integer in its lowest bits
        fraction = twos - (shifted - rounder)
        power = whole((shifted.view(whole) + bias) << digits).view(real)
        return power, fraction * _polynomial(fraction, series)

    return split_twos


def _range_of_twos(real: Any) -> tuple[Any, Any, Any]:
    """The binary logarithm of e, and the lowest and highest powers of two that are used."""
    bias = np.finfo(real).maxexp - 1
    return real(1 / math.log(2)), real(2 - bias), real(bias - 2)


@in_each_precision
def _in_twos(real: Any, whole: Any) -> Function:
    """x / log(2), held within the range of normal numbers."""
    per_two, lowest, highest = _range_of_twos(real)

    def in_twos(x: Any) -> Any:
        twos = x * per_two
        twos = lowest if lowest > twos else twos  # in this order, NaN stays NaN
        return highest if highest < twos else twos

    return in_twos


@inlined
def power_of_two(twos: Any) -> Any:
    """The quickest exponential. The result must be a normal number."""
    power, excess = _split_twos(twos)
    return power + power * excess


@inlined
def bounded_exp(x: Any) -> Any:
    """Quicker than `exp`: it never reaches zero or infinity."""
    return power_of_two(_in_twos(x))


@in_each_precision
def exp(real: Any, whole: Any) -> Function:
    (per_two, lowest, highest), infinity = _range_of_twos(real), real(np.inf)

    def exp(x: Any) -> Any:
        value = bounded_exp(x)
        return ZERO if x * per_two < lowest else infinity if x * per_two > highest else value

    return exp


@inlined
def expm1(x: Any) -> Any:
    """Of zero or less."""
    power, excess = _split_twos(_in_twos(x))
    return power * excess + (power - ONE)


@in_each_precision
def log(real: Any, whole: Any) -> Function:
    """Of a positive, finite number."""
    digits, log_two = np.finfo(real).nmant, real(math.log(2))
    root_half = int(real(math.sqrt(0.5)).view(whole))
    series = _descending([2 / (2 * k + 1) for k in range(_LOG_TERMS[real])], real)

    def log(x: Any) -> Any:
        bits = real(x).view(whole)
        exponent = whole(bits - root_half) >> digits
        mantissa = whole(bits - (exponent << digits)).view(real)
        ratio = (mantissa - ONE) / (mantissa + ONE)
        return real(np.int32(exponent)) * log_two + ratio * _polynomial(ratio * ratio, series)

    return log


@in_each_precision
def scaled_normal_tail(real: Any, whole: Any) -> Function:
    """The normal probability beyond x, times exp(x ** 2 / 2), for an x that is not negative."""

    def smooth_part(s: Any) -> Any:
        t = (s + 1) / 2
        return special.erfcx((3 / t - 3) / math.sqrt(2)) / (2 * t)

    terms = Chebyshev.interpolate(smooth_part, _TAIL_DEGREE[real]).convert(kind=Polynomial).coef
    # In two halves, since the compiler would not unroll so long a loop.
    even, odd, three = _descending(terms[::2], real), _descending(terms[1::2], real), real(3)

    def scaled_normal_tail(x: Any) -> Any:
        t = three / (three + x)
        s = t + t - ONE
        return t * (_polynomial(s * s, even) + s * _polynomial(s * s, odd))

    return scaled_normal_tail


@inlined
def normal_tail(x: Any) -> Any:
    """The normal probability beyond a number that is not negative."""
    return scaled_normal_tail(x) * exp(-HALF * x * x)


_SINE = _descending(
    [(-1) ** (k // 2) * (np.pi / 2) ** k / math.factorial(k) for k in range(1, 12, 2)], np.float32
)


@inlined
def sine(x: Any) -> Any:
    """Of an angle in quarter turns, from -1 to 1, in single precision."""
    return x * _polynomial(x * x, _SINE)
