"""Errors and warnings. Every message gives a cause and a remedy."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass


class PymimError(Exception):
    """Base of every error that pymim raises on purpose."""


class InputError(PymimError, ValueError):
    """The data, formula or settings cannot be analysed as given."""


class EstimationError(PymimError):
    """The input is well formed, but no trustworthy estimate exists under these settings."""


class NegativeVarianceError(EstimationError):
    """The combining rule gave a variance that is not positive."""


class MissingComponentError(PymimError):
    """R, an R package or an optional Python package is not installed."""


class RError(PymimError):
    """R stopped with an error, or its process ended."""


class RProcessError(RError):
    """R's process ended, through no fault of the analysis that can be seen."""


class PymimWarning(UserWarning):
    """Base of every warning that pymim gives."""


@dataclass(frozen=True)
class Notice:
    """A warning as a result keeps it."""

    code: str
    message: str


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quoted items for a message, cut short when there are many."""
    shown = [repr(str(item)) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or else lists them."""
    folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.casefold(), folded, n=1)
    if nearest:
        return f"Did you mean {folded[nearest[0]]!r}?"
    return f"Choose from {listing(folded.values(), 12)}."
