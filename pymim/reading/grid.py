"""Finds the table in rows of text: past any title, and without blank rows or footnotes."""

import itertools
import re
from collections import Counter, deque
from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from pymim import limits
from pymim.errors import InputError, Notice
from pymim.reading.cells import Conventions, number_pattern
from pymim.reading.table import Selection, Table
from pymim.support.arrays import Array

Record = tuple[int, list[str]]  # its line, and its cells
SAMPLE = 300
LAST_ROWS = 3  # in which a summary row is looked for
_CHUNK = 200_000  # cells
_SHORT = 10  # a table of so few rows may be a summary, where such words belong
_TOTAL = re.compile(r"(?i)(grand |sub)?(total|sum|mean|average|summe|gesamt)s?:?")


def _filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def header_position(sample: Sequence[Record], wanted: Collection[str]) -> tuple[int, int]:
    """Which record is the header, and how many of the wanted names it holds."""
    folded = {name.casefold() for name in wanted}
    matches = [len({cell.strip().casefold() for cell in cells} & folded) for _, cells in sample]
    if max(matches):
        # Of two that hold as many, a line of notes has fewer cells than the header.
        best = [at for at, count in enumerate(matches) if count == max(matches)]
        return max(best, key=lambda at: (_filled(sample[at][1]), -at)), max(matches)
    counts = [_filled(cells) for _, cells in sample]
    usual = Counter(counts).most_common(1)[0][0]
    return next(at for at, count in enumerate(counts) if count >= max(usual - 1, min(usual, 2))), 0


def without_blanks(records: Iterable[Record]) -> Iterator[Record]:
    return (record for record in records if "".join(record[1]).strip())


def _likely_decimal(sample: Sequence[Record], default: str | None) -> str | None:
    patterns = {mark: re.compile(number_pattern(mark)) for mark in ".,"}
    votes: Counter[str] = Counter()
    for cell in (cell.strip() for _, cells in sample[:50] for cell in cells):
        marks = [mark for mark, pattern in patterns.items() if pattern.match(cell)]
        votes.update(marks if len(marks) == 1 else [])
    return votes.most_common(1)[0][0] if votes else default


def check_columns(count: int, name: str) -> None:
    if count > limits.TABLE_COLUMNS:
        raise InputError(
            f"{name} has more columns than the limit of {limits.TABLE_COLUMNS:,}. Save only those "
            "that the analysis needs, with one row per patient."
        )


def check_rows(count: int, name: str) -> None:
    if count > limits.TABLE_ROWS:
        raise InputError(
            f"{name} has more rows than the limit of {limits.TABLE_ROWS:,}. Save only those that "
            f"the analysis needs, or a random sample of a target."
        )


def table_from_records(
    records: Iterable[Record], name: str, unit: str, wanted: Collection[str], decimal: str | None
) -> Table:
    """`decimal` is the mark to expect when no cell shows which is in use."""
    rest = without_blanks(records)
    builder = TableBuilder(list(itertools.islice(rest, SAMPLE)), name, unit, wanted, decimal)
    builder.add_records(rest)
    return builder.table()


def _header_and_body(
    sample: Sequence[Record], name: str, unit: str, wanted: Collection[str]
) -> tuple[Record, Sequence[Record]]:
    if not sample:
        raise InputError(
            f"{name} is empty. Give a table with a header row and one row per patient."
        )
    at = header_position(sample, wanted)[0]
    header, body = [cell.strip() for cell in sample[at][1]], sample[at + 1 :]
    if not body:
        raise InputError(f"{name} has a header and no rows. Check that it was saved whole.")
    for line, cells in sample[:at]:
        if (
            sum(bool(re.match(number_pattern("."), cell.strip())) for cell in cells)
            > len(header) / 2
        ):
            raise InputError(
                f"{unit.title()} {line} of {name} holds data above the header. Move it."
            )
    # R's write.table gives the row names no header cell.
    if all(len(cells) == len(header) + 1 for _, cells in body) and any(
        c[-1].strip() for _, c in body
    ):
        names = [cells[0].strip() for _, cells in body]
        if len(set(names)) < len(names):
            raise _ragged(body[0], len(header), name, unit)
        header = ["", *header]
    return (sample[at][0], header), body


class TableBuilder:
    """Finds the header in the first records, and then gathers the rows of the chosen columns."""

    def __init__(
        self,
        sample: Sequence[Record],
        name: str,
        unit: str,
        wanted: Collection[str],
        decimal: str | None,
        columns: Selection | None = None,
    ) -> None:
        self.name, self.unit = name, unit
        (self.header_line, self.header), body = _header_and_body(sample, name, unit, wanted)
        chosen = [at for at, label in enumerate(self.header) if columns is None or columns(label)]
        self.kept = chosen or [0]  # one column, to count the rows by
        self._first, self._decimal = body[0], _likely_decimal(body, decimal)
        self._lines: list[Array] = []
        self._pieces: list[list[pa.Array]] = []
        self._notes: list[Record] = []
        self._last: deque[list[str]] = deque(maxlen=LAST_ROWS)
        self.add_records(body)

    def add_records(self, records: Iterable[Record]) -> None:
        rows = self._rows(records)
        while chunk := list(itertools.islice(rows, _CHUNK // len(self.header) + 1)):
            self._lines.append(np.array([line for line, _ in chunk]))
            columns = ([cells[at] for _, cells in chunk] for at in self.kept)
            self._pieces.append([pa.array(column, pa.large_string()) for column in columns])
            self._last.extend(cells for _, cells in chunk[-LAST_ROWS:])

    def add_columns(self, line: int, columns: list[pa.Array], last: list[list[str]]) -> None:
        """Rows known to be regular, a line each from `line`. `last` has the final ones in full."""
        self._refuse_notes_among_rows()
        self._lines.append(np.arange(line, line + len(columns[0])))
        self._pieces.append(columns)
        self._last.extend(last)

    def _refuse_notes_among_rows(self) -> None:
        if self._notes:
            raise _ragged(self._notes[0], len(self.header), self.name, self.unit)

    def _rows(self, records: Iterable[Record]) -> Iterator[Record]:
        header, width = self.header, len(self.header)
        named = max(j + 1 for j, label in enumerate(header) if label)
        for record in records:
            line, cells = record
            if len(cells) != width:
                if len(cells) == 1 and cells[0].lstrip().startswith("#"):
                    continue
                if len(cells) == 1 and re.search(r"[^\W\d]{2}", cells[0]) and width > 1:
                    self._notes = self._notes or [record]
                    continue
                if len(cells) < named or _filled(cells[width:]):
                    raise _ragged(record, width, self.name, self.unit)
                cells = [*cells, *[""] * width][:width]
            self._refuse_notes_among_rows()
            ends_alike = cells[named - 1].strip() == header[named - 1]
            if ends_alike and [cell.strip() for cell in cells] == header:
                raise InputError(
                    f"{self.unit.title()} {line} of {self.name} repeats the header. Remove it."
                )
            yield line, cells

    def unread_with_totals(self) -> set[str]:
        """The columns left out that have a word such as 'Total' in the last rows."""
        unread = set(range(len(self.header))) - set(self.kept)
        return {
            self.header[at]
            for at in unread
            if any(_TOTAL.fullmatch(cells[at].strip()) for cells in self._last)
        }

    def table(self) -> Table:
        if not self._pieces:
            raise _ragged(self._first, len(self.header), self.name, self.unit)
        arrays = (pa.chunked_array(parts) for parts in zip(*self._pieces, strict=True))
        frame = pd.DataFrame({j: pd.arrays.ArrowStringArray(a) for j, a in enumerate(arrays)})
        frame.columns = pd.Index([self.header[at] for at in self.kept])
        notices = tuple(
            Notice(
                "footnote",
                f"{self.unit.title()} {line} of {self.name} ({cells[0][:40]!r}) and any after it "
                f"were taken as footnotes. If they are data, complete them.",
            )
            for line, cells in self._notes
        )
        conventions = Conventions(as_written=True, likely_decimal=self._decimal)
        table = Table(
            self.name, frame, np.concatenate(self._lines), self.unit, conventions, notices
        )
        _refuse_total_row(table)
        return table


def _ragged(record: Record, width: int, name: str, unit: str) -> InputError:
    return InputError(
        f"{unit.title()} {record[0]} of {name} has {len(record[1])} cells where the header has "
        f"{width}. Look there for a stray separator or quote, or a line cut short."
    )


def _refuse_total_row(table: Table) -> None:
    if len(table) <= _SHORT:
        return
    for row in range(len(table) - LAST_ROWS, len(table)):
        for j, cell in enumerate(table.frame.iloc[row]):
            if _TOTAL.fullmatch(cell.strip()) and (table.frame.iloc[:, j] == cell).sum() == 1:
                raise InputError(
                    f"The {cell.strip()!r} in {table.locate(row)} marks a summary row, which "
                    f"is not a patient. Remove that row."
                )
