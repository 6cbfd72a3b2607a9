"""The posterior of a regression with penalized smooths, by independence Metropolis-Hastings.

With the likelihood taken as normal, the coefficients are normal given the taus, and each tau's
marginal is known on a grid. That gives a change of variables under which the posterior is nearly
standard normal. The true density is sampled in those variables, so the approximation decides only
how often proposals are accepted.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from pymim.models.design import penalized_columns, penalties_of
from pymim.models.priors import normal
from pymim.models.regression import Maximum, Regression, whitening_basis
from pymim.models.sampling import laplace_mh
from pymim.models.sampling.density import (
    Approximation,
    laplace_approximation,
    log_posterior,
    parameters_at,
)
from pymim.support.arrays import Array

_GRID = np.arange(-14, 5, 0.2)  # of log tau, about the log of its prior mean
_SCORES = np.linspace(-4, 4, 33)
_REFITS = 3
_NUMBERS_AT_ONCE = 250_000


def _solve_lower(roots: Array, values: Array) -> Array:
    """For a stack of triangles, which NumPy would factorize again."""
    solved = np.empty(roots.shape[:2])
    for at in range(roots.shape[1]):
        known = np.einsum("ij,ij->i", roots[:, at, :at], solved[:, :at])
        solved[:, at] = (values[..., at] - known) / roots[:, at, at]
    return solved


def _solve_transposed(roots: Array, values: Array) -> Array:
    return _solve_lower(roots.transpose(0, 2, 1)[:, ::-1, ::-1], values[:, ::-1])[:, ::-1]


@dataclass(frozen=True, eq=False)
class _Conditional:
    """The normal approximation given the taus, on axes that begin with the penalized
    coefficients."""

    regression: Regression  # with the reference taus as its priors
    mode: Maximum
    reference: Array
    owners: Array  # each penalized coefficient's tau
    prior_mean: float  # of every tau
    to_point: Array
    precision: Array  # without the penalties
    pull: Array  # the precision times the mean, whatever the taus

    def log_prior(self, log_taus: Array) -> Array:
        """With the Jacobian, and the normalizing constants of the coefficients' priors."""
        own = (log_taus - np.exp(log_taus) / self.prior_mean).sum(axis=1)
        return own - log_taus[:, self.owners].sum(axis=1)

    def factorized(self, log_taus: Array) -> tuple[Array, Array, Array]:
        """Each precision's Cholesky root, the root's log determinant, and the standardized mean."""
        precisions, at = np.tile(self.precision, (len(log_taus), 1, 1)), np.arange(len(self.owners))
        precisions[:, at, at] += np.exp(-2 * log_taus)[:, self.owners]
        roots = np.linalg.cholesky(precisions)
        log_determinants = np.log(np.einsum("ijj->ij", roots)).sum(axis=1)
        return (roots, log_determinants, _solve_lower(roots, self.pull))

    def marginal(self, which: int) -> tuple[Array, Array]:
        """One log tau's grid and probabilities, with the others at their references."""
        log_taus = np.tile(np.log(self.reference), (len(_GRID), 1))
        log_taus[:, which] = np.log(self.prior_mean) + _GRID
        _, log_roots, means = self.factorized(log_taus)
        heights = self.log_prior(log_taus) - log_roots + (means**2).sum(axis=1) / 2
        return log_taus[:, which], special.softmax(heights)

    def effective_df(self, taus: Array) -> Array:
        """Of each smooth, with its line."""
        penalty = np.pad(taus[self.owners] ** -2.0, (0, len(self.pull) - len(self.owners)))
        shrunk = np.diag(np.linalg.inv(self.precision + np.diag(penalty))) * penalty
        return 1 + np.bincount(self.owners, 1 - shrunk[: len(self.owners)])


def _conditional(regression: Regression, taus: Array, start: Maximum | None) -> _Conditional:
    columns = penalized_columns(regression.encoding)
    sizes = [len(penalty.columns) for penalty in penalties_of(regression.encoding)]
    owners, priors = np.repeat(np.arange(len(sizes)), sizes), list(regression.priors)
    for column, tau in zip(columns, taus[owners].tolist(), strict=True):
        priors[column] = normal(0, tau)
    fixed = replace(regression, priors=tuple(priors))
    mode = fixed.family.maximize(fixed, with_priors=True, start=start)
    laplace, count = laplace_approximation(fixed, mode), len(regression.basis)
    # The other axes stay whitened, so that the covariates' units cost no precision.
    rows = regression.basis[columns]
    axes = linalg.block_diag(
        np.vstack([rows, np.linalg.qr(rows.T, mode="complete").Q[:, len(rows) :].T]),
        np.eye(len(laplace.mean) - count),
    )
    information = np.diag(np.diag(laplace.root) ** -2.0)
    information[:count, :count] = mode.information
    to_point = np.linalg.inv(axes)
    precision = to_point.T @ information @ to_point
    pull, at = precision @ axes @ laplace.mean, np.arange(len(owners))
    # A little of the penalty is left in, or rounding could leave a direction with no precision.
    precision[at, at] -= (1 - 1e-6) * taus[owners] ** -2.0
    prior_mean = regression.priors[columns[0]].scale or 1.0
    return _Conditional(fixed, mode, taus, owners, prior_mean, to_point, precision, pull)


def _quantiles(grid: Array, probabilities: Array) -> Array:
    """Log tau at each of `_SCORES`."""
    half = (grid[1] - grid[0]) / 2
    edges, below = np.append(grid - half, grid[-1] + half), np.append(0, probabilities.cumsum())
    return np.interp(special.ndtr(_SCORES), below, edges)


class _Standardized:
    """The posterior in variables that are a normal score for each tau, and then the rest."""

    def __init__(self, regression: Regression) -> None:
        self.count = len(penalties_of(regression.encoding))
        prior_mean = regression.priors[penalized_columns(regression.encoding)[0]].scale or 1.0
        taus, mode = np.full(self.count, prior_mean / 2), None
        for _ in range(_REFITS):
            self.conditional = _conditional(regression, taus, mode)
            marginals = [self.conditional.marginal(which) for which in range(self.count)]
            taus = np.array([np.exp(grid) @ shares for grid, shares in marginals])
            mode = self.conditional.mode
        self.quantiles = np.array([_quantiles(*marginal) for marginal in marginals])
        self.slopes = np.diff(self.quantiles) / np.diff(_SCORES)
        self.at_reference = log_posterior(self.conditional.regression)

    def _mapped(self, standard: Array) -> tuple[Array, Array, Array]:
        """Log taus, the rest on the conditional's axes, and the log Jacobian."""
        scores, which = standard[:, : self.count], np.arange(self.count)
        # The end pieces run on, so that every tau can be reached.
        piece = np.clip(np.searchsorted(_SCORES, scores) - 1, 0, len(_SCORES) - 2)
        slopes = self.slopes[which, piece]
        log_taus = self.quantiles[which, piece] + slopes * (scores - _SCORES[piece])
        # Only an absurd proposal is clipped, and its own tau's prior then rejects it.
        roots, log_roots, means = self.conditional.factorized(np.clip(log_taus, -300, 300))
        rest = _solve_transposed(roots, means + standard[:, self.count :])
        return log_taus, rest, np.log(slopes).sum(axis=1) - log_roots

    def _in_batches(self, standard: Array) -> list[Array]:
        size = max(_NUMBERS_AT_ONCE // standard.shape[1] ** 2, 50)
        batches = np.split(standard, range(size, len(standard), size))
        return [np.concatenate(parts) for parts in zip(*map(self._mapped, batches), strict=True)]

    def log_density(self, standard: Array) -> Array:
        own, (log_taus, rest, jacobian) = self.conditional, self._in_batches(standard)
        with np.errstate(all="ignore"):
            added = (np.exp(-2 * log_taus) - own.reference**-2.0)[:, own.owners]
            total = self.at_reference(rest @ own.to_point.T) + own.log_prior(log_taus) + jacobian
            total -= (added * rest[:, : len(own.owners)] ** 2).sum(axis=1) / 2
        return np.where(np.isfinite(total), total, -np.inf)

    def parameters(self, standard: Array) -> Array:
        """The regression's, and then the taus."""
        log_taus, rest, _ = self._in_batches(standard.reshape(-1, standard.shape[-1]))
        usual = parameters_at(self.conditional.regression, rest @ self.conditional.to_point.T)
        return np.hstack([usual, np.exp(log_taus)]).reshape(standard.shape)


def sample(
    regression: Regression, length: int, rng: np.random.Generator
) -> tuple[laplace_mh.Run, list[dict[str, str | float]]]:
    """A run whose last parameters are the taus, and a summary of each smooth."""
    posterior = _Standardized(regression)
    size = posterior.count + len(posterior.conditional.pull)
    proposal = Approximation(np.zeros(size), np.eye(size))
    run = laplace_mh.sample_density(
        posterior.log_density, posterior.parameters, proposal, length, rng
    )
    taus = np.concatenate(run.draws)[:, -posterior.count :]
    degrees = posterior.conditional.effective_df(np.median(taus, axis=0))
    prefix = f"{regression.label}|" if regression.label else ""
    return run, [
        {"name": prefix + penalty.name, "tau": float(tau.mean()), "effective_df": float(df)}
        for penalty, tau, df in zip(penalties_of(regression.encoding), taus.T, degrees, strict=True)
    ]


def unpenalized_part(regression: Regression) -> Regression:
    """Only these columns can separate the outcomes: the penalty holds the others."""
    kept = np.delete(np.arange(len(regression.basis)), penalized_columns(regression.encoding))
    names, design = tuple(regression.encoding.names[at] for at in kept), regression.design[:, kept]
    return replace(
        regression,
        encoding=replace(regression.encoding, names=names),
        design=design,
        basis=whitening_basis(design, names),
        priors=tuple(regression.priors[at] for at in kept),
        has_default_prior=regression.has_default_prior[kept],
    )
