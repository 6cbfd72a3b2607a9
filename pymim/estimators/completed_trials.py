"""The delta method when outcomes are imputed: with Rubin's rules, or with the jackknife."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from pymim.errors import InputError, opt
from pymim.estimands.arms import ArmFit
from pymim.estimands.effects import (
    Effect,
    Effects,
    critical_value,
    joint_test,
    wald_effects,
    with_p_values,
)
from pymim.estimators.base import EndpointWords, Estimation
from pymim.estimators.delta import Delta
from pymim.estimators.linearization import Linearization, linearize, linearize_draws
from pymim.imputation.base import Imputations
from pymim.imputation.completed import CompletedRegression
from pymim.imputation.continuous import ConditionalMeans, jackknife_covariance
from pymim.imputation.rubin import barnard_rubin, total_variance
from pymim.models.sampling.posterior import Posterior
from pymim.options import Settings
from pymim.problem import Problem
from pymim.stages.impute import impute, main_shifts
from pymim.stages.internals.monte_carlo import monte_carlo_errors
from pymim.support.arrays import Array

_TRIALS_AT_ONCE = 1024


@dataclass(frozen=True, eq=False)
class CompletedFits:
    """What Rubin's rules pool."""

    estimates: Array  # (trials, effects)
    within: Array  # (trials, effects, effects)
    means: Array  # (trials, cells)
    within_means: Array  # (cells, cells), averaged over the trials


@dataclass(frozen=True, eq=False, kw_only=True)
class CompletedEstimation(Estimation):
    fits: CompletedFits | None = None
    points: list[Array]  # each regression's, averaged over the completed trials

    def population_effects(self, linear: Linearization | None) -> Effects | None:
        return super().population_effects(linearize(self.problem, self.points))


def _fits(completed: CompletedRegression, is_robust: bool) -> tuple[Array, Array]:
    points, covariances = completed.maxima()
    for number in range(len(completed) if is_robust else 0):
        influence = completed.one(number).fit.influence(None)
        covariances[number] = influence.T @ influence
    return points, covariances


def rubins_rules(problem: Problem, estimates: Array, within: Array, df: float | None) -> Effects:
    """From each completed trial's effects and their covariance, (trials, effects, effects)."""
    count, level, effects = len(estimates), problem.spec.conf_level, []
    between = np.atleast_2d(np.cov(estimates.T))
    covariance = total_variance(between, within.mean(axis=0), count)
    for at, label in enumerate(problem.estimand.labels):
        own, variances, variance = estimates[:, at], within[:, at, at], covariance[at, at]
        parts: dict[str, Any] = {
            "between": float(between[at, at]),
            "within": float(variances.mean()),
        }
        own_df, estimate = barnard_rubin(**parts, count=count, df=df), float(own.mean())
        half_width = critical_value(level, own_df) * math.sqrt(variance)
        errors: dict[str, Any] = monte_carlo_errors(own, -variances, variance, half_width, 0)
        if np.ptp(own) < 1e-12 * half_width:  # every completed trial is the same
            errors, parts["between"] = dict.fromkeys(errors, 0.0), 0.0
        effect = Effect(
            **vars(label), **parts, **errors,
            estimate=estimate, std_error=math.sqrt(variance), df=own_df,
            conf_low=estimate - half_width, conf_high=estimate + half_width,
        )  # fmt: skip
        effects.append(effect)
    test = joint_test(tuple(effects), covariance)
    return with_p_values(Effects(tuple(effects), covariance, test), level)


class RubinsRules(Delta):
    """Fits each completed trial by maximum likelihood, and pools the M effects."""

    title = "multiple imputation and maximum-likelihood G-computation"
    options: ClassVar[tuple[str, ...]] = (*Delta.options, "syntheses", "target_mcse")
    draws_option: ClassVar[str | None] = "syntheses"
    r_function, imputes_outcomes = "rubins_rules", True

    def check(self, problem: Problem) -> None:
        if problem.spec.variance == "ye":
            raise InputError(
                f"{opt.variance('ye')} does not support imputed outcomes. Use "
                f"{opt.variance('robust')} with {opt.target_uncertainty}."
            )
        super().check(problem)

    def estimate(self, problem: Problem, posterior: Posterior | None = None) -> Estimation:
        imputations = impute(problem.first_stage)
        found = self.analyse(problem, imputations, main_shifts(problem.first_stage))
        return replace(found, notices=imputations.notices)

    def shifted(self, estimation: Estimation, shifts: Array) -> Estimation:
        assert estimation.imputations
        return self.analyse(estimation.problem, estimation.imputations, shifts)

    def analyse(self, problem: Problem, imputations: Imputations, shifts: Array) -> Estimation:
        spec, estimand = problem.spec, problem.estimand
        regressions = list(imputations.completed(shifts))
        values, within, points, of_values = [], [], [], np.zeros(())
        for start in range(0, spec.syntheses, _TRIALS_AT_ONCE):
            parts = (x.part(slice(start, start + _TRIALS_AT_ONCE)) for x in regressions)
            fits, covariances = zip(
                *(_fits(x, spec.variance == "robust") for x in parts), strict=True
            )
            own, gradients = linearize_draws(problem, fits)
            pairs = list(zip(gradients, covariances, strict=True))
            of_values = of_values + sum(np.tensordot(g @ v, g, ([0, 2], [0, 2])) for g, v in pairs)
            slopes = estimand.jacobians(own)
            within.append(sum(slopes @ g @ v @ (slopes @ g).transpose(0, 2, 1) for g, v in pairs))
            values.append(own)
            points.append(fits)
        every, variances = np.concatenate(values), np.concatenate(within)
        centres = [np.concatenate(own).mean(axis=0) for own in zip(*points, strict=True)]
        centre = every.mean(axis=0, keepdims=True)
        of_values = of_values / len(every)
        if spec.target_uncertainty:
            added = linearize(problem, centres).target_covariance()
            slopes = estimand.jacobian(centre)
            of_values, variances = of_values + added, variances + slopes @ added @ slopes.T
        df = None
        if problem.trial.outcomes[0].family.has_free_scale:
            df = len(problem.trial.table) - sum(map(len, centres))
        estimates = estimand.effects(every, "completed trials")
        means = every.reshape(len(every), -1)
        effects = rubins_rules(problem, estimates, variances, df)
        covariance = total_variance(np.atleast_2d(np.cov(means.T)), of_values, len(every))
        arms = ArmFit.of(centre, estimand.summarize(centre), covariance, effects)
        return CompletedEstimation(
            problem=problem, effects=effects, arms=replace(arms, plug_in=None),
            imputations=imputations, points=centres,
            fits=CompletedFits(estimates, variances, means, of_values),
        )  # fmt: skip

    def describe(self, settings: Settings, words: EndpointWords) -> list[str]:
        return [
            f"The outcome model was fitted to each of {settings.syntheses} completed trials.",
            *super().describe(settings, words),
            "The estimates were pooled by Rubin's rules, with Barnard and Rubin's degrees of "
            "freedom.",
        ]


class Jackknife(RubinsRules):
    """Replaces each missing outcome by its conditional mean. It draws no random numbers."""

    title = "conditional mean imputation and G-computation"
    options, draws_option = Delta.options, None
    r_function = "jackknife"
    credit = "Wolbers and others"

    def check(self, problem: Problem) -> None:
        if not isinstance(impute(problem.first_stage), ConditionalMeans):
            raise InputError(
                f"{opt.variance('jackknife')} needs a continuous outcome, since a conditional mean "
                "cannot stand in for a responder, an event or a time. Remove it, for Rubin's rules."
            )
        super().check(problem)

    def analyse(self, problem: Problem, imputations: Imputations, shifts: Array) -> Estimation:
        assert isinstance(imputations, ConditionalMeans)
        estimand = problem.estimand
        fit, refits = imputations.coefficients(imputations.data.at, shifts)
        linear = linearize(problem, [fit])
        covariance = jackknife_covariance(refits @ linear.gradients[0].T)
        if problem.spec.target_uncertainty:
            covariance += linear.target_covariance()
        slopes = estimand.jacobian(linear.values)
        estimates = estimand.effects(linear.values, "fits")
        effects = wald_effects(
            estimand.labels, estimates[0], slopes @ covariance @ slopes.T, None,
            problem.spec.conf_level,
        )  # fmt: skip
        arms = ArmFit.of(linear.values, estimand.summarize(linear.values), covariance, effects)
        return CompletedEstimation(
            problem=problem, effects=effects, arms=arms, imputations=imputations, points=[fit]
        )

    def describe(self, settings: Settings, words: EndpointWords) -> list[str]:
        return [
            "The variance was found by the jackknife, which refitted the imputation model and the "
            "outcome model without each patient in turn."
        ]
