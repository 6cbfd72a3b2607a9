"""Counts the patients whom a subset leaves out of a file that has several rows for each."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymim.data.index.identifiers import names_patients
from pymim.data.reading.table import Table
from pymim.errors import InputError, Notice
from pymim.language.mentions import columns_in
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


class _Patients:
    """Evaluates the parts of a subset by patient."""

    def __init__(self, table: Table, codes: Array) -> None:
        self.table, self.codes = table, codes
        self.all_rows = np.ones(len(table), bool)

    def rows_meeting(self, node: Node) -> Array:
        rows = np.zeros(len(self.table), bool)
        with contextlib.suppress(InputError):  # such as one alternative that no row meets
            rows[self.table.matching(deparse(node), [])] = True
        return rows if columns_in(node) else ~rows

    def having(self, rows: Array) -> Array:
        return np.bincount(self.codes + 1, rows)[1:] > 0

    def is_constant(self, rows: Array, among: Array | bool = True) -> bool:
        """Whether no patient has rows of both kinds."""
        return not (self.having(rows & among) & self.having(~rows & among)).any()

    def eligible(self, node: Node) -> Array:
        """Who meets the conditions on patients, which hold in all of a patient's rows or none."""
        if isinstance(node, Call) and node.function in ("&", "|", "("):
            combine = np.any if node.function == "|" else np.all
            return np.asarray(combine([self.eligible(part) for part in node.arguments], axis=0))
        rows = self.rows_meeting(node)
        return self.having(rows if self.is_constant(rows) else self.all_rows)

    def with_wanted_row(self, subset: Node) -> Array:
        """Who has the parameter and visit that the subset picks, whatever it asks of that row."""
        picks = [self.rows_meeting(part) for part in _conjuncts(subset)]
        for at in reversed(range(len(picks))):
            others = np.all([self.all_rows, *picks[:at], *picks[at + 1 :]], axis=0)
            if self.is_constant(picks[at], others):
                picks[at] = self.all_rows
        return self.having(np.all(picks, axis=0))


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
    patients, condition = _Patients(whole, codes), parse(subset)
    is_member = patients.eligible(condition)
    if lost := int((is_member & ~patients.with_wanted_row(condition)).sum()):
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
