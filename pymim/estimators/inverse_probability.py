"""Inverse probability of treatment weighting, plain and augmented, for arms that were not
randomized. They are MAIC and the doubly robust estimator, with other weights."""

from collections.abc import Iterator

from pymim.errors import InputError, opt
from pymim.estimators.checks.propensity import propensity_checks
from pymim.estimators.propensity import PropensityModel
from pymim.estimators.weighted import DoublyRobust, Maic, WeightingEstimator
from pymim.estimators.weights import Weighting, weighting_of
from pymim.models.model_check import ModelCheck
from pymim.options import Settings
from pymim.problem import Problem


class PropensityWeighting(WeightingEstimator):
    options = tuple(name for name in WeightingEstimator.options if name != "balance_arms")
    uses_propensity = True

    def samples_target(self, spec: Settings) -> bool:
        return True

    def check(self, problem: Problem) -> None:
        if problem.target.trial_rows is None or problem.comparison:
            raise InputError(
                f"{opt.method(self.name)} takes the study's own patients as the target: all of "
                f"them, or those of {opt.target_arm}. For another target, use {opt.method('maic')} "
                f"or dr with {opt.balance_arms}."
            )
        super().check(problem)

    def weighting(self, problem: Problem) -> Weighting:
        return weighting_of(problem, PropensityModel.of(problem))

    def arm_checks(self, problem: Problem, weighting: Weighting) -> Iterator[ModelCheck]:
        return propensity_checks(problem, weighting, self.has_outcome_model)

    def weights_words(self, settings: Settings, terms: str) -> str:
        target = "the inverse of the probability of their own arm"
        if settings.target_arm:
            target = f"the probability of arm {settings.target_arm} over that of their own arm"
        return (
            f"The propensity model was a logistic regression of the arm on {terms}. Patients were "
            f"weighted by {target}, and the weights were not trimmed."
        )


class Ipw(PropensityWeighting, Maic):
    name = "ipw"
    title = "inverse probability of treatment weighting"
    credit = "Rosenbaum and Rubin's propensity score"
    assumptions = "the propensity model is right, and that it includes"


class Aipw(PropensityWeighting, DoublyRobust):
    name = "aipw"
    title = "augmented inverse probability of treatment weighting"
    credit = "Robins, Rotnitzky and Zhao"
    assumptions = "the outcome model or the propensity model is right, and that it includes"
