"""The layout of a printed baseline table: its arms, and which rows belong to which
characteristic."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import pandas as pd

from pymim.data.reading.cells import cell_text
from pymim.data.reading.table import Table, column_name
from pymim.data.targets.bands import read_band
from pymim.data.targets.entries import is_total
from pymim.data.targets.printed_cells import (
    SHARE_HINTS,
    Label,
    cleaned,
    is_blank,
    read_cell,
    read_label,
)
from pymim.data.targets.row_names import UNUSED, Match, RowNames, key
from pymim.errors import InputError

SIZE = re.compile(r"(?i)[(\[,;]?\s*\bn\s*=\s*(\d{1,3}(?:[,. ]\d{3})+|\d+)\s*[)\]]?")
_NOT_AN_ARM = re.compile(r"p(val(ue)?)?|pfor.*|a?smd|(standardi[sz]ed)?(mean)?difference.*|test")
_SIZE_ROW = re.compile(
    r"(total)?(n|no|number|samplesize|((no|number)(of)?)?(patients|subjects|participants))"
    r"(randomi[sz]ed)?"
)
_SUBHEADING = re.compile(r"|distribution|categor(y|ies)|groups?")
_MISSING = re.compile(
    r"(data)?(missing|unknown|not(reported|available|recorded|known|done)|or|data|values?)+"
)


@dataclass(frozen=True)
class Arm:
    position: int
    title: str
    name: str | None  # None for all arms together
    size: float | None


@dataclass(frozen=True)
class PrintedRow:
    label: Label
    indent: int
    cells: dict[Arm, str]  # none, in a heading
    where: str


@dataclass(eq=False)
class Characteristic:
    """A characteristic, with the rows under it."""

    label: Label
    match: Match | None
    indent: int
    is_heading: bool
    rows: list[tuple[PrintedRow, Match | None]] = field(default_factory=list)
    missing: list[PrintedRow] = field(default_factory=list)
    counted: PrintedRow | None = None  # its own n
    inherited: tuple[str, ...] = ()  # the hints of a section's heading


def cell_grid(table: Table) -> list[list[str]]:
    names = [column_name(label) for label in table.frame.columns]
    rows = []
    for line, cells in zip(table.row_numbers.tolist(), table.frame.to_numpy(object), strict=True):
        texts: list[str] = [
            "" if pd.isna(x) else x if isinstance(x, str) else cell_text(x) for x in cells
        ]
        for at, name in enumerate(names):
            if line in table.shown_as_percent.get(name, ()):
                texts[at] = f"{100 * float(texts[at]):.10g}%"
        rows.append(texts)
    return rows


def _size(text: str) -> float | None:
    found = SIZE.search(cleaned(text))
    return float(re.sub(r"\D", "", found[1])) if found else None


def arm_columns(table: Table, grid: list[list[str]]) -> tuple[list[Arm], int]:
    """The arms, and how many rows go on with the header."""
    headers = [re.sub(r"^Unnamed: \d+$", "", column_name(x)) for x in table.frame.columns]
    used = 0
    for cells in grid[:2]:
        # Older journals and statistical programs give N a line of its own.
        label, marked = key(read_label(cells[0]).name or cells[0]), any(map(_size, cells[1:]))
        sizes = [x.strip() for x in cells]
        if not marked and _SIZE_ROW.fullmatch(label):
            sizes = [re.sub(r"^([\d,. ]+?)(\.0)?( ?\(100.*)?$", r"N=\1", x) for x in sizes]
        elif not marked:
            break
        for at, text in enumerate(sizes[1:], 1):
            if _size(text) and _size(headers[at]) not in (None, _size(text)):
                raise InputError(f"{table.name} gives two sizes for {headers[at]!r}. Remove one.")
            headers[at] += f" {text}" if _size(text) else ""
        used += 1
    arms: list[Arm] = []
    for at, header in enumerate(headers[1:], 1):
        title = re.sub(r",? ?\b(n|no\.) ?\(%\)", "", SIZE.sub(" ", cleaned(header))).strip(" ,")
        has_numbers = any(re.match(r"[-+.]?\d", cleaned(cells[at])) for cells in grid[used:])
        is_label = not arms and key(title) in ("", "no", "level", "category", "statistic")
        if _size(header) or (
            has_numbers and not is_label and not _NOT_AN_ARM.fullmatch(key(title))
        ):
            if not title and any(arms):
                raise InputError(f"Column {at + 1} of {table.name} names no arm. Give it a header.")
            arms.append(Arm(at, title, None if is_total(title) else title, _size(header)))
    names = [arm.name for arm in arms]
    if len(set(names)) < len(names):
        raise InputError(f"{table.name} has two columns for one arm. Rename or remove one.")
    return arms, used


def has_sized_arms(table: Table) -> bool:
    return any(arm.size for arm in arm_columns(table, cell_grid(table))[0])


def printed_rows(
    table: Table, grid: list[list[str]], arms: list[Arm], start: int
) -> Iterator[PrintedRow]:
    headers = [key(str(label)) for label in table.frame.columns]
    labelled = [at for at in range(arms[0].position) if at == 0 or headers[at] != "no"]
    above = None
    for at in range(start, len(grid)):
        cells = {arm: text for arm in arms if not is_blank(text := grid[at][arm.position])}
        first, rest = grid[at][0], " ".join(grid[at][j].strip() for j in labelled[1:]).strip()
        if rest:
            if first.strip() and first != above:
                yield PrintedRow(read_label(first), 0, {}, table.locate(at))
            yield PrintedRow(read_label(rest), 1, cells, table.locate(at))
        elif first.strip() or cells:
            indent = len(first) - len(first.lstrip())
            is_absent = not cells and any(re.search(r"\w", grid[at][x.position]) for x in arms)
            # A row of "NR" is no heading.
            cells = dict.fromkeys(arms[:1], "") if is_absent else cells
            yield PrintedRow(read_label(first), indent, cells, table.locate(at))
        above = first if first.strip() else above


def _is_complete(block: Characteristic, decimal: str) -> bool:
    """Whether its levels already account for everyone, so that the next row is not one."""
    total = 0.0
    for row in [row for row, _ in block.rows] + block.missing:
        arm, text = next(iter(row.cells.items()))
        if (cell := read_cell(text, row.where, decimal)) and cell.form != "2":
            is_count = cell.form == "1" and arm.size and "percent" not in block.label.hints
            at = 0 if cell.form[0] == "%" else -1
            total += cell.numbers[0] / (arm.size or 1) if is_count else cell.numbers[at] / 100
    return total > 0.985


def _level_of(
    block: Characteristic, row: PrintedRow, names: RowNames, decimal: str
) -> Match | None:
    """The level or band of the block's column that a row gives, if it belongs there."""
    if block.match is None or block.match.column == UNUSED:
        return None
    column, name = block.match.column, row.label.name
    if band := read_band(name):
        return Match(column, (column in names.levels and names.level(column, name)) or str(band))
    if column not in names.levels:
        is_level = key(name) in ("yes", "no", key(names.trial.outcomes[0].event or "1"))
        return Match(column, names.level(column, name)) if is_level else None
    if not block.is_heading and row.indent <= block.indent:
        return None
    if level := names.level(column, name):
        return Match(column, level)
    is_plain = not set(row.label.hints) - set(SHARE_HINTS)
    if column in names.measures and not (name.isdigit() and is_plain):
        return None
    if row.indent <= block.indent:
        has_ended = not is_plain or any(x.indent > block.indent for x, _ in block.rows)
        # "Other, n (%)" may be a level, unless the two levels leave room for no third.
        has_ended |= bool(row.label.hints) and (
            key(column) == "sex" or bool(names.flag_level(column))
        )
        if has_ended or _is_complete(block, decimal) or names.row(row.label, None):
            return None
    return Match(column, row.label.text)  # a level that the trial lacks, which is refused later


def characteristics(rows: list[PrintedRow], names: RowNames, decimal: str) -> list[Characteristic]:
    blocks: list[Characteristic] = []
    heading: Characteristic | None = None
    is_indented = False  # whether the rows under that heading are
    for row in rows:
        label, block = row.label, blocks[-1] if blocks else None
        if heading and is_indented and row.indent <= heading.indent:
            heading = None
        is_indented = bool(heading and (is_indented or row.indent > heading.indent))
        under = [f"{x.label.name} {label.name}" for x in (block, heading) if x and label.name]
        named = names.named(*under, label.text, label.name)
        if not row.cells:
            if not block or not _SUBHEADING.fullmatch(key(label.name)):
                heading = Characteristic(label, named or names.row(label, None), row.indent, True)
                blocks.append(heading)
                is_indented = False
            continue
        if block and not named:
            level = _level_of(block, row, names, decimal) if label.name else None
            is_known = level and level.level in names.levels.get(level.column, ())
            if not label.name and label.hints == ("count",):
                block.counted = row
                continue
            if _MISSING.fullmatch(key(label.name)) and not is_known:
                block.missing.append(row)
                continue
            if not label.name or level:
                block.rows.append((row, level or block.match))
                continue
        match = named or names.row(label, heading.label if heading else None)
        is_level = match is None or match.level is not None or match.column == UNUSED
        is_under = block and block is heading and not set(label.hints) - set(SHARE_HINTS)
        own = block.match.column if block and block.match else None
        # Dummies of one factor share its row of missing values.
        if block and is_under and is_level and (own is None or (match and match.column == own)):
            is_free = own is None and match is None and row.indent <= block.indent
            if not is_free or not (label.hints or _is_complete(block, decimal)):
                block.rows.append((row, match))
                continue
        blocks.append(Characteristic(label, match, row.indent, False, [(row, match)]))
        if heading and heading.match is None:
            blocks[-1].inherited = heading.label.hints
    return blocks
