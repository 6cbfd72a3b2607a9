"""Covariates measured with error: the density against R's, and the bias that is removed."""

from dataclasses import replace

import numpy as np

from pymim.crosscheck.compare import judge, live_answer
from pymim.dossier.evidence import SEED, Context, Evidence, Validation, holds, within
from pymim.dossier.remedy_verdict import judge_remedy, remedy_table
from pymim.report.blocks import Paragraph
from pymim.stages.effects import critical_value
from pymim.studies.noisy_covariates import ERROR_SD, NOISY_MODIFIER, exact_fit, noisy_case
from pymim.studies.replicating import analyse_case
from pymim.support.randomness import Stream, generator

# Each runs NUTS. With 100, intervals that cover 94% would miss the bar of 90% in 4% of runs.
_REPLICATES = 400
_TARGET_SD = 0.25
_PRIORS = "A posterior and a likelihood differ a little in 300 patients."
_DENSITIES = {"log posterior", "log posterior of the target's covariates"}


def _against_r(context: Context) -> Evidence:
    """With gaps too, since a row may then have no measurement, or several versions."""
    rng = generator(SEED, Stream.DATA)
    case = noisy_case(rng, size=160)
    index, target = case.index, case.options["target"]
    for name in ("x", "z"):
        index[name] = index[name].mask(rng.random(len(index)) < 0.05)
    target["x"] += rng.normal(0, _TARGET_SD, len(target))
    python = analyse_case(
        case,
        measurement_error={"x": ERROR_SD},
        target_measurement_error={"x": _TARGET_SD},
        missing="impute",
        M=300,
        seed=SEED,
    )
    checks = judge(python, live_answer(python), "live").checks
    compared = {check.name for check in checks} >= _DENSITIES
    return Evidence([*checks, holds("both densities compared", compared, True)], "live")


def _study(context: Context) -> Evidence:
    """Coverage is a blunt test, so each result is also held to the exact likelihood's."""
    table = remedy_table(NOISY_MODIFIER, _REPLICATES, context)
    mended, evidence = table[table["analysis"] == "mended"], judge_remedy(table)
    cases = (NOISY_MODIFIER.data_set(SEED, replicate) for replicate in mended["replicate"])
    estimates, errors = np.array(list(map(exact_fit, cases))).T
    shift = np.mean((mended["estimate"] - estimates) / errors)
    ratio = np.mean(np.sqrt(mended["variance"]) / errors)
    paired = [
        within("mean shift from the exact fit, in SEs", shift, 0, 0.1, _PRIORS),
        within("mean SE over the exact fit's", ratio, 1, 0.05, _PRIORS),
    ]
    covered = np.abs(estimates - mended["truth"]) < critical_value(0.95, None) * errors
    words = (
        f"On the same data sets, the exact likelihood's intervals cover {covered.mean():.1%}. On "
        f"average, pymim's estimates differ from its by {shift:.3f} SEs (0.1 is allowed), and its "
        f"SEs are {ratio:.3f} times as large (0.95 to 1.05)."
    )
    return replace(
        evidence,
        comparisons=evidence.comparisons + paired,
        blocks=[*evidence.blocks, Paragraph(words)],
    )


VALIDATIONS = [
    Validation(
        "r.measurement-error",
        "Measurement error in the trial and the target, on Python's draws",
        _against_r,
        needs_r=True,
    ),
    Validation(
        "study.measurement-error",
        "A noisy effect modifier, with and without its correction",
        _study,
        level="full",
        uses_all_cores=True,
    ),
]
