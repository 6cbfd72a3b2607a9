"""Whether the arms differ at baseline by more than randomization explains, where that matters."""

import numpy as np
from scipy import special

from pymim.data.index.missing import filled
from pymim.errors import Notice, PymimError
from pymim.language.mentions import columns_in
from pymim.language.syntax import Name, deparse
from pymim.language.values import Columns, Factor, raw, take_rows
from pymim.model.cox import fit_cox
from pymim.model.design import Encoding, learn_encoding
from pymim.model.tilting import independent_columns
from pymim.model.working import cross_product
from pymim.model_checks.verdict import ModelCheck, judged, p_words
from pymim.problem import Problem
from pymim.stages.weighting import balance_terms
from pymim.support.arrays import Array

BALANCE, OVERLAP, CENSORING = "balance of the arms", "overlap of the arms", "censoring"
_LEVEL = 0.005
_RARE_ODDS, _SHARE_RARE = 0.1, 0.1
_MOST_ROWS = 20_000
_FEWEST_CENSORED = 20


class _Covariates:
    """The columns of the balanced terms, or of the formula's covariates, in the fitted rows."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.trial = problem, problem.trial
        self.arm = self.trial.arm[self.trial.fitted]
        own = filled(take_rows(self.trial.columns, self.trial.fitted))
        self.encoding: Encoding = learn_encoding(balance_terms(problem), own)
        self.values = self.of(own, len(self.arm))
        self.centre, self.spread = self.values.mean(axis=0), self.values.std(axis=0)
        self.spread[self.spread == 0] = 1
        self.standard = (self.values - self.centre) / self.spread

    def of(self, columns: Columns, rows: int) -> Array:
        return self.encoding.matrix(columns, rows, str)[:, 1:]

    def balance_test(self) -> float:
        """The p-value of the score test of the arm on these columns, which allows for clusters."""
        members = 1.0 * (self.arm[:, None] == np.arange(1, len(self.trial.arms)))
        arms, terms = (independent_columns(x - x.mean(axis=0)) for x in (members, self.standard))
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


def _covariates(problem: Problem) -> _Covariates | None:
    try:
        return _Covariates(problem) if balance_terms(problem).terms else None
    except PymimError:  # such as a term that cannot stand without the treatment
        return None


def _balance_check(covariates: _Covariates, p: float, weights: Array) -> ModelCheck:
    at, difference = covariates.largest_difference(weights)
    finding = f"{p_words(p)} that the arms differ only by chance"
    if covariates.problem.spec.balance_arms:
        return judged(BALANCE, p, f"{finding}; each is weighted to the target", None)
    warning = Notice(
        "arms-unbalanced",
        f"The arms differ at baseline by more than randomization explains ({p_words(p)}), and the "
        "weights balance only the trial as a whole. After weighting, the arms still differ by "
        f"{difference:.2f} SDs in {covariates.encoding.names[at + 1]!r}, so the weights remove no "
        "confounding. Add --balance-arms.",
    )
    return judged(BALANCE, p, finding, warning if p < _LEVEL else None)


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


def _share_without_overlap(covariates: _Covariates) -> float:
    """The share of the target whose odds of being in some arm are under a tenth of the trial's."""
    target, own = (
        covariates.problem.target,
        slice(None, None, -(-len(covariates.arm) // _MOST_ROWS)),
    )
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


def _overlap_check(covariates: _Covariates, p: float) -> ModelCheck:
    """For arms that differ. An outcome model can adjust for that only where they overlap."""
    finding = f"{p_words(p)} that the arms differ only by chance"
    is_told = any(notice.code == "covariate-tied-to-arm" for notice in covariates.trial.notices)
    share, encoding = _share_without_overlap(covariates), covariates.encoding
    finding += f"; {share:.0%} of the target is of a kind that one arm hardly has"
    at = covariates.largest_difference(np.ones(len(covariates.arm)))[0] + 1
    name = columns_in(encoding.formula.variables[encoding.column_variables[at][0]])[0]
    column, flexible = covariates.trial.columns[name], "crossing the covariates with each other"
    if not isinstance(column, Factor) and len(np.unique(raw(column))) > 10:
        flexible = f"ns({deparse(Name(name))}, 5)"
    warning = Notice(
        "arms-unbalanced",
        f"The arms overlap poorly, above all in {name!r}: {share:.0%} of the target is of a kind "
        "that one arm hardly has. There the effect rests on the model's form, which the data "
        f"cannot check. Try a more flexible --formula, as with {flexible}, or keep to the "
        "patients who could have had any arm, with --subset and --target-subset.",
    )
    return judged(OVERLAP, p, finding, warning if share > _SHARE_RARE else None, not is_told)


def _censoring_check(covariates: _Covariates) -> ModelCheck:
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
    finding = f"{p_words(p)} that censoring does not depend on the covariates"
    return judged(CENSORING, p, finding, warning if p < _LEVEL else None)


def confounding_checks(problem: Problem, weights: Array | None) -> list[ModelCheck]:
    """`weights` are the patients', if the method has any."""
    has_arms = len(problem.trial.arms) > 1
    if not (has_arms or weights is not None) or (covariates := _covariates(problem)) is None:
        return []
    p = covariates.balance_test() if has_arms else 1.0
    if weights is None:
        return [_overlap_check(covariates, p)] if p < _LEVEL else []
    checks = [_balance_check(covariates, p, weights)] if has_arms else []
    return [*checks, _censoring_check(covariates)] if problem.trial.grid else checks
