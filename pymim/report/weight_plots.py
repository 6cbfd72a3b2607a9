"""Plots of weights: their sizes, the balance that they give, and the propensity scores."""

import numpy as np
from matplotlib.figure import Figure

from pymim.errors import InputError, opt
from pymim.estimators.base import Estimation
from pymim.estimators.propensity import PropensityModel
from pymim.estimators.registry import estimator_of
from pymim.estimators.weighted import WeightedEstimation
from pymim.estimators.weights import Weighting
from pymim.models.tilting import effective_size
from pymim.report.figures import BLUE, GREY, Plot, colour_of, legend_above, literal, panels

_MOST_TERMS, _MOST_ARMS = 40, 6
_USUAL_LIMIT = 0.1  # of a standardized difference


def _weighting(result: Estimation) -> Weighting:
    if not isinstance(result, WeightedEstimation):
        raise InputError("This result has no weights. Use a weighting method.")
    return result.weighting


def _weights(result: Estimation) -> Figure:
    weighting = _weighting(result)
    groups = {"": weighting.weights}
    if 1 < len(weighting.balancing.groups) <= _MOST_ARMS:
        groups = {
            f"{literal(result.problem.arm_label(arm), 36)}\n": weighting.weights[rows]
            for arm, rows in weighting.arms.items()
        }
    figure, axes = panels(len(groups), 6.0 if len(groups) == 1 else 4.0, 3.0)
    for axis, (title, own) in zip(axes, groups.items(), strict=True):
        weights = own / own.mean()
        axis.hist(weights, np.linspace(0, max(2, weights.max()), 40), color=BLUE)
        axis.axvline(1, color="black", linewidth=0.8, linestyle=":")
        axis.set(xlabel="Weight, as a multiple of the mean", ylabel="Patients")
        title += f"Effective sample size {effective_size(own):.1f} of {len(own):,}"
        axis.set_title(title, fontsize=10)
    return figure


def _balance(result: Estimation) -> Figure:
    if not (differences := _weighting(result).summary().differences):
        raise InputError(f"The arms have no weights of their own. Add {opt.balance_arms}.")
    reference, *arms = result.problem.trial.arms
    count = min(len(differences) // len(arms), _MOST_TERMS)
    figure, axes = panels(min(len(arms), _MOST_ARMS), 6.0, 1.6 + 0.3 * count, across=2)
    for axis, arm in zip(axes, arms, strict=False):
        rows = sorted((x for x in differences if x.arm == arm), key=lambda x: -abs(x.before))[
            :count
        ]
        before, after = np.transpose([(row.before, row.after) for row in rows])
        axis.hlines(range(count), before, after, color=GREY, linewidth=0.6)
        axis.plot(before, range(count), "o", color=GREY, mfc="white", label="Before weighting")
        axis.plot(after, range(count), "o", color=BLUE, label="After weighting")
        axis.axvline(0, color="black", linewidth=0.8)
        for limit in (-_USUAL_LIMIT, _USUAL_LIMIT):
            axis.axvline(limit, color="black", linewidth=0.8, linestyle=":")
        axis.set_yticks(
            range(count),
            [literal(result.problem.labels.term(row.name), 32) for row in rows],
            fontsize=9,
        )
        pair = f"{result.problem.arm_label(arm)} minus {result.problem.arm_label(reference)}"
        axis.set(xlabel=literal(f"Standardized difference, {pair}", 48), ylim=(count - 0.4, -0.6))
    legend_above(figure, axes[0])
    return figure


def _propensity(result: Estimation) -> Figure:
    problem, trial = result.problem, result.problem.trial
    if not (problem.spec.target_arm or estimator_of(problem.spec).uses_propensity):
        raise InputError(
            f"Propensity scores need {opt.target_arm}, or {opt.method('ipw')} or aipw."
        )
    scores, edges = PropensityModel.of(problem).scores(), np.linspace(0, 1, 31)
    names = [result.problem.arm_label(arm) for arm in trial.arms]
    shown = [1] if len(names) == 2 else range(len(names))[:_MOST_ARMS]
    figure, axes = panels(len(shown), 6.0 if len(shown) == 1 else 4.0, 3.4)
    for axis, scored in zip(axes, shown, strict=True):
        for arm, rows in enumerate(trial.members):
            shares = 100 * np.histogram(scores[rows, scored], edges)[0] / rows.sum()
            axis.stairs(shares, edges, color=colour_of(arm), fill=True, alpha=0.2)
            axis.stairs(shares, edges, color=colour_of(arm), label=literal(names[arm]))
        axis.set(xlabel=literal(f"Propensity score for {names[scored]}", 40), xlim=(0, 1))
        axis.set_ylabel("Share of the arm (%)")
    legend_above(figure, axes[0])
    return figure


PLOTS = {
    "weights": Plot(
        _weights, "Data", "The weights. A long tail means that a few patients decide the answer."
    ),
    "balance": Plot(
        _balance,
        "Data",
        "The differences between the arms, before and after weighting (a Love plot). The dotted "
        "lines are at 0.1.",
    ),
    "propensity": Plot(
        _propensity,
        "Data",
        "The propensity scores in each arm. Every arm needs patients wherever the target has.",
    ),
}
