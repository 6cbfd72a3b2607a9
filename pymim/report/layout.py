"""The files of an analysis folder, and those that mark a plan's."""

import contextlib
from collections.abc import Iterable
from pathlib import Path

from pymim.errors import InputError, opt
from pymim.options import TABLES

RECORD, QC_SCRIPT = "record.json", "qc.R"
PLAN_RECORD, PLAN_TABLE = "plan.json", "results.csv"
# What `export` can add, and what each file holds.
EXPORTS = {
    "effects.rds": "effects",
    "means.rds": "means",
    "curves.rds": "curves",
    "distribution.rds": "distribution",
    "draws.csv": "draws",
    "draws.rds": "draws",
    "syntheses.csv": "syntheses",
    "syntheses.rds": "syntheses",
    "curve-draws.csv": "curve-draws",
    "indirect-draws.csv": "indirect-draws",
    "population.csv": "population",
    "analysis.R": "script",
    QC_SCRIPT: "qc",
}
ROLES = ("index", *TABLES, "draws")
# Copies of inputs that were given as frames and not as files.
COPIES = {role: f"input-{role}.parquet" for role in ROLES}
_TABLES = ("effects.csv", "means.csv", "curves.csv", "distribution.csv", "league.csv")
ANALYSIS_FILES = (RECORD, "report.html", "comparison.json", *_TABLES, *EXPORTS, *COPIES.values())


def analysis_files(folder: Path, exports: Iterable[str] = ()) -> tuple[str, ...]:
    """Those that saving an analysis there may replace or remove. A qc.R may be the user's own."""
    script, is_ours = folder / QC_SCRIPT, QC_SCRIPT in exports
    with contextlib.suppress(OSError):
        is_ours = is_ours or script.read_bytes().startswith(b"# Written by pymim")
    return tuple(name for name in ANALYSIS_FILES if is_ours or name != QC_SCRIPT)


def holds_plan(folder: Path) -> bool:
    return (folder / PLAN_RECORD).is_file() and (folder / PLAN_TABLE).is_file()


def check_holds_no_plan(folder: Path) -> None:
    if holds_plan(folder):
        raise InputError(
            f"{folder} holds a plan's results, which this analysis's files would be mixed with. "
            f"Choose another {opt.out}."
        )
