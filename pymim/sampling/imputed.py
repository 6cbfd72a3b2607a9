"""Draws of missing covariates."""

from dataclasses import dataclass

import numpy as np

from pymim.arrays import Array


@dataclass(frozen=True, eq=False)
class Imputed:
    rows: Array  # the incomplete rows, ascending
    values: dict[str, Array]  # for each incomplete column, (draws, rows), observed values included

    def thinned(self, draws: Array) -> "Imputed":
        return Imputed(self.rows, {name: values[draws] for name, values in self.values.items()})

    def within(self, rows: Array) -> "Imputed":
        """For a subset of the rows, ascending, renumbered from zero."""
        inside = np.isin(self.rows, rows)
        values = {name: values[:, inside] for name, values in self.values.items()}
        return Imputed(np.searchsorted(rows, self.rows[inside]), values)
