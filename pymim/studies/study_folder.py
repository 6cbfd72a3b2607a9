"""The tables and figures that a finished study leaves in its folder."""

import contextlib
from pathlib import Path
from typing import Any

import pandas as pd

from pymim.errors import InputError
from pymim.report.figures import rendered
from pymim.report.writers import write_csv
from pymim.studies.study_plots import STUDY_PLOTS
from pymim.support.atomic import whole_file, write_whole
from pymim.support.document import json_text

_PRINT_DPI = 300


def save_study(replicates: pd.DataFrame, document: dict[str, Any], folder: Path) -> None:
    tables = {"replicates": replicates, "performance": pd.DataFrame(document["performance"])}
    figures = {"figure2": "ridgelines"}
    if document["equivalence"]:
        tables["equivalence"], figures["agreement"] = (
            pd.DataFrame(document["equivalence"]),
            "agreement",
        )
    for name, table in tables.items():
        with whole_file(folder / f"{name}.csv") as temporary:
            write_csv([table], temporary)
    write_whole(folder / "results.json", json_text(document))
    for name, kind in figures.items():
        with contextlib.suppress(InputError):  # no pair succeeded
            figure = STUDY_PLOTS[kind](replicates)
            for ending in ("png", "pdf"):
                write_whole(folder / f"{name}.{ending}", rendered(figure, ending, _PRINT_DPI))
