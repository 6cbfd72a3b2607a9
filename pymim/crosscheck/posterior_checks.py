"""Exact checks of the first stage: each sampler's density, its walk, and the draws that it gave."""

from collections.abc import Iterator

import numpy as np

from pymim.bridge.r_engine import Answer
from pymim.bridge.witness import checked_draws
from pymim.crosscheck.checks import Check, exact, same_density
from pymim.crosscheck.replay import replaying
from pymim.model.newton import posterior_mode
from pymim.models.regression import Regression
from pymim.models.sampling import hmc, laplace_mh
from pymim.models.sampling.density import (
    Approximation,
    laplace_approximation,
    parameters_at,
    points_at,
)
from pymim.models.sampling.posterior import Posterior
from pymim.problem import FirstStage
from pymim.results.findings import Findings
from pymim.support.arrays import Array

_PYMC_POINTS = 25  # its density is not compiled here


def _points(first_stage: FirstStage, draws: Array) -> list[Array]:
    return list(map(points_at, first_stage.regressions, first_stage.by_regression(draws)))


def _fast_density(first_stage: FirstStage, draws: Array) -> Array:
    pairs = zip(first_stage.regressions, _points(first_stage, draws), strict=True)
    return np.sum([laplace_mh.log_posterior(r)(points) for r, points in pairs], axis=0)


def _pymc_density(first_stage: FirstStage, draws: Array) -> Array:
    from pymim.models.sampling import nuts

    approximations = [laplace_approximation(r, posterior_mode(r)) for r in first_stage.regressions]
    return nuts.log_posterior(first_stage, approximations, _points(first_stage, draws))


def _noted_density(posterior: Posterior) -> Array:
    """At the M draws, as the sampler noted it while it ran."""
    assert posterior.log_density is not None
    return posterior.log_density.ravel()[posterior.kept]


def _density_checks(python: Findings, draws: Array, theirs: Array) -> Iterator[Check]:
    """Both samplers' densities against R's, at `draws`. The sampler that ran comes first."""
    first_stage = python.problem.first_stage
    few = slice(None, None, -(-len(draws) // _PYMC_POINTS))
    densities = {
        "laplace-mh": (_fast_density(first_stage, draws), theirs),
        "pymc": (_pymc_density(first_stage, draws[few]), theirs[few]),
    }
    yield same_density(
        "log posterior",
        *densities.pop("pymc" if python.posterior.sampler == "pymc" else "laplace-mh"),
    )
    for sampler, pair in densities.items():
        yield same_density(f"log posterior of {sampler}", *pair)


def _approximation(regression: Regression, walk: Answer) -> Approximation:
    columns = len(regression.basis)
    moments = np.column_stack([walk["centre"], walk["root"]])
    moments[:columns] = np.linalg.solve(regression.basis, moments[:columns])
    return Approximation(moments[:, 0], moments[:, 1:])


def _path_checks(first_stage: FirstStage, walks: list[Answer]) -> Iterator[Check]:
    for regression, walk in zip(first_stage.regressions, walks, strict=True):
        paths, visited = walk["paths"], []
        chains = hmc.Chains(regression, _approximation(regression, walk), paths["start"])
        momenta = paths["momenta"].reshape(-1, *paths["start"].shape)
        for length, momentum, uniform in zip(
            paths["lengths"], momenta, paths["uniform"], strict=True
        ):
            chains.move(length, paths["step"][0], momentum, -np.log(uniform))
            visited.append(parameters_at(regression, chains.points(chains.position)))
        yield exact(
            "Hamiltonian paths" + (f" ({regression.label})" if regression.label else ""),
            np.concatenate(visited),
            paths["draws"],
            "iterative",
            walk["draws"].std(axis=0),
        )


def _walk_checks(first_stage: FirstStage, walks: list[Answer]) -> Iterator[Check]:
    for regression, walk in zip(first_stage.regressions, walks, strict=True):
        run = laplace_mh.sample(
            regression,
            _approximation(regression, walk),
            len(walk["draws"]) // laplace_mh.CHAINS,
            replaying(walk),
            thinnings=(2,),
        )
        yield exact(
            "accept-reject walk" + (f" ({regression.label})" if regression.label else ""),
            np.concatenate(run.draws),
            walk["draws"],
            "iterative",
            walk["draws"].std(axis=0),
        )


def posterior_checks(python: Findings, r: Findings, evidence: Answer) -> Iterator[Check]:
    first_stage, posterior = python.problem.first_stage, python.posterior
    predictor, theirs = python.estimation.predictor, evidence["log_posterior"]
    assert predictor
    checked = checked_draws(len(predictor.draws))
    # Stretched draws are checked through their marginal means.
    sampled = posterior.draws if python.problem.spec.variance == "robust" else predictor.draws
    if first_stage.is_plain:
        witnessed = r.posterior is posterior
        draws = sampled[checked] if witnessed else np.concatenate(r.posterior.chains)
        yield from _density_checks(python, draws, theirs)
        yield from _walk_checks(first_stage, evidence["walks"])
        yield from _path_checks(first_stage, evidence["walks"])
        # Whatever moves a draw after the sampler made it also changes its density.
        yield same_density(
            "draws as sampled",
            _noted_density(posterior),
            _fast_density(first_stage, sampled),
        )
    else:
        binary = sum(outcome.family.is_binary for outcome in first_stage.trial.outcomes)
        rule = "quadrature" if binary > 1 else "log_density"
        yield same_density("log posterior", _noted_density(posterior)[checked], theirs, rule)
    if predictor.imputed and (model := predictor.imputed.model):
        yield same_density(
            "log posterior of the target's covariates",
            model.log_density[checked],
            evidence["target_log_posterior"],
        )
