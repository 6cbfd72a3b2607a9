"""Runs a plan: every analysis is checked first, and a failure costs only its own."""

import contextlib
import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pymim import engine
from pymim.api.whole_analysis import analyse_quietly
from pymim.bridge.installation import require_r
from pymim.bridge.request import check_r_can_hold, check_r_can_run
from pymim.crosscheck.compare import compare_quietly
from pymim.errors import InputError, PymimError, WriteError, listing
from pymim.estimators.methods import draw_count
from pymim.plans.plan_file import Planned, read_plan
from pymim.plans.plan_results import PLAN_FILES, PlanResults
from pymim.plans.staging import changed_inputs, fingerprint, keep, kept_entries, owned_files
from pymim.records.layout import ANALYSIS_FILES, PLAN_RECORD, RECORD
from pymim.report.folder import save_result
from pymim.specification import check_whole_number
from pymim.support.atomic import check_free
from pymim.support.display import Folder
from pymim.support.progress import hidden_progress, progress_bar
from pymim.support.publishing import Workspace, locked_workspace, recover
from pymim.support.workers import run_tasks


def _faults(analyses: list[Planned], out: Path | None, compare: bool) -> Iterator[str]:
    written = {(out / name).resolve() for name in owned_files(out, analyses)} if out else set()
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
            if any(table.path in written for table in problem.tables.values()):
                raise InputError(
                    "The results would replace one of its inputs. Choose another --out."
                )
        except PymimError as error:
            yield f"In {analysis.name!r}: {error}"


def _run_one(task: tuple[Planned, Workspace | None, bool]) -> dict[str, Any]:
    analysis, workspace, compare = task
    entry = {key: getattr(analysis, key) for key in ("name", "folder", "population", "better")}
    try:
        with hidden_progress(), contextlib.redirect_stdout(sys.stderr):
            comparison = compare_quietly(**analysis.options) if compare else None
            result = comparison.python if comparison else analyse_quietly(**analysis.options)
            checks, record = comparison.to_dict() if comparison else None, result.to_dict()
            if workspace:
                record = save_result(
                    result,
                    workspace.new / analysis.folder,
                    False,
                    (),
                    checks,
                    title=analysis.name,
                    better=analysis.better,
                    moved_to=workspace.folder / analysis.folder,
                )
    except WriteError:  # no fault of the analysis, so it must not be published as one
        raise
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


def _entries(
    analyses: list[Planned], workspace: Workspace | None, compare: bool, jobs: int | None
) -> list[dict[str, Any]]:
    """Runs those that an interrupted run has not already finished."""
    keys, entries = {}, {}
    if workspace:
        keys = {x.folder: fingerprint(x, compare, workspace.folder) for x in analyses}
        entries = kept_entries(workspace, keys)
    if entries:
        logging.getLogger("pymim").warning(
            "Resuming: %d of the %d analyses were already finished.", len(entries), len(analyses)
        )
    tasks = [(x, workspace, compare) for x in analyses if x.folder not in entries]
    with progress_bar("Analysing", len(tasks)) as advance:
        for entry in run_tasks(_run_one, tasks, jobs if len(tasks) > 1 else 1):
            entries[entry["folder"]] = entry
            if workspace and entry["record"]:
                keep(workspace, entry, keys[entry["folder"]])
            advance(1)
    if changed := changed_inputs(list(entries.values())):
        raise InputError(
            f"{listing(changed)} changed while the plan was running, so the analyses may not have "
            "read the same data. Nothing was published. Run the plan again."
        )
    return [entries[analysis.folder] for analysis in analyses]


def _check_free(folder: Path, analyses: list[Planned], overwrite: bool) -> None:
    if (folder / RECORD).exists():
        raise InputError(
            f"{folder} holds a single analysis's {RECORD}, which a plan's files would be mixed "
            "with. Choose another --out, or move that analysis away."
        )
    check_free(folder, PLAN_FILES, overwrite)
    for analysis in analyses:
        check_free(folder / analysis.folder, ANALYSIS_FILES, overwrite)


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
    record folder for each analysis. They appear together once all are ready, and the same call
    resumes an interrupted run.
    """
    check_whole_number("jobs", jobs, 1, 1024)
    title, analyses = read_plan(Path(plan).expanduser())
    folder = None if out is None else Path(out).expanduser()
    if folder:
        recover(folder)
        _check_free(folder, analyses, overwrite)
    if faults := list(_faults(analyses, folder, compare)):
        raise InputError(
            f"Nothing was run, since {len(faults)} of the {len(analyses)} analyses cannot be. "
            + " ".join(faults)
        )
    if folder is None:
        return PlanResults(title, _entries(analyses, None, compare, jobs))
    with locked_workspace(folder) as workspace:
        _check_free(folder, analyses, overwrite)  # another run may have ended meanwhile
        try:
            results = PlanResults(title, _entries(analyses, workspace, compare, jobs))
            results.write(workspace.new, overwrite=False)
            _check_free(folder, analyses, overwrite)
            workspace.publish(owned_files(folder, analyses), PLAN_RECORD)
        except WriteError as error:
            raise WriteError(
                f"{error} The results in {folder} are as they were, and running the plan again "
                "resumes it."
            ) from error
    return results
