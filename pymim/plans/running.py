"""Runs a plan: every analysis is checked first, and a failure costs only its own."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pymim import engine
from pymim.api.whole_analysis import analyse_quietly
from pymim.bridge.installation import require_r
from pymim.bridge.request import check_r_can_hold, check_r_can_run
from pymim.crosscheck.compare import compare_quietly
from pymim.errors import InputError, PymimError
from pymim.estimators.methods import draw_count
from pymim.plans.plan_file import Planned, read_plan
from pymim.plans.plan_results import PLAN_FILES, PlanResults
from pymim.records.layout import ANALYSIS_FILES
from pymim.report.folder import save_result
from pymim.specification import check_whole_number
from pymim.support.atomic import check_free
from pymim.support.document import Folder
from pymim.support.progress import hidden_progress, progress_bar
from pymim.support.workers import run_tasks


def _faults(analyses: list[Planned], out: Path | None, compare: bool) -> Iterator[str]:
    for analysis in analyses:
        try:
            problem = engine.read_problem(**analysis.options)
            engine.check_predictions(problem, draw_count(problem.spec))
            if analysis.better and len(problem.trial.outcomes) > 1:
                raise InputError('Several outcomes need not share a `better`. Set it to "".')
            if compare and "engine" in analysis.options:
                raise InputError("--compare runs both engines. Remove `engine`.")
            if compare or problem.spec.engine == "r":
                require_r()
                (check_r_can_hold if compare else check_r_can_run)(problem)
            written = {(out / name).resolve() for name in PLAN_FILES} if out else set()
            if any(table.path in written for table in problem.tables.values()):
                raise InputError(
                    "The results would replace one of its inputs. Choose another --out."
                )
        except PymimError as error:
            yield f"In {analysis.name!r}: {error}"


def _run_one(task: tuple[Planned, Path | None, bool, bool]) -> dict[str, Any]:
    analysis, out, compare, overwrite = task
    entry = {key: getattr(analysis, key) for key in ("name", "folder", "population", "better")}
    try:
        with hidden_progress(), contextlib.redirect_stdout(sys.stderr):
            comparison = compare_quietly(**analysis.options) if compare else None
            result = comparison.python if comparison else analyse_quietly(**analysis.options)
            checks, record = comparison.to_dict() if comparison else None, result.to_dict()
            if out:
                record = save_result(
                    result,
                    out / analysis.folder,
                    overwrite,
                    (),
                    checks,
                    title=analysis.name,
                    better=analysis.better,
                )
    except Exception as error:  # whatever it is, the other analyses are kept
        cause = str(error) if isinstance(error, PymimError) else f"Unexpected {error!r}."
        return entry | {"error": cause, "comparison": None, "record": None}
    verdict = comparison and {
        "passed": comparison.passed,
        "checks": len(comparison.checks),
        "failures": comparison.failures,
        "effects": [x.to_dict() for x in (comparison.r.indirect or comparison.r).effects]
        if comparison.r
        else [],
    }
    return entry | {"error": None, "comparison": verdict, "record": record}


def run(
    plan: Folder,
    out: Folder | None = None,
    *,
    compare: bool = False,
    jobs: int | None = None,
    overwrite: bool = False,
) -> PlanResults:
    """Runs every analysis of a TOML plan, in `jobs` processes, and with `compare` beside R.

    Nothing runs unless every analysis can be read. One that then fails is reported in the results,
    and leaves `passed` false. With `out`, it writes the table, a report, a forest plot, and a
    record folder for each analysis.
    """
    check_whole_number("jobs", jobs, 1, 1024)
    title, analyses = read_plan(Path(plan).expanduser())
    folder = None if out is None else Path(out).expanduser()
    if folder:
        check_free(folder, PLAN_FILES, overwrite)
        for analysis in analyses:
            check_free(folder / analysis.folder, ANALYSIS_FILES, overwrite)
    if faults := list(_faults(analyses, folder, compare)):
        raise InputError(
            f"Nothing was run, since {len(faults)} of the {len(analyses)} analyses cannot be. "
            + " ".join(faults)
        )
    tasks, entries = [(analysis, folder, compare, overwrite) for analysis in analyses], {}
    with progress_bar("Analysing", len(tasks)) as advance:
        for entry in run_tasks(_run_one, tasks, jobs if len(tasks) > 1 else 1):
            entries[entry["name"]] = entry
            advance(1)
    results = PlanResults(title, [entries[analysis.name] for analysis in analyses])
    if folder:
        results.write(folder, overwrite)
    return results
