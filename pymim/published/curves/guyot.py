"""Patients from a Kaplan–Meier curve and its numbers at risk, after Guyot and others (2012).

Between two numbers at risk, censoring is taken to be even, unless the steps' heights say
otherwise. Its amount is that with which the events that the curve then implies leave the next
number at risk.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from pymim.models.kaplan_meier import RiskSets
from pymim.support.arrays import Array

TIME_NOISE = 0.01  # how far a click may stray sideways, as a share of the curve's length
# In survival. Chasing a closer fit would favour many small late steps, and so too many events.
_CLOSE_ENOUGH = 0.04
_ZERO = 0.01  # a survival that noise cannot tell from none
_LEANS = (1.4, 0.7, 2, 0.5, 3, 0.33)


@dataclass(frozen=True)
class _Stretch:
    """The patients who leave between two times, and what they leave behind."""

    events: list[float]
    censored: list[float]
    left: int
    survival: float
    distance: float  # the largest, from the curve


def falling_curve(points: Array) -> Array:
    """(points, 2) of time and survival from (0, 1), with the noise that breaks their order evened
    out."""
    from scipy.optimize import isotonic_regression

    times, survival = np.maximum(points[:, 0], 0), points[:, 1].clip(0, 1)
    # By distance along the curve: sorted by time, a step's two corners often change places.
    order = np.lexsort((times, times / times.max() - survival))
    times = isotonic_regression(times[order]).x
    survival = isotonic_regression(survival[order], increasing=False).x
    return np.vstack([[0, 1], np.column_stack([times, survival])])


def height(curve: Array, times: Array) -> Array:
    """The survival at the last point before each time."""
    return curve[np.maximum(curve[:, 0].searchsorted(times) - 1, 0), 1]


def distances(points: Array, y: Array) -> Array:
    """How far each point lies above or below the patients' curve. One on a riser is on it."""
    sets, slack = RiskSets(y), TIME_NOISE * points[:, 0].max()
    low, high = (sets.survival_at(points[:, 0] + shift) for shift in (slack, -slack))
    return points[:, 1] - points[:, 1].clip(low, high)


def _walk(
    points: list[list[float]], censored: Array, size: int, survival: float, least: int
) -> _Stretch:
    """At each point, as many events as bring the estimate nearest to it. Rounding errors do not
    add up, since the estimate is that of the events so far."""
    events: list[float] = []
    exits, gone, distance = [*censored.tolist(), np.inf], 0, 0.0
    for time, wanted in points:
        while exits[gone] < time and size > max(least, 1):
            gone, size = gone + 1, size - 1
        if wanted < survival:
            count = min(round(size * (1 - wanted / survival)), size - least)
            if count:
                events += [time] * count
                survival, size = survival * (1 - count / size), size - count
        distance = max(distance, abs(survival - wanted))
    return _Stretch(events, exits[:gone], size, survival, distance)


def _even(start: float, end: float, count: int, lean: float = 1.0) -> Array:
    """A `lean` over 1 moves the times towards the start."""
    return start + (end - start) * (np.arange(1, count + 1) / (count + 1)) ** lean


def _between(
    points: list[list[float]],
    start: float,
    end: float,
    size: int,
    survival: float,
    after: int,
    rate: float,
    at_scans: bool,
) -> _Stretch:
    """Exactly `after` are left. An event for which there is no room moves to the next stretch."""
    # Any amount of censoring suits a curve that falls to zero, so there it goes on at `rate`.
    to_zero = not after and points[-1][1] < _ZERO
    guess = min(round(rate * (end - start)), size - 1) if to_zero else 0

    def exits(count: int, lean: float) -> Array:
        if at_scans:
            clicks = np.array([*(time for time, _ in points), end])
            scans = clicks[np.append(np.diff(clicks) > 3 * TIME_NOISE * (end - start), True)]
            return scans[scans.searchsorted(_even(start, end, count, lean))]
        if after or to_zero or not count:
            return _even(start, end, count, lean)
        return np.append(_even(start, end, count - 1, lean), end)  # a curve ends with a patient

    def fitted(lean: float) -> _Stretch:
        count, tried = guess, dict[int, _Stretch]()
        while count not in tried:
            tried[count] = _walk(points, exits(count, lean), size, survival, after)
            count = size - after - len(tried[count].events)
        best = min(tried, key=lambda c: abs(size - after - len(tried[c].events) - c))
        events, distance = tried[best].events, tried[best].distance
        censored = exits(size - after - len(events), lean)
        at_risk = size - np.arange(len(events)) - censored.searchsorted(events)
        return _Stretch(
            events, censored.tolist(), after, survival * np.prod(1 - 1 / at_risk), distance
        )

    # A tall step shows how few were at risk, which even censoring may contradict.
    even = fitted(1)
    if even.distance <= _CLOSE_ENOUGH:
        return even
    return min(
        [even, *map(fitted, _LEANS)], key=lambda stretch: max(stretch.distance, _CLOSE_ENOUGH)
    )


def _tail(
    points: list[list[float]], size: int, survival: float, rate: float, events: int | None
) -> _Stretch:
    """After the last number at risk, censoring goes on at `rate`, or gives the total of events."""
    start, end = points[0][0], points[-1][0]

    def walk(count: int) -> _Stretch:
        return _walk(points, _even(start, end, count), size, survival, 0)

    count = min(round(rate * (end - start)), size)
    if events is None:
        # Too much censoring leaves too few patients to follow the curve's last steps.
        counts = dict.fromkeys(round(count * share / 10) for share in range(10, -1, -1))
        return min(map(walk, counts), key=lambda stretch: max(stretch.distance, _CLOSE_ENOUGH))
    if len(walk(count).events) == events:
        return walk(count)
    low, high = 0, size
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if len(walk(middle).events) > events else (low, middle)
    near = map(walk, range(max(low - 2, 0), high + 3))
    return min(near, key=lambda stretch: (abs(len(stretch.events) - events), stretch.distance))


def _patients(curve: Array, at_risk: Array, total: int | None, at_scans: bool) -> Array:
    times, sizes = at_risk[:, 0].tolist(), at_risk[:, 1].astype(int).tolist()
    end = max(curve[-1, 0], at_risk[at_risk[:, 1] > 0, 0].max())

    def points(start: float, stop: float) -> list[list[float]]:
        own = curve[(start <= curve[:, 0]) & (curve[:, 0] < stop)]
        return [[start, float(height(curve, np.array(start)))], *own.tolist()]

    events: list[float] = []
    censored: list[float] = []
    survival, rate = 1.0, 0.0
    for (start, size), (stop, after) in itertools.pairwise(zip(times, sizes, strict=True)):
        if size:
            last = min(end, np.nextafter(stop, 0))
            stretch = _between(
                points(start, stop), start, last, size, survival, after, rate, at_scans
            )
            events, censored = events + stretch.events, censored + stretch.censored
            survival, rate = stretch.survival, len(stretch.censored) / (stop - start)
    if sizes[-1]:
        owed = None if total is None else total - len(events)
        rest = [*points(times[-1], np.inf), [end, curve[-1, 1]]]
        stretch = _tail(rest, sizes[-1], survival, rate, owed)
        events, censored = events + stretch.events, censored + stretch.censored
        censored += [end] * stretch.left
    y = np.column_stack([events + censored, [1.0] * len(events) + [0.0] * len(censored)])
    return y[np.argsort(y[:, 0], kind="stable")]


def _filled(curve: Array, y: Array) -> Array:
    """With a point for each event, where several fell between two clicks. Left at the later click,
    they would all be late."""
    clicks, counts = np.unique(y[y[:, 1] == 1, 0], return_counts=True)
    pieces = [curve]
    for time, count in zip(clicks[counts > 1], counts[counts > 1], strict=True):
        at = curve[:, 0].searchsorted(time)
        if 0 < at < len(curve):
            (start, top), (end, bottom) = curve[at - 1 : at + 1]
            levels = np.linspace(top, bottom, count + 1)[1:]
            pieces.append(np.column_stack([_even(start, end, count), levels]))
    points = np.vstack(pieces)
    return points[np.lexsort((-points[:, 1], points[:, 0]))]


def rebuild(
    curve: Array, at_risk: Array, events: int | None = None, at_scans: bool = False
) -> Array:
    """(patients, 2) of time and event, from a falling curve and (times, 2) of time and number at
    risk, which starts at time zero. `events` is their published total. With `at_scans`, each
    censoring moves to the curve's next step, for numbers at risk that are counted after it."""
    # Survival models need positive times, and a drop at zero is a drop just after it.
    curve = curve.copy()
    curve[1:, 0] = np.maximum(curve[1:, 0], curve[-1, 0] / 2000)
    first = _patients(curve, at_risk, events, at_scans)
    return _patients(_filled(curve, first), at_risk, events, at_scans)
