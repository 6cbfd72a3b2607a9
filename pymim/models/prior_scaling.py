"""The priors of a regression: those that the user gave, and the scaling of the defaults."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymim.errors import InputError, opt
from pymim.models.design import Encoding, penalized_columns
from pymim.models.priors import DEFAULT_SCALE, Prior, normal, read_prior_for
from pymim.models.regression import Family, Regression
from pymim.specification import Specification
from pymim.support.arrays import Array

_INFLATION_LIMIT = 20  # the paper's design has about 10


_ROWS_FOR_EACH_UNIT = 15  # of inflation; a prior weighs more in a small trial


def treatment_interactions(encoding: Encoding, treatment: str) -> Array:
    """Which columns multiply treatment by a covariate."""
    crossed = np.array([len(variables) > 1 for variables in encoding.column_variables])
    return encoding.reads(treatment) & crossed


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
    spec: Specification, family: Family, encoding: Encoding, design: Array, y: Array
) -> tuple[tuple[Prior, ...], tuple[Prior, ...]]:
    """The priors of the coefficients and of the dispersion, scaled as rstanarm scales them."""
    centre, outcome_scale = family.prior_units(y)
    spreads = design.std(axis=0, ddof=1)
    priors = []
    for column, text in enumerate(given_priors(spec, encoding)):
        if column == 0 and encoding.formula.intercept:
            default = normal(centre, autoscale=True)
            prior, spread = read_prior_for(text, "The intercept", ("laplace", "exponential")), 1.0
        else:
            default = normal(autoscale=True)
            prior = read_prior_for(text, "A coefficient", ("exponential",))
            spread = spreads[column] or 1.0
        priors.append(
            (prior or default).scaled(DEFAULT_SCALE, family.prior_factor, outcome_scale / spread)
        )
    for column in penalized_columns(encoding):
        if encoding.names[column] in dict(spec.prior_coefficients):
            raise InputError(
                f"{encoding.names[column]!r} takes its prior from its smooth's penalty. Remove it "
                f"from {opt.prior_coefficients}."
            )
        # The scale is the mean of tau's exponential prior; the sampler lets tau vary.
        priors[column] = normal(0, float(family.prior_factor * outcome_scale))
    aux = [family.aux_prior(spec.prior_aux, outcome_scale) for _ in family.aux_names]
    return tuple(priors), tuple(aux)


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
            f"{opt.prior_scaling('qr')} applies to the default priors, and {opt.prior} replaces "
            "them all. A prior that you give is always on the coefficients themselves. Remove one "
            "of the two."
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
