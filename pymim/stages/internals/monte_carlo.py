"""The Monte Carlo errors and the warnings of pooled effects, for either engine."""

import math
from typing import Any

import numpy as np

from pymim.errors import Notice, opt
from pymim.estimands.effects import Effect, Effects, joint_test
from pymim.models.sampling.diagnostics import standard_errors
from pymim.support.arrays import Array

_NOISY = 0.1  # Monte Carlo error of the standard error, relative to it


def monte_carlo_errors(
    delta: Array, v_hat: Array, variance: float, half_width: float, simulated: int | None
) -> dict[str, Any]:
    """Each pooled figure is nearly a mean over syntheses, so its error is that of a mean."""

    spread = (1 + 1 / len(delta)) * (delta - delta.mean()) ** 2 - v_hat
    width = half_width * spread / (2 * variance)
    errors = standard_errors(np.column_stack([delta, spread, delta - width, delta + width]))
    if simulated:
        # The simulation's own error, as for a normal. A 2.5% quantile's is 2.7 times a mean's.
        own = np.array([1, math.sqrt(2 * variance), 2.7, 2.7]) * math.sqrt(variance / simulated)
        errors = np.hypot(errors, own)
    names = ("mcse", "variance_mcse", "conf_low_mcse", "conf_high_mcse")
    return dict(zip(names, errors.tolist(), strict=True))


def pooled_table(
    effects: tuple[Effect, ...],
    covariance: Array,
    v_bar: Array,
    count: int,
    negatives: list[int],
    simulated: int,
) -> Effects:
    """Add the joint test and the warnings."""
    notices = []
    diagnostics = (
        {"negative_variance_draws": sum(negatives), "simulation_draws": simulated * len(effects)}
        if simulated
        else {}
    )
    if sum(negatives):
        message = (
            f"{sum(negatives)} of {simulated * len(effects)} simulated variances were negative "
            "and were left out, which widens the interval. Raise M, or use "
            f"{opt.synthesis('resampled')}."
        )
        notices.append(Notice("negative-variance-draws", message))
    noise = max(effect.variance_mcse / (2 * effect.variance) for effect in effects)
    if noise > _NOISY or count < 30:
        message = (
            f"With M = {count}, the standard error itself is uncertain by about "
            f"{max(noise, (2 * count) ** -0.5):.0%}. Raise M."
        )
        notices.append(Notice("monte-carlo-error", message))
    if np.isnan(covariance).any():
        return Effects(effects, None, None, diagnostics, tuple(notices))
    # Simulation changes the variances a little; the correlations stay those of the rule.
    stretch = np.array([effect.std_error for effect in effects]) / np.sqrt(np.diag(covariance))
    covariance = covariance * np.outer(stretch, stretch)
    noise_bound = 5 * math.sqrt(len(effects) / count) * v_bar  # five Monte Carlo errors
    test = joint_test(effects, covariance, noise_bound)
    return Effects(effects, covariance, test, diagnostics, tuple(notices))
