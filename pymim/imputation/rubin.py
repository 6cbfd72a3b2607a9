"""Rubin's rules, for the analyses of completed trials."""

from typing import Any


def total_variance(between: Any, within: Any, count: int) -> Any:
    return within + (1 + 1 / count) * between


def barnard_rubin(between: float, within: float, count: int, df: float | None) -> float | None:
    """The degrees of freedom, given those of one complete trial. None stands for infinity."""
    missing = 1 - within / total_variance(between, within, count)
    inverse = missing**2 / (count - 1)
    if df is not None:
        inverse += (df + 3) / ((df + 1) * df * (1 - missing))
    return float(1 / inverse) if inverse > 1e-12 else None
