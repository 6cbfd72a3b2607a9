"""Generalized linear models: their base class, and maximum likelihood for one fit or for many."""

import contextlib
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, cast

import numpy as np

from pymim.errors import InputError
from pymim.models.kernels.links import inverse_link
from pymim.models.kernels.sums import product
from pymim.models.priors import Prior, exponential, read_prior_for
from pymim.models.regression import (
    CONVERGED,
    FLAT,
    ITERATIONS,
    RUNNING_OFF,
    Family,
    Maximum,
    Refitter,
    Regression,
)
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


_AUX_STEP, _SLOPE_STEP = 1e-3, 1e-4  # of central differences
_FULL_LEVERAGE = 1 - 1e-8


class GlmFamily(Family):
    """A family whose mean is the inverse link of the linear predictor."""

    support: ClassVar[str]  # the values that it allows, in words

    sums_keep_variance: ClassVar[bool] = False  # a sum of outcomes is in the family too
    aux_moves_coefficients: ClassVar[bool] = False  # in a maximum-likelihood fit
    largest_log_aux: ClassVar[float] = np.inf
    statsmodels_family: ClassVar[str | None] = None

    def __init__(self, link: str | None = None) -> None:
        super().__init__(link)
        self.offset_is_exposure = self.link in ("log", "cloglog")

    @abstractmethod
    def supports(self, y: Array) -> Array: ...

    @abstractmethod
    def variance(self, mu: Array, aux: Array) -> Array: ...

    def mean(self, eta: Array) -> Array:
        return inverse_link(self.link, eta)

    def mean_slope(self, eta: Array) -> Array:
        """The derivative of `mean`."""
        if self.link == "log":
            return np.exp(eta)
        return (self.mean(eta + 1e-5) - self.mean(eta - 1e-5)) / 2e-5

    def weighted_derivatives(
        self, y: Array, eta: Array, aux: Array, weights: Array
    ) -> tuple[Array, Array]:
        """`derivatives`, times weights, for (fits, rows). It may overwrite `eta`."""
        score, curvature = self.derivatives(y, eta, aux)
        return score * weights, curvature * weights

    def kurtosis(self, mu: Array, aux: Array) -> Array | float:
        """Used only to judge how far the sandwich variance may differ from the model's."""
        return 3.0

    def start(self, y: Array) -> Array:
        """A linear predictor to start Newton's method from."""
        return np.log((y + y.mean()) / 2 + (1e-3 if y.max() == 0 else 0))

    def start_aux(self, y: Array, eta: Array) -> Array:
        return np.ones(len(self.aux_names))

    def aux_prior(self, given: str | None, outcome_scale: float) -> Prior:
        prior = read_prior_for(given, "The dispersion", ("laplace",)) or exponential(autoscale=True)
        if prior.location:
            raise InputError(
                f"The prior {given!r} has a location, which rstanarm would treat as a lower bound "
                f"on {self.aux_names[0]}. Use a location of 0."
            )
        return prior.scaled(1.0, 1.0, outcome_scale)

    def likelihood_slopes(self, regression: Regression) -> Callable[[Array], Array]:
        """The slope in aux is by differences. An inexact slope costs a Hamiltonian sampler some
        acceptances, and does not change its target."""
        design, y, offset = regression.whitened, regression.y, regression.offset
        likelihood = self.likelihood(design, y, offset) if self.aux_names else None
        nudges = _SLOPE_STEP * np.eye(len(regression.parameter_names))[design.shape[1] :]

        def slopes(points: Array) -> Array:
            whitened, log_aux = regression.split(points)
            eta = whitened @ design.T + offset
            scores = self.weighted_derivatives(y, eta, self.aux_at(log_aux), np.ones(1))[0]
            if likelihood is None:
                return scores @ design
            nudged = points + np.concatenate([nudges, -nudges])[:, None]
            above, below = likelihood(np.concatenate(nudged)).reshape(2, len(nudges), -1)
            return np.hstack([scores @ design, (above - below).T / (2 * _SLOPE_STEP)])

        return slopes

    def refitter(self, regression: Regression) -> Refitter:
        return BatchFitter(regression, self.weighted_derivatives, self.aux_moves_coefficients).fit

    def maximize(
        self, regression: Regression, *, with_priors: bool,
        weights: Array | None = None, start: Maximum | None = None,
    ) -> Maximum:  # fmt: skip
        objective = _Objective(regression, self, 1.0 if weights is None else weights, with_priors)
        design, y, mapping = regression.whitened, regression.y, regression.prior_basis
        if start is None:
            whitened = design.T @ (self.start(y) - regression.offset) / len(y)
            aux = self.start_aux(y, objective.eta(whitened))
        else:
            whitened, aux = start.whitened, start.aux
        fits_aux = with_priors or self.aux_moves_coefficients
        aux_information, aux_gain = np.zeros(len(aux)), 0.0
        with np.errstate(all="ignore"):
            for _ in range(ITERATIONS):
                eta = objective.eta(whitened)
                if fits_aux:
                    aux, aux_information, aux_gain = objective.improved_aux(eta, aux)
                locations, precisions = objective.normal_prior(whitened)
                pull = precisions * (locations - mapping @ whitened)
                score, curvature = self.derivatives(y, eta, aux)
                gradient = design.T @ (objective.weights * score) + mapping.T @ pull
                information = (design.T * (objective.weights * curvature)) @ design
                information += (mapping.T * precisions) @ mapping
                try:
                    step = np.linalg.solve(information, gradient)
                except np.linalg.LinAlgError:
                    break
                gain = float(gradient @ step)
                if not np.isfinite(gain):
                    break
                shift = design @ step
                reach = np.abs(shift if weights is None else shift[weights > 0]).max()
                # Long steps that gain nothing mean that the maximum is at infinity.
                if (
                    not with_priors
                    and not self.is_quadratic
                    and gain < FLAT
                    and reach > RUNNING_OFF
                ):
                    return Maximum(whitened, information, aux, aux_information, True, step)
                if gain < (FLAT if with_priors else CONVERGED) and aux_gain < FLAT:
                    return Maximum(whitened + step, information, aux, aux_information, True, None)
                length = 1.0
                if reach > 0.5 and not self.is_quadratic:
                    # Halve long steps until they climb; short ones cannot overshoot.
                    here, moved = objective.log_likelihood(eta, aux), mapping @ step
                    while length > 1e-6:
                        climb = objective.log_likelihood(eta + length * shift, aux) - here
                        if climb + length * moved @ (pull - length * precisions * moved / 2) >= 0:
                            break
                        length /= 2
                whitened = whitened + length * step
                if self.is_quadratic and not with_priors:
                    return Maximum(whitened, information, aux, aux_information, True, None)
        return Maximum(whitened, information, aux, aux_information, False, None)

    def likeliest_aux(self, regression: Regression) -> Array:
        """The maximum-likelihood aux."""
        objective = _Objective(regression, self, 1.0, with_priors=False)
        eta, aux = objective.eta(regression.maximum.whitened), regression.mode.aux
        with np.errstate(all="ignore"):
            for _ in range(ITERATIONS):
                aux, _, gain = objective.improved_aux(eta, aux)
                if gain < 1e-3:
                    break
        return aux

    def likelihood_fit(self, regression: Regression) -> "GlmFit":
        fit = regression.finite_maximum
        aux = np.ones(len(fit.aux)) if self.has_free_scale else fit.aux
        eta = regression.whitened @ fit.whitened + regression.offset
        mu = self.mean(eta.copy())
        variance = _variance(self, mu, aux)
        # A risk that rounds to 0 or 1 carries no information.
        root_weight = np.where(variance > 1e-300, self.mean_slope(eta) / np.sqrt(variance), 0)
        weighted = regression.whitened * root_weight[:, None]
        root = np.linalg.inv(np.linalg.cholesky(weighted.T @ weighted)).T
        orthonormal = weighted @ root
        residuals = (regression.y - mu) / np.sqrt(variance)
        return GlmFit(self, fit.whitened, mu, variance, root_weight, residuals, orthonormal, root)


@dataclass(frozen=True, eq=False)
class _Objective:
    regression: Regression
    family: GlmFamily
    weights: Array | float
    with_priors: bool

    def eta(self, whitened: Array) -> Array:
        return self.regression.whitened @ whitened + self.regression.offset

    def log_likelihood(self, eta: Array, aux: Array) -> float:
        rows = self.family.log_likelihood(self.regression.y, eta, aux)
        return float(np.where(np.greater(self.weights, 0), self.weights * rows, 0).sum())

    def normal_prior(self, whitened: Array) -> tuple[Array, Array]:
        """Locations and precisions of the normal priors that act like the real ones here."""
        priors = self.regression.priors
        locations = np.array([prior.location for prior in priors])
        if not self.with_priors:
            return locations, np.zeros(len(priors))
        values = (self.regression.prior_basis @ whitened).tolist()
        return locations, np.array([p.precision(x) for p, x in zip(priors, values, strict=True)])

    def aux_step(self, eta: Array, aux: Array, at: int) -> tuple[float, float]:
        """A bounded Newton step in log(aux[at]), and the information, by central differences."""
        grid = np.tile(aux, (3, 1))
        grid[:, at] *= np.exp([-_AUX_STEP, 0, _AUX_STEP])
        density = np.array([self.log_likelihood(eta, values) for values in grid])
        if self.with_priors:
            density += self.regression.aux_priors[at].log_density(grid[:, at]) + np.log(grid[:, at])
        slope = (density[2] - density[0]) / (2 * _AUX_STEP)
        information = (2 * density[1] - density[0] - density[2]) / _AUX_STEP**2
        step = slope / information if information > abs(slope) else np.sign(slope)
        headroom = self.family.largest_log_aux - np.log(aux[at])
        return float(min(step, headroom)), float(information)

    def improved_aux(self, eta: Array, aux: Array) -> tuple[Array, Array, float]:
        """After a step in each in turn: aux, its information, and what the steps gained."""
        aux, information, gain = aux.copy(), np.empty(len(aux)), 0.0
        for at in range(len(aux)):
            change, information[at] = self.aux_step(eta, aux, at)
            aux[at] *= np.exp(change)
            gain += change**2 * abs(information[at])
        return aux, information, gain


@dataclass(frozen=True, eq=False)
class GlmFit:
    """A maximum-likelihood fit as weighted least squares, with the expected information, as in R's
    `glm`. Coefficients are the whitened ones."""

    family: GlmFamily
    whitened: Array
    mu: Array
    variance: Array  # of each outcome, up to any free scale
    root_weight: Array
    residuals: Array  # Pearson's
    orthonormal: Array  # (rows, columns), spanning the weighted design
    root: Array  # the weighted design is `orthonormal @ inverse(root)`

    @cached_property
    def leverage(self) -> Array:
        return np.einsum("ij,ij->i", self.orthonormal, self.orthonormal)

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


def _variance(family: GlmFamily, mu: Array, aux: Array) -> Array:
    return np.maximum(family.variance(mu, aux), 1e-300)


def _unshrinking(leverage: Array) -> Array:
    """A row that the model fits by itself has no residual to go by, and adds nothing."""
    return np.where(leverage < _FULL_LEVERAGE, np.maximum(1 - leverage, 1e-300) ** -0.5, 0)


def _rows_by_cluster(clusters: Array) -> list[Array]:
    """For each size of cluster, (clusters, rows)."""
    order = np.argsort(clusters, kind="stable")
    sizes = np.bincount(clusters)[clusters[order]]
    return [order[sizes == size].reshape(-1, size) for size in np.unique(sizes)]


def glm_fit(regression: Regression) -> GlmFit:
    """`Regression.fit`, for code that handles only generalized linear models."""
    return cast(GlmFit, regression.fit)
