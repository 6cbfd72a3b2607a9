"""Finds the table in rows of text: past any title, and without blank rows or footnotes."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from pymim.data.reading.cells import Conventions, number_pattern
from pymim.data.reading.table import Table
from pymim.errors import InputError, Notice

Record = tuple[int, list[str]]  # its line, and its cells
SAMPLE = 300
_CHUNK = 20_000
_SHORT = 10  # a table of so few rows may be a summary, where such words belong
_TOTAL = re.compile(r"(?i)(grand |sub)?(total|sum|mean|average|summe|gesamt)s?:?")


def _filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def header_position(sample: Sequence[Record], wanted: Collection[str]) -> tuple[int, int]:
    """Which record is the header, and how many of the wanted names it holds."""
    matches = [len({cell.strip() for cell in cells} & set(wanted)) for _, cells in sample]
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


def table_from_records(
    records: Iterable[Record], name: str, unit: str, wanted: Collection[str], decimal: str | None
) -> Table:
    """`decimal` is the mark to expect when no cell shows which is in use."""
    rest = without_blanks(records)
    sample = list(itertools.islice(rest, SAMPLE))
    if not sample:
        raise InputError(f"{name} is empty. Give a table with a header row and a row a patient.")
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
    notices: list[Notice] = []
    rows = _table_rows(itertools.chain(body, rest), header, name, unit, notices)
    lines, pieces = [], []
    while chunk := list(itertools.islice(rows, _CHUNK)):
        lines.append(np.array([line for line, _ in chunk]))
        columns = zip(*(cells for _, cells in chunk), strict=True)
        pieces.append([pa.array(column, pa.large_string()) for column in columns])
    if not pieces:
        raise _ragged(body[0], len(header), name, unit)
    arrays = (pa.chunked_array(parts) for parts in zip(*pieces, strict=True))
    frame = pd.DataFrame({j: pd.arrays.ArrowStringArray(a) for j, a in enumerate(arrays)})
    frame.columns = pd.Index(header)
    conventions = Conventions(as_written=True, likely_decimal=_likely_decimal(body, decimal))
    table = Table(name, frame, np.concatenate(lines), unit, conventions, tuple(notices))
    _refuse_total_row(table)
    return table


def _ragged(record: Record, width: int, name: str, unit: str) -> InputError:
    return InputError(
        f"{unit.title()} {record[0]} of {name} has {len(record[1])} cells where the header has "
        f"{width}. Look there for a stray separator or quote, or a line cut short."
    )


def _table_rows(
    records: Iterable[Record], header: list[str], name: str, unit: str, notices: list[Notice]
) -> Iterator[Record]:
    width = len(header)
    named = max(j + 1 for j, label in enumerate(header) if label)
    notes: list[Record] = []
    for record in records:
        line, cells = record
        if len(cells) != width:
            if len(cells) == 1 and cells[0].lstrip().startswith("#"):
                continue
            if len(cells) == 1 and re.search(r"[^\W\d]{2}", cells[0]) and width > 1:
                notes.append(record)
                continue
            if len(cells) < named or _filled(cells[width:]):
                raise _ragged(record, width, name, unit)
            cells = [*cells, *[""] * width][:width]
        if notes:
            raise _ragged(notes[0], width, name, unit)
        if cells[named - 1].strip() == header[named - 1] and [c.strip() for c in cells] == header:
            raise InputError(f"{unit.title()} {line} of {name} repeats the header. Remove it.")
        yield line, cells
    if notes:
        notices.append(
            Notice(
                "footnote",
                f"{unit.title()} {notes[0][0]} of {name} ({notes[0][1][0][:40]!r}) and any after "
                f"it were taken as footnotes. If they are data, complete them.",
            )
        )


def _refuse_total_row(table: Table) -> None:
    if len(table) <= _SHORT:
        return
    for row in range(len(table) - 3, len(table)):
        for j, cell in enumerate(table.frame.iloc[row]):
            if _TOTAL.fullmatch(cell.strip()) and (table.frame.iloc[:, j] == cell).sum() == 1:
                raise InputError(
                    f"The {cell.strip()!r} in {table.locate(row)} marks a summary row, which "
                    f"is not a patient. Remove that row."
                )
