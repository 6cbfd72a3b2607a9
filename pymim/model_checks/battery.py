"""Runs every model check of one fit."""

from dataclasses import dataclass

import numpy as np

from pymim.errors import EstimationError, Notice
from pymim.model_checks import counts, mean, over_time, units, variance
from pymim.model_checks.outcome import events_check, family_checks
from pymim.model_checks.prior_influence import prior_checks
from pymim.model_checks.repeats import repeats_check
from pymim.model_checks.subgroups import subgroups_check
from pymim.model_checks.verdict import Fit, ModelCheck
from pymim.problem import Problem
from pymim.stages.contrasts import contrasts_of
from pymim.stages.linearization import Linearization, linearize


@dataclass(frozen=True, eq=False)
class Checked:
    checks: tuple[ModelCheck, ...]
    linear: Linearization | None  # at the maximum-likelihood fit, if there is one

    @property
    def notices(self) -> list[Notice]:
        return [check.warning for check in self.checks if check.warning]


def _fit(problem: Problem, additions: list[mean.Additions]) -> Fit | None:
    def extension(number: int, design: np.ndarray, arm: int) -> np.ndarray:
        return additions[number].columns(design, arm)

    contrasts, clusters = contrasts_of(problem.trial, problem.target), problem.trial.clusters
    codes = clusters.codes if clusters else None
    try:
        linear = linearize(problem, extension=extension if mean.is_affordable(additions) else None)
        estimates = contrasts.effects(linear.means)[0]
    except (EstimationError, np.linalg.LinAlgError):
        return None
    jacobian = contrasts.jacobian(linear.means)
    own = np.diag(jacobian @ linear.sandwich(codes) @ jacobian.T)
    if not (np.isfinite(own) & (own > 0)).all():
        return None
    known = np.diag(contrasts.known_covariance(linear.means)) if contrasts.known else 0 * own
    return Fit(problem, contrasts, linear, estimates, jacobian, codes, known, np.sqrt(own + known))


def check_model(
    problem: Problem, *, is_bayesian: bool, priors_are_ours: bool, trusts_variance: bool
) -> Checked:
    regressions, fit = problem.first_stage.regressions, None
    reason = f"covariates are {'imputed' if problem.trial.incomplete else 'measured with error'}"
    with np.errstate(all="ignore"):
        if problem.trial.formula.smooths:
            reason = "it needs maximum likelihood, which has no penalty for s()"
        elif not problem.first_stage.has_latent_covariates:
            additions = [mean.additions_to(r, problem.trial.treatment) for r in regressions]
            fit, reason = _fit(problem, additions), "maximum likelihood has no finite fit"
        if fit is None:
            checks = [ModelCheck(name, "not-run", None, reason) for name in ("variance", mean.NAME)]
        else:
            aux = None
            if is_bayesian and not problem.trial.grid:
                aux = variance.posterior_aux(fit) if priors_are_ours else variance.data_aux(fit)
            checks = [
                variance.variance_check(fit, aux, trusts_variance),
                mean.mean_check(fit, additions),
            ]
            if aux and priors_are_ours and any(r.aux_priors for r in regressions):
                checks.append(variance.dispersion_check(fit, aux, trusts_variance))
            if not trusts_variance:
                is_ye = problem.spec.variance == "ye"
                checks.append(units.ye_check(fit) if is_ye else units.units_check(fit))
        if family := problem.trial.survival_family:
            checks.append(over_time.proportional_hazards_check(problem))
            if fit:
                checks.append(over_time.curves_check(problem))
            if fit and not family.has_knots:
                checks.append(over_time.baseline_check(problem, family.words))
        checks += [repeats_check(problem, fit), events_check(problem)]
        checks += family_checks(problem, fit, trusts_variance)
        if is_bayesian and priors_are_ours:
            checks += prior_checks(problem, fit)
        if fit:
            checks += counts.overdispersion_checks(fit, trusts_variance and not checks[0].warning)
        if len(problem.target.groups) > 1:
            checks.append(subgroups_check(problem))
    return Checked(tuple(checks), fit.linear if fit else None)
