"""Comparisons of Python's numbers with R's, and what an endpoint supplies for them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from pymim.estimands.arms import ArmDraws
from pymim.estimands.effects import critical_value
from pymim.models.priors import Prior
from pymim.models.regression import Outcome, Regression
from pymim.problem import Problem
from pymim.stages.analyze import Analyses
from pymim.stages.internals.tiles import BLOCK
from pymim.stages.synthesize import Syntheses
from pymim.support.arrays import Array
from pymim.support.resources import tolerances

# Standard errors past a tolerance at which a difference is caught 19 times in 20.
POWER_MULTIPLE = critical_value(0.9, None)


@dataclass(frozen=True)
class Check:
    """One comparison of Python with R. Of many numbers, it shows the pair that agrees least.

    Examples
    --------
    >>> check = next(x for x in pymim.compare(recorded=True).checks if x.name == "estimate")
    >>> check.stage, check.difference <= check.tolerance
    ('Result', True)
    """

    name: str
    kind: str  # "exact" or "monte-carlo"
    python: float | str | None
    r: float | str | None
    tolerance: float
    passed: bool
    reason: str
    difference: float | None = None  # the size of theirs
    # The smallest true difference that would fail 19 times in 20, where chance has a part.
    detectable: float | None = None
    count: int = 1  # of numbers compared
    stage: str = ""
    where: str = ""  # the row and column, or the field, at which it failed


@dataclass(frozen=True)
class Pair:
    """A Monte Carlo estimate, its reference, and the standard error of their difference."""

    name: str
    python: float
    r: float
    std_error: float
    stage: str = ""


def _plain(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None


def identical(name: str, python: str, r: str) -> Check:
    return Check(name, "exact", python, r, 0.0, python == r, "They must be identical.")


def largest_misfit(
    name: str, python: Array, r: Array, allowed: Array, reason: str, places: Sequence[str] = ()
) -> Check:
    difference = np.abs(python - r)
    misfit = np.nan_to_num(difference / allowed, nan=np.inf).ravel()
    worst = int(misfit.argmax() if misfit.any() else np.abs(r).argmax())
    ours, theirs, most, size = (
        _plain(np.ravel(x)[worst]) for x in (python, r, allowed, difference)
    )
    passed = bool(misfit[worst] <= 1)
    where = places[worst] if places and not passed else ""
    return Check(
        name, "exact", ours, theirs, most or 0.0, passed, reason, size, count=r.size, where=where
    )


def _misshapen(name: str, python: Array, r: Array) -> Check | None:
    if python.shape == r.shape and r.size:
        return None
    return identical(name, f"shape {python.shape}", f"shape {r.shape}" if r.size else "nothing")


def exact(
    name: str,
    python: Any,
    r: Any,
    rule: str = "arithmetic",
    floor: Any = 0.0,
    places: Sequence[str] = (),
) -> Check:
    """Relative agreement. `floor` is the size to go by for numbers that may lie near zero, and
    `places` says where each number is."""
    python, r = np.asarray(python, dtype=float), np.asarray(r, dtype=float)
    if misshapen := _misshapen(name, python, r):
        return misshapen
    allowed = tolerances()["exact"][rule] * np.maximum(np.maximum(np.abs(r), floor), 1e-290)
    return largest_misfit(name, python, r, allowed, tolerances()["exact"][f"{rule}_reason"], places)


def same_density(name: str, python: Array, r: Array, rule: str = "log_density") -> Check:
    """Log densities at the same points, which may differ by a constant."""
    if misshapen := _misshapen(name, python, r):
        return misshapen
    with np.errstate(invalid="ignore"):
        shifted = python - np.median(python - r)
    rules = tolerances()["exact"]
    return largest_misfit(name, shifted, r, np.full(r.shape, rules[rule]), rules[f"{rule}_reason"])


def staged(stage: str, checks: Iterable[Check]) -> list[Check]:
    return [replace(check, stage=stage) for check in checks]


def monte_carlo_multiple(checks: int, draws: float, share: float = 1.0) -> float:
    """How many standard errors are allowed. `share` of the false-alarm rate goes to these checks.

    The errors are estimated from `draws` heavy-tailed terms, worth about a fifth as many normal
    ones.
    """
    rate = share * tolerances()["monte_carlo"]["false_alarm_rate"] / max(checks, 1)
    return critical_value(1 - rate, max(draws / 5, 2))


def within_error(pairs: list[Pair], draws: int, share: float = 1.0) -> list[Check]:
    multiple = monte_carlo_multiple(len(pairs), draws, share)
    reason = f"{multiple:.2f} Monte Carlo standard errors. {tolerances()['monte_carlo']['reason']}"
    return [
        Check(
            pair.name, "monte-carlo", pair.python, pair.r, multiple * pair.std_error,
            bool(abs(pair.python - pair.r) <= multiple * pair.std_error), reason,
            abs(pair.python - pair.r), (multiple + POWER_MULTIPLE) * pair.std_error,
            stage=pair.stage,
        )
        for pair in pairs
    ]  # fmt: skip


class _Replay:
    def __init__(self, variates: dict[str, Array]) -> None:
        self.variates = variates
        self.bit_generator = self

    def standard_normal(self, shape: Any) -> Array:
        return self.variates["normal"].reshape(shape).copy()

    def chisquare(self, df: float, shape: Any) -> Array:
        return self.variates["chi_squared"].reshape(shape)

    def standard_exponential(self, shape: Any) -> Array:
        return -np.log(self.random(shape))

    def random(self, shape: Any) -> Array:
        return self.variates["uniform"].reshape(shape)

    def random_raw(self, size: int) -> Array:
        """Two uniforms in each 64-bit word."""
        halves = (self.variates["uniform"].ravel() * 2.0**32).astype(np.uint32)
        return np.resize(halves, 2 * size).view(np.uint64)


def replaying(variates: dict[str, Array]) -> np.random.Generator:
    """`variates` has any of `normal`, `chi_squared` and `uniform`."""
    return cast(np.random.Generator, _Replay(variates))


def mean_pair(name: str, terms: Array, known: float, normal_sd: float) -> Pair:
    """`terms` has a row for each synthesis. Heavy tails widen the allowed error."""
    by_synthesis = terms.reshape(len(terms), -1).mean(axis=1)
    spread = max(by_synthesis.std(), normal_sd * np.sqrt(len(terms) / terms.size))
    return Pair(name, float(terms.mean()), known, spread / np.sqrt(len(terms)), "Synthesis")


def noise_pairs(syntheses: Syntheses, analyses: Analyses, expected: Array) -> Iterator[Pair]:
    """Each synthesis's effect, standardized by R's effect in that draw, is white noise."""
    noise = (analyses.estimates - expected) / np.sqrt(analyses.variances.mean(axis=0))
    # A synthesis's effects are not independent, so together they count as one.
    yield mean_pair("synthesis noise: mean", noise[:, :1], 0, 1)
    if syntheses.design != "fixed":  # whose noise is smaller than v-bar
        yield mean_pair("synthesis noise: variance", (noise**2).mean(axis=1), 1, 0)
    if len(noise) > BLOCK:
        products = noise[BLOCK:, :1] * noise[:-BLOCK, :1]
        yield mean_pair("synthesis noise: correlation of syntheses", products, 0, 1)


class RCounterpart(ABC):
    """An endpoint's side of the comparison with R. Its R code is in `r_reference`."""

    tolerance = "iterative"  # the rule for numbers that follow from a fit
    variance_floor = (
        0.0  # the smallest SD of an arm's value that is compared, as a share of the largest
    )

    @property
    def edges(self) -> Array | None:
        """For values that are curves, the ends of their panels."""
        return None

    def settings(self) -> dict[str, Any]:
        """Further arguments of `specify_analysis`."""
        return {}

    def as_coded(self, outcome: Outcome) -> tuple[str, dict[str, Array]]:
        """The outcome as preparation.R codes it: its event or its levels, and its columns."""
        return outcome.event or "", {outcome.name: outcome.y}

    def imputed(self, regression: Regression, y: Array) -> Array:
        """A regression's imputed outcomes, as R holds them."""
        return y

    def stan_glm_obstacle(self, regression: Regression) -> str | None:
        """What rstanarm cannot fit in this regression, if anything."""
        return mixed_priors(regression.priors[regression.encoding.formula.intercept :])

    def further_figures(
        self, estimation: Any, network: dict[str, Any], found: Any
    ) -> dict[str, Any]:
        """R's figures for any sections that need a job of their own, whose checks go to `found`."""
        return {}

    def reading_checks(self, problem: Problem, evidence: dict[str, Any]) -> list[Check]:
        """Checks of how the outcome was read. Nothing later is compared unless they pass."""
        return []

    @abstractmethod
    def synthesis_checks(
        self, syntheses: Syntheses, analyses: Analyses, arms: ArmDraws, evidence: dict[str, Any]
    ) -> Iterator[Check | Pair]:
        """Checks of Python's syntheses, made from the draws that R used."""

    @abstractmethod
    def second_stage(self, problem: Problem, datasets: list[list[Array]]) -> Analyses:
        """Python's second stage on R's syntheses, each of which has every subgroup's outcomes."""


def mixed_priors(priors: Iterable[Prior]) -> str | None:
    names = {prior.distribution for prior in priors}
    if "laplace" in names and len(names) > 1:
        return "laplace priors mixed with others, which stan_glm cannot combine"
    return None
