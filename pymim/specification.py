"""Parses and checks the options of one analysis."""

import math
import numbers
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymim import limits
from pymim.errors import InputError, opt, suggest
from pymim.options import OPTIONS, SETTINGS, Option, Settings
from pymim.support.arrays import Array
from pymim.support.display import format_number
from pymim.support.randomness import new_seed

PRIOR_OPTIONS = tuple(
    name
    for name, option in SETTINGS.items()
    if name.startswith("prior") and option.form != "choice"
)
_CLUSTER_VARIANCES = ("robust", "bootstrap", "fitted-weights")

# Other tools' names for families and scales.
_FAMILIES = {
    "bernoulli": "binomial", "logistic": "binomial", "normal": "gaussian",
    "negbin": "negative-binomial", "negativebinomial": "negative-binomial",
    "negbinomial2": "negative-binomial", "nbinom2": "negative-binomial",
    "exp": "exponential", "pwe": "piecewise", "piecewiseexponential": "piecewise",
    "weibullph": "weibull", "lnorm": "lognormal", "lognormal": "lognormal",
    "llogis": "loglogistic", "loglogistic": "loglogistic", "roystonparmar": "spline",
    "generalizedgamma": "gengamma", "generalisedgamma": "gengamma",
}  # fmt: skip
_SCALES = {
    "logodds": "log-or", "logoddsratio": "log-or", "logor": "log-or",
    "logrelativerisk": "log-rr", "logriskratio": "log-rr", "lograteratio": "log-rr",
    "logrr": "log-rr", "riskdifference": "rd", "meandifference": "md",
    "loghr": "log-hr", "loghazardratio": "log-hr",
    "mannwhitney": "mann-whitney", "winodds": "log-win-odds", "timelost": "time-lost",
}  # fmt: skip
_CALL = re.compile(r"""(\w+)\((?:(?:link=)?["']?(\w+)["']?)?\)""")
# R's defaults, where they are not ours.
_R_LINKS = {"gamma": "inverse"}


def _respelled(name: str, known: dict[str, str]) -> str:
    return known.get(re.sub(r"[-_. ]", "", name.lower()), name.lower())


def family_and_formula(alternative: str) -> tuple[str | None, str | None]:
    """The parts of an alternative model, which is "FORMULA", "family" or "family: FORMULA"."""
    named = re.fullmatch(r"\s*([a-z-]+)\s*(?::\s*(.*~.*?)\s*)?", alternative, re.S)
    return (named[1], named[2]) if named else (None, alternative)


def family_and_link(written: str) -> tuple[str, str]:
    """From a name, or R's binomial(link = "probit"). The link is "" if none is meant."""
    match = _CALL.fullmatch(written.replace(" ", ""))
    if match is None:
        return _respelled(written, _FAMILIES), ""
    family = _respelled(match[1], _FAMILIES)
    return family, match[2] or _R_LINKS.get(family, "")


@dataclass(frozen=True, kw_only=True)
class Specification(Settings):
    """Settings that have been checked. The same object goes to both engines."""

    def __post_init__(self) -> None:
        for name in SETTINGS:
            check_setting(name, getattr(self, name))

    @property
    def allows_one_arm(self) -> bool:
        return self.unanchored

    @property
    def has_own_priors(self) -> bool:
        return any(getattr(self, name) for name in PRIOR_OPTIONS)

    @property
    def variance_in_force(self) -> str:
        chosen = self.variance or ("robust" if self.cluster else "model")
        if self.cluster and chosen not in _CLUSTER_VARIANCES:
            raise InputError(
                f"{opt.cluster} requires {opt.variance('robust')}, and this analysis has {chosen}. "
                "Remove one of the options."
            )
        return chosen


def check_setting(name: str, value: Any) -> None:
    option = SETTINGS[name]
    if value is None and name not in ("formula", "treatment"):
        return
    match option.form:
        case "whole":
            whole_number(opt[name], value, *option.bounds)
        case "real":
            _check_real(opt[name], value, option)
        case "switch" if not isinstance(value, bool):
            raise InputError(f"{name} must be True or False.")
        case "interval" if value:
            is_pair = len(value) == 2 and all(isinstance(x, numbers.Real) for x in value)
            if not (is_pair and -math.inf < value[0] < value[1] < math.inf):
                raise InputError(
                    f"{opt[name]} must be two numbers, the lower first, not {value!r}."
                )
        case "text" | "label" | "choice" | "prior" | "condition" if not isinstance(value, str):
            raise InputError(f"{name} must be text, not {value!r}.")
        case "choice" if option.choices:
            check_choice(name, value, option.choices)


def check_choice(name: str, value: str | None, choices: Iterable[str]) -> None:
    choices = tuple(choices)
    if value is not None and value not in choices:
        raise InputError(f"There is no {name} {value!r}. {suggest(str(value), choices)}")


def as_whole(value: Any) -> Any:
    """R, and arithmetic in Python, give whole numbers as floats. Past 2^53 those are not exact."""
    value = value.item() if isinstance(value, np.generic) else value
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) <= 2**53
    return int(value) if is_whole else value


def whole_number(name: str, value: Any, low: float, high: float) -> Any:
    """As an integer, unless it is None."""
    whole = as_whole(value)
    if whole is not None and (type(whole) is not int or not low <= whole <= high):
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r}.")
    return whole


def _check_real(name: str, value: Any, option: Option) -> None:
    low, high = option.bounds
    if (
        isinstance(value, numbers.Real)
        and not isinstance(value, bool)
        and low < float(value) < high
    ):
        return
    if high < math.inf:
        rule = f"lie between {low} and {high}, such as {option.default}"
    else:
        rule = "be a finite number above zero" if low == 0 else "be a finite number"
    raise InputError(f"{name} must {rule}, not {value!r}.")


def as_label(value: Any) -> str:
    """A level as R would print it, so that 1, 1.0 and "1" name the same arm."""
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    return format_number(float(value)) if isinstance(value, numbers.Real) else str(value)


def _numbers(value: Any) -> tuple[float, ...]:
    """From a number, a list, or text with commas. Anything else gives NaN."""
    try:
        return tuple(map(float, value.split(",") if isinstance(value, str) else np.ravel(value)))
    except (TypeError, ValueError):
        return (math.nan,)


def _times(name: str, value: Any) -> tuple[float, ...]:
    times = _numbers(value)
    if len(times) > limits.KNOTS:
        raise InputError(
            f"{opt[name]} has {len(times):,} times, past the limit of {limits.KNOTS}. Give fewer."
        )
    if not (np.diff([0, *times, np.inf]) > 0).all():
        raise InputError(
            f"{opt[name]} must be rising times above zero, such as 6,12,24, not {value!r}."
        )
    return times


def grid_of_times(text: str) -> Array:
    """From START:STOP:STEP, or from a list."""
    times = np.array(_numbers(text.replace(":", ",")))
    if ":" in text:
        start, stop, step = times if len(times) == 3 and times[2] > 0 else (0, math.nan, 1)
        count = np.nan_to_num((stop - start) / step * (1 + 1e-9), posinf=0)
        times = start + step * np.arange(min(count, limits.GRID_TIMES) // 1 + 1)
    is_rising = np.isfinite(times).all() and (np.diff(times) > 0).all()
    if not (is_rising and 1 < len(times) <= limits.GRID_TIMES and times[0] >= 0):
        raise InputError(
            f"{opt.times} must give from 2 to {limits.GRID_TIMES:,} rising times, none below zero, "
            f"as 0:480:1 or 0,6,12,24 do, and {text[:60]!r} does not."
        )
    return times


def _pair_value(name: str, key: str, value: Any) -> Any:
    form, values = SETTINGS[name].form, _numbers(value)
    if form == "values":
        if not values or not np.isfinite(values).all():
            raise InputError(f"{opt[name]} takes numbers, as in {key}=0.2,0.4, and not {value!r}.")
        return tuple(dict.fromkeys(values))
    if form == "sds":
        if len(values) != 1 or not 0 < values[0] < math.inf:
            raise InputError(
                f"{opt[name]} needs an SD above zero for {key!r}, not {value!r}. Give one number "
                "in the covariate's units, or leave out a covariate that is exact."
            )
        return values[0]
    return str(value)


def parse_setting(name: str, value: Any) -> Any:
    """Convert a value, as given in Python, on the command line or in JSON, to the option's type."""
    is_several = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1
    listed = list(value) if is_several else [value]
    match SETTINGS[name].form:
        case "label":
            return ",".join(map(as_label, listed))
        case "labels" if name == "shared_modifiers":  # a group may be a list of its own
            return tuple(parse_setting("reference", item) for item in listed)
        case "labels":
            return tuple(map(as_label, listed))
        case "names":
            labels = ["" if item is None else as_label(item) for item in listed]
            if name == "event":  # a level may contain a comma; see the endpoint
                return tuple(labels)
            parts = [part.strip() for label in labels for part in label.split(",")]
            return tuple(parts) if any(parts) else ()
        case "times":
            return _times(name, value)
        case "pairs" | "sds" | "values":
            if not isinstance(value, Mapping | tuple):
                raise InputError(f"{name} must be a dict from names to values, not {value!r}.")
            return tuple((str(x), _pair_value(name, x, item)) for x, item in dict(value).items())
        case "condition" if len(listed) > 1:
            return " & ".join(f"({condition})" for condition in listed)
        case "condition":
            return next(iter(listed), None)
        case "interval":
            return tuple(x.item() if isinstance(x, np.generic) else x for x in listed)
        case "prior":
            return str(value)
        case "whole":
            return as_whole(value)
    return value.item() if isinstance(value, np.generic) else value


def _in_our_spelling(given: dict[str, Any]) -> dict[str, Any]:
    ours = {"scale": tuple(_respelled(name, _SCALES) for name in given.get("scale", ()))}
    if given.get("family"):
        ours["family"], links = zip(*map(family_and_link, given["family"]), strict=True)
        if any(links):
            ours["link"] = links
            if given.get("link", links) != links:
                raise InputError(
                    f"{opt.family} names one link, and {opt.link} another. Remove one."
                )
    return ours


def specify(formula: str, treatment: str, **options: Any) -> Specification:
    """A specification from keywords as users write them. Without a seed, one is drawn."""
    for name, option in SETTINGS.items():
        if option.alias in options:
            if name in options:
                raise InputError(
                    f"{option.alias} and {name} are the same setting. Give one of them."
                )
            options[name] = options.pop(option.alias)
    for name in options:
        if name not in SETTINGS:
            raise InputError(f"There is no option {name!r}. {suggest(name, OPTIONS)}")
    given = {
        name: parse_setting(name, value) for name, value in options.items() if value is not None
    }
    given.setdefault("seed", new_seed())
    return Specification(formula=formula, treatment=treatment, **given | _in_our_spelling(given))
