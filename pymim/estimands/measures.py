"""Effect measures: functions of two arms' values, with their gradients.

An arm's values are a vector on the last axis of an array: one mean for each outcome, a survival
curve, or whatever else the endpoint defines.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from pymim.models.regression import Outcome
from pymim.support.arrays import Array


@dataclass(frozen=True)
class Link:
    """The g of the paper's equation 1. It need not be the outcome model's link."""

    name: str
    function: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]


def _logit_slope(risk: Array) -> Array:
    return 1 / (risk * (1 - risk))


IDENTITY = Link("identity", np.asarray, np.asarray, np.ones_like)
LOG = Link("log", np.log, np.exp, np.reciprocal)
LOGIT = Link("logit", special.logit, special.expit, _logit_slope)


class Scale(str):
    """The name of an effect measure, such as "log-or", with what a report needs to know of it."""

    def __new__(cls, name: str, *_: Any, **__: Any) -> Self:
        return super().__new__(cls, name)

    def __init__(
        self,
        name: str,
        natural_words: str,
        link: Link = IDENTITY,
        *,
        summary: str | None = None,
        of_proportions: bool = False,
        is_reversed: bool = False,
        null: float = 0.0,
        at_each_cut: bool = False,
        as_log_risk_ratio: Callable[[float], float] | None = float,
    ) -> None:
        self.natural_words, self.link = natural_words, link  # such as "odds ratio"
        self.is_ratio = link != IDENTITY
        self.words = f"log {natural_words}" if self.is_ratio else natural_words
        self.title_words = self.words[:1].upper() + self.words[1:]
        self.summary = summary  # the name of the arm summary that is shown beside it
        self.of_proportions = of_proportions  # whether that summary is a proportion
        self.is_reversed = is_reversed  # it rises as the risk of the event falls
        self.null = null  # its value when the treatment has no effect
        self.at_each_cut = at_each_cut  # it gives an effect for each way to dichotomize an outcome
        self.as_log_risk_ratio = as_log_risk_ratio  # for a common outcome's E-value, if it has one


def null_of(scale: Scale | None) -> float:
    """A user's own second stage has no scale."""
    return getattr(scale, "null", 0.0)


@dataclass(frozen=True, eq=False)
class Summary:
    """A number that is reported for each arm: a weighted sum of its values."""

    outcome: str
    name: str | None  # None for the outcome's mean
    weights: Array
    link: Link = IDENTITY  # on which it is averaged, and its interval is formed
    is_shown: bool = True


@dataclass(frozen=True, eq=False)
class Measure(ABC):
    """A comparison of a treated arm with a control arm."""

    scale: Scale
    outcome: Outcome

    @abstractmethod
    def contrast(self, control: Array, treated: Array) -> Array:
        """The effect. It is not finite where it is undefined."""

    @abstractmethod
    def gradient(self, control: Array, treated: Array) -> tuple[Array, Array]:
        """The effect's slopes in the control arm's values, and in the treated arm's."""

    def margins(self, values: Array) -> list[Array]:
        """The risks or rates that must be above zero for the effect to be finite."""
        return []

    @property
    def limit(self) -> float:
        """The furthest that the effect can be from its null value."""
        return 1.0 if self.scale.of_proportions and not self.scale.is_ratio else math.inf


@dataclass(frozen=True, eq=False)
class Difference(Measure):
    """The paper's equation 1: g(summary under treatment) - g(summary under control)."""

    weights: Array  # that give the summary from an arm's values
    largest: float | None = None  # that the summary can be, if it is a time

    @property
    def limit(self) -> float:
        return self.largest or super().limit

    def contrast(self, control: Array, treated: Array) -> Array:
        g = self.scale.link.function
        return g(treated @ self.weights) - g(control @ self.weights)

    def gradient(self, control: Array, treated: Array) -> tuple[Array, Array]:
        slope, weights = self.scale.link.slope, self.weights
        return -slope(control @ weights)[..., None] * weights, slope(treated @ weights)[
            ..., None
        ] * weights

    def margins(self, values: Array) -> list[Array]:
        if not self.scale.is_ratio or self.outcome.family.is_signed:
            return []
        summary = values @ self.weights
        return [summary, 1 - summary] if self.scale.link == LOGIT else [summary]
