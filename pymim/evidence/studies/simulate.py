"""Runs a simulation study, and keeps a journal so that it can resume."""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import IO, Any

import pandas as pd
from filelock import FileLock, Timeout

from pymim.api.provenance import software
from pymim.api.scenarios import STUDIES, Scenario
from pymim.bridge.installation import r_is_available
from pymim.bridge.recorded import fingerprint, same_data
from pymim.errors import InputError, MissingComponentError, Notice, opt
from pymim.evidence.studies.performance import (
    Equivalence,
    equivalence_tests,
    performance_rows,
    verdict,
)
from pymim.evidence.studies.replicate import COLUMNS, FIGURES, Row, Task, run_task
from pymim.evidence.studies.survival_scenarios import NAMED_STUDIES, AnyScenario
from pymim.specification import check_choice, whole_number
from pymim.support.atomic import write_whole, writing
from pymim.support.display import SCHEMA, SEE_SUMMARY, Card, Documented, Text
from pymim.support.progress import progress_bar
from pymim.support.resources import resource
from pymim.support.workers import run_tasks

FORMAT = 1
_SETTINGS, _JOURNAL, _LOCK = "settings.json", "journal.jsonl", ".lock"


class Journal:
    """Without a file, it only remembers."""

    def __init__(
        self, file: IO[bytes] | None = None, versions: dict[str, str] | None = None
    ) -> None:
        self.file, self.versions = file, versions  # the versions that began it
        self.tasks: dict[tuple[str, int, str], list[Row]] = {}

    def remember(self, rows: list[Row]) -> None:
        self.tasks.setdefault((rows[0]["scenario"], rows[0]["replicate"], rows[0]["engine"]), rows)

    def add(self, rows: list[Row]) -> None:
        self.remember(rows)
        if self.file:
            self.file.write(json.dumps(rows, allow_nan=False).encode() + b"\n")
            self.file.flush()


def _claim(folder: Path, settings: dict[str, Any], versions: dict[str, str]) -> dict[str, str]:
    """Makes the folder ours, or checks that it is. Gives the versions that began it."""
    path = folder / _SETTINGS
    if not path.exists():
        if any(not item.name.startswith(".") for item in folder.iterdir()):
            raise InputError(
                f"{folder} holds other files and no simulation. Choose a new {opt.out} folder."
            )
        write_whole(
            path,
            json.dumps({"format": FORMAT, "settings": settings, "versions": versions}, indent=2),
        )
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        if stored["format"] > FORMAT:
            raise InputError(f"{folder} was written by a later pymim. Upgrade pymim to open it.")
        stated = json.loads(json.dumps(settings))
        differing = [name for name in stated if stored["settings"][name] != stated[name]]
    except (json.JSONDecodeError, UnicodeError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is not the settings of a simulation. Choose a new {opt.out} folder."
        ) from error
    if differing:
        raise InputError(
            f"{folder} holds a simulation with other settings ({', '.join(differing)}; see "
            f"{_SETTINGS}). Repeat its command to resume, or choose a new {opt.out} folder."
        )
    return stored.get("versions", {})


@contextmanager
def open_journal(
    out: str | os.PathLike[str] | None, settings: dict[str, Any], versions: dict[str, str]
) -> Iterator[Journal]:
    if out is None:
        yield Journal()
        return
    folder = Path(out).expanduser()
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(folder / _LOCK, blocking=False).acquire()
        except Timeout as error:
            raise InputError(
                f"Another simulation is writing to {folder}. Wait for it, or stop it."
            ) from error
        with lock:
            began = _claim(folder, settings, versions)
            with (folder / _JOURNAL).open("a+b") as file:
                file.seek(0)
                whole, _, torn = file.read().rpartition(b"\n")
                journal = Journal(file, began)
                for number, line in enumerate(whole.splitlines(), 1):
                    try:
                        journal.remember(json.loads(line))
                    except (ValueError, KeyError, TypeError, IndexError) as error:
                        raise InputError(
                            f"Line {number} of {folder / _JOURNAL} is damaged. Delete that line, "
                            "and its replicate will be run again."
                        ) from error
                file.truncate(file.tell() - len(torn))  # what a kill left half written
                yield journal


TABLE = resource("validation") / "recorded" / "studies.csv"
ABOUT = TABLE.with_suffix(".json")


def about_recording() -> dict[str, Any]:
    return json.loads(ABOUT.read_text(encoding="utf-8"))


def recorded_rows(scenarios: tuple[AnyScenario, ...], replicates: int, seed: int) -> list[Row]:
    """As many of the replicates as were recorded, each checked against today's data."""
    recorded_seed = about_recording()["seed"]
    if seed != recorded_seed or not set(scenarios) <= {*STUDIES["main"], *STUDIES["appendix"]}:
        raise MissingComponentError(
            "R's results are recorded only for the main and appendix studies at seed "
            f"{recorded_seed}. Anything else needs live R: see `pymim doctor`."
        )
    table = pd.read_csv(TABLE)
    by_name = {scenario.name: scenario for scenario in scenarios}
    table = table[table["scenario"].isin(list(by_name)) & (table["replicate"] <= replicates)]
    rows: list[Any] = table.astype(object).where(table.notna(), None).to_dict("records")
    for name, replicate, stored in {
        (r["scenario"], r["replicate"], r["fingerprint"]) for r in rows
    }:
        if not same_data(fingerprint(Task(by_name[name], replicate, "r", seed).problem()), stored):
            raise InputError(
                f"Replicate {replicate} of {name!r} is not the data set that R's recorded result "
                "was made from. Reinstall pymim, or record again with scripts/record-r."
            )
    return rows


ENGINES = {"python": ("python",), "r": ("r",), "both": ("python", "r")}
DEFAULT_SEED = 1  # fixed, so that the same command resumes and meets the recorded R results
_R_COST = 150  # Python tasks, for the time remaining


@dataclass(frozen=True, eq=False, repr=False)
class Study(Documented):
    """A finished simulation study, as returned by `simulate`.

    Examples
    --------
    >>> study = pymim.simulate(pymim.Scenario(methods=("mim-auto",)), replicates=5, seed=1, jobs=1)
    >>> study.performance["replicates"].tolist()
    [5]
    """

    settings: dict[str, Any]
    replicates: pd.DataFrame  # a row for each scenario, replicate, method and engine
    equivalence: list[Equivalence] | None  # if both engines ran
    warnings: list[Notice]
    provenance: dict[str, Any]

    @property
    def performance(self) -> pd.DataFrame:
        """A row for each scenario, method and engine."""
        return pd.DataFrame(performance_rows(self.replicates))

    @property
    def verdict(self) -> str | None:
        """Whether the engines are equivalent: pass, fail or inconclusive."""
        return None if self.equivalence is None else verdict(self.equivalence)

    def to_dict(self) -> dict[str, Any]:
        return {
            "schema": SCHEMA,
            "performance": performance_rows(self.replicates),
            "reference": self.settings["reference"],
            "verdict": self.verdict,
            "passed": self.verdict and self.verdict == "pass",
            "equivalence": list(map(asdict, self.equivalence or [])),
            "settings": self.settings,
            "warnings": list(map(asdict, self.warnings)),
            "provenance": self.provenance,
        }

    def _card(self) -> Card:
        rows = [
            (f"{name.capitalize()}s", ", ".join(self.replicates[name].unique()))
            for name in ("method", "engine")
        ]
        rows += [("Scenarios", str(self.replicates["scenario"].nunique()))]
        rows += [("Equivalence", self.verdict)] if self.verdict else []
        return Card(f"Study of {len(self.replicates):,} analyses", rows, SEE_SUMMARY)

    def summary(self) -> str:
        from pymim.evidence.studies.performance import study_summary

        return Text(study_summary(self.to_dict()))

    def plot(self, kind: str = "ridgelines") -> Any:
        """The paper's Figure 2 ("ridgelines"), or Python against R ("agreement")."""
        from pymim.evidence.studies.plots import STUDY_PLOTS

        check_choice("plot", kind, tuple(STUDY_PLOTS))
        return STUDY_PLOTS[kind](self.replicates)


def _scenarios(study: str | Scenario | Sequence[Scenario]) -> tuple[AnyScenario, ...]:
    if isinstance(study, str):
        check_choice("study", study, tuple(NAMED_STUDIES))
        return NAMED_STUDIES[study]
    scenarios = tuple(study) if isinstance(study, list | tuple) else (study,)
    if not scenarios or not all(isinstance(scenario, Scenario) for scenario in scenarios):
        raise InputError("A study is a name, a pymim.Scenario, or a list of scenarios.")
    if len({scenario.name for scenario in scenarios}) < len(scenarios):
        raise InputError("Two scenarios have the same name. Give each its own.")
    return scenarios


def _complete(journal: Journal, tasks: list[Task], jobs: int | None, scheduler: str | None) -> None:
    cost = {"python": 1, "r": _R_COST}
    waiting = [task for task in tasks if task.key not in journal.tasks]
    if not waiting:
        return
    done = len(tasks) - len(waiting)
    resumed = f" ({done} of {len(tasks)} tasks done before)" if done else ""
    with progress_bar(
        f"Simulating{resumed}", sum(cost[task.engine] for task in waiting)
    ) as advance:
        for rows in run_tasks(run_task, waiting, jobs, scheduler):
            journal.add(rows)
            advance(cost[rows[0]["engine"]])


def _table(rows: list[Row], scenarios: tuple[AnyScenario, ...], recorded: bool) -> pd.DataFrame:
    order = {
        (s.name, method): (i, j)
        for i, s in enumerate(scenarios)
        for j, method in enumerate(s.methods)
    }
    rows = sorted(
        rows,
        key=lambda row: (order[row["scenario"], row["method"]], row["engine"], row["replicate"]),
    )
    table = pd.DataFrame(rows, columns=list(COLUMNS)).astype(
        dict.fromkeys([*FIGURES, "fingerprint"], float)
    )
    sources = {"python": "live", "r": "recorded" if recorded else "live"}
    table.insert(4, "source", table["engine"].map(sources))
    truths = {(s.name, method): s.truth_of(method) for s in scenarios for method in s.methods}
    table.insert(5, "truth", [truths[row["scenario"], row["method"]] for row in rows])
    return table


def further_replicates(
    scenarios: tuple[AnyScenario, ...], replicates: range, seed: int, jobs: int | None
) -> pd.DataFrame:
    """Python's rows for these replicates alone, as `simulate` would give them."""
    journal = Journal()
    tasks = [Task(scenario, at, "python", seed) for at in replicates for scenario in scenarios]
    _complete(journal, tasks, jobs, None)
    return _table([row for rows in journal.tasks.values() for row in rows], scenarios, False)


def _notices(table: pd.DataFrame, replicates: int, began: dict[str, str] | None) -> list[Notice]:
    notices = []
    failed = table[table["error"].notna()]
    for (scenario, method, engine), rows in failed.groupby(
        ["scenario", "method", "engine"], sort=False
    ):
        message = (
            f"{len(rows)} replicates of {scenario} failed under {method} in {engine}, and the "
            f"measures leave them out. The first: {rows['error'].iloc[0]}"
        )
        notices.append(Notice("failed-replicates", message))
    recorded = table.loc[table["source"] == "recorded", "replicate"]
    if len(recorded):
        most = recorded.max()
        fewer = f" Only {most} replicates a scenario were recorded." if most < replicates else ""
        notices.append(
            Notice("recorded", f"R did not run here: its results are recorded ones.{fewer}")
        )
    if began and began != software():
        message = (
            "This folder was begun with other software versions (see its settings.json). Use "
            "a new folder for results from one version."
        )
        notices.append(Notice("versions-changed", message))
    return notices


def simulate(
    study: str | Scenario | Sequence[Scenario] = "main",
    *,
    replicates: int = 1000,
    engine: str = "python",
    jobs: int | None = None,
    scheduler: str | None = None,
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
    recorded: bool = False,
) -> Study:
    """Run a simulation study.

    Parameters
    ----------
    study : str, Scenario or sequence of Scenario
        "main", "appendix", "prognostic" or "survival", or your own scenarios.
    replicates, seed : int
        The number of data sets in each scenario, and the seed from which they are drawn.
    engine, recorded : {"python", "r", "both"} and bool
        R runs live if it is installed, unless `recorded` asks for its recorded results.
    jobs, scheduler : int and str
        The number of local processes, or the address of a Dask scheduler.
    out : path
        A folder in which results are saved as they come. The same call then resumes.

    Returns
    -------
    Study

    Examples
    --------
    >>> len(pymim.simulate(pymim.Scenario(n=500), replicates=3, seed=1, jobs=1).replicates)
    6
    """
    scenarios, seed = _scenarios(study), DEFAULT_SEED if seed is None else seed
    check_choice("engine", engine, tuple(ENGINES))
    replicates = whole_number("replicates", replicates, 2, 1_000_000)
    jobs = whole_number("jobs", jobs, 1, 1024)
    seed = whole_number("seed", seed, 0, 2**63 - 1)
    uses_r = "r" in ENGINES[engine]
    if recorded and not uses_r:
        raise InputError(f"{opt.recorded} is about R's results. Add {opt.engine('both')}.")
    recorded = uses_r and (recorded or not (scheduler or r_is_available()))
    stored = recorded_rows(scenarios, replicates, seed) if recorded else []
    settings = {
        "scenarios": list(map(asdict, scenarios)),
        "seed": seed,
        "engine": engine,
        "reference": "recorded" if recorded else "live" if uses_r else None,
    }
    provenance: dict[str, Any] = {"versions": software()}
    if uses_r and (recorded or not scheduler):
        from pymim.bridge.engine import r_versions

        provenance["r"] = about_recording()["r"] if recorded else r_versions()
    tasks = [
        Task(scenario, replicate, name, seed)
        for replicate in range(1, replicates + 1)
        for scenario in scenarios
        for name in ENGINES[engine]
        if not (recorded and name == "r")
    ]
    with open_journal(out, settings, software()) as journal:
        if (begun := max((key[1] for key in journal.tasks), default=0)) > replicates:
            raise InputError(
                f"{out} holds other settings: at least {begun} replicates. Ask for as many, or "
                f"choose a new {opt.out} folder."
            )
        _complete(journal, tasks, jobs, scheduler)
        table = _table(
            stored + [row for task in tasks for row in journal.tasks[task.key]], scenarios, recorded
        )
        tests = equivalence_tests(table) if engine == "both" else None
        notices = _notices(table, replicates, journal.versions)
        finished = Study(settings | {"replicates": replicates}, table, tests, notices, provenance)
        if out is not None:
            from pymim.evidence.studies.plots import save_study

            save_study(table, finished.to_dict(), Path(out).expanduser())
    return finished
