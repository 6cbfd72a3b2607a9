"""The data frames in an RDS or RData file, and what each column's class means."""

from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from pymim.data.reading import r_objects as r
from pymim.data.reading.formats import choose_table, loaded, table_from_columns
from pymim.data.reading.meanings import Durations, Meaning, Moments, Unreadable, value_labels
from pymim.data.reading.r_objects import RObject
from pymim.data.reading.selection import Selection
from pymim.data.reading.table import Table
from pymim.errors import listing

# Any other class may give the stored numbers another meaning, as integer64 does.
_KNOWN_CLASSES = {
    "logical", "integer", "numeric", "double", "character", "factor", "ordered", "Date", "IDate",
    "POSIXct", "POSIXt", "difftime", "hms", "ITime", "integer64", "haven_labelled",
    "haven_labelled_spss", "labelled", "labelled_spss", "vctrs_vctr", "AsIs", "noquote", "glue",
    "ts", "table", "array", "matrix",
}  # fmt: skip
_TYPES = {r.COMPLEX: "complex numbers", r.RAW: "raw bytes", r.LIST: "lists"}


def _classes(item: RObject) -> list[str]:
    return item.attribute("class") or []


def _is_frame(item: RObject) -> bool:
    return item.kind == r.LIST and "data.frame" in _classes(item)


def _row_count(frame: RObject) -> int:
    names = frame.attribute("row.names")
    if isinstance(names, np.ndarray) and len(names) == 2 and names[0] == r.NA_INTEGER:
        return abs(int(names[1]))  # R's short form of 1 to n
    if names is None and frame.value:
        return len(frame.value[0].expanded().value)
    return len(names if names is not None else ())


def _unreadable(item: RObject, rows: int) -> Unreadable | None:
    if unknown := [name for name in _classes(item) if name not in _KNOWN_CLASSES]:
        return Unreadable(f"values of R's class {listing(unknown)}")
    if item.kind not in (r.LOGICAL, r.INTEGER, r.DOUBLE, r.CHARACTER):
        return Unreadable(_TYPES.get(item.kind, "values that only an R package can read"))
    if len(item.value) != rows:
        return Unreadable("a matrix of several columns")
    return None


def _cells(item: RObject) -> pd.Series:
    classes = _classes(item)
    if item.kind == r.CHARACTER:
        return pd.Series(item.value, dtype="string")
    if "integer64" in classes:
        whole = item.value.view(">i8").astype(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    numbers = item.numbers()
    if "factor" in classes:
        # addNA() makes a level of NA, which R's models name so.
        labels = ["NA" if level is None else level for level in item.attribute("levels")]
        position = {label: at for at, label in enumerate(dict.fromkeys(labels))}
        lookup = np.array([-1, *(position[label] for label in labels)])
        codes = lookup[np.nan_to_num(numbers).astype(int)]
        kind = pd.CategoricalDtype(list(position), "ordered" in classes)
        return pd.Series(pd.Categorical.from_codes(codes, dtype=kind))  # type: ignore[arg-type]
    if item.kind == r.LOGICAL:
        return pd.Series(pd.arrays.BooleanArray(numbers != 0, np.isnan(numbers)))
    return pd.Series(numbers)


def _without_declared_missing(cells: pd.Series, item: RObject) -> pd.Series:
    """SPSS's missing codes, which haven keeps as values with an attribute."""
    if "na_values" in item.attributes:
        cells = cells.mask(cells.isin(_cells(item.attributes["na_values"].expanded())))
    if "na_range" in item.attributes:
        cells = cells.mask(cells.between(*_cells(item.attributes["na_range"].expanded())))
    return cells


def _meaning(cells: pd.Series, item: RObject) -> Meaning | None:
    classes = _classes(item)
    if "Date" in classes:
        return Moments(timed=False)
    if "POSIXct" in classes:
        return Moments(timed=True, zone=(item.attribute("tzone") or [""])[0] or "")
    if "difftime" in classes:
        return Durations(item.attribute("units")[0])
    if "ITime" in classes:
        return Durations("secs")
    if "labels" in item.attributes and any("labelled" in name for name in classes):
        codes = item.attributes["labels"].expanded()
        names = codes.attribute("names") or ()
        return value_labels(cells, dict(zip(_cells(codes).tolist(), names, strict=False)))
    return None


def _column(item: RObject, rows: int) -> tuple[pd.Series, Meaning | None]:
    if refusal := _unreadable(item, rows):
        return pd.Series(np.full(rows, np.nan)), refusal
    cells = _cells(item)
    if "haven_labelled_spss" in _classes(item) or "labelled_spss" in _classes(item):
        cells = _without_declared_missing(cells, item)
    return cells, _meaning(cells, item)


def read_r_data(
    content: bytes,
    name: str,
    wanted: Collection[str],
    asked: str | None,
    columns: Selection | None = None,
) -> Table:
    found = r.parse_r_file(content)
    if found.kind == r.PAIRS:
        objects = found.value
    elif found.kind == r.LIST and not _is_frame(found):
        objects = zip(found.attribute("names") or (), found.value, strict=False)
    else:
        objects = [(Path(name).stem, found)]
    frames = {str(key): item.expanded() for key, item in objects if "data.frame" in _classes(item)}
    headers = {
        key: [label or "" for label in frame.attribute("names") or ()]
        for key, frame in frames.items()
        if _is_frame(frame)
    }
    chosen = choose_table(headers, wanted, asked, name)
    rows, kept = _row_count(frames[chosen]), set(loaded(headers[chosen], columns))
    items = zip(headers[chosen], frames[chosen].value, strict=False)
    return table_from_columns(
        [(label, *_column(item.expanded(), rows)) for label, item in items if label in kept], name
    )
