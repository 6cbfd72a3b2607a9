"""Checks of the causes' hazards. Each is checked as that of a single event."""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from pymim.endpoints.survival.checks import expected_events, hazard_checks
from pymim.endpoints.survival.families import Piecewise
from pymim.endpoints.survival.model import SurvivalFamily
from pymim.errors import Notice
from pymim.estimators.checks.baseline_models import baseline_model_checks
from pymim.estimators.checks.checker import ModelChecker
from pymim.models.model_check import ModelCheck, judged
from pymim.models.regression import Family, Regression
from pymim.problem import Problem
from pymim.support.arrays import Array

FEWEST_EVENTS = 10  # for a baseline that changes over time


def has_sparse_arm(family: Family, events: Array, arm: Array) -> bool:
    """Whether the arms must share a baseline. A piecewise one adapts to its arm's events."""
    return not isinstance(family, Piecewise) and np.bincount(arm, events).min() < FEWEST_EVENTS


def competing_checks(checker: ModelChecker, horizon: float) -> list[ModelCheck]:
    checks = baseline_model_checks(checker, expected_events)
    for cause in range(len(checker.problem.trial.endpoint.modelled)):
        checks += _checks_of_cause(checker.problem, cause, horizon, bool(checker.fit))
    return checks + checker.general()


def _events_check(problem: Problem, name: str, poorest: Regression) -> ModelCheck:
    trial, family = problem.trial, cast(SurvivalFamily, problem.trial.outcomes[0].family)
    events, arm, simpler = poorest.y[:, 1], trial.arm[poorest.rows], None
    count = int(events.sum())
    where = f" in arm {trial.arms[arm[0]]!r}" if len(poorest.arms) < len(trial.arms) else ""
    if count < FEWEST_EVENTS:
        simpler = "its hazard is taken as constant over time"
    elif problem.spec.arm_models == "baselines" and has_sparse_arm(family, events, arm):
        by_arm, simpler = np.bincount(arm, events), f"the arms share its {family.words} baseline"
        count, where = int(by_arm.min()), f" in arm {trial.arms[by_arm.argmin()]!r}"
    finding = f"{count} event{'' if count == 1 else 's'}{where}"
    warning = Notice(
        "rare-cause",
        f"The cause {name!r} has only {finding}, so {simpler}, and its coefficients are poorly "
        "known. If it is not the cause of interest, merge it with another competing cause, if "
        "there is one.",
    )
    return judged(f"events of cause {name}", count, finding, warning if simpler else None)


def _checks_of_cause(
    problem: Problem, cause: int, horizon: float, has_fit: bool
) -> Iterator[ModelCheck]:
    endpoint = problem.trial.endpoint
    outcome = endpoint.modelled[cause]
    own = tuple(r for r in problem.first_stage.regressions if r.outcome == cause)
    poorest = min(own, key=lambda r: r.y[:, 1].sum())
    yield _events_check(problem, outcome.name, poorest)
    if poorest.y[:, 1].sum() < FEWEST_EVENTS:
        return
    alone = problem.with_trial(endpoint=replace(endpoint, outcomes=(outcome,)))
    alone = replace(alone, first_stage=replace(alone.first_stage, regressions=own))
    for check in hazard_checks(alone, horizon, has_fit):
        if warning := check.warning:
            message = f"For the hazard of the cause {outcome.name!r} alone: {warning.message}"
            warning = replace(warning, message=message)
        name = f"{check.name} of cause {outcome.name}"
        yield replace(
            check,
            name=name,
            finding=f"with other causes censored, {check.finding}",
            warning=warning,
        )
