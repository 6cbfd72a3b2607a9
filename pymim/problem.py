"""An analysis with its inputs read and checked. Nothing that is given one checks input again."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from pymim.errors import Notice
from pymim.estimands.decisions import tested_value
from pymim.estimands.estimand import Estimand
from pymim.models.first_stage import FirstStage
from pymim.options import Inputs
from pymim.populations.arms import arm_words
from pymim.populations.labels import Labels, read_labels
from pymim.populations.overlap import Overlap
from pymim.populations.target import Target
from pymim.populations.trial import Trial
from pymim.reading.table import Table
from pymim.specification import Specification

# The readers of published results are imported only when there are some, to save start-up time.
if TYPE_CHECKING:
    from pymim.published.comparison import IndirectComparison


@dataclass(frozen=True, eq=False)
class Problem:
    first_stage: FirstStage
    target: Target
    overlap: Overlap | None
    comparison: "IndirectComparison | None"
    inputs: Inputs
    tables: dict[str, Table]  # the inputs as read, by role
    notices: tuple[Notice, ...]  # about the options and the inputs
    alternatives: tuple["Problem", ...] = ()  # other models of the same data
    measured_target: Target | None = None  # as it was read, if a covariate was then filled in
    subgroups: tuple["Problem", ...] = ()  # one for each column of that option
    pairs: tuple[tuple[int, int], ...] = ()  # of arms to compare, if not each with the reference

    @property
    def spec(self) -> Specification:
        return self.first_stage.spec

    @property
    def trial(self) -> Trial:
        return self.first_stage.trial

    @cached_property
    def estimand(self) -> Estimand:
        if self.comparison:
            return self.comparison.estimand(self.trial)
        return Estimand(self.trial, tuple(group.label for group in self.target.groups), self.pairs)

    @cached_property
    def labels(self) -> Labels:
        divided = (x for x in (self, *self.subgroups) if x.spec.by)
        levels = {str(x.spec.by): [str(group.label) for group in x.target.groups] for x in divided}
        return read_labels(self.trial, self.spec, levels)

    @property
    def outcome_label(self) -> str:
        """Of the first outcome."""
        return self.labels.outcome(self.trial.outcomes[0].name)

    def arm_label(self, arm: str) -> str:
        return arm_words(self.labels.column(self.spec.treatment), arm)

    @property
    def tested_value(self) -> float:
        """On the analysis's scale: any margin, or else the null value."""
        return tested_value(self.spec, self.estimand.measures[0].scale)

    def with_settings(self, **changes: Any) -> "Problem":
        """For settings that do not change how data are read, such as the method or seed."""
        others = tuple(other.with_settings(**changes) for other in self.alternatives)
        first_stage = self.first_stage.with_settings(**changes)
        return replace(self, first_stage=first_stage, alternatives=others)

    def with_trial(self, **changes: Any) -> "Problem":
        trial = replace(self.trial, **changes)
        return replace(self, first_stage=replace(self.first_stage, trial=trial))
