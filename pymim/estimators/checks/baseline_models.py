"""The checks of variance and form for a model with a baseline, such as cut points or a hazard."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymim.estimators.checks.checker import ModelChecker
from pymim.estimators.checks.fit import EffectFit, units_check, variance_check
from pymim.estimators.checks.model_form import AddedTerms, model_form_check
from pymim.models.baseline import baseline_fit, information_at, row_scores
from pymim.models.model_check import ModelCheck
from pymim.models.regression import Regression
from pymim.populations.patients import cluster_sums, cross_product
from pymim.support.arrays import Array

# From a regression, its rows' arms and its fitted point to how much each row tells.
RowInformation = Callable[[Regression, Array, Array], Array]


def baseline_model_checks(
    checker: ModelChecker, row_information: RowInformation | None = None
) -> list[ModelCheck]:
    """Without `row_information`, all rows count alike."""
    if not (fit := checker.fit):
        return checker.unfitted()
    # These models have no simple kurtosis, so the rows' own influences give the chance error.
    squares = (fit.linear.fit_influence(None) @ fit.jacobian.T) ** 2
    chance_error = squares.std(axis=0) * np.sqrt(len(squares)) / (2 * squares.sum(axis=0))
    checks = [
        variance_check(fit, None, chance_error, checker.trusts_variance),
        model_form_check(fit, checker.additions, _moves),
    ]
    if not checker.trusts_variance:
        checks.append(units_check(fit, *_sandwich_support(fit, row_information)))
    return checks


def _moves(fit: EffectFit, additions: list[AddedTerms]) -> tuple[Array, Array]:
    """Each effect's move and its error, by the observed information with the columns added."""
    trial, linear = fit.problem.trial, fit.linear
    moves, modelled = np.zeros((2, len(fit.estimates)))
    influence = np.zeros((len(trial.table), len(fit.estimates)))
    parts = zip(additions, linear.points, linear.gradients, linear.extended_gradients, strict=True)
    for own, point, gradient, further in parts:
        regression, columns = own.regression, len(own.regression.basis)
        added = own.columns(regression.design, trial.arm[regression.rows])
        spanned = regression.whitened.T @ added / len(added)
        new = added - regression.whitened @ spanned
        values, vectors = np.linalg.eigh(new.T @ new / len(new))
        mapping = vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
        design = np.hstack([regression.whitened, new @ mapping])
        richer = replace(regression, design=design, basis=np.eye(design.shape[1]))
        start = np.insert(point, columns, np.zeros(mapping.shape[1]))
        on_new = (further - gradient[:, :columns] @ spanned) @ mapping
        slopes = fit.jacobian @ np.hstack([gradient[:, :columns], on_new, gradient[:, columns:]])
        reach = np.linalg.pinv(information_at(richer, start), hermitian=True) @ slopes.T
        before = baseline_fit(regression)
        differences = row_scores(richer, start) @ reach
        differences -= before.scores @ before.covariance @ (fit.jacobian @ gradient).T
        moves += differences.sum(axis=0)
        influence[regression.rows] += differences
        plain = fit.jacobian @ gradient
        modelled += np.diag(slopes @ reach - plain @ before.covariance @ plain.T)
    # With few events to a column, the sandwich alone is too small, and raises false alarms.
    return moves, np.sqrt(np.maximum(np.diag(cross_product(influence, fit.clusters)), modelled))


def _sandwich_support(fit: EffectFit, information: RowInformation | None) -> tuple[Array, Array]:
    """Each unit's share of the variance is its share of its arm's information."""
    trial, regressions = fit.problem.trial, fit.problem.first_stage.regressions
    amounts = np.zeros((len(trial.table), len(trial.arms)))
    for regression, point in zip(regressions, fit.linear.points, strict=True):
        rows, arms = regression.rows, trial.arm[regression.rows]
        if regression.outcome == 0:
            amounts[rows, arms] = information(regression, arms, point) if information else 1
    estimand, totals = fit.problem.estimand, amounts.sum(axis=0)
    shares = cluster_sums(amounts / totals**2, fit.clusters)
    pairs = (
        shares[:, estimand.active_arms] + shares[:, estimand.reference_arms].sum(axis=1)[:, None]
    )
    df = pairs.sum(axis=0) ** 2 / (pairs**2).sum(axis=0) - 1
    each = np.resize(np.repeat(df, len(estimand.measures)), len(fit.estimates))
    return np.maximum(each, 1), np.ones(len(each))
