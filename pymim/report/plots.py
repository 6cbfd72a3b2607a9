"""The plots that every endpoint shares."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pymim.errors import InputError, opt
from pymim.estimands.effects import Effect
from pymim.estimands.measures import Scale
from pymim.estimators.base import Estimation
from pymim.estimators.bayesian import BayesianEstimation, posterior_of
from pymim.estimators.registry import estimator_of
from pymim.models.regression import Regression
from pymim.populations.labels import Labels, natural_order
from pymim.problem import Problem
from pymim.reading.expressions.values import Factor, is_missing, raw
from pymim.report.cautions import statements
from pymim.report.effects import (
    NOTES,
    Row,
    all_rows,
    compared_arms,
    interval_text,
    interval_title,
    p_statement,
    plan_p_text,
    which_effects,
)
from pymim.report.figures import (
    BLUE,
    GREY,
    ORANGE,
    PALETTE,
    RED,
    Plot,
    colour_of,
    legend_above,
    literal,
    make_room,
    owns_figure,
    panels,
    ratio_axis,
)
from pymim.report.missing_outcomes import main_shift_sentence
from pymim.report.record import Record
from pymim.report.subgroups import ordered_subgroups
from pymim.support.arrays import Array

_MOST_LINES, _LABEL_WIDTH, _SIDE_WIDTH = 60, 38, 22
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
    margin: float | None = None  # on the analysis's scale


def wrapped(text: str, width: int = _LABEL_WIDTH) -> str:
    return literal(text, width)


def heights(lines: list[Line]) -> list[float]:
    return [
        0.55 + 0.45 * max(wrapped(line.label).count("\n") + 1, 2 if line.n else 0) for line in lines
    ]


def _figures(line: Line) -> str:
    return interval_text(line.row) + (f"\nn = {literal(line.n)}" if line.n else "")


def _label_sides(axis: Any, sides: tuple[str, str], null: float) -> None:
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
    null = 1 if is_ratio else lines[0].row.scale.null
    for at, line in enumerate(lines):
        positions.append(y := sum(sizes[:at]) + sizes[at] / 2)
        estimate, *ends = line.row.ratios if is_ratio else line.row.figures
        axis.plot(ends, [y, y], color=line.colour, linewidth=2)
        axis.plot(estimate, y, "s", color=line.colour)
        if line.margin is not None:
            margin, half = math.exp(line.margin) if is_ratio else line.margin, sizes[at] / 2
            axis.plot([margin] * 2, [y - half, y + half], color=RED, linewidth=1, linestyle="--")
    if any(line.margin is not None for line in lines):
        title += ". The dashed line is the non-inferiority margin"
    axis.axvline(null, color="black", linewidth=0.8, linestyle=":")
    axis.set_yticks(positions, [wrapped(line.label) for line in lines], fontsize=9)
    axis.set_ylim(sum(sizes) + 0.1, -0.1)
    numbers = axis.secondary_yaxis("right")
    numbers.set_yticks(positions, [_figures(line) for line in lines], fontsize=9)
    numbers.spines["right"].set_visible(False)
    numbers.tick_params(length=0)
    if is_ratio:
        axis.set_xscale("log")
    if sides:
        _label_sides(axis, sides, null)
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


def count_text(record: Record, count: int) -> str:
    return f"{count:,} rows" if record.settings.cluster else f"{count:,}"


def patients(record: Record, row: Row) -> str:
    """The number behind a row; for an indirect comparison, the trial's and then the published."""
    own, published, pair = record.data.index.arms, record.comparator, compared_arms(record, row)
    if row.kind in ("unadjusted", "naive") and record.settings.imputes_outcomes:
        return ""  # it uses only the observed outcomes
    # A subgroup is part of the target, and not of the trial. In a network, every study has a part.
    if row.subgroup or record.network or not pair:
        return ""
    if not published or row.kind not in ("published", "naive", published.row_kind):
        return count_text(record, own[pair[0]] + own[pair[1]])
    sizes = [arm.n or 0 for arm in published.arms]
    theirs = f"{sum(sizes):,.0f}" if sizes and all(sizes) else ""
    if row.kind == "published" or not theirs:
        return theirs
    arms = published.own_arms(pair[0], str(record.settings.reference))
    return f"{count_text(record, sum(own[arm] for arm in arms))} + {theirs}"


def margin_of(record: Record, row: Row) -> float | None:
    is_tested = any(test.contrast == row.contrast for test in record.non_inferiority)
    return record.tested_value(row.scale) if is_tested else None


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


def _axis_title(row: Row, record: Record) -> str:
    outcome = record.endpoint_label if row.scale.at_each_cut else record.labels.outcome(row.outcome)
    title = f"{outcome}: {row.scale.natural_words}, with {interval_title(record.settings)}"
    return ". ".join([title, *record.sections.measure_notes(record, row.scale)])


def effect_title(labels: Labels, by: str | None, effect: Effect) -> str:
    where = f", {labels.level(by, effect.subgroup)}" if effect.subgroup else ""
    return f"{labels.outcome(effect.outcome)}: {effect.contrast}{where}"


def forest_plot(record: Record, better: str | None = None) -> Figure:
    settings, shown = record.settings, []
    by_measure: dict[tuple[str, Scale], list[Line]] = {}
    for row in all_rows(record):
        subgroup = f", {record.labels.level(settings.by, row.subgroup)}" if row.subgroup else ""
        cut, outcome = "", row.outcome
        if row.scale.at_each_cut:
            cut, outcome = f"{record.labels.outcome(row.outcome)}: ", ""
        label = cut + row.contrast + subgroup + NOTES[row.kind]
        line = Line(
            label, row, _COLOURS.get(row.kind, BLUE), patients(record, row), margin_of(record, row)
        )
        if not (row.kind == "population" and record.overall):
            by_measure.setdefault((outcome, row.scale), []).append(line)
    for (_, scale), lines in by_measure.items():
        pairs = [[record.arm_label(x) for x in compared_arms(record, line.row)] for line in lines]
        title = _axis_title(lines[0].row, record)
        shown.append((lines[:_MOST_LINES], title, side_labels(pairs, scale, better)))
    rows = [0.34 * sum(heights(lines)) for lines, _, _ in shown]
    breaks = [max(wrapped(x, _SIDE_WIDTH).count("\n") for x in sides) for _, _, sides in shown]
    figure, axes = panels(len(shown), 8.0, 1.3 + float(np.mean(rows) + 0.14 * np.mean(breaks)), 1)
    if owns_figure():
        axes[0].get_gridspec().set_height_ratios(rows)
    for axis, panel in zip(axes, shown, strict=True):
        draw_forest(axis, *panel)
    for note in filter(None, [*record.sections.plot_notes(record), main_shift_sentence(record)]):
        add_note(axes[-1], note)
    if record.assumes_equal_subgroups:
        add_note(axes[-1], statements()["warnings"]["subgroup-not-modelled"])
    return figure


def subgroups_plot(record: Record, better: str | None) -> Figure:
    if not record.subgroups:
        raise InputError(f"This result has no subgroup analyses to plot. Add {opt.subgroups}.")
    rows = list(map(Row.of, record.effects))
    names = which_effects(rows)["Effect"]
    lines = [
        Line(f"{name}, overall", x, "black", patients(record, x), margin_of(record, x))
        for name, x in zip(names, rows, strict=True)
    ]
    for each, name in zip(ordered_subgroups(record), itertools.cycle(names), strict=False):
        row, p = Row.of(each.effect), plan_p_text(each.interaction_p_value)
        label = record.labels.level(each.column, row.subgroup) + (f", {name}" if rows[1:] else "")
        label += f" (interaction {p_statement(p)})" if p else ""
        size = sum(each.n[arm] for arm in compared_arms(record, row))
        lines.append(Line(label, row, n=count_text(record, size), margin=margin_of(record, row)))
    lines, scale = lines[:_MOST_LINES], rows[0].scale
    pairs = [[record.arm_label(x) for x in compared_arms(record, row)] for row in rows]
    figure, (axis,) = panels(1, 8.0, 1.6 + 0.34 * sum(heights(lines)))
    title = _axis_title(rows[0], record)
    draw_forest(axis, lines, title, side_labels(pairs, scale, better))
    return figure


MOST_PANELS = 12
_MOST_COVARIATES = 60
_MOST_ROWS = 20_000
_REPLICATIONS = 100


def _overlap(result: Estimation) -> Figure:
    if result.problem.overlap is None:
        raise InputError("Overlap needs covariates and an external target. Give a target.")
    rows = sorted(
        result.problem.overlap.covariates, key=lambda row: -abs(row.standardized_difference)
    )[:_MOST_COVARIATES]
    labels = [literal(result.problem.labels.term(row.covariate), 32) for row in rows]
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
    widest = max(10, 1.25 * max(shares))
    right.set(xlabel="Target outside the trial's range (%)", yticks=[], xlim=(0, widest))
    for axis in (left, right):
        axis.set_ylim(len(rows) - 0.4, -0.6)
    return figure


def _posterior(result: Estimation) -> Figure:
    draws, spec = result.arms.effect_draws, result.problem.spec
    if not len(draws):
        raise InputError("This result has no draws to plot. Use kind='forest'.")
    effects = result.reported.effects[:MOST_PANELS]
    figure, axes = panels(len(effects), 6.0 if len(effects) == 1 else 3.6, 2.8)
    for at, (axis, effect) in enumerate(zip(axes, effects, strict=True)):
        axis.hist(draws[:, at], bins=35, density=True, color=BLUE, alpha=0.45)
        axis.axvline(effect.estimate, color=BLUE)
        for bound in (effect.conf_low, effect.conf_high):
            axis.axvline(bound, color=BLUE, linestyle="--", linewidth=1)
        title = effect_title(result.problem.labels, spec.by, effect)
        axis.set_title(literal(title, 64 if len(effects) == 1 else 36), fontsize=10)
        density = f"{estimator_of(spec).draws_title} density"
        axis.set(xlabel=Row.of(effect).scale.title_words, ylabel=density, yticks=[])
    make_room(figure, [axis.get_title() for axis in axes[::3]])
    return figure


def _trace(result: Estimation) -> Figure:
    posterior, names = posterior_of(result), result.problem.first_stage.parameter_names
    # Of many parameters, those that mixed worst.
    order = (
        np.argsort(posterior.convergence.ess_bulk[: len(names)])
        if posterior.convergence
        else np.arange(len(names))
    )
    shown = sorted(order[:MOST_PANELS])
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


PLOTS = {
    "overlap": Plot(_overlap, "Data", "How the target's covariates differ from the trial's."),
    "posterior": Plot(
        _posterior,
        "Diagnostics",
        "The effect in each draw or resample, with the reported estimate and interval.",
    ),
    "trace": Plot(
        _trace, "Diagnostics", "The sampler's chains, which should look like overlapping noise."
    ),
}


def sweep_plot(record: Record) -> Figure:
    """The effect against the assumed mean of an unmeasured covariate."""
    if not record.sensitivity:
        raise InputError(f"This result has no sweep to plot. Add {opt.unmeasured}.")
    swept, count = sorted(record.sensitivity, key=lambda row: row.value), len(record.effects)
    figure, axes = panels(count, 6.0 if count == 1 else 4.0, 3.2)
    names = which_effects([row.effect for row in swept[:count]])["Effect"]
    for at, axis in enumerate(axes):
        means = [x.value for x in swept[at::count]]
        rows = [Row.of(x.effect) for x in swept[at::count]]
        (estimates, *ends), first = zip(*(row.figures for row in rows), strict=True), rows[0]
        axis.fill_between(means, *ends, color=BLUE, alpha=0.2, linewidth=0)
        axis.plot(means, estimates, "o-", color=BLUE)
        axis.axhline(record.tested_value(first.scale), color="black", linewidth=0.8, linestyle=":")
        for x in record.tipping_points:
            if x.is_of(first):
                axis.axvline(x.value, color=ORANGE, linestyle="--")
        axis.set_title(literal(names[at], 38), fontsize=10)
        axis.set(xlabel=literal(f"Assumed {swept[0].measure}", 40), ylabel=first.scale.title_words)
    make_room(figure, [axis.get_title() for axis in axes[::3]])
    return figure


@dataclass(frozen=True, eq=False)
class FittedArm:
    """One outcome in one arm, in the rows whose covariates are complete."""

    regression: Regression
    arm: int
    rows: Array  # positions in the trial
    y: Array
    means: Array  # (draws, rows)
    aux: Array  # (draws, parameters)


def central_parameters(result: Estimation) -> list[Array]:
    """For each regression: posterior draws, or else the maximum-likelihood fit as one draw."""
    first_stage = result.problem.first_stage
    if not estimator_of(first_stage.spec).has_outcome_model:
        raise InputError("This result has no outcome model whose fit could be plotted.")
    if first_stage.spec.is_network:
        raise InputError("The fit of several studies is shown by plot('network-fit').")
    if isinstance(result, BayesianEstimation):
        step = -(-len(result.posterior.kept) // _REPLICATIONS)
        return first_stage.by_regression(result.posterior.draws[::step])
    return [
        np.append(r.basis @ r.maximum.whitened, r.maximum.aux)[None]
        for r in first_stage.regressions
    ]


def arm_fits(result: Estimation) -> Iterator[FittedArm]:
    trial, regressions = result.problem.trial, result.problem.first_stage.regressions
    incomplete = np.any(
        [is_missing(trial.columns[name]) for name in trial.formula.term_columns], axis=0
    )
    for regression, parameters in zip(regressions, central_parameters(result), strict=True):
        coefficients, aux = regression.split(parameters)
        for arm in regression.arms:
            own = np.flatnonzero((~incomplete & (trial.arm == arm))[regression.rows])
            if len(own):
                own = own[:: -(-len(own) // _MOST_ROWS)]
                eta = coefficients @ regression.design[own].T + regression.offset[own]
                y, means = regression.y[own], regression.family.mean(eta)
                yield FittedArm(regression, arm, regression.rows[own], y, means, aux)


def equal_groups(values: Array) -> list[Array]:
    count = min(max(len(values) // 25, 2), 10, len(values))
    return np.array_split(np.argsort(values, kind="stable"), count)


def _residual_means(axis: Any, x: Array, residuals: Array, label: str, arm: int) -> None:
    values = np.unique(x)
    if len(values) <= 10:
        groups = [np.flatnonzero(x == value) for value in values]
        nudge = 0.03 * arm * max(np.ptp(values), 1)  # so that the arms' bars do not hide each other
    else:
        groups, nudge = equal_groups(x), 0
    axis.errorbar(
        [x[rows].mean() + nudge for rows in groups],
        [residuals[rows].mean() for rows in groups],
        [2 * residuals[rows].std() / np.sqrt(max(len(rows) - 1, 1)) for rows in groups],
        fmt="o", markersize=3.5, linewidth=0.9, color=colour_of(arm), label=label,
    )  # fmt: skip


RESIDUALS_CAPTION = (
    "Mean residuals by arm, with two standard errors either way. They should lie along zero; a "
    "curve calls for a square or a spline, and arms that diverge call for an interaction."
)


def residual_plot(problem: Problem, fits: Sequence[FittedArm], unit: str | None = None) -> Figure:
    """`unit` is what the residuals count, if not the outcome itself."""
    trial, labels = problem.trial, problem.labels
    shown = [(at, name) for at in range(len(trial.outcomes)) for name in trial.covariates]
    if not shown:
        raise InputError("The model has no covariate to plot residuals against.")
    figure, axes = panels(min(len(shown), MOST_PANELS), 3.8, 2.8)
    for axis, (outcome, name) in zip(axes, shown, strict=False):
        column = trial.columns[name]
        if isinstance(column, Factor):
            column = column.recoded(natural_order(trial.table, name, column.levels))
        for fit in (fit for fit in fits if fit.regression.outcome == outcome):
            residuals, arm = fit.y - fit.means.mean(axis=0), problem.arm_label(trial.arms[fit.arm])
            _residual_means(axis, raw(column)[fit.rows], residuals, literal(arm, 38), fit.arm)
        if isinstance(column, Factor) and len(column.levels) <= 10:
            levels = [literal(level, 12) for level in column.levels]
            axis.set_xticks(range(len(levels)), levels, rotation=30 if len(levels) > 4 else 0)
        axis.axhline(0, color="black", linewidth=0.8, linestyle=":")
        what = unit or labels.outcome(trial.outcomes[outcome].name)
        axis.set_xlabel(literal(labels.column(name), 36))
        axis.set_ylabel(literal(f"Observed − fitted {what}", 26))
    legend_above(figure, axes[0])
    return figure
