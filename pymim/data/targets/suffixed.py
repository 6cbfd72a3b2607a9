"""maicplus's layout: a row an arm, and columns such as AGE_MEAN, AGE_SD and SEX_MALE_COUNT."""

import math
import re

from pymim.data.reading.table import Table
from pymim.data.targets.entries import Entry, arm_labels, echo, is_total, table_numbers, with_sds
from pymim.data.targets.row_names import UNUSED, RowNames
from pymim.errors import InputError

_HEADER = re.compile(r"(?i)(.+)_(mean|median|sd|se|q1|q3|min|max|count|prop|missing)")
_STATISTICS = {"count": "sum", "prop": "proportion"}


def has_suffixes(table: Table) -> bool:
    return any(map(_HEADER.fullmatch, table.names))


def read_suffixed(table: Table, names: RowNames) -> tuple[list[Entry], list[dict[str, str | None]]]:
    arms = arm_labels(table)
    sizes = table_numbers(table, "N") if table.has("N") else [math.nan] * len(table)
    entries, as_read = [], []
    for header in table.names:
        parts = _HEADER.fullmatch(header)
        if not parts and header.upper() != "N":
            continue
        match = parts and names.column(parts[1])
        if parts and (not match or match.column == UNUSED):
            cells = table.cells(header).fillna("").astype(str).tolist()
            filled = [x for x in zip(arms, cells, strict=True) if x[1].strip() not in ("", "NA")]
            as_read += [echo(header, arm or "", cell, "not used", None) for arm, cell in filled]
            continue
        column, level = (match.column, match.level) if match else (None, None)
        if column in names.levels and column not in names.measures:
            level = level or names.flag_level(column)
        for row, value in enumerate(table_numbers(table, header)):
            if math.isnan(value):
                continue
            cell, suffix = f"{value:.10g}", parts[2].lower() if parts else "n"
            if suffix == "missing":
                if math.isnan(sizes[row]):
                    raise InputError(f"{table.locate(row)} has {header} but no N. Add it.")
                suffix, value = "n", sizes[row] - value
            statistic, arm = _STATISTICS.get(suffix, suffix), arms[row]
            where = table.locate(row)
            entries.append(
                Entry(column, level, None if is_total(arm) else arm, statistic, value, where)
            )
            as_read.append(echo(header, arm or "", cell, {statistic: value}, column, level))
    return with_sds(entries, []), as_read
