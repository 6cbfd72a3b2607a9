"""The rows of a table that has a column for each arm, followed by an effect and its p-value."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from pymim.report.blocks import rounded

Place = tuple[str | int, ...]  # the keys that lead to a row of the record's JSON
NOT_ESTIMABLE = "NE"


@dataclass(frozen=True)
class Arm:
    name: str
    is_published: bool = False


@dataclass(frozen=True)
class Cell:
    """`source` lets the comparison with R check the text."""

    text: str
    source: Place


@dataclass(frozen=True)
class TableRow:
    label: str
    cells: dict[Arm, Cell] = field(default_factory=dict)
    effect: Cell | None = None
    p_value: Cell | None = None
    indent: int = 1


def cells_of(
    section: str, rows: Iterable[Any], text: Callable[[Any], str], **wanted: Any
) -> dict[Arm, Cell]:
    """From a section of the record that has a row for each arm, such as "weights.arms". Only the
    rows that have the `wanted` values are used."""
    cells = {}
    for at, row in enumerate(rows):
        if all(getattr(row, name, x) == x for name, x in wanted.items()) and (own := text(row)):
            is_published = section.startswith("comparator") or getattr(row, "is_published", False)
            cells[Arm(row.arm, is_published)] = Cell(own, (*section.split("."), at))
    return cells


def arm_row(label: str, cells: dict[Arm, Cell]) -> Iterator[TableRow]:
    """Nothing, if no arm has a figure."""
    if cells:
        yield TableRow(label, cells)


def events_text(events: float, n: float) -> str:
    return f"{round(events, 1):g}/{n:g} ({100 * events / n:.1f})"


def estimate_text(row: Any, is_percent: bool) -> str:
    """An arm's estimate with its interval, to the second digit of its standard error."""
    figures = (row.estimate, row.conf_low, row.conf_high)
    texts = [f"{100 * x:z.1f}" if is_percent else rounded(x, 10 * row.std_error) for x in figures]
    return "{} ({} to {})".format(*texts).replace("-", "−")
