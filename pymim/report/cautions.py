"""Shows warnings about the result apart from notes on how the data were read."""

import functools
import tomllib
from collections.abc import Iterable, Sequence
from pathlib import Path

from pymim.errors import Notice
from pymim.report.blocks import Block, Heading, Paragraph


@functools.cache
def statements() -> dict[str, dict[str, str]]:
    """The sentence for each code, under "warnings" or "notes"."""
    return tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))


def is_note(code: str) -> bool:
    return code in statements()["notes"]


def title_of(code: str) -> str:
    return f"{'Note' if is_note(code) else 'Warning'} [{code}]"


def warning_blocks(notices: Iterable[Notice]) -> list[Block]:
    """The full messages, with the warnings first."""
    return [
        Paragraph(f"{title_of(x.code)}: {x.message}", "" if is_note(x.code) else "warning")
        for x in sorted(notices, key=lambda x: is_note(x.code))
    ]


def cautions(notices: Sequence[Notice]) -> list[str]:
    """A sentence for each kind of warning. One with a code of its own keeps its message."""
    known, codes = statements()["warnings"], {x.code for x in notices}
    others = (x.message for x in notices if x.code not in known and not is_note(x.code))
    return [*(text for code, text in known.items() if code in codes), *others]


def reading_notes(notices: Sequence[Notice]) -> list[str]:
    codes = {x.code for x in notices}
    return [text for code, text in statements()["notes"].items() if code in codes]


def caution_blocks(notices: Sequence[Notice]) -> list[Block]:
    if not (texts := cautions(notices)):
        return []
    return [
        Heading("Cautions"),
        *(Paragraph(text, "warning") for text in texts),
        Paragraph("The technical details are under Diagnostics."),
    ]


def note_blocks(notices: Sequence[Notice]) -> list[Block]:
    notes = [Paragraph(x.message) for x in notices if is_note(x.code)]
    return [Heading("Notes on how the data were read", 3), *notes] if notes else []
