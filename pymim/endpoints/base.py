"""The interface between a kind of outcome and the rest of pymim.

An endpoint gives each arm a vector of values in the target, such as a mean or a survival curve, and
defines the effects as functions of those. Other code reaches it only as `trial.endpoint`.

A subclass must define `read`, `scales_for`, `summaries`, `measures` and `expected_values`; or, in
place of the last, `arm_values` and `arm_slopes` if several regressions give each value.
`AveragedEndpoint` gives the other abstract methods, for values that are averages over patients.
Every remaining method is optional: by default its feature is left out, or refused by name.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from pymim import limits
from pymim.errors import InputError, Notice, listing, opt
from pymim.estimands.arms import ArmDraws, ArmMean, ObservedArms
from pymim.estimands.estimand import Estimand
from pymim.estimands.measures import Measure, Scale, Summary
from pymim.estimators.base import Estimation, Estimator
from pymim.estimators.checks.balance import Covariates
from pymim.estimators.checks.checker import ModelChecker
from pymim.estimators.unused_options import no_effect
from pymim.imputation.base import Imputations
from pymim.models.baseline import STEP
from pymim.models.first_stage import FirstStage
from pymim.models.model_check import ModelCheck
from pymim.models.regression import Family, Outcome, Prediction
from pymim.options import Inputs, Settings
from pymim.populations.responders import non_responder_notices
from pymim.populations.trial import Trial
from pymim.problem import Problem
from pymim.reading.expressions.values import Column, Columns
from pymim.reading.formula import Formula
from pymim.reading.table import Table
from pymim.report.estimand import EstimandWords
from pymim.report.record import EndpointSections
from pymim.specification import Specification
from pymim.stages.analyze import Analyses
from pymim.stages.internals.design import SynthesisNoise
from pymim.stages.internals.tiles import Predictor
from pymim.stages.synthesize import Syntheses
from pymim.support.arrays import Array

if TYPE_CHECKING:  # these are slow to import, and most analyses do not need them
    from pymim.bridge.checks import RCounterpart
    from pymim.published.arms import PublishedArms
    from pymim.published.network.arms import NetworkOutcomes
    from pymim.published.tables.entries import Entry, Statistics
    from pymim.published.tables.summary import Sizes
    from pymim.report.figures import Plot


def one_each(values: Sequence[str], count: int, option: str) -> list[str | None]:
    """An option's value for each of `count` outcomes."""
    if len(values) not in (0, 1, count):
        raise InputError(f"{opt[option]} must have one value, or one for each of {count} outcomes.")
    return [value or None for value in values or ("",)] * (1 if len(values) == count else count)


@dataclass(frozen=True, eq=False, kw_only=True)
class Endpoint(ABC):
    outcomes: tuple[Outcome, ...]
    scales: tuple[tuple[Outcome, Scale], ...] = ()  # set by `with_scales`
    has_exposure: bool = False  # whether events are counted over a time at risk

    families: ClassVar[dict[str, type[Family]]]
    sections_type: ClassVar[type[EndpointSections]] = EndpointSections
    largest_synthesis: ClassVar[int] = limits.SYNTHESIS_ROWS  # rows in each arm
    noise_goal: ClassVar[float] = 0.2  # for v-bar when resampling, in posterior variances
    resampling_reason: ClassVar[str | None] = None  # why `auto` always resamples, if it does
    supports_ye: ClassVar[bool] = False  # Ye's variance

    # Reading the outcome and the options

    @classmethod
    def claims(cls, formula: Formula, spec: Settings) -> bool:
        """Whether this is the endpoint for an analysis. By default, its family decides."""
        return any(name in cls.families for name in spec.family)

    @classmethod
    def expand_rows(
        cls, formula: Formula, columns: dict[str, Column], table: Table,
        spec: Specification, notices: list[Notice],
    ) -> tuple[Formula, dict[str, Column], Table]:  # fmt: skip
        """Give each patient a row, if the outcome is written for groups of patients."""
        return formula, columns, table

    @classmethod
    @abstractmethod
    def read(
        cls, formula: Formula, columns: Columns, table: Table,
        spec: Specification, notices: list[Notice],
    ) -> Self:  # fmt: skip
        """Read the outcome from the rows that have one, and end with `with_scales(spec.scale)`."""

    @classmethod
    @abstractmethod
    def scales_for(cls, family: type[Family], has_offset: bool = False) -> list[Scale]:
        """The scales that suit a family, with the default first."""

    def with_scales(self, names: Sequence[str]) -> Self:
        """One outcome may have several scales, and several outcomes have one each."""
        count, scales = len(self.outcomes), []
        asked = one_each(names, count, "scale") if count > 1 else names or [""]
        for outcome, name in zip(itertools.cycle(self.outcomes), asked):
            choices = self.scales_for(type(outcome.family), self.has_exposure)
            if name and name not in choices:
                raise InputError(
                    f"The scale {name!r} does not suit the {outcome.family.name} outcome "
                    f"{outcome.name!r}. Choose from {listing(choices)}, or another {opt.family}."
                )
            scales.append((outcome, next(x for x in choices if x == name or not name)))
        if len({(outcome.name, scale.words) for outcome, scale in scales}) < len(scales):
            raise InputError(f"{opt.scale(','.join(names))} names one measure twice. Remove one.")
        return replace(self, scales=tuple(scales))

    def check_options(self, trial: Trial, spec: Specification) -> None:
        """Refuse the options that this endpoint does not support."""
        if spec.knots:
            raise InputError(f"The {spec.family[0]} family has no knots. Remove {opt.knots}.")
        if spec.arm_models == "baselines":
            raise InputError(
                f"{opt.arm_models('baselines')} is for an ordinal or Surv() outcome. Use separate."
            )

    def unused_options(self, problem: Problem) -> Iterator[Notice]:
        if problem.spec.is_set("ties"):
            yield no_effect("ties", "without a Surv() outcome")
        if problem.spec.is_set("knot_placement"):
            yield no_effect("knot_placement", "except on a piecewise baseline's default knots")

    def family_is_unused(self, problem: Problem) -> bool:
        """Whether the user's family makes no difference to a method without an outcome model."""
        return False

    def prepare(
        self, first_stage: FirstStage, inputs: Inputs, estimator: Estimator, notices: list[Notice]
    ) -> tuple[FirstStage, "PublishedArms | None"]:
        """Finish setting up once all inputs are known, and read any other study's patients."""
        if first_stage.spec.horizon is not None:
            raise InputError(f"{opt.horizon} is for a Surv() outcome. Remove it.")
        files = (inputs.comparator_data, inputs.comparator_curve, inputs.comparator_at_risk)
        if any(file is not None for file in files):
            raise InputError(
                f"{opt.comparator_data} and {opt.comparator_curve} are for a Surv() outcome. Give "
                f"{opt.comparator_arms}."
            )
        return first_stage, None

    # Missing outcomes

    def for_non_responders(self, spec: Specification, notices: list[Notice]) -> Self:
        """Refuse, or warn of, settings under which a non-responder would get the good outcome."""
        for outcome in self.outcomes:
            notices += non_responder_notices(outcome.event, spec)
        return self

    def with_non_responders(self, is_missing: Array) -> Self:
        """With an outcome in every row, which is not an event where it was missing."""
        (outcome, *others) = self.outcomes
        if others or not outcome.family.is_binary:
            raise InputError(
                f"{opt.missing_outcomes('non-responder')} needs one binary outcome. Derive one "
                f"with {opt.responder}, or choose another strategy."
            )
        y = np.zeros(len(is_missing))
        y[~is_missing] = outcome.y
        completed = replace(self, outcomes=(replace(outcome, y=y),))
        return completed.with_scales([scale for _, scale in self.scales])

    def censored(self) -> Array:
        """A mask of the patients whose follow-up ended without an event."""
        raise InputError(
            f"{opt.dropout} is for a Surv() outcome with one kind of event. Remove it."
        )

    def imputations(self, first_stage: FirstStage) -> Imputations:
        """Refuse the strategies that do not suit this outcome. It should draw nothing yet."""
        raise InputError(
            f"{opt.missing_outcomes(first_stage.spec.missing_outcomes)} does not support this "
            "outcome. Remove it."
        )

    # The outcome model

    @property
    def modelled(self) -> tuple[Outcome, ...]:
        """What the regressions are fitted to: the outcomes, or the parts of one."""
        return self.outcomes

    def arm_models(self, trial: Trial, spec: Specification) -> str:
        return "shared" if spec.arm_models == "auto" else spec.arm_models

    def regression_family(
        self, trial: Trial, spec: Specification, family: Family, y: Array, rows: Array
    ) -> tuple[Family, Array]:
        """The family and outcomes of the regression that is fitted to these rows."""
        return family, y

    def model_variants(self, first_stage: FirstStage) -> list[dict[str, Any]]:
        """Other defaults that a user's own draws may have been made under."""
        return []

    def with_family(self, spec: Specification, name: str) -> Specification:
        """The settings of an alternative model that has another family."""
        raise InputError(
            f"{opt.alternative(name)} must be a whole formula or, for Surv(), a survival family."
        )

    def align(self, models: list[Problem]) -> list[Problem]:
        """Make the values of several models comparable, so that they can be averaged."""
        return models

    # The arms' values and the effects

    @property
    @abstractmethod
    def summaries(self) -> tuple[Summary, ...]:
        """What is reported for each arm."""

    @property
    @abstractmethod
    def measures(self) -> tuple[Measure, ...]:
        """One for each of `scales`."""

    @property
    def time(self) -> float | None:
        """The time at which, or up to which, effects are taken."""
        return None

    @cached_property
    def width(self) -> int:
        """The length of an arm's vector of values."""
        return len(self.summaries[0].weights)

    def positions(self, outcome: int) -> slice:
        """Where one outcome's values are in that vector."""
        each = self.width // len(self.outcomes)
        return slice(outcome * each, (outcome + 1) * each)

    def expected_values(self, family: Family, mu: Array, aux: Array) -> Sequence[Array] | Array:
        """Each patient's expected values, given `mu = family.mean(eta)`: one array like `mu` for
        each of the outcome's values."""
        raise NotImplementedError

    def arm_values(self, predictions: Sequence[Prediction]) -> Array:
        """(values, rows), from each of an arm's regressions at one set of parameters."""
        return np.concatenate([self.expected_values(*each) for each in predictions])

    def arm_slopes(
        self, predictors: Sequence[Prediction], shares: Array
    ) -> tuple[Array, list[tuple[Array, Array]]]:
        """As `value_slopes` for all of an arm's values, with the slopes in each regression. It is
        given the linear predictors, in place of the means."""
        totals, slopes = np.empty(self.width), []
        for outcome, each in enumerate(predictors):
            own = self.positions(outcome)
            totals[own], *found = self.value_slopes(*each, shares)
            if len(predictors) > 1:
                found = [np.eye(self.width)[:, own] @ x for x in found]
            slopes.append((found[0], found[1]))
        return totals, slopes

    def value_slopes(
        self, family: Family, eta: Array, aux: Array, shares: Array
    ) -> tuple[Array, Array, Array]:
        """The sum of the rows' expected values times their `shares`; its slopes in their linear
        predictors, (values, rows); and its slopes in the baseline, (values, parameters)."""

        def expected(in_eta: float, in_aux: Array | float) -> Array:
            return np.asarray(self.expected_values(family, family.mean(eta + in_eta), aux + in_aux))

        total, by_eta = expected(0, 0) @ shares, (expected(STEP, 0) - expected(-STEP, 0)) * shares
        by_aux = [(expected(0, x) - expected(0, -x)) @ shares for x in STEP * np.eye(len(aux))]
        return total, by_eta / (2 * STEP), np.reshape(by_aux, (-1, len(total))).T / (2 * STEP)

    def slopes_in_draws(
        self, family: Family, design: Array, offset: Array, points: Array, shares: Array
    ) -> tuple[Array, Array]:
        """As `value_slopes` for many points, with the slopes in the points: (draws, values) and
        (draws, values, parameters). `design` is whitened."""
        totals, slopes = [], []
        for point in points:
            whitened, aux = np.split(point, [design.shape[1]])
            total, by_eta, by_aux = self.value_slopes(
                family, design @ whitened + offset, aux, shares
            )
            totals.append(total)
            slopes.append(np.hstack([by_eta @ design, by_aux]))
        return np.array(totals), np.array(slopes)

    @abstractmethod
    def standardize(self, predictor: Predictor) -> Iterator[Array]:
        """Average the expected values over the target. Gives the draws in one or more batches."""

    @abstractmethod
    def synthesis_noise(self, predictor: Predictor) -> SynthesisNoise:
        """Forecast v-bar under each synthesis design, so that one can be chosen."""

    @abstractmethod
    def analyze(self, syntheses: Syntheses) -> tuple[Analyses, ArmDraws]:
        """Stage three."""

    def analyze_by_glm(self, syntheses: Syntheses) -> Analyses:
        """Stage three, by fitting the paper's equation 3 to each synthesis."""
        raise InputError("second_stage='glm' does not support this outcome. Use the default.")

    def synthetic_columns(self, y: list[Array], taken: set[str]) -> dict[str, Any]:
        """The outcome columns of a synthesis, whose other columns have the names `taken`."""
        pairs = zip(self.outcomes, y, strict=True)
        return {outcome.name: x.astype(int) if x.dtype == bool else x for outcome, x in pairs}

    # The trial as it was observed

    @abstractmethod
    def weighted_values(
        self, trial: Trial, weights: Array, leverage_adjusted: bool = False
    ) -> tuple[Array, Array]:
        """The observed arms' values, (1, 1, arms, values), and each row's influence on them."""

    def observe(
        self,
        estimand: Estimand,
        spec: Specification,
        weights: Array,
        leverage_adjusted: bool = True,
    ) -> ObservedArms:
        return ObservedArms.of(
            estimand, *self.weighted_values(estimand.trial, weights, leverage_adjusted)
        )

    @abstractmethod
    def unadjusted(
        self, first_stage: FirstStage, measure: int, trusts_variance: bool, as_estimand: bool
    ) -> tuple[Array, Array, float | None]:
        """Each active arm's raw effect, its variance, and its time. See `unadjusted_effects`."""

    @abstractmethod
    def crude_residuals(self, trial: Trial) -> Array:
        """Each patient's outcome, less what would be expected without any covariate."""

    def event_indicators(self) -> list[Array]:
        """Masks of the patients with each kind of outcome of which every arm needs several."""
        return []

    def event_risk(self, outcome: Outcome) -> float:
        """The share of the trial with the event, which decides how an E-value is approximated."""
        return float(outcome.y.mean())

    # Published results

    @property
    def is_published_as_events(self) -> bool:
        """Whether a publication gives the outcome as a number of patients with an event."""
        return self.outcomes[0].family.is_binary

    @property
    def outcome_columns(self) -> Sequence[str]:
        """Columns by which a user may refer to the outcome, other than its name."""
        return ()

    def with_times(self, problem: Problem) -> Problem:
        """Checks and completes the options for an economic model's curves."""
        raise InputError(f"{opt.times} needs a Surv() outcome with one kind of event. Remove it.")

    def curve_notices(self, estimation: Estimation) -> tuple[Notice, ...]:
        return ()

    def curve_draws(self, estimation: Estimation) -> pd.DataFrame:
        raise InputError("Draws of curves need a Surv() outcome with one kind of event.")

    def in_network(self) -> "NetworkOutcomes":
        """Its part of a network meta-regression."""
        raise InputError(
            f"{opt.study_id} and {opt.network} support binary, continuous, count and survival "
            "outcomes, and not ordinal ones or competing risks. For our own trials alone, use a "
            "term such as factor(STUDY) in the formula."
        )

    def published_results(
        self, rows: list["Entry"], sizes: "Sizes", trial: Trial, notices: list[Notice]
    ) -> dict[str | None, "Statistics"]:
        """Each arm's `n` and results, from a published table's rows for the outcome."""
        from pymim.published.tables.summary import outcomes_by_arm

        return outcomes_by_arm(rows, sizes, trial, notices)

    def published_arms(
        self, arms: dict[str, "Statistics"], first_stage: FirstStage, notices: list[Notice]
    ) -> "PublishedArms":
        raise InputError(
            f"{opt.comparator_arms} does not support this outcome. Give {opt.comparator_estimate} "
            f"and {opt.comparator_std_error}."
        )

    # Checks, messages and output

    def model_checks(self, checker: ModelChecker) -> list[ModelCheck]:
        """The order is part of the stored format, since a rerun compares checks by position."""
        return checker.general()

    def weighting_checks(
        self, problem: Problem, covariates: Covariates | None, has_model: bool
    ) -> Iterable[ModelCheck]:
        return ()

    def scale_notices(self, fitted: FirstStage) -> list[Notice]:
        """Warnings for when these scales were chosen only after the model was fitted."""
        return []

    def explain_undefined(self, in_syntheses: bool) -> str:
        remedy = f"{opt.synthesis('resampled')}, " if in_syntheses else ""
        return (
            f"where an arm's mean is at or beyond the limit of the scale. Use {remedy}another "
            f"{opt.scale} or a simpler model, and check the target's units."
        )

    def explain_zero_variance(self) -> str:
        return (
            "A variance is not positive. Give the treatment a main effect in the formula; in a "
            f"small trial, use {opt.variance('robust')}."
        )

    def estimand_words(self, problem: Problem) -> EstimandWords:
        return EstimandWords()

    def sections(self, estimation: Estimation, means: list[ArmMean]) -> EndpointSections:
        """This endpoint's part of the JSON and the report."""
        return self.sections_type()

    def plots(self) -> dict[str, "Plot"]:
        return {}

    def r_counterpart(self) -> "RCounterpart":
        raise InputError(
            f"R has no counterpart of the {self.outcomes[0].family.name} family. Run it with "
            f"{opt.engine('python')} alone."
        )

    @classmethod
    def earlier_defaults(cls, settings: dict[str, Any]) -> dict[str, Any]:
        """The values that newer options had in effect, for a record that was made without them."""
        return {}
