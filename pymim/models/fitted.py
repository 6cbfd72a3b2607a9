"""Fitted models, which predict and simulate outcomes for the target's rows under an arm."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymim.errors import EstimationError, InputError
from pymim.models.first_stage import FirstStage
from pymim.models.glm import GlmFamily
from pymim.models.kernels.logistic import LogisticRisks, logistic_risks
from pymim.models.kernels.sums import product
from pymim.models.regression import Family, Regression
from pymim.models.sampling.imputed import Imputed
from pymim.populations.missing import filled
from pymim.populations.target import Target
from pymim.populations.trial import Trial
from pymim.reading.expressions.values import Columns, raw, take, take_rows, with_raw
from pymim.reading.table import as_series
from pymim.support.arrays import Array

MeansFunction = Callable[[pd.DataFrame, Any], Any]  # target rows and an arm, to (draws, rows)


@dataclass(frozen=True, eq=False)
class RowPredictions:
    """Predictions for some rows under one arm, computed on demand for a slice of the draws."""

    means: Callable[[slice], list[Array]]  # for each outcome, (draws, rows)
    risks: LogisticRisks | None = None  # a faster way to a logistic model's sums and events


class FittedModel(ABC):
    """A set of draws from an outcome model: posterior draws, bootstrap fits, or a user's own."""

    @abstractmethod
    def __len__(self) -> int:
        """The number of draws."""

    @abstractmethod
    def families(self, arm: int) -> list[Family]:
        """Each outcome's family in this arm."""

    @abstractmethod
    def aux(self, arm: int) -> list[Array]:
        """Each outcome's auxiliary parameters in this arm, (draws, parameters)."""

    @abstractmethod
    def predict(self, target: Target, rows: Array, arm: int, dtype: type) -> RowPredictions: ...

    def covariates(self, target: Target, draw: int) -> Columns:
        """The target's columns in one draw."""
        return target.columns

    def simulate(
        self, rng: np.random.Generator, arm: int, draws: slice, means: list[Array]
    ) -> list[Array]:
        """Draw each outcome from its family, given its conditional means (draws, rows)."""
        parts = zip(self.families(arm), means, self.aux(arm), strict=True)
        try:
            return [family.draw(rng, mu, aux[draws]) for family, mu, aux in parts]
        except ValueError as error:
            raise EstimationError(
                f"The model predicts a mean of {means[0].max():.3g} for a target row, too large to "
                "simulate. Check the target's units, and for covariates far outside the trial's."
            ) from error


def design_in_target(
    trial: Trial, regression: Regression, target: Target, columns: Columns, rows: Array, arm: int
) -> tuple[Array, Array]:
    """The design matrix and offset under an arm. `columns` holds these rows of the target."""
    treated = {**columns, trial.treatment: take(trial.arm_values, np.full(len(rows), arm))}

    def locate(row: int) -> str:
        return target.table.locate(rows[row])

    offset = np.zeros(len(rows))
    if target.has_offset:
        offset = regression.encoding.offset(treated, len(rows), locate)
    return regression.encoding.matrix(treated, len(rows), locate), offset


@dataclass(frozen=True, eq=False)
class RegressionModel(FittedModel):
    """The first stage's regressions, with draws of their parameters."""

    first_stage: FirstStage
    draws: Array  # (draws, parameters)
    correlation: Array | None = None  # between joint outcomes, (draws, outcomes, outcomes)
    imputed: Imputed | None = None  # draws of the target's incomplete or noisy covariates

    def __len__(self) -> int:
        return len(self.draws)

    @cached_property
    def _by_arm(self) -> list[list[tuple[Regression, Array, Array]]]:
        """For each arm and outcome: the regression, its whitened coefficients, and its aux."""
        by_arm: list[list[Any]] = [[] for _ in self.first_stage.trial.arms]
        blocks = self.first_stage.by_regression(self.draws)
        for regression, parameters in zip(self.first_stage.regressions, blocks, strict=True):
            coefficients, aux = regression.split(parameters)
            whitened = coefficients @ regression.whitening.T
            for arm in regression.arms:
                by_arm[arm].append((regression, whitened, aux))
        return by_arm

    def families(self, arm: int) -> list[Family]:
        return [regression.family.in_arm(arm) for regression, _, _ in self._by_arm[arm]]

    def aux(self, arm: int) -> list[Array]:
        return [aux for _, _, aux in self._by_arm[arm]]

    def predict(self, target: Target, rows: Array, arm: int, dtype: type) -> RowPredictions:
        columns = filled(target.columns) if self.imputed else target.columns
        incomplete = np.flatnonzero(np.isin(rows, self.imputed.rows if self.imputed else ()))
        design_of = partial(design_in_target, self.first_stage.trial, target=target, arm=arm)
        parts: list[Any] = []
        risks = None
        for regression, whitened, _ in self._by_arm[arm]:
            design, offset = design_of(regression, columns=take_rows(columns, rows), rows=rows)
            transposed = regression.basis.T @ design.T
            parts.append((regression, whitened, transposed.astype(dtype, copy=False), offset))
        is_logistic = regression.family.is_binary and regression.family.link == "logit"
        if is_logistic and len(parts) == 1 and not self.imputed:
            risks = logistic_risks(transposed, offset, whitened, dtype)

        def means(draws: slice) -> list[Array]:
            found = []
            for regression, whitened, transposed, offset in parts:
                eta = product(whitened[draws].astype(dtype), transposed)
                if offset.any():
                    eta += offset
                if len(incomplete):
                    stacked, completed = self._completed(columns, rows[incomplete], draws)
                    design = (
                        design_of(regression, columns=completed, rows=stacked)[0] @ regression.basis
                    )
                    design = design.reshape(len(eta), len(incomplete), -1)
                    eta[:, incomplete] = (
                        np.einsum("drk,dk->dr", design, whitened[draws]) + offset[incomplete]
                    )
                found.append(regression.family.mean(eta))
            return found

        return RowPredictions(means, risks)

    def _completed(self, columns: Columns, rows: Array, draws: slice) -> tuple[Array, Columns]:
        """Incomplete rows, repeated for each draw, and their columns as that draw fills them in."""
        assert self.imputed
        stacked = np.tile(rows, draws.stop - draws.start)
        completed, at = take_rows(columns, stacked), np.searchsorted(self.imputed.rows, rows)
        for name in self.imputed.values.keys() & completed.keys():
            values = self.imputed.values[name][draws][:, at]
            completed[name] = with_raw(completed[name], values.ravel())
        return stacked, completed

    def covariates(self, target: Target, draw: int) -> Columns:
        columns = dict(target.columns)
        if self.imputed:
            for name in self.imputed.values.keys() & columns.keys():
                completed = raw(columns[name]).copy()
                completed[self.imputed.rows] = self.imputed.values[name][draw]
                columns[name] = with_raw(columns[name], completed)
        return columns

    def simulate(
        self, rng: np.random.Generator, arm: int, draws: slice, means: list[Array]
    ) -> list[Array]:
        if self.correlation is None:
            return super().simulate(rng, arm, draws, means)
        # Joint outcomes have a Gaussian copula.
        root = np.linalg.cholesky(self.correlation[draws])
        latent = (root @ rng.standard_normal((*root.shape[:2], means[0].shape[1]))).swapaxes(0, 1)
        parts = zip(self.families(arm), means, self.aux(arm), latent, strict=True)
        return [
            special.ndtr(-z) < mu if family.is_binary else mu + aux[draws] * z
            for family, mu, aux, z in parts
        ]


@dataclass(frozen=True, eq=False)
class UserModel(FittedModel):
    """Conditional means from a model of the user's own, such as BART or a Gaussian process.

    Any dispersion is taken from a GLM. It affects only the synthesis noise, which pooling removes.
    """

    regression: Regression
    means: tuple[Array, ...]  # for each arm, (draws, target rows)

    def __len__(self) -> int:
        return len(self.means[0])

    def families(self, arm: int) -> list[Family]:
        return [self.regression.family]

    def aux(self, arm: int) -> list[Array]:
        return [np.broadcast_to(aux := self.regression.mode.aux, (len(self), len(aux)))]

    def predict(self, target: Target, rows: Array, arm: int, dtype: type) -> RowPredictions:
        means = self.means[arm]
        return RowPredictions(lambda draws: [np.ascontiguousarray(means[draws][:, rows], dtype)])


def user_model(function: MeansFunction, first_stage: FirstStage, target: Target) -> UserModel:
    """Call the user's function for each arm, and check what it returns."""
    trial, family = first_stage.trial, first_stage.regressions[0].family
    if not isinstance(family, GlmFamily) or not first_stage.is_plain or target.counts.imputed:
        raise InputError(
            "A model of your own is supported for one complete binary, continuous or count "
            "outcome. Use fit_outcome_model()."
        )
    columns = {name: as_series(column) for name, column in target.columns.items()}
    rows = pd.DataFrame(columns, range(len(target)))
    low, high = -np.inf if family.is_signed else 0, 1 if family.is_binary else np.inf

    def predict(at: int) -> Array:
        arm = as_series(take(trial.arm_values, np.full(len(rows), at)))
        means = np.asarray(function(rows.assign(**{trial.treatment: arm}), arm.iloc[0]), float)
        if means.ndim != 2 or len(means) < 2 or means.shape[1] != len(rows):
            raise InputError(
                f"For arm {trial.arms[at]!r}, your model gave the shape {means.shape}. Return "
                f"(draws, {len(rows)}), with a column for each target row."
            )
        if not (np.isfinite(means) & (low <= means) & (means <= high)).all():
            raise InputError(
                f"For arm {trial.arms[at]!r}, your model gave values that a {family.name} mean "
                "cannot have. Return means on the outcome's scale, not linear predictors."
            )
        return means

    means = tuple(map(predict, range(len(trial.arms))))
    # Fresh draws in each call would lose the arms' covariance, and so misstate the variance.
    if len(set(map(len, means))) > 1 or not np.allclose(predict(0), means[0]):
        raise InputError(
            "Your model must use the same posterior draws, in the same order, in every call. Draw "
            "them once, outside the function."
        )
    return UserModel(first_stage.regressions[0], means)
