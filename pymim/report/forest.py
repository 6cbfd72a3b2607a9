"""The forest plot."""

import math
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

from pymim.outcomes.measures import MEASURES
from pymim.report.blocks import rounded
from pymim.report.cautions import SUBGROUPS_CAUTION, assumes_equal_subgroups
from pymim.report.effect_rows import NOTES, all_rows, cox_words
from pymim.report.figures import BLUE, GREY, ORANGE, literal, make_room, panels, ratio_axis
from pymim.report.fit_blocks import shows_cox
from pymim.report.forest_labels import better_on, patients, side_labels
from pymim.results.findings import Findings
from pymim.support.display import Document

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
    row: Document
    colour: str = BLUE
    n: str = ""


def wrapped(text: str, width: int = _LABEL_WIDTH) -> str:
    return literal(text, width)


def interval_text(row: Document) -> str:
    if row.get("ratio_high"):
        places = max(2, 1 - math.floor(math.log10(row["ratio_low"] or 1e-9)))
        figures = [
            f"{row[name]:.{min(places, 6)}f}" for name in ("ratio", "ratio_low", "ratio_high")
        ]
    else:
        figures = [
            rounded(row[x], 10 * row["std_error"]) for x in ("estimate", "conf_low", "conf_high")
        ]
    return "{} ({} to {})".format(*figures).replace("-", "−")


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
    is_ratio = all(line.row.get("ratio_high") and line.row["ratio_low"] for line in lines)
    names = (
        ("ratio", "ratio_low", "ratio_high") if is_ratio else ("estimate", "conf_low", "conf_high")
    )
    for at, line in enumerate(lines):
        positions.append(y := sum(sizes[:at]) + sizes[at] / 2)
        estimate, *ends = (line.row[name] for name in names)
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
    axis.set_xlabel(
        wrapped(
            title + " (log scale)" * (not is_ratio and MEASURES[lines[0].row["scale"]].is_ratio), 52
        ),
        fontsize=9,
    )


def add_note(axis: Any, text: str) -> None:
    """Under the axis's label, where it stays with the plot."""
    axis.set_xlabel(f"{axis.get_xlabel()}\n{wrapped(text, 64)}", fontsize=9)
    make_room(axis.figure, ["\n" + wrapped(text, 64)])


def forest_plot(result: Findings, better: str | None = None) -> Figure:
    spec, trial, document = result.problem.spec, result.problem.trial, result.to_dict()
    rows = all_rows(document)
    shown = []
    for outcome, scale in ((o, scale) for o in trial.outcomes for scale in o.scales):
        lines = [
            Line(
                row["contrast"]
                + (f", {spec.by} = {row['subgroup']}" if row.get("subgroup") else "")
                + NOTES[kind],
                row,
                _COLOURS.get(kind, BLUE),
                patients(document, kind, row),
            )
            for kind, row in rows
            if (row["outcome"], row["scale"]) == (outcome.name, scale.name)
            and not (kind == "population" and result.overall)
        ]
        words = trial.words_for(outcome, scale)
        shown.append(
            (
                lines[:_MOST_ROWS],
                f"{outcome.name}: {words.removeprefix('log ')}, with {100 * spec.conf_level:g}% "
                "interval",
                side_labels(
                    document,
                    [line.row for line in lines],
                    better_on(scale, bool(outcome.grid), better),
                ),
            )
        )
    tallest = max(
        0.34 * sum(heights(lines)) + 0.14 * max(wrapped(x, _SIDE_WIDTH).count("\n") for x in sides)
        for lines, _, sides in shown
    )
    figure, axes = panels(len(shown), 8.0, 1.3 + tallest, across=1)
    for axis, panel in zip(axes, shown, strict=True):
        draw_forest(axis, *panel)
    if shows_cox(document):
        add_note(axes[-1], f"Hazard ratios of observed patients: {cox_words(spec.ties)}.")
    if assumes_equal_subgroups(document):
        add_note(axes[-1], SUBGROUPS_CAUTION)
    return figure
