"""Matching-adjusted indirect comparison: the arms as observed, weighted to the target's means."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from pymim.errors import InputError
from pymim.estimators.weighted import Redo, WeightingEstimator
from pymim.outcomes.measures import Measure
from pymim.problem import Problem
from pymim.specification import Specification
from pymim.stages.contrasts import Contrasts
from pymim.stages.weighted_arms import Observed, observe
from pymim.stages.weighting import Weighting
from pymim.support.arrays import Array


class Maic(WeightingEstimator):
    name = r_function = "maic"
    title = "matching-adjusted weighting (MAIC)"
    credit = "Signorovitch and others"
    assumptions = "the terms that were matched account for"
    has_outcome_model = False
    default_variance = "fitted-weights"

    def uses_kaplan_meier(self, scale: Measure) -> bool:
        return not scale.is_fit

    def with_defaults(self, spec: Specification) -> Specification:
        models = spec.arm_models if spec.is_set("arm_models") else "shared"
        return replace(super().with_defaults(spec), arm_models=models)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        trial, outcome, spec = problem.trial, problem.trial.outcomes[0], problem.spec
        if trial.formula.offsets and not (
            outcome.family.has_log_link and all(x.is_ratio for x in outcome.scales)
        ):
            raise InputError(
                "With an offset, --method maic is built only for a ratio of rates. Use --method "
                "mim."
            )
        if trial.extrapolates:
            raise InputError(
                "--method maic has no model with which to go beyond follow-up. Lower --horizon, or "
                "use --method mim."
            )
        if spec.knots or spec.arm_models != "shared" or spec.link in ("probit", "cloglog"):
            raise InputError(
                "--method maic fits no outcome model. Remove --knots, --link and --arm-models."
            )

    def analyse(self, problem: Problem, contrasts: Contrasts, weighting: Weighting) -> Observed:
        found = observe(problem, contrasts, weighting.weights)
        if problem.spec.variance != "fitted-weights":
            return found
        net = partial(weighting.net_of_fitting, unshrinks=not problem.trial.clusters)
        return replace(
            found, influence=net(found.influence), mean_influence=net(found.mean_influence)
        )

    def resampled(self, problem: Problem, contrasts: Contrasts, counts: Array) -> Iterator[Redo]:
        def redo(weights: Array) -> tuple[Array, Array, Array]:
            found = observe(problem, contrasts, weights)
            return found.means, found.summaries, found.effects[None]

        return itertools.repeat(redo, len(counts))

    def describe(self, settings: dict[str, Any]) -> list[str]:
        sentences = super().describe(settings)
        if settings["horizon"]:
            sentences.insert(
                1, "Times were compared by a weighted Cox model and weighted Kaplan–Meier curves."
            )
        if not self.draws_under(settings["variance"]):
            sort = "" if settings["horizon"] or settings["cluster"] else " (HC3)"
            weights = "allowing for the fitting of the weights"
            if settings["variance"] == "robust":
                weights = "with the weights taken as fixed"
            sentences.append(f"The variance is the sandwich{sort}, {weights}.")
        return sentences
