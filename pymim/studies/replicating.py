"""Analyses the simulations' data sets, one or many."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from pymim import draw_counts, engine
from pymim.api.result import Result
from pymim.api.whole_analysis import solve
from pymim.stages.effects import Effects
from pymim.studies.cases import Case
from pymim.studies.replicate import Row
from pymim.support.progress import hidden_progress, progress_bar
from pymim.support.workers import run_tasks


def analyse_case(case: Case, **options: Any) -> Result:
    """With a fixed number of draws, whether or not it was given."""
    problem = engine.read_problem(case.formula, case.index, "trt", **case.options | options)
    with hidden_progress():
        return Result.of(solve(problem))


def case_effects(case: Case, **options: Any) -> Effects:
    """An analysis's leading effects, without the time that its model checks would take."""
    problem = engine.read_problem(case.formula, case.index, "trt", **case.options | options)
    with hidden_progress():
        if problem.spec.target_mcse:
            findings = draw_counts.run_to_precision(problem, engine.run)
            return findings.indirect or findings
        return engine.leading_effects(problem, engine.estimate_alone(problem))


def replicate_table(
    run: Callable[[tuple[str, int, int]], list[Row]],
    names: list[str],
    replicates: range,
    jobs: int | None,
    seed: int,
) -> pd.DataFrame:
    """`run` takes a design's name, a replicate's number and the seed."""
    tasks = [(name, replicate, seed) for replicate in replicates for name in names]
    rows: list[Row] = []
    with progress_bar("Simulating", len(tasks)) as advance:
        for finished in run_tasks(run, tasks, jobs):
            rows += finished
            advance(1)
    return pd.DataFrame(
        sorted(rows, key=lambda row: (names.index(row["design"]), row["replicate"]))
    )
