"""Reconstructed patients' Kaplan–Meier curves, over the points that they came from."""

import numpy as np
from matplotlib.figure import Figure

from pymim.published.curves.digitized import Reconstruction
from pymim.report.figures import GREY, colour_of, draw_steps, literal, panels

_MOST_COLUMNS = 16  # of numbers at risk, beyond which they would run together


def overlay(reconstruction: Reconstruction) -> Figure:
    fits, rows = reconstruction.fits, 2 * len(reconstruction.arms)
    height = rows * max(literal(f"{label}, reconstructed", 36).count("\n") + 1 for label in fits)
    figure, (axis, table) = panels(2, 7.6, 2.3 + 0.12 * height, across=1)
    axis.get_subplotspec().get_gridspec().set_height_ratios([18, height])
    lines = []
    names: list[str] = []
    for number, (label, y) in enumerate(reconstruction.arms.items()):
        fit, colour = fits[label], colour_of(number)
        axis.plot(*fit.points.T, "o", color=colour, markersize=3.5, alpha=0.3, markeredgewidth=0)
        lines.append(draw_steps(axis, y, color=colour, linewidth=1))
        shown = slice(None, None, -(-len(fit.times) // _MOST_COLUMNS))
        numbers = {"published": fit.published_at_risk, "reconstructed": fit.reconstructed_at_risk}
        for kind, sizes in numbers.items():
            for time, size in zip(fit.times[shown], sizes[shown], strict=True):
                table.text(
                    time, len(names), str(size), ha="center", va="center", size=8, color=colour
                )
            names.append(literal(f"{label}, {kind}", 36))
    end = np.max([max(fit.points[:, 0].max(), fit.times[-1]) for fit in fits.values()])
    axis.set(xlabel="Time", ylabel="Survival", xlim=(-end / 100, end * 1.02), ylim=(0, 1.02))
    lines += axis.plot([], [], "o", color=GREY, markersize=3.5, alpha=0.5)
    axis.legend(lines, [*map(literal, fits), "Digitized points"], frameon=False, fontsize=9)
    table.set(xlim=axis.get_xlim(), ylim=(rows - 0.5, -0.5), xticks=[])
    table.set_yticks(range(rows), names, fontsize=8)
    table.set_title("Number at risk", fontsize=9, loc="left")
    table.tick_params(length=0, pad=16)
    table.spines[:].set_visible(False)
    return figure
