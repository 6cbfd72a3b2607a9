"""Whether R and what it needs are here, and how to get them. R is not embedded to find out."""

import functools
import importlib.metadata
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from pymim.errors import MissingComponentError

_PACKAGES = ("rstanarm", "boot")
_NEW_R = (4, 5)
_LAST_RINTERFACE_FOR_OLD_R = (3, 6, 3)
_PROBE = (
    "cat(R.home(), as.character(getRversion()), "
    "Filter(function(p) nzchar(system.file(package = p)), commandArgs(TRUE)), sep = '\\n')"
)


@dataclass(frozen=True)
class Installation:
    home: str | None = None
    version: str | None = None
    packages: tuple[str, ...] = ()
    rpy2: str | None = None
    problem: str | None = None


def how_to_get_r() -> str:
    if shutil.which("apt-get"):
        packages = "r-base-core r-cran-rstanarm r-cran-boot"
        return f"Run: sudo apt-get install --no-install-recommends {packages}"
    source = "from r-project.org" if sys.platform in ("darwin", "win32") else "as a system package"
    return f'Install R {source}, then run install.packages(c("rstanarm", "boot")) in it.'


def rscript() -> str | None:
    home = os.environ.get("R_HOME")
    return shutil.which("Rscript", path=str(Path(home, "bin")) if home else None)


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def _numbers(version: str) -> tuple[int, ...]:
    return tuple(int(part) for part in version.split(".")[:3] if part.isdigit())


@functools.cache
def find_installation() -> Installation:
    program, rpy2 = rscript(), _version("rpy2")
    if program is None:
        return Installation(rpy2=rpy2, problem=f"R is not installed. {how_to_get_r()}")
    try:
        command = [program, "--no-init-file", "--default-packages=base", "-e", _PROBE, *_PACKAGES]
        output = subprocess.run(
            command,
            capture_output=True,
            text=True,
            check=True,
            timeout=60,
            stdin=subprocess.DEVNULL,
        )
        home, version, *packages = output.stdout.strip().splitlines()
    except (OSError, ValueError, subprocess.SubprocessError):
        return Installation(rpy2=rpy2, problem=f"{program} does not start. {how_to_get_r()}")
    old = _numbers(version) < _NEW_R
    remedy = f"In a checkout of pymim, run: pip install '.[{'r' if old else 'r-latest'}]'"
    problem = None
    if absent := [name for name in _PACKAGES if name not in packages]:
        problem = f"R lacks the package {' and '.join(absent)}. {how_to_get_r()}"
    elif rpy2 is None:
        problem = f"rpy2 is not installed. {remedy}"
    elif old and _numbers(_version("rpy2-rinterface") or "0") > _LAST_RINTERFACE_FOR_OLD_R:
        problem = f"rpy2 {rpy2} is too new for R {version}. {remedy}"
    return Installation(home, version, tuple(packages), rpy2, problem)


def r_is_available() -> bool:
    return find_installation().problem is None


def require_r() -> Installation:
    installation = find_installation()
    if installation.problem:
        raise MissingComponentError(installation.problem)
    return installation
