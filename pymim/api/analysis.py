"""Whole analyses, from data to result."""

import os
from typing import Any, Unpack

from pymim.api import engine
from pymim.api.keywords import AnalysisOptions, GcompOptions
from pymim.api.prepare import read_problem
from pymim.api.result import Result
from pymim.api.signatures import the_trial, with_options
from pymim.errors import InputError, announce, opt, refuse_unsupported
from pymim.estimators.registry import estimator_of
from pymim.options import SETTINGS, SUBSTITUTES
from pymim.problem import Problem
from pymim.reading.files import Source


def solve(
    problem: Problem,
    authors_code: str | os.PathLike[str] | None = None,
    draws: Any = None,
    may_draw_more: bool = False,
) -> Result:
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
            or spec.imputes_outcomes
            or spec.subgroups
        ):
            raise InputError(
                "Given draws replace the first stage, so they cannot go with priors, "
                f"{opt.alternative}, {opt.subgroups}, imputed outcomes, a method without a "
                f"posterior, {opt.target_mcse} or R. Remove one or the other."
            )
        posterior = read_draws(draws, problem.first_stage)
        problem = problem.with_settings(syntheses=len(posterior.kept))
        return engine.with_seed_warning(engine.run(problem, posterior))
    if authors_code is not None:
        if name := next(filter(spec.is_set, ("alternative", "unmeasured", "subgroups")), None):
            raise InputError(f"The authors' code has no {opt[name]}. Remove it.")
        return engine.run_to_precision(problem, lambda p: engine.run_authors(p, authors_code)[1])
    if spec.engine == "r":
        return engine.run_to_precision(problem, engine.run_in_r)
    if may_draw_more:
        return engine.with_further_analyses(engine.run_until_settled(problem))
    return engine.with_further_analyses(engine.run_to_precision(problem, engine.run))


def analyse_quietly(formula: str, index: Source, treatment: str, **options: Any) -> Result:
    extras = {name: options.pop(name, None) for name in SUBSTITUTES}
    problem = read_problem(formula, index, treatment, **options)
    if problem.spec.is_network:
        given = {str(opt[name]): value is not None for name, value in extras.items()}
        refuse_unsupported("An analysis of several studies", given, "Remove that option")
    if extras["draws"] is not None:
        from pymim.models.sampling.external import settings_of_draws

        if changes := settings_of_draws(extras["draws"], problem.first_stage):
            problem = read_problem(formula, index, treatment, **options | changes)
    name = estimator_of(problem.spec).draw_count_option(problem.spec.variance)
    spellings = (name, SETTINGS[name].alias) if name else ()
    may_draw_more = all(options.get(spelling) is None for spelling in spellings if spelling)
    return solve(problem, **extras, may_draw_more=may_draw_more)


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
    """Estimate a marginal treatment effect by multiple imputation marginalization.

    A Bayesian outcome model is fitted to the trial. Each posterior draw is used to synthesize
    outcomes for the target under each treatment. Each synthesis is analysed, and the analyses are
    pooled. Warnings are raised as `PymimWarning`, and are also kept in the result.

    Parameters
    ----------
    {common options}

    Returns
    -------
    Result

    Examples
    --------
    >>> trial, target = pymim.example_data()
    >>> result = pymim.mim("y ~ trt * (x1 + x2)", trial, "trt", target, seed=1)
    >>> result.effect.scale, result.estimate
    ('log-or', -0.8...)

    {other options}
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
    """Estimate a marginal treatment effect by G-computation.

    The outcome model's predictions are averaged over the target. No outcomes are synthesized.

    Parameters
    ----------
    {common options}

    Returns
    -------
    Result

    Examples
    --------
    >>> trial, target = pymim.example_data()
    >>> pymim.gcomp("y ~ trt * (x1 + x2)", trial, "trt", target, seed=1).estimate
    -0.8...

    {other options}
    """
    result = analyse_quietly(
        formula, the_trial(index, data), treatment, target=target, method=method, **options
    )
    announce(result.warnings)
    return result


def r_interface() -> str:
    """The path of an R file that defines `pymim_fit()`, for calling pymim from R.

    That function takes R's data frames, with their missing values, factors and dates, and returns
    data frames. In R, load it with `source(reticulate::import("pymim")$r_interface())`.

    Returns
    -------
    str

    Examples
    --------
    >>> pymim.r_interface().endswith("interface.R")
    True
    """
    return os.path.join(os.path.dirname(__file__), "interface.R")
