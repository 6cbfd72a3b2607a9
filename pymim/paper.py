"""The authors' two entry points, with their arguments and their order of results.

Both fit y ~ trt * x1 + trt * x2 by logistic regression. `datasets` is (index, target), with the
columns x1, x2, trt, y and x1, x2. Both return (estimate, variance, lower bound, upper bound) of the
marginal log odds ratio.
"""

from collections.abc import Mapping
from typing import Any

from pymim.api.result import Result
from pymim.api.whole_analysis import analyse_quietly, announce
from pymim.errors import InputError
from pymim.specification import check_whole_number

Figures = tuple[float, float, float, float]


def _analyse(datasets: Any, **options: Any) -> Result:
    tables = list(datasets.values()) if isinstance(datasets, Mapping) else datasets
    if not isinstance(tables, list | tuple) or len(tables) != 2:
        raise InputError("datasets must be a pair: (index, target).")
    return analyse_quietly(
        "y ~ trt * x1 + trt * x2", tables[0], "trt", target=tables[1], family="binomial", **options
    )


def _figures(result: Result) -> Figures:
    return result.estimate, result.variance, result.conf_low, result.conf_high


def mim_wrapper(
    datasets: Any,
    M: int = 1000,
    n_chains: int = 2,
    warmup: int = 2000,
    iters: int = 4000,
    *,
    seed: int | None = None,
) -> Figures:
    """MIM with the paper's fixed synthesis and rstanarm's default priors. It warns where the first
    understates the variance, or the second move the effect.

    `n_chains`, `warmup` and `iters` must leave at least M draws, as in R, and have no other effect:
    the sampler sets its own length from its diagnostics.
    """
    for name, value in {"M": M, "n_chains": n_chains, "warmup": warmup, "iters": iters}.items():
        check_whole_number(name, value, 0, 10**9)
    if n_chains * (iters - warmup) < M:
        raise InputError(f"n_chains * (iters - warmup) is under M = {M}. Raise iters.")
    result = _analyse(datasets, M=M, synthesis="fixed", prior_scaling="rstanarm", seed=seed)
    announce(result.warnings)
    return _figures(result)


def gcomp_ml_wrapper(datasets: Any, resamples: int = 1000, *, seed: int | None = None) -> Figures:
    """Maximum-likelihood G-computation with the ordinary bootstrap."""
    result = _analyse(datasets, method="bootstrap", resamples=resamples, seed=seed)
    announce(result.warnings)
    return _figures(result)
