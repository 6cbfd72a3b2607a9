"""Plots of how well the outcome model fits the trial, arm by arm."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pymim.errors import InputError
from pymim.estimators.methods import estimator_of
from pymim.model.newton import likelihood_maximum
from pymim.models.regression import Regression
from pymim.reading.expressions.values import Factor, is_missing, raw
from pymim.report.figures import BLUE, PALETTE, legend_above, literal, panels
from pymim.results.findings import Findings
from pymim.support.arrays import Array
from pymim.support.randomness import Stream, generator

_MOST_PANELS = 12
_MOST_ROWS = 20_000
_REPLICATIONS = 100


@dataclass(frozen=True, eq=False)
class _ArmFit:
    """One outcome in one arm, in the rows whose covariates are complete."""

    regression: Regression
    arm: int
    rows: Array  # positions in the trial
    y: Array
    means: Array  # (draws, rows)
    aux: Array  # (draws, parameters)


def fitted_parameters(result: Findings) -> list[Array]:
    """For each regression: posterior draws, or else the maximum-likelihood fit as one draw."""
    first_stage = result.problem.first_stage
    if not estimator_of(first_stage.spec).has_outcome_model:
        raise InputError("This result has no outcome model whose fit could be plotted.")
    if posterior := result.estimation.posterior:
        step = -(-len(posterior.kept) // _REPLICATIONS)
        return first_stage.by_regression(posterior.draws[::step])
    fits = [(r, likelihood_maximum(r)) for r in first_stage.regressions]
    return [np.append(r.basis @ fit.whitened, fit.aux)[None] for r, fit in fits]


def _arm_fits(result: Findings) -> Iterator[_ArmFit]:
    trial, regressions = result.problem.trial, result.problem.first_stage.regressions
    gaps = np.any([is_missing(trial.columns[name]) for name in trial.formula.term_columns], axis=0)
    for regression, parameters in zip(regressions, fitted_parameters(result), strict=True):
        coefficients, aux = regression.split(parameters)
        for arm in regression.arms:
            own = np.flatnonzero((~gaps & (trial.arm == arm))[regression.rows])
            if len(own):
                own = own[:: -(-len(own) // _MOST_ROWS)]
                eta = coefficients @ regression.design[own].T + regression.offset[own]
                y, means = regression.y[own], regression.family.mean(eta)
                if trial.grid:  # events, and their expected numbers
                    kind = regression.survival.in_arm(arm)
                    y, means = y[:, 1], kind.cumulative_hazard(y[:, 0], eta, aux)
                yield _ArmFit(regression, arm, regression.rows[own], y, means, aux)


def _equal_groups(values: Array) -> list[Array]:
    count = min(max(len(values) // 25, 2), 10, len(values))
    return np.array_split(np.argsort(values, kind="stable"), count)


def predictive_check(result: Findings) -> Figure:
    if result.estimation.posterior is None:
        raise InputError("This result has no posterior draws. Use kind='residuals'.")
    if result.problem.trial.grid:
        raise InputError("For a Surv() outcome, that check is the plot 'kaplan-meier'. Use that.")
    trial, fits = result.problem.trial, list(_arm_fits(result))[:_MOST_PANELS]
    figure, axes = panels(len(fits), 4.0, 3.2, across=min(len(trial.arms), 3))
    rng = generator(result.problem.spec.seed, Stream.PLOTS)
    faint = {"color": BLUE, "alpha": 0.12, "linewidth": 0.8}
    for axis, fit in zip(axes, fits, strict=True):
        family, name = fit.regression.family, trial.outcomes[fit.regression.outcome].name
        replicated = family.draw(rng, fit.means, fit.aux)
        if family.is_binary:
            fitted = fit.means.mean(axis=0)
            groups = _equal_groups(fitted)
            x = [fitted[rows].mean() for rows in groups]
            lines = axis.plot(x, [replicated[:, rows].mean(axis=1) for rows in groups], **faint)
            observed = axis.plot(x, [fit.y[rows].mean() for rows in groups], "o-", color="black")
            axis.set(
                xlabel="Fitted risk, in groups of equal size",
                ylabel=literal(f"Share with the event ({name})", 30),
            )
        else:
            levels = np.linspace(0.005, 0.995, 199)
            lines = axis.plot(np.quantile(replicated, levels, axis=1), levels, **faint)
            observed = axis.plot(np.quantile(fit.y, levels), levels, color="black")
            axis.set(xlabel=literal(name, 40), ylabel="Cumulative share")
        axis.set_title(literal(f"{trial.treatment} = {trial.arms[fit.arm]}", 38), fontsize=10)
        legend = axis.legend(
            [observed[0], lines[0]], ["Observed", "Replicated"], frameon=False, fontsize=8
        )
        legend.get_lines()[1].set_alpha(0.7)
    return figure


def _residual_means(axis: Any, x: Array, residuals: Array, label: str, arm: int) -> None:
    values = np.unique(x)
    if len(values) <= 10:
        groups = [np.flatnonzero(x == value) for value in values]
        nudge = 0.03 * arm * max(np.ptp(values), 1)  # so that the arms' bars do not hide each other
    else:
        groups, nudge = _equal_groups(x), 0
    axis.errorbar(
        [x[rows].mean() + nudge for rows in groups],
        [residuals[rows].mean() for rows in groups],
        [2 * residuals[rows].std() / np.sqrt(max(len(rows) - 1, 1)) for rows in groups],
        fmt="o", markersize=3.5, linewidth=0.9, color=PALETTE[arm % len(PALETTE)], label=label,
    )  # fmt: skip


def residual_plot(result: Findings) -> Figure:
    trial, fits = result.problem.trial, list(_arm_fits(result))
    shown = [(at, name) for at in range(len(trial.outcomes)) for name in trial.covariates]
    if not shown:
        raise InputError("The model has no covariate to plot residuals against.")
    figure, axes = panels(min(len(shown), _MOST_PANELS), 3.8, 2.8)
    for axis, (outcome, name) in zip(axes, shown, strict=False):
        column = trial.columns[name]
        for fit in (fit for fit in fits if fit.regression.outcome == outcome):
            residuals, label = fit.y - fit.means.mean(axis=0), literal(trial.arms[fit.arm], 38)
            _residual_means(axis, raw(column)[fit.rows], residuals, label, fit.arm)
        if isinstance(column, Factor) and len(column.levels) <= 10:
            labels = [literal(level, 12) for level in column.levels]
            axis.set_xticks(range(len(labels)), labels, rotation=30 if len(labels) > 4 else 0)
        axis.axhline(0, color="black", linewidth=0.8, linestyle=":")
        what = "events" if trial.grid else trial.outcomes[outcome].name
        axis.set(xlabel=literal(name, 36), ylabel=literal(f"Observed − fitted {what}", 26))
    legend_above(figure, axes[0], literal(trial.treatment, 38))
    return figure
