"""Whether the trial's follow-up reaches the horizon."""

import math

import numpy as np

from pymim.data.index.follow_up import follow_up_of
from pymim.errors import InputError, Notice
from pymim.models.kaplan_meier import RiskSets
from pymim.populations.trial import Trial
from pymim.reading.expressions.values import as_factor
from pymim.support.arrays import Array

_SHORT, _STILL_ALIVE = 2 / 3, 0.1
STEADY_AT_RISK = 15
_SPENT = 0.05  # a survival below which the rest of a curve adds little to an area or a hazard ratio


def steady_horizon(y: Array) -> float:
    """The last time with 15 patients at risk, or a quarter of a small arm. Later, the Kaplan–Meier
    estimate is unstable and Greenwood's variance is too small."""
    return float(np.sort(y[:, 0])[-np.clip(len(y) // 4, 1, STEADY_AT_RISK)])


def few_at_risk_notices(trial: Trial, curves: dict[str, Array]) -> list[Notice]:
    """`curves` has the times and events of each arm whose curve enters the estimate."""
    assert trial.horizon
    reads_end = any(scale.summary and not scale.is_fit for scale in trial.outcomes[0].scales)
    ends = {
        name: steady_horizon(y)
        for name, y in curves.items()
        if reads_end or RiskSets(y).survival_at(np.array(trial.horizon)) > _SPENT
    }
    name = min(ends, key=ends.__getitem__, default=None)
    if name is None or trial.horizon <= ends[name]:
        return []
    digits = 2 - math.floor(math.log10(ends[name]))
    message = (
        f"Only {(curves[name][:, 0] >= trial.horizon).sum()} patients of {name} are still at risk "
        f"at the horizon, {trial.horizon:g}. The estimate rests on that arm's Kaplan–Meier curve, "
        "which is unstable there, so the interval may be too narrow. Lower --horizon to "
        f"{math.floor(ends[name] * 10**digits) / 10**digits:g} or less."
    )
    return [Notice("few-at-risk", message)]


def _shortest_subgroup(trial: Trial, by: str | None, horizon: float) -> tuple[str, float] | None:
    """One whose follow-up ends well short of the horizon, with patients still at risk."""
    if by is None or not trial.table.has(by):
        return None
    factor, y = as_factor(trial.table.column(by, [], as_labels=True)), trial.outcomes[0].y
    for code, level in enumerate(factor.levels):
        own = y[factor.codes[trial.fitted] == code]
        if (
            len(own)
            and (longest := own[:, 0].max()) < _SHORT * horizon
            and RiskSets(own).survival_at(np.array(longest)) > _STILL_ALIVE
        ):
            return f"the longest follow-up where {by} is {level!r}", float(longest)
    return None


def horizon_notices(trial: Trial, by: str | None) -> list[Notice]:
    if trial.grid is None:
        return []
    y, horizon = trial.outcomes[0].y, trial.grid.horizon
    longest = follow_up_of(y, trial.arm[trial.fitted])
    if horizon < y[y[:, 1] == 1, 0].min():
        raise InputError(
            f"--horizon {horizon:g} comes before the first event. Give it in the units of the "
            f"times, which run to {longest:g} in every arm."
        )
    short = (
        ("an arm's longest follow-up", longest)
        if horizon > longest
        else _shortest_subgroup(trial, by, horizon)
    )
    if short is None:
        return []
    message = (
        f"The horizon, {horizon:g}, is beyond {short[0]}, {short[1]:g}. From there "
        "on the answer rests on the family's form, which the data cannot check. Try other "
        "families, or lower --horizon."
    )
    return [Notice("beyond-follow-up", message)]


def unknown_follow_up_notices(trial: Trial) -> list[Notice]:
    """For a published effect that is given as a number, when the horizon is left to default."""
    if trial.horizon is None:
        return []
    what = "the median follow-up in their trial"
    if not trial.outcomes[0].scale.is_fit:
        what = "the time at which they took it"
    message = (
        "A published effect on a time to an event depends on how long its patients were followed, "
        f"and ours is taken up to the default horizon, {trial.horizon:g}. If those differ, the "
        f"comparison is biased. Set --horizon to {what}."
    )
    return [Notice("published-horizon", message)]
