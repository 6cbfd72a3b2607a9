"""Lays blocks out for a terminal."""

import textwrap
from collections.abc import Iterable

from pymim.report.blocks import Block, Grid, Heading, Paragraph, is_numeric, printable
from pymim.support.display import with_plain_symbols

_WIDTH = 100


def _shown(text: str) -> str:
    return with_plain_symbols(printable(text))


def _grid_lines(grid: Grid) -> list[str]:
    rows = [[_shown(cell) for cell in row] for row in filter(None, [grid.header, *grid.rows])]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    if not grid.header:
        indent = " " * (widths[0] + 2)
        return [
            textwrap.fill(
                label.ljust(len(indent)) + value,
                _WIDTH,
                subsequent_indent=indent,
                break_on_hyphens=False,
            )
            for label, value in rows
        ]
    pads = [
        str.rjust if is_numeric(column[1:]) else str.ljust for column in zip(*rows, strict=True)
    ]
    rows.insert(1, ["-" * width for width in widths])
    return [
        "  ".join(
            pad(cell, width) for cell, width, pad in zip(row, widths, pads, strict=True)
        ).rstrip()
        for row in rows
    ]


def as_text(blocks: Iterable[Block]) -> str:
    parts = []
    for block in blocks:
        if isinstance(block, Heading):
            parts.append(_shown(block.text) + "\n")
        elif isinstance(block, Paragraph):
            parts.append(textwrap.fill(_shown(block.text), _WIDTH, break_on_hyphens=False) + "\n\n")
        elif isinstance(block, Grid) and block.rows:
            parts.append("\n".join(_grid_lines(block)) + "\n\n")
    return "".join(parts).rstrip()
