"""Checks of a survival model: proportional hazards, the fit over time, and censoring."""

from collections.abc import Iterator
from typing import cast

import numpy as np
from scipy import special

from pymim.endpoints.survival import model
from pymim.endpoints.survival.curves import LOG_HR, time_grid
from pymim.endpoints.survival.reading import STEADY_AT_RISK
from pymim.errors import EstimationError, Notice, PymimError, opt
from pymim.estimands.estimand import AgainstPublishedArm
from pymim.estimators.checks.balance import Covariates
from pymim.estimators.checks.baseline_models import baseline_model_checks
from pymim.estimators.checks.checker import ModelChecker
from pymim.models.baseline import STEP, baseline_fit
from pymim.models.cox import CoxFit, fit_cox, two_arm_cox
from pymim.models.kaplan_meier import censored_at
from pymim.models.model_check import ModelCheck, judged, not_run, p_words
from pymim.models.regression import Regression
from pymim.models.tilting import independent_columns
from pymim.populations.patients import cross_product
from pymim.problem import Problem
from pymim.support.arrays import Array

PROPORTIONAL, BASELINE, CURVES = "proportional hazards", "baseline", "fitted curves"
CENSORING, _CENSORING_LEVEL, _FEWEST_CENSORED = "censoring", 0.005, 20
_CURVE_Z, _MATTERS = 3.3, 0.5
TREATMENT_LEVEL, _COVARIATE_LEVEL, _BASELINE_LEVEL = 0.02, 0.005, 0.005
_EVENTS_A_CELL, _MOST_PERIODS = 10, 5
_CURVE_PERIODS, _ROWS_FOR_SLOPES = 24, 5000


def survival_checks(checker: ModelChecker, horizon: float) -> list[ModelCheck]:
    of_model = baseline_model_checks(checker, expected_events)
    of_hazard = hazard_checks(checker.problem, horizon, bool(checker.fit))
    return [*of_model, *of_hazard, *checker.general()]


def hazard_checks(problem: Problem, horizon: float, has_fit: bool) -> Iterator[ModelCheck]:
    family = cast(model.SurvivalFamily, problem.trial.outcomes[0].family)
    yield proportional_hazards_check(problem)
    if has_fit:
        yield curves_check(problem, horizon)
    if has_fit and not family.has_knots:
        yield baseline_check(problem, family.words)


def expected_events(regression: Regression, arms: Array, point: Array) -> Array:
    whitened, aux = regression.split(point)
    eta = regression.whitened @ whitened
    return np.minimum(model.cumulative_hazards(regression, arms, regression.y[:, 0], eta, aux), 1)


def cox_counterpart(problem: Problem) -> tuple[CoxFit, Array, Array]:
    """Cox's model with the same terms; and the columns of the active arms, and of the
    covariates."""
    trial, regressions = problem.trial, problem.first_stage.regressions
    arms = 1.0 * (trial.arm[trial.fitted, None] == np.arange(1, len(trial.arms)))
    terms, covariates = ([arms] if len(regressions) > 1 else []), []
    for regression in regressions:
        own = np.zeros((2, len(arms), len(regression.basis) - 1))
        standard = (regression.design - regression.design.mean(axis=0))[:, 1:]
        rows = np.searchsorted(trial.fitted, regression.rows)
        own[:, rows] = regression.whitened[:, 1:], standard / standard.std(axis=0)
        terms.append(own[0])
        covariates.append(own[1][:, ~regression.encoding.reads(trial.treatment)[1:]])
    fit = fit_cox(trial.outcomes[0].y, np.hstack(terms), ties=problem.spec.ties)
    return fit, arms, np.hstack(covariates)


def proportional_hazards_check(problem: Problem) -> ModelCheck:
    """It warns only of a proportionality that the model assumes."""
    if len(problem.first_stage.regressions[0].basis) + len(problem.first_stage.regressions) == 2:
        return not_run(PROPORTIONAL, "the model has no terms")
    try:
        fit, arms, covariates = cox_counterpart(problem)
    except EstimationError:
        return not_run(PROPORTIONAL, "Cox's model has no finite fit")
    warning = None
    of_arms = fit.proportionality_test(arms) if arms.size else 1.0
    finding = (
        f"{p_words(of_arms)} for a change in the treatment's hazard ratio" if arms.size else ""
    )
    assumes = cast(model.SurvivalFamily, problem.trial.outcomes[0].family).has_proportional_hazards
    shares_baseline = problem.spec.arm_models == "shared"
    if of_arms < TREATMENT_LEVEL:
        prefer = f", and prefer {opt.scale('rmst')} to a hazard ratio, which depends on the horizon"
        warning = Notice(
            "hazards-not-proportional",
            "The model takes the treatment's hazard ratio as constant, but it changes over time "
            f"({p_words(of_arms)}), so the curves and the effects may be biased. Use "
            f"{opt.arm_models('baselines')}{prefer if LOG_HR in problem.spec.scale else ''}.",
        )
    if covariates.shape[1]:
        of_covariates = fit.proportionality_test(covariates)
        words = f"{p_words(of_covariates)} for a change in the covariates' hazard ratios"
        finding = f"{finding}, and {words}" if finding else words
        if of_covariates < _COVARIATE_LEVEL and (warning is None or not shares_baseline):
            warning = Notice(
                "hazards-not-proportional",
                "The model takes the covariates' hazard ratios as constant, but they change over "
                f"time ({p_words(of_covariates)}), which can bias an effect in a target unlike the "
                f"trial. Try {family_option(problem, 'lognormal')} or "
                f"{family_option(problem, 'loglogistic')}, and compare the families' fit.",
            )
            return judged(PROPORTIONAL, of_arms, finding + _unless(assumes), warning, assumes)
    assumes &= shares_baseline
    finding += _unless(assumes) if warning else ""
    return judged(PROPORTIONAL, of_arms, finding, warning, assumes)


def _unless(assumes: bool) -> str:
    return "" if assumes else "; the model does not assume that, but a hazard ratio is an average"


def _misfit(regression: Regression, arm: Array) -> tuple[float, int]:
    """Hjort's chi-squared and its df, from events observed and expected in periods of each arm."""
    y, fit = regression.y, baseline_fit(regression)
    events, arms = np.sort(y[y[:, 1] == 1, 0]), arm[:, None] == np.array(regression.arms)
    periods = int(np.clip(y[:, 1] @ arms / _EVENTS_A_CELL, 1, _MOST_PERIODS).min())
    ends = np.append(np.unique(events[np.arange(1, periods) * len(events) // periods]), np.inf)
    steps = STEP * np.eye(len(fit.point))
    whitened, aux = regression.split(fit.point + np.vstack([0 * fit.point, steps, -steps]))
    eta = whitened @ regression.whitened.T
    by_end = [
        model.cumulative_hazards(regression, arm, np.minimum(y[:, 0], end), eta, aux) @ (1.0 * arms)
        for end in ends
    ]
    expected = np.diff(by_end, axis=0, prepend=0).transpose(1, 0, 2).reshape(len(eta), -1)
    observed = np.diff([(y[:, 1] * (y[:, 0] <= end)) @ arms for end in ends], axis=0, prepend=0)
    used = expected[0] > 1
    slopes = np.subtract(*np.split(expected[1:, used], 2)) / (2 * STEP) / np.sqrt(expected[0, used])
    values, vectors = np.linalg.eigh(np.eye(used.sum()) - slopes.T @ fit.covariance @ slopes)
    differences = (observed.ravel() - expected[0])[used] / np.sqrt(expected[0, used]) @ vectors
    free = values > 0.25  # the other directions are all but fitted, and their variances unsteady
    return float((differences[free] ** 2 / values[free]).sum()), int(free.sum())


def baseline_check(problem: Problem, words: str) -> ModelCheck:
    """For a family with no knots, whose form cannot follow the data."""
    regressions = problem.first_stage.regressions
    statistic, df = np.sum([_misfit(r, problem.trial.arm[r.rows]) for r in regressions], axis=0)
    if not df:
        return not_run(BASELINE, "there are too few events to test its form")
    p, warning = float(special.chdtrc(df, statistic)), None
    if p < _BASELINE_LEVEL:
        warning = Notice(
            "baseline-misfit",
            f"The events do not fall over time as the {words} model says ({p_words(p)}), so the "
            f"curves and the effects may be biased. Use {opt.family('spline')} or "
            f"{opt.family('piecewise')}, with {opt.arm_models('baselines')} if the arms' curves "
            "differ in shape.",
        )
    return judged(BASELINE, p, f"{p_words(p)} for lack of fit over time", warning)


def _curve_misfit(
    regression: Regression, arm: int, own: Array, end: float, clusters: Array | None
) -> Array:
    """For the restricted mean and the survival at `end`, in one arm's own rows: the model's values,
    those that the events suggest, the standard errors of their differences, and those of the
    model's.

    A difference is a weighted sum of events observed less expected among those at risk. It is
    Kaplan and Meier's value less the model's if censoring is independent, and unlike that
    difference it stays centred on zero when censoring depends on the model's covariates.
    """
    fit, family = baseline_fit(regression), model.family_in(regression, arm)
    grid, (whitened, aux) = time_grid(end, family.kinks), regression.split(fit.point)
    design, (times, events) = regression.whitened[own], regression.y[own, :2].T
    eta = design @ whitened
    curve, by_eta, by_aux = model.curve_terms(
        family, grid.times, eta, aux, np.full(len(eta), 1 / len(eta))
    )
    slopes = grid.summaries.T @ np.hstack([by_eta @ design, by_aux])
    edges = np.linspace(0, end, _CURVE_PERIODS + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    areas = np.interp(middles, grid.times, curve) * np.diff(edges)
    # What one more event in each period takes from the area, and from the last value.
    stakes = np.column_stack([np.cumsum(areas[::-1])[::-1] - areas / 2, 0 * areas + curve[-1]])
    exits = np.minimum(times, edges[1:, None])
    at_risk = np.diff(exits.sum(axis=1), prepend=0) / np.diff(edges)  # on average in each period
    drops = -np.diff(stakes / at_risk[:, None], axis=0, append=0)
    # Tied events leave the risk set one by one, as they do on average within a period.
    left = len(times) - np.sort(times).searchsorted(times)
    tied = np.subtract(
        *(np.sort(times[events == 1]).searchsorted(times, x) for x in ("right", "left"))
    )
    at_events = np.transpose([np.interp(times, middles, own) for own in stakes.T])
    observed = at_events * (events * (times <= end) / (left - (tied - 1) / 2))[:, None]

    def expected(rows: slice, shift: float, at: Array) -> Array:
        etas = np.tile(eta[rows] + shift, _CURVE_PERIODS)
        hazards = family.cumulative_hazard(exits[:, rows].ravel(), etas, at)
        return hazards.reshape(_CURVE_PERIODS, -1).T @ drops

    residuals = expected(slice(None), 0, aux) - observed
    some = slice(None, None, -(-len(eta) // _ROWS_FOR_SLOPES))
    central = expected(some, 0, aux)
    moves = [(expected(some, STEP, aux) - central).T @ design[some]]
    for step in STEP * np.eye(len(aux)):
        moves.append((expected(some, 0, aux + step) - central).sum(axis=0)[:, None])
    influence = fit.scores @ fit.covariance @ np.hstack(moves).T * (len(eta) / len(central) / STEP)
    influence[own] += residuals
    fitted, errors = curve @ grid.summaries, np.sqrt(np.diag(slopes @ fit.covariance @ slopes.T))
    spreads = np.sqrt(np.diag(cross_product(influence, clusters)))
    return np.array([fitted, fitted + residuals.sum(axis=0), spreads, errors])


def curves_check(problem: Problem, horizon: float) -> ModelCheck:
    """Whether the model follows each arm's events, up to where the effects are taken."""
    trial, found = problem.trial, []

    for regression in problem.first_stage.regressions:
        clusters = trial.clusters.codes[regression.rows] if trial.clusters else None
        for arm in regression.arms:
            own = trial.arm[regression.rows] == arm
            if own.sum() < 2 * STEADY_AT_RISK:
                continue
            end = min(horizon, np.sort(regression.y[own, 0])[-STEADY_AT_RISK])
            misfit = _curve_misfit(regression, arm, own, end, clusters).T
            figures = zip(("restricted mean to", "survival at"), misfit, strict=True)
            for what, (fitted, observed, spread, error) in figures:
                size = abs(fitted - observed) / error
                excess = min(size * error / spread / _CURVE_Z, size / _MATTERS)
                words = (
                    f"in arm {trial.arms[arm]!r}, the model's {what} {end:.3g} is {fitted:.4g} and "
                    f"the events suggest {observed:.4g}"
                )
                found.append((np.nan_to_num(excess), size, words))
    if not found:
        return not_run(CURVES, "the arms are too small")
    (excess, size, finding), warning = max(found), None
    if excess > 1:
        warning = Notice(
            "baseline-misfit",
            f"The fitted curves miss the data: {finding}, which is {size:.1f} standard errors "
            f"away. Use {family_option(problem, 'piecewise')}, and give {opt.knots} where the "
            "hazard changes and at the horizon. If events are seen only at visits, put each midway "
            f"between its visits, and give the visits as {opt.knots}: interval censoring is not "
            "supported.",
        )
    return judged(CURVES, np.nan_to_num(size), finding, warning)


def family_option(problem: Problem, names: str) -> str:
    """Naming a family would otherwise give the arms one baseline."""
    keeps = problem.spec.arm_models == "baselines"
    return opt.family(names) + (f" with {opt.arm_models('baselines')}" if keeps else "")


def censoring_check(covariates: Covariates, y: Array, horizon: float) -> ModelCheck:
    """Kaplan–Meier curves, weighted or not, need censoring to be independent of the covariates."""
    times, events = y.T
    censored = np.column_stack([times, (events == 0) & (times < horizon)])
    if censored[:, 1].sum() < _FEWEST_CENSORED:
        return not_run(CENSORING, "few are censored before the horizon")
    terms = independent_columns(covariates.standard)
    arms = 1.0 * (covariates.arm[:, None] == np.unique(covariates.arm[censored[:, 1] == 1])[1:])
    kept = np.isin(covariates.arm, covariates.arm[censored[:, 1] == 1])
    try:
        fit = fit_cox(censored[kept], np.hstack([terms, arms])[kept], ties="breslow")
    except PymimError:
        return not_run(CENSORING, "Cox's model of censoring has no finite fit")
    own = slice(terms.shape[1])
    statistic = fit.coefficients[own] @ np.linalg.solve(
        fit.covariance[own, own], fit.coefficients[own]
    )
    p = float(special.chdtrc(terms.shape[1], statistic))
    warning = Notice(
        "censoring-informative",
        f"Censoring depends on the covariates ({p_words(p)}), which biases the observed curves and "
        f"hazards that {opt.method(covariates.problem.spec.method)} rests on. Use "
        f"{opt.method('mim')}, which needs censoring to be independent only given the covariates.",
    )
    finding = f"{p_words(p)} for dependence on the covariates"
    return judged(CENSORING, p, finding, warning if p < _CENSORING_LEVEL else None)


def weighted_hazards_checks(problem: Problem, horizon: float) -> Iterator[ModelCheck]:
    """Of the arms that a weighted Cox model compares. The test is unweighted."""
    trial, estimand = problem.trial, problem.estimand
    y, arm = censored_at(trial.outcomes[0].y, horizon), trial.fitted_arm
    arms = [y[arm == at] for at in range(len(trial.arms))]
    if isinstance(estimand, AgainstPublishedArm) and estimand.published.patients is not None:
        arms.insert(0, censored_at(estimand.published.patients, horizon))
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
        "on how the patients were censored, and is not the ratio up to the horizon. Use "
        f"{opt.scale('rmst')}.",
    )
    finding = f"{p_words(p)} for a change in the hazard ratio over time"
    yield judged(PROPORTIONAL, p, finding, warning if p < TREATMENT_LEVEL else None)
