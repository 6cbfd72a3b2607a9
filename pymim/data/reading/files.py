"""Opens whatever a user passes as a table. A file's content, not its name, tells its format."""

import bz2
import gzip
import hashlib
import io
import lzma
import os
import zipfile
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from pymim.data.reading import formats
from pymim.data.reading.delimited import read_delimited
from pymim.data.reading.table import Table
from pymim.data.reading.workbook import read_workbook
from pymim.errors import InputError, PymimError, suggest
from pymim.specification import Specification

# A path, a pandas or polars frame, or a dict of columns.
Source: TypeAlias = Any

_COMPRESSED: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh91AY": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_R_DATA = (b"X\n\0\0", b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"A\n2\n", b"A\n3\n")
_STATISTICAL = {
    b"HEADER RECORD*******LIB": "xport",
    b"\0" * 12 + b"\xc2\xea\x81\x60": "sas7bdat",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
}


def file_content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError as error:
        nearby = [file.name for file in path.parent.glob(f"*{path.suffix}")] if path.suffix else []
        hint = suggest(path.name, nearby) if nearby else "Check the path."
        raise InputError(f"There is no file {str(path)!r}. {hint}") from error
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"Cannot open {str(path)[:200]!r}: {cause}. Give a data file.") from error


def _unpacked(content: bytes) -> bytes:
    for magic, decompress in _COMPRESSED.items():
        if content.startswith(magic):
            return decompress(content)
    if content.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        members = [m for m in archive.namelist() if not m.endswith("/") and "__MACOSX" not in m]
        if len(members) == 1:
            return archive.read(members[0])
    return content


def _parse(
    content: bytes, path: Path, wanted: Collection[str], encoding: str | None, asked: str | None
) -> Table:
    content, name = _unpacked(content), path.name
    if content.startswith(_R_DATA):
        return formats.read_r_data(content, name, wanted, asked)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(content, name, wanted, asked)
    if content.startswith((b"PAR1", b"ARROW1")):
        return formats.read_arrow(content, name)
    kind = next((kind for magic, kind in _STATISTICAL.items() if content.startswith(magic)), None)
    if kind or (content and path.suffix.lower() == ".dta"):  # old Stata files have no signature
        return formats.read_statistical(content, name, kind or "dta", encoding)
    return read_delimited(content, name, wanted, encoding)


def _read_file(
    path: Path, wanted: Collection[str], encoding: str | None, asked: str | None
) -> Table:
    content = file_content(path)
    try:
        table = _parse(content, path, wanted, encoding, asked)
    except (PymimError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(
            f"{path.name} cannot be read ({cause}). It may be damaged or cut short: save it again."
        ) from error
    return replace(table, path=path.resolve(), sha256=hashlib.sha256(content).hexdigest())


def _as_frame(source: Source, role: str) -> pd.DataFrame:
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


def open_table(
    source: Source,
    role: str,
    spec: Specification,
    wanted: Collection[str],
    asked: str | None = None,
) -> Table:
    """`wanted` names help to find the header, or the table among several; `asked` names that."""
    if isinstance(source, Table):
        return source
    if isinstance(source, str | os.PathLike):
        table = _read_file(Path(source).expanduser(), wanted, spec.encoding, asked)
    else:
        table = formats.table_from_frame(_as_frame(source, role), role)
    conventions = replace(table.conventions, decimal=spec.decimal, na_values=spec.na_values)
    return replace(table, conventions=conventions)
