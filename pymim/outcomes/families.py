"""The registered kinds of outcome, by the names that `family` takes."""

from pymim.outcomes.glm import Binomial, Gamma, Gaussian, NegativeBinomial, Poisson
from pymim.outcomes.kind import OutcomeKind
from pymim.support.registry import Registry

_BUILT_IN: list[type[OutcomeKind]] = [Binomial, Gaussian, Poisson, NegativeBinomial, Gamma]
FAMILIES = Registry("family", {kind.name: kind for kind in _BUILT_IN})


def default_kind(two_valued: bool) -> type[OutcomeKind]:
    return Binomial if two_valued else Gaussian


def link_names() -> tuple[str, ...]:
    return tuple(dict.fromkeys(link for kind in FAMILIES.values() for link in kind.links))
