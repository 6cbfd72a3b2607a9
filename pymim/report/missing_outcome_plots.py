"""Plots of the visits, of dropout, and of a tipping-point analysis."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from pymim.errors import InputError, opt
from pymim.estimators.base import Estimation
from pymim.estimators.missing_outcomes import ShiftedEffect, VisitSummary, varied_arms
from pymim.models.kaplan_meier import RiskSets
from pymim.report.effects import Row, interval_title, plan_p_text
from pymim.report.figures import BLUE, ORANGE, colour_of, legend_above, literal, make_room, panels
from pymim.report.missing_outcomes import attended_visits
from pymim.report.plots import effect_title
from pymim.report.record import Record

_MOST_PANELS, _MOST_LABELLED = 6, 15
# For an interval that lies below the null value, includes it, and lies above it.
_FILLS = ("#bcd4ec", "#f2f2f2", "#f6d7b4")


def _by_arm(rows: list[VisitSummary], axis: Any, record: Record) -> dict[str, list[VisitSummary]]:
    visits = list(dict.fromkeys(row.visit for row in rows))
    is_long = sum(map(len, visits)) > 50
    axis.set_xticks(
        range(len(visits)), [literal(x, 14) for x in visits], rotation=45 if is_long else 0
    )
    axis.set_xlabel(literal(record.labels.column(record.settings.visit), 40))
    return {arm: [row for row in rows if row.arm == arm] for arm in record.data.index.arms}


def visits_plot(result: Estimation, record: Record) -> Figure:
    rows = [x for x in record.visits if x.estimate is not None]
    missing = result.problem.trial.missing
    if not rows or not missing:
        raise InputError(
            f"This result has no means by visit. They need {opt.visit}, a continuous outcome, and "
            f"a strategy such as {opt.missing_outcomes('mar')}."
        )
    figure, (axis,) = panels(1, 6.5, 3.8)
    arms = _by_arm(rows, axis, record)
    for at, (arm, own) in enumerate(arms.items()):
        means, *bounds = np.array([(x.estimate, x.conf_low, x.conf_high) for x in own]).T
        axis.errorbar(
            np.arange(len(own)) + 0.06 * (at - (len(arms) - 1) / 2), means, np.abs(bounds - means),
            fmt="o-", markersize=4, capsize=2, color=colour_of(at), label=literal(arm, 38),
        )  # fmt: skip
    outcome = record.labels.wording.of(missing.measured)
    title = f"{outcome}: adjusted mean, with {interval_title(record.settings)}"
    axis.set_ylabel(literal(title, 36))
    legend_above(figure, axis)
    return figure


def dropout_plot(result: Estimation, record: Record) -> Figure:
    trial = result.problem.trial
    if not trial.missing or not (record.visits or record.settings.dropout):
        raise InputError(f"This result has no dropout to plot. Give {opt.visit} or {opt.dropout}.")
    figure, (axis,) = panels(1, 6.5, 3.4)
    if record.settings.dropout:
        y = np.column_stack([trial.outcomes[0].y[:, 0], trial.missing.is_imputed[trial.fitted]])
        for at, (arm, own) in enumerate(zip(trial.arms, trial.members, strict=True)):
            sets = RiskSets(y[own])
            shares = 100 * (1 - np.append(1, sets.survival))
            times = np.concatenate([[0], sets.times, [sets.end]])
            style = {"where": "post", "color": colour_of(at), "label": literal(arm, 38)}
            axis.step(times, np.append(shares, shares[-1]), **style)
        axis.set(xlabel=record.labels.time_title, ylabel="Dropped out (%, Kaplan–Meier)")
    else:
        rows = attended_visits(record)
        for at, (arm, counts) in enumerate(_by_arm(rows, axis, record).items()):
            shares = np.array([100 * x.dropped_out for x in counts]) / (trial.arm == at).sum()
            axis.plot(shares, "o-", markersize=4, color=colour_of(at), label=literal(arm, 38))
        axis.set_ylabel("Dropped out (%)")
    axis.set_ylim(bottom=0)
    legend_above(figure, axis)
    return figure


def _shift_line(axis: Any, rows: tuple[ShiftedEffect, ...], arm: str, record: Record) -> None:
    first, shifts = Row.of(rows[0].effect), [row.shifts[arm] for row in rows]
    estimates, *ends = zip(*(Row.of(row.effect).figures for row in rows), strict=True)
    axis.fill_between(shifts, *ends, color=BLUE, alpha=0.2, linewidth=0)
    axis.plot(shifts, estimates, "o-", markersize=4, color=BLUE)
    axis.axhline(record.tested_value(first.scale), color="black", linewidth=0.8, linestyle=":")
    for x in (each.point for each in record.shift_tipping_points):
        if x.is_of(first):
            axis.axvline(x.value, color=ORANGE, linestyle="--")
    axis.set(xlabel=literal(f"Shift in {arm}", 40), ylabel=first.scale.title_words)


def _shift_grid(
    axis: Any, rows: tuple[ShiftedEffect, ...], arms: list[str], record: Record
) -> None:
    across, down = (sorted({row.shifts[arm] for row in rows}) for arm in arms)
    scale, size = Row.of(rows[0].effect).scale, max(len(across), len(down))
    null = record.tested_value(scale)
    for row in rows:
        x, y = across.index(row.shifts[arms[0]]), down.index(row.shifts[arms[1]])
        side = 1 + (row.effect.conf_low > null) - (row.effect.conf_high < null)
        axis.bar(x, 1, 1, y - 0.5, color=_FILLS[side], edgecolor="white", linewidth=0.5)
        if size <= _MOST_LABELLED and null == scale.null:
            text = plan_p_text(row.effect.p_value)
            axis.text(x, y, text, ha="center", va="center", fontsize=min(9, 75 / size))
    step = -(-size // _MOST_LABELLED)
    for which, arm, values in zip("xy", arms, (across, down), strict=True):
        marks = getattr(axis, f"{which}axis")
        marks.set_ticks(range(0, len(values), step), [f"{x:g}" for x in values[::step]], fontsize=8)
        marks.set_label_text(literal(f"Shift in {arm}", 40))
    axis.set(xlim=(-0.5, len(across) - 0.5), ylim=(-0.5, len(down) - 0.5))
    words = (f"Interval {x} {null:.3g}" for x in ("below", "includes", "above"))
    handles = [Patch(color=fill, label=x) for fill, x in zip(_FILLS, words, strict=True)]
    axis.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)


def tipping_plot(record: Record) -> Figure:
    if not record.shifts:
        raise InputError(
            f"This result has no tipping-point analysis. Give {opt.shift} several values."
        )
    arms, count = varied_arms(record.shifts), len(record.effects)
    figure, axes = panels(min(count, _MOST_PANELS), 7.5, 4.6 if arms[1:] else 3.2, across=1)
    for at, axis in enumerate(axes):
        rows = record.shifts[at::count]
        if arms[1:]:
            _shift_grid(axis, rows, arms, record)
        else:
            _shift_line(axis, rows, arms[0], record)
        axis.set_title(
            literal(effect_title(record.labels, record.settings.by, rows[0].effect), 64),
            fontsize=10,
        )
    make_room(figure, [axis.get_title() for axis in axes])
    return figure
