"""Checks of a cumulative link model: proportional odds, and cuts with few patients."""

from collections.abc import Iterator
from typing import cast

import numpy as np
from scipy import special

from pymim.endpoints.ordinal.family import Cumulative
from pymim.errors import Notice, opt
from pymim.estimators.checks.baseline_models import baseline_model_checks
from pymim.estimators.checks.checker import ModelChecker
from pymim.models.baseline import baseline_fit
from pymim.models.model_check import ModelCheck, judged, not_run, p_words
from pymim.models.regression import Regression
from pymim.populations.patients import cross_product
from pymim.populations.trial import Trial
from pymim.problem import Problem
from pymim.support.arrays import Array

OF_TREATMENT, OF_COVARIATES = "proportional odds", "proportional odds of the covariates"
_TREATMENT_LEVEL, _COVARIATE_LEVEL = 0.05, 0.005
_CUTS_FOR_TREATMENT, _CUTS_FOR_COVARIATES = 7, 3
_FEWEST_BETWEEN_CUTS = 3  # patients for each arm
_FEWEST_AT_CUT = 3
_FITTED = 0.2  # a direction with less of its variance left is all but fitted


def ordinal_checks(checker: ModelChecker) -> list[ModelCheck]:
    problem, checks = checker.problem, baseline_model_checks(checker)
    if problem.spec.arm_models == "shared" and problem.trial.arms[1:]:
        checks.append(
            _treatment_check(problem) if checker.fit else not_run(OF_TREATMENT, checker.obstacle)
        )
    else:
        checks += _sparse_cut_checks(problem.trial)
    if problem.trial.covariates:
        checks.append(
            _covariate_check(problem) if checker.fit else not_run(OF_COVARIATES, checker.obstacle)
        )
    return [*checks, *_shift_checks(problem), *checker.general()]


def _tested_cuts(categories: Array, most: int, fewest: int) -> Array:
    """The first level above each cut. Sparse categories are merged, and then the smallest ones."""
    firsts, counts = (x.tolist() for x in np.unique(categories, return_counts=True))
    while len(counts) > most + 1 or (min(counts) < fewest and len(counts) > 2):
        at = int(np.argmin(counts))
        if at == 0 or (at < len(counts) - 1 and counts[at + 1] < counts[at - 1]):
            at += 1
        counts[at - 1] += counts.pop(at)
        del firsts[at]
    return np.array(firsts[1:])


def _misfit(trial: Trial, regression: Regression, terms: Array, most: int) -> tuple[float, int]:
    """Chi-squared and its df, from the residuals of being above each cut, summed against `terms`.

    The covariance of those sums is the model's, less what the fit takes from it.
    """
    fit, shared = baseline_fit(regression), cast(Cumulative, regression.family)
    categories, arm = shared.categories(regression.y), trial.arm[regression.rows]
    cuts = _tested_cuts(categories, most, _FEWEST_BETWEEN_CUTS * len(regression.arms))
    (whitened, aux), design = regression.split(fit.point), regression.whitened
    families = [shared.in_arm(at) for at in range(len(trial.arms))]
    distances = (design @ whitened)[:, None] - np.array([x.cut_points(aux) for x in families])[
        :, cuts - 1
    ][arm]
    densities, above = shared.binary.mean_slope(distances), shared.binary.mean(distances)
    size = len(cuts) * terms.shape[1]
    residuals = ((categories[:, None] >= cuts) - above)[..., None] * terms[:, None]
    whole = np.empty((*residuals.shape[1:], *residuals.shape[1:]))
    for k, other in np.ndindex(len(cuts), len(cuts)):
        covariance = above[:, max(k, other)] * (1 - above[:, min(k, other)])
        whole[k, :, other] = (terms.T * covariance) @ terms
    weighted = densities[..., None] * terms[:, None]
    by_aux = sum(
        weighted[arm == at].sum(axis=0)[..., None] * -x.cut_slopes(aux)[cuts - 1, None]
        for at, x in enumerate(families)
    )
    slopes = np.hstack([weighted.reshape(-1, size).T @ design, np.reshape(by_aux, (size, -1))])
    values, vectors = np.linalg.eigh(whole.reshape(size, size))
    is_kept = values > 1e-8 * values[-1]
    whitening = vectors[:, is_kept] / np.sqrt(values[is_kept])
    reach = slopes.T @ whitening
    left, axes = np.linalg.eigh(np.eye(is_kept.sum()) - reach.T @ fit.covariance @ reach)
    free, left = axes[:, left > _FITTED], left[left > _FITTED]
    rows = (residuals.reshape(-1, size) @ whitening - fit.scores @ fit.covariance @ reach) @ free
    spread = np.diag(left)
    if trial.clusters:
        spread = cross_product(rows, trial.clusters.codes[regression.rows])
    totals = rows.sum(axis=0)
    return float(totals @ np.linalg.pinv(spread, hermitian=True) @ totals), len(left)


def _assumption(problem: Problem) -> str:
    return "odds ratio" if problem.spec.link == ("logit",) else "probit effect"


def _treatment_check(problem: Problem) -> ModelCheck:
    trial, (regression,) = problem.trial, problem.first_stage.regressions
    statistic, df = _misfit(trial, regression, 1.0 * trial.members.T, _CUTS_FOR_TREATMENT)
    if not df:
        return not_run(OF_TREATMENT, "there is only one cut with enough patients")
    p, what = float(special.chdtrc(df, statistic)), _assumption(problem)
    warning = Notice(
        "odds-not-proportional",
        f"The model takes the treatment's {what} as the same at every cut, but it differs "
        f"({p_words(p)}), so the distributions and the effects may be biased. Give each arm its "
        f"own cut points, with {opt.arm_models('baselines')}.",
    )
    finding = f"{p_words(p)} for a difference in the treatment's {what} between cuts"
    return judged(OF_TREATMENT, p, finding, warning if p < _TREATMENT_LEVEL else None)


def _shift_checks(problem: Problem) -> Iterator[ModelCheck]:
    """The tests see only the observed outcomes."""
    spec, measures = problem.spec, problem.trial.endpoint.measures
    is_shifted = any(any(values) for _, values in spec.shift)
    if is_shifted and spec.arm_models == "shared" and any(x.scale.at_each_cut for x in measures):
        finding = "a shift moves only some patients, so the odds are then not proportional"
        message = (
            f"The arms share their cut points, but {finding}, and the effects at the cuts are "
            f"biased. Give each arm its own, with {opt.arm_models('baselines')}."
        )
        yield judged(
            f"{OF_TREATMENT} after a shift", 0, finding, Notice("odds-not-proportional", message)
        )


def _covariate_check(problem: Problem) -> ModelCheck:
    trial, statistic, df = problem.trial, 0.0, 0
    for regression in problem.first_stage.regressions:
        columns = regression.design[:, ~regression.encoding.reads(trial.treatment)][:, 1:]
        if columns.size:
            terms = (columns - columns.mean(axis=0)) / columns.std(axis=0)
            own = _misfit(trial, regression, terms, _CUTS_FOR_COVARIATES)
            statistic, df = statistic + own[0], df + own[1]
    if not df:
        return not_run(OF_COVARIATES, "there are too few cuts or terms to test")
    p, what = float(special.chdtrc(df, statistic)), _assumption(problem)
    warning = Notice(
        "odds-not-proportional",
        f"The model takes each covariate's {what} as the same at every cut, but some differ "
        f"({p_words(p)}), which can bias an effect in a target unlike the trial. Compare the "
        f"result of {opt.method('dr')}, or analyse each cut as a binary outcome.",
    )
    finding = f"{p_words(p)} for a difference in the covariates' {what}s between cuts"
    warns = problem.spec.method != "dr"
    return judged(OF_COVARIATES, p, finding, warning if p < _COVARIATE_LEVEL else None, warns)


def _sparse_cut_checks(trial: Trial) -> Iterator[ModelCheck]:
    """With its own cut points, an arm's share above a cut rests on that arm's patients alone."""
    cuts = [x.outcome for x in trial.endpoint.measures if x.scale.at_each_cut]
    sides = [
        (int((cut.y[own] == side).sum()), f"arm {arm!r}", f"{words} {cut.name}")
        for cut in cuts
        for arm, own in zip(trial.arms, trial.members, strict=True)
        for side, words in ((1, "with"), (0, "without"))
    ]
    if not sides:
        return
    count, arm, side = min(sides)
    finding = f"{arm} has {count} patient{'' if count == 1 else 's'} {side}"
    warning = Notice(
        "few-events",
        f"A cut has few patients on one side: {finding}. The effect at that cut rests on any "
        "priors, and its interval may be too narrow. Merge sparse categories.",
    )
    yield judged(
        "patients at each cut", count, finding, warning if count < _FEWEST_AT_CUT else None
    )
