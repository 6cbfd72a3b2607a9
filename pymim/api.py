"""Whole analyses, from data to result."""

import os
import warnings
from collections.abc import Iterable
from typing import Any

from pymim import engine
from pymim.data.files import Source
from pymim.errors import InputError, Notice, PymimWarning
from pymim.problem import INPUT_ROLES, Inputs, Problem, prepare
from pymim.result import Result
from pymim.specification import specify
from pymim.threads import one_blas_thread


def announce(notices: Iterable[Notice]) -> None:
    """Raises a result's warnings at the line that called the public function."""
    for notice in notices:
        warnings.warn(notice.message, PymimWarning, stacklevel=3)


@one_blas_thread()
def read_problem(formula: str, index: Source, treatment: str, **options: Any) -> Problem:
    tables = {role: options.pop(role, None) for role in INPUT_ROLES[1:]}
    return prepare(Inputs(index, **tables), specify(formula, treatment, **options))


def solve(
    problem: Problem, authors_code: str | os.PathLike[str] | None = None, draws: Any = None
) -> Result:
    """Runs a problem in the engine that it names. Warnings stay in the result."""
    spec = problem.spec
    if draws is not None:
        from pymim.sampling.external import read_draws

        if (
            spec.engine == "r"
            or spec.method == "bootstrap"
            or spec.target_mcse
            or authors_code
            or spec.has_own_priors
        ):
            raise InputError(
                "Given draws replace the first stage, so they cannot go with priors, the "
                "bootstrap, --target-mcse or R. Remove one or the other."
            )
        posterior = read_draws(draws, problem.first_stage)
        return engine.run(problem.with_settings(syntheses=len(posterior.kept)), posterior)
    if authors_code is not None:
        from pymim.bridge.authors import run_authors

        return engine.run_to_precision(problem, lambda p: run_authors(p, authors_code)[1])
    if spec.engine == "r":
        from pymim.bridge.engine import run_r

        return engine.run_to_precision(problem, run_r)
    return engine.run_to_precision(problem, engine.run)


def analyse_quietly(formula: str, index: Source, treatment: str, **options: Any) -> Result:
    extras = {name: options.pop(name, None) for name in ("authors_code", "draws")}
    return solve(read_problem(formula, index, treatment, **options), **extras)


def mim(
    formula: str, index: Source, treatment: str, target: Source | None = None, **options: Any
) -> Result:
    """The marginal treatment effect by multiple imputation marginalization.

    `formula` is the outcome model in R's notation, `index` the trial, `treatment` the name of its
    arm column, and `target` the population to average over (by default the trial's own rows).
    Tables are paths, or pandas or polars frames.

    `options` are the flags of `pymim fit` with underscores, such as `seed`, `reference`, `event`,
    `family`, `scale`, `M`, `synthesis`, `missing` and `by`. `pymim fit --help` describes each.
    """
    result = analyse_quietly(formula, index, treatment, target=target, **options)
    announce(result.warnings)
    return result


def gcomp(
    formula: str,
    index: Source,
    treatment: str,
    target: Source | None = None,
    *,
    method: str = "bootstrap",
    **options: Any,
) -> Result:
    """Standard G-computation: maximum likelihood with the "bootstrap", or "bayes". Arguments as
    `mim`."""
    result = analyse_quietly(formula, index, treatment, target=target, method=method, **options)
    announce(result.warnings)
    return result
