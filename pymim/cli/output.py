"""Only a command's answer goes to stdout."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any

import click

from pymim.support.document import json_text


def messages_only() -> contextlib.AbstractContextManager[Any]:
    """Whatever a library prints goes to stderr, so that stdout holds only the answer."""
    return contextlib.redirect_stdout(sys.stderr)


def show(document: dict[str, Any], as_json: bool, summary: Callable[[], str]) -> None:
    if as_json:
        for warning in document.get("python", document).get("warnings", []):
            click.echo(f"Warning [{warning['code']}]: {warning['message']}", err=True)
    click.echo(json_text(document) if as_json else summary())
