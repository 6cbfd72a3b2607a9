"""What all figures share. They are made without pyplot, so need no screen and keep no state."""

import contextlib
import functools
import io
import textwrap
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import font_manager, ft2font, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from pymim.errors import InputError, PymimWarning
from pymim.estimators.base import Estimation
from pymim.models.kaplan_meier import RiskSets
from pymim.report.blocks import printable
from pymim.support.arrays import Array

BLUE = "#1f5c99"
ORANGE = "#d9822b"
GREY = "#7b8594"
RED = "#c62828"
PALETTE = (BLUE, ORANGE, "#2e8b6b", "#8e5aa8", GREY)
_MOST_LINES, _MOST_MARKS = 12, 2000
_LINE_HEIGHT = 11  # points
_given_axes: ContextVar[list[Any] | None] = ContextVar("given_axes", default=None)


@dataclass(frozen=True)
class Plot:
    """A kind of plot. `heading` is the section of the report in which it appears."""

    draw: Callable[[Estimation], Figure]
    heading: str
    caption: str


def colour_of(arm: int) -> str:
    return PALETTE[arm % len(PALETTE)]


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows it without pyplot's help."""
        return rendered(self)


@contextmanager
def drawing_on(ax: Any) -> Iterator[None]:
    """Within it, `panels` gives the user's axes, if there are any."""
    axes = None if ax is None else list(np.ravel(np.asarray(ax, dtype=object)))
    if axes and not all(isinstance(axis, Axes) for axis in axes):
        raise InputError("`ax` must be a matplotlib Axes, or a sequence of them.")
    token = _given_axes.set(axes)
    try:
        yield
    finally:
        _given_axes.reset(token)


def finished(figure: Figure) -> Figure:
    """With fonts for all its labels. In a user's figure, only the axes given are touched."""
    add_fallback_fonts(_given_axes.get() or [figure])
    return figure


def owns_figure() -> bool:
    """A user's figure keeps its size and layout, and gains nothing outside the axes given."""
    return _given_axes.get() is None


def make_room(figure: Figure, labels: list[str]) -> None:
    """Grows by the lines that wrapping added to labels which stand one above another."""
    if owns_figure():
        figure.set_figheight(figure.get_figheight() + 0.17 * "".join(labels).count("\n"))


def legend_above(figure: Figure, axis: Any, title: str | None = None) -> None:
    """Off the data, in as many columns as fit."""
    handles, labels = axis.get_legend_handles_labels()
    style: dict[str, Any] = {"title": title or None, "frameon": False, "fontsize": 9}
    if not owns_figure():
        axis.legend(handles, labels, **style)
        return
    longest = max((len(line) for label in labels for line in label.splitlines()), default=0)
    across = min(max(int(13 * figure.get_figwidth() / (longest + 8)), 1), len(labels) or 1)
    if sum(len(label) + 8 for label in labels) < 12 * figure.get_figwidth():
        across = len(labels) or 1
    figure.legend(handles, labels, loc="outside upper center", ncols=across, **style)
    make_room(figure, [label + "\n" for label in labels[across::across]])


def panels(count: int, width: float, height: float, across: int = 3) -> tuple[Figure, list[Any]]:
    """`width` and `height` are those of one panel, in inches."""
    if (given := _given_axes.get()) is not None:
        if len(given) != count:
            raise InputError(
                f"This plot has {count} panel{'s' if count > 1 else ''}, but `ax` has "
                f"{len(given)}. Give one Axes for each, as from plt.subplots({count})."
            )
        return given[0].figure.figure, given  # the whole figure, even from a subfigure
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
    """A user's text for a label, in lines of `most` characters. Matplotlib would read its dollar
    signs as mathematics."""
    lines = textwrap.wrap(printable(text), most)
    if len(lines) > _MOST_LINES:  # labels that start alike differ at the end
        lines[_MOST_LINES - 4 : -3] = ["…"]
    return "\n".join(lines).replace("$", r"\$")


def rendered(figure: Figure, kind: str = "png", dpi: int = 110) -> bytes:
    from matplotlib import rc_context

    output = io.BytesIO()
    add_fallback_fonts([figure])
    # Journals ask for TrueType fonts, and without a date the same figure gives the same bytes.
    with warnings.catch_warnings(), rc_context({"pdf.fonttype": 42}):
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(
            output, format=kind, dpi=dpi, metadata={"CreationDate": None} if kind == "pdf" else None
        )
    return output.getvalue()


@functools.cache
def _characters(path: str) -> frozenset[str]:
    with contextlib.suppress(OSError, RuntimeError):  # a damaged or unsupported font
        return frozenset(map(chr, ft2font.FT2Font(path).get_charmap()))
    return frozenset()


def _installed() -> dict[str, str]:
    """A file for each family, with sans-serif ones first. Last Resort draws only placeholders."""
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda x: ("Sans" not in x.name, x.name))
    return {x.name: x.fname for x in fonts if "lastresort" not in x.name.lower().replace(" ", "")}


@functools.cache
def _fallbacks(lacking: frozenset[str]) -> tuple[list[str], bool]:
    """The families that have these characters, and whether they have them all."""
    families = []
    for family, path in _installed().items():
        if found := lacking & _characters.__wrapped__(path):
            families.append(family)
            if not (lacking := lacking - found):
                break
    return families, not lacking


def add_fallback_fonts(artists: Iterable[Artist]) -> None:
    texts = [x for artist in artists for x in artist.findobj(Text) if not x.get_text().isascii()]
    lacking = frozenset(
        character
        for text in texts
        for character in set(text.get_text())
        - _characters(font_manager.findfont(text.get_fontproperties()))
        if character.isprintable()
    )
    if not lacking:
        return
    families, is_complete = _fallbacks(lacking)
    for text in texts:
        text.set_fontfamily([*dict.fromkeys([*text.get_fontfamily(), *families])])
    if not is_complete:
        warnings.warn(
            "No installed font has every character of the labels, so the plots show some as boxes. "
            "Install one that does, such as Noto Sans CJK, and delete matplotlib's font cache, "
            "fontlist-*.json; or use other labels.",
            PymimWarning,
            stacklevel=1,
        )


def draw_steps(axis: Any, y: Array, weights: Array | None = None, **style: Any) -> Any:
    """A Kaplan–Meier curve, with a mark at each censored time. Gives its line."""
    sets = RiskSets(y, weights)
    times = np.concatenate([[0], sets.times, [sets.end]])
    (line,) = axis.step(times, sets.survival_at(times), where="post", **style)
    censored = np.unique(y[~sets.is_event & (sets.weights > 0), 0])
    censored = censored[:: 1 + len(censored) // _MOST_MARKS]
    heights, color = sets.survival_at(censored), line.get_color()
    axis.scatter(censored, heights, 22, color, marker="|", linewidths=0.7)
    return line


def draw_at_risk(axis: Any, arms: Sequence[tuple[str, Array, str]], below: Any = None) -> None:
    """The numbers at risk at the axis's ticks, from each arm's label, times and colour. They go
    under the axis, or in the axes `below`."""
    start, end = axis.get_xlim()
    ticks = [tick for tick in axis.get_xticks() if start <= tick <= end]
    axis.set_xticks(ticks)
    place, edge, drop = (axis, 0, 42.0) if below is None else (below, 1, 0.0)
    if below is not None:
        below.set_xlim(start, end)
        below.axis("off")

    def write(text: str, time: float, offset: float, **style: Any) -> None:
        place.annotate(
            text, (time, edge), (offset, -drop), xycoords=("data", "axes fraction"),
            textcoords="offset points", va="top", size=8, annotation_clip=False, **style,
        )  # fmt: skip

    write("Number at risk", start, 0, weight="bold")
    drop += _LINE_HEIGHT
    for label, times, colour in arms:
        write(name := literal(label, 24), start, -16, ha="right", color=colour)
        for tick in ticks:
            write(str((times >= tick).sum()), tick, 0, ha="center", color=colour)
        drop += _LINE_HEIGHT * (1 + name.count("\n"))


def at_risk_height(labels: Iterable[str]) -> float:
    """In inches, of what `draw_at_risk` draws."""
    return _LINE_HEIGHT * (2 + sum(1 + literal(x, 24).count("\n") for x in labels)) / 72
