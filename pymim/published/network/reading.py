"""Reads a network's file, which has a row for each published arm."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymim.errors import InputError, Notice, opt
from pymim.populations.arms import matching_level
from pymim.populations.target import Target
from pymim.populations.trial import Trial
from pymim.published.network.arms import ArmName
from pymim.published.population.target import summary_target
from pymim.published.tables.entries import (
    ARM_COLUMNS,
    SUFFIXED,
    Statistics,
    statistic_named,
    tidy_entries,
)
from pymim.published.tables.summary import WAY_OUT, summary_of
from pymim.reading.cell_grid import CellGrid, open_grid
from pymim.reading.files import Source
from pymim.reading.table import Table
from pymim.specification import Specification

_HOW = (
    "Give each published arm a row, with the columns study, arm, n, its result and its covariates."
)
_COLUMNS = (
    "A network's columns are named as in AGE_mean, AGE_sd and, for the level M of SEX, SEX_M_prop, "
    "which holds 0.63 or 63%."
)


def study_columns(spec: Specification) -> list[str]:
    return [name.lower() for name in (spec.study_id, "study", "studyid", "trial") if name]


def prefixed(notices: Sequence[Notice], study: str) -> Iterator[Notice]:
    return (replace(x, message=f"In the study {study!r}: {x.message}") for x in notices)


@dataclass(frozen=True, eq=False)
class NetworkFile:
    grid: CellGrid
    header: int
    rows: dict[ArmName, int]
    arm_column: int

    @property
    def names(self) -> list[str]:
        return [cell.strip() for cell in self.grid.rows[self.header]]

    def _part(self, arms: Sequence[ArmName], columns: dict[int, str]) -> CellGrid:
        """The rows of some arms, with some columns under new names."""
        table = self.grid.table.take(np.array([self.header, *(self.rows[x] for x in arms)]))
        frame = table.frame.iloc[:, [self.arm_column, *columns]].astype(object).fillna("")
        frame.iloc[0], frame.iloc[1:, 0] = ["arm", *columns.values()], [x for _, x in arms]
        return CellGrid(replace(table, frame=frame))

    def _result_columns(self, trial: Trial) -> dict[int, str]:
        """Columns that are named for the outcome, as in pasi90_events, replace the plain ones."""
        prefix = f"{trial.outcomes[0].name.lower()}_"
        names = dict(enumerate(name.lower() for name in self.names))
        plain = {at: x for at, x in names.items() if statistic_named(x)}
        own = {at: x.removeprefix(prefix) for at, x in names.items() if at not in plain}
        own = {at: x for at, x in own.items() if statistic_named(x)}
        if not own:
            return plain
        sizes = ("n", "exposure")
        return own | {
            at: x
            for at, x in plain.items()
            if statistic_named(x) in sizes and x not in own.values()
        }

    def statistics(self, trial: Trial, notices: list[Notice]) -> dict[ArmName, Statistics]:
        found, columns = dict[ArmName, Statistics](), self._result_columns(trial)
        for study in dict.fromkeys(study for study, _ in self.rows):
            arms, own = [x for x in self.rows if x[0] == study], list[Notice]()
            entries = tidy_entries(self._part(arms, columns), 0, own)
            results = trial.endpoint.published_results(entries, {}, trial, own)
            found |= {name: results.get(name[1], {}) for name in arms}
            notices += prefixed(own, study)
        return found

    def population(
        self, arms: Sequence[ArmName], correlation: Source | None, trial: Trial, spec: Specification
    ) -> tuple[Target, dict[str, Table]]:
        """Of one arm, or of several together."""
        results = self._result_columns(trial)
        columns = {
            at: "n" if name.lower() == "n" else name
            for at, name in enumerate(self.names)
            if name.lower() == "n" or (SUFFIXED.fullmatch(name) and at not in results)
        }
        try:
            summary = summary_of(self._part(arms, columns), trial, spec)
            target, tables = summary_target(summary, correlation, trial, spec)
        except InputError as error:
            cause = str(error).removesuffix(WAY_OUT).strip()
            raise InputError(f"In the study {arms[0][0]!r}: {cause} {_COLUMNS}") from error
        notices = tuple(prefixed(target.notices, arms[0][0]))
        return replace(target, notices=notices, as_read=()), tables


def open_network(source: Source, trial: Trial, spec: Specification) -> NetworkFile:
    """A treatment is spelt as the trial spells it, or else as its first row does."""
    grid = open_grid(source, "the network", spec, ("study", "arm", "n"))
    roles = study_columns(spec), [trial.treatment.lower(), *ARM_COLUMNS], ["n"]
    for header, cells in enumerate(grid.rows):  # noqa: B007
        names = [cell.strip().lower() for cell in cells]
        places = [next((names.index(x) for x in role if x in names), None) for role in roles]
        if None not in places:
            break
    else:
        raise InputError(f"{grid.name} has no header with study, arm and n. {_HOW}")
    if twice := next((x for x in names if x and names.count(x) > 1), None):
        raise InputError(f"{grid.name} has two columns named {twice!r}. Remove one.")
    rows: dict[ArmName, int] = {}
    for row in range(header + 1, len(grid.rows)):
        if not any(grid.rows[row]):
            continue
        grid.check_width(row, header)
        study, arm = (grid.label(row, at) for at in places[:2])
        if study is None or arm is None:
            raise InputError(f"{grid.locate(row)} names no study, or no arm. Fill in both.")
        study = matching_level(study, tuple(x for x, _ in rows)) or study
        arm = matching_level(arm, (*trial.arms, *(x for _, x in rows))) or arm
        if rows.setdefault((study, arm), row) != row:
            raise InputError(
                f"{grid.locate(row)} is a second row for the arm {arm!r} of {study!r}. Keep one "
                "row for each arm, or give the arms labels that differ."
            )
    if not rows:
        raise InputError(f"{grid.name} has no rows. Add some, or remove {opt.network}.")
    return NetworkFile(grid, header, rows, places[1] or 0)
