"""One comparison of a Python number with R's."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymim.resources import tolerances
from pymim.stages.effects import critical_value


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


@dataclass(frozen=True)
class Pair:
    """Two independent Monte Carlo estimates, and the standard error of their difference."""

    name: str
    python: float
    r: float
    std_error: float


def _plain(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None


def identical(name: str, python: str, r: str) -> Check:
    return Check(name, "exact", python, r, 0.0, python == r, "They must be identical.")


def exact(name: str, python: Any, r: Any, rule: str = "arithmetic", floor: Any = 0.0) -> Check:
    """Relative agreement. `floor` is the size to go by for numbers that may lie near zero."""
    python, r = np.asarray(python, dtype=float), np.asarray(r, dtype=float)
    if python.shape != r.shape or not r.size:
        return identical(name, f"shape {python.shape}", f"shape {r.shape}" if r.size else "nothing")
    rules = tolerances()["exact"]
    allowed = rules[rule] * np.maximum(np.maximum(np.abs(r), floor), 1e-290)
    misfit = np.nan_to_num(np.abs(python - r) / allowed, nan=np.inf).ravel()
    worst = len(misfit) - 1 - int(misfit[::-1].argmax())  # of equals, not the intercept's 1
    return Check(
        name, "exact", _plain(python.flat[worst]), _plain(r.flat[worst]),
        _plain(np.ravel(allowed)[worst]) or 0.0, bool(misfit[worst] <= 1), rules[f"{rule}_reason"],
    )  # fmt: skip


def monte_carlo_multiple(checks: int, draws: int, share: float = 1.0) -> float:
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
        )
        for pair in pairs
    ]  # fmt: skip
