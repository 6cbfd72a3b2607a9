"""Draws of covariates that are missing, or measured with error."""

from dataclasses import dataclass, replace

import numpy as np

from pymim.reading.expressions.values import Columns
from pymim.support.arrays import Array


@dataclass(frozen=True, eq=False)
class ImputationModel:
    """The covariates' regressions as they were sampled, so that R can check their density."""

    columns: Columns  # with their missing values
    levels: dict[str, Array]  # of the categorical ones
    logged: tuple[str, ...]  # the continuous ones that are modelled on the log scale
    parameters: dict[str, Array]  # each (draws, numbers)
    log_density: Array  # (draws,): of all that was sampled with them
    errors: dict[str, float]  # the SDs of those that are measured with error

    def thinned(self, draws: Array) -> "ImputationModel":
        parameters = {name: values[draws] for name, values in self.parameters.items()}
        return replace(self, parameters=parameters, log_density=self.log_density[draws])


@dataclass(frozen=True, eq=False)
class Imputed:
    rows: Array  # the incomplete rows, ascending; all rows under measurement error
    values: dict[str, Array]  # for each incomplete column, (draws, rows), observed values included
    model: ImputationModel | None = None  # None where these are only some of its rows

    def thinned(self, draws: Array) -> "Imputed":
        values = {name: values[draws] for name, values in self.values.items()}
        return Imputed(self.rows, values, self.model and self.model.thinned(draws))

    def within(self, rows: Array) -> "Imputed":
        """For a subset of the rows, ascending, renumbered from zero."""
        inside = np.isin(self.rows, rows)
        values = {name: values[:, inside] for name, values in self.values.items()}
        return Imputed(np.searchsorted(rows, self.rows[inside]), values)
