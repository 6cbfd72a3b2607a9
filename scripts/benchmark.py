"""Times pymim on one core, beside R and statsmodels, in one run."""

import io
import json
import os
import platform
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click
import pandas as pd
from benchmark_tasks import Task, statsmodels_seconds, tasks, timed_data, timed_task

import pymim
from pymim.api.prepare import read_problem
from pymim.api.scenarios import Scenario
from pymim.bridge.engine import ask_r, r_versions
from pymim.bridge.installation import require_r, rscript
from pymim.bridge.session import call_r
from pymim.report.blocks import Paragraph, TextTable, as_text
from pymim.support.progress import hidden_progress

ROOT = Path(__file__).resolve().parents[1]
Figures = dict[str, Any]
Version = tuple[str, Path]  # an interpreter, and the folder that holds a pymim
Timer = Callable[[int], Figures]  # from a seed

# A child's peak memory starts from its parent's, so a small process starts the one that is
# measured.
_MEASURE = """
import os, subprocess, sys, time
start = time.perf_counter()
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss)
sys.exit(bool(status))
"""


def environment(source: Path, **settings: str) -> dict[str, str]:
    return os.environ | {"PYTHONPATH": str(source)} | settings


def start_worker(version: Version, **settings: str) -> subprocess.Popen[str]:
    python, source = version
    command = [python, str(ROOT / "scripts" / "benchmark_worker.py")]
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=environment(source, **settings), **pipes)


def ask(worker: Any, request: Figures, seed: int) -> Figures:
    print(json.dumps(request | {"seed": seed}), file=worker.stdin, flush=True)
    return dict(json.loads(worker.stdout.readline()))


def whole_process(
    command: list[Any], source: Path, folder: Path, seed: int = 0, *, first: bool = False
) -> Figures:
    """The `first` run after an installation has empty caches of compiled code."""
    measured = [sys.executable, "-c", _MEASURE, *command]
    with tempfile.TemporaryDirectory() as empty:
        caches = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME"], empty) if first else {}
        output = subprocess.check_output(measured, env=environment(source, **caches), cwd=folder)
    seconds, peak = map(float, output.split())
    return {"seconds": seconds, "megabytes": peak / (2**20 if sys.platform == "darwin" else 2**10)}


def in_turn(timers: dict[str, Timer], runs: int, warm_up: bool = True) -> Figures:
    """Median seconds. The timers take turns, so that changes in load affect all alike."""
    rounds = [
        {name: timer(seed) for name, timer in timers.items()}
        for seed in range(0 if warm_up else 1, runs + 1)
    ][-runs:]
    ours = [each["pymim"] for each in rounds]
    medians = {name: statistics.median(each[name]["seconds"] for each in rounds) for name in timers}
    sizes = [each["ess_bulk"] for each in ours if each.get("ess_bulk")]
    return medians | {
        "sampler": ours[0].get("sampler"),
        "lowest_bulk_ess": min(sizes, default=None),
        "megabytes": ours[0].get("megabytes"),
    }


def r_seconds(task: Task) -> float:
    """R makes the paper's fixed syntheses."""
    options = task.options | ({} if "method" in task.options else {"synthesis": "fixed"})
    start = time.perf_counter()
    ask_r(
        "effects",
        read_problem(task.formula, task.index, "trt", target=task.target, seed=1, **options),
    )
    return time.perf_counter() - start


def time_task(task: Task, workers: dict[str, Any], folder: Path) -> Figures:
    files = {role: str(folder / f"{role}.csv") for role in ("index", "target")}
    task.index.to_csv(files["index"], index=False)
    task.target.to_csv(files["target"], index=False)
    request = files | task.options | {"formula": task.formula}
    names = [name for name in workers if name != "no compiler" or "missing" in request]
    return in_turn({name: partial(ask, workers[name], request) for name in names}, task.runs) | {
        "r": r_seconds(task) if task.in_r else None,
        "statsmodels": statsmodels_seconds(task) if task.glm else None,
    }


def command_timers(
    task: Task, versions: dict[str, Version], folder: Path, first: bool = False
) -> dict[str, Timer]:
    model = ["--formula", task.formula, "--treatment", "trt", "--seed", "1"]
    arguments = ["-m", "pymim", "fit", "index.csv", "--target", "target.csv", *model]
    return {
        name: partial(whole_process, [python, *arguments], source, folder, first=first)
        for name, (python, source) in versions.items()
    }


def time_large_survival(task: Task, versions: dict[str, Version], folder: Path) -> Figures:
    for name, frame in zip(("index.csv", "target.csv"), timed_data(10**6), strict=True):
        frame.to_csv(folder / name, index=False)
    return in_turn(command_timers(task, versions, folder), 1, False)


def time_commands(task: Task, versions: dict[str, Version], folder: Path) -> dict[str, Figures]:
    timers = command_timers(task, versions, folder)
    task.index.to_csv(folder / "index.csv", index=False)
    task.target.to_csv(folder / "target.csv", index=False)
    result = pymim.mim(task.formula, task.index, "trt", task.target, seed=1)
    result.export("script", folder / "analysis.R")
    small = in_turn(timers, 21)
    small["r"] = whole_process([rscript(), "analysis.R"], ROOT, folder)["seconds"]
    first = in_turn(command_timers(task, versions, folder, first=True), 5, False)
    million = pd.DataFrame(Scenario(target_size=10**6).generate(1)[1])
    million.to_csv(folder / "target.csv", index=False)
    return {
        "Whole process": small,
        "Whole process, first run": first,
        "Whole process, a million target rows": in_turn(timers, 3, False),
    }


def table(rows: dict[str, Figures]) -> str:
    def against(row: Figures, other: str) -> str:
        if not row.get(other):
            return ""
        ratio = row[other] / row["pymim"]
        return f"{row[other]:.3g} ({ratio:.{2 if ratio < 10 else 0}f})"

    def note(row: Figures) -> str:
        if row["megabytes"]:
            return f"{row['megabytes']:.0f} MB"
        return f"{row['sampler']}, {row['lowest_bulk_ess']:.0f}" if row["sampler"] else ""

    titles = {"other python": "Other Python", "release": "Release", "r": "R"}
    titles["statsmodels"] = "statsmodels"
    others = {name: x for name, x in titles.items() if any(row.get(name) for row in rows.values())}
    heads = ["Task", "pymim (s)", *others.values(), "Sampler, lowest ESS; or memory"]
    cells = [
        [name, f"{row['pymim']:.3g}", *(against(row, other) for other in others), note(row)]
        for name, row in rows.items()
    ]
    words = "In parentheses: how many times as fast pymim is."
    if "Imputation" in rows:
        words += f" Imputation with no C++ compiler: {against(rows['Imputation'], 'no compiler')}."
    return as_text([TextTable(heads, cells), Paragraph(words)])


@click.command()
@click.option("--release", help="A commit to time beside this one.")
@click.option("--python", help="Another interpreter with pymim installed, to time this commit on.")
@click.option("--json", "as_json", is_flag=True)
@click.option("--survival", is_flag=True, help="Time the hazard ratio, in place of the rest.")
def main(release: str | None, python: str | None, as_json: bool, survival: bool) -> None:
    require_r()
    if hasattr(os, "sched_setaffinity"):  # R and the other processes inherit it
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as scratch, hidden_progress():
        folder = Path(scratch)
        versions = {"pymim": (sys.executable, ROOT)}
        if python:
            versions["other python"] = (python, ROOT)
        if release:
            versions["release"] = (sys.executable, folder / "release")
            archive = subprocess.check_output(["git", "archive", release], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(folder / "release", filter="data")
        for interpreter, source in versions.values():
            subprocess.check_call([interpreter, "-m", "compileall", "-q", source / "pymim"])
        workers = {name: start_worker(version) for name, version in versions.items()}
        workers["no compiler"] = start_worker(versions["pymim"], PYTENSOR_FLAGS="cxx=")
        call_r("load")
        rows, all_tasks = {}, {"Hazard ratio": timed_task()} if survival else tasks()
        for name, task in all_tasks.items():
            click.echo(f"Timing: {name}", err=True)
            rows[name] = time_task(task, workers, folder)
        for worker in workers.values():
            worker.communicate()
        if survival:
            rows["Whole process, a million target rows"] = time_large_survival(
                timed_task(), versions, folder
            )
        else:
            rows |= time_commands(all_tasks["Logistic"], versions, folder)
    software = {"python": platform.python_version(), "machine": platform.machine()} | r_versions()
    click.echo(
        json.dumps({"tasks": rows, "versions": software}, indent=2) if as_json else table(rows)
    )


if __name__ == "__main__":
    main()
