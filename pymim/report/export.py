"""Hands a result to R and to spreadsheets."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

import pandas as pd

from pymim.errors import InputError
from pymim.report.effect_rows import estimated_rows
from pymim.report.r_script import r_script
from pymim.report.writers import write_csv, write_rds
from pymim.results.findings import Findings
from pymim.specification import check_choice
from pymim.support.atomic import check_free, whole_file
from pymim.support.display import Folder

_TABLES = ("effects", "means", "curves", "draws", "syntheses")
_MOST_RDS_ROWS = 30_000_000


def _frames(result: Findings, what: str) -> Iterator[pd.DataFrame]:
    if what == "syntheses":
        for number, dataset in enumerate(result.syntheses, 1):
            dataset.insert(0, ".synthesis", number)
            yield dataset
    elif what == "effects":
        # The trial's own effects come first, as they always have.
        rows = sorted(estimated_rows(result.to_dict()), key=lambda pair: pair[0] == "indirect")
        codes = ", ".join(dict.fromkeys(warning.code for warning in result.warnings))
        yield pd.DataFrame([row | {"kind": kind, "warnings": codes} for kind, row in rows])
    elif what == "means":
        yield pd.DataFrame(list(map(asdict, result.means)))
    else:
        yield result.draws if what == "draws" else result.curves


def export(result: Findings, what: str, destination: Folder, overwrite: bool) -> None:
    check_choice("export", what, (*_TABLES, "script"))
    path = Path(destination).expanduser()
    endings = (".r",) if what == "script" else (".csv", ".rds")
    if path.suffix.lower() not in endings:
        raise InputError(
            f"The name {path.name!r} must end in {'.R' if what == 'script' else '.csv or .rds'}. "
            "Change it."
        )
    check_free(path.parent, (path.name,), overwrite)
    with whole_file(path) as temporary:
        if what == "script":
            temporary.write_text(r_script(result), encoding="utf-8")
        elif path.suffix.lower() == ".csv":
            write_csv(_frames(result, what), temporary)
        elif (
            what == "syntheses"
            and len(result.syntheses) * len(result.syntheses[0]) > _MOST_RDS_ROWS
        ):
            raise InputError(
                f"The syntheses have over {_MOST_RDS_ROWS:,} rows, too many for RDS. Write CSV, or "
                "lower M."
            )
        else:
            write_rds(pd.concat(_frames(result, what)), temporary)
