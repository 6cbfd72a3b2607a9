"""The short form of a result, for a prompt and for a notebook."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

from pymim.support.terminal import for_stdout

_MOST_ROWS = 10


@dataclass(frozen=True)
class Card:
    title: str
    rows: Sequence[tuple[str, str]] = ()  # labelled values
    note: str = ""

    def shown_rows(self) -> list[tuple[str, str]]:
        rest = len(self.rows) - _MOST_ROWS
        return [*self.rows[:_MOST_ROWS], *[("…", f"{rest:,} more")] * (rest > 0)]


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
