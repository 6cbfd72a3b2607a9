"""Installation qualification: what is installed, and whether it is as it was built."""

import base64
import hashlib
import importlib.metadata
import pkgutil
import sys
from pathlib import Path

from threadpoolctl import threadpool_info

from pymim.api.provenance import software
from pymim.bridge.engine import r_versions
from pymim.bridge.session import call_r
from pymim.evidence.dossier.doctor import required_packages
from pymim.evidence.dossier.validation import (
    Context,
    Evidence,
    Validation,
    holds,
    read_requirements,
)
from pymim.report.blocks import Paragraph, TextTable
from pymim.support.resources import PACKAGE, resource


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
    loaded, versions = call_r("load")[0], r_versions()
    return Evidence(
        [holds("R packages that load", int(loaded[0]), 2)],
        "live",
        [TextTable([], list(versions.items()))],
        versions,
    )


VALIDATIONS = [
    Validation("installation.packages", "Python and its packages", _packages),
    Validation("installation.r", "R, rpy2 and rstanarm", _r, needs_r=True),
    Validation("installation.files", "The installed files", _files),
]
