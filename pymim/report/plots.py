"""Plots of one analysis."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pymim.errors import InputError
from pymim.estimators.methods import estimator_of
from pymim.outcomes.measures import MEASURES
from pymim.report import survival_plots
from pymim.report.figures import (
    BLUE,
    ORANGE,
    PALETTE,
    drawing_on,
    finished,
    literal,
    make_room,
    owns_figure,
    panels,
)
from pymim.report.fit_plots import predictive_check, residual_plot
from pymim.report.forest import forest_plot
from pymim.report.forest_labels import check_better
from pymim.report.sweep_plot import sweep_plot
from pymim.results.findings import Findings
from pymim.specification import check_choice

_MOST_PANELS = 12
_MOST_ROWS = 60


def _name(effect: Any, by: str | None) -> str:
    subgroup = getattr(effect, "subgroup", None)
    return effect.contrast + ("" if subgroup is None else f", {by} = {subgroup}")


def _weights(result: Findings) -> Figure:
    weights, weighting = result.weights, result.estimation.weighting
    assert weighting
    figure, (axis,) = panels(1, 6.0, 3.0)
    axis.hist(weights, bins=40, color=BLUE)
    axis.axvline(1, color="black", linewidth=0.8, linestyle=":")
    axis.set(xlabel="Weight, as a multiple of the mean", ylabel="Patients")
    axis.set_title(f"Effective sample size {weighting.ess:.1f} of {len(weights):,}", fontsize=10)
    return figure


def _overlap(result: Findings) -> Figure:
    if result.problem.overlap is None:
        raise InputError("Overlap needs covariates and an external target. Give a target.")
    rows = sorted(
        result.problem.overlap.covariates, key=lambda row: -abs(row.standardized_difference)
    )[:_MOST_ROWS]
    labels = [literal(row.covariate, 32) for row in rows]
    lines = max(label.count("\n") for label in labels)
    figure, (left, right) = panels(2, 4.0, 1.2 + (0.28 + 0.17 * lines) * len(rows))
    positions = np.arange(len(rows))
    left.barh(positions, [row.standardized_difference for row in rows], 0.55, color=BLUE)
    left.axvline(0, color="black", linewidth=0.8)
    left.set_yticks(positions, labels)
    left.set_xlabel("Target − trial, in trial SDs")
    shares = [100 * row.share_outside for row in rows]
    right.bar_label(
        right.barh(positions, shares, 0.55, color=ORANGE), fmt="%.1f%%", padding=3, fontsize=8
    )
    right.set(
        xlabel="Target outside the trial's range (%)",
        yticks=[],
        xlim=(0, max(10, 1.25 * max(shares))),
    )
    for axis in (left, right):
        axis.set_ylim(len(rows) - 0.4, -0.6)
    return figure


def _posterior(result: Findings) -> Figure:
    draws, spec = result.effect_draws, result.problem.spec
    if not len(draws):
        raise InputError("This result has no draws to plot. Use kind='forest'.")
    effects = result.effects[:_MOST_PANELS]
    figure, axes = panels(len(effects), 6.0 if len(effects) == 1 else 3.6, 2.8)
    for at, (axis, effect) in enumerate(zip(axes, effects, strict=True)):
        axis.hist(draws[:, at], bins=35, density=True, color=BLUE, alpha=0.45)
        axis.axvline(effect.estimate, color=BLUE)
        for bound in (effect.conf_low, effect.conf_high):
            axis.axvline(bound, color=BLUE, linestyle="--", linewidth=1)
        axis.set_title(
            literal(f"{effect.outcome}: {_name(effect, spec.by)}", 64 if len(effects) == 1 else 36),
            fontsize=10,
        )
        density = f"{estimator_of(spec).draws_title} density"
        axis.set(xlabel=MEASURES[str(effect.scale)].words.capitalize(), ylabel=density, yticks=[])
    make_room(figure, [axis.get_title() for axis in axes[::3]])
    return figure


def _trace(result: Findings) -> Figure:
    posterior, names = result.posterior, result.problem.first_stage.parameter_names
    # Of many parameters, those that mixed worst.
    order = (
        np.argsort(posterior.convergence.ess_bulk[: len(names)])
        if posterior.convergence
        else np.arange(len(names))
    )
    shown = sorted(order[:_MOST_PANELS])
    figure, axes = panels(len(shown), 3.2, 1.8)
    for axis, at in zip(axes, shown, strict=True):
        for chain, values in enumerate(posterior.chains[:, :2000, at]):
            axis.plot(values, color=PALETTE[chain % len(PALETTE)], linewidth=0.4, alpha=0.75)
        axis.set_title(literal(names[at], 34), fontsize=9)
        axis.tick_params(labelsize=8)
    make_room(figure, [axis.get_title() for axis in axes[::3]])
    if owns_figure():
        figure.supxlabel("Draw, by chain", fontsize=9)
    else:
        axes[-1].set_xlabel("Draw, by chain", fontsize=9)
    return figure


PLOTS: dict[str, tuple[Callable[[Findings], Figure], str]] = {
    "forest": (forest_plot, "The marginal effects, beside the comparisons without adjustment."),
    "weights": (_weights, "The weights. A long tail means that a few patients decide the answer."),
    "sensitivity": (
        sweep_plot,
        "The effect and its interval at each assumed mean. A dashed line is a tipping point.",
    ),
    "overlap": (_overlap, "How the target's covariates differ from the trial's."),
    "posterior": (
        _posterior,
        "The effect in each draw or resample, with the reported estimate and interval.",
    ),
    "trace": (_trace, "The sampler's chains, which should look like overlapping noise."),
    "ppc": (
        predictive_check,
        "Posterior predictive check: in each arm, the observed outcomes should lie among those "
        "replicated from the model.",
    ),
    "residuals": (
        residual_plot,
        "Mean residuals by arm, with two standard errors either way. They should lie along zero; "
        "a curve calls for a square or a spline, and arms that part for an interaction.",
    ),
    "curves": (survival_plots.curves_plot, "Survival in the target, with pointwise intervals."),
    "hazard-ratio": (
        survival_plots.hazard_ratio_plot,
        "The marginal hazard ratio over time. Even where the model's own ratio is constant, it "
        "drifts towards one as the frailest patients leave.",
    ),
    "kaplan-meier": (
        survival_plots.kaplan_meier_plot,
        "Kaplan–Meier curves, and the model's curves for the same patients, which should follow "
        "them.",
    ),
    "proportional-hazards": (
        survival_plots.proportional_hazards_plot,
        "How far the treatment's log hazard ratio, given the covariates, strays in each period "
        "(scaled Schoenfeld residuals). Under proportional hazards the points lie along zero.",
    ),
}


def plot(result: Findings, kind: str, ax: Any = None, better: str | None = None) -> Figure:
    check_choice("plot", kind, tuple(PLOTS))
    check_better(result, better)
    with drawing_on(ax):
        figure = forest_plot(result, better) if kind == "forest" else PLOTS[kind][0](result)
        return finished(figure)
