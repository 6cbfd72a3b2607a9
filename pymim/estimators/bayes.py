"""Bayesian G-computation: each posterior draw's conditional means, averaged over the target."""

import re
from typing import Any

from pymim.errors import InputError, Notice
from pymim.estimators.estimator import (
    Estimation,
    Estimator,
    check_rows_can_be_reweighted,
    sandwich_words,
)
from pymim.models.sampling.posterior import (
    Posterior,
    check_samplable,
    impute_target,
    sample_posterior,
)
from pymim.models.sampling.robust import stretched
from pymim.populations.measurement_error import check_target_errors
from pymim.problem import Problem
from pymim.specification import PRIOR_OPTIONS
from pymim.stages.averaging import expected_effects
from pymim.stages.contrasts import contrasts_of
from pymim.stages.effects import summarize_draws, with_cluster_df
from pymim.stages.prediction import Predictor

# The samplers themselves are named among a report's diagnostics.
_SOURCES = {"given": "supplied by the analyst", None: "taken with the authors' R function"}
_SCALINGS = {
    "qr": "The coefficients' default priors were set on the centred, orthonormalized design (QR "
    "scaling), so they did not depend on any covariate's origin or unit.",
    "rstanarm": "Each coefficient's default prior was scaled by the standard deviation of its "
    "column, as in rstanarm.",
}


def _check_target_errors(problem: Problem) -> None:
    is_summary = "target_summary" in problem.tables
    check_target_errors(problem.trial, problem.target, problem.spec, is_summary)


def predictor_for(problem: Problem, posterior: Posterior) -> tuple[Predictor, list[Notice]]:
    target, imputed = problem.target, None
    notices: list[Notice] = []
    _check_target_errors(problem)  # the stepwise API comes here without an estimator's check
    is_noisy = bool(problem.spec.target_measurement_error)
    if is_noisy and posterior.sampler == "given":
        raise InputError("--target-measurement-error is not built for --draws. Remove one of them.")
    has_gaps = bool(target.accounting["imputed"])
    if (has_gaps or is_noisy) and target.trial_rows is None:
        imputed, notices = impute_target(problem.first_stage, target, len(posterior.kept))
    elif (
        posterior.imputed
        and target.trial_rows is not None
        and (has_gaps or problem.spec.measurement_error)
    ):
        imputed = posterior.imputed.within(target.trial_rows)
    draws = posterior.draws
    if problem.spec.variance == "robust":
        draws = stretched(problem.first_stage, draws)
    return Predictor(problem.first_stage, target, draws, posterior.correlation, imputed), notices


class BayesianEstimator(Estimator):
    """One that starts from posterior draws of the outcome model."""

    draws_option = "syntheses"
    has_posterior = True

    def check(self, problem: Problem) -> None:
        check_samplable(problem.first_stage)
        check_rows_can_be_reweighted(problem)
        _check_target_errors(problem)

    def first_stage(
        self, problem: Problem, posterior: Posterior | None
    ) -> tuple[Posterior, Predictor, tuple[Notice, ...]]:
        posterior = posterior or sample_posterior(problem.first_stage)
        predictor, notices = predictor_for(problem, posterior)
        return posterior, predictor, tuple(notices)

    def describe(self, settings: dict[str, Any]) -> list[str]:
        is_qr = settings.get("prior_scaling") == "qr"  # an older record has no such setting
        priors = "rstanarm's default priors" + (" with QR = TRUE" if is_qr else "")
        if settings["horizon"]:
            priors = "weakly informative normal priors"
        if settings["sampler"] == "given":
            priors = "the user's priors"
        elif any(settings[name] for name in PRIOR_OPTIONS):
            priors = "the priors tabulated under Diagnostics"
        sentences = [
            f"Under {priors}, {settings['syntheses']} posterior draws were "
            f"{_SOURCES.get(settings['sampler'], 'taken by Markov chain Monte Carlo')}."
        ]
        if settings["sampler"] != "given" and not settings["prior"]:
            sentences.append(_SCALINGS["qr" if is_qr else "rstanarm"])
        if re.search(r"(?<![\w.])s\(", settings["formula"]):
            sentences.append(
                "Each s() was a thin plate regression spline (Wood): a line, and curves whose "
                "coefficients were normal with a standard deviation that had an exponential prior "
                "scaled to the outcome."
            )
        if settings["variance"] == "robust":
            sentences.append(
                "The draws were stretched about their mean, from the model's covariance to the "
                f"{sandwich_words(settings)}'s, so that the result does not rely on the family's "
                "variance."
            )
        return sentences


class Bayes(BayesianEstimator):
    name = "bayes"
    title = "Bayesian G-computation"
    options = (
        "variance", "cluster", "sampler", "syntheses", "target_mcse", "prior_scaling",
        *PRIOR_OPTIONS,
    )  # fmt: skip
    r_function = "bayes_gcomp"

    def estimate(self, problem: Problem, posterior: Posterior | None) -> Estimation:
        posterior, predictor, notices = self.first_stage(problem, posterior)
        contrasts, level = contrasts_of(problem.trial, problem.target), problem.spec.conf_level
        expected = expected_effects(predictor, contrasts)
        assert expected.effects is not None
        assert expected.summaries is not None
        table = summarize_draws(contrasts.labels, expected.effects, level, "linear")
        return Estimation(
            with_cluster_df(table, problem.trial.cluster_df, level),
            expected.mean,
            expected.summaries,
            posterior,
            predictor=predictor,
            effect_draws=expected.effects,
            notices=notices,
        )
