"""Repeats a saved analysis, and says whether it reproduces."""

import math
import os
import re
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from pymim.api.result import Result
from pymim.api.whole_analysis import analyse_quietly
from pymim.crosscheck import stored_numbers as agreement
from pymim.crosscheck.stored_numbers import DIFFERENT, FIGURES, STATUSES, Number
from pymim.errors import InputError
from pymim.estimators.methods import ESTIMATORS
from pymim.options import SETTINGS
from pymim.outcomes.families import DEFAULT_SURVIVAL
from pymim.records.inputs import file_hash, find_input
from pymim.records.layout import RECORD, ROLES
from pymim.records.reading_back import stored_document
from pymim.support.display import SCHEMA, Documented, Folder, Text
from pymim.version import __version__

_TABLE_NAME = r"the target (data|summary)|\S+|.+\.[A-Za-z]\w*"  # a frame's, or a file's


@dataclass(frozen=True, eq=False, repr=False)
class Rerun(Documented):
    """`status` is "identical", "within-monte-carlo-error" or "different"."""

    status: str
    numbers: list[Number]
    changed_inputs: list[str]
    changed_versions: list[str]
    result: Result
    changed_labels: list[str]

    @property
    def passed(self) -> bool:
        return self.status != "different" and not self.changed_inputs

    def to_dict(self) -> dict[str, Any]:
        return {
            "schema": SCHEMA,
            "status": self.status,
            "passed": self.passed,
            "changed_inputs": self.changed_inputs,
            "changed_versions": self.changed_versions,
            "changed_labels": self.changed_labels,
            "numbers": list(map(asdict, self.numbers)),
            "result": self.result.to_dict(),
        }

    def summary(self) -> str:
        from pymim.report.rerun_summary import rerun_summary

        return Text(rerun_summary(self.to_dict()))


def _check_whole(stored: dict[str, Any]) -> None:
    """Raises one of the errors that `rerun` takes for a damaged record."""
    for kind in ("effects", "indirect", "means"):
        for row in stored[kind]:
            math.fsum(row[figure] for figure in FIGURES)
    list(agreement.leaves(stored))


def _under_recorded_names(result: Result, estimand: Any) -> str:
    """The estimand names the target's file, which may have been a link, or a frame that the record
    keeps as a file. Its hash vouches for it."""
    tables = result.problem.tables
    if table := tables.get("target_summary") or tables.get("target"):
        start, _, end = result.estimand.rpartition(f" {table.name}")
        if re.fullmatch(rf"{re.escape(start)} ({_TABLE_NAME}){re.escape(end)}", str(estimand)):
            return estimand
    return result.estimand


def _versions(document: dict[str, Any]) -> dict[str, str]:
    provenance = document["provenance"]
    authors = (
        {"the authors' code": provenance["authors_code"]["sha256"]}
        if "authors_code" in provenance
        else {}
    )
    return provenance["versions"] | provenance.get("r", {}) | authors


def _earlier_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    """What was in force before 0.3.0 made it a choice, where that matters to the analysis."""
    defaults = {}
    if ESTIMATORS[settings.get("method") or "mim"].has_posterior:
        defaults["prior_scaling"] = "rstanarm"
    has_default_knots = settings.get("family") == DEFAULT_SURVIVAL.name and not settings.get(
        "knots"
    )
    if has_default_knots or (settings.get("horizon") and settings.get("alternative")):
        defaults["knot_placement"] = "quantiles"
    return defaults


def rerun(record: Folder, *, authors_code: str | os.PathLike[str] | None = None) -> Rerun:
    """Of one analysis."""
    path = Path(record).expanduser()
    path = (path / RECORD if path.is_dir() else path).resolve()
    with stored_document(path, "analysis", RECORD) as stored:
        _check_whole(stored)
        versions = _versions(stored)
        handed_over = "handed_over_from" in stored["diagnostics"]
        noted, values = stored["provenance"]["inputs"], stored["provenance"]["values"]
        files = {
            role: find_input(role, noted[role], path.parent)
            for role in ROLES
            if role in noted or role == "index"
        }
        settings = {
            name: stored["settings"][name] for name in SETTINGS if name in stored["settings"]
        }
        formula, treatment = settings.pop("formula"), settings.pop("treatment")
        changed = [
            f"{role} ({file.name}) does not have the recorded SHA-256."
            for role, file in files.items()
            if file_hash(file) != noted[role]["sha256"]
        ]
    if ("the authors' code" in versions) != (authors_code is not None):
        raise InputError("Give --authors-code if, and only if, the record was made with it.")
    if settings.get("sampler") not in SETTINGS["sampler"].choices:
        settings["sampler"] = None  # R's, or the user's own
    settings = _earlier_defaults(settings) | settings
    if handed_over and versions.get("pymim") == __version__:
        settings["sampler"] = "auto"  # so that the abandoned sampler's figures are repeated too
    try:
        result = analyse_quietly(
            formula, files.pop("index"), treatment, authors_code=authors_code, **files, **settings
        )
    except InputError as error:
        raise InputError(
            " ".join([*(f"The input {text}" for text in changed), str(error)])
        ) from error
    if "raised_from" in stored["diagnostics"]:  # the rerun went straight to the number reached
        first = {"raised_from": SETTINGS["syntheses"].default}
        result = replace(result, diagnostics=result.diagnostics | first)
    document = result.to_dict()
    document["estimand"] = _under_recorded_names(result, stored.get("estimand"))
    now = _versions(document)
    same_version = versions.get("pymim") == now["pymim"]
    numbers = agreement.compare_numbers(stored, document, same_version)
    labels = agreement.changed_labels(stored, document) if same_version else []
    other_values = bool(changed) and values != document["provenance"]["values"]
    status = (
        DIFFERENT
        if other_values or labels
        else max((number.status for number in numbers), key=STATUSES.index)
    )
    moved = [
        f"{name} was {was}, and is {now.get(name)}."
        for name, was in versions.items()
        if now.get(name) != was
    ]
    if corrected := agreement.corrected_sections(numbers):
        moved.append(f"These were corrected in 0.3.0, and are not compared: {corrected}.")
    return Rerun(status, numbers, changed, moved, result, labels)
