"""Loads the kernels' machine code from a cache, and fills the cache if need be.

Numba's own cache needs Numba to be imported and started, which takes as long as all the rest of
`pymim fit`. Its code generator alone, llvmlite, can load the same code in a tenth of that time.
"""

import contextlib
import ctypes
import hashlib
import importlib.metadata
import json
import os
import threading
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pymim.support.arrays import Array

_SOURCES = (
    "elementary.py",
    "loops.py",
    "survival_loops.py",
    "sizes.py",
    "compiling.py",
    "loading.py",
)
_INDEX = "index.json"
_lock = threading.Lock()

Stored = dict[str, tuple[str, str, bytes]]  # by name: signature, symbol and object code


class _Kernel:
    def __init__(self, letters: str, address: int, owner: Any) -> None:
        types = [ctypes.c_int64 if letter == "n" else ctypes.c_void_p for letter in letters]
        self.function = ctypes.CFUNCTYPE(None, *types)(address)  # it releases the GIL
        self.dtypes = [None if letter == "n" else np.dtype(letter) for letter in letters]
        self.owner = owner  # of the memory that the code is in

    def __call__(self, *arguments: Any) -> None:
        self.function(*map(_passed, arguments, self.dtypes))


_loaded: dict[str, _Kernel] = {}


def _passed(argument: Any, dtype: Any) -> int:
    if dtype is None:
        return int(argument)
    if argument.dtype != dtype or not argument.flags.c_contiguous:
        raise TypeError(f"A kernel needs a contiguous array of {dtype}.")
    try:  # the quicker way, by a microsecond, of which an analysis has a thousand
        return ctypes.addressof(ctypes.c_char.from_buffer(argument))
    except (TypeError, ValueError):  # read-only, or empty
        return int(argument.ctypes.data)


def _folders() -> Iterator[Path]:
    """The user's cache comes first, since an installation may be read-only."""
    with contextlib.suppress(RuntimeError):  # no home
        named = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        yield Path(named or Path.home() / ".cache") / "pymim"
    yield Path(__file__).with_name("__pycache__")


def _read(path: Path) -> Stored | None:
    try:
        with zipfile.ZipFile(path) as archive:  # its checksums refuse a damaged file
            index = json.loads(archive.read(_INDEX))
            return {name: (entry[0], entry[1], archive.read(name)) for name, entry in index.items()}
    except (OSError, zipfile.BadZipFile, KeyError, ValueError):
        return None


def _write(path: Path, stored: Stored) -> bool:
    partial = path.with_suffix(f".{os.getpid()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with zipfile.ZipFile(partial, "w") as archive:
            archive.writestr(_INDEX, json.dumps({name: each[:2] for name, each in stored.items()}))
            for name, (*_, code) in stored.items():
                archive.writestr(name, code)
        partial.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            partial.unlink()
        return False
    return True


def _file_name(processor: str) -> str:
    digest = hashlib.sha256(processor.encode())
    for package in ("numba", "llvmlite"):
        digest.update(importlib.metadata.version(package).encode())
    for source in _SOURCES:
        digest.update(Path(__file__).with_name(source).read_bytes())
    return f"kernels-{digest.hexdigest()[:20]}.zip"


def _load() -> dict[str, _Kernel]:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    cpu, features = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    machine = target.create_target_machine(cpu, features, opt=3, jit=True)
    paths = [folder / _file_name(f"{machine.triple} {cpu} {features}") for folder in _folders()]
    stored = next(filter(None, map(_read, paths)), None)
    if stored is None:
        from pymim.kernels.compiling import compile_loops, object_code

        callbacks, stored = compile_loops(), {}
        for name, (letters, callback) in callbacks.items():
            if (code := object_code(callback, machine)) is None:
                return {name: _Kernel(s, c.address, c) for name, (s, c) in callbacks.items()}
            stored[name] = letters, callback.native_name, code
        any(_write(path, stored) for path in paths)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
    for *_, code in stored.values():
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return {
        name: _Kernel(letters, engine.get_function_address(symbol), engine)
        for name, (letters, symbol, _) in stored.items()
    }


def kernels() -> dict[str, _Kernel]:
    with _lock:
        if not _loaded:
            _loaded.update(_load())
    return _loaded


def run(name: str, *arguments: Array | int) -> None:
    """The caller answers for the sizes: a kernel cannot check them."""
    (_loaded or kernels())[name](*arguments)
