"""Outcome distributions with their links. `aux` is the dispersion parameter, where there is one."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from scipy import special

from pymim.arrays import Array
from pymim.errors import InputError, listing

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class Family(ABC):
    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]] = ("log",)  # the default first
    scales: ClassVar[tuple[str, ...]] = ("log-rr", "md")  # the default first
    aux_name: ClassVar[str | None] = None  # as rstanarm names it
    support: ClassVar[str]

    def __init__(self, link: str | None = None) -> None:
        self.link = link or self.links[0]
        if self.link not in self.links:
            raise InputError(
                f"The {self.name} family has no link {link!r}. Choose from {listing(self.links)}."
            )

    def mean(self, eta: Array) -> Array:
        """The inverse link. It may overwrite `eta`, which saves a copy in the hot loops."""
        return np.exp(eta, out=eta)

    def start(self, y: Array) -> Array:
        """A linear predictor to start Newton's method from."""
        return np.log((y + y.mean()) / 2 + 1e-3 * (y.max() == 0))

    @abstractmethod
    def supports(self, y: Array) -> Array: ...

    @abstractmethod
    def log_likelihood(self, y: Array, eta: Array, aux: Any) -> Array:
        """Row by row, without terms that depend on `y` alone."""

    @abstractmethod
    def derivatives(self, y: Array, eta: Array, aux: Any) -> tuple[Array, Array]:
        """The log likelihood's slope in `eta`, and minus its curvature."""

    @abstractmethod
    def variance(self, mu: Array, aux: Any) -> Array: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator, mu: Array, aux: Any) -> Array: ...


class Binomial(Family):
    name = "binomial"
    links = ("logit", "probit", "cloglog")
    scales = ("log-or", "log-rr", "rd", "md")
    support = "two values"

    def mean(self, eta: Array) -> Array:
        if self.link == "probit":
            return special.ndtr(eta, out=eta)
        with np.errstate(over="ignore"):
            if self.link == "cloglog":
                return -np.expm1(-np.exp(eta, out=eta))
            odds_against = np.exp(np.negative(eta, out=eta), out=eta)
        return np.divide(1, np.add(odds_against, 1, out=eta), out=eta)

    def start(self, y: Array) -> Array:
        return np.zeros_like(y)

    def supports(self, y: Array) -> Array:
        return (y == 0) | (y == 1)

    def log_likelihood(self, y: Array, eta: Array, aux: Any) -> Array:
        if self.link == "cloglog":
            hazard = np.exp(np.clip(eta, -700, 700))
            return np.where(y == 1, np.log(-np.expm1(-hazard)), -hazard)
        signed = (2 * y - 1) * eta
        if self.link == "probit":
            return special.log_ndtr(signed)
        return np.minimum(signed, 0) - np.log1p(np.exp(-np.abs(signed)))

    def derivatives(self, y: Array, eta: Array, aux: Any) -> tuple[Array, Array]:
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

    def variance(self, mu: Array, aux: Any) -> Array:
        return mu * (1 - mu)

    def draw(self, rng: np.random.Generator, mu: Array, aux: Any) -> Array:
        if mu.dtype != np.float32:
            return rng.random(mu.shape) < mu
        # Each 64-bit word gives two uniforms, at a third of the cost of `rng.random`.
        words = rng.bit_generator.random_raw((mu.size + 1) // 2).view(np.uint32)
        uniforms = words[: mu.size].reshape(mu.shape).astype(np.float32)
        return np.multiply(uniforms, np.float32(2.0**-32), out=uniforms) < mu


class Gaussian(Family):
    name = "gaussian"
    links = ("identity",)
    scales = ("md", "log-rr")
    aux_name = "sigma"
    support = "finite numbers"

    def mean(self, eta: Array) -> Array:
        return eta

    def start(self, y: Array) -> Array:
        return y

    def supports(self, y: Array) -> Array:
        return np.isfinite(y)

    def log_likelihood(self, y: Array, eta: Array, aux: Any) -> Array:
        return -0.5 * ((y - eta) / aux) ** 2 - np.log(aux)

    def derivatives(self, y: Array, eta: Array, aux: Any) -> tuple[Array, Array]:
        return (y - eta) / aux**2, np.ones_like(eta) / aux**2

    def variance(self, mu: Array, aux: Any) -> Array:
        return np.broadcast_to(aux**2, mu.shape)

    def draw(self, rng: np.random.Generator, mu: Array, aux: Any) -> Array:
        return mu + aux * rng.standard_normal(mu.shape)


class Poisson(Family):
    name = "poisson"
    support = "counts (0, 1, 2, ...)"

    def supports(self, y: Array) -> Array:
        return (y >= 0) & (y % 1 == 0)

    def log_likelihood(self, y: Array, eta: Array, aux: Any) -> Array:
        return y * eta - np.exp(eta)

    def derivatives(self, y: Array, eta: Array, aux: Any) -> tuple[Array, Array]:
        mu = np.exp(eta)
        return y - mu, mu

    def variance(self, mu: Array, aux: Any) -> Array:
        return mu

    def draw(self, rng: np.random.Generator, mu: Array, aux: Any) -> Array:
        return rng.poisson(mu)


class NegativeBinomial(Poisson):
    name = "negative-binomial"
    aux_name = "reciprocal_dispersion"

    def log_likelihood(self, y: Array, eta: Array, aux: Any) -> Array:
        normalizer = special.gammaln(y + aux) - special.gammaln(aux) - y * np.log(aux)
        return normalizer + y * eta - (y + aux) * np.log1p(np.exp(eta) / aux)

    def derivatives(self, y: Array, eta: Array, aux: Any) -> tuple[Array, Array]:
        mu = np.exp(eta)
        shrink = aux / (aux + mu)
        return (y - mu) * shrink, mu * shrink * (y + aux) / (aux + mu)

    def variance(self, mu: Array, aux: Any) -> Array:
        return mu + mu**2 / aux

    def draw(self, rng: np.random.Generator, mu: Array, aux: Any) -> Array:
        return rng.poisson(rng.gamma(aux, mu / aux))


class Gamma(Family):
    name = "gamma"
    aux_name = "shape"
    support = "positive numbers"

    def supports(self, y: Array) -> Array:
        return y > 0

    def log_likelihood(self, y: Array, eta: Array, aux: Any) -> Array:
        log_ratio = np.log(y) - eta
        return aux * (np.log(aux) + log_ratio - np.exp(log_ratio)) - special.gammaln(aux)

    def derivatives(self, y: Array, eta: Array, aux: Any) -> tuple[Array, Array]:
        ratio = y * np.exp(-eta)
        return aux * (ratio - 1), aux * ratio

    def variance(self, mu: Array, aux: Any) -> Array:
        return mu**2 / aux

    def draw(self, rng: np.random.Generator, mu: Array, aux: Any) -> Array:
        return rng.gamma(aux, mu / aux)


FAMILIES: dict[str, type[Family]] = {
    "binomial": Binomial,
    "gaussian": Gaussian,
    "poisson": Poisson,
    "negative-binomial": NegativeBinomial,
    "gamma": Gamma,
}
