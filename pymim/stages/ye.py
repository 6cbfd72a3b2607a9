"""Ye's variance of the arms' means in a randomized trial that is its own target.

Ye, Bannick, Yi and Shao (2023), "Robust variance estimation for covariate-adjusted unconditional
treatment effect in randomized clinical trials with binary outcomes". It holds whatever the outcome
model, for the population that the trial samples.
"""

import numpy as np

from pymim.support.arrays import Array


def ye_covariance(y: Array, arm: Array, predictions: Array, strata: Array | None) -> Array:
    """(arms, arms), from each row's outcome and arm, and its predictions (rows, arms)."""
    members = [arm == at for at in range(predictions.shape[1])]
    shares = np.mean(members, axis=1)
    between = np.cov(predictions.T)
    # Row a is the covariance, within arm a, of the outcome with each arm's prediction.
    with_outcome = np.array([np.cov(y[own], predictions[own].T)[0, 1:] for own in members])
    spreads = np.array([y[own].var(ddof=1) for own in members])
    residual = spreads + np.diag(between) - 2 * np.diag(with_outcome)
    covariance = np.diag(residual / shares) + with_outcome + with_outcome.T - between
    if strata is not None:
        residuals = y - predictions[np.arange(len(y)), arm]
        covariance -= _balanced_away(residuals, members, shares, strata)
    return covariance / len(y)


def _balanced_away(residuals: Array, members: list[Array], shares: Array, strata: Array) -> Array:
    """What permuted blocks within strata remove, of the variance under simple randomization."""
    sizes = np.bincount(strata)
    means = np.column_stack(
        [
            np.bincount(strata[own], residuals[own], len(sizes))
            / np.bincount(strata[own], minlength=len(sizes))
            for own in members
        ]
    )
    scaled = means / shares
    return (scaled.T * sizes / len(strata)) @ scaled * (np.diag(shares) - np.outer(shares, shares))
