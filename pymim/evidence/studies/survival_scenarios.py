"""Trials with a time to an event. Their truths are written here without pymim's model code."""

import functools
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymim.api.scenarios import STUDIES, Scenario
from pymim.support.arrays import Array
from pymim.support.randomness import Stream, derived_seed, generator

HORIZON = 2.0
SCALES = ("log-hr", "rmst", "survival")
_FINE_TIMES = HORIZON * np.linspace(0, 1, 4001) ** 2


def _spline(times: Array) -> Array:
    """A natural cubic spline in log time, with knots at 0.01, 0.4, 1 and 3."""
    logs, knots = np.log(times), np.log([0.01, 0.4, 1, 3])
    cubes = np.maximum(logs[..., None] - knots, 0) ** 3
    shares = (knots[3] - knots[1:3]) / (knots[3] - knots[0])
    bends = cubes[..., 1:3] - shares * cubes[..., :1] - (1 - shares) * cubes[..., 3:]
    return np.exp(-0.35 + 1.5 * logs + bends @ [0.01, 0.03])


# Cumulative hazards, which the covariates multiply.
BASELINES: dict[str, Callable[[Array], Array]] = {
    "constant": lambda t: 0.45 * t,
    "steps": lambda t: 0.3 * t + 0.4 * np.maximum(t - 0.5, 0) - 0.35 * np.maximum(t - 1.2, 0),
    "power": lambda t: 0.35 * t**1.5,
    "growing": lambda t: 0.4 * np.expm1(0.6 * t),
    "bent": _spline,
    "humped": lambda t: np.log1p((t / 1.4) ** 2),
}
# The chance that an error in log time exceeds a value, where the covariates speed time up.
ERRORS: dict[str, Callable[[Array], Array]] = {
    "normal error": lambda e: special.ndtr(-e / 1.1),
    "logistic error": lambda e: special.expit(-e / 0.65),
}


@dataclass(frozen=True)
class SurvivalScenario:
    """A trial of two equal arms, carried to a target of 400 with higher risks.

    The risk score is `strength` * (x + z) + treated * (-0.7 + `modifier` * x). Follow-up ends
    between 1.5 and 3, and some leave earlier. With `delay`, the treatment acts only from that time.
    With `sites`, whole sites are randomized, and share a fifth of a normal error's variance.
    """

    name: str
    process: str  # one of BASELINES or ERRORS
    options: tuple[tuple[str, Any], ...] = ()
    n: int = 500
    strength: float = 0.6
    modifier: float = 0.2
    delay: float = 0.0
    sites: int = 0
    syntheses: int = 200
    resamples: int = 400

    @property
    def formula(self) -> str:
        return f"Surv(time, event) ~ trt {'*' if self.modifier else '+'} x + z"

    @property
    def methods(self) -> tuple[str, ...]:
        """One fit gives every scale."""
        return tuple(f"{dict(self.options).get('method', 'mim')}: {scale}" for scale in SCALES)

    @property
    def analysis(self) -> dict[str, Any]:
        return {"horizon": HORIZON, "scale": SCALES} | dict(self.options)

    def _survival(self, times: Array, rows: pd.DataFrame, treated: Any) -> Array:
        """`times` has the rows on its last axis."""
        x, z = rows["x"].to_numpy(), rows["z"].to_numpy()
        score, effect = self.strength * (x + z), treated * (-0.7 + self.modifier * x)
        times = np.maximum(times, 1e-300)
        if self.process in ERRORS:
            return ERRORS[self.process](np.log(times) - 0.5 + score + effect)
        early, whole = (
            BASELINES[self.process](t) for t in (np.minimum(times, self.delay or 1e-300), times)
        )
        return np.exp(-np.exp(score) * (early + np.exp(effect) * (whole - early)))

    @functools.cached_property
    def target(self) -> pd.DataFrame:
        """The same in every replicate, so that there is one truth."""
        x = 0.3 + 0.9 * special.ndtri((np.arange(200) + 0.5) / 200)
        return pd.DataFrame({"x": np.tile(x, 2), "z": np.repeat([0, 1], 200)})

    @functools.cached_property
    def truths(self) -> dict[str, float]:
        curves = [
            self._survival(_FINE_TIMES[:, None], self.target, arm).mean(axis=1) for arm in (0, 1)
        ]
        (control, treated), falls = [(c[1:] + c[:-1]) / 2 for c in curves], -np.diff(curves)

        def score(log_ratio: float) -> float:
            share = special.expit(log_ratio + np.log(treated / control))
            return float((1 - share) @ falls[1] - share @ falls[0])

        area, end = (treated - control) @ np.diff(_FINE_TIMES), curves[1][-1] - curves[0][-1]
        from scipy import optimize

        return dict(zip(self.methods, (optimize.brentq(score, -3, 3), area, end), strict=True))

    def truth_of(self, method: str) -> float:
        return float(self.truths[method])

    def analysis_seed(self, seed: int, replicate: int) -> int:
        return derived_seed(seed, Stream.REPLICATE, zlib.crc32(self.name.encode()), replicate)

    def generate(self, seed: int, replicate: int = 1) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The index study and the target."""
        rng = generator(seed, Stream.DATA, zlib.crc32(self.name.encode()), replicate)
        x, z, chance, end, leaving, shared = rng.random((6, self.n)) + 2.0**-55
        site = np.arange(self.n) % (self.sites or self.n)
        index = pd.DataFrame({"x": special.ndtri(x), "z": (z < 0.4).astype(int), "trt": site % 2})
        if self.sites:
            chance = special.ndtr(special.ndtri([chance, shared[site]]).T @ np.sqrt([0.8, 0.2]))
            index["site"] = site
        low, high, treated = np.full(self.n, -25.0), np.full(self.n, 2.0), site % 2
        for _ in range(30):  # bisection, in log time
            middle = (low + high) / 2
            is_later = self._survival(np.exp(middle), index, treated) > chance
            low, high = np.where(is_later, middle, low), np.where(is_later, high, middle)
        censoring = np.minimum(1.5 + 1.5 * end, -np.log(leaving) / 0.1)
        times = np.minimum(np.exp(high), censoring)
        return index.assign(time=times, event=(times < censoring).astype(int)), self.target


def _scenario(name: str, process: str, options: dict[str, Any], **design: Any) -> SurvivalScenario:
    return SurvivalScenario(name, process, tuple(options.items()), **design)


STRONG = _scenario("Default, Weibull baseline", "power", {}, strength=1.1, modifier=0)
SURVIVAL_STUDY = (
    STRONG,
    _scenario("Default, log-logistic baseline", "humped", {}),
    _scenario("Piecewise", "steps", {"family": "piecewise", "knots": "0.5,1.2"}),
    _scenario("Exponential", "constant", {"family": "exponential"}),
    _scenario("Weibull", "power", {"family": "weibull"}),
    _scenario("Gompertz", "growing", {"family": "gompertz"}),
    _scenario("Log-normal", "normal error", {"family": "lognormal"}),
    _scenario("Log-logistic", "logistic error", {"family": "loglogistic"}),
    _scenario("Spline", "bent", {"family": "spline", "knots": "0.4,1"}),
    _scenario(
        "Delayed effect, separate arms",
        "constant",
        {"arm_models": "separate", "method": "bayes"},
        delay=0.6,
        modifier=0,
    ),
    _scenario("Delta method", "power", {"method": "delta"}),
    _scenario("Bootstrap", "power", {"method": "bootstrap", "family": "weibull"}),
    _scenario(
        "30 randomized sites",
        "normal error",
        {"method": "bayes", "family": "lognormal", "cluster": "site"},
        n=600,
        sites=30,
    ),
)


AnyScenario = Scenario | SurvivalScenario


NAMED_STUDIES: dict[str, tuple[AnyScenario, ...]] = {**STUDIES, "survival": SURVIVAL_STUDY}
