"""Maximum-likelihood G-computation with an analytic variance. It draws no random numbers."""

from typing import Any

import numpy as np

from pymim.errors import EstimationError, InputError
from pymim.estimators.estimator import Estimation, Estimator, sandwich_words
from pymim.model.working import cross_product, working_fit
from pymim.models.sampling.posterior import Posterior
from pymim.models.sampling.robust import check_sandwich_applies
from pymim.problem import Problem
from pymim.stages.contrasts import contrasts_of
from pymim.stages.effects import Effects, wald_effects
from pymim.stages.linearization import Linearization, linearize
from pymim.stages.planning import Plan
from pymim.stages.ye import ye_covariance
from pymim.support.arrays import Array

_VARIANCES = {
    "model": "the delta method, from the model's covariance of the coefficients",
    "robust": "the delta method, from the {sandwich} covariance of the coefficients",
    "ye": "the method of Ye, Bannick, Yi and Shao, which rests on randomization alone",
}


def _check_ye_applies(problem: Problem) -> None:
    trial, spec = problem.trial, problem.spec
    if problem.target.trial_rows is None or spec.target_subset or spec.target_weights or spec.by:
        raise InputError(
            "--variance ye and --strata are for a whole trial that is its own target, with no "
            "other target, subset of it, weights or --by. Use --variance robust."
        )
    if len(trial.fitted) < len(trial.table):
        raise InputError(
            "--variance ye needs every patient's outcome. Leave the others out of the target too, "
            "with --subset '!is.na(OUTCOME)', or use --variance robust with --target-uncertainty."
        )
    if trial.strata is not None:
        sizes = np.zeros((trial.strata.max() + 1, len(trial.arms)))
        np.add.at(sizes, (trial.strata, trial.arm), 1)
        if not sizes.all():
            stratum, arm = np.argwhere(sizes == 0)[0]
            row = trial.table.locate(int((trial.strata == stratum).argmax()))
            raise InputError(
                f"The stratum of {row} has no patient in arm {trial.arms[arm]!r}. Merge small "
                "strata, or leave out --strata, which errs on the safe side."
            )


def _ye(linear: Linearization) -> Array:
    trial = linear.problem.trial
    y, predictions = trial.outcomes[0].y, linear.predictions[..., 0]
    residuals = y - predictions[np.arange(len(y)), trial.arm]
    if np.abs(np.bincount(trial.arm, residuals)).max() > 1e-6 * len(y) * y.std():
        raise InputError(
            "--variance ye needs residuals that sum to zero in each arm, as they do when each arm "
            "has an intercept in a logistic, linear or Poisson model. Use such a model, or "
            "--variance robust with --target-uncertainty."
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
    return float(sum(working_fit(r).residual_df for r in problem.first_stage.regressions))


def _table(linear: Linearization, covariance: Array) -> Effects:
    problem = linear.problem
    contrasts = contrasts_of(problem.trial, problem.target)
    estimates, jacobian = (
        contrasts.effects(linear.means, "fits")[0],
        contrasts.jacobian(linear.means),
    )
    of_effects = jacobian @ covariance @ jacobian.T
    if not (np.diag(of_effects) > 0).all() or not (np.diag(covariance) >= -1e-30).all():
        if horizon := problem.trial.horizon:
            raise EstimationError(
                f"An effect has no variance, as when nobody is left by the horizon, {horizon:g}. "
                "Give --horizon in the units of the times, and the treatment a main effect."
            )
        raise EstimationError(
            "A variance is not positive. Give the treatment a main effect in the formula; in a "
            "small trial, use --variance robust."
        )
    df, level = _degrees_of_freedom(problem), problem.spec.conf_level
    return wald_effects(contrasts.labels, estimates, of_effects, df, level)


class Delta(Estimator):
    name = "delta"
    title = "maximum-likelihood G-computation with the delta method"
    options = ("variance", "cluster", "strata")
    r_function = "delta_gcomp"

    def check(self, problem: Problem) -> None:
        if problem.spec.has_own_priors:
            raise InputError("The delta method uses no priors. Remove them, or use --method mim.")
        if problem.trial.incomplete or problem.target.accounting["imputed"]:
            raise InputError("The delta method cannot impute covariates. Use --method mim.")
        if len(problem.trial.outcomes) > 1:
            raise InputError(
                "The delta method is not built for several outcomes. Analyse each alone, or use "
                "--method bootstrap."
            )
        check_sandwich_applies(problem.first_stage)
        if problem.spec.variance == "ye":
            _check_ye_applies(problem)

    def estimate(self, problem: Problem, posterior: Posterior | None) -> Estimation:
        linear = linearize(problem)
        covariance = _covariance(linear, problem.spec.target_uncertainty)
        table, no_draws = _table(linear, covariance), linear.means[:0]
        own_target = problem.target.trial_rows is not None
        return Estimation(
            table,
            no_draws,
            contrasts_of(problem.trial, problem.target).summaries(linear.means),
            plug_in=linear.means,
            plug_in_covariance=covariance,
            population=_table(linear, _covariance(linear, True)) if own_target else None,
        )

    def resolve_for_r(self, problem: Problem) -> tuple[Problem, Plan | None]:
        self.estimate(problem, None)  # R would answer under separation, and where Ye's fails
        return problem, None

    def describe(self, settings: dict[str, Any]) -> list[str]:
        strata = ""
        if settings["strata"]:
            strata = f", allowing for randomization in blocks within strata of {settings['strata']}"
        variance = _VARIANCES[settings["variance"]].format(sandwich=sandwich_words(settings))
        return [f"The variance was found by {variance}{strata}."]
