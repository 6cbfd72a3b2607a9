"""What cannot be right in a digitized arm, and what deserves a second look."""

import numpy as np

from pymim.data.targets.guyot import TIME_NOISE, falling_curve, height
from pymim.errors import InputError, Notice
from pymim.support.arrays import Array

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


def coverage_doubts(curve: Array, at_risk: Array, events: int | None, arm: str) -> list[Notice]:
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
