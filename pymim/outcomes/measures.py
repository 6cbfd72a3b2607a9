"""Measures of effect: the g of the paper's equation 1. It need not be the outcome model's link."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymim.support.arrays import Array
from pymim.support.registry import Registry


@dataclass(frozen=True)
class Link:
    name: str
    function: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]


def _logit_slope(risk: Array) -> Array:
    return 1 / (risk * (1 - risk))


IDENTITY = Link("identity", np.asarray, np.asarray, np.ones_like)
LOG = Link("log", np.log, np.exp, np.reciprocal)
LOGIT = Link("logit", special.logit, special.expit, _logit_slope)


@dataclass(frozen=True)
class Measure:
    """A comparison of two arms, as users name it in `scale`."""

    name: str
    link: Link  # of the second-stage regression
    words: str
    # Of a survival curve: 0 for its restricted mean, and 1 for its end. That is what is contrasted,
    # or, where the measure is a fit, what is shown for each arm.
    summary: int | None = None
    is_fit: bool = False  # of Cox's model, and not a contrast of the arms' means

    @property
    def is_ratio(self) -> bool:
        """Whether it is the log of a ratio, which has no value where a mean is zero."""
        return self.link in (LOG, LOGIT)

    @property
    def is_of_odds(self) -> bool:
        """Whether it has no value where a mean is one, either."""
        return self.link == LOGIT

    def g(self, mean: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.link.function(mean)

    def inverse(self, value: Array) -> Array:
        return self.link.inverse(value)

    def slope(self, mean: Array) -> Array:
        with np.errstate(divide="ignore"):
            return self.link.slope(mean)


MEASURES = Registry(
    "scale",
    {
        measure.name: measure
        for measure in (
            Measure("log-or", LOGIT, "log odds ratio"),
            Measure("log-rr", LOG, "log ratio of means"),
            Measure("rd", IDENTITY, "risk difference"),
            Measure("md", IDENTITY, "mean difference"),
            Measure("log-hr", LOG, "log hazard ratio", summary=1, is_fit=True),
            Measure("rmst", IDENTITY, "difference in restricted mean survival time", summary=0),
            Measure("survival", IDENTITY, "difference in survival probability", summary=1),
        )
    },
)
SUMMARIES = (MEASURES["rmst"], MEASURES["survival"])  # in the order of `Measure.summary`
