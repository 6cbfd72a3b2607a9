"""Places the knots of a piecewise baseline, and checks those that a user gives."""

from collections.abc import Sequence

import numpy as np

from pymim.errors import InputError, opt
from pymim.support.arrays import Array

_MOST_PIECES, _EVENTS_A_PIECE = 8, 10

# A further knot must lower the deviance by the first of these, or by the second once the hazard
# has fallen to this share of its earlier average.
_CLEAR_FALL, _FURTHER_FALL, _PLATEAU = 8.0, 2.0, 1 / 4
_FEWEST_IN_TAIL = 2


def knots_with_events(knots: Sequence[float], event_times: Array) -> list[float]:
    """Drops the knots that would leave a piece with no event."""
    before = np.sort(event_times).searchsorted(knots, "right")
    is_kept = (np.diff(before, prepend=0) > 0) & (before < len(event_times))
    return np.array(knots)[is_kept].tolist()


def checked_knots(given: Sequence[float], event_times: Array) -> Array:
    knots = np.array(given, dtype=float)
    counts = np.bincount(knots.searchsorted(event_times), minlength=len(knots) + 1)
    if len(knots) and not counts.all():
        edges = [0, *knots, np.inf]
        at = int(counts.argmin())
        raise InputError(
            f"No event falls between the times {edges[at]:g} and {edges[at + 1]:g}. Give "
            f"{opt.knots} within the events, which run from {event_times.min():g} to "
            f"{event_times.max():g}."
        )
    return knots


def quantile_knots(event_times: Array) -> Array:
    count = int(np.clip(len(event_times) // _EVENTS_A_PIECE, 1, _MOST_PIECES))
    ordered = np.sort(event_times)
    knots = np.unique(ordered[np.arange(1, count) * len(ordered) // count - 1])
    return knots[knots < ordered.max(initial=0)]


def _fall_in_hazard(y: Array, start: float) -> float | None:
    """The event time after `start` at which a constant hazard most clearly drops, if it does."""
    times, is_event = y[y[:, 0] > start, 0], y[y[:, 0] > start, 1] == 1
    events, exits = np.sort(times[is_event]), np.sort(times) - start
    cuts = np.unique(events)
    early = events.searchsorted(cuts, "right")
    is_allowed = np.minimum(early, len(events) - early) >= _FEWEST_IN_TAIL
    cuts, early, late = cuts[is_allowed], early[is_allowed], len(events) - early[is_allowed]
    gone = exits.searchsorted(cuts - start, "right")
    exposure = np.cumsum(exits)[gone - 1] + (len(exits) - gone) * (cuts - start)
    expected = len(events) * exposure / exits.sum()
    halves = early * np.log(early / expected) + late * np.log(late / (len(events) - expected))
    deviances = np.where(early > expected, 2 * halves, 0)
    earlier_events, earlier_time = y[:, 1].sum() - len(events), y[:, 0].sum() - exits.sum()
    is_low = start > 0 and len(events) * earlier_time < _PLATEAU * earlier_events * exits.sum()
    if deviances.max(initial=0) < (_FURTHER_FALL if is_low else _CLEAR_FALL):
        return None
    return float(cuts[deviances.argmax()])


def adaptive_knots(y: Array, horizon: float | None) -> list[float]:
    """The quantiles, and more where a piece would take its hazard from other times: on a plateau,
    and at a horizon that comes before half of the events."""
    times = y[y[:, 1] == 1, 0]
    knots = quantile_knots(times).tolist()
    while cut := _fall_in_hazard(y, max(knots, default=0)):
        knots.append(cut)
    if not (horizon and 0 < (times <= horizon).sum() < len(times) / 2):
        return knots
    before, after = (
        knots_with_events(knots, times[x]) for x in (times <= horizon, times > horizon)
    )
    return [*before, horizon, *after]
