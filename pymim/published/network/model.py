"""Builds a network's model from its arms, and predicts from it for the target."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymim.models.first_stage import FirstStage
from pymim.models.fitted import FittedModel, RowPredictions
from pymim.models.kernels.sums import product
from pymim.models.network import NetworkModel, OwnStudy, Study
from pymim.models.priors import DEFAULT_SCALE, Prior
from pymim.models.regression import Family
from pymim.models.tilting import tilting_weights
from pymim.populations.target import Target
from pymim.populations.trial import Trial
from pymim.published.network.arms import NetworkOutcomes, StudyArm, by_study
from pymim.published.network.design import NetworkDesign
from pymim.published.network.reading import NetworkFile
from pymim.reading.expressions.values import take_rows
from pymim.support.arrays import Array

_LEVEL_SCALE = 10.0  # of the priors of the intercepts and the treatments' effects
_POINT_COUNTS = (64, 128, 256, 512, 1024, 2048)
INTEGRATION_GOAL = 0.02  # in posterior standard deviations


def integration_points(
    columns: Array, population: Target | None, count: int | None
) -> tuple[Array, Array]:
    """About `count` rows of a population, with weights that give them its means and covariances.
    With no count, all rows."""
    given = (
        np.ones(len(columns))
        if not population or population.weights is None
        else population.weights
    )
    if count is None or count >= len(columns):
        return np.arange(len(columns)), given / given.sum()
    # Simulated rows are a Sobol sequence, whose first points are evenly spread.
    is_simulated = population and population.summary_fit
    rows = np.arange(count) * (1 if is_simulated else len(columns) // count)
    first, second = np.triu_indices(columns.shape[1])
    centred = columns - np.average(columns, 0, given)
    moments = np.hstack([centred, centred[:, first] * centred[:, second]])
    moments -= np.average(moments, 0, given)
    attempts = (tilting_weights(x[rows], given[rows]) for x in (moments, centred))
    weights = next((x for x in attempts if x is not None), given[rows])
    return rows, weights / weights.sum()


@dataclass(frozen=True, eq=False)
class NetworkFit:
    model: NetworkModel
    mode: Array
    covariance: Array
    point_count: int | None  # in each published arm, if there are any
    integration_error: float  # the most by which all rows would move a parameter, in its SDs


@dataclass(frozen=True, eq=False, kw_only=True)
class Network:
    trial: Trial  # our patients, with every treatment among its arms
    arms: Sequence[StudyArm]
    design: NetworkDesign
    outcomes: NetworkOutcomes
    families: Sequence[Family]  # for each study
    compared: str | None = None  # a published treatment against which effects are wanted
    file: NetworkFile | None = None

    @cached_property
    def studies(self) -> dict[str, list[StudyArm]]:
        return by_study(self.arms)

    @cached_property
    def _aux_names(self) -> list[list[str]]:
        """For each study. A dispersion is shared, and a baseline is not."""
        pairs = zip(self.studies, self.families, strict=True)
        if self.outcomes.has_baselines:
            return [[f"study[{study}]:{x}" for x in family.aux_names] for study, family in pairs]
        return [list(family.aux_names) for _, family in pairs]

    @cached_property
    def parameter_names(self) -> list[str]:
        return [*self.design.names, *dict.fromkeys(x for own in self._aux_names for x in own)]

    @cached_property
    def aux_positions(self) -> list[Array]:
        places = {name: at for at, name in enumerate(self.parameter_names)}
        return [np.array([places[name] for name in own], int) for own in self._aux_names]

    @cached_property
    def _unit(self) -> float:
        (outcome,) = self.trial.outcomes
        return outcome.family.prior_units(outcome.y)[1]

    @cached_property
    def priors(self) -> list[Prior]:
        family, is_slope = self.families[0], self.design.is_slope
        centres = [self.outcomes.intercept_centre(self.trial, x) for x in self.studies.values()]
        locations = np.pad(centres, (0, len(is_slope) - len(centres)))
        scales = np.where(is_slope, DEFAULT_SCALE, _LEVEL_SCALE) * self._unit
        aux_count = len(self.parameter_names) - len(is_slope)
        return [
            *(Prior("normal", *x) for x in zip(locations.tolist(), scales.tolist(), strict=True)),
            *(family.aux_prior(None, self._unit) for _ in range(aux_count)),
        ]

    @cached_property
    def _columns(self) -> dict[StudyArm, Array]:
        return {
            arm: self.design.columns_in(arm.population, np.arange(len(arm.population or [0])))
            if arm.rows is None
            else self.design.columns[arm.rows]
            for arm in self.arms
        }

    def rows_of(self, arm: StudyArm, count: int | None) -> tuple[Array, Array]:
        """An arm's patients or integration points, with their shares of it."""
        return integration_points(
            self._columns[arm], arm.population, count if arm.rows is None else None
        )

    def _study(self, at: int, arms: list[StudyArm], count: int | None) -> Study:
        rows, weights = zip(*(self.rows_of(arm, count) for arm in arms), strict=True)
        parts = [
            self.design.matrix(self._columns[arm][own], at, arm.treatment)
            for arm, own in zip(arms, rows, strict=True)
        ]
        positions = np.unique(np.concatenate([own for _, own in parts]))
        ends = np.cumsum([len(own) for own in rows])
        members = np.split(np.arange(ends[-1]), ends[:-1])
        design = np.zeros((ends[-1], len(positions)))
        for own, (matrix, columns) in zip(members, parts, strict=True):
            design[np.ix_(own, positions.searchsorted(columns))] = matrix
        shared: dict[str, Any] = {
            "family": self.families[at], "design": design, "arms": members,
            "positions": np.append(positions, self.aux_positions[at]),
            "weights": np.concatenate(weights),
        }  # fmt: skip
        if arms[0].rows is None:
            return self.outcomes.published_study(**shared, results=[x.results for x in arms])
        patients = np.concatenate([arm.rows for arm in arms])  # type: ignore[arg-type]
        return OwnStudy(
            **shared, y=self.trial.outcomes[0].y[patients], offset=self.trial.offset[patients]
        )

    def model(self, count: int | None) -> NetworkModel:
        """With `count` integration points in each published arm, or else with all its rows."""
        is_aux = np.arange(len(self.priors)) >= len(self.design.names)
        return NetworkModel(
            studies=[self._study(at, x, count) for at, x in enumerate(self.studies.values())],
            priors=self.priors,
            is_log=is_aux & self.families[0].aux_is_positive,
            units=np.where(is_aux, 1, self._unit),
        )

    @cached_property
    def fit(self) -> NetworkFit:
        """The points are doubled until each population's whole would hardly move the posterior."""
        whole = self.model(None)
        if all(arm.population is None for arm in self.arms):
            return NetworkFit(whole, *whole.mode(), None, 0.0)
        rough, covariance = self.model(_POINT_COUNTS[0]).mode()
        exact_slope = whole.slope(rough)
        for count in _POINT_COUNTS:
            moves = covariance @ (exact_slope - (model := self.model(count)).slope(rough))
            error = float(np.abs(moves / np.sqrt(np.diag(covariance))).max())
            if error <= INTEGRATION_GOAL:
                break
        return NetworkFit(model, *model.mode(rough), count, error)

    def predictions(self, study: str | None, parameters: Array) -> "NetworkPredictions":
        at = None if study is None else list(self.studies).index(study)
        return NetworkPredictions(self, at, self.points_at(parameters))

    def parameters_at(self, points: Array) -> Array:
        """As users know them."""
        coefficients, aux = np.split(points, [len(self.design.names)], axis=-1)
        return np.concatenate(
            [coefficients @ self.design.to_units.T, self.families[0].aux_at(aux)], axis=-1
        )

    def points_at(self, parameters: Array) -> Array:
        """The inverse of `parameters_at`, for (draws, parameters)."""
        coefficients, aux = np.hsplit(parameters, [len(self.design.names)])
        sampled = np.linalg.solve(self.design.to_units, coefficients.T).T
        return np.hstack([sampled, self.families[0].aux_points(aux)])


@dataclass(frozen=True, eq=False, kw_only=True)
class NetworkFirstStage(FirstStage):
    """It has the network's model in place of any regressions."""

    network: Network

    @property
    def parameter_names(self) -> list[str]:
        return self.network.parameter_names

    @property
    def prior_scaling(self) -> str:
        return "qr"

    @property
    def reported_priors(self) -> list[Prior]:
        is_slope = np.pad(self.network.design.is_slope, (0, len(self.parameter_names)))
        pairs = zip(self.network.priors, is_slope, strict=False)
        return [replace(x, distribution="normal-qr") if own else x for x, own in pairs]


@dataclass(frozen=True, eq=False)
class NetworkPredictions(FittedModel):
    """Every treatment in one study. With no `study`, each of our patients is in their own."""

    network: Network
    study: int | None
    draws: Array  # as they were sampled

    def __len__(self) -> int:
        return len(self.draws)

    def families(self, arm: int) -> list[Family]:
        return [self.network.families[self.study or 0]]

    def aux(self, arm: int) -> list[Array]:
        own = self.draws[:, self.network.aux_positions[self.study or 0]]
        return [self.families(arm)[0].aux_at(own)]

    def predict(self, target: Target, rows: Array, arm: int, dtype: type) -> RowPredictions:
        design, (family,) = self.network.design, self.families(arm)
        matrix, positions = design.matrix(
            design.columns_in(target, rows), self.study or 0, design.treatments[arm]
        )
        if self.study is None:
            assert self.network.trial.studies and target.trial_rows is not None  # noqa: PT018
            own = self.network.trial.studies.recoded(design.studies).codes[target.trial_rows[rows]]
            matrix = np.hstack([np.eye(len(design.studies))[own], matrix[:, 1:]])
            positions = np.append(np.arange(len(design.studies)), positions[1:])
        transposed: Array = np.ascontiguousarray(matrix.T, dtype)
        offset = np.zeros(len(rows))
        if target.has_offset:
            offset = self.network.trial.offset_in(take_rows(target.columns, rows), len(rows))

        def means(draws: slice) -> list[Array]:
            eta = product(self.draws[draws][:, positions].astype(dtype, order="C"), transposed)
            return [family.mean(np.add(eta, offset, out=eta) if offset.any() else eta)]

        return RowPredictions(means)
