"""Pieces shared by the PyMC models. Densities here are PyMC's own, not those of the fast
sampler."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from nutpie.compiled_pyfunc import from_pyfunc

from pymim.model.priors import Prior
from pymim.model.regression import Regression
from pymim.outcomes.kind import Tensor
from pymim.sampling.compiled import CompiledModel, compile_model
from pymim.sampling.density import Approximation
from pymim.support.arrays import Array
from pymim.support.progress import progress_bar

CHAINS = 2
LOG_DENSITY = "log density"
_WARM_UP = 300
_ACCEPTANCES = (0.8, 0.95)  # a run that diverges is made again with shorter steps


@dataclass(frozen=True, eq=False)
class Parameters:
    whitened: Tensor
    aux: list[Tensor]


def _prior_density(priors: list[Prior], values: Tensor) -> Tensor:
    kind = priors[0].distribution
    location, scale = np.array([p.location for p in priors]), np.array([p.scale for p in priors])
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
    point = pt.dot(approximation.root, standard) + approximation.mean
    values = pt.dot(regression.prior_basis, point[:columns])
    kinds = np.array([prior.distribution for prior in regression.priors])
    for kind in dict.fromkeys(kinds):
        chosen = np.flatnonzero(kinds == kind)
        priors = [regression.priors[column] for column in chosen]
        pm.Potential(f"{name} {kind} priors", _prior_density(priors, values[chosen]))
    aux = []
    for at, prior in enumerate(regression.aux_priors, columns):
        is_positive = regression.family.aux_is_positive
        aux.append(pt.exp(point[at]) if is_positive else point[at])
        jacobian = point[at] if is_positive else 0
        pm.Potential(f"{name} aux prior {at}", _prior_density([prior], aux[-1]) + jacobian)
    return Parameters(point[:columns] if aux else point, aux)


def _wait(sampler: Any, show_progress: Callable[[], None]) -> Any:
    """Left to wait by itself, nutpie would swallow Ctrl-C and return the draws so far."""
    try:
        while True:
            with suppress(TimeoutError):
                return sampler.wait(timeout=0.1)
            show_progress()
    except BaseException:
        with suppress(RuntimeError, ValueError):  # it has stopped already
            sampler.cancel()
        raise


def _sample(model: CompiledModel, draws: int, acceptance: float, seed: int) -> Any:
    """nutpie's trace of the model's points. It calls back from a thread of its own."""
    size, steps = len(model.start), CHAINS * (_WARM_UP + draws)
    made = shown = 0

    def density(point: Array) -> tuple[float, Array]:
        value, gradient, *_ = model.evaluate(point)
        return float(value), gradient

    def record(point: Array) -> dict[str, Array]:
        nonlocal made
        made += 1
        return {"point": point}

    def start(seed: int) -> Array:
        return model.start + np.random.default_rng(seed).uniform(-1, 1, size)

    def show_progress() -> None:
        nonlocal shown
        before, shown = shown, min(made, steps)
        advance(shown - before)

    problem = from_pyfunc(
        size, lambda: density, lambda *_: record, [np.dtype(float)], [(size,)], ["point"],
        make_initial_point_fn=start,
    )  # fmt: skip
    with progress_bar("Sampling (NUTS)", steps) as advance:
        sampler = nutpie.sample(
            problem, draws=draws, tune=_WARM_UP, chains=CHAINS, cores=1, seed=seed,
            target_accept=acceptance, save_warmup=False, progress_bar=False, blocking=False,
        )  # fmt: skip
        trace = _wait(sampler, show_progress)
        show_progress()
    return trace


def run_nuts(
    names: list[str], length: int, thinning: int, seed: int
) -> tuple[dict[str, Array], int]:
    """Samples the current model: (chains, length, ...) for each name and for `LOG_DENSITY`, and
    the number of divergences."""
    model = compile_model(pm.modelcontext(None), names)
    for acceptance in _ACCEPTANCES:
        trace = _sample(model, thinning * length, acceptance, seed)
        if not (divergences := int(trace.sample_stats["diverging"].values.sum())):
            break
    kept = np.s_[:, thinning - 1 :: thinning]
    points = np.concatenate(trace.posterior["point"].values[kept])
    values = zip(*(model.evaluate(point)[2:] for point in points), strict=True)
    draws = {
        name: np.reshape(own, (CHAINS, length, *own[0].shape))
        for name, own in zip(names, values, strict=True)
    }
    return draws | {LOG_DENSITY: trace.sample_stats["logp"].values[kept]}, divergences
