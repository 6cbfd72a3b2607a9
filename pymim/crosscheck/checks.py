"""One comparison of a Python number with R's."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymim.stages.effects import critical_value
from pymim.support.arrays import Array
from pymim.support.resources import tolerances

# Standard errors past a tolerance at which a difference is caught 19 times in 20.
POWER_MULTIPLE = critical_value(0.9, None)


@dataclass(frozen=True)
class Check:
    """Where many numbers are compared, `python` and `r` are the pair that agrees least."""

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


def _worst(name: str, python: Array, r: Array, allowed: Array, rule: str) -> Check:
    difference = np.abs(python - r)
    misfit = np.nan_to_num(difference / allowed, nan=np.inf).ravel()
    worst = int(misfit.argmax() if misfit.any() else np.abs(r).argmax())
    return Check(
        name,
        "exact",
        _plain(python.flat[worst]),
        _plain(r.flat[worst]),
        _plain(np.ravel(allowed)[worst]) or 0.0,
        bool(misfit[worst] <= 1),
        tolerances()["exact"][f"{rule}_reason"],
        difference=_plain(np.ravel(difference)[worst]),
        count=r.size,
    )


def _misshapen(name: str, python: Array, r: Array) -> Check | None:
    if python.shape == r.shape and r.size:
        return None
    return identical(name, f"shape {python.shape}", f"shape {r.shape}" if r.size else "nothing")


def exact(name: str, python: Any, r: Any, rule: str = "arithmetic", floor: Any = 0.0) -> Check:
    """Relative agreement. `floor` is the size to go by for numbers that may lie near zero."""
    python, r = np.asarray(python, dtype=float), np.asarray(r, dtype=float)
    if misshapen := _misshapen(name, python, r):
        return misshapen
    allowed = tolerances()["exact"][rule] * np.maximum(np.maximum(np.abs(r), floor), 1e-290)
    return _worst(name, python, r, allowed, rule)


def same_density(name: str, python: Array, r: Array, rule: str = "log_density") -> Check:
    """Log densities at the same points, which may differ by a constant."""
    if misshapen := _misshapen(name, python, r):
        return misshapen
    with np.errstate(invalid="ignore"):
        shifted = python - np.median(python - r)
    return _worst(name, shifted, r, np.full(r.shape, tolerances()["exact"][rule]), rule)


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
