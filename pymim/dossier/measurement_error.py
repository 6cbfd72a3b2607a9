"""Covariates measured with error: the density against R's, and the bias that is removed."""

from pymim.crosscheck.compare import judge, live_answer
from pymim.dossier.evidence import SEED, Context, Evidence, Validation, holds
from pymim.dossier.remedy_verdict import judge_remedy
from pymim.studies.cases import analyse_case
from pymim.studies.noisy_covariates import ERROR_SD, NOISY_MODIFIER, noisy_case
from pymim.support.randomness import Stream, generator

_REPLICATES = 100  # each runs NUTS
_TARGET_SD = 0.25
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
    return judge_remedy(NOISY_MODIFIER, _REPLICATES, context)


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
