"""A baseline table as journals print it: a column an arm, and a row a characteristic or level."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pymim.data.reading.cells import cell_text
from pymim.data.reading.table import Table, column_name
from pymim.data.targets.bands import read_band
from pymim.data.targets.entries import EXPOSURE, Entry, echo, is_total, names_statistics, with_sds
from pymim.data.targets.printed_cells import (
    SHARE_HINTS,
    Cell,
    Label,
    agree,
    cleaned,
    decimal_mark,
    is_blank,
    measure_in,
    read_cell,
    read_label,
    share_in,
)
from pymim.data.targets.row_names import UNUSED, Match, RowNames, key
from pymim.errors import InputError, listing
from pymim.language.values import raw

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
class _Arm:
    position: int
    title: str
    name: str | None  # None for all arms together
    size: float | None


@dataclass(frozen=True)
class _Row:
    label: Label
    indent: int
    cells: dict[_Arm, str]  # none, in a heading
    where: str


@dataclass(eq=False)
class _Block:
    """A characteristic, with the rows under it."""

    label: Label
    match: Match | None
    indent: int
    is_heading: bool
    rows: list[tuple[_Row, Match | None]] = field(default_factory=list)
    missing: list[_Row] = field(default_factory=list)
    counted: _Row | None = None  # its own n
    inherited: tuple[str, ...] = ()  # the hints of a section's heading


def _grid(table: Table) -> list[list[str]]:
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


def _arms(table: Table, grid: list[list[str]]) -> tuple[list[_Arm], int]:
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
    arms: list[_Arm] = []
    for at, header in enumerate(headers[1:], 1):
        title = re.sub(r",? ?\b(n|no\.) ?\(%\)", "", SIZE.sub(" ", cleaned(header))).strip(" ,")
        has_numbers = any(re.match(r"[-+.]?\d", cleaned(cells[at])) for cells in grid[used:])
        is_label = not arms and key(title) in ("", "no", "level", "category", "statistic")
        if _size(header) or (
            has_numbers and not is_label and not _NOT_AN_ARM.fullmatch(key(title))
        ):
            if not title and any(arms):
                raise InputError(f"Column {at + 1} of {table.name} names no arm. Give it a header.")
            arms.append(_Arm(at, title, None if is_total(title) else title, _size(header)))
    names = [arm.name for arm in arms]
    if len(set(names)) < len(names):
        raise InputError(f"{table.name} has two columns for one arm. Rename or remove one.")
    return arms, used


def has_sized_arms(table: Table) -> bool:
    return any(arm.size for arm in _arms(table, _grid(table))[0])


def _rows(table: Table, grid: list[list[str]], arms: list[_Arm], start: int) -> Iterator[_Row]:
    headers = [key(str(label)) for label in table.frame.columns]
    labelled = [at for at in range(arms[0].position) if at == 0 or headers[at] != "no"]
    above = None
    for at in range(start, len(grid)):
        cells = {arm: text for arm in arms if not is_blank(text := grid[at][arm.position])}
        first, rest = grid[at][0], " ".join(grid[at][j].strip() for j in labelled[1:]).strip()
        if rest:
            if first.strip() and first != above:
                yield _Row(read_label(first), 0, {}, table.locate(at))
            yield _Row(read_label(rest), 1, cells, table.locate(at))
        elif first.strip() or cells:
            indent = len(first) - len(first.lstrip())
            is_absent = not cells and any(re.search(r"\w", grid[at][x.position]) for x in arms)
            # A row of "NR" is no heading.
            cells = dict.fromkeys(arms[:1], "") if is_absent else cells
            yield _Row(read_label(first), indent, cells, table.locate(at))
        above = first if first.strip() else above


def _is_complete(block: _Block, decimal: str) -> bool:
    """Whether its levels already account for everyone, so that the next row is not one."""
    total = 0.0
    for row in [row for row, _ in block.rows] + block.missing:
        arm, text = next(iter(row.cells.items()))
        if (cell := read_cell(text, row.where, decimal)) and cell.form != "2":
            is_count = cell.form == "1" and arm.size and "percent" not in block.label.hints
            at = 0 if cell.form[0] == "%" else -1
            total += cell.numbers[0] / (arm.size or 1) if is_count else cell.numbers[at] / 100
    return total > 0.985


def _level_of(block: _Block, row: _Row, names: RowNames, decimal: str) -> Match | None:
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


def _blocks(rows: list[_Row], names: RowNames, decimal: str) -> list[_Block]:
    blocks: list[_Block] = []
    heading: _Block | None = None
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
                heading = _Block(label, named or names.row(label, None), row.indent, True)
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
        blocks.append(_Block(label, match, row.indent, False, [(row, match)]))
        if heading and heading.match is None:
            blocks[-1].inherited = heading.label.hints
    return blocks


@dataclass(frozen=True, eq=False)
class _Reader:
    names: RowNames
    decimal: str
    notes: tuple[str, ...]

    def cell(self, row: _Row, arm: _Arm) -> Cell:
        if cell := read_cell(row.cells[arm], row.where, self.decimal):
            return cell
        raise InputError(
            f"The cell {row.cells[arm]!r} in {row.where} cannot be read. Write it as '54.3 (9.1)', "
            f"'6.1 (4.0-9.2)' or '120 (60%)', with its statistics named in the row's label."
        )

    def missing(self, block: _Block, arm: _Arm) -> float:
        """The share of the arm with no value."""
        total = 0.0
        for row in (row for row in block.missing if row.cells.get(arm)):
            cell = self.cell(row, arm)
            shares = [hint for hint in block.label.hints if hint in SHARE_HINTS]
            is_percent = (row.label.hints or tuple(shares)) == ("percent",)
            hints = ("percent",) if is_percent else ("count",)
            found = share_in(cell, hints, [arm.size or 0])
            if "sum" in found and arm.size:
                total += found["sum"] / arm.size
            elif "proportion" in found:
                total += found["proportion"]
            else:
                raise cell.unclear("is a count, but its arm has no N", "Put N in the header.")
        if total >= 1:
            raise InputError(f"By {block.missing[0].where}, every value is missing. Correct it.")
        return total

    def statistics(self, block: _Block, row: _Row, match: Match, arm: _Arm) -> dict[str, float]:
        cell, trial, missing = self.cell(row, arm), self.names.trial, self.missing(block, arm)
        hints = row.label.hints or block.label.hints or block.inherited
        known = round(arm.size * (1 - missing)) if arm.size else None
        if block.counted and block.counted.cells.get(arm):
            known = round(self.cell(block.counted, arm).numbers[0])
        outcome = trial.outcomes[0]
        is_outcome = match.column not in self.names.levels
        has_events = outcome.family.is_discrete or outcome.family.is_censored
        is_plain = not set(hints) - set(SHARE_HINTS)
        if is_outcome and has_events and cell.form == "1" and hints in ((), ("count",)):
            found = {"sum": cell.numbers[0]}
        elif match.level is None and (
            not (outcome.family.is_binary or outcome.family.is_censored)
            if is_outcome
            else match.column in self.names.measures
        ):
            if is_plain and "count" in hints:
                raise cell.unclear(
                    f"counts people, but {match.column!r} is a measure",
                    "Put its threshold in the row's label, as in 'Age >= 65'.",
                )
            # "Age, median" may head a row "Range", and "Age, mean (SD)" a row with no label.
            values = outcome.y if is_outcome else raw(trial.columns[match.column])
            found = measure_in(cell, hints, self.notes, float(np.nanstd(values, ddof=1)))
        elif not is_plain and (match.level is None or row.label.hints):
            raise cell.unclear(
                f"is not a share, but {match.column!r} has levels in this analysis",
                "Give a row for each level, as 'n (%)'.",
            )
        else:
            sizes = [size for size in (arm.size, known) if size]
            found = share_in(cell, hints, sizes)
            out_of = [found["n"]] if "n" in found else sizes
            if "sum" in found and out_of:
                share = found.get("proportion")
                if share is not None and any(agree(found["sum"], x, share) for x in out_of):
                    del found["proportion"]  # the count has more digits
            elif missing:
                found = {"proportion": found["proportion"] / self.stated_total(block, arm, cell)}
        return found if known in (None, arm.size) else {"n": float(known or 0)} | found

    def stated_total(self, block: _Block, arm: _Arm, cell: Cell) -> float:
        """Percentages beside a row of missing values may be of everyone, or of the rest."""
        cells = [self.cell(row, arm) for row, _ in block.rows if row.cells.get(arm)]
        total = sum(x.numbers[0 if x.form[0] == "%" else -1] for x in cells) / 100
        if min(abs(total - 1), abs(total + self.missing(block, arm) - 1)) > 0.02:
            raise cell.unclear("may or may not count the missing", "Give counts, or every level.")
        return total


def _with_level(match: Match, row: _Row, names: RowNames) -> Match:
    column = match.column
    if match.level is not None or column not in names.levels or column in names.measures:
        return match
    level = names.level(column, row.label.name) or names.flag_level(column)
    if level is None and not set(row.label.hints) - set(SHARE_HINTS):
        raise InputError(
            f"{row.where} does not say which level of {column!r} it counts. Name one of "
            f"{listing(names.levels[column])}, as in --target-names "
            f"'{row.label.text}={column}:{names.levels[column][-1]}'."
        )
    return replace(match, level=level)


def _merged(entries: list[Entry], named: set[str]) -> list[Entry]:
    """Rows that the user gives one level are added up. Otherwise one of two is a wrong match."""
    merged: dict[tuple[str | None, ...], Entry] = {}
    kinds: dict[tuple[str | None, ...], dict[str, set[str]]] = {}
    for entry in entries:
        place = (entry.variable, entry.level, entry.arm, entry.statistic)
        if entry.statistic in ("sum", "proportion") and entry.level is not None:
            kinds.setdefault(place[:3], {}).setdefault(entry.where, set()).add(entry.statistic)
        first = merged.setdefault(place, entry)
        if first is entry or (entry.statistic == "n" and first.value == entry.value):
            continue
        if entry.statistic in ("sum", "proportion") and named & {first.where, entry.where}:
            merged[place] = replace(first, value=first.value + entry.value)
        elif first.value != entry.value or entry.level is not None:
            raise InputError(
                f"{first.where} and {entry.where} are both read as {entry.variable!r}. Remove "
                f"one, or set it aside with --target-names 'ROW={UNUSED}'."
            )
    for rows in kinds.values():
        if len(set(map(frozenset, rows.values()))) > 1:
            raise InputError(
                f"{' and '.join(rows)} give one level, but not both as counts that fit their "
                f"percentages. Add them up in one row."
            )
    return list(merged.values())


def read_printed(table: Table, names: RowNames) -> tuple[list[Entry], list[dict[str, str | None]]]:
    """The numbers for the columns in use, and how every cell was read."""
    grid = _grid(table)
    arms, start = _arms(table, grid)
    is_typed = names_statistics(table) and not any(arm.size for arm in arms)
    if not arms or is_typed or not any(re.search(r"[^\W\d]", cells[0]) for cells in grid):
        raise InputError(
            f"{table.name} has no column 'variable', and no column for an arm. Give a row a "
            f"covariate (variable, mean, sd, proportion, n), or a table as journals print it, "
            f"with headers such as 'Placebo (N=198)'."
        )
    rows = list(_rows(table, grid, arms, start))
    texts = [text for row in rows for text in row.cells.values()]
    decimal = table.conventions.decimal or decimal_mark(texts)
    last = max((at for at, row in enumerate(rows) if row.cells), default=-1)
    notes = [str(table.frame.columns[0]), *(row.label.text for row in rows[last + 1 :])]
    reader = _Reader(names, decimal, read_label(" ".join(notes)).hints)
    entries = [Entry(None, None, x.name, "n", x.size, table.name) for x in arms if x.size]
    as_read = [echo("N", x.title, f"{x.size:g}", {"n": x.size}, None) for x in arms if x.size]
    named = set()
    has_exposure = bool(names.trial.formula.offsets or names.trial.grid)
    for block in _blocks(rows[: last + 1], names, decimal):
        used = next((x.column for _, x in block.rows if x and x.column != UNUSED), None)
        others = [(row, None) for row in [block.counted, *block.missing] if row]
        for row, match in [*block.rows, *others]:
            title = ": ".join(dict.fromkeys(filter(None, [block.label.text, row.label.text])))
            is_time = has_exposure and EXPOSURE.fullmatch(row.label.name.removeprefix("total "))
            for arm, text in ((arm, text) for arm, text in row.cells.items() if text):
                if is_time and not match and (cell := reader.cell(row, arm)).form == "1":
                    time = cell.numbers[0]
                    entries.append(Entry(None, None, arm.name, "exposure", time, row.where))
                    as_read.append(echo(title, arm.title, text, {"exposure": time}, names.outcome))
                elif match is None or match.column == UNUSED:
                    is_size = used and (row, None) in others
                    words = "sets the number with a value" if is_size else "not used"
                    as_read.append(echo(title, arm.title, text, words, used if is_size else None))
                else:
                    match = _with_level(match, row, names)
                    found = reader.statistics(block, row, match, arm)
                    column, level = match.column, match.level
                    as_read.append(echo(title, arm.title, text, found, column, level))
                    # A level that nobody has need not be in the trial.
                    is_empty = not (found.get("sum") or found.get("proportion"))
                    is_foreign = level not in (None, *names.levels.get(column, [level]))
                    if is_empty and is_foreign and column not in names.measures:
                        continue
                    named |= {row.where} if match.is_named else set()
                    entries += [
                        Entry(column, level, arm.name, *x, row.where) for x in found.items()
                    ]
    return with_sds(_merged(entries, named), []), as_read
