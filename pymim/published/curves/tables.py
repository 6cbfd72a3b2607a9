"""The points of a digitized curve, and its numbers at risk, by arm as the tables give them."""

import itertools
import re
from dataclasses import dataclass

import numpy as np

from pymim.errors import InputError
from pymim.published.tables.cells import SIZE
from pymim.published.tables.row_names import key
from pymim.reading.cell_grid import CellGrid, is_number
from pymim.reading.time_units import UNIT, unit_in
from pymim.support.arrays import Array

# Each is matched with a header's letters, less any unit in brackets.
_ARM = "arm|trt|treat|treatment|treatmentarm|group|strata|curve|dataset"
_TIME = f"t|x|times?|(time(in)?)?{UNIT}|t?risktime|trisk"
_SURVIVAL = "y|s|st|km|os|pfs|estimate|(percent|pct|overall)?(surv|survival|prob|probability)"
_SURVIVAL += "(percent|pct|prob|probability|proportion|rate)?"
_AT_RISK = re.compile(
    r"(?i)(\b|_)((n|no|num|number|patients)[ ._]*(at[ ._]*)?|at[ ._]*)risk_?( *\(.*\))?"
    r"|^(n|nar|risk)$"
)
_TIME_CELL = re.compile(
    rf"(?i)(?:x|t|m|time|{UNIT})?[ _]?(\d+([.,]\d+)?(e[-+]\d+)?) ?"
    rf"({UNIT}|mos?|m|wks?|yrs?)?|baseline"
)
_COUNT = re.compile(r"(\d+|[1-9]\d{0,2}([,.' \u00a0\u2009\u202f]\d{3})+)\s*(?:[(\[].*[)\]])?")


@dataclass(frozen=True, eq=False)
class ByArm:
    arms: dict[str, Array]  # (rows, 2) of time and a value; "" for an arm with no name
    unit: str | None  # of time, where a header names it


def _named(headers: list[str], pattern: str) -> list[int]:
    letters = (re.sub(r"\(.*\)|\[.*\]|[\W_]", "", x.casefold()) for x in headers)
    return [at for at, x in enumerate(letters) if re.fullmatch(pattern, x)]


def _arm_column(headers: list[str], rows: list[list[str]]) -> int | None:
    """A column headed "Treatment" may also hold that arm's numbers, which seldom repeat."""
    for at, cells in enumerate(zip(*rows, strict=True)):
        is_text = not any(re.match(r"[-\d]", x.strip()) for x in cells) and any(cells)
        is_coded = len(set(cells)) <= max(len(cells) / 2, 1)
        if (is_text or is_coded) if at in _named(headers, _ARM) else is_text and not headers[at]:
            return at
    return None


def _by_arm(found: dict[str, list[tuple[float, float]]], name: str, header: str) -> ByArm:
    if not found:
        raise InputError(
            f"{name} holds no times with numbers beside them. Name its columns in a first row: "
            "arm, time and survival for a curve; arm, time and n_risk for numbers at risk."
        )
    return ByArm({label: np.array(rows) for label, rows in found.items()}, unit_in(header))


def _curve_columns(grid: CellGrid, headers: list[str], rows: list[int]) -> list[tuple[int, int]]:
    """The column of times and that of survival, for each curve in these rows."""
    times, values = _named(headers, _TIME), _named(headers, _SURVIVAL)
    if len(times) == len(values) == 1:
        return [(times[0], values[0])]
    numeric = [x for x in range(len(headers)) if any(is_number(grid.rows[y][x]) for y in rows)]
    arm = _arm_column(headers, [grid.rows[at] for at in rows])
    columns = {x: np.array([grid.number(y, x) for y in rows]) for x in numeric if x != arm}
    if len(columns) % 2 and np.array_equal(columns[min(columns)], np.arange(len(rows)) + 1):
        del columns[min(columns)]  # it numbers the rows
    time = next(iter(times or columns), 0)
    first = columns.get(time, np.zeros(len(rows)))
    pairs = []
    for at, own in columns.items():
        # Beside the first column of times, another rises and a column of survival falls.
        rises = np.nansum((own - np.nanmean(own)) * (first - np.nanmean(first))) > 0
        if at in (time, *times) or (rises and at not in values and at != max(columns)):
            time = at
        else:
            pairs.append((time, at))
    return pairs


def curve_points(grid: CellGrid) -> ByArm:
    """Arms may be named in a column, lie side by side, or follow one another under headings."""
    found: dict[str, list[tuple[float, float]]] = {}
    headers, titles, header = [""] * len(grid.rows[0]), [""] * len(grid.rows[0]), None
    runs = itertools.groupby(range(len(grid.rows)), lambda x: any(map(is_number, grid.rows[x])))
    for has_numbers, run in runs:
        rows = list(run)
        if not has_numbers:
            texts = [[cell.strip() for cell in grid.rows[at]] for at in rows]
            if sum(map(bool, texts[-1])) > 1:
                headers, header = texts.pop(), rows[-1]
            titles = texts[-1] if texts else [""] * len(headers)
            continue
        pairs = _curve_columns(grid, headers, rows)
        arm = _arm_column(headers, [grid.rows[at] for at in rows])
        for number, (time, value) in enumerate(pairs, 1):
            is_shared = [x for x, _ in pairs].count(time) > 1
            own = re.sub(rf"(?i)^({_SURVIVAL})([ _]|$)|[ _](y|surv\w*)$", "", headers[value])
            own = "" if _named([headers[value]], _SURVIVAL) else own
            title = own or titles[value] or ("" if is_shared else titles[time])
            title = title or (f"Curve {number}" if pairs[1:] else "")
            for row in rows:
                point = grid.number(row, time), grid.number(row, value)
                label = grid.label(row, arm) if arm is not None and not pairs[1:] else title
                if label is not None and not np.isnan(point).any():
                    found.setdefault(label, []).append(point)
                elif not (np.isnan(point).all() or (is_shared and np.isnan(point[1]))):
                    raise InputError(
                        f"A column has no value in {grid.locate(row)}. Fill it in, or remove the "
                        "point."
                    )
                if not pairs[1:] and header is not None:
                    grid.check_width(row, header)
    if len(found) == 1 and arm is None:  # a heading over the only curve is the figure's title
        found = {"": found.popitem()[1]}
    return _by_arm(found, grid.name, " ".join(headers[at] for at in _named(headers, _TIME)))


def _row_of_times(grid: CellGrid) -> int | None:
    """Where the times run across the page, as under a journal's figure."""
    rows = [[x for cell in row if (x := _TIME_CELL.fullmatch(cell.strip()))] for row in grid.rows]
    at = next((at for at, found in enumerate(rows) if found), 0)
    times = [float((x[1] or "0").replace(",", ".")) for x in rows[at]]
    headers = grid.rows[at - 1] if at else []
    if times != sorted(set(times)) or (_named(headers, _TIME) and sum(map(bool, headers)) > 1):
        return None
    if not _TIME_CELL.fullmatch(grid.rows[at][0].strip()):  # arms may be called 0 and 1
        return None if times == [0, 1] and _named(grid.rows[at][:1], _TIME) else at
    return at if len(times) > 2 and times[1] < 0.9 * times[-1] else None


def numbers_at_risk(grid: CellGrid) -> ByArm:
    """Each arm may have rows, a column or, under the times, one row. Counts of censored patients
    and of events are passed over."""
    start = _row_of_times(grid)
    lines = [[(y, x) for x in range(len(grid.rows[0]))] for y in range(start or 0, len(grid.rows))]
    lines = lines if start is None else [list(column) for column in zip(*lines, strict=True)]
    texts = [[grid.rows[y][x].strip() for y, x in line] for line in lines]
    timed = [
        at for at, x in enumerate(zip(*texts, strict=True)) if any(map(_TIME_CELL.fullmatch, x))
    ]
    named = [at for line in texts for at in _named(line, _TIME) if start is None]
    time = next(iter([at for at in named if at in timed] + timed), 0)
    first = next((at for at, x in enumerate(texts) if _TIME_CELL.fullmatch(x[time])), 0)
    above = [x for x in texts[:first] if any(map(key, x[1:]))] or [[""] * len(texts[0])]
    spanning = [next(filter(None, above[0][at::-1]), "") for at in range(len(above[0]))]
    headers, body = above[-1], texts[first:]
    arm = None if start is not None else _arm_column(headers, body)
    columns, heading = {}, ""
    for at in (at for at in range(len(headers)) if at not in (time, arm)):
        parts = [spanning[at], headers[at]] if above[1:] else [headers[at]]
        if not any(re.match(r"\d", line[at]) for line in body):
            heading = " ".join(parts)
            continue
        names = [SIZE.sub("", _AT_RISK.sub("", x)).strip(" ,:") for x in [*parts[::-1], heading]]
        kind = names[0] if _AT_RISK.search(parts[-1]) else " ".join(names)
        if not re.search(r"(?i)censor|(?<!no )event|death", kind):
            columns[at] = next(filter(None, names), "")
    for pattern in (_AT_RISK, re.compile("(?i)risk")):  # survfit has both n and n.risk
        columns = {at: x for at, x in columns.items() if pattern.search(headers[at])} or columns
    found: dict[str, list[tuple[float, float]]] = {}
    for line, own in zip(lines[first:], body, strict=True):
        for number, (at, title) in enumerate(columns.items(), 1):
            count = _COUNT.fullmatch(own[at])
            size = float(re.sub(r"\D", "", count[1])) if count else grid.number(*line[at])
            if not np.isnan(size) and (own[time] or start is None):
                moment = _TIME_CELL.fullmatch(own[time])
                when = grid.number(*line[time], (moment[1] or "0") if moment else own[time] or "?")
                label = title or (f"Curve {number}" if len(columns) > 1 else "")
                label = label if arm is None else grid.label(*line[arm]) or ""
                found.setdefault(label, []).append((when, size))
    units = [line[time] for line in texts] + [" ".join(x) for x in grid.rows[: start or 0]]
    return _by_arm(found, grid.name, " ".join(units))
