"""The typed sections of a result. Its JSON document and every report are derived from them."""

from collections.abc import Iterable, Iterator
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
from pymim.estimators.subgroups import SubgroupArm, SubgroupEffect, TargetSubgroup
from pymim.estimators.weights import WeightSummary
from pymim.models.model_check import ModelCheck
from pymim.models.sampling.posterior import ParameterSummary, PriorSummary
from pymim.options import Settings
from pymim.populations.arms import arm_words
from pymim.populations.labels import Labels
from pymim.populations.overlap import Overlap
from pymim.populations.target import CellReading, MatchedStatistic, SimulatedCounts, TargetCounts
from pymim.populations.trial import TrialCounts
from pymim.report.blocks import Block
from pymim.report.table_rows import TableRow, cells_of
from pymim.support.display import SCHEMA, in_words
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
    def summary_words(name: str, time: str) -> str:
        """For an arm's summary at a time, which is given with its unit."""
        return name

    def table(self, name: str) -> Iterable[Any]:
        """The rows of one of its fields."""
        if not hasattr(self, name):
            raise InputError(f"This outcome has no {name}. Only {_OWNERS[name]} does.")
        return getattr(self, name)

    def means_title(self, record: "Record") -> str:
        return "Marginal mean"

    def model_words(self, settings: Settings) -> str:
        family = in_words(settings.family).replace("gaussian", "Gaussian").replace("poi", "Poi")
        return f"a {family} family and {in_words(settings.link)} link"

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

    def measure_notes(self, record: "Record", scale: Scale) -> list[str]:
        """What a reader must know to understand the measure, for its heading in a table or plot."""
        return []

    def mean_words(
        self, record: "Record", measure: str | None, time: float | None, is_proportion: bool
    ) -> str:
        """What an arm's marginal mean is."""
        if measure and time:
            return self.summary_words(measure, record.labels.time(time))
        return measure or ("proportion" if is_proportion else "mean")

    def observed_rows(self, record: "Record") -> Iterator[TableRow]:
        """For a plan's table: each arm's results without adjustment."""
        for outcome in dict.fromkeys(x.outcome for x in record.arms if x.events is not None):
            cells = cells_of("arms", record.arms, lambda x: str(x.events), outcome=outcome)
            yield TableRow(record.with_outcome("Events, n", outcome), cells)

    def adjusted_rows(self, record: "Record", subgroup: str | None) -> Iterable[TableRow]:
        """For a plan's table: the arms' further results in the target."""
        return ()

    def test_rows(self, record: "Record") -> Iterable[TableRow]:
        """For a plan's table: further comparisons."""
        return ()

    def methods(self, record: "Record") -> Iterable[str]:
        """Sentences for the report's methods, and for a plan's footnotes."""
        return ()

    def details(self, record: "Record") -> Iterable[str]:
        """Sentences for the report's methods alone."""
        return ()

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
    labels: Labels = field(default_factory=Labels)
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
    subgroup_arms: tuple[SubgroupArm, ...] = ()
    target_subgroups: tuple[TargetSubgroup, ...] = ()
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

    @property
    def events_are_patients(self) -> bool:
        """Whether an arm's events can be given as a share of its N."""
        is_counted = any(x.scale and x.scale.of_proportions for x in self.effects)
        is_whole = not self.settings.imputes_outcomes or bool(self.settings.dropout)
        is_timed = self.settings.horizon is not None
        return (is_counted or is_timed) and is_whole and not self.has_several_outcomes

    @property
    def assumes_equal_subgroups(self) -> bool:
        return any(warning.code == "subgroup-not-modelled" for warning in self.warnings)

    @property
    def target_name(self) -> str | None:
        """None if the trial is its own target."""
        is_external = self.provenance["inputs"].keys() & {"target", "target_summary"}
        own = self.provenance.get("target_name", "the target") if is_external else None
        return self.settings.target_label or own or self.settings.target_study

    @property
    def endpoint_label(self) -> str:
        """Without the cuts of an ordinal outcome."""
        names = list(self.labels.outcomes or dict.fromkeys(str(x.outcome) for x in self.effects))
        return in_words(map(self.labels.outcome, names[: len(self.settings.family)]))

    @property
    def subgroup_title(self) -> str:
        return f"By {self.labels.column(self.settings.by)}"

    def arm_label(self, arm: str) -> str:
        return arm_words(self.labels.column(self.settings.treatment), arm)

    def with_outcome(self, label: str, outcome: str | None) -> str:
        """A row's label, with the name of its outcome if there are several."""
        if not self.has_several_outcomes:
            return label
        return f"{label}: {self.labels.outcome(outcome)}"

    def rank(self, row: Any) -> tuple[int, int]:
        """Sorts effects, or the arms' results, by subgroup and then by arm."""
        treatment = self.settings.treatment
        arms = self.labels.levels.get(self.settings.treatment, [])
        named = (x for x in arms if getattr(row, "contrast", "").startswith(f"{x} vs "))
        arm = getattr(row, "arm", None) or next(named, None)
        place = -1 if arm == self.settings.reference else self.labels.rank(treatment, arm)
        return self.labels.rank(self.settings.by, getattr(row, "subgroup", None)), place

    def to_dict(self) -> dict[str, Any]:
        document = fields_to_json(self)
        # Every released document has these lists, whichever endpoint fills them.
        return document | {
            x: document.get(x, []) for x in ("rates", "curves", "medians", "baselines")
        }
