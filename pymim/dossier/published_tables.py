"""Targets known only by a publication's table: how it is read, and what is built from it."""

import math
from typing import SupportsFloat

import numpy as np
import pandas as pd

from pymim import engine
from pymim.crosscheck.checks import Check, exact
from pymim.dossier.evidence import SEED, Context, Evidence, Validation, holds, within
from pymim.errors import InputError
from pymim.language.values import as_factor, raw
from pymim.studies.replicate import Row
from pymim.studies.replicating import replicate_table
from pymim.support.randomness import Stream, generator

_LEAST_COVERAGE = 0.92
_SHAPES = {"default": {}, "normal": {"marginals": {"x": "normal"}}}
_PRINTED = [
    ("Age, years", "", ""),
    ("  Mean (SD)", "50.0 (8.0)", "54.0 (10.0)"),
    ("  ≥ 65", "4 (4%)", "36 (12%)"),
    ("Male, n (%)", "70 (70%)", "150 (50%)"),
    ("Duration, median (IQR)†", "6.0 (4.0–9.0)", "8.0 (5.0–13.0)"),
    ("Region", "", ""),
    ("  Asia", "30 (30)", "60 (20)"),
    ("  Europe", "60 (60)", "210 (70)"),
    ("  Missing", "10 (10)", "30 (10)"),
]


def _log_moments(mean: float, sd: float) -> tuple[float, float]:
    variance = math.log1p((sd / mean) ** 2)
    return math.log(mean) - variance / 2, math.sqrt(variance)


def _skewed_replicate(task: tuple[str, int, int]) -> list[Row]:
    """The effect is 0.5, and 1 more where x is over 8. Both shapes get the same trial."""
    shape, replicate, seed = task
    rng, trt = generator(seed, Stream.DATA, replicate), np.arange(600) % 2
    x = rng.lognormal(*_log_moments(9, 5), len(trt))
    y = 0.5 * trt + (0.5 + trt) * (x > 8) + rng.standard_normal(len(trt))
    centre, spread = _log_moments(10, 6)
    truth = 0.5 + math.erfc((math.log(8) - centre) / spread / math.sqrt(2)) / 2
    problem = engine.read_problem(
        "y ~ trt * I(x > 8)",
        pd.DataFrame({"y": y, "trt": trt, "x": x}),
        "trt",
        target_summary={"variable": ["x"], "mean": [10], "sd": [6]},
        method="delta",
        **_SHAPES[shape],
    )
    effect = engine.estimate_alone(problem).table.effect
    covered = effect.conf_low <= truth <= effect.conf_high
    error = effect.estimate - truth
    return [{"design": shape, "replicate": replicate, "covered": covered, "error": error}]


def _skewed_summary(context: Context) -> Evidence:
    count = context.replicates(quick=300)
    table = replicate_table(
        _skewed_replicate, list(_SHAPES), range(1, count + 1), context.jobs, SEED
    )
    means = table.groupby("design")[["covered", "error"]].mean()

    def coverage(shape: str, name: str, suffices: bool) -> Check:
        share = float(means["covered"][shape])
        reason = f"{'At least' if suffices else 'Under'} {_LEAST_COVERAGE:.0%}, in {count} trials."
        passed = (share >= _LEAST_COVERAGE) == suffices
        return Check(name, "statistical", share, _LEAST_COVERAGE, 0.0, passed, reason)

    return Evidence(
        [
            coverage("default", "coverage with the default shape", True),
            coverage("normal", "control: coverage with a normal shape", False),
        ],
        data=means.reset_index().to_dict("records"),
    )


def _printed_table(context: Context) -> Evidence:
    rng, size = generator(SEED, Stream.DATA), 400
    index = pd.DataFrame(
        {
            "y": rng.standard_normal(size),
            "trt": np.arange(size) % 2,
            "AGE": rng.normal(55, 9, size),
            "SEX": rng.choice(["F", "M"], size),
            "DUR": rng.lognormal(1.8, 0.6, size),
            "REGION": rng.choice(["Asia", "Europe"], size),
        }
    )
    target = engine.read_problem(
        "y ~ trt * (AGE + SEX + DUR + REGION)",
        index,
        "trt",
        target_summary=pd.DataFrame(_PRINTED, columns=["", "B (N=100)", "Placebo (N=300)"]),
        target_names={"Duration": "DUR"},
    ).target
    age, duration = raw(target.columns["AGE"]), raw(target.columns["DUR"])

    def share(name: str, level: str) -> float:
        factor = as_factor(target.columns[name])
        return float(np.mean(factor.codes == factor.levels.index(level)))

    # Each arm's squares about its own mean, and those of the arms' means about 53.
    sd = math.sqrt((99 * 8**2 + 299 * 10**2 + 100 * 3**2 + 300 * 1**2) / 399)
    by_hand: dict[str, tuple[SupportsFloat, float]] = {
        "mean age": (age.mean(), (100 * 50 + 300 * 54) / 400),
        "sd of age": (age.std(), sd),
        "share aged 65 or more": (np.mean(age >= 65), 40 / 400),
        "share male": (share("SEX", "M"), 220 / 400),
        "share in Asia, of those with a region": (share("REGION", "Asia"), 90 / 360),
        "lower quartile of duration": (np.quantile(duration, 0.25), (4 + 3 * 5) / 4),
        "median duration": (np.median(duration), (6 + 3 * 8) / 4),
        "upper quartile of duration": (np.quantile(duration, 0.75), (9 + 3 * 13) / 4),
    }
    return Evidence(
        [
            *(
                within(name, float(built), value, 0.002 * value, "A five-hundredth of the value.")
                for name, (built, value) in by_hand.items()
            ),
            exact("people", target.people_per_row * len(target), 400),
            holds("every duration is positive", bool(duration.min() > 0), True),
            holds("cells repeated, with both Ns", len(target.as_read), 16),
        ]
    )


def _inconsistent_tables(context: Context) -> Evidence:
    """Each table has 60 of 200 patients with diabetes, or a fault that must stop it being read."""
    index = pd.DataFrame({"y": np.sin(np.arange(60)), "trt": [0, 1] * 30, "DIAB": list("NNY") * 20})

    def share(*rows: tuple[str, ...], headers: tuple[str, ...] = ("B (N=200)",)) -> float | None:
        table = pd.DataFrame(rows, columns=["", *headers])
        try:
            target = engine.read_problem(
                "y ~ trt * DIAB", index, "trt", target_summary=table
            ).target
        except InputError:
            return None
        return round(target.summary_fit[1]["published"], 9)

    heading, yes = ("Diab", ""), ("Y", "60 (30%)")
    subgroup = ("B (N=200)", "B, PD-L1+ (N=80)")
    crossed = ("B early (N=200)", "B late (N=80)", "C early (N=200)", "C late (N=80)")
    found = {
        "a level called N": share(heading, ("n", "200"), yes, ("N", "140 (70%)")),
        "a level in the label": share(("DIAB = N (%)", "140 (70.0)")),
        "levels between slashes": share(("Diab, no/yes", "140/60")),
        "a subgroup's column": share(("Diab", "60 (30)", "60 (75)"), headers=subgroup),
    }
    refused = {
        "a wrong percentage": share(("Diab", "60 (40%)")),
        "levels that fall short": share(heading, yes, ("N", "100 (50%)")),
        "columns that may overlap": share(("Diab", *["60 (30)", "60 (75)"] * 2), headers=crossed),
    }
    return Evidence(
        [holds(f"{name} is read", x, 0.3) for name, x in found.items()]
        + [holds(f"a table with {name} is refused", x is None, True) for name, x in refused.items()]
    )


VALIDATIONS = [
    Validation(
        "analysis.table-checks",
        "A printed table is read only if its numbers add up",
        _inconsistent_tables,
    ),
    Validation("analysis.printed-table", "A printed baseline table, by hand", _printed_table),
    Validation(
        "study.skewed-summary",
        "Coverage with a skewed covariate known by its mean and sd",
        _skewed_summary,
        uses_all_cores=True,
    ),
]
