"""The arms of a network's studies, and what an endpoint adds to them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pymim.errors import Notice
from pymim.models.model_check import ModelCheck
from pymim.models.network import PublishedStudy, Study
from pymim.models.regression import Family
from pymim.options import Inputs
from pymim.populations.target import Target
from pymim.populations.trial import Trial
from pymim.published.tables.entries import Statistics
from pymim.reading.table import Table
from pymim.specification import Specification
from pymim.support.arrays import Array

ArmName = tuple[str, str]  # a study, and a treatment


@dataclass(frozen=True, eq=False)
class StudyArm:
    """It has `rows` if it is ours, and otherwise a `population`, unless there are no covariates."""

    study: str
    treatment: str
    results: Any  # its patients' outcomes, or its published statistics
    rows: Array | None = None  # positions among the trial's fitted rows
    population: Target | None = None


def by_study(arms: Sequence[StudyArm]) -> dict[str, list[StudyArm]]:
    studies: dict[str, list[StudyArm]] = {}
    for arm in arms:
        studies.setdefault(arm.study, []).append(arm)
    return studies


@dataclass(frozen=True, eq=False)
class ObservedStudy:
    """A summary of each arm, and the model's for it in some draws, (draws, arms)."""

    measure: str
    observed: Sequence[float]
    std_errors: Sequence[float]
    fitted: Array
    time: float | None = None


class NetworkOutcomes(ABC):
    """An endpoint's part of a network meta-regression."""

    published_study: ClassVar[type[PublishedStudy]]
    has_baselines: ClassVar[bool] = False  # for the studies, and not only intercepts

    @abstractmethod
    def published_results(
        self, statistics: dict[ArmName, Statistics], inputs: Inputs,
        trial: Trial, spec: Specification, notices: list[Notice],
    ) -> tuple[dict[ArmName, Any], dict[str, Table]]:  # fmt: skip
        """From the numbers in each arm's row, with any further tables that it read."""

    @abstractmethod
    def size_and_events(self, arm: StudyArm) -> tuple[float, float | None]: ...

    @abstractmethod
    def observed(
        self, trial: Trial, arms: Sequence[StudyArm], study: Study, points: Array
    ) -> ObservedStudy: ...

    def with_horizon(
        self, spec: Specification, arms: Sequence[StudyArm], notices: list[Notice]
    ) -> Specification:
        return spec

    def family(self, trial: Trial, spec: Specification, arms: Sequence[StudyArm]) -> Family:
        """For one study."""
        return trial.outcomes[0].family

    def intercept_centre(self, trial: Trial, arms: Sequence[StudyArm]) -> float:
        (outcome,) = trial.outcomes
        return outcome.family.prior_units(outcome.y)[0]

    def levels(self, trial: Trial, models: Sequence[Study], points: Array) -> Array:
        """(points, studies): the reference's outcome at the mean covariates, on a common scale."""
        (outcome,) = trial.outcomes
        return points[:, : len(models)] / outcome.family.prior_units(outcome.y)[1]

    def prepared(self, trial: Trial, spec: Specification, target_family: Family) -> Trial:
        """The trial, with its endpoint ready for the later stages."""
        return trial

    def checks(
        self, studies: dict[str, list[StudyArm]], models: Sequence[Study], mode: Array
    ) -> Iterator[ModelCheck]:
        return iter(())


def arm_averages(study: Study, values: Array) -> Array:
    """(..., arms), from values for its rows."""
    return np.stack([values[..., rows] @ study.weights[rows] for rows in study.arms], axis=-1)
