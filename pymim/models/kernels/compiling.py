"""Compiles each loop with Numba when it is first called, and keeps it in Numba's cache.

Numba is slow to import, so the decorators here only take note of a function. An analysis that
calls no loop never imports Numba.
"""

import functools
import hashlib
import math
import sys
import threading
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from pymim.errors import MissingComponentError
from pymim.support.arrays import Array

Function = Callable[..., Any]
Decorated = TypeVar("Decorated", bound=Function)
# The compiler knows a tuple's length, so it can unroll a loop of that length.
Terms = tuple[int, ...]

# Sums may not be reordered: the rounding in `elementary` would be optimized away.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}
_CACHE_LINE = 64  # bytes
_lock = threading.Lock()
_unregistered: list[tuple[Function, Function, dict[str, Any]]] = []

COMPILING = "Compiling pymim's numerical routines, which takes a few seconds."
NOT_SAVED = (
    "The compiled routines cannot be saved, so every run compiles them again. Set NUMBA_CACHE_DIR "
    "to a folder that you can write to."
)


def contiguous(values: Any, dtype: Any) -> Array:
    """An array that a kernel accepts. It is copied only if necessary."""
    array = np.ascontiguousarray(values, dtype)
    return array if array.flags.carray else array.copy()


def aligned(shape: tuple[int, ...], dtype: Any) -> Array:
    """An empty array that starts on a cache line, so that no vector of numbers straddles two."""
    spare = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    start = -spare.ctypes.data % _CACHE_LINE
    return spare[start : start - _CACHE_LINE].view(dtype).reshape(shape)


def inlined(function: Decorated, **options: Any) -> Decorated:
    """Declares a function that kernels may call."""
    _unregistered.append((function, lambda *_: function, options))
    return function


def in_each_precision(build: Callable[[Any, Any], Function]) -> Function:
    """Declares a function of one number, in single and double precision. `build` makes it from the
    floating-point type and the integer type of the same width."""

    def function(x: Any) -> Any:
        raise TypeError(f"Only a kernel can call {build.__name__}.")

    def choose(x: Any) -> Function:
        return build(np.dtype(f"f{x.bitwidth // 8}").type, np.dtype(f"i{x.bitwidth // 8}").type)

    _unregistered.append((function, choose, {}))
    return function


class Kernel:
    """A loop that returns nothing, allocates nothing and checks no index.

    Its arguments are `contiguous` arrays and `Terms`.
    """

    def __init__(self, loop: Function) -> None:
        self._loop = loop
        self._versions: dict[tuple[str | int, ...], Function] = {}

    def __call__(self, *arguments: Array | Terms) -> None:
        kinds = tuple(map(_kind, arguments))
        if kinds not in self._versions:
            with _lock:
                if kinds not in self._versions:
                    self._versions[kinds] = _load_or_compile(self._loop, arguments)
        self._versions[kinds](*arguments)


def _kind(argument: Array | Terms) -> str | int:
    if isinstance(argument, tuple):
        return len(argument)
    if not argument.flags.carray:
        raise TypeError("A kernel needs contiguous, writable arrays.")
    return argument.dtype.char


def _import_numba() -> Any:
    try:
        import numba
        from numba.extending import overload
    except OSError as error:
        raise MissingComponentError(
            f"Numba, which compiles pymim's numerical routines, cannot start ({error}). If this "
            "system denies executable memory, ask its administrator to allow that for Python."
        ) from error
    while _unregistered:
        function, choose, options = _unregistered.pop()
        jit_options: Any = _OPTIONS | {"forceinline": True} | options
        overload(function, jit_options, strict=False)(choose)
    return numba


@functools.cache
def _fingerprint() -> bytes:
    import numba

    sources = sorted(Path(__file__).parent.glob("*.py"))
    processor = np.show_config(mode="dicts").get("SIMD Extensions")
    setting = f"{numba.__version__} {processor}".encode()
    return hashlib.sha256(b"".join([setting, *(path.read_bytes() for path in sources)])).digest()


def _renamed(loop: Function, signature: tuple[Any, ...]) -> Function:
    """A copy whose name, and so whose cache files, belong to one signature and one source.

    Numba numbers the versions of a function without a lock, so two processes that compile different
    versions at once can be given each other's code. It also overlooks changes to inlined functions.
    """
    copy = types.FunctionType(loop.__code__, loop.__globals__)
    digest = hashlib.sha256(_fingerprint() + str(signature).encode()).hexdigest()
    copy.__qualname__ = f"{loop.__name__}_{digest[:12]}"
    return copy


@contextmanager
def _compiler_enabled(numba: Any) -> Iterator[None]:
    """Overrides NUMBA_DISABLE_JIT, since the loops are not written to run in Python."""
    before, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = before


@functools.cache
def _say_once(message: str) -> None:
    print(message, file=sys.stderr)


def _dispatcher(function: Function, cache: bool) -> Any:
    import numba

    return numba.njit(cache=cache, nogil=True, **_OPTIONS)(function)


def _compiled(dispatcher: Any, signature: tuple[Any, ...]) -> Function:
    from numba.core import event

    class Announcer(event.Listener):
        def on_start(self, started: Any) -> None:
            if started.data["dispatcher"] is dispatcher:  # so its cache did not have it
                _say_once(COMPILING)

        def on_end(self, ended: Any) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


def _load_or_compile(loop: Function, arguments: tuple[Any, ...]) -> Function:
    numba = _import_numba()
    signature = tuple(map(numba.typeof, arguments))
    function = _renamed(loop, signature)
    with _compiler_enabled(numba):
        try:
            cached = _dispatcher(function, cache=True)
            try:
                return _compiled(cached, signature)
            except Exception:  # a damaged file can fail to load in any way
                cached.recompile()  # which empties its cache
                return _compiled(cached, signature)
        except (OSError, RuntimeError):  # no folder can be written to, or the disk is full
            uncached = _compiled(_dispatcher(function, cache=False), signature)
            _say_once(NOT_SAVED)
            return uncached


def cache_folder() -> str | None:
    """Where Numba keeps the compiled loops, if it can write anywhere."""
    with _compiler_enabled(_import_numba()):
        try:
            return str(_dispatcher(contiguous, cache=True).stats.cache_path)
        except RuntimeError:
            return None
