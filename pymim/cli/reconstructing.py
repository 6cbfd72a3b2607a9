"""The command that turns a digitized curve into patients."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from pymim.cli import flags
from pymim.cli.flags import flag
from pymim.cli.output import messages_only, show
from pymim.errors import InputError
from pymim.support.atomic import check_free, check_not_input, whole_file
from pymim.support.document import SCHEMA


def _totals(written: tuple[str, ...]) -> dict[str, str]:
    totals = {}
    for text in written:
        arm, _, count = (part.strip() for part in text.rpartition("="))
        if not arm or arm in totals:
            raise InputError(f"Cannot use --events {text}. Write ARM=N, once for each arm.")
        totals[arm] = count
    return totals


@click.command()
@click.argument("curve")
@flag(
    "--at-risk",
    "FILE",
    "The numbers at risk: arm, time and n_risk, or a column for each time or each arm.",
    required=True,
)
@flag("--out", "FILE", "Write the patients here, as CSV: arm, time and event.", required=True)
@flag("--events", "ARM=N", "An arm's published total of events. May be repeated.", multiple=True)
@flag("--plot", "FILE", "The overlay, as PNG, PDF or SVG. Default: a PNG beside --out.")
@flags.declared("at_risk_counted")
@flags.declared("ties")
@flags.declared("decimal")
@flags.declared("encoding")
@flags.switch("--overwrite", "Replace the --out and --plot files.")
@flags.as_json
def reconstruct(
    curve: str,
    at_risk: str,
    out: str,
    events: tuple[str, ...],
    plot: str | None,
    overwrite: bool,
    as_json: bool,
    ties: str | None,
    **reading: Any,
) -> int:
    """Reconstruct patients from the digitized Kaplan-Meier curve in the file CURVE.

    CURVE has the columns arm, time and survival, or is as a digitizer saved it.
    """
    table = Path(out).expanduser()
    if table.suffix.lower() != ".csv":
        raise InputError(f"The patients are written as CSV. End the name {out!r} in .csv.")
    picture = Path(plot).expanduser() if plot else table.with_suffix(".png")
    check_free(table.parent, (table.name,), overwrite)
    check_not_input(table, curve, at_risk)
    from pymim.api import reconstruction
    from pymim.report.fit_blocks import warning_blocks
    from pymim.report.reconstruction_summary import reconstruction_blocks, reconstruction_document
    from pymim.report.text import as_text
    from pymim.report.writers import write_csv

    reconstruction.check_plot(picture, overwrite)
    with messages_only():
        found, notices = reconstruction.reconstruct_quietly(
            curve, at_risk, _totals(events), ties=ties, **reading
        )
        with whole_file(table) as temporary:
            write_csv([reconstruction.patients_frame(found)], temporary)
            reconstruction.save_overlay(found, picture)
    document = {
        "schema": SCHEMA,
        **reconstruction_document(found, ties or "breslow"),
        "files": {"patients": str(table), "plot": str(picture)},
        "warnings": list(map(asdict, (*flags.flag_notices(), *notices))),
    }
    blocks = [*reconstruction_blocks(document), *warning_blocks(document["warnings"])]
    show(document, as_json, lambda: as_text(blocks))
    if not as_json:
        click.echo(f"Wrote {table} and {picture}.", err=True)
    return 0
