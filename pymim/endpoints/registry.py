"""The registered endpoints, and their families and scales by name."""

from pymim.endpoints.base import Endpoint
from pymim.endpoints.competing.endpoint import CompetingRisks
from pymim.endpoints.mean.endpoint import Mean
from pymim.endpoints.ordinal.endpoint import Ordinal
from pymim.endpoints.survival.endpoint import Survival
from pymim.options import Settings
from pymim.reading.formula import Formula
from pymim.specification import Specification, check_choice

# The first that claims an analysis gets it, and a mean is the default.
ENDPOINTS: list[type[Endpoint]] = [Ordinal, CompetingRisks, Survival, Mean]


def endpoint_of(formula: Formula, spec: Settings) -> type[Endpoint]:
    return next((endpoint for endpoint in ENDPOINTS if endpoint.claims(formula, spec)), Mean)


def endpoint_with_family(name: str) -> type[Endpoint]:
    check_choice("family", name, registered_names()["family"])
    return next(endpoint for endpoint in ENDPOINTS[::-1] if name in endpoint.families)


def registered_names() -> dict[str, list[str]]:
    """The values that the options `family`, `link` and `scale` can take."""
    families = [(owner, family) for owner in ENDPOINTS[::-1] for family in owner.families.values()]
    return {
        "family": list(dict.fromkeys(family.name for _, family in families)),
        "link": list(dict.fromkeys(link for _, family in families for link in family.links)),
        "scale": list(
            dict.fromkeys(str(x) for owner, family in families for x in owner.scales_for(family))
        ),
    }


def check_names(spec: Specification) -> None:
    if spec.family or spec.link or spec.scale:
        for option, names in registered_names().items():
            for name in filter(None, getattr(spec, option)):
                check_choice(option, name, names)
