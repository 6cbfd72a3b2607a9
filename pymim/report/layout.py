"""The files of an analysis folder, and those that mark a plan's."""

from pathlib import Path

from pymim.errors import InputError, opt
from pymim.options import TABLES

RECORD = "record.json"
PLAN_RECORD, PLAN_TABLE = "plan.json", "results.csv"
# What `export` can add, and what each file holds.
EXPORTS = {
    "effects.rds": "effects",
    "means.rds": "means",
    "curves.rds": "curves",
    "draws.csv": "draws",
    "draws.rds": "draws",
    "syntheses.csv": "syntheses",
    "syntheses.rds": "syntheses",
    "analysis.R": "script",
}
ROLES = ("index", *TABLES, "draws")
# Copies of inputs that were given as frames and not as files.
COPIES = {role: f"input-{role}.parquet" for role in ROLES}
_TABLES = ("effects.csv", "means.csv", "curves.csv")
ANALYSIS_FILES = (RECORD, "report.html", "comparison.json", *_TABLES, *EXPORTS, *COPIES.values())


def holds_plan(folder: Path) -> bool:
    return (folder / PLAN_RECORD).is_file() and (folder / PLAN_TABLE).is_file()


def check_holds_no_plan(folder: Path) -> None:
    if holds_plan(folder):
        raise InputError(
            f"{folder} holds a plan's results, which this analysis's files would be mixed with. "
            f"Choose another {opt.out}."
        )
