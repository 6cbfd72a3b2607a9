"""R's functions of factors, text and dates."""

import datetime
import itertools
import math
import re
from collections.abc import Sequence

import numpy as np

from pymim import limits
from pymim.errors import InputError
from pymim.reading.expressions.values import (
    DAY,
    MISSING,
    Column,
    Dates,
    Factor,
    Logical,
    as_factor,
    raw,
    sort_labels,
)
from pymim.support.arrays import Array


def as_text(column: Column) -> Factor:
    """R's `as.character`: the labels, without any order that they had."""
    factor = as_factor(column)
    return Factor(factor.codes, factor.levels).recoded(sort_labels(factor.used_levels()))


def crossed(columns: Sequence[Column], separator: str, first_fastest: bool) -> Factor:
    factors = [f.recoded(f.used_levels()) for f in map(as_factor, columns)]
    slow_first = factors[::-1] if first_fastest else factors
    if math.prod(len(factor.levels) for factor in factors) > limits.FACTOR_LEVELS**2:
        raise InputError("These columns have too many combinations to cross. Merge levels.")
    codes = np.zeros(len(factors[0].codes), dtype=int)
    for factor in slow_first:
        codes = codes * len(factor.levels) + factor.codes
    labels = tuple(
        separator.join(parts[::-1] if first_fastest else parts)
        for parts in itertools.product(*(factor.levels for factor in slow_first))
    )
    if len(set(labels)) < len(labels):
        raise InputError(f"Joined by {separator!r}, two combinations get one label. Rename levels.")
    unknown = np.any([factor.codes == MISSING for factor in factors], axis=0)
    return Factor(np.where(unknown, MISSING, codes), labels, declared=True)


def chosen_labels(test: Array, yes: Column, no: Column) -> Factor:
    """R's `ifelse`, where either branch is text."""
    branches = [as_factor(yes), as_factor(no)]
    levels = sort_labels({level for branch in branches for level in branch.levels})
    codes = np.where(test != 0, *(branch.recoded(levels).codes for branch in branches))
    return Factor(np.where(np.isnan(test), MISSING, codes), tuple(levels))


def matches(factor: Factor, pattern: str, fixed: bool, ignore_case: bool) -> Logical:
    """R's `grepl`, which is FALSE for a missing value. Arrow's engine takes linear time."""
    import pyarrow as pa
    import pyarrow.compute as pc

    search = pc.match_substring if fixed else pc.match_substring_regex
    # R's \< and \> are the ends of a word, which Arrow would take for the signs themselves.
    spelt = re.sub(r"\\(.)", lambda escape: r"\b" if escape[1] in "<>" else escape[0], pattern)
    try:
        levels = pa.array(factor.levels, pa.string())
        found = search(levels, pattern if fixed else spelt, ignore_case=ignore_case and not fixed)
    except pa.ArrowInvalid as error:
        raise InputError(f"{pattern!r} is not a regular expression. Use fixed = TRUE.") from error
    return Logical(np.array([*found.to_pylist(), False], dtype=float)[factor.codes])


def label_numbers(factor: Factor, written: str) -> Array:
    """R's `as.numeric(as.character(x))`."""
    try:
        return np.array([*map(float, factor.levels), np.nan])[factor.codes]
    except ValueError as error:
        raise InputError(f"{written} meets a label that is not a number. Recode it.") from error


_ISO = re.compile(r"(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[ T](\d\d?):(\d\d)(?::(\d\d))?)?")
_EPOCH = datetime.datetime(1970, 1, 1)
DAYS_IN = {"secs": 1 / DAY, "mins": 1 / 1440, "hours": 1 / 24, "days": 1.0, "weeks": 7.0}


def _seconds(label: str) -> float:
    if not label:
        return np.nan
    try:
        match = _ISO.fullmatch(label)
        if match is None:
            raise ValueError(label)
        year, month, day, hour, minute, second = (int(part or 0) for part in match.groups())
        return (datetime.datetime(year, month, day, hour, minute, second) - _EPOCH).total_seconds()
    except ValueError as error:
        raise InputError(f"{label!r} is not a date. Write it as '2020-02-25'.") from error


def as_dates(column: Column, timed: bool = False) -> Dates:
    """From text or dates. Without `timed`, the time of day is dropped."""
    if isinstance(column, Factor):
        used = column.recoded(column.used_levels())
        column = Dates(np.array([*map(_seconds, used.levels), np.nan])[used.codes], timed=True)
    if not isinstance(column, Dates):
        raise InputError(
            "A number cannot be read as a date, since programs count from different days. Store "
            "the column as dates, or as text such as '2020-02-25'."
        )
    if timed:
        return column if column.timed else Dates(column.values * DAY, timed=True)
    return Dates(np.floor(column.days))


def on_one_clock(left: Column, right: Column) -> tuple[Array, Array]:
    """For a comparison in which either side is dates. A number counts as R stores that side."""
    timed = any(isinstance(side, Dates) and side.timed for side in (left, right))
    first, second = (
        as_dates(side, timed).values if isinstance(side, Factor | Dates) else raw(side)
        for side in (left, right)
    )
    return first, second


def date_arithmetic(operator: str, left: Column, right: Column, written: str) -> Column:
    """Where either side is dates."""
    if operator == "-" and isinstance(left, Dates) and isinstance(right, Dates | Factor):
        if left.timed or (isinstance(right, Dates) and right.timed):
            raise InputError(
                f"R would choose the units of {written} from the data. State them, as in "
                "difftime(a, b, units = 'days')."
            )
        return left.values - as_dates(right).values
    if operator == "+" and isinstance(right, Dates):
        left, right = right, left
    if operator in "+-" and isinstance(left, Dates) and not isinstance(right, Dates | Factor):
        return Dates(left.values + (raw(right) if operator == "+" else -raw(right)), left.timed)
    raise InputError(f"{written} has no meaning for dates. Subtract a start date first.")
