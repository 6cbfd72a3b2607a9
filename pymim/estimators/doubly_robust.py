"""G-computation, plus each arm's weighted mean residual. Either the outcome model or the weights
may be wrong."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pymim.errors import InputError
from pymim.estimators.bootstrap import Refitter
from pymim.estimators.weighted import Redo, WeightingEstimator
from pymim.models.sampling.robust import check_sandwich_applies
from pymim.outcomes.measures import Measure
from pymim.populations.target import Group
from pymim.problem import Problem
from pymim.reading.expressions.values import take_rows
from pymim.stages.averaging import expectations
from pymim.stages.contrasts import Contrasts
from pymim.stages.linearization import linearize
from pymim.stages.prediction import Predictor
from pymim.stages.weighted_arms import Observed, arm_weights, observed_means
from pymim.stages.weighting import Weighting
from pymim.support.arrays import Array


def _in_weighted_arms(problem: Problem, weights: Array) -> Problem:
    """With the trial's own patients as the target, and each arm as a subgroup."""
    trial = problem.trial
    arm = trial.arm[trial.fitted]
    target = replace(
        problem.target,
        table=trial.table.take(trial.fitted),
        columns=take_rows({name: trial.columns[name] for name in trial.covariates}, trial.fitted),
        weights=weights,
        groups=tuple(
            Group(label, np.flatnonzero(arm == at)) for at, label in enumerate(trial.arms)
        ),
        people_per_row=1.0,
    )
    return replace(problem, target=target)


def _own_arm(values: Array, arms: int) -> Array:
    """(rows, cells) with each arm's subgroup under that arm, from every subgroup under every
    arm."""
    own = np.arange(arms)
    return values.reshape(len(values), arms, arms, -1)[:, own, own].reshape(len(values), -1)


def _fitted_means(problem: Problem, parameters: Array, weights: Array) -> Array:
    """(cells,): each arm's weighted mean of its own patients' predictions."""
    trial, means = problem.trial, []
    by_arm = arm_weights(problem, weights)
    blocks = zip(
        problem.first_stage.regressions, problem.first_stage.by_regression(parameters), strict=True
    )
    for regression, own in blocks:
        coefficients, aux = regression.split(own)
        rows = regression.family.mean(regression.design @ coefficients)
        for arm in regression.arms:
            shares, fitted = by_arm[arm, np.searchsorted(trial.fitted, regression.rows)], rows
            if trial.grid:
                kind = regression.survival.in_arm(arm)
                fitted = kind.conditional_curves(trial.grid.times, rows, aux)
            means.append(np.ravel(shares / shares.sum() @ fitted))
    return np.concatenate(means)


class DoublyRobust(WeightingEstimator):
    name, r_function = "dr", "doubly_robust"
    title = "doubly robust G-computation"
    credit = "an outcome model augmented with MAIC's weights"
    assumptions = "the outcome model or the weights are right, and that they account for"

    def uses_kaplan_meier(self, scale: Measure) -> bool:
        return True

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_sandwich_applies(problem.first_stage)
        trial = problem.trial
        if trial.formula.offsets:
            raise InputError("--method dr is not built for an offset. Use --method maic or mim.")
        if trial.extrapolates:
            raise InputError(
                "--method dr has no residuals beyond follow-up. Lower --horizon, or use --method "
                "mim."
            )

    def analyse(self, problem: Problem, contrasts: Contrasts, weighting: Weighting) -> Observed:
        trial, weights, arms = problem.trial, weighting.weights, len(problem.trial.arms)
        in_target, in_trial = linearize(problem), linearize(_in_weighted_arms(problem, weights))
        observed, of_observed = observed_means(problem, weights, unshrinks=False)
        means = in_target.means + observed - _own_arm(in_trial.means, arms).reshape(observed.shape)
        of_residuals = of_observed - _own_arm(in_trial.target_influence(), arms)
        influence = weighting.net_of_fitting(of_residuals)
        clusters = trial.clusters.codes if trial.clusters else None
        if clusters is None:
            by_arm = arm_weights(problem, weights)
            influence /= np.maximum(
                1 - (by_arm / by_arm.sum(axis=1, keepdims=True)).sum(axis=0), 1e-8
            )[:, None]
        through_fit = in_target.fit_influence(clusters) - _own_arm(
            in_trial.fit_influence(clusters), arms
        )
        influence += through_fit[trial.fitted]
        effects, jacobian = contrasts.effects(means, "fits")[0], contrasts.jacobian(means)
        return Observed(
            means, influence, contrasts.summaries(means), effects, influence @ jacobian.T, None
        )

    def resampled(self, problem: Problem, contrasts: Contrasts, counts: Array) -> Iterator[Redo]:
        parameters = Refitter(problem).fit(counts)[0]
        in_target = expectations(Predictor(problem.first_stage, problem.target, parameters)).mean

        def redo(at: int, weights: Array) -> tuple[Array, Array, Array]:
            observed = observed_means(problem, weights, unshrinks=False)[0]
            fitted = _fitted_means(problem, parameters[at], weights).reshape(observed.shape)
            means = in_target[at] + observed - fitted
            return means, contrasts.summaries(means), contrasts.effects(means)

        return (functools.partial(redo, at) for at in range(len(counts)))

    def describe(self, settings: dict[str, Any]) -> list[str]:
        sentences = super().describe(settings)
        sentences.insert(
            1,
            "Each arm's weighted mean residual was added to the model's maximum-likelihood "
            "prediction for the target.",
        )
        if not self.draws_under(settings["variance"]):
            sentences.append(
                "The variance is the sandwich, allowing for the fitting of the model and of the "
                "weights."
            )
        return sentences
