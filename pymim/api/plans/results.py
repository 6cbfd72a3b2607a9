"""The results of a plan: its table, its forest plot, and the files that hold them."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
from matplotlib.figure import Figure

from pymim.api.plans.sequence import SEQUENCE_RULE, SequenceStep, sequence_results
from pymim.api.records import read_record
from pymim.errors import InputError
from pymim.estimands.effects import Effect
from pymim.estimands.measures import Scale
from pymim.options import comma_separated
from pymim.report import decisions
from pymim.report.blocks import Block, Heading, Paragraph, Picture, as_text, text_table
from pymim.report.effects import (
    Row,
    estimate_columns,
    null_words,
    plan_p_text,
    tested_words,
)
from pymim.report.estimand import patient_condition, patients_left_out, population_sentences
from pymim.report.figures import finished, panels, rendered
from pymim.report.formats import as_html, as_rtf, as_word, write_csv
from pymim.report.layout import PLAN_RECORD, PLAN_TABLE
from pymim.report.methods import assumes_equal_subgroups, cautions, methods_paragraph
from pymim.report.missing_outcomes import (
    missing_outcomes_sentence,
    shift_sentence,
    tipping_sentence,
    variance_sentence,
)
from pymim.report.plan_rows import PlanRow, plan_rows
from pymim.report.plots import Line, draw_forest, heights, margin_of, patients, side_labels
from pymim.report.record import Record
from pymim.report.subgroups import subgroups_sentence
from pymim.report.summary import variance_words
from pymim.support.atomic import whole_folder, write_whole
from pymim.support.display import SEE_SUMMARY, Card, Document, Documented, Text, json_text
from pymim.support.serialization import Converters, from_json

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        settings = self.record.settings
        narrowed = [
            settings.target_arm and f"like arm {settings.target_arm}",
            settings.target_study and f"as in {settings.target_study}",
            settings.target_subset,
            settings.target_weights and "weighted",
        ]
        return (
            "; ".join(
                filter(
                    None,
                    [
                        self.population or patient_condition(settings, self.record.data.index),
                        *narrowed,
                    ],
                )
            )
            or "All patients"
        )

    @property
    def footnote(self) -> str:
        if (record := self.record) is None:
            return f"Failed: {self.error}"
        settings, method = record.settings, record.estimator.title
        if record.estimator.has_outcome_model:
            method += f"; {settings.formula}, with {record.sections.model_words(settings)}"
        sentences = [
            f"{method[0].upper()}{method[1:]}.",
            *_about_effect(record),
            *_about_data(record),
        ]
        return " ".join([*sentences, *(f"Caution: {text}" for text in cautions(record.warnings))])


def _in_sequence(entries: Sequence[PlanEntry]) -> list[PlanEntry]:
    return sorted((x for x in entries if x.sequence), key=lambda x: x.sequence or 0)


def _about_data(record: Record) -> Iterator[str]:
    settings, counts = record.settings, record.data.index
    if counts.unit:
        yield population_sentences(settings, counts)
    elif settings.subset:
        yield f"Patients with {settings.subset}."
    if settings.responder:
        yield f"A responder has {settings.responder}."
    if sentence := missing_outcomes_sentence(settings, counts):
        yield sentence
    elif settings.at:
        yield f"The outcome is at visit {settings.at}."
    if settings.imputes_outcomes and any(arm.events for arm in record.arms):
        yield "n includes those patients, and events are those that were observed."
    yield from filter(None, [shift_sentence(record), variance_sentence(record)])
    if record.shifts:
        yield tipping_sentence(record, tested_words(record))
    yield from patients_left_out(counts)
    if counts.dropped:
        yield f"{counts.dropped:,} with a missing covariate or treatment are left out."
    if counts.missing_outcome:
        yield f"{counts.missing_outcome:,} missing outcomes are taken as missing at random."
    if counts.imputed:
        yield "Missing covariates are imputed."
    if settings.cluster:
        yield f"n counts rows, in {counts.clusters} clusters."
    if settings.by:
        yield f"Subgroups are of {settings.by}; n and events are those of the whole arm."


def _about_effect(record: Record) -> Iterator[str]:
    settings, inputs = record.settings, record.provenance["inputs"]
    if "target_summary" in inputs or "target" in inputs:
        yield "Standardized to an external population."
    elif record.population:
        yield "The interval is for the trial's own patients."
    if record.network:
        whose = f", with the baseline of {settings.target_study}" if settings.target_study else ""
        yield f"Fixed-effect network meta-regression{whose}; n is of all studies."
    if settings.target_arm:
        yield f"The effect is in the patients of arm {settings.target_arm}."
    if settings.target_subset:
        yield f"It is for those with {settings.target_subset}; n is of all who were fitted."
    if settings.target_weights:
        yield f"The population is weighted by {settings.target_weights}."
    if set(settings.event) - {"", "1"}:
        yield f"The event is {comma_separated(settings.event).strip(',')}."
    yield from record.sections.footnotes(record)
    if settings.null is not None:
        tests = ", ".join(plan_p_text(row.p_value) for row in record.robustness)
        yield f"The table's p is for no effect; against {null_words(record)}, it is {tests}."
    yield from decisions.method_sentences(record)
    if record.subgroups:
        yield subgroups_sentence(record)
    if record.comparator:
        yield record.comparator.footnote
    if settings.variance not in ("model", "jackknife"):
        yield f"Variance: {variance_words(settings.variance)}."
    if settings.balance_arms:
        yield "Each arm is weighted to the target."
    if settings.alternative:
        yield f"Averaged with {'; '.join(settings.alternative)}."
    for row in record.sensitivity[:1]:
        yield f"The target's {row.measure} is assumed to be {row.value:g}."
    if settings.measurement_error or settings.target_measurement_error:
        yield "Corrected for measurement error."


_TEST_HEADERS = (
    "Simultaneous interval",
    "Adjusted p",
    "Non-inferiority",
    "Interaction p",
    "Sequence",
)


def table_blocks(entries: Sequence[PlanEntry]) -> list[Block]:
    steps = sequence_results({x.name: x.record for x in _in_sequence(entries)})
    notes = list(dict.fromkeys(entry.footnote for entry in entries))
    levels = {x.record.settings.conf_level for x in entries if x.record}
    effect = (
        f"Effect ({100 * min(levels):g}% interval)" if len(levels) == 1 else "Effect (interval)"
    )
    lines: list[dict[str, str]] = []
    for entry in entries:
        first = {"Analysis": f"{entry.name} [{notes.index(entry.footnote) + 1}]"}
        if step := steps.get(entry.name):
            first["Sequence"] = step.words
        if entry.comparison:
            first["R"] = "agrees" if entry.comparison.passed else "DIFFERS"
        lines += [] if entry.rows else [first | {effect: "Failed"}]
        for at, row in enumerate(entry.rows):
            level = f", {100 * row.record.settings.conf_level:g}%" if len(levels) > 1 else ""
            cells = row.cells | {effect: row.effect_text + level}
            lines.append(cells if at else first | {"Population": entry.population_text} | cells)
    headers = ["Analysis", "Population", "Comparison", "n (events)", "Adjusted means", "Measure"]
    table = text_table(
        {
            x: [line.get(x, "") for line in lines]
            for x in (*headers, effect, "p", *_TEST_HEADERS, "R")
        }
    )
    key = (
        "Counts and means are in the order of the comparison. Effects are marginal, and p is "
        "two-sided, without adjustment for multiplicity."
    )
    key += f" {SEQUENCE_RULE}" if steps else ""
    return [table, Paragraph(key), *(Paragraph(f"[{at}] {x}") for at, x in enumerate(notes, 1))]


def plan_forest(entries: Sequence[PlanEntry]) -> Figure:
    """One forest plot, with a panel for each outcome and scale."""
    by_panel: dict[tuple[str, str, str | None], list[tuple[Line, PlanRow]]] = {}
    contrasts = {each.row.contrast for entry in entries for each in entry.rows}
    for entry, each in ((x, row) for x in entries for row in x.rows):
        row, label = each.row, entry.name
        is_cut = row.scale.at_each_cut and each.record.has_several_outcomes
        if len(contrasts) > 1 or row.subgroup or row.kind != "direct" or is_cut:
            label += f": {each.label}"
        if row.subgroup and assumes_equal_subgroups(each.record):
            label += " (no interaction in the model)"
        line = Line(label, row, n=patients(each.record, row), margin=margin_of(each.record, row))
        outcome = "At each cut" if is_cut else row.outcome
        panel = outcome, row.scale.natural_words, entry.better
        by_panel.setdefault(panel, []).append((line, each))
    sizes = [sum(heights([line for line, _ in pairs])) + 0.6 for pairs in by_panel.values()]
    figure, axes = panels(len(sizes), 9.0, 0.95 + 0.34 * sum(sizes) / len(sizes), across=1)
    axes[0].get_gridspec().set_height_ratios(sizes)
    for axis, ((outcome, words, better), pairs) in zip(axes, by_panel.items(), strict=True):
        lines = [line for line, _ in pairs]
        arms = [[x.arm for x in each.sides] for _, each in pairs]
        draw_forest(
            axis, lines, f"{outcome}: {words}", side_labels(arms, lines[0].row.scale, better)
        )
    return finished(figure)


_PICTURES = ("png", "svg", "pdf")
_DOCUMENTS = ("results.docx", "results.rtf", "report.html")
PLAN_FILES = (PLAN_RECORD, PLAN_TABLE, *_DOCUMENTS, *(f"forest.{x}" for x in _PICTURES))


def content_hash(path: Path) -> str:
    """It ignores line endings, which version control may convert."""
    return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()


def folder_hashes(root: Path, name: str) -> dict[str, str]:
    return {f"{name}/{path.name}": content_hash(path) for path in sorted((root / name).glob("*"))}


def listing_hash(plan: Document) -> str:
    """Of what plan.json itself adds to the table."""
    text = json.dumps([plan["title"], plan["analyses"]], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def _beside_r(comparison: AgainstR, record: Record) -> list[Block]:
    words = f"All {comparison.checks} checks against R pass."
    if not comparison.passed:
        words = f"These checks against R fail: {', '.join(comparison.failures)}."
    blocks: list[Block] = [Paragraph(words, "pass" if comparison.passed else "fail")]
    scales = {(x.outcome, str(x.scale)): x.scale for x in record.effects}
    converters: Converters = {Scale: lambda name, row: scales[row["outcome"], name]}
    if rows := [Row.of(from_json(Effect, effect, converters)) for effect in comparison.effects]:
        labels = {"In R": [row.contrast for row in rows]}
        blocks.append(text_table(labels | estimate_columns(rows, record.settings)))
    return blocks


@dataclass(frozen=True, eq=False, repr=False)
class PlanResults(Documented):
    """The results of a plan. Each of `analyses` has a `name`, `folder`, `record` and `error`.

    Examples
    --------
    >>> pymim.example_data()[0].to_csv("trial.csv", index=False)
    >>> plan = "analysis = [{name='A', index='trial.csv', formula='y ~ trt', treatment='trt'}]"
    >>> with open("plan.toml", "w") as file:
    ...     print(plan, file=file)
    >>> pymim.run("plan.toml").analyses[0]["name"]
    'A'
    """

    title: str
    analyses: list[Document]
    mismatches: tuple[str, ...] = ()  # between a saved plan's files and its records
    json_fields = ("title", "passed", "analyses", "mismatches")

    @cached_property
    def _entries(self) -> list[PlanEntry]:
        converters: Converters = {Record: lambda document, _: read_record(document)}
        return [from_json(PlanEntry, entry, converters) for entry in self.analyses]

    def _card(self) -> Card:
        rows = [
            (x.name, "; ".join(row.effect_text for row in x.rows) or "failed")
            for x in self._entries
        ]
        return Card(self.title, rows, SEE_SUMMARY)

    @property
    def passed(self) -> bool:
        """Whether every analysis ran, agreed with R if it was compared, and is as it was saved."""
        agree = (x.record and (not x.comparison or x.comparison.passed) for x in self._entries)
        return not self.mismatches and all(agree)

    @property
    def sequence(self) -> dict[str, SequenceStep]:
        """By name, in order, the outcome of each analysis of the fixed testing sequence."""
        return sequence_results({x.name: x.record for x in _in_sequence(self._entries)})

    def tidy(self) -> pd.DataFrame:
        """A row for each effect, unrounded and as the table prints it. A failure has a row too."""
        rows: list[Document] = []
        steps = self.sequence
        for entry in self._entries:
            cells = [{"population": entry.population_text} | x.to_dict() for x in entry.rows] or [
                {}
            ]
            last: Document = {"notes": entry.footnote}
            if step := steps.get(entry.name):
                last |= {"sequence_text": step.words, "sequence_p_value": step.p_value}
            rows += [{"analysis": entry.name} | each | last for each in cells]
        frame = pd.DataFrame(rows)
        return frame.astype(dict.fromkeys(frame.filter(regex="_(n|events)$"), "Int64"))

    def summary(self) -> str:
        """The table and its footnotes, as text."""
        table = table_blocks(self._entries)
        blocks = [Heading(self.title), *table, *map(Paragraph, self.mismatches)]
        return Text(as_text(blocks))

    def plot(self) -> "Figure":
        if not any(entry.record for entry in self._entries):
            raise InputError("Every analysis failed, so there is nothing to plot.")
        return plan_forest(self._entries)

    def _details(self) -> list[Block]:
        blocks: list[Block] = [Heading("The analyses")]
        for entry in self._entries:
            blocks.append(Heading(entry.name, 3))
            if (record := entry.record) is None:
                blocks.append(Paragraph(entry.footnote, "fail"))
                continue
            blocks += [Paragraph(record.estimand), methods_paragraph(record)]
            blocks += [Paragraph(warning.message, "warning") for warning in record.warnings]
            blocks += _beside_r(entry.comparison, record) if entry.comparison else []
            blocks.append(Paragraph(f"Its full report is in the folder {entry.folder}."))
        return blocks

    def write(self, folder: Path, overwrite: bool) -> None:
        """Writes the table, the report and the plot beside the analyses' own folders."""
        table = table_blocks(self._entries)
        figure = self.plot() if any(entry.record for entry in self._entries) else None
        pictures = {kind: rendered(figure, kind, 150) for kind in _PICTURES} if figure else {}
        caption = "The marginal effects, with their intervals."
        shown = [Picture(pictures["png"], caption)] if figure else []
        listed = [{key: x[key] for key in x if key != "record"} for x in self.analyses]
        files: dict[str, str | bytes] = {
            "results.docx": as_word(self.title, table),
            "results.rtf": as_rtf(self.title, table),
            "report.html": as_html(
                self.title, [Heading("Results"), *table, *shown, *self._details()]
            ),
        }
        with whole_folder(folder, PLAN_FILES, overwrite) as staging:
            write_csv([self.tidy()], staging / PLAN_TABLE)
            for name, content in (files | {f"forest.{x}": pictures[x] for x in pictures}).items():
                write_whole(staging / name, content)
            hashes = {path.name: content_hash(path) for path in sorted(staging.iterdir())}
            for entry in self.analyses:
                hashes |= folder_hashes(folder, entry["folder"])
            plan = self.to_dict() | {"analyses": listed}
            plan["files"] = hashes | {PLAN_RECORD: listing_hash(plan)}
            del plan["mismatches"]
            write_whole(staging / PLAN_RECORD, json_text(plan))
