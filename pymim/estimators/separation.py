"""Marginal effects when some rows have no events, so that a coefficient has no finite estimate."""

import itertools
from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from pymim.errors import Notice, listing
from pymim.models.fitted import design_in_target
from pymim.models.regression import RUNNING_OFF, Regression
from pymim.problem import Problem
from pymim.reading.expressions.values import take_rows
from pymim.support.arrays import Array

_DIGITS, _MOST_PATTERNS = 6, 2000


def _is_in_cone(generators: Array, vector: Array) -> bool:
    from scipy.optimize import nnls

    return nnls(generators.T, vector)[1] < 10.0 ** (2 - _DIGITS)


def _has_finite_limit(problem: Problem, regression: Regression) -> bool:
    """The coefficients can run off along several paths. Every path must give each target row the
    same prediction, and each arm must keep some rows whose prediction is not zero or one."""
    assert regression.maximum.escape is not None
    pace = regression.whitened @ regression.maximum.escape
    is_separated, target = np.abs(pace) > RUNNING_OFF, problem.target
    if is_separated.all():
        return False
    remaining = np.linalg.qr(regression.whitened[~is_separated], mode="r")
    free = null_space(remaining, 1e-9)
    signed = (regression.whitened * np.sign(pace)[:, None])[is_separated] @ free
    generators = np.unique(signed.round(_DIGITS + 2), axis=0)
    for group, arm in itertools.product(target.groups, regression.arms):
        columns = take_rows(target.columns, group.rows)
        design = design_in_target(problem.trial, regression, target, columns, group.rows, arm)[0]
        patterns = np.unique((design @ regression.basis @ free).round(_DIGITS), axis=0)
        if not free.size or patterns.any(axis=1).all() or len(patterns) > _MOST_PATTERNS:
            return False
        if not all(_is_in_cone(generators, x) or _is_in_cone(generators, -x) for x in patterns):
            return False
    return True


def at_finite_limits(problem: Problem) -> tuple[Problem, list[Notice]]:
    """Accept each separated fit whose marginal effects have a limit, with a warning."""
    regressions, notices = list(problem.first_stage.regressions), []
    for at, regression in enumerate(regressions):
        if regression.maximum.escape is None or not _has_finite_limit(problem, regression):
            continue
        regressions[at] = replace(regression, accepts_limit=True)
        message = (
            f"{listing(regression.separating_columns)} can predict the outcome perfectly in some "
            "rows, as in a level with no events, so those coefficients have no finite estimate. "
            "The marginal effect has a finite limit, which is given. Its interval takes the "
            "outcome in those rows as certain: if they are many, merge sparse levels."
        )
        notices.append(Notice("separation", message))
    if not notices:
        return problem, []
    first_stage = replace(problem.first_stage, regressions=tuple(regressions))
    return replace(problem, first_stage=first_stage), notices
