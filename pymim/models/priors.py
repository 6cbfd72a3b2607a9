"""Priors, with rstanarm's names, arguments and scaling."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymim.errors import InputError, listing
from pymim.reading.expressions.evaluation import Evaluator, check_functions
from pymim.reading.expressions.syntax import Call, Name, Truth, bind, columns_in, parse
from pymim.support.arrays import Array

_PARAMETERS = {
    "normal": ("location", "scale", "autoscale"),
    "student_t": ("df", "location", "scale", "autoscale"),
    "cauchy": ("location", "scale", "autoscale"),
    "laplace": ("location", "scale", "autoscale"),
    "exponential": ("rate", "autoscale"),
}


@dataclass(frozen=True)
class Prior:
    """One prior. A `scale` of None is rstanarm's default: 2.5, or 1 for a dispersion parameter.

    Examples
    --------
    >>> trial, sceptical = pymim.example_data()[0], pymim.normal(0, 0.25)
    >>> model = pymim.fit_outcome_model("y ~ trt * x1", trial, "trt", prior_interactions=sceptical)
    >>> model.prior_summary()["scale"].tolist()[-1]
    0.25
    """

    distribution: str
    location: float = 0.0
    scale: float | None = None
    df: float | None = None
    autoscale: bool = False

    def __post_init__(self) -> None:
        positive = [value for value in (self.scale, self.df) if value is not None]
        if not math.isfinite(self.location) or not all(0 < v < math.inf for v in positive):
            raise InputError(
                f"A {self.distribution} prior needs a finite location, and a scale, rate and df "
                f"that are finite and above zero."
            )

    def __str__(self) -> str:
        """R's notation, which `read_prior` reads back."""
        rate = None if self.scale is None else 1 / self.scale
        values = {"df": self.df, "location": self.location, "scale": self.scale, "rate": rate}
        parts = [
            f"{name} = {float(value)!r}".removesuffix(".0")
            for name in _PARAMETERS[self.distribution]
            if (value := values.get(name)) is not None
        ]
        if self.autoscale:
            parts.append("autoscale = TRUE")
        return f"{self.distribution}({', '.join(parts)})"

    def scaled(self, default: float, always: float, if_autoscaled: float) -> "Prior":
        scale = (self.scale or default) * always * (if_autoscaled if self.autoscale else 1)
        return replace(self, scale=float(scale), autoscale=False)

    def log_density(self, x: Array) -> Array:
        """Up to a constant."""
        z = (x - self.location) / (self.scale or 1)
        if self.distribution == "normal":
            return -0.5 * z * z
        if self.distribution in ("laplace", "exponential"):
            return -np.abs(z)
        df = self.df or 1
        return -0.5 * (df + 1) * np.log1p(z * z / df)

    def slope(self, x: Array) -> Array:
        """Of `log_density`."""
        scale, df = self.scale or 1, self.df or 1
        z = (x - self.location) / scale
        if self.distribution == "normal":
            return -z / scale
        if self.distribution in ("laplace", "exponential"):
            return -np.sign(z) / scale
        return -(df + 1) * z / (df + z * z) / scale

    def precision(self, x: float) -> float:
        """Of the normal prior that pulls as hard at `x`; Laplace's kink is rounded off."""
        scale = self.scale or 1
        z = (x - self.location) / scale
        if self.distribution == "normal":
            return scale**-2
        if self.distribution == "laplace":
            return scale**-2 / math.hypot(z, 1)
        df = self.df or 1
        return scale**-2 * (df + 1) / (df + z * z)


class Priors:
    """Several priors at once, of values (points, priors)."""

    def __init__(self, priors: Sequence[Prior]) -> None:
        self.locations = np.array([prior.location for prior in priors])
        self.scales = np.array([prior.scale or 1 for prior in priors])
        shapes = [Prior(prior.distribution, df=prior.df) for prior in priors]
        self.groups = {
            shape: np.flatnonzero([each == shape for each in shapes])
            for shape in dict.fromkeys(shapes)
        }

    def log_density(self, values: Array) -> Array:
        z, total = (values - self.locations) / self.scales, np.zeros(len(values))
        for shape, at in self.groups.items():
            total += shape.log_density(z[:, at]).sum(axis=1)
        return total

    def slope(self, values: Array) -> Array:
        z = (values - self.locations) / self.scales
        for shape, at in self.groups.items():
            z[:, at] = shape.slope(z[:, at])
        return z / self.scales


def normal(location: float = 0, scale: float | None = None, autoscale: bool = False) -> Prior:
    """A normal prior, as in rstanarm.

    Parameters
    ----------
    location, scale, autoscale
        With `autoscale`, the prior is scaled by the standard deviations of the data.

    Examples
    --------
    >>> print(pymim.normal(0, 2.5))
    normal(location = 0, scale = 2.5)
    """
    return Prior("normal", location, scale, None, autoscale)


def student_t(
    df: float = 1, location: float = 0, scale: float | None = None, autoscale: bool = False
) -> Prior:
    """A Student t prior, as in rstanarm.

    Parameters
    ----------
    df, location, scale, autoscale
        With `autoscale`, the prior is scaled by the standard deviations of the data.

    Examples
    --------
    >>> print(pymim.student_t(3, 0, 2.5))
    student_t(df = 3, location = 0, scale = 2.5)
    """
    return Prior("student_t", location, scale, df, autoscale)


def cauchy(location: float = 0, scale: float | None = None, autoscale: bool = False) -> Prior:
    """A Cauchy prior, as in rstanarm.

    Parameters
    ----------
    location, scale, autoscale
        With `autoscale`, the prior is scaled by the standard deviations of the data.

    Examples
    --------
    >>> print(pymim.cauchy(0, 5))
    cauchy(location = 0, scale = 5)
    """
    return Prior("cauchy", location, scale, None, autoscale)


def laplace(location: float = 0, scale: float | None = None, autoscale: bool = False) -> Prior:
    """A Laplace prior, as in rstanarm, for coefficients other than the intercept.

    Parameters
    ----------
    location, scale, autoscale
        With `autoscale`, the prior is scaled by the standard deviations of the data.

    Examples
    --------
    >>> print(pymim.laplace(0, 0.3))
    laplace(location = 0, scale = 0.3)
    """
    return Prior("laplace", location, scale, None, autoscale)


def exponential(rate: float = 1, autoscale: bool = False) -> Prior:
    """An exponential prior, as in rstanarm, for a dispersion parameter.

    Parameters
    ----------
    rate, autoscale
        With `autoscale`, the prior is scaled by the standard deviations of the data.

    Examples
    --------
    >>> print(pymim.exponential(2))
    exponential(rate = 2)
    """
    return Prior("exponential", 0, 1 / rate if rate else 0, None, autoscale)


def read_prior(text: str) -> Prior:
    """A prior from R's notation, such as `student_t(3, 0, 1, autoscale = TRUE)`."""
    node = parse(text)
    if not isinstance(node, Call) or node.function not in _PARAMETERS:
        raise InputError(
            f"{text!r} is not a prior. Write one of {listing(_PARAMETERS)} with its arguments, "
            f"such as 'normal(0, 1)'."
        )
    given = bind(node, _PARAMETERS[node.function], required=0)
    switch = given.pop("autoscale", Truth(False))
    if switch not in (Truth(True), Truth(False), Name("T"), Name("F")):
        raise InputError(f"In {text!r}, autoscale must be TRUE or FALSE.")
    numbers = {}
    for name, value in given.items():
        check_functions(value)
        if columns_in(value) or len(number := Evaluator({}, {}).numbers(value)) != 1:
            raise InputError(
                f"In {text!r}, {name} must be one number. To give coefficients priors of their "
                f"own, name them in prior_coefficients."
            )
        numbers[name] = float(number[0])
    makers = (normal, student_t, cauchy, laplace, exponential)
    make = next(maker for maker in makers if maker.__name__ == node.function)
    return make(**numbers, autoscale=switch in (Truth(True), Name("T")))


DEFAULT_SCALE = 2.5


def read_prior_for(text: str | None, role: str, refused: tuple[str, ...]) -> Prior | None:
    prior = None if text is None else read_prior(text)
    if prior and prior.distribution in refused:
        raise InputError(
            f"{role} cannot have a {prior.distribution} prior, in rstanarm either. "
            f"Use normal, student_t or cauchy."
        )
    return prior
