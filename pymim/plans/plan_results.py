"""What a plan gave, and the files that hold it."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from pymim.errors import InputError
from pymim.plans.plan_forest import plan_forest
from pymim.plans.results_table import footnote, result_rows, table_blocks
from pymim.records.layout import PLAN_RECORD, PLAN_TABLE
from pymim.report.blocks import Block, Heading, Paragraph, Picture, grid
from pymim.report.figures import rendered
from pymim.report.fit_blocks import estimate_columns
from pymim.report.html import as_html
from pymim.report.methods_text import methods_paragraph
from pymim.report.rtf import as_rtf
from pymim.report.text import as_text
from pymim.report.word import as_word
from pymim.report.writers import write_csv
from pymim.support.atomic import whole_folder, write_whole
from pymim.support.display import SCHEMA, SEE_SUMMARY, Card, Document, Documented, Text, json_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURES = ("png", "svg", "pdf")
PLAN_FILES = (
    PLAN_RECORD,
    PLAN_TABLE,
    "results.docx",
    "results.rtf",
    "report.html",
    *(f"forest.{x}" for x in _PICTURES),
)


def content_hash(path: Path) -> str:
    """It ignores line endings, which version control may convert."""
    return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()


def folder_hashes(root: Path, name: str) -> dict[str, str]:
    return {f"{name}/{path.name}": content_hash(path) for path in sorted((root / name).glob("*"))}


def listing_hash(plan: Document) -> str:
    """Of what plan.json itself adds to the table."""
    text = json.dumps([plan["title"], plan["analyses"]], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def _beside_r(comparison: Document | None, level: float) -> list[Block]:
    if comparison is None:
        return []
    words = f"All {comparison['checks']} checks against R pass."
    if not comparison["passed"]:
        words = f"These checks against R fail: {', '.join(comparison['failures'])}."
    blocks: list[Block] = [Paragraph(words, "pass" if comparison["passed"] else "fail")]
    if rows := comparison["effects"]:
        blocks.append(
            grid({"In R": [row["contrast"] for row in rows]} | estimate_columns(rows, level))
        )
    return blocks


@dataclass(frozen=True, eq=False, repr=False)
class PlanResults(Documented):
    """Each of `analyses` has its `name` and `folder`, and its `record` or else an `error`."""

    title: str
    analyses: list[Document]
    mismatches: tuple[str, ...] = ()  # between a saved plan's files and its records

    def _card(self) -> Card:
        rows = [
            (entry["name"], "; ".join(x["effect_text"] for x in result_rows(entry)) or "failed")
            for entry in self.analyses
        ]
        return Card(self.title, rows, SEE_SUMMARY)

    @property
    def passed(self) -> bool:
        """Whether every analysis ran, agreed with R if it was compared, and is as it was saved."""
        return not self.mismatches and all(
            x["record"] and (x["comparison"] or {"passed": True})["passed"] for x in self.analyses
        )

    def tidy(self) -> pd.DataFrame:
        """A row an effect, unrounded and as the table prints it. A failure has a row too."""
        rows = [
            row | {"notes": footnote(entry)}
            for entry in self.analyses
            for row in list(result_rows(entry)) or [{"analysis": entry["name"]}]
        ]
        frame = pd.DataFrame(rows)
        return frame.astype(dict.fromkeys(frame.filter(regex="_(n|events)$"), "Int64"))

    def to_dict(self) -> dict[str, Any]:
        return {
            "schema": SCHEMA,
            "title": self.title,
            "passed": self.passed,
            "analyses": self.analyses,
            "mismatches": list(self.mismatches),
        }

    def summary(self) -> str:
        return Text(
            as_text(
                [
                    Heading(self.title),
                    *table_blocks(self.analyses),
                    *map(Paragraph, self.mismatches),
                ]
            )
        )

    def plot(self) -> "Figure":
        if not any(entry["record"] for entry in self.analyses):
            raise InputError("Every analysis failed, so there is nothing to plot.")
        return plan_forest(self.analyses)

    def _details(self) -> list[Block]:
        blocks: list[Block] = [Heading("The analyses")]
        for entry in self.analyses:
            blocks.append(Heading(entry["name"], 3))
            if (record := entry["record"]) is None:
                blocks.append(Paragraph(footnote(entry), "fail"))
                continue
            blocks += [Paragraph(record["estimand"]), methods_paragraph(record)]
            blocks += [Paragraph(x["message"], "warning") for x in record["warnings"]]
            blocks += _beside_r(entry["comparison"], record["settings"]["conf_level"])
            blocks.append(Paragraph(f"Its full report is in the folder {entry['folder']}."))
        return blocks

    def write(self, folder: Path, overwrite: bool) -> None:
        """Writes the table, the report and the plot beside the analyses' own folders."""
        table = table_blocks(self.analyses)
        figure = self.plot() if any(entry["record"] for entry in self.analyses) else None
        pictures = {kind: rendered(figure, kind, 150) for kind in _PICTURES} if figure else {}
        shown = (
            [Picture(pictures["png"], "The marginal effects, with their intervals.")]
            if figure
            else []
        )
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
