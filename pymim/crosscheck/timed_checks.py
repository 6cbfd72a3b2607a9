"""The checks that only a time to an event needs."""

from collections.abc import Iterator

import numpy as np

from pymim.bridge.r_engine import Answer
from pymim.crosscheck.checks import Check, Pair, exact
from pymim.crosscheck.replay import replaying
from pymim.crosscheck.synthesis_checks import mean_pair
from pymim.problem import Problem
from pymim.stages.analysis import Analyses
from pymim.stages.contrasts import CurveContrasts
from pymim.stages.prediction import BLOCK
from pymim.stages.synthesis import Syntheses
from pymim.stages.timed_analysis import analyse_times, as_analyses
from pymim.support.arrays import Array


def reading_checks(problem: Problem, theirs: Answer) -> Iterator[Check]:
    """Nothing later can be compared unless these hold."""
    assert problem.trial.grid
    kinds = [r.survival.in_arm(arm) for r in problem.first_stage.regressions for arm in r.arms]
    baselines = np.concatenate([[*kind.knots, kind.unit] for kind in kinds])
    yield exact("times and events", problem.trial.outcomes[0].y, theirs["y"])
    yield exact("knots and unit of time", baselines, theirs["baselines"])
    yield exact("times of the curves", problem.trial.grid.times, theirs["times"])


def integration_check(effects: Array, theirs: Array, spread: Array) -> Check:
    """`effects` are those under the first set of parameters."""
    count, name = len(theirs), "effects by adaptive quadrature"
    return exact(name, effects[:count], theirs, "integration", spread[:count])


def synthesis_checks(syntheses: Syntheses, evidence: Answer) -> Iterator[Check]:
    curves, shared = syntheses.expected_means, evidence["mim"]["shared"]
    yield exact(
        "survival curves",
        curves,
        evidence["expected"][: len(curves)].reshape(curves.shape),
        "single",
        1,
    )
    (draws, rows), predictor = shared["uniform"].shape, syntheses.predictor
    tile, horizon = next(predictor.tiles(0, 0)), predictor.first_stage.trial.horizon or np.inf
    times = tile.families[0].draw(
        replaying(shared), tile.means[0][:draws, :rows], tile.aux[0][:draws]
    )
    ours, theirs = np.minimum([times, shared["outcomes"]], horizon)
    yield exact("outcomes from the same random numbers", ours, theirs, "integration", horizon)


def noise_pairs(analyses: Analyses, design: str, theirs: Array) -> Iterator[Pair]:
    """Each synthesis's effect, standardized by R's effect in that draw, is white noise."""
    noise = (analyses.estimates - theirs) / np.sqrt(analyses.variances.mean(axis=0))
    # A synthesis's effects are not independent, so together they count as one.
    yield mean_pair("synthesis noise: mean", noise[:, :1], 0, 1)
    if design != "fixed":  # whose noise is smaller than v-bar
        yield mean_pair("synthesis noise: variance", (noise**2).mean(axis=1), 1, 0)
    if len(noise) > BLOCK:
        products = noise[BLOCK:, :1] * noise[:-BLOCK, :1]
        yield mean_pair("synthesis noise: correlation of syntheses", products, 0, 1)


def second_stage(contrasts: CurveContrasts, outcomes: list[list[Array]]) -> Analyses:
    """Of R's syntheses."""
    arms = len(contrasts.trial.arms)
    by_group = [np.reshape(own, (len(own), arms, -1)) for own in zip(*outcomes, strict=True)]
    results = [analyse_times(contrasts, times.transpose(1, 0, 2).copy()) for times in by_group]
    return as_analyses(contrasts, [each[1] for each in results], [each[2] for each in results])
