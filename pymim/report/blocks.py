"""A report as a list of blocks of plain text, which the terminal, HTML and PDF each lay out."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias


@dataclass(frozen=True)
class Heading:
    text: str
    level: int = 2


@dataclass(frozen=True)
class Paragraph:
    text: str
    tone: str = ""  # "pass", "fail", "not-run" or "warning"


@dataclass(frozen=True)
class Grid:
    header: Sequence[str]  # empty for a list of labelled values
    rows: Sequence[Sequence[str]]
    blank: bool = False  # to be filled in by hand


@dataclass(frozen=True)
class Picture:
    png: bytes
    caption: str


Block: TypeAlias = Heading | Paragraph | Grid | Picture
TONES = {
    "pass": "pass",
    "fail": "fail",
    "FAIL": "fail",
    "not-run": "not-run",
    "inconclusive": "not-run",
}


def grid(columns: Mapping[str, Sequence[str]]) -> Grid:
    """From columns, leaving out those that are empty."""
    kept = {name: cells for name, cells in columns.items() if any(cells)}
    return Grid(list(kept), list(zip(*kept.values(), strict=True)))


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
    return f"{value:.{max(0, 2 - math.floor(math.log10(error)))}f}"


def is_numeric(cells: Sequence[str]) -> bool:
    return all(re.fullmatch(r"[-+\d.,%e()< ]*( to [-+\d.e]+)?|identical", cell) for cell in cells)


def column_shares(block: Grid) -> list[float]:
    """Of a page's width. Long text wraps, so that figures need not."""
    widths = [
        min(max(map(len, column)), 22) + 5 for column in zip(block.header, *block.rows, strict=True)
    ]
    return [width / sum(widths) for width in widths]
