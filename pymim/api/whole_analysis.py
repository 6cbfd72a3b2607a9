"""Whole analyses, from data to result."""

import os
import warnings
from collections.abc import Iterable
from typing import Any, Unpack

from pymim import draw_counts, engine
from pymim.api.keywords import AnalysisOptions, GcompOptions
from pymim.api.result import Result
from pymim.api.signatures import the_trial, with_options
from pymim.errors import InputError, Notice, PymimWarning
from pymim.estimators.methods import estimator_of
from pymim.options import SETTINGS, SUBSTITUTES
from pymim.problem import Problem
from pymim.reading.files import Source
from pymim.results.findings import Findings


def announce(notices: Iterable[Notice]) -> None:
    """Raises a result's warnings at the line that called the public function."""
    for notice in notices:
        warnings.warn(notice.message, PymimWarning, stacklevel=3)


def solve(
    problem: Problem,
    authors_code: str | os.PathLike[str] | None = None,
    draws: Any = None,
    may_draw_more: bool = False,
) -> Findings:
    """Runs a problem in the engine that it names. Warnings stay in the result."""
    spec = problem.spec
    if draws is not None:
        from pymim.models.sampling.external import read_draws

        if (
            spec.engine == "r"
            or not estimator_of(spec).has_posterior
            or spec.target_mcse
            or authors_code
            or spec.has_own_priors
            or spec.is_set("prior_scaling")
            or spec.alternative
        ):
            raise InputError(
                "Given draws replace the first stage, so they cannot go with priors, "
                "--alternative, a method without a posterior, --target-mcse or R. Remove one or "
                "the other."
            )
        posterior = read_draws(draws, problem.first_stage)
        problem = problem.with_settings(syntheses=len(posterior.kept))
        return draw_counts.with_seed_warning(engine.run(problem, posterior))
    if authors_code is not None:
        if spec.alternative or spec.unmeasured:
            raise InputError("The authors' code has no --alternative or --unmeasured. Remove it.")
        from pymim.bridge.authors import run_authors

        return draw_counts.run_to_precision(problem, lambda p: run_authors(p, authors_code)[1])
    if spec.engine == "r":
        from pymim.bridge.r_engine import run_r

        return draw_counts.run_to_precision(problem, run_r)
    if may_draw_more:
        return draw_counts.run_until_settled(problem)
    return draw_counts.run_to_precision(problem, engine.run)


def analyse_quietly(formula: str, index: Source, treatment: str, **options: Any) -> Result:
    extras = {name: options.pop(name, None) for name in SUBSTITUTES}
    problem = engine.read_problem(formula, index, treatment, **options)
    if extras["draws"] is not None:
        from pymim.models.sampling.external import settings_of_draws

        if changes := settings_of_draws(extras["draws"], problem.first_stage):
            problem = engine.read_problem(formula, index, treatment, **options | changes)
    name = estimator_of(problem.spec).draws_under(problem.spec.variance)
    spellings = (name, SETTINGS[name].alias) if name else ()
    is_open = all(options.get(spelling) is None for spelling in spellings if spelling)
    return Result.of(solve(problem, **extras, may_draw_more=is_open))


@with_options(AnalysisOptions)
def mim(
    formula: str,
    index: Source = None,
    treatment: str = "",
    target: Source | None = None,
    *,
    data: Source = None,
    **options: Unpack[AnalysisOptions],
) -> Result:
    """The marginal treatment effect by multiple imputation marginalization.

    A Bayesian outcome model is fitted to the trial. Each posterior draw synthesizes outcomes for
    the target under each treatment, each synthesis is analysed, and the M analyses are pooled.
    Tables are paths, or pandas or polars frames. Doubts are raised as `PymimWarning`s, and stay in
    the `Result`.
    """
    result = analyse_quietly(formula, the_trial(index, data), treatment, target=target, **options)
    announce(result.warnings)
    return result


@with_options(GcompOptions)
def gcomp(
    formula: str,
    index: Source = None,
    treatment: str = "",
    target: Source | None = None,
    *,
    data: Source = None,
    method: str = "bootstrap",
    **options: Unpack[GcompOptions],
) -> Result:
    """The marginal treatment effect by standard G-computation: the outcome model's predictions are
    averaged over the target, with no outcome synthesized."""
    result = analyse_quietly(
        formula, the_trial(index, data), treatment, target=target, method=method, **options
    )
    announce(result.warnings)
    return result
