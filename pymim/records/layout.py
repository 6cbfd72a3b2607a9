"""The files of an analysis folder."""

from pymim.options import TABLES

RECORD = "record.json"
# What --export can add, and what each file holds.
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
ANALYSIS_FILES = (
    RECORD,
    "report.html",
    "comparison.json",
    "effects.csv",
    "means.csv",
    "curves.csv",
    *EXPORTS,
    *COPIES.values(),
)
