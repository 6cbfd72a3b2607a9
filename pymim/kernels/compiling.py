"""Turns the loops into machine code. Only this needs Numba, and it takes several seconds."""

from typing import Any

import numba
import numpy as np
from llvmlite import binding

from pymim.kernels import survival_loops  # noqa: F401 (it adds to LOOPS)
from pymim.kernels.elementary import FLAGS
from pymim.kernels.loops import LOOPS


def _signature(letters: str) -> Any:
    return numba.void(
        *(
            numba.int64
            if letter == "n"
            else numba.types.CPointer(numba.from_dtype(np.dtype(letter)))
            for letter in letters
        )
    )


def compile_loops() -> dict[str, tuple[str, Any]]:
    """Each loop's signature, and its C callback."""
    config: Any = numba.config
    was_disabled, config.DISABLE_JIT = config.DISABLE_JIT, 0  # pointers mean nothing to Python
    # A polynomial's steps wait for one another, so two vectors at a time keep the processor busy.
    binding.set_option("pymim", "-force-vector-interleave=2")
    try:
        return {
            name: (letters, numba.cfunc(_signature(letters), **FLAGS)(loop))
            for name, (letters, loop) in LOOPS.items()
        }
    finally:
        config.DISABLE_JIT = was_disabled
        binding.set_option("pymim", "-force-vector-interleave=0")  # LLVM's own choice


def object_code(callback: Any, machine: Any) -> bytes | None:
    """None if it calls back into Numba, as it does under Numba's debugging settings."""
    module = binding.parse_assembly(callback.inspect_llvm())
    called = [function.name for function in module.functions if function.is_declaration]
    if any(not name.startswith("llvm.") for name in called):
        return None
    return bytes(machine.emit_object(module))
