"""The paper's comparator: maximum-likelihood G-computation with the ordinary bootstrap.

A resample is a vector of weights, so many are fitted at once, each starting from the full-data fit.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymim.arrays import Array
from pymim.errors import EstimationError, Notice, listing
from pymim.model.newton import Maximum, maximize, separating_columns
from pymim.model.regression import Regression
from pymim.problem import Problem
from pymim.progress import progress_bar
from pymim.randomness import Stream, generator
from pymim.stages.contrasts import Contrasts
from pymim.stages.prediction import Predictor, expectations

_TILE = 2**16
_BATCH_ITERATIONS = 10
_LAST_STEP = 1e-4  # Newton squares it, so the fit is then good to about 1e-8
_LONG_STEP = _LAST_STEP**0.5  # the step after a longer one is seldom the last
_MOST_PRODUCTS = 20_000_000
_BOUNDARY = 1e-5  # a marginal risk or rate this far below the full fit's has run off to zero
_LONG_JOB = 30_000_000


@dataclass(frozen=True, eq=False)
class Resamples:
    coefficients: Array  # of the full-data fit
    plug_in: Array  # its marginal means, (1, groups, arms, outcomes)
    means: Array  # those of the resamples that succeeded
    succeeded: Array  # a mask over all resamples
    separated: (
        Array  # and of those kept, with some coefficient infinite but the marginal means finite
    )

    def notices(self) -> list[Notice]:
        total, failed = len(self.succeeded), int((~self.succeeded).sum())
        if len(self.means) < max(2, total / 2):
            raise EstimationError(
                f"{failed} of {total} bootstrap resamples failed, having an arm with no events or "
                "a level with no rows. Merge sparse levels, or use --method mim."
            )
        notices = []
        if failed:
            notices.append(
                Notice(
                    "failed-resamples",
                    f"{failed} of {total} bootstrap resamples failed (no fit, an arm with no "
                    "events, or a level with no rows) and were left out, which can narrow the "
                    "interval. Merge sparse levels, or use --method mim.",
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


def full_fit(regression: Regression) -> Maximum:
    fit = maximize(regression, with_priors=False)
    if fit.escape is not None:
        raise EstimationError(
            f"{listing(separating_columns(regression, fit))} can predict the outcome perfectly in "
            f"some rows (separation, or a group with no events), so maximum likelihood has no "
            f"finite fit. Use --method mim, whose priors give a proper posterior."
        )
    if not fit.converged:
        raise EstimationError(
            "Maximum likelihood did not converge. Simplify the model, or use --method mim."
        )
    return fit


class _WeightedSums:
    """Many resamples' gradients and packed information matrices, in one precision."""

    def __init__(self, regression: Regression, products: Array, aux: float, dtype: type) -> None:
        self.family, self.aux, self.dtype = regression.family, aux, dtype
        self.y: Array = np.asarray(regression.y, dtype)
        self.design: Array = np.asarray(regression.whitened, dtype)
        self.products: Array = np.asarray(products, dtype)
        self.offset: Array = np.asarray(regression.offset, dtype)
        self.transposed = np.ascontiguousarray(self.design.T)
        self.has_offset = regression.offset.any()

    def at(self, whitened: Array, weights: Array) -> tuple[Array, Array]:
        eta, weights = (
            whitened.astype(self.dtype) @ self.transposed,
            np.asarray(weights, self.dtype),
        )
        score, curvature = self.family.derivatives(
            self.y, eta + self.offset if self.has_offset else eta, self.aux
        )
        gradient = np.multiply(score, weights, out=score) @ self.design
        return gradient.astype(float), ((curvature * weights) @ self.products).astype(float)


class _BatchFitter:
    def __init__(self, regression: Regression, full: Maximum) -> None:
        self.regression, self.full = regression, full
        design = regression.whitened
        first, second = np.triu_indices(design.shape[1])
        # The negative binomial refits its dispersion, so it goes one resample at a time.
        self.batched = (
            regression.family.name != "negative-binomial"
            and len(design) * len(first) <= _MOST_PRODUCTS
        )
        if self.batched:
            products = design[:, first] * design[:, second]
            self.rough, self.exact = (
                _WeightedSums(regression, products, full.aux, dtype)
                for dtype in (np.float32, np.float64)
            )
            self.unpack = np.zeros(full.information.shape, dtype=int)
            self.unpack[first, second] = self.unpack[second, first] = np.arange(len(first))
            score, curvature = regression.family.derivatives(
                regression.y, design @ full.whitened + regression.offset, full.aux
            )
            self.at_start = np.column_stack(
                [design * score[:, None], products * curvature[:, None]]
            )
            self.log_determinant = np.linalg.slogdet(full.information)[1]

    def _newton(self, weights: Array) -> tuple[Array, Array]:
        """Whitened coefficients, and which have converged.

        Long steps are taken in single precision, which is faster, and the last one never is.
        """
        regression, columns = self.regression, len(self.unpack)
        whitened = np.tile(self.full.whitened, (len(weights), 1))
        converged, active = np.zeros(len(weights), dtype=bool), np.arange(len(weights))
        gradient, packed = np.split(weights @ self.at_start, [columns], axis=1)
        sums = self.exact
        for iteration in range(_BATCH_ITERATIONS):
            information = packed[:, self.unpack]
            if iteration == 0 or iteration > 3:
                sound = np.linalg.slogdet(information)[1] > self.log_determinant - 15
                active, information, gradient = active[sound], information[sound], gradient[sound]
            step = np.linalg.solve(information, gradient[..., None])[..., 0]
            whitened[active] += step
            length = np.abs(step).max(axis=1) * (regression.family.name != "gaussian")
            converged[active] = (length < _LAST_STEP) & (sums is self.exact)
            going = ~converged[active] & (length < 3)
            if not len(active := active[going]):
                break
            sums = self.rough if length[going].mean() > _LONG_STEP else self.exact
            own = weights if len(active) == len(weights) else weights[active]
            gradient, packed = sums.at(whitened[active], own)
        return whitened, converged

    def fit(self, weights: Array) -> tuple[Array, Array]:
        """Parameters, NaN where the fit failed; and which resamples are separated."""
        regression, columns = self.regression, len(self.regression.basis)
        whitened, done = np.empty((len(weights), columns)), np.zeros(len(weights), dtype=bool)
        if self.batched:
            with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
                whitened, done = self._newton(weights)
        separated = np.zeros(len(weights), dtype=bool)
        for at in np.flatnonzero(~done):
            whitened[at] = np.nan
            gram = (regression.whitened.T * weights[at]) @ regression.whitened
            if np.linalg.eigvalsh(gram)[0] > 1e-10 * len(regression.y):
                fit = maximize(regression, with_priors=False, weights=weights[at], start=self.full)
                if fit.converged:
                    whitened[at], separated[at] = fit.whitened, fit.escape is not None
        return _parameters(regression, whitened), separated


def _parameters(regression: Regression, whitened: Array) -> Array:
    """Marginal means need no dispersion, so 1 stands in for it."""
    dispersion = np.ones((len(whitened), int(regression.family.aux_name is not None)))
    return np.column_stack([whitened @ regression.basis.T, dispersion])


def _resample_weights(problem: Problem, indices: Array | None) -> Iterator[Array]:
    size, count = (
        len(problem.trial.fitted),
        problem.spec.resamples if indices is None else len(indices),
    )
    rng, height = generator(problem.spec.seed, Stream.BOOTSTRAP), max(1, _TILE // size)
    for start in range(0, count, height):
        shape = (min(height, count - start), size)
        rows = (
            rng.integers(size, size=shape)
            if indices is None
            else indices[start : start + height].copy()
        )
        rows += np.arange(0, rows.size, size)[:, None]
        yield np.bincount(rows.ravel(), minlength=rows.size).reshape(shape).astype(float)


def _on_boundary(problem: Problem, contrasts: Contrasts, means: Array, plug_in: Array) -> Array:
    """Resamples whose effect is infinite in truth, however finite the last iteration left it."""
    boundary = ~np.isfinite(contrasts.g(means))
    for at, (outcome, scale) in enumerate(
        zip(problem.trial.outcomes, contrasts.scales, strict=True)
    ):
        if scale.is_ratio and outcome.family.name != "gaussian":
            boundary[..., at] |= means[..., at] < _BOUNDARY * plug_in[..., at]
        if scale.link == "logit":
            boundary[..., at] |= 1 - means[..., at] < _BOUNDARY * (1 - plug_in[..., at])
    return np.asarray(boundary.any(axis=(1, 2, 3)))


def resample(problem: Problem, contrasts: Contrasts, indices: Array | None = None) -> Resamples:
    """`indices` gives the resamples, (resamples, fitted rows), in place of the seed."""
    first_stage, fitted = problem.first_stage, problem.trial.fitted
    fitters = [
        _BatchFitter(regression, full_fit(regression)) for regression in first_stage.regressions
    ]
    full = np.column_stack([_parameters(f.regression, f.full.whitened[None]) for f in fitters])
    positions = [np.searchsorted(fitted, fitter.regression.rows) for fitter in fitters]
    parameters, separated, count = [], [], problem.spec.resamples
    cost = count * len(fitted) * (1 if fitters[0].batched else 30)
    with progress_bar("Bootstrapping", count, show=cost > _LONG_JOB) as advance:
        for weights in _resample_weights(problem, indices):
            fits = [
                fitter.fit(weights if len(rows) == len(fitted) else weights[:, rows])
                for fitter, rows in zip(fitters, positions, strict=True)
            ]
            parameters.append(np.column_stack([values for values, _ in fits]))
            separated.append(np.any([flags for _, flags in fits], axis=0))
            advance(len(weights))
    fixed_target = problem.with_settings(target_uncertainty=False).first_stage
    plug_in = expectations(Predictor(fixed_target, problem.target, full)).mean
    contrasts.effects(plug_in, "fits")  # refuses a scale on which the estimate does not exist
    means = expectations(Predictor(first_stage, problem.target, np.concatenate(parameters))).mean
    succeeded = ~_on_boundary(problem, contrasts, means, plug_in)
    is_coefficient = np.concatenate(
        [np.arange(len(r.parameter_names)) < len(r.basis) for r in first_stage.regressions]
    )
    return Resamples(
        full[0, is_coefficient],
        plug_in,
        means[succeeded],
        succeeded,
        np.concatenate(separated) & succeeded,
    )
