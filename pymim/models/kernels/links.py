"""Inverse links, in place."""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymim.models.kernels.compiling import Kernel
from pymim.models.kernels.elementary import ONE, ZERO, exp, expm1, log, normal_tail
from pymim.support.arrays import Array

_FEWEST = 2**12  # numbers for which a kernel repays its call

PLAIN: dict[str, Callable[[Array], Array]] = {
    "log": np.exp,
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
    "softplus": lambda eta: np.logaddexp(0, eta),
}


@Kernel
def _log(eta: Array) -> None:
    for at in range(len(eta)):
        eta[at] = exp(eta[at])


@Kernel
def _logit(eta: Array) -> None:
    for at in range(len(eta)):
        eta[at] = ONE / (ONE + exp(-eta[at]))


@Kernel
def _probit(eta: Array) -> None:
    for at in range(len(eta)):
        tail = normal_tail(abs(eta[at]))
        eta[at] = ONE - tail if eta[at] > ZERO else tail


@Kernel
def _cloglog(eta: Array) -> None:
    for at in range(len(eta)):
        eta[at] = -expm1(-exp(eta[at]))


@Kernel
def _softplus(eta: Array) -> None:
    for at in range(len(eta)):
        x = eta[at]
        small = exp(-abs(x))
        grown = ONE + small  # whose rounding the last term undoes
        eta[at] = (ZERO if x < ZERO else x) + log(grown) + (small - (grown - ONE))


_KERNELS = dict(zip(PLAIN, (_log, _logit, _probit, _cloglog, _softplus), strict=True))


def inverse_link(link: str, eta: Array) -> Array:
    """It may overwrite `eta`."""
    if eta.size < _FEWEST or not eta.flags.carray:
        with np.errstate(over="ignore"):
            return PLAIN[link](eta)
    _KERNELS[link](eta.reshape(-1))
    return eta
