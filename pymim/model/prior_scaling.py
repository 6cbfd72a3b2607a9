"""Chooses between the two scalings of the default priors.

rstanarm's default scales each coefficient's prior by the SD of its own column. Where columns are
nearly collinear, as `trt` and `trt:age` are, that prior is far tighter than it looks, and depends
on each covariate's origin. The QR prior is on the orthonormalized design, and so does not.
"""

from collections.abc import Sequence
from dataclasses import replace

from pymim.errors import InputError
from pymim.model.priors import normal
from pymim.model.regression import DEFAULT_SCALE, Regression
from pymim.specification import Specification

_INFLATION_LIMIT = 20  # the paper's design has about 10
_ROWS_FOR_EACH_UNIT = 15  # of inflation; a prior weighs more in a small trial


def largest_inflation(regression: Regression) -> float:
    """The largest variance inflation factor among the columns that have a default prior."""
    # The diagonal of the inverse of X'X, times the number of rows.
    inverse = (regression.basis**2).sum(axis=1)
    return float(
        (regression.design.var(axis=0) * inverse)[regression.default_slopes].max(initial=1)
    )


def _is_inflated(regression: Regression) -> bool:
    limit = min(_INFLATION_LIMIT, len(regression.design) / _ROWS_FOR_EACH_UNIT)
    return largest_inflation(regression) > limit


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
    if spec.alternative or any(map(_is_inflated, regressions)):
        return "qr"
    return "rstanarm"


def with_qr_priors(regression: Regression) -> Regression:
    family, priors = regression.family, list(regression.priors)
    scale = DEFAULT_SCALE * family.prior_factor * family.prior_units(regression.y)[1]
    for column in regression.default_slopes.tolist():
        priors[column] = normal(0, float(scale))
    return replace(regression, priors=tuple(priors), has_qr_priors=True)
