"""Independence Metropolis-Hastings from a multivariate t at the Laplace approximation.

It targets the exact posterior: the approximation decides only how often proposals are accepted.
Proposals do not depend on the chain, so their densities come from a few matrix products.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from pymim.models.kernels.sums import accept_reject_walk
from pymim.models.regression import Regression
from pymim.models.sampling.density import Approximation, log_posterior, parameters_at
from pymim.models.sampling.diagnostics import Convergence, convergence, pareto_k
from pymim.support.arrays import Array

CHAINS = 2
_THINNINGS = (2, 3, 4, 8, 16, 32, 64)
# Past this, or with so few proposals accepted, the Hamiltonian sampler is the faster.
_CHEAP_THINNING, _HOPELESS = 16, 0.3
_MOST_ADAPTED = 20  # dimensions in which refitting may still rescue a hopeless proposal
_MOST_NUMBERS = 30_000_000
_WARM_UP = 25
_GOOD_ACCEPTANCE = 0.7
_HEAVY_DF = 8.0


@dataclass(frozen=True, eq=False)
class Run:
    draws: Array  # (chains, draws, parameters)
    log_density: Array  # (chains, draws): the log posterior that was sampled, up to a constant
    convergence: Convergence
    acceptance: float
    thinning: int
    repeats: float  # the share of kept draws that equal the one before
    pareto_k: float
    longest_stay: float  # kept draws for which the chain would stick at its heaviest proposal

    def _meets(self, ess_share: float, rhat: float, repeats: float) -> bool:
        size = self.draws.shape[0] * self.draws.shape[1]
        return bool(
            self.convergence.ess_bulk.min() >= ess_share * size
            and self.convergence.rhat.max() <= rhat
            and self.repeats <= repeats
            # k is a shape without a size: it means nothing while all weights are nearly equal.
            and (self.pareto_k < 0.7 or self.longest_stay < 2)
        )

    @property
    def is_good(self) -> bool:
        return self._meets(0.8, 1.01, 0.08)

    @property
    def is_usable(self) -> bool:
        return self._meets(0.6, 1.015, 0.12)


def _propose(
    density: Callable[[Array], Array],
    proposal: Approximation,
    df: float,
    length: int,
    rng: np.random.Generator,
) -> tuple[Array, ...]:
    """Points, their log densities and log importance weights, and their slack for acceptance."""
    dimension = len(proposal.mean)
    standard = rng.standard_normal((CHAINS * length, dimension))
    standard *= np.sqrt(df / rng.chisquare(df, (CHAINS * length, 1)))
    points = proposal.mean + standard @ proposal.root.T
    squares = np.einsum("ij,ij->i", standard, standard)
    log_density = density(points)
    log_weights = log_density + 0.5 * (df + dimension) * np.log1p(squares / df)
    shape = (CHAINS, length)
    slack = rng.standard_exponential(shape)
    log_density, log_weights = log_density.reshape(shape), log_weights.reshape(shape)
    return points.reshape(*shape, -1), log_density, log_weights, slack


def _adapted(proposal: Approximation, points: Array, log_weights: Array) -> Approximation:
    """Moves the proposal towards the weighted points, as far as their effective number allows."""
    dimension = len(proposal.mean)
    points, weights = points.reshape(-1, dimension), special.softmax(log_weights.ravel())
    weights = np.minimum(weights, 1 / np.sqrt(len(weights)))
    weights /= weights.sum()
    effective = 1 / np.sum(weights**2)
    mean = weights @ points
    covariance = ((points - mean).T * weights) @ (points - mean)
    trust = effective / (effective + 2 * dimension)
    covariance = trust * covariance + (1 - trust) * proposal.root @ proposal.root.T
    return Approximation(trust * mean + (1 - trust) * proposal.mean, np.linalg.cholesky(covariance))


def sample(
    regression: Regression,
    proposal: Approximation,
    length: int,
    rng: np.random.Generator,
    thinnings: tuple[int, ...] = _THINNINGS,
    may_give_up: bool = False,
) -> Run:
    """`length` draws a chain, thinned more and more until they are nearly independent."""
    density, parameters = log_posterior(regression), partial(parameters_at, regression)
    return sample_density(density, parameters, proposal, length, rng, thinnings, may_give_up)


def sample_density(
    density: Callable[[Array], Array],
    parameters: Callable[[Array], Array],
    proposal: Approximation,
    length: int,
    rng: np.random.Generator,
    thinnings: tuple[int, ...] = _THINNINGS,
    may_give_up: bool = False,
) -> Run:
    """As `sample`, for any density. `parameters` turns points into the draws that are reported."""
    dimension = len(proposal.mean)
    df = max(20.0, 5.0 * dimension)
    pool: tuple[Array, ...] = ()
    for thinning in thinnings:
        needed = _WARM_UP * thinning // 2 + thinning * length
        fresh = _propose(density, proposal, df, needed - (pool[1].shape[1] if pool else 0), rng)
        pool = (
            tuple(np.concatenate(pair, axis=1) for pair in zip(pool, fresh, strict=True))
            if pool
            else fresh
        )
        points, log_density, log_weights, slack = pool
        states = np.array(
            [accept_reject_walk(*chain) for chain in zip(log_weights, slack, strict=True)]
        )
        kept = states[:, -thinning * (length - 1) - 1 :: thinning]
        draws = parameters(points[np.arange(CHAINS)[:, None], kept])
        run = Run(
            draws,
            np.take_along_axis(log_density, kept, axis=1),
            convergence(draws.transpose(2, 0, 1)),
            acceptance=float(np.mean(states[:, 1:] != states[:, :-1])),
            thinning=thinning,
            repeats=float(np.mean(kept[:, 1:] == kept[:, :-1])),
            pareto_k=pareto_k(log_weights.ravel()),
            longest_stay=float(1 / np.exp(log_weights - log_weights.max()).mean() / thinning),
        )
        if run.is_good or 2 * points.size > _MOST_NUMBERS:
            break
        is_hopeless = run.acceptance < _HOPELESS and dimension > _MOST_ADAPTED
        if may_give_up and (is_hopeless or thinning == _CHEAP_THINNING):
            break
        if run.acceptance < _GOOD_ACCEPTANCE:
            # The chain starts afresh, so that the draws kept come from one fixed proposal.
            proposal, pool = _adapted(proposal, points, log_weights), ()
            df = max(_HEAVY_DF, float(dimension))
    return run
