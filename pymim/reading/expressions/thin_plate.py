"""mgcv's `s()`: a thin plate regression spline of one covariate (Wood 2003).

It is written as a line, and as curves whose penalty is the sum of their squared coefficients.
"""

from dataclasses import dataclass

import numpy as np

from pymim.errors import InputError, listing
from pymim.reading.expressions.syntax import Call, Node, Number, deparse
from pymim.reading.expressions.values import MISSING, Basis, Column, Factor, as_factor, raw
from pymim.support.arrays import Array

_DEFAULT_SIZE, _SMALLEST, _LARGEST = 10, 3, 50
_MOST_KNOTS = 200
_ROWS_AT_ONCE = 20_000


def smooth_arguments(node: Call) -> tuple[Node, int, Node | None]:
    """The covariate, k and `by`. As in mgcv, the last two must be named."""
    given = dict(zip(node.keywords, node.arguments, strict=True))
    if len(given) < len(node.arguments) or "" not in given or given.keys() - {"", "k", "by"}:
        raise InputError(
            f"{deparse(node)} is not supported: a smooth has one covariate, and mgcv's default "
            "basis. Write s(x), s(x, k = 6) or s(x, by = trt)."
        )
    size = given.get("k", Number(_DEFAULT_SIZE))
    if not isinstance(size, Number) or size.value not in range(_SMALLEST, _LARGEST + 1):
        raise InputError(
            f"In {deparse(node)}, k must be a whole number from {_SMALLEST} to {_LARGEST}."
        )
    return given[""], int(size.value), given.get("by")


def _radial(x: Array, knots: Array) -> Array:
    distances = np.abs(x[:, None] - knots)
    return distances * distances * distances


def _curves(x: Array, knots: Array, weights: Array) -> Array:
    parts = np.split(x, range(_ROWS_AT_ONCE, len(x), _ROWS_AT_ONCE))
    return np.concatenate([_radial(part, knots) @ weights for part in parts])


@dataclass(frozen=True, eq=False)
class ThinPlate:
    """For each level, the line's column and then the curves'."""

    name: str
    centre: float
    spread: float
    knots: Array
    weights: Array  # (knots, curves)
    trend: Array  # (2, curves): the constant and slope that are taken out of each curve
    levels: tuple[str, ...]  # empty without `by`

    @property
    def width(self) -> int:
        """The columns of one level."""
        return 1 + self.weights.shape[1]

    def __call__(self, x: Array, by: Column | None = None) -> Basis:
        x = (x - self.centre) / self.spread
        curves = _curves(x, self.knots, self.weights) - self.trend[0] - np.outer(x, self.trend[1])
        values = np.column_stack([x, curves])
        suffixes = (".linear", *(f".{j}" for j in range(1, self.width)))
        if by is None:
            return Basis(values, suffixes)
        codes = as_factor(by).recoded(self.levels).codes
        if (codes == MISSING).any():
            raise InputError(
                f"{self.name} has curves for {listing(self.levels)}, and a row to predict has "
                "another value. Merge levels, or leave such rows out."
            )
        return Basis(
            np.hstack([values * (codes == at)[:, None] for at in range(len(self.levels))]),
            tuple(f"{level}{suffix}" for level in self.levels for suffix in suffixes),
        )


def _levels(name: str, by: Column | None) -> tuple[str, ...]:
    if by is None:
        return ()
    if not isinstance(by, Factor) and not np.isin(raw(by), (0, 1)).all():
        raise InputError(
            f"In {name}, `by` holds numbers other than 0 and 1, and a varying coefficient is not "
            "supported. For a curve at each value, wrap it in factor()."
        )
    return as_factor(by).used_levels()


def learn_thin_plate(name: str, x: Array, size: int, by: Column | None) -> ThinPlate:
    levels = _levels(name, by)
    groups = [x] if by is None else [x[as_factor(by).recoded([one]).codes == 0] for one in levels]
    if (fewest := min(len(np.unique(group)) for group in groups)) < size:
        raise InputError(
            f"{name} needs {size} distinct values{' in each level' if levels else ''}, and has "
            f"{fewest}. Lower k, or use the covariate as a plain term."
        )
    centre, spread = float(x.mean()), float(x.std())
    x = (x - centre) / spread
    knots = np.unique(x)
    if len(knots) > _MOST_KNOTS:
        knots = knots[np.linspace(0, len(knots) - 1, _MOST_KNOTS).round().astype(int)]
    values, vectors = np.linalg.eigh(_radial(knots, knots))
    largest = np.argsort(-np.abs(values))[:size]
    values, vectors = values[largest], vectors[:, largest]
    # Weights orthogonal to every line make the curves straight beyond the last knots.
    free = np.linalg.qr(vectors.T @ np.vander(knots, 2), mode="complete").Q[:, 2:]
    penalties, rotation = np.linalg.eigh((free.T * values) @ free)
    if penalties[0] <= 1e-13 * penalties[-1]:
        raise InputError(
            f"The values in {name} are too bunched for {size} columns. Lower k, or take logs."
        )
    weights = (vectors @ free @ rotation / np.sqrt(penalties))[:, ::-1]
    weights = weights * np.sign(weights[0])  # an eigenvector's sign differs between machines
    curves, line = _curves(x, knots, weights), np.vander(x, 2, increasing=True)
    trend = line.T @ curves / len(x)
    # So that tau is the prior's root mean square departure from a line, over the trial's rows.
    unit = np.sqrt(np.sum((curves - line @ trend) ** 2) / len(x))
    return ThinPlate(name, centre, spread, knots, weights / unit, trend / unit, levels)
