"""What a time-to-event outcome must say about itself, beyond any other kind.

`y` is (rows, 2): a time, and 1 for an event or 0 for censoring. Each kind is a transformation
model: survival is `standard_survival(shift(time) + eta_factor * eta)`. Its `mean` is the linear
predictor itself, and its aux may have any sign.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np

from pymim.errors import EstimationError
from pymim.outcomes.kind import OutcomeKind
from pymim.support.arrays import Array

_STEP = 1e-5


class SurvivalModel(OutcomeKind):
    """What fitting needs. A family is one, and so is a set of baselines for the arms."""

    support = "times above zero"
    scales = ("log-hr", "rmst", "survival")
    is_censored = aux_moves_coefficients = True
    aux_is_positive = False
    aux_prior_scale = 1.0
    unit = 1.0  # the mean follow-up, by which a time is divided where the formula needs no unit

    @abstractmethod
    def in_arm(self, arm: int) -> "SurvivalKind":
        """The model of the patients in one arm, with the same parameters."""

    @property
    def kinks(self) -> Array:
        """The times at which its hazard jumps."""
        return np.empty(0)

    @abstractmethod
    def weighted_slopes(
        self, y: Array, eta: Array, aux: Array, weights: Array
    ) -> tuple[Array, Array]:
        """The weighted log likelihood's slopes in eta, (fits, rows), and in aux, (fits, aux)."""

    def supports(self, y: Array) -> Array:
        return y[:, 0] > 0

    def derivatives(self, y: Array, eta: Array, aux: Array) -> tuple[Array, Array]:
        etas = eta + np.array([[-_STEP], [0], [_STEP]])
        below, at, above = self.weighted_slopes(y, etas, np.tile(aux, (3, 1)), np.ones(1))[0]
        return at, (below - above) / (2 * _STEP)

    def variance(self, mu: Array, aux: Array) -> Array:
        raise EstimationError("A censored time has no variance function.")

    def mean(self, eta: Array) -> Array:
        return eta

    @property
    def offset_is_exposure(self) -> bool:
        return False


class SurvivalKind(SurvivalModel):
    """A family with one baseline, which can also predict and simulate."""

    words: ClassVar[str]  # in a sentence
    has_proportional_hazards: ClassVar[bool]
    stan_glm_fits: ClassVar[bool] = False
    knots: Array = np.empty(0)  # as times

    def learnt(self, y: Array, knots: Sequence[float] | None, adaptive: bool = True) -> Self:
        """A copy for one regression, with what it takes from the data."""
        own = type(self)(self.link)
        own.unit = float(y[:, 0].mean())
        if knots is None and adaptive:
            knots = own.adaptive_knots(y)
        own.place_knots(y[y[:, 1] == 1, 0], knots)
        return own

    def adaptive_knots(self, y: Array) -> Sequence[float] | None:
        """None where the family's default knots depend only on the event times."""
        return None

    def place_knots(self, event_times: Array, given: Sequence[float] | None) -> None:
        """Sets `knots` and `aux_names`, in a kind that has knots."""

    def level_weights(self, times: Array) -> Array:
        """(aux,): the weights that give the baseline's mean log level at these times. They are zero
        where the intercept is already that of a typical time."""
        return np.zeros(len(self.aux_names))

    def in_arm(self, arm: int) -> "SurvivalKind":
        return self

    @abstractmethod
    def shift(self, times: Array, aux: Array) -> Array:
        """(draws, times), for times that rise from above zero."""

    @abstractmethod
    def eta_factor(self, aux: Array) -> Array:
        """(draws, 1)."""

    @abstractmethod
    def standard_survival(self, z: Array) -> Array:
        """It may overwrite `z`."""

    @abstractmethod
    def standard_density(self, z: Array) -> Array: ...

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
        return np.column_stack([np.ones(len(eta)), self.standard_survival(z)])


def log_event_rate(y: Array) -> float:
    return float(np.log(y[:, 1].sum() / y[:, 0].sum()))
