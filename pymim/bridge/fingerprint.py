"""Recognizes a data set again on another machine, where its last digits may differ."""

import math

import numpy as np

from pymim.bridge.request import tables_for_r
from pymim.problem import Problem
from pymim.reading.expressions.values import raw

# Rounding differs between processors by about 1e-15 a cell. A changed cell moves the sum by its
# change.
_TOLERANCE = 1e-7


def fingerprint(problem: Problem) -> float:
    """A sum of all cells, each with a weight between 1 and 3 that depends on its place."""
    columns = [raw(c) for table in tables_for_r(problem).values() for c in table.values()]
    cells = np.concatenate(columns).astype(float)
    return math.fsum(cells * (2 + np.sin(np.arange(len(cells)))))


def same_data(first: float, second: float) -> bool:
    return abs(first - second) <= _TOLERANCE
