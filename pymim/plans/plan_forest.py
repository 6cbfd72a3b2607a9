"""One forest plot of a whole plan, with a panel for each scale."""

from matplotlib.figure import Figure

from pymim.outcomes.measures import MEASURES
from pymim.plans.results_table import result_rows, row_label
from pymim.report.cautions import assumes_equal_subgroups
from pymim.report.figures import finished, panels
from pymim.report.forest import Line, draw_forest, heights
from pymim.report.forest_labels import better_on, patients, worded_sides
from pymim.support.display import Document


def _sides(rows: list[Document], better: str | None) -> tuple[str, str]:
    names = [{row[f"{side}_arm"] for row in rows} for side in ("active", "control")]
    active, control = (own.pop() if len(own) == 1 else None for own in names)
    return worded_sides(active, control, better)


def plan_forest(entries: list[Document]) -> Figure:
    by_panel: dict[tuple[str, str, str | None], list[Line]] = {}
    listed = [(entry, list(result_rows(entry))) for entry in entries]
    contrasts = {row["contrast"] for _, rows in listed for row in rows}
    for entry, rows in listed:
        for row in rows:
            is_plain = len(contrasts) == 1 and not row["subgroup"] and row["kind"] == "direct"
            label = entry["name"] + ("" if is_plain else f": {row_label(row, entry)}")
            if row["subgroup"] and assumes_equal_subgroups(entry["record"]):
                label += " (no interaction in the model)"
            size = patients(entry["record"], row["kind"], row)
            is_timed = bool(entry["record"]["baselines"])
            better = better_on(MEASURES[row["scale"]], is_timed, entry["better"])
            key = (row["outcome"], row["measure"].removesuffix(" (% points)"), better)
            by_panel.setdefault(key, []).append(Line(label, row, n=size))
    sizes = [sum(heights(lines)) + 0.6 for lines in by_panel.values()]
    figure, axes = panels(len(sizes), 9.0, 0.95 + 0.34 * sum(sizes) / len(sizes), across=1)
    axes[0].get_gridspec().set_height_ratios(sizes)
    for axis, ((outcome, measure, better), lines) in zip(axes, by_panel.items(), strict=True):
        draw_forest(
            axis,
            lines,
            f"{outcome}: {measure.lower()}",
            sides=_sides([x.row for x in lines], better),
        )
    return finished(figure)
