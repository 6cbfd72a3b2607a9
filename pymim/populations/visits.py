"""The visits of a trial with a row for each patient and visit, and their order in time."""

import re
from collections.abc import Iterator

import numpy as np

from pymim import limits
from pymim.errors import InputError, Notice, listing, opt
from pymim.reading.expressions.values import MISSING, Factor, as_factor, sort_labels
from pymim.reading.table import Table

_NUMBERED = re.compile(r"(\D*?)(-?\d+(?:\.\d+)?)(\D*)")
_BEFORE_TREATMENT = {"screening": -np.inf, "baseline": -1e300}


def visit_number_columns(name: str) -> tuple[str, str]:
    """CDISC's names for the column that numbers the visits, as AVISITN does for AVISIT."""
    return f"{name}N", f"{name}NUM"


def numbered_levels(table: Table, name: str, factor: Factor) -> list[float] | None:
    """Each level's number, if a column such as AVISITN gives them."""
    for other in filter(table.has, visit_number_columns(name)):
        numbers = table.column(other, [])
        if isinstance(numbers, np.ndarray):
            by_level = [np.unique(numbers[factor.codes == at]) for at in range(len(factor.levels))]
            if all(len(own) == 1 and np.isfinite(own[0]) for own in by_level):
                return [own[0] for own in by_level]
    return None


def _from_labels(labels: tuple[str, ...]) -> list[float] | None:
    """For labels that differ only in a number, such as "Week 4" and "Week 12"."""
    times, patterns = [], set()
    for label in (label.casefold() for label in labels):
        if label in _BEFORE_TREATMENT:
            times.append(_BEFORE_TREATMENT[label])
        elif match := _NUMBERED.fullmatch(label):
            patterns.add((match[1].strip(), match[3].strip()))
            # In "Visit-2", the hyphen is not a sign.
            is_hyphen = match[1][-1:].isalpha()
            times.append(abs(float(match[2])) if is_hyphen else float(match[2]))
        else:
            return None
    return times if len(patterns) <= 1 else None


def _times(table: Table, name: str, visits: Factor) -> list[float] | None:
    """Text is never put in alphabetical order, not even by a factor that R made by default."""
    positions = [float(at) for at in range(len(visits.levels))]
    if len(positions) == 1:
        return positions
    is_alphabetical = list(visits.levels) == sort_labels(visits.levels)
    is_declared = visits.declared and (visits.ordered or not is_alphabetical)
    found = numbered_levels(table, name, visits) or _from_labels(visits.levels)
    return found or (positions if is_declared else None)


def read_visits(table: Table, name: str, notices: list[Notice]) -> Factor:
    """Each row's visit, with the levels in order of time."""
    column = table.column(name, notices)
    visits = as_factor(column).recoded(as_factor(column).used_levels())
    if (visits.codes == MISSING).any():
        raise InputError(
            f"The visit {name!r} is missing in {table.locate(int(visits.codes.argmin()))}. Fill it "
            f"in, or keep only the scheduled visits with {opt.subset}."
        )
    if len(visits.levels) > limits.VISITS:
        raise InputError(
            f"{opt.visit(name)} has {len(visits.levels)} values, past the limit of {limits.VISITS} "
            "visits. Name the column of scheduled visits, and not of days or dates."
        )
    if not isinstance(column, Factor):
        return visits
    times = _times(table, name, visits)
    if times is None or len(set(times)) < len(times):
        raise InputError(
            f"The order of the visits {listing(visits.levels)} is not clear. Give {opt.visit} a "
            f"column of numbers, add one named {visit_number_columns(name)[0]}, or keep only the "
            f"scheduled visits with {opt.subset}."
        )
    return visits.recoded([visits.levels[at] for at in np.argsort(times)])


def unscheduled_last_visit(visits: Factor) -> Iterator[Notice]:
    """ADaM numbers an unscheduled or follow-up visit after the rest, often as 99."""
    if len(visits.levels) < 2:
        return
    (before, last), (usual, count) = visits.levels[-2:], np.bincount(visits.codes)[-2:]
    wordings = [re.sub(r"[\d\W]", "", label.casefold()) for label in (before, last)]
    is_worded_apart = re.search(r"\d", before) and wordings[0] != wordings[1]
    if is_worded_apart or re.search(r"\b99", last) or count < usual / 2:
        yield Notice(
            "last-visit",
            f"The last visit, {last!r}, is analysed, but may not be a scheduled one: it has "
            f"{count} rows, and {before!r} has {usual}. Name the visit to analyse with {opt.at}, "
            f"and leave out any unscheduled one with {opt.subset}.",
        )
