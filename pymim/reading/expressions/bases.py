"""R's `scale`, `poly`, `bs` and `ns`. Each learns from the trial and returns a function that
replays what it learnt on any other rows."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from pymim import limits
from pymim.errors import InputError
from pymim.reading.expressions.values import Basis
from pymim.support.arrays import Array

Replay = Callable[[Array], Array | Basis]


def _whole(value: Any, what: str) -> int:
    number = np.ravel(value)
    if len(number) != 1 or not 1 <= number[0] <= limits.BASIS_COLUMNS or number[0] % 1:
        raise InputError(f"{what} must be a whole number from 1 to {limits.BASIS_COLUMNS}.")
    return int(number[0])


def _numbered(values: Array) -> Basis:
    count = values.shape[1]
    return Basis(values, tuple(str(j + 1) for j in range(count)) if count > 1 else ("",))


def _standardize(center: float, spread: float, x: Array) -> Array:
    return (x - center) / spread


def learn_scale(x: Array, center: Any = True, scale: Any = True) -> Replay:
    middle = (x.mean() if center else 0.0) if isinstance(center, bool) else np.ravel(center)[0]
    if isinstance(scale, bool):
        spread = np.sqrt(np.sum((x - middle) ** 2) / (len(x) - 1)) if scale else 1.0
    else:
        spread = np.ravel(scale)[0]
    return functools.partial(_standardize, middle, spread)


def _polynomials(degree: int, raw: bool, state: dict[str, Any], x: Array) -> Basis:
    from formulaic.transforms import poly

    return _numbered(np.array(poly(x, degree, raw=raw, _state=state)))


def learn_poly(x: Array, degree: Any = 1, raw: Any = False) -> Replay:
    degree = _whole(degree, "The degree of poly()")
    if not raw and degree >= len(np.unique(x)):
        raise InputError(
            f"poly() of degree {degree} needs more than {degree} distinct values. Lower the degree."
        )
    replay = functools.partial(_polynomials, degree, bool(raw), {})
    replay(x)  # the first call fills the state
    return replay


def _b_splines(x: Array, inner: Any, count: int, boundary: Any, degree: int) -> Any:
    """All B-splines of a degree, with knots at quantiles unless `inner` gives them."""
    from scipy.interpolate import BSpline

    ends = np.array([x.min(), x.max()]) if boundary is None else np.sort(boundary)
    if len(ends) != 2:
        raise InputError("Boundary.knots takes two numbers, such as c(0, 100).")
    if inner is None:
        inside = x[(x >= ends[0]) & (x <= ends[1])]
        probabilities = np.linspace(0, 1, max(count, 0) + 2)[1:-1]
        inner = np.quantile(inside, probabilities) if len(inside) else ends
    inner = np.sort(inner)
    if ends[0] == ends[1] or np.any((inner <= ends[0]) | (inner >= ends[1])):
        raise InputError(
            "A spline's knots must lie strictly between its boundary knots, and tied values can "
            "put one on the boundary. Lower df, or give knots = c(...)."
        )
    knots = np.concatenate([np.repeat(ends[0], degree + 1), inner, np.repeat(ends[1], degree + 1)])
    return BSpline(knots, np.eye(len(knots) - degree - 1), degree)


def _without_first(splines: Any, x: Array) -> Basis:
    return _numbered(splines(x)[:, 1:])


def learn_bs(
    x: Array, df: Any = None, knots: Any = None, degree: Any = 3, boundary: Any = None
) -> Replay:
    degree = _whole(degree, "The degree of bs()")
    count = 0 if df is None else _whole(df, "The df of bs()") - degree
    return functools.partial(_without_first, _b_splines(x, knots, count, boundary, degree))


def _natural(splines: Any, rotation: Array, x: Array) -> Basis:
    inside = np.clip(x, splines.t[0], splines.t[-1])
    values = splines(inside) + (x - inside)[:, None] * splines(inside, 1)
    return _numbered(values[:, 1:] @ rotation)


def learn_ns(x: Array, df: Any = None, knots: Any = None, boundary: Any = None) -> Replay:
    count = 0 if df is None else _whole(df, "The df of ns()") - 1
    splines = _b_splines(x, knots, count, boundary, 3)
    # Natural splines are the combinations with no curvature at either boundary. The Householder
    # basis of that null space is the one R has, which matters: priors are set column by column.
    curvature = splines(splines.t[[0, -1]], 2)[:, 1:]
    rotation = np.linalg.qr(curvature.T, mode="complete").Q[:, 2:]
    return functools.partial(_natural, splines, rotation)


def polynomial_contrasts(count: int) -> Basis:
    """R's `contr.poly`, the coding of an ordered factor."""
    values = _polynomials(count - 1, False, {}, np.arange(1.0, count + 1)).values
    names = (".L", ".Q", ".C", *(f"^{power}" for power in range(4, count)))
    return Basis(values, names[: count - 1])
