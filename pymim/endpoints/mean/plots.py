"""Plots of how well a generalized linear model fits the trial."""

import numpy as np
from matplotlib.figure import Figure

from pymim.errors import InputError
from pymim.estimators.base import Estimation
from pymim.estimators.bayesian import BayesianEstimation
from pymim.report.figures import BLUE, Plot, literal, panels
from pymim.report.plots import MOST_PANELS, RESIDUALS_CAPTION, arm_fits, equal_groups, residual_plot
from pymim.support.randomness import Stream, generator


def predictive_check(result: Estimation) -> Figure:
    if not isinstance(result, BayesianEstimation):
        raise InputError("This result has no posterior draws. Use kind='residuals'.")
    trial, fits = result.problem.trial, list(arm_fits(result))[:MOST_PANELS]
    figure, axes = panels(len(fits), 4.0, 3.2, across=min(len(trial.arms), 3))
    rng = generator(result.problem.spec.seed, Stream.PLOTS)
    faint = {"color": BLUE, "alpha": 0.12, "linewidth": 0.8}
    for axis, fit in zip(axes, fits, strict=True):
        family = fit.regression.family
        name = result.problem.labels.outcome(trial.outcomes[fit.regression.outcome].name)
        replicated = family.draw(rng, fit.means, fit.aux)
        if family.is_binary:
            fitted = fit.means.mean(axis=0)
            groups = equal_groups(fitted)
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
        axis.set_title(literal(result.problem.arm_label(trial.arms[fit.arm]), 38), fontsize=10)
        legend = axis.legend(
            [observed[0], lines[0]], ["Observed", "Replicated"], frameon=False, fontsize=8
        )
        legend.get_lines()[1].set_alpha(0.7)
    return figure


def _residuals(result: Estimation) -> Figure:
    return residual_plot(result.problem, list(arm_fits(result)))


PLOTS = {
    "residuals": Plot(_residuals, "Model checks", RESIDUALS_CAPTION),
    "ppc": Plot(
        predictive_check,
        "Model checks",
        "Posterior predictive check: in each arm, the observed outcomes should lie among those "
        "replicated from the model.",
    ),
}
