"""Averages over the target under each draw, with no outcome drawn."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymim import limits
from pymim.models.kernels.event_times import NODE_VALUES, spread_over_nodes
from pymim.outcomes.survival import SurvivalKind
from pymim.stages.contrasts import Contrasts
from pymim.stages.prediction import BLOCK, CHUNK, Predictor
from pymim.support.arrays import Array
from pymim.support.progress import Advance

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
    effects: Array | None = None
    summaries: Array | None = None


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


def _curves_in(
    predictor: Predictor, times: Array, batch: range, chunk_weights: list[Array], advance: Advance
) -> Array:
    """The marginal curves of some blocks of draws. The linear predictors are binned first, so that
    the curves cost no more for a large target than for a small one."""
    draws = predictor.draws[batch.start * BLOCK : batch.stop * BLOCK]
    curves = np.ones((len(draws), *predictor.shape[1:3], len(times)))

    def average(group: int, arm: int) -> Iterator[int]:
        (regression,) = (r for r in predictor.first_stage.regressions if arm in r.arms)
        kind = regression.survival.in_arm(arm)
        for first in range(0, len(batch), _BLOCKS_HELD):
            blocks, held = (
                batch[first : first + _BLOCKS_HELD],
                slice(first * BLOCK, (first + _BLOCKS_HELD) * BLOCK),
            )
            ((_, _, aux),) = replace(predictor, draws=draws[held]).fitted(arm)
            shifts, factors = kind.shift(times[1:], aux), kind.eta_factor(aux)[:, 0]
            nodes, start = np.zeros((len(shifts), len(NODE_VALUES))), blocks.start * BLOCK
            for tile in predictor.tiles(group, arm, blocks=blocks):
                own = slice(tile.draws.start - start, tile.draws.stop - start)
                eta = tile.means[0]
                spread_over_nodes(eta, shifts[own, -1], factors[own], tile.weights, nodes[own])
                chunk_weights[group][tile.draws, tile.chunk] = tile.weight
                yield eta.size
            curves[held, group, arm, 1:] = _curves_from_nodes(kind, nodes, shifts - shifts[:, -1:])

    with np.errstate(all="ignore"):
        predictor.for_each_cell(average, advance)
    curves[np.isnan(draws).any(axis=1)] = np.nan
    return curves


def _curve_batches(
    predictor: Predictor, times: Array, chunk_weights: list[Array]
) -> Iterator[Array]:
    step = limits.KEPT_CURVES // BLOCK
    with predictor.progress("Averaging over the target") as advance:
        for first in predictor.blocks[::step]:
            batch = predictor.blocks[first : first + step]
            yield _curves_in(predictor, times, batch, chunk_weights, advance)


def expected_effects(predictor: Predictor, contrasts: Contrasts) -> Expectations:
    """With the effects and the arms' summaries in every draw. Survival curves are kept for only the
    first draws, so that they take no more memory as M grows."""
    if (grid := predictor.first_stage.trial.grid) is None:
        expected = expectations(predictor)
        return replace(expected, effects=contrasts.effects(expected.mean), summaries=expected.mean)
    kept, effects, summaries, chunk_weights = None, [], [], _chunk_weights(predictor)
    for curves in _curve_batches(predictor, grid.times, chunk_weights):
        kept = curves if kept is None else kept
        effects.append(contrasts.effects(curves))
        summaries.append(contrasts.summaries(curves))
    assert kept is not None
    of_all = map(np.concatenate, (effects, summaries))
    return Expectations(kept, np.empty(0), np.empty(0), chunk_weights, *of_all)


def expectations(
    predictor: Predictor, variances: bool = False, dtype: type = np.float64
) -> Expectations:
    """The marginal means of each draw: Bayesian G-computation, where these are posterior draws."""
    chunk_weights = _chunk_weights(predictor)
    if grid := predictor.first_stage.trial.grid:
        curves = np.concatenate(list(_curve_batches(predictor, grid.times, chunk_weights)))
        return Expectations(curves, np.empty(0), np.empty(0), chunk_weights)
    mean, square, noise = np.zeros((3, *predictor.shape))
    # Squares are taken about the trial's mean, so that a large constant costs no digits.
    centres = np.array([outcome.y.mean() for outcome in predictor.first_stage.trial.outcomes])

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
