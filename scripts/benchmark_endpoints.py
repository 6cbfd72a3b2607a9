"""Times ordinal outcomes and competing risks at the paper's size, each against its counterpart."""

import itertools
import os
import statistics
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import pymim
from pymim.report.blocks import TextTable, as_text
from pymim.support.progress import hidden_progress

RUNS = 9
METHODS = ("mim", "bayes", "bootstrap", "delta", "dr", "maic")
# For each pair: the counterpart's outcome and options, and then the new one's.
PAIRS: dict[str, list[tuple[str, dict[str, Any]]]] = {
    "Ordinal": [("y", {}), ("grade", {"family": "ordinal"})],
    "Competing risks": [
        ("Surv(time, status == 1)", {"scale": "survival"}),
        ("Surv(time, factor(status))", {"event": 1}),
    ],
}
SLOWEST = [{"link": "probit"}, {"family": "lognormal"}]  # of the models for each pair


def example() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The paper's trial and target, with six categories, and two causes."""
    (trial, target), rng = pymim.example_data(), np.random.default_rng(1)
    eta = 0.7 * (trial["x1"] + trial["x2"]) - trial["trt"] * (0.8 + 0.3 * trial["x1"])
    grade = np.digitize(eta + rng.logistic(size=len(trial)), [-1.5, -0.5, 0.2, 1, 2])
    means = np.exp(-0.7 * eta), 2 * np.exp(-0.3 * trial["x2"])
    times = np.array([rng.uniform(1, 4, len(trial)), *map(rng.exponential, means)])
    return trial.assign(grade=grade, time=times.min(axis=0), status=times.argmin(axis=0)), target


def main() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    (trial, target), rows = example(), []

    def seconds(outcome: str, **options: Any) -> float:
        start = time.perf_counter()
        pymim.mim(f"{outcome} ~ trt * (x1 + x2)", trial, "trt", target, M=1000, **options)
        return time.perf_counter() - start

    for is_default, method in itertools.product((True, False), METHODS):
        if method == "maic" and not is_default:
            continue  # it has no outcome model
        rows.append([method if is_default else f"{method}, probit or log-normal"])
        for pair, slowest in zip(PAIRS.values(), SLOWEST, strict=True):
            options = {"method": method} | ({} if is_default else slowest)
            # The two take turns, and the first round only warms up.
            rounds = [
                [seconds(outcome, seed=seed, **options, **own) for outcome, own in pair]
                for seed in range(RUNS + 1)
            ]
            plain, new = map(statistics.median, zip(*rounds[1:], strict=True))
            rows[-1] += [f"{plain:.3f}", f"{new:.3f} ({new / plain:.1f})"]
    titles = ["Method", "Binary (s)", "Ordinal (s)", "One event (s)", "Competing risks (s)"]
    print(as_text([TextTable(titles, rows)]))
    print("In parentheses: the ratio to the column before.")


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"), hidden_progress():
        main()
