"""What a sheet shows beyond its cells' values. Calamine reads errors as blanks, and no formats."""

import io
import posixpath
import re
import zipfile
from dataclasses import dataclass, field
from xml.etree import ElementTree

Place = tuple[int, int]  # row and column, from zero
UNCALCULATED = "#UNCALCULATED!"  # a formula that a program wrote, and no spreadsheet has worked out

_LITERALS = re.compile(r'"[^"]*"|\\.|[_*].|\[[^]]*\]')  # in a number format; a % there is only text
_BUILT_IN_PERCENTS = ("9", "10")
_MAY_BE_MARKED = re.compile(rb"""\bt=["']e["']|hidden=["'](1|true)|<(\w+:)?f[ >/]""")
_MOST_REPEATS = 2**20  # the rows of a sheet


@dataclass
class Marks:
    errors: dict[Place, str] = field(default_factory=dict)
    percents: set[Place] = field(default_factory=set)
    hidden_rows: set[int] = field(default_factory=set)
    merged: list[tuple[Place, Place]] = field(default_factory=list)  # where calamine has none


def read_marks(content: bytes, sheet: str, height: int, width: int) -> Marks | None:
    """None for xls and xlsb, which are not XML. `height` and `width` bound the cells in use."""
    if not content.startswith(b"PK"):
        return None
    archive = zipfile.ZipFile(io.BytesIO(content))
    parts = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
    if "content.xml" in parts:
        return _ods_marks(archive.read(parts["content.xml"]), sheet, height, width)
    if "xl/workbook.xml" not in parts:
        return None

    def root(part: str) -> ElementTree.Element:
        return ElementTree.fromstring(archive.read(parts[part]))

    sheets = map(_attributes, root("xl/workbook.xml").iterfind("{*}sheets/{*}sheet"))
    link = next(found["id"] for found in sheets if found["name"] == sheet)
    path = next(
        x.attrib["Target"] for x in root("xl/_rels/workbook.xml.rels") if x.get("Id") == link
    )
    path = posixpath.normpath(posixpath.join("/xl", path)).lstrip("/").lower()
    if path not in parts:
        return None
    styles = _percent_styles(root("xl/styles.xml")) if "xl/styles.xml" in parts else set()
    return _xlsx_marks(archive.read(parts[path]), styles)


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {_local(name): value for name, value in element.attrib.items()}


def _percent_styles(styles: ElementTree.Element) -> set[str]:
    formats = set(_BUILT_IN_PERCENTS) | {
        found.attrib["numFmtId"]
        for found in styles.iterfind("{*}numFmts/{*}numFmt")
        if "%" in _LITERALS.sub("", found.get("formatCode", ""))
    }
    cells = styles.iterfind("{*}cellXfs/{*}xf")
    return {str(at) for at, style in enumerate(cells) if style.get("numFmtId") in formats}


def _column_of(reference: str) -> int:
    column = 0
    for letter in reference.upper().rstrip("0123456789"):
        column = 26 * column + ord(letter) - ord("A") + 1
    return column - 1


def _xlsx_marks(xml: bytes, percent_styles: set[str]) -> Marks:
    marks, row = Marks(), -1
    if not percent_styles and not _MAY_BE_MARKED.search(xml):
        return marks  # most sheets, which need not be parsed twice
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if _local(element.tag) != "row":
            continue
        row, column = int(element.get("r", row + 2)) - 1, -1
        if element.get("hidden") in ("1", "true"):
            marks.hidden_rows.add(row)
        prefix = element.tag.removesuffix("row")
        for cell in element.iterfind(f"{prefix}c"):
            column = _column_of(cell.attrib["r"]) if "r" in cell.attrib else column + 1
            kind, value = cell.get("t", "n"), cell.findtext(f"{prefix}v")
            if kind == "e":
                marks.errors[row, column] = value or "#VALUE!"
            elif kind == "n" and not value and cell.find(f"{prefix}f") is not None:
                marks.errors[row, column] = UNCALCULATED
            elif kind == "n" and value and cell.get("s", "0") in percent_styles:
                marks.percents.add((row, column))
        element.clear()
    return marks


def _ods_marks(xml: bytes, sheet: str, height: int, width: int) -> Marks:
    tables = ElementTree.fromstring(xml).iterfind(".//{*}spreadsheet/{*}table")
    table = next(found for found in tables if _attributes(found).get("name") == sheet)
    marks, top = Marks(), 0
    for element in table.iterfind(".//{*}table-row"):
        about = _attributes(element)
        bottom = top + min(int(about.get("number-rows-repeated", 1)), _MOST_REPEATS)
        rows, left = range(top, min(bottom, height)), 0
        if about.get("visibility") in ("collapse", "filter"):
            marks.hidden_rows.update(rows)
        for cell in element:
            about = _attributes(cell)
            right = left + int(about.get("number-columns-repeated", 1))
            # LibreOffice gives a second value-type, of its own, which alone tells of an error.
            kinds = [value for name, value in cell.attrib.items() if _local(name) == "value-type"]
            places = ((row, column) for row in rows for column in range(left, min(right, width)))
            if "error" in kinds:
                shown = cell.findtext("{*}p") or ""
                marks.errors |= dict.fromkeys(places, shown if shown[:1] == "#" else "#VALUE!")
            elif "percentage" in kinds:
                marks.percents.update(places)
            if (span := int(about.get("number-rows-spanned", 1))) > 1:
                marks.merged.append(((top, left), (top + span - 1, left)))
            left = right
        top = bottom
    return marks
