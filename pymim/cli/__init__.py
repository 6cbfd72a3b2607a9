"""The command line. Each command imports what it needs when it runs, so that `--help` is
instant."""

import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

import click

from pymim.cli.commands import cli
from pymim.errors import PymimError, naming_flags

_BAD_INPUT, _INTERRUPTED = 2, 130


def _stop(message: str, status: int) -> NoReturn:
    click.echo(" ".join("".join(c if c.isprintable() else " " for c in message).split()), err=True)
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Every failure ends in one line on stderr. PYMIM_DEBUG=1 shows the traceback instead."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    try:
        with naming_flags():
            sys.exit(cli.main(arguments, prog_name="pymim", standalone_mode=False) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        sys.exit(0)
    except click.ClickException as error:
        _stop(f"Error: {error.format_message()} See --help.", _BAD_INPUT)
    except (click.Abort, KeyboardInterrupt):
        _stop(
            "Interrupted. A simulation with --out resumes if you repeat the command.", _INTERRUPTED
        )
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
