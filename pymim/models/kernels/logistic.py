"""A thin logistic model's risks, summed or drawn from as they are worked out."""

from dataclasses import dataclass

import numpy as np

from pymim.models.kernels.compiling import Kernel, Terms, contiguous
from pymim.models.kernels.elementary import ONE, ZERO, add_in_any_order, power_of_two
from pymim.models.kernels.sums import FACTORS, THIN
from pymim.models.kernels.variates import is_event, random_bits
from pymim.support.arrays import Array

_SIZES = (3, 6, THIN)  # terms are padded to one of these, so that few versions are compiled
_STRIP = 512  # points, so that they stay in the fastest cache
_WIDEST = 80  # a linear predictor whose exponential single precision still holds
_FLOOR = np.float32(-100)  # a binary logarithm below which a term adds nothing


@Kernel
def _moments(terms: Terms, coefficients: Array, design: Array, weights: Array, out: Array) -> None:
    for draw in range(coefficients.shape[0]):
        total = square = ZERO
        for row in range(design.shape[1]):
            eta = ZERO
            for k in range(len(terms)):
                eta += coefficients[draw, k] * design[k, row]
            risk = ONE / (ONE + power_of_two(eta))
            total = add_in_any_order(total, weights[row] * risk)
            square = add_in_any_order(square, weights[row] * risk * risk)
        out[0, draw], out[1, draw] = total, square


@Kernel
def _events(
    terms: Terms, coefficients: Array, design: Array, bits: Array, y: Array, out: Array
) -> None:
    for draw in range(y.shape[0]):
        total, count = ZERO, np.int32(0)
        for row in range(y.shape[1]):
            eta = ZERO
            for k in range(len(terms)):
                eta += coefficients[draw, k] * design[k, row]
            risk = ONE / (ONE + power_of_two(eta))
            y[draw, row] = event = is_event(bits[draw, row], risk)
            total, count = add_in_any_order(total, risk), np.int32(count + event)
        out[0, draw], out[1, draw] = count, total


@dataclass(frozen=True, eq=False)
class LogisticRisks:
    coefficients: Array  # (draws, terms), of the binary logarithm of the odds against
    design: Array  # (terms, rows), in the same precision

    def __getitem__(self, draws: slice) -> "LogisticRisks":
        return LogisticRisks(self.coefficients[draws], self.design)

    def of_first_rows(self, count: int) -> "LogisticRisks":
        return LogisticRisks(self.coefficients, contiguous(self.design[:, :count], None))

    def moments(self, weights: Array | None) -> Array:
        """(2, draws): the weighted sums over rows of the risks, and of their squares."""
        (terms, rows), dtype = self.design.shape, self.design.dtype
        given = np.ones(rows, dtype) if weights is None else np.full(rows, weights, dtype)
        out = np.empty((2, len(self.coefficients)))
        _moments(tuple(range(terms)), self.coefficients, self.design, given, out)
        return out

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """In single precision: events (draws, rows), and each draw's number and expected number."""
        (terms, rows), draws = self.design.shape, len(self.coefficients)
        y, sums = np.empty((draws, rows), np.uint8), np.empty((2, draws))
        bits = random_bits(rng, y.size).reshape(y.shape)
        _events(tuple(range(terms)), self.coefficients, self.design, bits, y, sums)
        return y.view(bool), sums[0], sums[1]


def logistic_risks(
    design: Array, offset: Array, coefficients: Array, dtype: type
) -> LogisticRisks | None:
    """From a design (columns, rows) and coefficients (draws, columns). None if there are too many
    terms for the kernels, or a risk may underflow."""
    columns, design = len(design), np.vstack([design, offset]) if offset.any() else design
    if len(design) > 2 * THIN:
        return None
    # Under one arm, interactions repeat other columns, so fewer terms span them all.
    basis = np.linalg.eigh(design @ design.T)[1]
    rotated = basis.T @ design
    reach = np.abs(rotated).max(axis=1)
    used = np.flatnonzero(reach > 1e-12 * reach.max())
    folded = coefficients @ basis[:columns, used] + basis[columns:, used].sum(axis=0)
    if not 0 < len(used) <= THIN or (np.abs(folded) @ reach[used] > _WIDEST).any():
        return None
    terms = next(size for size in _SIZES if size >= len(used))
    left: Array = np.zeros((len(folded), terms), dtype)
    right: Array = np.zeros((terms, design.shape[1]), dtype)
    left[:, : len(used)], right[: len(used)] = folded / -np.log(2), rotated[used]
    return LogisticRisks(left, right)


@Kernel
def _softplus_parts(
    terms: Terms, signed: Array, points: Array, work: Array, products: Array, linear: Array
) -> None:
    for row in range(signed.shape[0]):
        part = row // FACTORS
        for point in range(points.shape[1]):
            x = ZERO
            for k in range(len(terms)):
                x += signed[row, k] * points[k, point]
            work[point] = _FLOOR if -abs(x) < _FLOOR else -abs(x)
            linear[part, point] += ZERO if x < ZERO else x
        # In a loop of its own, whose shorter steps the processor can overlap.
        for point in range(points.shape[1]):
            products[part, point] *= ONE + power_of_two(work[point])


def softplus_of_products(signed: Array, points: Array) -> Array:
    """For each point, the sum over rows of log(1 + exp(signed @ point)), in single precision."""
    (rows, columns), total = signed.shape, np.empty(len(points))
    terms = next(size for size in _SIZES if size >= columns)
    left, work = np.zeros((rows, terms), np.float32), np.empty(_STRIP, np.float32)
    left[:, :columns] = signed / np.log(2)
    for start in range(0, len(points), _STRIP):
        own = points[start : start + _STRIP]
        right, shape = np.zeros((terms, len(own)), np.float32), (-(-rows // FACTORS), len(own))
        right[:columns] = own.T
        products, linear = np.ones(shape, np.float32), np.zeros(shape, np.float32)
        _softplus_parts(tuple(range(terms)), left, right, work, products, linear)
        logs, powers = (part.sum(axis=0, dtype=float) for part in (np.log(products), linear))
        total[start : start + _STRIP] = logs + powers * np.log(2)
    return total
