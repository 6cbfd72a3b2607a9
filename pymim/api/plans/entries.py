"""One analysis of a plan, and its part of the plan's table and forest plot."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath

from matplotlib.figure import Figure

from pymim.api.plans.sequence import SEQUENCE_RULE, SequenceStep, sequence_results
from pymim.report.blocks import Block
from pymim.report.effects import ci_title, in_points, in_table_units, measure_title
from pymim.report.estimand import patient_condition
from pymim.report.figures import finished, panels
from pymim.report.methods import footnote_sentences, warning_sentences
from pymim.report.missing_outcomes import main_shift_sentence
from pymim.report.plan.rows import analysis_rows
from pymim.report.plan.table import Column, Section, table_blocks
from pymim.report.plan.tidy import PlanRow, plan_rows
from pymim.report.plots import (
    Line,
    count_text,
    draw_forest,
    heights,
    margin_of,
    patients,
    side_labels,
)
from pymim.report.record import Record
from pymim.report.table_rows import Arm, TableRow
from pymim.support.display import Document, in_words


@dataclass(frozen=True)
class AgainstR:
    passed: bool
    checks: int
    failures: tuple[str, ...]
    effects: list[Document]  # R's


@dataclass(frozen=True, eq=False)
class PlanEntry:
    """One analysis of a plan, with its record or else its error."""

    name: str
    folder: str
    population: str | None
    better: str | None
    error: str | None
    comparison: AgainstR | None
    record: Record | None
    sequence: int | None = None  # its place in the fixed testing sequence, from 1

    @cached_property
    def rows(self) -> list[PlanRow]:
        return plan_rows(self.record) if self.record else []

    @property
    def population_text(self) -> str:
        assert self.record
        settings, labels = self.record.settings, self.record.labels
        condition = patient_condition(settings, self.record.data.index)
        text = self.population or (labels.condition(condition) if condition else "All patients")
        target = [
            self.record.target_name or (settings.target_arm and f"arm {settings.target_arm}"),
            settings.target_subset and f"those with {labels.condition(settings.target_subset)}",
            settings.target_weights and f"weights {labels.column(settings.target_weights)}",
        ]
        return text + (
            f", standardized to {', '.join(filter(None, target))}" if any(target) else ""
        )

    @property
    def warnings(self) -> list[str]:
        return warning_sentences(self.record) if self.record else [f"Failed: {self.error}"]

    @property
    def files(self) -> list[PurePath]:
        inputs = self.record.provenance["inputs"].values() if self.record else ()
        return [PurePath(x["path"].replace("\\", "/")) for x in inputs if x["path"]]


def file_names(entries: Sequence[PlanEntry]) -> dict[PurePath, str]:
    """Each input's name, with as many of its folders as set it apart from the others."""
    paths = dict.fromkeys(path for entry in entries for path in entry.files)

    def name(path: PurePath) -> str:
        endings = (path.parts[-count:] for count in range(1, len(path.parts) + 1))
        others = [other.parts for other in paths if other != path]
        unique = (x for x in endings if all(parts[-len(x) :] != x for parts in others))
        return "/".join(next(unique, path.parts))

    return {path: name(path) for path in paths}


def notes_of(entry: PlanEntry, names: dict[PurePath, str]) -> list[str]:
    if (record := entry.record) is None:
        return []
    parts = filter(None, [record.settings.table, record.settings.target_table])
    sources = [
        *dict.fromkeys(names[path] for path in entry.files),
        *(f"the table {x}" for x in parts),
    ]
    return [*footnote_sentences(record), f"The data were from {in_words(sources)}."]


def sequence_steps(entries: Sequence[PlanEntry]) -> dict[str, SequenceStep]:
    ordered = sorted((x for x in entries if x.sequence), key=lambda x: x.sequence or 0)
    return sequence_results({x.name: x.record for x in ordered})


def _columns(record: Record, rows: Sequence[TableRow]) -> dict[Arm, Column]:
    """In each study, the control arm comes first."""
    settings, anchor = record.settings, record.comparator and record.comparator.anchor

    def place(arm: Arm) -> tuple[bool, bool, int]:
        is_control = arm.name == (anchor if arm.is_published else settings.reference)
        return arm.is_published, not is_control, record.labels.rank(settings.treatment, arm.name)

    ours = "All studies" if record.network else settings.trial_label or "Index trial"
    theirs = settings.target_label or f"Trial of {record.comparator and record.comparator.label}"
    return {
        arm: Column(
            record.arm_label(arm.name), theirs if arm.is_published else ours, arm.is_published
        )
        for arm in sorted(dict.fromkeys(arm for row in rows for arm in row.cells), key=place)
    }


def _verdicts(entry: PlanEntry, step: SequenceStep | None) -> Iterator[TableRow]:
    if step:
        yield TableRow(f"Step {step.position} of the testing sequence: {step.result}")
    if entry.comparison:
        yield TableRow(f"Comparison with R: {'agrees' if entry.comparison.passed else 'DIFFERS'}")


def plan_table(entries: Sequence[PlanEntry]) -> list[Block]:
    steps, names, sections = sequence_steps(entries), file_names(entries), []
    for entry in entries:
        verdicts = list(_verdicts(entry, steps.get(entry.name)))
        if (record := entry.record) is None:
            sections.append(
                Section(entry.name, [TableRow("Failed"), *verdicts], [], entry.warnings)
            )
            continue
        rows = [
            TableRow(f"Endpoint: {record.endpoint_label}. Population: {entry.population_text}."),
            *analysis_rows(record),
            *verdicts,
        ]
        notes = notes_of(entry, names) + ([SEQUENCE_RULE] if entry.name in steps else [])
        columns, interval = _columns(record, rows), ci_title(record.settings)
        sections.append(Section(entry.name, rows, notes, entry.warnings, columns, interval))
    return table_blocks(sections)


def _in_plot_order(entry: PlanEntry) -> list[PlanRow]:
    groups = [(x.row.kind, x.subgroup and x.column) for x in entry.rows]
    return sorted(
        entry.rows,
        key=lambda x: (
            groups.index((x.row.kind, x.subgroup and x.column)),
            x.record.labels.rank(x.column, x.row.subgroup),
            x.record.rank(x.row)[1],
        ),
    )


def plan_forest(entries: Sequence[PlanEntry]) -> Figure:
    """A panel for each endpoint, scale and confidence level, in the units of the table."""
    by_panel: dict[tuple[str, str | None], list[tuple[Line, PlanRow]]] = {}
    contrasts = {each.row.contrast for entry in entries for each in entry.rows}
    for entry, each in ((x, row) for x in entries for row in _in_plot_order(x)):
        row, label, record = each.row, entry.name, each.record
        if len(contrasts) > 1 or row.subgroup or row.kind != "direct" or row.scale.at_each_cut:
            label += f": {each.label}"
        if row.subgroup and record.assumes_equal_subgroups:
            label += " (no interaction in the model)"
        if main_shift_sentence(record):
            label += " (imputed outcomes shifted)"
        if (margin := margin_of(record, row)) is not None:
            margin = in_points(row, margin)
        sizes = [side.n or 0 for side in each.sides]
        n = count_text(record, sum(sizes)) if row.subgroup and all(sizes) else patients(record, row)
        outcome = (
            record.endpoint_label if row.scale.at_each_cut else record.labels.outcome(row.outcome)
        )
        line = Line(label, in_table_units(record, row), n=n, margin=margin)
        measure = measure_title(row.scale, record.labels.time_unit)
        title = f"{measure} with {ci_title(record.settings)}: {outcome}"
        title = ". ".join([title, *record.sections.measure_notes(record, row.scale)])
        by_panel.setdefault((title, entry.better), []).append((line, each))
    panel_sizes = [sum(heights([line for line, _ in pairs])) + 0.6 for pairs in by_panel.values()]
    height = 1.1 + 0.34 * sum(panel_sizes) / len(panel_sizes)
    figure, axes = panels(len(panel_sizes), 9.0, height, across=1)
    axes[0].get_gridspec().set_height_ratios(panel_sizes)
    for axis, ((title, better), pairs) in zip(axes, by_panel.items(), strict=True):
        lines = [line for line, _ in pairs]
        arms = [[each.record.arm_label(x.arm) for x in each.sides] for _, each in pairs]
        draw_forest(axis, lines, title, side_labels(arms, lines[0].row.scale, better))
    return finished(figure)
