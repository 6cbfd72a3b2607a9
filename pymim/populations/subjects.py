"""Makes one row for each patient, from a subject-level file and from rows of visits."""

import contextlib
import functools
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from pymim.errors import InputError, Notice, listing, opt, suggest
from pymim.populations.arms import find_level
from pymim.populations.patients import conditions_on_patients, endpoints_in, several_endpoints
from pymim.populations.visits import read_visits, unscheduled_last_visit
from pymim.reading.expressions.syntax import columns_in, deparse
from pymim.reading.expressions.values import (
    MISSING,
    Column,
    Factor,
    as_factor,
    is_missing,
    raw,
    take,
    take_or_missing,
)
from pymim.reading.table import Table
from pymim.reading.usage import Usage
from pymim.reading.value_labels import Meaning
from pymim.specification import Specification
from pymim.support.arrays import Array

_ROW_SELECTORS = ("PARAMCD", "AVISIT", "VISIT", "ANL01FL", "DTYPE", "ATPT")
_SAME_NUMBER = 1e-6  # relative, since one file may store numbers in single precision


def _label(column: Column, row: int) -> str:
    factor = as_factor(take(column, np.array([row])))
    return "missing" if factor.codes[0] == MISSING else repr(factor.levels[factor.codes[0]])


def _differ(first: Column, second: Column) -> Array:
    if isinstance(first, Factor) or isinstance(second, Factor):
        ours, theirs = as_factor(first), as_factor(second)
        return (theirs.recoded(ours.levels).codes != ours.codes) | is_missing(first)
    return ~np.isclose(raw(first), raw(second), _SAME_NUMBER, 0)


@dataclass(frozen=True, eq=False)
class Records:
    """Rows of the trial's file, each with the number of its patient."""

    table: Table
    patient: Array

    def where(self, is_kept: Array) -> "Records":
        return Records(self.table.take(np.flatnonzero(is_kept)), self.patient[is_kept])

    def first_rows(self, count: int, among: Array | None = None) -> Array:
        """For each of `count` patients, or MISSING."""
        rows = np.arange(len(self.patient)) if among is None else np.flatnonzero(among)
        first = np.full(count, MISSING)
        first[self.patient[rows[::-1]]] = rows[::-1]
        return first

    def one_value_each(self, name: str, column: Column, count: int) -> Column:
        is_known = ~is_missing(column)
        first = self.first_rows(count, is_known)
        values = take_or_missing(column, first)
        varies = is_known & _differ(take(values, self.patient), column)
        if varies.any():
            row = int(varies.argmax())
            other = int(first[self.patient[row]])
            raise InputError(
                f"{name!r} changes within a patient: it is {_label(column, other)} in "
                f"{self.table.locate(other)}, and {_label(column, row)} in "
                f"{self.table.locate(row)}. Only the formula's outcome may change between visits. "
                f"Use a baseline value, and keep one parameter with {opt.subset}."
            )
        return values


@dataclass(frozen=True, eq=False, kw_only=True)
class PatientTable(Table):
    """A row for each patient. A column comes from the subject-level file if it is there. Otherwise
    it comes from the trial's file: an outcome from the visit, and anything else from any row."""

    subjects: Table | None  # its rows for the whole population
    records: Records  # in the subset
    related: Records  # of the same endpoint, whether in the subset or not
    outcome_columns: Collection[str]
    identifiers: Array  # of the whole population
    known_identifiers: Collection[str]  # in either file
    visits: tuple[str, ...]  # empty without a column of visits
    at: int
    by_visit: Array  # (population, visits): positions in `records`, or MISSING
    patient: Array  # each row's position in the population
    visit: Array  # each row's position in `visits`

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        own = self.subjects.names if self.subjects else ()
        return (*own, *(x for x in self.records.table.names if not self._is_subjects(x)))

    @property
    def has_record(self) -> Array:
        return self.by_visit[self.patient, self.visit] != MISSING

    def _is_subjects(self, name: str) -> bool:
        return self.subjects is not None and self.subjects.has(name)

    def _source(self, name: str) -> Table:
        if not self.has(name):
            files = " and ".join(x.name for x in (self.records.table, self.subjects) if x)
            raise InputError(f"There is no column {name!r} in {files}. {suggest(name, self.names)}")
        return self.subjects if self.subjects and self.subjects.has(name) else self.records.table

    def locate(self, row: int) -> str:
        return f"the data of patient {self.identifiers[self.patient[row]]!r}"

    def header(self, name: str) -> str:
        return self._source(name).header(name) if self.has(name) else name

    def meaning(self, name: str) -> Meaning | None:
        return self._source(name).meaning(name) if self.has(name) else None

    def variable_label(self, name: str) -> str | None:
        return self._source(name).variable_label(name) if self.has(name) else None

    def take(self, rows: Array) -> "PatientTable":
        return replace(
            self, frame=self.frame.iloc[rows], row_numbers=self.row_numbers[rows],
            patient=self.patient[rows], visit=self.visit[rows],
        )  # fmt: skip

    def at_every_visit(self) -> "PatientTable":
        """A row for each patient and visit, in which the visit varies fastest."""
        count = self.by_visit.shape[1]
        repeated = self.take(np.repeat(np.arange(len(self)), count))
        return replace(repeated, visit=np.tile(np.arange(count), len(self)))

    def cells(self, name: str) -> pd.Series:
        cells, rows = self._source(name).cells(name), self.patient
        if not self._is_subjects(name):
            rows = self.records.first_rows(len(self.identifiers))[self.patient]
        return cells.reset_index(drop=True).reindex(rows)

    def column(
        self, name: str, notices: list[Notice], as_labels: bool = False, usage: Usage | None = None
    ) -> Column:
        column = self._source(name).column(name, notices, as_labels, usage)

        def read(records: Records) -> Column:
            return records.table.column(name, [], as_labels, usage)

        if self._is_subjects(name):
            if self.records.table.has(name):
                self._check_agreement(name, column, read(self.records))
            return take(column, self.patient)
        if name in self.outcome_columns:
            return take_or_missing(column, self.by_visit[self.patient, self.visit])
        return take(self._baseline(name, column, read), self.patient)

    def _baseline(self, name: str, column: Column, read: Callable[[Records], Column]) -> Column:
        """A patient with no row in the subset may have the value in another row."""
        count = len(self.identifiers)
        values = self.records.one_value_each(name, column, count)
        if is_missing(values).any():
            with contextlib.suppress(InputError):
                wider = self.related.one_value_each(name, read(self.related), count)
                return wider if type(wider) is type(values) else values
        return values

    def _check_agreement(self, name: str, ours: Column, theirs: Column) -> None:
        assert self.subjects
        patient = self.records.patient
        differs = ~is_missing(theirs) & _differ(take(ours, patient), theirs)
        if differs.any():
            row = int(differs.argmax())
            raise InputError(
                f"The files disagree on {name!r} for patient {self.identifiers[patient[row]]!r}: "
                f"it is {_label(ours, patient[row])} in {self.subjects.locate(patient[row])}, and "
                f"{_label(theirs, row)} in {self.records.table.locate(row)}. Correct one, or "
                "remove the column from one file."
            )


def read_identifiers(table: Table, name: str) -> Array:
    if not table.has(name):
        raise InputError(
            f"{table.name} has no column {name!r} to identify patients by. Name one with {opt.id}."
        )
    factor = as_factor(table.column(name, [], as_labels=True))
    return np.array([*factor.levels, None], dtype=object)[factor.codes]


def check_identified(table: Table, name: str, identifiers: Array, is_unique: bool) -> None:
    if (absent := pd.isna(identifiers)).any():
        raise InputError(
            f"The identifier {name!r} is missing in {table.locate(int(absent.argmax()))}. Fill it "
            "in, or remove that row."
        )
    if is_unique and (repeats := pd.Index(identifiers).duplicated()).any():
        row = int(repeats.argmax())
        raise InputError(
            f"Patient {identifiers[row]!r} is repeated in {table.locate(row)}, which must have one "
            f"row for each patient. Remove the repeat, or name another {opt.id}."
        )


def _rows_by_visit(records: Records, visits: Factor, identifiers: Array) -> Array:
    cells = records.patient * max(len(visits.levels), 1) + visits.codes
    if (repeats := pd.Index(cells).duplicated()).any():
        table, row = records.table, int(repeats.argmax())
        rows = np.flatnonzero(cells == cells[row])
        differing = [
            name
            for name in filter(table.has, _ROW_SELECTORS)
            if table.cells(name).iloc[rows].nunique(dropna=False) > 1
        ]
        where = f" at visit {visits.levels[visits.codes[row]]!r}" if visits.levels else ""
        hint = f" They differ in {listing(differing)}." if differing else ""
        other = "" if visits.levels else f", or name the column of visits with {opt.visit}"
        raise InputError(
            f"Patient {identifiers[records.patient[row]]!r} has {len(rows)} rows{where}, such as "
            f"{table.locate(int(rows[0]))} and {table.locate(row)}.{hint} Keep one with "
            f"{opt.subset}{other}."
        )
    by_visit = np.full((len(identifiers), max(len(visits.levels), 1)), MISSING)
    by_visit.flat[cells] = np.arange(len(cells))
    return by_visit


def _same_endpoint(whole: Table, subset: Table) -> Array:
    """Which rows of the file are for the endpoint that the subset has."""
    same = np.ones(len(whole), bool)
    for name in endpoints_in(subset):
        same &= whole.cells(name).isin(subset.cells(name).unique()).to_numpy()
    return same


def _excluded_patients(every: Records, subjects: Table, subset: str) -> Iterator[Notice]:
    """A condition on patients in the subset would make them dropouts, and not leave them out."""
    remedy = f"to {opt.subjects_subset}, which leaves patients out of the population."
    has_repeats = len(np.unique(every.patient)) < len(every.patient)
    for condition, count in conditions_on_patients(every.table, every.patient, subset):
        cause = (
            f"In {opt.subset}, {deparse(condition)} removes every row of {count} patients, who "
            "then stay in the population with a missing outcome."
        )
        if all(map(subjects.has, columns_in(condition))):
            raise InputError(f"{cause} Move it {remedy}")
        if has_repeats:
            advice = f"If that is not meant, add its columns to {subjects.name}, and move it"
            yield Notice("subset-of-patients", f"{cause} {advice} {remedy}")


def _population(
    subset: Table, found: Array, subjects: Table | None, spec: Specification, notices: list[Notice]
) -> tuple[Table | None, Array, set[str]]:
    """Its rows of the subject-level file, its identifiers, and all of that file's."""
    name = spec.id_column
    check_identified(subset, name, found, is_unique=False)
    if subjects is None:
        return None, pd.unique(found), set()
    listed = read_identifiers(subjects, name)
    check_identified(subjects, name, listed, is_unique=True)
    if (strangers := pd.Index(listed).get_indexer(pd.Index(found)) == MISSING).any():
        row = int(strangers.argmax())
        raise InputError(
            f"{len(set(found[strangers]))} patients of {subset.name} are not in {subjects.name}, "
            f"such as {found[row]!r} in {subset.locate(row)}. Give the whole subject-level file, "
            f"with its identifiers ({listing(listed[:2])}) spelt alike, and choose the population "
            f"with {opt.subjects_subset}."
        )
    rows = np.arange(len(subjects))
    if spec.subjects_subset:
        rows = subjects.matching(spec.subjects_subset, notices)
    return subjects.take(rows), listed[rows], set(listed)


def join_patients(
    whole: Table,
    subjects: Table | None,
    spec: Specification,
    outcome_columns: Collection[str],
    notices: list[Notice],
) -> PatientTable:
    """Without a subject-level file, the population is everyone who has a row in the subset."""
    rows = whole.matching(spec.subset, notices) if spec.subset else np.arange(len(whole))
    subset, found = whole.take(rows), read_identifiers(whole, spec.id_column)
    population, identifiers, listed = _population(subset, found[rows], subjects, spec, notices)
    every = Records(whole, pd.Index(identifiers).get_indexer(pd.Index(found)))
    is_member = every.patient != MISSING
    records = every.where(is_member & np.isin(np.arange(len(whole)), rows))
    if not len(records.patient):
        raise InputError(
            f"No patient of the population has a row in {whole.name}. Check {opt.subset} and "
            f"{opt.subjects_subset}."
        )
    related = every.where(is_member & _same_endpoint(whole, subset))
    if population and spec.subset:
        notices += _excluded_patients(related, population, spec.subset)
    visits, at = Factor(np.zeros(len(records.patient), int), ()), 0
    if spec.visit:
        visits = read_visits(records.table, spec.visit, notices)
        notices += () if spec.at else unscheduled_last_visit(visits)
        asked = spec.at or visits.levels[-1]
        at = visits.levels.index(find_level(asked, visits.levels, "the visits", "at"))
    by_visit = _rows_by_visit(records, visits, identifiers)
    notices += several_endpoints(records.table, (), "subset")
    base = population or records.table.take(records.first_rows(len(identifiers)))
    return PatientTable(
        **{x.name: getattr(base, x.name) for x in fields(Table)},
        subjects=population, records=records, related=related, outcome_columns=outcome_columns,
        identifiers=identifiers, known_identifiers=listed | set(found), visits=visits.levels,
        at=at, by_visit=by_visit, patient=np.arange(len(identifiers)),
        visit=np.full(len(identifiers), at),
    )  # fmt: skip
