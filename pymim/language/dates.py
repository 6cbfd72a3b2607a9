"""Dates in expressions, with R's meaning."""

import datetime
import re

import numpy as np

from pymim.errors import InputError
from pymim.language.values import DAY, Column, Dates, Factor, raw
from pymim.support.arrays import Array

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
