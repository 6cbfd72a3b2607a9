"""Checks of propensity-score weights: the balance that they give, and extreme weights."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pymim.errors import Notice, opt
from pymim.estimators.checks.balance import covariates_of
from pymim.estimators.propensity import PropensityModel
from pymim.estimators.weights import Weighting, balance_terms
from pymim.models.model_check import ModelCheck, judged, p_words
from pymim.problem import Problem
from pymim.support.arrays import Array

# Standardized differences: one that is too large in any case, and one that is if it is not chance.
_LARGE, _NOTABLE, _LEVEL = 0.25, 0.1, 0.01
_LARGEST_SHARE = 0.1  # of an arm's weight
# The warning needs more than this share of the target, and more than this many of its patients, to
# lack counterparts in an arm.
_TARGET_SHARE, _TARGET_COUNT = 0.02, 3
_FEWEST_MULTIPLE = 5  # of the mean weight, so that a small arm's equal weights are not extreme


def _terms(problem: Problem) -> dict[str, Array]:
    """The balanced terms, the formula's covariates, and the squares of the continuous ones."""
    trial, found = problem.trial, dict[str, Array]()
    for terms in (balance_terms(problem), trial.formula.covariate_terms(trial.treatment)):
        if covariates := covariates_of(problem, terms):
            found |= dict(zip(covariates.encoding.names[1:], covariates.standard.T, strict=True))
    squares = {name: x**2 for name, x in found.items() if len(np.unique(x)) > 2 and "^" not in name}
    terms_by_name = {repr(name): x for name, x in found.items()}
    return terms_by_name | {f"the square of {name!r}": x for name, x in squares.items()}


def _balance_check(problem: Problem, weighting: Weighting, has_model: bool) -> ModelCheck:
    trial, terms = problem.trial, _terms(problem)
    columns, shares = np.column_stack(list(terms.values())), weighting.weights * trial.members
    shares /= shares.sum(axis=1, keepdims=True)
    means = shares @ columns
    influences = shares[:, :, None] * (columns - means[:, None])
    net = (weighting.net_of_fitting(x - influences[0]) for x in influences[1:])
    errors = np.sqrt([np.diag(trial.covariance(x)) for x in net])
    differences = np.abs(means[1:] - means[0])
    sizes = differences / np.maximum(weighting.spreads(columns), 1e-12)
    p = np.minimum(2 * special.ndtr(-differences / np.maximum(errors, 1e-9)) * errors.size, 1)
    is_square = np.array([name.startswith("the square") for name in terms])
    is_failed = ((sizes > _LARGE) & ~is_square) | ((sizes > _NOTABLE) & (p < _LEVEL))
    at = np.unravel_index(
        np.argmax(sizes * (is_failed if is_failed.any() else ~is_square)), p.shape
    )
    finding = f"a standardized difference of {sizes[at]:.2f} in {list(terms)[at[1]]}"
    warning = Notice(
        "arms-unbalanced",
        f"After weighting, the arms still differ, with {finding} ({p_words(p[at])}), so "
        f"confounding may remain. Add that term, or its square or interactions, to {opt.balance}; "
        f"or use {opt.method('aipw')}, with that term in the formula.",
    )
    finding = finding if is_failed.any() else f"at most {finding}"
    name = "balance after weighting"
    return judged(name, sizes[at], finding, warning if is_failed.any() else None, not has_model)


def _extremes_check(problem: Problem, weighting: Weighting, model: PropensityModel) -> ModelCheck:
    """An arm that has nobody like some of the target has no large weight to show for it. So this
    also looks at the weights that the target's patients would have had."""
    members = problem.trial.members.T
    weights = model.weights_by_arm(model.scores())
    shares = weights / (weights * members).sum(axis=0)
    is_extreme = shares > np.maximum(_LARGEST_SHARE, _FEWEST_MULTIPLE / members.sum(axis=0))
    largest, lacking = (shares * members).max(axis=0), is_extreme[model.in_target].mean(axis=0)
    allowed = max(_TARGET_SHARE, _TARGET_COUNT / model.in_target.sum())
    is_failed = (is_extreme & members).any(axis=0) | (lacking > allowed)
    at = int(np.argmax(is_failed + largest))
    finding = (
        f"one patient has {largest[at]:.1%} of the weight of arm {problem.trial.arms[at]!r}, and "
        f"{lacking[at]:.0%} of the target would each have had over {_LARGEST_SHARE:.0%} in it"
    )
    warning = Notice(
        "extreme-weights",
        f"The arms overlap poorly: {finding}. The estimate may be biased, and its interval too "
        f"narrow. Keep to the patients who could have had any arm, with {opt.subset}; or make the "
        f"narrowest arm the target, with {opt.target_arm}.",
    )
    return judged("extreme weights", largest[at], finding, warning if is_failed.any() else None)


def propensity_checks(
    problem: Problem, weighting: Weighting, has_model: bool
) -> Iterator[ModelCheck]:
    assert isinstance(weighting.balancing, PropensityModel)
    yield _balance_check(problem, weighting, has_model)
    yield _extremes_check(problem, weighting, weighting.balancing)
