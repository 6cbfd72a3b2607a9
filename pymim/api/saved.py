"""Opens, or repeats, what was saved: one analysis or a whole plan."""

import os
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymim.api.plans.results import PlanResults, content_hash, listing_hash
from pymim.api.records import read_record, stored_document
from pymim.api.rerun import Rerun, rerun_analysis
from pymim.api.stored_numbers import STATUSES
from pymim.errors import InputError, Notice, PymimWarning, announce, opt
from pymim.estimands.effects import Effects
from pymim.report.blocks import Paragraph, as_text, text_table
from pymim.report.layout import PLAN_RECORD, PLAN_TABLE, RECORD, holds_plan
from pymim.report.summary import fit_summary
from pymim.support.display import Document, Documented, Folder, Text
from pymim.support.publishing import WORKSPACE, recover
from pymim.support.serialization import to_json

_TABLE_FIGURES = ["estimate", "std_error", "conf_low", "conf_high", "ratio", "p_value"]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class SavedAnalysis(Effects, Documented):
    """The figures of a saved analysis. For its draws and plots, use `rerun(folder).result`.

    Examples
    --------
    >>> pymim.mim("y ~ trt + x1", pymim.example_data()[0], "trt", seed=1).save("results")
    >>> pymim.load("results").headline.effect.contrast
    '1 vs 0'
    """

    record: Document
    indirect: Effects | None
    text: Text

    @property
    def headline(self) -> Effects:
        """`indirect` if there is a comparator, anchored or not, and otherwise the trial's own."""
        return replace(self.indirect, warnings=self.warnings) if self.indirect else self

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
    with stored_document(path / RECORD if path.is_dir() else path, "analysis", RECORD) as document:
        record, indirect = read_record(document), None
        covariance = None if record.covariance is None else np.array(record.covariance)
        if record.comparator:  # a published effect's variance is shared by all of ours
            added = (record.comparator.std_error or 0) ** 2
            indirect = Effects(record.indirect, None if covariance is None else covariance + added)
        return SavedAnalysis(
            effects=record.effects,
            covariance=covariance,
            joint_test=record.joint_test,
            diagnostics=record.diagnostics,
            warnings=record.warnings,
            record=document,
            indirect=indirect,
            text=Text(fit_summary(record)),
        )


def _plan_folder(path: Path) -> Path | None:
    folder = path.parent if path.name == PLAN_RECORD else path
    recover(folder)
    if (path / RECORD).exists():
        if holds_plan(path):  # as releases before 0.3.0 could leave it
            message = (
                f"{path} holds both a plan and a single analysis, and this is the single one. For "
                f"the plan, give the path of its {PLAN_RECORD}."
            )
            warnings.warn(message, PymimWarning, stacklevel=3)
        return None
    if (folder / PLAN_RECORD).is_file():
        return folder
    if (folder / WORKSPACE).exists() or (folder / PLAN_TABLE).exists():
        raise InputError(
            f"{folder} has no {PLAN_RECORD}, so it holds no finished plan. Run the plan again, "
            f"with {opt.overwrite} if it has tables: an interrupted run resumes."
        )
    return None


def _table_agrees(path: Path, results: PlanResults) -> bool:
    """Whether the saved table has the records' figures."""
    wanted = results.tidy().reindex(columns=_TABLE_FIGURES).to_numpy(float)
    try:
        found = pd.read_csv(path).reindex(columns=_TABLE_FIGURES).to_numpy(float)
    except (OSError, ValueError):
        return False
    return found.shape == wanted.shape and np.allclose(found, wanted, 1e-9, 0, equal_nan=True)


def _mismatches(folder: Path, plan: Document, results: PlanResults) -> tuple[str, ...]:
    """A folder from before 0.3.0 has no hashes, so only its results.csv can be checked."""
    hashes, missing, changed = plan.get("files", {}), [], []
    for name, wanted in hashes.items():
        if not (folder / name).is_file():
            missing.append(name)
        elif wanted != (listing_hash(plan) if name == PLAN_RECORD else content_hash(folder / name)):
            changed.append(name)
    if not hashes and any(
        x["record"] and "ties" in x["record"]["settings"] for x in results.analyses
    ):
        changed.append(PLAN_RECORD)  # these records are from a release that writes hashes
    causes = [
        *(f"{name} is missing" for name in missing),
        *(f"{name} has changed since the run" for name in changed),
    ]
    if (folder / PLAN_TABLE).exists() and not _table_agrees(folder / PLAN_TABLE, results):
        causes.append(f"{PLAN_TABLE} does not have the figures of the analyses' records")
    if not causes:
        return ()
    remedy = f"Do not rely on its tables: run the plan again with {opt.overwrite}."
    return (f"The folder is not one whole run: {'; '.join(causes)}. {remedy}",)


def _record(folder: Path, entry: Document) -> Document | None:
    try:
        if entry["error"]:
            return None
        return _analysis(folder / Path(entry["folder"]).name / RECORD).record
    except InputError as error:
        raise InputError(
            f"The plan's analysis {entry['name']!r} cannot be opened from {entry['folder']}: "
            f"{error} Restore the file, or run the plan again with {opt.overwrite}."
        ) from error


def _plan(folder: Path) -> PlanResults:
    with stored_document(folder / PLAN_RECORD, "plan", PLAN_RECORD) as plan:
        entries = [entry | {"record": _record(folder, entry)} for entry in plan["analyses"]]
        results = PlanResults(plan["title"], entries)
        if not entries or len({entry["name"] for entry in entries}) < len(entries):
            raise ValueError("no analyses, or one twice")
        results.summary()  # so that damage shows here, and not when it is displayed
        return replace(results, mismatches=_mismatches(folder, plan, results))


def load(folder: Folder) -> SavedAnalysis | PlanResults:
    """Open a saved analysis or plan, without its data and without running it again.

    It warns if a plan's tables, report or plots do not belong with its records.

    Parameters
    ----------
    folder : path
        The folder that was saved, or its record.json or plan.json.

    Returns
    -------
    SavedAnalysis or PlanResults

    Examples
    --------
    >>> pymim.mim("y ~ trt + x1", pymim.example_data()[0], "trt", seed=1).save("results")
    >>> pymim.load("results").settings["seed"]
    1
    """
    path = Path(folder).expanduser()
    if (place := _plan_folder(path)) is None:
        return _analysis(path)
    results = _plan(place)
    announce(Notice("plan-mismatch", text) for text in results.mismatches)
    return results


@dataclass(frozen=True, eq=False, repr=False)
class PlanRerun(Documented):
    """The rerun of a plan. `reruns` has None for an analysis that failed in the original run.

    Examples
    --------
    >>> pymim.example_data()[0].to_csv("trial.csv", index=False)
    >>> plan = "analysis = [{name='A', index='trial.csv', formula='y ~ trt', treatment='trt'}]"
    >>> with open("plan.toml", "w") as file:
    ...     print(plan, file=file)
    >>> results = pymim.run("plan.toml", out="results")
    >>> pymim.rerun("results").reruns["A"].status
    'identical'
    """

    reruns: dict[str, Rerun | None]
    mismatches: tuple[str, ...] = ()  # between the folder's files and its records
    json_fields = ("status", "passed", "mismatches")

    @property
    def status(self) -> str:
        found = [each.status for each in self.reruns.values() if each]
        return max(found, key=STATUSES.index) if found and not self.mismatches else STATUSES[-1]

    @property
    def passed(self) -> bool:
        return not self.mismatches and all(each and each.passed for each in self.reruns.values())

    def to_dict(self) -> dict[str, Any]:

        return super().to_dict() | {"analyses": to_json(self.reruns)}

    def summary(self) -> str:
        reruns = self.reruns.values()
        columns = {
            "Analysis": list(self.reruns),
            "Rerun": [x.status if x else "has no record, since it failed" for x in reruns],
            "Changed": [
                " ".join([*x.changed_inputs, *x.changed_versions]) if x else "" for x in reruns
            ],
        }
        text = as_text([text_table(columns), *map(Paragraph, self.mismatches)])
        return Text(f"{text}\n\n{'PASS' if self.passed else 'FAIL'}")


def rerun(
    record: Folder, *, authors_code: str | os.PathLike[str] | None = None
) -> Rerun | PlanRerun:
    """Repeat a saved analysis or plan, and compare the numbers with those that were recorded.

    Parameters
    ----------
    record : path
        A record.json, its folder, or a plan's folder.
    authors_code : path
        For a record made with the authors' code. A record never runs code that it names itself.

    Returns
    -------
    Rerun or PlanRerun

    Examples
    --------
    >>> pymim.mim("y ~ trt + x1", pymim.example_data()[0], "trt", seed=1).save("results")
    >>> pymim.rerun("results").passed
    True
    """
    if (folder := _plan_folder(Path(record).expanduser())) is None:
        return rerun_analysis(record, authors_code=authors_code)
    if authors_code is not None:
        raise InputError(f"A plan is never run with the authors' code. Remove {opt.authors_code}.")
    saved = _plan(folder)
    reruns = {
        x["name"]: x["record"] and rerun_analysis(folder / Path(x["folder"]).name)
        for x in saved.analyses
    }
    return PlanRerun(reruns, saved.mismatches)
