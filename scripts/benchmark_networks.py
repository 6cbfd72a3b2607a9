"""Times networks of more and more studies against the paper's logistic fit, on one core.

Given a folder with multinma's psoriasis and myeloma examples as CSV files, it times those too.
"""

import os
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pymim
from pymim.evidence.studies.networks import network_case
from pymim.report.blocks import TextTable, as_text
from pymim.support.progress import hidden_progress

RUNS = 3
Analysis = Callable[..., pymim.Result]


def seconds(analysis: Analysis, runs: int = RUNS) -> float:
    """The median, after a run that only warms up."""
    times = []
    for seed in range(runs + 1):
        start = time.perf_counter()
        analysis(M=1000, seed=seed)
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


def examples(folder: Path) -> Iterator[tuple[str, Analysis]]:
    published = pd.read_csv(folder / "psoriasis_published.csv")
    yield "Psoriasis", partial(
        pymim.mim, "pasi75 ~ arm * (durnpso + prevsys + bsa + weight + psa)",
        folder / "psoriasis_patients.csv", "arm", subset="grepl('UNCOVER', study)",
        study_id="study", network=published[published["study"] == "FIXTURE"], link="probit",
        shared_modifiers="IXE_Q2W,IXE_Q4W,SEC_150,SEC_300", missing="drop",
    )  # fmt: skip
    yield "Myeloma", partial(
        pymim.mim, "Surv(time, event) ~ arm * (age + iss_stage3 + response_cr_vgpr + male)",
        folder / "myeloma_patients.csv", "arm", study_id="study",
        network=folder / "myeloma_published.csv", shared_modifiers="Len,Thal",
        comparator_data=folder / "myeloma_reconstructed.csv", target_study="Morgan2012",
    )  # fmt: skip


def simulated() -> Iterator[tuple[str, Analysis]]:
    for endpoint in ("binary", "survival"):
        for copies in (1, 5, 24):
            case = network_case(np.random.default_rng(1), endpoint, copies=copies)
            analysis = partial(pymim.mim, case.formula, case.index, "arm", **case.options)
            yield f"{endpoint.capitalize()}, {3 + 2 * copies} studies", analysis


def main() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    trial, target = pymim.example_data()
    unit = seconds(partial(pymim.mim, "y ~ trt * (x1 + x2)", trial, "trt", target), 21)
    rows = [["The paper's logistic fit", f"{unit:.3f}", "1"]]
    for name, analysis in (*(examples(Path(sys.argv[1])) if sys.argv[1:] else ()), *simulated()):
        taken = seconds(analysis)
        rows.append([name, f"{taken:.2f}", f"{taken / unit:.0f}"])
    print(as_text([TextTable(["Analysis", "Seconds", "Ratio"], rows)]))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"), hidden_progress():
        main()
