"""Checks of the methods that weight the trial, which have no model to protect them."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pymim.errors import Notice, PymimError
from pymim.model_checks.confounding import BALANCE_LEVEL, Covariates, covariates_of
from pymim.model_checks.over_time import PROPORTIONAL, TREATMENT_LEVEL
from pymim.model_checks.verdict import ModelCheck, judged, p_words
from pymim.models.cox import fit_cox, two_arm_cox
from pymim.models.kaplan_meier import RiskSets, censored_at
from pymim.models.tilting import effective_size, independent_columns
from pymim.problem import Problem
from pymim.stages.effects import critical_value
from pymim.stages.weighting import balance_terms
from pymim.support.arrays import Array

BALANCE, CENSORING = "balance of the arms", "censoring"
_PROGNOSIS_LEVEL, _CENSORING_LEVEL = 0.05, 0.005
_FEWEST_CENSORED, _FEWEST_EVENTS = 20, 5


def _outcome_residuals(problem: Problem) -> Array:
    """The outcome, less what exposure or time at risk alone would lead one to expect."""
    trial, y = problem.trial, problem.trial.outcomes[0].y
    if trial.horizon:
        sets = RiskSets(censored_at(y, trial.horizon))
        return sets.is_event - sets.until_exit(sets.events / sets.at_risk)
    encoding = problem.first_stage.regressions[0].encoding
    offset = encoding.offset(trial.columns, len(trial.table), trial.table.locate)[trial.fitted]
    return y - np.exp(offset) * y.sum() / np.exp(offset).sum()


def _prognosis_test(covariates: Covariates) -> float:
    """The p-value of the arms' difference in a prognostic score, if that difference alone would
    move the effect by a standard error; otherwise 1. It finds milder confounding than a test of all
    terms can."""
    members = 1.0 * (covariates.arm[:, None] == np.arange(len(covariates.trial.arms)))
    columns = np.column_stack([_outcome_residuals(covariates.problem), covariates.standard])
    within = columns - members @ np.linalg.lstsq(members, columns)[0]
    slopes = np.linalg.lstsq(within[:, 1:], within[:, 0])[0]
    p = covariates.balance_test((covariates.standard @ slopes)[:, None])
    z = critical_value(1 - max(p, 1e-12), None)
    return p if z * (within[:, 1:] @ slopes).std() > within[:, 0].std() else 1.0


def _balance_check(covariates: Covariates, weights: Array) -> ModelCheck:
    p = covariates.balance_test(covariates.standard)
    finding, differs = f"{p_words(p)} for a difference in covariates", p < BALANCE_LEVEL
    if not differs and (of_prognosis := _prognosis_test(covariates)) < _PROGNOSIS_LEVEL:
        finding, differs = f"{p_words(of_prognosis)} for a difference in prognosis", True
    if covariates.problem.spec.balance_arms:
        return judged(BALANCE, p, f"{finding}; each is weighted to the target", None)
    at, difference = covariates.largest_difference(weights)
    warning = Notice(
        "arms-unbalanced",
        f"The arms differ at baseline ({finding}), and the weights balance only the trial as a "
        f"whole. After weighting, the arms still differ by {difference:.2f} SDs in "
        f"{covariates.encoding.names[at + 1]!r}, so the weights remove no confounding. Add "
        "--balance-arms.",
    )
    return judged(BALANCE, p, finding, warning if differs else None)


def _left_out_checks(balanced: Covariates) -> Iterator[ModelCheck]:
    """Of the formula's covariates that `balance` leaves out, and that nothing then adjusts for."""
    trial = balanced.trial
    terms = trial.formula.covariate_terms(trial.treatment)
    if (others := covariates_of(balanced.problem, terms)) is None:
        return
    left = (
        others.standard - balanced.standard @ np.linalg.lstsq(balanced.standard, others.standard)[0]
    )
    if not len(kept := np.flatnonzero(left.std(axis=0) > 1e-6)):
        return
    p = others.balance_test(left[:, kept])
    worst = min(kept.tolist(), key=lambda at: others.balance_test(left[:, [at]]))
    warning = Notice(
        "arms-unbalanced",
        f"The arms differ ({p_words(p)}) in covariates of the formula that the weights leave out, "
        f"above all {others.encoding.names[worst + 1]!r}, and nothing adjusts for that. Add them "
        "to --balance, and use --balance-arms.",
    )
    finding = f"{p_words(p)} for a difference between the arms"
    yield judged("unweighted covariates", p, finding, warning if p < BALANCE_LEVEL else None)


def _censoring_check(covariates: Covariates) -> ModelCheck:
    """Kaplan–Meier curves, weighted or not, need censoring to be independent of the covariates."""
    trial, (times, events) = covariates.trial, covariates.trial.outcomes[0].y.T
    censored = np.column_stack([times, (events == 0) & (times < trial.horizon)])
    if censored[:, 1].sum() < _FEWEST_CENSORED:
        return ModelCheck(CENSORING, "not-run", None, "few are censored before the horizon")
    terms = independent_columns(covariates.standard)
    arms = 1.0 * (covariates.arm[:, None] == np.unique(covariates.arm[censored[:, 1] == 1])[1:])
    kept = np.isin(covariates.arm, covariates.arm[censored[:, 1] == 1])
    try:
        fit = fit_cox(censored[kept], np.hstack([terms, arms])[kept], ties="breslow")
    except PymimError:
        return ModelCheck(CENSORING, "not-run", None, "Cox's model of censoring has no finite fit")
    own = slice(terms.shape[1])
    statistic = fit.coefficients[own] @ np.linalg.solve(
        fit.covariance[own, own], fit.coefficients[own]
    )
    p = float(special.chdtrc(terms.shape[1], statistic))
    warning = Notice(
        "censoring-informative",
        f"Censoring depends on the covariates ({p_words(p)}), which biases the Kaplan–Meier curves "
        f"and Cox models that --method {covariates.problem.spec.method} rests on. Use --method "
        "mim, which needs censoring to be independent only given the covariates.",
    )
    finding = f"{p_words(p)} for dependence on the covariates"
    return judged(CENSORING, p, finding, warning if p < _CENSORING_LEVEL else None)


def _events_checks(problem: Problem, weights: Array) -> Iterator[ModelCheck]:
    """A sandwich variance needs several events in each arm, and unequal weights count for fewer."""
    trial, outcome = problem.trial, problem.trial.outcomes[0]
    if trial.horizon:
        kinds = [censored_at(outcome.y, trial.horizon)[:, 1] == 1]
    elif outcome.family.is_discrete:
        kinds = [outcome.y > 0, outcome.y == 0] if outcome.family.is_binary else [outcome.y > 0]
    else:
        return
    groups = [
        (weights[kind & (trial.arm[trial.fitted] == at)], arm)
        for at, arm in enumerate(trial.arms)
        for kind in kinds
    ]
    count, arm = min((effective_size(own) if len(own) else 0, arm) for own, arm in groups)
    what = "the rarer outcome" if len(kinds) > 1 else "an event"
    finding = f"the effective number of patients with {what} in arm {arm!r} is {count:.1f}"
    warning = Notice(
        "few-events",
        f"There are few events: {finding}. The interval may be too narrow. Use --method bayes, "
        "which gives every event the same weight, and whose interval need not be symmetric.",
    )
    yield judged(
        "events after weighting", count, finding, warning if count < _FEWEST_EVENTS else None
    )


def _proportional_hazards_checks(problem: Problem) -> Iterator[ModelCheck]:
    """Of the arms that a weighted Cox model compares. The test is unweighted."""
    trial, known = problem.trial, problem.target.known_arm
    assert trial.horizon
    y, arm = censored_at(trial.outcomes[0].y, trial.horizon), trial.arm[trial.fitted]
    arms = [y[arm == at] for at in range(len(trial.arms))]
    if known and known.patients is not None:
        arms.insert(0, censored_at(known.patients, trial.horizon))
    try:
        fits = [two_arm_cox(active, arms[0], problem.spec.ties) for active in arms[1:]]
    except PymimError:
        fits = []
    if not fits:
        return
    p = min(1.0, len(fits) * min(fit.proportionality_test(fit.design) for fit in fits))
    warning = Notice(
        "hazards-not-proportional",
        f"The hazard ratio changes over time ({p_words(p)}), so the Cox model's estimate depends "
        "on how the patients were censored, and is not the ratio up to the horizon. Use --scale "
        "rmst.",
    )
    finding = f"{p_words(p)} for a change in the hazard ratio over time"
    yield judged(PROPORTIONAL, p, finding, warning if p < TREATMENT_LEVEL else None)


def weighting_checks(problem: Problem, weights: Array, has_model: bool) -> Iterator[ModelCheck]:
    trial, covariates = problem.trial, covariates_of(problem, balance_terms(problem))
    if covariates and len(trial.arms) > 1:
        yield _balance_check(covariates, weights)
        if trial.balance and not has_model:
            yield from _left_out_checks(covariates)
    yield from _events_checks(problem, weights)
    if covariates and trial.grid:
        yield _censoring_check(covariates)
    if not has_model and any(scale.is_fit for scale in trial.outcomes[0].scales):
        yield from _proportional_hazards_checks(problem)
