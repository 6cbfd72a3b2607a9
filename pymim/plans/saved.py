"""Opens, or repeats, what was saved: one analysis or a whole plan."""

import os
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymim.crosscheck import rerun as one
from pymim.crosscheck.stored_numbers import STATUSES
from pymim.errors import InputError, Notice
from pymim.options import SETTINGS
from pymim.plans.plan_results import PLAN_RECORD, PlanResults
from pymim.records.layout import RECORD
from pymim.records.reading_back import stored_document
from pymim.report.blocks import grid
from pymim.report.fit_summary import fit_summary
from pymim.report.text import as_text
from pymim.stages.effects import Effect, Effects, JointTest
from pymim.support.document import SCHEMA, Document, Documented, Folder, Text

# The parts that a record from an earlier release may lack.
_LATER_LISTS = (
    "curves", "medians", "baselines", "population", "overall", "naive", "checks", "modifiers",
    "as_read", "assumptions", "models", "sensitivity", "tipping_points", "robustness", "arms",
)  # fmt: skip


def _in_todays_form(record: Document) -> Document:
    empty: Document = {name: [] for name in _LATER_LISTS} | dict.fromkeys(
        ("weights", "interaction_test")
    )
    settings = {name: option.default for name, option in SETTINGS.items()} | {
        "variance": "model",
        "unmeasured": {},
    }
    record = empty | record | {"settings": settings | record["settings"]}
    if published := record["comparator"]:
        record["comparator"] = {
            "source": "stated",
            "arms": [],
            "measure": record["settings"]["scale"],
        } | published
    return record


def _effects(rows: list[Document]) -> tuple[Effect, ...]:
    names = {field.name for field in fields(Effect)}
    return tuple(Effect(**{name: row[name] for name in names & row.keys()}) for row in rows)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class SavedAnalysis(Effects, Documented):
    """The figures of a saved analysis. For its draws and plots, use `rerun(folder).result`."""

    record: Document
    indirect: Effects | None
    text: Text

    @property
    def estimand(self) -> str:
        return self.record["estimand"]

    @property
    def settings(self) -> Document:
        return self.record["settings"]

    @property
    def means_frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.record["means"])

    @property
    def unadjusted_frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.record["unadjusted"])

    def to_dict(self) -> dict[str, Any]:
        return self.record

    def summary(self) -> str:
        return self.text


def _analysis(path: Path) -> SavedAnalysis:
    with stored_document(path / RECORD if path.is_dir() else path, "analysis", RECORD) as record:
        covariance, test = record["covariance"], record["joint_test"]
        return SavedAnalysis(
            effects=_effects(record["effects"]),
            covariance=None if covariance is None else np.array(covariance),
            joint_test=test and JointTest(**test),
            diagnostics=record["diagnostics"],
            warnings=tuple(Notice(**notice) for notice in record["warnings"]),
            record=record,
            indirect=Effects(_effects(record["indirect"]), None) if record["indirect"] else None,
            text=Text(fit_summary(_in_todays_form(record))),
        )


def _plan_folder(path: Path) -> Path | None:
    folder = path.parent if path.name == PLAN_RECORD else path
    return folder if (folder / PLAN_RECORD).is_file() and not (path / RECORD).exists() else None


def _plan(folder: Path) -> PlanResults:
    with stored_document(folder / PLAN_RECORD, "plan", PLAN_RECORD) as plan:
        entries = []
        for entry in plan["analyses"]:
            place = folder / Path(entry["folder"]).name
            entries.append(entry | {"record": None if entry["error"] else _analysis(place).record})
        results = PlanResults(plan["title"], entries)
        if not entries:
            raise ValueError("no analyses")
        results.summary()  # so that damage shows here, and not when it is displayed
        return results


def load(folder: Folder) -> SavedAnalysis | PlanResults:
    """Opens a saved analysis or plan, without its data and without running it again."""
    path = Path(folder).expanduser()
    return _plan(place) if (place := _plan_folder(path)) else _analysis(path)


@dataclass(frozen=True, eq=False, repr=False)
class PlanRerun(Documented):
    """`reruns` has None for an analysis that failed in the plan's own run."""

    reruns: dict[str, one.Rerun | None]

    @property
    def status(self) -> str:
        found = (each.status for each in self.reruns.values() if each)
        return max(found, key=STATUSES.index, default=STATUSES[-1])

    @property
    def passed(self) -> bool:
        return all(each and each.passed for each in self.reruns.values())

    def to_dict(self) -> dict[str, Any]:
        analyses = {name: each and each.to_dict() for name, each in self.reruns.items()}
        return {
            "schema": SCHEMA,
            "status": self.status,
            "passed": self.passed,
            "analyses": analyses,
        }

    def summary(self) -> str:
        reruns = self.reruns.values()
        columns = {
            "Analysis": list(self.reruns),
            "Rerun": [x.status if x else "has no record, since it failed" for x in reruns],
            "Changed": [
                " ".join([*x.changed_inputs, *x.changed_versions]) if x else "" for x in reruns
            ],
        }
        return Text(f"{as_text([grid(columns)])}\n\n{'PASS' if self.passed else 'FAIL'}")


def rerun(
    record: Folder, *, authors_code: str | os.PathLike[str] | None = None
) -> one.Rerun | PlanRerun:
    """Repeats the analysis in a record.json or its folder, or every analysis in a plan's folder.

    A record names data and settings only. One made with the authors' code needs `authors_code`
    again, since opening a record must never run code that it points to.
    """
    if (folder := _plan_folder(Path(record).expanduser())) is None:
        return one.rerun(record, authors_code=authors_code)
    if authors_code is not None:
        raise InputError("A plan is never run with the authors' code. Remove --authors-code.")
    return PlanRerun(
        {
            x["name"]: x["record"] and one.rerun(folder / Path(x["folder"]).name)
            for x in _plan(folder).analyses
        }
    )
