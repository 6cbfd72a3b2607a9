"""Chooses between the two scalings of the default priors.

rstanarm's default scales each coefficient's prior by the SD of its own column. Where columns are
nearly collinear, as `trt` and `trt:age` are, that prior is far tighter than it looks, and depends
on each covariate's origin. The QR prior is on the orthonormalized design, and so does not.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymim.errors import InputError
from pymim.model.priors import normal
from pymim.model.regression import DEFAULT_SCALE, Regression
from pymim.specification import Specification
from pymim.support.arrays import Array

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
    """`auto` reads no outcome, so its choice can be stated in an analysis plan."""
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
