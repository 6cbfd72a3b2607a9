"""R's kinds of vector. A numeric vector is a float array, with NaN for missing."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from pymim.support.arrays import Array
from pymim.support.display import format_number

MISSING = -1
DAY = 86_400  # seconds


@dataclass(frozen=True, eq=False)
class Logical:
    values: Array  # 0, 1 or NaN


@dataclass(frozen=True, eq=False)
class Dates:
    values: Array  # since 1970, in UTC; NaN for missing
    timed: bool = False  # in seconds, as R's POSIXct; otherwise in days, as its Date

    @property
    def days(self) -> Array:
        return self.values / DAY if self.timed else self.values


@dataclass(frozen=True, eq=False)
class Factor:
    codes: Array  # positions in `levels`, or MISSING
    levels: tuple[str, ...]
    ordered: bool = False
    declared: bool = False  # the user set the order of the levels; otherwise this is plain text
    # Rows of blank text. They are MISSING in `codes`, but a comparison sees them as "", as R does.
    blank: Array | None = None

    def with_blanks_as_text(self) -> "Factor":
        if self.blank is None or not self.blank.any():
            return self
        filled = self.recoded(["", *self.levels])
        return replace(filled, codes=np.where(self.blank, 0, filled.codes), blank=None)

    def recoded(self, levels: Sequence[str]) -> "Factor":
        """The same labels under other levels. A label that is not among them becomes missing."""
        position = {level: code for code, level in enumerate(levels)}
        lookup = np.array([position.get(level, MISSING) for level in self.levels] + [MISSING])
        return replace(self, codes=lookup[self.codes], levels=tuple(levels))

    def used_levels(self) -> tuple[str, ...]:
        counts = np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]
        return tuple(level for level, count in zip(self.levels, counts, strict=True) if count)

    def with_baseline(self, level: str) -> "Factor":
        return self.recoded([level, *(other for other in self.levels if other != level)])


@dataclass(frozen=True, eq=False)
class Basis:
    """Several numeric columns that enter a model together."""

    values: Array  # (rows, columns)
    suffixes: tuple[str, ...]


Column: TypeAlias = Array | Logical | Factor | Dates
Columns: TypeAlias = Mapping[str, Column]
Value: TypeAlias = Column | Basis

# The Unicode collation order of ASCII punctuation, all of which sorts before digits and letters.
_PUNCTUATION = " _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$"


def sort_labels(labels: Iterable[str]) -> list[str]:
    """Sorted as R sorts in an English locale (a, B, c), whatever this machine's locale is."""

    def key(label: str) -> tuple[list[tuple[int, int]], str, str]:
        decomposed = unicodedata.normalize("NFKD", label.casefold())
        letters = [
            (1, ord(char)) if char.isalnum() else (0, _PUNCTUATION.find(char) % len(_PUNCTUATION))
            for char in decomposed
            if not unicodedata.combining(char)
        ]
        return letters, decomposed, label.swapcase()

    return sorted(labels, key=key)


def loose_label(label: str) -> str:
    """What is left of a label without its case, its spaces and a final full stop."""
    return re.sub(r"\s+", "", unicodedata.normalize("NFKC", label)).casefold().removesuffix(".")


def text_factor(labels: Sequence[str]) -> Factor:
    levels = sort_labels(set(labels))
    return Factor(np.array([levels.index(label) for label in labels], dtype=int), tuple(levels))


def as_factor(column: Column) -> Factor:
    if isinstance(column, Factor):
        return column
    if isinstance(column, Logical):
        codes = np.nan_to_num(column.values, nan=MISSING).astype(int)
        return Factor(codes, ("FALSE", "TRUE"), declared=True)
    if isinstance(column, Dates):
        moments = as_factor(column.values)
        unit = "s" if column.timed else "D"
        stamps = (np.datetime64(int(float(level) // 1), unit) for level in moments.levels)  # type: ignore[call-overload]
        labels = tuple(str(stamp).replace("T", " ") for stamp in stamps)
        return replace(moments, levels=labels).recoded(list(dict.fromkeys(labels)))
    present = ~np.isnan(column)
    distinct = np.unique(column[present])
    codes = np.where(present, np.searchsorted(distinct, column), MISSING)
    labels = tuple(format_number(value) for value in distinct.tolist())
    # Numbers that differ only past 15 digits share a label, and so a level, as in R.
    return Factor(codes, labels, declared=True).recoded(list(dict.fromkeys(labels)))


def raw(column: Column) -> Array:
    """The array that holds a column."""
    if isinstance(column, Factor):
        return column.codes
    return column.values if isinstance(column, Logical | Dates) else column


def with_raw(column: Column, values: Array) -> Column:
    """A column of the same kind around another array."""
    if isinstance(column, Factor):
        return replace(column, codes=values, blank=None)
    return replace(column, values=values) if isinstance(column, Logical | Dates) else values


def is_missing(column: Column) -> Array:
    return column.codes == MISSING if isinstance(column, Factor) else np.isnan(raw(column))


def distinct_count(column: Column) -> int:
    return len(np.unique(raw(column)[~is_missing(column)]))


def take(column: Column, rows: Array | slice) -> Column:
    if isinstance(column, Factor) and column.blank is not None:
        return replace(column, codes=column.codes[rows], blank=column.blank[rows])
    return with_raw(column, raw(column)[rows])


def take_or_missing(column: Column, rows: Array) -> Column:
    """As `take`, with a missing value where a row is MISSING."""
    if not isinstance(column, Factor):
        return with_raw(column, np.append(raw(column), np.nan)[rows])
    blank = None if column.blank is None else np.append(column.blank, False)[rows]
    return replace(column, codes=np.append(column.codes, MISSING)[rows], blank=blank)


def take_rows(columns: Columns, rows: Array | slice) -> dict[str, Column]:
    return {name: take(column, rows) for name, column in columns.items()}
