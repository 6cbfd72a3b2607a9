"""Checks of a generalized linear model: its variance, its form, and the choice of family."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pymim.endpoints.base import one_each
from pymim.endpoints.mean.families import Poisson, are_counts
from pymim.errors import EstimationError, Notice, opt
from pymim.estimators.checks.balance import Covariates
from pymim.estimators.checks.checker import ModelChecker
from pymim.estimators.checks.fit import (
    SE_FACTOR,
    EffectFit,
    robust_option,
    units_check,
    variance_check,
)
from pymim.estimators.checks.model_form import AddedTerms, model_form_check
from pymim.models.first_stage import FirstStage
from pymim.models.glm import glm_fit
from pymim.models.model_check import ModelCheck, judged, p_words
from pymim.models.regression import Regression
from pymim.models.tilting import independent_columns
from pymim.populations.patients import cluster_sums, cross_product
from pymim.problem import Problem
from pymim.support.arrays import Array

# A likelihood-ratio test at 2.5%. Short of it, the prior only steadies a noisy estimate.
_REJECTED = 5.0
_YE_SHORTFALL = 0.15  # of the variance: about two points of coverage
# A variance that is 10% too small costs a 95% interval a point of coverage.
_LARGEST_RATIO, _LEVEL = 1.1, 0.01
_OVERRULING = 2  # times the error by the richer model's residuals, which are noisier
_SHORT_SCALE = 10  # values
_SKEWED = 1.0
_FOLLOW_UP_LEVEL = 0.002


def glm_checks(checker: ModelChecker) -> list[ModelCheck]:
    problem, fit, trusts_variance = checker.problem, checker.fit, checker.trusts_variance
    checks = checker.unfitted()
    if fit:
        aux = None
        if checker.is_bayesian:
            aux = _posterior_aux(fit) if checker.priors_are_ours else _data_aux(fit)
        checks = [
            variance_check(fit, aux, _chance_error(fit, aux or _data_aux(fit)), trusts_variance),
            model_form_check(fit, checker.additions, _moves),
        ]
        if aux and checker.priors_are_ours and any(map(len, aux)):
            checks.append(_dispersion_check(fit, aux, trusts_variance))
        if problem.spec.variance == "ye":
            checks.append(_ye_check(fit))
        elif not trusts_variance:
            checks.append(units_check(fit, *_sandwich_support(fit)))
    checks += [*checker.data(), *_family_checks(problem, fit, trusts_variance), *checker.priors()]
    if fit:
        checks += _overdispersion_checks(fit, trusts_variance and not checks[0].warning)
    return checks + checker.subgroups()


def _on_residual_df(regression: Regression, aux: Array) -> Array:
    """A maximum leaves no degrees of freedom for the coefficients."""
    rows, columns = regression.design.shape
    return aux * (rows / (rows - columns)) ** (regression.family.aux_per_spread / 2)


def _posterior_aux(fit: EffectFit) -> list[Array]:
    return [_on_residual_df(r, r.mode.aux) for r in fit.problem.first_stage.regressions]


def _data_aux(fit: EffectFit) -> list[Array]:
    return [
        _on_residual_df(r, glm_fit(r).family.likeliest_aux(r)) if r.aux_priors else np.empty(0)
        for r in fit.problem.first_stage.regressions
    ]


def _chance_error(fit: EffectFit, aux: list[Array]) -> Array:
    """For each effect, the SD of the log of the sandwich's SE if the model is right."""
    squares, fourths = np.zeros((2, len(fit.estimates)))
    regressions = fit.problem.first_stage.regressions
    for regression, gradient, own in zip(regressions, fit.linear.gradients, aux, strict=True):
        working, family = glm_fit(regression), glm_fit(regression).family
        reach = working.orthonormal @ (fit.jacobian @ gradient @ working.root).T
        shares = reach**2 * (family.variance(working.mu, own) / working.variance)[:, None]
        excess = np.broadcast_to(family.kurtosis(working.mu, own) - 1, working.mu.shape)
        squares += shares.sum(axis=0)
        fourths += excess @ shares**2
    return np.sqrt(fourths) / (2 * squares)


def _deviance(fit: EffectFit, best: list[Array], other: list[Array]) -> float:
    total = 0.0
    for regression, *pair in zip(fit.problem.first_stage.regressions, best, other, strict=True):
        eta = regression.whitened @ glm_fit(regression).whitened + regression.offset
        first, second = (
            regression.family.log_likelihood(regression.y, eta, aux).sum() for aux in pair
        )
        total += 2 * (first - second)
    return total


def _dispersion_check(fit: EffectFit, with_prior: list[Array], warns: bool) -> ModelCheck:
    alone = _data_aux(fit)
    errors = fit.errors(fit.linear.model_covariance(alone))
    ratios = fit.errors(fit.linear.model_covariance(with_prior)) / errors
    at, warning = int(np.abs(np.log(ratios)).argmax()), None
    finding = f"it multiplies the SE{fit.which(at)} by {ratios[at]:.2f}"
    if not 1 / SE_FACTOR < ratios[at] < SE_FACTOR and _deviance(fit, alone, with_prior) > _REJECTED:
        regressions = fit.problem.first_stage.regressions
        names = [name for regression in regressions for name in regression.family.aux_names]
        pulled, free = np.concatenate(with_prior), np.concatenate(alone)
        worst = int(np.abs(np.log(pulled / free)).argmax())
        wider = f"exponential({0.5 / free[worst]:.1g})"
        warning = Notice(
            "dispersion-prior",
            f"The prior holds {names[worst]} near {pulled[worst]:.3g}, where the data alone say "
            f"{free[worst]:.3g}, and {finding}. {opt.prior_aux(wider)} gives "
            f"{fit.quote(fit.estimates[at], errors[at])}.",
        )
    return judged("dispersion prior", ratios[at], finding, warning, warns)


def _moves(fit: EffectFit, additions: list[AddedTerms]) -> tuple[Array, Array]:
    """Each effect's move, and its standard error."""
    trial, linear = fit.problem.trial, fit.linear
    moves = np.zeros(len(fit.estimates))
    influence, refitted = np.zeros((2, len(trial.table), len(fit.estimates)))
    for own, gradient, further in zip(
        additions, linear.gradients, linear.extended_gradients, strict=True
    ):
        regression, working = own.regression, glm_fit(own.regression)
        added = own.columns(regression.design, trial.arm[regression.rows])
        added *= working.root_weight[:, None]
        spanned = working.orthonormal.T @ added
        new = added - working.orthonormal @ spanned
        values, vectors = np.linalg.eigh(new.T @ new)
        kept = values > 1e-9 * np.einsum("ij,ij->j", added, added).max(initial=0)
        slopes = fit.jacobian @ (further - gradient @ working.root @ spanned)
        reach = new @ ((vectors[:, kept] / values[kept]) @ (slopes @ vectors[:, kept]).T)
        moves += working.residuals @ reach
        clusters = None if fit.clusters is None else fit.clusters[regression.rows]
        influence[regression.rows] += reach * working.adjusted_residuals(clusters)[:, None]
        spanning = new @ (vectors[:, kept] / np.sqrt(values[kept]))
        left = working.residuals - spanning @ (working.residuals @ spanning)
        leverage = working.leverage + np.einsum("ij,ij->i", spanning, spanning)
        refitted[regression.rows] += reach * (left / np.maximum(1 - leverage, 1e-8))[:, None]
    before, after = (np.diag(cross_product(own, fit.clusters)) for own in (influence, refitted))
    # A gross misfit swells its own residuals, so the richer model's may overrule them.
    return moves, np.sqrt(np.minimum(before, _OVERRULING**2 * after))


def _sandwich_support(fit: EffectFit) -> tuple[Array, Array]:
    """For each effect, Bell and McCaffrey's degrees of freedom, and the share of its variance that
    the residuals can show, both as they are if the model is right."""
    whole, shown, squared = np.zeros((3, len(fit.estimates)))
    regressions = fit.problem.first_stage.regressions
    for regression, gradient in zip(regressions, fit.linear.gradients, strict=True):
        working = glm_fit(regression)
        clusters = None if fit.clusters is None else fit.clusters[regression.rows]
        reaches = working.orthonormal @ (fit.jacobian @ gradient @ working.root).T
        scale = np.mean(working.residuals**2) if regression.family.has_free_scale else 1
        for at, reach in enumerate(reaches.T * np.sqrt(scale)):
            adjusted = working.unshrunk(reach, clusters)[:, None]
            own = cluster_sums(adjusted**2, clusters)[:, 0]
            fitted = cluster_sums(adjusted * working.orthonormal, clusters)
            lost = (fitted**2).sum(axis=1)
            whole[at] += reach @ reach
            shown[at] += (own - lost).sum()
            squared[at] += own @ (own - 2 * lost) + ((fitted.T @ fitted) ** 2).sum()
    return shown**2 / squared, shown / whole


def _ye_check(fit: EffectFit) -> ModelCheck:
    """Ye's formula pays nothing for fitting a coefficient, or a stratum's means. A coefficient
    both shrinks the residuals and adds to the estimate's variance."""
    trial, regressions = fit.problem.trial, fit.problem.first_stage.regressions
    slopes = max(0, sum(len(regression.basis) for regression in regressions) - len(trial.arms))
    strata = 0 if trial.strata is None else int(trial.strata.max())
    shortfall, warning = (2 * slopes + strata) / len(trial.fitted), None
    finding = f"coefficients and strata make Ye's variance about {shortfall:.0%} too small"
    if shortfall > _YE_SHORTFALL:
        warning = Notice(
            "few-units",
            f"The trial is small for its model: {finding}. Use {opt.variance('robust')} with "
            f"{opt.target_uncertainty}, and put any strata in {opt.formula}.",
        )
    return judged("degrees of freedom", shortfall, finding, warning)


def _family_checks(problem: Problem, fit: EffectFit | None, warns: bool) -> Iterator[ModelCheck]:
    """For each outcome that is taken as continuous and unbounded."""
    stated = one_each(problem.first_stage.given.family, len(problem.trial.outcomes), "family")
    for position, outcome in enumerate(problem.trial.outcomes):
        y, warning = outcome.y, None
        if not outcome.family.is_signed:
            continue
        distinct, whole = len(np.unique(y)), not (y % 1).any()
        skewness = np.mean((y - y.mean()) ** 3) / y.std() ** 3
        finding = (
            f"{outcome.name} takes {distinct} {'whole ' if whole else ''}values, with skewness "
            f"{skewness:.1f}"
        )
        is_counts = are_counts(y).all() and skewness > _SKEWED
        if is_counts or (whole and distinct <= _SHORT_SCALE):
            answer = "does not assume normal errors"
            if fit:
                quoted = fit.quote(fit.estimates[position], fit.sandwich_errors[position])
                answer += f", and gives {quoted}"
            other = (
                f"For counts, use {opt.family('negative-binomial')}."
                if is_counts
                else f"A mean difference takes the steps of a score as equal. For ranks, use "
                f"{opt.family('ordinal')}."
            )
            warning = Notice(
                "family-assumed",
                f"{finding}, and is taken as {outcome.family.name} only because no {opt.family} "
                f"was given. {robust_option(problem)} {answer}. {other}",
            )
        yield judged("family", distinct, finding, warning, warns and not stated[position])


def overdispersion(first_stage: FirstStage) -> tuple[float, str, bool] | None:
    """The counts' variance over their mean, that in words, and whether it matters. Dean and
    Lawless's score test finds an excess that the sandwich SE is too noisy to show."""
    regressions = first_stage.regressions
    if not (regressions and all(isinstance(x.family, Poisson) for x in regressions)):
        return None
    try:
        fits = list(map(glm_fit, regressions))
    except EstimationError:
        return None
    y = np.concatenate([regression.y for regression in regressions])
    mu, leverage = np.hstack([(fit.mu, fit.leverage) for fit in fits])
    excess = ((y - mu) ** 2 - y + leverage * mu).sum()
    p, ratio = float(special.ndtr(-excess / np.sqrt(2 * mu @ mu))), 1 + excess / mu.sum()
    finding = f"the counts' variance is {ratio:.2f} times their mean ({p_words(p)})"
    return ratio, finding, p < _LEVEL and ratio > _LARGEST_RATIO


def _overdispersion_checks(fit: EffectFit, warns: bool) -> Iterator[ModelCheck]:
    if found := overdispersion(fit.problem.first_stage):
        ratio, finding, matters = found
        warning = Notice(
            "variance-misfit",
            f"The counts are overdispersed: {finding}, so the interval is too narrow. Use "
            f"{opt.family('negative-binomial')}, or {robust_option(fit.problem)}, which gives "
            f"{fit.quote(fit.estimates[0], fit.sandwich_errors[0])}.",
        )
        yield judged("overdispersion", ratio, finding, warning if matters else None, warns)


def follow_up_check(covariates: Covariates) -> ModelCheck:
    """Weights balance patients, and a rate is over person-time. Those stay alike unless follow-up
    depends on the covariates in one arm otherwise than in another."""
    trial, terms = covariates.trial, independent_columns(covariates.standard)
    base, added = 1.0 * trial.members.T, terms
    if len(trial.arms) > 1:  # only a difference between the arms' slopes then matters
        base = np.hstack([base, terms])
        added = np.hstack([terms * own[:, None] for own in trial.members[1:]])
    added = independent_columns(added - base @ np.linalg.lstsq(base, added)[0])
    # A robust score test, since Wald's fires far too often in a small study.
    residuals, p = trial.offset - base @ np.linalg.lstsq(base, trial.offset)[0], 1.0
    if added.size and np.ptp(trial.offset) > 1e-9:
        scores, spread = added.T @ trial.offset, trial.covariance(added * residuals[:, None])
        spread += 1e-6 * trial.offset.var() * added.T @ added  # follow-up may be fixed by design
        p = float(special.chdtrc(len(scores), scores @ np.linalg.solve(spread, scores)))
    warning = Notice(
        "censoring-informative",
        f"The length of follow-up depends on the covariates ({p_words(p)}), so weights that "
        "balance the patients do not balance their person-time, and the rate ratio is biased. Use "
        f"{opt.method('mim')} or delta.",
    )
    finding = f"{p_words(p)} for an arm's own dependence on the covariates"
    return judged("follow-up", p, finding, warning if p < _FOLLOW_UP_LEVEL else None)
