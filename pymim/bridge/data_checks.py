"""Compares the data as Python prepared them with the data as R did, step by step."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymim.bridge.checks import Check, exact, identical, staged
from pymim.bridge.engine import Answer
from pymim.bridge.sources import has_measures, source_tables, written_expressions
from pymim.imputation.continuous import measures_of
from pymim.populations.missing import ABSENT
from pymim.populations.subjects import PatientTable
from pymim.populations.target import SimulatedCounts, Target, TargetCounts
from pymim.populations.trial import Trial, TrialCounts
from pymim.problem import Problem
from pymim.reading.expressions.syntax import Call, Name, Node, Number, Text, deparse, parse, walk
from pymim.reading.expressions.values import (
    DAY,
    Column,
    Columns,
    Dates,
    Factor,
    Logical,
    as_factor,
    raw,
)
from pymim.reading.table import Table
from pymim.support.arrays import Array
from pymim.support.resources import tolerances

Locate = Callable[[int], str]


def _column_from_r(column: dict[str, Any]) -> Column:
    (kind,), values = column["kind"], column["values"]
    if kind == "factor":
        codes = np.nan_to_num(values).astype(int) - 1
        return Factor(codes, tuple(column["levels"]), bool(column["ordered"][0]))
    if kind in ("date", "time"):
        return Dates(values, kind == "time")
    return Logical(values) if kind == "logical" else values


def _first_difference(name: str, ours: Sequence[Any], theirs: Sequence[Any], at: Locate) -> Check:
    """Of two lists, in which each place has a description."""
    for place in range(max(len(ours), len(theirs))):
        python, r = (str(x[place]) if place < len(x) else "nothing" for x in (ours, theirs))
        if python != r:
            return replace(identical(name, python, r), where=at(place))
    return replace(identical(name, "", ""), count=len(ours))


def _spelt_out(node: Node) -> str:
    match node:
        case Call(function, arguments):
            return f"{function} {len(arguments)}"
        case Number(number):
            return f"{number:.12g}".replace("inf", "Inf")
        case Name(text) | Text(text):
            return text
    return deparse(node)


def _expression_check(problem: Problem, theirs: list[list[str]]) -> Check:
    parts = [(text, x) for text in written_expressions(problem) for x in walk(parse(text))]
    return _first_difference(
        "formula and conditions as parsed",
        [_spelt_out(node) for _, node in parts],
        [part for expression in theirs for part in expression],
        lambda place: parts[min(place, len(parts) - 1)][0],
    )


def _use_of_row(patients: int) -> str:
    return {0: "left out", 1: "kept"}.get(patients, f"{patients} patients")


def _row_checks(
    role: str, source: Table, kept: Table, counts: TrialCounts | TargetCounts, theirs: Answer
) -> Iterator[Check]:
    if isinstance(kept, PatientTable):
        yield from _patient_checks(role, kept, theirs)
        return
    read = identical(f"{role}: rows read", str(len(source)), f"{theirs['read'][0]:.0f}")
    yield replace(read, where="" if read.passed else source.name)
    # A row of grouped counts is kept once for each of its patients.
    ours = np.bincount(source.row_numbers.searchsorted(kept.row_numbers), minlength=len(source))
    by_r = np.bincount(theirs["rows"].astype(int) - 1, minlength=len(source))

    def check(step: str, differs: Array, column: str = "") -> Check:
        row, name = int(differs.argmax()), f"{role}: {step}"
        if not differs.any():
            return replace(identical(name, "", ""), count=len(source))
        found = identical(name, _use_of_row(ours[row]), _use_of_row(by_r[row]))
        return replace(found, count=len(source), where=source.locate(row) + column)

    if theirs["in_subset"] is not None:
        is_outside = ~np.isin(np.arange(len(source)) + 1, theirs["in_subset"])
        is_as_many = theirs["counts"]["outside_subset"][0] == counts.outside_subset
        yield check("subset", (ours > 0) & is_outside if is_as_many else ours != by_r)
    lacking = {name: count[0] for name, count in dict(theirs["counts"]["missing"]).items()}
    names = (x for x in lacking | counts.missing if lacking.get(x) != counts.missing.get(x))
    yield check("complete rows", ours != by_r, next((f", column {x!r}" for x in names), ""))


def _patient_checks(role: str, kept: PatientTable, theirs: Answer) -> Iterator[Check]:
    if role == "trial":
        ours, by_r = kept.identifiers.tolist(), theirs["identifiers"]
        yield _first_difference("trial: population", ours, by_r, lambda at: f"patient {at + 1}")
    python, r = (
        [_use_of_row(count) for count in np.bincount(rows, minlength=len(kept.identifiers))]
        for rows in (kept.patient, theirs["rows"].astype(int) - 1)
    )
    yield _first_difference(
        f"{role}: complete rows", python, r, lambda at: f"patient {kept.identifiers[at]!r}"
    )


def _missing_outcome_checks(problem: Problem, theirs: Answer) -> Iterator[Check]:
    trial, missing = problem.trial, problem.trial.missing
    assert missing
    visits = [*missing.visits, f"analysed: {missing.visits[missing.at]}"]
    by_r = [*theirs["visits"], f"analysed: {theirs['visits'][int(theirs['at'][0]) - 1]}"]
    yield _first_difference("trial: visits", visits, by_r, lambda at: f"visit {at + 1}")
    columns = {"observed": (1.0 * missing.is_observed, theirs["is_observed"])}
    if has_measures(problem):
        columns["outcome"] = (measures_of(trial), theirs["measures"])
    ours, others = (
        {
            f"{name} at {visit}": pair[side][:, at]
            for name, pair in columns.items()
            for at, visit in enumerate(missing.visits)
        }
        for side in (0, 1)
    )
    yield _cell_check("trial: outcomes at each visit", ours, others, trial.table.locate)
    python, r = (
        [
            f"{x} from visit {start:.0f}, {'imputed' if y else 'observed'}"
            for x, start, y in zip(*side, strict=True)
        ]
        for side in (
            (missing.strategy, missing.start + 1, missing.is_imputed),
            (theirs["strategy"], theirs["start"], theirs["is_imputed"]),
        )
    )
    yield _first_difference("trial: strategies", python, r, trial.table.locate)


def _cells(column: Column, as_labels: bool) -> Array:
    """With None or NaN for a missing value."""
    if as_labels:
        factor = as_factor(column)
        labels = [None if level == ABSENT else level for level in factor.levels]
        return np.array([*labels, None], dtype=object)[factor.codes]
    return column.days * DAY if isinstance(column, Dates) else raw(column).astype(float)


def _differing_cells(ours: Column, theirs: Column) -> tuple[Array, Array, Array]:
    as_labels = isinstance(ours, Factor) or isinstance(theirs, Factor)
    python, r = _cells(ours, as_labels), _cells(theirs, as_labels)
    if as_labels:
        return python != r, python, r
    floor = tolerances()["exact"]["reading"] * np.nanmax(np.abs(r), initial=0)
    return ~np.isclose(python, r, 0, floor, equal_nan=True), python, r


def _cell_check(name: str, ours: Columns, theirs: Columns, locate: Locate) -> Check:
    """It names the first row that differs, and the first column in that row."""
    found = {column: _differing_cells(ours[column], theirs[column]) for column in ours}
    firsts = {column: int(x[0].argmax()) for column, x in found.items() if x[0].any()}
    count = sum(len(x[0]) for x in found.values())
    reason = tolerances()["exact"]["reading_reason"]
    if not firsts:
        return replace(identical(name, "", ""), count=count, reason=reason)
    column = min(firsts, key=firsts.__getitem__)
    cells = (side[firsts[column]] for side in found[column][1:])
    shown = (
        "missing" if pd.isna(x) else repr(x if isinstance(x, str) else float(x)) for x in cells
    )
    where = f"{locate(firsts[column])}, column {column!r}"
    return replace(identical(name, *shown), count=count, reason=reason, where=where)


def _type_of(column: Column, with_levels: bool) -> str:
    if not isinstance(column, Factor):
        return {Logical: "logical", Dates: "dates"}.get(type(column), "numbers")
    kind = "ordered labels" if column.ordered and with_levels else "labels"
    return f"{kind} {list(column.used_levels())}" if with_levels else kind


def _column_checks(role: str, ours: Columns, theirs: Answer, table: Table) -> Iterator[Check]:
    by_r = {name: _column_from_r(column) for name, column in dict(theirs["columns"]).items()}
    name = f"{role}: columns, types and levels"
    if ours.keys() != by_r.keys():
        yield _first_difference(name, sorted(ours), sorted(by_r), lambda _: table.name)
    elif ours:
        yield _cell_check(f"{role}: values", ours, by_r, table.locate)
        # A column that the formula only tests has a label for its missing values in Python alone.
        typed = [x for x in ours if ABSENT not in getattr(ours[x], "levels", ())]
        python, r = ([_type_of(side[x], role == "trial") for x in typed] for side in (ours, by_r))
        yield _first_difference(name, python, r, lambda at: f"column {typed[at]!r} of {table.name}")


def _outcome_checks(trial: Trial, theirs: Answer) -> Iterator[Check]:
    table, pairs = trial.table, list(zip(trial.outcomes, theirs["outcomes"], strict=True))
    python, r = (
        ["observed" if x else "missing" for x in np.isin(np.arange(len(table)), fitted)]
        for fitted in (trial.fitted, theirs["fitted"] - 1)
    )
    yield _first_difference("trial: missing outcomes", python, r, table.locate)
    as_coded = trial.endpoint.r_counterpart().as_coded
    yield _first_difference(
        "trial: family and event",
        [f"{x.family.name} {as_coded(x)[0]}".strip() for x, _ in pairs],
        [f"{x['family'][0]} {x['event'][0]}".strip() for _, x in pairs],
        lambda at: f"the outcome {trial.outcomes[at].name!r}",
    )
    ours, by_r = dict[str, Array](), dict[str, Array]()
    for outcome, coded in pairs:
        ours |= (parts := as_coded(outcome)[1])
        by_r |= dict(zip(parts, coded["y"].T, strict=True))
    yield _cell_check("trial: outcomes", ours, by_r, lambda row: table.locate(trial.fitted[row]))


def _trial_checks(trial: Trial, treatment: str, theirs: Answer) -> Iterator[Check]:
    table, roles = trial.table, ("the reference arm", "an active arm")
    yield from _row_checks("trial", trial.source, table, trial.counts, theirs)
    if trial.studies:
        python = np.array(trial.studies.levels)[trial.studies.codes].tolist()
        yield _first_difference("trial: studies", python, theirs["study"], table.locate)
    yield _first_difference(
        "trial: arms", list(trial.counts.arms), theirs["arms"], lambda at: roles[at > 0]
    )
    names = [*filter(None, [treatment]), *trial.covariates, *trial.formula.offset_columns]
    yield from _column_checks("trial", {x: trial.columns[x] for x in names}, theirs, table)
    yield from _outcome_checks(trial, theirs)
    groups = {"cluster": trial.clusters.codes if trial.clusters else None, "strata": trial.strata}
    for name, codes in groups.items():
        if codes is not None or theirs[name] is not None:
            python, r = (
                [] if x is None else [f"group {number + 1}" for number in pd.factorize(x)[0]]
                for x in (codes, theirs[name])
            )
            yield _first_difference(f"trial: {name}", python, r, table.locate)


def _target_checks(target: Target, problem: Problem, theirs: Answer) -> Iterator[Check]:
    table, given = target.table, problem.first_stage.given
    source = target.source if target.trial_rows is None else problem.trial.source
    yield from _row_checks("target", source, table, target.counts, theirs)
    yield from _column_checks("target", target.columns, theirs, table)
    if problem.trial.formula.offsets:
        offsets = (str(bool(x)) for x in (target.has_offset, theirs["has_offset"][0]))
        yield identical("target: has the offset", *offsets)
    if name := given.target_weights:
        ours = np.ones(len(target)) if target.weights is None else target.weights
        yield _cell_check("target: weights", {name: ours}, {name: theirs["weights"]}, table.locate)
    if name := given.by:
        labels = tuple(str(x.label) for x in target.groups)
        by_r = _column_from_r(theirs["subgroup"])
        groups = {name: Factor(target.group_numbers, labels)}, {name: by_r}
        yield _cell_check("target: subgroups", *groups, table.locate)


def _patients_check(problem: Problem, theirs: Answer) -> Check:
    assert problem.comparison
    ours = problem.comparison.patients
    # A file with one arm need not name it.
    only = next(iter(theirs.values())) if len(theirs) == 1 else np.empty((0, 2))
    by_r = [theirs.get(arm, only) for arm in ours]
    return exact("comparator: patients", np.vstack(list(ours.values())), np.vstack(by_r), "reading")


def _all_checks(problem: Problem, prepared: Answer) -> Iterator[Check]:
    if "error" in prepared:
        yield replace(identical("preparation in R", "done", "stopped"), where=prepared["error"])
        return
    yield _expression_check(problem, prepared["expressions"])
    yield from _trial_checks(problem.trial, problem.first_stage.given.treatment, prepared["index"])
    if problem.trial.missing:
        yield from _missing_outcome_checks(problem, prepared["index"]["missing"])
    yield from _target_checks(
        problem.measured_target or problem.target, problem, prepared["target"]
    )
    if prepared["patients"]:
        yield _patients_check(problem, prepared["patients"])


def data_checks(problem: Problem, prepared: Answer) -> list[Check]:
    """They end at the first that fails, since each step depends on those before it."""
    checks = []
    for check in _all_checks(problem, prepared):
        checks.append(check)
        if not check.passed:
            break
    return staged("Data", checks)


def given_raw(problem: Problem, prepared: Answer) -> dict[str, str]:
    """By name, the user's tables that R did not open itself, each with the reason."""
    tables = source_tables(problem)
    is_simulated = isinstance(problem.target.counts, SimulatedCounts)
    return {
        tables[role].name: str(reason)
        for role, reason in dict(prepared["given_raw"]).items()
        if not (role == "target" and is_simulated)
    }
