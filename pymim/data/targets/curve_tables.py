"""The points of a digitized curve, and its numbers at risk, by arm as the tables give them."""

import re
from dataclasses import replace

import numpy as np

from pymim.data.reading.table import Table
from pymim.data.targets.entries import table_numbers
from pymim.errors import InputError, listing
from pymim.language.values import MISSING, as_factor
from pymim.support.arrays import Array

# Each is matched with a header's letters, less any unit in brackets.
_ARM = "arm|trt|treat|treatment|treatmentarm|group|strata|curve"
_UNITS = "(day|week|month|year)s?"
_TIME = f"t|x|times?|(time(in)?)?{_UNITS}|t?risktime|trisk"
_SURVIVAL = "y|s|st|km|os|pfs|estimate|(percent|pct|overall)?(surv|survival|prob|probability)"
_SURVIVAL += "(percent|pct|prob|probability|proportion|rate)?"
_AT_RISK = "n|nar|(n|no|num|number|patients)?(at)?risk"
_TIME_HEADER = re.compile(rf"(?:x|t|m|time|{_UNITS})?[ _]?(?P<time>\d+([.,]\d+)?) ?({_UNITS})?")
_WITH_CENSORED = r"^\s*(\d[\d,]*)\s*\(\d[\d,]*\)\s*$"

ByArm = dict[str | None, Array]  # the label is None in a table without arms


def _letters(header: str) -> str:
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", header.casefold())


def _find(table: Table, pattern: str, what: str) -> str | None:
    found = [name for name in table.names if re.fullmatch(pattern, _letters(name))]
    if len(found) > 1:
        raise InputError(
            f"In {table.name}, each of {listing(found)} could be the {what}. Keep one of them, "
            "with the arms one below the other."
        )
    return found[0] if found else None


def _require(table: Table, pattern: str, usual: str) -> str:
    if name := _find(table, pattern, f"column {usual!r}"):
        return name
    raise InputError(
        f"{table.name} has no column {usual!r}, only {listing(table.names)}. Name its columns in "
        "a first row: arm, time and survival for a curve; arm, time and n_risk for numbers at risk."
    )


def time_unit(table: Table) -> str | None:
    """Where the header of the times names it."""
    found = re.search(_UNITS, (_find(table, _TIME, "time") or "").casefold())
    return found[0].removesuffix("s") + "s" if found else None


def _arms(table: Table, name: str | None) -> list[str | None]:
    if name is None:
        return [None] * len(table)
    factor = as_factor(table.column(name, [], as_labels=True))
    return [None if code == MISSING else factor.levels[code] for code in factor.codes]


def _numbers(table: Table, name: str) -> Array:
    """A percent sign is dropped, and so is the count of the censored in '120 (14)'."""
    cells = table.cells(name)
    bare = cells.map(
        lambda x: re.sub(_WITH_CENSORED, r"\1", x).rstrip("% ") if isinstance(x, str) else x
    )
    if not bare.equals(cells):
        frame = table.frame.copy()
        frame[cells.name] = bare
        table = replace(table, frame=frame)
    return np.array(table_numbers(table, name), dtype=float)


def _long(table: Table, pattern: str, usual: str) -> ByArm:
    names = _require(table, _TIME, "time"), _require(table, pattern, usual)
    arm = _find(table, _ARM, "arm")
    values, labels = np.column_stack([_numbers(table, x) for x in names]), _arms(table, arm)
    rows: dict[str | None, list[int]] = {}
    for row, (label, known) in enumerate(zip(labels, np.isfinite(values).tolist(), strict=True)):
        if not any(known):
            continue
        if not all(known) or (arm and label is None):
            lacking = arm if all(known) else names[known.index(False)]
            raise InputError(
                f"Column {lacking!r} has no value in {table.locate(row)}. Fill it in, or remove "
                "the row."
            )
        rows.setdefault(label, []).append(row)
    if not rows:
        raise InputError(f"{table.name} holds no numbers. Add its rows.")
    return {label: values[own] for label, own in rows.items()}


def curve_points(table: Table) -> ByArm:
    """(points, 2) of time and survival, on the table's scale."""
    return _long(table, _SURVIVAL, "survival")


def numbers_at_risk(table: Table) -> ByArm:
    """(times, 2) of time and number, from a row for each time or a column for each."""
    matches = {name: _TIME_HEADER.fullmatch(name.casefold()) for name in table.names}
    times = {name: float(x["time"].replace(",", ".")) for name, x in matches.items() if x}
    if not times:
        return _long(table, _AT_RISK, "n_risk")
    # A journal leaves the corner above the arms empty, or writes anything there.
    headers = (str(label).strip() for label in table.frame.columns)
    others = [name for name in headers if name not in times]
    if len(unknown := [name for name in others if name in table.names]) > 1:
        raise InputError(
            f"{table.name} has a column for each time, and also {listing(unknown)}. Keep one "
            "column for the arms, and head the others with plain numbers."
        )
    labels = _arms(table, next(iter(unknown or others), None))
    counts = np.column_stack([_numbers(table, name) for name in times])
    found: ByArm = {}
    for row, (label, own) in enumerate(zip(labels, counts, strict=True)):
        if np.isnan(own).all():
            continue
        if label in found:
            raise InputError(
                f"The arm of {table.locate(row)} has another row, or no name. Give each arm one "
                "row, with its name in the first column."
            )
        found[label] = np.column_stack([list(times.values()), own])[~np.isnan(own)]
    if not found:
        raise InputError(f"{table.name} holds no numbers. Add its rows.")
    return found
