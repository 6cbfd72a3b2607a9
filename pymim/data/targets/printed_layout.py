"""The structure of a printed baseline table: its header, its rows and its notes."""

import itertools
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace

from pymim.data.reading.cell_grid import CellGrid, is_absent
from pymim.data.targets import printed_columns
from pymim.data.targets.printed_arms import Arm, study_arms
from pymim.data.targets.printed_cells import MARK, SIZE, Label, cleaned, is_numeric, read_label
from pymim.data.targets.row_names import key, words
from pymim.errors import Notice

_SLASHES = re.compile(r"[^,;(\[]*\w(?<!\bn)(?: ?/ ?|:)[^,;()\[\]]+?(?= - |[,;()\[\]]|$)")
_NOTE = re.compile(rf"(?<=[.;]) +(?={MARK}|[a-h] ?[A-Z])")
_CLAUSE = re.compile(r"\. |;(?![^(]*\))|\b(?:except|but|or)\b")
_INDENT = re.compile(r"(?:\s|&\w{4};|[-–•·](?=\s))*")


@dataclass(eq=False)
class Row:
    label: Label
    indent: int
    texts: dict[Arm, str]  # none, in a heading
    where: str
    has_missing: bool = False  # by the table's column of missing values
    children: list["Row"] = field(default_factory=list)


@dataclass(frozen=True)
class Layout:
    arms: list[Arm]
    rows: list[Row]
    notes: str  # the title, the corner cell and the footnotes
    decimal: str
    has_missing: bool  # a column of missing values

    def notes_on(self, *labels: Label) -> tuple[str, str]:
        """The notes that are about these rows, by their marks or names; and those about all."""
        marks = {mark for row in self.rows for mark in row.label.marks}
        own, general = list[str](), list[str]()
        for note in _NOTE.split(self.notes):
            start = re.findall(f"^(?:{MARK}|[a-h](?= ?[A-Z])|)", note)[0]
            mark, note = read_label(start).marks or {start}, note.removeprefix(start)
            if mark & marks:
                own += [note] if any(mark & label.marks for label in labels) else []
                continue
            for clause in _CLAUSE.split(note):
                said = f" {' '.join(words(clause))} "
                is_own = any(x.name and f" {' '.join(words(x.name))} " in said for x in labels)
                (own if is_own else general).append(clause)
        return ". ".join(own), ". ".join(general)


def _without_row_numbers(rows: list[list[str]]) -> list[list[str]]:
    """R and pandas write them as a first column."""
    body = [cells for cells in rows[1:] if any(map(is_numeric, cells[2:]))]
    is_numbered = all(cells[0].strip().isdigit() for cells in body)
    has_labels = any(cells[1].strip() and not is_numeric(cells[1]) for cells in body)
    return [cells[1:] for cells in rows] if is_numbered and has_labels else rows


def _header_rows(rows: list[list[str]]) -> range:
    """After any title, the rows that have words or sizes above the columns of numbers."""
    numeric = [at for at in range(1, len(rows[0])) if any(is_numeric(x[at]) for x in rows)]

    def is_header(cells: list[str]) -> bool:
        texts = [cells[at] for at in numeric if not is_absent(cells[at])]
        has_words = any(re.search(r"[^\W\d]", text) for text in texts) and not cells[0].strip()
        is_data = any(map(is_numeric, texts)) or read_label(cells[0]).measure_hints
        return bool(texts) and (has_words or not is_data)

    start = next((at for at, x in enumerate(rows) if any(x[j] for j in numeric)), len(rows))
    more = itertools.takewhile(is_header, rows[start + 1 :])
    return range(start, min(start + 1 + len(list(more)), len(rows)))


def _expanded(row: Row) -> list[Row]:
    """A row that names its levels, as "SEX = M (%)" and "Sex, male/female" do, becomes a heading
    with a row for each."""
    text = SIZE.sub("", cleaned(row.label.text))
    stem, levels, parts = "", list[str](), {arm: [x] for arm, x in row.texts.items()}
    if row.texts and (found := re.fullmatch(r"(.*[^<>])= ?(.+?)( \(%\))?", text)):
        stem, levels = found[1], [found[2]]
    elif found := _SLASHES.search(text):
        levels, stem = re.split(r" ?/ ?|:", found[0].strip()), text.replace(found[0], "")
        if not read_label(stem).name:
            stem, _, levels[0] = levels[0].rpartition(" ")
        unbracketed = {a: re.sub(r"\([^)]*[/:].*", "", x) for a, x in row.texts.items()}
        parts = {arm: re.split("[/:]", x) for arm, x in unbracketed.items()}
    if {(len(x), len({"(" in part for part in x})) for x in parts.values()} != {(len(levels), 1)}:
        return [row]
    label = replace(row.label, name=read_label(stem).name or row.label.name)
    return [replace(row, label=label, texts={})] + [
        Row(read_label(level), row.indent + 1, {a: x[at] for a, x in parts.items()}, row.where)
        for at, level in enumerate(levels)
    ]


def _labelled_rows(cells: list[str], above: list[str], row: Row) -> Iterator[Row]:
    """With several columns of labels, each but the last that is filled is a heading."""
    filled = [at for at, text in enumerate(cells) if text.strip() not in ("", "NA")]
    for at in filled or [len(cells) - 1]:
        indent = len(re.sub(r"&\w{4};", " ", _INDENT.findall(cells[at])[0])) + 100 * at
        label = read_label(_INDENT.sub("", cells[at], count=1))
        if at == max(filled, default=at):
            yield from _expanded(replace(row, label=label, indent=indent, children=[]))
        elif cells[at] != above[at]:
            yield Row(label, indent, {}, row.where, row.has_missing)
        above[at] = cells[at] or above[at]


def read_layout(grid: CellGrid, asked: Collection[str], notices: list[Notice]) -> Layout:
    """`asked` are the titles of the columns to use, if the user chose them."""
    rows = _without_row_numbers(grid.rows)
    top = _header_rows(rows)
    last = max((at for at, x in enumerate(rows) if any(map(is_numeric, x[1:]))), default=0)
    body = range(top.stop, last + 1)
    marks = {grid.decimal_mark(text, at) for at in body for text in rows[at][1:]}
    decimal = marks.pop() if marks else "."
    columns = printed_columns.read_columns(rows, top, body, decimal)
    body = printed_columns.with_size_row(columns, rows, body, grid)
    candidates = printed_columns.patient_columns(columns, grid.name)
    before = {at: key(x.header) for at, x in columns.items() if at < min(candidates)}
    # gtsummary has a column "N" there, and tableone a column "Missing".
    labelled = [0, *(at for at, x in before.items() if not re.search("^no$|missing$", x))]
    labels = {key(rows[row][at]) for row in body for at in labelled}
    arms = study_arms(list(candidates.values()), labels, asked, grid.name, notices)
    size = sum(x.size or 0 for x in arms if x.name) or arms[0].size
    missing = [(x.cells, 0.0) for x in columns.values() if key(x.name or "") == "missing"]
    missing += [(x.cells, size or 0) for x in columns.values() if x.header == "N" and not x.size]
    found, above = list[Row](), [""] * len(labelled)
    for at in body:
        texts = {arm: arm.texts[at] for arm in arms if at in arm.texts}
        if not texts and any(re.fullmatch(r"(?!NA$).*\w.*", rows[at][j]) for j in candidates):
            texts = {arms[0]: ""}  # a row of "NR" is no heading
        has_missing = any(at in cells and cells[at].numbers[0] != whole for cells, whole in missing)
        row = Row(Label("", "", ()), 0, texts, grid.locate(at), has_missing)
        found += _labelled_rows([rows[at][j] for j in labelled], above, row)
    notes = [*rows[: top.start], *(x[:1] for x in rows[top.start : top.stop]), *rows[last + 1 :]]
    text = ". ".join(", ".join(filter(None, cells)) for cells in notes)
    return Layout(arms, found, text, decimal, bool(missing))
