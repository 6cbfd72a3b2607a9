"""Standardization and the second stage for competing risks.

Each cause gets a time from its own hazard, and the earliest is the patient's event. Nobody is
censored before the horizon, so a synthetic arm's incidence and time lost are sample means.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymim.endpoints.averaged import centred_sums
from pymim.endpoints.competing.incidence import summed_values
from pymim.endpoints.survival.curves import TimeGrid
from pymim.estimands.arms import ArmDraws
from pymim.estimands.estimand import Estimand
from pymim.stages.analyze import Analyses, regress_on_treatment
from pymim.stages.internals.design import SynthesisNoise
from pymim.stages.internals.tiles import BLOCK, Predictor
from pymim.stages.synthesize import Syntheses
from pymim.support.arrays import Array
from pymim.support.progress import Advance


def marginal_values(predictor: Predictor, grid: TimeGrid, blocks: range, advance: Advance) -> Array:
    first, end = blocks.start * BLOCK, min(blocks.stop * BLOCK, predictor.shape[0])
    sums = np.zeros((end - first, *predictor.shape[1:], predictor.problem.trial.endpoint.width))
    weights = np.zeros((*sums.shape[:3], 1))
    # Single precision is three times as fast, and errs by about a millionth of a risk.
    dtype = np.float32 if predictor.shape[0] > 1 else np.float64

    def average(group: int, arm: int) -> Iterator[int]:
        for tile in predictor.tiles(group, arm, blocks=blocks):
            cell = (slice(tile.draws.start - first, tile.draws.stop - first), group, arm)
            with np.errstate(all="ignore"):
                sums[cell] += summed_values(grid, list(tile.outcomes), tile.weights, dtype)
            weights[(*cell, 0)] += tile.weight
            yield tile.means[0].size

    predictor.for_each_cell(average, advance)
    return sums / weights


def forecast_noise(
    predictor: Predictor, in_brief: Estimand, grid: TimeGrid, arms: ArmDraws
) -> SynthesisNoise:
    """At the posterior mean. `in_brief` takes only the two summaries."""
    (risk, lost), curve = np.moveaxis(arms.centre[..., :2], -1, 0), arms.centre[..., 2:]
    squares = curve[..., : len(grid.times)] @ (
        2 * (grid.horizon - grid.times) * grid.summaries[:, 1]
    )
    entries = [risk * (1 - risk), lost * (1 - risk), lost * (1 - risk), squares - lost**2]
    covariances = np.stack(entries, axis=-1).reshape(*risk.shape, 2, 2)
    total = in_brief.variances(arms.centre[..., :2], covariances)[0]
    return SynthesisNoise(arms, total, total, predictor.explained_variances(arms.centre))


def patient_values(latent: list[Array], horizon: float) -> list[Array]:
    """From each cause's time: whether the first cause comes first, and the time lost to it."""
    has_event = latent[0] < horizon
    for other in latent[1:]:
        has_event &= latent[0] < other
    return [has_event, np.where(has_event, horizon - latent[0], 0)]


def analyze_sums(in_brief: Estimand, sums: Array, products: Array, sizes: Array) -> Analyses:
    """From each synthetic arm's sums and sums of products, and each subgroup's number of rows."""
    means, counts = sums / sizes[:, None, None], sizes[:, None, None, None]
    covariances = products / counts - means[..., None] * means[..., None, :]
    return regress_on_treatment(in_brief, means, covariances / (counts - 1))


def analyze_syntheses(
    syntheses: Syntheses, in_brief: Estimand, horizon: float
) -> tuple[Analyses, ArmDraws]:
    predictor, design = syntheses.predictor, syntheses.chosen_design
    sums, products = np.zeros((*predictor.shape, 2)), np.zeros((*predictor.shape, 2, 2))

    def accumulate(group: int, arm: int) -> Iterator[int]:
        for batch in syntheses.outcomes(group, arm):
            first, second = centred_sums(
                patient_values(batch.y, horizon), np.zeros(2), batch.counts
            )
            sums[batch.draws, group, arm] += first
            products[batch.draws, group, arm] += second
            yield len(first) * len(batch.tile.rows)

    work = 10 * (design.size or 0) * math.prod(predictor.shape)
    with predictor.progress("Synthesizing", work) as advance:
        predictor.for_each_cell(accumulate, advance)
    assert design.arms
    arms = replace(design.arms, summaries=sums / syntheses.sizes[:, None, None])
    return analyze_sums(in_brief, sums, products, syntheses.sizes), arms
