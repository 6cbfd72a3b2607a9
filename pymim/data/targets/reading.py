"""Reads a published table in any layout, and names its rows as the trial does."""

import re
from collections.abc import Iterator
from dataclasses import replace

from pymim.data.reading.cell_grid import CellGrid
from pymim.data.targets import entries as tidy
from pymim.data.targets.entries import SET_ASIDE, Entry
from pymim.data.targets.printed import printed_entries
from pymim.data.targets.printed_layout import read_layout
from pymim.data.targets.row_names import UNUSED, Match, RowNames, key, words
from pymim.errors import InputError, Notice, suggest
from pymim.specification import Specification

HEADERS = (*tidy.NAME_COLUMNS, "statistic", "value", "mean", "sd")  # which mark a tidy sheet
_WORDS = {"sum": "count", "q1": "lower quartile", "q3": "upper quartile", "iqr": "IQR's width"}


def _renamed(entry: Entry, names: RowNames) -> Entry:
    """For a tidy table. A level may be joined to its variable, as in sexM, sex_M or sex=M."""
    name, level = entry.variable, entry.level
    if name is None:
        return entry
    own = names.named(f"{name} {level}", level) if level else None
    match = names.named(name) or (names.column(name) if entry.row else None)
    if own and own.column == UNUSED:
        own = Match(match.column if match else name, UNUSED, True)
    joined = [x for x in names.spellings.get(key(name), []) if name.startswith(x.column)]
    is_joined = level is None and name not in (*names.variables, *names.others) and joined
    match = own or match or (joined[0] if is_joined else Match(names.alias(name)))
    if match.column == UNUSED:
        return replace(entry, variable=name + SET_ASIDE)
    level, variable = match.level or level, names.variables.get(match.column)
    if variable and (level or (entry.row and variable.values is None)):
        level = (variable.level(level) or level) if level else variable.yes
    return replace(entry, variable=match.column, level=level, is_named=bool(own))


def read_entries(
    grid: CellGrid, names: RowNames, spec: Specification, notices: list[Notice]
) -> list[Entry]:
    """An entry that cannot be used has its `problem`, which matters only if the entry is needed."""
    notices += grid.table.notices
    header = tidy.tidy_header(grid)
    found = (
        tidy.suffixed_entries(grid) if header is None else tidy.tidy_entries(grid, header, notices)
    )
    if header is None and not found:
        layout = read_layout(grid, spec.target_columns, notices)
        found = list(printed_entries(layout, names, grid.name))
    elif spec.target_columns:
        raise InputError(f"--target-columns is for a printed table, unlike {grid.name}. Remove it.")
    else:
        found = [_renamed(entry, names) for entry in found]
    for row in names.unmet:
        rows = dict.fromkeys(
            x for entry in found for x in (entry.row or entry.variable or "").split(": ")
        )
        raise InputError(
            f"--target-names names {row!r}, which is no row of {grid.name}. {suggest(row, rows)}"
        )
    return found


def unused_mentions(entries: list[Entry], names: RowNames, columns: list[str]) -> Iterator[Notice]:
    """For each row that is not used, although it mentions one of these columns."""
    unused = {x.variable: x for x in reversed(entries) if x.variable not in names.variables}
    for name, entry in reversed(unused.items()):
        said = f" {' '.join(words(re.sub('(?<=[a-z])(?=[A-Z0-9])', ' ', name or '')))} "
        mentioned = [x for x in columns if re.search(f" {re.escape(' '.join(words(x)))}d? ", said)]
        if name and mentioned and name not in names.others and not name.endswith(SET_ASIDE):
            row = name.split(": ")[-1]
            yield Notice(
                "published-unread",
                f"{name!r} in {entry.where} mentions {mentioned[0]!r}, but was not used. Name it "
                f"with --target-names '{row}=COLUMN' or '{row}=COLUMN:LEVEL', or set it aside "
                f"with '{row}=-'.",
            )


def as_read(entry: Entry, names: RowNames) -> dict[str, str | None]:
    """How a cell was read, for the report."""
    is_used = entry.variable is None or entry.variable in names.variables
    read = ", ".join(f"{_WORDS.get(name, name)} {x:.6g}" for name, x in entry.statistics.items())
    if not is_used:
        read = "not used"
    elif not read or entry.level == UNUSED:
        read = "sets the number with a value"
    elif entry.level:
        read = f"{entry.level}: {read}"
    arm, column = entry.arm or "Total", entry.variable if is_used else None
    return {"row": entry.row, "arm": arm, "cell": entry.cell, "read_as": read, "column": column}
