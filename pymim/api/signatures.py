"""Shows a public function's options in its signature and its docstring."""

import inspect
import textwrap
from collections.abc import Callable
from inspect import Parameter
from typing import Any, TypeVar

from pymim.errors import InputError
from pymim.options import HEADINGS, OPTIONS, PAIR_FORMS, help_of

Function = TypeVar("Function", bound=Callable[..., Any])


_COMMON = ("family", "scale", "reference", "event", "horizon", "method", "syntheses", "seed")
_OTHER_ARGUMENTS = {
    "index": "The trial (the paper's index study), with one row per patient. A path or data frame.",
    "data": "Another name for `index`.",
}


def the_trial(index: Any, data: Any) -> Any:
    """The trial, whether it was given as `index` or as `data`."""
    if index is not None and data is not None:
        raise InputError("index and data are the same argument. Give one of them.")
    return data if index is None else index


def _entry(parameter: Parameter) -> str:
    name = parameter.name
    if name not in OPTIONS:
        return f"{name}\n    {_OTHER_ARGUMENTS[name]}"
    option = OPTIONS[name]
    text = help_of(option) if parameter.default == option.default else option.help
    if option.form in PAIR_FORMS:
        text += " A dict."
    if option.choices:
        text += f" One of {', '.join(map(repr, option.choices))}."
    spellings = ", ".join(filter(None, [name, option.alias]))
    return f"{spellings}\n{textwrap.indent(textwrap.fill(text, 88), '    ')}"


def with_options(keywords: Any) -> Callable[[Function], Function]:
    """Add the options in `keywords`, the TypedDict that the function unpacks.

    The docstring gets the common ones at the head of its Parameters, and the rest by subject.
    """
    order = dict.fromkeys([*_COMMON, *OPTIONS, *keywords.__annotations__])
    added = [
        Parameter(name, Parameter.KEYWORD_ONLY, default=getattr(OPTIONS.get(name), "default", None))
        for name in order
        if name in keywords.__annotations__
    ]

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        function.__signature__ = signature.replace(parameters=[*own, *added])  # type: ignore[attr-defined]
        first = [x for x in own if x.name in OPTIONS | _OTHER_ARGUMENTS]
        first += [x for x in added if x.name in _COMMON]
        others = [x for x in added if x.name in OPTIONS and x.name not in _COMMON]
        rest = ["Other Parameters\n----------------"]
        for heading in HEADINGS:
            if group := [x for x in others if OPTIONS[x.name].heading == heading]:
                rest += [f"\n**{heading}**\n", *map(_entry, group)]
        text = inspect.cleandoc(function.__doc__ or "")
        text = text.replace("{common options}", "\n".join(map(_entry, first)))
        function.__doc__ = text.replace("{other options}", "\n".join(rest))
        return function

    return decorate
