"""Plots of an ordinal outcome."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from scipy import special

from pymim.endpoints.ordinal.family import Cumulative
from pymim.endpoints.ordinal.reading import Categories
from pymim.estimands.estimand import AgainstPublishedArm
from pymim.estimators.base import Estimation
from pymim.report import plots
from pymim.report.figures import GREY, Plot, colour_of, legend_above, literal, owns_figure, panels

_MOST_BARS = 24
_SMALLEST_LABELLED = 4.5  # percent


def distribution_plot(categories: Categories, result: Estimation) -> Figure:
    problem, centre = result.problem, result.arms.centre[0]
    bars = []
    for (group, subgroup), (arm, label) in (
        (x, y) for x in enumerate(problem.estimand.subgroups) for y in enumerate(problem.trial.arms)
    ):
        where = "" if subgroup is None else f", {problem.labels.level(problem.spec.by, subgroup)}"
        bars.append((problem.arm_label(label) + where, centre[group, arm]))
    if isinstance(estimand := problem.estimand, AgainstPublishedArm):
        bars.append((f"{estimand.published.label}, published", estimand.published.values))
    labels, shares = zip(*bars[:_MOST_BARS], strict=True)
    widths, positions = 100 * np.clip(shares, 0, 1), np.arange(len(labels))
    names = [literal(level, 28) for level in categories.levels]
    columns = -(-len(names) // 17)
    lines = sum(1 + name.count("\n") for name in names) / columns
    figure, (axis,) = panels(1, 8.5, max(1.1 + 0.55 * len(labels), 0.9 + 0.2 * lines))
    for name, own, ends, shade in zip(
        names, widths.T, widths.cumsum(axis=1).T, np.linspace(0.08, 0.95, len(names)), strict=True
    ):
        style = {"color": colormaps["Blues"](shade), "edgecolor": "white", "label": name}
        axis.bar_label(
            axis.barh(positions, own, 0.7, ends - own, **style),
            [f"{x:.0f}" if x >= _SMALLEST_LABELLED else "" for x in own],
            label_type="center", fontsize=8, color="white" if shade > 0.55 else "black",
        )  # fmt: skip
    axis.set_yticks(positions, [literal(label, 26) for label in labels])
    axis.set(xlabel="Share of the target (%)", xlim=(0, 100), ylim=(len(labels) - 0.5, -0.5))
    (figure if owns_figure() else axis).legend(
        *axis.get_legend_handles_labels(), title=literal(problem.outcome_label, 28),
        loc="outside right upper" if owns_figure() else "best", ncols=columns,
        frameon=False, fontsize=8,
    )  # fmt: skip
    return figure


def proportional_odds_plot(categories: Categories, result: Estimation) -> Figure:
    trial, fits = result.problem.trial, list(plots.arm_fits(result))
    figure, (axis,) = panels(1, 6.8, 4.2)
    for fit in fits:
        family = cast(Cumulative, fit.regression.family).in_arm(fit.arm)
        cuts, size, colour = family.used[1:], len(fit.y), colour_of(fit.arm)
        shares = np.array([x.mean() for x in family.chances(fit.means, fit.aux)])
        # Half a patient on each side keeps the log odds of an empty cut on the page.
        fitted = np.array([size * shares[at:].sum() for at in cuts]) + 0.5
        above = (family.categories(fit.y)[:, None] >= cuts).sum(axis=0) + 0.5
        places = np.arange(len(cuts)) + 0.06 * fit.arm
        errors = np.sqrt(1 / above + 1 / (size + 1 - above))
        axis.errorbar(
            places, special.logit(above / (size + 1)), 2 * errors,
            fmt="o", color=colour, markersize=4, linewidth=0.9, label=literal(trial.arms[fit.arm]),
        )  # fmt: skip
        axis.plot(places, special.logit(fitted / (size + 1)), "--", color=colour, linewidth=1)
    axis.plot([], [], "--", color=GREY, label="Fitted")
    step = -(-len(cuts) // 12)
    names = [literal(categories.from_level(at), 14) for at in cuts]
    axis.set_xticks(range(0, len(cuts), step), names[::step], fontsize=8)
    axis.set(xlabel=literal(result.problem.outcome_label), ylabel="Log odds in the trial")
    legend_above(figure, axis)
    return figure


def _residuals(categories: Categories, result: Estimation) -> Figure:
    fits = []
    for fit in plots.arm_fits(result):
        family, scores = cast(Cumulative, fit.regression.family).in_arm(fit.arm), categories.scores
        expected = np.tensordot(scores, family.chances(fit.means, fit.aux), 1)
        fits.append(replace(fit, y=scores[family.categories(fit.y)], means=expected))
    return plots.residual_plot(result.problem, fits, "score")


def plots_of(categories: Categories) -> dict[str, Plot]:
    return {
        "distribution": Plot(
            partial(distribution_plot, categories),
            "Effects",
            "The share of the target in each category, under each treatment.",
        ),
        "proportional-odds": Plot(
            partial(proportional_odds_plot, categories),
            "Model checks",
            "Each arm's observed log odds of being above each cut, with two standard errors either "
            "way, and the model's for the same patients, which should follow them.",
        ),
        "residuals": Plot(partial(_residuals, categories), "Model checks", plots.RESIDUALS_CAPTION),
    }
