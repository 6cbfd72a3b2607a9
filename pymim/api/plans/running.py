"""Reads and runs a plan. Every analysis is checked first, and one that fails stops no other."""

import contextlib
import hashlib
import json
import logging
import os
import re
import shutil
import sys
import tomllib
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from pymim.api.analysis import analyse_quietly
from pymim.api.compare import compare_quietly
from pymim.api.plans.results import PLAN_FILES, PlanResults, folder_hashes
from pymim.api.prepare import check_predictions, read_problem
from pymim.api.records import stored_document
from pymim.bridge.installation import require_r
from pymim.bridge.qc.script import check_supported
from pymim.bridge.request import check_r_can_hold, check_r_can_run
from pymim.errors import InputError, PymimError, WriteError, listing, opt, suggest
from pymim.estimators.registry import draw_count
from pymim.options import OPTIONS, SUBSTITUTES, TABLES
from pymim.reading.content import file_hash
from pymim.report.folder import save_result
from pymim.report.layout import (
    ANALYSIS_FILES,
    EXPORTS,
    PLAN_RECORD,
    QC_SCRIPT,
    RECORD,
    analysis_files,
)
from pymim.specification import check_choice, whole_number
from pymim.support.atomic import check_free, write_whole, writing
from pymim.support.display import Document, Folder, json_text
from pymim.support.progress import hidden_progress, progress_bar
from pymim.support.publishing import Workspace, locked_workspace, recover
from pymim.support.workers import run_tasks
from pymim.version import __version__

_LABELS = ("name", "population")
_INTERVALS = ("sample", "population")
_ALIASES = [option.alias for option in OPTIONS.values() if option.alias]
_KEYS = (*_LABELS, "index", "interval", *(x for x in OPTIONS if x not in SUBSTITUTES), *_ALIASES)


@dataclass(frozen=True, eq=False)
class Planned:
    name: str
    folder: str  # of its record, within the plan's
    population: str | None  # as the table names it
    better: str | None  # "lower" or "higher"
    options: dict[str, Any]
    exports: tuple[str, ...] = ()  # further files for its folder
    sequence: int | None = None  # its place in the fixed testing sequence


def _keys_checked(section: Any, where: str) -> dict[str, Any]:
    """As keywords, though a flag's hyphens are taken too."""
    if not isinstance(section, dict):
        raise InputError(f"{where} must be a table of options.")
    options = {key.replace("-", "_"): value for key, value in section.items()}
    for key in options:
        if key == "sequence":
            raise InputError(f"{where} has the sequence. Move it to the top of the plan.")
        if key not in _KEYS:
            raise InputError(
                f"{where} has {key!r}, which a plan does not take. {suggest(key, _KEYS)}"
            )
    if len(options) < len(section):
        raise InputError(f"{where} gives an option twice, in two spellings. Remove one.")
    aliases = {option.alias: name for name, option in OPTIONS.items()}
    return {aliases.get(key, key): value for key, value in options.items()}


def _with_defaults(defaults: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """Labels are merged. A default label is dropped if the analysis does not name its column."""
    options, shared = defaults | own, defaults.get("labels")
    if isinstance(shared, dict) and isinstance(labels := own.get("labels", {}), dict):
        text = " ".join(str(value) for key, value in options.items() if key != "labels")
        named = (x for x in shared if re.search(rf"(?<![\w.]){re.escape(x)}(?![\w.])", text, re.I))
        options["labels"] = {name: shared[name] for name in named} | labels
    return options


def _planned(number: int, given: dict[str, Any], beside: Path) -> Planned:
    # TOML has no null, so empty text takes a default away.
    options = {key: value for key, value in given.items() if value != ""}
    if lacking := [key for key in ("name", "index", "formula") if key not in options]:
        raise InputError(
            f"Analysis {number} lacks {listing(lacking)}. Add it there, or to [defaults]."
        )
    for key in options.keys() & {*_LABELS, "index", "formula", *TABLES}:
        if not isinstance(options[key], str):
            raise InputError(f"In analysis {number}, {key} must be text in quotes.")
    for key in options.keys() & {"index", *TABLES}:
        if "\0" in options[key]:
            raise InputError(f"In analysis {number}, {key} is not a file's path. Correct it.")
        options[key] = beside / os.path.expanduser(options[key])
    name, population = (options.pop(key, None) for key in _LABELS)
    better = options.get("better")
    if better not in (None, "lower", "higher"):
        raise InputError(f'In analysis {number}, better must be "lower" or "higher".')
    if (interval := options.pop("interval", None)) is not None:
        if interval not in _INTERVALS or "target_uncertainty" in options:
            raise InputError(
                f'In analysis {number}, interval must be "population" or "sample", and must not be '
                "given together with target_uncertainty."
            )
        options["target_uncertainty"] = interval == "population"
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    folder = "-".join([f"{number:02}", *re.findall("[a-z0-9]+", plain)])[:48].rstrip("-")
    return Planned(name, folder, population, better, {"treatment": ""} | options)


def read_plan(path: Path) -> tuple[str, list[Planned]]:
    """Its title and its analyses."""
    try:
        content = path.read_bytes()
        is_wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
        plan = tomllib.loads(content.decode("utf-16" if is_wide else "utf-8-sig"))
    except OSError as error:
        raise InputError(
            f"Cannot open the plan {str(path)!r}: {error.strerror}. Check its path."
        ) from error
    except UnicodeDecodeError as error:
        raise InputError(f"{path.name} is not UTF-8 text. Save it as that.") from error
    except (ValueError, RecursionError) as error:  # the latter from endlessly nested brackets
        raise InputError(
            f"{path.name} is not valid TOML: {error}. Put text in straight quotes, and write paths "
            "with forward slashes."
        ) from error
    if stray := sorted(plan.keys() - {"title", "sequence", "defaults", "analysis"}):
        raise InputError(
            f"{path.name} has {listing(stray)} at its top. Put options under [defaults] or "
            "[[analysis]]."
        )
    if not isinstance(sections := plan.get("analysis"), list) or not sections:
        raise InputError(f"{path.name} has no analysis. Start each with a line [[analysis]].")
    defaults = _keys_checked(plan.get("defaults", {}), "[defaults]")
    folder = path.resolve().parent
    analyses = [
        _planned(
            number, _with_defaults(defaults, _keys_checked(section, f"Analysis {number}")), folder
        )
        for number, section in enumerate(sections, 1)
    ]
    names = [analysis.name for analysis in analyses]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"Two analyses are named {listing(twice)}. Give each a name of its own.")
    return str(plan.get("title", path.stem)), _with_sequence(analyses, plan.get("sequence", []))


def _with_sequence(analyses: list[Planned], sequence: Any) -> list[Planned]:
    if not isinstance(sequence, list) or not all(isinstance(name, str) for name in sequence):
        raise InputError('The sequence must be a list of names, as in ["Primary", "Secondary"].')
    by_name, levels = {x.name: x for x in analyses}, set()
    for name in sequence:
        if name not in by_name or sequence.count(name) > 1:
            raise InputError(
                f"The sequence must name each of its analyses once, and has {name!r}. "
                f"{suggest(name, by_name)}"
            )
        options = by_name[name].options
        if not options.keys() & {"better", "margin"}:
            raise InputError(
                f'{name!r} is in the sequence, so it needs better = "lower" or "higher". Otherwise '
                "a significant harm would count as a success."
            )
        levels.add(repr(options.get("conf_level", OPTIONS["conf_level"].default)))
    if len(levels) > 1:
        raise InputError("The analyses of the sequence must have the same conf_level. Give one.")
    return [
        replace(x, sequence=sequence.index(x.name) + 1) if x.name in sequence else x
        for x in analyses
    ]


def _faults(analyses: list[Planned], out: Path | None, compare: bool) -> Iterator[str]:
    written = {(out / name).resolve() for name in owned_files(out, analyses)} if out else set()
    for analysis in analyses:
        try:
            problem = read_problem(**analysis.options)
            check_predictions(problem, draw_count(problem.spec))
            if compare and "engine" in analysis.options:
                raise InputError(f"{opt.compare} runs both engines. Remove `engine`.")
            if compare or problem.spec.engine == "r":
                require_r()
                (check_r_can_hold if compare else check_r_can_run)(problem)
            if QC_SCRIPT in analysis.exports:
                check_supported(problem)
            if any(table.path in written for table in problem.tables.values()):
                raise InputError(
                    f"The results would replace one of its inputs. Choose another {opt.out}."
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
            record = result.to_dict()
            if workspace:
                record = save_result(
                    result.estimation,
                    result.record,
                    workspace.new / analysis.folder,
                    False,
                    analysis.exports,
                    comparison.for_report if comparison else None,
                    title=analysis.name,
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
        "effects": [x.to_dict() for x in comparison.r.headline.effects] if comparison.r else [],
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
    return [entries[x.folder] | ({"sequence": x.sequence} if x.sequence else {}) for x in analyses]


def _check_free(folder: Path, analyses: list[Planned], overwrite: bool) -> None:
    if (folder / RECORD).exists():
        raise InputError(
            f"{folder} holds a single analysis's {RECORD}, which a plan's files would be mixed "
            f"with. Choose another {opt.out}, or move that analysis away."
        )
    check_free(folder, PLAN_FILES, overwrite)
    for analysis in analyses:
        own = folder / analysis.folder
        check_free(own, analysis_files(own, analysis.exports), overwrite)


def run(
    plan: Folder,
    out: Folder | None = None,
    *,
    compare: bool = False,
    export: str | Sequence[str] = (),
    jobs: int | None = None,
    overwrite: bool = False,
) -> PlanResults:
    """Run every analysis of a plan.

    Nothing runs unless every analysis can be read. One that then fails is reported in the results,
    and makes `passed` false.

    Parameters
    ----------
    plan : path
        The plan's TOML file.
    out, overwrite : path and bool
        A folder for the table, report, forest plot and records. They appear together once all are
        ready, and an interrupted run resumes.
    compare : bool
        Also run each analysis in R.
    export : sequence of str
        Further files for each analysis's folder, such as "qc.R".
    jobs : int
        The number of processes.

    Returns
    -------
    PlanResults

    Examples
    --------
    >>> pymim.example_data()[0].to_csv("trial.csv", index=False)
    >>> plan = "analysis = [{name='A', index='trial.csv', formula='y ~ trt', treatment='trt'}]"
    >>> with open("plan.toml", "w") as file:
    ...     print(plan, file=file)
    >>> pymim.run("plan.toml").passed
    True
    """
    jobs = whole_number("jobs", jobs, 1, 1024)
    title, analyses = read_plan(Path(plan).expanduser())
    folder = None if out is None else Path(out).expanduser()
    exports = (export,) if isinstance(export, str) else tuple(export)
    for name in exports:
        check_choice("export", name, EXPORTS)
    if exports and folder is None:
        raise InputError(f"{opt.export} writes into the analyses' folders. Add {opt.out}.")
    analyses = [replace(analysis, exports=exports) for analysis in analyses]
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


def owned_files(folder: Path, analyses: list[Planned]) -> list[str]:
    """Every file that this plan, or the one that the folder holds, can have written there."""
    folders, hashed = {analysis.folder for analysis in analyses}, []
    with (
        contextlib.suppress(InputError),
        stored_document(folder / PLAN_RECORD, "plan", PLAN_RECORD) as earlier,
    ):
        listed = {Path(entry["folder"]).name for entry in earlier["analyses"]} - {"", ".."}
        if "files" in earlier:
            possible = (f"{own}/{name}" for own in sorted(listed) for name in ANALYSIS_FILES)
            hashed = [name for name in possible if name in earlier["files"]]
        else:  # a folder from before 0.3.0 does not say which files it wrote
            folders |= listed
    exports = analyses[0].exports
    planned = (
        f"{own}/{x}" for own in sorted(folders) for x in analysis_files(folder / own, exports)
    )
    return list(dict.fromkeys([*PLAN_FILES, *planned, *hashed]))


def fingerprint(analysis: Planned, compare: bool, folder: Path) -> str:
    """Of everything that decides an analysis's files, the contents of its inputs included."""
    inputs = {key: file_hash(x) for key, x in analysis.options.items() if isinstance(x, Path)}
    text = json.dumps([__version__, asdict(analysis), inputs, compare, folder], default=str)
    return hashlib.sha256(text.encode()).hexdigest()


def changed_inputs(entries: list[Document]) -> list[str]:
    """The files that are no longer as these analyses read them."""
    read = {
        (Path(file["path"]), file["sha256"])
        for entry in entries
        if entry["record"]
        for file in entry["record"]["provenance"]["inputs"].values()
    }
    return sorted({x.name for x, sha256 in read if not x.is_file() or file_hash(x) != sha256})


def _receipt(workspace: Workspace, name: str) -> Path:
    return workspace.root / "finished" / f"{name}.json"


def keep(workspace: Workspace, entry: Document, key: str) -> None:
    """Notes that an analysis's folder is complete, with its fingerprint."""
    files = folder_hashes(workspace.new, entry["folder"])
    receipt = {"fingerprint": key, "files": files, "entry": entry}
    write_whole(_receipt(workspace, entry["folder"]), json_text(receipt))


def kept_entries(workspace: Workspace, keys: dict[str, str]) -> dict[str, Document]:
    """By folder, the finished analyses that still have these fingerprints. All else is cleared."""
    entries = {}
    for name, key in keys.items():
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            receipt = json.loads(_receipt(workspace, name).read_bytes())
            is_whole = receipt["files"] == folder_hashes(workspace.new, name)
            if (
                receipt["fingerprint"] == key
                and is_whole
                and not changed_inputs([receipt["entry"]])
            ):
                entries[name] = receipt["entry"]
    with writing(workspace.folder):
        workspace.new.mkdir(exist_ok=True)
        for path in workspace.new.iterdir():
            if path.is_file():
                path.unlink()
            elif path.name not in entries:
                shutil.rmtree(path)
    return entries
