"""Standardization and the second stage for ordered categories.

A synthetic arm is summarized by its counts, whose covariance is multinomial.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from pymim.endpoints.ordinal.family import Cumulative
from pymim.endpoints.ordinal.measures import multinomial_covariance
from pymim.estimands.arms import ArmDraws
from pymim.estimands.estimand import Estimand
from pymim.models.kernels.event_times import NODE_VALUES, spread_over_nodes
from pymim.models.kernels.links import inverse_link
from pymim.stages.analyze import Analyses, regress_on_treatment
from pymim.stages.internals.design import SynthesisNoise
from pymim.stages.internals.tiles import Predictor
from pymim.stages.synthesize import Syntheses
from pymim.support.arrays import Array

_ROUNDING = 1e-13  # a share this small is the rounding error of a difference
_NUMBERS_A_STEP = 2**21


def marginal_shares(predictor: Predictor) -> Array:
    """(draws, subgroups, arms, levels). The linear predictors are binned, and the chance of being
    above each cut is averaged over the bins, so that more categories take no more time."""
    above = np.zeros((*predictor.shape, predictor.problem.trial.endpoint.width))

    def average(group: int, arm: int) -> Iterator[int]:
        for tile in predictor.tiles(group, arm):
            ((family, eta, aux),), own = tile.outcomes, above[tile.draws, group, arm]
            nodes = np.zeros((len(eta), len(NODE_VALUES)))
            spread_over_nodes(eta, np.zeros(1), np.ones(1), tile.weights, nodes)
            used, cuts = np.flatnonzero(nodes.any(axis=0)), cast(Cumulative, family).cut_points(aux)
            chances = inverse_link(family.link, NODE_VALUES[used] - cuts[..., None])
            own[:, 0] += np.where(np.isnan(eta[:, 0]), np.nan, tile.weight)
            own[:, 1:] += (chances @ nodes[:, used, None])[..., 0]
            yield eta.size

    with predictor.progress("Averaging over the target") as advance, np.errstate(all="ignore"):
        predictor.for_each_cell(average, advance)
    shares = -np.diff(above / above[..., :1], append=0)
    return np.where(shares < _ROUNDING, 0, shares)


def forecast_noise(predictor: Predictor) -> SynthesisNoise:
    estimand = predictor.problem.estimand
    arms = ArmDraws.of(estimand, [marginal_shares(predictor)])
    total = estimand.variances(arms.centre, multinomial_covariance(arms.centre))[0]
    return SynthesisNoise(arms, total, total, predictor.explained_variances(arms.centre))


def analyze_shares(estimand: Estimand, shares: Array, sizes: Array) -> Analyses:
    """From each synthetic arm's shares, and each subgroup's number of rows."""
    step = max(1, _NUMBERS_A_STEP // (shares[0].size * shares.shape[-1]))
    estimand.effects(shares, "syntheses")  # so that an error counts them all
    parts = np.split(shares, range(step, len(shares), step))
    divisors = sizes[:, None, None, None] - 1
    return Analyses.joined(
        [regress_on_treatment(estimand, x, multinomial_covariance(x) / divisors) for x in parts]
    )


def _counts(syntheses: Syntheses) -> Array:
    if syntheses.event_counts is not None:
        return syntheses.event_counts
    predictor = syntheses.predictor
    counts = np.zeros((*predictor.shape, syntheses.problem.trial.endpoint.width))

    def count(group: int, arm: int) -> Iterator[int]:
        for batch in syntheses.outcomes(group, arm):
            own, (y,) = counts[batch.draws, group, arm], batch.y
            cells = y + own.shape[1] * np.arange(len(y))[:, None]
            own += np.bincount(cells.ravel(), minlength=own.size).reshape(own.shape)
            yield y.size

    with predictor.progress("Synthesizing") as advance:
        predictor.for_each_cell(count, advance)
    return counts


def analyze_counts(syntheses: Syntheses) -> tuple[Analyses, ArmDraws]:
    estimand, arms = syntheses.problem.estimand, syntheses.chosen_design.arms
    shares = _counts(syntheses) / syntheses.sizes[:, None, None]
    assert arms
    analyses = analyze_shares(estimand, shares, syntheses.sizes)
    return analyses, replace(arms, summaries=estimand.summarize(shares))
