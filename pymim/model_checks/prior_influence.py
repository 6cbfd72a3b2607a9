"""How far the default priors move the effects."""

import numpy as np

from pymim.errors import Notice
from pymim.model.newton import fitted_point, posterior_mode
from pymim.model.prior_scaling import with_qr_priors
from pymim.model.regression import Regression
from pymim.model_checks.verdict import Fit, ModelCheck, judged, which_effect
from pymim.problem import Problem
from pymim.stages.contrasts import contrasts_of
from pymim.stages.linearization import linearize
from pymim.support.arrays import Array

NAME = "default priors"
# In standard errors. The bar is lower for a shift that the other scaling would simply remove.
_MATERIAL, _AVOIDABLE = 0.25, 0.15


def _pull(regression: Regression) -> tuple[Array, Array]:
    """How far the default priors move the posterior mode, by one Newton step without them; and the
    posterior covariance."""
    mode, defaults = posterior_mode(regression), np.flatnonzero(regression.has_default_prior)
    covariance = np.linalg.inv(mode.information) if mode.covariance is None else mode.covariance
    priors = [regression.priors[column] for column in defaults]
    scales = np.array([prior.scale for prior in priors], float)
    rows = np.zeros((len(defaults), len(covariance)))
    rows[:, : len(regression.basis)] = regression.prior_basis[defaults] / scales[:, None]
    distances = rows @ fitted_point(regression, mode) - [x.location for x in priors] / scales
    # By Woodbury's identity, this is the step under the information less the priors' precision.
    reach = covariance @ rows.T
    return -reach @ np.linalg.solve(np.eye(len(rows)) - rows @ reach, distances), covariance


def _shifts(regressions: tuple[Regression, ...], gradients: list[Array]) -> Array:
    """Of each effect, in its posterior standard deviations."""
    shifts, variances = np.zeros((2, len(gradients[0])))
    for regression, gradient in zip(regressions, gradients, strict=True):
        pull, covariance = _pull(regression)
        shifts += gradient @ pull
        variances += ((gradient @ covariance) * gradient).sum(axis=1)
    return shifts / np.sqrt(np.where(variances > 0, variances, np.inf))


def _remedy(problem: Problem, gradients: list[Array], shifts: Array) -> str | None:
    """None if the shifts are too small to need one."""
    first_stage = problem.first_stage
    if np.abs(shifts).max() > _AVOIDABLE and first_stage.prior_scaling == "rstanarm":
        under_qr = _shifts(tuple(map(with_qr_priors, first_stage.regressions)), gradients)
        if (np.abs(shifts) - np.abs(under_qr)).max() > _AVOIDABLE:
            return (
                "rstanarm's scaling makes them too tight where columns are correlated, as when a "
                "covariate in an interaction is far from zero. Use --prior-scaling qr."
            )
    if np.abs(shifts).max() > _MATERIAL:
        return (
            "The data say little about this effect, or lie far from what those priors expect. "
            "Choose priors with --prior and --prior-intercept, and report how the result depends "
            "on them."
        )
    return None


def prior_check(problem: Problem, fit: Fit | None) -> ModelCheck:
    regressions = problem.first_stage.regressions
    contrasts = fit.contrasts if fit else contrasts_of(problem.trial, problem.target)
    try:
        modes = (fitted_point(r, posterior_mode(r)) for r in regressions)
        linear = fit.linear if fit else linearize(problem, list(modes))
        jacobian = fit.jacobian if fit else contrasts.jacobian(linear.means)
        gradients = [jacobian @ gradient for gradient in linear.gradients]
        shifts = _shifts(regressions, gradients)
    except np.linalg.LinAlgError:
        shifts = np.array([np.nan])
    if not np.isfinite(shifts).all():
        return ModelCheck(NAME, "not-run", None, "the effect has no finite value without them")
    at, warning = int(np.abs(shifts).argmax()), None
    moved = f"the effect{which_effect(problem, contrasts, at)} by {abs(shifts[at]):.2f} SE"
    if remedy := _remedy(problem, gradients, shifts):
        direction = "raise" if shifts[at] > 0 else "lower"
        message = f"The default priors {direction} {moved}. {remedy}"
        warning = Notice("prior-conflict", message)
    return judged(NAME, abs(shifts[at]), f"they move {moved}", warning)
