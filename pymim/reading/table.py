"""A table of any origin, which knows where the user finds each of its rows."""

import functools
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from pymim.errors import InputError, Notice, listing, suggest
from pymim.reading.cells import CellReader, Conventions, read_around_errors
from pymim.reading.expressions.evaluation import Evaluator, check_functions
from pymim.reading.expressions.syntax import (
    columns_in,
    columns_used_as_labels,
    composed,
    parse,
    with_constants,
)
from pymim.reading.expressions.values import (
    DAY,
    Column,
    Dates,
    Factor,
    Logical,
    as_factor,
    loose_label,
    raw,
)
from pymim.reading.usage import Usage, usage_of
from pymim.reading.value_labels import (
    Durations,
    Meaning,
    Moments,
    Unreadable,
    ValueLabels,
    labels_are_values,
    read_labelled,
)
from pymim.specification import as_label
from pymim.support.arrays import Array


def column_name(label: object) -> str:
    return composed(str(label)).strip()


def fitting_name(name: str, names: Iterable[str]) -> str | None:
    """The name itself, or else the only one that differs from it just in case."""
    name = composed(name)
    alike = {other for other in names if other.casefold() == name.casefold()}
    if name in alike:
        return name
    return alike.pop() if len(alike) == 1 else None


@dataclass(frozen=True)
class Storage:
    """How a file holds a table, which is what another program needs in order to open it."""

    format: str  # "text", "rds", "rdata", "xlsx", "xls", or the ending of pyreadstat's reader
    part: str | None = None  # the sheet or R object
    header_line: int = 1
    encoding: str | None = None
    separator: str | None = None
    obstacle: str | None = None  # why R's readers cannot be given it, as a clause


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    frame: pd.DataFrame
    row_numbers: Array
    unit: str = "row"
    conventions: Conventions = field(default_factory=Conventions)
    notices: tuple[Notice, ...] = ()
    column_notices: Mapping[str, Notice] = field(default_factory=dict)  # given if it is used
    path: Path | None = None
    sha256: str | None = None
    storage: Storage = Storage("frame", obstacle="it is a data frame")
    unread: tuple[str, ...] = ()  # columns of a large file that are not in `frame`
    meanings: Mapping[str, Meaning] = field(default_factory=dict)  # by the source's header
    variable_labels: Mapping[str, str] = field(default_factory=dict)  # likewise
    headers: Mapping[str, str] = field(default_factory=dict)  # the source's, where respelt

    def __len__(self) -> int:
        return len(self.row_numbers)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """Without the nameless column in which R and pandas write row names."""
        names = (column_name(name) for name in (*self.frame.columns.tolist(), *self.unread))
        return tuple(name for name in names if name not in ("", "Unnamed: 0"))

    @functools.cached_property
    def _labels(self) -> dict[str, list[Hashable]]:
        """The frame's own labels for each name."""
        labels: dict[str, list[Hashable]] = {}
        for label in self.frame.columns.tolist():
            labels.setdefault(column_name(label), []).append(label)
        return labels

    def locate(self, row: int) -> str:
        return f"{self.unit} {self.row_numbers[row]} of {self.name}"

    def with_obstacle(self, obstacle: str) -> "Table":
        return replace(self, storage=replace(self.storage, obstacle=obstacle))

    def spelt_as(self, wanted: Collection[str]) -> "Table":
        """With headers in the case of the names that they fit, so that those count as used."""
        fits = {name: fitting_name(name, self.names) for name in wanted}
        new = {old: name for name, old in fits.items() if old and old != composed(name)}
        for old, name in new.items():
            if list(fits.values()).count(old) > 1:
                raise InputError(
                    f"Column {old!r} of {self.name} is written in more than one way, such as "
                    f"{name!r}. Write {old!r} throughout."
                )
        if not new:
            return self
        frame = self.frame.rename(columns=lambda label: new.get(column_name(label), label))
        headers = {composed(name): self.header(old) for old, name in new.items()}
        return replace(self, frame=frame, headers={**self.headers, **headers})

    def has(self, name: str) -> bool:
        return fitting_name(name, self.names) is not None

    def header(self, name: str) -> str:
        """A column's name as the source spells it."""
        found = fitting_name(name, self.names) or name
        return self.headers.get(found, found)

    def meaning(self, name: str) -> Meaning | None:
        return self.meanings.get(self.header(name))

    def variable_label(self, name: str) -> str | None:
        return self.variable_labels.get(self.header(name), "").strip() or None

    def cells(self, name: str) -> pd.Series:
        found = fitting_name(name, self.names) or composed(name)
        labels = self._labels.get(found)
        if not labels:
            raise InputError(f"{self.name} has no column {name!r}. {suggest(name, self.names)}")
        if len(labels) > 1:
            raise InputError(f"{self.name} has {len(labels)} columns named {name!r}. Rename them.")
        return self.frame[labels[0]]

    def column(
        self, name: str, notices: list[Notice], as_labels: bool = False, usage: Usage | None = None
    ) -> Column:
        """Warnings about the reading are added to `notices`."""
        cells, header, meaning = self.cells(name), self.header(name), self.meaning(name)
        if header != composed(name):
            note = f"{self.name} has no column {name!r}, so its column {header!r} is used."
            if Notice("column-case", note) not in notices:
                notices.append(Notice("column-case", note))
        if header in self.column_notices:
            notices.append(self.column_notices[header])
        reader = CellReader(
            name, self.name, self.locate, self.conventions, notices, as_labels, usage or Usage()
        )
        match meaning:
            case Unreadable(holds):
                raise reader.unreadable(holds)
            case Moments(timed, zone):
                return reader.dates(Dates(cells.to_numpy(dtype=float), timed), zone)
            case ValueLabels():
                return read_labelled(reader, cells, meaning)
        return read_around_errors(reader, cells)

    def first_values(self, name: str, most: int = 50) -> list[str]:
        """A column's first distinct values, as text."""
        cells = self.cells(name).dropna()
        distinct = (cells.astype(str) if cells.dtype == object else cells).unique()
        return [str(value).strip() for value in distinct[:most]]

    def numbers(self, name: str) -> Array:
        """A column that may hold nothing else."""
        column = self.column(name, [])
        if isinstance(column, Factor):
            raise InputError(
                f"Column {name!r} of {self.name} holds {listing(column.levels, 3)}. Give plain "
                "numbers."
            )
        return raw(column)

    def matching(self, condition: str, notices: list[Notice]) -> Array:
        """The rows in which an R condition is true."""
        node = with_constants(parse(condition), self.names)
        check_functions(node)
        categorical = columns_used_as_labels([node], compared=True)
        columns = {
            name: self.column(name, notices, name in categorical, usage_of(name, [node]))
            for name in columns_in(node)
        }
        truth = Evaluator(columns, {}).value(node)
        if not columns or not isinstance(truth, Logical):
            raise InputError(
                f"{condition!r} is not a condition on columns. Write one such as "
                f"PARAMCD == 'RESP' & AGE >= 18."
            )
        if unknown := int(np.isnan(truth.values).sum()):
            message = (
                f"Missing values leave {condition!r} undecided in {unknown} rows of "
                f"{self.name}, which are left out, as in R. Use is.na() to keep them."
            )
            notices.append(Notice("subset-unknown", message))
        rows = np.flatnonzero(truth.values == 1)
        if not len(rows):
            raise InputError(f"No row of {self.name} meets {condition!r}. Check the condition.")
        return rows

    def take(self, rows: Array) -> "Table":
        return replace(self, frame=self.frame.iloc[rows], row_numbers=self.row_numbers[rows])

    def where(self, condition: str | None, notices: list[Notice]) -> "Table":
        return self if condition is None else self.take(self.matching(condition, notices))


# Whether to read the column of this name.
Selection = Callable[[str], bool]


def selecting(
    names: Iterable[str | None], conditions: Iterable[str | None], also: Selection | None = None
) -> Selection:
    """The columns named, or used in the R conditions, in any case; and those that `also` takes."""
    used = [name for text in conditions if text for name in columns_in(parse(text))]
    folded = {column_name(name).casefold() for name in (*names, *used) if name}
    return lambda name: column_name(name).casefold() in folded or bool(also and also(name))


def as_series(column: Column) -> pd.Series:
    if isinstance(column, Factor):
        column = column.with_blanks_as_text()
        kind = pd.CategoricalDtype(list(column.levels), column.ordered)
        return pd.Series(pd.Categorical.from_codes(column.codes, dtype=kind))  # type: ignore[arg-type]
    if isinstance(column, Logical):
        return pd.Series(pd.arrays.BooleanArray(column.values == 1, np.isnan(column.values)))
    if isinstance(column, Dates):
        return pd.Series(pd.to_datetime(column.values, unit="s" if column.timed else "D"))
    return pd.Series(column)


_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}


def _labels(table: Table, name: str) -> dict[str, str]:
    meaning = table.meaning(name)
    if not isinstance(meaning, ValueLabels) or labels_are_values(meaning):
        return {}
    return {as_label(code): label for code, label in meaning.labels.items()}


def _on_the_same_clock(
    column: Column, known: Column, name: str, table: Table, notices: list[Notice]
) -> Column:
    if isinstance(column, Dates) and isinstance(known, Dates):
        if column.timed == known.timed:
            return column
        return Dates(column.values * DAY if known.timed else column.days, known.timed)
    dated = column if isinstance(column, Dates) else known
    assert isinstance(dated, Dates)
    message = (
        f"{name!r} holds dates in only one of the trial and {table.name}, so the other's "
        f"numbers are taken as {'seconds' if dated.timed else 'days'} since 1970. SAS and "
        f"Excel count from other days: give dates in both."
    )
    notices.append(Notice("dates-and-numbers", message))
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
        return _on_the_same_clock(column, known, name, table, notices)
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
        message = (
            f"{name!r} has value labels in only one of the trial and {table.name}, so the two "
            f"are matched by their codes. Check that both use the same codes."
        )
        notices.append(Notice("codes-assumed", message))
    if isinstance(known, Factor) and set(known.levels) & set(theirs.values()):
        labels = tuple(theirs.get(code, code).strip() for code in factor.levels)
        return replace(factor, levels=labels).recoded(list(dict.fromkeys(labels)))
    return column
