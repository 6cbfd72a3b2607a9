"""Lays blocks out as a PDF, with no browser."""

import io
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from reportlab import platypus
from reportlab.lib.pagesizes import A4
from reportlab.lib.styles import ParagraphStyle
from reportlab.pdfbase import pdfmetrics, ttfonts

from pymim.report.blocks import TONES, Block, Heading, Paragraph, TextTable, printable

_MARGIN = 45
_WIDTH = A4[0] - 2 * _MARGIN - 12
_REGULAR, _BOLD = "DejaVuSans", "DejaVuSans-Bold"  # matplotlib's, which have Greek
_CELL_SIZE, _PADDING = 6.8, 3
_COLOURS = {"pass": "#14602e", "fail": "#a11a1a", "not-run": "#714b00", "warning": "#714b00"}


def _text(text: str, size: float, bold: bool = False, tone: str = "", **style: Any) -> Any:
    font = _BOLD if bold else _REGULAR
    colour = _COLOURS.get(tone, "#1c2330")
    chosen = ParagraphStyle(
        "", fontName=font, fontSize=size, leading=1.3 * size, textColor=colour, **style
    )
    return platypus.Paragraph(escape(printable(text)), chosen)


def _column_widths(rows: list[Sequence[str]]) -> list[float]:
    """Each column gets room for its longest word; the rest is shared by need."""

    def width(text: str) -> float:
        return pdfmetrics.stringWidth(text, _BOLD, _CELL_SIZE) + 2 * _PADDING + 1

    columns = list(zip(*rows, strict=True))
    full = np.array([max(map(width, column)) for column in columns])
    least = np.array(
        [
            min(max(width(word) for cell in column for word in cell.split(" ")), _WIDTH / 3.4)
            for column in columns
        ]
    )
    if full.sum() <= _WIDTH or least.sum() >= _WIDTH:
        return (full if full.sum() <= _WIDTH else least * _WIDTH / least.sum()).tolist()
    need = np.sqrt(full - least)
    return np.minimum(least + need * (_WIDTH - least.sum()) / need.sum(), full).tolist()


def _table(grid: TextTable) -> Any:
    rows = [row for row in (grid.header, *grid.rows) if row]
    cells = [
        [
            _text(cell, _CELL_SIZE, i == 0 if grid.header else j == 0, TONES.get(cell, ""))
            for j, cell in enumerate(row)
        ]
        for i, row in enumerate(rows)
    ]
    style: list[tuple[Any, ...]] = [
        ("VALIGN", (0, 0), (-1, -1), "TOP"),
        ("GRID" if grid.blank else "LINEBELOW", (0, 0), (-1, -1), 0.3, "#c9d0da"),
        *((f"{side}PADDING", (0, 0), (-1, -1), _PADDING) for side in ("LEFT", "RIGHT")),
        *((f"{side}PADDING", (0, 0), (-1, -1), 2) for side in ("TOP", "BOTTOM")),
    ]
    if grid.header:
        style.append(("BACKGROUND", (0, 0), (-1, 0), "#eef1f6"))
    widths = [_WIDTH / len(rows[0])] * len(rows[0]) if grid.blank else _column_widths(rows)
    heights = [None, *[32] * len(grid.rows)] if grid.blank else None
    headers = int(bool(grid.header))
    return platypus.Table(
        cells, widths, heights, style, repeatRows=headers, hAlign="LEFT", spaceAfter=9
    )


def _flowables(blocks: Sequence[Block]) -> Iterator[Any]:
    for block in blocks:
        if isinstance(block, Heading):
            yield platypus.CondPageBreak(100)
            yield _text(
                block.text, 12.5 if block.level == 2 else 9.5, True, spaceBefore=11, spaceAfter=5
            )
        elif isinstance(block, Paragraph):
            yield _text(block.text, 8.8, bool(block.tone), block.tone, spaceAfter=6)
        elif isinstance(block, TextTable):
            yield from [_table(block)] if block.rows else []
        else:
            image = platypus.Image(io.BytesIO(block.png), _WIDTH, 0.62 * A4[1], kind="proportional")
            yield platypus.KeepTogether([image, _text(block.caption, 7.5, spaceAfter=9)])


def as_pdf(title: str, blocks: Sequence[Block], footer: str) -> bytes:
    for font in (_REGULAR, _BOLD):
        pdfmetrics.registerFont(
            ttfonts.TTFont(font, Path(matplotlib.get_data_path(), "fonts", "ttf", f"{font}.ttf"))
        )

    def decorate(canvas: Any, document: Any) -> None:
        canvas.setFont(_REGULAR, 7)
        canvas.drawString(_MARGIN + 6, 26, footer)
        canvas.drawRightString(A4[0] - _MARGIN - 6, 26, f"Page {document.page}")

    output = io.BytesIO()
    margins = dict.fromkeys(("leftMargin", "rightMargin", "topMargin", "bottomMargin"), _MARGIN)
    document = platypus.SimpleDocTemplate(
        output, pagesize=A4, title=title, author="pymim", **margins
    )
    story = [_text(title, 18, True, spaceAfter=10), *_flowables(blocks)]
    document.build(story, onFirstPage=decorate, onLaterPages=decorate)
    return output.getvalue()
