"""What the readers of typed formats share, and the reader of Parquet and Feather."""

import io
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from pymim.errors import InputError, listing, suggest
from pymim.options import opt
from pymim.reading.table import Selection, Table, column_name, fitting_name
from pymim.reading.value_labels import Meaning, Unreadable


def table_from_frame(frame: pd.DataFrame, name: str) -> Table:
    if not len(frame):
        raise InputError(f"{name} has no rows. Give a table with one row per patient.")
    return Table(name, frame, np.arange(1, len(frame) + 1))


def table_from_columns(
    columns: Sequence[tuple[str, pd.Series, Meaning | None]], name: str
) -> Table:
    frame = pd.DataFrame({at: column[1] for at, column in enumerate(columns)})
    frame.columns = pd.Index([column[0] for column in columns])
    meanings = {column_name(label): meaning for label, _, meaning in columns if meaning}
    return replace(table_from_frame(frame, name), meanings=meanings)


def loaded(names: Sequence[str], columns: Selection | None) -> list[str]:
    """All, if none is wanted, so that the error for a missing column can list them."""
    return [name for name in names if not columns or columns(column_name(name))] or list(names)


def choose_table(
    names: Mapping[str, Collection[str]], wanted: Collection[str], asked: str | None, file: str
) -> str:
    """Among several tables in one file: the one asked for, or the only one that could serve."""
    if not names:
        raise InputError(f"{file} holds no table. Save a data frame, or a sheet with data, in it.")
    if asked is not None:
        chosen = fitting_name(asked, names)
        if chosen is None:
            raise InputError(f"{file} holds no table {asked!r}. {suggest(asked, names)}")
        return chosen
    exact = [name for name, columns in names.items() if set(wanted) <= set(columns)]
    loose = [name for name in names if all(fitting_name(x, names[name]) for x in wanted)]
    fitting = exact or loose or list(names)
    if len(fitting) > 1:
        raise InputError(
            f"{file} holds several tables: {listing(fitting)}. Name the trial's with {opt.table}, "
            f"or the target's with {opt.target_table}. Save any other as a file of its own."
        )
    return fitting[0]


def read_arrow(content: bytes, name: str, columns: Selection | None = None) -> Table:
    from pyarrow import parquet

    read: Callable[..., pd.DataFrame]
    if content.startswith(b"PAR1"):
        schema, read = parquet.read_schema(pa.BufferReader(content)), pd.read_parquet
    else:
        schema, read = pa.ipc.open_file(content).schema, pd.read_feather
    kept = loaded(schema.names, columns) if columns else None
    table = table_from_frame(read(io.BytesIO(content), columns=kept), name)
    # R's arrow stores a class of its own so, with haven's missing codes as plain numbers.
    foreign = {
        column_name(field.name): Unreadable(f"values of the type {kind.decode()!r}")
        for field in schema
        if (kind := (field.metadata or {}).get(b"ARROW:extension:name", b"")).startswith(b"arrow.r")
    }
    return replace(table, meanings=foreign)
