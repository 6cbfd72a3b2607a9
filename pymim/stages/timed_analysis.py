"""Stages two and three for a time to an event, a block of syntheses at a time.

The hazard ratio is from Cox's model of each arm against the reference, with Lin and Wei's variance,
since marginal hazards are seldom proportional. The other scales are contrasts of means.
"""

import numpy as np
from scipy.linalg import block_diag

from pymim.models.kernels.event_times import cox_fits
from pymim.stages.analysis import Analyses
from pymim.stages.contrasts import CurveContrasts
from pymim.stages.drawing import batches
from pymim.stages.planning import Plan
from pymim.stages.prediction import BLOCK, Predictor
from pymim.support.arrays import Array

_NUMBERS_A_STEP = 2**16


def _drawn_times(predictor: Predictor, plan: Plan, group: int, arm: int, block: int) -> Array:
    """(syntheses, rows), before censoring."""
    count = min(BLOCK, len(predictor.draws) - block * BLOCK)
    times = np.empty((count, plan.size or len(predictor.target.groups[group].rows)))
    filled = np.zeros(count, int)
    for batch in batches(predictor, plan, group, arm, block):
        drawn, first = batch.y[0], batch.draws.start - block * BLOCK
        counts = np.full(len(drawn), drawn.shape[1]) if batch.counts is None else batch.counts
        own = slice(first, first + len(drawn))
        if counts.min() == times.shape[1]:
            times[own] = drawn
            continue
        syntheses, rows = np.nonzero(np.arange(drawn.shape[1]) < counts[:, None])
        times[first + syntheses, filled[own][syntheses] + rows] = drawn[syntheses, rows]
        filled[own] += counts
    return times


def _against_known(contrasts: CurveContrasts, times: Array) -> tuple[Array, Array]:
    """From one arm's sorted times (syntheses, rows): its log hazard ratios against the known curve,
    from its own empirical one, and each patient's influence on them."""
    assert contrasts.known
    grid, size = contrasts.grid, times.shape[1]
    curves = 1 - np.array([own.searchsorted(grid.times) for own in times]) / size
    slopes = grid.log_hazard_ratio_slopes(contrasts.known.mean, curves)[1]
    reached = grid.times.searchsorted(times, "right") - 1
    scores = np.take_along_axis(np.cumsum(slopes, axis=1), reached, axis=1)
    influence = (scores - scores.mean(axis=1, keepdims=True)) / np.sqrt(size * (size - 1))
    return grid.log_hazard_ratio(contrasts.known.mean, curves), influence


def analyse_times(contrasts: CurveContrasts, times: Array) -> tuple[Array, Array, Array]:
    """From one subgroup's times (arms, syntheses, rows): the arms' summaries (syntheses, arms, 2),
    the effects (syntheses, effects), and their covariances."""
    horizon, (_, count, size) = contrasts.grid.horizon, times.shape
    times = np.sort(np.minimum(times, horizon), axis=2)
    rows = (times, times >= horizon)
    means = np.stack([values.mean(axis=2) for values in rows], axis=-1)
    effects = np.empty((count, len(contrasts.active), len(contrasts.scales)))
    on_control, on_treated = np.zeros((2, *effects.shape, size))  # each patient's influence
    known = contrasts.known

    def influence(arm: int, source: int) -> Array:
        return (rows[source][arm] - means[arm, :, source, None]) / np.sqrt(size * (size - 1))

    for other, at in np.ndindex(effects.shape[1:]):
        own, source, arm = (slice(None), other, at), contrasts.sources[at], contrasts.active[other]
        if not contrasts.scales[at].is_fit:
            reference = contrasts.summaries(known.mean)[source] if known else means[0, :, source]
            effects[own], on_treated[own] = (
                means[arm, :, source] - reference,
                influence(arm, source),
            )
            on_control[own] = 0 if known else -influence(0, source)
        elif known:
            effects[own], on_treated[own] = _against_known(contrasts, times[arm])
        else:
            effects[own], on_control[own], on_treated[own] = cox_fits(times[0], times[arm], horizon)
    shared = on_control.reshape(count, -1, size)
    covariances = (shared @ shared.transpose(0, 2, 1)).reshape(count, *effects.shape[1:] * 2)
    for other in range(effects.shape[1]):
        alone = on_treated[:, other]
        covariances[:, other, :, other] += alone @ alone.transpose(0, 2, 1)
    flat = effects.reshape(count, -1)
    return means.transpose(1, 0, 2), flat, covariances.reshape(count, *flat.shape[1:] * 2)


def as_analyses(
    contrasts: CurveContrasts, effects: list[Array], covariances: list[Array]
) -> Analyses:
    """From each subgroup's."""
    estimates = contrasts.checked(np.hstack(effects), "syntheses")
    variances = np.hstack([np.diagonal(own, axis1=1, axis2=2) for own in covariances])
    within = block_diag(*(own.mean(axis=0) for own in covariances))
    return Analyses(contrasts.labels, estimates, variances, within)


def timed_analyses(
    predictor: Predictor, plan: Plan, contrasts: CurveContrasts
) -> tuple[Array, Analyses]:
    """The arms' summaries (M, groups, arms, 2), and the second stage's results."""
    count, groups, arms, _ = predictor.shape
    by_group = []
    with predictor.progress(
        "Synthesizing", 20 * (plan.size or 0) * count * groups * arms
    ) as advance:
        for group in range(groups):
            parts = []
            for block in predictor.blocks:
                times = np.stack(
                    [_drawn_times(predictor, plan, group, a, block) for a in range(arms)]
                )
                step = max(1, _NUMBERS_A_STEP // times.shape[2])
                for start in range(0, times.shape[1], step):
                    parts.append(analyse_times(contrasts, times[:, start : start + step]))
                advance(times.shape[1] * len(predictor.target.groups[group].rows) * arms)
            by_group.append([np.concatenate(each) for each in zip(*parts, strict=True)])
    means, effects, covariances = map(list, zip(*by_group, strict=True))
    return np.stack(means, axis=1), as_analyses(contrasts, effects, covariances)
