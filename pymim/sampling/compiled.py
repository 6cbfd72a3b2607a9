"""A PyMC model's log density and gradient as machine code, by Numba: no C++ compiler is needed."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.scalar import ScalarConstant

from pymim.outcomes.kind import Tensor
from pymim.outcomes.pymc_normal import digamma
from pymim.support.arrays import Array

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
