"""A published baseline table as a tidy table, to check, edit and give as a target summary."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from pymim.api.whole_analysis import announce
from pymim.errors import InputError, Notice, listing
from pymim.populations.patients import names_patients
from pymim.published.tables.entries import ORDER_STATISTICS, SET_ASIDE, Entry, merged
from pymim.published.tables.printed import HEADERS, read_entries
from pymim.published.tables.row_names import UNUSED, RowNames, Variable
from pymim.reading.cell_grid import open_grid
from pymim.reading.files import Source, open_table
from pymim.specification import specify

_STATISTICS = ("n", "sum", "proportion", "mean", "sd", "se", *ORDER_STATISTICS, "exposure")


def _tidy_row(entry: Entry, names: RowNames) -> dict[str, Any]:
    """A row that matches nothing in the trial keeps its printed name."""
    problem, variable = entry.problem or entry.warning, names.variables.get(entry.variable or "")
    is_level = entry.level not in (None, UNUSED) and entry.statistics.get("sum") != 0
    if (
        variable
        and is_level
        and variable.values is None
        and not variable.levels_in(str(entry.level))
    ):
        problem = problem or f"The trial has only the levels {listing(variable.levels)}."
    numbers = {} if entry.problem else entry.statistics
    return {
        "variable": entry.variable or "N",
        "level": entry.level,
        "arm": entry.arm or "Total",
        **{name: numbers.get(name, float("nan")) for name in _STATISTICS},
        "row": entry.row,
        "cell": entry.cell,
        "problem": problem,
    }


def read_table_quietly(
    source: Source, index: Source, **options: Any
) -> tuple[pd.DataFrame, list[str], list[Notice]]:
    """The tidy table, the trial's columns that it describes, and the warnings."""
    spec, variables, notices = specify("", "", **options), {}, list[Notice]()
    trial = open_table(index, "the index data", spec, (), spec.table).where(spec.subset, notices)
    for name in (name for name in trial.names if not names_patients(name)):
        with contextlib.suppress(InputError):  # such a column cannot be a covariate either
            variables[name] = Variable.of(trial.column(name, []))
    names = RowNames(variables, spec.target_names)
    grid = open_grid(source, "the published table", spec, HEADERS, spec.target_table)
    entries = merged(read_entries(grid, names, spec, notices))
    if not entries:
        raise InputError(f"{grid.name} holds no numbers. Check that it was saved whole.")
    frame = pd.DataFrame([_tidy_row(entry, names) for entry in entries])
    frame = frame.rename(columns={"sum": "count"})
    is_open = (frame["problem"] != "") & ~frame["variable"].str.endswith(SET_ASIDE)
    if is_open.any():
        message = (
            f"The rows for {listing(frame['variable'][is_open].unique())} need attention: see the "
            "column 'problem'. Fill in or correct those that the analysis will use."
        )
        notices.append(Notice("published-unread", message))
    return frame, [name for name in frame["variable"].unique() if name in variables], notices


def read_table(
    table: Source,
    index: Source,
    *,
    target_names: Mapping[str, str] | None = None,
    target_columns: Sequence[str] | None = None,
    subset: str | Sequence[str] | None = None,
    index_table: str | None = None,
    target_table: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    na_values: Sequence[str] | None = None,
) -> pd.DataFrame:
    """How a published baseline table is read, with a row for each variable, level and arm.

    Variables and levels are named as in `index`, the trial. Each is a path or a frame. A cell that
    cannot be read has no numbers, and its cause under `problem`. The result can be edited and given
    as `target_summary`. `index_table` and `target_table` name the sheets that hold the trial and
    the published table. The other keywords are those of `mim`.
    """
    frame, _, notices = read_table_quietly(
        table, index, target_names=target_names, target_columns=target_columns, subset=subset,
        table=index_table, target_table=target_table, decimal=decimal, encoding=encoding,
        na_values=na_values,
    )  # fmt: skip
    announce(notices)
    return frame
