"""The endpoint for `Surv()`: an arm's values are its survival at the times of a grid."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from pymim import limits
from pymim.endpoints.base import Endpoint, one_each
from pymim.endpoints.survival import checks, reading
from pymim.endpoints.survival.curves import (
    LOG_HR,
    RMST,
    SUMMARIES,
    SURVIVAL,
    HazardRatio,
    RestrictedMeanDifference,
    TimeGrid,
    time_grid,
)
from pymim.endpoints.survival.families import SURVIVAL_FAMILIES, Piecewise
from pymim.endpoints.survival.imputation import imputations_of_times
from pymim.endpoints.survival.model import ArmBaselines, SurvivalFamily, curve_terms, kinks_of
from pymim.endpoints.survival.observed import from_patients, unadjusted_effect
from pymim.endpoints.survival.sections import SurvivalSections
from pymim.endpoints.survival.stages import analyze_syntheses, forecast_noise, marginal_curves
from pymim.errors import EstimationError, InputError, Notice, listing, opt
from pymim.estimands.arms import ArmDraws, ArmMean, ObservedArms
from pymim.estimands.estimand import Estimand
from pymim.estimands.measures import Difference, Measure, Scale, Summary
from pymim.estimators.base import Estimation, Estimator
from pymim.estimators.checks.balance import Covariates
from pymim.estimators.checks.checker import ModelChecker
from pymim.estimators.unused_options import no_effect
from pymim.imputation.base import Imputations
from pymim.models.first_stage import FirstStage
from pymim.models.kaplan_meier import RiskSets, censored_at
from pymim.models.model_check import ModelCheck
from pymim.models.regression import Family, Outcome
from pymim.options import Inputs
from pymim.populations.measurement_error import error_option
from pymim.populations.trial import Trial
from pymim.problem import Problem
from pymim.reading.expressions.syntax import Name, Node, columns_in, deparse, is_call
from pymim.reading.expressions.values import Columns
from pymim.reading.formula import Formula
from pymim.reading.table import Table
from pymim.reading.time_units import column_unit
from pymim.report.estimand import EstimandWords
from pymim.specification import Specification
from pymim.stages.analyze import Analyses
from pymim.stages.internals.design import SynthesisNoise
from pymim.stages.internals.tiles import BLOCK, Predictor
from pymim.stages.synthesize import Syntheses
from pymim.support.arrays import Array

if TYPE_CHECKING:
    from pymim.bridge.checks import RCounterpart
    from pymim.published.arms import PublishedArms
    from pymim.published.tables.entries import Statistics
    from pymim.report.figures import Plot


@dataclass(frozen=True, eq=False, kw_only=True)
class Survival(Endpoint):
    parts: tuple[Node, ...]  # the time and any event, as they were written
    grid: TimeGrid  # up to the horizon, which `prepare` decides

    families = SURVIVAL_FAMILIES
    sections_type = SurvivalSections
    largest_synthesis = limits.SURVIVAL_SYNTHESIS_ROWS
    noise_goal = 1 / 3  # event times cost ten times as much to simulate and analyse
    resampling_reason = (
        "Event times are resampled by default, which makes the combining rule exact."
    )

    @classmethod
    def claims(cls, formula: Formula, spec: Specification) -> bool:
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
        reading.check_formula(formula)
        (family,), (link,) = one_each(spec.family, 1, "family"), one_each(spec.link, 1, "link")
        if family and family not in SURVIVAL_FAMILIES:
            raise InputError(
                f"The {family} family is not for Surv(). Choose from {listing(SURVIVAL_FAMILIES)}."
            )
        if spec.event:
            raise InputError(
                "With Surv(), name the event in the formula, as in Surv(time, status == 'dead'), "
                f"and remove {opt.event}."
            )
        y = reading.read_follow_up(parts, columns, table.locate, notices)
        if len(timed := columns_in(parts[0])) == 1:
            column_unit(table, timed[0], notices)
        outcome = Outcome(name, y, SURVIVAL_FAMILIES[family or Piecewise.name](link))
        grid = time_grid(1, np.empty(0))
        return cls(outcomes=(outcome,), has_exposure=True, parts=parts, grid=grid).with_scales(
            spec.scale
        )

    @classmethod
    def scales_for(cls, family: type[Family], has_offset: bool = False) -> list[Scale]:
        return [LOG_HR, RMST, SURVIVAL]

    @property
    def family(self) -> SurvivalFamily:
        return cast(SurvivalFamily, self.outcomes[0].family)

    @property
    def y(self) -> Array:
        return self.outcomes[0].y

    @property
    def time(self) -> float:
        return self.grid.horizon

    @property
    def _chosen(self) -> set[Scale]:
        return {scale for _, scale in self.scales}

    def _extrapolates(self, trial: Trial) -> bool:
        return self.time > reading.follow_up_of(self.y, trial.fitted_arm)

    def check_options(self, trial: Trial, spec: Specification) -> None:
        if spec.knots and not self.family.has_knots:
            raise InputError(f"The {self.family.name} family has no knots. Remove {opt.knots}.")
        if spec.missing == "impute":
            raise InputError(f"Imputation does not support Surv(). Use {opt.missing('drop')}.")
        if spec.variance == "ye":
            raise InputError(
                f"{opt.variance('ye')} does not support Surv(). Use {opt.variance('robust')} "
                f"with {opt.target_uncertainty}."
            )
        if spec.strata and spec.cluster:
            raise InputError(
                f"The stratified log-rank test does not support {opt.cluster}. Put the strata in "
                f"the formula, and remove {opt.strata}."
            )
        if option := error_option(spec):
            raise InputError(f"{option} does not support Surv(). Remove it.")

    def unused_options(self, problem: Problem) -> Iterator[Notice]:
        given, family = problem.first_stage.given, self.family
        if given.alternative:
            return
        if given.is_set("knot_placement") and (type(family) is not Piecewise or given.knots):
            yield no_effect("knot_placement", "except on a piecewise baseline's default knots")
        if given.arm_models == "baselines" and len(problem.trial.arms) == 1:
            yield no_effect("arm_models", "in a study with one arm")
        elif given.arm_models == "baselines" and not (family.has_knots or family.aux_names):
            cause = f"in the {family.name} family, whose hazard is constant in every arm"
            yield no_effect("arm_models", cause, f"Choose another {opt.family}")

    def family_is_unused(self, problem: Problem) -> bool:
        return type(self.family) is not Piecewise

    def prepare(
        self, first_stage: FirstStage, inputs: Inputs, estimator: Estimator, notices: list[Notice]
    ) -> tuple[FirstStage, "PublishedArms | None"]:
        """Choose the horizon, which depends on whose Kaplan–Meier curves enter the estimate."""
        trial, spec, published = first_stage.trial, first_stage.spec, None
        self.check_options(trial, spec)  # stage two may have added some
        files = (inputs.comparator_data, inputs.comparator_curve, inputs.comparator_at_risk)
        if any(file is not None for file in files):
            from pymim.endpoints.survival.published import read_published_patients

            published = read_published_patients(inputs, trial, spec, notices)
        theirs = published.patients if published else {}
        needs_curves = self._chosen != {LOG_HR}
        curves: dict[str, Array] = {}
        if estimator.uses_weights and (needs_curves or estimator.has_outcome_model):
            curves |= {
                f"arm {x!r}": self.y[own] for x, own in zip(trial.arms, trial.members, strict=True)
            }
        # A model's curve can be compared with a published arm only through that arm's own curve.
        if needs_curves or (spec.unanchored and estimator.has_outcome_model):
            curves |= {f"the published arm {label!r}": y for label, y in theirs.items()}
        longest = reading.follow_up_of(self.y, trial.fitted_arm)
        steady = map(reading.steady_horizon, curves.values())
        ends = [longest, *(y[:, 0].max() for y in theirs.values()), *steady]
        horizon = float(spec.horizon or min(ends))
        notices += reading.horizon_notices(trial, horizon, spec.by)
        notices += reading.few_at_risk_notices(curves, horizon, SURVIVAL in self._chosen)
        is_stated = spec.comparator_estimate is not None or spec.comparator_ratio is not None
        if is_stated and spec.horizon is None:
            notices.append(self._published_horizon_notice(horizon))
        if published:
            published.check_follow_up(horizon)
        if estimator.uses_weights and horizon > longest:
            raise InputError(
                f"{opt.method(estimator.name)} uses the observed outcomes, so it cannot go beyond "
                f"follow-up. Lower {opt.horizon}, or use {opt.method('mim')}."
            )
        endpoint = replace(self, grid=time_grid(horizon, kinks_of(first_stage.regressions)))
        first_stage = replace(first_stage, trial=replace(trial, endpoint=endpoint))
        return first_stage.with_settings(horizon=horizon), published

    def _published_horizon_notice(self, horizon: float) -> Notice:
        time = "the median follow-up in their trial"
        if LOG_HR not in self._chosen:
            time = "the time at which they took it"
        return Notice(
            "published-horizon",
            "A published effect on a time to an event depends on how long its patients were "
            f"followed, and ours is taken up to the default horizon, {horizon:g}. If those differ, "
            f"the comparison is biased. Set {opt.horizon} to {time}.",
        )

    def censored(self) -> Array:
        return self.y[:, 1] == 0

    def imputations(self, first_stage: FirstStage) -> Imputations:
        return imputations_of_times(first_stage)

    def arm_models(self, trial: Trial, spec: Specification) -> str:
        """Differences in survival are biased if the treatment's hazard ratio is wrongly taken as
        constant, and testing that assumption does not protect them."""
        is_default = spec.arm_models == "auto" and not spec.family and len(trial.arms) > 1
        if is_default and self._chosen != {LOG_HR}:
            return "baselines"
        return super().arm_models(trial, spec)

    def scale_notices(self, fitted: FirstStage) -> list[Notice]:
        if (
            fitted.spec.arm_models != "shared"
            or self.arm_models(fitted.trial, fitted.given) == "shared"
        ):
            return []
        message = (
            "The model was fitted for a hazard ratio, and takes that as constant, which biases a "
            "difference in survival if the effect is delayed or wanes. Give fit_outcome_model() "
            f"this scale, or {opt.arm_models('baselines')}."
        )
        return [Notice("hazards-assumed-proportional", message)]

    def regression_family(
        self, trial: Trial, spec: Specification, family: Family, y: Array, rows: Array
    ) -> tuple[Family, Array]:
        if not y[:, 1].any():
            raise InputError(
                f"There are no events to fit a baseline to. Use {opt.arm_models('shared')}."
            )
        knots, adaptive = spec.knots or None, spec.knot_placement == "adaptive"
        pooled = self.family.adapted_to(y, knots, adaptive)
        if spec.arm_models != "baselines":
            return pooled, y
        y = np.column_stack([y, trial.arm[rows]])
        labels = list(map(trial.arm_name, range(len(trial.arms))))
        return ArmBaselines(pooled, y, labels, knots, adaptive), y

    def model_variants(self, first_stage: FirstStage) -> list[dict[str, Any]]:
        spec = first_stage.spec
        is_given = first_stage.given.is_set("arm_models")
        models = [spec.arm_models] if is_given else [spec.arm_models, "shared"]
        pairs = itertools.product(models, (spec.knot_placement, "quantiles"))
        return [{"arm_models": model, "knot_placement": placement} for model, placement in pairs]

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
            RMST: RestrictedMeanDifference(RMST, outcome, area),
            SURVIVAL: Difference(SURVIVAL, outcome, end),
        }
        return tuple(measures[scale] for _, scale in self.scales)

    def expected_values(self, family: Family, mu: Array, aux: Array) -> Array:
        return cast(SurvivalFamily, family).conditional_curves(self.grid.times, mu, aux).T

    def value_slopes(
        self, family: Family, eta: Array, aux: Array, shares: Array
    ) -> tuple[Array, Array, Array]:
        return curve_terms(cast(SurvivalFamily, family), self.grid.times, eta, aux, shares)

    def standardize(self, predictor: Predictor) -> Iterator[Array]:
        blocks, step = predictor.blocks, limits.KEPT_CURVES // BLOCK
        with predictor.progress("Averaging over the target") as advance:
            for first in blocks[::step]:
                yield marginal_curves(
                    predictor, self.grid.times, blocks[first : first + step], advance
                )

    def synthesis_noise(self, predictor: Predictor) -> SynthesisNoise:
        problem = predictor.problem
        if problem.spec.synthesis == "fixed" and len(problem.target) > self.largest_synthesis:
            raise InputError(
                f"Fixed synthesis of event times supports up to {self.largest_synthesis:,} target "
                f"rows. Use {opt.synthesis('resampled')}."
            )
        arms = ArmDraws.of(problem.estimand, self.standardize(predictor))
        return forecast_noise(predictor, self.grid.times, arms)

    def analyze(self, syntheses: Syntheses) -> tuple[Analyses, ArmDraws]:
        return analyze_syntheses(syntheses, self.grid)

    def synthetic_columns(self, y: list[Array], taken: set[str]) -> dict[str, Array]:
        """They have the trial's own names, where Surv() was given plain columns."""
        values = {"time": np.minimum(y[0], self.time), "event": (y[0] < self.time).astype(int)}
        columns = {}
        for node, plain in zip([*self.parts, None], values, strict=False):
            name = node.name if isinstance(node, Name) else plain
            columns[f".{name}" if name in taken else name] = values[plain]
        return columns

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

    def crude_residuals(self, trial: Trial) -> Array:
        sets = RiskSets(censored_at(self.y, self.time))
        return sets.is_event - sets.until_exit(sets.events / sets.at_risk)

    def event_indicators(self) -> list[Array]:
        return [censored_at(self.y, self.time)[:, 1] == 1]

    def event_risk(self, outcome: Outcome) -> float:
        return float(self.event_indicators()[0].mean())

    @property
    def is_published_as_events(self) -> bool:
        return True

    @property
    def outcome_columns(self) -> Sequence[str]:
        return [name for part in self.parts for name in columns_in(part)]

    def published_arms(
        self, arms: dict[str, "Statistics"], first_stage: FirstStage, notices: list[Notice]
    ) -> "PublishedArms":
        from pymim.endpoints.survival.published import read_published_hazards

        return read_published_hazards(arms, self.measures[0], notices)

    def model_checks(self, checker: ModelChecker) -> list[ModelCheck]:
        return checks.survival_checks(checker, self.time)

    def weighting_checks(
        self, problem: Problem, covariates: Covariates | None, has_model: bool
    ) -> Iterator[ModelCheck]:
        if covariates:
            yield checks.censoring_check(covariates, self.time)
        if not has_model and LOG_HR in self._chosen:
            yield from checks.weighted_hazards_checks(problem, self.time)

    def explain_undefined(self, in_syntheses: bool) -> str:
        return (
            "where an arm has no events by the horizon, or the arms' events do not overlap. Use "
            f"{opt.scale('rmst')} or a simpler model, and check {opt.horizon} and the target's "
            "units."
        )

    def explain_zero_variance(self) -> str:
        return (
            f"An effect has no variance, as when nobody is left by the horizon, {self.time:g}. "
            f"Give {opt.horizon} in the units of the times, and the treatment a main effect."
        )

    def estimand_words(self, problem: Problem) -> EstimandWords:
        note = (
            "The hazard ratio is that which Cox's model would find in two large, equal arms that "
            "are followed to the horizon."
        )
        return EstimandWords(
            f", with a horizon of {self.time:g}",
            note if LOG_HR in self._chosen else "",
            f"{'Other censoring' if problem.spec.dropout else 'Censoring'} was assumed to be "
            "independent of the event.",
        )

    def sections(self, estimation: Estimation, means: list[ArmMean]) -> SurvivalSections:
        return SurvivalSections.of(estimation, self.grid.times)

    def plots(self) -> dict[str, "Plot"]:
        from pymim.endpoints.survival.plots import PLOTS

        return PLOTS

    def r_counterpart(self) -> "RCounterpart":
        from pymim.endpoints.survival.r import SurvivalInR

        return SurvivalInR(self.grid)

    @classmethod
    def earlier_defaults(cls, settings: dict[str, Any]) -> dict[str, Any]:
        has_default_knots = settings["family"] == Piecewise.name and not settings.get("knots")
        if has_default_knots or settings.get("alternative"):
            return {"knot_placement": "quantiles"}
        return {}
