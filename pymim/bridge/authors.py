"""Runs the authors' own two functions, from the user's checkout of their repository."""

import hashlib
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from pymim import engine
from pymim.bridge.installation import require_r
from pymim.bridge.r_engine import Answer, ask_r, r_figures, r_notices, r_provenance
from pymim.errors import InputError, RError
from pymim.estimators.estimator import Estimation
from pymim.estimators.methods import estimator_of
from pymim.problem import Problem, regressions_of
from pymim.results.findings import Findings
from pymim.stages.effects import Effects

_WRAPPED = ("mim", "bootstrap_gcomp")
_COLUMNS = {"(Intercept)", "trt", "x1", "x2", "trt:x1", "trt:x2"}
_SETTINGS = {
    "treatment": "trt", "reference": "0", "event": "1", "link": "logit", "scale": "log-or",
    "pooling": "rules", "conf_level": 0.95, "arm_models": "shared", "by": None,
    "target_weights": None, "target_uncertainty": False, "synthesis_size": None,
    "variance": "model", "measurement_error": (), "target_measurement_error": (),
}  # fmt: skip


def _script(folder: str | os.PathLike[str]) -> Path:
    path = Path(folder).expanduser()
    script = path if path.is_file() else path / "main.R"
    if not script.is_file():
        raise InputError(
            f"{path} holds no main.R. Give the folder of your checkout of the authors' code."
        )
    return script.resolve()


def _as_the_authors_run_it(problem: Problem) -> Problem:
    """Their functions have the model built in, and would answer another question in silence."""
    spec, formula = problem.spec, problem.trial.formula
    names = {":".join(sorted(name.split(":"))) for name in problem.first_stage.parameter_names}
    differing = [
        f"--{name.replace('_', '-')}"
        for name, value in _SETTINGS.items()
        if getattr(spec, name) != value
    ]
    conditions = {
        "the formula": names != _COLUMNS
        or formula.offsets
        or problem.trial.outcomes[0].name != "y",
        "a prior": spec.has_own_priors,
        "--prior-scaling": spec.prior_scaling == "qr",
        "--method": estimator_of(spec).r_function not in _WRAPPED,
        "--synthesis": spec.synthesis == "resampled",
        "the indirect comparison": problem.comparator is not None,
    }
    differing += [name for name, differs in conditions.items() if differs]
    if differing:
        raise InputError(
            "The authors' functions run only y ~ trt * (x1 + x2), on 0/1 columns of those names "
            f"and with the paper's settings; {differing[0]} differs. Change it, or drop "
            "--authors-code."
        )
    spec = replace(spec, synthesis="fixed", prior_scaling="rstanarm")
    regressions = regressions_of(problem.trial, spec)
    return replace(
        problem, first_stage=replace(problem.first_stage, spec=spec, regressions=regressions)
    )


def run_authors(
    problem: Problem, folder: str | os.PathLike[str]
) -> tuple[Findings, Findings, Answer]:
    """Python's result under the authors' settings, the authors' result, and R's raw answer."""
    script = _script(folder)
    require_r()
    problem = _as_the_authors_run_it(problem)
    python = engine.run(problem.with_settings(engine="python"))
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
    effect = replace(
        python.effect, **r_figures(table, 0), df=None, between=None, within=None, plug_in=None
    )
    nothing = np.empty((0, 1, 2, 1))
    estimation = Estimation(
        Effects((effect,), np.array([[effect.variance]])),
        nothing,
        nothing,
        plan=python.estimation.plan,
    )
    source = {"file": script.name, "sha256": hashlib.sha256(script.read_bytes()).hexdigest()}
    provenance = r_provenance(answer) | {"authors_code": source}
    return (
        python,
        engine.assemble(
            problem.with_settings(engine="r"), estimation, r_notices(answer), provenance
        ),
        answer,
    )
