"""r_reference/ and validation/ lie beside the package in a checkout, and inside it once
installed."""

import functools
import tomllib
from pathlib import Path
from typing import Any

PACKAGE = Path(__file__).parent.parent


def resource(name: str) -> Path:
    return PACKAGE / name if (PACKAGE / name).is_dir() else PACKAGE.parent / name


def r_reference_files() -> list[Path]:
    return sorted(resource("r_reference").glob("*.R"))


@functools.cache
def validation_data(name: str) -> dict[str, Any]:
    return tomllib.loads((resource("validation") / f"{name}.toml").read_text(encoding="utf-8"))


def tolerances() -> dict[str, Any]:
    return validation_data("tolerances")
