"""The numbers of a published table, each with its variable, level and arm as a reader sees them."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

from pymim.data.reading.cells import cell_text
from pymim.data.reading.error_cells import NOT_AVAILABLE, error_rows
from pymim.data.reading.table import Table
from pymim.errors import InputError, Notice, listing
from pymim.language.values import MISSING, Factor, as_factor, loose_label, raw

_STATISTICS = {
    "mean": "mean", "sd": "sd", "std": "sd", "prop": "proportion", "proportion": "proportion",
    "percent": "percent", "n": "n", "sum": "sum", "count": "sum", "events": "sum",
    "se": "se", "sem": "se", "median": "median", "q1": "q1", "q3": "q3", "min": "min", "max": "max",
}  # fmt: skip
EXPOSURE = re.compile(r"exposure|(person|patient)[-_. ]?(years|time)")
NAME_COLUMNS = ("variable", "covariate", "name")
_ARM_COLUMNS = ("trt", "arm", "treatment")
_TOTALS = re.compile(
    r"(total|overall|all|pooled|combined)(patients|subjects|participants|population|cohort)?"
)
_WORDS = {"sum": "count", "q1": "lower quartile", "q3": "upper quartile", "iqr": "IQR's width"}
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,\s]*(e[-+]?\d+)?%?")
_WITH_SIGN = re.compile(r"(.*\d)\s*%")


@dataclass(frozen=True)
class Entry:
    variable: str | None
    level: str | None
    arm: str | None
    statistic: str
    value: float
    where: str
    bare_percent: bool = False  # a percentage with no % sign, which may be a fraction by mistake


@dataclass(frozen=True)
class _Cell:
    row: int
    statistic: str
    value: float
    bare_percent: bool


def is_total(label: str | None) -> bool:
    return bool(_TOTALS.fullmatch(loose_label(label or "")))


def find_column(table: Table, names: tuple[str, ...]) -> str | None:
    return next((name for name in table.names if name.lower() in names), None)


def _refuse_errors(table: Table, name: str) -> None:
    """A patient can lack a value, but a blank here would be filled in from the other rows."""
    cells = table.cells(name)
    for row in error_rows(cells).nonzero()[0].tolist():
        if (error := cells.iloc[row].strip()) not in (NOT_AVAILABLE, *table.conventions.na_values):
            raise InputError(
                f"Column {name!r} has {error!r} in {table.locate(row)}. Mend or recalculate that "
                f"cell's formula, or type its value."
            )


def _labels(table: Table, names: tuple[str, ...]) -> list[str | None]:
    name = find_column(table, names)
    if name is None:
        return [None] * len(table)
    _refuse_errors(table, name)
    # Read as a whole column, a lone 'Y' among blanks would be taken for a flag.
    notices: list[Notice] = []
    factor = as_factor(table.column(name, notices, as_labels=True))
    blank = ("", "N") if any(notice.code == "blank-flag" for notice in notices) else ("",)
    labels = [None if code == MISSING else factor.levels[code] for code in factor.codes]
    return [None if label in blank else label for label in labels]


def arm_labels(table: Table) -> list[str | None]:
    return _labels(table, _ARM_COLUMNS)


def names_statistics(table: Table) -> bool:
    """Whether its headers are those of the long layout, or of a row a covariate."""
    is_long = find_column(table, ("statistic",)) and find_column(table, ("value",))
    return bool(is_long or any(_statistic(name, True) for name in table.names))


def echo(
    row: str,
    arm: str,
    cell: str,
    read: dict[str, float] | str,
    column: str | None,
    level: str | None = None,
) -> dict[str, str | None]:
    """How a cell was read, for the report."""
    if not isinstance(read, str):
        read = ", ".join(f"{_WORDS.get(name, name)} {value:.6g}" for name, value in read.items())
    words = read if level is None else f"{level}: {read}"
    return {"row": row, "arm": arm, "cell": cell.strip(), "read_as": words, "column": column}


def with_sds(entries: list[Entry], notices: list[Notice]) -> list[Entry]:
    """Each standard error of a mean, turned into an sd."""
    values = {(x.variable, x.level, x.arm, x.statistic): x.value for x in entries}
    sizes = {
        x.arm: x.value
        for x in entries
        if (x.variable or "").lower() == "n" or (x.variable is None and x.statistic == "n")
    }
    kept = []
    for entry in entries:
        place = (entry.variable, entry.level, entry.arm)
        if entry.statistic != "se":
            kept.append(entry)
        elif (*place, "mean") not in values:
            message = f"The se in {entry.where} was not used, since no mean is beside it. Add one."
            notices.append(Notice("published-unread", message))
        elif (*place, "sd") not in values:
            size = values.get((*place, "n"), sizes.get(entry.arm, 0))
            if not size > 0:
                raise InputError(f"The se in {entry.where} gives no sd without its n. Add that.")
            kept.append(replace(entry, statistic="sd", value=entry.value * math.sqrt(size)))
    return kept


def table_numbers(table: Table, name: str) -> list[float]:
    _refuse_errors(table, name)
    column = table.column(name, [])
    if isinstance(column, Factor):
        raise InputError(
            f"Column {name!r} of {table.name} holds {listing(column.levels, 3)}. Give plain "
            "numbers."
        )
    return raw(column).tolist()


def _shown_numbers(table: Table, name: str) -> list[tuple[float, bool]]:
    """Each number, and whether it is shown with a % sign. If so, 40% is given as 0.4."""
    cells = table.cells(name)
    signs = [_WITH_SIGN.fullmatch(x.strip()) if isinstance(x, str) else None for x in cells]
    if any(signs):
        frame = table.frame.copy()
        bare = [sign[1] if sign else cell for sign, cell in zip(signs, cells, strict=True)]
        frame[cells.name] = bare
        table = replace(table, frame=frame, conventions=replace(table.conventions, as_written=True))
    formatted = table.shown_as_percent.get(name, ())
    return [
        (value / 100, True) if sign else (value, line in formatted)
        for value, sign, line in zip(
            table_numbers(table, name), signs, table.row_numbers.tolist(), strict=True
        )
    ]


def _statistic(written: str | None, with_exposure: bool) -> str | None:
    name = (written or "").lower()
    return "exposure" if with_exposure and EXPOSURE.fullmatch(name) else _STATISTICS.get(name)


def _holds_numbers(table: Table, position: int) -> bool:
    cells = [cell_text(cell).strip() for cell in table.frame.iloc[:, position].dropna()]
    return any(map(_NUMBER.fullmatch, cells))


def _unread_notice(table: Table, what: str, names: list[str]) -> Notice:
    remedy = (
        "An exposure is used only where the formula has an offset, such as offset(log(years))."
        if any(EXPOSURE.fullmatch(name.lower()) for name in names)
        else "Only mean, sd, se, median, q1, q3, min, max, proportion, percent, count, events and "
        "n are: rename or remove it."
    )
    return Notice(
        "published-unread",
        f"The {what} {listing(names)} of {table.name} holds numbers that were not used. {remedy}",
    )


def _cells(table: Table, with_exposure: bool, notices: list[Notice]) -> Iterator[_Cell]:
    """In the long layout, a column names each row's statistic; in the wide one, the header does."""
    read = {find_column(table, names) for names in (NAME_COLUMNS, _ARM_COLUMNS, ("level",))}
    columns: dict[str, list[str | None]]
    if naming := find_column(table, ("statistic",)):
        columns = {find_column(table, ("value",)) or "value": _labels(table, ("statistic",))}
    else:
        columns = {x: [x] * len(table) for x in table.names if _statistic(x, with_exposure)}
    unread = [
        name
        for position, name in enumerate(str(label).strip() for label in table.frame.columns)
        if name in set(table.names) - {*read, *columns, naming} and _holds_numbers(table, position)
    ]
    if unread:
        notices.append(_unread_notice(table, "column", unread))
    unknown = []
    for name, statistics in columns.items():
        for row, (value, has_sign) in enumerate(_shown_numbers(table, name)):
            statistic = _statistic(statistics[row], with_exposure)
            if math.isnan(value):
                continue
            if statistic is None:
                unknown.append(statistics[row] or "")
            elif statistic == "percent":
                yield _Cell(row, "proportion", value if has_sign else value / 100, not has_sign)
            else:
                if has_sign and statistic != "proportion":
                    notices.append(_signed_notice(statistic, value, table.locate(row)))
                yield _Cell(row, statistic, value, False)
    if unknown:
        notices.append(_unread_notice(table, "statistic", list(dict.fromkeys(unknown))))


def _signed_notice(statistic: str, value: float, where: str) -> Notice:
    if statistic in ("n", "sum", "exposure"):
        raise InputError(
            f"{where} has {100 * value:g}% where a count belongs. Give the count, or put the "
            f"percentage under 'percent'."
        )
    return Notice(
        "percent-format",
        f"The {statistic} in {where} is shown as {100 * value:g}%, and is used as {value:g}. If "
        f"the trial has such values as {100 * value:g}, write it without the % sign.",
    )


def _names_carried_down(
    table: Table, cells: list[_Cell]
) -> tuple[list[str | None], list[str | None]]:
    """Each row's variable and level. A nameless row continues the one above, unless it holds
    nothing but the size of the study or of an arm."""
    variables, levels = _labels(table, NAME_COLUMNS), _labels(table, ("level",))
    arms = _labels(table, _ARM_COLUMNS)
    held: list[set[str]] = [set() for _ in variables]
    for cell in cells:
        held[cell.row].add(cell.statistic)
    above: int | None = None
    counted: set[str | None] = set()  # the arms in which the variable and level above have a count
    for row, statistics in enumerate(held):
        if variables[row] is None and above is not None:
            next_arm = bool(counted) and arms[row] is not None and arms[row] not in counted
            is_size = statistics <= {"n", "exposure"} or (statistics == {"sum"} and not next_arm)
            if levels[row] is not None or not is_size:
                variables[row], levels[row] = variables[above], levels[row] or levels[above]
        if variables[row] is None:
            continue
        if above is None or (variables[row], levels[row]) != (variables[above], levels[above]):
            counted = set()
        above = row
        if "sum" in statistics:
            counted.add(arms[row])
    return variables, levels


def read_entries(table: Table, with_exposure: bool, notices: list[Notice]) -> list[Entry]:
    cells = list(_cells(table, with_exposure, notices))
    variables, levels = _names_carried_down(table, cells)
    arms = _labels(table, _ARM_COLUMNS)
    # A blank arm means all arms. But a statistic cannot be given twice for all arms, so then each
    # arm is named once, at the top of its rows.
    armless = Counter(
        (variables[x.row], levels[x.row], x.statistic, x.value)
        for x in cells
        if arms[x.row] is None
    )
    if arms[0] is not None and len({key[:3] for key in armless}) < len(armless):
        for row in range(1, len(arms)):
            arms[row] = arms[row] or arms[row - 1]
    arms = [None if is_total(arm) else arm for arm in arms]
    entries = [
        Entry(
            variables[cell.row],
            levels[cell.row],
            arms[cell.row],
            cell.statistic,
            cell.value,
            table.locate(cell.row),
            cell.bare_percent,
        )
        for cell in cells
    ]
    return with_sds(entries, notices)
