"""A competitor's patients, from a digitized Kaplan–Meier curve and its numbers at risk."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymim.data.reading.files import Source, open_table
from pymim.data.reading.table import Table
from pymim.data.targets import curve_doubts
from pymim.data.targets.curve_tables import ByArm, curve_points, numbers_at_risk, time_unit
from pymim.data.targets.guyot import falling_curve, gaps, rebuild
from pymim.errors import InputError, Notice, listing, suggest
from pymim.language.values import loose_label
from pymim.model.risk_sets import RiskSets
from pymim.specification import Specification
from pymim.support.arrays import Array

UNNAMED_ARM = "comparator"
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


def _paired(curves: ByArm, numbers: ByArm) -> dict[str, tuple[Array, Array]]:
    if len(curves) == len(numbers) == 1 and None in (*curves, *numbers):
        label = next(filter(None, (*curves, *numbers)), UNNAMED_ARM)
        (points,), (sizes,) = curves.values(), numbers.values()
        return {label: (points, sizes)}
    ours, theirs = ([loose_label(x or "") for x in found] for found in (curves, numbers))
    if sorted(ours) != sorted(theirs) or len(set(ours)) < len(ours):
        named = ["unnamed" if None in found else listing(found) for found in (curves, numbers)]
        raise InputError(
            f"The curve's arms are {named[0]}, and those of the numbers at risk {named[1]}. Give "
            "both tables a column 'arm', with the same arms, each spelt one way."
        )
    by_key = dict(zip(theirs, numbers.values(), strict=True))
    return {str(x): (curves[x], by_key[key]) for x, key in zip(curves, ours, strict=True)}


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


def read_digitized(
    curve: Source,
    at_risk: Source,
    spec: Specification,
    notices: list[Notice],
    events: Mapping[Any, Any] | None = None,
) -> Reconstruction:
    """`events` has the published totals of any of the arms."""
    drawn = open_table(curve, "the digitized curve", spec, ("arm", "time", "survival"))
    counted = open_table(at_risk, "the numbers at risk", spec, ("arm", "time", "n_risk"))
    notices += [*drawn.notices, *counted.notices]
    pairs = _paired(curve_points(drawn), numbers_at_risk(counted))
    units = time_unit(drawn), time_unit(counted)
    if all(units) and units[0] != units[1]:
        raise InputError(
            f"The curve's times are in {units[0]}, and those of the numbers at risk in {units[1]}. "
            "Give both in the same unit of time."
        )
    totals = _totals(events or {}, {label: pair[1][:, 1].max() for label, pair in pairs.items()})
    arms, fits = {}, {}
    for label, (points, numbers) in pairs.items():
        arm, total = f"arm {label!r}", totals.get(label)
        points = curve_doubts.checked_points(points, arm)
        numbers = curve_doubts.checked_at_risk(numbers, arm)
        falling = falling_curve(points)
        curve_doubts.check_together(falling, numbers, arm)
        notices += curve_doubts.coverage_doubts(falling, numbers, total, arm)
        y = arms[label] = rebuild(falling, numbers, total)
        times, sizes = numbers[:, 0], numbers[:, 1].astype(int)
        left = len(y) - y[:, 0].searchsorted(times)
        fits[label] = ArmFit(points, gaps(points, y), times, sizes, left, total)
        notices += _misfits(y, fits[label], arm)
    return Reconstruction(arms, {"comparator_curve": drawn, "comparator_at_risk": counted}, fits)
