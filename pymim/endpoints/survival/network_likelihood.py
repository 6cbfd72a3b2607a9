"""The likelihood of a published study's event times, whose patients have no covariates."""

from functools import cached_property

import numpy as np

from pymim.endpoints.survival.families import Piecewise
from pymim.endpoints.survival.model import SurvivalFamily
from pymim.models.kernels.event_times import NODE_VALUES, NODES, between_nodes, spread_over_nodes
from pymim.models.kernels.links import inverse_link
from pymim.models.network import PublishedStudy
from pymim.support.arrays import Array

_RULE_NODES = 4
_PANEL_SHARES = (0.02, 0.1, 0.25, 0.45, 0.7)  # closer where the log of time changes fastest


def _gaussian_rule(values: Array) -> tuple[Array, Array]:
    """A few nodes and weights that give the sum of any smooth function over the values."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= _RULE_NODES:
        return distinct, counts
    standard = (distinct - distinct.mean()) / distinct.std()
    polynomials = np.linalg.qr(np.sqrt(counts)[:, None] * np.vander(standard, _RULE_NODES, True)).Q
    nodes, vectors = np.linalg.eigh((polynomials.T * distinct) @ polynomials)
    return nodes.clip(distinct[0], distinct[-1]), len(values) * vectors[0] ** 2


def condensed(y: Array, family: SurvivalFamily) -> tuple[Array, Array]:
    """A few times and events, with counts, that have the likelihood of an arm's many. A patient's
    is smooth in time between the knots, so Gaussian quadrature sums it all but exactly."""
    edges, rows = family.knots, []
    if len(edges) < len(_PANEL_SHARES):
        edges = np.union1d(edges, np.quantile(y[:, 0], _PANEL_SHARES))
    forward, back = (np.asarray, np.asarray) if isinstance(family, Piecewise) else (np.log, np.exp)
    cells = 2 * edges.searchsorted(y[:, 0]) + y[:, 1]
    for cell in np.unique(cells):
        nodes, counts = _gaussian_rule(forward(y[cells == cell, 0]))
        rows.append(np.column_stack([back(nodes), np.full(len(nodes), cell % 2), counts]))
    return np.vstack(rows)[:, :2], np.vstack(rows)[:, 2]


class _Binned:
    """Fewer linear predictors than an arm's rows have, with weights that give the same averages.
    So the number of integration points hardly affects the time."""

    def __init__(self, eta: Array, factors: Array, weights: Array) -> None:
        centres, nodes = eta @ weights[:, None], np.zeros((len(eta), NODES))
        self._places = (eta - centres) * factors
        spread_over_nodes(self._places, np.zeros(1), np.ones(1), weights, nodes)
        self._used = np.flatnonzero(nodes.any(axis=0))
        self._is_fewer = len(self._used) < len(weights)
        values = centres + NODE_VALUES[self._used] / factors if self._is_fewer else eta
        shares = nodes[:, self._used] if self._is_fewer else np.broadcast_to(weights, eta.shape)
        self.eta = np.ascontiguousarray(values.T)[..., None]  # (bins, points, 1)
        self.weights = shares.T  # (bins, points)

    def at_rows(self, values: Array) -> Array:
        """A smooth function, (points, rows), from its values at the bins."""
        if not self._is_fewer:
            return values.T
        nodes = np.zeros((len(self._places), NODES))
        nodes[:, self._used] = values.T
        return between_nodes(nodes, self._places)


class PublishedTimesStudy(PublishedStudy):
    """A patient's likelihood is averaged over the arm's population."""

    family: SurvivalFamily

    @cached_property
    def _patients(self) -> list[tuple[Array, Array]]:
        return [condensed(y, self.family) for y in self.results]

    def _parts(self, y: Array, bins: _Binned, aux: Array) -> tuple[Array, Array, Array]:
        """Each patient's likelihood in each bin, (bins, points, patients), its average, and the
        log of their unit."""
        logs = self.family.log_likelihood(y, bins.eta, aux)
        logs -= (largest := logs.max(axis=0))
        parts = inverse_link("log", logs)
        return parts, np.einsum("bpi,bp->pi", parts, bins.weights), largest

    def likelihood(self, points: Array) -> Array:
        (eta, aux), total = self.split(points), np.zeros(len(points))
        for rows, (y, counts) in zip(self.arms, self._patients, strict=True):
            bins = _Binned(eta[:, rows], self.family.eta_factor(aux), self.weights[rows])
            _, averages, log_unit = self._parts(y, bins, aux)
            total += (np.log(averages) + log_unit) @ counts
        return total

    def row_slopes(self, eta: Array, aux: Array) -> tuple[Array, Array]:
        by_eta, by_aux = 0 * eta, 0 * aux
        for rows, (y, counts) in zip(self.arms, self._patients, strict=True):
            bins = _Binned(eta[:, rows], self.family.eta_factor(aux), self.weights[rows])
            parts, averages, _ = self._parts(y, bins, aux)
            slopes = self.family.weighted_slopes(y, bins.eta, aux, parts * (counts / averages))
            by_eta[:, rows] = self.weights[rows] * bins.at_rows(slopes[0].sum(axis=2))
            by_aux += np.einsum("bpa,bp->pa", slopes[1], bins.weights)
        return by_eta, by_aux
