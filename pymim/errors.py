"""Errors and warnings, and the spelling of options in them.

Every message gives a cause and a remedy.
"""

import difflib
import json
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from pymim.options import OPTIONS, flag_of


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


_on_command_line: ContextVar[bool] = ContextVar("on_command_line", default=False)


# Arguments of the commands and their functions that are not options of an analysis.
_OTHER_SWITCHES = ("overwrite", "recorded", "compare")


_OTHER_OPTIONS = ("out", "export", "jobs", "scheduler", "replicates", "precision", "only", "level")


@contextmanager
def naming_flags(on: bool = True) -> Iterator[None]:
    """Inside this block, messages name command-line flags and not Python keywords."""
    token = _on_command_line.set(on)
    try:
        yield
    finally:
        _on_command_line.reset(token)


class OptionName(str):
    """An option as the reader of a message would type it. Call it to add a value."""

    keyword: str

    def __call__(self, *value: str | float | None) -> str:
        """Give a name and a value for an option that takes pairs."""
        texts = [f"{x:g}" if isinstance(x, float) else str(x) for x in value]
        if _on_command_line.get():
            text = "=".join(texts)
            return f"{self} {text if re.fullmatch('[-,.a-zA-Z0-9_]+', text) else repr(text)}"
        first, *rest = (
            json.dumps(x, ensure_ascii=False) if isinstance(x, str) else text
            for x, text in zip(value, texts, strict=True)
        )
        return f"{self.keyword}={{{first}: {rest[0]}}}" if rest else f"{self.keyword}={first}"


class _OptionNames:
    """For messages: `opt.missing("drop")` is `--missing drop`, or `missing="drop"` in Python."""

    def __getitem__(self, name: str) -> OptionName:
        is_switch = OPTIONS[name].form == "switch" if name in OPTIONS else name in _OTHER_SWITCHES
        if not (is_switch or name in OPTIONS or name in _OTHER_OPTIONS):
            raise AttributeError(name)
        in_python = f"{name}=True" if is_switch else f"`{name}`"
        spelling = OptionName(flag_of(name) if _on_command_line.get() else in_python)
        spelling.keyword = name
        return spelling

    def __getattr__(self, name: str) -> OptionName:
        return self[name]


opt = _OptionNames()
