"""The trial's arms compared as they are observed, with a weight for each patient."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymim.models.cox import fit_cox
from pymim.models.kaplan_meier import RiskSets, censored_at, median_time
from pymim.problem import Problem
from pymim.stages.contrasts import Contrasts
from pymim.stages.curves import log_log_band
from pymim.stages.effects import critical_value
from pymim.stages.unadjusted import influence_covariance
from pymim.stages.weighting import Weighting
from pymim.support.arrays import Array

_NUMBERS_A_STEP, _COARSE_TIMES = 2**22, 24


@dataclass(frozen=True, eq=False)
class Observed:
    """Influences have a row for each fitted patient, and take the weights as fixed."""

    means: Array  # (1, 1, arms, 1), or Kaplan and Meier's curves
    mean_influence: Array  # (rows, cells)
    summaries: Array
    effects: Array
    influence: Array  # (rows, effects)
    known_covariance: Array | None  # what a published arm's own error adds


def arm_weights(problem: Problem, weights: Array) -> Array:
    """(arms, rows), zero outside each arm."""
    trial = problem.trial
    return weights * (trial.arm[trial.fitted] == np.arange(len(trial.arms))[:, None])


def observed_means(problem: Problem, weights: Array, unshrinks: bool) -> tuple[Array, Array]:
    """With an offset, rates. `unshrinks` undoes each patient's pull on the mean (HC3)."""
    trial, y, by_arm = problem.trial, problem.trial.outcomes[0].y, arm_weights(problem, weights)
    if trial.grid:
        curves, influences = zip(
            *(RiskSets(y, own).curve(trial.grid.times) for own in by_arm), strict=True
        )
        return np.array(curves)[None, None], np.hstack(influences)
    encoding = problem.first_stage.regressions[0].encoding
    exposure = np.exp(
        encoding.offset(trial.columns, len(trial.table), trial.table.locate)[trial.fitted]
    )
    shares = by_arm / (by_arm @ exposure)[:, None]
    means = shares @ y
    influence = shares * (y - means[:, None] * exposure)
    if unshrinks and not trial.clusters:
        influence /= np.maximum(1 - shares * exposure, 1e-8)
    return means.reshape(1, 1, -1, 1), influence.T


def _cox_effect(
    problem: Problem, own: Array, reference: Array, published: Array | None
) -> tuple[float, Array, Array]:
    """From an arm's weights and the reference's: the estimate, and the influences of the trial's
    patients and of the published ones."""
    y, horizon = problem.trial.outcomes[0].y, problem.trial.horizon or np.inf
    theirs = np.empty((0, 2)) if published is None else published
    weights = np.append(own + reference if published is None else own, np.ones(len(theirs)))
    is_active = np.append(own > 0, np.zeros(len(theirs)))[:, None]
    followed = censored_at(np.vstack([y, theirs]), horizon)
    fit = fit_cox(followed, is_active, weights, ties=problem.spec.ties)
    return float(fit.coefficients[0]), *np.split(fit.influence[:, 0], [len(y)])  # type: ignore[return-value]


def observe(
    problem: Problem, contrasts: Contrasts, weights: Array, unshrinks: bool = True
) -> Observed:
    trial, known = problem.trial, contrasts.known
    means, mean_influence = observed_means(problem, weights, unshrinks)
    effects, influence = (
        contrasts.effects(means, "fits")[0],
        mean_influence @ contrasts.jacobian(means).T,
    )
    added = contrasts.known_covariance(means) if known else None
    if trial.grid is None:
        return Observed(means, mean_influence, means, effects, influence, added)
    # The grid only samples a step function, so the effects are taken from the patients themselves.
    by_arm, horizon, y = arm_weights(problem, weights), trial.grid.horizon, trial.outcomes[0].y
    summaries, influences = map(
        np.array, zip(*(RiskSets(y, x).summaries(horizon) for x in by_arm), strict=True)
    )
    if known is None or known.patients is not None:
        published = known.patients if known else None
        first, on_first = (
            RiskSets(published).summaries(horizon)
            if published is not None
            else (summaries[0], influences[0])
        )
        on_published = np.zeros((len(on_first), len(effects)))
        for at, (other, position) in enumerate(
            np.ndindex(len(contrasts.active), len(contrasts.scales))
        ):
            arm, source = contrasts.active[other], contrasts.sources[position]
            if contrasts.scales[position].is_fit:
                effects[at], influence[:, at], theirs = _cox_effect(
                    problem, by_arm[arm], by_arm[0], published
                )
            else:
                effects[at], theirs = summaries[arm, source] - first[source], -on_first[:, source]
                influence[:, at] = influences[arm, :, source] + (0 if known else theirs)
            if known:
                on_published[:, at] = theirs
        added = on_published.T @ on_published if known else None
    return Observed(means, mean_influence, summaries[None, None], effects, influence, added)


def _survival_errors(problem: Problem, weighting: Weighting, sets: RiskSets, times: Array) -> Array:
    errors = []
    for part in np.array_split(times, 1 + len(times) * len(sets.weights) // _NUMBERS_A_STEP):
        influence = sets.curve(part)[1]
        if problem.spec.variance != "robust":
            influence = weighting.net_of_fitting(influence, unshrinks=not problem.trial.clusters)
        errors.append(np.sqrt(np.diag(influence_covariance(problem.trial, influence))))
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
    return [
        median_time(times, np.where(sets.survival > 0, edge, np.nan), sets.end)
        for edge in log_log_band(sets.survival, errors, multiple)
    ]


def weighted_medians(problem: Problem, weighting: Weighting) -> list[dict[str, Any]]:
    """Those of the weighted Kaplan–Meier step functions, with Brookmeyer and Crowley's intervals
    from the log-log band."""
    trial, rows = problem.trial, []
    multiple = critical_value(problem.spec.conf_level, trial.cluster_df)
    for label, weights in zip(trial.arms, arm_weights(problem, weighting.weights), strict=True):
        sets = RiskSets(trial.outcomes[0].y, weights)
        low, high = _median_bounds(problem, weighting, sets, multiple)
        error = (high - low) / (2 * multiple) if low and high else None
        figures = {
            "estimate": sets.median(),
            "std_error": error,
            "conf_low": low,
            "conf_high": high,
        }
        rows.append({"arm": label, "subgroup": None, **figures})
    return rows
