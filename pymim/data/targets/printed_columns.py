"""The columns of a printed table: their headers and sizes, and which of them describe patients."""

import itertools
import re
from dataclasses import replace

from pymim.data.reading.cell_grid import CellGrid, is_absent
from pymim.data.targets import printed_cells as cells
from pymim.data.targets.entries import is_total
from pymim.data.targets.printed_arms import Arm
from pymim.data.targets.row_names import key
from pymim.errors import InputError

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
