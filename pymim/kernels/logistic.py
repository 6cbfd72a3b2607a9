"""A thin logistic model's risks, summed or drawn from as they are worked out."""

from dataclasses import dataclass

import numpy as np

from pymim.kernels.loading import run
from pymim.kernels.sizes import FUSED
from pymim.kernels.variates import random_bits
from pymim.support.arrays import Array

_STRIP = 512  # points, so that they stay in the fastest cache
_WIDEST = 80  # a linear predictor whose exponential single precision still holds


@dataclass(frozen=True, eq=False)
class LogisticRisks:
    coefficients: Array  # (draws, terms), of the binary logarithm of the odds against
    design: Array  # (terms, rows), in the same precision

    def __getitem__(self, draws: slice) -> "LogisticRisks":
        return LogisticRisks(self.coefficients[draws], self.design)

    def of_first_rows(self, count: int) -> "LogisticRisks":
        return LogisticRisks(self.coefficients, np.ascontiguousarray(self.design[:, :count]))

    def moments(self, weights: Array | None) -> Array:
        """(2, draws): the weighted sums over rows of the risks, and of their squares."""
        (terms, rows), dtype = self.design.shape, self.design.dtype
        given = np.broadcast_to(1 if weights is None else weights, rows).astype(dtype)
        out = np.empty((2, len(self.coefficients)))
        name = f"risk_moments_{terms}_{dtype.char}"
        run(name, self.coefficients, self.design, given, out, out.shape[1], rows)
        return out

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """In single precision: events (draws, rows), and each draw's number and expected number."""
        (terms, rows), draws = self.design.shape, len(self.coefficients)
        y, sums = np.empty((draws, rows), np.uint8), np.empty((2, draws))
        bits = random_bits(rng, y.size)
        run(f"logistic_events_{terms}", self.coefficients, self.design, bits, y, sums, draws, rows)
        return y.view(bool), sums[0], sums[1]


def logistic_risks(
    coefficients: Array, design: Array, offset: Array, dtype: type
) -> LogisticRisks | None:
    """From coefficients (draws, columns) and a design (columns, rows). None if they are too many,
    or if a risk may underflow."""
    if offset.any():
        coefficients = np.column_stack([coefficients, np.ones(len(coefficients))])
        design = np.vstack([design, offset])
    if len(design) > 2 * FUSED[-1]:
        return None
    # Under one arm, its interactions repeat other columns, so fewer terms span them all.
    basis = np.linalg.eigh(design @ design.T)[1]
    rotated = basis.T @ design
    sizes = np.abs(rotated).max(axis=1)
    used = np.flatnonzero(sizes > 1e-12 * sizes.max())
    own = coefficients @ basis[:, used]
    if not 0 < len(used) <= FUSED[-1] or (np.abs(own) @ sizes[used] > _WIDEST).any():
        return None
    terms = next(size for size in FUSED if size >= len(used))
    left: Array = np.zeros((len(own), terms), dtype)
    right: Array = np.zeros((terms, design.shape[1]), dtype)
    left[:, : len(used)], right[: len(used)] = own / -np.log(2), rotated[used]
    return LogisticRisks(left, right)


def softplus_of_products(signed: Array, points: Array) -> Array:
    """For each point, the sum over rows of log(1 + exp(signed @ point)), in single precision."""
    terms = next(size for size in FUSED if size >= signed.shape[1])
    left, total = np.zeros((len(signed), terms), np.float32), np.zeros(len(points))
    left[:, : signed.shape[1]] = signed / np.log(2)
    right, work = np.zeros((terms, _STRIP), np.float32), np.empty((2, _STRIP), np.float32)
    for start in range(0, len(points), _STRIP):
        own = points[start : start + _STRIP]
        right = right if len(own) == _STRIP else np.zeros((terms, len(own)), np.float32)
        right[: signed.shape[1]] = own.T
        run(f"logistic_deviances_{terms}", left, right, *work, total[start:], len(left), len(own))
    return total
