"""The target population, checked and put in the trial's coding."""

from dataclasses import dataclass, field, replace

import numpy as np

from pymim import limits
from pymim.errors import InputError, Notice, listing, opt, suggest
from pymim.populations.missing import as_tested, counts_text, incomplete_rows, with_missing_labels
from pymim.populations.patients import names_endpoints, several_endpoints
from pymim.populations.trial import Trial
from pymim.reading.expressions.syntax import columns_used_as_labels
from pymim.reading.expressions.values import (
    MISSING,
    Column,
    Columns,
    Dates,
    Factor,
    Logical,
    as_factor,
    loose_label,
    raw,
    take_rows,
    with_raw,
)
from pymim.reading.files import Source, open_table
from pymim.reading.table import Table, recoded_like, selecting
from pymim.reading.usage import usage_of
from pymim.specification import Specification
from pymim.support.arrays import Array
from pymim.support.serialization import optional


@dataclass(frozen=True, eq=False)
class Group:
    label: str | None  # None for the whole target
    rows: Array


@dataclass(frozen=True, kw_only=True)
class TargetCounts:
    """How many rows of the target were read, left out and used."""

    read: int
    outside_subset: int
    dropped: int
    missing: dict[str, int]  # by column
    zero_weight: int
    imputed: dict[str, int]
    used: int
    effective_size: float | None = optional()


@dataclass(frozen=True, kw_only=True)
class SimulatedCounts(TargetCounts):
    published_size: float | None


@dataclass(frozen=True)
class CellReading:
    """How one cell of a printed table was read."""

    row: str
    arm: str
    cell: str
    read_as: str
    column: str | None  # of the trial


@dataclass(frozen=True)
class MatchedStatistic:
    """A published statistic, and its value in the simulated rows."""

    covariate: str
    statistic: str
    published: float
    built: float


@dataclass(frozen=True, eq=False)
class Target:
    source: Table  # with all its rows
    table: Table
    columns: Columns
    weights: Array | None
    groups: tuple[Group, ...]
    has_offset: bool
    trial_rows: Array | None  # where the trial is its own target, the positions of these rows in it
    counts: TargetCounts
    notices: tuple[Notice, ...]
    # The rest apply when the rows were simulated to match a published summary.
    people_per_row: float = 1.0
    summary_fit: tuple[MatchedStatistic, ...] = ()
    shapes: dict[str, str] = field(default_factory=dict)  # each covariate's distribution
    exact_weights: Array | None = None  # near one; they reproduce the summary to the last digit
    as_read: tuple[CellReading, ...] = ()

    def __len__(self) -> int:
        return len(self.table)

    @property
    def group_numbers(self) -> Array:
        """Each row's position in `groups`."""
        numbers = np.full(len(self), MISSING)
        for at, group in enumerate(self.groups):
            numbers[group.rows] = at
        return numbers

    def is_coded_as(self, trial: Trial, name: str) -> bool:
        """Not so for numbers that the formula only tests, where only the target has missing
        values."""
        return isinstance(self.columns[name], Factor) == isinstance(trial.columns[name], Factor)


def read_target(
    source: Source | None, trial: Trial, spec: Specification, among: Array | None = None
) -> Target:
    """With no source, the trial's own rows, or those in the mask `among`."""
    notices: list[Notice] = []
    names = trial.covariates + trial.formula.offset_columns
    if source is None:
        whole = trial.table
        rows = np.arange(len(whole))
        if spec.target_subset is not None:
            rows = whole.matching(spec.target_subset, notices)
        if among is not None and not len(rows := rows[among[rows]]):
            raise InputError(f"{opt.target_subset} leaves nobody in {opt.target_study}. Widen it.")
        if spec.target_arm is not None:
            rows = _in_target_arm(rows, trial, spec.target_arm)
        table = whole.take(rows) if len(rows) < len(whole) else whole
        columns = take_rows({name: trial.columns[name] for name in names}, rows)
        has_offset = True
    else:
        wanted = [*trial.covariates, *filter(None, [spec.by, spec.target_weights])]
        chosen = selecting([*wanted, *names], [spec.target_subset], names_endpoints)
        whole = open_table(source, "the target data", spec, wanted, spec.target_table, chosen)
        whole = whole.spelt_as(wanted)
        notices += whole.notices
        table = whole.where(spec.target_subset, notices)
        notices += several_endpoints(table, wanted, "target_subset")
        rows = np.arange(len(table))
        has_offset = _has_offset(table, trial, notices)
        names = names if has_offset else trial.covariates
        columns = {name: _in_trial_coding(table, name, trial, notices) for name in names}

    if spec.by == trial.treatment:
        raise InputError(
            f"{opt.by} must name a covariate: everyone in the target gets each treatment."
        )
    extras = {
        name: table.column(name, notices, as_labels=name == spec.by)
        for name in filter(None, [spec.target_weights, spec.by])
    }
    imputable = set(trial.covariates if spec.missing == "impute" else ())
    imputable -= set(trial.formula.offset_columns)
    needed = {name: column for name, column in columns.items() if name not in imputable} | extras
    dropped, lacking = incomplete_rows(needed, len(table), spec.missing, table.locate)
    if dropped.all():
        raise InputError(f"No row of {table.name} is complete ({counts_text(lacking)}).")
    if dropped.any():
        message = (
            f"{dropped.sum()} of {len(table)} rows of the target were dropped for missing "
            f"values ({counts_text(lacking)}), so the effect is for the rest. "
            f"{opt.missing('impute')} keeps those that lack only covariates."
        )
        notices.append(Notice("target-rows-dropped", message))
    outside_subset = len(whole) - len(table)
    weights = _weights(table, spec.target_weights, extras) if spec.target_weights else None
    if source is None and weights is not None and _are_group_sizes(weights, table):
        message = (
            f"The weights {spec.target_weights!r} are the sizes of the trial's groups, which "
            "already count once for each patient, so the sizes are squared. For the trial's "
            f"own population, leave out {opt.target_weights}."
        )
        notices.append(Notice("weights-twice", message))
    kept = np.flatnonzero(~dropped if weights is None else ~dropped & (weights > 0))

    if len(kept) < len(table):
        table, columns, extras = table.take(kept), take_rows(columns, kept), take_rows(extras, kept)
    if weights is not None:
        weights = weights[kept] / weights[kept].mean()
    counts = TargetCounts(
        read=len(whole),
        outside_subset=outside_subset,
        dropped=int(dropped.sum()),
        missing=lacking,
        zero_weight=int((~dropped).sum()) - len(kept),
        imputed=incomplete_rows(columns, len(table), spec.missing, table.locate)[1],
        used=len(table),
        effective_size=None if weights is None else float(len(weights) / np.mean(weights**2)),
    )
    groups = _groups(spec.by, extras) if spec.by else (Group(None, np.arange(len(table))),)
    own_rows = rows[kept] if source is None else None
    return Target(
        whole, table, columns, weights, groups, has_offset, own_rows, counts, tuple(notices)
    )


def _in_target_arm(rows: Array, trial: Trial, label: str) -> Array:
    if (trial.arm == MISSING).any():
        raise InputError(
            f"{opt.target_arm} needs every patient's arm. Use {opt.missing('drop')}, or leave out "
            f"those without one, with {opt.subset}."
        )
    if not len(kept := rows[trial.arm[rows] == trial.arms.index(label)]):
        raise InputError(f"Nobody in arm {label!r} meets {opt.target_subset}. Change either.")
    return kept


def _has_offset(table: Table, trial: Trial, notices: list[Notice]) -> bool:
    needed = [name for name in trial.formula.offset_columns if name not in trial.covariates]
    absent = [name for name in needed if not table.has(name)]
    if not absent:
        return True
    multiplies = all(outcome.family.offset_is_exposure for outcome in trial.outcomes)
    if absent != trial.formula.offset_columns or not multiplies:
        raise InputError(f"{table.name} lacks {listing(absent)}, which the offset needs. Add it.")
    message = (
        f"{table.name} has no column {listing(absent)}, so the offset is zero there and means "
        f"are rates per unit exposure. Add the column for means at the target's exposures."
    )
    notices.append(Notice("unit-exposure", message))
    return False


def _in_trial_coding(table: Table, name: str, trial: Trial, notices: list[Notice]) -> Column:
    if not table.has(name):
        place = "the formula" if trial.strata is None else f"the formula and {opt.strata}"
        raise InputError(
            f"{table.name} lacks the covariate {name!r}. Add it, or remove it from {place}. "
            f"{suggest(name, table.names)}"
        )
    known = trial.columns[name]
    categorical = isinstance(known, Factor) or name in columns_used_as_labels(trial.variables)
    formula = trial.formula
    usage = usage_of(name, (*trial.variables, *formula.offsets))
    usage = replace(usage, as_number=not isinstance(known, Factor))
    column = table.column(name, notices, categorical, usage)
    column = recoded_like(column, table, known, trial.table, name, notices)
    if isinstance(known, Factor):
        column = _unset_flag(as_factor(column), known, name, table, notices)
        column = as_factor(as_tested(name, column, formula, notices))
        return _matched_labels(column, with_missing_labels(known, column), name, table)
    if isinstance(column, Factor):
        numbers = np.array([*(_number(level) for level in column.levels), np.nan])[column.codes]
        wrong = np.isnan(numbers) & (column.codes != MISSING)
    else:
        numbers, wrong = raw(column), np.zeros(len(table), dtype=bool)
    if isinstance(known, Logical):
        wrong |= (numbers != 0) & (numbers != 1) & ~np.isnan(numbers)
    if wrong.any():
        row, factor = int(wrong.argmax()), as_factor(column)
        kind = {Logical: "TRUE or FALSE", Dates: "dates"}.get(type(known), "numbers")
        raise InputError(
            f"Column {name!r} has {factor.levels[factor.codes[row]]!r} in {table.locate(row)}, "
            f"where the trial has {kind}. Code it as the trial does."
        )
    return as_tested(name, with_raw(known, numbers), formula, notices)


def _unset_flag(
    found: Factor, known: Factor, name: str, table: Table, notices: list[Notice]
) -> Factor:
    """With no 'Y' in it, only the trial shows that a blank column is a flag."""
    is_blank = found.with_blanks_as_text().recoded([""]).codes != MISSING
    if known.levels != ("N", "Y") or not is_blank.all():
        return found
    message = f"Column {name!r} of {table.name} is a flag that is all blank, which is read as 'N'."
    notices.append(Notice("blank-flag", message))
    return Factor(np.zeros(len(table), dtype=int), known.levels)


def _number(label: str) -> float:
    try:
        return float({"TRUE": "1", "FALSE": "0"}.get(label, label))
    except ValueError:
        return np.nan


def _matched_labels(found: Factor, known: Factor, name: str, table: Table) -> Factor:
    for label in found.used_levels():
        if label and label not in known.levels:
            where = table.locate(int((found.codes == found.levels.index(label)).argmax()))
            twins = [level for level in known.levels if loose_label(level) == loose_label(label)]
            cause = (
                f"a level that the trial lacks (it has {listing(known.used_levels())}), so the "
                f"model cannot predict for it. Merge levels, or use {opt.target_subset}."
            )
            if twins:
                cause = f"but the trial spells it {twins[0]!r}. Spell them alike."
            raise InputError(f"Column {name!r} has {label!r} in {where}, {cause}")
    # Blank text is a level only where the formula just tests it, so the trial need not have any.
    levels = (*known.levels, "") if "" in set(found.levels) - set(known.levels) else known.levels
    return replace(known, codes=found.recoded(levels).codes, levels=levels, blank=found.blank)


def _weights(table: Table, name: str, columns: Columns) -> Array:
    column = columns[name]
    if isinstance(column, Factor):
        raise InputError(
            f"The weights {name!r} are labels ({listing(column.levels, 4)}), not numbers."
        )
    weights = raw(column)
    if (weights < 0).any():
        raise InputError(
            f"The weight {name!r} is negative in {table.locate(int((weights < 0).argmax()))}. "
            f"Weights must be zero or more."
        )
    if not (weights > 0).any():
        raise InputError(f"Every weight in {name!r} is zero. Give some rows a weight.")
    return weights


def _are_group_sizes(weights: Array, table: Table) -> bool:
    """The patients of a row of grouped binomial data share its number."""
    _, group, sizes = np.unique(table.row_numbers, return_inverse=True, return_counts=True)
    return bool(np.ptp(sizes)) and np.allclose(weights / weights.max(), sizes[group] / sizes.max())


def _groups(name: str, columns: Columns) -> tuple[Group, ...]:
    factor = as_factor(columns[name])
    levels = factor.used_levels()
    if len(levels) > limits.SUBGROUPS:
        raise InputError(
            f"{opt.by(name)} has {len(levels)} values, past the limit of {limits.SUBGROUPS} "
            "subgroups. Add a column of coarser groups."
        )
    codes = factor.recoded(levels).codes
    return tuple(Group(level, np.flatnonzero(codes == at)) for at, level in enumerate(levels))
