"""Reads a block of regular lines through Arrow, which is many times as fast as Python.

It only ever declines. What an irregular line means, or what is wrong with it, is for the reader of
single records to say.
"""

import csv
import functools
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv


def split_lines(lines: Iterable[str], separator: str) -> list[list[str]]:
    return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))


def regular_columns(
    block: str, separator: str, header: Sequence[str], kept: Sequence[int]
) -> list[pa.Array] | None:
    """The columns at `kept`, if each line is one whole row of data."""
    if separator == " " or not separator.isascii():
        return None
    has_quotes = '"' in block
    # To Arrow, a quote that follows a space is part of the cell.
    if has_quotes and ' "' in block and re.search(rf'(?m)(^|{re.escape(separator)}) +"', block):
        return None
    columns = _parsed(block, separator, len(header), kept)
    if columns is None:
        return None
    trimmed = [pc.utf8_ltrim(column, " ") for column in columns]
    if has_quotes and trimmed != columns:  # spaces inside quotes belong to the cell
        return None
    return None if _has_other_rows(block, separator, header, kept, trimmed) else trimmed


def _parsed(block: str, separator: str, width: int, kept: Sequence[int]) -> list[pa.Array] | None:
    # A quote left open in the last line swallows this extra one, and so shows in the count.
    data = (block + "x" + separator * (width - 1) + "\n").encode()
    names = [str(at) for at in kept]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                column_names=list(map(str, range(width))),
                use_threads=False,
                block_size=len(data) + 1,
            ),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                include_columns=names, column_types=dict.fromkeys(names, pa.large_string())
            ),
        )
    except pa.ArrowInvalid:
        return None
    rows = block.count("\n")
    if len(table) != rows + 1:
        return None
    return [column.combine_chunks()[:rows] for column in table.columns]


def _has_other_rows(
    block: str, separator: str, header: Sequence[str], kept: Sequence[int], columns: list[pa.Array]
) -> bool:
    """Whether a row is blank or repeats the header. The columns at hand show which might."""
    flags = (
        pc.is_in(pc.utf8_trim_whitespace(column), pa.array(["", header[at]], pa.large_string()))
        for at, column in zip(kept, columns, strict=True)
    )
    suspects = np.flatnonzero(functools.reduce(pc.and_, flags).to_numpy(zero_copy_only=False))
    if not len(suspects):
        return False
    lines = block.split("\n")
    rows = split_lines((lines[at] for at in suspects), separator)
    stripped = ([cell.strip() for cell in cells] for cells in rows)
    return any(not any(cells) or cells == list(header) for cells in stripped)
