"""The outcome regression of the paper's equation 2, and the base class of its families.

`eta` is the linear predictor, with shape (rows,) or (draws, rows). `aux` holds a family's auxiliary
parameters, such as a dispersion or a baseline hazard, on its last axis. A `point` is the whitened
coefficients followed by `aux` on the scale on which it is sampled. Imputed outcomes `y` have a
first axis for the draws too.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np

from pymim.errors import EstimationError, InputError, listing, opt
from pymim.models.design import Encoding
from pymim.models.priors import Prior
from pymim.support.arrays import Array

Likelihood = Callable[[Array], Array]  # from points, (draws, parameters), to log likelihoods
# From row weights, (fits, rows), to the fitted points (NaN on failure) and which are separated.
Refitter = Callable[[Array], tuple[Array, Array]]
Tensor = Any  # PyTensor's

# Newton's method. The first two tolerances are on twice the log density still to be gained.
ITERATIONS = 100
CONVERGED, FLAT = 1e-13, 1e-8
# A step in the linear predictor. Under separation it is about 1, or 0.03 in cloglog's upper tail.
RUNNING_OFF = 0.01

_TILE = 2**15  # numbers, so that a tile stays in the processor's cache
_RANK_TOLERANCE = 1e-7  # that of R's lm


class NoFiniteFitError(EstimationError):
    """Maximum likelihood has no solution. Its arguments are the cause and the remedy."""

    def __str__(self) -> str:
        return ". ".join(self.args) + "."


@dataclass(frozen=True, eq=False)
class Maximum:
    whitened: Array
    information: Array  # minus the Hessian in the whitened coefficients
    aux: Array
    aux_information: Array  # minus the curvature in each, as it is sampled
    converged: bool
    escape: Array | None  # under separation, the whitened direction in which the fit runs off
    covariance: Array | None = None  # of `point`, where all its parts were fitted together

    @property
    def point(self) -> Array:
        return np.append(self.whitened, self.aux)


class LikelihoodFit(Protocol):
    """A maximum-likelihood fit. Covariances are of the parameters on which predictions depend."""

    def model_covariance(self, aux: Array | None = None) -> Array: ...

    def influence(self, clusters: Array | None) -> Array:
        """(rows, parameters). Summed within clusters, its cross-product is the sandwich."""


class Family(ABC):
    """Base class for outcome families. New ones subclass `GlmFamily` or `BaselineFamily`."""

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]] = ("log",)  # the default first
    aux_names: tuple[str, ...] = ()  # as rstanarm names them
    aux_is_positive: ClassVar[bool] = True  # and so is sampled as its logarithm
    aux_per_spread: ClassVar[float] = -2  # the slope of log(aux) in the log of the outcome's SD
    has_events: ClassVar[bool] = False  # so a group of patients may have none
    is_discrete: ClassVar[bool] = False  # its values are whole numbers
    is_binary: ClassVar[bool] = False
    is_categorical: ClassVar[bool] = False  # its expected values are the chances of its categories
    is_signed: ClassVar[bool] = False  # its mean can be negative
    is_quadratic: ClassVar[bool] = False  # its log likelihood is, so one Newton step fits it
    has_pymc_density: ClassVar[bool] = True
    has_free_scale: ClassVar[bool] = False  # aux only multiplies the variance
    joins_copula: ClassVar[bool] = False  # it can be one of several outcomes
    offset_is_exposure: bool = False  # with no offset, its mean is a rate per unit exposure
    prior_factor: float = 1.0  # by which rstanarm widens every coefficient's prior
    r_family: ClassVar[str | None] = None  # its name in r_reference, if R can fit it

    def __init__(self, link: str | None = None) -> None:
        self.link = link or self.links[0]
        if self.link not in self.links:
            raise InputError(
                f"The {self.name} family has no link {link!r}. Choose from {listing(self.links)}."
            )

    @abstractmethod
    def log_likelihood(self, y: Array, eta: Array, aux: Array) -> Array:
        """Row by row, without terms that depend on `y` alone."""

    @abstractmethod
    def derivatives(self, y: Array, eta: Array, aux: Array) -> tuple[Array, Array]:
        """The log likelihood's slope in `eta`, and minus its curvature."""

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """The inverse link. It may overwrite `eta`, which saves a copy in the hot loops."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, mu: Array, aux: Array) -> Array:
        """Simulate outcomes, where `mu` is `mean(eta)`."""

    @abstractmethod
    def aux_prior(self, given: str | None, outcome_scale: float) -> Prior:
        """The prior of each auxiliary parameter. `given` is the user's."""

    @abstractmethod
    def maximize(
        self, regression: "Regression", *, with_priors: bool,
        weights: Array | None = None, start: Maximum | None = None,
    ) -> Maximum: ...  # fmt: skip

    @abstractmethod
    def likelihood_fit(self, regression: "Regression") -> LikelihoodFit: ...

    @abstractmethod
    def likelihood_slopes(self, regression: "Regression") -> Callable[[Array], Array]:
        """The gradient of the log likelihood, as a function of (points, parameters)."""

    @abstractmethod
    def refitter(self, regression: "Regression") -> Refitter:
        """Fits many bootstrap resamples at once."""

    @property
    def baseline_size(self) -> int:
        """The number of auxiliary parameters on which predictions depend."""
        return 0

    def events(self, y: Array) -> Array | None:
        """Each row's number of events, if the outcome has events."""
        return y if self.has_events else None

    def informative_rows(self, y: Array) -> float:
        return len(y)

    def sample_size(self, y: Array) -> tuple[float, str]:
        """The count that limits how many coefficients can be fitted, and what it counts."""
        return (y.sum(), "events") if self.has_events and y.mean() < 1 else (len(y), "rows")

    def in_arm(self, arm: int) -> "Family":
        """The model of the patients in one arm, with the same parameters."""
        return self

    def aux_at(self, points: Array) -> Array:
        """From the scale on which aux is sampled."""
        return np.exp(points) if self.aux_is_positive else points

    def aux_points(self, aux: Array) -> Array:
        return np.log(aux) if self.aux_is_positive else aux

    def prior_units(self, y: Array) -> tuple[float, float]:
        """The centre of the intercept's default prior, and the unit of autoscaled priors."""
        return 0.0, 1.0

    def likelihood(self, design: Array, y: Array, offset: Array) -> Likelihood:
        """For many points at once, up to a constant. A family may have a faster way."""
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
        raise InputError(
            f"NUTS does not support the {self.name} family. Use {opt.sampler('laplace-mh')}."
        )

    def pymc_latent_mean(self, eta: Tensor) -> Tensor:
        """For a binary outcome in a copula: the normal quantile of its risk."""
        raise NotImplementedError


# One regression's model of some rows under an arm: its family, `family.mean(eta)`, and aux.
Prediction = tuple[Family, Array, Array]


@dataclass(frozen=True, eq=False)
class Outcome:
    """One outcome of the trial."""

    name: str
    y: Array  # in the fitted rows
    family: Family
    event: str | None = None  # the level that counts as the event


@dataclass(frozen=True, eq=False)
class Regression:
    """The model of one outcome in some arms: its data, design matrix and priors."""

    label: str  # empty when the analysis has only this regression
    outcome: int  # its position in the endpoint's `modelled`
    arms: tuple[int, ...]  # those it predicts for
    rows: Array  # positions in the trial
    family: Family
    encoding: Encoding
    design: Array  # (rows, coefficients)
    y: Array
    offset: Array
    # `design @ basis` has orthonormal columns, up to a factor. Fitting works in that basis, where
    # a covariate's units and collinearity cost no precision; coefficients = basis @ whitened.
    basis: Array
    priors: tuple[Prior, ...]  # scaled; each is for the quantity in its row of `prior_basis`
    aux_priors: tuple[Prior, ...]
    has_default_prior: Array  # for each column
    has_qr_priors: bool = False
    accepts_limit: bool = False  # of a separated fit, as if it were finite

    @property
    def parameter_names(self) -> list[str]:
        names = [*self.encoding.names, *self.family.aux_names]
        return [f"{self.label}|{name}" if self.label else name for name in names]

    def split(self, parameters: Array) -> tuple[Array, Array]:
        """(..., parameters) as the coefficients, and the family's auxiliary parameters."""
        return parameters[..., : len(self.basis)], parameters[..., len(self.basis) :]

    @property
    def width(self) -> int:
        """The number of parameters on which predictions depend."""
        return len(self.basis) + self.family.baseline_size

    @cached_property
    def maximum(self) -> Maximum:
        """The maximum of the likelihood. It may not be finite: see `Maximum.escape`."""
        return self.family.maximize(self, with_priors=False)

    @cached_property
    def mode(self) -> Maximum:
        """The mode of the posterior."""
        fit = self.maximum
        is_near = fit.converged and fit.escape is None and len(fit.point) == self.width
        return self.family.maximize(self, with_priors=True, start=fit if is_near else None)

    @property
    def finite_maximum(self) -> Maximum:
        if self.maximum.escape is not None and not self.accepts_limit:
            where = f" in the model of {self.label!r}" if self.label else ""
            raise NoFiniteFitError(
                f"{listing(self.separating_columns)}{where} can predict the outcome perfectly in "
                "some rows (separation, or a group with no events), so maximum likelihood has no "
                "finite fit",
                f"Use {opt.method('mim')}, whose priors give a proper posterior",
            )
        if not self.maximum.converged:
            raise NoFiniteFitError(
                "Maximum likelihood did not converge",
                f"Simplify the model, or use {opt.method('mim')}",
            )
        return self.maximum

    @property
    def separating_columns(self) -> list[str]:
        """The columns whose maximum-likelihood coefficients are infinite."""
        if self.maximum.escape is None:
            return []
        pace = np.abs(self.basis @ self.maximum.escape) * self.design.std(axis=0)
        if pace.max() < 1e-3:
            return [self.encoding.names[0]]
        return [self.encoding.names[j] for j in np.argsort(-pace) if pace[j] > 0.1 * pace.max()]

    @cached_property
    def fit(self) -> LikelihoodFit:
        """The maximum-likelihood fit. Raises EstimationError if it is not finite."""
        return self.family.likelihood_fit(self)

    def refit(self, weights: Array) -> Maximum | None:
        """One weighted fit. None if a level has no rows left, or it does not converge."""
        gram = (self.whitened.T * weights) @ self.whitened
        if np.linalg.eigvalsh(gram)[0] <= 1e-10 * len(self.y):
            return None
        fit = self.family.maximize(self, with_priors=False, weights=weights, start=self.maximum)
        return fit if fit.converged else None

    @cached_property
    def whitened(self) -> Array:
        return self.design @ self.basis

    @cached_property
    def whitening(self) -> Array:
        return np.linalg.inv(self.basis)

    @property
    def default_slopes(self) -> Array:
        """The columns that have a default prior, other than the intercept."""
        first = int(self.encoding.formula.intercept)
        return first + np.flatnonzero(self.has_default_prior[first:])

    @cached_property
    def prior_basis(self) -> Array:
        """Maps whitened coefficients to the quantities that the priors are on.

        The intercept's prior is on the mean linear predictor. QR priors are on the linear
        predictor's coordinates along the default columns, once centred and made orthogonal with an
        SD of one. Any other prior is on its own coefficient.
        """
        mapping, first = self.basis.copy(), int(self.encoding.formula.intercept)
        if first:
            mapping[0] = self.whitened.mean(axis=0)
        if self.has_qr_priors and len(slopes := self.default_slopes):
            # The whitened columns after the intercept's are already centred and orthogonal.
            axes, rows = np.linalg.qr(self.whitening[first:, slopes]).Q, len(self.design)
            mapping[slopes] = 0
            mapping[slopes, first:] = axes.T * np.sqrt(rows / (rows - 1))
        return mapping


def whitening_basis(design: Array, names: tuple[str, ...]) -> Array:
    """Also refuses a design whose columns the data cannot tell apart."""
    rows, columns = design.shape
    if rows <= columns:
        raise InputError(
            f"The model has {columns} coefficients and only {rows} usable rows. Simplify the "
            f"formula; if a column in it identifies patients, remove it."
        )
    triangle = np.asarray(np.linalg.qr(design, mode="r"))
    norms = np.sqrt((triangle**2).sum(axis=0))
    redundant = np.abs(np.diag(triangle)) <= _RANK_TOLERANCE * norms
    if redundant.any():
        at = int(redundant.argmax())
        if np.ptp(design[:, at]) == 0:
            cause = "is constant (for an interaction, no row has that combination)"
        else:
            shares = np.linalg.solve(triangle[:at, :at], triangle[:at, at]) * norms[:at]
            involved = np.flatnonzero(np.abs(shares) > 1e-6 * np.abs(shares).max())
            cause = f"can be computed from {listing(names[j] for j in involved)}"
        raise InputError(
            f"The model's column {names[at]!r} {cause}, so its effect cannot be estimated. "
            f"Remove that term from the formula, or merge sparse levels."
        )
    return np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None]) * np.sqrt(rows)
