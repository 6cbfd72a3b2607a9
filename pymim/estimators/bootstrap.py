"""The paper's comparator: maximum-likelihood G-computation with the ordinary bootstrap.

A resample is a vector of weights, so many are fitted at once, each starting from the full-data fit.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pymim.errors import EstimationError, InputError, Notice, opt
from pymim.estimands.arms import ArmDraws
from pymim.estimands.effects import summarize_draws, with_plug_in
from pymim.estimators.base import EndpointWords, Estimation, Estimator, check_rows_can_be_reweighted
from pymim.models.fitted import RegressionModel
from pymim.models.kernels.sums import pick_counts
from pymim.models.regression import Regression
from pymim.models.sampling.posterior import Posterior
from pymim.options import Settings
from pymim.problem import Problem
from pymim.stages.internals.design import SynthesisDesign
from pymim.stages.internals.tiles import Predictor
from pymim.support.arrays import Array
from pymim.support.progress import progress_bar
from pymim.support.randomness import Stream, generator

_TILE = 2**18
_BOUNDARY = 1e-5  # a marginal risk or rate this far below the full fit's has run off to zero
_LONG_JOB = 100_000_000  # resamples times rows times parameters


@dataclass(frozen=True, eq=False)
class Resamples:
    plug_in: Array  # the arms' values from the full data
    values: Array  # those from the resamples that succeeded
    succeeded: Array  # a mask over all resamples
    separated: Array  # and of those kept, with some coefficient infinite but the values finite


def resample_diagnostics(succeeded: Array) -> dict[str, int]:
    return {"resamples": len(succeeded), "failed_resamples": int((~succeeded).sum())}


def resample_notices(succeeded: Array, separated: int = 0) -> tuple[Notice, ...]:
    """Warn of resamples that failed or were separated, and refuse if most failed."""
    total, failed = len(succeeded), int((~succeeded).sum())
    if total - failed < max(2, total / 2):
        raise EstimationError(
            f"{failed} of {total} bootstrap resamples failed, having an arm with no events, a "
            f"level with no rows, or no weights. Merge sparse levels, or use {opt.method('mim')}."
        )
    notices = []
    if failed:
        message = (
            f"{failed} of {total} bootstrap resamples failed (no fit or weights, an arm with "
            "no events, or a level with no rows) and were left out, which can narrow the "
            f"interval. Merge sparse levels, or use {opt.method('mim')}."
        )
        notices.append(Notice("failed-resamples", message))
    if separated:
        message = (
            f"{separated} of {total} bootstrap resamples had separation; they were kept, since "
            f"their marginal means are finite. {opt.method('mim')} is steadier on sparse data."
        )
        notices.append(Notice("separated-resamples", message))
    return tuple(notices)


def fitted_parameters(regression: Regression, points: Array) -> Array:
    """(fits, parameters) from whitened points. The dispersion is not needed, and is set to 1."""
    whitened, baseline = regression.split(points)
    absent = np.ones((len(points), len(regression.parameter_names) - points.shape[1]))
    return np.hstack([whitened @ regression.basis.T, baseline, absent])


def refitter(problem: Problem) -> Callable[[Array], tuple[Array, Array]]:
    """A function from the fitted rows' weights, (fits, rows), to every regression's parameters,
    which are NaN where a fit failed, and to which fits are separated."""
    fitters = [(r, r.family.refitter(r)) for r in problem.first_stage.regressions]

    def refit(weights: Array) -> tuple[Array, Array]:
        parameters, separated = [], np.zeros(len(weights), bool)
        for regression, fitter in fitters:
            rows, own = np.searchsorted(problem.trial.fitted, regression.rows), weights
            points, flags = fitter(own if len(rows) == own.shape[1] else own[:, rows])
            parameters.append(fitted_parameters(regression, points))
            separated |= flags
        return np.hstack(parameters), separated

    return refit


def standardized(problem: Problem, parameters: Array) -> Array:
    """The arms' values in the target, under each row of parameters."""
    predictor = Predictor(RegressionModel(problem.first_stage, parameters), problem)
    return np.concatenate(list(problem.trial.endpoint.standardize(predictor)))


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


def resample(problem: Problem, indices: Array | None = None) -> Resamples:
    """`indices` gives the resamples, (resamples, fitted rows), in place of the seed."""
    regressions, count = problem.first_stage.regressions, problem.spec.resamples
    full = np.hstack(
        [fitted_parameters(r, r.finite_maximum.point[None, : r.width]) for r in regressions]
    )
    refit, fits = refitter(problem), []
    cost = count * len(problem.trial.fitted) * full.shape[1]
    with progress_bar("Bootstrapping", count, show=cost > _LONG_JOB) as advance:
        for weights in resample_weights(problem, indices):
            fits.append(refit(weights))
            advance(len(weights))
    parameters, separated = map(np.concatenate, zip(*fits, strict=True))
    plug_in = standardized(problem.with_settings(target_uncertainty=False), full)
    problem.estimand.effects(plug_in, "fits")  # refuses a scale on which there is no estimate
    values = standardized(problem, parameters)
    succeeded = np.all(np.isfinite(problem.estimand.contrast(values)), axis=1)
    # Near a boundary the effect is infinite in truth, however finite the last iteration left it.
    for measure in problem.estimand.measures:
        for own, whole in zip(measure.margins(values), measure.margins(plug_in), strict=True):
            succeeded &= ~(own < _BOUNDARY * whole).any(axis=(1, 2))
    return Resamples(plug_in, values[succeeded], succeeded, separated & succeeded)


def bootstrap_estimation(problem: Problem, resamples: Resamples) -> Estimation:
    notices = resample_notices(resamples.succeeded, int(resamples.separated.sum()))
    estimand, diagnostics = problem.estimand, resample_diagnostics(resamples.succeeded)
    arms = ArmDraws.of(estimand, [resamples.values], resamples.plug_in)
    effects = summarize_draws(estimand, arms.effect_draws, problem.spec.conf_level, "weibull")
    effects = with_plug_in(effects, estimand.effects(resamples.plug_in)[0])
    return Estimation(
        problem=problem, effects=effects, arms=arms, diagnostics=diagnostics, notices=notices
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
            raise InputError(f"{opt.variance('ye')} requires {opt.method('delta')}. Use that.")
        if problem.spec.has_own_priors:
            raise InputError(
                f"The bootstrap uses no priors. Remove them, or use {opt.method('mim')}."
            )
        if problem.trial.incomplete:
            raise InputError(f"The bootstrap cannot impute covariates. Use {opt.method('mim')}.")
        if problem.target.counts.imputed:
            raise InputError(
                f"The bootstrap cannot impute the target's covariates. Use {opt.method('mim')}."
            )

    def estimate(self, problem: Problem, posterior: Posterior | None = None) -> Estimation:
        return bootstrap_estimation(problem, resample(problem))

    def resolve_for_r(self, problem: Problem) -> tuple[Problem, SynthesisDesign | None]:
        for regression in problem.first_stage.regressions:
            _ = regression.finite_maximum  # R would return huge estimates under separation
        return problem, None

    def describe(self, settings: Settings, words: EndpointWords) -> list[str]:
        units = "the trial's clusters" if settings.cluster else "the trial"
        return [
            "The estimate is the mean, and the interval is from the percentiles, of "
            f"{settings.resamples} ordinary resamples of {units}, less any that failed."
        ]
