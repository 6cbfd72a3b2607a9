"""Columns back to pandas."""

import numpy as np
import pandas as pd

from pymim.language.values import Column, Dates, Factor, Logical


def as_series(column: Column) -> pd.Series:
    if isinstance(column, Factor):
        column = column.with_blanks_as_text()
        kind = pd.CategoricalDtype(list(column.levels), column.ordered)
        return pd.Series(pd.Categorical.from_codes(column.codes, dtype=kind))  # type: ignore[arg-type]
    if isinstance(column, Logical):
        return pd.Series(pd.arrays.BooleanArray(column.values == 1, np.isnan(column.values)))
    if isinstance(column, Dates):
        return pd.Series(pd.to_datetime(column.values, unit="s" if column.timed else "D"))
    return pd.Series(column)
