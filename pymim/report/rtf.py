"""Lays a table and its notes out as RTF."""

import itertools
import struct
from collections.abc import Iterator, Sequence

from pymim.report.blocks import Block, Grid, Paragraph, column_shares, printable

_WIDTH = 14400  # twentieths of a point: ten inches
_HEAD = (
    r"{\rtf1\ansi\uc1\deff0{\fonttbl{\f0\fswiss Arial;}}"
    r"\landscape\paperw15840\paperh12240\margl720\margr720\margt720\margb720\fs16"
)
_RULE = r"\brdrs\brdrw10"


def _text(text: str) -> str:
    """Backslashes and braces go by number too, so that no label can become a command."""
    units = (unit for (unit,) in struct.iter_unpack("<h", printable(text).encode("utf-16-le")))
    return "".join(chr(x) if 32 <= x < 127 and chr(x) not in "\\{}" else rf"\u{x}?" for x in units)


def _rows(block: Grid) -> Iterator[str]:
    edges = [round(_WIDTH * share) for share in itertools.accumulate(column_shares(block))]
    for number, texts in enumerate([block.header, *block.rows]):
        is_head = number == 0
        rules = rf"\clbrdrt{_RULE}" * is_head + rf"\clbrdrb{_RULE}" * (
            number in (0, len(block.rows))
        )
        yield (
            r"\trowd\trgaph80\trkeep"
            + r"\trhdr" * is_head
            + "".join(rf"{rules}\cellx{x}" for x in edges)
        )
        start = r"\pard\intbl\sb30\sa30{" + r"\b " * is_head
        yield "".join(start + _text(text) + r"}\cell" for text in texts) + r"\row"


def as_rtf(title: str, blocks: Sequence[Block]) -> str:
    lines = [_HEAD, r"\pard\sa120{\b\fs24 " + _text(title) + r"}\par"]
    for block in blocks:
        if isinstance(block, Grid):
            lines += [*_rows(block), r"\pard\par"]
        elif isinstance(block, Paragraph):
            lines.append(rf"\pard\sa40 {_text(block.text)}\par")
    return "\n".join([*lines, "}"])
