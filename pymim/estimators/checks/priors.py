"""How far priors that were meant to be weak move the effects."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from pymim.errors import Notice, listing, opt
from pymim.estimators.checks.fit import EffectFit, which_effect
from pymim.estimators.linearization import linearize
from pymim.models.model_check import ModelCheck, judged, not_run
from pymim.models.prior_scaling import given_priors, inflated_columns, with_qr_priors
from pymim.models.priors import read_prior
from pymim.models.regression import Regression
from pymim.problem import Problem
from pymim.reading.expressions.syntax import columns_in
from pymim.specification import Specification
from pymim.support.arrays import Array

DEFAULTS, GIVEN = "default priors", "given priors"
# In standard errors. The bar is lower for a shift that the other scaling would simply remove.
_MATERIAL, _AVOIDABLE = 0.25, 0.15


def _pull(regression: Regression, columns: Array) -> tuple[Array, Array]:
    """How far these columns' priors move the posterior mode, by one Newton step without them; and
    the posterior covariance."""
    mode = regression.mode
    covariance = np.linalg.inv(mode.information) if mode.covariance is None else mode.covariance
    rows = np.zeros((len(columns), len(covariance)))
    rows[:, : len(regression.basis)] = regression.prior_basis[columns]
    priors = [regression.priors[column] for column in columns]
    values = rows @ mode.point[: regression.width]
    roots = np.sqrt([prior.precision(x) for prior, x in zip(priors, values, strict=True)])
    rows, distances = rows * roots[:, None], (values - [x.location for x in priors]) * roots
    # By Woodbury's identity, this is the step under the information less the priors' precision.
    reach = covariance @ rows.T
    return -reach @ np.linalg.solve(np.eye(len(rows)) - rows @ reach, distances), covariance


def _shifts(
    regressions: Sequence[Regression], columns: list[Array], gradients: list[Array]
) -> Array:
    """Of each effect, in its posterior standard deviations."""
    shifts, variances = np.zeros((2, len(gradients[0])))
    for regression, own, gradient in zip(regressions, columns, gradients, strict=True):
        pull, covariance = _pull(regression, own)
        shifts += gradient @ pull
        variances += ((gradient @ covariance) * gradient).sum(axis=1)
    return shifts / np.sqrt(np.where(variances > 0, variances, np.inf))


def _effect_gradients(problem: Problem, fit: EffectFit | None) -> list[Array]:
    """For each regression, (effects, parameters)."""
    if fit:
        return [fit.jacobian @ gradient for gradient in fit.linear.gradients]
    modes = [r.mode.point[: r.width] for r in problem.first_stage.regressions]
    linear = linearize(problem, modes)
    jacobian = problem.estimand.jacobian(linear.values)
    return [jacobian @ gradient for gradient in linear.gradients]


def _verdict(name: str, problem: Problem, shifts: Array, remedy: str | None) -> ModelCheck:
    at, warning = int(np.abs(shifts).argmax()), None
    which = which_effect(problem.estimand, at)
    moved = f"the effect{which} by {abs(shifts[at]):.2f} SE"
    if remedy:
        direction = "raise" if shifts[at] > 0 else "lower"
        warning = Notice("prior-conflict", f"The {name} {direction} {moved}. {remedy}")
    some = "those that depend on a covariate's origin" if name == GIVEN else "they"
    return judged(name, abs(shifts[at]), f"{some} move {moved}", warning)


def _default_check(problem: Problem, columns: list[Array], gradients: list[Array]) -> ModelCheck:
    first_stage, remedy = problem.first_stage, None
    shifts = _shifts(first_stage.regressions, columns, gradients)
    if np.abs(shifts).max() > _MATERIAL:
        remedy = (
            "The data say little about this effect, or lie far from what those priors expect. "
            f"Choose priors with {opt.prior} and {opt.prior_intercept}, and report how the result "
            "depends on them."
        )
    if np.abs(shifts).max() > _AVOIDABLE and first_stage.prior_scaling == "rstanarm":
        under_qr = _shifts(list(map(with_qr_priors, first_stage.regressions)), columns, gradients)
        if (np.abs(shifts) - np.abs(under_qr)).max() > _AVOIDABLE:
            remedy = (
                "rstanarm's scaling makes them too tight where columns are correlated, as when a "
                f"covariate in an interaction is far from zero. Use {opt.prior_scaling('qr')}."
            )
    return _verdict(DEFAULTS, problem, shifts, remedy)


def _origin_dependent(regression: Regression, spec: Specification) -> Array:
    """The nearly collinear columns whose given prior would mean something else after centring: it
    is autoscaled, or is on part of a larger term."""
    if not spec.has_own_priors:
        return np.empty(0, int)
    encoding = regression.encoding
    texts, terms = given_priors(spec, encoding), encoding.column_variables
    reads = {
        term: {name for at in term for name in columns_in(encoding.formula.variables[at])}
        for term in terms
    }

    def depends(column: int) -> bool:
        text, own = texts[column], terms[column]
        is_part = any(other != own and reads[own] <= reads[other] for other in reads)
        return text is not None and (is_part or read_prior(text).autoscale)

    return np.array(list(filter(depends, inflated_columns(regression).tolist())), int)


def _given_check(problem: Problem, columns: list[Array], gradients: list[Array]) -> ModelCheck:
    regressions, remedy = problem.first_stage.regressions, None
    shifts = _shifts(regressions, columns, gradients)
    if np.abs(shifts).max() > _MATERIAL:
        pairs = zip(regressions, columns, strict=True)
        names = dict.fromkeys(r.encoding.names[at] for r, own in pairs for at in own)
        remedy = (
            f"Those on {listing(names)} are far tighter than they look, because these columns are "
            "nearly collinear, as when a covariate in an interaction is far from zero. Centre such "
            "covariates, as in trt * scale(age, scale = FALSE), or use the default priors."
        )
    return _verdict(GIVEN, problem, shifts, remedy)


def prior_checks(problem: Problem, fit: EffectFit | None = None) -> list[ModelCheck]:
    regressions, checks = problem.first_stage.regressions, []
    judges = {
        DEFAULTS: (_default_check, [np.flatnonzero(r.has_default_prior) for r in regressions]),
        GIVEN: (_given_check, [_origin_dependent(r, problem.spec) for r in regressions]),
    }
    gradients: list[Array] = []
    for name, (judge, columns) in judges.items():
        if not any(map(len, columns)):
            continue
        check = None
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            gradients = gradients or _effect_gradients(problem, fit)
            check = judge(problem, columns, gradients)
        if check is None or not np.isfinite(check.figure or 0):
            check = not_run(name, "the effect has no finite value without them")
        checks.append(check)
    return checks
