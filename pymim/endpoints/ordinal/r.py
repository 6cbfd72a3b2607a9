"""The comparison of an ordinal outcome with R."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from pymim.bridge.checks import Check, Pair, RCounterpart, exact, noise_pairs
from pymim.endpoints.ordinal.family import Cumulative
from pymim.endpoints.ordinal.reading import Categories
from pymim.endpoints.ordinal.stages import analyze_shares
from pymim.estimands.arms import ArmDraws
from pymim.models.regression import Outcome, Regression
from pymim.problem import Problem
from pymim.stages.analyze import Analyses
from pymim.stages.synthesize import Syntheses
from pymim.support.arrays import Array
from pymim.support.display import format_number


@dataclass(frozen=True)
class OrdinalInR(RCounterpart):
    categories: Categories
    worst: int | None  # the category of non-responders, if there are any

    tolerance = "integration"
    variance_floor = 0.01  # an empty category has no variance

    def settings(self) -> dict[str, Any]:
        worst = None if self.worst is None else self.worst + 1
        return {"levels": self.categories.levels, "scores": self.categories.scores, "worst": worst}

    def as_coded(self, outcome: Outcome) -> tuple[str, dict[str, Array]]:
        pairs = zip(self.categories.levels, self.categories.scores.tolist(), strict=True)
        order = " < ".join(f"{level} ({format_number(score)})" for level, score in pairs)
        return order, {outcome.name: outcome.y + 1.0}

    def imputed(self, regression: Regression, y: Array) -> Array:
        return cast(Cumulative, regression.family).categories(y) + 1

    def stan_glm_obstacle(self, regression: Regression) -> str | None:
        return "a Bayesian cumulative link model, to which stan_polr gives other priors"

    def synthesis_checks(
        self, syntheses: Syntheses, analyses: Analyses, arms: ArmDraws, evidence: dict[str, Any]
    ) -> Iterator[Check | Pair]:
        theirs = evidence["expected"].reshape(arms.values.shape)
        yield exact("shares in each category", arms.values, theirs, "single", 1)
        yield from noise_pairs(syntheses, analyses, evidence["effect_draws"])

    def second_stage(self, problem: Problem, datasets: list[list[Array]]) -> Analyses:
        numbers, arms = 1 + np.arange(len(self.categories.levels)), len(problem.trial.arms)
        shares = [[(y.reshape(arms, -1, 1) == numbers).mean(axis=1) for y in x] for x in datasets]
        sizes = np.array([len(y) // arms for y in datasets[0]])
        return analyze_shares(problem.estimand, np.array(shares), sizes)
