"""Comparisons in which R starts from untidy files, and works out every figure of the result."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from pymim.api.compare import compare_quietly
from pymim.bridge.checks import Check
from pymim.evidence.dossier.validation import SEED, Context, Evidence, Validation, holds
from pymim.evidence.studies.study_files import MISSING_CODE, write_study

Analyses = dict[str, dict[str, Any]]
_RESPONSE = "RESP ~ ARM * AGE + log(CRP) + REGION + DIABFL"


def _files(folder: Path) -> Analyses:
    """Subsets, missing values, weights and subgroups, from CSV, SAS transport and RDS files."""
    options = {
        "formula": _RESPONSE,
        "subset": "AGE >= 55 & ECOG < 2 | RANDDT > '2022-09-01'",
        "target_subset": "AGE >= 60",
        "target_weights": "WEIGHT",
        "by": "SEX",
    }
    files = {x: (folder / f"trial.{x}", folder / f"registry.{x}") for x in ("csv", "xpt", "rds")}
    return {name: options | {"index": x, "target": y} for name, (x, y) in files.items()} | {
        "rates": {
            "formula": "FLARES ~ ARM + AGE + offset(log(YEARS))",
            "family": "poisson",
            "target": folder / "registry.csv",
        }
    }


def _own_target(folder: Path) -> Analyses:
    """A trial that is its own target, with missing outcomes, clusters, and events coded 1 and 2."""
    bootstrap = {"method": "bootstrap", "resamples": 100, "conf_level": 0.8}
    return {
        "response": {"formula": _RESPONSE, "cluster": "SITE", "by": "DIABFL", "null": 0.1},
        "bootstrap": {"formula": "RESP ~ ARM * AGE", "scale": "rd", "by": "SEX"} | bootstrap,
        "survival": {"formula": "Surv(MONTHS, STATUS) ~ ARM + AGE", "family": "weibull"},
    }


def _published(folder: Path) -> Analyses:
    """A published baseline table and published results, by arm."""
    table = {"target_summary": folder / "baseline.csv", "marginals": {"CRP": "lognormal"}}
    return {
        "response": table
        | {"formula": "RESP ~ ARM * (AGE + CRP) + SEX", "comparator_arms": folder / "response.csv"},
        "survival": table
        | {
            "formula": "Surv(MONTHS, STATUS) ~ ARM + AGE + CRP",
            "comparator_arms": folder / "deaths.csv",
            "method": "maic",
            "horizon": 18,
        },
    }


def _compare(analyses: Callable[[Path], Analyses], context: Context) -> Evidence:
    checks: list[Check] = []
    with tempfile.TemporaryDirectory() as scratch:
        write_study(Path(scratch), SEED)
        shared: dict[str, Any] = {
            "index": Path(scratch, "trial.csv"),
            "treatment": "ARM",
            "reference": "Usual",
        }
        shared |= {"na_values": MISSING_CODE, "method": "delta", "seed": SEED}
        for name, options in analyses(Path(scratch)).items():
            comparison = compare_quietly(**shared | options)
            own = [
                *comparison.checks,
                holds("tables that R did not read", comparison.given_raw, []),
            ]
            checks += [replace(check, name=f"{name}: {check.name}") for check in own]
    return Evidence(checks, "live")


VALIDATIONS = [
    Validation(f"r.{name}", partial(_compare, analyses), str(analyses.__doc__)[:-1], needs_r=True)
    for name, analyses in {
        "files": _files,
        "own-target": _own_target,
        "published": _published,
    }.items()
]
