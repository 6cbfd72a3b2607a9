"""Repeats a saved analysis, and says whether it reproduces."""

import json
import math
import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from pymim.api import analyse_quietly
from pymim.crosscheck.checks import monte_carlo_multiple
from pymim.data.files import file_content
from pymim.document import SCHEMA, Documented, Folder, Text
from pymim.errors import InputError, PymimError
from pymim.records.inputs import file_hash, find_input
from pymim.records.layout import RECORD, ROLES
from pymim.result import Result
from pymim.specification import CHOICES, Specification

_STATUSES = ("identical", "within-monte-carlo-error", "different")
_FIGURES = ("estimate", "std_error", "conf_low", "conf_high")


@dataclass(frozen=True)
class Number:
    name: str
    recorded: float | None
    now: float | None
    status: str


@dataclass(frozen=True, eq=False, repr=False)
class Rerun(Documented):
    """`status` is "identical", "within-monte-carlo-error" or "different"."""

    status: str
    numbers: list[Number]
    changed_inputs: list[str]
    changed_versions: list[str]
    result: Result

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
            "numbers": list(map(asdict, self.numbers)),
            "result": self.result.to_dict(),
        }

    def summary(self) -> str:
        from pymim.report.rerun_summary import rerun_summary

        return Text(rerun_summary(self.to_dict()))


def _figures(document: dict[str, Any]) -> Iterator[tuple[str, float, float]]:
    """Each reported number, with its Monte Carlo error."""
    draws = _draws(document)
    for kind in ("effects", "indirect", "means"):
        for row in document[kind]:
            label = ", ".join(
                filter(
                    None,
                    [
                        row.get("contrast") or f"mean under {row['arm']}",
                        row["outcome"],
                        row["subgroup"],
                    ],
                )
            )
            if (
                kind == "means"
            ):  # they carry no errors of their own: these are a normal sample's, widened
                errors = [
                    factor * 1.5 * row["std_error"] / math.sqrt(draws)
                    for factor in (1, 0.71, 2.7, 2.7)
                ]
            else:
                errors = [
                    row["mcse"],
                    row["variance_mcse"] / (2 * row["std_error"]),
                    row["conf_low_mcse"],
                    row["conf_high_mcse"],
                ]
            for figure, error in zip(_FIGURES, errors, strict=True):
                yield f"{label}: {figure}", float(row[figure]), float(error)


def _draws(document: dict[str, Any]) -> int:
    settings = document["settings"]
    return settings["resamples" if settings["method"] == "bootstrap" else "syntheses"]


def _compare_numbers(recorded: dict[str, float], document: dict[str, Any]) -> list[Number]:
    now = {name: (value, error) for name, value, error in _figures(document)}
    multiple, numbers = monte_carlo_multiple(len(now), _draws(document)), []
    for name in recorded | now:
        before, (value, error) = recorded.get(name), now.get(name, (None, 0.0))
        close = (
            before is not None
            and value is not None
            and abs(before - value) <= multiple * math.sqrt(2) * error
        )
        numbers.append(
            Number(name, before, value, _STATUSES[0 if before == value else 1 if close else 2])
        )
    return numbers


def _versions(document: dict[str, Any]) -> dict[str, str]:
    provenance = document["provenance"]
    authors = (
        {"the authors' code": provenance["authors_code"]["sha256"]}
        if "authors_code" in provenance
        else {}
    )
    return provenance["versions"] | provenance.get("r", {}) | authors


def rerun(record: Folder, *, authors_code: str | os.PathLike[str] | None = None) -> Rerun:
    """Repeats the analysis in a record.json, or in the folder that holds one.

    A record names data and settings only. One made with the authors' code needs `authors_code`
    again, since opening a record must never run code that it points to.
    """
    path = Path(record).expanduser()
    path = (path / RECORD if path.is_dir() else path).resolve()
    content = file_content(path)
    try:
        stored = json.loads(content, parse_constant=int)  # int refuses NaN and Infinity
        if stored["schema"] > SCHEMA:
            raise InputError(
                f"{path.name} has schema {stored['schema']}, from a later pymim. Upgrade pymim."
            )
        recorded, versions = {name: value for name, value, _ in _figures(stored)}, _versions(stored)
        noted, values = stored["provenance"]["inputs"], stored["provenance"]["values"]
        files = {
            role: find_input(role, noted[role], path.parent)
            for role in ROLES
            if role in noted or role == "index"
        }
        settings = {
            name: stored["settings"][name]
            for name in Specification.__dataclass_fields__
            if name in stored["settings"]
        }
        formula, treatment = settings.pop("formula"), settings.pop("treatment")
        changed = [
            f"{role} ({file.name}) does not have the recorded SHA-256."
            for role, file in files.items()
            if file_hash(file) != noted[role]["sha256"]
        ]
    except PymimError:
        raise
    except (
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as error:
        raise InputError(
            f"{path.name} is not a whole analysis record. Give the {RECORD} that --out wrote."
        ) from error
    if ("the authors' code" in versions) != (authors_code is not None):
        raise InputError("Give --authors-code if, and only if, the record was made with it.")
    if settings.get("sampler") not in CHOICES["sampler"]:
        settings["sampler"] = None  # R's, or the user's own
    try:
        result = analyse_quietly(
            formula, files.pop("index"), treatment, authors_code=authors_code, **files, **settings
        )
    except InputError as error:
        raise InputError(
            " ".join([*(f"The input {text}" for text in changed), str(error)])
        ) from error
    document = result.to_dict()
    numbers, now = _compare_numbers(recorded, document), _versions(document)
    other_values = bool(changed) and values != document["provenance"]["values"]
    status = (
        "different"
        if other_values
        else max((number.status for number in numbers), key=_STATUSES.index)
    )
    moved = [
        f"{name} was {was}, and is {now.get(name)}."
        for name, was in versions.items()
        if now.get(name) != was
    ]
    return Rerun(status, numbers, changed, moved, result)
