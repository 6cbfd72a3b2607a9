"""Conditional means from a first stage of the user's own, such as BART or a Gaussian process."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymim.errors import InputError
from pymim.model.newton import posterior_mode
from pymim.models.regression import Regression
from pymim.problem import Problem
from pymim.reading.expressions.values import Columns, take
from pymim.reading.table import as_series
from pymim.stages.prediction import Predictor, RowsDesign
from pymim.support.arrays import Array

MeansFunction = Callable[[pd.DataFrame, Any], Any]  # target rows and an arm, to (draws, rows)


@dataclass(frozen=True, eq=False)
class OwnPredictor(Predictor):
    """Its draws give only a dispersion. That sets the synthesis noise, which pooling removes."""

    given: tuple[Array, ...] = ()  # for each arm, (draws, rows)

    @property
    def _is_plainly_logistic(self) -> bool:
        return False

    def _means(self, predictors: list[Callable[[slice], Array]], draws: slice) -> list[Array]:
        return [means(draws) for means in predictors]

    def _linear_predictor(
        self, regression: Regression, whitened: Array, design: RowsDesign,
        columns: Columns, rows: Array, arm: int, dtype: type,
    ) -> Callable[[slice], Array]:  # fmt: skip
        return lambda draws: np.ascontiguousarray(self.given[arm][draws][:, rows], dtype)


def _checked(answer: Any, problem: Problem, arm: str) -> Array:
    means, family = np.asarray(answer, dtype=float), problem.trial.outcomes[0].family
    if means.ndim != 2 or len(means) < 2 or means.shape[1] != len(problem.target):
        raise InputError(
            f"For arm {arm!r}, your model gave the shape {means.shape}. Return (draws, "
            f"{len(problem.target)}), with a column for each target row."
        )
    low, high = -np.inf if family.is_signed else 0, 1 if family.is_binary else np.inf
    if not (np.isfinite(means) & (low <= means) & (means <= high)).all():
        raise InputError(
            f"For arm {arm!r}, your model gave values that a {family.name} mean cannot have. "
            "Return means on the outcome's scale, not linear predictors."
        )
    return means


def own_predictor(function: MeansFunction, problem: Problem) -> OwnPredictor:
    trial, target = problem.trial, problem.target
    if trial.grid or not problem.first_stage.is_plain or target.accounting["imputed"]:
        raise InputError(
            "A model of your own is built for one complete outcome that is not a Surv(). Use "
            "fit_outcome_model()."
        )
    rows = pd.DataFrame(
        {name: as_series(column) for name, column in target.columns.items()}, range(len(target))
    )

    def means(at: int) -> Array:
        arm = as_series(take(trial.arm_values, np.full(len(rows), at)))
        answer = function(rows.assign(**{trial.treatment: arm}), arm.iloc[0])
        return _checked(answer, problem, trial.arms[at])

    given = tuple(map(means, range(len(trial.arms))))
    # Fresh draws in each call would lose the arms' covariance, and so misstate the variance.
    if len(set(map(len, given))) > 1 or not np.allclose(means(0), given[0]):
        raise InputError(
            "Your model must use the same posterior draws, in the same order, in every call. Draw "
            "them once, outside the function."
        )
    modes = [(r, posterior_mode(r)) for r in problem.first_stage.regressions]
    point = np.concatenate([np.append(r.basis @ mode.whitened, mode.aux) for r, mode in modes])
    first_stage = problem.first_stage.with_settings(syntheses=len(given[0]))
    return OwnPredictor(first_stage, target, np.tile(point, (len(given[0]), 1)), given=given)
