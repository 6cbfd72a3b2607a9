"""The base class for estimators, and for what they return."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from pymim.errors import InputError, Notice, opt
from pymim.estimands.arms import ArmEstimates
from pymim.estimands.effects import Effects, with_p_values, with_stretched_interval
from pymim.estimators.checks.balance import overlap_checks
from pymim.estimators.linearization import Linearization
from pymim.imputation.base import Imputations
from pymim.models.model_check import ModelCheck
from pymim.models.sampling.posterior import Posterior
from pymim.options import Settings
from pymim.populations.measurement_error import error_option
from pymim.problem import Problem
from pymim.specification import Specification
from pymim.stages.internals.design import SynthesisDesign
from pymim.support.arrays import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimation:
    """What every estimator gives. Subclasses add what is particular to a kind of method."""

    problem: Problem
    effects: Effects  # of the estimand
    arms: ArmEstimates
    indirect: Effects | None = None  # see `with_indirect`
    resolved: dict[str, Any] = field(default_factory=dict)  # the options that it chose
    diagnostics: dict[str, Any] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()
    imputations: Imputations | None = None  # of missing outcomes

    def published_covariance(self) -> Array:
        return self.problem.estimand.published_covariance(self.arms.centre)

    def with_indirect(self) -> Self:
        """Add the effects against the published comparator, if there is one."""
        if (comparison := self.problem.comparison) is None:
            return self
        level = self.problem.spec.conf_level
        return replace(
            self, indirect=comparison.effects(self.effects, self.published_covariance(), level)
        )

    @property
    def reported(self) -> Effects:
        """What `Result.effects` holds: `effects`, or `indirect` in an unanchored comparison."""
        comparison = self.problem.comparison
        has_own = comparison is None or comparison.comparator.own_effects(self.effects.effects)
        return self.effects if has_own else self.headline

    @property
    def headline(self) -> Effects:
        """What `Result.headline` holds: `indirect` if there is a comparator, or else `effects`."""
        return self.indirect or self.effects

    @property
    def resolved_problem(self) -> Problem:
        """The problem with the synthesis design that was chosen, so that R can use the same."""
        design = {name: x for name, x in self.resolved.items() if name.startswith("synthesis")}
        return self.problem.with_settings(**design) if design else self.problem

    def balance_checks(self, problem: Problem) -> list[ModelCheck]:
        """Checks that the arms are comparable."""
        return overlap_checks(problem)

    def population_effects(self, linear: Linearization | None) -> Effects | None:
        """The effects with the target's own sampling error added. `linear` is at the
        maximum-likelihood fit, if there is one."""
        if linear is None:
            return None
        jacobian, table = self.problem.estimand.jacobian(linear.values), self.effects
        added = jacobian @ linear.target_covariance() @ jacobian.T
        if not np.isfinite(added).all():
            return None
        effects = []
        for effect, variance in zip(table.effects, np.diag(added).tolist(), strict=True):
            factor = math.sqrt(1 + variance / effect.variance) if effect.variance else 1.0
            wider = replace(with_stretched_interval(effect, factor), between=None, within=None)
            effects.append(replace(wider, std_error=factor * effect.std_error))
        covariance = None if table.covariance is None else table.covariance + added
        return with_p_values(Effects(tuple(effects), covariance), self.problem.spec.conf_level)


@dataclass(frozen=True)
class EndpointWords:
    """The parts of an estimator's description that depend on the endpoint and the data."""

    default_priors: str = "weakly informative normal priors"
    sandwich: str = "HC1 sandwich"
    weighted_sandwich: str = "sandwich (HC3)"
    second_stage: str = "regressed on treatment"
    weighted_comparison: str = ""
    balance: str = "the covariates"  # the terms behind any weights


class Estimator(ABC):
    """Base class for methods. Register a new one in `estimators/registry.py`."""

    name: ClassVar[str]
    title: ClassVar[str]  # in a sentence
    # The options that it uses, among those that only some estimators use.
    options: ClassVar[tuple[str, ...]] = ()
    draws_option: ClassVar[str | None] = None  # which decides its Monte Carlo error, if it has any
    draws_title: ClassVar[str] = "Posterior"
    r_function: ClassVar[str | None] = None  # its counterpart in r_reference
    has_posterior: ClassVar[bool] = False
    has_outcome_model: ClassVar[bool] = True
    uses_weights: ClassVar[bool] = False  # and so the observed outcomes, and not only a model
    uses_propensity: ClassVar[bool] = False
    credit: ClassVar[str] = "Remiro-Azócar, Heath and Baio"
    # In the report, this follows "The result assumes that", and precedes a kind of covariate.
    assumptions: ClassVar[str] = (
        "the outcome model is right, that it holds in the target, and that it includes"
    )
    has_syntheses: ClassVar[bool] = False
    imputes_outcomes: ClassVar[bool] = False  # whether it can
    trusts_variance: ClassVar[bool] = True  # the family's, unless another is asked for

    def draw_count_option(self, variance: str | None) -> str | None:
        """The option that sets the number of draws. For some methods it depends on the variance."""
        return self.draws_option

    def samples_target(self, spec: Settings) -> bool:
        """Whether the intervals include the target's own sampling error."""
        return spec.target_uncertainty or spec.variance == "ye"

    def with_defaults(self, spec: Specification) -> Specification:
        """Apply this method's defaults, and refuse unsupported options before reading any file."""
        self.check_imputation(spec)
        if spec.variance == "bootstrap":
            raise InputError(
                f"{opt.variance('bootstrap')} is for the weighting methods. Replace it with "
                f"{opt.method('bootstrap')}."
            )
        if spec.variance == "fitted-weights":
            raise InputError(
                f"{opt.variance('fitted-weights')} is for the weighting methods. Use robust."
            )
        if name := next(filter(spec.is_set, ("balance", "balance_arms")), None):
            raise InputError(
                f"{opt[name]} is for the weighting methods, such as {opt.method('maic')}. Remove "
                "it, or use one of them."
            )
        return spec

    def check_imputation(self, spec: Specification) -> None:
        """Of outcomes that are missing, and of covariates that are measured with error."""
        if spec.imputes_outcomes and not self.imputes_outcomes:
            raise InputError(
                f"{opt.method(self.name)} does not support imputed outcomes. Use "
                f"{opt.method('mim')}, bayes or delta."
            )
        if spec.variance == "jackknife" and not (spec.imputes_outcomes and self.name == "delta"):
            raise InputError(
                f"{opt.variance('jackknife')} requires {opt.method('delta')}, and a strategy such "
                f"as {opt.missing_outcomes('mar')}. Give both, or remove it."
            )
        if (option := error_option(spec)) and not self.has_posterior:
            raise InputError(
                f"{option} needs a posterior, and {opt.method(self.name)} has none. Use "
                f"{opt.method('mim')}."
            )

    @abstractmethod
    def check(self, problem: Problem) -> None:
        """Raise an InputError that names any option or input that this method does not support."""

    @abstractmethod
    def estimate(self, problem: Problem, posterior: Posterior | None = None) -> Estimation:
        """`posterior` is given in place of sampling, and only if it `has_posterior`."""

    @abstractmethod
    def describe(self, settings: Settings, words: EndpointWords) -> list[str]:
        """Sentences for the report's methods, from the settings as resolved."""

    def in_brief(self, settings: Settings, words: EndpointWords) -> list[str]:
        """What a table's footnote must say, beyond the title and the priors."""
        return []

    def shifted(self, estimation: Estimation, shifts: Array) -> Estimation:
        """The same estimation with other shifts in the arms, if it `imputes_outcomes`."""
        raise NotImplementedError

    def resolve_for_r(self, problem: Problem) -> tuple[Problem, SynthesisDesign | None]:
        """Make the choices and checks that the R functions do not make themselves."""
        return problem, None


def check_rows_can_be_reweighted(problem: Problem) -> None:
    """The Bayesian bootstrap of the target takes each of its rows for a person."""
    own_target = problem.target.trial_rows is not None
    if problem.spec.target_uncertainty and problem.trial.clusters and own_target:
        raise InputError(
            f"In a trial that is its own target, {opt.target_uncertainty} with {opt.cluster} is "
            f"supported only for {opt.method('delta')}. Use that, or read the population's "
            "interval in the summary."
        )
