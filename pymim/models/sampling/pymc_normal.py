"""The standard normal's functions, and the digamma function, for PyMC's models.

PyTensor builds its own on SciPy's compiled functions, and Numba cannot cache a model that calls
those.
"""

import hashlib
import math
from collections.abc import Callable
from typing import Any

import numba
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key
from pytensor.tensor.elemwise import Elemwise

from pymim.models.regression import Tensor

_EDGE = 1e-12
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class _Function(ps.UnaryScalarOp):
    """A function of one number, which Python and Numba can both run."""

    impl: Callable[[float], float]
    output_types_preference = staticmethod(ps.upgrade_to_float)

    def c_code(self, *_: Any, **__: Any) -> str:
        raise NotImplementedError  # PyTensor then runs `impl`


class _LogCdf(_Function):
    @staticmethod
    def impl(x: float) -> float:
        if x > -25:  # erfc underflows not far past this
            return math.log(0.5 * math.erfc(-x * math.sqrt(0.5)))
        t = 1 / (x * x)
        series = 1 - t * (1 - 3 * t * (1 - 5 * t * (1 - 7 * t * (1 - 9 * t))))
        return math.log(series) - math.log(-x) - 0.5 * x * x - _LOG_ROOT_TWO_PI

    def L_op(self, inputs: Tensor, outputs: Tensor, slopes: Tensor) -> Any:
        return [slopes[0] * ps.exp(-0.5 * inputs[0] * inputs[0] - _LOG_ROOT_TWO_PI - outputs[0])]

    pullback = L_op  # its name from PyTensor 3 on


class _Quantile(_Function):
    @staticmethod
    def impl(p: float) -> float:
        """Hastings's approximation, good to 5e-4, corrected by the quantile's Taylor series."""
        tail = min(p, 1 - p)
        t = math.sqrt(-2 * math.log(tail))
        above = 2.515517 + t * (0.802853 + t * 0.010328)
        x = above / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308))) - t
        u = (tail - 0.5 * math.erfc(-x * math.sqrt(0.5))) * math.exp(0.5 * x * x + _LOG_ROOT_TWO_PI)
        x += u * (1 + u * (x / 2 + u * ((2 * x * x + 1) / 6 + u * x * (6 * x * x + 7) / 24)))
        return x if p < 0.5 else -x

    def L_op(self, inputs: Tensor, outputs: Tensor, slopes: Tensor) -> Any:
        return [slopes[0] * ps.exp(0.5 * outputs[0] * outputs[0] + _LOG_ROOT_TWO_PI)]

    pullback = L_op


class _Digamma(_Function):
    @staticmethod
    def impl(x: float) -> float:
        """The recurrence up to 10, then the asymptotic series."""
        if not x > 0:
            return math.nan
        below = 0.0
        while x < 10:
            below += 1 / x
            x += 1
        t = 1 / (x * x)
        series = t * (1 / 12 - t * (1 / 120 - t * (1 / 252 - t * (1 / 240 - t / 132))))
        return math.log(x) - 0.5 / x - series - below


@register_funcify_and_cache_key(_Function)
def _for_numba(op: _Function, **_: Any) -> tuple[Callable[[float], float], str]:
    # A changed function must be compiled again. So must a moved one: the cache imports its module.
    code = op.impl.__code__
    key = hashlib.sha256(repr((__name__, code.co_code, code.co_consts, code.co_names)).encode())
    return numba.njit(op.impl, error_model="numpy"), key.hexdigest()


log_normal_cdf = Elemwise(_LogCdf())
digamma = Elemwise(_Digamma())


def normal_quantile(probability: Tensor) -> Tensor:
    return Elemwise(_Quantile())(pt.clip(probability, _EDGE, 1 - _EDGE))
