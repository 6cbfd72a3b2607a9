"""Reads a sheet of an xlsx, xls or ods workbook as it appears in a spreadsheet program."""

import datetime
import io
import posixpath
import re
import zipfile
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from pymim.errors import Notice, opt
from pymim.reading.cells import cell_text
from pymim.reading.formats import choose_table
from pymim.reading.grid import SAMPLE, Record, header_position, table_from_records, without_blanks
from pymim.reading.table import Storage, Table

Place = tuple[int, int]  # row and column, from zero
UNCALCULATED = "#UNCALCULATED!"  # a formula that a program wrote, and no spreadsheet has worked out

_LITERALS = re.compile(r'"[^"]*"|\\.|[_*].|\[[^]]*\]')  # in a number format; a % there is only text
_BUILT_IN_PERCENTS = ("9", "10")
_MAY_BE_MARKED = re.compile(rb"""\bt=["']e["']|hidden=["'](1|true)|<(\w+:)?f[ >/]""")
_MOST_REPEATS = 2**20  # the rows of a sheet


@dataclass
class Marks:
    errors: dict[Place, str] = field(default_factory=dict)
    percents: set[Place] = field(default_factory=set)
    hidden_rows: set[int] = field(default_factory=set)
    merged: list[tuple[Place, Place]] = field(default_factory=list)  # where calamine has none


def read_marks(content: bytes, sheet: str, height: int, width: int) -> Marks | None:
    """None for xls and xlsb, which are not XML. `height` and `width` bound the cells in use."""
    if not content.startswith(b"PK"):
        return None
    archive = zipfile.ZipFile(io.BytesIO(content))
    parts = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
    if "content.xml" in parts:
        return _ods_marks(archive.read(parts["content.xml"]), sheet, height, width)
    if "xl/workbook.xml" not in parts:
        return None

    def root(part: str) -> ElementTree.Element:
        return ElementTree.fromstring(archive.read(parts[part]))

    sheets = map(_attributes, root("xl/workbook.xml").iterfind("{*}sheets/{*}sheet"))
    link = next(found["id"] for found in sheets if found["name"] == sheet)
    path = next(
        x.attrib["Target"] for x in root("xl/_rels/workbook.xml.rels") if x.get("Id") == link
    )
    path = posixpath.normpath(posixpath.join("/xl", path)).lstrip("/").lower()
    if path not in parts:
        return None
    styles = _percent_styles(root("xl/styles.xml")) if "xl/styles.xml" in parts else set()
    return _xlsx_marks(archive.read(parts[path]), styles)


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {_local(name): value for name, value in element.attrib.items()}


def _percent_styles(styles: ElementTree.Element) -> set[str]:
    formats = set(_BUILT_IN_PERCENTS) | {
        found.attrib["numFmtId"]
        for found in styles.iterfind("{*}numFmts/{*}numFmt")
        if "%" in _LITERALS.sub("", found.get("formatCode", ""))
    }
    cells = styles.iterfind("{*}cellXfs/{*}xf")
    return {str(at) for at, style in enumerate(cells) if style.get("numFmtId") in formats}


def _column_of(reference: str) -> int:
    column = 0
    for letter in reference.upper().rstrip("0123456789"):
        column = 26 * column + ord(letter) - ord("A") + 1
    return column - 1


def _xlsx_marks(xml: bytes, percent_styles: set[str]) -> Marks:
    marks, row = Marks(), -1
    if not percent_styles and not _MAY_BE_MARKED.search(xml):
        return marks  # most sheets, which need not be parsed twice
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if _local(element.tag) != "row":
            continue
        row, column = int(element.get("r", row + 2)) - 1, -1
        if element.get("hidden") in ("1", "true"):
            marks.hidden_rows.add(row)
        prefix = element.tag.removesuffix("row")
        for cell in element.iterfind(f"{prefix}c"):
            column = _column_of(cell.attrib["r"]) if "r" in cell.attrib else column + 1
            kind, value = cell.get("t", "n"), cell.findtext(f"{prefix}v")
            if kind == "e":
                marks.errors[row, column] = value or "#VALUE!"
            elif kind == "n" and not value and cell.find(f"{prefix}f") is not None:
                marks.errors[row, column] = UNCALCULATED
            elif kind == "n" and value and cell.get("s", "0") in percent_styles:
                marks.percents.add((row, column))
        element.clear()
    return marks


def _ods_marks(xml: bytes, sheet: str, height: int, width: int) -> Marks:
    tables = ElementTree.fromstring(xml).iterfind(".//{*}spreadsheet/{*}table")
    table = next(found for found in tables if _attributes(found).get("name") == sheet)
    marks, top = Marks(), 0
    for element in table.iterfind(".//{*}table-row"):
        about = _attributes(element)
        bottom = top + min(int(about.get("number-rows-repeated", 1)), _MOST_REPEATS)
        rows, left = range(top, min(bottom, height)), 0
        if about.get("visibility") in ("collapse", "filter"):
            marks.hidden_rows.update(rows)
        for cell in element:
            about = _attributes(cell)
            right = left + int(about.get("number-columns-repeated", 1))
            # LibreOffice gives a second value-type, of its own, which alone tells of an error.
            kinds = [value for name, value in cell.attrib.items() if _local(name) == "value-type"]
            places = ((row, column) for row in rows for column in range(left, min(right, width)))
            if "error" in kinds:
                shown = cell.findtext("{*}p") or ""
                marks.errors |= dict.fromkeys(places, shown if shown[:1] == "#" else "#VALUE!")
            elif "percentage" in kinds:
                marks.percents.update(places)
            if (span := int(about.get("number-rows-spanned", 1))) > 1:
                marks.merged.append(((top, left), (top + span - 1, left)))
            left = right
        top = bottom
    return marks


Rows = list[list[Any]]


def _text(cell: Any) -> str:
    return cell.isoformat(" ") if isinstance(cell, datetime.datetime) else cell_text(cell)


def _records(rows: Rows) -> list[Record]:
    return list(without_blanks((at + 1, list(map(_text, row))) for at, row in enumerate(rows)))


def _chosen_sheet(
    content: bytes, name: str, wanted: Collection[str], asked: str | None
) -> tuple[str, Rows, list[str], Storage, Marks | None]:
    """Its name for messages, its rows, its header, its place in the file, and its formats if the
    file type has them."""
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
    merged = sheets[title].merged_cell_ranges or marks.merged
    _fill_merged(rows, merged, header_line, marks)
    is_xls = not content.startswith(b"PK")
    obstacles = {
        "it is an ods or xlsb workbook": not is_xls and b"xl/workbook.xml" not in content,
        "the sheet has merged cells": any(a >= header_line and b > a for (a, _), (b, _) in merged),
        "the sheet has errors, which readxl takes for blanks": marks.errors,
    }
    obstacle = next(filter(obstacles.get, obstacles), None)
    storage = Storage("xls" if is_xls else "xlsx", title, header_line, obstacle=obstacle)
    return f"{name} (sheet {title})", rows, labels[title], storage, found


def sheet_cells(
    content: bytes, name: str, wanted: Collection[str], asked: str | None
) -> tuple[list[tuple[int, list[Any]]], Table]:
    """Every row as it is shown, with an empty table that has the sheet's name and warnings."""
    title, rows, _, _, found = _chosen_sheet(content, name, wanted, asked)
    marks = found or Marks()
    for row, column in marks.percents:
        if isinstance(value := rows[row][column], int | float):
            rows[row][column] = f"{100 * value:.12g}%"
    table = Table(title, pd.DataFrame(), np.array([line for line, _ in _records(rows)]))
    return list(enumerate(rows, 1)), replace(table, notices=tuple(_hidden_notices(marks, table)))


def read_workbook(content: bytes, name: str, wanted: Collection[str], asked: str | None) -> Table:
    title, rows, labels, storage, found = _chosen_sheet(content, name, wanted, asked)
    marks = found or Marks()
    table = table_from_records(_records(rows), title, "row", wanted, ".")
    marked = (column for row, column in marks.percents if row >= storage.header_line)
    percents = {labels[column] for column in marked if column < len(labels)}
    by_column = {label: _percent_notice(label, table) for label in percents}
    if found is None:
        body = [rows[line - 1] for line in table.row_numbers]
        for label, cells in zip(labels, zip(*body, strict=True), strict=False):
            if "" in cells and any(isinstance(cell, str) and cell for cell in cells):
                by_column[label] = _blank_notice(label, table)
    hidden = _hidden_notices(marks, table)
    return replace(
        table,
        notices=(*table.notices, *hidden),
        column_notices={**table.column_notices, **by_column},
        storage=storage,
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
    message = (
        f"{table.name} has hidden or filtered rows ({len(hidden)}, from row {hidden[0]}), "
        f"which are read like the rest. To leave them out, delete them, or use {opt.subset} or "
        f"{opt.target_subset}."
    )
    return [Notice("hidden-rows", message)]
