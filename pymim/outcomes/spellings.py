"""Other tools' names for families and scales."""

import re

_FAMILIES = {
    "bernoulli": "binomial", "logistic": "binomial", "normal": "gaussian",
    "negbin": "negative-binomial", "negativebinomial": "negative-binomial",
    "negbinomial2": "negative-binomial", "nbinom2": "negative-binomial",
    "exp": "exponential", "pwe": "piecewise", "piecewiseexponential": "piecewise",
    "weibullph": "weibull", "lnorm": "lognormal", "lognormal": "lognormal",
    "llogis": "loglogistic", "loglogistic": "loglogistic", "roystonparmar": "spline",
}  # fmt: skip
_SCALES = {
    "logodds": "log-or", "logoddsratio": "log-or", "logor": "log-or",
    "logrelativerisk": "log-rr", "logriskratio": "log-rr", "lograteratio": "log-rr",
    "logrr": "log-rr", "riskdifference": "rd", "meandifference": "md",
    "loghr": "log-hr", "loghazardratio": "log-hr",
}  # fmt: skip
_CALL = re.compile(r"""(\w+)\((?:(?:link=)?["']?(\w+)["']?)?\)""")
# R's defaults, where they are not ours.
_R_LINKS = {"gamma": "inverse"}


def _respelled(name: str, known: dict[str, str]) -> str:
    return known.get(re.sub(r"[-_.]", "", name.lower()), name.lower())


def scale_name(written: str) -> str:
    return _respelled(written, _SCALES)


def family_and_link(written: str) -> tuple[str, str]:
    """From a name, or R's binomial(link = "probit"). The link is "" if none is meant."""
    match = _CALL.fullmatch(written)
    if match is None:
        return _respelled(written, _FAMILIES), ""
    family = _respelled(match[1], _FAMILIES)
    return family, match[2] or _R_LINKS.get(family, "")
