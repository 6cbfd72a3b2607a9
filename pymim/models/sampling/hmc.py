"""Hamiltonian Monte Carlo, with the chains as rows of one matrix.

It moves in units of the Laplace approximation, where the posterior is nearly a standard normal. A
path of a quarter turn, pi / 2, then ends at a point that is nearly independent of its start.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymim.models.regression import Regression
from pymim.models.sampling.density import (
    Approximation,
    log_posterior,
    log_posterior_slope,
    parameters_at,
)
from pymim.models.sampling.diagnostics import Convergence, convergence
from pymim.support.arrays import Array

CHAINS = 8
_PATHS = (1.3, 2.0)
_WARM_UP = 40
_ACCEPTANCE = 0.85
_SHORTEST_STEP = 0.02
_DIVERGENT = 1000  # in energy, as in Stan
_THINNINGS = (2, 4, 8)


@dataclass(frozen=True, eq=False)
class Run:
    draws: Array  # (chains, draws, parameters)
    log_density: Array  # (chains, draws)
    convergence: Convergence
    acceptance: float
    thinning: int
    step_size: float
    divergences: int

    @property
    def has_mixed(self) -> bool:
        """The worst of many parameters falls short by chance, so the usual bar is for the
        median."""
        sizes = self.convergence.ess_bulk / self.log_density.size
        return bool(
            np.median(sizes) >= 0.8 and sizes.min() >= 0.5 and self.convergence.rhat.max() <= 1.02
        )

    @property
    def is_usable(self) -> bool:
        return self.has_mixed and not self.divergences


def accepts(gain: Array, slack: Array) -> Array:
    return gain + slack >= 0


class Chains:
    def __init__(self, regression: Regression, approximation: Approximation, start: Array) -> None:
        self.approximation = approximation
        self._density: Callable[[Array], Array] = log_posterior(regression)
        self._slope = log_posterior_slope(regression, approximation)
        self.position, self.slope = start, self._slope(start)
        self.log_density = self._density(self.points(start))
        self.divergences = 0

    def points(self, positions: Array) -> Array:
        return self.approximation.mean + positions @ self.approximation.root.T

    def move(self, path: float, longest_step: float, momentum: Array, slack: Array) -> float:
        """One transition of each chain. Gives their mean chance of acceptance."""
        steps = math.ceil(path / longest_step)
        step, position, slope = path / steps, self.position, self.slope
        energy = (momentum**2).sum(axis=1) / 2 - self.log_density
        with np.errstate(all="ignore"):
            for _ in range(steps):
                momentum = momentum + step / 2 * slope
                position = position + step * momentum
                slope = self._slope(position)
                momentum = momentum + step / 2 * slope
            log_density = self._density(self.points(position))
            gain = energy - (momentum**2).sum(axis=1) / 2 + log_density
        gain[np.isnan(gain)] = -np.inf
        moved = accepts(gain, slack)
        self.position = np.where(moved[:, None], position, self.position)
        self.slope = np.where(moved[:, None], slope, self.slope)
        self.log_density = np.where(moved, log_density, self.log_density)
        self.divergences += int((gain < -_DIVERGENT).sum())
        return float(np.exp(np.minimum(gain, 0)).mean())

    def move_at_random(self, step: float, rng: np.random.Generator) -> float:
        momentum = rng.standard_normal(self.position.shape)
        return self.move(rng.uniform(*_PATHS), step, momentum, rng.standard_exponential(CHAINS))


def _warm_up(chains: Chains, rng: np.random.Generator) -> float:
    """The step size, which then stays as it is."""
    step = chains.position.shape[1] ** -0.25
    for iteration in range(_WARM_UP):
        step *= math.exp((chains.move_at_random(step, rng) - _ACCEPTANCE) / (1 + iteration / 10))
        step = min(max(step, _SHORTEST_STEP), 1.0)
    chains.divergences = 0
    return step


def sample(
    regression: Regression, approximation: Approximation, length: int, rng: np.random.Generator
) -> Run:
    """`length` draws a chain, from a run that is doubled until they are nearly independent."""
    chains = Chains(
        regression, approximation, rng.standard_normal((CHAINS, len(approximation.mean)))
    )
    step = _warm_up(chains, rng)
    states: list[tuple[Array, Array]] = []
    acceptances = []
    for thinning in _THINNINGS:
        states = states[1::2]
        while len(states) < length:
            acceptances += [chains.move_at_random(step, rng) for _ in range(thinning)]
            states.append((chains.position, chains.log_density))
        positions, log_density = (np.stack(each, axis=1) for each in zip(*states, strict=True))
        draws = parameters_at(regression, chains.points(positions))
        checks, acceptance = convergence(draws.transpose(2, 0, 1)), float(np.mean(acceptances))
        run = Run(draws, log_density, checks, acceptance, thinning, step, chains.divergences)
        if run.has_mixed or step <= 2 * _SHORTEST_STEP:  # such steps are too dear to go on with
            break
    return run
