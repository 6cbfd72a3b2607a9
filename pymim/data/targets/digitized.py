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
from pymim.data.targets import curve_doubts, scans
from pymim.data.targets.curve_tables import curve_points, numbers_at_risk
from pymim.data.targets.entries import is_total
from pymim.data.targets.guyot import falling_curve, gaps, rebuild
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
            "--at-risk-counted has no effect here, since the curves do not fall mostly in tall "
            "steps. Remove it, or click both corners of each step if the events fell at scans."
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
            "and give --at-risk-counted."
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
        clicks[label] = curve_doubts.checked_points(points, arm)
        numbers[label] = sizes = curve_doubts.checked_at_risk(sizes, arm)
        curve_doubts.check_together(curve := falling_curve(clicks[label]), sizes, arm)
        falling[label] = scans.with_corners(curve, sizes, bool(way), arm, notices)
        notices += curve_doubts.coverage_doubts(falling[label], sizes, totals.get(label), arm)
    arms, fits = {}, {}
    for label, (y, times) in _patients(falling, numbers, totals, way, notices).items():
        points, (shown, sizes) = clicks[label], numbers[label].T
        left = len(y) - y[:, 0].searchsorted(times)
        fit = ArmFit(points, gaps(points, y), shown, sizes.astype(int), left, totals.get(label))
        arms[label], fits[label] = y, fit
        notices += _misfits(y, fit, f"arm {label!r}")
    tables = {"comparator_curve": drawn.table, "comparator_at_risk": counted.table}
    return Reconstruction(arms, tables, fits, units[0] or units[1])
