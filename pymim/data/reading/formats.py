"""Readers of binary formats, each through its own library."""

import io
import warnings
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymim.data.reading.cells import cell_text
from pymim.data.reading.table import Table
from pymim.errors import InputError, Notice, listing, suggest


def table_from_frame(frame: pd.DataFrame, name: str) -> Table:
    if not len(frame):
        raise InputError(f"{name} has no rows. Give a table with a row a patient.")
    return Table(name, frame, np.arange(1, len(frame) + 1))


def choose_table(
    names: Mapping[str, Collection[str]], wanted: Collection[str], asked: str | None, file: str
) -> str:
    """Among several tables in one file: the one asked for, or the only one that could serve."""
    if not names:
        raise InputError(f"{file} holds no table. Save a data frame, or a sheet with data, in it.")
    if asked is not None:
        if asked not in names:
            raise InputError(f"{file} holds no table {asked!r}. {suggest(asked, names)}")
        return asked
    fitting = [name for name, columns in names.items() if set(wanted) <= set(columns)] or list(
        names
    )
    if len(fitting) > 1:
        raise InputError(
            f"{file} holds several tables: {listing(fitting)}. Name one with --table, or for the "
            f"target with --target-table."
        )
    return fitting[0]


def read_arrow(content: bytes, name: str) -> Table:
    read = pd.read_parquet if content.startswith(b"PAR1") else pd.read_feather
    return table_from_frame(read(io.BytesIO(content)), name)


def _labelled(values: pd.Series, labels: Mapping[Any, str], file: str) -> pd.Series | Notice:
    """Codes as their labels; or, if only some have one, a warning that they stay numbers."""
    present = set(values.dropna().unique()) - {""}
    labelled = present & set(labels)
    if not labelled:
        return values
    if labelled != present:
        shown = listing(f"{cell_text(code)} = {labels[code]}" for code in sorted(labelled))
        return Notice(
            "partly-labelled",
            f"Column {values.name!r} of {file} has labels for only some values ({shown}), so its "
            f"codes are used. If those mean missing, give them in --na-values.",
        )
    levels = list(dict.fromkeys(labels[code] for code in sorted(labelled)))
    return pd.Series(pd.Categorical(values.map(labels), levels), values.index)


def _with_value_labels(
    frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], name: str
) -> Table:
    notices = {}
    for column, mapping in labels.items():
        read = _labelled(frame[column], mapping, name)
        if isinstance(read, Notice):
            notices[column] = read
        else:
            frame[column] = read
    return replace(table_from_frame(frame, name), column_notices=notices)


def read_statistical(content: bytes, name: str, kind: str, encoding: str | None) -> Table:
    """SAS, Stata and SPSS. `kind` is the ending of pyreadstat's reader."""
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")
    try:
        frame, meta = read(io.BytesIO(content), encoding=encoding)
    except (UnicodeError, pyreadstat.ReadstatError):
        if encoding:
            raise
        frame, meta = read(io.BytesIO(content), encoding="cp1252")  # SAS transport names none
    if kind == "xport" and len(content) % 80:
        raise InputError(f"{name} is cut short: it ends inside a record. Copy or export it again.")
    return _with_value_labels(frame, meta.variable_value_labels, name)


def read_r_data(content: bytes, name: str, wanted: Collection[str], asked: str | None) -> Table:
    import rdata

    def labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
        codes: Any = attributes.get("labels")
        if not hasattr(codes, "coords"):
            return values
        labels = dict(
            zip(codes.values.tolist(), map(str, codes[codes.dims[0]].values), strict=True)
        )
        read = _labelled(pd.Series(values), labels, name)
        return values if isinstance(read, Notice) else read.array

    def dates(values: Any, attributes: Mapping[str, Any]) -> Any:
        return np.asarray(
            values, dtype=float
        )  # days or seconds since 1970, as model.matrix has them

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "haven_labelled": labelled, "Date": dates}
    single = not content.startswith(b"RD")
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore"
        )  # about tibble's and data.table's classes, which add nothing
        parsed = rdata.parser.parse_data(content, extension=".rds" if single else ".rda")
        found = rdata.conversion.convert(parsed, constructor_dict=classes, default_encoding="utf-8")
    objects = found if isinstance(found, dict) else {Path(name).stem: found}
    frames = {str(key): item for key, item in objects.items() if isinstance(item, pd.DataFrame)}
    columns = {key: list(map(str, frame.columns)) for key, frame in frames.items()}
    return table_from_frame(frames[choose_table(columns, wanted, asked, name)], name)
