"""Stored JSON, read strictly."""

import contextlib
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pymim.errors import InputError, PymimError
from pymim.reading.files import file_content
from pymim.support.display import SCHEMA


def _finite(text: str) -> float:
    """JSON has no NaN or Infinity, but Python's reader takes them, and makes one of 1e999."""
    if not math.isfinite(float(text)):
        raise ValueError(text)
    return int(text) if text.lstrip("-").isdigit() else float(text)


@contextlib.contextmanager
def stored_document(path: Path, what: str, name: str) -> Iterator[dict[str, Any]]:
    """A field that proves missing or misshapen within the block is reported as damage."""
    content = file_content(path)
    try:
        stored = json.loads(content, parse_constant=_finite, parse_float=_finite, parse_int=_finite)
        if stored["schema"] > SCHEMA:
            raise InputError(
                f"{path.name} has schema {stored['schema']}, from a later pymim. Upgrade pymim."
            )
        yield stored
    except PymimError:
        raise
    except (
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as error:
        raise InputError(
            f"{path.name} is not a whole {what} record. Give the {name} that --out wrote."
        ) from error
