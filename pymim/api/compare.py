"""The same analysis in Python and R, with a verdict."""

import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, Unpack

from pymim import limits
from pymim.api import engine
from pymim.api.comparison import Comparison
from pymim.api.judging import (
    judge,
    judge_against_authors,
    judge_averaging,
    judge_network,
    judge_with_smooths,
    judge_with_subgroups,
    live_answer,
)
from pymim.api.keywords import CompareOptions
from pymim.api.prepare import prepare, read_problem
from pymim.api.result import Result
from pymim.api.scenarios import PAPER_SCENARIO, example_data
from pymim.api.signatures import the_trial, with_options
from pymim.bridge.checks import monte_carlo_multiple
from pymim.bridge.installation import r_is_available, require_r
from pymim.bridge.other_models import (
    check_comparable,
)
from pymim.bridge.recorded import recorded_answer
from pymim.errors import EstimationError, InputError, announce, opt
from pymim.estimators.model_averaging import single_model
from pymim.estimators.registry import draw_count, estimator_of
from pymim.models.design import refuse_with_smooths
from pymim.problem import Problem
from pymim.reading.files import Source
from pymim.specification import check_choice, specify
from pymim.support.resources import tolerances

DEFAULT_SEED = 1


def _against_live_r(problem: Problem, share: float = 1.0) -> Comparison:
    require_r()
    if problem.trial.formula.smooths:
        check_comparable(problem)
    python = engine.with_further_analyses(engine.run_to_precision(problem, engine.run))
    if problem.trial.formula.smooths:
        return judge_with_smooths(python)
    if problem.spec.is_network:
        return judge_network(python)
    if python.subgroup_results:
        return judge_with_subgroups(python)
    if not problem.alternatives:
        return judge(python, live_answer(python), "live", share)
    models = (model.estimation.problem for model in python.averaged)
    alone = [prepare(model.inputs, single_model(model)) for model in models]
    return judge_averaging(python, [_against_live_r(x, 1 / len(alone)) for x in alone])


def _against_authors(problem: Problem, code: str | os.PathLike[str]) -> Comparison:
    return judge_against_authors(*engine.run_authors(problem, code))


def _precisely(problem: Problem, run: Callable[[Problem], Comparison]) -> Comparison:
    """R runs again only if its error proves larger than forecast, never because a check failed."""
    problem = forecast_draws(problem)
    while True:
        comparison = run(problem)
        if comparison.r is None:
            return comparison
        count = sum(check.kind == "monte-carlo" for check in comparison.checks)
        tolerance = variance_tolerance(comparison.python, comparison.r, count)
        raised = with_more_draws(comparison.python.problem, tolerance)
        if raised is None or not comparison.passed:
            return comparison
        problem = raised


def default_problem(
    data_seed: int = DEFAULT_SEED,
    formula: str | None = None,
    treatment: str | None = None,
    **options: Any,
) -> Problem:
    index, target = example_data(data_seed)
    given = {name: value for name, value in options.items() if value is not None}
    defaults = {"seed": data_seed} | ({} if "target_summary" in given else {"target": target})
    return read_problem(
        formula or PAPER_SCENARIO.formula, index, treatment or "trt", **defaults | given
    )


def compare_quietly(
    formula: str | None, index: Source | None, treatment: str | None,
    authors_code: str | os.PathLike[str] | None = None, recorded: bool = False,
    precision: str | None = None, **options: Any,
) -> Comparison:  # fmt: skip
    check_choice("precision", precision, PRECISIONS)
    if precision == "high":
        if recorded:
            raise InputError(
                f"R's output is recorded only at standard precision. Remove {opt.recorded}."
            )
        require_r()
    if options.pop("engine", None) or options.pop("draws", None) is not None:
        raise InputError(
            "A comparison runs both engines from the start. Remove `engine` and `draws`."
        )
    if recorded and (index is not None or authors_code):
        raise InputError(
            f"R's output is recorded only for the built-in example. Remove {opt.recorded}."
        )
    if index is None:
        recorded = recorded or not (authors_code or r_is_available())
        seed = DEFAULT_SEED
        if options.get("seed") is not None:
            seed = specify("", "", seed=options["seed"]).seed
        problem = default_problem(DEFAULT_SEED if recorded else seed, formula, treatment, **options)
    elif formula is None:
        raise InputError(
            f"Comparing your own data needs {opt.formula} and {opt.treatment}. Give both."
        )
    else:
        problem = read_problem(formula, index, treatment or "", **options)
    if recorded or precision == "high":
        what = "R's recorded output" if recorded else opt.precision("high")
        refuse_with_smooths(
            problem.trial.formula, what, "Compare with live R at standard precision"
        )
    if problem.subgroups and (recorded or authors_code or problem.trial.formula.smooths):
        raise InputError(f"{opt.subgroups} is compared only with live R, and without s().")
    if problem.alternatives and (recorded or authors_code or precision == "high"):
        raise InputError(f"{opt.alternative} is compared only with live R, at standard precision.")
    if problem.spec.is_network and (recorded or authors_code or precision == "high"):
        raise InputError("Several studies are compared only with live R, at standard precision.")
    if recorded:
        python = engine.run_to_precision(problem, engine.run)
        return judge(python, recorded_answer(python.estimation.resolved_problem), "recorded")
    run = _against_live_r if authors_code is None else partial(_against_authors, code=authors_code)
    return _precisely(problem, run) if precision == "high" else run(problem)


@with_options(CompareOptions)
def compare(
    formula: str | None = None,
    index: Source | None = None,
    treatment: str | None = None,
    target: Source | None = None,
    *,
    data: Source = None,
    recorded: bool = False,
    precision: Literal["standard", "high"] | None = None,
    **options: Unpack[CompareOptions],
) -> Comparison:
    """Run one analysis in Python and in R, and check that they agree.

    Without `index`, it uses seeded data from the paper's simulation.

    Parameters
    ----------
    {common options}
    recorded : bool
        For the default data, use R's recorded output. That is automatic if R is not installed.
    precision : {"standard", "high"}
        "high" raises the number of draws until a variance's tolerance is 10% of it or less.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> pymim.compare(recorded=True).passed
    True

    {other options}
    """
    trial = the_trial(index, data)
    comparison = compare_quietly(
        formula, trial, treatment, target=target, recorded=recorded, precision=precision, **options
    )
    announce(comparison.python.warnings)
    return comparison


PRECISIONS = ("standard", "high")
_HEADROOM = 1.2  # in draws, since the forecast is itself an estimate


def variance_tolerance(python: Result, r: Result, checks: int) -> float:
    """The widest, relative to its variance."""
    multiple = monte_carlo_multiple(checks, draw_count(python.problem.spec))
    return max(
        multiple * math.hypot(ours.variance_mcse, theirs.variance_mcse) / theirs.variance
        for ours, theirs in zip(python.effects, r.effects, strict=True)
    )


def with_more_draws(problem: Problem, tolerance: float) -> Problem | None:
    """Enough to bring this tolerance to the goal; None if it is there."""
    spec, goal = problem.spec, tolerances()["monte_carlo"]["high_precision"]
    name = estimator_of(spec).draw_count_option(spec.variance)
    if tolerance <= goal or name is None:
        return None
    needed = 100 * math.ceil(draw_count(spec) * (tolerance / goal) ** 2 * _HEADROOM / 100)
    if needed > limits.SYNTHESES:
        raise EstimationError(
            f"High precision would need {needed:,} {name}, past the limit of {limits.SYNTHESES:,}. "
            f"Use {opt.precision('standard')}."
        )
    return problem.with_settings(**{name: needed})


def forecast_draws(problem: Problem) -> Problem:
    """Python runs first, since it is cheap, and R's error is taken to be as large."""
    while True:
        pilot = engine.run(problem)
        checks = 2 * len(problem.first_stage.parameter_names) + 4 * len(pilot.effects) + 6
        raised = with_more_draws(problem, variance_tolerance(pilot, pilot, checks))
        if raised is None:
            return problem
        problem = raised
