"""Writes reports as HTML, and data frames as CSV and RDS. Users' text stays text."""

import base64
import codecs
import re
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymim.report.blocks import (
    TONES,
    Block,
    is_numeric,
    label_span,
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
        label_span=label_span,
        numeric=lambda rows: [is_numeric(column) for column in zip(*rows, strict=True)],
        encode=lambda png: base64.b64encode(png).decode(),
    )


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
