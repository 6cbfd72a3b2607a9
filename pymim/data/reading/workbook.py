"""Reads a sheet of an xlsx, xls or ods workbook as its owner sees it."""

import datetime
import io
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymim.data.reading.cells import cell_text
from pymim.data.reading.formats import choose_table
from pymim.data.reading.grid import (
    SAMPLE,
    Record,
    header_position,
    table_from_records,
    without_blanks,
)
from pymim.data.reading.sheet_marks import Marks, Place, read_marks
from pymim.data.reading.table import Table
from pymim.errors import Notice

Rows = list[list[Any]]


def _text(cell: Any) -> str:
    return cell.isoformat(" ") if isinstance(cell, datetime.datetime) else cell_text(cell)


def _records(rows: Rows) -> list[Record]:
    return list(without_blanks((at + 1, list(map(_text, row))) for at, row in enumerate(rows)))


def _chosen_sheet(
    content: bytes, name: str, wanted: Collection[str], asked: str | None
) -> tuple[str, Rows, Record, Marks | None]:
    """Its name for messages, its rows, its header, and its formats if the file type has them."""
    from python_calamine import CalamineWorkbook

    workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
    sheets = {title: workbook.get_sheet_by_name(title) for title in workbook.sheet_names}
    headers = {
        title: top[header_position(top, wanted)[0]]
        for title, sheet in sheets.items()
        if (top := _records(sheet.to_python(skip_empty_area=False, nrows=SAMPLE)))
    }
    labels = {title: [cell.strip() for cell in cells] for title, (_, cells) in headers.items()}
    # A sheet of notes has none of the wanted names, and is no rival to one that has some.
    likely = {title: names for title, names in labels.items() if set(names) & set(wanted)}
    title = choose_table(likely if likely and asked is None else labels, wanted, asked, name)
    rows, header_line = sheets[title].to_python(skip_empty_area=False), headers[title][0]
    found = read_marks(content, title, len(rows), len(rows[0]))
    marks = found or Marks()
    _restore_errors(rows, marks)
    _fill_merged(rows, sheets[title].merged_cell_ranges or marks.merged, header_line, marks)
    return f"{name} (sheet {title})", rows, (header_line, labels[title]), found


def sheet_cells(
    content: bytes, name: str, wanted: Collection[str], asked: str | None
) -> tuple[list[tuple[int, list[Any]]], Table]:
    """Every row as it is shown, with an empty table that has the sheet's name and warnings."""
    title, rows, _, found = _chosen_sheet(content, name, wanted, asked)
    marks = found or Marks()
    for row, column in marks.percents:
        if isinstance(value := rows[row][column], int | float):
            rows[row][column] = f"{100 * value:.12g}%"
    table = Table(title, pd.DataFrame(), np.array([line for line, _ in _records(rows)]))
    return list(enumerate(rows, 1)), replace(table, notices=tuple(_hidden_notices(marks, table)))


def read_workbook(content: bytes, name: str, wanted: Collection[str], asked: str | None) -> Table:
    title, rows, (header_line, labels), found = _chosen_sheet(content, name, wanted, asked)
    marks = found or Marks()
    table = table_from_records(_records(rows), title, "row", wanted, ".")
    percents = {
        labels[column]
        for row, column in marks.percents
        if row >= header_line and column < len(labels)
    }
    doubts = {label: _percent_notice(label, table) for label in percents}
    if found is None:
        body = [rows[line - 1] for line in table.row_numbers]
        for label, cells in zip(labels, zip(*body, strict=True), strict=False):
            if "" in cells and any(isinstance(cell, str) and cell for cell in cells):
                doubts[label] = _blank_notice(label, table)
    return replace(
        table,
        notices=(*table.notices, *_hidden_notices(marks, table)),
        column_notices={**table.column_notices, **doubts},
    )


def _restore_errors(rows: Rows, marks: Marks) -> None:
    """As the text that a CSV file would hold, so that the cell reader judges both alike."""
    for (row, column), error in marks.errors.items():
        if row < len(rows) and column < len(rows[row]):
            rows[row][column] = error


def _fill_merged(
    rows: Rows, ranges: Iterable[tuple[Place, Place]], header_line: int, marks: Marks
) -> None:
    """A cell merged over several rows belongs to each. A row with nothing of its own stays blank,
    since it only makes the one above it taller."""
    for (top, left), (bottom, _) in ranges:
        if top < header_line:
            continue
        for row in range(top + 1, min(bottom + 1, len(rows))):
            if left < len(rows[row]) and any(cell != "" for cell in rows[row]):
                rows[row][left] = rows[top][left]
                if (top, left) in marks.percents:
                    marks.percents.add((row, left))


def _percent_notice(label: str, table: Table) -> Notice:
    return Notice(
        "percent-format",
        f"Column {label!r} of {table.name} is formatted as percentages, and is used as it is "
        f"stored: 40% is 0.4. If the other tables or the formula have 40, multiply it by 100.",
    )


def _blank_notice(label: str, table: Table) -> Notice:
    return Notice(
        "blank-or-error",
        f"Column {label!r} of {table.name} has blank cells, and in this format an error such as "
        f"#REF! also reads as blank. Save the file as xlsx, where the two are told apart.",
    )


def _hidden_notices(marks: Marks, table: Table) -> list[Notice]:
    hidden = sorted({row + 1 for row in marks.hidden_rows} & set(table.row_numbers.tolist()))
    if not hidden:
        return []
    return [
        Notice(
            "hidden-rows",
            f"{table.name} has hidden or filtered rows ({len(hidden)}, from row {hidden[0]}), "
            f"which are read like the rest. To leave them out, delete them, or use --subset or "
            f"--target-subset.",
        )
    ]
