"""Shows a public function's options in its signature and its docstring."""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from pymim.errors import InputError
from pymim.options import OPTIONS, help_of

Function = TypeVar("Function", bound=Callable[..., Any])
_ALIASES = {option.alias: name for name, option in OPTIONS.items() if option.alias}
_INDEX = "The trial (the paper's index study), with a row a patient."


def _entry(parameter: inspect.Parameter) -> str | None:
    name = parameter.name
    if name == "index":
        text = _INDEX
    elif name == "data":
        text = "The same as `index`."
    elif name in _ALIASES:
        text = f"The same as `{_ALIASES[name]}`."
    elif name in OPTIONS:
        option = OPTIONS[name]
        text = help_of(option) if parameter.default == option.default else option.help
        if option.form == "pairs":
            text += " A dict."
        if option.choices:
            text += f" One of {', '.join(map(repr, option.choices))}."
    else:
        return None
    return f"{name}\n{textwrap.indent(textwrap.fill(text, 88), '    ')}"


def the_trial(index: Any, data: Any) -> Any:
    """Most other tools call it `data`."""
    if index is not None and data is not None:
        raise InputError("index and data are the same argument. Give one of them.")
    return data if index is None else index


def with_options(keywords: Any) -> Callable[[Function], Function]:
    """`keywords` is the TypedDict that the function unpacks."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        added = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=OPTIONS[name].default if name in OPTIONS else None,
            )
            for name in keywords.__annotations__
        ]
        function.__signature__ = signature.replace(parameters=[*own, *added])  # type: ignore[attr-defined]
        entries = filter(None, map(_entry, [*own, *added]))
        parts = [inspect.cleandoc(function.__doc__ or ""), "", "Parameters", "-" * 10, *entries]
        function.__doc__ = "\n".join(parts)
        return function

    return decorate
