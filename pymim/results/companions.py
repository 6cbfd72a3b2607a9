"""What stands beside the effects of a trial that is its own target, and of subgroups."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pymim.estimators.estimator import Estimation
from pymim.estimators.methods import estimator_of
from pymim.model_checks.subgroups import modifiers
from pymim.models.sampling.density import points_at
from pymim.populations.trial import Trial
from pymim.problem import Problem
from pymim.stages.contrasts import contrasts_of
from pymim.stages.effects import (
    Effect,
    Effects,
    JointTest,
    smallest_df,
    wald_test,
    with_stretched_interval,
)
from pymim.stages.linearization import Linearization, linearize
from pymim.stages.means import ArmMean


def _widened(effect: Effect, added: float) -> Effect:
    factor = math.sqrt(1 + added / effect.variance) if effect.variance else 1.0
    wider = with_stretched_interval(effect, factor)
    return replace(wider, std_error=factor * effect.std_error, between=None, within=None)


def population_effects(
    problem: Problem, estimation: Estimation, linear: Linearization | None
) -> Effects | None:
    """The effects in the population that the trial samples, where its own rows are the target."""
    spec = problem.spec
    if problem.target.trial_rows is None or spec.target_uncertainty or spec.variance == "ye":
        return None
    if spec.measurement_error:  # the observed covariates would overstate the patients' spread
        return None
    if estimation.population:
        return estimation.population
    if linear is None:
        if estimation.posterior is None:
            return None
        first_stage = problem.first_stage
        centres = first_stage.by_regression(estimation.posterior.draws.mean(axis=0))
        pairs = zip(first_stage.regressions, centres, strict=True)
        points = [
            points_at(r, x[None])[0][: None if problem.trial.grid else len(r.basis)]
            for r, x in pairs
        ]
        linear = linearize(problem, points)
    jacobian = contrasts_of(problem.trial, problem.target).jacobian(linear.means)
    added, table = jacobian @ linear.target_covariance() @ jacobian.T, estimation.table
    if not np.isfinite(added).all():
        return None
    effects = tuple(map(_widened, table.effects, np.diag(added).tolist()))
    return Effects(effects, None if table.covariance is None else table.covariance + added)


def arm_counts(trial: Trial) -> list[dict[str, Any]]:
    """The rows fitted and their events, in all of follow-up. A measure has no events."""
    rows, arm = [], trial.arm[trial.fitted]
    for outcome in trial.outcomes:
        events = (
            outcome.y[:, 1] if outcome.grid else outcome.y if outcome.family.is_discrete else None
        )
        for at, label in enumerate(trial.arms):
            count = None if events is None else int(events[arm == at].sum())
            rows.append(
                {
                    "arm": label,
                    "outcome": outcome.name,
                    "n": int((arm == at).sum()),
                    "events": count,
                }
            )
    return rows


def mean_exposures(problem: Problem) -> dict[str | None, float]:
    """The exposure at which each subgroup's means are taken. It is 1 where they are rates."""
    target, encoding = problem.target, problem.first_stage.regressions[0].encoding
    exposures = np.ones(len(target))
    if target.has_offset and estimator_of(problem.spec).has_outcome_model:
        exposures = np.exp(encoding.offset(target.columns, len(target), target.table.locate))
    weights = np.ones(len(target)) if target.weights is None else target.weights
    return {
        group.label: float(np.average(exposures[group.rows], weights=weights[group.rows]))
        for group in target.groups
    }


def rates_of(problem: Problem, means: list[ArmMean]) -> list[ArmMean]:
    """The means per unit of exposure, for each outcome whose offset is an exposure."""
    trial = problem.trial
    names = [outcome.name for outcome in trial.outcomes if outcome.family.offset_is_exposure]
    if not trial.formula.offsets or not names:
        return []
    units = mean_exposures(problem)
    figures = ("estimate", "std_error", "conf_low", "conf_high", "plug_in")

    def rate(mean: ArmMean) -> ArmMean:
        unit = units[mean.subgroup]
        changes: dict[str, Any] = {x: getattr(mean, x) and getattr(mean, x) / unit for x in figures}
        return replace(mean, **changes)

    return [rate(mean) for mean in means if mean.outcome in names]


def interaction_test(problem: Problem, estimation: Estimation) -> JointTest | None:
    """Wald's test that every subgroup has the same effects.

    None without an interaction in the model: the subgroups' marginal effects then differ only by
    the scale's non-collapsibility, and the test would be one of the treatment's effect.
    """
    table, groups = estimation.table, len(problem.target.groups)
    if groups < 2 or table.covariance is None or not modifiers(problem):
        return None
    estimates, covariance = np.array([e.estimate for e in table.effects]), table.covariance
    if len(estimation.mean_draws):  # these have no synthesis noise, which would swamp small gaps
        draws = estimation.effects_by_draw(contrasts_of(problem.trial, problem.target))
        estimates, covariance = draws.mean(axis=0), np.cov(draws.T)
    gaps = np.kron(np.diff(np.eye(groups), axis=0), np.eye(len(estimates) // groups))
    differences, spread = gaps @ estimates, gaps @ covariance @ gaps.T
    if np.diag(spread).min() < 1e-12 * np.diag(covariance).max():
        return None
    return wald_test(differences, spread, smallest_df(table.effects))
