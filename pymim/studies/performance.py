"""Performance measures with their Monte Carlo standard errors (Morris, White and Crowther 2019)."""

import math
from typing import Any

import numpy as np
import pandas as pd

MEASURES = ("bias", "ese", "mse", "coverage", "model_se", "se_ratio")


def covers(rows: pd.DataFrame) -> pd.Series:
    """False for a failed replicate."""
    return (rows["conf_low"] <= rows["truth"]) & (rows["truth"] <= rows["conf_high"])


def measure(rows: pd.DataFrame) -> dict[str, Any]:
    """Of one method in one scenario. Measures are over the replicates that did not fail."""
    good = rows[rows["estimate"].notna()]
    count = len(good)
    counts = {
        "replicates": len(rows),
        "failures": len(rows) - count,
        "truth": float(
            rows["truth"].mean() if rows["truth"].nunique() > 1 else rows["truth"].iloc[0]
        ),
        "coverage_counting_failures": float(covers(rows).mean()),
    }
    if count < 2:
        return counts | {name + suffix: None for name in MEASURES for suffix in ("", "_mcse")}
    errors, variances = (
        (good["estimate"] - good["truth"]).to_numpy(float),
        good["variance"].to_numpy(float),
    )
    ese, coverage, model_se = errors.std(ddof=1), covers(good).mean(), math.sqrt(variances.mean())
    model_se_mcse = variances.std(ddof=1) / (2 * model_se * math.sqrt(count))
    ese_mcse = ese / math.sqrt(2 * (count - 1))
    pairs = {
        "bias": (errors.mean(), ese / math.sqrt(count)),
        "ese": (ese, ese_mcse),
        "mse": (np.mean(errors**2), np.std(errors**2, ddof=1) / math.sqrt(count)),
        "coverage": (coverage, math.sqrt(coverage * (1 - coverage) / count)),
        "model_se": (model_se, model_se_mcse),
        "se_ratio": (
            model_se / ese,
            model_se / ese * math.hypot(model_se_mcse / model_se, ese_mcse / ese),
        ),
    }
    return counts | {
        name + suffix: float(value)
        for name, pair in pairs.items()
        for suffix, value in zip(("", "_mcse"), pair, strict=True)
    }


def performance_rows(replicates: pd.DataFrame) -> list[dict[str, Any]]:
    keys = ["scenario", "method", "engine", "source"]
    return [
        dict(zip(keys, labels, strict=True)) | measure(rows)
        for labels, rows in replicates.groupby(keys, sort=False)
    ]
