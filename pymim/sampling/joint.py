"""Correlated outcomes: each keeps its own GLM, and a Gaussian copula ties their residuals."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymim.outcomes.kind import OutcomeKind, Tensor
from pymim.outcomes.pymc_normal import log_normal_cdf, normal_quantile
from pymim.support.arrays import Array

_NODES = 16


def add_correlation(order: list[int]) -> list[list[Tensor]]:
    """The Cholesky factor of a uniform (LKJ 1) correlation matrix, with outcomes in `order`."""
    count = len(order)
    shapes = [1 + (count - 2 - column) / 2 for row in range(count) for column in range(row)]
    partial = iter(2 * pm.Beta("partial correlations", np.array(shapes), np.array(shapes)) - 1)
    root: list[list[Tensor]] = []
    for row in range(count):
        left, entries = pt.constant(1.0, dtype="float64"), []
        for _ in range(row):
            value = next(partial)
            entries.append(value * pt.sqrt(left))
            left = left * (1 - value**2)
        root.append([*entries, pt.sqrt(left)])
    square = pt.stack([pt.stack([*row, *[0.0] * (count - len(row))]) for row in root])
    square = square[np.argsort(order)]
    pm.Deterministic("correlation", pt.dot(square, square.T))
    return root


def _quadrature(dimensions: int) -> tuple[Array, Array]:
    """Nodes (dimensions, points) in the unit cube, crowded at its faces, and their log weights."""
    t, weights = np.polynomial.legendre.leggauss(_NODES)
    t = (t + 1) / 2
    nodes, weights = t**3 * (10 - 15 * t + 6 * t**2), weights * 15 * (t * (1 - t)) ** 2
    grid = np.indices([_NODES] * dimensions).reshape(dimensions, _NODES**dimensions)
    return nodes[grid], np.log(weights)[grid].sum(axis=0)


def joint_density(
    outcomes: list[tuple[OutcomeKind, Array, Tensor, Tensor]], root: list[list[Tensor]]
) -> Tensor:
    """Row by row. `outcomes` holds (family, y, eta, aux), the continuous ones first.

    The chance of the binary outcomes given the continuous ones is a normal orthant probability,
    found by conditioning on one latent normal after another.
    """
    binary = sum(family.is_binary for family, *_ in outcomes)
    nodes, log_weights = _quadrature(max(binary - 1, 0))
    unused = iter(nodes)
    total = log_weights[:, None]  # (nodes, rows)
    innovations: list[Tensor] = []
    for (family, y, eta, aux), (*loadings, own) in zip(outcomes, root, strict=True):
        expected = sum(loading * e for loading, e in zip(loadings, innovations, strict=True))
        if not family.is_binary:
            innovations.append(((y - eta) / aux[0] - expected) / own)
            total = total - 0.5 * innovations[-1] ** 2 - pt.log(aux[0] * own)
            continue
        sign = 2 * y - 1
        log_chance = log_normal_cdf(sign * (family.pymc_latent_mean(eta) + expected) / own)
        total = total + log_chance
        if (node := next(unused, None)) is not None:
            innovations.append(-sign * normal_quantile(node[:, None] * pt.exp(log_chance)))
    return total[0] if len(log_weights) == 1 else pt.logsumexp(total, axis=0)
