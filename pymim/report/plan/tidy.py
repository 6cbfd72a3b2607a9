"""The rows of a plan's CSV file: one for each adjusted effect, with unrounded figures."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pymim.estimands.comparator import PublishedEvents
from pymim.estimands.effects import ratio_of
from pymim.estimators.subgroups import SubgroupEffect
from pymim.report.blocks import rounded
from pymim.report.effects import (
    NOTES,
    Row,
    compared_arms,
    effect_key,
    estimated_rows,
    in_table_units,
    interval_text,
    measure_title,
    plan_p_text,
)
from pymim.report.record import Record


@dataclass(frozen=True)
class Side:
    """One arm of a contrast."""

    arm: str
    n: int | None = None
    events: int | None = None
    mean: float | None = None
    mean_text: str = ""


@dataclass(frozen=True, eq=False)
class PlanRow:
    """One effect of one analysis."""

    record: Record
    row: Row
    subgroup: SubgroupEffect | None = None  # if it is from a subgroup analysis

    @cached_property
    def sides(self) -> tuple[Side, Side]:
        """The active arm, and the control."""
        (active, control), published = compared_arms(self.record, self.row), self.record.comparator
        if not published or self.row.kind != published.row_kind:
            return self._side(active), self._side(control)
        arm = next((x for x in published.arms if x.arm == control), None)
        events = arm.events if isinstance(arm, PublishedEvents) else None
        return self._side(active), Side(control, round(arm.n) if arm and arm.n else None, events)

    def _side(self, arm: str) -> Side:
        row, scale, record = self.row, self.row.scale, self.record
        if own := self.subgroup:
            return Side(arm, own.n[arm], own.events[arm] if own.events else None)
        count = next(x for x in record.arms if (x.arm, x.outcome) == (arm, row.outcome))
        n, events = count.n, count.events
        if row.subgroup and record.target_subgroups:
            found = (x for x in record.subgroup_arms if (x.arm, x.subgroup) == (arm, row.subgroup))
            part = next(found, Side(arm))
            n, events = part.n, None if record.has_several_outcomes else part.events  # type: ignore[assignment]
        means = [x for x in record.means if x.outcome == row.outcome]
        wanted = (arm, row.subgroup, scale.summary)
        mean = next((x.estimate for x in means if (x.arm, x.subgroup, x.measure) == wanted), None)
        if mean is None:
            return Side(arm, n, events)
        text = rounded(mean, 10 * max(x.std_error for x in means)).replace("-", "−")
        return Side(arm, n, events, mean, f"{mean:.1%}" if scale.of_proportions else text)

    @property
    def effect_text(self) -> str:
        return interval_text(in_table_units(self.record, self.row))

    def _own(self, rows: Iterable[Any]) -> Any:
        """The one of these that is about this effect, if any."""
        return next((x for x in rows if effect_key(x) == effect_key(self.row)), None)

    def _tests(self) -> dict[str, Any]:
        figures: dict[str, Any] = {}
        if adjusted := self._own(x.effect for x in self.record.adjusted):
            figures["p_adjusted"] = adjusted.p_value
            if self.record.settings.multiplicity == "dunnett":
                figures["simultaneous_low"] = adjusted.conf_low
                figures["simultaneous_high"] = adjusted.conf_high
        if test := self._own(self.record.non_inferiority):
            figures["margin"], figures["p_non_inferiority"] = test.margin, test.p_value
            figures["non_inferior"] = test.non_inferior
        if self.subgroup:
            figures["subgroup_column"] = self.subgroup.column
            figures["p_interaction"] = self.subgroup.interaction_p_value
        elif self.row.subgroup:
            test = self.record.interaction_test
            figures["subgroup_column"] = self.record.settings.by
            figures["p_interaction"] = test.p_value if test else None
        return figures

    @property
    def column(self) -> str | None:
        """The column that defines its subgroup."""
        return self.subgroup.column if self.subgroup else self.record.settings.by

    @property
    def label(self) -> str:
        row, record = self.row, self.record
        contrast = " vs ".join(record.arm_label(side.arm) for side in self.sides) + NOTES[row.kind]
        subgroup = f", {record.labels.level(self.column, row.subgroup)}" if row.subgroup else ""
        outcome = f"{record.labels.outcome(row.outcome)}: " if row.scale.at_each_cut else ""
        return outcome + contrast + subgroup

    def to_dict(self) -> dict[str, Any]:
        """Unrounded, with the words that the table shows."""
        row, sides = self.row, dict(zip(("active", "control"), self.sides, strict=True))
        ratios = (ratio_of(row.scale, value) for value in row.figures)
        return {
            "kind": row.kind,
            **{
                f"{side}_{x}": getattr(arm, x)
                for side, arm in sides.items()
                for x in ("arm", "n", "events", "mean")
            },
            **{x: getattr(row, x) for x in ("contrast", "outcome", "subgroup")},
            "scale": str(row.scale),
            **{
                x: getattr(row, x)
                for x in ("time", "estimate", "std_error", "conf_low", "conf_high")
            },
            **dict(zip(("ratio", "ratio_low", "ratio_high"), ratios, strict=True)),
            "p_value": row.p_value,
            "mcse": row.mcse,
            **{f"{side}_mean_text": arm.mean_text for side, arm in sides.items()},
            "conf_level": self.record.settings.conf_level,
            "measure": measure_title(row.scale, None, "% points"),
            "effect_text": self.effect_text,
            "p_text": plan_p_text(row.p_value),
            "outcome_label": self.record.labels.outcome(row.outcome),
            **self._tests(),
        }


def plan_rows(record: Record) -> list[PlanRow]:
    rows = [*estimated_rows(record), *(Row.of(effect, "overall") for effect in record.overall)]
    subgroups = [PlanRow(record, Row.of(each.effect), each) for each in record.subgroups]
    return [PlanRow(record, row) for row in rows] + subgroups
