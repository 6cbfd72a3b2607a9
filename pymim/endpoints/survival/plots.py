"""Plots of a time to an event."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from matplotlib.figure import Figure

from pymim.endpoints.survival.checks import cox_counterpart
from pymim.endpoints.survival.curves import TimeGrid, time_grid
from pymim.endpoints.survival.model import SurvivalFamily, family_in, kinks_of
from pymim.endpoints.survival.sections import curve_bands
from pymim.errors import EstimationError, InputError
from pymim.estimands.arms import ArmFit
from pymim.estimands.effects import critical_value
from pymim.estimands.estimand import AgainstPublishedArm
from pymim.estimators.base import Estimation
from pymim.estimators.registry import estimator_of
from pymim.estimators.weighted import WeightedEstimation
from pymim.models.model_check import p_words
from pymim.report import plots
from pymim.report.figures import (
    GREY,
    Plot,
    at_risk_height,
    colour_of,
    draw_at_risk,
    draw_steps,
    legend_above,
    literal,
    owns_figure,
    panels,
    ratio_axis,
)
from pymim.report.network_plots import in_network
from pymim.support.arrays import Array
from pymim.support.randomness import Stream, generator

if TYPE_CHECKING:
    from pymim.published.network.model import NetworkPredictions

_MOST_STUDIES = 24

_MOST_PANELS = 6
_MOST_ROWS = 2000
_SLOPE_DRAWS = 400


def time_label(result: Estimation) -> str:
    return result.problem.labels.time_title


def _grid(result: Estimation) -> TimeGrid:
    return cast(Any, result.problem.trial.endpoint).grid


def subgroup_panels(result: Estimation, taller: float = 0) -> tuple[Figure, list[Any]]:
    problem = result.problem
    groups = problem.target.groups[:_MOST_PANELS]
    width, height = (6.8, 4.0) if len(groups) == 1 else (4.2, 3.4)
    figure, axes = panels(len(groups), width, height + taller)
    for axis, group in zip(axes, groups, strict=True):
        axis.set(xlabel=time_label(result), xlim=(0, problem.trial.endpoint.time))
        if group.label is not None:
            title = problem.labels.level(problem.spec.by, group.label)
            axis.set_title(literal(title, 40), fontsize=10)
    return figure, axes


def _published_arms(result: Estimation) -> list[tuple[str, Array, str]]:
    """Each one's label, times and events, and colour."""
    comparison, study = result.problem.comparison, result.problem.spec.target_label or "published"
    pairs = zip(comparison.patients.items() if comparison else (), ("black", GREY), strict=False)
    return [(f"{label}, {study}", y, colour) for (label, y), colour in pairs]


def _draw_published(axis: Any, result: Estimation, anchor: Array) -> None:
    """The published arms as they were observed, or else the curve that their figures imply."""
    if not (comparison := result.problem.comparison):
        return
    patients, estimand = comparison.patients, result.problem.estimand
    comparator, times = comparison.comparator, _grid(result).times
    for label, y, colour in _published_arms(result):
        draw_steps(axis, y, color=colour, linewidth=1, label=literal(label))
    if patients:
        return
    if isinstance(estimand, AgainstPublishedArm):
        values, words = estimand.published.values, "published"
    elif result.problem.spec.scale == ("log-hr",):
        values, words = anchor ** np.exp(comparator.estimate or 0), "by its hazard ratio"
    else:
        return
    axis.plot(
        times, values, color="black", linewidth=1, label=literal(f"{comparator.label}, {words}")
    )


def _arms_in_order(result: Estimation) -> list[tuple[int, tuple[str, Array]]]:
    """Each arm's position, with its label and rows. The reference comes first, as in tables."""
    problem, trial = result.problem, result.problem.trial
    ranks = [-1, *(problem.labels.rank(trial.treatment, arm) for arm in trial.arms[1:])]
    arms = enumerate(zip(map(problem.arm_label, trial.arms), trial.members, strict=True))
    return sorted(arms, key=lambda pair: ranks[pair[0]])


def curves_plot(result: Estimation) -> Figure:
    """Without an outcome model, the curves are weighted Kaplan–Meier ones."""
    problem, y = result.problem, result.problem.trial.outcomes[0].y
    weights = None
    if isinstance(result, WeightedEstimation) and not estimator_of(problem.spec).has_outcome_model:
        weights = result.weighting.weights
    ours = _arms_in_order(result)
    observed = [(label, own[:, 0], colour) for label, own, colour in _published_arms(result)]
    if weights is not None:
        observed = [(name, y[rows, 0], colour_of(at)) for at, (name, rows) in ours] + observed
    figure, axes = subgroup_panels(
        result, at_risk_height(x[0] for x in observed) if observed else 0
    )
    times, (estimate, _, low, high) = _grid(result).times, curve_bands(result)
    for group, axis in enumerate(axes):
        for arm, (name, rows) in ours:
            at, style = (group, arm), {"color": colour_of(arm), "label": literal(name)}
            axis.fill_between(times, low[at], high[at], color=colour_of(arm), alpha=0.18, lw=0)
            if weights is None:
                axis.plot(times, estimate[at], **style)
            else:
                draw_steps(axis, y[rows], weights[rows], **style)
        _draw_published(axis, result, estimate[group, 0])
        axis.set(ylabel="Survival in the target", ylim=(0, 1.02))
        if observed:
            draw_at_risk(axis, observed)
    legend_above(figure, axes[0], literal(problem.outcome_label, 64))
    return figure


def _draw_fitted(axis: Any, result: Estimation, end: float) -> None:
    """The model's curves for the trial's own patients."""
    trial, regressions = result.problem.trial, result.problem.first_stage.regressions
    for regression, parameters in zip(regressions, plots.central_parameters(result), strict=True):
        times = time_grid(end, kinks_of([regression])).times
        for arm in regression.arms:
            family, own = family_in(regression, arm), trial.arm[regression.rows] == arm
            design = regression.design[own][:: -(-own.sum() // _MOST_ROWS)]
            pairs = zip(*regression.split(parameters), strict=True)
            fitted = [
                family.conditional_curves(times, design @ b, aux).mean(axis=0) for b, aux in pairs
            ]
            axis.plot(times, np.mean(fitted, axis=0), color=colour_of(arm), linestyle="--")
    axis.plot([], [], color=GREY, linestyle="--", label="Fitted")


def kaplan_meier_plot(result: Estimation) -> Figure:
    problem, trial, y = result.problem, result.problem.trial, result.problem.trial.outcomes[0].y
    if problem.spec.is_network:
        raise InputError("The fit of several studies is shown by plot('network-curves').")
    height = at_risk_height(map(problem.arm_label, trial.arms))
    figure, (axis, table) = panels(2, 6.8, (4.0 + height) / 2, across=1)
    if owns_figure():
        axis.get_subplotspec().get_gridspec().set_height_ratios([3.2, height])
    end = max(y[:, 0].max(), trial.endpoint.time or 0)
    axis.set(xlabel=time_label(result), xlim=(0, end * 1.01))
    axis.set(ylabel="Survival in the trial", ylim=(0, 1.02))
    arms = _arms_in_order(result)
    for at, (name, rows) in arms:
        draw_steps(axis, y[rows], color=colour_of(at), linewidth=1, label=literal(name))
    if estimator_of(problem.spec).has_outcome_model:
        _draw_fitted(axis, result, end)
    axis.axvline(trial.endpoint.time, color=GREY, linewidth=0.8, linestyle=":", label="Horizon")
    legend_above(figure, axis, literal(problem.outcome_label, 64))
    draw_at_risk(axis, [(name, y[rows, 0], colour_of(at)) for at, (name, rows) in arms], table)
    return figure


def network_curves_plot(result: Estimation) -> Figure:
    predictions = cast("NetworkPredictions", in_network(result).model)
    network, treatments = predictions.network, result.problem.trial.arms
    studies = list(zip(network.studies.values(), network.fit.model.studies, strict=True))
    height = max(at_risk_height(arm.treatment for arm in arms) for arms, _ in studies)
    figure, axes = panels(min(len(studies), _MOST_STUDIES), 4.4, 2.8 + height, across=2)
    for axis, (arms, study) in zip(axes, studies, strict=False):
        family = cast(SurvivalFamily, study.family)
        times = time_grid(max(arm.results[:, 0].max() for arm in arms), family.kinks).times
        eta, aux = study.split(predictions.draws[:, study.positions].mean(axis=0, keepdims=True))
        for arm, rows in zip(arms, study.arms, strict=True):
            colour = colour_of(treatments.index(arm.treatment))
            fitted = study.weights[rows] @ family.conditional_curves(times, eta[0, rows], aux[0])
            draw_steps(axis, arm.results, color=colour, linewidth=1)
            axis.plot(times, fitted, color=colour, linestyle="--")
        axis.set(xlabel=time_label(result), xlim=(0, times[-1] * 1.01))
        axis.set(ylabel="Survival in the study", ylim=(0, 1.02))
        colours = (colour_of(treatments.index(arm.treatment)) for arm in arms)
        draw_at_risk(axis, [(x.treatment, x.results[:, 0], next(colours)) for x in arms])
        axis.set_title(literal(arms[0].study, 32), fontsize=10)
    for at, label in enumerate(treatments):
        axes[0].plot([], [], color=colour_of(at), label=literal(label, 24))
    axes[0].plot([], [], color=GREY, linestyle="--", label="Fitted")
    legend_above(figure, axes[0])
    return figure


def curve_draws(result: Estimation) -> Array:
    """Without draws, some from the fit's normal approximation, for a band alone."""
    if not isinstance(arms := result.arms, ArmFit):
        return arms.values
    rng, centre = generator(0, Stream.PLOTS), arms.values[0]
    errors = rng.multivariate_normal(0 * centre.ravel(), arms.covariance, _SLOPE_DRAWS, "ignore")
    with np.errstate(all="ignore"):  # on the log of the cumulative hazard
        moves = np.nan_to_num(errors.reshape(-1, *centre.shape) / (centre * np.log(centre)))
        return centre ** np.exp(moves)


def hazard_ratio_plot(result: Estimation) -> Figure:
    (figure, axes), trial = subgroup_panels(result), result.problem.trial
    if isinstance(result, WeightedEstimation) or not result.problem.estimand.reference_arms:
        raise InputError("Hazards over time need a model of both arms. Use kind='curves'.")
    middles, hazards = _grid(result).interval_hazards(curve_draws(result))
    # The first panels are slivers, in which a ratio may run off to either side.
    shown, tail = middles > _grid(result).horizon / 100, (1 - result.problem.spec.conf_level) / 2
    with np.errstate(all="ignore"):
        ratios = (hazards[:, :, 1:] / hazards[:, :, :1])[..., shown]
    low, middle, high = np.nanquantile(
        np.where(ratios > 0, ratios, np.nan), [tail, 0.5, 1 - tail], axis=0
    )
    for group, axis in enumerate(axes):
        for other, label in enumerate(trial.arms[1:]):
            at, colour = (group, other), colour_of(other + 1)
            axis.fill_between(middles[shown], low[at], high[at], color=colour, alpha=0.18, lw=0)
            contrast = literal(f"{label} vs {trial.arms[0]}")
            axis.plot(middles[shown], middle[at], color=colour, label=contrast)
        axis.axhline(1, color="black", linewidth=0.8, linestyle=":")
        axis.set_ylabel("Marginal hazard ratio")
        ratio_axis(axis, "y")
    legend_above(figure, axes[0])
    return figure


def proportional_hazards_plot(result: Estimation) -> Figure:
    if result.problem.spec.is_network:
        raise InputError("The fit of several studies is shown by plot('network-curves').")
    label, trial = time_label(result), result.problem.trial
    if len(trial.arms) == 1:
        raise InputError("A study with one arm has no hazard ratio of its own to plot.")
    try:
        fit, arms, _ = cox_counterpart(result.problem)
    except EstimationError as error:
        raise InputError(f"There is nothing to plot: {error}") from error
    events, residuals = fit.sets.events, fit.schoenfeld(arms)
    count = int(np.clip(events.sum() // 20, 2, 10))
    periods = ((np.cumsum(events) - events / 2) * count // events.sum()).astype(int)
    figure, (axis,) = panels(1, 6.4, 3.6)
    multiple = critical_value(result.problem.spec.conf_level, None)
    for period in np.unique(periods):
        own = periods == period
        covariance = np.linalg.pinv(fit.information(arms, arms, 1.0 * own))
        moves, middle = covariance @ residuals[own].sum(axis=0), np.median(fit.sets.times[own])
        for other, (move, variance) in enumerate(zip(moves, np.diag(covariance), strict=True)):
            name = literal(f"{trial.arms[other + 1]} vs {trial.arms[0]}") if period == 0 else None
            where = middle + other * fit.sets.times[-1] / 100  # so that the bars do not overlap
            height, colour = multiple * variance**0.5, colour_of(other + 1)
            axis.errorbar(where, move, height, fmt="o", color=colour, label=name)
    axis.axhline(0, color="black", linewidth=0.8, linestyle=":")
    axis.set(xlabel=label, ylabel="Log hazard ratio, less its average", xlim=(0, None))
    axis.set_title(
        f"Test of a constant ratio: {p_words(fit.proportionality_test(arms))}", fontsize=10
    )
    legend_above(figure, axis)
    return figure


def _residuals(result: Estimation) -> Figure:
    """Events, less their expected numbers."""
    fits = []
    for fit in plots.arm_fits(result):
        expected = family_in(fit.regression, fit.arm).cumulative_hazard(
            fit.y[:, 0], fit.means, fit.aux
        )
        fits.append(replace(fit, y=fit.y[:, 1], means=expected))
    return plots.residual_plot(result.problem, fits, "events")


PLOTS = {
    "curves": Plot(
        curves_plot,
        "Effects",
        "Survival in the target, with pointwise intervals. Any steps are Kaplan–Meier curves, with "
        "marks where patients were censored. Numbers at risk are not weighted.",
    ),
    "hazard-ratio": Plot(
        hazard_ratio_plot,
        "Effects",
        "The marginal hazard ratio over time. Even where the model's own ratio is constant, it "
        "changes as the frailest patients leave.",
    ),
    "kaplan-meier": Plot(
        kaplan_meier_plot,
        "Model checks",
        "The trial's Kaplan–Meier curves, with marks where patients were censored. Any dashed "
        "curves are the model's for the same patients, and should follow them.",
    ),
    "network-curves": Plot(
        network_curves_plot,
        "Model checks",
        "Each study's Kaplan–Meier curves, and the model's, which should follow them.",
    ),
    "proportional-hazards": Plot(
        proportional_hazards_plot,
        "Model checks",
        "How far the treatment's log hazard ratio, given the covariates, strays in each period "
        "(scaled Schoenfeld residuals). Under proportional hazards the points lie along zero.",
    ),
    "residuals": Plot(_residuals, "Model checks", plots.RESIDUALS_CAPTION),
}
