"""What a file says of a column besides its cells. Readers state it; `Table.column` acts on it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import pandas as pd


@dataclass(frozen=True)
class ValueLabels:
    labels: Mapping[Any, str]
    present: tuple[Any, ...]  # the whole column's codes, so that a subset cannot change its type


@dataclass(frozen=True)
class Moments:
    """The cells count days since 1970, or if `timed`, seconds."""

    timed: bool
    zone: str = ""  # in which its owner sees the times


@dataclass(frozen=True)
class Durations:
    unit: str


@dataclass(frozen=True)
class Unreadable:
    holds: str


Meaning: TypeAlias = ValueLabels | Moments | Durations | Unreadable


def value_labels(cells: pd.Series, labels: Mapping[Any, str]) -> ValueLabels:
    return ValueLabels(labels, tuple(sorted(set(cells.dropna().unique().tolist()) - {""})))
