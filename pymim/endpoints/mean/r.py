"""The comparison of means with R."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from pymim.bridge.checks import Check, Pair, RCounterpart, exact, mean_pair, replaying
from pymim.endpoints.averaged import AveragedEndpoint
from pymim.estimands.arms import ArmDraws
from pymim.models.fitted import RowPredictions
from pymim.problem import Problem
from pymim.stages.analyze import Analyses, regress_on_treatment
from pymim.stages.internals.tiles import BLOCK, simulate_every_row
from pymim.stages.synthesize import Syntheses
from pymim.support.arrays import Array


def _shared_outcomes(syntheses: Syntheses, shared: dict[str, Any]) -> Check:
    """Python's own code for simulating, run on R's random numbers."""
    theirs, predictor = np.array(shared["outcomes"]), syntheses.predictor
    count, rows = len(theirs), theirs.shape[-1]
    tile = next(predictor.tiles(0, 0, syntheses.dtype))
    risks = tile.predictions.risks and tile.predictions.risks.of_first_rows(rows)
    first_rows = RowPredictions(lambda draws: [mu[draws, :rows] for mu in tile.means], risks)
    first = replace(tile, draws=slice(0, count), predictions=first_rows, weights=None)
    variates = replaying({name: np.array(values) for name, values in shared.items()})
    ours = np.stack(simulate_every_row(first, variates).y, axis=1).reshape(theirs.shape)
    return exact(
        "outcomes from the same random numbers", ours, theirs, "iterative", theirs.std() or 1
    )


@dataclass(frozen=True)
class MeanInR(RCounterpart):
    def synthesis_checks(
        self, syntheses: Syntheses, analyses: Analyses, arms: ArmDraws, evidence: dict[str, Any]
    ) -> Iterator[Check | Pair]:
        expected = evidence["expected"].reshape(arms.values.shape)
        yield exact(
            "expected means of the syntheses", arms.values, expected, "single", expected.std(axis=0)
        )
        if evidence["mim"]["shared"] and syntheses.event_counts is None:
            yield _shared_outcomes(syntheses, evidence["mim"]["shared"])
        # Python's synthetic means, standardized by R's expectation and variance, are white noise.
        variance = np.maximum(evidence["mim"]["noise"].reshape(expected.shape), 1e-300)
        noise = (arms.summaries - expected) / np.sqrt(variance)
        yield mean_pair("synthesis noise: mean", noise, 0, 1)
        yield mean_pair("synthesis noise: variance", noise**2, 1, np.sqrt(2))
        products = {
            "arms": noise[:, :, 1:] * noise[:, :, :-1],
            "subgroups": noise[:, 1:] * noise[:, :-1],
            # Each block of syntheses has a random stream of its own.
            "syntheses": noise[BLOCK:] * noise[:-BLOCK],
        }
        for between, terms in products.items():
            if terms.size:
                yield mean_pair(f"synthesis noise: correlation of {between}", terms, 0, 1)

    def second_stage(self, problem: Problem, datasets: list[list[Array]]) -> Analyses:
        shape = (len(problem.trial.arms), -1, len(problem.trial.outcomes))
        outcomes = [[y.reshape(shape) for y in groups] for groups in datasets]
        means = np.array([[y.mean(axis=1) for y in groups] for groups in outcomes])
        samples = (arm for groups in outcomes for y in groups for arm in y)
        covariances = np.reshape([np.cov(x.T, bias=True) for x in samples], (*means.shape, -1))
        sizes = np.array([y.shape[1] for y in outcomes[0]])[:, None, None, None]
        endpoint = cast(AveragedEndpoint, problem.trial.endpoint)
        of_means = endpoint.covariance_of_means(means, covariances, sizes, problem.spec.synthesis)
        return regress_on_treatment(problem.estimand, means, of_means)
