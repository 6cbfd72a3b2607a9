"""A trial whose effect modifier is measured with error, and a target far from it."""

from typing import Any

import pandas as pd

from pymim.stages.effects import Effects
from pymim.studies.cases import Case, Rng, analyse_case, patients
from pymim.studies.remedies import Remedy

ERROR_SD = 0.6  # beside a true SD of 1, so that slopes shrink by 26%


def noisy_case(rng: Rng, size: int = 300) -> Case:
    """The effect is 0.5 + x, and the target's x, which is exact, is 1.5 SDs above the trial's."""
    index, target = patients(rng, size), patients(rng, 100)
    target["x"] = 1.5 + 0.5 * target["x"]
    index["trt"] = pd.Series(range(size)) % 2
    mean = 0.4 * index["z"] + index["trt"] * (0.5 + index["x"])
    index["y"] = rng.normal(mean, 1)
    index["x"] += rng.normal(0, ERROR_SD, size)
    return Case(index, [0.5 + target["x"].mean()], {"target": target, "family": "gaussian"})


def _analyse(case: Case, seed: int, **options: Any) -> Effects:
    return analyse_case(case, method="bayes", M=500, seed=seed, **options)


def _corrected(case: Case, seed: int) -> Effects:
    return _analyse(case, seed, measurement_error={"x": ERROR_SD})


NOISY_MODIFIER = Remedy("A noisy effect modifier", noisy_case, _analyse, _corrected)
