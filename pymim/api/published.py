"""Reading a published baseline table, and reconstructing patients from a published curve."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymim.errors import InputError, Notice, announce, listing
from pymim.populations.patients import names_patients
from pymim.published.curves.digitized import Reconstruction, read_digitized
from pymim.published.tables.entries import ORDER_STATISTICS, SET_ASIDE, Entry, merged
from pymim.published.tables.printed import HEADERS, read_entries
from pymim.published.tables.row_names import UNUSED, RowNames, Variable
from pymim.reading.cell_grid import open_grid
from pymim.reading.files import Source, open_table
from pymim.specification import specify
from pymim.support.atomic import check_free, write_whole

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
    """Show how a published baseline table is read.

    Parameters
    ----------
    table, index : path or data frame
        The published table, and the trial whose names and levels it is matched to.
    index_table, target_table : str
        The sheets that hold the trial and the published table.
    target_names, target_columns, subset, decimal, encoding, na_values
        As in `mim`.

    Returns
    -------
    pandas.DataFrame
        A row for each variable, level and arm, which can be edited and given as `target_summary`.
        A cell that cannot be read has no numbers, and its cause is under `problem`.

    Examples
    --------
    >>> table = {"Characteristic": ["x1, mean (SD)"], "B (N=200)": ["1.2 (0.4)"]}
    >>> pymim.read_table(table, pymim.example_data()[0])[["variable", "mean", "sd"]].dropna()
      variable  mean   sd
    1       x1   1.2  0.4
    """
    frame, _, notices = read_table_quietly(
        table, index, target_names=target_names, target_columns=target_columns, subset=subset,
        table=index_table, target_table=target_table, decimal=decimal, encoding=encoding,
        na_values=na_values,
    )  # fmt: skip
    announce(notices)
    return frame


_PICTURES = (".png", ".pdf", ".svg")


def reconstruct_quietly(
    curve: Source, at_risk: Source, events: Mapping[Any, Any] | None = None, **reading: Any
) -> tuple[Reconstruction, list[Notice]]:
    if events is not None and not isinstance(events, Mapping):
        raise InputError("Give `events` as a dict from an arm to its total, such as {'B': 134}.")
    notices: list[Notice] = []
    return read_digitized(curve, at_risk, specify("", "", **reading), notices, events), notices


def patients_frame(reconstruction: Reconstruction) -> pd.DataFrame:
    arms = reconstruction.arms
    times, events = np.vstack(list(arms.values())).T
    labels = [label for label, y in arms.items() for _ in y]
    frame = pd.DataFrame({"arm": labels, "time": times, "event": events.astype(int)})
    return frame.assign(time_unit=reconstruction.unit) if reconstruction.unit else frame


def check_plot(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in _PICTURES:
        raise InputError(f"The plot cannot be {path.name!r}. End its name in .png, .pdf or .svg.")
    check_free(path.parent, (path.name,), overwrite)


def save_overlay(reconstruction: Reconstruction, path: Path) -> None:
    from pymim.report.figures import rendered
    from pymim.report.reconstruction_plot import overlay

    write_whole(path, rendered(overlay(reconstruction), path.suffix[1:].lower(), dpi=150))


def reconstruct(
    curve: Source,
    at_risk: Source,
    *,
    events: Mapping[str, int] | None = None,
    plot: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    at_risk_counted: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Reconstruct patients from a digitized Kaplan–Meier curve.

    Parameters
    ----------
    curve : path or data frame
        Columns arm, time and survival, or the file as a digitizer saved it.
    at_risk : path or data frame
        Columns arm, time and n_risk, or a column for each time or each arm.
    events : dict
        The published number of events in each arm.
    plot, overwrite : path and bool
        A .png, .pdf or .svg file for a plot of the result over the curve.
    at_risk_counted, decimal, encoding
        As in `mim`.

    Returns
    -------
    pandas.DataFrame
        Columns arm, time and event.

    Examples
    --------
    >>> curve = {"time": [0, 2, 4, 6], "survival": [1, 0.9, 0.8, 0.7]}
    >>> int(pymim.reconstruct(curve, {"time": [0, 6], "n_risk": [10, 8]})["event"].sum())
    3
    """
    picture = None if plot is None else Path(plot).expanduser()
    if picture:
        check_plot(picture, overwrite)
    found, notices = reconstruct_quietly(
        curve, at_risk, events, at_risk_counted=at_risk_counted, decimal=decimal, encoding=encoding
    )
    if picture:
        save_overlay(found, picture)
    announce(notices)
    return patients_frame(found)
