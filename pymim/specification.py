"""The settings of one analysis: the same object goes to both engines and into the record."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pymim import limits
from pymim.errors import InputError, suggest
from pymim.language.syntax import format_number
from pymim.model.families import FAMILIES
from pymim.model.scales import SCALES
from pymim.randomness import new_seed

CHOICES: dict[str, tuple[str, ...]] = {
    "method": ("mim", "bootstrap", "bayes"),
    "engine": ("python", "r"),
    "sampler": ("auto", "laplace-mh", "pymc"),
    "synthesis": ("auto", "fixed", "resampled"),
    "pooling": ("rules", "normal", "satterthwaite", "simulation"),
    "missing": ("drop", "impute", "error"),
    "arm_models": ("shared", "separate"),
    "decimal": (".", ","),
}
# These take one value, or one for each outcome of cbind(), separated by commas.
_FOR_EACH_OUTCOME: dict[str, tuple[str, ...]] = {
    "family": tuple(FAMILIES),
    "link": tuple(dict.fromkeys(link for family in FAMILIES.values() for link in family.links)),
    "scale": tuple(SCALES),
}
_WHOLE_NUMBERS = {
    "syntheses": (2, limits.SYNTHESES),
    "resamples": (2, limits.SYNTHESES),
    "synthesis_size": (2, 10**15),
    "seed": (0, 2**63 - 1),
}
_REAL_NUMBERS = {"target_mcse": 0, "comparator_std_error": 0, "comparator_estimate": -np.inf}
_PRIORS = ("prior", "prior_intercept", "prior_aux", "prior_interactions")
_MAPPINGS = ("prior_coefficients", "marginals")


@dataclass(frozen=True)
class Specification:
    """Each field is a keyword of `pymim.mim`, and a flag of `pymim fit`. None means the default."""

    formula: str
    treatment: str
    seed: int
    reference: str | None = None
    event: str | None = None
    family: str | None = None
    link: str | None = None
    scale: str | None = None
    method: str = "mim"
    engine: str = "python"
    sampler: str = "auto"
    synthesis: str = "auto"
    synthesis_size: int | None = None
    pooling: str = "rules"
    syntheses: int = 1000
    resamples: int = 1000
    target_mcse: float | None = None
    conf_level: float = 0.95
    missing: str = "drop"
    arm_models: str = "shared"
    prior: str | None = None
    prior_intercept: str | None = None
    prior_aux: str | None = None
    prior_interactions: str | None = None
    prior_coefficients: tuple[tuple[str, str], ...] = ()
    subset: str | None = None
    target_subset: str | None = None
    target_weights: str | None = None
    target_uncertainty: bool = False
    marginals: tuple[tuple[str, str], ...] = ()
    by: str | None = None
    comparator: str | None = None
    anchor: str | None = None
    comparator_estimate: float | None = None
    comparator_std_error: float | None = None
    encoding: str | None = None
    decimal: str | None = None
    na_values: tuple[str, ...] = ()
    table: str | None = None
    target_table: str | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            kind: Any = field.type
            if kind in (str, str | None) and not isinstance(value, kind):
                raise InputError(f"{field.name} must be text, not {value!r}.")
        for name, choices in CHOICES.items():
            check_choice(name, getattr(self, name), choices)
        for name, choices in _FOR_EACH_OUTCOME.items():
            for value in filter(None, (getattr(self, name) or "").split(",")):
                check_choice(name, value, choices)
        for name, (low, high) in _WHOLE_NUMBERS.items():
            check_whole_number(name, getattr(self, name), low, high)
        check_conf_level(self.conf_level)
        for name, least in _REAL_NUMBERS.items():
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, int | float) and least < value < np.inf
            ):
                above = " above zero" if least == 0 else ""
                raise InputError(f"{name} must be a finite number{above}, not {value!r}.")
        if not isinstance(self.target_uncertainty, bool):
            raise InputError("target_uncertainty must be True or False.")

    @property
    def draws_setting(self) -> str:
        """The setting that decides this method's Monte Carlo error."""
        return "resamples" if self.method == "bootstrap" else "syntheses"

    @property
    def draw_count(self) -> int:
        return getattr(self, self.draws_setting)

    @property
    def has_own_priors(self) -> bool:
        return any(getattr(self, name) for name in (*_PRIORS, "prior_coefficients"))

    def to_dict(self) -> dict[str, Any]:
        """Plain values that `specify` takes back."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        mappings = {name: dict(values[name]) for name in _MAPPINGS}
        return values | mappings | {"na_values": list(self.na_values)}


def check_choice(name: str, value: str | None, choices: tuple[str, ...]) -> None:
    if value is not None and value not in choices:
        raise InputError(f"There is no {name} {value!r}. {suggest(str(value), choices)}")


def check_whole_number(name: str, value: Any, low: int, high: int) -> None:
    if value is not None and (type(value) is not int or not low <= value <= high):
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r}.")


def check_conf_level(level: Any) -> None:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"conf_level must lie between 0 and 1, such as 0.95, not {level!r}.")


def as_label(value: Any) -> str:
    """A level as R would print it, so that 1, 1.0 and "1" name the same arm."""
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    return format_number(float(value)) if isinstance(value, numbers.Real) else str(value)


def _normalized(name: str, value: Any) -> Any:
    if name in ("reference", "event", "comparator", "anchor", *_FOR_EACH_OUTCOME):
        listed = value if isinstance(value, list | tuple) else [value]
        text = ",".join("" if item is None else as_label(item) for item in listed)
        return text.replace(" ", "") if name in _FOR_EACH_OUTCOME else text
    if name in _MAPPINGS:
        if not isinstance(value, Mapping | tuple):
            raise InputError(f"{name} must be a dict from names to values, not {value!r}.")
        return tuple((str(key), str(item)) for key, item in dict(value).items())
    if name == "na_values":
        return tuple(map(as_label, value if isinstance(value, list | tuple) else [value]))
    if name in _PRIORS:
        return str(value)
    return value.item() if isinstance(value, np.generic) else value


def specify(formula: str, treatment: str, **options: Any) -> Specification:
    """A specification from keywords as users write them. Without a seed, one is drawn."""
    if "M" in options:
        if "syntheses" in options:
            raise InputError("M and syntheses are the same setting. Give one of them.")
        options["syntheses"] = options.pop("M")
    known = [field.name for field in fields(Specification)]
    for name in options:
        if name not in known:
            raise InputError(f"There is no option {name!r}. {suggest(name, known)}")
    given = {name: _normalized(name, value) for name, value in options.items() if value is not None}
    given.setdefault("seed", new_seed())
    return Specification(formula, treatment, **given)
