"""Whether the trial's follow-up reaches the horizon."""

import numpy as np

from pymim.data.index.follow_up import follow_up_of
from pymim.data.index.trial import Trial
from pymim.errors import InputError, Notice
from pymim.language.values import as_factor
from pymim.model.risk_sets import RiskSets

_SHORT, _STILL_ALIVE = 2 / 3, 0.1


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
