"""How far the effects rest on what a published table leaves open: shapes and correlations."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymim.errors import Notice, PymimError, opt
from pymim.estimands.effects import Effects
from pymim.estimators.linearization import linearize
from pymim.estimators.registry import estimator_of
from pymim.estimators.sensitivity import Assumption
from pymim.models.regression import Regression
from pymim.populations.target import Group
from pymim.problem import Problem
from pymim.published.population.continuous import MARGINALS
from pymim.published.population.target import SimulatedTarget, simulate_columns
from pymim.reading.expressions.values import as_factor
from pymim.support.arrays import Array

_ROWS = 2**11  # enough for a difference between two populations on the same points
_FEWER_ROWS, _LONG_VECTOR = 2**9, 16  # where each row costs many values, such as a curve
_NOTABLE = 0.5  # standard errors
_STRETCH = 1.5
_SHAPES = {"trial": "shaped as in the trial"}

# In words; the correlations; and the sorted values of any measures that change.
Alternative = tuple[str, Array, dict[str, Array]]


def _stronger(correlation: Array) -> Array:
    """Twice as far from zero on Fisher's scale, or as near to that as is possible."""
    doubled = 2 * correlation / (1 + correlation**2)
    for _ in range(20):
        if np.linalg.eigvalsh(doubled)[0] > 1e-4:
            return doubled
        doubled = (doubled + correlation) / 2
    return correlation


def _alternatives(target: SimulatedTarget, size: int) -> Iterator[Alternative]:
    """One covariate at a time, since changes to several could cancel."""
    for margin in target.margins:
        if (measure := margin.measure) is None:
            continue
        shapes = ("normal", "trial", *(("lognormal", "gamma") if measure.is_positive else ()))
        others = {
            _SHAPES.get(shape, shape): replace(measure.with_trials_floor, marginal=shape)
            for shape in MARGINALS
            if shape in shapes and shape != measure.marginal
        }
        if not measure.has_spread:
            others["50% more widely spread"] = replace(measure, stretch=_STRETCH)
            others["a third less widely spread"] = replace(measure, stretch=1 / _STRETCH)
        for words, other in others.items():
            if (values := other.values(_ROWS)) is not None and not other.misfit(values):
                values = values.reshape(size, -1).mean(axis=1)
                yield f"{margin.name} is {words}", target.correlation, {margin.name: values}
    if len(target.margins) > 1:
        yield "the covariates are independent", np.eye(len(target.margins)), {}
        yield "the correlations are about twice as strong", _stronger(target.correlation), {}


def _point(regression: Regression) -> Array:
    try:
        fit = regression.finite_maximum
    except PymimError:
        fit = regression.mode
    return fit.point[: regression.width]


def other_populations(problem: Problem) -> Iterator[tuple[str, Problem]]:
    """First a small copy of the simulated population, and then each alternative to it."""
    target, by = problem.target, problem.spec.by
    if not isinstance(target, SimulatedTarget):
        return
    size = _ROWS if problem.trial.endpoint.width < _LONG_VECTOR else _FEWER_ROWS
    rows = np.arange(size)
    small = replace(target, table=target.table.take(rows), exact_weights=None)
    own = {x.name: x.measure.values(_ROWS) for x in target.margins if x.measure}
    steps = {name: x.reshape(size, -1).mean(axis=1) for name, x in own.items() if x is not None}
    for words, correlation, changed in [("", target.correlation, {}), *_alternatives(target, size)]:
        columns = simulate_columns(target, size, correlation, steps | changed)
        groups: tuple[Group, ...] = (Group(None, rows),)
        if by and target.groups[0].label is not None:
            factor = as_factor(columns[by])
            labels = np.array(factor.levels)[factor.codes]
            groups = tuple(Group(x.label, rows[labels == x.label]) for x in target.groups)
        name = problem.spec.target_weights
        weights = np.asarray(columns[name]) if name and target.weights is not None else None
        other = replace(small, columns=columns, groups=groups, weights=weights)
        yield words, replace(problem, target=other)


def population_assumptions(
    problem: Problem, table: Effects
) -> tuple[list[Assumption], list[Notice]]:
    """Each effect's shift under each alternative, at one fit, and a warning if any is large."""
    if (
        not isinstance(problem.target, SimulatedTarget)
        or not estimator_of(problem.spec).has_outcome_model
    ):
        return [], []
    points = list(map(_point, problem.first_stage.regressions))
    found: dict[str, Array] = {}
    for words, other in other_populations(problem):
        try:
            found[words] = problem.estimand.effects(linearize(other, points).values, "fits")[0]
        except PymimError:  # a term or the effect has no value in that population
            if not words:
                return [], []
    own = found.pop("")
    rows = [
        Assumption(
            words, x.contrast, str(x.scale), x.subgroup, shift, shift / x.std_error,
            x.outcome if x.scale and x.scale.at_each_cut else None,
        )
        for words, effects in found.items()
        for x, shift in zip(table.effects, (effects - own).tolist(), strict=True)
        if x.std_error
    ]  # fmt: skip
    worst = max(rows, key=lambda row: abs(row.shift_in_std_errors), default=None)
    if worst is None or abs(worst.shift_in_std_errors) <= _NOTABLE:
        return rows, []
    message = (
        f"If {worst.assumption}, which the published table allows, the effect of {worst.contrast} "
        f"moves by {worst.shift:+.3g}, or {abs(worst.shift_in_std_errors):.1f} standard errors. "
        "The interval leaves this out. Add published quantiles or thresholds to the table, or "
        f"report the results under other {opt.marginals} and {opt.target_correlation} too."
    )
    return rows, [Notice("summary-shape", message)]
