"""The endpoint for `Surv(time, factor(status))`, which has a regression for each cause."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
import pandas as pd

from pymim.endpoints.competing import incidence, stages
from pymim.endpoints.competing.checks import FEWEST_EVENTS, competing_checks, has_sparse_arm
from pymim.endpoints.competing.incidence import SUMMARIES, AalenJohansen, IncidenceGrid
from pymim.endpoints.competing.reading import read_causes
from pymim.endpoints.competing.sections import CompetingSections
from pymim.endpoints.survival.base import TimeToEvent
from pymim.endpoints.survival.checks import censoring_check
from pymim.endpoints.survival.curves import TimeGrid
from pymim.endpoints.survival.families import Exponential
from pymim.endpoints.survival.knots import knots_with_events
from pymim.endpoints.survival.reading import read_times
from pymim.errors import EstimationError, InputError, Notice, opt, refuse_unsupported
from pymim.estimands.arms import ArmDraws, ArmMean
from pymim.estimands.estimand import Estimand
from pymim.estimands.measures import IDENTITY, Difference, Measure, Scale, Summary
from pymim.estimators.base import Estimation
from pymim.estimators.checks.balance import Covariates
from pymim.estimators.checks.checker import ModelChecker
from pymim.estimators.unused_options import no_effect
from pymim.models.first_stage import FirstStage
from pymim.models.model_check import ModelCheck
from pymim.models.regression import Family, Outcome, Prediction
from pymim.options import Inputs, Settings
from pymim.populations.trial import Trial
from pymim.problem import Problem
from pymim.reading.expressions.syntax import FACTOR_FUNCTIONS, deparse, is_call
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
    from pymim.report.figures import Plot


@dataclass(frozen=True, eq=False, kw_only=True)
class CompetingRisks(TimeToEvent):
    labels: tuple[str, ...]  # of censoring, the cause of interest, and the other causes
    status: Array  # each patient's position among those
    has_curves: bool = True  # without them, an arm's values are only the two summaries

    sections_type = CompetingSections

    @classmethod
    def claims(cls, formula: Formula, spec: Settings) -> bool:
        if not is_call(formula.responses[0], "Surv"):
            return False
        return bool(spec.event) or is_call(formula.response_parts[-1], *FACTOR_FUNCTIONS)

    @classmethod
    def read(
        cls, formula: Formula, columns: Columns, table: Table,
        spec: Specification, notices: list[Notice],
    ) -> Self:  # fmt: skip
        family, parts = cls.family_of(formula, table, spec, notices), formula.response_parts
        if getattr(family, "has_shape", False):
            raise InputError(
                f"Competing risks do not support the {family.name} family. Use another."
            )
        if len(parts) == 1:
            raise InputError(f"Surv() has no causes for {opt.event} to choose from. Remove it.")
        times = read_times(parts[0], columns, table.locate)
        labels, status = read_causes(parts[1], columns, table.locate, spec.event, notices)
        name = f"{deparse(formula.responses[0])} = {labels[1]}"
        y = np.column_stack([times, status == 1])
        return cls(
            outcomes=(Outcome(name, y, family, labels[1]),),
            has_exposure=True, parts=parts, grid=IncidenceGrid.to(1, 1, np.empty(0), family),
            labels=labels, status=status,
        ).with_scales(spec.scale)  # fmt: skip

    @classmethod
    def scales_for(cls, family: type[Family], has_offset: bool = False) -> list[Scale]:
        return [incidence.RISK_DIFFERENCE, incidence.RISK_RATIO, incidence.TIME_LOST]

    @property
    def follow_up(self) -> Array:
        return np.column_stack([self.y[:, 0], self.status > 0])

    def grid_to(self, horizon: float, kinks: Array) -> TimeGrid:
        return IncidenceGrid.to(horizon, self.y[:, 0].max(), kinks, self.family)

    def check_options(self, trial: Trial, spec: Specification) -> None:
        super().check_options(trial, spec)
        conflicts = {str(opt[name]): getattr(spec, name) for name in ("alternative", "unanchored")}
        refuse_unsupported("An analysis of competing risks", conflicts, "Remove that option")

    def unused_options(self, problem: Problem) -> Iterator[Notice]:
        yield from super().unused_options(problem)
        if problem.spec.is_set("ties"):
            yield no_effect("ties", "on the estimates for competing risks")

    def published_patients(
        self, inputs: Inputs, trial: Trial, spec: Specification, notices: list[Notice]
    ) -> NoReturn:
        raise InputError(
            f"An analysis of competing risks does not support {opt.comparator_data} or "
            f"{opt.comparator_curve}. Give {opt.comparator_estimate} and "
            f"{opt.comparator_std_error}."
        )

    # The outcome model

    @cached_property
    def modelled(self) -> tuple[Outcome, ...]:
        """Each cause, with the others censored."""
        times, kind = self.y[:, 0], type(self.family)
        return tuple(
            Outcome(label, np.column_stack([times, self.status == at]), kind(self.family.link))
            for at, label in enumerate(self.labels[1:], 1)
        )

    def regression_family(
        self, trial: Trial, spec: Specification, family: Family, y: Array, rows: Array
    ) -> tuple[Family, Array]:
        events, changes = y[:, 1], dict[str, Any]()
        if events.sum() < FEWEST_EVENTS:
            family, changes = Exponential(), {"knots": ()}
        elif spec.arm_models == "baselines" and has_sparse_arm(family, events, trial.arm[rows]):
            changes = {"arm_models": "shared"}
        if spec.knots and family in [cause.family for cause in self.modelled[1:]]:
            # The knots were chosen for the cause of interest, and need not suit the others.
            changes["knots"] = tuple(knots_with_events(spec.knots, y[events == 1, 0]))
        return super().regression_family(trial, replace(spec, **changes), family, y, rows)

    # The arms' values and the effects

    @cached_property
    def width(self) -> int:
        curves = len(self.labels[1:]) if self.has_curves else 0
        return len(SUMMARIES) + curves * len(self.grid.times)

    def _weights(self, summary: str | None) -> Array:
        return np.eye(1, self.width, SUMMARIES.index(str(summary)))[0]

    @cached_property
    def summaries(self) -> tuple[Summary, ...]:
        links = {incidence.INCIDENCE: IDENTITY}
        links |= {str(scale.summary): scale.link for _, scale in self.scales[::-1]}
        return tuple(
            Summary(self.outcomes[0].name, x, self._weights(x), links.get(x, IDENTITY), x in links)
            for x in SUMMARIES
        )

    @cached_property
    def measures(self) -> tuple[Measure, ...]:
        return tuple(
            Difference(
                scale,
                outcome,
                self._weights(scale.summary),
                None if scale.of_proportions else self.time,
            )
            for outcome, scale in self.scales
        )

    def in_brief(self, estimand: Estimand) -> Estimand:
        """The same effects, from the two summaries alone."""
        trial = replace(estimand.trial, endpoint=replace(self, has_curves=False))
        return replace(estimand, trial=trial)

    def arm_values(self, predictions: Sequence[Prediction]) -> Array:
        return incidence.row_values(self.grid, predictions)

    def arm_slopes(
        self, predictors: Sequence[Prediction], shares: Array
    ) -> tuple[Array, list[tuple[Array, Array]]]:
        causes = range(len(predictors))
        slopes = [incidence.value_slopes(self.grid, predictors, shares, at) for at in causes]
        return self.arm_values(predictors) @ shares, slopes

    def marginal_values(self, predictor: Predictor, blocks: range, advance: Advance) -> Array:
        return stages.marginal_values(predictor, self.grid, blocks, advance)

    def synthesis_noise(self, predictor: Predictor) -> SynthesisNoise:
        estimand = predictor.problem.estimand
        arms = ArmDraws.of(estimand, self.standardize(predictor))
        return stages.forecast_noise(predictor, self.in_brief(estimand), self.grid, arms)

    def analyze(self, syntheses: Syntheses) -> tuple[Analyses, ArmDraws]:
        in_brief = self.in_brief(syntheses.problem.estimand)
        return stages.analyze_syntheses(syntheses, in_brief, self.time)

    def synthetic_columns(self, y: list[Array], taken: set[str]) -> dict[str, Any]:
        candidates = np.array([np.full(len(y[0]), self.time), *y])
        status = pd.Categorical.from_codes(candidates.argmin(axis=0), pd.Index(self.labels))
        return self.named_columns(candidates.min(axis=0), status, taken)

    # The trial as it was observed

    def aalen_johansen(self, weights: Array) -> AalenJohansen:
        return AalenJohansen(self.y[:, 0], self.status, weights)

    def weighted_values(
        self, trial: Trial, weights: Array, leverage_adjusted: bool = False
    ) -> tuple[Array, Array]:
        parts, causes = [], range(1, len(self.labels) if self.has_curves else 0)
        for fit in map(self.aalen_johansen, weights * trial.members):
            parts += [fit.summaries(self.time), *(fit.curve(x, self.grid.times) for x in causes)]
        values, influences = map(np.hstack, zip(*parts, strict=True))
        return values.reshape(1, 1, len(trial.arms), -1), influences

    def unadjusted(
        self, first_stage: FirstStage, measure: int, trusts_variance: bool, as_estimand: bool
    ) -> tuple[Array, Array, float | None]:
        if self._extrapolates(first_stage.trial):
            raise EstimationError("The horizon is beyond an arm's follow-up.")
        estimand = self.in_brief(Estimand(first_stage.trial))
        trial = estimand.trial
        values, influence = trial.endpoint.weighted_values(trial, np.ones(len(trial.fitted)))
        return *estimand.by_measure(measure, values, trial.covariance(influence)), self.time

    # Checks, messages and output

    def model_checks(self, checker: ModelChecker) -> list[ModelCheck]:
        return competing_checks(checker, self.time)

    def weighting_checks(
        self, problem: Problem, covariates: Covariates | None, has_model: bool
    ) -> list[ModelCheck]:
        return [censoring_check(covariates, self.follow_up, self.time)] if covariates else []

    def explain_undefined(self, in_syntheses: bool) -> str:
        return (
            f"where an arm has no events of the cause by the horizon. Use {opt.scale('rd')} or a "
            f"simpler model, and check {opt.horizon} and the target's units."
        )

    def estimand_words(self, problem: Problem) -> EstimandWords:
        note = ""
        if others := self.labels[2:]:
            note = (
                f"A patient who first has a competing event ({', '.join(others)}) can no longer "
                "have this one. So a treatment that acts only on a competing cause also has an "
                "effect."
            )
        missing = f"Censoring ({self.labels[0]}) was assumed to be independent of every cause."
        return EstimandWords(f", with a horizon of {problem.labels.time(self.time)}", note, missing)

    def sections(self, estimation: Estimation, means: list[ArmMean]) -> CompetingSections:
        return CompetingSections.of(estimation, self.grid.times, self.labels[0])

    def plots(self) -> dict[str, "Plot"]:
        from pymim.endpoints.competing.plots import plots_of

        return plots_of(self.status)

    def r_counterpart(self) -> "RCounterpart":
        from pymim.endpoints.competing.r import CompetingInR

        return CompetingInR(self.grid, self.labels, self.status, self.in_brief)
