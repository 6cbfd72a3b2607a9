"""NUTS on PyMC models: for any first stage, and alone for joint outcomes and imputation."""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymim.models.design import learn_encoding
from pymim.models.first_stage import FirstStage
from pymim.models.regression import Family, Tensor
from pymim.models.sampling.covariates import CovariateModel
from pymim.models.sampling.density import Approximation, parameters_at
from pymim.models.sampling.imputed import Imputed
from pymim.models.sampling.pymc_normal import log_normal_cdf, normal_quantile
from pymim.models.sampling.pymc_terms import (
    CHAINS,
    LOG_DENSITY,
    Parameters,
    add_parameters,
    run_nuts,
)
from pymim.populations.missing import filled
from pymim.populations.target import Target
from pymim.reading.expressions.values import as_factor, raw, take_rows
from pymim.support.arrays import Array
from pymim.support.randomness import Stream, derived_seed, generator


@dataclass(frozen=True, eq=False)
class Run:
    draws: Array  # (chains, draws, parameters)
    log_density: Array  # (chains, draws)
    correlation: Array | None  # (chains, draws, outcomes, outcomes)
    imputed: Imputed | None
    divergences: int


def _end_to_end(draws: dict[str, Array]) -> dict[str, Array]:
    return {name: np.concatenate(values) for name, values in draws.items()}


def _covariate_model(first_stage: FirstStage, target: Target | None = None) -> CovariateModel:
    trial = first_stage.trial
    encoding = learn_encoding(trial.formula, filled(take_rows(trial.columns, trial.fitted)))
    source, names = (target, trial.covariates) if target else (trial, trial.formula.term_columns)
    columns = {name: source.columns[name] for name in names}
    # Subgroups and weights may predict a covariate, so they must be in its model to stay tied to
    # it.
    spec, extra = first_stage.spec, {}
    for name in {spec.by, spec.target_weights} & set(source.table.names) - set(columns):
        assert name is not None
        column = source.table.column(name, [], as_labels=name == spec.by)
        extra[name] = as_factor(column) if name == spec.by else column
    extra = dict(sorted(filled(extra).items()))
    known = {**extra, **trial.columns}
    errors = dict(spec.target_measurement_error if target else spec.measurement_error)
    return CovariateModel(
        columns | extra, known, encoding, trial.treatment, source.table.locate, errors
    )


def _incomplete_density(
    first_stage: FirstStage, parameters: list[Parameters], covariates: CovariateModel
) -> Tensor:
    """The outcome's density in each expanded row; zero where the outcome is missing."""
    trial, parent = first_stage.trial, covariates.parent
    y = np.full(len(trial.table), np.nan)
    y[trial.fitted] = trial.outcomes[0].y
    offset = first_stage.regressions[0].encoding.offset(trial.columns, len(y), trial.table.locate)
    treatment = raw(covariates.columns[trial.treatment])
    density = pt.zeros(len(parent))
    for regression, own in zip(first_stage.regressions, parameters, strict=True):
        in_arms = np.isin(treatment, raw(trial.arm_values)[list(regression.arms)])
        rows = np.flatnonzero(in_arms & ~np.isnan(y[parent]))
        coefficients = pt.dot(regression.basis, own.whitened)
        eta = covariates.linear_predictor(
            regression.encoding, coefficients, rows, trial.table.locate
        )
        fit = regression.family.pymc_density(y[parent[rows]], eta + offset[parent[rows]], own.aux)
        density = pt.inc_subtensor(density[rows], fit)
    return density


def _add_complete_likelihood(first_stage: FirstStage, parameters: list[Parameters]) -> list[str]:
    outcomes = first_stage.trial.outcomes
    order = sorted(range(len(outcomes)), key=lambda at: outcomes[at].family.is_binary)
    root = add_correlation(order) if len(order) > 1 else []
    by_arms: dict[tuple[int, ...], list[tuple[Family, Array, Tensor, Tensor]]] = {}
    for regression, own in zip(first_stage.regressions, parameters, strict=True):
        eta = pt.dot(regression.whitened, own.whitened) + regression.offset
        by_arms.setdefault(regression.arms, []).append(
            (regression.family, regression.y, eta, own.aux)
        )
    for number, terms in enumerate(by_arms.values()):
        if root:
            density = joint_density([terms[at] for at in order], root)
        else:
            density = reduce(add, (family.pymc_density(*given) for family, *given in terms))
        pm.Potential(f"likelihood {number}", density.sum())
    return ["correlation"] if root else []


def _declare(
    first_stage: FirstStage, approximations: list[Approximation]
) -> tuple[list[str], list[str], CovariateModel | None]:
    """Fills the current model. Gives the names of the regressions' variables and of the others."""
    names = [f"regression {number}" for number in range(len(approximations))]
    parameters = list(map(add_parameters, names, first_stage.regressions, approximations))
    if not first_stage.has_latent_covariates:
        return names, _add_complete_likelihood(first_stage, parameters), None
    covariates = _covariate_model(first_stage)
    density = _incomplete_density(first_stage, parameters, covariates)
    return names, covariates.finish(density), covariates


def log_posterior(
    first_stage: FirstStage, approximations: list[Approximation], points: list[Array]
) -> Array:
    """PyMC's density of a plain first stage, at (draws, dimensions) for each regression."""
    with pm.Model() as model:
        names = _declare(first_stage, approximations)[0]
    density = model.compile_logp(mode="FAST_COMPILE")  # a few points are not worth compiling
    standard = [
        np.linalg.solve(approximation.root, (own - approximation.mean).T).T
        for approximation, own in zip(approximations, points, strict=True)
    ]
    return np.array(
        [density(dict(zip(names, point, strict=True))) for point in zip(*standard, strict=True)]
    )


def sample(first_stage: FirstStage, approximations: list[Approximation], length: int) -> Run:
    seed, regressions = first_stage.spec.seed, first_stage.regressions
    with pm.Model():
        names, extras, covariates = _declare(first_stage, approximations)
        # Neighbouring NUTS draws are alike in spread, so at most every second one is used.
        thinning = 2 if first_stage.spec.syntheses > length else 1
        draws, divergences = run_nuts(
            names + extras, length, thinning, derived_seed(seed, Stream.SAMPLER)
        )
    blocks = [
        parameters_at(regression, approximation.mean + draws[name] @ approximation.root.T)
        for name, regression, approximation in zip(names, regressions, approximations, strict=True)
    ]
    rng = generator(seed, Stream.IMPUTATION)
    imputed = covariates.imputed(_end_to_end(draws), rng) if covariates else None
    chains = np.concatenate(blocks, axis=2)
    return Run(chains, draws[LOG_DENSITY], draws.get("correlation"), imputed, divergences)


def sample_covariates(first_stage: FirstStage, target: Target, length: int) -> Run:
    """From the target's own covariates, which need not be distributed like the trial's.

    The run's draws are the parameters of the covariates' regressions.
    """
    seed = first_stage.spec.seed
    with pm.Model() as model:
        covariates = _covariate_model(first_stage, target)
        names = covariates.finish(0.0)
        parameters = covariates.parameters
        if not model.free_RVs:  # a covariate with one level needs no parameter
            parameters = [pm.Normal("placeholder").name]
            names += parameters
        draws, divergences = run_nuts(names, length, 1, derived_seed(seed, Stream.IMPUTATION, 1))
    imputed = covariates.imputed(_end_to_end(draws), generator(seed, Stream.IMPUTATION, 2))
    chains = np.concatenate([draws[name].reshape(CHAINS, length, -1) for name in parameters], 2)
    return Run(chains, draws[LOG_DENSITY], None, imputed, divergences)


_NODES = 16


def add_correlation(order: list[int]) -> list[list[Tensor]]:
    """The Cholesky factor of a uniform (LKJ 1) correlation matrix, with outcomes in `order`."""
    count = len(order)
    shapes = [1 + (count - 2 - column) / 2 for row in range(count) for column in range(row)]
    partial = iter(2 * pm.Beta("partial correlations", np.array(shapes), np.array(shapes)) - 1)
    root: list[list[Tensor]] = []
    for row in range(count):
        left, entries = pt.constant(1.0, dtype="float64"), []
        for _ in range(row):
            value = next(partial)
            entries.append(value * pt.sqrt(left))
            left = left * (1 - value**2)
        root.append([*entries, pt.sqrt(left)])
    square = pt.stack([pt.stack([*row, *[0.0] * (count - len(row))]) for row in root])
    square = square[np.argsort(order)]
    pm.Deterministic("correlation", pt.dot(square, square.T))
    return root


def _quadrature(dimensions: int) -> tuple[Array, Array]:
    """Nodes (dimensions, points) in the unit cube, crowded at its faces, and their log weights."""
    t, weights = np.polynomial.legendre.leggauss(_NODES)
    t = (t + 1) / 2
    nodes, weights = t**3 * (10 - 15 * t + 6 * t**2), weights * 15 * (t * (1 - t)) ** 2
    grid = np.indices([_NODES] * dimensions).reshape(dimensions, _NODES**dimensions)
    return nodes[grid], np.log(weights)[grid].sum(axis=0)


def joint_density(
    outcomes: list[tuple[Family, Array, Tensor, Tensor]], root: list[list[Tensor]]
) -> Tensor:
    """Row by row. `outcomes` holds (family, y, eta, aux), the continuous ones first.

    The chance of the binary outcomes given the continuous ones is a normal orthant probability,
    found by conditioning on one latent normal after another.
    """
    binary = sum(family.is_binary for family, *_ in outcomes)
    nodes, log_weights = _quadrature(max(binary - 1, 0))
    unused = iter(nodes)
    total = log_weights[:, None]  # (nodes, rows)
    innovations: list[Tensor] = []
    for (family, y, eta, aux), (*loadings, own) in zip(outcomes, root, strict=True):
        expected = sum(loading * e for loading, e in zip(loadings, innovations, strict=True))
        if not family.is_binary:
            innovations.append(((y - eta) / aux[0] - expected) / own)
            total = total - 0.5 * innovations[-1] ** 2 - pt.log(aux[0] * own)
            continue
        sign = 2 * y - 1
        log_chance = log_normal_cdf(sign * (family.pymc_latent_mean(eta) + expected) / own)
        total = total + log_chance
        if (node := next(unused, None)) is not None:
            innovations.append(-sign * normal_quantile(node[:, None] * pt.exp(log_chance)))
    return total[0] if len(log_weights) == 1 else pt.logsumexp(total, axis=0)
