"""The observed arms, compared by Kaplan–Meier curves and Cox models, with or without weights."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymim.endpoints.survival.curves import LOG_HR, SUMMARIES, log_log_band
from pymim.estimands.arms import ObservedArms
from pymim.estimands.effects import critical_value
from pymim.estimands.estimand import AgainstPublishedArm, Estimand
from pymim.estimands.measures import Scale
from pymim.estimators.weights import Weighting
from pymim.models.cox import fit_cox
from pymim.models.kaplan_meier import RiskSets, censored_at, median_time
from pymim.populations.trial import Trial
from pymim.problem import Problem
from pymim.support.arrays import Array

_NUMBERS_A_STEP, _COARSE_TIMES = 2**22, 24


@dataclass(frozen=True)
class ObservedSurvival:
    """From an arm's Kaplan–Meier curve. A figure is None where the curve does not reach it."""

    arm: str
    is_published: bool
    median: float | None
    median_low: float | None
    median_high: float | None
    rmst: float | None  # up to the horizon
    survival: float | None  # at the horizon


def observed_survival(problem: Problem) -> Iterator[ObservedSurvival]:
    """The median has Brookmeyer and Crowley's interval, unless patients are in clusters."""
    trial, multiple = problem.trial, critical_value(problem.spec.conf_level, None)
    pairs = zip(trial.arms, trial.members, strict=True)
    arms = [(label, False, trial.outcomes[0].y[rows]) for label, rows in pairs]
    published = problem.comparison.patients if problem.comparison else {}
    horizon = trial.endpoint.time or 0
    for label, is_published, y in (*arms, *((x, True, y) for x, y in published.items())):
        sets = RiskSets(y)
        left = np.where(sets.survival > 0, sets.at_risk - sets.events, np.inf)
        errors = sets.survival * np.sqrt(np.cumsum(sets.events / (sets.at_risk * left)))
        low, high = _band_medians(sets, errors, multiple)
        if trial.clusters and not is_published:
            low = high = None
        is_reached = horizon <= sets.end or not sets.survival.all()
        rmst, survival = sets.summaries(horizon)[0].tolist() if is_reached else (None, None)
        yield ObservedSurvival(label, is_published, sets.median(), low, high, rmst, survival)


def _band_medians(sets: RiskSets, errors: Array, multiple: float) -> list[float | None]:
    return [
        median_time(sets.times, np.where(sets.survival > 0, edge, np.nan), sets.end)
        for edge in log_log_band(sets.survival, errors, multiple)
    ]


def unadjusted_effect(
    trial: Trial, y: Array, scale: Scale, horizon: float, ties: str
) -> tuple[Array, Array]:
    """Each active arm's effect, and its variance."""
    if scale == LOG_HR:
        fit = fit_cox(y, 1.0 * trial.members[1:].T, ties=ties)
        covariance = trial.covariance(fit.influence) if trial.clusters else fit.covariance
        return fit.coefficients, np.diag(covariance)
    values, influences = _summaries(y, 1.0 * trial.members, horizon)
    at = SUMMARIES.index(str(scale.summary))
    differences = (influences[1:, :, at] - influences[0, :, at]).T
    return values[1:, at] - values[0, at], np.diag(trial.covariance(differences))


def _summaries(y: Array, by_arm: Array, horizon: float) -> tuple[Array, Array]:
    """Each arm's restricted mean and survival, (arms, 2), and the influences, (arms, rows, 2)."""
    values, influences = zip(*(RiskSets(y, x).summaries(horizon) for x in by_arm), strict=True)
    return np.array(values), np.array(influences)


def _cox_effect(
    y: Array, own: Array, reference: Array, published: Array | None, horizon: float, ties: str
) -> tuple[float, Array, Array]:
    """From an arm's weights and the reference's: the estimate, and the influences of the trial's
    patients and of any published ones."""
    theirs = np.empty((0, 2)) if published is None else published
    weights = np.append(own + reference if published is None else own, np.ones(len(theirs)))
    is_active = np.append(own > 0, np.zeros(len(theirs)))[:, None]
    fit = fit_cox(censored_at(np.vstack([y, theirs]), horizon), is_active, weights, ties=ties)
    return float(fit.coefficients[0]), fit.influence[: len(y), 0], fit.influence[len(y) :, 0]


def from_patients(
    on_grid: ObservedArms, estimand: Estimand, weights: Array, horizon: float, ties: str
) -> ObservedArms:
    """The grid only samples a step function, so take the effects from the patients themselves."""
    y, by_arm = estimand.trial.outcomes[0].y, weights * estimand.trial.members
    summaries, influences = _summaries(y, by_arm, horizon)
    found, published = replace(on_grid, summaries=summaries[None, None]), None
    first, on_first = summaries[0], influences[0]
    if isinstance(estimand, AgainstPublishedArm):
        if (published := estimand.published.patients) is None:
            return found
        first, on_first = RiskSets(published).summaries(horizon)
    parts = []
    for arm, measure in itertools.product(estimand.active_arms, estimand.measures):
        at = SUMMARIES.index(str(measure.scale.summary))
        if measure.scale == LOG_HR:
            parts.append(_cox_effect(y, by_arm[arm], by_arm[0], published, horizon, ties))
        elif published is None:
            influence = influences[arm, :, at] - on_first[:, at]
            parts.append((summaries[arm, at] - first[at], influence, np.empty(0)))
        else:
            parts.append((summaries[arm, at] - first[at], influences[arm, :, at], -on_first[:, at]))
    effects, ours, theirs = map(np.array, zip(*parts, strict=True))
    return replace(found, effects=effects, influence=ours.T, published_covariance=theirs @ theirs.T)


def _survival_errors(problem: Problem, weighting: Weighting, sets: RiskSets, times: Array) -> Array:
    errors = []
    for part in np.array_split(times, 1 + len(times) * len(sets.weights) // _NUMBERS_A_STEP):
        influence = sets.curve(part)[1]
        if problem.spec.variance != "robust":
            influence = weighting.net_of_fitting(
                influence, leverage_adjusted=not problem.trial.clusters
            )
        errors.append(np.sqrt(np.diag(problem.trial.covariance(influence))))
    return np.concatenate(errors)


def _median_bounds(
    problem: Problem, weighting: Weighting, sets: RiskSets, multiple: float
) -> list[float | None]:
    """Where the band's edges reach a half. Each standard error costs a pass over the trial, so they
    are interpolated, except around those two times."""
    times = sets.times
    if not len(times):
        return [None, None]
    coarse = np.append(times[: -1 : max(1, len(times) // _COARSE_TIMES)], times[-1])
    errors = np.interp(times, coarse, _survival_errors(problem, weighting, sets, coarse))
    for edge in log_log_band(sets.survival, errors, multiple):
        at = int(np.append(edge <= 0.5, True).argmax())
        near = slice(max(0, at - _COARSE_TIMES // 2), at + _COARSE_TIMES // 2)
        errors[near] = _survival_errors(problem, weighting, sets, times[near])
    return _band_medians(sets, errors, multiple)


def weighted_medians(problem: Problem, weighting: Weighting) -> Iterator[tuple[float | None, ...]]:
    """Each weighted Kaplan–Meier curve's median, its standard error, and Brookmeyer and Crowley's
    bounds from the log-log band."""
    trial = problem.trial
    multiple = critical_value(problem.spec.conf_level, trial.cluster_df)
    for weights in weighting.weights * trial.members:
        sets = RiskSets(trial.outcomes[0].y, weights)
        low, high = _median_bounds(problem, weighting, sets, multiple)
        yield sets.median(), (high - low) / (2 * multiple) if low and high else None, low, high
