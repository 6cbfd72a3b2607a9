"""Writes reports as HTML, Word and RTF, and data frames as CSV and RDS. Users' text stays text."""

import base64
import codecs
import io
import itertools
import re
import shutil
import struct
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymim.report.blocks import (
    TONES,
    Block,
    Paragraph,
    TextTable,
    column_shares,
    is_numeric,
    printable,
)
from pymim.support.atomic import whole_file


def as_html(title: str, blocks: Sequence[Block]) -> str:
    """One self-contained page, in which all text is escaped and no script may run."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(str(value)),
    )
    return environment.get_template("page.html").render(
        title=title,
        blocks=[(type(block).__name__, block) for block in blocks],
        tones=TONES,
        numeric=lambda rows: [is_numeric(column) for column in zip(*rows, strict=True)],
        encode=lambda png: base64.b64encode(png).decode(),
    )


_WIDTH = 10.0  # inches, within the margins of A4 or US Letter on its side


def _text(text: str) -> str:
    return re.sub("[\ufffe\uffff]", " ", printable(text))  # which XML cannot hold


def _add_table(document: Any, block: TextTable) -> None:
    from docx.oxml import OxmlElement
    from docx.shared import Inches

    table = document.add_table(0, len(block.header), style="Table Grid")
    table.autofit = False
    for column, share in zip(table.columns, column_shares(block), strict=True):
        column.width = Inches(_WIDTH * share)
    for number, texts in enumerate([block.header, *block.rows]):
        row = table.add_row()
        for setting in ("w:cantSplit", "w:tblHeader") if number == 0 else ("w:cantSplit",):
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
    page.orientation = WD_ORIENT.LANDSCAPE
    page.page_width = Inches(11)
    page.page_height = Inches(8.5)
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Inches(0.5)
    style: Any = document.styles["Normal"]
    style.font.name, style.font.size, style.paragraph_format.space_after = "Arial", Pt(8), Pt(2)
    document.add_heading(_text(title), 1)
    for block in blocks:
        if isinstance(block, TextTable):
            _add_table(document, block)
            document.add_paragraph()
        elif isinstance(block, Paragraph):
            document.add_paragraph(_text(block.text))
    document.save(output)
    return output.getvalue()


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets an apostrophe. Numbers are left alone."""
    risky = isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell)
    return f"'{cell}" if risky and not re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", cell) else cell


def write_csv(frames: Iterable[pd.DataFrame], path: Path) -> None:
    """The frames end to end, under one header.

    Excel reads a CSV file as UTF-8 only if it starts with a byte order mark. A file that is all
    ASCII gets none, since it needs none and some other programs do not expect one.
    """
    is_ascii = True
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, frame in enumerate(frames):
            text = [name for name in frame if not pd.api.types.is_numeric_dtype(frame[name])]
            logical = [name for name in frame if pd.api.types.is_bool_dtype(frame[name])]
            safe = frame.copy()
            for name in text + logical:
                safe[name] = frame[name].map(
                    {True: "TRUE", False: "FALSE"} if name in logical else _inert
                )
            # With CRLF endings, the writer also quotes a cell that holds a lone carriage return.
            lines = safe.rename(columns=_inert).to_csv(
                index=False, header=number == 0, lineterminator="\r\n"
            )
            is_ascii &= lines.isascii()
            file.write(lines)
    if not is_ascii:
        with whole_file(path) as marked, path.open("rb") as source, marked.open("wb") as copy:
            copy.write(codecs.BOM_UTF8)
            shutil.copyfileobj(source, copy)


def write_rds(frame: pd.DataFrame, path: Path) -> None:
    import rdata

    def plain(column: pd.Series) -> pd.Series:
        if column.isna().all():
            return pd.Series(np.nan, column.index)
        if column.dtype in (object, "str", "string"):
            return column.astype(
                pd.StringDtype("python")
            )  # the only kind of text that rdata writes
        return column.astype(float) if pd.api.types.is_integer_dtype(column) else column

    columns = {name: plain(frame[name]) for name in frame}
    rdata.write_rds(path, pd.DataFrame(columns).set_axis(pd.RangeIndex(1, len(frame) + 1)))


_RTF_WIDTH = 14400  # twentieths of a point: ten inches
_HEAD = (
    r"{\rtf1\ansi\uc1\deff0{\fonttbl{\f0\fswiss Arial;}}"
    r"\landscape\paperw15840\paperh12240\margl720\margr720\margt720\margb720\fs16"
)
_RULE = r"\brdrs\brdrw10"


def _rtf_text(text: str) -> str:
    """Backslashes and braces go by number too, so that no label can become a command."""
    units = (unit for (unit,) in struct.iter_unpack("<h", printable(text).encode("utf-16-le")))
    return "".join(chr(x) if 32 <= x < 127 and chr(x) not in "\\{}" else rf"\u{x}?" for x in units)


def _rows(block: TextTable) -> Iterator[str]:
    edges = [round(_RTF_WIDTH * share) for share in itertools.accumulate(column_shares(block))]
    for number, texts in enumerate([block.header, *block.rows]):
        top, repeat, bold = (
            (rf"\clbrdrt{_RULE}", r"\trhdr", r"\b ") if number == 0 else ("", "", "")
        )
        bottom = rf"\clbrdrb{_RULE}" if number in (0, len(block.rows)) else ""
        yield rf"\trowd\trgaph80\trkeep{repeat}" + "".join(
            rf"{top}{bottom}\cellx{x}" for x in edges
        )
        start = r"\pard\intbl\sb30\sa30{" + bold
        yield "".join(start + _rtf_text(text) + r"}\cell" for text in texts) + r"\row"


def as_rtf(title: str, blocks: Sequence[Block]) -> str:
    lines = [_HEAD, r"\pard\sa120{\b\fs24 " + _rtf_text(title) + r"}\par"]
    for block in blocks:
        if isinstance(block, TextTable):
            lines += [*_rows(block), r"\pard\par"]
        elif isinstance(block, Paragraph):
            lines.append(rf"\pard\sa40 {_rtf_text(block.text)}\par")
    return "\n".join([*lines, "}"])
