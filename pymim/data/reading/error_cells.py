"""A spreadsheet's errors, such as #REF!, in a workbook or in text saved from one. They are missing
values: never a level, and never the blank that means 'N' in a flag."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from pymim.data.reading.cells import CellReader
from pymim.errors import Notice, listing
from pymim.language.values import MISSING, Column, Factor, raw, with_raw
from pymim.support.arrays import Array

NOT_AVAILABLE = "#N/A"  # the one error that people write on purpose, for a missing value
# Excel translates them, as #BEZUG! or #¡REF!; LibreOffice also has Err:502.
_ERROR = r"\s*(?:#[¡¿]?[A-ZÀ-Þ][A-ZÀ-Þ/0_]+[!?]|#N/[AD]|#NV|Err:5\d\d)\s*"


def is_error(text: str) -> bool:
    return text != NOT_AVAILABLE and bool(re.fullmatch(_ERROR, text))


def error_rows(cells: pd.Series) -> Array:
    if pd.api.types.is_object_dtype(cells.dtype):
        pattern = re.compile(_ERROR)
        return np.array([isinstance(x, str) and bool(pattern.fullmatch(x)) for x in cells], bool)
    if pd.api.types.is_string_dtype(cells.dtype):
        return cells.str.fullmatch(_ERROR).to_numpy(dtype=bool, na_value=False)
    return np.zeros(len(cells), dtype=bool)


def read_around_errors(reader: CellReader, cells: pd.Series) -> Column:
    if cells.dtype.kind in "fiub" or not (errors := error_rows(cells)).any():
        return reader.read(cells)
    sound, locate = np.flatnonzero(~errors), reader.locate
    column: Column = np.empty(0)
    if len(sound):
        column = replace(reader, locate=lambda row: locate(sound[row])).read(cells.iloc[sound])
    values = np.full(len(cells), MISSING if isinstance(column, Factor) else np.nan)
    values[sound] = raw(column)
    meant = {
        *reader.conventions.na_values,
        *([] if isinstance(column, Factor) else [NOT_AVAILABLE]),
    }
    found = {row: cells.iloc[row].strip() for row in np.flatnonzero(errors).tolist()}
    if rows := [row for row, error in found.items() if error not in meant]:
        kinds = listing(dict.fromkeys(found[row] for row in rows))
        reader.notices.append(
            Notice(
                "error-cells",
                f"Column {reader.name!r} has spreadsheet errors ({kinds}) in {len(rows)} of its "
                f"cells, first in {locate(rows[0])}, and they are read as missing. Mend or "
                f"recalculate the sheet's formulas, or confirm them with --na-values.",
            )
        )
    if isinstance(column, Factor) and column.blank is not None:
        blank = np.zeros(len(cells), dtype=bool)
        blank[sound] = column.blank
        return replace(column, codes=values, blank=blank)
    return with_raw(column, values)
