"""The posterior and the priors as tables."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymim.models.design import penalized_columns
from pymim.models.first_stage import FirstStage
from pymim.models.sampling.posterior import Posterior
from pymim.support.arrays import Array
from pymim.support.serialization import optional


@dataclass(frozen=True)
class ParameterSummary:
    name: str
    mean: float
    sd: float
    rhat: float | None = optional()
    ess_bulk: float | None = optional()
    ess_tail: float | None = optional()


@dataclass(frozen=True)
class PriorSummary:
    name: str
    distribution: str
    location: float
    scale: float | None
    df: float | None


def _named_draws(first_stage: FirstStage, posterior: Posterior) -> dict[str, Array]:
    draws = dict(zip(first_stage.parameter_names, posterior.draws.T, strict=True))
    if posterior.correlation is not None:
        outcomes = enumerate(outcome.name for outcome in first_stage.trial.outcomes)
        for (i, first), (j, second) in itertools.combinations(outcomes, 2):
            draws[f"correlation({first}, {second})"] = posterior.correlation[:, i, j]
    return draws


def draws_frame(first_stage: FirstStage, posterior: Posterior) -> pd.DataFrame:
    return pd.DataFrame(_named_draws(first_stage, posterior))


def parameter_table(first_stage: FirstStage, posterior: Posterior) -> tuple[ParameterSummary, ...]:
    diagnostics = vars(posterior.convergence) if posterior.convergence else {}
    return tuple(
        ParameterSummary(
            name,
            float(draws.mean()),
            float(draws.std(ddof=1)),
            **{measure: float(values[at]) for measure, values in diagnostics.items()},
        )
        for at, (name, draws) in enumerate(_named_draws(first_stage, posterior).items())
    )


def prior_table(first_stage: FirstStage) -> tuple[PriorSummary, ...]:
    """An intercept's prior is for the linear predictor at the means of the design's columns.

    A "normal-qr" prior is for a coefficient of the orthonormalized design. A "normal-exponential"
    one is normal(0, tau), where tau is exponential with the scale shown.
    """
    priors = [p for r in first_stage.regressions for p in (*r.priors, *r.aux_priors)]
    renamed: dict[str, str] = {}
    for r in first_stage.regressions:
        names, rotated = r.parameter_names, r.default_slopes.tolist() if r.has_qr_priors else []
        renamed |= {names[at]: "normal-exponential" for at in penalized_columns(r.encoding)}
        renamed |= {names[at]: "normal-qr" for at in rotated}
    return tuple(
        PriorSummary(name, renamed.get(name, p.distribution), p.location, p.scale, p.df)
        for name, p in zip(first_stage.parameter_names, priors, strict=True)
    )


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
