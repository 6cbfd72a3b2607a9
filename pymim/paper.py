"""The authors' two entry points, with their arguments and their order of results.

Both fit y ~ trt * x1 + trt * x2 by logistic regression. `datasets` is (index, target), with the
columns x1, x2, trt, y and x1, x2. Both return (estimate, variance, lower bound, upper bound) of the
marginal log odds ratio.
"""

from collections.abc import Mapping
from typing import Any

from pymim.api.analysis import analyse_quietly
from pymim.api.result import Result
from pymim.errors import InputError, announce
from pymim.specification import whole_number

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
    """MIM with the paper's fixed synthesis and rstanarm's default priors.

    It warns if fixed synthesis understates the variance, or if the priors move the effect.

    Parameters
    ----------
    datasets : sequence
        The trial (x1, x2, trt, y) and the target (x1, x2).
    M, seed : int
        The number of syntheses, and the seed.
    n_chains, warmup, iters : int
        They must leave at least M draws, as in R. The sampler chooses its own length.

    Examples
    --------
    >>> estimate, variance, lower, upper = pymim.paper.mim_wrapper(pymim.example_data(), seed=1)
    >>> estimate
    -0.8...
    """
    for name, value in {"M": M, "n_chains": n_chains, "warmup": warmup, "iters": iters}.items():
        whole_number(name, value, 0, 10**9)
    if n_chains * (iters - warmup) < M:
        raise InputError(f"n_chains * (iters - warmup) is under M = {M}. Raise iters.")
    result = _analyse(datasets, M=M, synthesis="fixed", prior_scaling="rstanarm", seed=seed)
    announce(result.warnings)
    return _figures(result)


def gcomp_ml_wrapper(datasets: Any, resamples: int = 1000, *, seed: int | None = None) -> Figures:
    """Maximum-likelihood G-computation with the ordinary bootstrap.

    Parameters
    ----------
    datasets, resamples, seed
        The data as for `mim_wrapper`, the number of bootstrap resamples, and the seed.

    Examples
    --------
    >>> pymim.paper.gcomp_ml_wrapper(pymim.example_data(), seed=1)[0]
    -0.8...
    """
    result = _analyse(datasets, method="bootstrap", resamples=resamples, seed=seed)
    announce(result.warnings)
    return _figures(result)
