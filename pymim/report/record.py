"""The typed sections of a result. Its JSON document and every report are derived from them."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from pymim.errors import InputError, Notice
from pymim.estimands.arms import ArmMean
from pymim.estimands.comparator import CommonArmRow, Comparator
from pymim.estimands.decisions import AdjustedEffect, NonInferiority, tested_value
from pymim.estimands.effects import Effect, JointTest, Unadjusted
from pymim.estimands.measures import Scale
from pymim.estimators.base import EndpointWords, Estimator
from pymim.estimators.checks.network import NetworkSummary
from pymim.estimators.missing_outcomes import ShiftedEffect, ShiftTippingPoint, VisitSummary
from pymim.estimators.registry import estimator_of
from pymim.estimators.sensitivity import Assumption, Robustness, TippingPoint
from pymim.estimators.subgroups import SubgroupEffect
from pymim.estimators.weights import WeightSummary
from pymim.models.model_check import ModelCheck
from pymim.models.sampling.posterior import ParameterSummary, PriorSummary
from pymim.options import Settings
from pymim.populations.overlap import Overlap
from pymim.populations.target import CellReading, MatchedStatistic, SimulatedCounts, TargetCounts
from pymim.populations.trial import TrialCounts
from pymim.report.blocks import Block
from pymim.support.display import SCHEMA
from pymim.support.serialization import fields_to_json, inline, optional

_OWNERS = {
    "curves": "a Surv() outcome",
    "medians": "a Surv() outcome with one kind of event",
    "distribution": "an ordinal outcome",
}


@dataclass(frozen=True)
class ArmCount:
    """The rows that were fitted, and their events in all of follow-up."""

    arm: str
    outcome: str
    n: int
    events: int | None


@dataclass(frozen=True)
class DataCounts:
    index: TrialCounts
    target: SimulatedCounts | TargetCounts


@dataclass(frozen=True, kw_only=True)
class ModelEffect:
    """An effect under one of the models that were averaged."""

    model: int
    formula: str
    family: str
    weight: float
    elpd_loo: float | None = optional()
    log_marginal_likelihood: float | None = optional()
    effect: Effect = inline()


@dataclass(frozen=True)
class SweptEffect:
    """An effect at one assumed mean of an unmeasured covariate."""

    covariate: str
    measure: str
    value: float
    effect: Effect = inline()


@dataclass(frozen=True)
class EndpointSections:
    """An endpoint's part of a record. A subclass's fields are added to the JSON, and its methods
    give the report's tables and words. By default there is nothing to add."""

    @staticmethod
    def summary_words(name: str, time: float | None, digits: int = 6) -> str:
        return name

    def table(self, name: str) -> Iterable[Any]:
        """The rows of one of its fields."""
        if not hasattr(self, name):
            raise InputError(f"This outcome has no {name}. Only {_OWNERS[name]} does.")
        return getattr(self, name)

    def means_title(self, record: "Record") -> str:
        return "Marginal mean"

    def model_words(self, settings: Settings) -> str:
        return f"a {','.join(settings.family)} family and {','.join(settings.link)} link"

    def model_fact(self, settings: Settings) -> str:
        return f"{','.join(settings.family)}, {','.join(settings.link)} link"

    def arm_tables(self, record: "Record", plain: bool) -> list[Block]:
        """Tables that follow the arms' means."""
        return []

    def further_blocks(self, record: "Record") -> list[Block]:
        """Tables that follow all the effects."""
        return []

    def notes(self, record: "Record") -> list[str]:
        """Sentences that follow the tables of effects."""
        return []

    def plot_notes(self, record: "Record") -> list[str]:
        return []

    def footnotes(self, record: "Record") -> list[str]:
        """For a plan's table."""
        return []

    def methods(self, record: "Record") -> Iterable[str]:
        return []

    def method_words(self, record: "Record") -> EndpointWords:
        return EndpointWords()

    def non_response_words(self, settings: Settings) -> str:
        """What a non-responder is counted as."""
        return "not being the event"

    def shifted_words(self, settings: Settings) -> str | None:
        """What a shift is added to, if outcomes are imputed from the outcome model itself."""
        return "log odds" if settings.event and not settings.responder else None


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """The sections that have a default may be absent from a record made by an earlier release."""

    schema: int = SCHEMA
    estimand: str
    effects: tuple[Effect, ...]
    means: tuple[ArmMean, ...]
    arms: tuple[ArmCount, ...] = ()
    measures: dict[str, str] = field(default_factory=dict)
    sections: EndpointSections = inline()
    unadjusted: tuple[Unadjusted, ...]
    indirect: tuple[Effect, ...]
    population: tuple[Effect, ...] = ()
    overall: tuple[Effect, ...] = ()
    comparator: Comparator | None
    common_arm: tuple[CommonArmRow, ...] = ()
    naive: tuple[Effect, ...] = ()
    weights: WeightSummary | None = None
    network: NetworkSummary | None = optional()
    league: tuple[Effect, ...] | None = optional()  # every pair of a network's treatments
    covariance: list[list[float]] | None
    joint_test: JointTest | None
    interaction_test: JointTest | None = None
    adjusted: tuple[AdjustedEffect, ...] = ()
    non_inferiority: tuple[NonInferiority, ...] = ()
    subgroups: tuple[SubgroupEffect, ...] = ()
    modifiers: tuple[str, ...] = ()
    checks: tuple[ModelCheck, ...] = ()
    data: DataCounts
    overlap: Overlap | None
    summary_fit: tuple[MatchedStatistic, ...]
    as_read: tuple[CellReading, ...] = ()
    assumptions: tuple[Assumption, ...] = ()
    models: tuple[ModelEffect, ...] = ()
    sensitivity: tuple[SweptEffect, ...] = ()
    tipping_points: tuple[TippingPoint, ...] = ()
    visits: tuple[VisitSummary, ...] = ()
    shifts: tuple[ShiftedEffect, ...] = ()
    shift_tipping_points: tuple[ShiftTippingPoint, ...] = ()
    robustness: tuple[Robustness, ...] = ()
    parameters: tuple[ParameterSummary, ...]
    priors: tuple[PriorSummary, ...]
    settings: Settings  # as resolved, with None for those that the method does not use
    diagnostics: dict[str, Any]
    warnings: tuple[Notice, ...]
    provenance: dict[str, Any]

    @property
    def estimator(self) -> Estimator:
        return estimator_of(self.settings)

    @property
    def has_draws(self) -> bool:
        return self.estimator.draw_count_option(self.settings.variance) is not None

    def tested_value(self, scale: Scale) -> float:
        """Any margin, or else the null value."""
        return tested_value(self.settings, scale)

    @property
    def has_several_outcomes(self) -> bool:
        """Each cut of an ordinal outcome counts as one."""
        return len({row.outcome for row in self.effects}) > 1

    def to_dict(self) -> dict[str, Any]:
        document = fields_to_json(self)
        # Every released document has these lists, whichever endpoint fills them.
        return document | {
            x: document.get(x, []) for x in ("rates", "curves", "medians", "baselines")
        }
