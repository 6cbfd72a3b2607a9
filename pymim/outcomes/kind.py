"""What a kind of outcome must say about itself. Callers ask for its traits, never for its name.

`eta` is the linear predictor, (rows,) or (draws, rows). `aux` holds the kind's own parameters, such
as a dispersion, on its last axis: (len(aux_names),) or (draws, len(aux_names)).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from pymim.errors import InputError, listing
from pymim.models.kernels.links import inverse_link
from pymim.outcomes.measures import Measure
from pymim.support.arrays import Array

# From points, (draws, coefficients and then aux as it is sampled), to their log likelihoods.
Likelihood = Callable[[Array], Array]
Tensor = Any  # PyTensor's

_TILE = 2**15  # numbers, so that a tile stays in the processor's cache


class OutcomeKind(ABC):
    name: ClassVar[str]
    support: ClassVar[str]  # in words
    links: ClassVar[tuple[str, ...]] = ("log",)  # the default first
    scales: ClassVar[tuple[str, ...]] = ("log-rr", "md")  # the default first
    aux_names: tuple[str, ...] = ()  # as rstanarm names them
    aux_is_positive: ClassVar[bool] = True  # and so is sampled as its logarithm

    is_binary: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = False  # whole numbers, so a group can have no events
    is_censored: ClassVar[bool] = False  # a time to an event; see `SurvivalKind`
    has_knots: ClassVar[bool] = False  # in its baseline hazard
    is_signed: ClassVar[bool] = False  # its mean can be negative
    is_quadratic: ClassVar[bool] = False  # its log likelihood is, so one Newton step fits it
    # Whether the mean of fixed rows has the variance that the kind gives that mean.
    sums_keep_variance: ClassVar[bool] = False
    aux_moves_coefficients: ClassVar[bool] = False  # in a maximum-likelihood fit
    largest_log_aux: ClassVar[float] = np.inf
    # How log(aux) moves when the log of the outcome's spread rises by one.
    aux_per_spread: ClassVar[float] = -2
    joins_copula: ClassVar[bool] = False  # whether it can be one of several outcomes
    r_family: ClassVar[str | None] = None  # in r_reference, if that can fit it
    statsmodels_family: ClassVar[str | None] = None

    def __init__(self, link: str | None = None) -> None:
        self.link = link or self.links[0]
        if self.link not in self.links:
            raise InputError(
                f"The {self.name} family has no link {link!r}. Choose from {listing(self.links)}."
            )

    @abstractmethod
    def supports(self, y: Array) -> Array: ...

    @abstractmethod
    def log_likelihood(self, y: Array, eta: Array, aux: Array) -> Array:
        """Row by row, without terms that depend on `y` alone."""

    @abstractmethod
    def derivatives(self, y: Array, eta: Array, aux: Array) -> tuple[Array, Array]:
        """The log likelihood's slope in `eta`, and minus its curvature."""

    @abstractmethod
    def variance(self, mu: Array, aux: Array) -> Array: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator, mu: Array, aux: Array) -> Array: ...

    def in_arm(self, arm: int) -> "OutcomeKind":
        """The model of the patients in one arm, with the same parameters."""
        return self

    def aux_at(self, points: Array) -> Array:
        """From the scale on which aux is sampled."""
        return np.exp(points) if self.aux_is_positive else points

    def aux_points(self, aux: Array) -> Array:
        return np.log(aux) if self.aux_is_positive else aux

    def mean(self, eta: Array) -> Array:
        """The inverse link. It may overwrite `eta`, which saves a copy in the hot loops."""
        return inverse_link(self.link, eta)

    def weighted_derivatives(
        self, y: Array, eta: Array, aux: Array, weights: Array
    ) -> tuple[Array, Array]:
        """`derivatives`, times weights, for (fits, rows). It may overwrite `eta`."""
        score, curvature = self.derivatives(y, eta, aux)
        return score * weights, curvature * weights

    def mean_slope(self, eta: Array) -> Array:
        """The derivative of `mean`."""
        if self.has_log_link:
            return np.exp(eta)
        return (self.mean(eta + 1e-5) - self.mean(eta - 1e-5)) / 2e-5

    def kurtosis(self, mu: Array, aux: Array) -> Array | float:
        """It says only how far a sandwich may stray from the model's variance by chance."""
        return 3.0

    @property
    def has_free_scale(self) -> bool:
        """Whether aux only multiplies the variance, so that Pearson's statistic estimates it."""
        return bool(self.aux_names) and not self.aux_moves_coefficients

    def start(self, y: Array) -> Array:
        """A linear predictor to start Newton's method from."""
        return np.log((y + y.mean()) / 2 + (1e-3 if y.max() == 0 else 0))

    def start_aux(self, y: Array, eta: Array) -> Array:
        return np.ones(len(self.aux_names))

    @property
    def has_log_link(self) -> bool:
        return self.link == "log"

    @property
    def is_logistic(self) -> bool:
        """Whether the fused kernels of `kernels.logistic` apply."""
        return self.is_binary and self.link == "logit"

    @property
    def is_poisson(self) -> bool:
        """Whether it is for counts whose variance is their mean."""
        return self.is_discrete and not (self.is_binary or self.aux_names)

    @property
    def offset_is_exposure(self) -> bool:
        """Whether a mean with no offset is a rate per unit exposure."""
        return self.has_log_link

    def prior_units(self, y: Array) -> tuple[float, float]:
        """The centre of the intercept's default prior, and the unit of autoscaled priors."""
        return 0.0, 1.0

    @property
    def prior_factor(self) -> float:
        """By which rstanarm widens every coefficient's prior."""
        return 1.0

    def words_for(self, measure: Measure, has_exposure: bool) -> str:
        return "log rate ratio" if has_exposure and measure.name == "log-rr" else measure.words

    def likelihood(self, design: Array, y: Array, offset: Array) -> Likelihood:
        """For many points at once, up to a constant. A kind may know a faster way."""
        columns, transposed = design.shape[1], np.ascontiguousarray(design.T)
        height = max(1, _TILE // len(y))

        def likelihood(points: Array) -> Array:
            total = np.empty(len(points))
            for start in range(0, len(points), height):
                block = points[start : start + height]
                eta = block[:, :columns] @ transposed + offset
                rows = self.log_likelihood(y, eta, self.aux_at(block[:, columns:]))
                total[start : start + height] = rows.sum(axis=1)
            return total

        return likelihood

    def pymc_density(self, y: Array, eta: Tensor, aux: Tensor) -> Tensor:
        """Row by row, from PyMC's own distributions."""
        raise InputError(f"NUTS is not built for the {self.name} family. Use --sampler laplace-mh.")

    def pymc_latent_mean(self, eta: Tensor) -> Tensor:
        """For a binary outcome in a copula: the normal quantile of its risk."""
        raise NotImplementedError
