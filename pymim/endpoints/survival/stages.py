"""Standardization and the second stage for a time to an event.

The hazard ratio is from a Cox model of each arm against the reference, with Lin and Wei's variance,
since marginal hazards are seldom proportional. The other scales are differences in means.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import cast

import numpy as np
from scipy.linalg import block_diag

from pymim.endpoints.survival.curves import LOG_HR, SUMMARIES, TimeGrid
from pymim.endpoints.survival.model import SurvivalFamily
from pymim.estimands.arms import ArmDraws
from pymim.estimands.estimand import AgainstPublishedArm, Estimand
from pymim.models.kernels.event_times import NODE_VALUES, cox_fits, spread_over_nodes
from pymim.stages.analyze import Analyses
from pymim.stages.internals.design import SynthesisNoise
from pymim.stages.internals.tiles import BLOCK, Predictor
from pymim.stages.synthesize import Syntheses
from pymim.support.arrays import Array
from pymim.support.progress import Advance

_BLOCKS_HELD = 32  # whose nodes are in memory at once
_DRAWS_A_TILE = 8
_NUMBERS_A_STEP = 2**16


def _curves_from_nodes(family: SurvivalFamily, nodes: Array, offsets: Array, aux: Array) -> Array:
    """`offsets` (draws, times) are each time's shift less that at which the nodes were filled."""
    curves = np.empty(offsets.shape)
    for start in range(0, len(nodes), _DRAWS_A_TILE):
        own = slice(start, start + _DRAWS_A_TILE)
        used = np.flatnonzero(nodes[own].any(axis=0))
        survival = family.standard_survival(
            offsets[own, :, None] + NODE_VALUES[used], aux[own, None]
        )
        curves[own] = (survival @ nodes[own, used, None])[..., 0]
    return np.clip(curves / nodes.sum(axis=1, keepdims=True), 0, 1)


def marginal_curves(
    predictor: Predictor, times: Array, batch: range, advance: Advance, anchor: int = -1
) -> Array:
    """The standardized curves in some blocks of draws. The linear predictors are binned, and
    survival is averaged over the bins, so a large target costs no more than a small one. The
    bins are laid out at one of the times above zero, the `anchor`, where survival is moderate."""
    first, end = batch.start * BLOCK, min(batch.stop * BLOCK, predictor.shape[0])
    curves = np.ones((end - first, *predictor.shape[1:], len(times)))

    def average(group: int, arm: int) -> Iterator[int]:
        (family,) = cast(list[SurvivalFamily], predictor.model.families(arm))
        for block in batch[::_BLOCKS_HELD]:
            blocks, start = range(block, min(block + _BLOCKS_HELD, batch.stop)), block * BLOCK
            aux = predictor.model.aux(arm)[0][start : blocks.stop * BLOCK]
            shifts, factors = family.shift(times[1:], aux), family.eta_factor(aux)[:, 0]
            nodes, has_failed = np.zeros((len(aux), len(NODE_VALUES))), np.zeros(len(aux), bool)
            for tile in predictor.tiles(group, arm, blocks=blocks):
                own, eta = slice(tile.draws.start - start, tile.draws.stop - start), tile.means[0]
                has_failed[own] = np.isnan(eta[:, 0])  # a bootstrap fit
                spread_over_nodes(eta, shifts[own, anchor], factors[own], tile.weights, nodes[own])
                yield eta.size
            held = curves[start - first : start - first + len(aux), group, arm]
            held[:, 1:] = _curves_from_nodes(family, nodes, shifts - shifts[:, [anchor]], aux)
            held[has_failed] = np.nan

    with np.errstate(all="ignore"):
        predictor.for_each_cell(average, advance)
    return curves


def forecast_noise(predictor: Predictor, arms: ArmDraws) -> SynthesisNoise:
    """At the posterior mean."""
    centre = arms.centre[0]
    slopes = predictor.problem.estimand.jacobian(arms.centre).reshape(-1, *centre.shape)
    total = np.zeros(len(slopes))
    for group, arm in np.ndindex(centre.shape[:2]):
        curve, own = centre[group, arm], slopes[:, group, arm]
        total += (own @ (np.minimum.outer(curve, curve) - np.outer(curve, curve)) * own).sum(axis=1)
    return SynthesisNoise(arms, total, total, predictor.explained_variances(arms.centre))


def _simulated_times(syntheses: Syntheses, group: int, arm: int, block: int) -> Array:
    """(syntheses, rows), before censoring. No batch is kept, since each holds a whole tile."""
    first = block * BLOCK
    times = np.empty((min(BLOCK, len(syntheses) - first), syntheses.sizes[group]))
    filled = np.zeros(len(times), int)
    for batch in syntheses.outcomes(group, arm, range(block, block + 1)):
        (y,), own = batch.y, slice(batch.draws.start - first, batch.draws.stop - first)
        counts = np.full(len(y), y.shape[1]) if batch.counts is None else batch.counts
        if counts.min() == times.shape[1]:
            times[own] = y
            continue
        draws, rows = np.nonzero(np.arange(y.shape[1]) < counts[:, None])
        times[own.start + draws, filled[own][draws] + rows] = y[draws, rows]
        filled[own] += counts
    return times


def _against_published(grid: TimeGrid, published: Array, times: Array) -> tuple[Array, Array]:
    """From one arm's sorted times (syntheses, rows): its log hazard ratios against a published
    curve, and each patient's influence on them."""
    size = times.shape[1]
    curves = 1 - np.array([own.searchsorted(grid.times) for own in times]) / size
    slopes = grid.log_hazard_ratio_slopes(published, curves)[1]
    reached = grid.times.searchsorted(times, "right") - 1
    scores = np.take_along_axis(np.cumsum(slopes, axis=1), reached, axis=1)
    influence = (scores - scores.mean(axis=1, keepdims=True)) / np.sqrt(size * (size - 1))
    return grid.log_hazard_ratio(published, curves), influence


def _analyze_subgroup(
    estimand: Estimand, grid: TimeGrid, times: Array
) -> tuple[Array, Array, Array]:
    """From one subgroup's times (arms, syntheses, rows): the arms' summaries (syntheses, arms, 2),
    the effects (syntheses, effects), and their covariances."""
    horizon, (_, count, size) = grid.horizon, times.shape
    times = np.sort(np.minimum(times, horizon), axis=2)
    rows = (times, times >= horizon)
    means = np.stack([values.mean(axis=2) for values in rows], axis=-1)
    effects = np.empty((count, len(estimand.pairs), len(estimand.measures)))
    on_control, on_treated = influences = np.zeros((2, *effects.shape, size))  # each patient's
    published = estimand.published.values if isinstance(estimand, AgainstPublishedArm) else None

    def influence(arm: int, summary: int) -> Array:
        return (rows[summary][arm] - means[arm, :, summary, None]) / np.sqrt(size * (size - 1))

    for other, at in np.ndindex(effects.shape[1:]):
        own = (slice(None), other, at)
        control, arm = estimand.pairs[other]
        scale = estimand.measures[at].scale
        if scale != LOG_HR:
            summary = SUMMARIES.index(str(scale.summary))
            reference = means[control, :, summary]
            if published is not None:
                reference = published @ grid.summaries[:, summary]
            effects[own] = means[arm, :, summary] - reference
            on_treated[own] = influence(arm, summary)
            on_control[own] = -influence(control, summary) if published is None else 0
        elif published is None:
            fits = cox_fits(times[control], times[arm], horizon)
            effects[own], on_control[own], on_treated[own] = fits
        else:
            effects[own], on_treated[own] = _against_published(grid, published, times[arm])
    flat, sides = effects.reshape(count, -1), influences.reshape(2, count, -1, size)
    by_effect = np.repeat(estimand.pairs, effects.shape[2], axis=0)
    covariances = np.zeros((count, *flat.shape[1:] * 2))
    for arm in range(len(times)):
        at, side = np.nonzero(by_effect == arm)
        alone = sides[side, :, at].transpose(1, 0, 2)
        covariances[:, at[:, None], at] += alone @ alone.transpose(0, 2, 1)
    return means.transpose(1, 0, 2), flat, covariances


def analyze_times(
    estimand: Estimand, grid: TimeGrid, subgroups: Iterable[Iterable[Array]]
) -> tuple[Analyses, Array]:
    """The second stage, and the arms' summaries (syntheses, subgroups, arms, 2). Each subgroup
    gives its times, (arms, syntheses, rows), in one or more parts."""
    by_group = []
    for blocks in subgroups:
        parts = []
        for times in blocks:
            step = max(1, _NUMBERS_A_STEP // times.shape[2])
            for start in range(0, times.shape[1], step):
                parts.append(_analyze_subgroup(estimand, grid, times[:, start : start + step]))
        by_group.append(list(map(np.concatenate, zip(*parts, strict=True))))
    means, effects, covariances = zip(*by_group, strict=True)
    estimates = estimand.checked(np.hstack(effects), "syntheses")
    variances = np.hstack([np.diagonal(own, axis1=1, axis2=2) for own in covariances])
    within = block_diag(*(own.mean(axis=0) for own in covariances))
    return Analyses(estimand.labels, estimates, variances, within), np.stack(means, axis=1)


def analyze_syntheses(syntheses: Syntheses, grid: TimeGrid) -> tuple[Analyses, ArmDraws]:
    predictor, problem, design = syntheses.predictor, syntheses.problem, syntheses.chosen_design
    count, groups, arms = predictor.shape

    def simulated(group: int) -> Iterator[Array]:
        for block in predictor.blocks:
            times = np.stack([_simulated_times(syntheses, group, x, block) for x in range(arms)])
            yield times
            advance(times.shape[1] * len(problem.target.groups[group].rows) * arms)

    work = 20 * (design.size or 0) * count * groups * arms
    with predictor.progress("Synthesizing", work) as advance:
        analyses, summaries = analyze_times(problem.estimand, grid, map(simulated, range(groups)))
    assert design.arms
    return analyses, replace(design.arms, summaries=summaries)
