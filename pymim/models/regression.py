"""One first-stage regression (the paper's equation 2): data, design and priors, ready to fit."""

import functools
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from pymim.errors import InputError, listing
from pymim.models.design import Encoding, penalized_columns
from pymim.models.priors import Prior, exponential, normal, read_prior
from pymim.outcomes.kind import OutcomeKind
from pymim.outcomes.survival import SurvivalModel
from pymim.specification import Specification
from pymim.support.arrays import Array

DEFAULT_SCALE = 2.5
_RANK_TOLERANCE = 1e-7  # that of R's lm


@dataclass(frozen=True, eq=False)
class Regression:
    label: str  # empty when the analysis has only this regression
    outcome: int
    arms: tuple[int, ...]  # those it predicts for
    rows: Array  # positions in the trial
    family: OutcomeKind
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

    @property
    def parameter_names(self) -> list[str]:
        names = [*self.encoding.names, *self.family.aux_names]
        return [f"{self.label}|{name}" if self.label else name for name in names]

    def split(self, parameters: Array) -> tuple[Array, Array]:
        """(..., parameters) as the coefficients, and the outcome kind's own parameters."""
        return parameters[..., : len(self.basis)], parameters[..., len(self.basis) :]

    @property
    def survival(self) -> SurvivalModel:
        """Its family, for code that handles only times to events."""
        assert isinstance(self.family, SurvivalModel)
        return self.family

    def cumulative_hazards(self, arm: Array, times: Array, eta: Array, aux: Array) -> Array:
        """Each row's at its own time, under its own arm's baseline. Rows are on the last axis."""
        hazards = np.empty(eta.shape)
        for own in self.arms:
            rows = np.flatnonzero(arm == own)
            kind = self.survival.in_arm(own)
            hazards[..., rows] = kind.cumulative_hazard(times[rows], eta[..., rows], aux)
        return hazards

    @functools.cached_property
    def whitened(self) -> Array:
        return self.design @ self.basis

    @functools.cached_property
    def whitening(self) -> Array:
        return np.linalg.inv(self.basis)

    @property
    def default_slopes(self) -> Array:
        """The columns that have a default prior, other than the intercept."""
        first = int(self.encoding.formula.intercept)
        return first + np.flatnonzero(self.has_default_prior[first:])

    @functools.cached_property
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


def treatment_interactions(encoding: Encoding, treatment: str) -> Array:
    """Which columns multiply treatment by a covariate."""
    crossed = np.array([len(variables) > 1 for variables in encoding.column_variables])
    return encoding.reads(treatment) & crossed


def _allowed(text: str | None, role: str, refused: tuple[str, ...]) -> Prior | None:
    prior = None if text is None else read_prior(text)
    if prior and prior.distribution in refused:
        raise InputError(
            f"{role} cannot have a {prior.distribution} prior, in rstanarm either. "
            f"Use normal, student_t or cauchy."
        )
    return prior


def given_priors(spec: Specification, encoding: Encoding) -> list[str | None]:
    """The prior that the user gave each column, if any."""
    chosen = [spec.prior] * len(encoding.names)
    if spec.prior_interactions:
        for column in np.flatnonzero(treatment_interactions(encoding, spec.treatment)).tolist():
            chosen[column] = spec.prior_interactions
    if encoding.formula.intercept:
        chosen[0] = spec.prior_intercept
    return list(map(dict(spec.prior_coefficients).get, encoding.names, chosen))


def default_prior_mask(spec: Specification, encoding: Encoding) -> Array:
    is_default = np.array([text is None for text in given_priors(spec, encoding)])
    is_default[penalized_columns(encoding)] = False
    return is_default


def scaled_priors(
    spec: Specification, family: OutcomeKind, encoding: Encoding, design: Array, y: Array
) -> tuple[tuple[Prior, ...], tuple[Prior, ...]]:
    """The priors of the coefficients and of the dispersion, scaled as rstanarm scales them."""
    centre, outcome_scale = family.prior_units(y)
    spreads = design.std(axis=0, ddof=1)
    priors = []
    for column, text in enumerate(given_priors(spec, encoding)):
        if column == 0 and encoding.formula.intercept:
            default = normal(centre, autoscale=True)
            prior, spread = _allowed(text, "The intercept", ("laplace", "exponential")), 1.0
        else:
            default = normal(autoscale=True)
            prior = _allowed(text, "A coefficient", ("exponential",))
            spread = spreads[column] or 1.0
        priors.append(
            (prior or default).scaled(DEFAULT_SCALE, family.prior_factor, outcome_scale / spread)
        )
    for column in penalized_columns(encoding):
        if encoding.names[column] in dict(spec.prior_coefficients):
            raise InputError(
                f"{encoding.names[column]!r} takes its prior from its smooth's penalty. Remove it "
                "from --prior-coefficients."
            )
        # The scale is the mean of tau's exponential prior; the sampler lets tau vary.
        priors[column] = normal(0, float(family.prior_factor * outcome_scale))
    if not family.aux_names:
        return tuple(priors), ()
    if isinstance(family, SurvivalModel):
        baseline = _allowed(spec.prior_aux, "A baseline", ("laplace", "exponential")) or normal()
        return tuple(priors), (baseline.scaled(family.aux_prior_scale, 1, 1),) * len(
            family.aux_names
        )
    aux = _allowed(spec.prior_aux, "The dispersion", ("laplace",)) or exponential(autoscale=True)
    if aux.location:
        raise InputError(
            f"The prior {spec.prior_aux!r} has a location, which rstanarm would treat as a lower "
            f"bound on {family.aux_names[0]}. Use a location of 0."
        )
    return tuple(priors), (aux.scaled(1.0, 1.0, outcome_scale),) * len(family.aux_names)


_INFLATION_LIMIT = 20  # the paper's design has about 10
_ROWS_FOR_EACH_UNIT = 15  # of inflation; a prior weighs more in a small trial


def _inflation(regression: Regression) -> Array:
    """Each column's variance inflation factor; zero for the intercept."""
    # The diagonal of the inverse of X'X, times the number of rows.
    return regression.design.var(axis=0) * (regression.basis**2).sum(axis=1)


def largest_inflation(regression: Regression) -> float:
    """Among the columns that have a default prior."""
    return float(_inflation(regression)[regression.default_slopes].max(initial=1))


def inflated_columns(regression: Regression) -> Array:
    """Those that are too nearly collinear with others for a prior on each to be weak."""
    limit = min(_INFLATION_LIMIT, len(regression.design) / _ROWS_FOR_EACH_UNIT)
    return np.flatnonzero(_inflation(regression) > limit)


def chosen_scaling(spec: Specification, regressions: Sequence[Regression]) -> str:
    """Choose the scaling of the default priors.

    rstanarm scales each prior by the SD of its own column. Where columns are nearly collinear, as
    `trt` and `trt:age` are, that is far tighter than it looks and depends on each covariate's
    origin; the QR prior does not. `auto` reads no outcome, so a plan can state its choice.
    """
    if spec.prior and spec.prior_scaling == "qr":
        raise InputError(
            "--prior-scaling qr applies to the default priors, and --prior replaces them all. A "
            "prior that you give is always on the coefficients themselves. Remove one of the two."
        )
    if spec.prior_scaling != "auto":
        return spec.prior_scaling
    if spec.prior:
        return "rstanarm"
    # A marginal likelihood depends on the priors' widths however much data there is.
    if spec.alternative or any(r.has_default_prior[inflated_columns(r)].any() for r in regressions):
        return "qr"
    return "rstanarm"


def with_qr_priors(regression: Regression) -> Regression:
    family, priors = regression.family, list(regression.priors)
    scale = DEFAULT_SCALE * family.prior_factor * family.prior_units(regression.y)[1]
    for column in regression.default_slopes.tolist():
        priors[column] = normal(0, float(scale))
    return replace(regression, priors=tuple(priors), has_qr_priors=True)


Subject = TypeVar("Subject")


Value = TypeVar("Value")


def once_for_each(function: Callable[[Subject], Value]) -> Callable[[Subject], Value]:
    """The value must not refer to its subject, which would keep both alive."""
    known: weakref.WeakKeyDictionary[Subject, Value] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def remembered(subject: Subject) -> Value:
        if subject not in known:
            known[subject] = function(subject)
        return known[subject]

    return remembered
