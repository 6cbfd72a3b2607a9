"""The commands. Each returns its exit status."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import click

from pymim.cli import flags
from pymim.cli.flags import flag
from pymim.cli.output import messages_only, show
from pymim.cli.reading_tables import read_table
from pymim.cli.reconstructing import reconstruct
from pymim.errors import InputError
from pymim.records.layout import ANALYSIS_FILES, check_holds_no_plan
from pymim.support.atomic import check_free
from pymim.support.document import SCHEMA
from pymim.version import __version__


def _require_model(settings: dict[str, Any]) -> None:
    if settings["formula"] is None or not (settings["treatment"] or settings["unanchored"]):
        raise InputError(
            'This needs --formula and --treatment, as in --formula "y ~ trt + x" --treatment trt.'
        )


def _check_destination(out: str | None, export: tuple[str, ...], overwrite: bool) -> None:
    if out is not None:
        check_holds_no_plan(Path(out).expanduser())
        check_free(Path(out).expanduser(), ANALYSIS_FILES, overwrite)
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
    _require_model(settings)
    _check_destination(out, export, overwrite)
    from pymim.api.whole_analysis import analyse_quietly

    with messages_only():
        result = analyse_quietly(index=index, **settings)
        result = replace(result, warnings=(*flags.flag_notices(), *result.warnings))
        if out is None:
            document = result.to_dict()
        else:
            from pymim.report.folder import save_result

            document = save_result(result, out, overwrite, export)
    show(document, as_json, result.summary)
    return 0


@cli.command()
@click.argument("index", required=False)
@flags.analysis_flags(without=("engine", "draws"))
@flags.recorded
@flag(
    "--precision",
    "NAME",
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
    from pymim.crosscheck.compare import compare_quietly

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
@flag("--families", "NAME,…", "Those to fit. Default: every survival family.")
def families(index: str, as_json: bool, **settings: Any) -> int:
    """Fit each survival family to the trial in INDEX, and rank them by LOO and AIC."""
    _require_model(settings)
    from pymim.api.family_ranking import families_table
    from pymim.report.families_summary import families_summary

    with messages_only():
        table, notices = families_table(index=index, **settings)
    notices = [*flags.flag_notices(), *notices]
    rows = table.astype(object).where(table.notna(), None).to_dict("records")
    document = {"schema": SCHEMA, "families": rows, "warnings": list(map(asdict, notices))}
    show(document, as_json, lambda: families_summary(document))
    return 0


@cli.command()
@flag("--study", "NAME", "main (default), appendix, prognostic or survival.")
@flag("--scenarios", "FILE", "Your own scenarios, as TOML or JSON, in place of a study.")
@flag("--replicates", "N", "For each scenario. Default: 1000.", type=int, default=1000)
@flag(
    "--engine",
    "NAME",
    "python (default), r, or both, which tests their equivalence.",
    default="python",
)
@flags.recorded
@flag("--jobs", "N", "Local processes. Default: one for each core.", type=int)
@flag("--scheduler", "ADDRESS", "Run on this Dask cluster.")
@flag("--seed", "N", "Default: 1.", type=int)
@flag("--out", "DIR", "Save results here as they come; the same command resumes.")
@flags.as_json
def simulate(study: str | None, scenarios: str | None, as_json: bool, **settings: Any) -> int:
    """Run a simulation study: bias, precision and coverage against known truths."""
    from pymim.studies.scenarios import read_scenarios
    from pymim.studies.simulate import simulate as run_study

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
    "--level",
    "NAME",
    "quick (default), or full, which adds the whole simulation studies.",
    default="quick",
)
@flag(
    "--out",
    "DIR",
    "Write the dossier here: HTML, PDF, JSON and a manifest. The same command resumes.",
)
@flag("--jobs", "N", "Local processes. Default: one for each core.", type=int)
@flag(
    "--only",
    "PREFIX",
    "Run only the checks whose id starts so. May be repeated. The verdict is then on those alone.",
    multiple=True,
)
@flags.declared("authors_code")
@flags.overwrite
@flags.as_json
def validate(as_json: bool, **settings: Any) -> int:
    """Check this installation against its requirements, and write the evidence."""
    from pymim.dossier.validate import validate as qualify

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
    from pymim.plans.saved import rerun as repeat

    with messages_only():
        outcome = repeat(record, authors_code=authors_code)
    show(outcome.to_dict(), as_json, outcome.summary)
    return 0 if outcome.passed else 1


@cli.command()
@click.argument("plan")
@flag("--out", "DIR", "Write the table, a report, a forest plot and each analysis's record here.")
@flags.switch("--compare", "Run each analysis in R too, and check that they agree.")
@flag("--jobs", "N", "Local processes. Default: one for each core.", type=int)
@flags.overwrite
@flags.as_json
def run(as_json: bool, **settings: Any) -> int:
    """Run every analysis in the TOML file PLAN, and give one table."""
    from pymim.plans import running

    with messages_only():
        results = running.run(**settings)
    for entry in results.analyses:
        for warning in entry["record"]["warnings"] if entry["record"] else ():
            text = f"Warning [{warning['code']}] in {entry['name']!r}: {warning['message']}"
            click.echo(text, err=True)
    show(results.to_dict(), as_json, results.summary)
    return 0 if results.passed else 1


cli.add_command(reconstruct)
cli.add_command(read_table)


@cli.command()
@click.argument("folder", metavar="DIR")
@flags.switch("--overwrite", "Replace files of the same names.")
@flags.as_json
def example(folder: str, overwrite: bool, as_json: bool) -> int:
    """Write the tutorials' made-up data, and a plan, to the folder DIR."""
    from pymim.studies.example_files import write_example

    names = write_example(Path(folder).expanduser(), overwrite)
    show({"schema": SCHEMA, "files": names}, as_json, lambda: f"Wrote {', '.join(names)}.")
    return 0


@cli.command()
@flags.as_json
def doctor(as_json: bool) -> int:
    """Say what is installed, what is wrong, and how to mend it."""
    from pymim.dossier.doctor import examine
    from pymim.report.blocks import Grid
    from pymim.report.text import as_text

    with messages_only():
        findings = examine()
    healthy = all(finding.status != "broken" for finding in findings)
    rows = [(f"{finding.component:14}{finding.status}", finding.detail) for finding in findings]
    document = {"schema": SCHEMA, "passed": healthy, "components": list(map(asdict, findings))}
    show(document, as_json, lambda: as_text([Grid([], rows)]))
    return 0 if healthy else 2
