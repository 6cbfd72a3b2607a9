"""Reads a sheet of an xlsx, xls or ods workbook."""

import datetime
import io
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from pymim.data.reading.cells import cell_text
from pymim.data.reading.formats import choose_table
from pymim.data.reading.grid import (
    SAMPLE,
    Record,
    header_position,
    table_from_records,
    without_blanks,
)
from pymim.data.reading.table import Table
from pymim.errors import Notice


def read_workbook(content: bytes, name: str, wanted: Collection[str], asked: str | None) -> Table:
    from python_calamine import CalamineWorkbook

    def records(rows: list[list[Any]]) -> list[Record]:
        return list(
            without_blanks((at + 1, list(map(cell_text, row))) for at, row in enumerate(rows))
        )

    workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
    sheets = {
        sheet: workbook.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
        for sheet in workbook.sheet_names
    }
    headers = {
        sheet: [cell.strip() for cell in top[header_position(top, wanted)[0]][1]]
        for sheet, rows in sheets.items()
        if (top := records(rows[:SAMPLE]))
    }
    sheet = choose_table(headers, wanted, asked, name)
    table = table_from_records(
        records(sheets[sheet]), f"{name} (sheet {sheet})", "row", wanted, "."
    )
    dated = {
        label: Notice("dates", f"Column {label!r} of {name} holds dates, which are used as labels.")
        for label, cell in zip(headers[sheet], sheets[sheet][-1], strict=False)
        if isinstance(cell, datetime.date)
    }
    return replace(table, column_notices=dated)
