"""The comparison of a time to an event with R."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from pymim.bridge.checks import (
    Check,
    Pair,
    RCounterpart,
    exact,
    mixed_priors,
    noise_pairs,
    replaying,
)
from pymim.endpoints.survival.curves import TimeGrid
from pymim.endpoints.survival.model import SurvivalFamily, family_in
from pymim.endpoints.survival.r_extrapolation import extrapolation_in_r
from pymim.endpoints.survival.stages import analyze_times
from pymim.estimands.arms import ArmDraws
from pymim.models.regression import Outcome, Regression
from pymim.problem import Problem
from pymim.stages.analyze import Analyses
from pymim.stages.synthesize import Syntheses
from pymim.support.arrays import Array


@dataclass(frozen=True)
class SurvivalInR(RCounterpart):
    grid: TimeGrid

    tolerance = "integration"
    variance_floor = 0.01  # a curve has no variance at first

    @property
    def edges(self) -> Array:
        return self.grid.edges

    def as_coded(self, outcome: Outcome) -> tuple[str, dict[str, Array]]:
        return "", {"time": outcome.y[:, 0], "event": outcome.y[:, 1]}

    def imputed(self, regression: Regression, y: Array) -> Array:
        return y[..., :2]  # without the column of arms that some models add

    def stan_glm_obstacle(self, regression: Regression) -> str | None:
        family = cast(SurvivalFamily, getattr(regression.family, "pooled", regression.family))
        if not family.stan_glm_fits:
            return f"a Bayesian {family.words} model, which stan_glm cannot fit"
        return mixed_priors(regression.priors)  # there, the intercept is an ordinary coefficient

    def further_figures(
        self, estimation: Any, network: dict[str, Any], found: Any
    ) -> dict[str, Any]:
        return (
            extrapolation_in_r(estimation, network, found) if estimation.problem.spec.times else {}
        )

    def reading_checks(self, problem: Problem, evidence: dict[str, Any]) -> list[Check]:
        families = [family_in(r, arm) for r in problem.first_stage.regressions for arm in r.arms]
        baselines = np.concatenate([[*x.knots, x.unit] for x in families])
        theirs = evidence["reading"]
        return [
            exact("knots and unit of time", baselines, theirs["baselines"]),
            exact("times of the curves", self.grid.times, theirs["times"]),
        ]

    def synthesis_checks(
        self, syntheses: Syntheses, analyses: Analyses, arms: ArmDraws, evidence: dict[str, Any]
    ) -> Iterator[Check | Pair]:
        curves, shared, horizon = arms.values, evidence["mim"]["shared"], self.grid.horizon
        theirs = evidence["expected"][: len(curves)].reshape(curves.shape)
        yield exact("survival curves", curves, theirs, "single", 1)
        draws, rows = shared["uniform"].shape
        ((family, eta, aux),) = next(syntheses.predictor.tiles(0, 0)).outcomes
        times = family.draw(replaying(shared), eta[:draws, :rows], aux[:draws])
        ours, theirs = np.minimum([times, shared["outcomes"]], horizon)
        yield exact("outcomes from the same random numbers", ours, theirs, "integration", horizon)
        yield from noise_pairs(syntheses, analyses, evidence["effect_draws"])

    def second_stage(self, problem: Problem, datasets: list[list[Array]]) -> Analyses:
        shape = (len(datasets), len(problem.trial.arms), -1)
        subgroups = [
            [np.reshape(own, shape).transpose(1, 0, 2).copy()]
            for own in zip(*datasets, strict=True)
        ]
        return analyze_times(problem.estimand, self.grid, subgroups)[0]
