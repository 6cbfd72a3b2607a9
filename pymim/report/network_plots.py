"""Plots of several studies: their network, and each arm's observed against its fitted result."""

import itertools
from collections import Counter

import numpy as np
from matplotlib.figure import Figure

from pymim.errors import InputError, opt
from pymim.estimators.base import Estimation
from pymim.estimators.network import NetworkEstimation
from pymim.report.figures import BLUE, GREY, Plot, colour_of, legend_above, literal, panels

_MOST_NAMED = 60  # arms


def in_network(result: Estimation) -> NetworkEstimation:
    if not isinstance(result, NetworkEstimation):
        raise InputError(f"This plot needs {opt.network} or {opt.study_id}.")
    return result


def _diagram(result: Estimation) -> Figure:
    arms, treatments = in_network(result).summary.arms, result.problem.trial.arms
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(treatments)) / len(treatments)
    places = dict(zip(treatments, np.column_stack([np.cos(angles), np.sin(angles)]), strict=True))
    edges = [
        (frozenset((first.arm, second.arm)), first.is_published)
        for first, second in itertools.combinations(arms, 2)
        if first.study == second.study
    ]
    figure, (axis,) = panels(1, 6.4, 5.2)
    styles = {False: {"color": BLUE}, True: {"color": GREY, "linestyle": "--"}}
    for pair, count in Counter(pair for pair, _ in edges).items():
        start, end = (places[label] for label in sorted(pair, key=treatments.index))
        style = styles[(pair, False) not in edges]
        axis.plot(*np.column_stack([start, end]), linewidth=min(0.6 + 0.7 * count, 6), **style)
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        axis.text(*(0.58 * start + 0.42 * end), count, ha="center", va="center", bbox=box, size=8)
    sizes = {x: sum(arm.n for arm in arms if arm.arm == x) for x in treatments}
    for label, (x, y) in places.items():
        axis.scatter(x, y, 60 + 500 * sizes[label] / max(sizes.values()), "black", zorder=3)
        side = "center" if abs(x) < 0.2 else "left" if x > 0 else "right"
        text = f"{literal(label, 20)}\nn = {sizes[label]:,.0f}"
        axis.text(1.15 * x, 1.25 * y, text, ha=side, va="center", size=9)
    axis.plot([], [], label="With patient rows", **styles[False])
    axis.plot([], [], label="Published only", **styles[True])
    axis.set(xlim=(-1.8, 1.8), ylim=(-1.45, 1.45), aspect="equal")
    axis.axis("off")
    legend_above(figure, axis)
    return figure


def _fit(result: Estimation) -> Figure:
    arms = in_network(result).summary.arms
    figure, (axis,) = panels(1, 6.8, 1.4 + 0.24 * min(len(arms), _MOST_NAMED))
    rows = np.arange(len(arms))
    names = ("observed", "std_error", "fitted", "fitted_low", "fitted_high")
    observed, errors, fitted, low, high = ([getattr(arm, x) for arm in arms] for x in names)
    axis.errorbar(
        observed, rows - 0.15, xerr=2 * np.array(errors), fmt="o", color=colour_of(0),
        markersize=4, linewidth=0.9, label="Observed, with two SEs",
    )  # fmt: skip
    axis.hlines(rows + 0.15, low, high, color=colour_of(1), linewidth=0.9)
    axis.plot(fitted, rows + 0.15, "s", color=colour_of(1), markersize=4, label="Fitted")
    for at in rows[1:]:
        if arms[at].study != arms[at - 1].study:
            axis.axhline(at - 0.5, color=GREY, linewidth=0.4)
    shown = rows[:: -(-len(arms) // _MOST_NAMED)]
    axis.set_yticks(shown, [literal(f"{arms[x].study}: {arms[x].arm}", 60) for x in shown], size=8)
    timed = ", at a time chosen for each study" if arms[0].time else ""
    axis.set(xlabel=arms[0].measure.capitalize() + timed, ylim=(len(arms) - 0.5, -0.5))
    legend_above(figure, axis)
    return figure


PLOTS = {
    "network": Plot(
        _diagram,
        "Patients",
        "The network. A line joins treatments that were compared, with the number of studies.",
    ),
    "network-fit": Plot(
        _fit,
        "Model checks",
        "Each arm's observed and fitted result. A gap points to heterogeneity or inconsistency, "
        "which cannot show in a comparison that is made only once.",
    ),
}
