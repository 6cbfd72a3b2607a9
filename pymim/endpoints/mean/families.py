"""The families of generalized linear models. PyMC is imported only when a density is needed."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pymim.models.glm import GlmFamily
from pymim.models.kernels.links import inverse_link
from pymim.models.kernels.logistic import softplus_of_products
from pymim.models.kernels.sums import THIN, log_sums, logistic_terms, product, softplus_sums
from pymim.models.kernels.variates import draw_counts, draw_events, suits_inversion, unit_gammas
from pymim.models.regression import Family, Likelihood, Tensor
from pymim.support.arrays import Array

_TILE = 2**16  # numbers, so that a tile stays in the processor's cache
_WIDTH = 128  # points
_MOST_SINGLE_ROWS = 4096  # so that rounding moves an acceptance ratio by under 0.01%


def gaussian(design: Array, y: Array) -> Likelihood:
    """From sufficient statistics."""
    gram = design.T @ design
    fit = np.linalg.lstsq(gram, design.T @ y)[0]  # one study of a network may lack full rank
    residual = np.sum((y - design @ fit) ** 2)

    def likelihood(points: Array) -> Array:
        deviation = points[:, :-1] - fit
        squares = residual + ((deviation @ gram) * deviation).sum(axis=1)
        return -0.5 * squares * np.exp(-2 * points[:, -1]) - len(y) * points[:, -1]

    return likelihood


def _blocks(count: int, rows: int) -> Iterator[slice]:
    height = max(1, _TILE // rows)
    return (slice(start, start + height) for start in range(0, count, height))


def _with_offset(design: Array, offset: Array) -> Array:
    """(columns + 1, rows), for coefficients that end with a one."""
    return np.ascontiguousarray(np.vstack([design.T, offset]))


def _with_one(coefficients: Array) -> Array:
    return np.column_stack([coefficients, np.ones(len(coefficients))])


def _sums(link: str, points: Array, transposed: Array) -> Array:
    """For each point, the sum over rows of an inverse link."""
    ones = np.ones(transposed.shape[1])
    blocks = _blocks(len(points), len(ones))
    return np.concatenate(
        [inverse_link(link, product(points[at], transposed)) @ ones for at in blocks]
    )


def logistic(design: Array, y: Array, offset: Array) -> Likelihood:
    # Each row adds -log(1 + exp(signed eta)).
    has_offset = bool(offset.any())
    signed = (np.column_stack([design, offset]) if has_offset else design) * (1 - 2 * y)[:, None]
    # Single precision is three times as fast, and errs by about 1e-7 per row.
    signed = signed.astype(np.float32) if len(signed) <= _MOST_SINGLE_ROWS else signed
    height = _TILE // _WIDTH

    def likelihood(points: Array) -> Array:
        points = (_with_one(points) if has_offset else points).astype(signed.dtype)
        if signed.dtype == np.float32 and signed.shape[1] <= THIN:
            return -softplus_of_products(signed, points)
        total = np.zeros(len(points))
        for start in range(0, len(points), _WIDTH):
            at = slice(start, start + _WIDTH)
            for top in range(0, len(signed), height):
                total[at] -= softplus_sums(product(signed[top : top + height], points[at].T))
        return total

    return likelihood


def binary(link: str, design: Array, y: Array, offset: Array, plain: Likelihood) -> Likelihood:
    """Probit or cloglog. `plain` takes the points at which a risk underflows."""
    ordered = _with_offset(design, offset)
    events, others = (np.ascontiguousarray(ordered[:, y == value]) for value in (1, 0))
    if link == "probit":
        events, others = np.hstack([events, -others]), others[:, :0]

    def likelihood(points: Array) -> Array:
        extended = _with_one(points)
        total = -_sums("log", extended, others) if others.size else np.zeros(len(points))
        for at in _blocks(len(points), len(y)):
            total[at] += log_sums(inverse_link(link, extended[at] @ events))
        if (lost := ~np.isfinite(total)).any():
            total[lost] = plain(points[lost])
        return total

    return likelihood


def poisson(design: Array, y: Array, offset: Array) -> Likelihood:
    transposed, totals = _with_offset(design, offset), y @ design
    return lambda points: points @ totals - _sums("log", _with_one(points), transposed)


def gamma(design: Array, y: Array, offset: Array) -> Likelihood:
    transposed = _with_offset(-design, np.log(y) - offset)  # gives log(y / mu)
    totals = transposed.sum(axis=1)

    def likelihood(points: Array) -> Array:
        extended, log_shape = _with_one(points[:, :-1]), points[:, -1]
        fit = len(y) * log_shape + extended @ totals - _sums("log", extended, transposed)
        return np.exp(log_shape) * fit - len(y) * special.gammaln(np.exp(log_shape))

    return likelihood


def negative_binomial(design: Array, y: Array, offset: Array) -> Likelihood:
    transposed = _with_offset(np.column_stack([design, -np.ones(len(y))]), offset)  # log(mu / size)
    totals, weights = transposed @ y, np.column_stack([y, np.ones(len(y))])
    values, repeats = np.unique(y, return_counts=True)

    def likelihood(points: Array) -> Array:
        extended, size = _with_one(points), np.exp(points[:, -1:])
        total = extended @ totals
        for at in _blocks(len(points), len(y)):
            by_count, plain = (
                inverse_link("softplus", product(extended[at], transposed)) @ weights
            ).T
            total[at] -= by_count + size[at, 0] * plain
            total[at] += (special.gammaln(values + size[at]) - special.gammaln(size[at])) @ repeats
        return total

    return likelihood


_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class Binomial(GlmFamily):
    name = r_family = "binomial"
    support = "two values"
    links = ("logit", "probit", "cloglog")
    is_binary = is_categorical = is_discrete = has_events = joins_copula = True
    statsmodels_family = "Binomial"

    def __init__(self, link: str | None = None) -> None:
        super().__init__(link)
        if self.link == "probit":
            self.prior_factor = 4 / np.sqrt(2 * np.pi)  # dnorm(0) / dlogis(0)

    def sample_size(self, y: Array) -> tuple[float, str]:
        return min(y.sum(), len(y) - y.sum()), "patients with the rarer outcome"

    def weighted_derivatives(
        self, y: Array, eta: Array, aux: Array, weights: Array
    ) -> tuple[Array, Array]:
        if self.link == "logit":
            return logistic_terms(y, eta, weights)
        return super().weighted_derivatives(y, eta, aux, weights)

    def mean_slope(self, eta: Array) -> Array:
        if self.link == "probit":
            return np.exp(-0.5 * eta**2 - _LOG_ROOT_TWO_PI)
        if self.link == "cloglog":
            return np.exp(eta - np.exp(np.minimum(eta, 700)))
        odds = np.exp(-np.abs(eta))
        return odds / (1 + odds) ** 2

    def kurtosis(self, mu: Array, aux: Array) -> Array:
        return 1 / np.maximum(mu * (1 - mu), 1e-12) - 3

    def start(self, y: Array) -> Array:
        return np.zeros_like(y)

    def supports(self, y: Array) -> Array:
        return (y == 0) | (y == 1)

    def log_likelihood(self, y: Array, eta: Array, aux: Array) -> Array:
        if self.link == "cloglog":
            hazard = np.exp(np.clip(eta, -700, 700))
            return np.where(y == 1, np.log(-np.expm1(-hazard)), -hazard)
        signed = (2 * y - 1) * eta
        if self.link == "probit":
            return special.log_ndtr(signed)
        return np.minimum(signed, 0) - np.log1p(np.exp(-np.abs(signed)))

    def derivatives(self, y: Array, eta: Array, aux: Array) -> tuple[Array, Array]:
        if self.link == "logit":
            risk = self.mean(eta.copy())
            return y - risk, risk * (1 - risk)
        if self.link == "probit":
            sign = 2 * y - 1
            mills = np.exp(-0.5 * eta**2 - _LOG_ROOT_TWO_PI - special.log_ndtr(sign * eta))
            return sign * mills, mills * (mills + sign * eta)
        hazard = np.exp(np.clip(eta, -700, 700))
        slope = 1 / special.exprel(hazard)
        curvature = np.maximum(slope * (hazard + slope - 1), 0)
        return np.where(y == 1, slope, -hazard), np.where(y == 1, curvature, hazard)

    def variance(self, mu: Array, aux: Array) -> Array:
        return mu * (1 - mu)

    def draw(self, rng: np.random.Generator, mu: Array, aux: Array) -> Array:
        return draw_events(rng, mu) if mu.dtype == np.float32 else rng.random(mu.shape) < mu

    def likelihood(self, design: Array, y: Array, offset: Array) -> Likelihood:
        if self.link == "logit":
            return logistic(design, y, offset)
        return binary(self.link, design, y, offset, super().likelihood(design, y, offset))

    def pymc_density(self, y: Array, eta: Tensor, aux: Tensor) -> Tensor:
        import pytensor.tensor as pt

        from pymim.models.sampling.pymc_normal import log_normal_cdf

        if self.link == "cloglog":
            return pt.switch(y, pt.log1mexp(-pt.exp(eta)), -pt.exp(eta))
        signed = (2 * y - 1) * eta
        return log_normal_cdf(signed) if self.link == "probit" else -pt.softplus(-signed)

    def pymc_latent_mean(self, eta: Tensor) -> Tensor:
        import pytensor.tensor as pt

        from pymim.models.sampling.pymc_normal import normal_quantile

        if self.link == "probit":
            return eta
        return normal_quantile(pt.sigmoid(eta) if self.link == "logit" else -pt.expm1(-pt.exp(eta)))


class Gaussian(GlmFamily):
    name = r_family = "gaussian"
    links = ("identity",)
    support = "finite numbers"
    aux_names = ("sigma",)
    aux_per_spread = 1
    is_signed = is_quadratic = has_free_scale = joins_copula = True

    def prior_units(self, y: Array) -> tuple[float, float]:
        return float(y.mean()), float(y.std(ddof=1))

    def start_aux(self, y: Array, eta: Array) -> Array:
        return np.array([np.std(y - eta)])

    def mean(self, eta: Array) -> Array:
        return eta

    def mean_slope(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def start(self, y: Array) -> Array:
        return y

    def supports(self, y: Array) -> Array:
        return np.isfinite(y)

    def log_likelihood(self, y: Array, eta: Array, aux: Array) -> Array:
        return -0.5 * ((y - eta) / aux) ** 2 - np.log(aux)

    def derivatives(self, y: Array, eta: Array, aux: Array) -> tuple[Array, Array]:
        return (y - eta) / aux**2, np.ones_like(eta) / aux**2

    def variance(self, mu: Array, aux: Array) -> Array:
        return np.broadcast_to(aux**2, mu.shape)

    def draw(self, rng: np.random.Generator, mu: Array, aux: Array) -> Array:
        return mu + aux * rng.standard_normal(mu.shape)

    def likelihood(self, design: Array, y: Array, offset: Array) -> Likelihood:
        return gaussian(design, y - offset)

    def pymc_density(self, y: Array, eta: Tensor, aux: Tensor) -> Tensor:
        import pymc as pm

        return pm.logp(pm.Normal.dist(eta, aux[0]), y)


def _draw_gammas(rng: np.random.Generator, mu: Array, shape: Array) -> Array:
    return mu * unit_gammas(rng, np.broadcast_to(shape[..., 0], len(mu)), mu.shape[1])


def are_counts(y: Array) -> Array:
    return (y >= 0) & (y % 1 == 0)


class _Counts(GlmFamily):
    support = "counts (0, 1, 2, ...)"
    is_discrete = has_events = True

    def supports(self, y: Array) -> Array:
        return are_counts(y)


class Poisson(_Counts):
    name = r_family = "poisson"
    sums_keep_variance = True
    statsmodels_family = "Poisson"

    def log_likelihood(self, y: Array, eta: Array, aux: Array) -> Array:
        return y * eta - np.exp(eta)

    def derivatives(self, y: Array, eta: Array, aux: Array) -> tuple[Array, Array]:
        mu = np.exp(eta)
        return y - mu, mu

    def variance(self, mu: Array, aux: Array) -> Array:
        return mu

    def kurtosis(self, mu: Array, aux: Array) -> Array:
        return 3 + 1 / mu

    def draw(self, rng: np.random.Generator, mu: Array, aux: Array) -> Array:
        spreads = np.zeros(1)
        return draw_counts(rng, mu, spreads) if suits_inversion(mu, spreads) else rng.poisson(mu)

    def likelihood(self, design: Array, y: Array, offset: Array) -> Likelihood:
        return poisson(design, y, offset)

    def pymc_density(self, y: Array, eta: Tensor, aux: Tensor) -> Tensor:
        import pymc as pm

        return pm.logp(pm.Poisson.dist(pm.math.exp(eta)), y.astype("int64"))


class NegativeBinomial(_Counts):
    name = r_family = "negative-binomial"
    aux_names = ("reciprocal_dispersion",)
    aux_moves_coefficients = True
    # Past this it is Poisson for every purpose, and its likelihood too flat to climb.
    largest_log_aux = 12.0

    def log_likelihood(self, y: Array, eta: Array, aux: Array) -> Array:
        normalizer = special.gammaln(y + aux) - special.gammaln(aux) - y * np.log(aux)
        return normalizer + y * eta - (y + aux) * np.log1p(np.exp(eta) / aux)

    def derivatives(self, y: Array, eta: Array, aux: Array) -> tuple[Array, Array]:
        mu = np.exp(eta)
        shrink = aux / (aux + mu)
        return (y - mu) * shrink, mu * shrink * (y + aux) / (aux + mu)

    def variance(self, mu: Array, aux: Array) -> Array:
        return mu + mu**2 / aux

    def kurtosis(self, mu: Array, aux: Array) -> Array:
        return 3 + 6 / aux + 1 / self.variance(mu, aux)

    def draw(self, rng: np.random.Generator, mu: Array, aux: Array) -> Array:
        if suits_inversion(mu, spreads := 1 / aux[..., 0]):
            return draw_counts(rng, mu, spreads)
        return rng.poisson(_draw_gammas(rng, mu, aux))

    def likelihood(self, design: Array, y: Array, offset: Array) -> Likelihood:
        return negative_binomial(design, y, offset)

    def pymc_density(self, y: Array, eta: Tensor, aux: Tensor) -> Tensor:
        import pymc as pm

        counts = pm.NegativeBinomial.dist(mu=pm.math.exp(eta), alpha=aux[0])
        return pm.logp(counts, y.astype("int64"))


class Gamma(GlmFamily):
    name = r_family = "gamma"
    aux_names = ("shape",)
    support = "positive numbers"
    has_free_scale = True

    def supports(self, y: Array) -> Array:
        return y > 0

    def log_likelihood(self, y: Array, eta: Array, aux: Array) -> Array:
        log_ratio = np.log(y) - eta
        return aux * (np.log(aux) + log_ratio - np.exp(log_ratio)) - special.gammaln(aux)

    def derivatives(self, y: Array, eta: Array, aux: Array) -> tuple[Array, Array]:
        ratio = y * np.exp(-eta)
        return aux * (ratio - 1), aux * ratio

    def variance(self, mu: Array, aux: Array) -> Array:
        return mu**2 / aux

    def kurtosis(self, mu: Array, aux: Array) -> Array:
        return 3 + 6 / aux

    def draw(self, rng: np.random.Generator, mu: Array, aux: Array) -> Array:
        return _draw_gammas(rng, mu, aux)

    def likelihood(self, design: Array, y: Array, offset: Array) -> Likelihood:
        return gamma(design, y, offset)

    def pymc_density(self, y: Array, eta: Tensor, aux: Tensor) -> Tensor:
        import pymc as pm

        return pm.logp(pm.Gamma.dist(alpha=aux[0], beta=aux[0] * pm.math.exp(-eta)), y)


MEAN_FAMILIES: dict[str, type[Family]] = {
    family.name: family for family in (Binomial, Gaussian, Poisson, NegativeBinomial, Gamma)
}
