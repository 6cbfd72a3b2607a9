"""Errors and warnings. Every message gives a cause and a remedy."""

import difflib
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass


class PymimError(Exception):
    """Base class of every error that pymim raises on purpose.

    Examples
    --------
    >>> issubclass(pymim.InputError, pymim.PymimError)
    True
    """


class InputError(PymimError, ValueError):
    """The data, formula or settings cannot be analysed as given.

    Examples
    --------
    >>> pymim.mim("y ~ trt", pymim.example_data()[0], "trt", scale="or")
    Traceback (most recent call last):
    pymim.errors.InputError: There is no scale 'or'...
    """


class WriteError(InputError):
    """A file could not be written, as when the disk is full."""


class EstimationError(PymimError):
    """The input is well formed, but no trustworthy estimate exists under these settings.

    Examples
    --------
    >>> issubclass(pymim.NegativeVarianceError, pymim.EstimationError)
    True
    """


class NegativeVarianceError(EstimationError):
    """The combining rule gave a variance that is not positive.

    Examples
    --------
    >>> pymim.pool([1, 2, 3], [9, 9, 9])
    Traceback (most recent call last):
    pymim.errors.NegativeVarianceError: The pooled variance of 'effect' is -7.67...
    """


class MissingComponentError(PymimError):
    """R, an R package or an optional Python package is not installed.

    Examples
    --------
    >>> issubclass(pymim.MissingComponentError, pymim.PymimError)
    True
    """


class RError(PymimError):
    """R stopped with an error, or its process ended.

    Examples
    --------
    >>> issubclass(pymim.RError, pymim.PymimError)
    True
    """


class RProcessError(RError):
    """R's process ended, through no fault of the analysis that can be seen."""


class PymimWarning(UserWarning):
    """The category of every warning that pymim gives.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=pymim.PymimWarning):
    ...     pymim.pool([1, 2, 3], [0.1] * 3)
    Traceback (most recent call last):
    pymim.errors.PymimWarning: With M = 3, the standard error itself is uncertain...
    """


@dataclass(frozen=True)
class Notice:
    """A warning as it is kept in a result. The code is stable; the message may be reworded.

    Examples
    --------
    >>> pymim.pool([1, 2, 3], [0.1] * 3).warnings[0].code
    'monte-carlo-error'
    """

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


def refuse_unsupported(
    feature: str, conflicts: Mapping[str, object], remedy: str = "Remove one or the other"
) -> None:
    """`conflicts` maps each thing that the feature does not support to whether it was asked for."""
    if asked := next((words for words, is_set in conflicts.items() if is_set), None):
        raise InputError(f"{feature} does not support {asked}. {remedy}.")


def announce(notices: Iterable[Notice]) -> None:
    """Raise notices as warnings, at the line that called the public function."""
    for notice in notices:
        warnings.warn(notice.message, PymimWarning, stacklevel=3)
