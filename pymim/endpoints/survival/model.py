"""Base classes for survival models, with one baseline hazard or one for each arm.

`y` has two columns: a time, and 1 for an event or 0 for censoring. Every family is a transformation
model: survival is `standard_survival(shift(time) + eta_factor * eta)`.
"""

import functools
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import ClassVar, Self, cast

import numpy as np

from pymim.endpoints.survival.knots import knots_with_events
from pymim.errors import InputError
from pymim.models.baseline import STEP, BaselineFamily
from pymim.models.regression import Likelihood, Regression, Tensor
from pymim.support.arrays import Array


class SurvivalModel(BaselineFamily):
    """What fitting needs: either one family, or a set of baselines for the arms."""

    has_events = True
    unit = 1.0  # the mean follow-up, by which a time is divided where the formula needs no unit

    @property
    def kinks(self) -> Array:
        """The times at which its hazard jumps."""
        return np.empty(0)

    def events(self, y: Array) -> Array:
        return y[:, 1]

    def informative_rows(self, y: Array) -> float:
        return y[:, 1].sum()

    def sample_size(self, y: Array) -> tuple[float, str]:
        return y[:, 1].sum(), "events"


class SurvivalFamily(SurvivalModel):
    """A family with one baseline, which can also predict and simulate."""

    words: ClassVar[str]  # in a sentence
    has_proportional_hazards: ClassVar[bool]
    has_knots: ClassVar[bool] = False
    stan_glm_fits: ClassVar[bool] = False
    has_shape = False  # a parameter on which `standard_survival` depends
    knots: Array = np.empty(0)  # as times

    def adapted_to(
        self, y: Array, knots: Sequence[float] | None,
        adaptive: bool = True, horizon: float | None = None,
    ) -> Self:  # fmt: skip
        """A copy for one regression, with what it takes from the data."""
        own = type(self)(self.link)
        own.unit = float(y[:, 0].mean())
        if knots is None and adaptive:
            knots = own.adaptive_knots(y, horizon)
        own.place_knots(y[y[:, 1] == 1, 0], knots)
        return own

    def adaptive_knots(self, y: Array, horizon: float | None) -> Sequence[float] | None:
        """None where the family's default knots depend only on the event times."""
        return None

    def place_knots(self, event_times: Array, given: Sequence[float] | None) -> None:
        """Sets `knots` and `aux_names`, in a family that has knots."""

    def level_weights(self, times: Array) -> Array:
        """(aux,): the weights that give the baseline's mean log level at these times. They are zero
        where the intercept is already that of a typical time."""
        return np.zeros(len(self.aux_names))

    @abstractmethod
    def shift(self, times: Array, aux: Array) -> Array:
        """(draws, times), for times that rise from above zero."""

    @abstractmethod
    def eta_factor(self, aux: Array) -> Array:
        """(draws, 1)."""

    @abstractmethod
    def standard_survival(self, z: Array, aux: Array) -> Array:
        """It may overwrite `z`. The last axis of `aux` lines up with that of `z`."""

    @abstractmethod
    def standard_density(self, z: Array, aux: Array) -> Array: ...

    @abstractmethod
    def cumulative_hazard(self, times: Array, eta: Array, aux: Array) -> Array:
        """Each row at its own time."""

    @abstractmethod
    def time_at(self, cumulative_hazard: Array, eta: Array, aux: Array) -> Array:
        """The inverse of `cumulative_hazard`, for (draws, rows). It may be infinite."""

    def draw(self, rng: np.random.Generator, mu: Array, aux: Array) -> Array:
        with np.errstate(over="ignore", divide="ignore"):
            return self.time_at(rng.standard_exponential(mu.shape), mu, aux)

    def conditional_curves(self, times: Array, eta: Array, aux: Array) -> Array:
        """(rows, times) under one set of parameters, for times that rise from zero."""
        z = self.shift(times[1:], aux[None]) + self.eta_factor(aux[None]) * eta[:, None]
        return np.column_stack([np.ones(len(eta)), self.standard_survival(z, aux)])


def log_event_rate(y: Array) -> float:
    return float(np.log(y[:, 1].sum() / y[:, 0].sum()))


class _OneArm(SurvivalFamily):
    """One arm's baseline, as a function of all arms' parameters."""

    def __init__(self, family: SurvivalFamily, positions: slice, offset_weights: Array) -> None:
        self.family, self.positions, self.offset_weights = family, positions, offset_weights
        self.link, self.knots, self.unit = family.link, family.knots, family.unit
        self.has_shape = family.has_shape

    def _offset(self, aux: Array) -> Array:
        """What the arm adds to the linear predictor, (..., 1)."""
        return aux @ self.offset_weights[:, None]

    def _own(self, eta: Array, aux: Array) -> tuple[Array, Array]:
        return eta + self._offset(aux), aux[..., self.positions]

    @property
    def kinks(self) -> Array:
        return self.family.kinks

    def shift(self, times: Array, aux: Array) -> Array:
        own = self.family.shift(times, aux[:, self.positions])
        return own + self.eta_factor(aux) * self._offset(aux)

    def eta_factor(self, aux: Array) -> Array:
        return self.family.eta_factor(aux[:, self.positions])

    def standard_survival(self, z: Array, aux: Array) -> Array:
        return self.family.standard_survival(z, aux[..., self.positions])

    def standard_density(self, z: Array, aux: Array) -> Array:
        return self.family.standard_density(z, aux[..., self.positions])

    def cumulative_hazard(self, times: Array, eta: Array, aux: Array) -> Array:
        return self.family.cumulative_hazard(times, *self._own(eta, aux))

    def time_at(self, cumulative_hazard: Array, eta: Array, aux: Array) -> Array:
        return self.family.time_at(cumulative_hazard, *self._own(eta, aux))

    def log_likelihood(self, y: Array, eta: Array, aux: Array) -> Array:
        return self.family.log_likelihood(y, *self._own(eta, aux))

    def weighted_slopes(
        self, y: Array, eta: Array, aux: Array, weights: Array
    ) -> tuple[Array, Array]:
        by_eta, by_own = self.family.weighted_slopes(y, *self._own(eta, aux), weights)
        by_aux = by_eta.sum(axis=1, keepdims=True) * self.offset_weights
        by_aux[:, self.positions] += by_own
        return by_eta, by_aux

    def likelihood(self, design: Array, y: Array, offset: Array) -> Likelihood:
        columns = design.shape[1]
        own = self.family.likelihood(np.column_stack([design, np.ones(len(y))]), y, offset)

        def likelihood(points: Array) -> Array:
            coefficients, aux = np.hsplit(points, [columns])
            return own(np.hstack([coefficients, self._offset(aux), aux[:, self.positions]]))

        return likelihood

    def pymc_density(self, y: Array, eta: Tensor, aux: Tensor) -> Tensor:
        offset = sum(weight * value for weight, value in zip(self.offset_weights, aux, strict=True))
        return self.family.pymc_density(y, eta + offset, aux[self.positions])


class ArmBaselines(SurvivalModel):
    """Shared coefficients, and a baseline with its own knots and parameters for each arm.

    A later arm's baseline is shifted so that its mean log level, over all event times, is the
    reference arm's. The treatment's coefficient is then an average log hazard ratio, and a prior on
    it keeps its usual meaning. `y` has each row's arm as a third column.
    """

    def __init__(
        self,
        pooled: SurvivalFamily,
        y: Array,
        labels: Sequence[str],
        knots: Sequence[float] | None,
        adaptive: bool,
        horizon: float | None = None,
    ) -> None:
        """`pooled` is the family as learnt from all arms together."""
        self.pooled, self.link, self.unit, self.labels = pooled, pooled.link, pooled.unit, labels
        self.aux_prior_scale = pooled.aux_prior_scale
        families = [
            self._in_one_arm(arm, y, knots, adaptive, horizon) for arm in range(len(labels))
        ]
        self.aux_names = tuple(
            f"{label}:{name}"
            for label, family in zip(labels, families, strict=True)
            for name in family.aux_names
        )
        ends = np.cumsum([0, *(len(family.aux_names) for family in families)])
        positions = list(map(slice, ends, ends[1:]))
        levels = np.zeros((len(families), len(self.aux_names)))
        for level, family, own in zip(levels, families, positions, strict=True):
            level[own] = family.level_weights(y[y[:, 1] == 1, 0])
        self.arms = list(map(_OneArm, families, positions, levels[0] - levels))

    def _in_one_arm(
        self,
        arm: int,
        y: Array,
        knots: Sequence[float] | None,
        adaptive: bool,
        horizon: float | None,
    ) -> SurvivalFamily:
        own = y[y[:, 2] == arm]
        if knots is not None:
            knots = knots_with_events(knots, own[own[:, 1] == 1, 0])
        try:
            family = self.pooled.adapted_to(own, knots, adaptive, horizon)
        except InputError as error:
            raise InputError(f"Where {self.labels[arm]}: {error}") from error
        family.unit = self.unit  # so that the arms' parameters are comparable
        return family

    def in_arm(self, arm: int) -> SurvivalFamily:
        return self.arms[arm]

    @property
    def kinks(self) -> Array:
        return np.concatenate([arm.kinks for arm in self.arms])

    def prior_units(self, y: Array) -> tuple[float, float]:
        return self.pooled.prior_units(y)

    def draw(self, rng: np.random.Generator, mu: Array, aux: Array) -> Array:
        raise TypeError("Outcomes are drawn for one arm at a time, by `in_arm`.")

    def _by_arm(self, y: Array) -> Iterator[tuple[SurvivalFamily, Array]]:
        codes = y[:, 2] if y.ndim == 2 else y[0, :, 2]
        return ((arm, np.flatnonzero(codes == at)) for at, arm in enumerate(self.arms))

    def log_likelihood(self, y: Array, eta: Array, aux: Array) -> Array:
        values = np.empty(eta.shape)
        for arm, rows in self._by_arm(y):
            values[..., rows] = arm.log_likelihood(y[..., rows, :], eta[..., rows], aux)
        return values

    def weighted_slopes(
        self, y: Array, eta: Array, aux: Array, weights: Array
    ) -> tuple[Array, Array]:
        by_eta, by_aux = np.empty(eta.shape), np.zeros(aux.shape)
        weights = np.broadcast_to(weights, eta.shape)
        for arm, rows in self._by_arm(y):
            by_eta[:, rows], part = arm.weighted_slopes(
                y[..., rows, :], eta[:, rows], aux, weights[:, rows]
            )
            by_aux += part
        return by_eta, by_aux

    def likelihood(self, design: Array, y: Array, offset: Array) -> Likelihood:
        parts = [
            arm.likelihood(design[rows], y[rows], offset[rows]) for arm, rows in self._by_arm(y)
        ]
        return lambda points: functools.reduce(np.add, (part(points) for part in parts))

    def pymc_density(self, y: Array, eta: Tensor, aux: Tensor) -> Tensor:
        import pytensor.tensor as pt

        density = pt.zeros(len(y))
        for arm, rows in self._by_arm(y):
            density = pt.set_subtensor(density[rows], arm.pymc_density(y[rows], eta[rows], aux))
        return density


def family_in(regression: Regression, arm: int) -> SurvivalFamily:
    return cast(SurvivalFamily, regression.family.in_arm(arm))


def kinks_of(regressions: Iterable[Regression]) -> Array:
    return np.concatenate([[], *(cast(SurvivalModel, r.family).kinks for r in regressions)])


def cumulative_hazards(
    regression: Regression, arm: Array, times: Array, eta: Array, aux: Array
) -> Array:
    """Each row's at its own time, under its own arm's baseline. Rows are on the last axis."""
    hazards = np.empty(eta.shape)
    for own in regression.arms:
        rows = np.flatnonzero(arm == own)
        hazards[..., rows] = family_in(regression, own).cumulative_hazard(
            times[rows], eta[..., rows], aux
        )
    return hazards


def curve_terms(
    family: SurvivalFamily, times: Array, eta: Array, aux: Array, shares: Array
) -> tuple[Array, Array, Array]:
    """Some rows' part of the marginal curve; its slopes in their linear predictors, (times, rows);
    and in the baseline, (times, aux)."""
    nudged = aux + STEP * np.vstack([np.zeros(len(aux)), np.eye(len(aux)), -np.eye(len(aux))])
    shifts, factors = family.shift(times[1:], nudged), family.eta_factor(nudged)
    z = shifts[0, :, None] + factors[0] * eta
    falls = np.vstack([0 * eta, family.standard_density(z, aux) * -shares])  # none at time zero
    shift_slopes, factor_slopes = (
        np.subtract(*np.split(values[1:], 2)).T / (2 * STEP) for values in (shifts, factors)
    )
    by_aux = falls.sum(axis=1)[:, None] * np.vstack([0 * aux, shift_slopes])
    by_aux += (falls @ eta)[:, None] * factor_slopes
    if family.has_shape:
        moved = np.array([family.standard_survival(z.copy(), x) @ shares for x in nudged[1:]])
        by_aux[1:] += np.subtract(*np.split(moved, 2)).T / (2 * STEP)
    curve = np.append(shares.sum(), family.standard_survival(z, aux) @ shares)
    return curve, falls * factors[0], by_aux
