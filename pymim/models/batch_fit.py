"""Maximum likelihood for a GLM under many sets of row weights, starting from the full fit."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymim.models.kernels.sums import product
from pymim.models.regression import Regression
from pymim.support.arrays import Array

_ITERATIONS = 10
_LAST_STEP = 1e-4  # Newton squares it, so the fit is then good to about 1e-8
_LONG_STEP = _LAST_STEP**0.5  # the step after a longer one is seldom the last
_WILD_STEP = 3
_LOST_INFORMATION = 15  # in its log determinant: a level has no rows left
_MOST_PRODUCTS = 20_000_000


def column_products(design: Array) -> tuple[Array, Array]:
    """From (rows, columns): the products of each pair, (rows, pairs), and where each entry of a
    symmetric matrix stands among the pairs, (columns, columns)."""
    first, second = np.triu_indices(design.shape[1])
    positions = np.zeros((design.shape[1],) * 2, dtype=int)
    positions[first, second] = positions[second, first] = np.arange(len(first))
    return design[:, first] * design[:, second], positions


@dataclass(frozen=True, eq=False)
class _Rows:
    """A regression's data in one precision."""

    y: Array
    design: Array  # (rows, columns)
    transposed: Array
    products: Array  # (rows, pairs)
    offset: Array
    aux: Array


class BatchFitter:
    def __init__(
        self, regression: Regression, derivatives: Callable[..., Any], refits_aux: bool
    ) -> None:
        """`derivatives` is the family's `weighted_derivatives`."""
        self.regression, self.derivatives = regression, derivatives
        self.full = full = regression.finite_maximum
        design, family = regression.whitened, regression.family
        pairs = design.shape[1] * (design.shape[1] + 1) // 2
        # A dispersion that must be refitted goes one fit at a time.
        self.batched = not refits_aux and len(design) * pairs <= _MOST_PRODUCTS
        if not self.batched:
            return
        products, self.positions = column_products(design)
        transposed = np.ascontiguousarray(design.T)
        parts = (regression.y, design, transposed, products, regression.offset, full.aux)
        self.rough, self.exact = (
            _Rows(*(np.asarray(part, dtype) for part in parts))
            for dtype in (np.float32, np.float64)
        )
        eta = design @ full.whitened + regression.offset
        score, curvature = family.derivatives(regression.y, eta, full.aux)
        self.at_start = np.column_stack([design * score[:, None], products * curvature[:, None]])
        self.least_information = np.linalg.slogdet(full.information)[1] - _LOST_INFORMATION

    def _sums(self, rows: _Rows, whitened: Array, weights: Array) -> tuple[Array, Array]:
        """Each fit's gradient, (fits, columns), and its packed information, (fits, pairs)."""
        dtype = rows.design.dtype
        eta = product(whitened.astype(dtype), rows.transposed)
        if rows.offset.any():
            eta += rows.offset
        score, curvature = self.derivatives(rows.y, eta, rows.aux, np.asarray(weights, dtype))
        return (score @ rows.design).astype(float), (curvature @ rows.products).astype(float)

    def _newton(self, weights: Array) -> tuple[Array, Array]:
        """Whitened coefficients, and which have converged.

        Long steps are taken in single precision, which is faster, and the last one never is.
        """
        family, rows = self.regression.family, self.exact
        whitened = np.tile(self.full.whitened, (len(weights), 1))
        converged, active = np.zeros(len(weights), dtype=bool), np.arange(len(weights))
        gradient, packed = np.split(weights @ self.at_start, [whitened.shape[1]], axis=1)
        for iteration in range(_ITERATIONS):
            information = packed[:, self.positions]
            if iteration == 0 or iteration > 3:
                kept = np.linalg.slogdet(information)[1] > self.least_information
                active, information, gradient = active[kept], information[kept], gradient[kept]
            step = np.linalg.solve(information, gradient[..., None])[..., 0]
            whitened[active] += step
            length = np.abs(step).max(axis=1)
            if family.is_quadratic:
                converged[active] = np.isfinite(length)
                break
            if rows is self.exact:
                converged[active] = length < _LAST_STEP
            going = ~converged[active] & (length < _WILD_STEP)
            active = active[going]
            if not len(active):
                break
            rows = self.rough if length[going].mean() > _LONG_STEP else self.exact
            own = weights if len(active) == len(weights) else weights[active]
            gradient, packed = self._sums(rows, whitened[active], own)
        return whitened, converged

    def fit(self, weights: Array) -> tuple[Array, Array]:
        """Whitened coefficients (fits, columns), NaN where a fit failed; and which are
        separated."""
        regression = self.regression
        whitened = np.empty((len(weights), len(regression.basis)))
        done, separated = np.zeros((2, len(weights)), dtype=bool)
        if self.batched:
            with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
                whitened, done = self._newton(weights)
        for at in np.flatnonzero(~done):
            fit = regression.refit(weights[at])
            whitened[at] = fit.whitened if fit else np.nan
            separated[at] = bool(fit and fit.escape is not None)
        return whitened, separated
