"""Monte Carlo checks: two independent runs of one analysis differ only by simulation error."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pymim.crosscheck.checks import Pair
from pymim.models.sampling.diagnostics import standard_errors
from pymim.results.findings import Findings
from pymim.support.arrays import Array

_EFFECT_FIGURES = {
    "estimate": ("estimate", "mcse"),
    "pooled variance": ("variance", "variance_mcse"),
    "lower bound": ("conf_low", "conf_low_mcse"),
    "upper bound": ("conf_high", "conf_high_mcse"),
}


def moments_with_errors(draws: Array) -> dict[str, tuple[Array, Array]]:
    """Means and sds, each with its Monte Carlo error."""
    mean, sd = draws.mean(axis=0), draws.std(axis=0, ddof=1)
    return {
        "mean": (mean, standard_errors(draws)),
        "sd": (sd, standard_errors((draws - mean) ** 2) / (2 * sd)),
    }


def posterior_pairs(names: Sequence[str], first: Array, second: Array) -> Iterator[Pair]:
    """Draws are (chains, draws, parameters)."""
    ours, theirs = (moments_with_errors(np.concatenate(chains)) for chains in (first, second))
    for moment in ours:
        errors = np.hypot(ours[moment][1], theirs[moment][1])
        for at, name in enumerate(names):
            yield Pair(
                f"posterior {moment}: {name}",
                float(ours[moment][0][at]),
                float(theirs[moment][0][at]),
                float(errors[at]),
                "Posterior",
            )


def result_pairs(python: Findings, r: Findings) -> list[Pair]:
    pairs: list[Pair] = []
    if (
        python.estimation.posterior
        and r.estimation.posterior
        and r.posterior is not python.posterior
    ):
        names = python.problem.first_stage.parameter_names
        pairs += posterior_pairs(names, python.posterior.chains, r.posterior.chains)
    for ours, theirs in zip(python.effects, r.effects, strict=True):
        scale = ours.scale if python.problem.trial.outcomes[0].further_scales else None
        which = ", ".join(filter(None, [scale, ours.contrast, ours.subgroup]))
        for name, (figure, error) in _EFFECT_FIGURES.items():
            name = name if python.estimation.plan else name.removeprefix("pooled ")
            std_error = math.hypot(getattr(ours, error), getattr(theirs, error))
            label = name if len(python.effects) == 1 else f"{name}: {which}"
            pairs.append(
                Pair(label, getattr(ours, figure), getattr(theirs, figure), std_error, "Result")
            )
    return pairs
