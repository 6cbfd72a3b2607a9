"""Inverse links, in place."""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymim.kernels.loading import run
from pymim.support.arrays import Array

_FEWEST = 4096  # numbers for which a kernel repays its call

PLAIN: dict[str, Callable[[Array], Array]] = {
    "log": np.exp,
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
    "softplus": lambda eta: np.logaddexp(0, eta),
}


def inverse_link(link: str, eta: Array) -> Array:
    """It may overwrite `eta`."""
    if eta.size < _FEWEST or not (eta.flags.c_contiguous and eta.flags.writeable):
        with np.errstate(over="ignore"):
            return PLAIN[link](eta)
    run(f"{link}_{eta.dtype.char}", eta, eta.size)
    return eta
