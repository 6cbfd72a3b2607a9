"""The results of a plan: its table, its forest plot, and the files that hold them."""

import datetime
import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from pymim.api.plans.entries import (
    AgainstR,
    PlanEntry,
    file_names,
    notes_of,
    plan_forest,
    plan_table,
    sequence_steps,
)
from pymim.api.plans.sequence import SequenceStep
from pymim.api.records import read_record
from pymim.errors import InputError
from pymim.estimands.effects import Effect
from pymim.estimands.measures import Scale
from pymim.report.blocks import Block, Heading, Paragraph, Picture, as_text, text_table
from pymim.report.cautions import warning_blocks
from pymim.report.effects import Row, estimate_columns
from pymim.report.figures import rendered
from pymim.report.formats import as_html, write_csv
from pymim.report.layout import PLAN_RECORD, PLAN_TABLE
from pymim.report.methods import methods_blocks
from pymim.report.plan.documents import Page, as_rtf, as_word
from pymim.report.record import Record
from pymim.support.atomic import whole_folder, write_whole
from pymim.support.display import SEE_SUMMARY, Card, Document, Documented, Text, json_text
from pymim.support.serialization import Converters, from_json
from pymim.version import __version__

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
        return sequence_steps(self._entries)

    def tidy(self) -> pd.DataFrame:
        """A row for each effect, unrounded and as the table prints it. A failure has a row too."""
        rows: list[Document] = []
        steps, names = self.sequence, file_names(self._entries)
        for entry in self._entries:
            cells = [{"population": entry.population_text} | x.to_dict() for x in entry.rows]
            last: Document = {"notes": " ".join(notes_of(entry, names) + entry.warnings)}
            if step := steps.get(entry.name):
                last |= {"sequence_text": step.words, "sequence_p_value": step.p_value}
            rows += [{"analysis": entry.name} | each | last for each in cells or [{}]]
        frame = pd.DataFrame(rows)
        return frame.astype(dict.fromkeys(frame.filter(regex="_(n|events)$"), "Int64"))

    def summary(self) -> str:
        """The table and its footnotes, as text."""
        table = plan_table(self._entries)
        blocks = [Heading(self.title), *table, *map(Paragraph, self.mismatches)]
        return Text(as_text(blocks))

    def plot(self) -> Figure:
        if not any(entry.record for entry in self._entries):
            raise InputError("Every analysis failed, so there is nothing to plot.")
        return plan_forest(self._entries)

    def _details(self) -> list[Block]:
        blocks: list[Block] = [Heading("The analyses")]
        for entry in self._entries:
            blocks.append(Heading(entry.name, 3))
            if (record := entry.record) is None:
                blocks.append(Paragraph(entry.warnings[0], "fail"))
                continue
            blocks += [Paragraph(record.estimand), *methods_blocks(record)]
            blocks += warning_blocks(record.warnings)
            blocks += _beside_r(entry.comparison, record) if entry.comparison else []
            blocks.append(Paragraph(f"Its full report is in the folder {entry.folder}."))
        return blocks

    def write(self, folder: Path, overwrite: bool) -> None:
        """Writes the table, the report and the plot beside the analyses' own folders."""
        table = plan_table(self._entries)
        figure = self.plot() if any(entry.record for entry in self._entries) else None
        pictures = {kind: rendered(figure, kind, 150) for kind in _PICTURES} if figure else {}
        caption = "The marginal effects, with their intervals."
        shown = [Picture(pictures["png"], caption)] if figure else []
        listed = [{key: x[key] for key in x if key != "record"} for x in self.analyses]
        sources = ", ".join(file_names(self._entries).values()) or "none"
        page = Page(
            self.title, sources, f"pymim {__version__}", datetime.datetime.now().astimezone()
        )
        footer = Paragraph(". ".join(page.footer) + ".", "note")
        files: dict[str, str | bytes] = {
            "results.docx": as_word(page, table),
            "results.rtf": as_rtf(page, table),
            "report.html": as_html(
                self.title, [Heading("Results"), *table, footer, *shown, *self._details()]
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
