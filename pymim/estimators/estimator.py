"""What an estimator must say about itself, and what it gives."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

from pymim.errors import InputError, Notice
from pymim.models.sampling.posterior import Posterior
from pymim.options import flag_of
from pymim.outcomes.measures import Measure
from pymim.populations.measurement_error import error_flag
from pymim.problem import Problem
from pymim.specification import Specification
from pymim.stages.analysis import Analyses
from pymim.stages.contrasts import Contrasts
from pymim.stages.effects import Effects
from pymim.stages.planning import Plan
from pymim.stages.prediction import Predictor
from pymim.stages.synthesis import Syntheses
from pymim.stages.weighting import Weighting
from pymim.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Estimation:
    """Means are (draws, groups, arms, outcomes). For a time to an event they are survival curves,
    with times on the last axis. An estimator fills only the parts that it has."""

    table: Effects
    mean_draws: Array  # free of synthesis noise
    analysed_means: Array  # the arms' summaries that the effects were computed from
    posterior: Posterior | None = None
    plan: Plan | None = None
    analyses: Analyses | None = None
    syntheses: Syntheses | None = None
    predictor: Predictor | None = None
    plug_in: Array | None = None  # the means of one fit to all the data, with one draw
    plug_in_covariance: Array | None = None  # (cells, cells), where there are no draws
    population: Effects | None = None  # with the target's sampling error, if it has its own way
    plug_in_effects: Array | None = None  # if they are not the contrasts of `plug_in`
    known_covariance: Array | None = None  # of the effects from a published arm's error, likewise
    weighting: Weighting | None = None
    effect_draws: Array | None = None  # in every draw, where `mean_draws` may lack the later ones
    models: tuple["Weighed", ...] = ()  # that were averaged
    diagnostics: dict[str, Any] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()

    def effects_by_draw(self, contrasts: Contrasts) -> Array:
        """(draws, effects), free of synthesis noise."""
        return (
            contrasts.effects(self.mean_draws) if self.effect_draws is None else self.effect_draws
        )


@dataclass(frozen=True, eq=False)
class Weighed:
    """One of several models."""

    problem: Problem
    estimation: Estimation
    weight: float
    criterion: float  # the log marginal likelihood, or for stacking the LOO log density


class Estimator(ABC):
    name: ClassVar[str]
    title: ClassVar[str]  # in a sentence
    # Those that it takes, of the options that some estimator does not.
    options: ClassVar[tuple[str, ...]] = ()
    draws_option: ClassVar[str | None] = None  # which decides its Monte Carlo error, if it has any
    draws_title: ClassVar[str] = "Posterior"
    r_function: ClassVar[str | None] = None  # its counterpart in r_reference
    has_posterior: ClassVar[bool] = False
    has_outcome_model: ClassVar[bool] = True
    credit: ClassVar[str] = "Remiro-Azócar, Heath and Baio"
    assumptions: ClassVar[str] = (
        "the outcome model is right, that it holds in the target, and that it includes"
    )
    has_syntheses: ClassVar[bool] = False
    trusts_variance: ClassVar[bool] = True  # the family's, unless another is asked for

    def draws_under(self, variance: str | None) -> str | None:
        """`draws_option`, which for some depends on the variance."""
        return self.draws_option

    def uses_kaplan_meier(self, scale: Measure) -> bool:
        """Whether its estimate on this scale rests on the trial's Kaplan–Meier curves."""
        return False

    def with_defaults(self, spec: Specification) -> Specification:
        """Fills in what it takes for granted, and refuses options before any file is read."""
        self.check_measurement_error(spec)
        if spec.variance == "bootstrap":
            raise InputError(
                "--variance bootstrap is for --method maic and dr. Use --method bootstrap."
            )
        if spec.variance == "fitted-weights":
            raise InputError("--variance fitted-weights is for --method maic and dr. Use robust.")
        for name in filter(spec.is_set, ("balance", "balance_arms")):
            raise InputError(
                f"{flag_of(name)} is for --method maic and dr. Remove it, or use one of them."
            )
        return spec

    def check_measurement_error(self, spec: Specification) -> None:
        if (flag := error_flag(spec)) and not self.has_posterior:
            raise InputError(
                f"{flag} needs a posterior, and --method {self.name} has none. Use --method mim."
            )

    @abstractmethod
    def check(self, problem: Problem) -> None:
        """Refuses, by name, whatever it cannot do."""

    @abstractmethod
    def estimate(self, problem: Problem, posterior: Posterior | None) -> Estimation:
        """`posterior` is given in place of sampling, and only if it `has_posterior`."""

    @abstractmethod
    def describe(self, settings: dict[str, Any]) -> list[str]:
        """Sentences for the report's methods, from the settings as resolved."""

    def resolve_for_r(self, problem: Problem) -> tuple[Problem, Plan | None]:
        """Makes the choices, and the refusals, that R's counterpart leaves to Python."""
        return problem, None


def check_rows_can_be_reweighted(problem: Problem) -> None:
    """The Bayesian bootstrap of the target takes each of its rows for a person."""
    own_target = problem.target.trial_rows is not None
    if problem.spec.target_uncertainty and problem.trial.clusters and own_target:
        raise InputError(
            "In a trial that is its own target, --target-uncertainty with --cluster is built only "
            "for --method delta. Use that, or read the population's interval in the summary."
        )


def sandwich_words(settings: dict[str, Any]) -> str:
    return "HC1 sandwich" if settings["horizon"] else "HC2 sandwich"
