"""Averages over the target under each draw, with no outcome drawn."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymim.kernels.event_times import NODE_VALUES, spread_over_nodes
from pymim.outcomes.survival import SurvivalKind
from pymim.stages.prediction import BLOCK, CHUNK, Predictor
from pymim.support.arrays import Array

_BLOCKS_HELD = 32  # whose nodes are in memory at once
_DRAWS_A_TILE = 8


@dataclass(frozen=True, eq=False)
class Expectations:
    """Weighted averages by cell. For a time to an event, `mean` holds survival curves, and the
    variances are left empty."""

    mean: Array
    spread: Array  # the variance of the conditional means between rows
    noise: Array  # the mean conditional variance
    chunk_weights: list[Array]  # for each group, (draws, chunks)


def _chunk_weights(predictor: Predictor) -> list[Array]:
    groups = predictor.target.groups
    return [np.zeros((len(predictor.draws), -(-len(group.rows) // CHUNK))) for group in groups]


def _curves_from_nodes(kind: SurvivalKind, nodes: Array, gaps: Array) -> Array:
    """`gaps` (draws, times) are each time's shift less the horizon's."""
    curves = np.empty(gaps.shape)
    for start in range(0, len(nodes), _DRAWS_A_TILE):
        own = slice(start, start + _DRAWS_A_TILE)
        used = np.flatnonzero(nodes[own].any(axis=0))
        survival = kind.standard_survival(gaps[own, :, None] + NODE_VALUES[used])
        curves[own] = (survival @ nodes[own, used, None])[..., 0]
    return np.clip(curves / nodes.sum(axis=1, keepdims=True), 0, 1)


def _marginal_curves(predictor: Predictor, times: Array) -> Expectations:
    """A row's curve depends on one number. Those are gathered on nodes first, so that the curves
    cost no more for a large target than for a small one."""
    curves, chunk_weights = np.ones((*predictor.shape[:3], len(times))), _chunk_weights(predictor)

    def average(group: int, arm: int) -> Iterator[int]:
        ((regression, _, aux),) = predictor.fitted(arm)
        kind = regression.survival
        for first in predictor.blocks[::_BLOCKS_HELD]:
            blocks = predictor.blocks[first : first + _BLOCKS_HELD]
            held = slice(first * BLOCK, blocks.stop * BLOCK)
            shifts, factors = kind.shift(times[1:], aux[held]), kind.eta_factor(aux[held])[:, 0]
            nodes = np.zeros((len(shifts), len(NODE_VALUES)))
            for tile in predictor.tiles(group, arm, blocks=blocks):
                own = slice(tile.draws.start - held.start, tile.draws.stop - held.start)
                eta = tile.means[0]
                spread_over_nodes(eta, shifts[own, -1], factors[own], tile.weights, nodes[own])
                chunk_weights[group][tile.draws, tile.chunk] = tile.weight
                yield eta.size
            curves[held, group, arm, 1:] = _curves_from_nodes(kind, nodes, shifts - shifts[:, -1:])

    with predictor.progress("Averaging over the target") as advance, np.errstate(all="ignore"):
        predictor.for_each_cell(average, advance)
    curves[np.isnan(predictor.draws).any(axis=1)] = np.nan
    return Expectations(curves, np.empty(0), np.empty(0), chunk_weights)


def expectations(
    predictor: Predictor, variances: bool = False, dtype: type = np.float64
) -> Expectations:
    """The marginal means of each draw: Bayesian G-computation, where these are posterior draws."""
    if grid := predictor.first_stage.trial.grid:
        return _marginal_curves(predictor, grid.times)
    mean, square, noise = np.zeros((3, *predictor.shape))
    # Squares are taken about the trial's mean, so that a large constant costs no digits.
    centres = np.array([outcome.y.mean() for outcome in predictor.first_stage.trial.outcomes])
    chunk_weights = _chunk_weights(predictor)

    def average(group: int, arm: int) -> Iterator[int]:
        for tile in predictor.tiles(group, arm, dtype):
            weight = tile.weight
            chunk_weights[group][tile.draws, tile.chunk] = weight  # the same in each arm
            at = (tile.draws, group, arm)
            if tile.risks:
                total, squares = tile.risks.moments(tile.weights)[..., None]
                mean[at] += total
                if variances:
                    noise[at] += total - squares
                    square[at] += squares - 2 * centres * total + centres**2 * weight
            for outcome, mu in enumerate(() if tile.risks else tile.means):
                own, family = (*at, outcome), predictor.families[outcome]
                mean[own] += tile.total(mu)
                if variances:
                    noise[own] += tile.total(family.variance(mu, tile.aux[outcome]))
                    mu -= centres[outcome]
                    square[own] += tile.total(np.square(mu, out=mu))
            yield len(tile.rows) * (tile.draws.stop - tile.draws.start)

    with (
        predictor.progress("Averaging over the target") as advance,
        np.errstate(over="ignore", invalid="ignore"),
    ):
        predictor.for_each_cell(average, advance)
        totals = np.stack([weights.sum(axis=1) for weights in chunk_weights], axis=1)[
            :, :, None, None
        ]
        mean /= totals
        spread = np.maximum(square / totals - (mean - centres) ** 2, 0)
    return Expectations(mean, spread, noise / totals, chunk_weights)
