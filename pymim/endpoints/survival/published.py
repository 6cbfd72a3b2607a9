"""Another study's survival: its patients, real or reconstructed, or its events and exposure."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from pymim.endpoints.survival.checks import TREATMENT_LEVEL
from pymim.endpoints.survival.curves import LOG_HR, SUMMARIES, TimeGrid
from pymim.endpoints.survival.reading import read_follow_up, steady_horizon
from pymim.errors import EstimationError, InputError, Notice, listing, opt
from pymim.estimands.arms import ArmEstimates
from pymim.estimands.comparator import CommonArmRow, PublishedEvents
from pymim.estimands.estimand import PublishedArm
from pymim.estimands.measures import IDENTITY, LOGIT, Measure, Scale
from pymim.models.cox import CoxFit, log_hazard_ratio, two_arm_cox
from pymim.models.first_stage import FirstStage
from pymim.models.kaplan_meier import RiskSets, censored_at
from pymim.models.model_check import ModelCheck, judged, p_words
from pymim.options import Inputs
from pymim.populations.arms import ARM_NAMES
from pymim.populations.patients import different_endpoints, repeated_patients, several_endpoints
from pymim.populations.target import Target
from pymim.populations.trial import Trial
from pymim.published.arms import PublishedArms, PublishedMeans, arm_rates, common_arm_row
from pymim.published.comparison import design_of, name_only_arm
from pymim.published.curves.digitized import OTHER_UNITS, UNNAMED_ARM, read_digitized
from pymim.published.tables.entries import Statistics
from pymim.reading.expressions.syntax import Name, Node, Number, call, deparse
from pymim.reading.expressions.values import MISSING, as_factor, raw, take_rows
from pymim.reading.files import open_table
from pymim.reading.table import Table
from pymim.reading.time_units import DAYS, column_unit, days_in_unit
from pymim.specification import Specification
from pymim.support.arrays import Array

_TIMES, _EVENTS = ("time", "aval", "t", *DAYS), ("event", "status")
_UNIT_ROUNDING = 0.03  # a month may be taken as 30 days


def listed_patients(table: Table, notices: list[Notice]) -> tuple[dict[str, Array], str | None]:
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
    mixed = list(several_endpoints(table, (), None))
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


def unit_notices(arms: dict[str, Array], unit: str | None, trial: Trial) -> Iterator[Notice]:
    """By the units that the files name, or else by the lengths of follow-up."""
    time, times = trial.formula.response_parts[0], trial.outcomes[0].y[:, 0]
    days = days_in_unit(time, trial.table, take_rows(trial.columns, trial.fitted), times)
    ours, theirs = times.max(), max(y[:, 0].max() for y in arms.values())
    if days and unit and abs(DAYS[unit] / days - 1) > _UNIT_ROUNDING:
        yield Notice(
            "published-time-units",
            f"The comparator study's times are in {unit}, but one unit of the trial's "
            f"{deparse(time)} is {days:.4g} days, so the comparison is wrong. In Surv(), write "
            f"({deparse(time)}) / {DAYS[unit] / days:.6g}.",
        )
    elif not (days and unit) and not 1 / OTHER_UNITS < theirs / ours < OTHER_UNITS:
        yield Notice(
            "published-time-units",
            f"The comparator study's follow-up runs to {theirs:.4g} and the trial's to {ours:.4g}, "
            "so their units may differ, and then the comparison is wrong. Convert the trial's in "
            "the formula, as in Surv(AVAL / 30.4375, 1 - CNSR) for months.",
        )


def read_published_patients(
    inputs: Inputs, trial: Trial, spec: Specification, notices: list[Notice]
) -> "PublishedPatients":
    data = inputs.comparator_data
    curve = inputs.comparator_curve
    at_risk = inputs.comparator_at_risk
    if (curve is None) != (at_risk is None) or (data is not None and curve is not None):
        raise InputError(
            f"Give {opt.comparator_curve} with {opt.comparator_at_risk}, or else "
            f"{opt.comparator_data} alone."
        )
    if data is None:
        made = read_digitized(curve, at_risk, spec, notices)
        arms, tables, unit = made.arms, made.tables, made.unit
    else:
        table = open_table(data, "the comparator's patients", spec, ("time", "event", "arm"))
        notices += [*table.notices, *different_endpoints(trial.table, table)]
        (arms, unit), tables = listed_patients(table, notices), {"comparator_data": table}
    notices += unit_notices(arms, unit, trial)
    arms = name_only_arm(arms, spec)
    chosen = {x: arms[x] for x in design_of(spec).choose_arms(tuple(arms), trial, spec)}
    rows = tuple(PublishedEvents(x, len(y), int(y[:, 1].sum())) for x, y in chosen.items())
    source = "curve" if data is None else "patients"
    return PublishedPatients(source=source, rows=rows, tables=tables, patients=chosen)


def _grid(trial: Trial) -> TimeGrid:
    return cast(Any, trial.endpoint).grid


@dataclass(frozen=True, eq=False, kw_only=True)
class PublishedPatients(PublishedArms):
    patients: dict[str, Array]  # each arm's times and events

    def as_read(self) -> dict[str, Any]:
        return {"patients": list(self.patients.values())}

    def check_follow_up(self, horizon: float) -> None:
        for label, y in self.patients.items():
            if (longest := y[:, 0].max()) < horizon and RiskSets(y).survival_at(longest) > 0:
                raise InputError(
                    f"The published arm {label!r} is followed only to {longest:g}, short of the "
                    f"horizon, {horizon:g}. Lower {opt.horizon}."
                )

    def _cox(self, first_stage: FirstStage) -> CoxFit:
        horizon = _grid(first_stage.trial).horizon
        active, control = (censored_at(y, horizon) for y in self.patients.values())
        try:
            return two_arm_cox(active, control, first_stage.spec.ties)
        except EstimationError as error:
            raise InputError(
                f"In the comparator study's patients up to {horizon:g}: {error} Check the times' "
                "units."
            ) from error

    def log_hazard_ratio(self, first_stage: FirstStage) -> tuple[float, float]:
        return log_hazard_ratio(self._cox(first_stage))

    def effects(self, first_stage: FirstStage) -> tuple[Array, Array]:
        measures = first_stage.trial.endpoint.measures
        estimates, influences = zip(
            *(self._effect(first_stage, x.scale) for x in measures), strict=True
        )
        return np.array(estimates), np.array(influences) @ np.transpose(influences)

    def _effect(self, first_stage: FirstStage, scale: Scale) -> tuple[float, Array]:
        """With each patient's influence, which for Cox's model is scaled to the model's SE."""
        if scale == LOG_HR:
            fit = self._cox(first_stage)
            (estimate, error), own = log_hazard_ratio(fit), fit.influence
            return estimate, own[:, 0] * error / np.linalg.norm(own)
        at, horizon = SUMMARIES.index(str(scale.summary)), _grid(first_stage.trial).horizon
        (first, on_first), (second, on_second) = (
            RiskSets(y).summaries(horizon) for y in self.patients.values()
        )
        return float(first[at] - second[at]), np.append(on_first[:, at], -on_second[:, at])

    def comparator_arm(self, trial: Trial) -> PublishedArm:
        ((label, y),) = self.patients.items()
        curve, influence = RiskSets(y).curve(_grid(trial).times)
        if curve[-1] == 1:
            raise InputError(
                f"The published arm {label!r} has no event by the horizon. Check the times' units."
            )
        return PublishedArm(label, curve, influence.T @ influence, y)

    def common_arm(
        self, first_stage: FirstStage, target: Target, ours: ArmEstimates
    ) -> list[CommonArmRow]:
        grid, (_, anchor) = _grid(first_stage.trial), self.patients.values()
        sets = RiskSets(anchor)
        at = int(grid.times.searchsorted(steady_horizon(anchor), "right")) - 1
        (area, _), on_area = sets.summaries(grid.horizon)
        (survival,), on_survival = sets.curve(grid.times[[at]])
        areas = ours.of_reference(grid.summaries[:, 0]), (area, (on_area[:, 0] ** 2).sum())
        survivals = (
            ours.of_reference(np.eye(len(grid.times))[at]),
            (survival, (on_survival**2).sum()),
        )
        return [
            common_arm_row("rmst", grid.horizon, *areas, IDENTITY),
            common_arm_row("survival", float(grid.times[at]), *survivals, LOGIT),
        ]

    def anchor_checks(self, first_stage: FirstStage) -> list[ModelCheck]:
        spec, remedies = first_stage.spec, []
        if LOG_HR in spec.scale:
            remedies.append(
                "It then depends on that trial's censoring, and cannot be subtracted from ours. "
                f"Use {opt.scale('rmst')}."
            )
        if spec.comparator_extrapolation == "relative-effect":
            remedies.append(
                "The comparator's extrapolated curve takes it as constant. Compare "
                f"{opt.comparator_extrapolation('own-model')}."
            )
        if not remedies:
            return []
        fit, (label, anchor) = self._cox(first_stage), self.patients
        p = fit.proportionality_test(fit.design)
        warning = Notice(
            "hazards-not-proportional",
            f"In the other trial, the hazard ratio of {label} against {anchor} changes over time "
            f"({p_words(p)}). {' '.join(remedies)}",
        )
        finding = f"{p_words(p)} for a change in the published arms' hazard ratio"
        name = "proportional hazards in the other trial"
        return [judged(name, p, finding, warning if p < TREATMENT_LEVEL else None)]


class PublishedHazards(PublishedMeans):
    """Events and exposure, which give a hazard that is assumed to be constant."""

    def comparator_arm(self, trial: Trial) -> PublishedArm:
        times = _grid(trial).times
        curve = np.exp(-self.means[0] * times)
        covariance = self.variances[0] * np.outer(times * curve, times * curve)
        return PublishedArm(self.rows[0].arm, curve, covariance)


def read_published_hazards(
    arms: dict[str, Statistics], measures: Sequence[Measure], notices: list[Notice]
) -> PublishedHazards:
    measure = next((x for x in measures if x.scale != LOG_HR), measures[0])
    if len(arms) > 1 and measure.scale != LOG_HR:
        raise InputError(
            f"Events and person-time give a hazard ratio, and not a {measure.scale.words}. Use "
            f"{opt.scale('log-hr')}, or give {opt.comparator_curve}."
        )
    time, events = measure.outcome.y.sum(axis=0)
    pairs = arm_rates(arms, measure.outcome, events / time, notices)
    published = PublishedHazards.read(arms, pairs, [x.scale for x in measures], notices)
    message = (
        "Events and exposure stand in for the published curve, which assumes that its hazard is "
        "constant. If it is not, the comparison is biased, above all when the trials' follow-up "
        f"differs. Give {opt.comparator_curve} with {opt.comparator_at_risk}, or "
        f"{opt.comparator_data}."
    )
    notices.append(Notice("published-constant-hazard", message))
    return published
