"""A table of any origin, which knows where the user finds each of its rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from pymim.data.reading.cells import CellReader, Conventions
from pymim.errors import InputError, Notice, suggest
from pymim.language.evaluation import Evaluator, check_functions, columns_in, columns_used_as_labels
from pymim.language.syntax import composed, parse
from pymim.language.values import Column, Logical
from pymim.support.arrays import Array


def column_name(label: object) -> str:
    return composed(str(label)).strip()


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    frame: pd.DataFrame
    row_numbers: Array
    unit: str = "row"
    conventions: Conventions = field(default_factory=Conventions)
    notices: tuple[Notice, ...] = ()
    column_notices: Mapping[str, Notice] = field(default_factory=dict)  # given if it is used
    path: Path | None = None
    sha256: str | None = None
    unread: tuple[str, ...] = ()  # columns of a large file that are not in `frame`

    def __len__(self) -> int:
        return len(self.row_numbers)

    @property
    def names(self) -> tuple[str, ...]:
        """Without the nameless column in which R and pandas write row names."""
        names = (column_name(name) for name in (*self.frame.columns.tolist(), *self.unread))
        return tuple(name for name in names if name not in ("", "Unnamed: 0"))

    def locate(self, row: int) -> str:
        return f"{self.unit} {self.row_numbers[row]} of {self.name}"

    def cells(self, name: str) -> pd.Series:
        labels = [x for x in self.frame.columns.tolist() if column_name(x) == composed(name)]
        if not labels:
            raise InputError(f"{self.name} has no column {name!r}. {suggest(name, self.names)}")
        if len(labels) > 1:
            raise InputError(f"{self.name} has {len(labels)} columns named {name!r}. Rename them.")
        return self.frame[labels[0]]

    def column(self, name: str, notices: list[Notice], as_labels: bool = False) -> Column:
        """Doubts about the reading are added to `notices`."""
        if name in self.column_notices:
            notices.append(self.column_notices[name])
        reader = CellReader(name, self.name, self.locate, self.conventions, notices, as_labels)
        return reader.read(self.cells(name))

    def matching(self, condition: str, notices: list[Notice]) -> Array:
        """The rows in which an R condition is true."""
        node = parse(condition)
        check_functions(node)
        categorical = columns_used_as_labels([node], compared=True)
        columns = {
            name: self.column(name, notices, name in categorical) for name in columns_in(node)
        }
        truth = Evaluator(columns, {}).value(node)
        if not columns or not isinstance(truth, Logical):
            raise InputError(
                f"{condition!r} is not a condition on columns. Write one such as "
                f"PARAMCD == 'RESP' & AGE >= 18."
            )
        if unknown := int(np.isnan(truth.values).sum()):
            notices.append(
                Notice(
                    "subset-unknown",
                    f"Missing values leave {condition!r} undecided in {unknown} rows of "
                    f"{self.name}, which are left out, as in R. Use is.na() to keep them.",
                )
            )
        rows = np.flatnonzero(truth.values == 1)
        if not len(rows):
            raise InputError(f"No row of {self.name} meets {condition!r}. Check the condition.")
        return rows

    def take(self, rows: Array) -> "Table":
        return replace(self, frame=self.frame.iloc[rows], row_numbers=self.row_numbers[rows])

    def where(self, condition: str | None, notices: list[Notice]) -> "Table":
        return self if condition is None else self.take(self.matching(condition, notices))
