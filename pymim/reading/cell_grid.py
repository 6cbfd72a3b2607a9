"""A small table as its cells look on the page, with nothing yet taken as a header or a number.

Published tables have titles, several header rows, indentation and footnotes, all of which carry
meaning. Readers of patient data discard them.
"""

import bisect
import csv
import functools
import math
import numbers
import os
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymim import limits
from pymim.errors import InputError, opt
from pymim.reading.cells import Conventions, cell_text, is_error, number_pattern
from pymim.reading.content import Content
from pymim.reading.delimited import check_lines, detect_encoding, encoding_notices, text_blocks
from pymim.reading.expressions.syntax import composed
from pymim.reading.files import Source, as_frame, is_text, is_workbook, parse, read_file
from pymim.reading.grid import Record
from pymim.reading.table import Table, as_series
from pymim.specification import Specification

_ABSENT = re.compile(r"(?i)[-−–—.·…]*|<?n/?a>?|n[rde]|nan|null|#n/a|not (reported|available)")
_POINT = re.compile(r"\d[.·](\d\d?|\d{4,})(?!\d)|(?<!\d)0[.·]\d")
# Within brackets, a comma may separate two numbers, so it counts only before a percent sign.
_COMMA = re.compile(r"^[-−]?(\d+,(\d\d?|\d{4,})(?!\d)|0,\d)|\d,\d\d? ?%")


@dataclass(frozen=True, eq=False)
class CellGrid:
    table: Table  # every cell as text; None where a line has too few

    @functools.cached_property
    def rows(self) -> list[list[str]]:
        absent = self.table.conventions.na_values
        return [
            ["" if not isinstance(x, str) or x.strip() in absent else x.rstrip() for x in cells]
            for cells in self.table.frame.to_numpy(object).tolist()
        ]

    @functools.cached_property
    def _widths(self) -> list[int]:
        return self.table.frame.notna().sum(axis=1).tolist()

    @property
    def name(self) -> str:
        return self.table.name

    def locate(self, row: int) -> str:
        return self.table.locate(row)

    def decimal_mark(self, text: str, row: int) -> str:
        mark = self.table.conventions.likely_decimal
        if mark is None and re.search(r"\d[.,]\d{3}", text):
            raise InputError(
                f"{text.strip()!r} in {self.locate(row)} may have a decimal mark or a thousands "
                f"separator. Give the decimal mark with {opt.decimal}."
            )
        return mark or "."

    def label(self, row: int, column: int | None) -> str | None:
        text = "" if column is None else composed(self.rows[row][column].strip())
        if is_error(text):
            raise InputError(
                f"There is {text!r} in {self.locate(row)}. Correct or recalculate that cell's "
                "formula, or type its value."
            )
        # pymim's own CSV files have an apostrophe before text that Excel would take for a formula.
        return None if text in ("", "NA") else re.sub(r"^'(?=[-=+@])", "", text)

    def number(self, row: int, column: int, text: str | None = None) -> float:
        """The number in a cell, or in a part of its text, without any % sign. NaN if blank."""
        text = (self.rows[row][column] if text is None else text).strip().removesuffix("%").strip()
        if is_absent(text):
            return math.nan
        mark = self.decimal_mark(text, row)
        if not re.match(number_pattern(mark), text):
            raise InputError(
                f"There is {self.label(row, column)!r} in {self.locate(row)}, where a number "
                "belongs. Give a plain number. If the decimal mark is the cause, give "
                f"{opt.decimal}."
            )
        return float(re.sub(rf"[^-+\deE{mark}]", "", text.replace("−", "-")).replace(",", "."))

    def check_width(self, row: int, header: int) -> None:
        """A line with more or fewer cells than its header has them under the wrong names."""
        counts = self._widths[row], self._widths[header]
        named = max(at + 1 for at, text in enumerate(self.rows[header]) if text)
        if counts[0] < named or any(self.rows[row][counts[1] :]):
            raise InputError(
                f"There are {counts[0]} cells in {self.locate(row)}, where the header has "
                f"{counts[1]}. Look there for a stray separator or quote, or a line cut short."
            )


def is_absent(text: str) -> bool:
    """Whether a cell is blank, or has a dash or an abbreviation in place of a value."""
    return bool(_ABSENT.fullmatch(text.strip()))


def is_number(text: str) -> bool:
    """With either decimal mark, and perhaps a % sign."""
    return any(re.match(number_pattern(mark), text.strip().rstrip("% ")) for mark in ".,")


def _shown(cell: Any, mark: str | None) -> str | None:
    if isinstance(cell, str) or cell is None:
        return cell
    if isinstance(cell, numbers.Real) and not isinstance(cell, bool) and not pd.isna(cell):
        return np.format_float_positional(float(cell), trim="-").replace(".", mark or ".")
    return "" if pd.isna(cell) is True else cell_text(cell)


def _cells_table(
    records: Iterable[tuple[int, Sequence[Any]]], like: Table, mark: str | None, default: str | None
) -> Table:
    """`mark` is the decimal mark that the user gave. Numbers are written with the one in use."""
    listed = list(records)
    texts = [x.strip() for _, cells in listed for x in cells if isinstance(x, str)]
    numeric = [text for text in texts if re.match(r"[-−]?\d", text)]
    if mark is None:
        has_comma = any(map(_COMMA.search, numeric))
        mark = "." if any(map(_POINT.search, numeric)) else "," if has_comma else default
    shown = ((line, [_shown(cell, mark) for cell in cells]) for line, cells in listed)
    kept = [(line, cells) for line, cells in shown if any(x and x.strip() for x in cells)]
    if not kept:
        raise InputError(f"{like.name} is empty. Check that it was saved whole.")
    width = max(len(cells) for _, cells in kept)
    _check_size(len(kept) * width, like.name)
    frame = pd.DataFrame([x + [None] * (width - len(x)) for _, x in kept], dtype=object)
    frame = frame.rename(columns="Unnamed: {}".format)
    lines, conventions = np.array([line for line, _ in kept]), Conventions(likely_decimal=mark)
    return Table(like.name, frame, lines, like.unit, conventions, like.notices)


def _check_size(count: int, name: str) -> None:
    if count > limits.PUBLISHED_CELLS:
        raise InputError(
            f"{name} is too large for a published table or curve. Check that it is the right file."
        )


def _from_table(table: Table, mark: str | None) -> Table:
    """With a frame's headers and row names as cells, as in the CSV file that pandas would write."""
    frame, index = table.frame, table.frame.index
    _check_size(frame.size, table.name)
    frame = frame.assign(**{x: as_series(table.column(x, [])).array for x in table.meanings})
    has_names = any(index.names) or not pd.api.types.is_integer_dtype(index)
    labels = index.to_frame().to_numpy(object)[:, : index.nlevels if has_names else 0]
    corner = [name or "" for name in index.names] if has_names else []
    headers = [] if isinstance(frame.columns, pd.RangeIndex) else frame.columns.to_frame().values.T
    rows = [(0, [*corner, *_header_cells(list(header))]) for header in headers]
    body = np.hstack([labels, frame.astype(object).where(frame.notna(), "").to_numpy()]).tolist()
    return _cells_table([*rows, *zip(table.row_numbers, body, strict=True)], table, mark, ".")


def _header_cells(labels: list[Any]) -> list[Any]:
    """As they were before pandas or R filled in the blank ones and numbered the repeated ones."""
    cells = []
    for label in labels:
        if isinstance(label, str):
            stem, _, number = label.rpartition(".")
            is_repeat = number.isdigit() and stem in cells and not stem.strip().isdigit()
            label = re.sub(r"^(Unnamed: \d+.*|\.\.\.\d+)$", "", stem if is_repeat else label)
        cells.append(label)
    return cells


def _from_content(
    content: Content, spec: Specification, wanted: Collection[str], asked: str | None
) -> Table:
    start = content.read(64)
    if is_workbook(content):
        from pymim.reading.workbook import sheet_cells

        records, like = sheet_cells(content.read(), content.name, wanted, asked)
        return _cells_table(records, like, spec.decimal, ".")
    if not is_text(start) or content.name.lower().endswith(".dta"):
        return _from_table(parse(content, wanted, spec.encoding, asked, None), spec.decimal)
    _check_size(content.size // 20, content.name)
    check_lines(content)
    encoding = spec.encoding or detect_encoding(content)
    lines, separator = split_cells("".join(text_blocks(content, encoding)), content.name)
    notices = encoding_notices(content.name, encoding, spec.encoding)
    like = Table(content.name, pd.DataFrame(), np.empty(0), "line", notices=notices)
    # R's write.table gives the row names no header cell.
    header, *body = [cells for _, cells in lines if cells] or [[]]
    if {len(x) - 1 for x in body} == {len(header)} and any(x[-1].strip() for x in body):
        header.insert(0, "")
    return _cells_table(lines, like, spec.decimal, None if separator == ";" else ".")


def open_grid(
    source: Source,
    role: str,
    spec: Specification,
    wanted: Collection[str] = (),
    asked: str | None = None,
) -> CellGrid:
    """`wanted` headers help to find the table among a file's several; `asked` names it."""
    if isinstance(source, str | os.PathLike):
        table = read_file(
            Path(source).expanduser(), lambda content: _from_content(content, spec, wanted, asked)
        )
    else:
        frame = as_frame(source, role)
        table = _from_table(Table(role, frame, np.arange(1, len(frame) + 1)), spec.decimal)
    conventions = replace(table.conventions, na_values=spec.na_values)
    return CellGrid(replace(table, conventions=conventions))


_RULE = re.compile(r"(?=.*[-—─=_]{3})[-—─=_+|:\s]+")
_ENCLOSED = re.compile(r'"[^"]*"|\([^()\n]*\)|\[[^][\n]*\]')
_COLUMN_GAP = re.compile(r"[^\s,-] {2,}[-(\d]")
_END = "\ue000"


def _separator(text: str) -> str | None:
    """None if the columns are aligned by spaces. Titles and footnotes may hold any separator, so it
    is judged by what most lines with a digit have outside quotes and brackets."""
    lines = [line for line in _ENCLOSED.sub("x", text).split("\n") if re.search(r"\d|x\W+x", line)]

    def is_usual(pattern: str | re.Pattern[str]) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in lines) >= len(lines)

    if not lines:
        return ","
    if is_usual(r"^\s*[-\d.,e+]*\d( +[-\d.,e+]+)+\s*$"):
        return " "
    even = [x for x in "\t;|," if x in lines[0] and len({line.count(x) for line in lines}) == 1]
    if found := even or [x for x in "\t;|" if is_usual(re.escape(x))]:
        return found[0]
    if is_usual(_COLUMN_GAP):
        return None
    return "," if is_usual(",") else " "


def _delimited(lines: list[str], separator: str, name: str) -> list[Record]:
    if separator in "| ":
        lines = [re.sub(r"^\s*\||\|?\s*$", "", line) for line in lines]
    reader = csv.reader(
        (f"{line}\n" for line in [*lines, _END]), delimiter=separator, skipinitialspace=True
    )
    records, start = list[Record](), 0
    for cells in reader:
        if start == len(lines):
            return records
        if cells:  # the reader drops the indentation, which shows how rows are nested
            cells[0] = " " * (len(lines[start]) - len(lines[start].lstrip(" "))) + cells[0]
        records.append((start + 1, cells))
        start = reader.line_num
    raise InputError(
        f"A quote opens in line {records[-1][0]} of {name} and does not close. Remove or close it."
    )


def _aligned(lines: list[str]) -> list[Record]:
    """Columns are divided where every line of numbers has a space."""
    body = [line for line in lines if _COLUMN_GAP.search(line)]
    width = max(map(len, body))
    filled = "".join(" x"[any(line[at : at + 1].strip() for line in body)] for at in range(width))
    cuts = [
        space.end()
        for space in re.finditer(r"(?<=x) +(?=x)", filled)
        if len(space[0]) > 1 or _starts_numbers(body, space.end())
    ]
    records, cuts = [], cuts or [width]
    for number, line in enumerate(lines, 1):
        cells = [""] * (len(cuts) + 1)
        is_cut = any(line[at - 1 : at].strip() for at in cuts)
        if line[:1].strip() and "  " not in line.strip() and (is_cut or len(line) < cuts[-1]):
            cells[0] = line
        else:
            for word in re.finditer(r"\S+", line):
                at = bisect.bisect(cuts, word.end() - 1)
                cells[at] += f" {word[0]}" if cells[at] or at else line[: word.end()]
        records.append((number, cells))
    return records


def _starts_numbers(lines: list[str], at: int) -> bool:
    """Whether a single space comes before a new column, and not within cells like '5.1 (2, 9)'."""
    is_inside = any(re.search(r"[-,(\[±] *$", line[:at]) for line in lines)
    starts = "".join(line[at : at + 1] for line in lines)
    return bool(re.search(r"\d", starts)) and not is_inside and not set(starts) & set("([-±")


def split_cells(text: str, name: str) -> tuple[list[Record], str | None]:
    """Each line's cells, and the separator."""
    text = re.sub("&(nb|em|en)sp;", "\u00a0", text)  # with which Markdown tables indent
    # WebPlotDigitizer writes "0,5, 0,98" where the decimal mark is a comma.
    if len(re.findall(r"(?m)^-?\d+,\d+, -?\d+(,\d+)?$", text)) > text.count("\n") / 2:
        text = text.replace(", ", ";")
    lines = ["" if _RULE.fullmatch(line) else line for line in text.split("\n")]
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        lines[0] = ""
    separator = declared[1] if declared else _separator("\n".join(lines))
    return _delimited(lines, separator, name) if separator else _aligned(lines), separator
