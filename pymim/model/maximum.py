"""What Newton's method finds, and when it stops."""

from dataclasses import dataclass

import numpy as np

from pymim.support.arrays import Array

ITERATIONS = 100
CONVERGED = 1e-13  # in Newton's decrement: twice the log density still to be gained
FLAT = 1e-8
# In the linear predictor. Under separation a step is about 1, but only 0.03 in cloglog's upper
# tail.
RUNNING_OFF = 0.01


@dataclass(frozen=True, eq=False)
class Maximum:
    whitened: Array
    information: Array  # minus the Hessian in the whitened coefficients
    aux: Array
    aux_information: Array  # minus the curvature in each, as it is sampled
    converged: bool
    escape: Array | None  # under separation, the whitened direction in which the fit runs off
    covariance: Array | None = None  # of `point`, where all its parts were fitted together

    @property
    def point(self) -> Array:
        return np.append(self.whitened, self.aux)
