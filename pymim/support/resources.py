"""r_reference/ and validation/ lie beside the package in a checkout, and inside it once
installed."""

import functools
import tomllib
from pathlib import Path
from typing import Any

PACKAGE = Path(__file__).parent.parent
_R_FILES = (
    "specification",
    "model",
    "synthesis",
    "analysis",
    "pooling",
    "bootstrap",
    "robust",
    "delta",
    "survival_models",
    "survival_effects",
    "weighting",
    "mim",
)


def resource(name: str) -> Path:
    return PACKAGE / name if (PACKAGE / name).is_dir() else PACKAGE.parent / name


def r_reference_files() -> list[Path]:
    return [resource("r_reference") / f"{name}.R" for name in _R_FILES]


@functools.cache
def validation_data(name: str) -> dict[str, Any]:
    return tomllib.loads((resource("validation") / f"{name}.toml").read_text(encoding="utf-8"))


def tolerances() -> dict[str, Any]:
    return validation_data("tolerances")
