"""Parses what saveRDS() and save() write, as "Serialization Formats" in R Internals lays it out.

Only vectors and lists are kept. Functions, environments and the like are passed over, so whatever
else a workspace holds can neither run nor spoil its data frames.
"""

import codecs
import struct
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymim.errors import listing
from pymim.reading.cells import NA_INTEGER
from pymim.reading.formats import choose_table, loaded, table_from_columns
from pymim.reading.table import Selection, Storage, Table, column_name
from pymim.reading.value_labels import Durations, Meaning, Moments, Unreadable, value_labels
from pymim.support.arrays import Array

SYMBOL, PAIRS, CLOSURE, ENVIRONMENT, PROMISE, CALL, SPECIAL, BUILTIN, STRING, LOGICAL = range(1, 11)
INTEGER, DOUBLE, COMPLEX, CHARACTER, DOTS = range(13, 18)
LIST, EXPRESSIONS, BYTECODE, POINTER, WEAK_REFERENCE, RAW, S4 = range(19, 26)
_COMPACT, _REPEAT, _FIRST_OF_REPEATS, _REFERENCE = 238, 243, 244, 255
_WITH_ATTRIBUTES = (239, 240)  # pairs and calls within bytecode
_NAMED_ENVIRONMENTS = (247, 248, 249)
_CONSTANTS = (241, 242, 250, 251, 252, 253, 254)  # NULL, the global environment and so on
_LINKED = (PAIRS, CLOSURE, PROMISE, CALL, DOTS)
_NULL = 254
# Anything else may be code, which R before 4.4 can run as it reads the file. data.table keeps a
# pointer.
_DATA = {
    _NULL, _REFERENCE, _COMPACT, SYMBOL, PAIRS, STRING, LOGICAL, INTEGER, DOUBLE, COMPLEX,
    CHARACTER, LIST, POINTER, RAW,
}  # fmt: skip
_HAS_ATTRIBUTES, _HAS_TAG, _LATIN1, _UTF8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15
_INTEGER = struct.Struct(">i")


@dataclass(frozen=True, eq=False)
class RObject:
    kind: int
    value: Any = None  # an array, a list of texts or of objects, or a list of (tag, object)
    attributes: dict[str, "RObject"] = field(default_factory=dict)

    def attribute(self, name: str) -> Any:
        return self.attributes[name].expanded().value if name in self.attributes else None

    def expanded(self) -> "RObject":
        """R stores 1:n, a sorted vector and as.character() of numbers in short forms."""
        if self.kind != _COMPACT:
            return self
        form, state = self.value
        if form in ("compact_intseq", "compact_realseq"):
            count, start, step = state.value
            return replace(self, kind=DOUBLE, value=start + step * np.arange(int(count)))
        if form.startswith("wrap_"):
            inner = state.value[0][1] if state.kind == PAIRS else state.value[0]
            return replace(inner.expanded(), attributes=self.attributes)
        if form == "deferred_string":
            numbers = state.value[0][1].expanded().numbers().tolist()
            texts = [None if np.isnan(number) else f"{number:.15g}" for number in numbers]
            return replace(self, kind=CHARACTER, value=texts)
        return self

    def numbers(self) -> Array:
        if self.kind == DOUBLE:
            return np.where(np.isnan(self.value), np.nan, self.value)  # NA is a signalling NaN
        return np.where(self.value == NA_INTEGER, np.nan, self.value)


class _Binary:
    def __init__(self, content: bytes, start: int) -> None:
        self.content, self.at = content, start

    def _advance(self, size: int) -> int:
        start, self.at = self.at, self.at + size
        if size < 0 or self.at > len(self.content):
            raise ValueError("it ends inside an object")
        return start

    def integer(self) -> int:
        return _INTEGER.unpack_from(self.content, self._advance(4))[0]

    def array(self, kind: str, count: int) -> Array:
        dtype = np.dtype(f">{kind}")
        return np.frombuffer(self.content, dtype, count, self._advance(count * dtype.itemsize))

    def string(self, size: int) -> bytes:
        return self.content[self._advance(size) : self.at]


class _Text:
    """What ascii = TRUE writes: a value for each line."""

    def __init__(self, content: bytes, start: int) -> None:
        self.lines = iter(content[start:].splitlines())

    def _line(self) -> bytes:
        line = next(self.lines, None)
        if line is None:
            raise ValueError("it ends inside an object")
        return line

    def integer(self) -> int:
        line = self._line()
        return NA_INTEGER if line == b"NA" else int(line)

    def _double(self) -> float:
        line = self._line().decode()
        return float.fromhex(line) if "x" in line else float("nan" if line == "NA" else line)

    def array(self, kind: str, count: int) -> Array:
        read = {"i4": self.integer, "f8": self._double, "u1": lambda: int(self._line(), 16)}[kind]
        return np.array([read() for _ in range(count)], dtype=f">{kind}")

    def string(self, size: int) -> bytes:
        # R escapes a question mark, and otherwise escapes as Python does.
        parts = (part.replace(b"\\?", b"?") for part in self._line().split(b"\\\\"))
        return b"\\".join(part.decode("unicode_escape").encode("latin-1") for part in parts)


class _Parser:
    def __init__(self, content: bytes) -> None:
        start = 5 if content.startswith(b"RD") else 0
        self.source = (_Binary if content[start : start + 1] == b"X" else _Text)(content, start + 2)
        self.seen: list[RObject] = []
        self.holds_code = False
        self.encoding = "utf-8"
        version = self.source.array("i4", 3)[0]
        if version == 3:
            native = self.source.string(self.source.integer()).decode()
            try:
                self.encoding = codecs.lookup(native).name.replace("ascii", "utf-8")
            except LookupError:
                self.encoding = "utf-8"

    def item(self, flags: int | None = None) -> RObject:
        flags = self.source.integer() if flags is None else flags
        kind = flags & 255
        self.holds_code |= kind not in _DATA
        if kind in _CONSTANTS:
            return RObject(kind)
        if kind == _REFERENCE:
            return self.seen[(flags >> 8 or self.source.integer()) - 1]
        if kind in _LINKED:
            return self._pairs(flags)
        if kind == SYMBOL:
            return self._remember(RObject(kind, self._string(self.source.integer())))
        if kind in _NAMED_ENVIRONMENTS:
            self.source.integer()
            return self._remember(RObject(kind, self._contents(CHARACTER)))
        if kind == ENVIRONMENT:
            self.source.integer()
            found = self._remember(RObject(kind))
            self._pass_over(4)
            return found
        if kind == _COMPACT:
            (_, form), (_, package), *_ = self.item().value
            self.holds_code |= package.value != "base"  # R would load it
            form, state = form.value, self.item()
            return RObject(kind, (form, state), self._attributes())
        if kind in (POINTER, WEAK_REFERENCE):
            self._remember(RObject(kind))
        value = self._string(flags) if kind == STRING else self._contents(kind)
        return RObject(kind, value, self._attributes() if flags & _HAS_ATTRIBUTES else {})

    def _remember(self, found: RObject) -> RObject:
        self.seen.append(found)
        return found

    def _pass_over(self, count: int) -> None:
        for _ in range(count):
            self.item()

    def _attributes(self) -> dict[str, RObject]:
        return dict(self.item().value or ())

    def _pairs(self, flags: int) -> RObject:
        """In a loop, since a workspace may hold more objects than Python has stack for."""
        kind, pairs = flags & 255, []
        while flags & 255 in _LINKED:
            self.holds_code |= flags & 255 != PAIRS
            if flags & _HAS_ATTRIBUTES:
                self.item()
            tag = self.item().value if flags & _HAS_TAG else None
            pairs.append((tag, self.item()))
            flags = self.source.integer()
        self.item(flags)
        return RObject(kind, pairs)

    def _string(self, flags: int) -> str | None:
        size = self.source.integer()
        if size == -1:
            return None
        content = self.source.string(size)
        encoding = "cp1252" if flags & _LATIN1 else "utf-8" if flags & _UTF8 else self.encoding
        try:
            return content.decode(encoding)
        except UnicodeDecodeError:  # read in R without its encoding
            return content.decode("latin-1")

    def _contents(self, kind: int) -> Any:
        source = self.source
        if kind in (LOGICAL, INTEGER):
            return source.array("i4", source.integer())
        if kind in (DOUBLE, COMPLEX):
            return source.array("f8", source.integer() * (2 if kind == COMPLEX else 1))
        if kind == RAW:
            return source.array("u1", source.integer())
        if kind == CHARACTER:
            return [self._string(source.integer()) for _ in range(source.integer())]
        if kind in (LIST, EXPRESSIONS):
            return [self.item() for _ in range(source.integer())]
        if kind in (SPECIAL, BUILTIN):
            source.string(source.integer())
        elif kind == POINTER:
            self._pass_over(2)
        elif kind == BYTECODE:
            source.integer()
            self._pass_over_bytecode()
        elif kind not in (S4, WEAK_REFERENCE):
            raise ValueError(f"R has no object of type {kind}")
        return None

    def _pass_over_bytecode(self) -> None:
        self.item()
        for _ in range(self.source.integer()):
            kind = self.source.integer()
            if kind == BYTECODE:
                self._pass_over_bytecode()
            else:
                self._pass_over_constant(kind)

    def _pass_over_constant(self, kind: int) -> None:
        while kind in (PAIRS, CALL, _FIRST_OF_REPEATS, *_WITH_ATTRIBUTES):
            if kind == _FIRST_OF_REPEATS:
                kind = int(self.source.array("i4", 2)[1])
            self._pass_over(2 if kind in _WITH_ATTRIBUTES else 1)
            self._pass_over_constant(self.source.integer())
            kind = self.source.integer()
        if kind == _REPEAT:
            self.source.integer()
        else:
            self.item()


# Any other class may give the stored numbers another meaning, as integer64 does.
_KNOWN_CLASSES = {
    "logical", "integer", "numeric", "double", "character", "factor", "ordered", "Date", "IDate",
    "POSIXct", "POSIXt", "difftime", "hms", "ITime", "integer64", "haven_labelled",
    "haven_labelled_spss", "labelled", "labelled_spss", "vctrs_vctr", "AsIs", "noquote", "glue",
    "ts", "table", "array", "matrix",
}  # fmt: skip
_TYPES = {COMPLEX: "complex numbers", RAW: "raw bytes", LIST: "lists"}


def _classes(item: RObject) -> list[str]:
    return item.attribute("class") or []


def _is_frame(item: RObject) -> bool:
    return item.kind == LIST and "data.frame" in _classes(item)


def _row_count(frame: RObject) -> int:
    names = frame.attribute("row.names")
    if isinstance(names, np.ndarray) and len(names) == 2 and names[0] == NA_INTEGER:
        return abs(int(names[1]))  # R's short form of 1 to n
    if names is None and frame.value:
        return len(frame.value[0].expanded().value)
    return len(names if names is not None else ())


def _unreadable(item: RObject, rows: int) -> Unreadable | None:
    if unknown := [name for name in _classes(item) if name not in _KNOWN_CLASSES]:
        return Unreadable(f"values of R's class {listing(unknown)}")
    if item.kind not in (LOGICAL, INTEGER, DOUBLE, CHARACTER):
        return Unreadable(_TYPES.get(item.kind, "values that only an R package can read"))
    if len(item.value) != rows:
        return Unreadable("a matrix of several columns")
    return None


def _cells(item: RObject) -> pd.Series:
    classes = _classes(item)
    if item.kind == CHARACTER:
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
    if item.kind == LOGICAL:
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


def _variable_label(item: RObject) -> str:
    """The attribute in which haven and Hmisc keep one."""
    label = item.attribute("label")
    return label[0] if isinstance(label, list) and label and isinstance(label[0], str) else ""


def read_r_data(
    content: bytes,
    name: str,
    wanted: Collection[str],
    asked: str | None,
    columns: Selection | None = None,
) -> Table:
    parser = _Parser(content)
    found = parser.item().expanded()  # the object of an RDS file, or the pairs of an RData file
    if found.kind == PAIRS:
        objects = found.value
    elif found.kind == LIST and not _is_frame(found):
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
    pairs = zip(headers[chosen], frames[chosen].value, strict=False)
    items = [(header, item.expanded()) for header, item in pairs if header in kept]
    table = table_from_columns([(header, *_column(item, rows)) for header, item in items], name)
    labels = {column_name(header): _variable_label(item) for header, item in items}
    storage = Storage(
        "rdata" if content.startswith(b"RD") else "rds",
        None if _is_frame(found) else chosen,
        obstacle="the file also holds R code" if parser.holds_code else None,
    )
    return replace(table, storage=storage, variable_labels=labels)
