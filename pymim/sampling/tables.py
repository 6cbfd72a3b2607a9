"""The posterior and the priors as tables."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from pymim.models.design import penalized_columns
from pymim.models.sampling.posterior import Posterior
from pymim.problem import FirstStage
from pymim.support.arrays import Array


def _named_draws(first_stage: FirstStage, posterior: Posterior) -> dict[str, Array]:
    draws = dict(zip(first_stage.parameter_names, posterior.draws.T, strict=True))
    if posterior.correlation is not None:
        outcomes = enumerate(outcome.name for outcome in first_stage.trial.outcomes)
        for (i, first), (j, second) in itertools.combinations(outcomes, 2):
            draws[f"correlation({first}, {second})"] = posterior.correlation[:, i, j]
    return draws


def draws_frame(first_stage: FirstStage, posterior: Posterior) -> pd.DataFrame:
    return pd.DataFrame(_named_draws(first_stage, posterior))


def parameter_table(first_stage: FirstStage, posterior: Posterior) -> list[dict[str, Any]]:
    rows = [
        {"name": name, "mean": float(draws.mean()), "sd": float(draws.std(ddof=1))}
        for name, draws in _named_draws(first_stage, posterior).items()
    ]
    for measure, values in vars(posterior.convergence).items() if posterior.convergence else ():
        for row, value in zip(rows, values.tolist(), strict=True):
            row[measure] = value
    return rows


def prior_table(first_stage: FirstStage) -> list[dict[str, Any]]:
    """An intercept's prior is for the linear predictor at the means of the design's columns.

    A "normal-qr" prior is for a coefficient of the orthonormalized design. A "normal-exponential"
    one is normal(0, tau), where tau is exponential with the scale shown.
    """
    priors = [p for r in first_stage.regressions for p in (*r.priors, *r.aux_priors)]
    special: dict[str, str] = {}
    for r in first_stage.regressions:
        names, rotated = r.parameter_names, r.default_slopes.tolist() if r.has_qr_priors else []
        special |= {names[at]: "normal-exponential" for at in penalized_columns(r.encoding)}
        special |= {names[at]: "normal-qr" for at in rotated}
    return [
        {
            "name": name,
            "distribution": special.get(name, p.distribution),
            "location": p.location,
            "scale": p.scale,
            "df": p.df,
        }
        for name, p in zip(first_stage.parameter_names, priors, strict=True)
    ]


def baseline_table(first_stage: FirstStage) -> list[dict[str, Any]]:
    """What each survival regression took from the data, which its parameters are relative to."""
    trial, rows = first_stage.trial, []
    for regression in first_stage.regressions if trial.grid else ():
        arm, events = trial.arm[regression.rows], regression.y[:, 1]
        parts = {regression.label: (regression.arms[0], events.sum())}
        if first_stage.spec.arm_models == "baselines":
            parts = {trial.arm_name(at): (at, events[arm == at].sum()) for at in regression.arms}
        for name, (at, count) in parts.items():
            kind = regression.survival.in_arm(at)
            rows.append(
                {
                    "name": name,
                    "events": int(count),
                    "knots": kind.knots.tolist(),
                    "unit": kind.unit,
                }
            )
    return rows


def to_arviz(first_stage: FirstStage, posterior: Posterior) -> Any:
    import arviz

    names = list(_named_draws(first_stage, posterior))
    # A slash would start a group in the netCDF format and in xarray's trees.
    variables = dict(
        zip(
            (x.replace("/", "∕") for x in names),
            np.moveaxis(posterior.all_chains, 2, 0),
            strict=True,
        )
    )
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=variables)
    return arviz.from_dict({"posterior": variables})
