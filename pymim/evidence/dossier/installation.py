"""Checks of the installation: what is installed, whether it is intact, and how to fix it."""

import base64
import hashlib
import importlib.metadata
import importlib.util
import pkgutil
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

from pymim.api.provenance import software
from pymim.bridge.engine import r_versions
from pymim.bridge.installation import find_installation
from pymim.bridge.session import call_r
from pymim.errors import PymimError, opt
from pymim.evidence.dossier.validation import (
    Context,
    Evidence,
    Validation,
    holds,
    read_requirements,
)
from pymim.models.kernels.compiling import COMPILING, NOT_SAVED, cache_folder
from pymim.models.kernels.sums import count_events
from pymim.report.blocks import Paragraph, TextTable
from pymim.support.resources import PACKAGE, resource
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
    listed = ", ".join(f"{name} {versions[name]}" for name in ("R", "rstanarm", "boot", "rpy2"))
    return Finding("R engine", "ok", listed)


def examine() -> list[Finding]:
    packages = required_packages()
    absent = [name for name, version in packages.items() if version is None]
    listed = ", ".join(f"{name} {version}" for name, version in packages.items())
    has_dask = importlib.util.find_spec("distributed") is not None
    required, dask = Finding("Packages", "ok", listed), Finding("Dask", "ok", "installed")
    if absent:
        required = Finding("Packages", "broken", f"Run: pip install {' '.join(absent)}")
    if not has_dask:
        remedy = f"Only {opt.scheduler} needs it. Run: pip install distributed"
        dask = Finding("Dask", "missing", remedy)
    own = Finding("pymim", "ok", f"{__version__} on Python {sys.version.split()[0]}")
    return [own, required, _python_engine(), compiled_code_cache(), _nuts(), _r_engine(), dask]


def installed_files() -> dict[str, str]:
    """The SHA-256 of each file, by its path in the wheel."""
    roots = {"pymim": PACKAGE} | {
        f"pymim/{name}": resource(name) for name in ("r_reference", "validation")
    }
    files = {
        f"{prefix}/{path.relative_to(root).as_posix()}": hashlib.sha256(
            path.read_bytes()
        ).hexdigest()
        for prefix, root in roots.items()
        for path in root.rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    return dict(sorted(files.items()))


def _built_files() -> dict[str, str] | None:
    """The hashes that the wheel came with; None in a checkout, which has none."""
    distribution = importlib.metadata.distribution("pymim")
    if Path(str(distribution.locate_file("pymim"))).resolve() != PACKAGE.resolve():
        return None
    lines = (line.split(",") for line in (distribution.read_text("RECORD") or "").splitlines())
    return {
        name: base64.urlsafe_b64decode(digest.removeprefix("sha256=") + "==").hex()
        for name, digest, *_ in lines
        if name.startswith("pymim/") and digest
    }


def _resolves(name: str) -> bool:
    try:
        pkgutil.resolve_name(f"pymim.{name}")
    except (ImportError, AttributeError):
        return False
    return True


def _files(context: Context) -> Evidence:
    """The installed files."""
    files, built = installed_files(), _built_files()
    unknown = [
        name for item in read_requirements() for name in item.functions if not _resolves(name)
    ]
    comparisons = [holds("functions named in the requirements that do not exist", unknown, [])]
    if built is None:
        note = (
            f"This is a source checkout, so its {len(files)} files are hashed, but there is no "
            "built wheel to hold them to."
        )
    else:
        changed = sorted(
            name for name in files.keys() | built.keys() if files.get(name) != built.get(name)
        )
        comparisons.append(holds("files that differ from the wheel's record", changed, []))
        note = (
            f"{len(files) - len(changed)} of {len(files)} installed files have the hashes that the "
            "wheel was built with."
        )
    return Evidence(
        comparisons, blocks=[Paragraph(f"{note} The last section lists them.")], data=files
    )


def _packages(context: Context) -> Evidence:
    """Python and its packages."""
    packages = required_packages()
    builds = [
        f"{x['internal_api']} {x['version']} ({x.get('architecture', 'any')})"
        for x in threadpool_info()
        if x["user_api"] == "blas"
    ]
    versions = software() | {
        "BLAS loaded": "; ".join(dict.fromkeys(builds)),
        "Python build": " ".join(sys.version.split()),
    }
    others = ", ".join(
        f"{name} {version}" for name, version in packages.items() if name not in versions
    )
    absent = [name for name, version in packages.items() if version is None]
    return Evidence(
        [holds("required packages that are absent", absent, [])],
        blocks=[TextTable([], [*versions.items(), ("other packages", others)])],
        data=versions | packages,
    )


def _r(context: Context) -> Evidence:
    """R, rpy2 and rstanarm."""
    loaded, versions = call_r("load")[0], r_versions()
    check = holds("R packages that load", int(loaded[0]), 2)
    return Evidence([check], "live", [TextTable([], list(versions.items()))], versions)


VALIDATIONS = [
    Validation("installation.packages", _packages),
    Validation("installation.r", _r, needs_r=True),
    Validation("installation.files", _files),
]
