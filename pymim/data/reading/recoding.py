"""Puts one table's dates, time spans and labelled codes in the terms of another's."""

from dataclasses import replace

from pymim.data.reading.labelled import labels_are_values
from pymim.data.reading.meanings import Durations, ValueLabels
from pymim.data.reading.table import Table
from pymim.errors import InputError, Notice
from pymim.language.values import DAY, Column, Dates, Factor, as_factor, loose_label, raw
from pymim.specification import as_label

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}


def _labels(table: Table, name: str) -> dict[str, str]:
    meaning = table.meaning(name)
    if not isinstance(meaning, ValueLabels) or labels_are_values(meaning):
        return {}
    return {as_label(code): label for code, label in meaning.labels.items()}


def _in_time_unit(
    column: Column, known: Column, name: str, table: Table, notices: list[Notice]
) -> Column:
    if isinstance(column, Dates) and isinstance(known, Dates):
        if column.timed == known.timed:
            return column
        return Dates(column.values * DAY if known.timed else column.days, known.timed)
    dated = column if isinstance(column, Dates) else known
    assert isinstance(dated, Dates)
    notices.append(
        Notice(
            "dates-and-numbers",
            f"{name!r} holds dates in only one of the trial and {table.name}, so the other's "
            f"numbers are taken as {'seconds' if dated.timed else 'days'} since 1970. SAS and "
            f"Excel count from other days: give dates in both.",
        )
    )
    return column


def recoded_like(
    column: Column, table: Table, known: Column, trial: Table, name: str, notices: list[Notice]
) -> Column:
    """`column` of `table` as the trial, where it is `known`, would have stored it."""
    meaning, their_meaning = table.meaning(name), trial.meaning(name)
    if isinstance(meaning, Durations) and isinstance(their_meaning, Durations):
        return raw(column) * (_SECONDS[meaning.unit] / _SECONDS[their_meaning.unit])
    pair = (column, known)
    if any(isinstance(x, Dates) for x in pair) and not any(isinstance(x, Factor) for x in pair):
        return _in_time_unit(column, known, name, table, notices)
    own, theirs = _labels(table, name), _labels(trial, name)
    if not own and not theirs:
        return column
    factor = as_factor(column)
    codes = factor.used_levels()
    if not set(codes) & {*own, *theirs} or set(codes) & {*own.values(), *theirs.values()}:
        return column  # labels, which are matched as any others are
    for code in codes:
        if code in own and code in theirs and loose_label(own[code]) != loose_label(theirs[code]):
            raise InputError(
                f"Code {code} of {name!r} is {theirs[code]!r} in the trial and {own[code]!r} in "
                f"{table.name}. Code them alike."
            )
    if not own or not theirs:
        notices.append(
            Notice(
                "codes-assumed",
                f"{name!r} has value labels in only one of the trial and {table.name}, so the two "
                f"are matched by their codes. Check that both use the same codes.",
            )
        )
    if isinstance(known, Factor) and set(known.levels) & set(theirs.values()):
        labels = tuple(theirs.get(code, code).strip() for code in factor.levels)
        return replace(factor, levels=labels).recoded(list(dict.fromkeys(labels)))
    return column
