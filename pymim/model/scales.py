"""Effect scales: the g of the paper's equation 1. It need not be the outcome model's link."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymim.arrays import Array


@dataclass(frozen=True)
class Scale:
    name: str
    link: str  # of the second-stage regression
    words: str

    @property
    def is_ratio(self) -> bool:
        return self.link != "identity"

    def g(self, mean: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.link == "logit":
                return special.logit(mean)
            return np.log(mean) if self.link == "log" else mean

    def inverse(self, value: Array) -> Array:
        if self.link == "logit":
            return special.expit(value)
        return np.exp(value) if self.link == "log" else value

    def slope(self, mean: Array) -> Array:
        with np.errstate(divide="ignore"):
            if self.link == "logit":
                return 1 / (mean * (1 - mean))
            return 1 / mean if self.link == "log" else np.ones_like(mean)


SCALES = {
    scale.name: scale
    for scale in (
        Scale("log-or", "logit", "log odds ratio"),
        Scale("log-rr", "log", "log ratio of means"),
        Scale("rd", "identity", "risk difference"),
        Scale("md", "identity", "mean difference"),
    )
}
