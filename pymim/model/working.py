"""A maximum-likelihood fit as weighted least squares, from which its covariances follow.

Coefficients are the whitened ones, and the information is the expected one, as in R's `glm`.
"""

from dataclasses import dataclass

import numpy as np

from pymim.model.newton import full_fit
from pymim.models.regression import Regression, once_for_each
from pymim.outcomes.kind import OutcomeKind
from pymim.support.arrays import Array

_FULL_LEVERAGE = 1 - 1e-8


@dataclass(frozen=True, eq=False)
class Working:
    family: OutcomeKind
    whitened: Array
    aux: Array  # ones, where the scale is free
    mu: Array
    variance: Array  # of each outcome, under `aux`
    root_weight: Array
    residuals: Array  # Pearson's
    orthonormal: Array  # (rows, columns), spanning the weighted design
    root: Array  # the weighted design is `orthonormal @ inverse(root)`
    leverage: Array

    @property
    def residual_df(self) -> int:
        return len(self.mu) - len(self.whitened)

    def model_covariance(self, aux: Array | None = None) -> Array:
        """Under `aux`, or else as R's `vcov` gives it."""
        if aux is not None:
            ratio = self.variance / _variance(self.family, self.mu, aux)
            information = (self.orthonormal.T * ratio) @ self.orthonormal
            return self.root @ np.linalg.solve(information, self.root.T)
        scale = self.residuals @ self.residuals / self.residual_df
        return (scale if self.family.has_free_scale else 1) * self.root @ self.root.T

    def unshrunk(self, values: Array, clusters: Array | None) -> Array:
        """Undoes the fit's pull on each row (HC2), or on each cluster (Bell and McCaffrey's)."""
        if clusters is None:
            return values * _unshrinking(self.leverage)
        adjusted = np.empty(len(values))
        for rows in _rows_by_cluster(clusters):
            basis, roots, _ = np.linalg.svd(self.orthonormal[rows], full_matrices=False)
            parts = np.einsum("crk,cr->ck", basis, values[rows])
            gains = _unshrinking(roots**2) - 1
            adjusted[rows] = values[rows] + np.einsum("crk,ck->cr", basis, parts * gains)
        return adjusted

    def adjusted_residuals(self, clusters: Array | None) -> Array:
        return self.unshrunk(self.residuals, clusters)

    def influence(self, clusters: Array | None) -> Array:
        """(rows, columns): summed within clusters, its cross-product is the sandwich."""
        return (self.orthonormal * self.adjusted_residuals(clusters)[:, None]) @ self.root.T

    def sandwich(self, clusters: Array | None) -> Array:
        return cross_product(self.influence(clusters), clusters)


def _variance(family: OutcomeKind, mu: Array, aux: Array) -> Array:
    return np.maximum(family.variance(mu, aux), 1e-300)


def _unshrinking(leverage: Array) -> Array:
    """A row that the model fits by itself has no residual to go by, and adds nothing."""
    return np.where(leverage < _FULL_LEVERAGE, np.maximum(1 - leverage, 1e-300) ** -0.5, 0)


def _rows_by_cluster(clusters: Array) -> list[Array]:
    """For each size of cluster, (clusters, rows)."""
    order = np.argsort(clusters, kind="stable")
    sizes = np.bincount(clusters)[clusters[order]]
    return [order[sizes == size].reshape(-1, size) for size in np.unique(sizes)]


def cluster_sums(values: Array, clusters: Array | None) -> Array:
    """(clusters, columns) from (rows, columns). Without clusters, each row is its own."""
    if clusters is None:
        return values
    return np.column_stack([np.bincount(clusters, column) for column in values.T])


def cross_product(influence: Array, clusters: Array | None) -> Array:
    """(columns, columns) from (rows, columns), with rows first summed within clusters."""
    sums = cluster_sums(influence, clusters)
    return sums.T @ sums


@once_for_each
def working_fit(regression: Regression) -> Working:
    """Raises EstimationError where maximum likelihood has no finite fit."""
    family, fit = regression.family, full_fit(regression)
    aux = np.ones(len(fit.aux)) if family.has_free_scale else fit.aux
    eta = regression.whitened @ fit.whitened + regression.offset
    mu = family.mean(eta.copy())
    variance = _variance(family, mu, aux)
    # A risk that rounds to 0 or 1 carries no information.
    root_weight = np.where(variance > 1e-300, family.mean_slope(eta) / np.sqrt(variance), 0)
    weighted = regression.whitened * root_weight[:, None]
    root = np.linalg.inv(np.linalg.cholesky(weighted.T @ weighted)).T
    orthonormal = weighted @ root
    return Working(
        family,
        fit.whitened,
        aux,
        mu,
        variance,
        root_weight,
        (regression.y - mu) / np.sqrt(variance),
        orthonormal,
        root,
        np.einsum("ij,ij->i", orthonormal, orthonormal),
    )
