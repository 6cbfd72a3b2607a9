"""The commands. Each returns its exit status."""

import contextlib
import sys
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import click

from pymim.cli import flags
from pymim.cli.flags import flag
from pymim.errors import InputError
from pymim.report.cautions import title_of, warning_blocks
from pymim.report.layout import analysis_files, check_holds_no_plan
from pymim.support.atomic import check_free, check_not_input, whole_file
from pymim.support.display import SCHEMA, json_text
from pymim.support.serialization import to_json
from pymim.version import __version__


def messages_only() -> contextlib.AbstractContextManager[Any]:
    """Whatever a library prints goes to stderr, so that stdout holds only the answer."""
    return contextlib.redirect_stdout(sys.stderr)


def show(document: dict[str, Any], as_json: bool, summary: Callable[[], str]) -> None:
    if as_json:
        for warning in document.get("python", document).get("warnings", []):
            click.echo(f"{title_of(warning['code'])}: {warning['message']}", err=True)
    click.echo(json_text(document) if as_json else summary())


def _require_formula(settings: dict[str, Any]) -> None:
    if settings["formula"] is None:
        raise InputError(
            'This needs --formula and --treatment, as in --formula "y ~ trt + x" --treatment trt.'
        )


def _check_destination(out: str | None, export: tuple[str, ...], overwrite: bool) -> None:
    if out is not None:
        check_holds_no_plan(folder := Path(out).expanduser())
        check_free(folder, analysis_files(folder, export), overwrite)
    elif export:
        raise InputError("--export writes into the --out folder. Add --out DIR.")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="pymim")
def cli() -> None:
    """Marginal treatment effects by multiple imputation marginalization.

    Exit status: 0 done, 1 a check did not pass, 2 bad input or a missing component.
    """


@cli.command()
@click.argument("index")
@flags.analysis_flags()
def fit(
    index: str,
    out: str | None,
    export: tuple[str, ...],
    overwrite: bool,
    as_json: bool,
    **settings: Any,
) -> int:
    """Estimate the marginal effect from the trial in the file INDEX."""
    _require_formula(settings)
    _check_destination(out, export, overwrite)
    from pymim.api.analysis import analyse_quietly

    with messages_only():
        result = analyse_quietly(index=index, **settings)
        result = replace(result, warnings=(*flags.flag_notices(), *result.warnings))
        if out is None:
            document = result.to_dict()
        else:
            from pymim.report.folder import save_result

            document = save_result(result.estimation, result.record, out, overwrite, export)
    show(document, as_json, result.summary)
    return 0


@cli.command()
@click.argument("index", required=False)
@flags.analysis_flags(without=("engine", "draws"))
@flags.recorded
@flag(
    "--precision NAME",
    "standard (default), or high: more draws, until the variance's tolerance is 10% or less.",
)
def compare(
    index: str | None,
    out: str | None,
    export: tuple[str, ...],
    overwrite: bool,
    as_json: bool,
    **settings: Any,
) -> int:
    """Run one analysis in Python and R, and check that they agree.

    Without INDEX, it uses seeded data from the paper's simulation.
    """
    _check_destination(out, export, overwrite)
    from pymim.api.compare import compare_quietly

    click.echo("Running both engines. R, if it is live, takes about half a minute.", err=True)
    with messages_only():
        comparison = compare_quietly(index=index, **settings)
        warnings = (*flags.flag_notices(), *comparison.python.warnings)
        comparison = replace(comparison, python=replace(comparison.python, warnings=warnings))
        if out is not None:
            comparison.save(out, overwrite=overwrite, export=export)
    show(comparison.to_dict(), as_json, comparison.summary)
    return 0 if comparison.passed else 1


@cli.command()
@click.argument("index")
@flags.analysis_flags(without=("family", "draws", "authors_code"), saves=False)
@flag("--families NAME,…", "The families to fit. Default: every survival family.")
def families(index: str, as_json: bool, **settings: Any) -> int:
    """Fit each survival family to the trial in INDEX, and rank them by LOO and AIC."""
    _require_formula(settings)
    from pymim.api.families import families_summary, families_table

    with messages_only():
        table, notices = families_table(index=index, **settings)
    notices = [*flags.flag_notices(), *notices]
    rows: list[Any] = table.astype(object).where(table.notna(), None).to_dict("records")
    document = {"schema": SCHEMA, "families": rows, "warnings": list(map(asdict, notices))}
    show(document, as_json, lambda: families_summary(rows, notices))
    return 0


@cli.command()
@flag("--study NAME", "main (default), appendix, prognostic or survival.")
@flag("--scenarios FILE", "Your own scenarios, as TOML or JSON, in place of a study.")
@flag("--replicates N", "For each scenario. Default: 1000.", type=int, default=1000)
@flag(
    "--engine NAME",
    "python (default), r, or both, which tests their equivalence.",
    default="python",
)
@flags.recorded
@flag("--jobs N", "Local processes. Default: one for each core.", type=int)
@flag("--scheduler ADDRESS", "Run on this Dask cluster.")
@flag("--seed N", "Default: 1.", type=int)
@flag("--out DIR", "Save results here as they come; the same command resumes.")
@flags.as_json
def simulate(study: str | None, scenarios: str | None, as_json: bool, **settings: Any) -> int:
    """Run a simulation study: bias, precision and coverage against known truths."""
    from pymim.api.scenarios import read_scenarios
    from pymim.evidence.studies.simulate import simulate as run_study

    if study and scenarios:
        raise InputError("Give --study or --scenarios, not both.")
    with messages_only():
        finished = run_study(
            read_scenarios(Path(scenarios)) if scenarios else study or "main", **settings
        )
    show(finished.to_dict(), as_json, finished.summary)
    return 0 if finished.verdict in (None, "pass") else 1


@cli.command()
@flag(
    "--level NAME",
    "quick (default), or full, which adds the whole simulation studies.",
    default="quick",
)
@flag(
    "--out DIR", "Write the dossier here: HTML, PDF, JSON and a manifest. The same command resumes."
)
@flag("--jobs N", "Local processes. Default: one for each core.", type=int)
@flag(
    "--only PREFIX",
    "Run and judge only the checks whose id starts with this. May be repeated.",
    multiple=True,
)
@flags.declared("authors_code")
@flags.overwrite
@flags.as_json
def validate(as_json: bool, **settings: Any) -> int:
    """Check this installation against its requirements, and write the evidence."""
    from pymim.evidence.dossier.validate import validate as qualify

    with messages_only():
        dossier = qualify(**settings)
    show(dossier.to_dict(), as_json, dossier.summary)
    return 0 if dossier.passed else 1


@cli.command()
@click.argument("record")
@flags.declared("authors_code")
@flags.as_json
def rerun(record: str, authors_code: str | None, as_json: bool) -> int:
    """Repeat the analysis saved in RECORD, and say whether it reproduces."""
    from pymim.api.saved import rerun as repeat

    with messages_only():
        outcome = repeat(record, authors_code=authors_code)
    show(outcome.to_dict(), as_json, outcome.summary)
    return 0 if outcome.passed else 1


@cli.command()
@click.argument("plan")
@flag("--out DIR", "Write the table, a report, a forest plot and each analysis's record here.")
@flags.export("each analysis's folder")
@flags.switch("--compare", "Run each analysis in R too, and check that they agree.")
@flag("--jobs N", "Local processes. Default: one for each core.", type=int)
@flags.overwrite
@flags.as_json
def run(as_json: bool, **settings: Any) -> int:
    """Run every analysis in the TOML file PLAN, and give one table."""
    from pymim.api.plans import running

    with messages_only():
        results = running.run(**settings)
    for entry in results.analyses:
        for warning in entry["record"]["warnings"] if entry["record"] else ():
            text = f"{title_of(warning['code'])} in {entry['name']!r}: {warning['message']}"
            click.echo(text, err=True)
    show(results.to_dict(), as_json, results.summary)
    return 0 if results.passed else 1


@cli.command()
@click.argument("folder", metavar="DIR")
@flags.switch("--overwrite", "Replace files of the same names.")
@flags.as_json
def example(folder: str, overwrite: bool, as_json: bool) -> int:
    """Write the tutorials' made-up data and plans to the folder DIR."""
    from pymim.evidence.studies.example_files import write_example

    names = write_example(Path(folder).expanduser(), overwrite)
    show({"schema": SCHEMA, "files": names}, as_json, lambda: f"Wrote {', '.join(names)}.")
    return 0


@cli.command()
@flags.as_json
def doctor(as_json: bool) -> int:
    """Say what is installed, what is wrong, and how to fix it."""
    from pymim.evidence.dossier.installation import examine
    from pymim.report.blocks import TextTable, as_text

    with messages_only():
        findings = examine()
    healthy = all(finding.status != "broken" for finding in findings)
    rows = [(f"{finding.component:14}{finding.status}", finding.detail) for finding in findings]
    document = {"schema": SCHEMA, "passed": healthy, "components": list(map(asdict, findings))}
    show(document, as_json, lambda: as_text([TextTable([], rows)]))
    return 0 if healthy else 2


@cli.command("read-table")
@click.argument("published", metavar="TABLE")
@flag("--index FILE", "The trial, whose columns and levels name the rows.", required=True)
@flag("--out FILE", "Write the tidy table here, as CSV.", required=True)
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
    from pymim.api.published import read_table_quietly
    from pymim.report.blocks import Paragraph, as_text
    from pymim.report.formats import write_csv

    with messages_only():
        frame, matched, notices = read_table_quietly(published, index, **options)
        with whole_file(path) as temporary:
            write_csv([frame], temporary)
    unmatched = [x for x in frame["variable"].unique() if x not in (*matched, "N")]
    notices = [*flags.flag_notices(), *notices]
    document = {
        "schema": SCHEMA,
        "rows": frame.astype(object).where(frame.notna(), None).to_dict("records"),
        "matched": matched,
        "unmatched": unmatched,
        "files": {"table": str(path)},
        "warnings": to_json(notices),
    }
    lines = {
        "Columns of the table used": list(frame["arm"].unique()),
        "Matched to the trial": matched,
        "Not matched": unmatched,
    }
    blocks = [Paragraph(f"{title}: {'; '.join(x) or 'none'}.") for title, x in lines.items()]
    show(document, as_json, lambda: as_text([*blocks, *warning_blocks(notices)]))
    if not as_json:
        click.echo(f"Wrote {path}.", err=True)
    return 0


def _totals(written: tuple[str, ...]) -> dict[str, str]:
    totals = {}
    for text in written:
        arm, _, count = (part.strip() for part in text.rpartition("="))
        if not arm or arm in totals:
            raise InputError(f"Cannot use --events {text}. Write ARM=N, once for each arm.")
        totals[arm] = count
    return totals


@cli.command()
@click.argument("curve")
@flag(
    "--at-risk FILE",
    "The numbers at risk: arm, time and n_risk, or a column for each time or each arm.",
    required=True,
)
@flag("--out FILE", "Write the patients here, as CSV: arm, time and event.", required=True)
@flag("--events ARM=N", "An arm's published total of events. May be repeated.", multiple=True)
@flag("--plot FILE", "The overlay, as PNG, PDF or SVG. Default: a PNG beside --out.")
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
    from pymim.api import published as reconstruction
    from pymim.report.blocks import as_text
    from pymim.report.formats import write_csv
    from pymim.report.reconstruction_summary import reconstruction_blocks, reconstruction_document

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
        "warnings": to_json(notices := [*flags.flag_notices(), *notices]),
    }
    blocks = [*reconstruction_blocks(document), *warning_blocks(notices)]
    show(document, as_json, lambda: as_text(blocks))
    if not as_json:
        click.echo(f"Wrote {table} and {picture}.", err=True)
    return 0
