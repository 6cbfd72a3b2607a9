"""Checks of an anchored comparison against what the other trial published."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymim.data.index.horizon import steady_horizon
from pymim.data.targets.competitor import cox_to_horizon
from pymim.errors import Notice
from pymim.estimators.estimator import Estimation
from pymim.model_checks.over_time import TREATMENT_LEVEL
from pymim.model_checks.verdict import ModelCheck, judged, p_words
from pymim.models.kaplan_meier import RiskSets
from pymim.outcomes.measures import IDENTITY, LOG, LOGIT, Link
from pymim.problem import Problem
from pymim.results.companions import mean_exposures
from pymim.stages.effects import two_sided_p
from pymim.support.arrays import Array

NAME = "common arm"
_LEVEL = 0.01
Row = dict[str, Any]


def _predicted(estimation: Estimation, weights: Array) -> tuple[float, float]:
    """A weighted sum of the reference arm's cells, and its variance."""
    if estimation.plug_in is not None and estimation.plug_in_covariance is not None:
        covariance = estimation.plug_in_covariance[: len(weights), : len(weights)]
        return estimation.plug_in[0, 0, 0] @ weights, weights @ covariance @ weights
    draws = estimation.mean_draws[:, 0, 0] @ weights
    return draws.mean(), draws.var(ddof=1)


def _row(
    measure: str,
    time: float | None,
    ours: tuple[float, float],
    theirs: tuple[float, float],
    link: Link,
) -> Row:
    """The test is on the link's scale, where both values have one."""
    values, variances = np.transpose([ours, theirs])
    with np.errstate(all="ignore"):
        link = link if np.isfinite(link.function(values)).all() else IDENTITY
        z = np.diff(link.function(values))[0] / np.sqrt(link.slope(values) ** 2 @ variances)
    errors = np.sqrt(variances).tolist()
    return {
        "measure": measure,
        "time": time,
        "estimate": float(values[0]),
        "std_error": errors[0],
        "published": float(values[1]),
        "published_std_error": errors[1],
        "p_value": two_sided_p(np.nan_to_num(z), None),
    }


def common_arm_rows(problem: Problem, estimation: Estimation) -> Iterator[Row]:
    """Our prediction for the common arm in the other trial's population, beside its own result."""
    comparator, trial, grid = problem.comparator, problem.trial, problem.trial.grid
    assert comparator
    if estimation.plug_in is None and not len(estimation.mean_draws):  # the authors' code
        return
    if grid and comparator.patients:
        anchor = comparator.patients[1]
        sets, at = (
            RiskSets(anchor),
            int(grid.times.searchsorted(steady_horizon(anchor), "right")) - 1,
        )
        (area, _), influence = sets.summaries(grid.horizon)
        ours = _predicted(estimation, grid.summaries[:, 0])
        yield _row("rmst", grid.horizon, ours, (area, (influence[:, 0] ** 2).sum()), IDENTITY)
        (survival,), influence = sets.curve(grid.times[[at]])
        ours = _predicted(estimation, np.eye(len(grid.times))[at])
        yield _row("survival", float(grid.times[at]), ours, (survival, (influence**2).sum()), LOGIT)
    elif comparator.anchor_mean and not grid:
        family, (exposure,) = trial.outcomes[0].family, mean_exposures(problem).values()
        link = LOGIT if family.is_binary else IDENTITY if family.is_signed else LOG
        ours = _predicted(estimation, np.array([1 / exposure]))
        yield _row(
            "rate" if trial.formula.offsets else "mean", None, ours, comparator.anchor_mean, link
        )


def measure_words(row: Row) -> str:
    if row["time"] is None:
        return str(row["measure"])
    return (
        f"{'restricted mean to' if row['measure'] == 'rmst' else 'survival at'} {row['time']:.3g}"
    )


def _common_arm_check(rows: list[Row]) -> ModelCheck:
    if not rows:
        return ModelCheck(
            NAME,
            "not-run",
            None,
            "its published outcomes were not given in a form that can be compared",
        )
    row = min(rows, key=lambda row: row["p_value"])
    finding = (
        f"its {measure_words(row)} is predicted to be {row['estimate']:.3g} in the other trial, "
        f"and was {row['published']:.3g} ({p_words(row['p_value'])})"
    )
    warning = Notice(
        "anchor-mismatch",
        f"The trials disagree about the common arm: {finding}. They differ in something that has "
        "not been adjusted for, and the comparison is biased if that also modifies the effect. "
        "Check that the arm, the outcome and its units are the same, and add any other published "
        "prognostic covariates to --formula.",
    )
    is_apart = row["p_value"] < _LEVEL / len(rows)
    return judged(NAME, row["p_value"], finding, warning if is_apart else None)


def anchored_checks(problem: Problem, rows: list[Row]) -> Iterator[ModelCheck]:
    yield _common_arm_check(rows)
    comparator, trial = problem.comparator, problem.trial
    if comparator and comparator.patients and trial.horizon and trial.outcomes[0].scale.is_fit:
        fit = cox_to_horizon(*comparator.patients, trial.horizon, problem.spec.ties)
        p = fit.proportionality_test(fit.design)
        warning = Notice(
            "hazards-not-proportional",
            f"In the other trial, the hazard ratio of {comparator.label} against "
            f"{comparator.anchor} changes over time ({p_words(p)}). It then depends on that "
            "trial's censoring, and cannot be subtracted from ours. Use --scale rmst.",
        )
        finding = f"{p_words(p)} for a change in the published arms' hazard ratio"
        name = "proportional hazards in the other trial"
        yield judged(name, p, finding, warning if p < TREATMENT_LEVEL else None)
