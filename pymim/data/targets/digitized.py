"""A competitor's patients, from a digitized Kaplan–Meier curve and its numbers at risk."""

import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymim.data.reading.cell_grid import open_grid
from pymim.data.reading.files import Source
from pymim.data.reading.table import Table
from pymim.data.targets import curve_doubts
from pymim.data.targets.curve_tables import curve_points, numbers_at_risk
from pymim.data.targets.guyot import falling_curve, gaps, rebuild
from pymim.data.targets.scans import scan_readings
from pymim.errors import InputError, Notice, listing, suggest
from pymim.language.values import loose_label
from pymim.model.risk_sets import RiskSets
from pymim.specification import Specification
from pymim.support.arrays import Array

UNNAMED_ARM = "comparator"
_NO_NAME = re.compile(r"(curve|(default)?dataset)?\d*(?<!^\d)")  # as digitizers label them
_EVENTS_NOISE = 0.03  # as a share of the published total


@dataclass(frozen=True, eq=False)
class ArmFit:
    """What was published of an arm, beside what its reconstructed patients give."""

    points: Array  # (points, 2) of time and survival, as digitized but as proportions
    gaps: Array  # of each point from the patients' curve
    times: Array  # of the numbers at risk
    published_at_risk: Array
    reconstructed_at_risk: Array
    published_events: int | None


@dataclass(frozen=True, eq=False)
class Reconstruction:
    arms: dict[str, Array]  # (patients, 2) of time and event, in the curve's order of arms
    tables: dict[str, Table]
    fits: dict[str, ArmFit]
    unit: str | None  # of time, if a table names it


def _fit_together(points: Array, numbers: Array) -> bool:
    try:
        curve = falling_curve(curve_doubts.checked_points(points, ""))
        curve_doubts.check_together(curve, curve_doubts.checked_at_risk(numbers, ""), "")
    except InputError:
        return False
    return True


def _paired(curves: dict[str, Array], numbers: dict[str, Array]) -> dict[str, tuple[Array, Array]]:
    """By their names. Where one table has none, by the only pairing that the numbers allow."""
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


def _misfits(y: Array, fit: ArmFit, arm: str) -> list[Notice]:
    """The numbers at risk are always met, so a conflict with them shows in the curve."""
    times, sets, found = fit.points[:, 0], RiskSets(y), []
    # Whole patients cannot come nearer than half a step, and late steps are tall.
    at_risk = np.maximum(len(y) - y[:, 0].searchsorted(times), 1)
    excess = np.abs(fit.gaps) - np.minimum(sets.survival_at(times) / at_risk / 2, 0.05)
    if excess.max() > curve_doubts.SURVIVAL_NOISE:
        worst = excess.argmax()
        found.append(f"misses the curve by {abs(fit.gaps[worst]):.1%} at time {times[worst]:g}")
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


def _convention(
    readings: dict[str, dict[str, tuple[Array, Array]]],
    totals: dict[str, int],
    notices: list[Notice],
) -> str:
    """Whether the figure counts those at risk "before" or "after" the events of a scan."""
    if not all("after" in own for own in readings.values()):
        return "before"
    events = {
        way: sum(int(readings[label][way][0][:, 1].sum()) for label in totals or readings)
        for way in ("before", "after")
    }
    if totals:
        return min(events, key=lambda way: abs(events[way] - sum(totals.values())))
    if abs(events["after"] / max(events["before"], 1) - 1) > _EVENTS_NOISE:
        message = (
            "Many events fall at the times of the numbers at risk, as at scheduled scans. The "
            f"numbers were taken as counted before those events, which gives {events['before']} "
            f"events in all; counted after them, they give {events['after']}. Compare these with "
            "the paper's total, and give --at-risk-counted."
        )
        notices.append(Notice("reconstruction-scans", message))
    return "before"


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
    shown, readings = {}, {}
    for label, (points, numbers) in pairs.items():
        arm = f"arm {label!r}"
        points = curve_doubts.checked_points(points, arm)
        numbers = curve_doubts.checked_at_risk(numbers, arm)
        falling, shown[label] = falling_curve(points), (points, numbers)
        curve_doubts.check_together(falling, numbers, arm)
        falling, ways = scan_readings(falling, numbers, bool(spec.at_risk_counted), arm, notices)
        notices += curve_doubts.coverage_doubts(falling, numbers, totals.get(label), arm)
        readings[label] = {
            way: (rebuild(falling, x, totals.get(label), x is not numbers), x[:, 0])
            for way, x in ways.items()
        }
    way, arms, fits = spec.at_risk_counted or _convention(readings, totals, notices), {}, {}
    for label, (points, numbers) in shown.items():
        y, times = readings[label][way]
        left, sizes = len(y) - y[:, 0].searchsorted(times), numbers[:, 1].astype(int)
        fit = ArmFit(points, gaps(points, y), numbers[:, 0], sizes, left, totals.get(label))
        arms[label], fits[label] = y, fit
        notices += _misfits(y, fit, f"arm {label!r}")
    tables = {"comparator_curve": drawn.table, "comparator_at_risk": counted.table}
    return Reconstruction(arms, tables, fits, units[0] or units[1])
