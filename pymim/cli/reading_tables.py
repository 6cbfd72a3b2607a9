"""The command that writes a published baseline table out as a tidy table."""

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


@click.command("read-table")
@click.argument("published", metavar="TABLE")
@flag("--index", "FILE", "The trial, whose columns and levels name the rows.", required=True)
@flag("--out", "FILE", "Write the tidy table here, as CSV.", required=True)
@flags.declared("target_names")
@flags.declared("target_columns")
@flags.declared("subset")
@flags.declared("table")
@flags.declared("target_table")
@flags.declared("decimal")
@flags.declared("encoding")
@flags.declared("na_values")
@flags.switch("--overwrite", "Replace the --out file.")
@flags.as_json
def read_table(
    published: str, index: str, out: str, overwrite: bool, as_json: bool, **options: Any
) -> int:
    """Write how the published baseline table in the file TABLE is read.

    The result has a row for each variable, level and arm. Check it, edit it, and give it to
    --target-summary.
    """
    path = Path(out).expanduser()
    if path.suffix.lower() != ".csv":
        raise InputError(f"The tidy table is written as CSV. End the name {out!r} in .csv.")
    check_free(path.parent, (path.name,), overwrite)
    check_not_input(path, published, index)
    from pymim.api.table_reading import read_table_quietly
    from pymim.report.blocks import Paragraph
    from pymim.report.fit_blocks import warning_blocks
    from pymim.report.text import as_text
    from pymim.report.writers import write_csv

    with messages_only():
        frame, matched, notices = read_table_quietly(published, index, **options)
        with whole_file(path) as temporary:
            write_csv([frame], temporary)
    unmatched = [x for x in frame["variable"].unique() if x not in (*matched, "N")]
    warnings = list(map(asdict, (*flags.flag_notices(), *notices)))
    document = {
        "schema": SCHEMA,
        "rows": frame.astype(object).where(frame.notna(), None).to_dict("records"),
        "matched": matched,
        "unmatched": unmatched,
        "files": {"table": str(path)},
        "warnings": warnings,
    }
    lines = {
        "Columns of the table used": list(frame["arm"].unique()),
        "Matched to the trial": matched,
        "Not matched": unmatched,
    }
    blocks = [Paragraph(f"{title}: {'; '.join(x) or 'none'}.") for title, x in lines.items()]
    show(document, as_json, lambda: as_text([*blocks, *warning_blocks(warnings)]))
    if not as_json:
        click.echo(f"Wrote {path}.", err=True)
    return 0
