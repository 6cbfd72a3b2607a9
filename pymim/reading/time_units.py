"""The unit of a column of times, where a file names it."""

import math
import re
from collections.abc import Callable

import numpy as np

from pymim.errors import Notice, listing
from pymim.reading.expressions.syntax import Node, columns_in
from pymim.reading.expressions.values import Columns, raw
from pymim.reading.table import Table
from pymim.support.arrays import Array

UNIT = "(?:day|week|month|year)s?"
DAYS = {"days": 1.0, "weeks": 7.0, "months": 30.4375, "years": 365.25}
_SHORT = {"wk": "week", "mo": "month", "mth": "month", "yr": "year"}
_STEMS = "day|week|month|year|wk|mo|mth|yr"
_NAMED = re.compile(rf"(?<![a-z])(?:time|os|pfs|dfs|surv|fu)?({_STEMS})s?(?![a-z])")
# A length or point of time, such as "3-month", "two years" or "Week 52".
_SPAN = re.compile(
    rf"(?:(?<![a-z\d])(?:\d+|one|two|three|four|five|six|ten|twelve)[ _-]?|\d)"
    rf"(?:{_STEMS})s?(?![a-z])|(?:{_STEMS})s?[ _-]?\d"
)
_STATED = re.compile(rf"(?i) *[(\[](?:in )?(?:{_STEMS})s?[)\]]|,? in {UNIT}(?![\w-]| \d)")


def _spaced(text: str) -> str:
    return re.sub("(?<=[a-z])(?=[A-Z])", " ", text).casefold()


def unit_in(text: str) -> str | None:
    """Such as "months", for "Month 6" or "os_mo". None unless exactly one is mentioned."""
    units = {_SHORT.get(found, found) + "s" for found in _NAMED.findall(_spaced(text))}
    return units.pop() if len(units) == 1 else None


def unit_of_label(label: str) -> str | None:
    """The unit that a column's name or label gives its values. One that is stated, as in "(days)",
    prevails. Otherwise a phrase must begin or end with it: "first day of fever" has no unit."""
    if stated := _STATED.findall(_spaced(label)):
        return unit_in(" ".join(stated))
    words = _SPAN.sub("span", _spaced(label)).split()
    if len(words) > 2:
        words = [word for word in (words[0], words[-1]) if word.endswith("s")]
    return unit_in(" ".join(words))


def without_unit(label: str) -> str:
    """Such as "Survival", for "Survival (days)"."""
    return _STATED.sub("", label)


def names_unit(column: str) -> bool:
    return bool(re.fullmatch(r"avalu|(time[ _.]?)?units?|param", column.casefold()))


def column_unit(table: Table, name: str, notices: list[Notice]) -> str | None:
    """From the column's own name, or else from a column such as ADaM's AVALU."""
    holders = [x for x in table.names if names_unit(x) and table.names.count(x) == 1]
    if table.has("AVAL") and name.casefold() != "aval":  # they describe that other column
        holders = []
    holders.sort(key=lambda x: x.casefold() == "param")
    cells = table.first_values(holders[0]) if holders else []
    units = sorted({unit for cell in cells if (unit := unit_of_label(cell))})
    if len(units) > 1:
        message = (
            f"By its column {holders[0]!r}, the times in {table.name} are in {listing(units)}, "
            "but they are all taken to be in one unit. Convert them."
        )
        notices.append(Notice("mixed-time-units", message))
    return unit_of_label(name) or (units[0] if len(units) == 1 else None)


def days_in_unit(
    node: Node, table: Table, columns: Columns, times: Array, label: Callable[[str], str] = str
) -> float | None:
    """How many days one unit of an expression such as AVAL / 7 is. `times` are its values, and
    `label` gives a column's label, which may name its unit."""
    names = columns_in(node)
    unit = len(names) == 1 and (column_unit(table, names[0], []) or unit_of_label(label(names[0])))
    if not unit:
        return None
    # A slope, since the expression may also add a day.
    spans = np.ptp(raw(columns[names[0]])), np.ptp(times)
    return float(DAYS[unit] * spans[0] / spans[1]) if spans[1] else None


def unit_of_times(
    node: Node, table: Table, columns: Columns, times: Array, label: Callable[[str], str]
) -> str | None:
    """Such as "months", which may have 30 days or a twelfth of a year."""
    days = days_in_unit(node, table, columns, times, label) or 0
    return next((x for x in DAYS if math.isclose(days, DAYS[x], rel_tol=0.02)), None)
