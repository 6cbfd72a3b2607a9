"""The numbers of a published table in tidy form, and readers for tables that have that form."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

from pymim.errors import InputError, Notice, listing, opt
from pymim.reading.cell_grid import CellGrid, is_number
from pymim.reading.expressions.values import loose_label

Statistics = dict[str, float]
ORDER_STATISTICS = ("median", "q1", "q3", "iqr", "min", "max")
EXPOSURE = re.compile(r"exposure|(person|patient)[-_. ]?(years|time)")
SET_ASIDE = " (set aside)"  # ends the name of a variable that the user does not want
NAME_COLUMNS, ARM_COLUMNS = ("variable", "covariate", "name"), ("trt", "arm", "treatment")
_STATISTICS = {name: name for name in ("mean", "sd", "se", "n", "percent", *ORDER_STATISTICS)} | {
    "std": "sd", "sem": "se", "prop": "proportion", "proportion": "proportion",
    "sum": "sum", "count": "sum", "events": "sum",
}  # fmt: skip
SUFFIXED = re.compile(r"(?i)(.+)_(mean|median|sd|se|q1|q3|min|max|count|prop|missing)")
_TOTALS = re.compile(r"(total|overall|all)(patients|subjects|participants|population|cohort|obs)?")


@dataclass(frozen=True)
class Entry:
    """What a table says of one variable, or one of its levels, in one arm."""

    variable: str | None  # None for the arm's size or exposure
    level: str | None
    arm: str | None  # None for all arms together
    statistics: Statistics
    where: str
    row: str = ""  # the label and the cell of a printed table
    cell: str = ""
    problem: str = ""  # why it cannot be used
    warning: str = ""
    is_named: bool = False  # its level, by the user
    bare_percent: bool = False  # a percentage with no % sign, which may be a fraction by mistake


def is_total(label: str | None) -> bool:
    return bool(_TOTALS.fullmatch(loose_label(label or "")))


def statistic_named(written: str | None) -> str | None:
    name = (written or "").strip().lower()
    return "exposure" if EXPOSURE.fullmatch(name) else _STATISTICS.get(name)


def tidy_header(grid: CellGrid, needs_names: bool = True) -> int | None:
    """The row that names the columns of a tidy table. None in a printed table."""
    for at, cells in enumerate(grid.rows):
        names = {cell.strip().lower() for cell in cells}
        if any(map(is_number, cells)) or any(re.search(r"\bn ?= ?\d", name) for name in names):
            break
        is_long = {"statistic", "value"} <= names
        if (is_long or any(map(statistic_named, names))) and (
            names & {*NAME_COLUMNS} or not needs_names
        ):
            return at
    return None


def _unread(grid: CellGrid, what: str, names: list[str]) -> Notice:
    return Notice(
        "published-unread",
        f"The {what} {listing(names)} of {grid.name} holds numbers that were not used. Only mean, "
        "sd, se, median, q1, q3, iqr, min, max, proportion, percent, count, events, exposure and n "
        "are: rename or remove it.",
    )


def _with_number(entry: Entry, statistic: str, value: float, has_sign: bool) -> Entry:
    if has_sign and statistic in ("n", "sum", "exposure"):
        raise InputError(
            f"{entry.where} has {value:g}% where a count belongs. Give the count, or put the "
            "percentage under 'percent'."
        )
    if statistic == "percent":
        statistic, value = "proportion", value / 100
        entry = replace(entry, bare_percent=not has_sign)
    elif has_sign:
        value /= 100
    if entry.statistics.get(statistic, value) != value:
        raise InputError(f"{entry.where} gives a second, different {statistic}. Remove one.")
    return replace(entry, statistics=entry.statistics | {statistic: value})


def _tidy_rows(grid: CellGrid, header: int, notices: list[Notice]) -> Iterator[Entry]:
    """In the long layout, a column names each row's statistic; in the wide one, the header does."""
    names = [cell.strip().lower() for cell in grid.rows[header]]
    roles = (NAME_COLUMNS, ("level",), ARM_COLUMNS, ("statistic",), ("problem",), ("row", "cell"))
    places = [next((at for at, x in enumerate(names) if x in role), None) for role in roles[:5]]
    unread: dict[str, list[str]] = {"column": [], "statistic": []}
    for row in range(header + 1, len(grid.rows)):
        variable, level, arm, named, problem = (grid.label(row, at) for at in places)
        entry = Entry(variable, level, arm, {}, grid.locate(row))
        for at, text in enumerate(grid.rows[row]):
            is_value = places[3] is not None and names[at] == "value"
            statistic = statistic_named(
                named if is_value else names[at] if places[3] is None else ""
            )
            if is_number(text):
                grid.check_width(row, header)
            if statistic and not math.isnan(value := grid.number(row, at)):
                entry = _with_number(entry, statistic, value, "%" in text)
                if "%" in text and statistic not in ("percent", "proportion"):
                    message = (
                        f"The {statistic} in {entry.where} is shown as {value:g}%, and is used as "
                        f"{value / 100:g}. If the trial has such values as {value:g}, write it "
                        "without the % sign."
                    )
                    notices.append(Notice("percent-format", message))
            elif is_value and is_number(text):
                unread["statistic"].append(named or "")
            elif is_number(text) and names[at] and not any(names[at] in role for role in roles):
                unread["column"].append(grid.rows[header][at].strip())
        if problem and not entry.statistics:
            entry = replace(entry, problem=f"{entry.where} has no numbers yet. {problem}")
        elif problem:
            remedy = f"Clear the problem in {entry.where} once you have checked that."
            entry = replace(entry, warning=f"{problem} {remedy}")
        yield entry
    notices += [_unread(grid, what, list(dict.fromkeys(x))) for what, x in unread.items() if x]


def tidy_entries(grid: CellGrid, header: int, notices: list[Notice]) -> list[Entry]:
    """A nameless row continues the one above, unless it holds nothing but a size."""
    entries: list[Entry] = []
    above: Entry | None = None
    counted: set[str | None] = set()  # the arms in which the variable and level above have a count
    for entry in _tidy_rows(grid, header, notices):
        held = set(entry.statistics)
        is_next_arm = bool(counted) and entry.arm is not None and entry.arm not in counted
        is_size = held <= {"n", "exposure"} or (held == {"sum"} and not is_next_arm)
        if entry.variable is None and above and (entry.level is not None or not is_size):
            entry = replace(entry, variable=above.variable, level=entry.level or above.level)
        if entry.variable is not None:
            if not above or (entry.variable, entry.level) != (above.variable, above.level):
                counted = set()
            above, counted = entry, counted | ({entry.arm} if "sum" in held else set())
        entries.append(entry)
    # A blank arm means all arms. But a statistic cannot be given twice for all arms, so then each
    # arm is named once, at the top of its rows.
    armless = {
        (x.variable, x.level, *y) for x in entries if not x.arm for y in x.statistics.items()
    }
    if armless and entries[0].arm and max(Counter(x[:3] for x in armless).values()) > 1:
        for at in range(1, len(entries)):
            entries[at] = replace(entries[at], arm=entries[at].arm or entries[at - 1].arm)
    return _with_totals([entry for entry in entries if entry.statistics or entry.problem])


def _with_totals(entries: list[Entry]) -> list[Entry]:
    """Marks the totals. One called "Pooled" or "Combined" must be as large as the other arms."""
    sizes = {x.arm: x.statistics["n"] for x in reversed(entries) if x.arm and "n" in x.statistics}
    totals = {x.arm for x in entries if is_total(x.arm)}
    for arm in {x.arm for x in entries if x.arm and re.match("(?i)(pooled|combined)$", x.arm)}:
        others = [size for name, size in sizes.items() if name != arm]
        if arm not in sizes or not others or (others[1:] and sum(others) == sizes[arm]):
            totals.add(arm)
    return [replace(entry, arm=None) if entry.arm in totals else entry for entry in entries]


def suffixed_entries(grid: CellGrid) -> list[Entry]:
    """maicplus's layout: a row for each arm, and columns such as AGE_MEAN and SEX_MALE_COUNT."""
    header = next((at for at, x in enumerate(grid.rows) if any(map(SUFFIXED.fullmatch, x))), 0)
    names, entries = [cell.strip() for cell in grid.rows[header]], []
    arms = next((at for at, name in enumerate(names) if name.lower() in ARM_COLUMNS), None)
    for row in range(header + 1, len(grid.rows)) if any(map(SUFFIXED.fullmatch, names)) else ():
        grid.check_width(row, header)
        arm, where = grid.label(row, arms), grid.locate(row)
        size = next(
            (grid.number(row, at) for at, x in enumerate(names) if x in ("N", "n")), math.nan
        )
        for at, name in enumerate(names):
            parts = SUFFIXED.fullmatch(name)
            if (parts or name in ("N", "n")) and not math.isnan(value := grid.number(row, at)):
                suffix, text = parts[2].lower() if parts else "n", grid.rows[row][at].strip()
                if suffix == "missing" and math.isnan(value := size - value):
                    raise InputError(f"{where} has {name} but no N. Add it.")
                entry = Entry(parts and parts[1], None, arm, {}, where)
                entry = _with_number(entry, _STATISTICS.get(suffix, "n"), value, "%" in text)
                entries.append(replace(entry, row=name, cell=text))
    return _with_totals(entries)


def _combined(first: Entry, second: Entry) -> Entry:
    """Rows that the user gives one level are added up. Otherwise they must not conflict."""
    a, b, places = first.statistics, second.statistics, f"{first.where} and {second.where}"
    shares = {"sum", "proportion"} & set(a) & set(b) if first.level else set()
    problem = first.problem or second.problem
    is_named = first.is_named or second.is_named
    headings = {x.row.split(" / ")[0].rpartition(": ")[0] for x in (first, second)} - {""}
    if first.level and is_named and len(headings) < 2 and set(a) & set(b) - {"n"}:
        b = b | {name: a[name] + b[name] for name in shares}
        a = {name: x for name, x in a.items() if name not in shares}
        if set(a) - {"n"} or set(b) - {"n", *shares} or a.get("n") != b.get("n"):
            problem = f"{places} give one level, but in different ways. Add them up in one row."
    elif twice := [x for x in a if x in b and (a[x] != b[x] or (x in shares and first.cell))]:
        problem = problem or (
            f"{places} are both read as {first.variable or 'the size'!r}, so there is a second, "
            f"different {twice[0]}. Remove one, or set it aside with "
            f"{opt.target_names('HEADING ROW', '-')}."
        )
    row, cell = (
        " / ".join(filter(None, x)) for x in ((first.row, second.row), (first.cell, second.cell))
    )
    return replace(
        first, statistics=a | b, row=row, cell=cell, problem=problem,
        warning=first.warning or second.warning, is_named=is_named,
        bare_percent=first.bare_percent or second.bare_percent,
    )  # fmt: skip


def merged(entries: list[Entry]) -> list[Entry]:
    """One entry for each variable, level and arm."""
    found: dict[tuple[str | None, ...], Entry] = {}
    for entry in (x for x in entries if x.statistics or x.problem):
        place = (entry.variable, entry.level, entry.arm)
        found[place] = _combined(found[place], entry) if place in found else entry
    return list(found.values())


def checked(entry: Entry, size: float | None, notices: list[Notice]) -> Entry:
    """With a standard error turned into an SD. `size` is the arm's."""
    statistics = dict(entry.statistics)
    if entry.problem:
        raise InputError(entry.problem)
    for name, value in statistics.items():
        if name in ("sd", "se", "iqr", "n", "exposure") and value <= 0:
            raise InputError(f"The {name} in {entry.where} is {value:g}. It must be above zero.")
        if name == "proportion" and not 0 <= value <= 1:
            raise InputError(
                f"The proportion in {entry.where} is {value:g}, or {value:.0%}. Give a "
                "'proportion' between 0 and 1, or a 'percent' between 0 and 100."
            )
    if (error := statistics.pop("se", None)) and "mean" not in statistics:
        message = f"The se in {entry.where} was not used, since no mean is beside it. Add one."
        notices.append(Notice("published-unread", message))
    elif error and "sd" not in statistics:
        if not (size := statistics.get("n", size)):
            raise InputError(f"The se in {entry.where} gives no sd without its n. Add that.")
        statistics["sd"] = error * math.sqrt(size)
    return replace(entry, statistics=statistics)
