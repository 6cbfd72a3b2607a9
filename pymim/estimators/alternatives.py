"""The alternative models of an analysis, read and checked."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymim.errors import InputError, refuse_unbuilt
from pymim.estimators.methods import estimator_of
from pymim.models.design import refuse_with_smooths
from pymim.outcomes.families import FAMILIES, survival_names
from pymim.outcomes.time_grid import time_grid
from pymim.problem import Problem, add_target
from pymim.specification import Specification


def _refuse_unbuilt(problem: Problem) -> None:
    spec = problem.spec
    unbuilt = {
        f"--method {spec.method}": not estimator_of(spec).has_posterior,
        "--engine r": spec.engine == "r",
        "a robust variance, since the weights trust the likelihood": spec.variance != "model",
        "--by": spec.by,
        "--missing impute": spec.missing == "impute",
        "--unmeasured": spec.unmeasured,
        "measurement error": spec.measurement_error or spec.target_measurement_error,
        "several outcomes": len(problem.trial.outcomes) > 1,
    }
    refuse_unbuilt("--alternative", unbuilt)


def _specified(text: str, spec: Specification, is_timed: bool) -> Specification:
    match = re.fullmatch(r"\s*([a-z-]+)\s*(?::(.*~.*))?", text, re.S)
    if match is None:
        return replace(spec, formula=text)
    family = match[1]
    if not is_timed or family not in survival_names():
        raise InputError(
            f"--alternative {text!r} must be a whole formula or, for Surv(), a survival family."
        )
    knots = spec.knots if FAMILIES[family].has_knots else None
    formula = (match[2] or spec.formula).strip()
    return replace(spec, formula=formula, family=family, link=None, knots=knots)


def _check_same_data(first: Problem, other: Problem) -> None:
    ours, theirs = first.trial, other.trial
    is_same = ours.accounting["dropped"] == theirs.accounting["dropped"] and all(
        np.array_equal(*pair)
        for pair in ((ours.outcomes[0].y, theirs.outcomes[0].y), (ours.arm, theirs.arm))
    )
    is_same = is_same and set(ours.formula.offsets) == set(theirs.formula.offsets)
    if not is_same or len(first.target) != len(other.target):
        raise InputError(
            f"The alternative {other.spec.formula!r} has another outcome or offset, or other "
            "complete rows, so the models cannot be weighed. Give them one outcome, and keep the "
            "rows that are complete for all with --subset and --target-subset."
        )


def _form(model: Problem) -> tuple[str | None, frozenset[frozenset[str]]]:
    columns = (frozenset(name.split(":")) for name in model.first_stage.parameter_names)
    return model.spec.family, frozenset(columns)


def single_model(problem: Problem) -> Specification:
    """One of the averaged models, under the priors that it has among them."""
    scaling = problem.first_stage.prior_scaling
    return replace(problem.spec, alternative=(), model_weights="bma", prior_scaling=scaling)


def with_alternatives(problem: Problem, read: Callable[[Specification], Problem]) -> Problem:
    spec = problem.spec
    if not spec.alternative:
        if spec.is_set("model_weights"):
            raise InputError("--model-weights needs an --alternative. Add one.")
        return problem
    _refuse_unbuilt(problem)
    alone = single_model(problem)
    models = [
        problem,
        *(read(_specified(x, alone, bool(problem.trial.grid))) for x in spec.alternative),
    ]
    for other in models:
        refuse_with_smooths(other.trial.formula, "--alternative", "Use ns() there")
        _check_same_data(problem, other)
    if len(set(map(_form, models))) < len(models):
        raise InputError(
            "Two of the models are the same, which would double its weight. Remove one."
        )
    if problem.trial.grid:
        models = _on_one_grid(models)
    return replace(models[0], alternatives=tuple(models[1:]))


def _on_one_grid(models: list[Problem]) -> list[Problem]:
    """Curves can be mixed only if they are held at the same times."""
    kinks = [r.survival.kinks for model in models for r in model.first_stage.regressions]
    grid, moved = time_grid(models[0].spec.horizon or 0, np.concatenate(kinks)), []
    for model in models:
        trial = replace(model.trial, outcomes=(replace(model.trial.outcomes[0], grid=grid),))
        again = add_target(replace(model.first_stage, trial=trial), model.inputs, model.competitor)
        moved.append(replace(again, option_notices=model.option_notices, doubts=model.doubts))
    return moved
