"""Pieces shared by the PyMC models. Densities here are PyMC's own, not those of the fast
sampler."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
from nutpie.compiled_pyfunc import from_pyfunc
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.scalar import ScalarConstant

from pymim.models.priors import Prior
from pymim.models.regression import Regression, Tensor
from pymim.models.sampling.density import Approximation
from pymim.models.sampling.pymc_normal import digamma
from pymim.support.arrays import Array
from pymim.support.progress import progress_bar

CHAINS = 2
LOG_DENSITY = "log density"
_WARM_UP = 300
_ACCEPTANCES = (0.8, 0.95)  # a run that diverges is made again with shorter steps


_NUMBERS = (pt.TensorConstant, ScalarConstant)


# These rewrites put the data's values into the code, or their size into its types.
_TIED_TO_DATA = ("local_inline_composite_constants", "local_uint_constant_indices")


# PyTensor 3 can plan two writes to one array.
_UNSOUND = () if pytensor.__version__.startswith("2.") else ("inplace",)


@dataclass(frozen=True, eq=False)
class CompiledModel:
    """A point holds all the free variables end to end, on their unconstrained scales."""

    start: Array
    evaluate: Callable[[Array], tuple[Array, ...]]  # log density, gradient, the named variables


@node_rewriter([pt.psi])
def _own_digamma(graph: FunctionGraph, node: Apply) -> list[Tensor]:
    """PyTensor's calls SciPy, and Numba cannot cache a model that does."""
    return [digamma(node.inputs[0])]


def _compile(point: Tensor, outputs: list[Tensor]) -> Callable[[Array], tuple[Array, ...]]:
    """The data are passed as arguments. As constants they would be part of the machine code, and
    each new data set would miss the cache."""
    plain = FunctionGraph(outputs=outputs, clone=False)
    in2out(_own_digamma).rewrite(plain)
    mode = get_mode("NUMBA").excluding(*_TIED_TO_DATA, *_UNSOUND)
    graph = pm.compile([point], plain.outputs, mode=mode).maker.fgraph  # Numba waits for a call
    inputs = (each for node in graph.toposort() for each in node.inputs)
    data = {each: each.data for each in inputs if isinstance(each, _NUMBERS)}
    arguments = {each: each.type() for each in [*graph.inputs, *data]}
    function = pytensor.function(
        list(arguments.values()),
        clone_replace(graph.outputs, arguments),
        mode=Mode(linker="numba", optimizer="None"),
        accept_inplace=True,
        on_unused_input="ignore",
    ).vm.jit_fn
    values = [
        value if isinstance(each, ScalarConstant) else np.array(value, order="C")
        for each, value in data.items()
    ]
    return lambda at: function(at, *values)


def compile_model(model: pm.Model, names: list[str]) -> CompiledModel:
    # A compiler that is there is hidden, so that the digits do not depend on it.
    # The default casting would give a size the smallest integer type that holds it.
    # With fast math, a model fresh from the compiler and one from the cache round differently.
    with (
        pytensor.config.change_flags(cxx="", cast_policy="numpy+floatX", numba__fastmath=False),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")  # PyTensor's remarks on its own rewrites
        starts = model.initial_point()
        point, parts, first = pt.dvector("point"), {}, 0
        for value in model.value_vars:
            own = starts[value.name]
            part = point[first : first + own.size] if own.ndim else point[first]
            parts[value] = part.reshape(own.shape) if own.ndim > 1 else part
            first += own.size
        density = rewrite_pregrad(model.logp())
        slopes: Tensor = pytensor.grad(density, model.value_vars, disconnected_inputs="ignore")
        gradient = pt.concatenate([slope.ravel() for slope in slopes])
        named = model.replace_rvs_by_values([model[name] for name in names])
        parts = {value: value.type.filter_variable(part) for value, part in parts.items()}
        evaluate = _compile(point, clone_replace([density, gradient, *named], parts))
        start = np.concatenate([starts[value.name].ravel() for value in model.value_vars])
        evaluate(start)  # compiles here, where Ctrl-C can stop it, and not in the sampler's thread
    return CompiledModel(start, evaluate)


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
