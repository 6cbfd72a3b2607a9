"""Whether R and what it needs are here, and how to get them. R is not embedded to find out."""

import contextlib
import functools
import importlib
import importlib.metadata
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pymim.errors import MissingComponentError

_PACKAGES = ("rstanarm", "boot")
_NEW_R = (4, 5)
_LAST_RINTERFACE_FOR_OLD_R = (3, 6, 3)
# R keeps a name such as `âge` whole only in a UTF-8 locale, and no one of these exists everywhere.
UTF8_LOCALES = ("en_US.UTF-8", "C.UTF-8", "en_US.utf8", ".UTF-8")
# It starts in an empty folder, and only then looks for relative libraries from the working one.
# It answers in a file, since R and a site's profile may print what they like.
_PROBE = """
answer <- file("answer", "w")
try(setwd(Sys.getenv("PYMIM_WORKING_FOLDER")))
listed <- function(names) unlist(strsplit(Sys.getenv(names), .Platform$path.sep, fixed = TRUE))
.libPaths(c(listed(c("R_LIBS", "R_LIBS_USER")), .libPaths(), listed("R_LIBS_SITE")))
found <- Filter(function(name) nzchar(system.file(package = name)), commandArgs(TRUE))
lines <- c(R.home(), as.character(getRversion()), paste(found, collapse = " "), .libPaths())
writeLines(lines, answer, useBytes = TRUE)
close(answer)
"""


@dataclass(frozen=True)
class Installation:
    home: str | None = None
    version: str | None = None
    packages: tuple[str, ...] = ()
    rpy2: str | None = None
    problem: str | None = None
    libraries: tuple[str, ...] = ()


def how_to_get_r() -> str:
    if shutil.which("apt-get"):
        packages = "r-base-core r-cran-rstanarm r-cran-boot"
        return f"Run: sudo apt-get install --no-install-recommends {packages}"
    source = "from r-project.org" if sys.platform in ("darwin", "win32") else "as a system package"
    return f'Install R {source}, then run install.packages(c("rstanarm", "boot")) in it.'


def _registered_homes() -> Iterator[str]:
    """R's installer for Windows leaves the PATH alone. The user's own R comes first, and of
    several the current one, then the newest."""
    try:
        registry: Any = importlib.import_module("winreg")
    except ImportError:
        return
    for hive in (registry.HKEY_CURRENT_USER, registry.HKEY_LOCAL_MACHINE):
        with contextlib.suppress(OSError), registry.OpenKey(hive, r"Software\R-core\R") as key:
            versions = [registry.EnumKey(key, at) for at in range(registry.QueryInfoKey(key)[0])]
            for name in ("", *sorted(versions, key=_numbers, reverse=True)):
                with contextlib.suppress(OSError), registry.OpenKey(key, name) as entry:
                    yield registry.QueryValueEx(entry, "InstallPath")[0]


def rscript() -> str | None:
    """Under R_HOME if that is set; else on the PATH, or in the Windows registry."""
    if home := os.environ.get("R_HOME"):
        folders = [Path(home, "bin")]
    else:
        folders = [*map(Path, os.get_exec_path()), *(Path(x, "bin") for x in _registered_homes())]
    # Not shutil.which, which on Windows tries the working folder first.
    for folder in folders:
        program = folder / ("Rscript.exe" if sys.platform == "win32" else "Rscript")
        if os.path.isfile(program) and os.access(program, os.X_OK):
            return str(program.absolute())
    return None


def r_environment() -> dict[str, str]:
    """For an R that runs no user's profile. It must also start in a folder of our own, because R
    reads the .Renviron of the folder that it starts in, and that can name code to run."""
    # R knows its own home, and complains of any other spelling of it.
    inherited = {name: value for name, value in os.environ.items() if name != "R_HOME"}
    return inherited | {"R_PROFILE_USER": os.devnull, "LANGUAGE": "en"}


def _probe(program: str) -> list[str]:
    with tempfile.TemporaryDirectory(prefix="pymim-r-") as folder:
        Path(folder, "probe.R").write_text(_PROBE)
        subprocess.run(
            [program, "--no-init-file", "--default-packages=base", "probe.R", *_PACKAGES],
            cwd=folder,
            env=r_environment() | {"PYMIM_WORKING_FOLDER": os.getcwd()},
            capture_output=True,
            check=True,
            timeout=60,
            stdin=subprocess.DEVNULL,
        )
        return list(map(os.fsdecode, Path(folder, "answer").read_bytes().splitlines()))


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
    named = os.environ.get("R_HOME")
    if program is None and named:
        cause = f"R is not installed in {named}, where R_HOME points: it has no bin/Rscript."
        return Installation(
            rpy2=rpy2, problem=f"{cause} Unset R_HOME, or set it to what `R RHOME` prints."
        )
    if program is None:
        return Installation(rpy2=rpy2, problem=f"R is not installed. {how_to_get_r()}")
    try:
        home, version, found, *libraries = _probe(program)
    except (OSError, ValueError, subprocess.SubprocessError):
        remedy = f"Correct R_HOME, which is {named}, or unset it." if named else how_to_get_r()
        return Installation(rpy2=rpy2, problem=f"{program} does not start. {remedy}")
    packages = found.split()
    old = _numbers(version) < _NEW_R
    remedy = f"In a checkout of pymim, run: pip install '.[{'r' if old else 'r-latest'}]'"
    problem = None
    if absent := [name for name in _PACKAGES if name not in packages]:
        problem = f"R lacks the package {' and '.join(absent)}. {how_to_get_r()}"
    elif rpy2 is None:
        problem = f"rpy2 is not installed. {remedy}"
    elif old and _numbers(_version("rpy2-rinterface") or "0") > _LAST_RINTERFACE_FOR_OLD_R:
        problem = f"rpy2 {rpy2} is too new for R {version}. {remedy}"
    return Installation(home, version, tuple(packages), rpy2, problem, tuple(libraries))


def r_is_available() -> bool:
    return find_installation().problem is None


def require_r() -> Installation:
    installation = find_installation()
    if installation.problem:
        raise MissingComponentError(installation.problem)
    return installation
