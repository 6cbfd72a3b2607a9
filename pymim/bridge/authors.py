"""Runs the authors' own two functions, from the user's checkout of their repository."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pymim.bridge.engine import Answer, ask_r, r_figures, r_notices
from pymim.errors import InputError, RError
from pymim.estimands.arms import ArmDraws
from pymim.estimands.effects import Effects, with_p_values
from pymim.estimators.base import Estimation
from pymim.estimators.bayesian import MimEstimation
from pymim.estimators.registry import estimator_of
from pymim.models.first_stage import regressions_of
from pymim.options import opt
from pymim.problem import Problem

_WRAPPED = ("mim", "bootstrap_gcomp")
_COLUMNS = {"(Intercept)", "trt", "x1", "x2", "trt:x1", "trt:x2"}
_SETTINGS = {
    "treatment": "trt", "reference": "0", "event": ("1",), "link": ("logit",), "by": None,
    "scale": ("log-or",), "pooling": "rules", "conf_level": 0.95, "arm_models": "shared",
    "target_weights": None, "target_uncertainty": False, "synthesis_size": None,
    "variance": "model", "measurement_error": (), "target_measurement_error": (),
}  # fmt: skip


def authors_script(folder: str | os.PathLike[str]) -> Path:
    path = Path(folder).expanduser()
    script = path if path.is_file() else path / "main.R"
    if not script.is_file():
        raise InputError(
            f"{path} holds no main.R. Give the folder of your checkout of the authors' code."
        )
    return script.resolve()


def as_the_authors_run_it(problem: Problem) -> Problem:
    """Their functions have the model built in, and would answer another question in silence."""
    spec, formula = problem.spec, problem.trial.formula
    names = {":".join(sorted(name.split(":"))) for name in problem.first_stage.parameter_names}
    differing = [
        str(opt[name]) for name, value in _SETTINGS.items() if getattr(spec, name) != value
    ]
    conditions = {
        "the formula": names != _COLUMNS
        or formula.offsets
        or problem.trial.outcomes[0].name != "y",
        "a prior": spec.has_own_priors,
        opt.prior_scaling: spec.prior_scaling == "qr",
        opt.method: estimator_of(spec).r_function not in _WRAPPED,
        opt.synthesis: spec.synthesis == "resampled",
        "the indirect comparison": problem.comparison,
    }
    differing += [name for name, differs in conditions.items() if differs]
    if differing:
        raise InputError(
            "The authors' functions run only y ~ trt * (x1 + x2), on 0/1 columns of those names "
            f"and with the paper's settings; {differing[0]} differs. Change it, or drop "
            f"{opt.authors_code}."
        )
    spec = replace(spec, synthesis="fixed", prior_scaling="rstanarm")
    regressions = regressions_of(problem.trial, spec)
    return replace(
        problem, first_stage=replace(problem.first_stage, spec=spec, regressions=regressions)
    )


def authors_estimation(python: Estimation, script: Path) -> tuple[Estimation, Answer]:
    """The authors' result for the problem that Python solved, and R's raw answer."""
    problem = python.problem.with_settings(engine="r")
    answer = ask_r("authors", problem, script=str(script))
    if len(answer["values"]) != 4:
        raise RError(
            f"The function in {script.name} did not return four numbers. Restore the authors' file."
        )
    table = dict(
        zip(
            ("estimate", "variance", "conf_low", "conf_high"),
            answer["values"][:, None],
            strict=True,
        )
    )
    # They return no draws, so the Monte Carlo errors are those of the same analysis in Python.
    figures: dict[str, Any] = r_figures(table, 0) | dict.fromkeys(
        ("df", "between", "within", "plug_in")
    )
    effect, nothing = replace(python.effects.effect, **figures), np.empty((0, 1, 2, 1))
    design = python.design if isinstance(python, MimEstimation) else None
    estimation = Estimation(
        problem=problem,
        effects=with_p_values(Effects((effect,), np.array([[effect.variance]])), 0.95),
        arms=ArmDraws(nothing, nothing, np.empty((0, 1)), None),
        resolved=design.settings if design else {},
        diagnostics=design.diagnostics if design else {},
        notices=(*(design.notices if design else ()), *r_notices(answer)),
    )
    return estimation, answer
