"""The multivariate normal model of repeated measures, with an unstructured covariance.

Every term of the design has its own coefficient at each visit. Outcomes `y` have the shape
(patients, visits), and are NaN where they are missing.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymim.errors import EstimationError
from pymim.populations.dropout import (
    COPY_INCREMENTS,
    COPY_REFERENCE,
    JUMP_TO_REFERENCE,
    visits_reached,
)
from pymim.support.arrays import Array

_SCORING_STEPS, _EM_STEPS, _CONVERGED = 40, 5000, 1e-10
_NUMBERS_A_BATCH = 2**22
# Data augmentation: the fewest chains, the draws kept from each, and the steps between those.
_CHAINS, _KEPT, _THINNING = 25, 40, 2
_FEWEST_WARM_UP, _MOST_WARM_UP = 30, 500


@dataclass(frozen=True, eq=False)
class Parameters:
    """Posterior draws, or the fits of a jackknife."""

    coefficients: Array  # (draws, columns, visits)
    covariance: Array  # (draws, visits, visits)

    def __len__(self) -> int:
        return len(self.covariance)


# Restricted maximum likelihood


@dataclass(frozen=True, eq=False)
class _Patterns:
    """The sufficient statistics of each pattern of observed visits, in one or more data sets."""

    is_observed: Array  # (patterns, visits)
    counts: Array  # (data sets, patterns)
    products: Array  # (data sets, patterns, columns + visits, columns + visits)

    def precisions(self, covariance: Array) -> Array:
        """(data sets, patterns, visits, visits), with zeros for the visits that are missing."""
        both = self.is_observed[:, :, None] & self.is_observed[:, None]
        return np.linalg.inv(np.where(both, covariance[:, None], np.eye(both.shape[1]))) * both

    def coefficients_and_score(self, precisions: Array) -> tuple[Array, Array]:
        """Generalized least squares, and twice the restricted likelihood's slope in the
        covariance."""
        count, patterns, visits = precisions.shape[:3]
        width = self.products.shape[2] - visits
        xx, xy = self.products[..., :width, :width], self.products[..., :width, width:]
        flat = xx.reshape(count, patterns, -1)
        # Coefficients are ordered by visit, and then by column.
        information = precisions.reshape(count, patterns, -1).transpose(0, 2, 1) @ flat
        information = information.reshape(count, visits, visits, width, width).swapaxes(2, 3)
        inverse = np.linalg.inv(information.reshape(count, visits * width, -1))
        totals = (xy @ precisions).sum(axis=1).transpose(0, 2, 1).reshape(count, -1, 1)
        coefficients = (inverse @ totals).reshape(count, visits, width).transpose(0, 2, 1)
        identity = np.broadcast_to(np.eye(visits), (count, visits, visits))
        to_residuals = np.concatenate([-coefficients, identity], axis=1)[:, None]
        squares = to_residuals.swapaxes(2, 3) @ self.products @ to_residuals
        blocks = inverse.reshape(count, visits, width, visits, width).transpose(0, 2, 4, 1, 3)
        squares += (flat @ blocks.reshape(count, width**2, -1)).reshape(squares.shape)
        score = precisions @ squares @ precisions - self.counts[..., None, None] * precisions
        return coefficients, score.sum(axis=1)

    def fit(self, covariance: Array) -> Parameters:
        """Fisher scoring from this start, with steps of the slower EM algorithm if that fails."""
        for iteration in range(_EM_STEPS):
            precisions = self.precisions(covariance)
            coefficients, score = self.coefficients_and_score(precisions)
            step = covariance @ score @ covariance / self.counts.sum(axis=1)[:, None, None]
            spreads = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
            if np.abs(step / spreads[:, None] / spreads[..., None]).max() < _CONVERGED:
                return Parameters(coefficients, covariance)
            if iteration < _SCORING_STEPS:
                size, first = score[0].size, precisions[0]
                information = np.einsum("p,pac,pbd->abcd", self.counts[0], first, first)
                scoring = np.linalg.solve(
                    information.reshape(size, size), score.reshape(-1, size).T
                )
                scoring = scoring.T.reshape(score.shape)
                is_safe = np.linalg.eigvalsh(covariance / 2 + scoring)[:, 0] > 0
                step = np.where(is_safe[:, None, None], scoring, step)
            covariance = covariance + (step + step.transpose(0, 2, 1)) / 2
        raise EstimationError(
            "The model of the repeated measures did not converge. Leave out the visits that few "
            "patients attended, or simplify the formula."
        )


def _by_pattern(design: Array, y: Array) -> tuple[_Patterns, Array, Array]:
    """The whole trial's statistics, each patient's pattern, and the rows that they sum."""
    is_observed, pattern = np.unique(~np.isnan(y), axis=0, return_inverse=True)
    pattern, rows = pattern.ravel(), np.hstack([design, np.nan_to_num(y)])
    products = [rows[pattern == at].T @ rows[pattern == at] for at in range(len(is_observed))]
    return _Patterns(is_observed, np.bincount(pattern)[None], np.array([products])), pattern, rows


def restricted_maximum_likelihood(design: Array, y: Array) -> Parameters:
    return _by_pattern(design, y)[0].fit(np.diag(np.nanvar(y, axis=0))[None])


def jackknife(design: Array, y: Array, full: Parameters) -> Iterator[tuple[Array, Parameters]]:
    """In batches: the patients who are left out, and the fits without each."""
    whole, pattern, rows = _by_pattern(design, y)
    size = max(whole.products.size, full.coefficients.size**2)
    for left_out in np.array_split(
        np.arange(len(y)), min(len(y), 1 + len(y) * size // _NUMBERS_A_BATCH)
    ):
        counts, products = (np.repeat(x, len(left_out), 0) for x in (whole.counts, whole.products))
        own = np.arange(len(left_out)), pattern[left_out]
        counts[own] -= 1
        products[own] -= rows[left_out, :, None] * rows[left_out, None]
        start = np.repeat(full.covariance, len(left_out), 0)
        yield left_out, _Patterns(whole.is_observed, counts, products).fit(start)


# Posterior draws


@dataclass(frozen=True, eq=False)
class _Regressions:
    """Each visit's regression on the design and the earlier visits. A patient's independent
    errors are `[design, y] @ to_errors`, and have unit variance."""

    to_errors: Array  # (draws, columns + visits, visits)

    def parameters(self) -> Parameters:
        visits = self.to_errors.shape[2]
        root = np.linalg.inv(self.to_errors[:, -visits:])
        return Parameters(-self.to_errors[:, :-visits] @ root, root.transpose(0, 2, 1) @ root)


def _draw_regressions(
    products: list[Array], counts: Array, each: int, rng: np.random.Generator
) -> _Regressions:
    """`each` draws for every chain, under flat priors on the coefficients and on log(sigma).
    `products` has, for each visit, the chains' cross-products of the columns up to its own."""
    chains = len(products[0])
    to_errors = np.zeros((chains, each, products[-1].shape[1], len(products)))
    for visit, (own, count) in enumerate(zip(products, counts, strict=True)):
        root, width = np.linalg.cholesky(own), own.shape[1] - 1
        sigma = root[:, -1, -1, None] / np.sqrt(rng.chisquare(count - width, (chains, each)))
        normal = rng.standard_normal((chains, width, each))
        scaled = root[:, -1, :-1, None] / sigma[:, None] + normal
        slopes = np.linalg.solve(root[:, :-1, :-1].transpose(0, 2, 1), scaled)
        to_errors[:, :, :width, visit] = -slopes.transpose(0, 2, 1)
        to_errors[:, :, width, visit] = 1 / sigma
    return _Regressions(to_errors.reshape(chains * each, *to_errors.shape[2:]))


def _draw_gaps(
    rows: Array, is_gap: Array, is_reached: Array, model: _Regressions, rng: np.random.Generator
) -> None:
    """A Gibbs step for each intermittent gap. It changes `rows`, (chains, patients, columns)."""
    visits = is_gap.shape[1]
    for visit in np.flatnonzero(is_gap.any(axis=0)):
        own, column = np.flatnonzero(is_gap[:, visit]), visit - visits
        slopes = model.to_errors[:, column, :, None]
        errors = (rows[:, own] @ model.to_errors) * is_reached[own]
        precision = (is_reached[own] @ slopes**2)[..., 0]
        noise = rng.standard_normal(precision.shape) * np.sqrt(precision)
        rows[:, own, column] += (noise - (errors @ slopes)[..., 0]) / precision


def posterior_draws(design: Array, y: Array, count: int, rng: np.random.Generator) -> Parameters:
    """Independent draws if dropout is monotone. Otherwise only the intermittent gaps are filled in,
    by data augmentation, and the draws are listed chain by chain."""
    is_reached = visits_reached(~np.isnan(y))
    is_gap, counts = is_reached & np.isnan(y), is_reached.sum(axis=0)
    has_gap, widths = is_gap.any(axis=1), design.shape[1] + 1 + np.arange(y.shape[1])
    rows = np.hstack([design, np.nan_to_num(y)])

    def products(rows: Array, is_reached: Array) -> list[Array]:
        parts = (rows[:, own, :width] for own, width in zip(is_reached.T, widths, strict=True))
        return [part.transpose(0, 2, 1) @ part for part in parts]

    fixed = products(rows[None, ~has_gap], is_reached[~has_gap])
    if not has_gap.any():
        return _draw_regressions(fixed, counts, count, rng).parameters()
    chains = min(count, max(_CHAINS, count // _KEPT))
    # A step leaves about this share of the start's influence: the fraction of missing information.
    share = (is_gap.sum(axis=0) / counts).max()
    warm_up = int(np.clip(math.log(1e-4) / math.log(share), _FEWEST_WARM_UP, _MOST_WARM_UP))
    rows = np.tile(rows[has_gap], (chains, 1, 1))
    is_gap = is_gap[has_gap]
    is_reached = is_reached[has_gap]
    kept = []
    for step in range(warm_up + _THINNING * math.ceil(count / chains)):
        whole = list(map(np.add, fixed, products(rows, is_reached)))
        model = _draw_regressions(whole, counts, 1, rng)
        _draw_gaps(rows, is_gap, is_reached, model, rng)
        if step >= warm_up and (step - warm_up) % _THINNING == 0:
            kept.append(model.to_errors)
    return _Regressions(np.stack(kept, 1).reshape(-1, *kept[0].shape[1:])[:count]).parameters()


# Imputation


def carried_effects(strategy: str, start: int, visits: int) -> Array:
    """The matrix that turns the treatment's effect at each visit into the effect that remains
    under a strategy, which is in force from the visit `start`."""
    if strategy == COPY_REFERENCE:
        return np.zeros((visits, visits))
    carried = np.eye(visits)
    if strategy in (JUMP_TO_REFERENCE, COPY_INCREMENTS):
        carried[start:] = carried[start - 1] if strategy == COPY_INCREMENTS and start else 0
    return carried


def conditional_distribution(
    parameters: Parameters, visit: int, y: Array, own: Array, reference: Array, carried: Array
) -> tuple[Array, Array]:
    """The means, (draws, patients), and the SD, (draws, 1), at a visit that some patients missed.
    They were observed at the same visits, and have these designs in their own arm and the
    reference."""
    seen, covariance = np.flatnonzero(~np.isnan(y[0])), parameters.covariance
    slopes = np.linalg.solve(covariance[:, seen[:, None], seen], covariance[:, seen, visit, None])
    contrast = np.zeros((*covariance.shape[:2], 1))
    contrast[:, seen], contrast[:, visit] = -slopes, 1
    means = slopes[..., 0] @ y[:, seen].T
    means += (parameters.coefficients @ contrast)[..., 0] @ reference.T
    means += (parameters.coefficients @ (carried.T @ contrast))[..., 0] @ (own - reference).T
    return means, np.sqrt(covariance[:, None, visit] @ contrast)[..., 0]
