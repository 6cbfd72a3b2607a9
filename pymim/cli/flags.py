"""The flags that `fit` and `compare` share. Values are checked where Python's keywords are."""

import re
from collections.abc import Callable
from typing import Any

import click

from pymim.errors import Notice
from pymim.options import OPTIONS, PAIR_FORMS, flag_of, help_of
from pymim.report.layout import EXPORTS

Decorator = Callable[[Any], Any]
_NOTICES = "pymim.notices"


def _pairs(
    context: click.Context, parameter: click.Parameter, values: tuple[str, ...]
) -> dict[str, str] | None:
    """NAME=VALUE, where the name may hold '=' itself, and so may the arguments of a prior."""
    pairs = {}
    for text in values:
        head = text[: text.rindex("(")] if text.endswith(")") and "(" in text else text
        head = re.sub("[<>]=", "  ", head)  # as in a band, AGE:>=65
        if "=" not in head:
            raise click.BadParameter(f"{text!r} is not of the form {parameter.metavar}.")
        at = head.rindex("=")
        pairs[text[:at].strip()] = text[at + 1 :].strip()
    return pairs or None


def _last(context: click.Context, parameter: click.Parameter, values: tuple[Any, ...]) -> Any:
    """Of a flag that takes one value. The last one counts, as is usual, but not in silence."""
    if len(set(values)) > 1:
        message = (
            f"{flag_of(str(parameter.name))} takes one value, and was given {len(values)} times. "
            f"Only the last, {values[-1]!r}, has any effect. For the others, run the command "
            "again, or use a plan."
        )
        context.meta.setdefault(_NOTICES, []).append(Notice("unused-option", message))
    return values[-1] if values else None


def _last_destination(
    context: click.Context, parameter: click.Parameter, values: tuple[str, ...]
) -> str | None:
    if len(set(values)) > 1:
        click.echo(f"Warning: --out was repeated, and only {values[-1]!r} is written.", err=True)
    return values[-1] if values else None


def flag_notices() -> tuple[Notice, ...]:
    """The warnings about the running command's flags."""
    return tuple(click.get_current_context().meta.get(_NOTICES, ()))


def flag(usage: str, text: str, **settings: Any) -> Decorator:
    *names, metavar = usage.split()
    if names == ["--out"]:
        settings |= {"multiple": True, "callback": _last_destination}
    return click.option(*names, metavar=metavar, help=text, **settings)


def switch(names: str, text: str) -> Decorator:
    return click.option(*names.split(), is_flag=True, help=text)


as_json = switch("--json as_json", "Print one JSON document on stdout.")
overwrite = switch("--overwrite", "Replace earlier results in the --out folder.")
recorded = switch("--recorded", "Use R's recorded output even though R is installed.")
_CLICK_SETTINGS: dict[str, dict[str, Any]] = {
    "whole": {"type": int},
    "real": {"type": float},
    "switch": {"is_flag": True},
    "interval": {"type": float, "nargs": 2},
    "labels": {"multiple": True},
    **{form: {"multiple": True, "callback": _pairs} for form in PAIR_FORMS},
    "condition": {"multiple": True},
}


def declared(name: str) -> Decorator:
    """The flag of an option."""
    option = OPTIONS[name]
    settings = _CLICK_SETTINGS.get(option.form, {})
    text = f"{help_of(option)} May be repeated." if "multiple" in settings else help_of(option)
    if "multiple" not in settings and option.form != "switch":
        settings = settings | {"multiple": True, "callback": _last}
    names = [f"-{option.alias}", flag_of(name)] if option.alias else [flag_of(name)]
    return click.option(*names, metavar=option.metavar or None, help=text, **settings)


def export(where: str) -> Any:
    text = f"Also write this in {where}: {', '.join(EXPORTS)}. May be repeated."
    return flag("--export FILE", text, multiple=True, type=click.Choice(list(EXPORTS)))


_OUTPUT = [
    flag("--out DIR", "Write record.json, tables and report.html here."),
    export("--out"),
    overwrite,
    as_json,
]


def analysis_flags(without: tuple[str, ...] = (), saves: bool = True) -> Decorator:
    def decorate(command: Any) -> Any:
        output = _OUTPUT if saves else [as_json]
        for add in reversed([*(declared(x) for x in OPTIONS if x not in without), *output]):
            command = add(command)
        return command

    return decorate
