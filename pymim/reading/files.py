"""Opens whatever a user passes as a table. A file's content, not its name, tells its format."""

import os
import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pymim.errors import InputError, Notice, PymimError
from pymim.reading import formats
from pymim.reading.cells import FROM_R
from pymim.reading.content import ZIP, Content, check_parts, stored, unpacked
from pymim.reading.delimited import read_delimited
from pymim.reading.grid import check_columns, check_rows
from pymim.reading.table import Selection, Table, column_name
from pymim.specification import Specification

# A path, a pandas or polars frame, or a dict of columns.
Source: TypeAlias = Any

# Up to this many unpacked bytes, reading every column costs little, and lets checks look at all.
SMALL_BYTES = 25_000_000
_WORKBOOKS = (ZIP, b"\xd0\xcf\x11\xe0")
_UNPACKED_BY_R = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ")
_PARQUET, _FEATHER = b"PAR1", b"ARROW1"
_R_DATA = (b"X\n\0\0", b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"A\n2\n", b"A\n3\n")
_STATISTICAL = {
    b"HEADER RECORD*******LIB": "xport",
    b"\0" * 12 + b"\xc2\xea\x81\x60": "sas7bdat",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
}


def file_content(path: Path) -> bytes:
    return stored(path).read()


def is_text(start: bytes) -> bool:
    return not start.startswith((*_R_DATA, *_WORKBOOKS, _PARQUET, _FEATHER, *_STATISTICAL))


def is_workbook(content: Content) -> bool:
    """An archive that would unpack past the limit is refused here."""
    start = content.read(8)
    if start.startswith(ZIP):
        check_parts(content)
    return start.startswith(_WORKBOOKS)


def _check_parquet(content: Content) -> None:
    """A few kilobytes of Parquet can stand for a billion rows."""
    from pyarrow.parquet import read_metadata

    with content.open() as stream:
        metadata = read_metadata(stream)
    check_columns(metadata.num_columns, content.name)
    check_rows(metadata.num_rows, content.name)


def parse(
    content: Content,
    wanted: Collection[str],
    encoding: str | None,
    asked: str | None,
    columns: Selection | None,
) -> Table:
    name, start = content.name, content.read(64)
    if start.startswith(_R_DATA):
        from pymim.reading.r_files import read_r_data

        return read_r_data(content.read(), name, wanted, asked, columns)
    if is_workbook(content):
        from pymim.reading.workbook import read_workbook

        return read_workbook(content.read(), name, wanted, asked)
    if start.startswith(_PARQUET):
        _check_parquet(content)
    if start.startswith((_PARQUET, _FEATHER)):
        return formats.read_arrow(content.read(), name, columns)
    kind = next((kind for magic, kind in _STATISTICAL.items() if start.startswith(magic)), None)
    if kind or (start and name.lower().endswith(".dta")):  # old Stata files have no signature
        from pymim.reading.formats import read_statistical

        return read_statistical(
            content.read(), name, kind or "dta", encoding, wanted, asked, columns
        )
    return read_delimited(content, wanted, encoding, columns)


def _read_content(
    content: Content,
    wanted: Collection[str],
    encoding: str | None,
    asked: str | None,
    columns: Selection | None,
) -> Table:
    declined: dict[str, None] = {}

    def is_chosen(name: str) -> bool:
        if columns is None or columns(name):
            return True
        declined[column_name(name)] = None
        return False

    is_large = columns is not None and content.size > SMALL_BYTES
    table = parse(content, wanted, encoding, asked, is_chosen if is_large else None)
    check_columns(len(table.frame.columns), content.name)
    read = set(table.names)
    return replace(table, unread=tuple(name for name in declined if name not in read))


def _version(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_size, path.stat().st_mtime_ns) if path.is_file() else None


def read_file(path: Path, read: Callable[[Content], Table]) -> Table:
    file, version = stored(path), _version(path)
    try:
        table = read(content := unpacked(file, is_text))
        sha256 = file.sha256()
    except PymimError:
        raise
    except MemoryError as error:
        raise InputError(
            f"Memory ran out while {path.name} was read. Save only the rows and columns that the "
            f"analysis needs."
        ) from error
    except Exception as error:  # each library has errors of its own for a damaged file
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(
            f"{path.name} cannot be read ({cause}). It may be damaged or cut short: save it again."
        ) from error
    if _version(path) != version:  # the hash would not be that of the rows
        raise InputError(f"{path.name} changed while it was read. Wait until it is written.")
    if version is None:
        table = table.with_obstacle("it came through a pipe")
    elif content is not file and not (
        file.read(6).startswith(_UNPACKED_BY_R) and table.storage.format in ("text", "rds", "rdata")
    ):
        table = table.with_obstacle("R's reader does not unpack it")
    return replace(table, path=path.resolve(), sha256=sha256)


def as_frame(source: Source, role: str) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if hasattr(source, "collect") and hasattr(source, "collect_schema"):
        source = source.collect()
    if hasattr(source, "to_pandas"):
        frame = source.to_pandas()
        # Polars orders a Categorical by first appearance, which the user did not choose.
        schema = source.schema if isinstance(getattr(source, "schema", None), Mapping) else {}
        unordered = [name for name, kind in schema.items() if str(kind).startswith("Categorical")]
        listed = [name for name, kind in schema.items() if str(kind).startswith("Enum")]
        frame = frame.astype(dict.fromkeys(unordered, "string"))
        return frame.assign(**{name: frame[name].cat.as_unordered() for name in listed})
    if isinstance(source, Mapping):
        try:
            return pd.DataFrame(dict(source))
        except ValueError as error:
            raise InputError(f"The columns of {role} must be lists of one length.") from error
    raise InputError(
        f"Give {role} as a path or a pandas or polars frame, not as {type(source).__name__}."
    )


def _conversion_notices(table: Table) -> dict[str, Notice]:
    """Nothing shows which of a column's TRUE values were missing in R."""
    logical = (column_name(name) for name, kind in table.frame.dtypes.items() if kind == np.bool_)
    return {
        name: Notice(
            "converted-from-r",
            f"Column {name!r} of {table.name} is logical. If it came from R, reticulate has turned "
            "any missing value into TRUE, and the answer is then wrong. Give it as numbers, or "
            f"{FROM_R}.",
        )
        for name in logical
    }


def open_table(
    source: Source,
    role: str,
    spec: Specification,
    wanted: Collection[str],
    asked: str | None = None,
    columns: Selection | None = None,
) -> Table:
    """`wanted` names help to find the header, or the table among several; `asked` names that.

    Of a large file, only `columns` need be read.
    """
    if isinstance(source, Table):
        return source
    if isinstance(source, str | os.PathLike):
        table = read_file(
            Path(source).expanduser(),
            lambda content: _read_content(content, wanted, spec.encoding, asked, columns),
        )
    else:
        table = formats.table_from_frame(as_frame(source, role), role)
        if "rpycall" in sys.modules:  # Python is running inside R, through reticulate
            table = replace(table, column_notices=_conversion_notices(table))
    conventions = replace(table.conventions, decimal=spec.decimal, na_values=spec.na_values)
    return replace(table, conventions=conventions)
