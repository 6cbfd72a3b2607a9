"""The registered kinds of outcome, by the names that `family` takes."""

from pymim.outcomes.accelerated import LogLogistic, LogNormal
from pymim.outcomes.glm import Binomial, Gamma, Gaussian, NegativeBinomial, Poisson
from pymim.outcomes.hazards import Exponential, Gompertz, Piecewise, Spline, Weibull
from pymim.outcomes.kind import OutcomeKind
from pymim.support.registry import Registry

_BUILT_IN: list[type[OutcomeKind]] = [
    Binomial, Gaussian, Poisson, NegativeBinomial, Gamma,
    Piecewise, Exponential, Weibull, Gompertz, LogNormal, LogLogistic, Spline,
]  # fmt: skip
FAMILIES = Registry("family", {kind.name: kind for kind in _BUILT_IN})
DEFAULT_SURVIVAL = Piecewise


def survival_names() -> list[str]:
    return [kind.name for kind in FAMILIES.values() if kind.is_censored]


def default_kind(two_valued: bool) -> type[OutcomeKind]:
    return Binomial if two_valued else Gaussian


def link_names() -> tuple[str, ...]:
    return tuple(dict.fromkeys(link for kind in FAMILIES.values() for link in kind.links))
