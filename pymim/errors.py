"""Errors and warnings. Every message gives a cause and a remedy.

Messages are written with flags, which become keywords unless the command line is running.
"""

import difflib
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from pymim.options import OPTIONS

_names_flags: ContextVar[bool] = ContextVar("names_flags", default=False)
# Keywords of the public functions that are not options of an analysis.
_OTHER_SWITCHES = ("overwrite", "recorded")
_OTHER_KEYWORDS = ("out", "export", "jobs", "scheduler", "replicates", "precision", "only", "level")
_OTHER_VALUES = (
    "mim",
    "bayes",
    "bootstrap",
    "delta",
    "maic",
    "dr",
    "negative-binomial",
    "both",
    "standard",
    "high",
)
_FLAG = re.compile(r"(?<![\w'\"`-])--([a-z]+(?:-[a-z]+)*)(?: ([a-z]+(?:-[a-z]+)*)\b)?")


@contextmanager
def naming_flags(on: bool = True) -> Iterator[None]:
    token = _names_flags.set(on)
    try:
        yield
    finally:
        _names_flags.reset(token)


def _as_keyword(match: re.Match[str]) -> str:
    name, word = match[1].replace("-", "_"), match[2]
    option, rest = OPTIONS.get(name), f" {word}" if word else ""
    if name in _OTHER_SWITCHES or (option and option.form == "switch"):
        return f"{name}=True{rest}"
    if not option and name not in _OTHER_KEYWORDS:
        return match[0]
    if word in (*_OTHER_VALUES, *(option.choices if option else ())):
        return f'{name}="{word}"'
    return f"`{name}`{rest}"


def worded(message: str) -> str:
    """For whoever is reading: `--missing impute` is `missing="impute"` in Python."""
    return message if _names_flags.get() else _FLAG.sub(_as_keyword, message)


class PymimError(Exception):
    """Base of every error that pymim raises on purpose."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(*(worded(x) if isinstance(x, str) else x for x in arguments))


class InputError(PymimError, ValueError):
    """The data, formula or settings cannot be analysed as given."""


class WriteError(InputError):
    """A file could not be written, as when the disk is full."""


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

    def __post_init__(self) -> None:
        object.__setattr__(self, "message", worded(self.message))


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


def refuse_unbuilt(
    feature: str, options: Mapping[str, object], remedy: str = "Remove one or the other"
) -> None:
    """`options` has the words for each thing that the feature cannot go with, and if it is set."""
    if asked := next((words for words, is_set in options.items() if is_set), None):
        raise InputError(f"{feature} is not built for {asked}. {remedy}.")
