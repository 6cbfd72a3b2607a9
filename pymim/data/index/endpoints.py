"""Notices when the rows of a file of patients hold several endpoints."""

import re
from collections.abc import Collection, Iterator

from pymim.data.reading.table import Table
from pymim.errors import Notice, listing

_ENDPOINT = re.compile(r"param(cd|n|eter)?|end_?point(cd|name)?|etype|(lb|vs|qs|eg)?testcd")


def names_endpoints(column: str) -> bool:
    return bool(_ENDPOINT.fullmatch(column.casefold()))


def several_endpoints(table: Table, used: Collection[str], remedy: str) -> Iterator[Notice]:
    """A column among `used` is in the model, so its endpoints are there on purpose. `remedy` has {}
    where a condition belongs."""
    names = [x for x in table.names if names_endpoints(x) and table.names.count(x) == 1]
    if any(map(names_endpoints, used)):
        return
    for name in sorted(names, key=lambda x: x.casefold() != "paramcd"):
        cells = table.cells(name).dropna().unique()
        if len(values := sorted({str(cell).strip() for cell in cells} - {"", "NA"})) > 1:
            first = values[0] if values[0].isdigit() else repr(values[0])
            yield Notice(
                "several-endpoints",
                f"The rows of {table.name} hold several endpoints, since {name} is "
                f"{listing(values)}. They are pooled as if they were one. "
                + remedy.format(f"{name} == {first}"),
            )
            return
