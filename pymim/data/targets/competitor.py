"""A competitor's patients, real or reconstructed, with a time to an event."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymim.data.index.follow_up import read_follow_up
from pymim.errors import EstimationError, InputError, Notice, listing
from pymim.models.cox import CoxFit, log_hazard_ratio, two_arm_cox
from pymim.models.kaplan_meier import RiskSets, censored_at
from pymim.options import Inputs
from pymim.populations.arms import ARM_NAMES
from pymim.populations.patients import different_endpoints, repeated_patients, several_endpoints
from pymim.populations.target import KnownArm
from pymim.populations.trial import Trial
from pymim.published.curves.digitized import OTHER_UNITS, UNNAMED_ARM, read_digitized
from pymim.reading.expressions.syntax import Name, Node, Number, call, deparse
from pymim.reading.expressions.values import MISSING, as_factor, raw, take_rows
from pymim.reading.files import open_table
from pymim.reading.table import Table
from pymim.reading.time_units import DAYS, column_unit, days_in_unit
from pymim.specification import Specification
from pymim.support.arrays import Array

_TIMES, _EVENTS = ("time", "aval", "t", *DAYS), ("event", "status")
_UNIT_ROUNDING = 0.03  # a month may be taken as 30 days


@dataclass(frozen=True, eq=False)
class Competitor:
    arms: dict[str, Array]  # each (patients, 2)
    tables: dict[str, Table]
    is_reconstructed: bool
    notices: tuple[Notice, ...]


def _listed_patients(table: Table, notices: list[Notice]) -> tuple[dict[str, Array], str | None]:
    """By arm, with their unit of time if the file names it."""
    time, event, flag, arm = (
        next((x for x in table.names if re.sub(r" *\(.*\)", "", x.lower()) in names), None)
        for names in (_TIMES, _EVENTS, ("cnsr",), ARM_NAMES)
    )
    status = event or flag
    if time is None or status is None:
        raise InputError(
            f"{table.name} needs the columns 'time' and 'event' (1 for an event), and 'arm' if it "
            "has several. Rename them."
        )
    parts: tuple[Node, ...] = (
        Name(time),
        Name(event) if event else call("==", Name(status), Number(0)),
    )
    columns = {name: table.column(name, notices) for name in (time, status)}
    y = read_follow_up(parts, columns, table.locate, notices)
    if event and flag and (y[:, 1] != (raw(table.column(flag, notices)) == 0)).any():
        raise InputError(f"In {table.name}, {event!r} and {flag!r} disagree. Remove the wrong one.")
    mixed = list(several_endpoints(table, (), "Keep the rows of one, such as those with {}."))
    notices += mixed or repeated_patients(table, np.arange(len(y)), f"Correct {table.name}.")
    unit = column_unit(table, time, notices)
    if arm is None:
        if others := [name for name in table.names if name not in (time, event, flag, "time_unit")]:
            message = (
                f"{table.name} has no column 'arm', so all its patients are taken as one arm. If "
                f"one of {listing(others)} holds the arm, rename it; if not, remove them."
            )
            notices.append(Notice("published-unread", message))
        return {UNNAMED_ARM: y}, unit
    factor = as_factor(table.column(arm, notices, as_labels=True))
    if (factor.codes == MISSING).any():
        raise InputError(f"{table.locate(int(factor.codes.argmin()))} has no arm. Fill it in.")
    return {x: y[factor.codes == factor.levels.index(x)] for x in factor.used_levels()}, unit


def _unit_doubts(arms: dict[str, Array], unit: str | None, trial: Trial) -> Iterator[Notice]:
    """By the units that the files name, or else by the lengths of follow-up."""
    assert trial.formula.surv
    time, times = trial.formula.surv[0], trial.outcomes[0].y[:, 0]
    days = days_in_unit(time, trial.table, take_rows(trial.columns, trial.fitted), times)
    ours, theirs = times.max(), max(y[:, 0].max() for y in arms.values())
    if days and unit and abs(DAYS[unit] / days - 1) > _UNIT_ROUNDING:
        yield Notice(
            "published-time-units",
            f"The competitor's times are in {unit}, but one unit of the trial's {deparse(time)} is "
            f"{days:.4g} days, so the comparison is wrong. In Surv(), write ({deparse(time)}) / "
            f"{DAYS[unit] / days:.6g}.",
        )
    elif not (days and unit) and not 1 / OTHER_UNITS < theirs / ours < OTHER_UNITS:
        yield Notice(
            "published-time-units",
            f"The competitor's follow-up runs to {theirs:.4g} and the trial's to {ours:.4g}, so "
            "their units may differ, and then the comparison is wrong. Convert the trial's in the "
            "formula, as in Surv(AVAL / 30.4375, 1 - CNSR) for months.",
        )


def read_competitor(inputs: Inputs, trial: Trial, spec: Specification) -> Competitor | None:
    data, curve, at_risk = (
        inputs.comparator_data,
        inputs.comparator_curve,
        inputs.comparator_at_risk,
    )
    if spec.at_risk_counted and at_risk is None:
        raise InputError("--at-risk-counted needs --comparator-at-risk. Add that, or remove it.")
    if data is None and curve is None and at_risk is None:
        return None
    if trial.grid is None:
        raise InputError(
            "--comparator-data and --comparator-curve are for a Surv() outcome. Give "
            "--comparator-arms."
        )
    if (curve is None) != (at_risk is None) or (data is not None and curve is not None):
        raise InputError(
            "Give --comparator-curve with --comparator-at-risk, or else --comparator-data alone."
        )
    notices: list[Notice] = []
    if data is None:
        made = read_digitized(curve, at_risk, spec, notices)
        arms, tables, unit = made.arms, made.tables, made.unit
    else:
        table = open_table(data, "the comparator's patients", spec, ("time", "event", "arm"))
        notices += [*table.notices, *different_endpoints(trial.table, table)]
        (arms, unit), tables = _listed_patients(table, notices), {"comparator_data": table}
    notices += _unit_doubts(arms, unit, trial)
    return Competitor(arms, tables, data is None, tuple(notices))


def check_reaches(arms: dict[str, Array], horizon: float) -> None:
    for label, y in arms.items():
        if (longest := y[:, 0].max()) < horizon and RiskSets(y).survival_at(longest) > 0:
            raise InputError(
                f"The published arm {label!r} is followed only to {longest:g}, short of the "
                f"horizon, {horizon:g}. Lower --horizon."
            )


def cox_to_horizon(active: Array, control: Array, horizon: float, ties: str) -> CoxFit:
    return two_arm_cox(censored_at(active, horizon), censored_at(control, horizon), ties)


def patients_effect(active: Array, control: Array, trial: Trial, ties: str) -> tuple[float, float]:
    """The competitor's own effect up to the horizon, and its standard error."""
    scale, horizon = trial.outcomes[0].scale, trial.horizon or np.inf
    if not scale.is_fit:
        (first, on_first), (second, on_second) = (
            RiskSets(y).summaries(horizon) for y in (active, control)
        )
        variances = (on_first**2).sum(axis=0) + (on_second**2).sum(axis=0)
        return float((first - second)[scale.summary]), float(np.sqrt(variances[scale.summary]))
    try:
        return log_hazard_ratio(cox_to_horizon(active, control, horizon, ties))
    except EstimationError as error:
        raise InputError(
            f"In the competitor's patients up to {horizon:g}: {error} Check the times' units."
        ) from error


def patients_arm(label: str, y: Array, trial: Trial) -> KnownArm:
    assert trial.grid
    curve, influence = RiskSets(y).curve(trial.grid.times)
    if curve[-1] == 1:
        raise InputError(
            f"The published arm {label!r} has no event by the horizon. Check the times' units."
        )
    return KnownArm(label, curve, influence.T @ influence, y)
