"""Accounts for every number of a result: it is checked against R's, or listed as not checked.

validation/ledger.toml says which, field by field.
"""

import fnmatch
import functools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymim.bridge.checks import Check, exact, identical, staged
from pymim.support.display import Document
from pymim.support.resources import tolerances, validation_data

UNLISTED = "The ledger does not list it. Please report this as a fault in pymim."
NUMBER = re.compile(r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?")
_ABSENT = object()
_LOCATIONS = (
    "estimate", "conf_low", "conf_high", "plug_in", "published", "built", "mean", "trial",
    "weighted", "target", "trial_mean", "target_mean", "shift", "bias_to_null", "bias_to_overturn",
    "value", "bound", "before", "after",
)  # fmt: skip
_SQUARED = ("between", "variance_mcse")
_UNITLESS = ("statistic", "standardized_difference", "shift_in_std_errors")


@dataclass(frozen=True)
class LedgerEntry:
    """The numbers in one field of a result's JSON, with their check or the reason for none.

    Examples
    --------
    >>> ledger = pymim.compare(recorded=True).ledger
    >>> next(entry for entry in ledger if entry.field == "effects.p_value").check
    'p-values'
    """

    field: str
    count: int
    check: str | None
    tolerance: float | None  # relative
    reason: str  # for the tolerance, or for not checking


@dataclass(frozen=True)
class _Cell:
    field: str  # such as effects.estimate
    place: str  # such as effects[0].estimate
    python: Any
    r: Any
    row: Any  # R's figures beside it


def _cells(
    python: Any, r: Any, field: str = "", place: str = "", row: Any = None
) -> Iterator[_Cell]:
    if isinstance(python, dict):
        for key, item in python.items():
            theirs = r.get(key, _ABSENT) if isinstance(r, dict) else _ABSENT
            yield from _cells(item, theirs, f"{field}.{key}", f"{place}.{key}", r)
    elif isinstance(python, list):
        if isinstance(r, list):
            yield _Cell(field[1:], place[1:], f"{len(python)} rows", f"{len(r)} rows", row)
        for at, item in enumerate(python):
            theirs = r[at] if isinstance(r, list) and at < len(r) else _ABSENT
            yield from _cells(item, theirs, field, f"{place}[{at}]", row)
    else:
        yield _Cell(field[1:], place[1:], python, r, row)


@functools.cache
def rule_for(field: str) -> dict[str, Any]:
    """The first entry of the ledger that lists a field."""
    for rule in validation_data("ledger")["numbers"]:
        if any(fnmatch.fnmatchcase(field, pattern) for pattern in rule["fields"]):
            return rule
    return {"reason": UNLISTED}


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def spread_of(row: Document, name: str) -> float:
    """The standard error or SD by which a figure in this row is judged, if it is a location."""
    spreads = (row.get(x) for x in ("std_error", "spread", "sd") if name in _LOCATIONS)
    return next(filter(None, spreads), 0.0)


def _floor(cell: _Cell, largest: float) -> float:
    """The size to go by, for a number that may lie near zero."""
    name, floor = cell.field.rpartition(".")[2], rule_for(cell.field).get("floor")
    if floor == "largest":
        return largest
    if floor == "one" or name in _UNITLESS:
        return 1.0
    if name == "p_value" and cell.row.get("is_integrated"):  # Dunnett's has an absolute error
        return 1.0
    if name.endswith("p_value") and _is_number(cell.r) and cell.r > 0:
        return 4 * cell.r * max(1, -math.log(cell.r))  # as far as its statistic's error moves it
    if name.endswith("mcse") or name == "between":  # zero but for rounding, if no trials differ
        return 1e-6 * spread_of(cell.row, "estimate") ** (2 if name in _SQUARED else 1)
    return spread_of(cell.row, name)


def _numbers_check(name: str, cells: list[_Cell], tolerance: str) -> Check:
    pairs = [[x if _is_number(x) else np.nan for x in (cell.python, cell.r)] for cell in cells]
    python, r = np.transpose(pairs)
    largest = np.abs(np.nan_to_num(r)).max()
    floors = np.array([_floor(cell, largest) if cell.r is not _ABSENT else 0 for cell in cells])
    return exact(name, python, r, tolerance, floors, [cell.place for cell in cells])


def _labels_check(cells: list[_Cell]) -> Check:
    wrong = next((cell for cell in cells if cell.python != cell.r), None)
    found = (str(wrong.python), str(wrong.r)) if wrong else ("", "")
    check = identical("rows and their labels", *found)
    return replace(check, count=len(cells), where=wrong.place if wrong else "")


def account(
    document: Document, theirs: Document, beyond: Mapping[str, str], tolerance: str
) -> tuple[list[Check], list[LedgerEntry]]:
    """Compares a result's JSON with R's figures. `beyond` has, by section or field, the reason why
    R gave none this time. Any other number that R should have given, and did not, fails."""
    by_check, labels = defaultdict[str, list[_Cell]](list), []
    counts, rules = Counter[LedgerEntry](), tolerances()["exact"]
    for cell in _cells(document, theirs):
        rule, count = rule_for(cell.field), int(_is_number(cell.python))
        if isinstance(cell.python, bool):  # which R gives as a number
            labels += [] if cell.r is _ABSENT else [cell]
        elif isinstance(cell.python, str) or isinstance(cell.r, str):
            labels += [] if cell.r is _ABSENT else [cell]
            count = len(NUMBER.findall(cell.python or "")) if rule.get("in_text") else 0
        elif not count and _is_number(cell.r):  # as when only Python's median is not reached
            by_check[rule.get("check", cell.field)].append(cell)
        if not count:
            continue
        excuses = (x for part, x in beyond.items() if f"{cell.field}.".startswith(f"{part}."))
        reason = next(excuses, None) or rule.get("reason")
        if not reason and not _is_number(cell.r):
            reason = rule.get("reason_if_r_has_none")
        if reason:
            counts[LedgerEntry(cell.field, 0, None, None, reason)] += count
            continue
        by_check[rule["check"]].append(cell)
        own = rule.get("tolerance", tolerance)
        counts[LedgerEntry(cell.field, 0, rule["check"], rules[own], rules[f"{own}_reason"])] += 1
    checks = [_labels_check(labels)] if labels else []
    checks += [
        _numbers_check(name, cells, rule_for(cells[0].field).get("tolerance", tolerance))
        for name, cells in by_check.items()
    ]
    return staged("Report", checks), [replace(x, count=count) for x, count in counts.items()]


def nothing_checked(document: Document, reason: str) -> list[LedgerEntry]:
    return account(document, {}, dict.fromkeys(document, reason), "arithmetic")[1]
