"""Notes in a record where its inputs are, and finds them again."""

import contextlib
import datetime
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from pymim.errors import InputError
from pymim.estimators.base import Estimation
from pymim.estimators.bayesian import posterior_of
from pymim.models.model_check import ModelCheck
from pymim.models.sampling.posterior import draws_frame
from pymim.populations.labels import label_sources
from pymim.populations.patients import endpoints_in
from pymim.populations.visits import visit_number_columns
from pymim.problem import Problem
from pymim.reading.cells import cell_text
from pymim.reading.content import file_hash
from pymim.reading.date_cells import seconds_of
from pymim.reading.expressions.syntax import columns_in, parse
from pymim.reading.files import open_table
from pymim.reading.table import column_name
from pymim.reading.time_units import names_unit
from pymim.report.layout import COPIES
from pymim.report.record import Record
from pymim.specification import as_label

_PATIENT_ROWS = ("index", "subjects", "target")


def _storable(column: pd.Series) -> pd.Series:
    """Parquet keeps only text categories, and one type a column."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.rename_categories(as_label)
    if pd.api.types.is_object_dtype(column):
        present = column.dropna()
        if len(present) and all(isinstance(cell, datetime.date) for cell in present):
            return pd.to_datetime(column, utc=True)
        if len(present) and all(isinstance(cell, datetime.time) for cell in present):
            return column.map(seconds_of, na_action="ignore").astype(float)
        inferred = column.convert_dtypes()
        if pd.api.types.is_object_dtype(inferred):
            return column.map(cell_text, na_action="ignore").astype("string")
        return inferred
    return column


def _frame_to_keep(problem: Problem, checks: Iterable[ModelCheck], role: str) -> pd.DataFrame:
    """Of patient rows, only the columns that the analysis read, or that a check speaks of."""
    spec, table, patients = problem.spec, problem.tables[role], problem.trial.counts.patients
    if role in _PATIENT_ROWS:  # with the rows that a subset left out
        table = open_table(getattr(problem.inputs, role), role, spec, ())
    frame = table.frame.rename(columns=column_name)
    if role in _PATIENT_ROWS:
        texts = (spec.subset, spec.target_subset, spec.subjects_subset, spec.dropout)
        conditions = [parse(text) for text in texts if text]
        used: set[str | None] = {*problem.trial.columns, *endpoints_in(table)}
        used.update([spec.by, spec.cluster, spec.target_weights, *spec.strata, *spec.subgroups])
        used.update([spec.study_id, *dict(spec.labels), *label_sources(list(used))])
        if problem.trial.missing:
            used.update([spec.id_column, spec.visit, "DTYPE"])
            used.update(visit_number_columns(spec.visit) if spec.visit else ())
        used.update(name for name in table.names if names_unit(name))
        used.update([*(check.column for check in checks), patients.column if patients else None])
        used.update(name for node in conditions for name in columns_in(node))
        used = {table.header(name) for name in used if name}
        dotted = role == "index" and "." in columns_in(parse(spec.formula))
        if not dotted:
            frame = frame[[name for name in frame if name in used] or frame.columns[:1]]
    return pd.DataFrame({name: _storable(frame[name]) for name in frame}).reset_index(drop=True)


def record_inputs(
    result: Estimation, record: Record, folder: Path, staging: Path
) -> dict[str, dict[str, Any]]:
    """Inputs that were frames are copied into the folder, so that the analysis can be rerun."""
    tables = result.problem.tables
    frames = {
        role: _frame_to_keep(result.problem, record.checks, role)
        for role, table in tables.items()
        if table.path is None
    }
    if record.settings.sampler == "given":
        frames["draws"] = draws_frame(result.problem.first_stage, posterior_of(result))
    files = {role: (table.path, table.sha256) for role, table in tables.items() if table.path}
    for role, frame in frames.items():
        frame.to_parquet(staging / COPIES[role])
        files[role] = (folder.resolve() / COPIES[role], file_hash(staging / COPIES[role]))
    inputs = {}
    for role, (path, sha256) in files.items():
        inputs[role] = {"path": str(path), "sha256": sha256}
        with contextlib.suppress(ValueError):  # on another drive, there is no relative path
            inputs[role]["relative_path"] = Path(os.path.relpath(path, folder.resolve())).as_posix()
    return inputs


def find_input(role: str, noted: dict[str, Any], folder: Path) -> Path:
    """Where it was beside the record comes first: the two may have been moved or copied
    together."""
    places = [folder / noted[key] for key in ("relative_path", "path") if noted.get(key)]
    for place in places:
        if place.is_file():
            return place
    if not places:
        raise InputError(
            f"The record's {role} was a frame in memory. Make records with result.save(), which "
            "keeps a copy."
        )
    raise InputError(
        f"The record's {role} file is not at {os.path.normpath(places[0])}. Put it back there."
    )
