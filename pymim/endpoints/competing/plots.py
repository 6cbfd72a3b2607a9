"""Plots of competing risks."""

from functools import partial
from typing import Any, cast

import numpy as np
from matplotlib.figure import Figure

from pymim.endpoints.competing.incidence import AalenJohansen, summed_values
from pymim.endpoints.competing.sections import incidence_bands
from pymim.endpoints.survival import plots as survival_plots
from pymim.endpoints.survival.base import TimeToEvent
from pymim.endpoints.survival.model import kinks_of
from pymim.estimators.base import Estimation
from pymim.report import plots
from pymim.report.figures import GREY, Plot, colour_of, legend_above, literal, panels
from pymim.support.arrays import Array

_MOST_SUBGROUPS, _MOST_ROWS = 6, 2000


def _endpoint(result: Estimation) -> TimeToEvent:
    return cast(TimeToEvent, result.problem.trial.endpoint)


def _cause_panels(
    result: Estimation, subgroups: list[str | None], end: float
) -> tuple[Figure, Any]:
    """With axes by subgroup and cause."""
    problem, causes = result.problem, _endpoint(result).modelled
    figure, axes = panels(len(subgroups) * len(causes), 4.4, 3.6, across=min(len(causes), 3))
    titles = ((x.name, group) for group in subgroups for x in causes)
    for axis, (cause, group) in zip(axes, titles, strict=True):
        where = "" if group is None else f", {problem.labels.level(problem.spec.by, group)}"
        axis.set_title(literal(f"Cause: {cause}{where}", 40), fontsize=10)
        axis.set(xlabel=survival_plots.time_label(result), xlim=(0, end))
        axis.set_ylabel("Cumulative incidence")
    return figure, np.reshape(np.array(axes, dtype=object), (-1, len(causes)))


def _draw_observed(status: Array, result: Estimation, axes: Any, end: float, **style: Any) -> None:
    endpoint = _endpoint(result)
    for arm, members in enumerate(result.problem.trial.members):
        fit = AalenJohansen(endpoint.y[:, 0], status, 1.0 * members)
        last, times = min(end, fit.sets.end), fit.sets.times[fit.sets.times <= end]
        for cause, axis in enumerate(axes, 1):
            steps = np.cumsum([0, *fit.jumps(cause)[: len(times)], 0])
            axis.step([0, *times, last], steps, where="post", color=colour_of(arm), **style)


def _share_heights(axes: Any) -> None:
    top = min(max(axis.get_ylim()[1] for axis in axes.flat), 1.02)
    for axis in axes.flat:
        axis.set_ylim(0, top)


def curves_plot(status: Array, result: Estimation) -> Figure:
    grid, (estimate, _, low, high) = _endpoint(result).grid, incidence_bands(result)
    subgroups = list(result.problem.estimand.subgroups[:_MOST_SUBGROUPS])
    figure, axes = _cause_panels(result, subgroups, grid.horizon)
    for (group, cause), axis in np.ndenumerate(axes):
        for arm, label in enumerate(result.problem.trial.arms):
            at, colour = (group, arm, cause), colour_of(arm)
            axis.fill_between(grid.times, low[at], high[at], color=colour, alpha=0.18, lw=0)
            axis.plot(
                grid.times,
                estimate[at],
                color=colour,
                label=literal(result.problem.arm_label(label)),
            )
    if subgroups == [None]:
        _draw_observed(status, result, axes[0], grid.horizon, linewidth=0.8, linestyle=":")
        axes[0, 0].plot([], [], color=GREY, linestyle=":", label="Aalen–Johansen, in the trial")
    _share_heights(axes)
    legend_above(figure, axes[0, 0])
    return figure


def aalen_johansen_plot(status: Array, result: Estimation) -> Figure:
    endpoint, fits = _endpoint(result), list(plots.arm_fits(result))
    end = max(endpoint.y[:, 0].max(), endpoint.time)
    grid = endpoint.grid_to(end, kinks_of(result.problem.first_stage.regressions))
    figure, axes = _cause_panels(result, [None], end)
    _draw_observed(status, result, axes[0], end, linewidth=1)
    for arm, label in enumerate(result.problem.trial.arms):
        own = [
            (x.regression.family.in_arm(arm), x.means[:, :: -(-len(x.y) // _MOST_ROWS)], x.aux)
            for x in fits
            if x.arm == arm
        ]
        curves = summed_values(grid, own, None).mean(axis=0)[2:] / own[0][1].shape[1]
        for axis, curve in zip(axes[0], curves.reshape(len(own), -1), strict=True):
            axis.plot(grid.times, curve, color=colour_of(arm), linestyle="--")
        axes[0, 0].plot(
            [], [], color=colour_of(arm), label=literal(result.problem.arm_label(label))
        )
    axes[0, 0].plot([], [], color=GREY, linestyle="--", label="Fitted")
    for axis in axes[0]:
        axis.axvline(endpoint.time, color=GREY, linewidth=0.8, linestyle=":", label="Horizon")
    _share_heights(axes)
    legend_above(figure, axes[0, 0])
    return figure


def plots_of(status: Array) -> dict[str, Plot]:
    return {
        "curves": Plot(
            partial(curves_plot, status),
            "Effects",
            "Each cause's cumulative incidence in the target, with pointwise intervals. Any dotted "
            "steps are the trial's own patients, without adjustment.",
        ),
        "aalen-johansen": Plot(
            partial(aalen_johansen_plot, status),
            "Model checks",
            "Aalen–Johansen curves, and the model's curves for the same patients, which should "
            "follow them.",
        ),
        "residuals": survival_plots.PLOTS["residuals"],
    }
