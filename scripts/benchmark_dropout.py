"""Times 1000 imputations of 1000 patients at six visits, against the same fit to complete data."""

import os
import statistics
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import pymim
from pymim.evidence.studies.dropout_trials import subjects
from pymim.report.blocks import TextTable, as_text
from pymim.support.progress import hidden_progress

PATIENTS, VISITS, RUNS = 1000, 6, 7
FORMULA = "CHG ~ TRT01P + BASE + AGE"
GRID = {"Active": list(range(10)), "Placebo": [-x for x in range(10)]}


def trial() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The complete last visit; and all visits, less 30% who drop out and 3% that are missed."""
    rng = np.random.default_rng(1)
    patients = subjects(rng, PATIENTS)
    steps = rng.normal(0, 2.5, (PATIENTS, VISITS)) - 0.5 * (patients[["TRT01P"]] == "Active").values
    rows = patients.loc[patients.index.repeat(VISITS)].assign(
        VISIT=np.tile(np.arange(VISITS), PATIENTS), CHG=steps.cumsum(axis=1).ravel()
    )
    attended = np.repeat(rng.geometric(0.07, PATIENTS), VISITS)
    is_kept = (rows["VISIT"] < attended) & (rng.random(len(rows)) > 0.03)
    return rows[rows["VISIT"] == VISITS - 1], rows[is_kept]


def seconds(index: pd.DataFrame, **options: Any) -> float:
    """With every figure of the report, such as the means at each visit."""
    start = time.perf_counter()
    pymim.mim(FORMULA, index, "TRT01P", M=1000, seed=1, **options).to_dict()
    return time.perf_counter() - start


def main() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    complete, visits = trial()
    imputing = {"visit": "VISIT", "missing_outcomes": "jump-to-reference"}
    tasks: list[tuple[pd.DataFrame, dict[str, Any]]] = [
        (complete, {}),
        (visits, imputing),
        (visits, imputing | {"shift": GRID}),
    ]
    rows = []
    for method in ("mim", "bayes", "delta"):
        # The tasks take turns, and the first round only warms up.
        rounds = [[seconds(x, method=method, **own) for x, own in tasks] for _ in range(RUNS + 1)]
        plain, imputed, grid = map(statistics.median, zip(*rounds[1:], strict=True))
        ratios = f"{imputed:.3f} ({imputed / plain:.1f})", f"{grid:.2f} ({grid / imputed:.1f})"
        rows.append([method, f"{plain:.4f}", *ratios])
    print(as_text([TextTable(["Method", "Plain (s)", "Imputed (s)", "10 x 10 grid (s)"], rows)]))
    print("In parentheses: the ratio to the column before.")


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"), hidden_progress():
        main()
