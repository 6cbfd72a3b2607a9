"""Notices when the rows of a file of patients hold several endpoints."""

import re
from collections.abc import Collection, Iterator

from pymim.data.reading.table import Table
from pymim.errors import Notice, listing
from pymim.language.syntax import Name, deparse

_ENDPOINT = re.compile(r"param(cd|n|eter)?|parqual|endpoint(cd|code|name)?|etype|(lb|vs|qs)?testcd")
# Columns with these names hold endpoints only if their values say so.
_PERHAPS = re.compile(r"outcome|(event)?type|measure|curve")
_KNOWN = {"OS", "PFS", "DFS", "EFS", "RFS", "MFS", "IDFS", "TTP", "TTF", "TTD", "DOR"}


def _letters(column: str) -> str:
    return re.sub(r"[\W_]", "", column.casefold())


def names_endpoints(column: str) -> bool:
    return bool(_ENDPOINT.fullmatch(_letters(column)) or _PERHAPS.fullmatch(_letters(column)))


def endpoints_in(table: Table) -> dict[str, list[str]]:
    """The values of each column that names the rows' endpoints, PARAMCD first."""
    found = {}
    for name in sorted(table.names, key=lambda x: x.casefold() != "paramcd"):
        if names_endpoints(name) and table.names.count(name) == 1:
            values = set(table.first_values(name)) - {"", "NA"}
            if _ENDPOINT.fullmatch(_letters(name)) or _KNOWN & {x.upper() for x in values}:
                found[name] = sorted(values)
    return found


def several_endpoints(table: Table, used: Collection[str], remedy: str) -> Iterator[Notice]:
    """If such a column is among those `used` by the model, the endpoints are there on purpose.
    `remedy` has {} where a condition belongs."""
    found = endpoints_in(table)
    for name, values in found.items():
        if len(values) > 1 and not set(found) & set(used):
            first = values[0] if values[0].isdigit() else repr(values[0])
            yield Notice(
                "several-endpoints",
                f"The rows of {table.name} hold several endpoints, since {name} is "
                f"{listing(values)}. They are pooled as if they were one. "
                + remedy.format(f"{deparse(Name(name))} == {first}"),
            )
            return


def different_endpoints(trial: Table, other: Table) -> Iterator[Notice]:
    ours, theirs = (next(iter(endpoints_in(x).values()), []) for x in (trial, other))
    known = [_KNOWN & {value.upper() for value in values} for values in (ours, theirs)]
    if all(known) and not known[0] & known[1]:
        yield Notice(
            "several-endpoints",
            f"The trial's rows are for {listing(ours)}, but those of {other.name} are for "
            f"{listing(theirs)}. Give the same endpoint in both.",
        )
