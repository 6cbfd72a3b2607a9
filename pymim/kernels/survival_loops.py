"""The kernels of time-to-event outcomes."""

import numpy as np

from pymim.kernels.elementary import DOUBLE, add_in_any_order
from pymim.kernels.loops import Pointer, kernel
from pymim.kernels.sizes import NODES, NODES_A_UNIT, REACH

_exp, _log = DOUBLE.exp, DOUBLE.log


@kernel("dddddnnn")
def spread(
    eta: Pointer, shifts: Pointer, factors: Pointer, weights: Pointer, nodes: Pointer,
    draws: int, rows: int, weights_a_draw: int,
) -> None:  # fmt: skip
    """Shares each row's weight among six nodes, by Lagrange's interpolation."""
    for draw in range(draws):
        for row in range(rows):
            z = shifts[draw] + factors[draw] * eta[draw * rows + row]
            z = z if z > -REACH else -REACH  # which NaN is too
            place = ((z if z < REACH else REACH) + REACH) * NODES_A_UNIT
            first = np.int64(place)
            x, weight = place - first, weights[draw * weights_a_draw + row] / 120
            outer, middle, inner = (x + 2) * (x - 3), (x + 1) * (x - 2), x * (x - 1)
            far, near, close = (
                weight * middle * inner,
                weight * outer * inner,
                weight * outer * middle,
            )
            at = draw * NODES + first
            nodes[at] -= far * (x - 3)
            nodes[at + 1] += 5 * near * (x - 2)
            nodes[at + 2] -= 10 * close * (x - 1)
            nodes[at + 3] += 10 * close * x
            nodes[at + 4] -= 5 * near * (x + 1)
            nodes[at + 5] += far * (x + 2)


@kernel("ddqqddddnn")
def cox(
    control: Pointer, treated: Pointer, control_events: Pointer, treated_events: Pointer,
    work: Pointer, estimates: Pointer, on_control: Pointer, on_treated: Pointer,
    draws: int, size: int,
) -> None:  # fmt: skip
    """Two arms of sorted times, without ties, whose events all come before their censorings.

    For each event, `work` has its arm, and how many of each arm are at risk.
    """
    arms, controls, treats = 0, 2 * size, 4 * size
    for draw in range(draws):
        start, own, other = draw * size, treated_events[draw], control_events[draw]
        if own == 0 or other == 0:
            estimates[draw] = np.nan
            continue
        i = j = 0
        expected = 0.0
        for at in range(own + other):
            next_control = control[start + i] if i < other else np.inf
            next_treated = treated[start + j] if j < own else np.inf
            is_treated = 1 if next_treated < next_control else 0
            work[arms + at], work[controls + at], work[treats + at] = is_treated, size - i, size - j
            i, j = i + 1 - is_treated, j + is_treated
            expected += (size - j + 0.5) / (2 * size - i - j + 1)
        # From the ratio of observed to expected events, which is a step or two nearer than theirs.
        estimate = _log(own * (own + other - expected) / (other * expected))
        step = information = ratio = 1.0
        for _ in range(50):
            ratio, expected, information = _exp(estimate), 0.0, 0.0
            for at in range(own + other):
                share = (
                    ratio * work[treats + at] / (work[controls + at] + ratio * work[treats + at])
                )
                expected = add_in_any_order(expected, share)
                information = add_in_any_order(information, share * (1 - share))
            step = (own - expected) / information
            estimate += min(max(step, -1.0), 1.0)
            if abs(step) < 1e-7:
                break
        estimates[draw] = estimate if abs(step) < 1e-7 else np.nan
        # Each patient's influence is the score residual over the information.
        for at in range(own + other):
            hazard = 1 / (work[controls + at] + ratio * work[treats + at])
            work[controls + at], work[treats + at] = hazard, ratio * work[treats + at] * hazard
        i = j = 0
        owed_control = owed_treated = 0.0
        per_information = 1 / information
        for at in range(own + other):
            hazard, share = work[controls + at], work[treats + at]
            owed_control += share * hazard
            owed_treated -= ratio * (1 - share) * hazard
            # Both are written, to spare a branch that cannot be foreseen. The arm without the event
            # writes again later.
            if i < size:
                on_control[start + i] = (owed_control - share) * per_information
            if j < size:
                on_treated[start + j] = (1 - share + owed_treated) * per_information
            i, j = i + 1 - int(work[arms + at]), j + int(work[arms + at])
        for row in range(other, size):
            on_control[start + row] = owed_control / information
        for row in range(own, size):
            on_treated[start + row] = owed_treated / information


@kernel("ddddnnn")
def broken_line(
    x: Pointer, corners: Pointer, changes: Pointer, y: Pointer, draws: int, rows: int, count: int
) -> None:
    """From the origin at a slope of one, which changes at each of a draw's corners."""
    for draw in range(draws):
        for at in range(draw * rows, (draw + 1) * rows):
            y[at] = x[at] = x[at] if x[at] < 1e200 else 1e200
        for corner in range(draw * count, (draw + 1) * count):
            start, change = corners[corner], changes[corner]
            for at in range(draw * rows, (draw + 1) * rows):
                y[at] += change * (x[at] - start if x[at] > start else 0.0)
