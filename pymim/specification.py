"""The settings of one analysis, checked: the same object goes to both engines and into the
record."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymim.errors import InputError, suggest
from pymim.options import OPTIONS, SETTINGS, Option, Settings, flag_of
from pymim.outcomes.families import FAMILIES, link_names
from pymim.outcomes.measures import MEASURES
from pymim.outcomes.spellings import family_and_link, scale_name
from pymim.reading.expressions.syntax import format_number
from pymim.support.randomness import new_seed

PRIOR_OPTIONS = tuple(
    name
    for name, option in SETTINGS.items()
    if name.startswith("prior") and option.form != "choice"
)
_ALSO_ALLOWED = {"--cluster": ("bootstrap", "fitted-weights")}


@dataclass(frozen=True, kw_only=True)
class Specification(Settings):
    def __post_init__(self) -> None:
        for name in SETTINGS:
            check_setting(name, getattr(self, name))

    @property
    def has_own_priors(self) -> bool:
        return any(getattr(self, name) for name in PRIOR_OPTIONS)

    @property
    def variance_in_force(self) -> str:
        needs = {"robust": self.cluster and "--cluster", "ye": self.strata and "--strata"}
        chosen = self.variance or next((name for name, flag in needs.items() if flag), "model")
        for name, flag in needs.items():
            if flag and chosen != name and chosen not in _ALSO_ALLOWED.get(flag, ()):
                raise InputError(
                    f"{flag} goes only with --variance {name}, and this analysis has {chosen}. "
                    "Remove one of the options."
                )
        return chosen

    def is_set(self, name: str) -> bool:
        """Whether an option differs from its default."""
        return getattr(self, name) != SETTINGS[name].default

    def to_dict(self) -> dict[str, Any]:
        """Plain values that `specify` takes back."""
        plain: dict[str, Any] = {"pairs": dict, "labels": list, "interval": list}
        return {
            name: plain[option.form](value) if option.form in plain else value
            for name, option in SETTINGS.items()
            for value in [getattr(self, name)]
        }


def registered_choices(name: str) -> Iterable[str]:
    """Of an option that takes a value for each outcome."""
    choices: dict[str, Iterable[str]] = {
        "family": FAMILIES,
        "link": link_names(),
        "scale": MEASURES,
    }
    return choices[name]


def check_setting(name: str, value: Any) -> None:
    option = SETTINGS[name]
    if value is None and name not in ("formula", "treatment"):
        return
    match option.form:
        case "whole":
            check_whole_number(flag_of(name), value, *option.bounds)
        case "real":
            _check_real(flag_of(name), value, option)
        case "switch":
            if not isinstance(value, bool):
                raise InputError(f"{name} must be True or False.")
        case "pairs" | "labels":
            pass
        case "interval":
            is_pair = len(value) == 2 and all(isinstance(x, numbers.Real) for x in value)
            if value and not (is_pair and -math.inf < value[0] < value[1] < math.inf):
                raise InputError(
                    f"{flag_of(name)} must be two numbers, the lower first, not {value!r}."
                )
        case _ if not isinstance(value, str):
            raise InputError(f"{name} must be text, not {value!r}.")
        case "each-outcome":
            for part in filter(None, value.split(",")):
                check_choice(name, part, registered_choices(name))
        case "choice" if option.choices:
            check_choice(name, value, option.choices)


def check_choice(name: str, value: str | None, choices: Iterable[str]) -> None:
    choices = tuple(choices)
    if value is not None and value not in choices:
        raise InputError(f"There is no {name} {value!r}. {suggest(str(value), choices)}")


def check_whole_number(name: str, value: Any, low: float, high: float) -> None:
    if value is not None and (type(value) is not int or not low <= value <= high):
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r}.")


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


def _joined(value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, list | tuple | np.ndarray) else str(value)


def _normalized(name: str, value: Any) -> Any:
    form, listed = SETTINGS[name].form, value if isinstance(value, list | tuple) else [value]
    if form in ("label", "each-outcome"):
        text = ",".join("" if item is None else as_label(item) for item in listed)
        return text.replace(" ", "") if form == "each-outcome" else text
    if form == "pairs":
        if not isinstance(value, Mapping | tuple):
            raise InputError(f"{name} must be a dict from names to values, not {value!r}.")
        return tuple((str(key), _joined(item)) for key, item in dict(value).items())
    if form == "condition" and len(listed) > 1:
        return " & ".join(f"({condition})" for condition in listed)
    if form == "condition":
        return next(iter(listed), None)
    if form == "labels":
        return tuple(map(as_label, listed))
    if form == "interval":
        return tuple(x.item() if isinstance(x, np.generic) else x for x in listed)
    if form == "prior":
        return str(value)
    return value.item() if isinstance(value, np.generic) else value


def _in_our_spelling(given: dict[str, Any]) -> dict[str, Any]:
    ours: dict[str, Any] = {}
    if "scale" in given:
        ours["scale"] = ",".join(map(scale_name, given["scale"].split(",")))
    if "family" in given:
        families, links = zip(*map(family_and_link, given["family"].split(",")), strict=True)
        ours["family"] = ",".join(families)
        if any(links):
            ours["link"] = ",".join(links)
            if given.get("link", ours["link"]) != ours["link"]:
                raise InputError("--family names one link, and --link another. Remove one.")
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
    given = {name: _normalized(name, value) for name, value in options.items() if value is not None}
    given.setdefault("seed", new_seed())
    return Specification(formula=formula, treatment=treatment, **given | _in_our_spelling(given))
