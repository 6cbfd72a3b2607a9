"""Whether the outcomes vary as the family, and its dispersion's prior, say that they do."""

import numpy as np

from pymim.errors import Notice
from pymim.model.newton import likeliest_aux, likelihood_maximum, posterior_mode
from pymim.model.working import working_fit
from pymim.model_checks.verdict import SE_FACTOR, Fit, ModelCheck, judged, robust_option
from pymim.models.regression import Regression
from pymim.support.arrays import Array

_CHANCE_MULTIPLE = 2
# A likelihood-ratio test at 2.5%. Short of it, the prior only steadies a noisy estimate.
_REJECTED = 5.0


def _on_residual_df(regression: Regression, aux: Array) -> Array:
    """A maximum leaves no degrees of freedom for the coefficients."""
    rows, columns = regression.design.shape
    return aux * (rows / (rows - columns)) ** (regression.family.aux_per_spread / 2)


def posterior_aux(fit: Fit) -> list[Array]:
    return [_on_residual_df(r, posterior_mode(r).aux) for r in fit.problem.first_stage.regressions]


def data_aux(fit: Fit) -> list[Array]:
    return [
        _on_residual_df(r, likeliest_aux(r, likelihood_maximum(r))) if r.aux_priors else np.empty(0)
        for r in fit.problem.first_stage.regressions
    ]


def _chance_error(fit: Fit, aux: list[Array]) -> Array:
    """For each effect, the SD of the log of the sandwich's SE if the model is right."""
    squares, fourths = np.zeros((2, len(fit.estimates)))
    regressions = fit.problem.first_stage.regressions
    for regression, gradient, own in zip(regressions, fit.linear.gradients, aux, strict=True):
        working, family = working_fit(regression), regression.family
        reach = working.orthonormal @ (fit.jacobian @ gradient @ working.root).T
        shares = reach**2 * (family.variance(working.mu, own) / working.variance)[:, None]
        excess = np.broadcast_to(family.kurtosis(working.mu, own) - 1, working.mu.shape)
        squares += shares.sum(axis=0)
        fourths += excess @ shares**2
    return np.sqrt(fourths) / (2 * squares)


def _observed_chance_error(fit: Fit) -> Array:
    """The same from the rows' own influences, since censoring leaves the model no kurtosis."""
    squares = (fit.linear.fit_influence(None) @ fit.jacobian.T) ** 2
    return squares.std(axis=0) * np.sqrt(len(squares)) / (2 * squares.sum(axis=0))


def variance_check(fit: Fit, aux: list[Array] | None, warns: bool) -> ModelCheck:
    """`aux` is what the method's own variance rests on, if not Pearson's statistic."""
    ratios = fit.sandwich_errors / fit.errors(fit.linear.model_covariance(aux))
    is_timed = fit.problem.trial.grid is not None
    error = _observed_chance_error(fit) if is_timed else _chance_error(fit, aux or data_aux(fit))
    by_chance = _CHANCE_MULTIPLE * error
    excess = np.abs(np.log(ratios)) / np.maximum(np.log(SE_FACTOR), by_chance)
    at, warning = int(excess.argmax()), None
    finding = f"the sandwich SE{fit.which(at)} is {ratios[at]:.2f} times the model's"
    if excess[at] > 1:
        warning = Notice(
            "variance-misfit",
            f"The outcomes do not vary as the family says: {finding}, so the interval is too "
            f"{'narrow' if ratios[at] > 1 else 'wide'}. {robust_option(fit.problem)} gives "
            f"{fit.quote(fit.estimates[at], fit.sandwich_errors[at])}.",
        )
    return judged("variance", ratios[at], finding, warning, warns)


def _deviance(fit: Fit, best: list[Array], other: list[Array]) -> float:
    total = 0.0
    for regression, *pair in zip(fit.problem.first_stage.regressions, best, other, strict=True):
        eta = regression.whitened @ working_fit(regression).whitened + regression.offset
        first, second = (
            regression.family.log_likelihood(regression.y, eta, aux).sum() for aux in pair
        )
        total += 2 * (first - second)
    return total


def dispersion_check(fit: Fit, with_prior: list[Array], warns: bool) -> ModelCheck:
    alone = data_aux(fit)
    errors = fit.errors(fit.linear.model_covariance(alone))
    ratios = fit.errors(fit.linear.model_covariance(with_prior)) / errors
    at, warning = int(np.abs(np.log(ratios)).argmax()), None
    finding = f"it multiplies the SE{fit.which(at)} by {ratios[at]:.2f}"
    if not 1 / SE_FACTOR < ratios[at] < SE_FACTOR and _deviance(fit, alone, with_prior) > _REJECTED:
        regressions = fit.problem.first_stage.regressions
        names = [name for regression in regressions for name in regression.family.aux_names]
        pulled, free = np.concatenate(with_prior), np.concatenate(alone)
        worst = int(np.abs(np.log(pulled / free)).argmax())
        warning = Notice(
            "dispersion-prior",
            f"The prior holds {names[worst]} near {pulled[worst]:.3g}, where the data alone say "
            f"{free[worst]:.3g}, and {finding}. --prior-aux 'exponential({0.5 / free[worst]:.1g})' "
            f"gives {fit.quote(fit.estimates[at], errors[at])}.",
        )
    return judged("dispersion prior", ratios[at], finding, warning, warns)
