"""Counts the patients whom a subset leaves out of a file that has several rows for each."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymim.data.index.identifiers import names_patients
from pymim.data.reading.table import Table
from pymim.errors import InputError, Notice
from pymim.language.syntax import Call, Node, deparse, parse
from pymim.support.arrays import Array


def _conjuncts(node: Node) -> Iterator[Node]:
    if isinstance(node, Call) and node.function in ("&", "("):
        for part in node.arguments:
            yield from _conjuncts(part)
    else:
        yield node


def _patient_codes(table: Table) -> tuple[str, Array] | None:
    """By the identifier with the most values, since another may repeat between sites. A row with no
    identifier has the code -1."""
    names = [name for name in table.names if names_patients(name) and table.names.count(name) == 1]
    found = {
        name: pd.factorize(table.cells(name).astype("string").replace("", None))[0]
        for name in names
    }
    return max(found.items(), key=lambda pair: pair[1].max(), default=None)


def _population(table: Table, subset: str, codes: Array) -> Array:
    """Which patients meet the parts of the subset that are about patients, and not about rows. Such
    a part is true in all of a patient's rows, or in none."""
    rows = np.bincount(codes + 1)[1:]
    is_member = np.ones(len(rows), bool)
    for part in _conjuncts(parse(subset)):
        try:
            matched = table.matching(deparse(part), [])
        except InputError:  # a part that names no column
            continue
        met = np.bincount(codes[matched] + 1, minlength=len(rows) + 1)[1:]
        if ((met == 0) | (met == rows)).all():
            is_member &= met > 0
    return is_member


def count_patients(
    whole: Table, subset: str | None, analysed: Array, notices: list[Notice]
) -> dict[str, Any] | None:
    """`analysed` are the file's row numbers. None unless a subset was taken and patients repeat."""
    if subset is None or (found := _patient_codes(whole)) is None:
        return None
    name, codes = found
    count = int(codes.max()) + 1
    if count == (codes >= 0).sum():
        return None
    is_member, has_row = _population(whole, subset, codes), np.zeros(count + 1, bool)
    has_row[codes[whole.matching(subset, [])]] = True
    if lost := int((is_member & ~has_row[:-1]).sum()):
        notices.append(
            Notice(
                "outcomes-missing",
                f"{lost} of {is_member.sum()} patients ({name}) have rows in {whole.name}, but "
                "none in the subset, as when they dropped out before the visit. They are left "
                "out, which assumes that outcomes are missing at random given the model's terms. "
                "If they belong to the population, give each a row with the outcome blank.",
            )
        )
    kept = np.unique(codes[np.isin(whole.row_numbers, analysed) & (codes >= 0)])
    return {
        "column": name,
        "in_file": count,
        "not_analysed": count - len(kept),
        "without_row": lost,
    }
