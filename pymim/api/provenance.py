"""What produced a result: software versions and the hashes of the inputs."""

import functools
import hashlib
import importlib.metadata
import platform
import sys
from typing import Any

import numpy as np

from pymim.populations.dropout import MissingOutcomes, outcome_at_every_visit
from pymim.populations.subjects import PatientTable
from pymim.problem import Problem
from pymim.reading.expressions.values import Columns, Factor, raw, text_factor
from pymim.reading.table import Table
from pymim.report.estimand import target_name
from pymim.version import __version__

_PACKAGES = ("numpy", "scipy", "pandas", "formulaic", "numba", "pymc", "pytensor", "nutpie")


def _version(package: str) -> str:
    """A module that is loaded already is much quicker to ask than its metadata."""
    loaded = getattr(sys.modules.get(package), "__version__", None)
    return loaded or importlib.metadata.version(package)


@functools.cache
def software() -> dict[str, str]:
    blas = np.show_config(mode="dicts")["Build Dependencies"].get("blas", {})
    return {
        "pymim": __version__,
        "python": platform.python_version(),
        **{name: _version(name) for name in _PACKAGES},
        "blas": f"{blas.get('name', 'unknown')} {blas.get('version', '')}".strip(),
        "platform": f"{platform.system()} {platform.machine()}",
    }


def _values_hash(columns: Columns) -> str:
    digest = hashlib.sha256()
    for name, column in columns.items():
        digest.update(repr((name, column.levels if isinstance(column, Factor) else ())).encode())
        digest.update(np.nan_to_num(raw(column).astype("<f8"), nan=np.inf).tobytes())
    return digest.hexdigest()


def _imputation_inputs(table: Table, missing: MissingOutcomes) -> Columns:
    columns: Columns = {"start": missing.start, "strategy": text_factor(missing.strategy.tolist())}
    if isinstance(table, PatientTable) and table.visits:
        return {**columns, **outcome_at_every_visit(table, missing.measured)}
    return {**columns, "imputed": missing.is_imputed}


def describe_provenance(problem: Problem) -> dict[str, Any]:
    """A file has the hash of its bytes. `values` hashes the columns as used, from files or
    frames."""
    inputs = {
        role: {"path": table.path and str(table.path), "sha256": table.sha256}
        for role, table in problem.tables.items()
    }
    values = {
        "index": _values_hash(problem.trial.columns),
        "target": _values_hash(problem.target.columns),
    }
    if (missing := problem.trial.missing) and problem.spec.missing_outcomes != "omit":
        values["missing_outcomes"] = _values_hash(_imputation_inputs(problem.trial.table, missing))
    return {
        "versions": dict(software()),
        "inputs": inputs,
        "values": values,
        "target_name": target_name(problem),
    }
