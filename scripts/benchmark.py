"""Times both engines in one run, on one core, at the paper's size: N = 1000, target 2000, M =
1000."""

import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import pandas as pd

import pymim
from pymim.bridge.installation import require_r, rscript
from pymim.bridge.r_engine import ask_r, r_versions
from pymim.bridge.session import call_r
from pymim.engine import read_problem
from pymim.report.blocks import Grid, Paragraph
from pymim.report.text import as_text
from pymim.studies.replicate import Task, run_task
from pymim.studies.scenarios import PAPER_SCENARIO, Scenario
from pymim.support.progress import hidden_progress

FORMULA = PAPER_SCENARIO.formula
PYTHON_RUNS, R_RUNS = 31, 2


def timed(run: Callable[[int], Any], times: int) -> tuple[float, list[Any]]:
    """The median of the seconds that each seed took, and the results."""
    seconds, results = [], []
    for seed in range(1, times + 1):
        start = time.perf_counter()
        results.append(run(seed))
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), results


def peak_megabytes(command: list[Any]) -> float:
    """Runs a whole process."""
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise click.ClickException(f"This failed: {' '.join(map(str, command))}")
    return usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def fit_command(folder: Path, target: pd.DataFrame) -> list[Any]:
    target.to_csv(folder / "target.csv", index=False)
    model = ["--formula", FORMULA, "--treatment", "trt", "--seed", "1"]
    return [
        sys.executable,
        "-m",
        "pymim",
        "fit",
        folder / "index.csv",
        "--target",
        folder / "target.csv",
        *model,
    ]


def in_process(index: pd.DataFrame, target: pd.DataFrame) -> dict[str, Any]:
    def python(**options: Any) -> Callable[[int], Any]:
        def run(seed: int) -> Any:
            return pymim.mim(FORMULA, index, "trt", target, seed=seed, **options).diagnostics

        run(0)  # imports and compiles, as loading rstanarm does for R
        return run

    def r(**options: str) -> Callable[[int], Any]:
        return lambda seed: ask_r(
            "effects", read_problem(FORMULA, index, "trt", target=target, seed=seed, **options)
        )

    call_r("load")
    mim, diagnostics = timed(python(), PYTHON_RUNS)
    r_mim, answers = timed(r(synthesis="fixed"), R_RUNS)
    r_bootstrap = timed(r(method="bootstrap"), R_RUNS)[0]
    replicate = timed(lambda seed: run_task(Task(PAPER_SCENARIO, seed, "python", 1)), PYTHON_RUNS)[
        0
    ]
    return {
        "times": {
            "MIM": (mim, r_mim),
            "Bootstrap": (timed(python(method="bootstrap"), PYTHON_RUNS)[0], r_bootstrap),
            "One study replicate, both methods": (replicate, r_mim + r_bootstrap),
            "MIM with PyMC's NUTS": (timed(python(sampler="pymc"), 1)[0], r_mim),
        },
        "lowest_bulk_ess": min(each["ess_bulk"] for each in diagnostics),
        "r_sampling_seconds": statistics.median(
            answer["sampling_seconds"][0] for answer in answers
        ),
    }


@click.command()
@click.option("--json", "as_json", is_flag=True)
def main(as_json: bool) -> None:
    require_r()
    if hasattr(os, "sched_setaffinity"):  # R and the other processes inherit it
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    index, target = pymim.example_data()
    with tempfile.TemporaryDirectory() as scratch, hidden_progress():
        # A child's peak memory starts from its parent's, so these come before PyMC is loaded here.
        folder, large = Path(scratch), {}
        index.to_csv(folder / "index.csv", index=False)
        pymim.mim(FORMULA, index, "trt", target, seed=1).export("script", folder / "analysis.R")
        command = fit_command(folder, target)
        whole = (
            timed(lambda _: peak_megabytes(command), 5),
            timed(lambda _: peak_megabytes([rscript(), folder / "analysis.R"]), 1),
        )
        for rows in (250_000, 1_000_000):
            command = fit_command(folder, pd.DataFrame(Scenario(target_size=rows).generate(1)[1]))
            start = time.perf_counter()
            large[rows] = {
                "megabytes": peak_megabytes(command),
                "seconds": time.perf_counter() - start,
            }
        figures = in_process(index, target)
    figures["times"]["Whole process, against Rscript"] = (whole[0][0], whole[1][0])
    figures |= {
        "megabytes": {"python": whole[0][1][0], "r": whole[1][1][0]},
        "large_targets": large,
    }
    figures["versions"] = {
        "python": platform.python_version(),
        "machine": platform.machine(),
    } | r_versions()
    table = [
        [name, f"{ours:.4f}", f"{theirs:.2f}", f"{theirs / ours:.1f}"]
        for name, (ours, theirs) in figures["times"].items()
    ]
    report = as_text(
        [
            Grid(["Task", "Python (s)", "R (s)", "R / Python"], table),
            Paragraph(
                f"Lowest bulk ESS in {PYTHON_RUNS} runs: {figures['lowest_bulk_ess']:.0f} of 1000. "
                f"R's sampling alone: {figures['r_sampling_seconds']:.2f} s. Peak memory of the "
                f"whole process: Python {whole[0][1][0]:.0f} MB, R {whole[1][1][0]:.0f} MB."
            ),
            Grid(
                ["Target rows", "Whole process (s)", "Peak MB"],
                [
                    [f"{rows:,}", f"{x['seconds']:.1f}", f"{x['megabytes']:.0f}"]
                    for rows, x in large.items()
                ],
            ),
        ]
    )
    click.echo(json.dumps(figures, indent=2) if as_json else report)


if __name__ == "__main__":
    main()
