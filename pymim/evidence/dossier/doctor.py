"""What is installed, what is wrong, and how to fix it."""

import importlib.metadata
import importlib.util
import re
import subprocess
import sys
from dataclasses import dataclass

import numpy as np

from pymim.bridge.installation import find_installation
from pymim.errors import PymimError
from pymim.models.kernels.compiling import COMPILING, NOT_SAVED, cache_folder
from pymim.models.kernels.sums import count_events
from pymim.options import opt
from pymim.version import __version__

_SECOND_PROCESS = "import numpy, pymim.models.kernels.sums as sums; sums.count_events(numpy.eye(2))"


@dataclass(frozen=True)
class Finding:
    component: str
    status: str  # "ok"; "missing", for an optional part; or "broken"
    detail: str


def required_packages() -> dict[str, str | None]:
    """The version of each package that pymim declares, or None where it is absent."""
    versions: dict[str, str | None] = {}
    for requirement in importlib.metadata.requires("pymim") or []:
        if "extra ==" not in requirement:
            name = re.split(r"[^\w.-]", requirement)[0]
            found = next(iter(importlib.metadata.distributions(name=name)), None)
            versions[name] = found.version if found else None
    return versions


def _python_engine() -> Finding:
    try:
        from pymim.api.compare import compare_quietly

        comparison = compare_quietly(None, None, None, recorded=True)
    except Exception as error:  # a broken installation can fail in any way
        return Finding(
            "Python engine", "broken", f"{type(error).__name__}: {error} Reinstall pymim."
        )
    if comparison.passed:
        return Finding("Python engine", "ok", "agrees with R's recorded output")
    return Finding(
        "Python engine", "broken", f"fails {', '.join(comparison.failures)}. Reinstall pymim."
    )


def compiled_code_cache() -> Finding:
    """Runs a kernel here, and then sees whether a new process has to compile it again."""
    name = "Code cache"
    try:
        count_events(np.eye(2))
        folder = cache_folder()
    except Exception as error:
        return Finding(name, "broken", str(error))
    second = subprocess.run([sys.executable, "-c", _SECOND_PROCESS], capture_output=True, text=True)
    if second.returncode or COMPILING in second.stderr:
        return Finding(name, "missing", NOT_SAVED)
    return Finding(name, "ok", f"a new process reuses the compiled routines in {folder}")


def _nuts() -> Finding:
    try:
        import nutpie
        import pymc
    except Exception as error:
        return Finding(
            "NUTS",
            "broken",
            f"PyMC or nutpie does not import ({error}). Upgrade or remove arviz-plots, or "
            "reinstall them.",
        )
    return Finding("NUTS", "ok", f"PyMC {pymc.__version__} and nutpie {nutpie.__version__} import")


def _r_engine() -> Finding:
    installation = find_installation()
    if installation.problem:
        return Finding(
            "R engine", "missing", f"{installation.problem} (The Python engine does not need it.)"
        )
    try:
        from pymim.bridge.engine import r_versions
        from pymim.bridge.session import call_r

        call_r("load")
        versions = r_versions()
    except (PymimError, ImportError) as error:
        return Finding("R engine", "broken", f"{error} Reinstall rstanarm and rpy2.")
    return Finding(
        "R engine",
        "ok",
        ", ".join(f"{name} {versions[name]}" for name in ("R", "rstanarm", "boot", "rpy2")),
    )


def examine() -> list[Finding]:
    packages = required_packages()
    absent = [name for name, version in packages.items() if version is None]
    listed = ", ".join(f"{name} {version}" for name, version in packages.items())
    has_dask = importlib.util.find_spec("distributed") is not None
    return [
        Finding("pymim", "ok", f"{__version__} on Python {sys.version.split()[0]}"),
        Finding("Packages", "broken", f"Run: pip install {' '.join(absent)}")
        if absent
        else Finding("Packages", "ok", listed),
        _python_engine(),
        compiled_code_cache(),
        _nuts(),
        _r_engine(),
        Finding("Dask", "ok", "installed")
        if has_dask
        else Finding(
            "Dask", "missing", f"Only {opt.scheduler} needs it. Run: pip install distributed"
        ),
    ]
