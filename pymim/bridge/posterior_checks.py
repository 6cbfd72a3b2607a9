"""Checks of the first stage against R: each sampler's density, its steps, and its draws."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pymim.bridge.checks import Check, Pair, exact, replaying, same_density
from pymim.bridge.engine import Answer, call_job
from pymim.bridge.request import by_outcome, check_r_can_hold, r_request, r_table
from pymim.estimators.base import Estimation
from pymim.estimators.bayesian import BayesianEstimation
from pymim.models.first_stage import FirstStage
from pymim.models.regression import Regression
from pymim.models.sampling import density, hmc, laplace_mh
from pymim.models.sampling.diagnostics import standard_errors
from pymim.models.sampling.imputed import Imputed
from pymim.models.sampling.posterior import Posterior
from pymim.reading.expressions.values import Columns, Factor, raw
from pymim.support.arrays import Array

_CHECKED_DRAWS = 12  # R integrates each row of a joint model adaptively, which is slow


def checked_draws(count: int) -> Array:
    """The positions, among the M draws, at which R works out the log posterior."""
    return np.unique(np.linspace(0, count - 1, _CHECKED_DRAWS).astype(int))


def _imputed(imputed: Imputed | None, columns: Columns) -> dict[str, Any] | None:
    if imputed is None:
        return None
    model = imputed.model
    columns = model.columns if model else columns

    def in_r(values: dict[str, Array]) -> dict[str, Array]:
        """R numbers a factor's levels from one."""
        return {
            name: own + 1 if isinstance(columns[name], Factor) else own
            for name, own in values.items()
            if name in columns
        }

    request: dict[str, Any] = {"rows": imputed.rows + 1, "values": in_r(imputed.values)}
    if model is None:
        return request
    return request | {
        "table": r_table(columns, len(raw(next(iter(columns.values()))))),
        "levels": in_r(model.levels),
        "logged": model.logged,
        "errors": model.errors or None,
        "parameters": model.parameters,
    }


def ask_with_draws(python: Estimation) -> Answer:
    problem = python.resolved_problem
    check_r_can_hold(problem)
    first_stage, outcomes = problem.first_stage, range(len(problem.trial.outcomes))
    each = [r_request(problem, outcome) for outcome in outcomes]
    request: dict[str, Any] = {"outcomes": each, "method": each[0]["method"]}
    if not isinstance(python, BayesianEstimation):
        return call_job("given_draws", request)
    chains = first_stage.by_regression(np.concatenate(python.posterior.chains))
    request |= {
        "draws": by_outcome(problem, first_stage.by_regression(python.posterior.draws)),
        "checked": checked_draws(len(python.model)) + 1,
        "chains": chains if first_stage.is_plain else None,
        "correlation": python.model.correlation,
        "fitted": problem.trial.fitted + 1,
        "imputed": _imputed(python.posterior.imputed, problem.trial.columns),
        "target_imputed": _imputed(python.model.imputed, problem.target.columns),
    }
    return call_job("given_draws", request)


_PYMC_POINTS = 25  # its density is not compiled here


def _points(first_stage: FirstStage, draws: Array) -> list[Array]:
    return list(map(density.points_at, first_stage.regressions, first_stage.by_regression(draws)))


def _fast_density(first_stage: FirstStage, draws: Array) -> Array:
    pairs = zip(first_stage.regressions, _points(first_stage, draws), strict=True)
    return np.sum([laplace_mh.log_posterior(r)(points) for r, points in pairs], axis=0)


def _pymc_density(first_stage: FirstStage, draws: Array) -> Array:
    from pymim.models.sampling import nuts

    approximations = [density.laplace_approximation(r, r.mode) for r in first_stage.regressions]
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
    }
    if first_stage.trial.outcomes[0].family.has_pymc_density:
        densities["pymc"] = (_pymc_density(first_stage, draws[few]), theirs[few])
    yield same_density(
        "log posterior",
        *densities.pop("pymc" if python.posterior.sampler == "pymc" else "laplace-mh"),
    )
    for sampler, pair in densities.items():
        yield same_density(f"log posterior of {sampler}", *pair)


def _approximation(regression: Regression, walk: Answer) -> density.Approximation:
    columns = len(regression.basis)
    moments = np.column_stack([walk["centre"], walk["root"]])
    moments[:columns] = np.linalg.solve(regression.basis, moments[:columns])
    return density.Approximation(moments[:, 0], moments[:, 1:])


def _path_checks(first_stage: FirstStage, walks: list[Answer]) -> Iterator[Check]:
    for regression, walk in zip(first_stage.regressions, walks, strict=True):
        paths, visited = walk["paths"], []
        chains = hmc.Chains(regression, _approximation(regression, walk), paths["start"])
        momenta = paths["momenta"].reshape(-1, *paths["start"].shape)
        for length, momentum, uniform in zip(
            paths["lengths"], momenta, paths["uniform"], strict=True
        ):
            chains.move(length, paths["step"][0], momentum, -np.log(uniform))
            visited.append(density.parameters_at(regression, chains.points(chains.position)))
        name = "Hamiltonian paths" + (f" ({regression.label})" if regression.label else "")
        spread = walk["draws"].std(axis=0)
        yield exact(name, np.concatenate(visited), paths["draws"], "iterative", spread)


def _walk_checks(first_stage: FirstStage, walks: list[Answer]) -> Iterator[Check]:
    for regression, walk in zip(first_stage.regressions, walks, strict=True):
        approximation = _approximation(regression, walk)
        length = len(walk["draws"]) // laplace_mh.CHAINS
        run = laplace_mh.sample(regression, approximation, length, replaying(walk), thinnings=(2,))
        name = "accept-reject walk" + (f" ({regression.label})" if regression.label else "")
        spread = walk["draws"].std(axis=0)
        yield exact(name, np.concatenate(run.draws), walk["draws"], "iterative", spread)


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
        if not python.imputations:  # whose draws R checks in the completed trials
            noted = _noted_density(posterior)
            yield same_density("draws as sampled", noted, _fast_density(first_stage, sampled))
    else:
        binary = sum(outcome.family.is_binary for outcome in first_stage.trial.outcomes)
        rule = "quadrature" if binary > 1 else "log_density"
        yield same_density("log posterior", _noted_density(posterior)[checked], theirs, rule)
    if fitted.imputed and (model := fitted.imputed.model):
        name = "log posterior of the target's covariates"
        yield same_density(name, model.log_density[checked], evidence["target_log_posterior"])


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
            python, r = (float(side[moment][0][at]) for side in (ours, theirs))
            yield Pair(f"posterior {moment}: {name}", python, r, float(errors[at]), "Posterior")
