"""The numbers of a baseline table as journals print it, with a column for each arm."""

import re
from dataclasses import dataclass, replace

import numpy as np

from pymim.data.reading.table import Table
from pymim.data.targets.entries import EXPOSURE, Entry, echo, names_statistics, with_sds
from pymim.data.targets.printed_cells import (
    SHARE_HINTS,
    Cell,
    agree,
    decimal_mark,
    measure_in,
    read_cell,
    read_label,
    share_in,
)
from pymim.data.targets.printed_layout import (
    Arm,
    Characteristic,
    PrintedRow,
    arm_columns,
    cell_grid,
    characteristics,
    printed_rows,
)
from pymim.data.targets.row_names import UNUSED, Match, RowNames
from pymim.errors import InputError, listing
from pymim.language.values import raw


@dataclass(frozen=True, eq=False)
class _Reader:
    names: RowNames
    decimal: str
    notes: tuple[str, ...]

    def cell(self, row: PrintedRow, arm: Arm) -> Cell:
        if cell := read_cell(row.cells[arm], row.where, self.decimal):
            return cell
        raise InputError(
            f"The cell {row.cells[arm]!r} in {row.where} cannot be read. Write it as '54.3 (9.1)', "
            f"'6.1 (4.0-9.2)' or '120 (60%)', with its statistics named in the row's label."
        )

    def missing(self, block: Characteristic, arm: Arm) -> float:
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

    def statistics(
        self, block: Characteristic, row: PrintedRow, match: Match, arm: Arm
    ) -> dict[str, float]:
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

    def stated_total(self, block: Characteristic, arm: Arm, cell: Cell) -> float:
        """Percentages beside a row of missing values may be of everyone, or of the rest."""
        cells = [self.cell(row, arm) for row, _ in block.rows if row.cells.get(arm)]
        total = sum(x.numbers[0 if x.form[0] == "%" else -1] for x in cells) / 100
        if min(abs(total - 1), abs(total + self.missing(block, arm) - 1)) > 0.02:
            raise cell.unclear("may or may not count the missing", "Give counts, or every level.")
        return total


def _with_level(match: Match, row: PrintedRow, names: RowNames) -> Match:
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
    grid = cell_grid(table)
    arms, start = arm_columns(table, grid)
    is_typed = names_statistics(table) and not any(arm.size for arm in arms)
    if not arms or is_typed or not any(re.search(r"[^\W\d]", cells[0]) for cells in grid):
        raise InputError(
            f"{table.name} has no column 'variable', and no column for an arm. Give a row a "
            f"covariate (variable, mean, sd, proportion, n), or a table as journals print it, "
            f"with headers such as 'Placebo (N=198)'."
        )
    rows = list(printed_rows(table, grid, arms, start))
    texts = [text for row in rows for text in row.cells.values()]
    decimal = table.conventions.decimal or decimal_mark(texts)
    last = max((at for at, row in enumerate(rows) if row.cells), default=-1)
    notes = [str(table.frame.columns[0]), *(row.label.text for row in rows[last + 1 :])]
    reader = _Reader(names, decimal, read_label(" ".join(notes)).hints)
    entries = [Entry(None, None, x.name, "n", x.size, table.name) for x in arms if x.size]
    as_read = [echo("N", x.title, f"{x.size:g}", {"n": x.size}, None) for x in arms if x.size]
    named = set()
    has_exposure = bool(names.trial.formula.offsets or names.trial.grid)
    for block in characteristics(rows[: last + 1], names, decimal):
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
