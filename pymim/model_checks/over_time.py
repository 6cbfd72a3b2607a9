"""Whether hazards move over time as a survival model says that they do."""

import numpy as np
from scipy import special

from pymim.data.index.horizon import STEADY_AT_RISK
from pymim.errors import EstimationError, Notice
from pymim.model.joint_newton import STEP
from pymim.model.survival_fit import survival_fit
from pymim.model.working import cross_product
from pymim.model_checks.verdict import ModelCheck, family_option, judged, p_words
from pymim.models.cox import CoxFit, fit_cox
from pymim.models.regression import Regression
from pymim.outcomes.time_grid import time_grid
from pymim.problem import Problem
from pymim.stages.linearization import curve_terms
from pymim.support.arrays import Array

PROPORTIONAL, BASELINE, CURVES = "proportional hazards", "baseline", "fitted curves"
_CURVE_Z, _MATTERS = 3.3, 0.5
TREATMENT_LEVEL, _COVARIATE_LEVEL, _BASELINE_LEVEL = 0.02, 0.005, 0.005
_EVENTS_A_CELL, _MOST_PERIODS = 10, 5
_CURVE_PERIODS, _ROWS_FOR_SLOPES = 24, 5000


def cox_counterpart(problem: Problem) -> tuple[CoxFit, Array, Array]:
    """Cox's model with the same terms; and the columns of the active arms, and of the
    covariates."""
    trial, regressions = problem.trial, problem.first_stage.regressions
    arms = 1.0 * (trial.arm[trial.fitted, None] == np.arange(1, len(trial.arms)))
    terms, covariates = [arms] * (len(regressions) > 1), []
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
        return ModelCheck(PROPORTIONAL, "not-run", None, "the model has no terms")
    try:
        fit, arms, covariates = cox_counterpart(problem)
    except EstimationError:
        return ModelCheck(PROPORTIONAL, "not-run", None, "Cox's model has no finite fit")
    warning = None
    of_arms = fit.proportionality_test(arms) if arms.size else 1.0
    finding = f"{p_words(of_arms)} for a change in the treatment's hazard ratio" * bool(arms.size)
    family = problem.trial.survival_family
    assumes = bool(family and family.has_proportional_hazards)
    shares_baseline = problem.spec.arm_models == "shared"
    if of_arms < TREATMENT_LEVEL:
        warning = Notice(
            "hazards-not-proportional",
            f"The model takes the treatment's hazard ratio as constant, but it changes over time "
            f"({p_words(of_arms)}), so the curves and the effects may be biased. Use --arm-models "
            "baselines, and prefer --scale rmst to a hazard ratio, which depends on the horizon.",
        )
    if covariates.shape[1]:
        of_covariates = fit.proportionality_test(covariates)
        words = f"{p_words(of_covariates)} for a change in the covariates' hazard ratios"
        finding = f"{finding}, and {words}" if finding else words
        if of_covariates < _COVARIATE_LEVEL and (warning is None or not shares_baseline):
            warning = Notice(
                "hazards-not-proportional",
                f"The model takes the covariates' hazard ratios as constant, but they change over "
                f"time ({p_words(of_covariates)}), which can bias an effect in a target unlike the "
                f"trial. Try {family_option(problem, 'lognormal or loglogistic')}, and compare the "
                "families' fit.",
            )
            return judged(PROPORTIONAL, of_arms, finding + _unless(assumes), warning, assumes)
    assumes &= shares_baseline
    finding += _unless(assumes) if warning else ""
    return judged(PROPORTIONAL, of_arms, finding, warning, assumes)


def _unless(assumes: bool) -> str:
    return "" if assumes else "; the model does not assume that, but a hazard ratio is an average"


def _misfit(regression: Regression, arm: Array) -> tuple[float, int]:
    """Hjort's chi-squared and its df, from events observed and expected in periods of each arm."""
    y, fit = regression.y, survival_fit(regression)
    events, arms = np.sort(y[y[:, 1] == 1, 0]), arm[:, None] == np.array(regression.arms)
    periods = int(np.clip(y[:, 1] @ arms / _EVENTS_A_CELL, 1, _MOST_PERIODS).min())
    ends = np.append(np.unique(events[np.arange(1, periods) * len(events) // periods]), np.inf)
    steps = STEP * np.eye(len(fit.point))
    whitened, aux = regression.split(fit.point + np.vstack([0 * fit.point, steps, -steps]))
    eta = whitened @ regression.whitened.T
    by_end = [
        regression.cumulative_hazards(arm, np.minimum(y[:, 0], end), eta, aux) @ (1.0 * arms)
        for end in ends
    ]
    expected = np.diff(by_end, axis=0, prepend=0).transpose(1, 0, 2).reshape(len(eta), -1)
    observed = np.diff([(y[:, 1] * (y[:, 0] <= end)) @ arms for end in ends], axis=0, prepend=0)
    used = expected[0] > 1
    slopes = np.subtract(*np.split(expected[1:, used], 2)) / (2 * STEP) / np.sqrt(expected[0, used])
    values, vectors = np.linalg.eigh(np.eye(used.sum()) - slopes.T @ fit.covariance @ slopes)
    gaps = (observed.ravel() - expected[0])[used] / np.sqrt(expected[0, used]) @ vectors
    free = values > 0.25  # the other directions are all but fitted, and their variances unsteady
    return float((gaps[free] ** 2 / values[free]).sum()), int(free.sum())


def baseline_check(problem: Problem, words: str) -> ModelCheck:
    """For a family with no knots, whose form cannot follow the data."""
    regressions = problem.first_stage.regressions
    statistic, df = np.sum([_misfit(r, problem.trial.arm[r.rows]) for r in regressions], axis=0)
    if not df:
        return ModelCheck(BASELINE, "not-run", None, "there are too few events to test its form")
    p, warning = float(special.chdtrc(df, statistic)), None
    if p < _BASELINE_LEVEL:
        warning = Notice(
            "baseline-misfit",
            f"The events do not fall over time as the {words} model says ({p_words(p)}), so the "
            "curves and the effects may be biased. Use --family spline or piecewise, with "
            "--arm-models baselines if the arms' curves differ in shape.",
        )
    return judged(BASELINE, p, f"{p_words(p)} for lack of fit over time", warning)


def _gaps(
    regression: Regression, arm: int, own: Array, end: float, clusters: Array | None
) -> Array:
    """For the restricted mean and the survival at `end`, in one arm's own rows: the model's values,
    those that the events suggest, the standard errors of their gaps, and those of the model's.

    A gap is a weighted sum of events observed less expected among those at risk. It is Kaplan and
    Meier's value less the model's if censoring is independent, and unlike that difference it stays
    centred on zero when censoring depends on the model's covariates.
    """
    fit, kind = survival_fit(regression), regression.survival.in_arm(arm)
    grid, (whitened, aux) = time_grid(end, kind.kinks), regression.split(fit.point)
    design, (times, events) = regression.whitened[own], regression.y[own, :2].T
    eta = design @ whitened
    curve, by_eta, by_aux = curve_terms(kind, grid.times, eta, aux, np.full(len(eta), 1 / len(eta)))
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
        hazards = kind.cumulative_hazard(exits[:, rows].ravel(), etas, at)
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


def curves_check(problem: Problem) -> ModelCheck:
    """Whether the model follows each arm's events, up to where the effects are taken."""
    trial, found = problem.trial, []
    assert trial.horizon
    for regression in problem.first_stage.regressions:
        clusters = trial.clusters.codes[regression.rows] if trial.clusters else None
        for arm in regression.arms:
            own = trial.arm[regression.rows] == arm
            if own.sum() < 2 * STEADY_AT_RISK:
                continue
            end = min(trial.horizon, np.sort(regression.y[own, 0])[-STEADY_AT_RISK])
            figures = zip(
                ("restricted mean to", "survival at"),
                _gaps(regression, arm, own, end, clusters).T,
                strict=True,
            )
            for what, (fitted, observed, spread, error) in figures:
                size = abs(fitted - observed) / error
                excess = min(size * error / spread / _CURVE_Z, size / _MATTERS)
                words = (
                    f"in arm {trial.arms[arm]!r}, the model's {what} {end:.3g} is {fitted:.4g} and "
                    f"the events suggest {observed:.4g}"
                )
                found.append((np.nan_to_num(excess), size, words))
    if not found:
        return ModelCheck(CURVES, "not-run", None, "the arms are too small")
    (excess, size, finding), warning = max(found), None
    if excess > 1:
        warning = Notice(
            "baseline-misfit",
            f"The fitted curves miss the data: {finding}, which is {size:.1f} standard errors "
            f"away. Use {family_option(problem, 'piecewise')}, and give --knots where the "
            "hazard changes and at the horizon. If events are seen only at visits, put each midway "
            "between its visits, and give the visits as --knots: interval censoring is not "
            "supported.",
        )
    return judged(CURVES, np.nan_to_num(size), finding, warning)
