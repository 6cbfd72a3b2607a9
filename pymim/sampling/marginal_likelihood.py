"""A regression's marginal likelihood, by importance sampling from a t fitted to its draws.

Like the likelihood, it leaves out factors that depend on the outcomes alone.
"""

import math

import numpy as np
from scipy import special

from pymim.model.criteria_of_fit import row_log_likelihoods
from pymim.model.priors import Prior
from pymim.model.regression import Regression
from pymim.sampling.density import log_posterior, parameters_at, points_at
from pymim.support.arrays import Array

_PROPOSALS, _DF = 8000, 8


def _log_mass(prior: Prior, is_positive: bool = False) -> float:
    """The integral of `Prior.log_density`. A positive parameter's prior is centred at zero."""
    df = prior.df or 1
    mass = math.sqrt(df) * special.beta(0.5, df / 2)
    mass = {"normal": math.sqrt(2 * math.pi), "laplace": 2, "exponential": 2}.get(
        prior.distribution, mass
    )
    return math.log(mass * (prior.scale or 1) / (1 + is_positive))


def _left_out(regression: Regression, point: Array) -> float:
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
    """With its Monte Carlo error."""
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
    return float(log_mean + _left_out(regression, centre[None])), float(error)
