"""Exact checks of the first stage: each sampler's density, its walk, and the draws that it gave."""

from collections.abc import Iterator, Sequence

import numpy as np

from pymim.bridge.checks import Check, Pair, exact, replaying, same_density
from pymim.bridge.engine import Answer
from pymim.bridge.given_draws import checked_draws
from pymim.estimators.bayesian import BayesianEstimation
from pymim.models.first_stage import FirstStage
from pymim.models.regression import Regression
from pymim.models.sampling import hmc, laplace_mh
from pymim.models.sampling.density import (
    Approximation,
    laplace_approximation,
    parameters_at,
    points_at,
)
from pymim.models.sampling.diagnostics import standard_errors
from pymim.models.sampling.posterior import Posterior
from pymim.support.arrays import Array

_PYMC_POINTS = 25  # its density is not compiled here


def _points(first_stage: FirstStage, draws: Array) -> list[Array]:
    return list(map(points_at, first_stage.regressions, first_stage.by_regression(draws)))


def _fast_density(first_stage: FirstStage, draws: Array) -> Array:
    pairs = zip(first_stage.regressions, _points(first_stage, draws), strict=True)
    return np.sum([laplace_mh.log_posterior(r)(points) for r, points in pairs], axis=0)


def _pymc_density(first_stage: FirstStage, draws: Array) -> Array:
    from pymim.models.sampling import nuts

    approximations = [laplace_approximation(r, r.mode) for r in first_stage.regressions]
    return nuts.log_posterior(first_stage, approximations, _points(first_stage, draws))


def _noted_density(posterior: Posterior) -> Array:
    """At the M draws, as the sampler noted it while it ran."""
    assert posterior.log_density is not None
    return posterior.log_density.ravel()[posterior.kept]


def _density_checks(python: BayesianEstimation, draws: Array, theirs: Array) -> Iterator[Check]:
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


def posterior_checks(
    python: BayesianEstimation, r: BayesianEstimation, evidence: Answer
) -> Iterator[Check]:
    first_stage, posterior = python.problem.first_stage, python.posterior
    fitted, theirs = python.model, evidence["log_posterior"]
    checked = checked_draws(len(fitted.draws))
    # Stretched draws are checked through their marginal means.
    sampled = posterior.draws if python.problem.spec.variance == "robust" else fitted.draws
    if first_stage.is_plain:
        has_our_draws = r.posterior is posterior
        draws = sampled[checked] if has_our_draws else np.concatenate(r.posterior.chains)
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
    if fitted.imputed and (model := fitted.imputed.model):
        yield same_density(
            "log posterior of the target's covariates",
            model.log_density[checked],
            evidence["target_log_posterior"],
        )


def moments_with_errors(draws: Array) -> dict[str, tuple[Array, Array]]:
    """Means and sds, each with its Monte Carlo error."""
    mean, sd = draws.mean(axis=0), draws.std(axis=0, ddof=1)
    return {
        "mean": (mean, standard_errors(draws)),
        "sd": (sd, standard_errors((draws - mean) ** 2) / (2 * sd)),
    }


def posterior_pairs(names: Sequence[str], first: Array, second: Array) -> Iterator[Pair]:
    """Draws are (chains, draws, parameters)."""
    ours, theirs = (moments_with_errors(np.concatenate(chains)) for chains in (first, second))
    for moment in ours:
        errors = np.hypot(ours[moment][1], theirs[moment][1])
        for at, name in enumerate(names):
            yield Pair(
                f"posterior {moment}: {name}",
                float(ours[moment][0][at]),
                float(theirs[moment][0][at]),
                float(errors[at]),
                "Posterior",
            )
