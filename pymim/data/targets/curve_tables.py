"""The points of a digitized curve, and its numbers at risk, by arm as the tables give them."""

import itertools
import re
from dataclasses import dataclass

import numpy as np

from pymim.data.index.time_units import UNIT, unit_in
from pymim.data.reading.cell_grid import CellGrid, is_number
from pymim.data.targets.printed_cells import SIZE
from pymim.errors import InputError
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
_TIME_CELL = re.compile(rf"(?i)(?:x|t|m|time|{UNIT})?[ _]?(?P<time>\d+([.,]\d+)?) ?({UNIT})?")
_COUNT = re.compile(r"(\d+|[1-9]\d{0,2}([,.' \u00a0\u2009\u202f]\d{3})+)\s*(?:[(\[].*[)\]])?")


@dataclass(frozen=True, eq=False)
class ByArm:
    arms: dict[str, Array]  # (rows, 2) of time and a value; "" for an arm with no name
    unit: str | None  # of time, where a header names it


def _named(headers: list[str], pattern: str) -> list[int]:
    letters = (re.sub(r"\(.*\)|\[.*\]|[\W_]", "", x.casefold()) for x in headers)
    return [at for at, x in enumerate(letters) if re.fullmatch(pattern, x)]


def _arm_column(headers: list[str], rows: list[list[str]]) -> int | None:
    columns = enumerate(zip(*rows, strict=True))
    texts = [at for at, x in columns if not headers[at] and all(y and not is_number(y) for y in x)]
    return next(iter(_named(headers, _ARM) + texts), None)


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
    columns = {x: np.array([grid.number(y, x) for y in rows]) for x in numeric}
    columns = {x: y for x, y in columns.items() if x not in _named(headers, _ARM)}
    if len(columns) % 2 and np.array_equal(columns[numeric[0]], np.arange(len(rows)) + 1):
        del columns[numeric[0]]  # it numbers the rows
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
    headers, titles = [""] * len(grid.rows[0]), [""] * len(grid.rows[0])
    runs = itertools.groupby(range(len(grid.rows)), lambda x: any(map(is_number, grid.rows[x])))
    for has_numbers, run in runs:
        rows = list(run)
        if not has_numbers:
            texts = [[cell.strip() for cell in grid.rows[at]] for at in rows]
            headers = texts.pop() if sum(map(bool, texts[-1])) > 1 else headers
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
                if not pairs[1:] and any(headers):
                    grid.check_width(row, grid.rows.index(headers) if headers in grid.rows else row)
    return _by_arm(found, grid.name, " ".join(headers[at] for at in _named(headers, _TIME)))


def _row_of_times(grid: CellGrid) -> int | None:
    """Where the times run across the page, as under a journal's figure."""
    rows = [
        [x for cell in cells if (x := _TIME_CELL.fullmatch(cell.strip()))] for cells in grid.rows
    ]
    at = next((at for at, found in enumerate(rows) if found), 0)
    times = [float(x["time"].replace(",", ".")) for x in rows[at]]
    is_rising = len(times) > 1 and times == sorted(set(times))
    if not is_rising or (at and _named(grid.rows[at - 1], _TIME) and all(grid.rows[at - 1][1:])):
        return None
    has_corner = not is_number(grid.rows[at][0])
    return at if has_corner or (len(times) > 2 and times[1] < 0.9 * times[-1]) else None


def numbers_at_risk(grid: CellGrid) -> ByArm:
    """Each arm may have rows, a column or, under the times, one row. Counts of censored patients
    and of events are passed over."""
    start = _row_of_times(grid)
    lines = [[(y, x) for x in range(len(grid.rows[0]))] for y in range(start or 0, len(grid.rows))]
    lines = lines if start is None else [list(column) for column in zip(*lines, strict=True)]
    texts = [[grid.rows[y][x].strip() for y, x in line] for line in lines]
    first = next((at for at, x in enumerate(texts) if any(map(_TIME_CELL.fullmatch, x))), 0)
    above = [x for x in texts[:first] if any(x[1:])] or [[""] * len(texts[0])]
    spanning = [next(filter(None, above[0][at::-1]), "") for at in range(len(above[0]))]
    headers, body = above[-1], texts[first:]
    arm = None if start is not None else _arm_column(headers, body)
    timed = [at for at in range(len(headers)) if at != arm and _TIME_CELL.fullmatch(body[0][at])]
    time = next(iter([at for at in _named(headers, _TIME) if at in timed] + timed), 0)
    columns, heading = {}, ""
    for at in (at for at in range(len(headers)) if at not in (time, arm)):
        parts = [spanning[at], headers[at]] if above[1:] else [headers[at]]
        if not any(re.match(r"\d", line[at]) for line in body):
            heading = " ".join(parts)
            continue
        names = [SIZE.sub("", _AT_RISK.sub("", x)).strip(" ,:") for x in [*parts[::-1], heading]]
        if not re.search(
            "(?i)censor|event|death", names[0] if _AT_RISK.search(parts[-1]) else " ".join(names)
        ):
            columns[at] = next(filter(None, names), "")
    columns = {at: x for at, x in columns.items() if _AT_RISK.search(headers[at])} or columns
    found: dict[str, list[tuple[float, float]]] = {}
    for line, own in zip(lines[first:], body, strict=True):
        for number, (at, title) in enumerate(columns.items(), 1):
            count = _COUNT.fullmatch(own[at])
            size = float(re.sub(r"\D", "", count[1])) if count else grid.number(*line[at])
            if not np.isnan(size) and (own[time] or start is None):
                moment = _TIME_CELL.fullmatch(own[time])
                when = grid.number(*line[time], moment["time"] if moment else own[time] or "blank")
                label = title or (f"Curve {number}" if len(columns) > 1 else "")
                label = label if arm is None else grid.label(*line[arm]) or ""
                found.setdefault(label, []).append((when, size))
    named = [line[time] for line in texts] + [" ".join(x) for x in grid.rows[: start or 0]]
    return _by_arm(found, grid.name, " ".join(named))
