"""Pieces shared by the PyMC models. Densities here are PyMC's own, not those of the fast
sampler."""

import logging
import warnings
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymim.model.priors import Prior
from pymim.model.regression import Regression
from pymim.outcomes.kind import Tensor
from pymim.sampling.density import Approximation
from pymim.support.arrays import Array
from pymim.support.progress import progress_bar

CHAINS = 2
LOG_DENSITY = "log density"
_WARM_UP = 400


@dataclass(frozen=True, eq=False)
class Parameters:
    whitened: Tensor
    aux: list[Tensor]


def times(matrix: Array, vector: Tensor) -> Tensor:
    """A matrix product. PyTensor's own goes through Python unless a BLAS was found to link to."""
    return (matrix * vector).sum(axis=-1)


def as_input(values: Array) -> Tensor:
    """PyTensor writes constant numbers into its C code, so each new data set would recompile it."""
    return pytensor.shared(values, shape=values.shape)


def _prior_density(priors: list[Prior], values: Tensor) -> Tensor:
    kind = priors[0].distribution
    location, scale = np.array([p.location for p in priors]), np.array([p.scale for p in priors])
    if len(priors) == 1:  # longer constants stay out of the C code, and are folded
        scale = as_input(scale)
    if kind == "normal":
        distribution = pm.Normal.dist(location, scale)
    elif kind in ("laplace", "exponential"):  # the same shape on the positive half
        distribution = pm.Laplace.dist(location, scale)
    else:
        distribution = pm.StudentT.dist(
            np.array([p.df or 1 for p in priors]), mu=location, sigma=scale
        )
    return pm.logp(distribution, values).sum()


def add_parameters(name: str, regression: Regression, approximation: Approximation) -> Parameters:
    """Sampled in units of the Laplace approximation, where the posterior is nearly spherical."""
    columns = len(regression.basis)
    standard = pm.Flat(name, shape=len(approximation.mean))
    point = as_input(approximation.mean) + times(approximation.root, standard)
    values = times(regression.prior_basis, point[:columns])
    kinds = np.array([prior.distribution for prior in regression.priors])
    for kind in dict.fromkeys(kinds):
        chosen = np.flatnonzero(kinds == kind)
        priors = [regression.priors[column] for column in chosen]
        pm.Potential(f"{name} {kind} priors", _prior_density(priors, values[chosen]))
    aux = []
    for at, prior in enumerate(regression.aux_priors, columns):
        aux.append(pt.exp(point[at]))
        pm.Potential(f"{name} aux prior {at}", _prior_density([prior], aux[-1]) + point[at])
    return Parameters(point[:columns] if aux else point, aux)


def run_nuts(
    names: list[str], length: int, thinning: int, seed: int
) -> tuple[dict[str, Array], int]:
    """Samples the current model: (chains, length, ...) for each name and for `LOG_DENSITY`, and
    the number of divergences."""
    logger = logging.getLogger("pymc")
    level, steps = logger.level, _WARM_UP + thinning * length
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(), progress_bar("Sampling (NUTS)", CHAINS * steps) as advance:
            warnings.simplefilter("ignore")  # overflow in warm-up; the diagnostics judge the run
            trace = pm.sample(
                thinning * length, tune=_WARM_UP, chains=CHAINS, cores=1, random_seed=seed,
                nuts_sampler="pymc", target_accept=0.85, progressbar=False, var_names=names,
                compute_convergence_checks=False, callback=lambda **_: advance(1),
            )  # fmt: skip
    finally:
        logger.setLevel(level)
    diverging = trace.sample_stats["diverging"].values
    if diverging.shape != (CHAINS, thinning * length):
        raise KeyboardInterrupt  # PyMC swallows it and returns the draws so far
    sampled = {name: trace.posterior[name] for name in names}
    sampled[LOG_DENSITY] = trace.sample_stats["lp"]
    draws = {name: each.values[:, thinning - 1 :: thinning] for name, each in sampled.items()}
    return draws, int(diverging.sum())
