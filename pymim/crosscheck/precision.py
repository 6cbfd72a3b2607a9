"""Raises the draws of a comparison until its variances' tolerances are tight."""

import math

from pymim import engine, limits
from pymim.crosscheck.checks import monte_carlo_multiple
from pymim.errors import EstimationError
from pymim.estimators.methods import draw_count, estimator_of
from pymim.problem import Problem
from pymim.results.findings import Findings
from pymim.support.resources import tolerances

PRECISIONS = ("standard", "high")
_HEADROOM = 1.2  # in draws, since the forecast is itself an estimate


def variance_tolerance(python: Findings, r: Findings, checks: int) -> float:
    """The widest, relative to its variance."""
    multiple = monte_carlo_multiple(checks, draw_count(python.problem.spec))
    return max(
        multiple * math.hypot(ours.variance_mcse, theirs.variance_mcse) / theirs.variance
        for ours, theirs in zip(python.effects, r.effects, strict=True)
    )


def with_more_draws(problem: Problem, tolerance: float) -> Problem | None:
    """Enough to bring this tolerance to the goal; None if it is there."""
    spec, goal = problem.spec, tolerances()["monte_carlo"]["high_precision"]
    name = estimator_of(spec).draws_under(spec.variance)
    if tolerance <= goal or name is None:
        return None
    needed = 100 * math.ceil(draw_count(spec) * (tolerance / goal) ** 2 * _HEADROOM / 100)
    if needed > limits.SYNTHESES:
        raise EstimationError(
            f"High precision would need {needed:,} {name}, past the limit of "
            f"{limits.SYNTHESES:,}. Use --precision standard."
        )
    return problem.with_settings(**{name: needed})


def forecast_draws(problem: Problem) -> Problem:
    """Python runs first, since it is cheap, and R's error is taken to be as large."""
    while True:
        pilot = engine.run(problem)
        checks = 2 * len(problem.first_stage.parameter_names) + 4 * len(pilot.effects) + 6
        raised = with_more_draws(problem, variance_tolerance(pilot, pilot, checks))
        if raised is None:
            return problem
        problem = raised
