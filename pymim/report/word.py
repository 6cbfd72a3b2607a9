"""Lays a table and its notes out as a Word document."""

import io
import re
from collections.abc import Sequence
from typing import Any

from pymim.report.blocks import Block, Grid, Paragraph, column_shares, printable

_WIDTH = 10.0  # inches, within the margins of A4 or US Letter on its side


def _text(text: str) -> str:
    return re.sub("[\ufffe\uffff]", " ", printable(text))  # which XML cannot hold


def _add_table(document: Any, block: Grid) -> None:
    from docx.oxml import OxmlElement
    from docx.shared import Inches

    table = document.add_table(0, len(block.header), style="Table Grid")
    table.autofit = False
    for column, share in zip(table.columns, column_shares(block), strict=True):
        column.width = Inches(_WIDTH * share)
    for number, texts in enumerate([block.header, *block.rows]):
        row = table.add_row()
        for setting in ("w:cantSplit", *["w:tblHeader"] * (number == 0)):
            row._tr.get_or_add_trPr().append(OxmlElement(setting))
        for cell, text in zip(row.cells, texts, strict=True):
            cell.paragraphs[0].add_run(_text(text)).bold = number == 0


def as_word(title: str, blocks: Sequence[Block]) -> bytes:
    from docx import Document
    from docx.enum.section import WD_ORIENT
    from docx.shared import Inches, Pt

    document, output = Document(), io.BytesIO()
    properties, page = document.core_properties, document.sections[0]
    properties.author, properties.comments = "pymim", ""
    page.orientation, page.page_width, page.page_height = (
        WD_ORIENT.LANDSCAPE,
        Inches(11),
        Inches(8.5),
    )
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Inches(0.5)
    style: Any = document.styles["Normal"]
    style.font.name, style.font.size, style.paragraph_format.space_after = "Arial", Pt(8), Pt(2)
    document.add_heading(_text(title), 1)
    for block in blocks:
        if isinstance(block, Grid):
            _add_table(document, block)
            document.add_paragraph()
        elif isinstance(block, Paragraph):
            document.add_paragraph(_text(block.text))
    document.save(output)
    return output.getvalue()
