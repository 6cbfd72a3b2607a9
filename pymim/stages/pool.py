"""Stage four: pool the M analyses into the marginal effect Delta.

The posterior of Delta given the syntheses is an integral over its mean and variance (equation 4).
Three summaries of the analyses determine it (equations 5 to 7). It is then either approximated by
the combining rules (equations 11 and 12) or simulated (equations 8 to 10).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymim.errors import InputError, NegativeVarianceError, opt
from pymim.estimands.effects import Effect, Effects, critical_value, with_cluster_df
from pymim.estimands.estimand import Label
from pymim.stages.analyze import Analyses
from pymim.stages.internals.monte_carlo import monte_carlo_errors, pooled_table
from pymim.support.arrays import Array
from pymim.support.randomness import Stream, generator

SIMULATION_DRAWS = 100_000
_FEWEST_FOR_SIMULATION = 5  # with fewer, the simulated effect has no variance


@dataclass(frozen=True, eq=False)
class Variates:
    """The standard random numbers behind equations 8 to 10, on M - 1 degrees of freedom."""

    normal: Array
    chi_squared: Array
    t: Array


def pool(
    analyses: Analyses, method: str, conf_level: float, seed: int, variates: Variates | None = None
) -> Effects:
    """Pool by `method`, the option `pooling`. `variates` replaces the seed's random numbers."""
    count = len(analyses.estimates)  # M
    delta_bar = analyses.estimates.mean(axis=0)  # equation 5
    v_bar = analyses.within  # equation 6: stage three has averaged the v-hats
    b = np.atleast_2d(np.cov(analyses.estimates.T))  # equation 7
    covariance = pooled_variance(b, v_bar, count)  # equation 12

    variates = (variates or standard_variates(count, seed)) if method == "simulation" else None
    simulated, effects, negatives = len(variates.t) if variates else 0, [], []
    for at, label in enumerate(analyses.labels):
        between, within = float(b[at, at]), float(v_bar[at, at])
        _check_variance(between, within, count, label)
        df = degrees_of_freedom(method, between, within, count, label)
        if variates:
            draws = simulate_posterior(delta_bar[at], between, within, count, variates)
            negatives.append(simulated - len(draws))
            estimate, variance = float(draws.mean()), float(draws.var(ddof=1))
            low, high = np.quantile(draws, [(1 - conf_level) / 2, (1 + conf_level) / 2]).tolist()
        else:
            estimate, variance = float(delta_bar[at]), float(covariance[at, at])  # equation 11
            half_width = critical_value(conf_level, df) * math.sqrt(variance)
            low, high = estimate - half_width, estimate + half_width
        delta_hat, v_hat = analyses.estimates[:, at], analyses.variances[:, at]
        errors = monte_carlo_errors(delta_hat, v_hat, variance, (high - low) / 2, simulated)
        effect = Effect(
            **vars(label), **errors, estimate=estimate, std_error=math.sqrt(variance),
            conf_low=low, conf_high=high, df=df, between=between, within=within,
        )  # fmt: skip
        effects.append(effect)
    table = pooled_table(tuple(effects), covariance, v_bar, count, negatives, simulated)
    return with_cluster_df(table, analyses.cluster_df, conf_level)


def pooled_variance(b: Any, v_bar: Any, count: int) -> Any:
    """Equation 12. Unlike Rubin's rule it subtracts v-bar, since b includes the synthesis noise."""
    return (1 + 1 / count) * b - v_bar


def simulate_posterior(
    delta_bar: float, b: float, v_bar: float, count: int, variates: Variates
) -> Array:
    """Draws of Delta from equation 4. Draws of a negative variance are left out."""
    mu = delta_bar + math.sqrt(v_bar / count) * variates.normal  # equation 8
    sigma_squared = (count - 1) * b / variates.chi_squared - v_bar  # equation 9
    valid = sigma_squared > 0
    scale = np.sqrt((1 + 1 / count) * sigma_squared[valid])  # the t's scale, a little under its SD
    return mu[valid] + scale * variates.t[valid]  # equation 10


def degrees_of_freedom(
    method: str, b: float, v_bar: float, count: int, label: Label
) -> float | None:
    """The degrees of freedom of the t interval, or None for a normal one."""
    ratio = v_bar / ((1 + 1 / count) * b)
    if method == "rules":  # the paper's
        return (count - 1) * (1 + ratio) ** 2
    if method != "satterthwaite":
        return None
    if (df := (count - 1) * (1 - ratio) ** 2) < 0.1:
        raise NegativeVarianceError(
            f"The pooled variance of {label.contrast!r} has {df:.2g} degrees of freedom, too few "
            f"for an interval. Raise M, or use {opt.synthesis('resampled')}."
        )
    return df


def _check_variance(b: float, v_bar: float, count: int, label: Label) -> None:
    if not (variance := pooled_variance(b, v_bar, count)) > 0:
        raise NegativeVarianceError(
            f"The pooled variance of {label.contrast!r} is {variance:.3g}, not positive (b = "
            f"{b:.3g}, v-bar = {v_bar:.3g}). Use {opt.synthesis('resampled')} with a larger "
            f"{opt.synthesis_size}, or raise M."
        )


def standard_variates(count: int, seed: int) -> Variates:
    if count < _FEWEST_FOR_SIMULATION:
        raise InputError(
            f"Pooling by simulation needs M of at least {_FEWEST_FOR_SIMULATION}. Raise M."
        )
    rng, size = generator(seed, Stream.POOLING), SIMULATION_DRAWS
    return Variates(
        rng.standard_normal(size), rng.chisquare(count - 1, size), rng.standard_t(count - 1, size)
    )
