"""The paper's comparator: maximum-likelihood G-computation with the ordinary bootstrap.

A resample is a vector of weights, so many are fitted at once, each starting from the full-data fit.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymim.errors import EstimationError, InputError, Notice
from pymim.estimators.estimator import Estimation, Estimator, check_rows_can_be_reweighted
from pymim.model.batch_newton import BatchFitter
from pymim.model.batch_survival import SurvivalFitter
from pymim.model.newton import fitted_point, full_fit
from pymim.models.kernels.sums import pick_counts
from pymim.models.regression import Regression
from pymim.models.sampling.posterior import Posterior
from pymim.problem import FirstStage, Problem
from pymim.stages.averaging import expectations
from pymim.stages.contrasts import Contrasts, contrasts_of
from pymim.stages.effects import summarize_draws, with_cluster_df
from pymim.stages.planning import Plan
from pymim.stages.prediction import Predictor
from pymim.support.arrays import Array
from pymim.support.progress import progress_bar
from pymim.support.randomness import Stream, generator

_TILE = 2**18
_BOUNDARY = 1e-5  # a marginal risk or rate this far below the full fit's has run off to zero
_LONG_JOB = 30_000_000


@dataclass(frozen=True, eq=False)
class Resamples:
    coefficients: Array  # of the full-data fit, with any baseline
    plug_in: Array  # its marginal means, (1, groups, arms, outcomes)
    means: Array  # those of the resamples that succeeded
    succeeded: Array  # a mask over all resamples
    separated: Array  # and of those kept, with some coefficient infinite but the means finite

    @property
    def diagnostics(self) -> dict[str, int]:
        return {"resamples": len(self.succeeded), "failed_resamples": int((~self.succeeded).sum())}

    def notices(self) -> list[Notice]:
        total, failed = len(self.succeeded), int((~self.succeeded).sum())
        if len(self.means) < max(2, total / 2):
            raise EstimationError(
                f"{failed} of {total} bootstrap resamples failed, having an arm with no events, a "
                "level with no rows, or no weights. Merge sparse levels, or use --method mim."
            )
        notices = []
        if failed:
            notices.append(
                Notice(
                    "failed-resamples",
                    f"{failed} of {total} bootstrap resamples failed (no fit or weights, an arm "
                    "with no events, or a level with no rows) and were left out, which can narrow "
                    "the interval. Merge sparse levels, or use --method mim.",
                )
            )
        if self.separated.any():
            notices.append(
                Notice(
                    "separated-resamples",
                    f"{self.separated.sum()} of {total} bootstrap resamples had separation; they "
                    "were kept, since their marginal means are finite. --method mim is steadier "
                    "on sparse data.",
                )
            )
        return notices


def _as_known(regression: Regression, fitted: Array) -> Array:
    """Whitened coefficients as users know them, followed by any baseline."""
    whitened, baseline = regression.split(fitted)
    return np.concatenate([whitened @ regression.basis.T, baseline], axis=-1)


def _parameters(first_stage: FirstStage, fitted: list[Array]) -> Array:
    """(fits, parameters). Marginal means need no dispersion, so 1 stands in for it."""
    parts = []
    for regression, own in zip(first_stage.regressions, fitted, strict=True):
        absent = len(regression.parameter_names) - own.shape[1]
        parts += [_as_known(regression, own), np.ones((len(own), absent))]
    return np.column_stack(parts)


class Refitter:
    """Every regression of the first stage, under many sets of weights for the fitted rows."""

    def __init__(self, problem: Problem) -> None:
        self.first_stage, trial = problem.first_stage, problem.trial
        sort = SurvivalFitter if trial.grid else BatchFitter
        self.fitters = [sort(r, full_fit(r)) for r in self.first_stage.regressions]
        self.estimates = [fitted_point(f.regression, f.full) for f in self.fitters]
        self.positions = [
            np.searchsorted(trial.fitted, r.rows) for r in self.first_stage.regressions
        ]

    def fit(self, weights: Array) -> tuple[Array, Array]:
        """Parameters (fits, parameters), NaN where a fit failed; and which are separated."""
        fits = [
            fitter.fit(weights if len(rows) == weights.shape[1] else weights[:, rows])
            for fitter, rows in zip(self.fitters, self.positions, strict=True)
        ]
        separated = np.any([flags for _, flags in fits], axis=0)
        return _parameters(self.first_stage, [fitted for fitted, _ in fits]), separated


def resample_weights(problem: Problem, indices: Array | None) -> Iterator[Array]:
    """Of the fitted rows. A resample takes as many clusters as they have degrees of freedom,
    which makes its variance unbiased where they are few."""
    trial, clusters = problem.trial, problem.trial.clusters
    size, taken = (clusters.count, clusters.df) if clusters else (len(trial.fitted),) * 2
    members = np.unique(clusters.codes[trial.fitted], return_inverse=True)[1] if clusters else None
    count = problem.spec.resamples if indices is None else len(indices)
    rng, height = generator(problem.spec.seed, Stream.BOOTSTRAP), max(1, _TILE // len(trial.fitted))
    for start in range(0, count, height):
        if indices is None:
            picks = rng.integers(size, size=(min(height, count - start), taken))
        else:
            picks = indices[start : start + height, :taken]
        counts = pick_counts(picks, size)
        yield counts if members is None else counts[:, members]


def _on_boundary(contrasts: Contrasts, means: Array, plug_in: Array) -> Array:
    """Resamples whose effect is infinite in truth, however finite the last iteration left it."""
    failed = contrasts.undefined(means)
    for at, outcome, scale in zip(
        contrasts.sources, contrasts.outcomes, contrasts.scales, strict=True
    ):
        own, full = contrasts.summaries(means)[..., at], contrasts.summaries(plug_in)[..., at]
        if scale.is_ratio and not (outcome.family.is_signed or scale.is_fit):
            failed |= (own < _BOUNDARY * full).any(axis=(1, 2))
        if scale.is_of_odds or scale.is_fit:
            failed |= (1 - own < _BOUNDARY * (1 - full)).any(axis=(1, 2))
    return failed


def resample(problem: Problem, contrasts: Contrasts, indices: Array | None = None) -> Resamples:
    """`indices` gives the resamples, (resamples, fitted rows), in place of the seed."""
    first_stage, refits = problem.first_stage, Refitter(problem)
    parameters, separated, count = [], [], problem.spec.resamples
    cost = count * len(problem.trial.fitted) * (1 if refits.fitters[0].batched else 30)
    with progress_bar("Bootstrapping", count, show=cost > _LONG_JOB) as advance:
        for weights in resample_weights(problem, indices):
            own, flags = refits.fit(weights)
            parameters.append(own)
            separated.append(flags)
            advance(len(weights))
    full = _parameters(first_stage, [own[None] for own in refits.estimates])
    fixed_target = problem.with_settings(target_uncertainty=False).first_stage
    plug_in = expectations(Predictor(fixed_target, problem.target, full)).mean
    contrasts.effects(plug_in, "fits")  # refuses a scale on which the estimate does not exist
    means = expectations(Predictor(first_stage, problem.target, np.concatenate(parameters))).mean
    succeeded = ~_on_boundary(contrasts, means, plug_in)
    return Resamples(
        np.concatenate(list(map(_as_known, first_stage.regressions, refits.estimates))),
        plug_in,
        means[succeeded],
        succeeded,
        np.concatenate(separated) & succeeded,
    )


class Bootstrap(Estimator):
    name = "bootstrap"
    title = "maximum-likelihood G-computation with the bootstrap"
    options = ("variance", "cluster", "resamples", "target_mcse")
    trusts_variance = False
    draws_option = "resamples"
    draws_title = "Bootstrap"
    r_function = "bootstrap_gcomp"

    def check(self, problem: Problem) -> None:
        check_rows_can_be_reweighted(problem)
        if problem.spec.variance == "ye":
            raise InputError(
                "--variance ye and --strata are built only for --method delta. Use that."
            )
        if problem.spec.has_own_priors:
            raise InputError("The bootstrap uses no priors. Remove them, or use --method mim.")
        if problem.trial.incomplete:
            raise InputError("The bootstrap cannot impute covariates. Use --method mim.")
        if problem.target.accounting["imputed"]:
            raise InputError(
                "The bootstrap cannot impute the target's covariates. Use --method mim."
            )

    def estimate(self, problem: Problem, posterior: Posterior | None) -> Estimation:
        contrasts = contrasts_of(problem.trial, problem.target)
        resamples = resample(problem, contrasts)
        notices = tuple(resamples.notices())  # first, since it refuses one that mostly failed
        table = summarize_draws(
            contrasts.labels, contrasts.effects(resamples.means), problem.spec.conf_level, "weibull"
        )
        table = with_cluster_df(table, problem.trial.cluster_df, problem.spec.conf_level)
        return Estimation(
            table,
            resamples.means,
            contrasts.summaries(resamples.means),
            plug_in=resamples.plug_in,
            diagnostics=resamples.diagnostics,
            notices=notices,
        )

    def resolve_for_r(self, problem: Problem) -> tuple[Problem, Plan | None]:
        for regression in problem.first_stage.regressions:
            full_fit(regression)  # R would return huge estimates under separation
        return problem, None

    def describe(self, settings: dict[str, Any]) -> list[str]:
        units = "the trial's clusters" if settings["cluster"] else "the trial"
        return [
            "The estimate is the mean, and the interval is from the percentiles, of "
            f"{settings['resamples']} ordinary resamples of {units}, less any that failed."
        ]
