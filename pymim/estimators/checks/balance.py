"""Whether the arms are comparable at baseline, and the checks of the methods that use weights."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pymim.errors import Notice, PymimError, opt
from pymim.estimands.effects import critical_value
from pymim.estimators.weights import balance_terms
from pymim.models.design import Encoding, learn_encoding
from pymim.models.model_check import ModelCheck, judged, p_words
from pymim.models.tilting import effective_size, independent_columns
from pymim.populations.missing import filled
from pymim.populations.patients import cross_product
from pymim.problem import Problem
from pymim.reading.expressions.syntax import Name, columns_in, deparse
from pymim.reading.expressions.values import Columns, Factor, raw, take_rows
from pymim.reading.formula import Formula
from pymim.support.arrays import Array

OVERLAP = "overlap of the arms"
BALANCE_LEVEL = 0.005
_RARE_ODDS, _SHARE_RARE = 0.1, 0.1
_MOST_ROWS = 20_000


class Covariates:
    """The columns of some terms in the fitted rows."""

    def __init__(self, problem: Problem, terms: Formula) -> None:
        self.problem, self.trial = problem, problem.trial
        self.arm = self.trial.fitted_arm
        own = filled(take_rows(self.trial.columns, self.trial.fitted))
        self.encoding: Encoding = learn_encoding(terms, own)
        self.values = self.of(own, len(self.arm))
        self.centre, self.spread = self.values.mean(axis=0), self.values.std(axis=0)
        self.spread[self.spread == 0] = 1
        self.standard = (self.values - self.centre) / self.spread

    def of(self, columns: Columns, rows: int) -> Array:
        return self.encoding.matrix(columns, rows, str)[:, 1:]

    def balance_test(self, columns: Array) -> float:
        """The p-value of the score test of the arm on these columns, which allows for clusters."""
        members = 1.0 * (self.arm[:, None] == np.arange(1, len(self.trial.arms)))
        arms, terms = (independent_columns(x - x.mean(axis=0)) for x in (members, columns))
        scores = (arms.T @ terms).ravel()
        statistic = scores @ scores / len(arms)
        if self.trial.clusters:
            rows = (arms[:, :, None] * terms[:, None]).reshape(len(arms), -1)
            spread = cross_product(rows, self.trial.clusters.codes[self.trial.fitted])
            statistic = scores @ np.linalg.pinv(spread, hermitian=True) @ scores
        return float(special.chdtrc(len(scores), statistic)) if len(scores) else 1.0

    def largest_difference(self, weights: Array) -> tuple[int, float]:
        """The column in which two arms' weighted means differ most, and by how many SDs."""
        shares = weights * (self.arm == np.arange(len(self.trial.arms))[:, None])
        differences = np.ptp(shares @ self.standard / shares.sum(axis=1, keepdims=True), axis=0)
        return int(differences.argmax()), float(differences.max())


def covariates_of(problem: Problem, terms: Formula) -> Covariates | None:
    try:
        return Covariates(problem, terms) if terms.terms else None
    except PymimError:  # such as a term that cannot stand without the treatment
        return None


def _log_odds(design: Array, is_member: Array, rows: Array) -> Array:
    """Of being in an arm, by logistic regression. Weak normal priors keep it finite."""
    coefficients, precision = np.zeros(design.shape[1]), np.eye(design.shape[1]) / 25
    for _ in range(25):
        chance = special.expit(design @ coefficients)
        information = (design.T * (chance * (1 - chance))) @ design + precision
        step = np.linalg.solve(
            information, (is_member - chance) @ design - precision @ coefficients
        )
        coefficients += step / max(1, np.abs(step).max())
    return rows @ coefficients


def _share_without_overlap(covariates: Covariates) -> float:
    """The share of the target whose odds of being in some arm are under a tenth of the trial's."""
    target = covariates.problem.target
    own = slice(None, None, -(-len(covariates.arm) // _MOST_ROWS))
    rows = np.arange(0, len(target), -(-len(target) // _MOST_ROWS))
    values = covariates.of(take_rows(filled(target.columns), rows), len(rows))
    design, others = (
        np.column_stack([np.ones(len(x)), (x - covariates.centre) / covariates.spread])
        for x in (covariates.values[own], values)
    )
    is_rare = np.zeros(len(rows), bool)
    for arm in range(len(covariates.trial.arms)):
        is_member = covariates.arm[own] == arm
        limit = special.logit(is_member.mean()) + np.log(_RARE_ODDS)
        is_rare |= _log_odds(design, is_member, others) < limit
    return float(
        np.average(is_rare, weights=None if target.weights is None else target.weights[rows])
    )


def _overlap_check(covariates: Covariates, p: float) -> ModelCheck:
    """For arms that differ. An outcome model can adjust for that only where they overlap."""
    finding = f"{p_words(p)} for a difference in covariates"
    is_told = any(notice.code == "covariate-tied-to-arm" for notice in covariates.trial.notices)
    share, encoding = _share_without_overlap(covariates), covariates.encoding
    finding += f"; {share:.0%} of the target has covariates that are rare in one arm"
    at = covariates.largest_difference(np.ones(len(covariates.arm)))[0] + 1
    name = columns_in(encoding.formula.variables[encoding.column_variables[at][0]])[0]
    column, flexible = covariates.trial.columns[name], "interactions among the covariates"
    if not isinstance(column, Factor) and len(np.unique(raw(column))) > 10:
        flexible = f"ns({deparse(Name(name))}, 5)"
    warning = Notice(
        "arms-unbalanced",
        f"The arms overlap poorly, above all in {name!r}: {share:.0%} of the target has covariates "
        "that are rare in one arm. There the effect rests on the model's form, which the data "
        f"cannot check. Try a more flexible {opt.formula}, as with {flexible}, or keep to the "
        f"patients who could have had any arm, with {opt.subset} and {opt.target_subset}.",
    )
    return judged(OVERLAP, p, finding, warning if share > _SHARE_RARE else None, not is_told)


def overlap_checks(problem: Problem) -> list[ModelCheck]:
    """There is a check only if the arms differ."""
    trial = problem.trial
    terms = trial.formula.covariate_terms(trial.treatment)
    if len(trial.arms) == 1 or (covariates := covariates_of(problem, terms)) is None:
        return []
    p = covariates.balance_test(covariates.standard)
    return [_overlap_check(covariates, p)] if p < BALANCE_LEVEL else []


BALANCE = "balance of the arms"
_PROGNOSIS_LEVEL = 0.05
_FEWEST_EVENTS = 5


def _prognosis_test(covariates: Covariates) -> float:
    """The p-value of the arms' difference in a prognostic score, if that difference alone would
    move the effect by a standard error; otherwise 1. It finds milder confounding than a test of all
    terms can."""
    trial, members = covariates.trial, 1.0 * covariates.trial.members.T
    columns = np.column_stack([trial.endpoint.crude_residuals(trial), covariates.standard])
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
        f"{opt.balance_arms}.",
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
        f"to {opt.balance}, and use {opt.balance_arms}.",
    )
    finding = f"{p_words(p)} for a difference between the arms"
    yield judged("unweighted covariates", p, finding, warning if p < BALANCE_LEVEL else None)


def _events_checks(problem: Problem, weights: Array) -> Iterator[ModelCheck]:
    """A sandwich variance needs several events in each arm, and unequal weights count for fewer."""
    trial = problem.trial
    if not (kinds := trial.endpoint.event_indicators()):
        return
    groups = [
        (weights[kind & (trial.fitted_arm == at)], arm)
        for at, arm in enumerate(trial.arms)
        for kind in kinds
    ]
    count, arm = min((effective_size(own) if len(own) else 0, arm) for own, arm in groups)
    what = "the rarer outcome" if len(kinds) > 1 else "an event"
    finding = f"the effective number of patients with {what} in arm {arm!r} is {count:.1f}"
    warning = Notice(
        "few-events",
        f"There are few events: {finding}. The interval may be too narrow. Use "
        f"{opt.method('bayes')}, which gives every event the same weight, and whose interval need "
        "not be symmetric.",
    )
    yield judged(
        "events after weighting", count, finding, warning if count < _FEWEST_EVENTS else None
    )


def matching_checks(problem: Problem, has_model: bool, weights: Array) -> Iterator[ModelCheck]:
    """Of the arms' balance under MAIC's weights."""
    trial, covariates = problem.trial, covariates_of(problem, balance_terms(problem))
    if covariates and len(trial.arms) > 1:
        yield _balance_check(covariates, weights)
        if trial.balance and not has_model:
            yield from _left_out_checks(covariates)


def weighting_checks(problem: Problem, weights: Array, has_model: bool) -> Iterator[ModelCheck]:
    """Of the outcomes under any weights."""
    yield from _events_checks(problem, weights)
    covariates = covariates_of(problem, balance_terms(problem))
    yield from problem.trial.endpoint.weighting_checks(problem, covariates, has_model)
