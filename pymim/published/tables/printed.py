"""Reads the numbers of a published baseline table in any layout, named as in the trial."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from pymim.errors import InputError, Notice, opt, suggest
from pymim.populations.target import CellReading
from pymim.published.tables import entries as tidy
from pymim.published.tables.cells import (
    Cell,
    Denominators,
    Share,
    lone_numbers,
    measure_in,
    read_cell,
    read_label,
    read_share,
    size_in,
    stated_formats,
)
from pymim.published.tables.characteristics import Block, Grouper
from pymim.published.tables.entries import EXPOSURE, SET_ASIDE, Entry, Statistics
from pymim.published.tables.layout import Arm, Layout, Row, read_layout
from pymim.published.tables.row_names import UNUSED, Match, RowNames, key, words
from pymim.reading.cell_grid import CellGrid
from pymim.specification import Specification

# The words of headings that do not change what the rows under them mean.
_CHARACTERISTICS = re.compile(
    r"(socio)?demograph.*|characteristics?|variables?|baseline|patients?|participants?|clinical|sex"
    r"|medical|history|co|(co)?morbid.*|coexisting|conditions?|diseases?|lab(oratory)?|values?|data"
    r"|vitals?|signs|risk|factors?|cardiovascular|measure.*|parameters?|anthropom.*|ps|and|at|of"
    r"|performance|status|score|findings|physical|examination|lifestyle|biomarkers?|tumou?r|general"
)
_RESULTS = re.compile(r"outcomes?|efficacy|results?|end|(end)?points?|primary|secondary")
_SOME_MISSING = re.compile(
    r"(?i)missing|available|unknown|not (recorded|reported)|denominator|assessed"
)
_Shares = tuple[dict[Row, Share], Denominators]


@dataclass(frozen=True, eq=False)
class _Reader:
    layout: Layout
    names: RowNames
    known_shares: dict[tuple[object, ...], _Shares] = field(default_factory=dict)

    def cell(self, row: Row, arm: Arm) -> Cell:
        text = row.texts[arm]
        if row.label.measure_hints and row.label.hints[-1] == "count":  # "mean (SD) [No.]"
            text = re.sub(r"\[(\d+)\]$", r"[n=\1]", text)
        if cell := read_cell(text, row.where, self.layout.decimal):
            return cell
        raise InputError(
            f"The cell {row.texts[arm]!r} in {row.where} cannot be read. Write it as '54.3 (9.1)', "
            "'6.1 (4.0-9.2)' or '120 (60%)', with its statistics named in the row's label."
        )

    def is_share(self, row: Row, block: Block) -> bool:
        match = block.rows[row]
        variable = self.names.variable(match)
        is_measure = block.hints_of(row) or (variable and variable.values is not None)
        return bool(match and match.level) or not is_measure

    def shares(self, block: Block, arm: Arm) -> _Shares:
        """Read once, since every level of a characteristic asks for the others."""
        place = (block.head, arm, *block.rows)
        if place not in self.known_shares:
            self.known_shares[place] = self.read_shares(block, arm)
        return self.known_shares[place]

    def read_shares(self, block: Block, arm: Arm) -> _Shares:
        rows = [row for row in block.rows if self.is_share(row, block)]
        cells = {row: self.cell(row, arm) for row in [*rows, *block.missing] if row.texts.get(arm)}
        stated = size_in(block.head.label.text) if len(self.layout.arms) == 1 else None
        if (counted := block.denominator) and (text := counted.texts.get(arm)):
            stated = size_in(text) or self.cell(counted, arm).numbers[0]
        if stated and arm.size and stated > arm.size:
            raise InputError(
                f"The denominator for {block.title!r} in {block.head.where} is {stated:g}, but its "
                f"arm has only {arm.size:g} patients. Correct one of them."
            )
        notes = self.layout.notes_on(block.head.label, *(row.label for row in rows))
        bare, shares = lone_numbers(list(cells.values()), stated or arm.size), {}
        for row, cell in cells.items():
            variable = self.names.variable(block.rows.get(row))
            hints = (row.label.hints if row.label.name or len(rows) == 1 else ()) or (
                (block.head.label.hints or read_label(arm.header).hints) if rows else ()
            )
            if not hints and len(cell.form) > 1 and re.search(r"(?i)% ?\(n", notes[1]):
                hints = ("percent", "count")
            elif not hints and re.search("(?i)(values|data) are percent", notes[1]):
                hints = ("percent",)
            if not hints and (row in block.missing or (variable and variable.event)):
                hints = ("count",)
            shares[row] = read_share(cell, hints, arm.size, bare)
            if self.is_of_row(row):
                shares[row] = replace(shares[row], percent=None)
        absent = [shares.pop(row) for row in block.missing if row in shares]
        missing = sum(x.of_arm(arm.size) for x in absent)
        if missing >= 1:
            raise absent[0].cell.error("leaves no patient with a value", "Correct it.")
        some = block.head.has_missing or bool(_SOME_MISSING.search(" ".join(notes)))
        variable = self.names.variable(block.match)
        levels = set(variable.levels) if variable else set()
        own = {row: match.level for row in shares if (match := block.rows[row])}
        exclusive = [shares[row] for row, level in own.items() if level in levels]
        found = Denominators(arm.size, stated, missing, some)
        are_all = bool(levels) and levels <= set(own.values())
        return shares, found.with_levels(list(shares.values()), exclusive, are_all)

    def heading_warning(self, block: Block, row: Row, entry: Entry) -> str:
        """For a matched row under a heading that may change what it means."""
        match, heading = block.rows[row], block.section if block.match else block.head
        is_named = any(x and x.is_named for x in (match, block.match))
        usual = _RESULTS if entry.variable == self.names.outcome else _CHARACTERISTICS
        said = words(heading.label.name) if heading and heading.where != row.where else []
        is_usual = all(usual.fullmatch(x) or x in key(str(entry.variable)) for x in said)
        if match and heading and not is_named and not is_usual:
            return (
                f"{row.label.text or block.title!r} in {row.where} is taken as {entry.variable!r}, "
                f"although it is under {heading.label.text!r}. Confirm that by naming the row with "
                f"{opt.target_names}, or set it aside."
            )
        return ""

    def missing_warning(self, block: Block, row: Row, entry: Entry, arm: Arm) -> str:
        """For a row that is taken as of the whole arm, although values are said to be missing."""
        note, general = self.layout.notes_on(block.head.label, row.label)
        said_of_levels = general if block.match and len(block.rows) > 1 else ""
        is_missing = block.head.has_missing or _SOME_MISSING.search(note + said_of_levels)
        is_share = self.is_share(row, block) and is_missing
        is_whole = entry.statistics.get("n", arm.size) == arm.size and not block.missing
        if (is_share or size_in(note)) and is_whole and not self.are_levels(block, arm):
            return (
                f"The cell {entry.cell!r} in {row.where} is taken to be out of the whole arm, "
                "although the table says that some values are missing. Give its denominator, as "
                "in '60/180' or '5.1 (2.0); n=180'."
            )
        return ""

    def is_of_row(self, row: Row) -> bool:
        """Whether its percentages are of the row's total, as some journals print them."""
        cells = [read_cell(y, "", self.layout.decimal) for x, y in row.texts.items() if x.name]
        shares = [Share(x, *x.numbers) for x in cells if x and x.form in ("11", "1%")]
        total = sum(x.count or 0 for x in shares)
        return len(shares) == len(cells) > 1 and all(x.fits(total) for x in shares)

    def are_levels(self, block: Block, arm: Arm) -> bool:
        """Whether the rows under a heading divide the arm among them."""
        try:
            shares, sizes = self.shares(block, arm)
        except InputError:
            return False
        total = sum(x.count or 0 for x in shares.values())
        return total == sizes.known or bool(sizes.missing and not total)

    def statistics(self, block: Block, row: Row, arm: Arm) -> tuple[Statistics, str]:
        """The numbers in a cell, and any warning about them."""
        if not row.texts.get(arm):
            return {"sum": 0}, ""
        cell, variable = self.cell(row, arm), self.names.variable(block.rows[row])
        if self.is_share(row, block):
            if not block.match and not self.are_levels(block, arm):
                block = replace(block, rows={row: block.rows[row]})
            shares, sizes = self.shares(block, arm)
            return sizes.statistics(shares[row], list(shares.values()), block.head.has_missing)
        hints = block.hints_of(row)
        own, general = self.layout.notes_on(block.head.label, row.label)
        stated = stated_formats(own)  # which the row's own footnote may change or rule out
        hints = next((x for x in stated if "other" in x), hints or next(iter(stated), ()))
        if variable and variable.event and cell.form == "1" and not hints:
            return {"sum": cell.numbers[0]}, ""
        is_count = cell.form == "11" and not cell.numbers[0] % 1
        is_count = is_count and Share(cell, *cell.numbers).fits(arm.size)
        if set(cell.form) & set("%/") or (not hints and (is_count or "count" in row.label.hints)):
            raise cell.error(
                "counts people, but the trial has a measure there",
                f"Give its threshold, as in {opt.target_names('ROW', 'AGE:>=65')}, or name its "
                "statistics.",
            )
        spread = variable.values.std() if variable and variable.values is not None else math.nan
        notes = stated_formats(f"{block.title}. {arm.header}") or stated_formats(general)
        found, warning = measure_in(cell, hints, notes, float(spread))
        known = cell.size or self.shares(replace(block, rows={row: block.rows[row]}), arm)[1].known
        return found | ({"n": known} if known and known != arm.size else {}), warning

    def entry(self, block: Block, row: Row, arm: Arm) -> Entry:
        """A row that matches nothing keeps its printed names."""
        match, label = block.rows.get(row, block.match), row.label
        title = block.title if row is block.head else f"{block.title}: {label.text}".rstrip(": ")
        name = match.column if match and match.column != UNUSED else block.title
        level = None if match or row is block.head or not label.name else label.text
        name += SET_ASIDE if match and match.column == UNUSED else ""
        entry = Entry(name, level, arm.name, {}, row.where, title, row.texts.get(arm) or "-")
        if row in block.missing and label.text == "None":
            cause = f"The row 'None' in {row.where} is taken as missing values."
            return replace(entry, warning=f"{cause} If it is a level, rename it.")
        try:
            is_time = not match and EXPOSURE.fullmatch(label.name.removeprefix("total "))
            if is_time and (cell := self.cell(row, arm)).form == "1":
                return replace(entry, variable=None, statistics={"exposure": cell.numbers[0]})
            if row not in block.rows:
                return entry
            if match and self.is_share(row, block):
                level = self.names.counted_level(match, label if label.name else block.head.label)
                entry = replace(entry, level=level, is_named=match.is_named)
            found, warning = self.statistics(block, row, arm)
        except InputError as error:
            return replace(entry, problem=error.args[0])
        entry = replace(entry, statistics=found)
        warning = warning or self.heading_warning(block, row, entry)
        return replace(entry, warning=warning or self.missing_warning(block, row, entry, arm))


def printed_entries(layout: Layout, names: RowNames, source: str) -> Iterator[Entry]:
    for arm in (arm for arm in layout.arms if arm.size):
        yield Entry(None, None, arm.name, {"n": arm.size or 0}, source, "N", f"{arm.size:g}")
    reader = _Reader(layout, names)
    for block in Grouper(layout, names).blocks():
        counted = [x for x in (block.head, *block.head.children) if x is block.denominator]
        for row in [*block.rows, *counted, *block.missing]:
            for arm in layout.arms:
                # A dash is a count of zero, if the other levels hold everyone.
                is_level = row.texts and (match := block.rows.get(row)) and match.level
                if row.texts.get(arm) or (is_level and reader.are_levels(block, arm)):
                    yield reader.entry(block, row, arm)


HEADERS = (*tidy.NAME_COLUMNS, "statistic", "value", "mean", "sd")  # which mark a tidy sheet
_WORDS = {"sum": "count", "q1": "lower quartile", "q3": "upper quartile", "iqr": "IQR's width"}


def _renamed(entry: Entry, names: RowNames) -> Entry:
    """For a tidy table. A level may be joined to its variable, as in sexM, sex_M or sex=M."""
    name, level = entry.variable, entry.level
    if name is None:
        return entry
    own = names.named(f"{name} {level}", level) if level else None
    match = names.named(name) or (names.column(name) if entry.row else None)
    if own and own.column == UNUSED:
        own = Match(match.column if match else name, UNUSED, True)
    joined = [x for x in names.spellings.get(key(name), []) if name.startswith(x.column)]
    is_joined = level is None and name not in (*names.variables, *names.others) and joined
    match = own or match or (joined[0] if is_joined else Match(names.alias(name)))
    if match.column == UNUSED:
        return replace(entry, variable=name + SET_ASIDE)
    level, variable = match.level or level, names.variables.get(match.column)
    if variable and (level or (entry.row and variable.values is None)):
        level = (variable.level(level) or level) if level else variable.yes
    return replace(entry, variable=match.column, level=level, is_named=bool(own))


def read_entries(
    grid: CellGrid, names: RowNames, spec: Specification, notices: list[Notice]
) -> list[Entry]:
    """An entry that cannot be used has its `problem`, which matters only if the entry is needed."""
    notices += grid.table.notices
    header = tidy.tidy_header(grid)
    found = (
        tidy.suffixed_entries(grid) if header is None else tidy.tidy_entries(grid, header, notices)
    )
    if header is None and not found:
        layout = read_layout(grid, spec.target_columns, notices)
        found = list(printed_entries(layout, names, grid.name))
    elif spec.target_columns:
        raise InputError(
            f"{opt.target_columns} is for a printed table, unlike {grid.name}. Remove it."
        )
    else:
        found = [_renamed(entry, names) for entry in found]
    for row in names.unmet:
        rows = dict.fromkeys(
            x for entry in found for x in (entry.row or entry.variable or "").split(": ")
        )
        raise InputError(
            f"{opt.target_names} names {row!r}, which is no row of {grid.name}. "
            f"{suggest(row, rows)}"
        )
    return found


def unused_mentions(entries: list[Entry], names: RowNames, columns: list[str]) -> Iterator[Notice]:
    """For each row that is not used, although it mentions one of these columns."""
    unused = {x.variable: x for x in reversed(entries) if x.variable not in names.variables}
    for name, entry in reversed(unused.items()):
        said = f" {' '.join(words(re.sub('(?<=[a-z])(?=[A-Z0-9])', ' ', name or '')))} "
        mentioned = [x for x in columns if re.search(f" {re.escape(' '.join(words(x)))}d? ", said)]
        if name and mentioned and name not in names.others and not name.endswith(SET_ASIDE):
            row = name.split(": ")[-1]
            yield Notice(
                "published-unread",
                f"{name!r} in {entry.where} mentions {mentioned[0]!r}, but was not used. Name it "
                f"with {opt.target_names(row, 'COLUMN')}, adding ':LEVEL' for one level, or set it "
                f"aside with {opt.target_names(row, '-')}.",
            )


def as_read(entry: Entry, names: RowNames) -> CellReading:
    """How a cell was read, for the report."""
    is_used = entry.variable is None or entry.variable in names.variables
    read = ", ".join(f"{_WORDS.get(name, name)} {x:.6g}" for name, x in entry.statistics.items())
    if not is_used:
        read = "not used"
    elif not read or entry.level == UNUSED:
        read = "sets the number with a value"
    elif entry.level:
        read = f"{entry.level}: {read}"
    arm, column = entry.arm or "Total", entry.variable if is_used else None
    return CellReading(entry.row, arm, entry.cell, read, column)
