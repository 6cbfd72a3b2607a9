"""Patients from a published Kaplan–Meier figure."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymim.api.whole_analysis import announce
from pymim.errors import InputError, Notice
from pymim.published.curves.digitized import Reconstruction, read_digitized
from pymim.reading.files import Source
from pymim.specification import specify
from pymim.support.atomic import check_free, write_whole

_PICTURES = (".png", ".pdf", ".svg")


def reconstruct_quietly(
    curve: Source, at_risk: Source, events: Mapping[Any, Any] | None = None, **reading: Any
) -> tuple[Reconstruction, list[Notice]]:
    if events is not None and not isinstance(events, Mapping):
        raise InputError("Give `events` as a dict from an arm to its total, such as {'B': 134}.")
    notices: list[Notice] = []
    return read_digitized(curve, at_risk, specify("", "", **reading), notices, events), notices


def patients_frame(reconstruction: Reconstruction) -> pd.DataFrame:
    arms = reconstruction.arms
    times, events = np.vstack(list(arms.values())).T
    labels = [label for label, y in arms.items() for _ in y]
    frame = pd.DataFrame({"arm": labels, "time": times, "event": events.astype(int)})
    return frame.assign(time_unit=reconstruction.unit) if reconstruction.unit else frame


def check_plot(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in _PICTURES:
        raise InputError(f"The plot cannot be {path.name!r}. End its name in .png, .pdf or .svg.")
    check_free(path.parent, (path.name,), overwrite)


def save_overlay(reconstruction: Reconstruction, path: Path) -> None:
    from pymim.report.figures import rendered
    from pymim.report.reconstruction_plot import overlay

    write_whole(path, rendered(overlay(reconstruction), path.suffix[1:].lower(), dpi=150))


def reconstruct(
    curve: Source,
    at_risk: Source,
    *,
    events: Mapping[str, int] | None = None,
    plot: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    at_risk_counted: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Patients whose Kaplan–Meier curve is a digitized one: columns `arm`, `time` and `event`.

    `curve` has arm, time and survival, or is as a digitizer saved it. `at_risk` has arm, time and
    n_risk, or a column for each time or each arm. Each is a path or a frame. `events` has published
    totals by arm. `plot` is a .png, .pdf or .svg file for the overlay, which is replaced only with
    `overwrite`. `at_risk_counted` is "before" or "after" the events of a scan at the same time.
    """
    picture = None if plot is None else Path(plot).expanduser()
    if picture:
        check_plot(picture, overwrite)
    found, notices = reconstruct_quietly(
        curve, at_risk, events, at_risk_counted=at_risk_counted, decimal=decimal, encoding=encoding
    )
    if picture:
        save_overlay(found, picture)
    announce(notices)
    return patients_frame(found)
