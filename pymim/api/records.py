"""Reads stored JSON strictly, and rebuilds a typed record from it."""

import contextlib
import itertools
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pymim.endpoints.registry import endpoint_of, endpoint_with_family
from pymim.errors import InputError, PymimError, opt
from pymim.estimands.comparator import Comparator, UnanchoredComparator
from pymim.estimands.measures import Scale
from pymim.estimators.registry import ESTIMATORS
from pymim.options import SETTINGS, Settings
from pymim.reading.expressions.syntax import calls
from pymim.reading.files import file_content
from pymim.reading.formula import read_formula
from pymim.report.record import EndpointSections, Record
from pymim.specification import parse_setting
from pymim.support.display import SCHEMA, Document
from pymim.support.serialization import Converters, from_json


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
        IndexError,
        RecursionError,
    ) as error:
        raise InputError(
            f"{path.name} is not a whole {what} record. Give the {name} that {opt.out} wrote."
        ) from error


def recorded_options(stored: Document) -> dict[str, Any]:
    """A record's settings. A newer option gets the value that was in effect at the time."""
    settings = {name: value for name, value in stored.items() if name in SETTINGS}
    endpoint = endpoint_with_family(parse_setting("family", stored["family"])[0])
    has_priors = ESTIMATORS[stored["method"]].has_posterior
    earlier = {"prior_scaling": "rstanarm" if has_priors else None}
    return earlier | endpoint.earlier_defaults(settings) | settings


def read_record(document: Document) -> Record:
    options = {"variance": "model", "arm_models": "shared"} | recorded_options(document["settings"])
    parsed: dict[str, Any] = {
        name: value if value is None else parse_setting(name, value)
        for name, value in options.items()
        if value is not None or SETTINGS[name].default != ()
    }
    if len(parsed["family"]) > 1 and "event" in parsed:  # one for each outcome
        parsed["event"] = tuple(parsed["event"][0].split(","))
    settings = Settings(**parsed)
    response = settings.formula.partition("~")[0]
    endpoint = endpoint_of(read_formula(f"{response} ~ 1", ()), settings)
    has_offset = calls(settings.formula, "offset")
    outcomes = dict.fromkeys(effect["outcome"] for effect in document["effects"])
    scales = {
        (outcome, str(scale)): scale
        for outcome, family in zip(outcomes, itertools.cycle(settings.family), strict=False)
        for scale in endpoint.scales_for(endpoint.families[family], has_offset)
    }

    def comparator(value: Document, _: Document) -> Comparator:
        return from_json(UnanchoredComparator if value["anchor"] is None else Comparator, value, {})

    converters: Converters = {
        Settings: lambda *_: settings,
        Scale: lambda name, row: scales[row["outcome"], name],
        EndpointSections: lambda value, _: from_json(endpoint.sections_type, value, {}),
        Comparator: comparator,
    }
    return from_json(Record, document, converters)
