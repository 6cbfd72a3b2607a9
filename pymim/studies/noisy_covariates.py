"""A trial whose effect modifier is measured with error, and a target far from it."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from pymim.stages.effects import Effects
from pymim.studies.cases import Case, Rng, patients
from pymim.studies.remedies import Remedy
from pymim.studies.replicating import analyse_case
from pymim.support.arrays import Array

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


def exact_fit(case: Case) -> tuple[float, float]:
    """The effect and its standard error by maximum likelihood, with the true x integrated out.
    It is written without pymim's model code."""
    seen, z, trt, y = case.index[["x", "z", "trt", "y"]].to_numpy(float).T
    known = np.column_stack([np.ones(len(y)), trt, z])

    def log_likelihood(point: Array) -> float:
        slope, (noise, spread) = point[3] + point[4] * trt, np.exp(2 * point[8:])
        centre, reliability = known @ point[5:8], spread / (spread + ERROR_SD**2)
        gaps = [
            seen - centre,
            y - known @ point[:3] - slope * (centre + reliability * (seen - centre)),
        ]
        variances = [spread + ERROR_SD**2, noise + slope**2 * reliability * ERROR_SD**2]
        return (
            -sum((np.log(v) + gap**2 / v).sum() for gap, v in zip(gaps, variances, strict=True)) / 2
        )

    from statsmodels.tools.numdiff import approx_hess

    best = optimize.minimize(lambda point: -log_likelihood(point), np.zeros(10)).x
    contrast = np.zeros(10)
    contrast[[1, 4]] = 1, case.options["target"]["x"].mean()
    variance = contrast @ np.linalg.solve(-approx_hess(best, log_likelihood), contrast)
    return float(contrast @ best), float(np.sqrt(variance))
