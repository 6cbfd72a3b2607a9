"""A report as a list of blocks of plain text, and their layout for a terminal."""

import itertools
import math
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from pymim.support.display import with_plain_symbols


@dataclass(frozen=True)
class Heading:
    text: str
    level: int = 2


@dataclass(frozen=True)
class Paragraph:
    text: str
    tone: str = ""  # "pass", "fail", "not-run", "warning", or "note" for a table's footnote


@dataclass(frozen=True)
class TextTable:
    header: Sequence[str]  # empty for a list of labelled values
    rows: Sequence[Sequence[str]]
    blank: bool = False  # to be filled in by hand


@dataclass(frozen=True, kw_only=True)
class ResultTable(TextTable):
    """Each row's label is indented, and runs on over any empty cells that follow it."""

    indents: Sequence[int]  # zero for the heading of an analysis
    subheader: Sequence[str] = ()  # above the header

    @property
    def spanning_header(self) -> list[tuple[str, int]]:
        """Each text of the subheader, and the number of columns that it spans."""
        return [(text, len(list(run))) for text, run in itertools.groupby(self.subheader)]


def label_span(row: Sequence[str]) -> int:
    """The number of columns that the label of a `ResultTable`'s row takes."""
    return next((at for at, cell in enumerate(row) if at and cell), len(row))


@dataclass(frozen=True)
class Picture:
    png: bytes
    caption: str


Block: TypeAlias = Heading | Paragraph | TextTable | Picture
TONES = {
    "pass": "pass",
    "fail": "fail",
    "FAIL": "fail",
    "not-run": "not-run",
    "inconclusive": "not-run",
}


def text_table(columns: Mapping[str, Sequence[str]]) -> TextTable:
    """From columns, leaving out those that are empty."""
    kept = {name: cells for name, cells in columns.items() if any(cells)}
    return TextTable(list(kept), list(zip(*kept.values(), strict=True)))


def printable(text: str) -> str:
    """Without control characters, with which a label could rewrite a terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", " ", text)


def number(value: Any, digits: int = 4) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    return f"{value:.{digits}g}" if abs(value) < 10**digits or abs(value) > 1e12 else f"{value:.0f}"


def rounded(value: float | None, error: float | None) -> str:
    """To the place of the error's third digit."""
    if value is None or not error or not 1e-6 < error < 1e9:
        return number(value)
    return f"{value:z.{max(0, 2 - math.floor(math.log10(error)))}f}"


def ratio_text(value: float) -> str:
    """To three significant digits, or to a whole number if that has more."""
    if not 1e-4 <= value < 1e6:
        return f"{value:.2e}"
    return rounded(value, float(f"{value:.3g}"))


def ratios_text(ratios: Sequence[float]) -> str:
    """A ratio and the ends of its interval."""
    return "{} ({} to {})".format(*map(ratio_text, ratios))


def is_numeric(cells: Sequence[str]) -> bool:
    return all(
        re.fullmatch(r"[-+\d.,%e()< ]*( to [-+\d.e]+\)?)?|identical", cell) for cell in cells
    )


_WIDTH = 100


def _shown(text: str) -> str:
    return with_plain_symbols(printable(text))


def _grid_lines(grid: TextTable) -> list[str]:
    rows = [[_shown(cell) for cell in row] for row in filter(None, [grid.header, *grid.rows])]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    if not grid.header:
        indent = " " * (widths[0] + 2)
        wrapper = textwrap.TextWrapper(_WIDTH, subsequent_indent=indent, break_on_hyphens=False)
        return [wrapper.fill(label.ljust(len(indent)) + value) for label, value in rows]
    pads = [
        str.rjust if is_numeric(column[1:]) else str.ljust for column in zip(*rows, strict=True)
    ]
    rows.insert(1, ["-" * width for width in widths])
    padded = ([pad(x, n) for x, n, pad in zip(row, widths, pads, strict=True)] for row in rows)
    return ["  ".join(cells).rstrip() for cells in padded]


def _result_lines(table: ResultTable) -> list[str]:
    headers = [row for row in (table.subheader, table.header) if row]
    indents = [0] * len(headers) + list(table.indents)
    rows = [
        ["  " * indent + _shown(row[0]), *map(_shown, row[1:])]
        for indent, row in zip(indents, [*headers, *table.rows], strict=True)
    ]
    widths = [0] + [max(map(len, column)) + 2 for column in list(zip(*rows, strict=True))[1:]]
    spans = list(map(label_span, rows))
    widths[0] = max(
        len(row[0]) - sum(widths[1:span])
        for row, span in zip(rows, spans, strict=True)
        if span < len(row)
    )
    lines = [
        row[0].ljust(sum(widths[:span])) + "".join(map(str.rjust, row[span:], widths[span:]))
        for row, span in zip(rows, spans, strict=True)
    ]
    lines.insert(len(headers), "-" * sum(widths))
    return [line.rstrip() for line in lines]


def as_text(blocks: Iterable[Block]) -> str:
    parts = []
    for block in blocks:
        if isinstance(block, Heading):
            parts.append(_shown(block.text) + "\n")
        elif isinstance(block, Paragraph):
            parts.append(textwrap.fill(_shown(block.text), _WIDTH, break_on_hyphens=False) + "\n\n")
        elif isinstance(block, ResultTable):
            parts.append("\n".join(_result_lines(block)) + "\n\n")
        elif isinstance(block, TextTable) and block.rows:
            parts.append("\n".join(_grid_lines(block)) + "\n\n")
    return "".join(parts).rstrip()


def field_table(rows: Iterable[Any], headers: Mapping[str, str]) -> TextTable:
    """From dataclasses, with a column for each field that has a header."""
    rows = list(rows)
    return text_table(
        {title: [number(getattr(x, name)) for x in rows] for name, title in headers.items()}
    )
