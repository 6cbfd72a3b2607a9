"""The base class for a trial's imputed outcomes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from pymim.errors import Notice
from pymim.imputation.completed import (
    CompletedLinearRegression,
    CompletedRegression,
    OtherRows,
    design_of_patients,
)
from pymim.models.first_stage import FirstStage
from pymim.models.fitted import RegressionModel
from pymim.models.sampling.posterior import Posterior, sample_posterior
from pymim.populations.dropout import MAR, MissingOutcomes
from pymim.support.arrays import Array
from pymim.support.randomness import Stream, derived_seed, generator

# The keys of the random streams within `Stream.MISSING_OUTCOMES`.
MODEL_STREAM, OUTCOME_STREAM, POSTERIOR_STREAM = range(3)


@dataclass(frozen=True, eq=False)
class Imputations(ABC):
    """M sets of the missing outcomes. Every shift uses the same random numbers."""

    first_stage: FirstStage
    streams: Callable[..., np.random.Generator] | None = None  # in place of the seed's

    r_kind: ClassVar[str]  # as bridge/imputation.R names it

    @abstractmethod
    def outcomes(self, shifts: Array) -> Array:
        """(M, imputed rows, ...), given what is added in each of those rows."""

    @property
    def notices(self) -> tuple[Notice, ...]:
        return ()

    @property
    def missing(self) -> MissingOutcomes:
        assert self.first_stage.trial.missing
        return self.first_stage.trial.missing

    @cached_property
    def rows(self) -> Array:
        return np.flatnonzero(self.missing.is_imputed)

    def generator(self, *key: int) -> np.random.Generator:
        if self.streams:
            return self.streams(*key)
        return generator(self.first_stage.spec.seed, Stream.MISSING_OUTCOMES, *key)

    @cached_property
    def _parts(self) -> list[tuple[OtherRows, Array, Array]]:
        """For each regression: its known rows, which imputed rows are its own, and their design."""
        trial, parts = self.first_stage.trial, []
        for regression in self.first_stage.regressions:
            is_own = np.isin(trial.arm[self.rows], regression.arms)
            rows = self.rows[is_own]
            known = OtherRows.among(regression, ~self.missing.is_imputed[regression.rows])
            parts.append(
                (known, is_own, design_of_patients(trial, regression, rows, trial.arm[rows]))
            )
        return parts

    def completed(self, shifts: Array) -> Iterator[CompletedRegression]:
        """Each of the outcome model's regressions, given what is added in each arm."""
        y = self.outcomes(shifts[self.first_stage.trial.arm[self.rows]])
        for known, is_own, design in self._parts:
            own = y if is_own.all() else y[:, is_own]
            imputed = OtherRows.of(known.original, self.rows[is_own], design, own)
            is_linear = known.family.is_quadratic
            yield (CompletedLinearRegression if is_linear else CompletedRegression)(known, imputed)


@dataclass(frozen=True, eq=False)
class FromOutcomeModel(Imputations):
    """Imputes from the posterior of the outcome model itself, given the observed outcomes."""

    remedy_for_visits: ClassVar[str] = ""

    @cached_property
    def posterior(self) -> Posterior:
        first_stage, is_modelled = self.first_stage, self._is_modelled
        regressions = tuple(
            OtherRows.among(x, is_modelled[x.rows]) for x in first_stage.regressions
        )
        seed = derived_seed(first_stage.spec.seed, Stream.MISSING_OUTCOMES, MODEL_STREAM)
        observed = replace(first_stage, regressions=regressions)
        return sample_posterior(observed.with_settings(seed=seed, sampler="auto"))

    @property
    def _is_modelled(self) -> Array:
        return self.missing.is_modelled[:, self.missing.at]

    @cached_property
    def model(self) -> RegressionModel:
        return RegressionModel(self.first_stage, self.posterior.draws)

    @property
    def notices(self) -> tuple[Notice, ...]:
        notices = [
            replace(notice, message=f"In the imputation model: {notice.message}")
            for notice in self.posterior.notices
        ]
        if len(self.missing.visits) > 1:
            message = (
                "The outcome is imputed from the baseline covariates alone, so the other visits "
                "are not used. The result is biased if dropout depends on how patients fared at "
                f"them. {self.remedy_for_visits}"
            )
            notices.append(Notice("visits-unused", message.strip()))
        return tuple(notices)

    @cached_property
    def followed_arm(self) -> Array:
        """For each imputed row, the arm that it is imputed from: its own, or the reference."""
        missing, arm = self.missing, self.first_stage.trial.arm
        return np.where(missing.follows(MAR) | (missing.start > missing.at), arm, 0)[self.rows]

    @cached_property
    def linear_predictors(self) -> Array:
        """(M, imputed rows)."""
        first_stage, eta = self.first_stage, np.empty((len(self.model), len(self.rows)))
        blocks = first_stage.by_regression(self.model.draws)
        for regression, draws in zip(first_stage.regressions, blocks, strict=True):
            own = np.isin(self.followed_arm, regression.arms)
            design = design_of_patients(
                first_stage.trial, regression, self.rows[own], self.followed_arm[own]
            )
            eta[:, own] = regression.split(draws)[0] @ design.T
        return eta
