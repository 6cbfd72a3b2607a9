"""The figures that go with imputed outcomes: tipping points, and the means at each visit."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace

import numpy as np

from pymim.errors import EstimationError, opt
from pymim.estimands.effects import Effect, Effects, critical_value
from pymim.estimators.base import Estimation
from pymim.estimators.registry import estimator_of
from pymim.estimators.sensitivity import TippingPoint, tipping_points
from pymim.imputation.continuous import ContinuousImputations
from pymim.models.fitted import design_in_target
from pymim.options import Settings
from pymim.populations.dropout import VisitCount, count_by_visit
from pymim.problem import Problem
from pymim.reading.expressions.values import take_rows
from pymim.stages.impute import main_shifts, shifts_by_arm
from pymim.support.arrays import Array
from pymim.support.progress import progress_bar
from pymim.support.serialization import inline, optional

_ROWS_AT_ONCE = 2**14
_LONG_GRID = 200_000  # completed trials


@dataclass(frozen=True)
class ShiftedEffect:
    """An effect when these values are added to the arms' imputed outcomes."""

    shifts: dict[str, float]
    effect: Effect = inline()


@dataclass(frozen=True)
class ShiftTippingPoint:
    """The shift in `arm` at which an end of the interval reaches the null value."""

    arm: str
    other_shifts: dict[str, float]
    point: TippingPoint = inline()


@dataclass(frozen=True)
class VisitSummary(VisitCount):
    """With the arm's adjusted mean in the target, if a continuous outcome was imputed."""

    estimate: float | None = optional()
    std_error: float | None = optional()
    conf_low: float | None = optional()
    conf_high: float | None = optional()


def shift_grid(problem: Problem) -> list[Array]:
    """What is added in each arm, in every cell of a tipping-point table. Empty without one."""
    by_arm, arms = shifts_by_arm(problem.first_stage), len(problem.trial.arms)
    cells = list(itertools.product(*map(sorted, by_arm.values())))
    return [np.bincount(list(by_arm), cell, arms) for cell in cells] if cells[1:] else []


def shifted_estimations(estimation: Estimation) -> Iterator[tuple[dict[str, float], Estimation]]:
    """For every cell of the table, its shifts by arm and its estimates."""
    problem, grid = estimation.problem, shift_grid(estimation.problem)
    arms, main = shifts_by_arm(problem.first_stage), main_shifts(problem.first_stage)
    is_long = len(grid) * problem.spec.syntheses > _LONG_GRID
    with progress_bar("Shifting", len(grid), show=is_long) as advance:
        for shifts in grid:
            named, found = {problem.trial.arms[arm]: float(shifts[arm]) for arm in arms}, estimation
            try:
                if (shifts != main).any():
                    found = estimator_of(problem.spec).shifted(estimation, shifts).with_indirect()
            except EstimationError as error:
                where = " and ".join(f"{value:g} in {arm!r}" for arm, value in named.items())
                raise EstimationError(
                    f"At a shift of {where}: {error} Or give {opt.shift} values nearer to zero."
                ) from error
            yield named, found
            advance(1)


def shifted_effects(estimation: Estimation) -> Iterator[ShiftedEffect]:
    for shifts, found in shifted_estimations(estimation):
        yield from (ShiftedEffect(shifts, effect) for effect in found.headline.effects)


def varied_arms(rows: tuple[ShiftedEffect, ...]) -> list[str]:
    return [arm for arm in rows[0].shifts if len({row.shifts[arm] for row in rows}) > 1]


def shift_tipping_points(
    rows: tuple[ShiftedEffect, ...], settings: Settings
) -> Iterator[ShiftTippingPoint]:
    """Along the first arm that has several shifts, for each shift of any other."""
    lines: dict[tuple[tuple[str, float], ...], dict[float, list[Effect]]] = {}
    arm = varied_arms(rows)[0] if rows else ""
    for row in rows:
        others = tuple(pair for pair in row.shifts.items() if pair[0] != arm)
        lines.setdefault(others, {}).setdefault(row.shifts[arm], []).append(row.effect)
    for others, line in lines.items():
        tables = {value: Effects(tuple(effects), None) for value, effects in line.items()}
        yield from (
            ShiftTippingPoint(arm, dict(others), x) for x in tipping_points(tables, settings)
        )


def _mean_designs(problem: Problem) -> Array:
    """(arms, whitened columns), in the whole target."""
    trial, target, (regression,) = problem.trial, problem.target, problem.first_stage.regressions
    weights = np.ones(len(target)) if target.weights is None else target.weights
    totals = np.zeros((len(trial.arms), len(regression.basis)))
    for rows in np.array_split(np.arange(len(target)), math.ceil(len(target) / _ROWS_AT_ONCE)):
        columns = take_rows(target.columns, rows)
        for arm in range(len(trial.arms)):
            totals[arm] += (
                weights[rows] @ design_in_target(trial, regression, target, columns, rows, arm)[0]
            )
    return totals @ regression.basis / weights.sum()


def visit_summaries(estimation: Estimation) -> Iterator[VisitSummary]:
    problem, imputations = estimation.problem, estimation.imputations
    trial, means = problem.trial, {}
    if not (trial.missing and problem.spec.visit):
        return
    if isinstance(imputations, ContinuousImputations):
        found = imputations.visit_means(_mean_designs(problem), main_shifts(problem.first_stage))
        means = {each.visit: each for each in found}
    for count in count_by_visit(trial.missing, trial.arms, trial.arm):
        row, arm = VisitSummary(**asdict(count)), trial.arms.index(count.arm)
        if own := means.get(count.visit):
            estimate, error = float(own.estimates[arm]), math.sqrt(own.variances[arm])
            half_width = critical_value(problem.spec.conf_level, own.df[arm]) * error
            row = replace(
                row, estimate=estimate, std_error=error,
                conf_low=estimate - half_width, conf_high=estimate + half_width,
            )  # fmt: skip
        yield row
