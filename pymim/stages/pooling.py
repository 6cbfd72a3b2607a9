"""Stage four: pools the M analyses into the marginal effect (the paper's equations 5 to 12)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymim.errors import InputError, NegativeVarianceError, Notice
from pymim.models.sampling.diagnostics import standard_errors
from pymim.stages.analysis import Analyses
from pymim.stages.effects import Effect, Effects, critical_value, joint_test
from pymim.support.arrays import Array
from pymim.support.randomness import Stream, generator

SIMULATION_DRAWS = 100_000
_FEWEST_FOR_SIMULATION = 5  # with fewer, the simulated effect has no variance
_NOISY = 0.1  # Monte Carlo error of the standard error, relative to it


@dataclass(frozen=True, eq=False)
class Variates:
    """The standard random numbers behind equations 8 to 10, on M - 1 degrees of freedom."""

    normal: Array
    chi_squared: Array
    t: Array


def pooled_variance(between: Array, within: Array, count: int) -> Array:
    """Equation 12. Synthesis noise is in `between` already, so it is subtracted; Rubin's rule
    adds."""
    return (1 + 1 / count) * between - within


def degrees_of_freedom(method: str, between: float, within: float, count: int) -> float | None:
    ratio = within / ((1 + 1 / count) * between)
    if method == "rules":
        return (count - 1) * (1 + ratio) ** 2
    return (count - 1) * (1 - ratio) ** 2 if method == "satterthwaite" else None


def simulate_posterior(
    mean: float, between: float, within: float, count: int, variates: Variates
) -> Array:
    """Equations 8 to 10. Draws of a negative variance are left out."""
    mu = mean + math.sqrt(within / count) * variates.normal
    sigma_squared = (count - 1) * between / variates.chi_squared - within
    valid = sigma_squared > 0
    return mu[valid] + np.sqrt((1 + 1 / count) * sigma_squared[valid]) * variates.t[valid]


def _variates(count: int, seed: int) -> Variates:
    if count < _FEWEST_FOR_SIMULATION:
        raise InputError(
            f"Pooling by simulation needs M of at least {_FEWEST_FOR_SIMULATION}. Raise M."
        )
    rng, size = generator(seed, Stream.POOLING), SIMULATION_DRAWS
    return Variates(
        rng.standard_normal(size), rng.chisquare(count - 1, size), rng.standard_t(count - 1, size)
    )


def pool_analyses(
    analyses: Analyses, method: str, conf_level: float, seed: int, variates: Variates | None = None
) -> Effects:
    delta, count = analyses.estimates, len(analyses.estimates)
    means, between = delta.mean(axis=0), np.atleast_2d(np.cov(delta.T))  # equations 5 and 7
    covariance = pooled_variance(between, analyses.within, count)
    variates = (variates or _variates(count, seed)) if method == "simulation" else None
    effects, negatives = [], []
    for at, label in enumerate(analyses.labels):
        estimate, variance = float(means[at]), float(covariance[at, at])
        b, v_bar = float(between[at, at]), float(analyses.within[at, at])
        if not variance > 0:
            raise NegativeVarianceError(
                f"The pooled variance of {label.contrast!r} is {variance:.3g}, not positive "
                f"(b = {b:.3g}, v-bar = {v_bar:.3g}). Use --synthesis resampled with a larger "
                f"--synthesis-size, or raise M."
            )
        df = degrees_of_freedom(method, b, v_bar, count)
        half_width = critical_value(conf_level, df) * math.sqrt(variance)
        if not half_width < 1e100 * math.sqrt(variance) or (df is not None and df < 0.1):
            raise NegativeVarianceError(
                f"The pooled variance of {label.contrast!r} has {df:.2g} degrees of freedom, too "
                "few for an interval. Raise M, or use --synthesis resampled."
            )
        low, high = estimate - half_width, estimate + half_width
        if variates:
            draws = simulate_posterior(estimate, b, v_bar, count, variates)
            negatives.append(len(variates.t) - len(draws))
            estimate, variance = float(draws.mean()), float(draws.var(ddof=1))
            low, high = np.quantile(draws, [(1 - conf_level) / 2, (1 + conf_level) / 2]).tolist()
        errors = monte_carlo_errors(
            analyses, at, variance, (high - low) / 2, len(variates.t) if variates else None
        )
        effects.append(
            Effect(
                **vars(label), **errors, estimate=estimate, std_error=math.sqrt(variance),
                conf_low=low, conf_high=high, df=df, between=b, within=v_bar,
            )
        )  # fmt: skip
    return pooled_table(
        tuple(effects), covariance, analyses, negatives, len(variates.t) if variates else 0
    )


def monte_carlo_errors(
    analyses: Analyses, at: int, variance: float, half_width: float, simulated: int | None
) -> dict[str, Any]:
    """Each pooled figure is nearly a mean over syntheses, so its error is that of a mean."""
    delta, count = analyses.estimates[:, at], len(analyses.estimates)
    spread = (1 + 1 / count) * (delta - delta.mean()) ** 2 - analyses.variances[:, at]
    width = half_width * spread / (2 * variance)
    errors = standard_errors(np.column_stack([delta, spread, delta - width, delta + width]))
    if simulated:
        # The simulation's own error, as for a normal: mean, variance and tail quantiles.
        own = np.array([1, math.sqrt(2 * variance), 2.7, 2.7]) * math.sqrt(variance / simulated)
        errors = np.hypot(errors, own)
    return dict(
        zip(
            ("mcse", "variance_mcse", "conf_low_mcse", "conf_high_mcse"),
            errors.tolist(),
            strict=True,
        )
    )


def pooled_table(
    effects: tuple[Effect, ...],
    covariance: Array,
    analyses: Analyses,
    negatives: list[int],
    simulated: int,
) -> Effects:
    """Adds the joint test and the warnings, for either engine."""
    count, notices = len(analyses.estimates), []
    diagnostics = (
        {"negative_variance_draws": sum(negatives), "simulation_draws": simulated * len(effects)}
        if simulated
        else {}
    )
    if sum(negatives):
        notices.append(
            Notice(
                "negative-variance-draws",
                f"{sum(negatives)} of {simulated * len(effects)} simulated variances were negative "
                "and were left out, which widens the interval. Raise M, or use --synthesis "
                "resampled.",
            )
        )
    noise = max(effect.variance_mcse / (2 * effect.variance) for effect in effects)
    if noise > _NOISY or count < 30:
        notices.append(
            Notice(
                "monte-carlo-error",
                f"With M = {count}, the standard error itself is uncertain by about "
                f"{max(noise, (2 * count) ** -0.5):.0%}. Raise M.",
            )
        )
    if np.isnan(covariance).any():
        return Effects(effects, None, None, diagnostics, tuple(notices))
    # Simulation changes the variances a little; the correlations stay those of the rule.
    stretch = np.array([effect.std_error for effect in effects]) / np.sqrt(np.diag(covariance))
    covariance = covariance * np.outer(stretch, stretch)
    test = joint_test(effects, covariance, 5 * math.sqrt(len(effects) / count) * analyses.within)
    return Effects(effects, covariance, test, diagnostics, tuple(notices))
