"""Criteria for comparing models: leave-one-out cross-validation and the marginal likelihood."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymim.models.priors import Prior
from pymim.models.regression import Regression
from pymim.models.sampling.density import log_posterior, parameters_at, points_at
from pymim.support.arrays import Array

_NUMBERS_AT_ONCE = 512_000
_UNRELIABLE_K = 0.7


@dataclass(frozen=True, eq=False)
class LeaveOneOut:
    """For each row."""

    elpd: Array  # its log predictive density, had it been left out
    pareto_k: Array

    @property
    def unreliable_rows(self) -> int:
        return int((self.pareto_k > _UNRELIABLE_K).sum())


def row_log_likelihoods(regression: Regression, draws: Array, rows: slice = slice(None)) -> Array:
    """(draws, rows), from draws as users know them."""
    coefficients, aux = regression.split(draws)
    eta = coefficients @ regression.design[rows].T + regression.offset[rows]
    with np.errstate(divide="ignore", over="ignore"):
        return regression.family.log_likelihood(regression.y[rows], eta, aux)


def _smoothed_importance_sampling(
    regression: Regression, draws: Array
) -> Iterator[tuple[Array, Array]]:
    from arviz_stats.base import array_stats

    # ArviZ rounds the tail's length down, and R's loo up. This efficiency gives loo's length.
    efficiency = len(draws) * (3 / (np.ceil(3 * len(draws) ** 0.5) + 0.5)) ** 2
    step = max(1, _NUMBERS_AT_ONCE // len(draws))
    for start in range(0, len(regression.y), step):
        rows = row_log_likelihoods(regression, draws, slice(start, start + step)).T
        log_weights, shapes = array_stats.psislw(rows.copy(), r_eff=efficiency, axis=-1)
        yield special.logsumexp(log_weights + rows, axis=1), shapes


def leave_one_out(regressions: Sequence[Regression], draws: Sequence[Array]) -> LeaveOneOut:
    """By Pareto-smoothed importance sampling, with each regression's draws taken as independent."""
    parts = itertools.chain(*map(_smoothed_importance_sampling, regressions, draws))
    return LeaveOneOut(*map(np.concatenate, zip(*parts, strict=True)))


_PROPOSALS, _DF = 8000, 8


def _log_mass(prior: Prior, is_positive: bool = False) -> float:
    """The integral of `Prior.log_density`. A positive parameter's prior is centred at zero."""
    df = prior.df or 1
    mass = math.sqrt(df) * special.beta(0.5, df / 2)
    mass = {"normal": math.sqrt(2 * math.pi), "laplace": 2, "exponential": 2}.get(
        prior.distribution, mass
    )
    return math.log(mass * (prior.scale or 1) / (1 + is_positive))


def _omitted_constant(regression: Regression, point: Array) -> float:
    """What `log_posterior` lacks of a proper joint density. `point` is (1, dimensions)."""
    family = regression.family
    fast = family.likelihood(regression.whitened, regression.y, regression.offset)(point)[0]
    rows = row_log_likelihoods(regression, parameters_at(regression, point)).sum()
    masses = sum(map(_log_mass, regression.priors))
    masses += sum(_log_mass(prior, family.aux_is_positive) for prior in regression.aux_priors)
    return float(rows - fast - masses + np.linalg.slogdet(regression.prior_basis)[1])


def log_marginal_likelihood(
    regression: Regression, draws: Array, rng: np.random.Generator
) -> tuple[float, float]:
    """The log marginal likelihood and its Monte Carlo error, by importance sampling from a t
    fitted to the draws. Like the likelihood, it omits factors that depend only on the outcomes."""
    points = points_at(regression, draws)
    centre, size = points.mean(axis=0), points.shape[1]
    root, df = np.linalg.cholesky(np.atleast_2d(np.cov(points.T))), _DF + size
    standard = rng.standard_normal((_PROPOSALS, size))
    standard *= np.sqrt(df / rng.chisquare(df, (_PROPOSALS, 1)))
    proposal = special.gammaln((df + size) / 2) - special.gammaln(df / 2)
    proposal -= size / 2 * math.log(df * math.pi) + np.log(np.diag(root)).sum()
    proposal -= (df + size) / 2 * np.log1p((standard**2).sum(axis=1) / df)
    log_weights = log_posterior(regression)(centre + standard @ root.T) - proposal
    log_mean = special.logsumexp(log_weights) - math.log(_PROPOSALS)
    error = np.exp(log_weights - log_mean).std() / math.sqrt(_PROPOSALS)
    return float(log_mean + _omitted_constant(regression, centre[None])), float(error)
