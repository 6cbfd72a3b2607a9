"""The curves of every cause in a result, and the report's words for competing risks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymim.endpoints.competing.checks import FEWEST_EVENTS
from pymim.endpoints.competing.incidence import INCIDENCE
from pymim.endpoints.survival.curves import log_log_band
from pymim.endpoints.survival.sections import (
    Baseline,
    CurvePoint,
    SurvivalSections,
    baselines_of,
    events_row,
)
from pymim.estimators.base import EndpointWords, Estimation
from pymim.options import Settings
from pymim.report.blocks import Block, rounded, text_table
from pymim.report.effects import interval_title
from pymim.report.record import EndpointSections, Record
from pymim.report.table_rows import TableRow, cells_of
from pymim.support.arrays import Array
from pymim.support.display import in_words


@dataclass(frozen=True)
class IncidencePoint(CurvePoint):
    cause: str


@dataclass(frozen=True)
class CauseCount:
    """An arm's events of one cause, in all of follow-up."""

    arm: str
    cause: str
    events: int


def _wald_band(risks: Array, errors: Array, multiple: float) -> tuple[Array, Array]:
    """On the complementary log-log scale."""
    low, high = log_log_band(1 - risks.clip(0), errors, multiple)
    return 1 - high, 1 - low


def incidence_bands(estimation: Estimation) -> Array:
    """The estimate, standard error and pointwise bounds, (4, subgroups, arms, causes, times)."""
    level, trial = estimation.problem.spec.conf_level, estimation.problem.trial
    bands = estimation.arms.bands(_wald_band, level, trial.cluster_df)[..., 2:]
    return bands.reshape(*bands.shape[:3], len(trial.endpoint.modelled), -1)


@dataclass(frozen=True)
class CompetingSections(EndpointSections):
    curves: tuple[IncidencePoint, ...] = ()
    causes: tuple[CauseCount, ...] = ()
    baselines: tuple[Baseline, ...] = ()
    censoring: str = ""  # the level that was taken for it

    @classmethod
    def of(cls, estimation: Estimation, times: Array, censoring: str) -> Self:
        problem, bands = estimation.problem, incidence_bands(estimation)
        trial = problem.trial
        causes, groups = trial.endpoint.modelled, problem.estimand.subgroups
        points = (
            IncidencePoint(trial.arms[arm], groups[group], *point, cause=causes[cause].name)  # type: ignore[misc]
            for group, arm, cause in np.ndindex(bands.shape[1:4])
            for point in np.vstack([times, bands[:, group, arm, cause]]).T.tolist()
        )
        counts = (
            CauseCount(label, cause.name, int(cause.y[rows, 1].sum()))
            for label, rows in zip(trial.arms, trial.members, strict=True)
            for cause in causes
        )
        return cls(
            tuple(points), tuple(counts), tuple(baselines_of(problem.first_stage)), censoring
        )

    @staticmethod
    def summary_words(name: str, time: str) -> str:
        words = "cumulative incidence at" if name == INCIDENCE else "time lost by"
        return f"{words} {time}"

    @property
    def _totals(self) -> dict[str, int]:
        return {
            x.cause: sum(y.events for y in self.causes if y.cause == x.cause) for x in self.causes
        }

    def means_title(self, record: Record) -> str:
        return "In the target"

    def model_words(self, settings: Settings) -> str:
        return f"a hazard for each cause, with {SurvivalSections().model_words(settings)}"

    def model_fact(self, settings: Settings) -> str:
        events = ", ".join(f"{cause}: {count}" for cause, count in self._totals.items())
        return f"events by cause {events}; {self.model_words(settings)}"

    def arm_tables(self, record: Record, plain: bool) -> list[Block]:
        settings, causes = record.settings, list(self._totals)
        rows = [x for x in self.curves if x.time == settings.horizon and x.cause != causes[0]]

        def each(name: str) -> list[str]:
            return [rounded(getattr(row, name), row.std_error) for row in rows]

        columns = {
            record.subgroup_title: [row.subgroup or "" for row in rows],
            "In the target": [record.arm_label(row.arm) for row in rows],
            "Competing cause": [row.cause for row in rows],
            self.summary_words(
                INCIDENCE, record.labels.time(settings.horizon or 0)
            ).capitalize(): each("estimate"),
            interval_title(settings): list(
                map("{} to {}".format, each("conf_low"), each("conf_high"))
            ),
        }
        counts = {"In the trial": [*(f"Event: {x}" for x in causes), f"Censored: {self.censoring}"]}
        for arm in record.arms:
            events = [row.events for row in self.causes if row.arm == arm.arm]
            counts[record.arm_label(arm.arm)] = list(map(str, [*events, arm.n - sum(events)]))
        return [table for table in map(text_table, (columns, counts)) if table.rows]

    def notes(self, record: Record) -> list[str]:
        text = "The unadjusted comparison is of the trial's Aalen–Johansen estimates."
        return [text] if record.unadjusted else []

    def observed_rows(self, record: Record) -> Iterator[TableRow]:
        yield from events_row(record)
        for cause in list(self._totals)[1:]:
            cells = cells_of("causes", self.causes, lambda x: str(x.events), cause=cause)
            yield TableRow(f"Competing events (status {cause}), n", cells)

    def methods(self, record: Record) -> Iterator[str]:
        yield f"The status {self.censoring} was taken as censoring."
        if others := list(self._totals)[1:]:
            yield f"Competing events ({in_words(others)}) were not treated as censoring."
        horizon = record.labels.time(record.settings.horizon or 0)
        yield f"Effects were taken up to a horizon of {horizon}."
        if record.settings.knots:
            knots = in_words(f"{x:g}" for x in record.settings.knots)
            yield f"The knots of the baseline were at {knots}."

    def details(self, record: Record) -> Iterator[str]:
        given = "" if record.weights else ", given the model's terms"
        yield f"Censoring was assumed to be independent of every cause{given}."
        if record.estimator.has_outcome_model and any(
            x.code == "rare-cause" for x in record.warnings
        ):
            yield (
                f"A cause with fewer than {FEWEST_EVENTS} events had a constant hazard, and one "
                "with so few in some arm may have had one baseline for all arms."
            )

    def method_words(self, record: Record) -> EndpointWords:
        return EndpointWords(
            weighted_sandwich="sandwich",
            second_stage="the arms' shares with the cause, or mean times lost to it, were compared",
            weighted_comparison="The arms were compared by weighted Aalen–Johansen curves.",
        )
