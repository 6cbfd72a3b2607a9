"""Samples a network's posterior by Metropolis–Hastings within Gibbs.

One independent proposal for all parameters would be accepted less often with every further study.
So the shared parameters are proposed together, and then each study's own are proposed and accepted
by themselves. Those are measured from their regression on the shared ones, which makes the blocks
nearly independent.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymim.models.network import NetworkModel, Study
from pymim.models.priors import Priors
from pymim.models.sampling.diagnostics import Convergence, convergence
from pymim.models.sampling.posterior import FEWEST_SAMPLED
from pymim.support.arrays import Array

NAME, CHAINS = "laplace-gibbs", 8
_WARM_UP, _THINNINGS = 10, (2, 4, 8, 16, 32)
_REACH = 0.25  # in standard deviations
_STRAIGHT_BEYOND, _MOST_BEND = 3.0, 0.15  # their product is under a half, so the bend is monotone


@dataclass(frozen=True, eq=False)
class Run:
    points: Array  # (chains, draws, parameters)
    log_density: Array  # (chains, draws)
    acceptance: float  # of the block where it is lowest
    thinning: int


@dataclass(frozen=True, eq=False)
class _Block:
    """Some parameters, with a multivariate t proposal that is bent to their posterior's skewness.
    A chain would stick in the long tail of a symmetric one, as for a hazard with few events."""

    positions: Array
    root: Array
    bends: Array  # for each column of the root

    @classmethod
    def of(cls, positions: Array, covariance: Array, density: Callable[[Array], Array]) -> "_Block":
        """`density` takes deviations from the centre. Its third differences give the bends, as in
        Cornish and Fisher's expansion."""
        root = np.linalg.cholesky(covariance)
        steps = np.vstack([reach * root.T for reach in (-2, -1, 1, 2)])
        skewness = np.array([-1, 2, -2, 1]) @ density(steps).reshape(4, -1) / 2
        return cls(positions, root, np.nan_to_num(skewness / 6).clip(-_MOST_BEND, _MOST_BEND))

    def propose(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Deviations from the block's centre, and their log densities."""
        size = len(self.positions)
        df = max(8, 4 * size)
        t = rng.standard_normal((CHAINS, size)) * np.sqrt(df / rng.chisquare(df, (CHAINS, 1)))
        lengths = np.hypot(_STRAIGHT_BEYOND, t)
        squares = 2 * _STRAIGHT_BEYOND * (lengths - _STRAIGHT_BEYOND)  # t squared, near zero
        log_slopes = np.log1p(self.bends * 2 * _STRAIGHT_BEYOND * t / lengths).sum(axis=1)
        log_density = -(df + size) / 2 * np.log1p((t**2).sum(axis=1) / df) - log_slopes
        return (t + self.bends * (squares - 1)) @ self.root.T, log_density


def _near_the_mean(model: NetworkModel, mode: Array, covariance: Array) -> Array:
    """One Newton step from the mode, on the slope as averaged over the normal approximation."""
    pull = np.zeros(len(mode))
    for study in model.studies:
        own = study.positions
        steps = _REACH * np.linalg.cholesky(covariance[np.ix_(own, own)]).T
        slopes = study.slopes(mode[own] + np.vstack([steps, -steps, 0 * steps[0]]))
        pull[own] += np.nan_to_num((slopes[:-1] - slopes[-1]).sum(axis=0)) / (2 * _REACH**2)
    spreads = np.sqrt(np.diag(covariance))
    return mode + np.clip(covariance @ pull, -spreads, spreads)


class _Chains:
    def __init__(
        self, model: NetworkModel, mode: Array, covariance: Array, rng: np.random.Generator
    ) -> None:
        self.model, self.rng, self.centre = model, rng, _near_the_mean(model, mode, covariance)
        # A study's own parameters are its intercept and any baseline.
        own = [
            x.positions[np.r_[0, len(x.positions) - x.family.baseline_size : len(x.positions)]]
            for x in model.studies
        ]
        shared = np.setdiff1d(np.arange(len(mode)), np.concatenate(own))
        information, spread = np.linalg.inv(covariance), covariance[np.ix_(shared, shared)]
        self.follow = np.linalg.solve(spread, covariance[shared])  # how every parameter moves
        self.shared = _Block.of(
            shared, spread, lambda steps: model.density(self.centre + steps @ self.follow)
        )
        self.blocks = [
            self._own_block(study, x, np.linalg.inv(information[np.ix_(x, x)]))
            for study, x in zip(model.studies, own, strict=True)
        ]
        self.priors = [Priors([model.priors[at] for at in x]) for x in own]
        self.points = np.tile(self.centre, (CHAINS, 1))
        self.likelihoods = self._likelihoods(self.points)
        self.proposed = np.zeros((1 + len(own), CHAINS))  # the log density of each block's state
        self.accepted = np.zeros(1 + len(own))

    def _own_block(self, study: Study, own: Array, covariance: Array) -> _Block:
        centre, places = self.centre[study.positions], own[:, None] == study.positions
        return _Block.of(own, covariance, lambda steps: study.likelihood(centre + steps @ places))

    def _likelihoods(self, points: Array) -> Array:
        return np.array([x.likelihood(points[:, x.positions]) for x in self.model.studies])

    def _accepts(self, block: int, gain: Array, proposed: Array) -> Array:
        slack = self.rng.standard_exponential(CHAINS)
        moves = gain - proposed + self.proposed[block] + slack >= 0
        self.proposed[block, moves] = proposed[moves]
        self.accepted[block] += moves.mean()
        return moves

    def _deviations(self) -> Array:
        return (self.points - self.centre)[:, self.shared.positions]

    def sweep(self) -> None:
        deviations, proposed = self.shared.propose(self.rng)
        points = self.points + (deviations - self._deviations()) @ self.follow
        likelihoods = self._likelihoods(points)
        gain = (likelihoods - self.likelihoods).sum(axis=0)
        gain += self.model.log_prior(points) - self.model.log_prior(self.points)
        moves = self._accepts(0, gain, proposed)
        self.points[moves], self.likelihoods[:, moves] = points[moves], likelihoods[:, moves]
        centres, points = self.centre + self._deviations() @ self.follow, self.points.copy()
        for at, (study, block) in enumerate(zip(self.model.studies, self.blocks, strict=True)):
            own, (deviations, proposed) = block.positions, block.propose(self.rng)
            points[:, own] = centres[:, own] + deviations
            likelihood = study.likelihood(points[:, study.positions])
            priors = self.priors[at].log_density(np.vstack([points[:, own], self.points[:, own]]))
            gain = likelihood - self.likelihoods[at] + priors[:CHAINS] - priors[CHAINS:]
            moves = self._accepts(at + 1, gain, proposed)
            self.points[np.ix_(moves, own)] = points[np.ix_(moves, own)]
            self.likelihoods[at, moves] = likelihood[moves]

    def state(self) -> tuple[Array, Array]:
        return self.points.copy(), self.likelihoods.sum(axis=0) + self.model.log_prior(self.points)


def _has_mixed(checks: Convergence, size: int) -> bool:
    """The worst of many parameters falls short by chance, so the usual bar is for the median."""
    shares = checks.ess_bulk / size
    return bool(np.median(shares) >= 0.7 and shares.min() >= 0.4 and checks.rhat.max() <= 1.02)


def sample(
    model: NetworkModel, mode: Array, covariance: Array, count: int, rng: np.random.Generator
) -> Run:
    """At least `count` draws, from a run that is doubled until they are nearly independent."""
    length = -(-max(count, FEWEST_SAMPLED) // CHAINS)
    with np.errstate(all="ignore"):
        chains, sweeps = _Chains(model, mode, covariance, rng), _WARM_UP
        states: list[tuple[Array, Array]] = []
        for _ in range(_WARM_UP):
            chains.sweep()
        for thinning in _THINNINGS:
            states = states[1::2]
            while len(states) < length:
                for _ in range(thinning):
                    chains.sweep()
                states.append(chains.state())
                sweeps += thinning
            points, log_density = (np.stack(each, axis=1) for each in zip(*states, strict=True))
            if _has_mixed(convergence(points.transpose(2, 0, 1)), log_density.size):
                break
    return Run(points, log_density, float(chains.accepted.min() / sweeps), thinning)
