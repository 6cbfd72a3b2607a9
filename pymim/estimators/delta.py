"""Maximum-likelihood G-computation with an analytic variance. It draws no random numbers."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pymim.errors import EstimationError, InputError, opt
from pymim.estimands.arms import ArmFit
from pymim.estimands.effects import Effects, wald_effects
from pymim.estimators.base import EndpointWords, Estimation, Estimator
from pymim.estimators.linearization import Linearization, linearize
from pymim.estimators.separation import at_finite_limits
from pymim.models.glm import glm_fit
from pymim.models.sampling.posterior import Posterior
from pymim.models.sampling.robust import check_sandwich_applies
from pymim.options import Settings
from pymim.populations.patients import cross_product
from pymim.problem import Problem
from pymim.stages.internals.design import SynthesisDesign
from pymim.support.arrays import Array

_VARIANCES = {
    "model": "the delta method, from the model's covariance of the coefficients",
    "robust": "the delta method, from the {sandwich} covariance of the coefficients",
    "ye": "the method of Ye, Bannick, Yi and Shao, which rests on randomization alone",
}


def _check_ye_applies(problem: Problem) -> None:
    trial, spec = problem.trial, problem.spec
    if problem.target.trial_rows is None or any(
        (spec.target_arm, spec.target_subset, spec.target_weights, spec.by)
    ):
        raise InputError(
            f"{opt.variance('ye')} and {opt.strata} are for a whole trial that is its own target, "
            f"with no other target, arm or subset of it, weights or {opt.by}. Use "
            f"{opt.variance('robust')}."
        )
    if len(trial.fitted) < len(trial.table):
        other = f"leave the others out of the target too, with {opt.subset('!is.na(OUTCOME)')}"
        if trial.counts.unit:  # a subset of rows would leave them in the population
            other = f"impute them with {opt.missing_outcomes('mar')}"
        raise InputError(
            f"{opt.variance('ye')} needs every patient's outcome. Use {opt.variance('robust')} "
            f"with {opt.target_uncertainty}, or {other}."
        )
    if trial.strata is not None:
        sizes = np.zeros((trial.strata.max() + 1, len(trial.arms)))
        np.add.at(sizes, (trial.strata, trial.arm), 1)
        if not sizes.all():
            stratum, arm = np.argwhere(sizes == 0)[0]
            row = trial.table.locate(int((trial.strata == stratum).argmax()))
            raise InputError(
                f"The stratum of {row} has no patient in arm {trial.arms[arm]!r}. Merge small "
                f"strata, or leave out {opt.strata}, which errs on the safe side."
            )


def _ye(linear: Linearization) -> Array:
    trial = linear.problem.trial
    y, predictions = trial.outcomes[0].y, linear.predictions[..., 0]
    residuals = y - predictions[np.arange(len(y)), trial.arm]
    if np.abs(np.bincount(trial.arm, residuals)).max() > 1e-6 * len(y) * y.std():
        raise InputError(
            f"{opt.variance('ye')} needs residuals that sum to zero in each arm, as they do when "
            "each arm has an intercept in a logistic, linear or Poisson model. Use such a model, "
            f"or {opt.variance('robust')} with {opt.target_uncertainty}."
        )
    return ye_covariance(y, trial.arm, predictions, trial.strata)


def _covariance(linear: Linearization, with_target: bool) -> Array:
    """Of the means, (cells, cells)."""
    problem = linear.problem
    clusters = problem.trial.clusters.codes if problem.trial.clusters else None
    if problem.spec.variance == "ye":
        return _ye(linear)
    if problem.spec.variance == "model":
        covariance = linear.model_covariance()
    elif with_target and problem.target.trial_rows is not None:
        # The same patients move the fit and the average, and under a wrong model not independently.
        influence = linear.fit_influence(clusters)
        influence[problem.target.trial_rows] += linear.target_influence()
        return cross_product(influence, clusters)
    else:
        covariance = linear.sandwich(clusters)
    return covariance + linear.target_covariance() if with_target else covariance


def _degrees_of_freedom(problem: Problem) -> float | None:
    """Those of R's summary of the fit, unless there are clusters."""
    if problem.trial.clusters:
        return float(problem.trial.clusters.df)
    if problem.spec.variance == "ye" or not problem.trial.outcomes[0].family.has_free_scale:
        return None
    return float(sum(glm_fit(r).residual_df for r in problem.first_stage.regressions))


def _effects(linear: Linearization, covariance: Array) -> Effects:
    problem, estimand = linear.problem, linear.problem.estimand
    estimates = estimand.effects(linear.values, "fits")[0]
    jacobian = estimand.jacobian(linear.values)
    of_effects = jacobian @ covariance @ jacobian.T
    if not (np.diag(of_effects) > 0).all() or not (np.diag(covariance) >= -1e-30).all():
        raise EstimationError(problem.trial.endpoint.explain_zero_variance())
    df, level = _degrees_of_freedom(problem), problem.spec.conf_level
    return wald_effects(estimand.labels, estimates, of_effects, df, level)


@dataclass(frozen=True, eq=False, kw_only=True)
class DeltaEstimation(Estimation):
    linear: Linearization

    def population_effects(self, linear: Linearization | None) -> Effects:
        return _effects(self.linear, _covariance(self.linear, with_target=True))


class Delta(Estimator):
    name = "delta"
    title: ClassVar[str] = "maximum-likelihood G-computation with the delta method"
    options: ClassVar[tuple[str, ...]] = ("variance", "cluster")
    r_function = "delta_gcomp"

    def check(self, problem: Problem) -> None:
        if problem.spec.has_own_priors:
            raise InputError(
                f"The delta method uses no priors. Remove them, or use {opt.method('mim')}."
            )
        if problem.trial.incomplete or problem.target.counts.imputed:
            raise InputError(f"The delta method cannot impute covariates. Use {opt.method('mim')}.")
        if len(problem.trial.outcomes) > 1:
            raise InputError(
                "The delta method does not support several outcomes. Analyse each alone, or use "
                f"{opt.method('bootstrap')}."
            )
        check_sandwich_applies(problem.first_stage)
        if problem.spec.variance == "ye":
            _check_ye_applies(problem)

    def estimate(self, problem: Problem, posterior: Posterior | None = None) -> Estimation:
        problem, notices = at_finite_limits(problem)
        linear = linearize(problem)
        covariance = _covariance(linear, problem.spec.target_uncertainty)
        effects, summaries = _effects(linear, covariance), problem.estimand.summarize(linear.values)
        arms = ArmFit.of(linear.values, summaries, covariance, effects)
        return DeltaEstimation(
            problem=problem, effects=effects, arms=arms, linear=linear, notices=tuple(notices)
        )

    def resolve_for_r(self, problem: Problem) -> tuple[Problem, SynthesisDesign | None]:
        self.estimate(problem)  # R would answer under separation, and where Ye's fails
        return problem, None

    def describe(self, settings: Settings, words: EndpointWords) -> list[str]:
        variance = _VARIANCES[str(settings.variance)].format(sandwich=words.sandwich)
        return [f"The variance was found by {variance}."]


def ye_covariance(y: Array, arm: Array, predictions: Array, strata: Array | None) -> Array:
    """Ye's covariance of the arms' means. `predictions` has the shape (rows, arms).

    Ye, Bannick, Yi and Shao (2023), "Robust variance estimation for covariate-adjusted
    unconditional treatment effect in randomized clinical trials with binary outcomes". It holds
    whatever the outcome model, for the population that a randomized trial samples.
    """
    members = [arm == at for at in range(predictions.shape[1])]
    shares = np.mean(members, axis=1)
    between = np.cov(predictions.T)
    # Row a is the covariance, within arm a, of the outcome with each arm's prediction.
    with_outcome = np.array([np.cov(y[own], predictions[own].T)[0, 1:] for own in members])
    spreads = np.array([y[own].var(ddof=1) for own in members])
    residual = spreads + np.diag(between) - 2 * np.diag(with_outcome)
    covariance = np.diag(residual / shares) + with_outcome + with_outcome.T - between
    if strata is not None:
        residuals = y - predictions[np.arange(len(y)), arm]
        covariance -= _balanced_away(residuals, members, shares, strata)
    return covariance / len(y)


def _balanced_away(residuals: Array, members: list[Array], shares: Array, strata: Array) -> Array:
    """What permuted blocks within strata remove, of the variance under simple randomization."""
    sizes = np.bincount(strata)
    totals = [np.bincount(strata[own], residuals[own], len(sizes)) for own in members]
    counts = [np.bincount(strata[own], minlength=len(sizes)) for own in members]
    means = np.column_stack(totals) / np.column_stack(counts)
    scaled = means / shares
    return (scaled.T * sizes / len(strata)) @ scaled * (np.diag(shares) - np.outer(shares, shares))
