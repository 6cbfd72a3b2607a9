"""Lays blocks out as one self-contained web page. All text is escaped, and no script may run."""

import base64
from collections.abc import Sequence
from pathlib import Path

import jinja2

from pymim.report.blocks import TONES, Block, is_numeric, printable


def as_html(title: str, blocks: Sequence[Block]) -> str:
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
