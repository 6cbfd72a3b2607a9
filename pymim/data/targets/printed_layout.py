"""The structure of a printed baseline table: its headers, columns of numbers, rows and notes."""

import itertools
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace

from pymim.data.reading.cell_grid import CellGrid, is_absent
from pymim.data.targets.entries import is_total
from pymim.data.targets.printed_arms import Arm, study_arms
from pymim.data.targets.printed_cells import (
    MARK,
    SIZE,
    Label,
    cleaned,
    mark_key,
    read_cell,
    read_label,
    size_in,
)
from pymim.data.targets.row_names import key, words
from pymim.errors import InputError, Notice

_NOT_AN_ARM = re.compile(
    r"[pq](val(ue)?s?)?\d?|pfor.*|a?smd.*|asd|.*diff(erence)?(\d|ci|.*\d\dci|s?$).*|test.*|missing"
)
_LABEL_HEADER = re.compile(r"|levels?|(sub)?categor(y|ies)|statistics?|parameter|measure")
_SIZE_ROW = re.compile(
    r"(total|overall)?(no|number|samplesize|((no|number)(of)?)?(baseline)?(patients|subjects|"
    r"participants))(randomi[sz]ed|enrolled|treated)?|total(no)?"
)
_STATISTICS = re.compile(
    r"(?i)(?:^|[\s,_]+|(?=\())(?:(?:n|no|number|count|frequency|percent(?:age)?|mean|median|sd|se"
    r"|iqr|range|or)\b\.?|[%/()\[\],±;\s])+$"
)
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
            mark = (
                mark_key(found[0]) if (found := re.match(f"{MARK}|[a-h](?= ?[A-Z])", note)) else ""
            )
            note = note[len(found[0]) :] if found else note
            if mark in marks:
                own += [note] if any(mark in label.marks for label in labels) else []
                continue
            for clause in _CLAUSE.split(note):
                said = f" {' '.join(words(clause))} "
                is_own = any(x.name and f" {' '.join(words(x.name))} " in said for x in labels)
                (own if is_own else general).append(clause)
        return ". ".join(own), ". ".join(general)


def _is_numeric(text: str) -> bool:
    """Whether a cell has numbers and no words, even if it cannot be read."""
    return bool(
        re.match(r"(?i)[-<>]? ?\.?\d(?!.*[a-z]{2})", cleaned(text)) or read_cell(text, "", ".")
    )


def _without_row_numbers(rows: list[list[str]]) -> list[list[str]]:
    """R and pandas write them as a first column."""
    body = [cells for cells in rows[1:] if any(map(_is_numeric, cells[2:]))]
    is_numbered = all(cells[0].strip().isdigit() for cells in body)
    has_labels = any(cells[1].strip() and not _is_numeric(cells[1]) for cells in body)
    return [cells[1:] for cells in rows] if is_numbered and has_labels else rows


def _header_rows(rows: list[list[str]]) -> range:
    """After any title, the rows that have words or sizes above the columns of numbers."""
    numeric = [at for at in range(1, len(rows[0])) if any(_is_numeric(x[at]) for x in rows)]

    def is_header(cells: list[str]) -> bool:
        texts = [cells[at] for at in numeric if not is_absent(cells[at])]
        has_words = any(re.search(r"[^\W\d]", text) for text in texts) and not cells[0].strip()
        is_data = any(map(_is_numeric, texts)) or read_label(cells[0]).measure_hints
        return bool(texts) and (has_words or not is_data)

    start = next((at for at, x in enumerate(rows) if any(x[j] for j in numeric)), len(rows))
    more = itertools.takewhile(is_header, rows[start + 1 :])
    return range(start, min(start + 1 + len(list(more)), len(rows)))


def _headers(rows: list[list[str]]) -> list[list[str]]:
    """Each column's header cells. A header spans the blank cells to its right that have another
    header under them."""
    rows = [cells for cells in rows if "description" not in cells[0].casefold()] or rows
    headers = [[cleaned(text) for text in column] for column in zip(*rows, strict=True)]
    for left, own in itertools.pairwise(headers[1:]):
        blank = next((at for at, text in enumerate(own) if text), 0)
        own[:blank] = left[:blank]
    return headers


def _column(grid: CellGrid, header: list[str], texts: dict[int, str], decimal: str) -> Arm:
    sizes = [size for text in header if (size := size_in(text))]
    parts = [SIZE.sub(" ", text).strip(" ,;") for text in header]
    titles = [title for part in parts if (title := _STATISTICS.sub("", part).strip(" ,"))]
    cells = {
        at: x for at, text in texts.items() if (x := read_cell(text, grid.locate(at), decimal))
    }
    name = titles[-1] if titles else ""
    return Arm(" ".join(titles), name, sizes[-1] if sizes else None, texts, cells, " ".join(parts))


def _joined_columns(
    grid: CellGrid, rows: list[list[str]], body: range, headers: list[list[str]], decimal: str
) -> dict[int, Arm]:
    """By position. Columns such as "No." and "%" are joined to one, with cells like "140 (70)"."""
    columns: dict[int, Arm] = {}
    before: tuple[int, list[str], dict[int, str]] | None = None
    for at in range(1, len(headers)):
        texts = {row: rows[row][at].strip() for row in body if not is_absent(rows[row][at])}
        header, start = headers[at], at
        own = _column(grid, header, {}, decimal)
        is_level = key(own.header) == "no" and any("(" in text for text in texts.values())
        if before and own.header.strip() != own.title and not is_level:
            left = columns[before[0]]
            if (own.title, own.size) == ("", None) or (
                own.title == left.title and any(left.header)
            ):
                start, header = before[0], [*before[1], own.header.replace(own.title, "")]
                texts |= {r: f"{x} ({texts[r]})" if r in texts else x for r, x in before[2].items()}
        columns[start], before = _column(grid, header, texts, decimal), (start, header, texts)
    return columns


def _with_size_row(column: Arm, row: int, source: str) -> Arm:
    if not (cell := column.cells.get(row)) or cell.numbers[1:] not in ((), (100,)):
        return column
    if column.size not in (None, cell.numbers[0]):
        raise InputError(
            f"{source} gives two sizes for {column.title!r}. Keep only its number of patients."
        )
    return replace(column, size=cell.numbers[0])


def _candidates(columns: dict[int, Arm], source: str) -> dict[int, Arm]:
    """The columns that describe patients, and are not labels, tests or differences."""
    sized = [at for at, x in columns.items() if x.size]
    forms = {cell.form for at in sized for cell in columns[at].cells.values()}
    found: dict[int, Arm] = {}
    for at, column in columns.items():
        own = {cell.form for cell in column.cells.values()}
        is_label = not found and _LABEL_HEADER.fullmatch(key(column.header))
        is_alike = not sized or (own & forms and (own != {"1"} or forms == {"1"}))
        is_numeric = 2 * sum(map(_is_numeric, column.texts.values())) > len(column.texts)
        if not _NOT_AN_ARM.fullmatch(key(column.name or "")) and (
            column.size or (is_numeric and is_alike and not is_label)
        ):
            if not column.title and found:
                raise InputError(f"Column {at + 1} of {source} names no arm. Give it a header.")
            found[at] = column
    names = [x.name for x in found.values()]
    if len({x.title for x in found.values()}) < len(found):
        raise InputError(f"{source} has two columns for one arm. Rename or remove one.")
    for at, x in found.items():
        name = x.name if len(set(names)) == len(names) else x.title
        found[at] = replace(x, name=None if is_total(name) or not name else name)
    return found


def _expanded(row: Row) -> list[Row]:
    """A row that names its levels, as "SEX = M (%)" and "Sex, male/female" do, becomes a heading
    with a row for each."""
    text = SIZE.sub("", cleaned(row.label.text))
    stem, levels, parts = "", list[str](), {arm: [x] for arm, x in row.texts.items()}
    if row.texts and (found := re.fullmatch(r"(.*[^<>])= ?(.+?)( \(%\))?", text)):
        stem, levels = found[1], [found[2]]
    elif found := re.search(
        r"[^,;(\[]*\w(?<!\bn)(?: ?/ ?|:)[^,;()\[\]]+?(?= - |[,;()\[\]]|$)", text
    ):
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
    last = max((at for at, x in enumerate(rows) if any(map(_is_numeric, x[1:]))), default=0)
    body = range(top.stop, last + 1)
    marks = {grid.decimal_mark(text, at) for at in body for text in rows[at][1:]}
    decimal, headers = marks.pop() if marks else ".", _headers(rows[top.start : top.stop])
    columns = _joined_columns(grid, rows, body, headers, decimal)
    if body and _SIZE_ROW.fullmatch(
        key((first := read_label(rows[body[0]][0])).name or first.text)
    ):
        columns = {at: _with_size_row(x, body[0], grid.name) for at, x in columns.items()}
        body = body[1:]
    for at in body:  # as in a cluster trial, whose header may count the clusters
        is_size = re.fullmatch(r"(no|number)of(patients|participants)", key(rows[at][0]))
        for x in columns.values():
            if is_size and x.size and at in x.cells and x.cells[at].numbers[0] > x.size:
                _with_size_row(x, at, grid.name)
    if not (candidates := _candidates(columns, grid.name)):
        raise InputError(
            f"{grid.name} has no column 'variable', and no column for an arm. Give a row a "
            "covariate (variable, mean, sd, proportion, n), or a table as journals print it, "
            "with headers such as 'Placebo (N=198)'."
        )
    labelled = [0] + [at for at in range(1, min(candidates)) if key(columns[at].header) != "no"]
    labelled = [
        at for at in labelled if not (at and _NOT_AN_ARM.match(key(columns[at].name or "")))
    ]
    labels = {key(rows[row][at]) for row in body for at in labelled}
    arms = study_arms(list(candidates.values()), labels, asked, grid.name, notices)
    missing = [x.cells for x in columns.values() if key(x.name or "") == "missing"]
    found, above = list[Row](), [""] * len(labelled)
    for at in body:
        texts = {arm: arm.texts[at] for arm in arms if at in arm.texts}
        if not texts and any(
            re.search(r"\w", rows[at][j]) for j in candidates if rows[at][j] != "NA"
        ):
            texts = {arms[0]: ""}  # a row of "NR" is no heading
        has_missing = any(at in cells and cells[at].numbers[0] > 0 for cells in missing)
        row = Row(Label("", "", ()), 0, texts, grid.locate(at), has_missing)
        found += _labelled_rows([rows[at][j] for j in labelled], above, row)
    notes = [*rows[: top.start], *(x[:1] for x in rows[top.start : top.stop]), *rows[last + 1 :]]
    text = ". ".join(", ".join(filter(None, cells)) for cells in notes)
    return Layout(arms, found, text, decimal, bool(missing))
