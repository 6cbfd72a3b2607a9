"""Indirect comparisons: our effect against C less the published one, or our arm against theirs."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pymim.stages.effects import Effect, Effects, critical_value
from pymim.support.arrays import Array

if TYPE_CHECKING:
    from pymim.data.targets.comparator import Comparator


def _less_published(effect: Effect, published: float, added: float, conf_level: float) -> Effect:
    estimate, variance = effect.estimate - published, effect.variance + added
    df = None if effect.df is None else effect.df * (variance / effect.variance) ** 2
    half_width = critical_value(conf_level, df) * math.sqrt(variance)
    bound_mcse = math.hypot(effect.mcse, half_width * effect.variance_mcse / (2 * variance))
    return replace(
        effect,
        estimate=estimate,
        std_error=math.sqrt(variance),
        conf_low=estimate - half_width,
        conf_high=estimate + half_width,
        df=df,
        plug_in=None if effect.plug_in is None else effect.plug_in - published,
        conf_low_mcse=bound_mcse,
        conf_high_mcse=bound_mcse,
        between=None,
        within=None,
    )


def anchored_effects(
    direct: Effects, arms: tuple[str, ...], comparator: "Comparator", conf_level: float
) -> Effects:
    """The trials are independent, so variances add. The published one is taken as known."""
    assert comparator.estimate is not None
    added = (comparator.std_error or 0) ** 2
    effects = tuple(
        replace(
            _less_published(effect, comparator.estimate, added, conf_level),
            contrast=f"{arm} vs {comparator.label}",
        )
        for arm, effect in zip(arms[1:], direct.effects, strict=True)
    )
    return Effects(effects, None if direct.covariance is None else direct.covariance + added)


def unanchored_effects(own: Effects, added: Array, conf_level: float) -> Effects:
    """`own` took the published arm as exact, and `added` is the covariance from its error."""
    pairs = zip(own.effects, np.diag(added).tolist(), strict=True)
    effects = tuple(_less_published(effect, 0, variance, conf_level) for effect, variance in pairs)
    return Effects(effects, None if own.covariance is None else own.covariance + added)
