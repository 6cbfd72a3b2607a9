"""The arms' marginal means, which stand beside the effects."""

from dataclasses import dataclass

import numpy as np

from pymim.stages.contrasts import Contrasts
from pymim.stages.effects import critical_value
from pymim.support.arrays import Array


@dataclass(frozen=True)
class ArmMean:
    arm: str
    estimate: float
    std_error: float
    conf_low: float
    conf_high: float
    plug_in: float | None
    outcome: str
    subgroup: str | None
    measure: str | None = None  # of a time to an event: "rmst" or "survival"
    time: float | None = None  # at which it is taken


def arm_means(
    contrasts: Contrasts, draws: Array, analysed: Array, plug_in: Array | None, conf_level: float
) -> list[ArmMean]:
    """`analysed` are the means that gave the effects. They are averaged on the effects' scale, so
    that the contrast of the estimates is the effect. `draws` are free of synthesis noise."""
    if not len(draws):
        return []
    draws = contrasts.summaries(draws)
    plug_in = None if plug_in is None else contrasts.summaries(plug_in)
    contrasts = contrasts.of_summaries
    centres, spreads = contrasts.g(analysed).mean(axis=0), draws.std(axis=0, ddof=1)
    tails = [(1 - conf_level) / 2, (1 + conf_level) / 2]
    bounds = np.quantile(draws, tails, axis=0, method="linear" if plug_in is None else "weibull")
    low, high = bounds[..., contrasts.sources]
    if df := contrasts.trial.cluster_df:
        factor = critical_value(conf_level, df) / critical_value(conf_level, None)
        low, high = contrasts.inverse(centres + factor * (contrasts.g(bounds) - centres))
    figures = (contrasts.inverse(centres), spreads[..., contrasts.sources], low, high)
    return _listed(contrasts, figures, plug_in)


def plug_in_arm_means(
    contrasts: Contrasts, plug_in: Array, covariance: Array, df: float | None, conf_level: float
) -> list[ArmMean]:
    """With Wald intervals on the effects' scale. `plug_in` holds the arms' summaries, and
    `covariance` is that of the cells."""
    arms = plug_in[0, ..., 0].size
    mapping = contrasts.summaries(np.eye(len(covariance) // arms))
    variances = np.einsum(
        "so,csct,to->co", mapping, covariance.reshape((arms, len(mapping)) * 2), mapping
    )
    contrasts = contrasts.of_summaries
    means, errors = (
        plug_in[0],
        np.sqrt(variances).reshape(plug_in.shape[1:])[..., contrasts.sources],
    )
    half = critical_value(conf_level, df) * contrasts.slopes(means) * errors
    low, high = (contrasts.inverse(contrasts.g(means) + sign * half) for sign in (-1, 1))
    return _listed(contrasts, (means[..., contrasts.sources], errors, low, high), plug_in)


def _listed(
    contrasts: Contrasts, figures: tuple[Array, ...], plug_in: Array | None
) -> list[ArmMean]:
    """`figures` are estimates, errors and bounds, each (groups, arms, scales)."""
    (estimates, errors, low, high), horizon = figures, contrasts.trial.horizon
    return [
        ArmMean(
            contrasts.trial.arms[at[1]],
            float(estimates[at]),
            float(errors[at]),
            float(low[at]),
            float(high[at]),
            None if plug_in is None else float(plug_in[0][..., contrasts.sources][at]),
            contrasts.outcomes[at[2]].name,
            contrasts.subgroups[at[0]],
            contrasts.scales[at[2]].name if horizon else None,
            horizon,
        )
        for at in np.ndindex(estimates.shape)
    ]
