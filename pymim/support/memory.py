"""Remembers what was worked out about an object, for as long as the object lives."""

import functools
import weakref
from collections.abc import Callable
from typing import TypeVar

Subject = TypeVar("Subject")
Value = TypeVar("Value")


def once_for_each(function: Callable[[Subject], Value]) -> Callable[[Subject], Value]:
    """The value must not refer to its subject, which would keep both alive."""
    known: weakref.WeakKeyDictionary[Subject, Value] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def remembered(subject: Subject) -> Value:
        if subject not in known:
            known[subject] = function(subject)
        return known[subject]

    return remembered
