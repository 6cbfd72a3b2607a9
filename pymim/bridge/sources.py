"""Asks R to prepare the data itself, from the user's files and the options as they were given."""

import codecs
import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from pymim.bridge.engine import Answer
from pymim.bridge.session import call_r
from pymim.errors import RError, RProcessError
from pymim.imputation.continuous import ContinuousImputations
from pymim.populations.patients import endpoints_in
from pymim.populations.visits import visit_number_columns
from pymim.problem import Problem
from pymim.reading.cells import cell_text
from pymim.reading.date_cells import as_dates, seconds_of, stamp_seconds
from pymim.reading.expressions.syntax import columns_in, parse
from pymim.reading.table import Table, column_name, selecting
from pymim.reading.value_labels import Durations, Meaning, Moments, Unreadable, ValueLabels
from pymim.specification import as_label
from pymim.stages.impute import impute

_OPTIONS = (
    "formula", "treatment", "balance", "subset", "target_subset", "missing", "na_values",
    "reference", "event", "family", "cluster", "strata", "target_weights", "by",
    "subjects_subset", "visit", "at", "responder", "dropout", "levels", "better",
    "target_arm", "study_id",
)  # fmt: skip


def source_tables(problem: Problem) -> dict[str, Table]:
    """The tables of patients, by role, before any row was left out."""
    target, tables = problem.measured_target or problem.target, {"index": problem.trial.source}
    tables |= problem.trial.other_sources
    if target.trial_rows is None:
        tables["target"] = target.source
    if "comparator_data" in problem.tables and not problem.spec.is_network:
        tables["comparator_data"] = problem.tables["comparator_data"]
    return tables


def written_expressions(problem: Problem) -> list[str]:
    given = problem.first_stage.given
    texts = (given.formula, (given.balance or "").lstrip("~ "), given.subset, given.target_subset)
    further = (given.subjects_subset, given.responder, given.dropout)
    return [text for text in (*texts, *further) if text]


def r_encoding(name: str) -> str:
    """As iconv spells it."""
    known = codecs.lookup(name).name.upper().removesuffix("-SIG").replace("ISO8859", "ISO-8859")
    return re.sub("-([LB]E)$", r"\1", known)


def _texts(cells: pd.Series, kind: str = "text") -> dict[str, Any]:
    codes, levels = pd.factorize(cells)
    return {"kind": kind, "values": np.where(codes < 0, np.nan, codes + 1), "levels": tuple(levels)}


def _stored_values(cells: pd.Series) -> dict[str, Any]:
    kind = cells.dtype
    if isinstance(kind, pd.CategoricalDtype):
        return {
            "kind": "factor",
            "values": cells.cat.codes.to_numpy() + 1,
            "levels": tuple(map(as_label, kind.categories)),
            "ordered": bool(kind.ordered),
        }
    if kind.kind in "iu" and (cells.abs() >= 1e15).any():  # identifiers, too long for a double
        return _texts(cells.astype("string"))
    if kind.kind in "biuf":
        values = cells.to_numpy(dtype=float, na_value=np.nan)
        return {"kind": "logical" if kind.kind == "b" else "numeric", "values": values}
    present = cells.dropna()
    if kind.kind == "M":
        seconds = stamp_seconds(cells)
    elif len(present) and all(isinstance(x, datetime.date | datetime.time) for x in present):
        seconds = cells.map(seconds_of, na_action="ignore").to_numpy(dtype=float, na_value=np.nan)
        if isinstance(present.iloc[0], datetime.time):
            return {"kind": "numeric", "values": seconds}
    else:
        return _texts(cells.astype(object).map(cell_text, na_action="ignore"))
    dates = as_dates(seconds)
    return {"kind": "time" if dates.timed else "date", "values": dates.values}


def _stored_column(cells: pd.Series, meaning: Meaning | None) -> dict[str, Any]:
    column = _stored_values(cells)
    match meaning:
        case Moments(timed):
            column["kind"] = "time" if timed else "date"
        case Durations(unit):
            column |= {"kind": "difftime", "units": unit}
        case ValueLabels(labels):
            code_type = str if column["kind"] == "text" else int | float
            usable = {code: x for code, x in labels.items() if isinstance(code, code_type)}
            codes = tuple(usable) if code_type is str else np.array(list(usable), dtype=float)
            column |= {"codes": codes, "labels": tuple(usable.values())} if usable else {}
    return column


def _raw_source(problem: Problem, role: str, table: Table) -> dict[str, Any]:
    """Every row of the columns that the options mention, with nothing recoded."""
    given, patients = problem.first_stage.given, problem.trial.counts.patients
    names = [given.treatment, given.cluster, given.by, given.target_weights, *given.strata]
    names.append(given.study_id)
    if problem.trial.missing:
        names += [given.id_column, given.visit, *endpoints_in(table)]
        names += visit_number_columns(given.visit) if given.visit else ()
    is_named = selecting(
        [*names, patients.column if patients else None], written_expressions(problem)
    )
    takes_all = role in ("comparator_data", "intercurrent") or "." in columns_in(
        parse(given.formula)
    )
    columns, mixed = {}, []
    for at, name in enumerate(map(column_name, table.frame.columns)):
        cells, meaning = table.frame.iloc[:, at], table.meaning(name)
        if name and (takes_all or is_named(name)) and not isinstance(meaning, Unreadable):
            columns[name] = _stored_column(cells, meaning)
            if cells.dtype == object and not all(isinstance(x, str) for x in cells.dropna()):
                mixed.append(name.lower())
    return {
        "format": "given",
        "columns": columns,
        "rows": len(table),
        "untyped": table.conventions.as_written,
        "mixed": tuple(mixed),
    }


def _file_source(table: Table) -> dict[str, Any]:
    storage = table.storage
    encoding = storage.encoding and r_encoding(storage.encoding)
    return vars(storage) | {"path": str(table.path), "encoding": encoding, "mixed": ()}


def _decimal_marks(table: Table) -> tuple[str, ...]:
    if stated := table.conventions.decimal:
        return (stated,)
    return (",", ".") if table.conventions.likely_decimal == "," else (".", ",")


def source_of(problem: Problem, role: str, table: Table, as_raw: bool = False) -> dict[str, Any]:
    is_raw = as_raw or table.storage.obstacle
    source = _raw_source(problem, role, table) if is_raw else _file_source(table)
    return source | {"decimal_marks": _decimal_marks(table)}


def has_measures(problem: Problem) -> bool:
    """Whether a continuous measure is imputed."""
    first_stage = problem.first_stage
    return problem.spec.imputes_outcomes and isinstance(impute(first_stage), ContinuousImputations)


def ask_r_to_prepare(problem: Problem) -> Answer:
    """Its `given_raw` has, for each table that R did not open itself, the reason. If R stopped,
    `error` has its message."""
    given, patients = problem.first_stage.given, problem.trial.counts.patients
    tables = source_tables(problem)
    raw = {role: x.storage.obstacle for role, x in tables.items() if x.storage.obstacle}
    options = {name: getattr(given, name) for name in _OPTIONS} | {
        "outcomes": len(problem.trial.outcomes),
        "unmeasured": problem.measured_target and given.unmeasured[0][0],
        "patient": patients and patients.column,
        "id": given.id_column,
        "target_study": None if given.study_id is None else problem.spec.target_study,
        "per_unit_exposure": problem.spec.is_network and not problem.target.has_offset,
        "missing_outcomes": given.missing_outcomes or "omit",
        "has_measures": has_measures(problem),
        "endpoint_columns": tuple(endpoints_in(problem.trial.source))
        if problem.trial.missing
        else (),
    }
    request = {
        "options": {name: None if value == () else value for name, value in options.items()},
        "expressions": written_expressions(problem),
    }
    while True:
        sources = {role: source_of(problem, role, x, role in raw) for role, x in tables.items()}
        try:
            answer = call_r("prepare", request | {"sources": sources})[0]
        except RProcessError:
            raise
        except RError as error:
            return {"error": str(error), "given_raw": raw}
        unread = {
            role: " ".join(x[0].split())[:200] for role, x in answer.get("unread", {}).items()
        }
        if not unread:
            return answer | {"given_raw": raw}
        if repeated := unread.keys() & raw.keys():
            return {"error": unread[repeated.pop()], "given_raw": raw}
        raw |= {role: f"R's reader stopped ({cause})" for role, cause in unread.items()}
