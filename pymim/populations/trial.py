"""The trial (the paper's index study), read and checked: its arms, outcomes and usable rows."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pymim.errors import Notice
from pymim.populations.dropout import (
    ArmPatients,
    MissingOutcomes,
)
from pymim.populations.patients import (
    Clusters,
    PatientCounts,
    cross_product,
)
from pymim.reading.expressions.evaluation import Evaluator
from pymim.reading.expressions.syntax import (
    Node,
)
from pymim.reading.expressions.values import Column, Columns, Factor, is_missing, take_rows
from pymim.reading.formula import Formula
from pymim.reading.table import Table
from pymim.support.arrays import Array
from pymim.support.serialization import optional

# Endpoints are built on top of everything that uses a trial, so these imports are only for types.
if TYPE_CHECKING:
    from pymim.endpoints.base import Endpoint
    from pymim.models.regression import Outcome


@dataclass(frozen=True, kw_only=True)
class TrialCounts:
    """How many rows of the trial were read, left out and used."""

    read: int
    outside_subset: int
    clusters: int | None = optional()
    strata: int | None = optional()
    dropped: int
    missing: dict[str, int]  # by column
    imputed: dict[str, int]
    missing_outcome: int
    used: int
    arms: dict[str, int]
    patients: PatientCounts | None = optional()
    unit: str | None = optional()  # "patients", if the rows were joined into those
    by_arm: tuple[ArmPatients, ...] | None = optional()


@dataclass(frozen=True, eq=False)
class Trial:
    source: Table  # with all its rows
    table: Table  # the rows kept, among them those that lack only an outcome
    formula: Formula
    columns: Columns
    treatment: str
    arms: tuple[str, ...]  # the reference first
    arm_values: Column  # what the treatment column holds in each arm
    arm: Array  # each row's position in `arms`, or MISSING
    fitted: Array  # the rows with outcomes
    endpoint: "Endpoint"
    counts: TrialCounts
    notices: tuple[Notice, ...]
    clusters: Clusters | None = None
    strata: Array | None = None  # each row's, from zero
    balance: Formula | None = None  # the terms that weights must match, if the user gave them
    unmeasured: str | None = None  # a covariate that the target may lack, while that is read
    missing: MissingOutcomes | None = None  # if patients are identified, or outcomes are imputed
    # Any subject-level file and file of intercurrent events, by role, with all their rows.
    other_sources: dict[str, Table] = field(default_factory=dict)
    studies: Factor | None = None  # each row's, if several trials are given together

    @property
    def tables(self) -> dict[str, Table]:
        """Its files, by role."""
        return {"index": self.source if self.counts.unit else self.table} | self.other_sources

    @property
    def covariates(self) -> list[str]:
        """The columns that a target must have."""
        names = self.formula.term_columns + (self.balance.term_columns if self.balance else [])
        return [
            name for name in dict.fromkeys(names) if name not in (self.treatment, self.unmeasured)
        ]

    @property
    def variables(self) -> tuple[Node, ...]:
        """The expressions in which those columns are used."""
        return self.formula.variables + (self.balance.variables if self.balance else ())

    @property
    def outcomes(self) -> tuple["Outcome", ...]:
        return self.endpoint.outcomes

    @property
    def fitted_arm(self) -> Array:
        """The arm of each row that has an outcome."""
        return self.arm[self.fitted]

    @property
    def members(self) -> Array:
        """(arms, fitted rows): whether each row is in each arm."""
        return self.fitted_arm == np.arange(len(self.arms))[:, None]

    @cached_property
    def offset(self) -> Array:
        """The formula's offset in each fitted row, or zeros."""
        return self.offset_in(take_rows(self.columns, self.fitted), len(self.fitted))

    def offset_in(self, columns: Columns, rows: int) -> Array:
        return sum(map(Evaluator(columns, {}).numbers, self.formula.offsets), np.zeros(rows))

    def covariance(self, influence: Array) -> Array:
        """The sandwich covariance from each fitted row's influence, allowing for clusters."""
        if not (clusters := self.clusters):
            return influence.T @ influence
        return cross_product(influence, clusters.codes[self.fitted]) * clusters.count / clusters.df

    def arm_name(self, arm: int) -> str:
        """As it stands in the names of parameters."""
        return f"{self.treatment}={self.arms[arm]}"

    @property
    def cluster_df(self) -> int | None:
        return self.clusters.df if self.clusters else None

    @property
    def incomplete(self) -> list[str]:
        """The columns that are left to be imputed."""
        return [name for name in self.formula.term_columns if is_missing(self.columns[name]).any()]
