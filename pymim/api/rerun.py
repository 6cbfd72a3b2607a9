"""Repeats a saved analysis, and says whether it reproduces."""

import math
import os
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pymim.api.analysis import analyse_quietly
from pymim.api.records import recorded_options, stored_document
from pymim.api.result import Result
from pymim.api.stored_numbers import (
    DIFFERENT,
    FIGURES,
    IDENTICAL,
    STATUSES,
    WITHIN,
    Number,
    changed_labels,
    compare_numbers,
    leaves,
)
from pymim.errors import InputError, opt
from pymim.estimators.registry import draw_count
from pymim.options import SETTINGS
from pymim.reading.content import file_hash
from pymim.report.blocks import Paragraph, as_text, number, text_table
from pymim.report.estimand import describe_estimand
from pymim.report.inputs import find_input
from pymim.report.layout import RECORD, ROLES
from pymim.support.display import Documented, Folder, Text
from pymim.version import __version__

_VERDICTS = {
    IDENTICAL: "IDENTICAL: every number is as recorded.",
    WITHIN: "WITHIN MONTE CARLO ERROR: the numbers differ only as another run would.",
    DIFFERENT: "DIFFERENT: this is not the recorded analysis.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Rerun(Documented):
    """The rerun of an analysis. `status` is "identical", "within-monte-carlo-error" or "different".

    Examples
    --------
    >>> pymim.mim("y ~ trt + x1", pymim.example_data()[0], "trt", seed=1).save("results")
    >>> pymim.rerun("results").status
    'identical'
    """

    status: str
    numbers: list[Number]
    changed_inputs: list[str]
    changed_versions: list[str]
    result: Result
    changed_labels: list[str]
    json_fields = (
        "status",
        "passed",
        "changed_inputs",
        "changed_versions",
        "changed_labels",
        "numbers",
        "result",
    )

    @property
    def passed(self) -> bool:
        return self.status != "different" and not self.changed_inputs

    def summary(self) -> str:
        """The headline figures, every number that moved, and the verdict."""
        sections = {"effects": self.result.effects, "indirect": self.result.record.indirect}
        places = [f"{name}[{at}]" for name, rows in sections.items() for at in range(len(rows))]
        headline = {f"{place}.{figure}" for place in places for figure in FIGURES}
        rows = [row for row in self.numbers if row.status != IDENTICAL or row.path in headline]
        counts = Counter(row.status for row in self.numbers)
        tally = ", ".join(f"{counts[status]} {status}" for status in STATUSES if counts[status])
        columns = {
            "Quantity": [row.name for row in rows],
            "Recorded": [number(row.recorded, 10) for row in rows],
            "Now": [number(row.now, 10) for row in rows],
            "Result": [row.status for row in rows],
        }
        changes = {
            "input": self.changed_inputs,
            "label": self.changed_labels,
            "version": self.changed_versions,
        }
        verdict = _VERDICTS[self.status]
        if self.changed_inputs:
            verdict += " An input has changed, so the rerun does not pass."
        sentences = [
            f"{len(self.numbers)} numbers were compared: {tally}.",
            *(f"{row.path} {row.note}." for row in rows if row.note),
            *(f"Changed {kind}: {text}" for kind, texts in changes.items() for text in texts),
            verdict,
        ]
        return Text(as_text([text_table(columns), *map(Paragraph, sentences)]))


def _check_whole(stored: dict[str, Any]) -> None:
    """Raises one of the errors that `rerun` takes for a damaged record."""
    for kind in ("effects", "indirect", "means"):
        for row in stored[kind]:
            math.fsum(row[figure] for figure in FIGURES)
    list(leaves(stored))


def _versions(document: dict[str, Any]) -> dict[str, str]:
    provenance = document["provenance"]
    code = provenance.get("authors_code")
    authors = {"the authors' code": code["sha256"]} if code else {}
    return provenance["versions"] | provenance.get("r", {}) | authors


def rerun_analysis(record: Folder, *, authors_code: str | os.PathLike[str] | None = None) -> Rerun:
    """Of one analysis."""
    path = Path(record).expanduser()
    path = (path / RECORD if path.is_dir() else path).resolve()
    with stored_document(path, "analysis", RECORD) as stored:
        _check_whole(stored)
        versions = _versions(stored)
        handed_over = "handed_over_from" in stored["diagnostics"]
        noted, values = stored["provenance"]["inputs"], stored["provenance"]["values"]
        roles = [role for role in ROLES if role in noted or role == "index"]
        files = {role: find_input(role, noted[role], path.parent) for role in roles}
        settings = recorded_options(stored["settings"])
        formula, treatment = settings.pop("formula"), settings.pop("treatment")
        changed = [
            f"{role} ({file.name}) does not have the recorded SHA-256."
            for role, file in files.items()
            if file_hash(file) != noted[role]["sha256"]
        ]
    if ("the authors' code" in versions) != (authors_code is not None):
        raise InputError(f"Give {opt.authors_code} if, and only if, the record was made with it.")
    if settings.get("sampler") not in SETTINGS["sampler"].choices:
        settings["sampler"] = None  # R's, or the user's own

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
    # The target's file may have been a link or a frame. Its hash vouches for it, not its name.
    document["estimand"] = describe_estimand(
        result.problem, stored["provenance"].get("target_name")
    )
    now = _versions(document)
    same_version = versions.get("pymim") == now["pymim"]
    draws = draw_count(result.problem.spec), len(result.estimation.arms.values)
    numbers, corrected = compare_numbers(stored, document, same_version, *draws)
    other_values = bool(changed) and values != document["provenance"]["values"]
    worst = max((number.status for number in numbers), key=STATUSES.index)
    labels = changed_labels(stored, document, worst == IDENTICAL) if same_version else []
    status = DIFFERENT if other_values or labels else worst
    updated = [name for name in versions if now.get(name) != versions[name]]
    moved = [f"{name} was {versions[name]}, and is {now.get(name)}." for name in updated]
    if corrected:
        moved.append(
            f"These were corrected in 0.3.0, and are not compared: {', '.join(corrected)}."
        )
    return Rerun(status, numbers, changed, moved, result, labels)
