"""Stands in for NumPy's generator, so that Python's own code runs on R's random numbers."""

from typing import Any, cast

import numpy as np

from pymim.support.arrays import Array


class _Replay:
    def __init__(self, variates: dict[str, Array]) -> None:
        self.variates = variates
        self.bit_generator = self

    def standard_normal(self, shape: Any) -> Array:
        return self.variates["normal"].reshape(shape).copy()

    def chisquare(self, df: float, shape: Any) -> Array:
        return self.variates["chi_squared"].reshape(shape)

    def standard_exponential(self, shape: Any) -> Array:
        return -np.log(self.random(shape))

    def random(self, shape: Any) -> Array:
        return self.variates["uniform"].reshape(shape)

    def random_raw(self, size: int) -> Array:
        """Two uniforms in each 64-bit word."""
        halves = (self.variates["uniform"].ravel() * 2.0**32).astype(np.uint32)
        return np.resize(halves, 2 * size).view(np.uint64)


def replaying(variates: dict[str, Array]) -> np.random.Generator:
    """`variates` has any of `normal`, `chi_squared` and `uniform`."""
    return cast(np.random.Generator, _Replay(variates))
