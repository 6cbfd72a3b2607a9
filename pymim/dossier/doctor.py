"""What is installed, what is wrong, and how to mend it."""

import importlib.metadata
import importlib.util
import re
import sys
from dataclasses import dataclass

from pymim.bridge.installation import find_installation
from pymim.errors import PymimError
from pymim.version import __version__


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
        from pymim.crosscheck.compare import compare_quietly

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
        from pymim.bridge.r_engine import r_versions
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
        _nuts(),
        _r_engine(),
        Finding("Dask", "ok", "installed")
        if has_dask
        else Finding("Dask", "missing", "Only --scheduler needs it. Run: pip install distributed"),
    ]
