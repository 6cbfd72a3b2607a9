"""What all figures share. They are made without pyplot, so they need no screen and keep no
state."""

import io
import warnings
from typing import Any

from matplotlib import ticker
from matplotlib.figure import Figure

from pymim.report.blocks import printable

BLUE, ORANGE, GREY, RED = "#1f5c99", "#d9822b", "#7b8594", "#c62828"
PALETTE = (BLUE, ORANGE, "#2e8b6b", "#8e5aa8", GREY)


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows it without pyplot's help."""
        return rendered(self)


def panels(count: int, width: float, height: float, across: int = 3) -> tuple[Figure, list[Any]]:
    """`width` and `height` are those of one panel, in inches."""
    columns = min(count, across)
    rows = -(-count // columns)
    figure = _Figure((width * columns, height * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, at + 1) for at in range(count)]
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def ratio_axis(axis: Any, which: str) -> None:
    """A logarithmic scale, marked with round ratios."""
    getattr(axis, f"set_{which}scale")("log")
    low, high = getattr(axis, f"get_{which}lim")()
    marks = getattr(axis, f"{which}axis")
    if high / low < 4:
        marks.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    else:
        marks.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high / low < 300 else (1,)))
    marks.set_major_formatter("{x:g}")
    marks.set_minor_locator(ticker.NullLocator())


def literal(text: str, most: int = 48) -> str:
    """A user's text for a label, where matplotlib would read dollar signs as mathematics."""
    shown = text if len(text) <= most else text[: most - 1] + "…"
    return printable(shown).replace("$", r"\$")


def rendered(figure: Figure, kind: str = "png", dpi: int = 110) -> bytes:
    from matplotlib import rc_context

    output = io.BytesIO()
    # Journals ask for TrueType fonts, and without a date the same figure gives the same bytes.
    with warnings.catch_warnings(), rc_context({"pdf.fonttype": 42}):
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(
            output, format=kind, dpi=dpi, metadata={"CreationDate": None} if kind == "pdf" else None
        )
    return output.getvalue()
