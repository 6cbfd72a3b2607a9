"""A survival model with shared coefficients, and a baseline for each arm.

Each arm has its own knots and its own copy of the family's parameters. A later arm's baseline is
shifted so that its mean log level, over all event times, is the reference arm's. The treatment's
coefficient is then an average log hazard ratio, and a prior on it keeps its usual meaning.
"""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from pymim.errors import InputError
from pymim.outcomes.kind import Likelihood, Tensor
from pymim.outcomes.survival import SurvivalKind, SurvivalModel
from pymim.support.arrays import Array


class _OneArm(SurvivalKind):
    """One arm's baseline, as a function of all arms' parameters."""

    def __init__(self, family: SurvivalKind, positions: slice, offset_weights: Array) -> None:
        self.family, self.positions, self.offset_weights = family, positions, offset_weights
        self.link, self.knots, self.unit = family.link, family.knots, family.unit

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

    def standard_survival(self, z: Array) -> Array:
        return self.family.standard_survival(z)

    def standard_density(self, z: Array) -> Array:
        return self.family.standard_density(z)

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


def _knots_with_events(knots: Sequence[float], event_times: Array) -> list[float]:
    """Leaves out the knots that would give the arm a piece with no event."""
    before = np.sort(event_times).searchsorted(knots, "right")
    is_kept = (np.diff(before, prepend=0) > 0) & (before < len(event_times))
    return np.array(knots)[is_kept].tolist()


class ArmBaselines(SurvivalModel):
    """Its `y` has each row's arm as a third column. Predictions come from `in_arm`."""

    def __init__(
        self,
        pooled: SurvivalKind,
        y: Array,
        labels: Sequence[str],
        knots: Sequence[float] | None,
        adaptive: bool,
    ) -> None:
        """`pooled` is the family as learnt from all arms together."""
        self.pooled, self.link, self.unit, self.labels = pooled, pooled.link, pooled.unit, labels
        self.aux_prior_scale = pooled.aux_prior_scale
        families = [self._learnt_in(arm, y, knots, adaptive) for arm in range(len(labels))]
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

    def _learnt_in(
        self, arm: int, y: Array, knots: Sequence[float] | None, adaptive: bool
    ) -> SurvivalKind:
        own = y[y[:, 2] == arm]
        if knots is not None:
            knots = _knots_with_events(knots, own[own[:, 1] == 1, 0])
        try:
            family = self.pooled.learnt(own, knots, adaptive)
        except InputError as error:
            raise InputError(f"Where {self.labels[arm]}: {error}") from error
        family.unit = self.unit  # so that the arms' parameters are comparable
        return family

    def in_arm(self, arm: int) -> SurvivalKind:
        return self.arms[arm]

    @property
    def kinks(self) -> Array:
        return np.concatenate([arm.kinks for arm in self.arms])

    def prior_units(self, y: Array) -> tuple[float, float]:
        return self.pooled.prior_units(y)

    def draw(self, rng: np.random.Generator, mu: Array, aux: Array) -> Array:
        raise TypeError("Outcomes are drawn for one arm at a time, by `in_arm`.")

    def _by_arm(self, y: Array) -> Iterator[tuple[SurvivalKind, Array]]:
        return ((arm, np.flatnonzero(y[:, 2] == at)) for at, arm in enumerate(self.arms))

    def log_likelihood(self, y: Array, eta: Array, aux: Array) -> Array:
        values = np.empty(eta.shape)
        for arm, rows in self._by_arm(y):
            values[..., rows] = arm.log_likelihood(y[rows], eta[..., rows], aux)
        return values

    def weighted_slopes(
        self, y: Array, eta: Array, aux: Array, weights: Array
    ) -> tuple[Array, Array]:
        by_eta, by_aux = np.empty(eta.shape), np.zeros(aux.shape)
        weights = np.broadcast_to(weights, eta.shape)
        for arm, rows in self._by_arm(y):
            by_eta[:, rows], part = arm.weighted_slopes(
                y[rows], eta[:, rows], aux, weights[:, rows]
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
