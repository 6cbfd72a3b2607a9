"""The standard normal's functions, for PyMC's models."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymim.outcomes.kind import Tensor

_EDGE = 1e-12


def log_normal_cdf(x: Tensor) -> Tensor:
    return pm.logcdf(pm.Normal.dist(), x)


def normal_quantile(probability: Tensor) -> Tensor:
    return -np.sqrt(2) * pt.erfcinv(2 * pt.clip(probability, _EDGE, 1 - _EDGE))
