"""Plots for an economic model: the lifetime curves, and the indirect hazard ratio over time."""

from typing import Any, cast

import numpy as np
from matplotlib.figure import Figure

from pymim.endpoints.survival.extrapolation import lifetime_curves, times_from_zero
from pymim.endpoints.survival.plots import curve_draws, subgroup_panels, time_label
from pymim.errors import InputError, opt
from pymim.estimands.effects import critical_value
from pymim.estimators.base import Estimation
from pymim.estimators.weighted import WeightedEstimation
from pymim.models.kaplan_meier import RiskSets
from pymim.report.figures import GREY, Plot, colour_of, legend_above, literal, panels, ratio_axis
from pymim.support.arrays import Array

_MOST_PERIODS, _EVENTS_A_PERIOD = 5, 15


def extrapolation_plot(result: Estimation) -> Figure:
    curves, times = lifetime_curves(result), times_from_zero(result.problem)
    (figure, axes), tail = subgroup_panels(result), (1 - result.problem.spec.conf_level) / 2
    for axis, subgroup in zip(axes, result.problem.estimand.subgroups, strict=False):
        for at, curve in enumerate(x for x in curves if x.subgroup == subgroup):
            mean = curve.draws.mean(axis=0)
            colour = colour_of(at)
            end = min(curve.data_end, times[-1])
            band = np.quantile(curve.draws, [tail, 1 - tail], axis=0)
            axis.fill_between(times, *band, color=colour, alpha=0.15, lw=0)
            seen, later = np.minimum(times, end), np.maximum(times, end)
            axis.plot(seen, np.interp(seen, times, mean), color=colour, label=literal(curve.arm))
            axis.plot(later, np.interp(later, times, mean), color=colour, linestyle="--")
            axis.plot(end, np.interp(end, times, mean), "o", color=colour, markersize=4)
        axis.plot([], [], color=GREY, linestyle="--", label="Beyond the data")
        axis.set(ylabel="Survival in the target", ylim=(0, 1.02), xlim=(0, times[-1]))
    legend_above(figure, axes[0])
    return figure


def _published_log_hazards(y: Array, edges: Array) -> tuple[Array, Array]:
    """In each period: the log of the rise in the cumulative hazard, and its variance."""
    survival, influence = RiskSets(y).curve(edges)
    rises = -np.diff(np.log(survival))
    return np.log(rises), (np.diff(influence / survival, axis=1) ** 2).sum(axis=0) / rises**2


def indirect_hazard_ratio_plot(result: Estimation) -> Figure:
    problem, comparison = result.problem, cast(Any, result.problem.comparison)
    patients = list(comparison.patients.values()) if comparison else []
    if not patients or isinstance(result, WeightedEstimation):
        raise InputError(
            f"This plot needs an outcome model, and {opt.comparator_data} or "
            f"{opt.comparator_curve} for one published study."
        )
    grid = cast(Any, problem.trial.endpoint).grid
    events = [y[(y[:, 1] == 1) & (y[:, 0] <= grid.horizon), 0] for y in patients]
    count = min(max(min(map(len, events)) // _EVENTS_A_PERIOD, 1), _MOST_PERIODS)
    inner = np.quantile(np.concatenate(events), np.arange(1, count) / count)
    ends = np.unique([0, *grid.times.searchsorted(inner), len(grid.times) - 1])
    edges, multiple = grid.times[ends], critical_value(problem.spec.conf_level, None)
    with np.errstate(all="ignore"):
        ours = np.log(-np.diff(np.log(curve_draws(result)[:, 0][..., ends])))
        (theirs, added), *anchor = (_published_log_hazards(y, edges) for y in patients)
        for logs, variances in anchor:
            ours, theirs, added = ours - ours[:, :1], theirs - logs, added + variances
    figure, (axis,) = panels(1, 6.4, 4.0)
    ours[~np.isfinite(ours)] = np.nan  # a normal draw of a curve may rise
    for arm in problem.estimand.active_arms:
        middle, colour = np.nanmean(ours[:, arm], axis=0) - theirs, colour_of(arm)
        reach = multiple * np.sqrt(np.nanvar(ours[:, arm], axis=0) + added)
        middle, low, high = (
            np.where(np.isfinite(reach), np.exp(middle + x), np.nan) for x in (0, -reach, reach)
        )
        label = literal(f"{problem.trial.arms[arm]} vs {comparison.comparator.label}")
        axis.hlines(middle, edges[:-1], edges[1:], color=colour, label=label)
        axis.fill_between(
            np.repeat(edges, 2)[1:-1],
            *np.repeat([low, high], 2, axis=1),
            color=colour,
            alpha=0.18,
            lw=0,
        )
    axis.axhline(1, color="black", linewidth=0.8, linestyle=":")
    axis.set(xlabel=time_label(result), ylabel="Marginal hazard ratio", xlim=(0, grid.horizon))
    ratio_axis(axis, "y")
    legend_above(figure, axis)
    return figure


PLOTS = {
    "indirect-hazard-ratio": Plot(
        indirect_hazard_ratio_plot,
        "Effects",
        "The hazard ratio against the comparator in each period, with its interval. Each period "
        "has about as many of the published events.",
    ),
    "extrapolation": Plot(
        extrapolation_plot,
        "Effects",
        "The curves for an economic model. Dots mark where the data end.",
    ),
}
