"""Decides which rows go when values are missing, and says so."""

from collections.abc import Callable

import numpy as np

from pymim.errors import InputError
from pymim.language.values import Columns, is_missing, take
from pymim.support.arrays import Array


def incomplete_rows(
    columns: Columns, rows: int, policy: str, locate: Callable[[int], str]
) -> tuple[Array, dict[str, int]]:
    """A mask of the rows that lack any value, and the number lacking in each column."""
    incomplete, counts = np.zeros(rows, dtype=bool), {}
    for name, column in columns.items():
        absent = is_missing(column)
        if not absent.any():
            continue
        if absent.all():
            raise InputError(
                f"Column {name!r} is missing in every row, from {locate(0)} on. Fill it in, or "
                f"leave it out of the analysis."
            )
        if policy == "error":
            raise InputError(
                f"Column {name!r} is missing in {absent.sum()} rows, the first being "
                f"{locate(int(absent.argmax()))}. Fill them in, or use --missing drop or "
                "--missing impute."
            )
        incomplete |= absent
        counts[name] = int(absent.sum())
    return incomplete, counts


def counts_text(counts: dict[str, int]) -> str:
    return ", ".join(f"{name}: {count}" for name, count in counts.items())


def filled(columns: Columns) -> Columns:
    """Gaps filled with observed values in turn: good for a column's spread, not for inference."""
    result = dict(columns)
    for name, column in columns.items():
        absent = is_missing(column)
        if absent.any():
            source = np.arange(len(absent))
            donors = source[~absent]
            source[absent] = donors[np.linspace(0, len(donors) - 1, absent.sum()).astype(int)]
            result[name] = take(column, source)
    return result
