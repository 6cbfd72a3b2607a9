"""The comparison of competing risks with R."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymim.bridge.checks import Check, Pair, exact, noise_pairs, replaying
from pymim.endpoints.averaged import centred_sums
from pymim.endpoints.competing.stages import analyze_sums, patient_values
from pymim.endpoints.survival.r import SurvivalInR
from pymim.estimands.arms import ArmDraws
from pymim.estimands.estimand import Estimand
from pymim.models.regression import Outcome
from pymim.problem import Problem
from pymim.stages.analyze import Analyses
from pymim.stages.synthesize import Syntheses
from pymim.support.arrays import Array


@dataclass(frozen=True)
class CompetingInR(SurvivalInR):
    labels: tuple[str, ...]
    status: Array
    in_brief: Callable[[Estimand], Estimand]

    variance_floor = 0.001  # of the time lost, whose unit may make it far larger than a risk

    def as_coded(self, outcome: Outcome) -> tuple[str, dict[str, Array]]:
        return ", ".join(self.labels[1:]), {"time": outcome.y[:, 0], "cause": 1.0 * self.status}

    def synthesis_checks(
        self, syntheses: Syntheses, analyses: Analyses, arms: ArmDraws, evidence: dict[str, Any]
    ) -> Iterator[Check | Pair]:
        shared, horizon = evidence["mim"]["shared"], self.grid.horizon
        theirs = evidence["expected"][: len(arms.values)].reshape(arms.values.shape)
        yield exact("cumulative incidences", arms.values[..., 2:], theirs[..., 2:], "single", 1)
        (draws, rows), tile = shared["outcomes"].shape, next(syntheses.predictor.tiles(0, 0))
        latent = [
            family.draw(replaying({"uniform": uniform}), eta[:draws, :rows], aux[:draws])
            for (family, eta, aux), uniform in zip(tile.outcomes, shared["uniform"], strict=True)
        ]
        ours = horizon - patient_values(latent, horizon)[1]
        name = "outcomes from the same random numbers"
        yield exact(name, ours, shared["outcomes"], "integration", horizon)
        yield from noise_pairs(syntheses, analyses, evidence["effect_draws"])

    def second_stage(self, problem: Problem, datasets: list[list[Array]]) -> Analyses:
        arms = len(problem.trial.arms)
        found = [
            [
                centred_sums(
                    patient_values([y.reshape(arms, -1)], self.grid.horizon), np.zeros(2), None
                )
                for y in groups
            ]
            for groups in datasets
        ]
        sums, products = (np.array([[x[at] for x in groups] for groups in found]) for at in (0, 1))
        sizes = np.array([len(y) // arms for y in datasets[0]])
        return analyze_sums(self.in_brief(problem.estimand), sums, products, sizes)
