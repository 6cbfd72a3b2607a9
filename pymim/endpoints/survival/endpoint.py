"""The endpoint for `Surv()`: an arm's values are its survival at the times of a grid."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd

from pymim import limits
from pymim.endpoints.survival import checks, reading
from pymim.endpoints.survival.base import TimeToEvent
from pymim.endpoints.survival.curves import (
    LOG_HR,
    RMST,
    SUMMARIES,
    SURVIVAL,
    HazardRatio,
    TimeGrid,
    time_grid,
)
from pymim.endpoints.survival.extrapolation import (
    curve_draws_frame,
    curve_notices,
    with_extrapolation,
)
from pymim.endpoints.survival.families import SURVIVAL_FAMILIES, Piecewise
from pymim.endpoints.survival.imputation import imputations_of_times
from pymim.endpoints.survival.model import SurvivalFamily, curve_terms, kinks_of
from pymim.endpoints.survival.observed import from_patients, unadjusted_effect
from pymim.endpoints.survival.sections import SurvivalSections
from pymim.endpoints.survival.stages import analyze_syntheses, forecast_noise, marginal_curves
from pymim.errors import EstimationError, InputError, Notice, opt
from pymim.estimands.arms import ArmDraws, ArmMean, ObservedArms
from pymim.estimands.estimand import Estimand
from pymim.estimands.measures import Difference, Measure, Scale, Summary
from pymim.estimators.base import Estimation
from pymim.estimators.checks.balance import Covariates
from pymim.estimators.checks.checker import ModelChecker
from pymim.estimators.registry import estimator_of
from pymim.imputation.base import Imputations
from pymim.models.first_stage import FirstStage
from pymim.models.kaplan_meier import RiskSets, censored_at
from pymim.models.model_check import ModelCheck
from pymim.models.regression import Family, Outcome
from pymim.options import Inputs, Settings
from pymim.populations.trial import Trial
from pymim.problem import Problem
from pymim.reading.expressions.syntax import deparse, is_call
from pymim.reading.expressions.values import Columns
from pymim.reading.formula import Formula
from pymim.reading.table import Table
from pymim.report.estimand import EstimandWords
from pymim.specification import Specification
from pymim.stages.analyze import Analyses
from pymim.stages.internals.design import SynthesisNoise
from pymim.stages.internals.tiles import Predictor
from pymim.stages.synthesize import Syntheses
from pymim.support.arrays import Array
from pymim.support.progress import Advance

if TYPE_CHECKING:
    from pymim.bridge.checks import RCounterpart
    from pymim.endpoints.survival.published import PublishedPatients
    from pymim.published.arms import PublishedArms
    from pymim.published.network.arms import NetworkOutcomes
    from pymim.published.tables.entries import Statistics
    from pymim.report.figures import Plot


@dataclass(frozen=True, eq=False, kw_only=True)
class Survival(TimeToEvent):
    sections_type = SurvivalSections
    largest_synthesis = limits.SURVIVAL_SYNTHESIS_ROWS

    @classmethod
    def claims(cls, formula: Formula, spec: Settings) -> bool:
        return is_call(formula.responses[0], "Surv") or super().claims(formula, spec)

    @classmethod
    def read(
        cls, formula: Formula, columns: Columns, table: Table,
        spec: Specification, notices: list[Notice],
    ) -> Self:  # fmt: skip
        name, parts = deparse(formula.responses[0]), formula.response_parts
        if not is_call(formula.responses[0], "Surv"):
            raise InputError(
                f"The {next(x for x in spec.family if x in SURVIVAL_FAMILIES)} family is for a "
                f"time to an event. Write the outcome as Surv({name}, event), or choose another "
                f"{opt.family}."
            )
        family = cls.family_of(formula, table, spec, notices)
        outcome = Outcome(
            name, reading.read_follow_up(parts, columns, table.locate, notices), family
        )
        endpoint = cls(
            outcomes=(outcome,), has_exposure=True, parts=parts, grid=time_grid(1, np.empty(0))
        )
        return endpoint.with_scales(spec.scale)

    @classmethod
    def scales_for(cls, family: type[Family], has_offset: bool = False) -> list[Scale]:
        return [LOG_HR, RMST, SURVIVAL]

    def grid_to(self, horizon: float, kinks: Array) -> TimeGrid:
        return time_grid(horizon, kinks)

    def check_options(self, trial: Trial, spec: Specification) -> None:
        super().check_options(trial, spec)
        if spec.strata and spec.cluster:
            raise InputError(
                f"The stratified log-rank test does not support {opt.cluster}. Put the strata in "
                f"the formula, and remove {opt.strata}."
            )

    def published_patients(
        self, inputs: Inputs, trial: Trial, spec: Specification, notices: list[Notice]
    ) -> "PublishedPatients":
        from pymim.endpoints.survival.published import read_published_patients

        return read_published_patients(inputs, trial, spec, notices)

    def censored(self) -> Array:
        return self.y[:, 1] == 0

    def imputations(self, first_stage: FirstStage) -> Imputations:
        return imputations_of_times(first_stage)

    def with_family(self, spec: Specification, name: str) -> Specification:
        if name not in SURVIVAL_FAMILIES:
            return super().with_family(spec, name)
        knots = spec.knots if cast(type[SurvivalFamily], SURVIVAL_FAMILIES[name]).has_knots else ()
        return replace(spec, family=(name,), link=(), knots=knots)

    def align(self, models: list[Problem]) -> list[Problem]:
        grid = time_grid(
            self.time, kinks_of(r for model in models for r in model.first_stage.regressions)
        )
        return [
            x.with_trial(endpoint=replace(cast(Survival, x.trial.endpoint), grid=grid))
            for x in models
        ]

    @cached_property
    def summaries(self) -> tuple[Summary, ...]:
        shown = {scale.summary for scale in self._chosen}
        pairs = zip(SUMMARIES, self.grid.summaries.T, strict=True)
        return tuple(
            Summary(self.outcomes[0].name, x, own, is_shown=x in shown) for x, own in pairs
        )

    @cached_property
    def measures(self) -> tuple[Measure, ...]:
        outcome, (area, end) = self.outcomes[0], self.grid.summaries.T
        measures = {
            LOG_HR: HazardRatio(LOG_HR, outcome, self.grid),
            RMST: Difference(RMST, outcome, area, self.time),
            SURVIVAL: Difference(SURVIVAL, outcome, end),
        }
        return tuple(measures[scale] for _, scale in self.scales)

    def expected_values(self, family: Family, mu: Array, aux: Array) -> Array:
        return cast(SurvivalFamily, family).conditional_curves(self.grid.times, mu, aux).T

    def value_slopes(
        self, family: Family, eta: Array, aux: Array, shares: Array
    ) -> tuple[Array, Array, Array]:
        return curve_terms(cast(SurvivalFamily, family), self.grid.times, eta, aux, shares)

    def marginal_values(self, predictor: Predictor, blocks: range, advance: Advance) -> Array:
        return marginal_curves(predictor, self.grid.times, blocks, advance)

    def synthesis_noise(self, predictor: Predictor) -> SynthesisNoise:
        problem = predictor.problem
        if problem.spec.synthesis == "fixed" and len(problem.target) > self.largest_synthesis:
            raise InputError(
                f"Fixed synthesis of event times supports up to {self.largest_synthesis:,} target "
                f"rows. Use {opt.synthesis('resampled')}."
            )
        arms = ArmDraws.of(problem.estimand, self.standardize(predictor))
        return forecast_noise(predictor, arms)

    def analyze(self, syntheses: Syntheses) -> tuple[Analyses, ArmDraws]:
        return analyze_syntheses(syntheses, self.grid)

    def synthetic_columns(self, y: list[Array], taken: set[str]) -> dict[str, Array]:
        return self.named_columns(y[0], (y[0] < self.time).astype(int), taken)

    def weighted_values(
        self, trial: Trial, weights: Array, leverage_adjusted: bool = False
    ) -> tuple[Array, Array]:
        by_arm = (RiskSets(self.y, own).curve(self.grid.times) for own in weights * trial.members)
        curves, influences = zip(*by_arm, strict=True)
        return np.array(curves)[None, None], np.hstack(influences)

    def observe(
        self,
        estimand: Estimand,
        spec: Specification,
        weights: Array,
        leverage_adjusted: bool = True,
    ) -> ObservedArms:
        if self._extrapolates(estimand.trial):
            raise EstimationError("The horizon is beyond an arm's follow-up.")
        if estimator_of(spec).samples_target(spec):
            # Unless hazards are proportional, Cox's ratio depends on the sizes of the arms.
            members = estimand.trial.members
            weights = weights * (weights.sum() / len(members) / (members @ weights) @ members)
        return from_patients(
            super().observe(estimand, spec, weights), estimand, weights, self.time, spec.ties
        )

    def unadjusted(
        self, first_stage: FirstStage, measure: int, trusts_variance: bool, as_estimand: bool
    ) -> tuple[Array, Array, float | None]:
        """A trial reports its hazard ratio for all follow-up."""
        trial, scale = first_stage.trial, self.measures[measure].scale
        if scale != LOG_HR and self._extrapolates(trial):
            raise EstimationError("The horizon is beyond an arm's follow-up.")
        y = censored_at(self.y, self.time) if as_estimand and scale == LOG_HR else self.y
        time = self.time if as_estimand or scale != LOG_HR else None
        return *unadjusted_effect(trial, y, scale, self.time, first_stage.spec.ties), time

    def published_arms(
        self, arms: dict[str, "Statistics"], first_stage: FirstStage, notices: list[Notice]
    ) -> "PublishedArms":
        from pymim.endpoints.survival.published import read_published_hazards

        return read_published_hazards(arms, self.measures, notices)

    def model_checks(self, checker: ModelChecker) -> list[ModelCheck]:
        return checks.survival_checks(checker, self.time)

    def weighting_checks(
        self, problem: Problem, covariates: Covariates | None, has_model: bool
    ) -> Iterator[ModelCheck]:
        if covariates:
            yield checks.censoring_check(covariates, self.follow_up, self.time)
        if not has_model and LOG_HR in self._chosen:
            yield from checks.weighted_hazards_checks(problem, self.time)

    def explain_undefined(self, in_syntheses: bool) -> str:
        return (
            "where an arm has no events by the horizon, or the arms' events do not overlap. Use "
            f"{opt.scale('rmst')} or a simpler model, and check {opt.horizon} and the target's "
            "units."
        )

    def estimand_words(self, problem: Problem) -> EstimandWords:
        note = (
            "The hazard ratio is what an unadjusted Cox model would give in a very large 1:1 trial "
            "that is censored at the horizon."
        )
        return EstimandWords(
            f", with a horizon of {problem.labels.time(self.time)}",
            note if LOG_HR in self._chosen else "",
            f"{'Other censoring' if problem.spec.dropout else 'Censoring'} was assumed to be "
            "independent of the event.",
        )

    def sections(self, estimation: Estimation, means: list[ArmMean]) -> SurvivalSections:
        return SurvivalSections.of(estimation, self.grid.times)

    def with_times(self, problem: Problem) -> Problem:
        return with_extrapolation(problem)

    def curve_notices(self, estimation: Estimation) -> tuple[Notice, ...]:
        return curve_notices(estimation)

    def curve_draws(self, estimation: Estimation) -> pd.DataFrame:
        return curve_draws_frame(estimation)

    def in_network(self) -> "NetworkOutcomes":
        from pymim.endpoints.survival.network import TimesInNetwork

        return TimesInNetwork()

    def plots(self) -> dict[str, "Plot"]:
        from pymim.endpoints.survival import comparator_plots, plots

        return plots.PLOTS | comparator_plots.PLOTS

    def r_counterpart(self) -> "RCounterpart":
        from pymim.endpoints.survival.r import SurvivalInR

        return SurvivalInR(self.grid)

    @classmethod
    def earlier_defaults(cls, settings: dict[str, Any]) -> dict[str, Any]:
        has_default_knots = settings["family"] == Piecewise.name and not settings.get("knots")
        if has_default_knots or settings.get("alternative"):
            return {"knot_placement": "quantiles"}
        return {}
