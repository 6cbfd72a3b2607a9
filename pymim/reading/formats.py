"""Readers of files with typed columns: Parquet, Feather, SAS, Stata and SPSS."""

import io
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pymim.errors import InputError, listing, opt, suggest
from pymim.reading.expressions.values import DAY
from pymim.reading.table import Selection, Storage, Table, column_name, fitting_name
from pymim.reading.value_labels import Durations, Meaning, Moments, Unreadable, value_labels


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
    storage = Storage("arrow", obstacle="it is a Parquet or Feather file")
    return replace(table, meanings=foreign, storage=storage)


_CARD = 80  # a transport file is made of records of this length
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}")
# Only its display format shows that a number is a date. Each pattern comes with the days from
# the program's day zero to 1970, the units in a day, and whether the time of day counts.
_SAS_DATES = (
    (r"(DATETIME|DATEAMPM|MDYAMPM|NLDATM\w*|DT(DATE|MONYY|WKDATX|YEAR|YYQC)"
     r"|(IS|E|B)8601D[TNZX])[\d.]*", 3653, DAY, True),
    (r"(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|WEEKDAT[EX]|WORDDAT[EX]|MONYY|YYMON"
     r"|JULIAN|NLDATE\w*|(IS|E|B)8601DA)[\d.]*", 3653, 1, False),
)  # fmt: skip
_DATES = {
    "xport": _SAS_DATES,
    "sas7bdat": _SAS_DATES,
    "dta": ((r"%-?TC.*", 3653, 1000 * DAY, True), (r"%-?T?D.*", 3653, 1, False)),
    "sav": (
        (r"(DATETIME|YMDHMS)[\d.]*", 141_428, DAY, True),
        (r"[AEJS]?DATE[\d.]*", 141_428, DAY, False),
    ),
}
_TIMES = r"([DM]?TIME|TIMEAMPM|TOD|HHMM|(IS|E|B)8601TM)[\d.]*"


def _read(content: bytes, kind: str, encoding: str | None, **options: Any) -> tuple[Any, Any]:
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")
    try:
        return read(io.BytesIO(content), encoding=encoding, **options)
    except (UnicodeError, pyreadstat.ReadstatError):
        if encoding:
            raise
        return read(io.BytesIO(content), encoding="cp1252", **options)  # SAS transport names none


def _members(content: bytes) -> list[bytes]:
    """Each table of a transport file as a file of its own, since pyreadstat knows of only one."""
    starts = [found.start() for found in _MEMBER.finditer(content) if found.start() % _CARD == 0]
    if len(starts) < 2:
        return [content]
    ends = [*starts[1:], len(content)]
    return [content[: starts[0]] + content[a:b] for a, b in zip(starts, ends, strict=True)]


def _chosen_member(
    content: bytes, name: str, encoding: str | None, wanted: Collection[str], asked: str | None
) -> tuple[bytes, str]:
    if len(content) % _CARD:
        raise InputError(f"{name} is cut short: it ends inside a record. Copy or export it again.")
    members = _members(content)
    if len(members) == 1:
        return content, name
    contents, headers = {}, {}
    for at, member in enumerate(members, 1):
        meta = _read(member, "xport", encoding, metadataonly=True)[1]
        title = f"{meta.table_name}-{at}" if meta.table_name in contents else str(meta.table_name)
        contents[title], headers[title] = member, meta.column_names
    chosen = choose_table(headers, wanted, asked, name)
    return contents[chosen], f"{name} (table {chosen})"


def _column(cells: pd.Series, kind: str, meta: Any) -> tuple[pd.Series, Meaning | None]:
    shown_as = (meta.original_variable_types.get(cells.name) or "").upper()
    if meta.readstat_variable_types[cells.name] != "string":
        cells = cells.astype(float)
        for pattern, days_to_1970, units_a_day, timed in _DATES[kind]:
            if re.fullmatch(pattern, shown_as):
                since_1970 = cells - days_to_1970 * units_a_day
                return since_1970 / (units_a_day / DAY if timed else units_a_day), Moments(timed)
        if re.fullmatch(_TIMES, shown_as):
            return cells, Durations("secs")
    labels = meta.variable_value_labels.get(cells.name)
    return cells, value_labels(cells, labels) if labels else None


def read_statistical(
    content: bytes,
    name: str,
    kind: str,
    encoding: str | None,
    wanted: Collection[str] = (),
    asked: str | None = None,
    columns: Selection | None = None,
) -> Table:
    """`kind` is the ending of pyreadstat's reader."""
    size = len(content)
    if kind == "xport":
        content, name = _chosen_member(content, name, encoding, wanted, asked)
    kept = None
    if columns:
        kept = loaded(_read(content, kind, encoding, metadataonly=True)[1].column_names, columns)
    # pyreadstat's own conversion fails the whole file for one date that Python cannot hold.
    frame, meta = _read(content, kind, encoding, usecols=kept, disable_datetime_conversion=True)
    table = table_from_columns([(x, *_column(frame[x], kind, meta)) for x in frame], name)
    obstacle = "the file holds several tables" if len(content) < size else None
    labels = {column_name(x): label for x, label in meta.column_names_to_labels.items() if label}
    storage = Storage(kind, encoding=encoding, obstacle=obstacle)
    return replace(table, storage=storage, variable_labels=labels)
