"""The structure of a printed table: its header, its columns and its rows."""

import itertools
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from pymim.errors import InputError, Notice, listing, opt
from pymim.published.tables import cells
from pymim.published.tables.cells import (
    MARK,
    SIZE,
    Cell,
    Label,
    cleaned,
    is_numeric,
    read_label,
)
from pymim.published.tables.entries import is_total
from pymim.published.tables.row_names import key, words
from pymim.reading.cell_grid import CellGrid, is_absent

_MOST_COLUMNS = 14  # among which sums are searched for
_SUBSET = re.compile(
    r"(?i)sub-?(group|set|population|study)|\b(posi|nega)tive\b(?! control)|\w[-+](?![\w+]| ?[a-z])"
    r"|[<>]=? ?\d(?![\d.]* ?(mg|μg|gy))|per.protocol|(patients|participants) with|wild.type|mutant"
    r"|\b(pp|mitt|safety|evaluable|elderly|(fe)?males?|(wo)?men)\b|responders|completers|mutated"
    r"|excluded|healthy|cross-?over"
)
_POPULATION = re.compile(
    r"patients|population|set|baseline|completed|enrolled|screened|\w+[iy][sz]ed"
)
_COMBINATION = {"+", "plus", "with", "and"}


@dataclass(frozen=True, eq=False)
class Arm:
    title: str  # its whole header
    name: str | None  # None for all arms together
    size: float | None
    texts: dict[int, str]  # by row of the grid
    cells: dict[int, Cell]  # those that are made of numbers
    header: str  # any statistics that the header names


def _is_sum(whole: Arm, parts: Collection[Arm]) -> bool:
    """Arms of 100, 100 and 200 add up in size too, so most rows must confirm it."""
    sizes = [part.size or np.nan for part in parts]
    if sum(sizes) != whole.size:
        return False
    votes = []
    for row, cell in whole.cells.items():
        firsts = [part.cells[row].numbers[0] for part in parts if row in part.cells]
        if len(firsts) == len(parts) and any(firsts):
            is_mean = abs(np.average(firsts, weights=sizes) - cell.numbers[0]) <= cell.unit
            votes.append(sum(firsts) == cell.numbers[0] or is_mean)
    return bool(2 * sum(votes) > len(votes))


def _is_subtotal(column: Arm, columns: list[Arm]) -> bool:
    others = [x for x in columns if x.size and x.size < (column.size or 0)][:_MOST_COLUMNS]
    sets = (itertools.combinations(others, count) for count in range(2, len(others) + 1))
    return any(_is_sum(column, parts) for parts in itertools.chain(*sets))


def _may_overlap(arms: list[Arm], columns: list[Arm]) -> bool:
    """Whether an arm's header extends another's or names another population, or the columns cross
    the arms with something else."""
    own = {x: frozenset(re.findall(r"[\w.]+|\+", x.title.casefold())) for x in columns}
    words = [own[arm] for arm in arms]
    changes = [(a - b, b - a) for a, b in itertools.permutations(own.values(), 2)]
    extends = any(a < b and not (b - a) & _COMBINATION for a in words for b in words)
    groups = {frozenset(filter(_POPULATION.fullmatch, x)) for x in words}
    return extends or len(set(changes)) < len(changes) or len(groups) > 1


def _asked(columns: list[Arm], titles: Collection[str], source: str) -> list[Arm]:
    chosen = []
    for title in titles:
        found = [x for x in columns if key(title) in (key(x.title), key(x.name or x.title))]
        if len(found) != 1:
            raise InputError(
                f"{opt.target_columns} names {title!r}, which is not one column of {source}. Its "
                f"columns are {listing([x.title for x in columns], 12)}."
            )
        chosen += found
    chosen = list(dict.fromkeys(chosen))
    arms = [x for x in chosen if x.name]
    return [
        x if x.name or not arms or _is_sum(x, arms) else replace(x, name=x.title) for x in chosen
    ]


def study_arms(
    columns: list[Arm], labels: set[str], asked: Collection[str], source: str, notices: list[Notice]
) -> list[Arm]:
    """The arms and any total. `labels` are the keys of the rows: such a header names a subset."""
    if asked:
        return _asked(columns, asked, source)
    named = [x for x in columns if x.name is not None]
    subsets = [x for x in named if _SUBSET.search(cleaned(x.title)) or key(x.title) in labels]
    if 0 < len(subsets) < len(columns) and not any(_is_sum(x, named) for x in columns):
        message = (
            f"In {source}, {listing([x.title for x in subsets])} seem to describe subsets of the "
            "patients, and were not used. Confirm or change that by naming each arm's column with "
            f"{opt.target_columns}."
        )
        notices.append(Notice("published-unread", message))
        columns = [x for x in columns if x not in subsets]
    arms = [x for x in columns if x.name is not None and not _is_subtotal(x, columns)]
    totals = [x for x in columns if x.name is None]
    totals = totals or [x for x in columns if x not in arms and _is_sum(x, arms)]
    if totals:
        overlap = totals[1:] or sum(x.size or 0 for x in arms) > (totals[0].size or np.inf)
    else:
        overlap = _may_overlap(arms, columns)
    if overlap:
        raise InputError(
            f"Some patients may be in more than one of the columns of {source}: "
            f"{listing([x.title for x in columns], 12)}. Name each column to use with "
            f"{opt.target_columns}, so that each patient counts once."
        )
    return arms + [replace(x, name=None) for x in totals]


_NOT_AN_ARM = re.compile(
    r"[pq](val(ue)?s?)?\d?|pfor.*|a?smd.*|asd|.*diff(erence)?s?(.*ci)?|test(statistic)?|missing"
)
_LABEL_HEADER = re.compile(r"|levels?|(sub)?categor(y|ies)|statistics?|parameter|measure")
_PATIENTS = "(baseline)?(patients|subjects|participants)(randomi[sz]ed|enrolled|treated)?"
_SIZE_ROW = re.compile(
    rf"(total|overall)?(no|number|samplesize|((no|number)(of)?)?{_PATIENTS})(randomi[sz]ed)?|total"
)
_STATISTICS = re.compile(
    r"(?i)(?:^|[\s,_]+|(?=\())(?:(?:n|no|number|count|frequency|percent(?:age)?|mean|median|sd|se"
    r"|iqr|q1|q3|min|max|range|or)\b\.?|[%/()\[\],±;\s])+$"
)


def _headers(rows: list[list[str]]) -> list[list[str]]:
    """Each column's header cells. A header spans the blank cells to its right that have another
    header under them."""
    rows = [row for row in rows if "description" not in row[0].casefold()] or rows
    headers = [list(map(cells.cleaned, column)) for column in zip(*rows, strict=True)]
    for left, own in itertools.pairwise(headers[1:]):
        blank = next((at for at, text in enumerate(own) if text), 0)
        own[:blank] = left[:blank]
    return headers


def _column(header: list[str], texts: dict[int, str], decimal: str) -> Arm:
    size = next(filter(None, map(cells.size_in, reversed(header))), None)
    parts = [cells.SIZE.sub(" ", text).strip(" ,;") for text in header]
    titles = [title for part in parts if (title := _STATISTICS.sub("", part).strip(" ,"))]
    read = {at: x for at, text in texts.items() if (x := cells.read_cell(text, "", decimal))}
    return Arm(" ".join(titles), "".join(titles[-1:]), size, texts, read, " ".join(parts).strip())


def read_columns(rows: list[list[str]], top: range, body: range, decimal: str) -> dict[int, Arm]:
    """By position. Columns such as "No." and "%" are joined to one, with cells like "140 (70)"."""
    columns: dict[int, Arm] = {}
    headers = _headers(rows[top.start : top.stop])
    for at in range(1, len(headers)):
        texts = {row: rows[row][at].strip() for row in body if not is_absent(rows[row][at])}
        own, start = _column(headers[at], texts, decimal), max(columns, default=0)
        is_arm_no = key(own.header) == "no" and any("(" in text for text in texts.values())
        left = columns.get(start) if own.header != own.title and not is_arm_no else None
        if left and left.header and (own.title == left.title or not (own.title or own.size)):
            texts |= {y: f"{x} ({texts[y]})" if y in texts else x for y, x in left.texts.items()}
            headers[start].append(own.header.replace(own.title, ""))
            columns[start] = _column(headers[start], texts, decimal)
        else:
            columns[at] = own
    return columns


def with_size_row(
    columns: dict[int, Arm], rows: list[list[str]], body: range, grid: CellGrid
) -> range:
    """Takes the sizes from the first row if it has them, and returns the other rows."""
    for row in body:
        label = cells.read_label(rows[row][0])
        name = key(label.name or label.text)
        is_first = row == body[0] and _SIZE_ROW.fullmatch(name)
        for at, column in columns.items() if is_first or re.search(f"of{_PATIENTS}$", name) else ():
            cell = column.cells.get(row)
            if not cell or (column.size and cell.numbers[1:] not in ((), (100,))):
                continue
            # A later row may count fewer. If it counts more, the header counts clusters.
            size, own = column.size or cell.numbers[0], cell.numbers[0]
            if own > size or (is_first and own < size):
                raise InputError(
                    f"{grid.name} gives two sizes for {column.title!r}, {size:g} and {own:g}. Keep "
                    "only its number of patients."
                )
            columns[at] = replace(column, size=size) if is_first else column
        body = body[1:] if is_first else body
    return body


def patient_columns(columns: dict[int, Arm], source: str) -> dict[int, Arm]:
    """Those that are not labels, tests or differences."""
    forms = {cell.form for x in columns.values() if x.size for cell in x.cells.values()}
    found: dict[int, Arm] = {}
    for at, column in columns.items():
        own = {cell.form for cell in column.cells.values()}
        is_alike = not forms or (own & forms and (own != {"1"} or forms == {"1"}))
        is_other = _NOT_AN_ARM.fullmatch(key(column.name or "")) or (forms and column.header == "N")
        is_label = not found and _LABEL_HEADER.fullmatch(key(column.header))
        is_numeric = 2 * sum(map(cells.is_numeric, column.texts.values())) > len(column.texts)
        is_plain = is_numeric and is_alike and not is_label and not is_other
        if is_plain or (column.size and (is_alike or not is_other)):
            found[at] = column
    if not found:
        raise InputError(
            f"{source} has no column 'variable', and no column for an arm. Give a row a "
            "covariate (variable, mean, sd, proportion, n), or a table as journals print it, "
            "with headers such as 'Placebo (N=198)'."
        )
    titles, names = {x.title for x in found.values()}, {x.name for x in found.values()}
    if len(titles) < len(found):
        raise InputError(f"Two columns of {source} have one header, or none. Name each one's arm.")
    for at, column in found.items():
        name = (column.name if len(names) == len(found) else column.title) or column.header
        is_whole = is_total(name) or (not column.title and len(found) == 1)
        found[at] = replace(column, name=None if is_whole else name)
    return found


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
    columns = read_columns(rows, top, body, decimal)
    body = with_size_row(columns, rows, body, grid)
    candidates = patient_columns(columns, grid.name)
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
