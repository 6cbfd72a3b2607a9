"""A comparator study's patients, from a digitized Kaplan–Meier curve and its numbers at risk."""

import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymim.errors import InputError, Notice, listing, opt, suggest
from pymim.models.kaplan_meier import RiskSets
from pymim.published.curves import scans
from pymim.published.curves.guyot import TIME_NOISE, distances, falling_curve, height, rebuild
from pymim.published.curves.tables import curve_points, numbers_at_risk
from pymim.published.tables.entries import is_total
from pymim.reading.cell_grid import open_grid
from pymim.reading.expressions.values import loose_label
from pymim.reading.files import Source
from pymim.reading.table import Table
from pymim.specification import Specification
from pymim.support.arrays import Array

UNNAMED_ARM = "comparator"
_NO_NAME = re.compile(r"(curve|(default)?dataset)?\d*(?<!^\d)")  # as digitizers label them
_EVENTS_NOISE = 0.03  # as a share of the published total


@dataclass(frozen=True, eq=False)
class CurveAgreement:
    """What was published of an arm, beside what its reconstructed patients give."""

    points: Array  # (points, 2) of time and survival, as digitized but as proportions
    distances: Array  # of each point from the patients' curve
    times: Array  # of the numbers at risk
    published_at_risk: Array
    reconstructed_at_risk: Array
    published_events: int | None


@dataclass(frozen=True, eq=False)
class Reconstruction:
    arms: dict[str, Array]  # (patients, 2) of time and event, in the curve's order of arms
    tables: dict[str, Table]
    fits: dict[str, CurveAgreement]
    unit: str | None  # of time, if a table names it


def _fit_together(points: Array, numbers: Array) -> bool:
    try:
        curve = falling_curve(checked_points(points, ""))
        check_together(curve, checked_at_risk(numbers, ""), "")
    except InputError:
        return False
    return True


def _paired(curves: dict[str, Array], numbers: dict[str, Array]) -> dict[str, tuple[Array, Array]]:
    """By their names. Where one table has none, by the only pairing that the numbers allow."""
    numbers = {label: x for label, x in numbers.items() if label in curves or not is_total(label)}
    ours, theirs = (list(map(loose_label, found)) for found in (curves, numbers))
    unnamed = [all(map(_NO_NAME.fullmatch, keys)) for keys in (ours, theirs)]
    orders: list[tuple[str, ...]] = []
    if any(unnamed) and len(ours) == len(theirs) <= 4:
        orders = [
            order
            for order in itertools.permutations(numbers)
            if not order[1:]
            or all(map(_fit_together, curves.values(), [numbers[x] for x in order]))
        ]
    if sorted(ours) == sorted(theirs) and len(set(ours)) == len(ours) and len(orders) != 1:
        orders = [tuple(list(numbers)[theirs.index(key)] for key in ours)]
    if len(orders) != 1:
        named = [listing(x) if any(x) else "unnamed" for x in (curves, numbers)]
        raise InputError(
            f"The curve's arms are {named[0]}, and those of the numbers at risk {named[1]}. Give "
            "both tables the same arms, each spelt one way, in a column 'arm' or as headers."
        )
    return {
        (y if unnamed[0] and y else x) or UNNAMED_ARM: (curves[x], numbers[y])
        for x, y in zip(curves, orders[0], strict=True)
    }


def _totals(events: Mapping[Any, Any], sizes: Mapping[str, float]) -> dict[str, int]:
    labels, totals = {loose_label(label): label for label in sizes}, {}
    for name, written in events.items():
        if (label := labels.get(loose_label(str(name)))) is None:
            raise InputError(
                f"Events are given for {name!r}, which is not an arm. {suggest(str(name), sizes)}"
            )
        text = str(written).removesuffix(".0")
        if not text.isdecimal() or int(text) > sizes[label]:
            raise InputError(
                f"The events of {label!r} are given as {written}. Give a whole number from 0 to "
                f"its {sizes[label]:g} patients."
            )
        totals[label] = int(text)
    return totals


def _misfits(y: Array, fit: CurveAgreement, arm: str) -> list[Notice]:
    """The numbers at risk are always met, so a conflict with them shows in the curve."""
    times, sets, found = fit.points[:, 0], RiskSets(y), []
    # Whole patients cannot come nearer than half a step, and late steps are tall.
    at_risk = np.maximum(len(y) - y[:, 0].searchsorted(times), 1)
    excess = np.abs(fit.distances) - np.minimum(sets.survival_at(times) / at_risk / 2, 0.05)
    if excess.max() > SURVIVAL_NOISE:
        worst = excess.argmax()
        found.append(
            f"misses the curve by {abs(fit.distances[worst]):.1%} at time {times[worst]:g}"
        )
    if len(wrong := np.flatnonzero(fit.published_at_risk != fit.reconstructed_at_risk)):
        at = wrong[0]
        found.append(
            f"has {fit.reconstructed_at_risk[at]} at risk at time {fit.times[at]:g}, not "
            f"{fit.published_at_risk[at]}"
        )
    events, total = int(y[:, 1].sum()), fit.published_events
    if total is not None and abs(events - total) > max(2, _EVENTS_NOISE * total):
        found.append(f"has {events} events, not {total}")
    message = (
        f"The reconstruction of {arm} {' and '.join(found)}. Check the points and the published "
        "numbers against the paper, with the plot of `pymim reconstruct`."
    )
    return [Notice("reconstruction-misfit", message)] if found else []


def _patients(
    curves: dict[str, Array],
    numbers: dict[str, Array],
    totals: dict[str, int],
    counted: str | None,
    notices: list[Notice],
) -> dict[str, tuple[Array, Array]]:
    """Each arm's patients, and the times at which its numbers at risk hold."""

    def rebuilt(at_risk: dict[str, Array], is_after: bool) -> dict[str, tuple[Array, Array]]:
        return {
            x: (rebuild(curves[x], own, totals.get(x), is_after), own[:, 0])
            for x, own in at_risk.items()
        }

    aligned = scans.at_common_scans(list(curves.values()), np.vstack(list(numbers.values()))[:, 0])
    curves = dict(zip(curves, aligned or curves.values(), strict=True))
    if counted == "after" and not aligned:
        message = (
            f"{opt.at_risk_counted} has no effect here, since the curves do not fall mostly in "
            "tall steps. Remove it, or click both corners of each step if the events fell at "
            "scans."
        )
        notices.append(Notice("unused-option", message))
    if not aligned or counted == "before":
        return rebuilt(numbers, False)
    moved = {x: scans.counted_after(curves[x], numbers[x], bool(counted)) for x in curves}
    later = {label: at_risk for label, at_risk in moved.items() if at_risk is not None}
    if counted:
        return rebuilt(later, True)
    if len(later) < len(curves):
        return rebuilt(numbers, False)
    readings = rebuilt(numbers, False), rebuilt(later, True)
    before, after = (sum(int(x[arm][0][:, 1].sum()) for arm in totals or x) for x in readings)
    if totals:
        total = sum(totals.values())
        return readings[abs(after - total) < abs(before - total)]
    if abs(after - before) > _EVENTS_NOISE * before:
        message = (
            "Many events fall at the times of the numbers at risk, as at scheduled scans. The "
            f"numbers were taken as counted before those events, which gives {before} events in "
            f"all; counted after them, they give {after}. Compare these with the paper's total, "
            f"and give {opt.at_risk_counted}."
        )
        notices.append(Notice("reconstruction-scans", message))
    return readings[0]


def read_digitized(
    curve: Source,
    at_risk: Source,
    spec: Specification,
    notices: list[Notice],
    events: Mapping[Any, Any] | None = None,
) -> Reconstruction:
    """`events` has the published totals of any of the arms."""
    drawn = open_grid(curve, "the digitized curve", spec, ("arm", "time", "survival"))
    counted = open_grid(at_risk, "the numbers at risk", spec, ("arm", "time", "n_risk"))
    notices += [*drawn.table.notices, *counted.table.notices]
    curves, risks = curve_points(drawn), numbers_at_risk(counted)
    pairs, units = _paired(curves.arms, risks.arms), (curves.unit, risks.unit)
    if all(units) and units[0] != units[1]:
        raise InputError(
            f"The curve's times are in {units[0]}, and those of the numbers at risk in {units[1]}. "
            "Give both in the same unit of time."
        )
    totals = _totals(events or {}, {label: pair[1][:, 1].max() for label, pair in pairs.items()})
    clicks, falling, numbers, way = {}, {}, {}, spec.at_risk_counted
    for label, (points, sizes) in pairs.items():
        arm = f"arm {label!r}"
        clicks[label] = checked_points(points, arm)
        numbers[label] = sizes = checked_at_risk(sizes, arm)
        check_together(curve := falling_curve(clicks[label]), sizes, arm)
        falling[label] = scans.with_corners(curve, sizes, bool(way), arm, notices)
        notices += coverage_notices(falling[label], sizes, totals.get(label), arm)
    arms, fits = {}, {}
    for label, (y, times) in _patients(falling, numbers, totals, way, notices).items():
        points, (shown, sizes) = clicks[label], numbers[label].T
        left = len(y) - y[:, 0].searchsorted(times)
        fit = CurveAgreement(
            points, distances(points, y), shown, sizes.astype(int), left, totals.get(label)
        )
        arms[label], fits[label] = y, fit
        notices += _misfits(y, fit, f"arm {label!r}")
    tables = {"comparator_curve": drawn.table, "comparator_at_risk": counted.table}
    return Reconstruction(arms, tables, fits, units[0] or units[1])


SURVIVAL_NOISE = 0.02  # how far a click may stray up or down
_OFF_THE_AXIS = 0.05
OTHER_UNITS = 3  # the nearest two units, weeks and months, differ by more
_MOST_PATIENTS = 1_000_000
_SPARSE_DROP = 0.1


def checked_points(points: Array, arm: str) -> Array:
    """With survival as a proportion. `arm` is words for the messages."""
    times, scale = points[:, 0], 100 if np.median(points[:, 1]) > 1.5 else 1
    survival, end = points[:, 1] / scale, times.max()
    if len(np.unique(times)) < 2 or end <= 0:
        raise InputError(f"The curve of {arm} has points at only one time. Digitize all of it.")
    if times.min() < -_OFF_THE_AXIS * end:
        raise InputError(
            f"The curve of {arm} has the time {times.min():g}, well before zero. Calibrate the "
            "digitizer's time axis again."
        )
    if (outside := np.abs(survival - 0.5) > 0.5 + _OFF_THE_AXIS).any():
        raise InputError(
            f"The curve of {arm} has the survival {points[outside, 1][0]:g}, outside 0 to {scale}. "
            "Give proportions or percent throughout, and check that time and survival have not "
            "changed places."
        )
    early, late = survival[times < times.mean()], survival[times >= times.mean()]
    if late.mean() > early.mean() + SURVIVAL_NOISE or survival.max() < 0.5:
        cause = "rises" if late.mean() > early.mean() else "never comes near 100%"
        raise InputError(
            f"The curve of {arm} {cause}, so it is not a survival curve. If it shows one minus "
            f"Kaplan and Meier's estimate, subtract it from {scale}. Cumulative incidence with "
            "competing risks cannot be reconstructed."
        )
    if times.min() < TIME_NOISE * end and survival.max() < 1 - 2 * _OFF_THE_AXIS:
        raise InputError(
            f"The curve of {arm} starts at {survival.max():.0%}, not 100%. Calibrate the "
            "digitizer's survival axis again, or add the point at which the curve starts."
        )
    points = np.column_stack([times, survival])
    curve, slack = falling_curve(points), TIME_NOISE * end
    # Each point should lie between the clicks on either side of it.
    after = np.minimum(curve[:, 0].searchsorted(times + slack), len(curve) - 1)
    strays = np.abs(survival - survival.clip(curve[after, 1], height(curve, times - slack)))
    if np.mean(strays > SURVIVAL_NOISE) > 0.1:
        raise InputError(
            f"The points of {arm} do not lie along one falling curve. If they are of several arms, "
            "name each point's in a column 'arm'; otherwise digitize the curve again."
        )
    return points


def checked_at_risk(at_risk: Array, arm: str) -> Array:
    """In order of time."""
    at_risk = np.unique(at_risk, axis=0)
    times, sizes = at_risk.T
    if (odd := (sizes < 0) | (sizes != sizes.round()) | (sizes > _MOST_PATIENTS)).any():
        raise InputError(
            f"A number at risk of {arm} is {sizes[odd][0]:g}. Give whole numbers of patients, up "
            f"to {_MOST_PATIENTS:,}."
        )
    if times[0] != 0 or not sizes[times == 0].any():
        raise InputError(
            f"The numbers at risk of {arm} start with {sizes[0]:g} at time {times[0]:g}. Start "
            "them with the arm's size, at time 0."
        )
    if (twice := np.diff(times) == 0).any():
        raise InputError(
            f"There are two numbers at risk of {arm} at time {times[1:][twice][0]:g}. Keep one, "
            "or name each row's arm in a column 'arm'."
        )
    if len(rises := np.flatnonzero(np.diff(sizes) > 0)):
        (_, before), (time, after) = at_risk[rises[0] : rises[0] + 2]
        raise InputError(
            f"The numbers at risk of {arm} rise from {before:g} to {after:g} at time {time:g}. "
            "Check them against the paper. A curve with late entry cannot be reconstructed."
        )
    return at_risk


def check_together(curve: Array, at_risk: Array, arm: str) -> None:
    (times, sizes), end = at_risk.T, curve[-1, 0]
    last, slack = times[sizes > 0][-1], TIME_NOISE * end
    highest = np.interp(times - slack, *curve.T)
    highest = np.maximum(highest, height(curve, times - slack))
    vanished = times[-1] < end / OTHER_UNITS and sizes[-1] < sizes[0] * highest[-1] / 2
    if last > OTHER_UNITS * end or vanished:
        raise InputError(
            f"The curve of {arm} ends at time {end:g}, and its numbers at risk at {times[-1]:g}. "
            "Give both in the same unit of time."
        )
    empty = times[sizes == 0].min(initial=np.inf)
    if empty < end - 3 * slack and height(curve, empty + 3 * slack) > SURVIVAL_NOISE:
        raise InputError(
            f"No one in {arm} is at risk at time {empty:g}, yet its curve goes on to {end:g}. "
            "Check that the arms are labelled alike and the times are in the same unit, and "
            "remove any points beyond the curve's end."
        )
    # Without any censoring, the numbers would fall just as the curve does.
    lowest = curve[np.minimum(curve[:, 0].searchsorted(times + slack), len(curve) - 1), 1]
    lowest[0] = 1
    cohort = np.minimum.accumulate(sizes / np.maximum(lowest - SURVIVAL_NOISE / 2, 1e-9))
    allowed = cohort[:-1] * (highest[1:] + SURVIVAL_NOISE) + 1
    if len(over := np.flatnonzero(sizes[1:] > allowed)):
        at = over[0] + 1
        raise InputError(
            f"At time {times[at]:g}, {arm} has {sizes[at]:g} at risk, but its curve and earlier "
            f"numbers leave at most {allowed[at - 1]:.0f}. Check the numbers, that the arms are "
            "labelled alike in both tables, and that the times are in the same unit."
        )


def coverage_notices(curve: Array, at_risk: Array, events: int | None, arm: str) -> list[Notice]:
    """Where the input says too little, and an assumption stands in for it."""
    (times, sizes), end, notices = at_risk.T, curve[-1, 0], []
    if sizes[-1] and times[-1] < end / 2:
        assumed = (
            "censoring is taken to be even, and fitted to the total of events"
            if events is not None
            else "censoring is taken to go on as before"
            if times[-1]
            else "no one is taken to be censored before the end, which overstates the events and "
            "the precision"
        )
        message = (
            f"There is no number at risk of {arm} after time {times[-1]:g}, and its curve goes on "
            f"to {end:g}. So {assumed}. Add the later numbers at risk, if they are published."
        )
        notices.append(Notice("reconstruction-at-risk", message))
    if (last := times[sizes > 0][-1]) > end * (1 + 3 * TIME_NOISE):
        message = (
            f"The curve of {arm} ends at time {end:g}, but patients are at risk at {last:g}. It is "
            "taken to be flat from there. Digitize it to its end."
        )
        notices.append(Notice("reconstruction-short", message))
    if curve[1, 0] < TIME_NOISE * end / 2 and curve[1, 1] < 1 - _OFF_THE_AXIS:
        message = (
            f"The curve of {arm} starts at {curve[1, 1]:.0%}, which is taken as events at the very "
            "start. If there were none, calibrate the digitizer's survival axis again."
        )
        notices.append(Notice("reconstruction-misfit", message))
    widths, drops = np.abs(np.diff(curve, axis=0)).T
    # A drop of a patient or two is a step, however tall.
    lost = drops / np.maximum(curve[:-1, 1], 1e-9) * np.interp(curve[1:, 0], times, sizes)
    if len(wide := np.flatnonzero((drops > _SPARSE_DROP) & (widths > end / 50) & (lost > 5))):
        message = (
            f"The curve of {arm} falls by {drops[wide[0]]:.0%} between the points at times "
            f"{curve[wide[0], 0]:g} and {curve[wide[0] + 1, 0]:g}, and the events are spread "
            "evenly between them. Add points there, at both corners of any tall step."
        )
        notices.append(Notice("reconstruction-sparse", message))
    return notices
