"""What the estimators that weight the trial have in common."""

import contextlib
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pymim.errors import EstimationError, InputError, refuse_unbuilt
from pymim.estimators.bootstrap import Resamples, resample_weights
from pymim.estimators.estimator import Estimation, Estimator
from pymim.models.sampling.posterior import Posterior
from pymim.problem import Problem
from pymim.specification import Specification
from pymim.stages.contrasts import Contrasts, contrasts_of
from pymim.stages.effects import summarize_draws, wald_effects, with_cluster_df
from pymim.stages.planning import Plan
from pymim.stages.unadjusted import influence_covariance
from pymim.stages.weighted_arms import Observed
from pymim.stages.weighting import Weighting, weighting_of
from pymim.support.arrays import Array
from pymim.support.progress import progress_bar

# From a resample's balancing weights, to its means, their summaries and its effects.
Redo = Callable[[Array], tuple[Array, Array, Array]]


class WeightingEstimator(Estimator):
    options = ("variance", "cluster", "balance", "balance_arms", "resamples", "target_mcse")
    trusts_variance = False
    draws_title = "Bootstrap"
    default_variance = "robust"

    @abstractmethod
    def analyse(self, problem: Problem, contrasts: Contrasts, weighting: Weighting) -> Observed: ...

    @abstractmethod
    def resampled(self, problem: Problem, contrasts: Contrasts, counts: Array) -> Iterator[Redo]:
        """For each row of `counts`, which say how often a resample has each patient."""

    def draws_under(self, variance: str | None) -> str | None:
        return "resamples" if variance == "bootstrap" else None

    def with_defaults(self, spec: Specification) -> Specification:
        self.check_measurement_error(spec)
        unbuilt = {
            f"--variance {spec.variance}": spec.variance in ("model", "ye"),
            "--strata": spec.strata,
            "--by": spec.by,
            "--target-uncertainty": spec.target_uncertainty,
            "--missing impute": spec.missing == "impute",
            "a prior": spec.has_own_priors,
        }
        refuse_unbuilt(f"--method {self.name}", unbuilt, "Remove it, or use --method mim")
        return replace(spec, variance=spec.variance or self.default_variance)

    def check(self, problem: Problem) -> None:
        if len(problem.trial.outcomes) > 1:
            raise InputError(
                f"--method {self.name} is not built for several outcomes. Analyse each alone."
            )
        if problem.target.known_arm and len(problem.trial.arms) > 1:
            raise InputError(
                f"With --unanchored, --method {self.name} weights one arm, and this trial has "
                f"{len(problem.trial.arms)}. Choose it with --subset."
            )
        if problem.target.trial_rows is not None:
            raise InputError(
                f"--method {self.name} weights the trial to another population. Give "
                "--target-summary or --target."
            )

    def estimate(self, problem: Problem, posterior: Posterior | None) -> Estimation:
        contrasts, weighting = contrasts_of(problem.trial, problem.target), weighting_of(problem)
        full, level, df = (
            self.analyse(problem, contrasts, weighting),
            problem.spec.conf_level,
            problem.trial.cluster_df,
        )
        covariance = influence_covariance(problem.trial, full.influence)
        if not (np.diag(covariance) > 0).all():
            raise EstimationError(
                "The outcome does not vary in the weighted trial. Use --method mim."
            )
        analytic = Estimation(
            wald_effects(contrasts.labels, full.effects, covariance, df and float(df), level),
            full.means[:0],
            full.summaries,
            plug_in=full.means,
            plug_in_covariance=influence_covariance(problem.trial, full.mean_influence),
            plug_in_effects=full.effects,
            known_covariance=full.known_covariance,
            weighting=weighting,
            notices=tuple(weighting.notices),
        )
        return (
            self._bootstrap(problem, contrasts, analytic)
            if self.draws_under(problem.spec.variance)
            else analytic
        )

    def _bootstrap(
        self, problem: Problem, contrasts: Contrasts, analytic: Estimation
    ) -> Estimation:
        """The weights are found again in each resample."""
        assert analytic.weighting
        assert analytic.plug_in is not None
        found, succeeded, level = [], [], problem.spec.conf_level
        with progress_bar(
            "Bootstrapping", problem.spec.resamples, show=bool(problem.trial.grid)
        ) as advance:
            for counts in resample_weights(problem, None):
                for own, redo in zip(
                    counts, self.resampled(problem, contrasts, counts), strict=True
                ):
                    succeeded.append(False)
                    with contextlib.suppress(EstimationError), np.errstate(all="ignore"):
                        found.append(redo(analytic.weighting.balancing.weights(own)))
                        succeeded[-1] = True
                advance(len(counts))
        means, summaries, effects = (
            (np.concatenate(each) for each in zip(*found, strict=True))
            if found
            else [np.empty(0)] * 3
        )
        mask = np.array(succeeded)
        resamples = Resamples(np.empty(0), analytic.plug_in, means, mask, mask & False)
        notices = tuple(resamples.notices())
        table = summarize_draws(contrasts.labels, effects, level, "weibull")
        return replace(
            analytic,
            table=with_cluster_df(table, problem.trial.cluster_df, level),
            mean_draws=means,
            analysed_means=summaries,
            plug_in_covariance=None,
            diagnostics=resamples.diagnostics,
            notices=analytic.notices + notices,
        )

    def resolve_for_r(self, problem: Problem) -> tuple[Problem, Plan | None]:
        # R would answer where no weights exist.
        self.estimate(problem.with_settings(variance="robust"), None)
        return problem, None

    def describe(self, settings: dict[str, Any]) -> list[str]:
        terms = settings["balance"] or "the formula's covariates"
        where = "in each arm" if settings.get("balance_arms") else "in the whole trial"
        sentences = [
            f"Patients were weighted by the method of moments, so that the means of {terms} "
            f"{where} were the target's."
        ]
        if self.draws_under(settings["variance"]):
            sentences.append(
                "The estimate is the mean, and the interval is from the percentiles, of "
                f"{settings['resamples']} resamples of the trial, with the weights found again in "
                "each."
            )
        return sentences
