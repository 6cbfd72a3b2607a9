"""The command line. Each command imports what it needs when it runs, so that `--help` is
instant."""

import atexit
import contextlib
import gc
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import click

from pymim.cli.commands import cli
from pymim.errors import PymimError, PymimWarning, naming_flags
from pymim.support import display

_BAD_INPUT, _INTERRUPTED = 2, 130
_OBJECTS_BETWEEN_COLLECTIONS = 1_000_000


def _stop(message: str, status: int) -> NoReturn:
    click.echo(" ".join("".join(c if c.isprintable() else " " for c in message).split()), err=True)
    sys.exit(status)


def _interruption(arguments: Sequence[str]) -> str:
    saves = any(argument.split("=")[0] == "--out" for argument in arguments)
    work = {"simulate": "simulation", "validate": "validation", "run": "plan"}
    if saves and arguments[0] in work:
        return f"Interrupted. The {work[arguments[0]]} resumes if you repeat the command."
    return "Interrupted."


def _usage_hint(arguments: Sequence[str]) -> str:
    """cmd.exe passes single quotes on, and splits what is between them at each space."""
    if any(argument.startswith("'") and argument.count("'") == 1 for argument in arguments):
        return 'Use double quotes, as in --formula "y ~ trt + x": cmd.exe ignores single ones.'
    return "See --help."


def _collect_garbage_rarely() -> None:
    """Imports make many lasting objects. Searching them for garbage, again and again and then at
    exit, would slow a short run."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    """pymim's own are shown without a source file and line."""
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
            if issubclass(category, PymimWarning):
                click.echo(f"Warning: {message}", err=True)
            else:
                usual(message, category, *place)

        warnings.showwarning = show  # type: ignore[assignment]
        yield


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Every failure ends in one line on stderr. PYMIM_DEBUG=1 shows the traceback instead."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors=display.ERRORS)
    if arguments is None:
        arguments = sys.argv[1:]
        if arguments[:1] == ["fit"]:
            _collect_garbage_rarely()
    try:
        with naming_flags(), _plain_warnings():
            # On Windows, click would expand the * and %% of a formula as a shell does.
            status = cli.main(
                arguments, prog_name="pymim", standalone_mode=False, windows_expand_args=False
            )
        sys.exit(status or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        sys.exit(0)
    except click.ClickException as error:
        _stop(f"Error: {error.format_message()} {_usage_hint(arguments)}", _BAD_INPUT)
    except (click.Abort, KeyboardInterrupt):
        _stop(_interruption(arguments), _INTERRUPTED)
    except Exception as error:
        if os.environ.get("PYMIM_DEBUG"):
            raise
        if isinstance(error, PymimError):
            _stop(f"Error: {error}", _BAD_INPUT)
        if isinstance(error, MemoryError):
            _stop(
                "Error: the analysis ran out of memory. Lower M, or use fewer rows or terms.",
                _BAD_INPUT,
            )
        _stop(
            f"Error: unexpected {type(error).__name__}: {error}. Run `pymim doctor`; if all is "
            "well there, this is a fault in pymim, and PYMIM_DEBUG=1 shows where.",
            _BAD_INPUT,
        )
