"""The rows that one analysis has in a plan's table."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import Any

from pymim.estimands.effects import ratio_of
from pymim.estimators.subgroups import SubgroupEffect
from pymim.report.blocks import rounded
from pymim.report.effects import (
    NOTES,
    Row,
    compared_arms,
    estimated_rows,
    interval_text,
    p_statement,
    plan_p_text,
)
from pymim.report.record import Record


def _paired(texts: list[str]) -> str:
    return " / ".join(text or "–" for text in texts) if any(texts) else ""


@dataclass(frozen=True)
class ArmCells:
    """One side of a contrast. A published arm has only a name."""

    arm: str
    n: int | None = None
    events: int | None = None
    mean: float | None = None
    mean_text: str = ""

    @property
    def counts_text(self) -> str:
        return f"{self.n} ({self.events})" if self.events is not None else str(self.n or "")


@dataclass(frozen=True, eq=False)
class PlanRow:
    """One effect of one analysis."""

    record: Record
    row: Row
    subgroup: SubgroupEffect | None = None  # if it is from a subgroup analysis

    @cached_property
    def sides(self) -> tuple[ArmCells, ArmCells]:
        """The active arm, and the control."""
        (active, control), published = compared_arms(self.record, self.row), self.record.comparator
        is_published = published and self.row.kind == published.row_kind
        return self._cells(active), ArmCells(control) if is_published else self._cells(control)

    def _cells(self, arm: str) -> ArmCells:
        row, scale = self.row, self.row.scale
        if own := self.subgroup:
            return ArmCells(arm, own.n[arm], own.events[arm] if own.events else None)
        count = next(x for x in self.record.arms if (x.arm, x.outcome) == (arm, row.outcome))
        means = [x for x in self.record.means if x.outcome == row.outcome]
        wanted = (arm, row.subgroup, scale.summary)
        mean = next((x.estimate for x in means if (x.arm, x.subgroup, x.measure) == wanted), None)
        if mean is None:
            return ArmCells(arm, count.n, count.events)
        text = rounded(mean, 10 * max(x.std_error for x in means)).replace("-", "−")
        return ArmCells(
            arm, count.n, count.events, mean, f"{mean:.1%}" if scale.of_proportions else text
        )

    @property
    def _in_points(self) -> bool:
        return self.row.scale.of_proportions and not self.row.scale.is_ratio

    @property
    def measure(self) -> str:
        words = self.row.scale.natural_words
        return words[0].upper() + words[1:] + (" (% points)" if self._in_points else "")

    def _text(self, row: Row) -> str:
        names = ("estimate", "std_error", "conf_low", "conf_high")
        figures = {name: 100 * getattr(row, name) for name in names}
        return interval_text(replace(row, **figures) if self._in_points else row)

    @property
    def effect_text(self) -> str:
        return self._text(self.row)

    def _own(self, rows: Iterable[Any]) -> Any:
        """The one of these that is about this effect, if any."""
        names = attrgetter("contrast", "scale", "outcome", "subgroup")
        return next((x for x in rows if names(x) == names(self.row)), None)

    @cached_property
    def tests(self) -> tuple[dict[str, str], dict[str, Any]]:
        """The table's cells for the further tests, and their unrounded figures."""
        cells: dict[str, str] = {}
        figures: dict[str, Any] = {}
        if adjusted := self._own(x.effect for x in self.record.adjusted):
            cells["Adjusted p"] = plan_p_text(adjusted.p_value)
            figures["p_adjusted"] = adjusted.p_value
            if self.record.settings.multiplicity == "dunnett":
                cells["Simultaneous interval"] = self._text(Row.of(adjusted)).partition("(")[2][:-1]
                figures |= {
                    "simultaneous_low": adjusted.conf_low,
                    "simultaneous_high": adjusted.conf_high,
                }
        if test := self._own(self.record.non_inferiority):
            p = plan_p_text(test.p_value)
            cells["Non-inferiority"] = (
                f"{'Shown' if test.non_inferior else 'Not shown'} ({p_statement(p)})"
            )
            figures |= {
                "margin": test.margin,
                "p_non_inferiority": test.p_value,
                "non_inferior": test.non_inferior,
            }
        if self.subgroup:
            p_value = self.subgroup.interaction_p_value
            cells["Interaction p"] = plan_p_text(p_value)
            figures |= {"subgroup_column": self.subgroup.column, "p_interaction": p_value}
        return cells, figures

    @property
    def label(self) -> str:
        row = self.row
        outcome = row.outcome if self.record.has_several_outcomes else ""
        subgroup = f"{self.subgroup.column} = {row.subgroup}" if self.subgroup else row.subgroup
        return ": ".join(filter(None, [outcome, row.contrast + NOTES[row.kind], subgroup]))

    @property
    def cells(self) -> dict[str, str]:
        return {
            "Comparison": self.label,
            "n (events)": _paired([arm.counts_text for arm in self.sides]),
            "Adjusted means": _paired([arm.mean_text for arm in self.sides]),
            "Measure": self.measure,
            "Effect": self.effect_text,
            "p": plan_p_text(self.row.p_value),
            **self.tests[0],
        }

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
            "measure": self.measure,
            "effect_text": self.effect_text,
            "p_text": plan_p_text(row.p_value),
            **self.tests[1],
        }


def plan_rows(record: Record) -> list[PlanRow]:
    rows = [*estimated_rows(record), *(Row.of(effect, "overall") for effect in record.overall)]
    subgroups = [PlanRow(record, Row.of(each.effect), each) for each in record.subgroups]
    return [PlanRow(record, row) for row in rows] + subgroups
