"""Converts dataclasses to JSON values and back."""

import types
from collections.abc import Callable, Mapping
from dataclasses import field, fields, is_dataclass
from typing import Any, get_args, get_origin

Converters = Mapping[Any, Callable[[Any, dict[str, Any]], Any]]


def optional() -> Any:
    """A field that is left out of the JSON when it is None."""
    return field(default=None, metadata={"optional": True})


def inline() -> Any:
    """A field whose own fields appear in the JSON as if they were its parent's."""
    return field(metadata={"inline": True})


def to_json(value: Any) -> Any:
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if isinstance(value, dict):
        return {key: to_json(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [to_json(item) for item in value]
    return fields_to_json(value) if is_dataclass(value) else value


def fields_to_json(value: Any) -> dict[str, Any]:
    document: dict[str, Any] = {}
    for member in fields(value):
        item = getattr(value, member.name)
        if member.metadata.get("inline"):
            document |= to_json(item)
        elif isinstance(item, str):
            document[member.name] = str(item)
        elif item is not None or not member.metadata.get("optional"):
            document[member.name] = item if isinstance(item, float) else to_json(item)
    return document


def _always_written(kind: Any) -> set[str]:
    return {member.name for member in fields(kind) if not member.metadata.get("optional")}


def from_json(hint: Any, value: Any, converters: Converters, parent: Any = None) -> Any:
    """Rebuild a value of the type `hint`. A field that the JSON lacks keeps its default.

    `converters` has a function for each type that needs its own rule. It is given the value and the
    JSON object that contains it.
    """
    if value is None:
        return None
    if hint in converters:
        return converters[hint](value, parent)
    if get_origin(hint) is tuple:
        return tuple(from_json(get_args(hint)[0], item, converters) for item in value)
    if get_origin(hint) is types.UnionType:
        # Of several dataclasses, take the first whose fields are all there.
        *others, last = (each for each in get_args(hint) if each is not type(None))
        fitting = (x for x in others if _always_written(x) <= value.keys())
        return from_json(next(fitting, last), value, converters, parent)
    if not (isinstance(hint, type) and is_dataclass(hint)):
        return value
    given = value | {x.name: value for x in fields(hint) if x.metadata.get("inline")}
    present = [member for member in fields(hint) if member.name in given]
    return hint(**{x.name: from_json(x.type, given[x.name], converters, value) for x in present})
