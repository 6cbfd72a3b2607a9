"""The forest plot."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

from pymim.estimands.measures import Scale
from pymim.report.cautions import SUBGROUPS_CAUTION, assumes_equal_subgroups
from pymim.report.effects import NOTES, Row, all_rows, compared_arms, interval_text, interval_title
from pymim.report.estimand import arm_words
from pymim.report.figures import BLUE, GREY, ORANGE, literal, make_room, panels, ratio_axis
from pymim.report.record import Record

_MOST_ROWS, _LABEL_WIDTH, _SIDE_WIDTH = 60, 38, 22
_COLOURS = {
    "indirect": ORANGE,
    "unanchored": ORANGE,
    "overall": "black",
    "published": "black",
    "naive": GREY,
    "unadjusted": GREY,
}


@dataclass(frozen=True)
class Line:
    label: str
    row: Row
    colour: str = BLUE
    n: str = ""


def wrapped(text: str, width: int = _LABEL_WIDTH) -> str:
    return literal(text, width)


def heights(lines: list[Line]) -> list[float]:
    return [
        0.55 + 0.45 * max(wrapped(line.label).count("\n") + 1, 2 * bool(line.n)) for line in lines
    ]


def _figures(line: Line) -> str:
    return interval_text(line.row) + (f"\nn = {literal(line.n)}" if line.n else "")


def _label_sides(axis: Any, sides: tuple[str, str], null: int) -> None:
    """Above the ends of the axis, which is widened so that each end is on its own side."""
    scale = axis.xaxis.get_transform()
    low, high, middle = scale.transform([*axis.get_xlim(), null])
    margin = 0.2 * (high - low)
    axis.set_xlim(
        scale.inverted().transform([min(low, middle - margin), max(high, middle + margin)])
    )
    for place, words in (("left", f"← {sides[0]}"), ("right", f"{sides[1]} →")):
        axis.set_title(wrapped(words, _SIDE_WIDTH), loc=place, fontsize=8)


def draw_forest(
    axis: Any, lines: list[Line], title: str, sides: tuple[str, str] | None = None
) -> None:
    """Ratios are drawn as ratios, on a logarithmic axis."""
    sizes, positions = heights(lines), []
    is_ratio = all(line.row.ratios for line in lines)
    for at, line in enumerate(lines):
        positions.append(y := sum(sizes[:at]) + sizes[at] / 2)
        estimate, *ends = line.row.ratios if is_ratio else line.row.figures
        axis.plot(ends, [y, y], color=line.colour, linewidth=2)
        axis.plot(estimate, y, "s", color=line.colour)
    axis.axvline(int(is_ratio), color="black", linewidth=0.8, linestyle=":")
    axis.set_yticks(positions, [wrapped(line.label) for line in lines], fontsize=9)
    axis.set_ylim(sum(sizes) + 0.1, -0.1)
    numbers = axis.secondary_yaxis("right")
    numbers.set_yticks(positions, [_figures(line) for line in lines], fontsize=9)
    numbers.spines["right"].set_visible(False)
    numbers.tick_params(length=0)
    if is_ratio:
        axis.set_xscale("log")
    if sides:
        _label_sides(axis, sides, int(is_ratio))
    if is_ratio:
        ratio_axis(axis, "x")
    else:
        axis.locator_params(axis="x", nbins=5)
    if not is_ratio and lines[0].row.scale.is_ratio:
        title += " (log scale)"
    axis.set_xlabel(wrapped(title, 52), fontsize=9)


def add_note(axis: Any, text: str) -> None:
    """Under the axis's label, where it stays with the plot."""
    axis.set_xlabel(f"{axis.get_xlabel()}\n{wrapped(text, 64)}", fontsize=9)
    make_room(axis.figure, ["\n" + wrapped(text, 64)])


def patients(record: Record, row: Row) -> str:
    """The number behind a row; for an indirect comparison, the trial's and then the published."""
    own, published, pair = record.data.index.arms, record.comparator, compared_arms(record, row)
    if (
        row.subgroup or not pair
    ):  # a subgroup is a part of the target, and the whole trial is fitted
        return ""
    if not published or row.kind not in ("published", "naive", published.row_kind):
        return f"{own[pair[0]] + own[pair[1]]:,}"
    sizes = [arm.n or 0 for arm in published.arms]
    theirs = f"{sum(sizes):,.0f}" if sizes and all(sizes) else ""
    if row.kind == "published" or not theirs:
        return theirs
    control = own[str(record.settings.reference)] if published.uses_control_arm else 0
    return f"{own[pair[0]] + control:,} + {theirs}"


def side_labels(
    pairs: Sequence[Sequence[str]], scale: Scale, better: str | None
) -> tuple[str, str]:
    """Left, then right, from each row's two arms. An arm is named only if it is in every row.
    `better` is said of the risk, mean or hazard."""
    names = [{pair[place] if pair else "" for pair in pairs} for place in (0, 1)]
    first, second = (
        (own.pop() if len(own) == 1 else "") or f"the arm named {place}"
        for own, place in zip(names, ("first", "second"), strict=True)
    )
    if better is None:
        return f"Lower with {first}", f"Higher with {first}"
    left, right = (first, second) if (better == "lower") != scale.is_reversed else (second, first)
    return f"Favours {left}", f"Favours {right}"


def forest_plot(record: Record, better: str | None = None) -> Figure:
    settings, shown = record.settings, []
    by_measure: dict[tuple[str, Scale], list[Line]] = {}
    for row in all_rows(record):
        subgroup = f", {settings.by} = {row.subgroup}" if row.subgroup else ""
        line = Line(
            row.contrast + subgroup + NOTES[row.kind],
            row,
            _COLOURS.get(row.kind, BLUE),
            patients(record, row),
        )
        if not (row.kind == "population" and record.overall):
            by_measure.setdefault((row.outcome, row.scale), []).append(line)
    for (outcome, scale), lines in by_measure.items():
        pairs = [
            [arm_words(settings.treatment, x) for x in compared_arms(record, line.row)]
            for line in lines
        ]
        title = f"{outcome}: {scale.natural_words}, with {interval_title(settings)}"
        shown.append((lines[:_MOST_ROWS], title, side_labels(pairs, scale, better)))
    tallest = max(
        0.34 * sum(heights(lines)) + 0.14 * max(wrapped(x, _SIDE_WIDTH).count("\n") for x in sides)
        for lines, _, sides in shown
    )
    figure, axes = panels(len(shown), 8.0, 1.3 + tallest, across=1)
    for axis, panel in zip(axes, shown, strict=True):
        draw_forest(axis, *panel)
    for note in record.sections.plot_notes(record):
        add_note(axes[-1], note)
    if assumes_equal_subgroups(record):
        add_note(axes[-1], SUBGROUPS_CAUTION)
    return figure
