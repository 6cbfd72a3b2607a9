"""Hands Python's draws to R, for a model that stan_glm cannot fit."""

from typing import Any

import numpy as np

from pymim.bridge.engine import Answer, call_job
from pymim.bridge.request import check_r_can_hold, r_request, r_table
from pymim.estimators.base import Estimation
from pymim.estimators.bayesian import BayesianEstimation
from pymim.models.sampling.imputed import Imputed
from pymim.reading.expressions.values import Columns, Factor, raw
from pymim.support.arrays import Array

_CHECKED_DRAWS = 12  # R integrates each row of a joint model adaptively, which is slow


def checked_draws(count: int) -> Array:
    """The positions, among the M draws, at which R works out the log posterior."""
    return np.unique(np.linspace(0, count - 1, _CHECKED_DRAWS).astype(int))


def _imputed(imputed: Imputed | None, columns: Columns) -> dict[str, Any] | None:
    if imputed is None:
        return None
    model = imputed.model
    columns = model.columns if model else columns

    def in_r(values: dict[str, Array]) -> dict[str, Array]:
        """R numbers a factor's levels from one."""
        return {
            name: own + 1 if isinstance(columns[name], Factor) else own
            for name, own in values.items()
            if name in columns
        }

    request: dict[str, Any] = {"rows": imputed.rows + 1, "values": in_r(imputed.values)}
    if model is None:
        return request
    return request | {
        "table": r_table(columns, len(raw(next(iter(columns.values()))))),
        "levels": in_r(model.levels),
        "logged": model.logged,
        "errors": model.errors or None,
        "parameters": model.parameters,
    }


def ask_with_draws(python: Estimation) -> Answer:
    problem = python.resolved_problem
    check_r_can_hold(problem)
    first_stage, outcomes = problem.first_stage, range(len(problem.trial.outcomes))
    each = [r_request(problem, outcome) for outcome in outcomes]
    request: dict[str, Any] = {"outcomes": each, "method": each[0]["method"]}
    if not isinstance(python, BayesianEstimation):
        return call_job("given_draws", request)
    blocks = list(
        zip(first_stage.regressions, first_stage.by_regression(python.posterior.draws), strict=True)
    )
    chains = first_stage.by_regression(np.concatenate(python.posterior.chains))
    request |= {
        "draws": [[own for r, own in blocks if r.outcome == outcome] for outcome in outcomes],
        "checked": checked_draws(len(python.model)) + 1,
        "chains": chains if first_stage.is_plain else None,
        "correlation": python.model.correlation,
        "fitted": problem.trial.fitted + 1,
        "imputed": _imputed(python.posterior.imputed, problem.trial.columns),
        "target_imputed": _imputed(python.model.imputed, problem.target.columns),
    }
    return call_job("given_draws", request)
