"""How results are shown: as JSON, as text for any terminal, and in brief for a notebook."""

import codecs
import json
import os
import re
import sys
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, ClassVar

from pymim.support.serialization import to_json

ERRORS = "pymim-plain"  # the name of the codec error handler
# Our own symbols that the Western European code page lacks.
_BEYOND_CP1252 = {
    "−": "-",
    "∞": "Inf",
    "≥": ">=",
    "≤": "<=",
    "≠": "!=",
    "→": "->",
    "←": "<-",
    "\u0304": "-bar",
}
_PLAIN = _BEYOND_CP1252 | {"–": "-", "—": "-", "…": "...", "±": "+/-", "×": "x", "²": "^2"}
_TO_CP1252 = str.maketrans(_BEYOND_CP1252)


def _stand_in(error: UnicodeError) -> tuple[str, int]:
    """A plain equivalent, a letter without its accent, or else an escape."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    letter = unicodedata.normalize("NFD", character).encode("ascii", "ignore").decode()
    escape = character.encode("ascii", "backslashreplace").decode()
    return _PLAIN.get(character) or letter or escape, error.start + 1


codecs.register_error(ERRORS, _stand_in)


def with_plain_symbols(text: str) -> str:
    return text.translate(_TO_CP1252)


def for_stdout(text: str) -> str:
    """Unchanged, unless printing it would raise."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, ERRORS).decode(encoding)


_MOST_ROWS = 10


@dataclass(frozen=True)
class Card:
    title: str
    rows: Sequence[tuple[str, str]] = ()  # labelled values
    note: str = ""

    def shown_rows(self) -> list[tuple[str, str]]:
        rest = len(self.rows) - _MOST_ROWS
        return [*self.rows[:_MOST_ROWS], ("…", f"{rest:,} more")] if rest > 0 else list(self.rows)


class Displayed:
    """A dataclass that inherits this needs `repr=False`."""

    def _card(self) -> Card:
        raise NotImplementedError

    def __repr__(self) -> str:
        card = self._card()
        details = [f"{label}: {value}" for label, value in card.shown_rows()]
        lines = [card.title, *details, *filter(None, [card.note])]
        # With control characters, a label could rewrite a terminal.
        text = "\n  ".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", x) for x in lines)
        return for_stdout(f"<{text}>")

    def _repr_html_(self) -> str:
        card, left = self._card(), 'style="text-align: left"'
        rows = "".join(
            f"<tr><th {left}>{escape(label)}</th><td {left}>{escape(value)}</td></tr>"
            for label, value in card.shown_rows()
        )
        table = f"<table>{rows}</table>" if rows else ""
        note = f"<p>{escape(card.note)}</p>" if card.note else ""
        # The classes keep a notebook from reading dollar signs as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><strong>{escape(card.title)}</strong></p>{table}{note}</div>"
        )


SCHEMA = 1
SEE_SUMMARY = "summary() has the details."
Document = dict[str, Any]
Folder = str | os.PathLike[str]


class Text(str):
    """Text that a notebook or prompt shows as it is, without quotes, and that prints anywhere."""

    def __str__(self) -> str:
        return for_stdout(self)

    __repr__ = __str__


def json_text(document: dict[str, Any]) -> str:
    """NaN is not JSON, and no result may hold one, so it raises."""
    return json.dumps(document, indent=2, allow_nan=False)


class Documented(Displayed, ABC):
    json_fields: ClassVar[tuple[str, ...]] = ()

    def to_dict(self) -> dict[str, Any]:
        """The JSON document."""
        return {"schema": SCHEMA} | {x: to_json(getattr(self, x)) for x in self.json_fields}

    @abstractmethod
    def summary(self) -> str: ...

    def to_json(self) -> str:
        return json_text(self.to_dict())

    def __str__(self) -> str:
        return for_stdout(self.summary())

    def _card(self) -> Card:
        """The document's single values, which hold its verdict."""
        rows = [
            (name, str(value))
            for name, value in self.to_dict().items()
            if name != "schema" and isinstance(value, str | int | float)
        ]
        return Card(type(self).__name__, rows, SEE_SUMMARY)


def format_number(value: float) -> str:
    """As R prints a number: 15 digits, in fixed or scientific form, whichever is narrower."""
    if abs(value) == float("inf"):
        return "Inf" if value > 0 else "-Inf"
    if value == 0:
        return "0"
    mantissa, _, exponent = f"{value:.14e}".partition("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    digits = len(mantissa.lstrip("-").replace(".", ""))
    fixed = f"{value:.{max(0, digits - 1 - int(exponent))}f}"
    scientific = f"{mantissa}e{exponent}"
    return fixed if len(fixed) <= len(scientific) else scientific


def in_words(items: Iterable[str], conjunction: str = "and") -> str:
    """Such as "a, b and c"."""
    *others, last = [*items] or [""]
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def capitalized(text: str) -> str:
    """Unlike `str.capitalize`, it leaves the other letters as they are."""
    return text[:1].upper() + text[1:]
