"""The anchored indirect comparison: our effect against C, less the published effect against C."""

import math
from dataclasses import replace

import numpy as np

from pymim.data.targets.comparator import Comparator
from pymim.stages.effects import Effects, critical_value


def indirect_effects(
    direct: Effects, arms: tuple[str, ...], comparator: Comparator, conf_level: float
) -> Effects:
    """The trials are independent, so variances add. The published one is taken as known."""
    effects = []
    for arm, effect in zip(arms[1:], direct.effects, strict=True):
        estimate, variance = (
            effect.estimate - comparator.estimate,
            effect.variance + comparator.std_error**2,
        )
        df = None if effect.df is None else effect.df * (variance / effect.variance) ** 2
        half_width = critical_value(conf_level, df) * math.sqrt(variance)
        bound_mcse = math.hypot(effect.mcse, half_width * effect.variance_mcse / (2 * variance))
        effects.append(
            replace(
                effect,
                contrast=f"{arm} vs {comparator.label}",
                estimate=estimate,
                std_error=math.sqrt(variance),
                conf_low=estimate - half_width,
                conf_high=estimate + half_width,
                df=df,
                plug_in=None if effect.plug_in is None else effect.plug_in - comparator.estimate,
                conf_low_mcse=bound_mcse,
                conf_high_mcse=bound_mcse,
                between=None,
                within=None,
            )
        )
    covariance = (
        None if direct.covariance is None else np.add(direct.covariance, comparator.std_error**2)
    )
    return Effects(tuple(effects), covariance)
