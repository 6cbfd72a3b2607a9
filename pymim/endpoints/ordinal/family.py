"""The cumulative link model: P(category k or higher) = F(eta - cut point k).

One cut point is fixed at zero, so the model has an intercept, and with two categories it is the
binary model. The others follow from the widths of the categories between them. A width is
log(1 + exp(aux)), so that a normal prior allows a very rare category but not a very wide one.
"""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy import special

from pymim.endpoints.mean.families import Binomial, logistic
from pymim.models.baseline import INFINITE, BaselineFamily
from pymim.models.kernels.categories import likelihood_slopes
from pymim.models.kernels.links import inverse_link
from pymim.models.regression import Likelihood, Maximum, Regression, Tensor
from pymim.support.arrays import Array

_OUTERMOST = 1e4  # stands for the infinite bounds of the first and last categories


def best_determined_cut(counts: Array) -> int:
    """From (arms, categories): the first category above the cut at which the arms' log odds have
    the least variance."""
    below = np.cumsum(counts, axis=1)[:, :-1]
    above = counts.sum(axis=1, keepdims=True) - below
    return 1 + int((1 / (below + 0.5) + 1 / (above + 0.5)).sum(axis=0).round(12).argmin())


class Cumulative(BaselineFamily):
    """It has one set of cut points, or one for each arm. A category's bounds are neighbours in
    `bounds`, and `y` is the position of a row's lower bound."""

    name = r_family = "ordinal"
    links = ("logit", "probit")
    is_categorical = is_discrete = True
    aux_prior_scale = 2.5

    # These are set by `with_cuts`.
    size: int  # the number of levels
    sets: int
    own_set: int  # the one that it predicts with
    used: Array  # the levels that have patients
    zero_cut: int  # the level whose lower bound is zero
    _spans: Array
    _ends: Array

    def __init__(self, link: str | None = None) -> None:
        super().__init__(link)
        self.binary = Binomial(self.link)
        self.prior_factor = self.binary.prior_factor

    def with_cuts(
        self, levels: Sequence[str], counts: Array, arm_names: Sequence[str], kept: int | None
    ) -> Self:
        """A copy for a trial with these counts, (arms, levels). A level that nobody is in has no
        width, unless it is `kept` for imputed outcomes. `arm_names` is empty if the arms share
        their cut points."""
        own = copy.copy(self)
        used = np.flatnonzero(counts.any(axis=0) | (np.arange(len(levels)) == kept))
        own.size, own.sets, own.own_set = len(levels), len(arm_names) or 1, 0
        own.used, own.zero_cut = used, int(used[best_determined_cut(counts[:, used])])
        inner, positions = used[1:-1, None], np.arange(own.size + 1)
        prefixes = [f"{name}:" for name in arm_names] or [""]
        own.aux_names = tuple(f"{x}raw_width({levels[at]})" for x in prefixes for at in used[1:-1])
        # From widths to bounds, which are counted outwards from the zero.
        own._spans = np.kron(np.eye(own.sets), 1.0 * (positions > inner) - (own.zero_cut > inner))
        ends = 1.0 * (positions > used[-1]) - (positions <= used[0])
        own._ends = np.tile(_OUTERMOST * ends, own.sets)
        return own

    def in_arm(self, arm: int) -> Self:
        own = copy.copy(self)
        own.own_set = arm % self.sets
        return own

    def coded(self, categories: Array, arm: Array) -> Array:
        """`y`, for patients in these categories and arms."""
        return categories + arm % self.sets * (self.size + 1)

    def categories(self, y: Array) -> Array:
        return y % (self.size + 1)

    def sample_size(self, y: Array) -> tuple[float, str]:
        commonest = np.bincount(self.categories(y)).max()
        return len(y) - commonest, "patients outside the commonest category"

    def bounds(self, aux: Array) -> Array:
        return np.logaddexp(0, aux) @ self._spans + self._ends

    @property
    def _own_cuts(self) -> slice:
        first = self.own_set * (self.size + 1)
        return slice(first + 1, first + self.size)

    def cut_points(self, aux: Array) -> Array:
        """(..., levels - 1), in this arm."""
        return self.bounds(aux)[..., self._own_cuts]

    def cut_slopes(self, aux: Array) -> Array:
        """(levels - 1, aux), at one set of parameters."""
        return self._spans.T[self._own_cuts] * special.expit(aux)

    def _between(self, from_lower: Array, from_upper: Array) -> Array:
        """F(eta - lower) - F(eta - upper), taken in whichever tail loses no digits."""
        nearer, further = np.minimum(from_lower, -from_upper), np.minimum(from_upper, -from_lower)
        return inverse_link(self.link, nearer) - inverse_link(self.link, further)

    def chances(self, eta: Array, aux: Array) -> list[Array]:
        """Of each level, in this arm."""
        cuts = self.cut_points(aux)
        inner = (eta - cuts[..., at : at + 1] for at in range(self.size - 1))
        distances = [eta + 2 * _OUTERMOST, *inner, eta - 2 * _OUTERMOST]
        return [x.clip(0) for x in map(self._between, distances, distances[1:])]

    def _distances(self, y: Array, eta: Array, aux: Array) -> tuple[Array, Array]:
        """From the bounds of each row's own category."""
        bounds = self.bounds(aux)
        if y.ndim == 1:
            return eta - bounds.take(y, -1), eta - bounds.take(y + 1, -1)
        return eta - np.take_along_axis(bounds, y, 1), eta - np.take_along_axis(bounds, y + 1, 1)

    def log_likelihood(self, y: Array, eta: Array, aux: Array) -> Array:
        return np.log(self._between(*self._distances(y, eta, aux)))

    def weighted_slopes(
        self, y: Array, eta: Array, aux: Array, weights: Array
    ) -> tuple[Array, Array]:
        by_eta, by_bound = likelihood_slopes(self.link, y, eta, self.bounds(aux), weights)
        return by_eta, by_bound @ self._spans.T * special.expit(aux)

    def likelihood(self, design: Array, y: Array, offset: Array) -> Likelihood:
        """Under the logit link, a row's chance is that of being above its lower bound, times that
        of being below its upper bound, times a function of its category's width."""
        if self.link != "logit":
            return super().likelihood(design, y, offset)
        columns, counts = design.shape[1], np.bincount(y, minlength=len(self._ends) - 1)
        seen, at_cuts = np.flatnonzero(counts), {}
        for cut in np.flatnonzero(self._ends == 0).tolist():
            if len(rows := np.flatnonzero((y == cut) | (y == cut - 1))):
                own = np.column_stack([design[rows], -np.ones(len(rows))])
                at_cuts[cut] = logistic(own, 1.0 * (y[rows] == cut), offset[rows])

        def likelihood(points: Array) -> Array:
            bounds = self.bounds(points[:, columns:])
            total = np.log(-np.expm1(bounds[:, seen] - bounds[:, seen + 1])) @ counts[seen]
            for cut, part in at_cuts.items():
                total += part(np.column_stack([points[:, :columns], bounds[:, cut]]))
            return total

        return likelihood

    def draw(self, rng: np.random.Generator, mu: Array, aux: Array) -> Array:
        noise = (
            rng.logistic(size=mu.shape) if self.link == "logit" else rng.standard_normal(mu.shape)
        )
        latent, categories = mu + noise, np.zeros(mu.shape, int)
        for cut in self.cut_points(aux).T:
            categories += latent > cut[:, None]
        return categories

    def starting_point(
        self, regression: Regression, weights: Array, with_priors: bool, near: Maximum | None
    ) -> Array:
        """From the shares in each category. Without priors, an empty category has no width, and
        the last that has patients reaches to infinity."""
        counts = np.bincount(regression.y, weights * np.ones(len(regression.y)), len(self._ends))
        counts = counts.reshape(self.sets, -1)[:, self.used]
        below = np.cumsum(counts + 0.5, axis=1)
        quantile = special.logit if self.link == "logit" else special.ndtri
        aux = np.log(np.expm1(np.diff(quantile(below[:, :-1] / below[:, -1:]), axis=1)))
        if not with_priors:
            seen, is_upper = np.cumsum(counts > 0, axis=1), self.used[1:-1] >= self.zero_cut
            is_last = np.where(is_upper, seen[:, 1:-1] == seen[:, -1:], seen[:, :-2] == 0)
            aux = np.where(counts[:, 1:-1] > 0, np.where(is_last, INFINITE, aux), -INFINITE)
        point = np.append(np.zeros(len(regression.basis)), aux)
        if near is None or near.escape is not None:
            return point
        return np.where(np.maximum(abs(point), abs(near.point)) < INFINITE, near.point, point)

    def pymc_density(self, y: Array, eta: Tensor, aux: Tensor) -> Tensor:
        import pytensor.tensor as pt

        bounds = pt.constant(self._ends)
        if aux:
            bounds += pt.dot(pt.softplus(pt.stack(aux)), self._spans)
        lower, upper, events = eta - bounds[y], eta - bounds[y + 1], np.ones(len(y))
        nearer, further = (
            self.binary.pymc_density(events, x, [])
            for x in (pt.minimum(lower, -upper), pt.minimum(upper, -lower))
        )
        return nearer + pt.log1mexp(further - nearer)
