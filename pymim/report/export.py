"""Hands a result to R and to spreadsheets."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from pymim.bridge.script import r_script
from pymim.errors import InputError, opt
from pymim.estimators.base import Estimation
from pymim.estimators.bayesian import posterior_of, syntheses_of
from pymim.models.sampling.posterior import draws_frame
from pymim.report.draws import indirect_draws_frame, population_frame
from pymim.report.effects import estimated_effects
from pymim.report.formats import write_csv, write_rds
from pymim.report.record import Record
from pymim.specification import check_choice
from pymim.support.atomic import check_free, whole_file
from pymim.support.display import Folder
from pymim.support.serialization import to_json

_TABLES = (
    "effects",
    "means",
    "curves",
    "distribution",
    "league",
    "draws",
    "syntheses",
    "curve-draws",
    "indirect-draws",
    "population",
)
_SCRIPTS = ("script", "qc")
_MOST_RDS_ROWS = 30_000_000


def _frames(result: Estimation, record: Record, what: str) -> Iterator[pd.DataFrame]:
    if what == "syntheses":
        for number, dataset in enumerate(syntheses_of(result), 1):
            dataset.insert(0, ".synthesis", number)
            yield dataset
    elif what == "effects":
        # The trial's own effects come first, as they always have.
        rows = estimated_effects(record.effects, record.indirect, record.comparator)
        rows.sort(key=lambda pair: pair[0] == "indirect")
        codes = ", ".join(dict.fromkeys(warning.code for warning in record.warnings))
        yield pd.DataFrame([x.to_dict() | {"kind": kind, "warnings": codes} for kind, x in rows])
    elif what == "draws":
        yield draws_frame(result.problem.first_stage, posterior_of(result))
    elif what == "curve-draws":
        yield result.problem.trial.endpoint.curve_draws(result)
    elif what == "indirect-draws":
        yield indirect_draws_frame(result)
    elif what == "population":
        yield population_frame(result.problem.target)
    elif what == "league":
        if not record.league:
            raise InputError(f"A league table needs {opt.network} or {opt.study_id}.")
        yield pd.DataFrame(to_json(record.league))
    elif what == "means":
        yield pd.DataFrame(to_json(record.means))
    else:
        yield pd.DataFrame(to_json(record.sections.table(what)))


def export(
    result: Estimation,
    record: Record,
    what: str,
    destination: Folder,
    overwrite: bool,
    moved_to: Path | None = None,
) -> None:
    """`moved_to` is the folder that the file will be in, if it is written somewhere else first."""
    check_choice("export", what, (*_TABLES, *_SCRIPTS))
    path = Path(destination).expanduser()
    endings = (".r",) if what in _SCRIPTS else (".csv", ".rds")
    if path.suffix.lower() not in endings:
        raise InputError(
            f"The name {path.name!r} must end in {'.R' if what in _SCRIPTS else '.csv or .rds'}. "
            "Change it."
        )
    if what in _SCRIPTS and record.network:
        raise InputError("Several studies have no R script. Check them with `pymim compare`.")
    check_free(path.parent, (path.name,), overwrite)
    with whole_file(path) as temporary:
        if what == "script":
            temporary.write_text(r_script(result), encoding="utf-8")
        elif what == "qc":
            from pymim.bridge.qc.script import qc_script

            temporary.write_text(qc_script(result, moved_to or path.parent), encoding="utf-8")
        elif path.suffix.lower() == ".csv":
            write_csv(_frames(result, record, what), temporary)
        elif (
            what == "syntheses"
            and len(syntheses_of(result)) * len(syntheses_of(result)[0]) > _MOST_RDS_ROWS
        ):
            raise InputError(
                f"The syntheses have over {_MOST_RDS_ROWS:,} rows, too many for RDS. Write CSV, or "
                "lower M."
            )
        else:
            write_rds(pd.concat(_frames(result, record, what)), temporary)
