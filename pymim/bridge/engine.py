"""The R engine: runs r_reference or the authors' functions, and gives an `Estimation`.

Estimates, variances, intervals and p-values are R's own. Only their Monte Carlo errors, and the
sampler's diagnostics, are worked out here, from R's draws.
"""

import functools
import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from pymim.bridge.installation import require_r
from pymim.bridge.request import check_r_can_run, r_request
from pymim.bridge.session import call_r
from pymim.errors import EstimationError, InputError, Notice, RError, opt
from pymim.estimands.arms import ArmDraws, ArmFit
from pymim.estimands.effects import (
    Effect,
    Effects,
    summarize_draws,
    wald_effects,
    with_p_values,
    with_plug_in,
)
from pymim.estimators.base import Estimation
from pymim.estimators.bayesian import BayesianEstimation, MimEstimation
from pymim.estimators.bootstrap import Resamples, bootstrap_estimation
from pymim.estimators.registry import estimator_of
from pymim.estimators.weighted import WeightedEstimation, WeightingEstimator
from pymim.models.first_stage import regressions_of
from pymim.models.sampling.posterior import Posterior, from_chains, separation_notices
from pymim.problem import Problem
from pymim.stages.analyze import Analyses
from pymim.stages.fit import OutcomeModel
from pymim.stages.internals.design import SynthesisDesign
from pymim.stages.internals.monte_carlo import monte_carlo_errors, pooled_table
from pymim.stages.pool import SIMULATION_DRAWS
from pymim.support.arrays import Array

Answer = dict[str, Any]


def plan_for_r(problem: Problem) -> tuple[Problem, SynthesisDesign | None]:
    check_r_can_run(problem)
    return estimator_of(problem.spec).resolve_for_r(problem)


def ask_r(job: str, problem: Problem, **extra: Any) -> Answer:
    check_r_can_run(problem)
    return call_job(job, r_request(problem) | extra)


def call_job(job: str, request: dict[str, Any]) -> Answer:
    answer, warnings = call_r(job, request)
    return (
        answer | {"warnings": warnings} | ({} if job == "effects" else {"versions": r_versions()})
    )


@functools.cache
def r_versions() -> dict[str, Any]:
    found = {name: version[0] for name, version in call_r("versions")[0].items() if version}
    return found | {"rpy2": require_r().rpy2}


def ask_r_for_designs(problem: Problem) -> list[Answer]:
    """R's model.matrix for the trial and the target, with nothing fitted."""
    return call_r("design", r_request(problem))[0]


def r_figures(table: dict[str, Array], at: int) -> dict[str, Any]:
    """One row of R's table of effects, under `Effect`'s names."""
    values = {
        name: float(table[name][at]) for name in ("estimate", "variance", "conf_low", "conf_high")
    }
    if not all(map(math.isfinite, values.values())) or values["variance"] <= 0:
        raise EstimationError(
            f"R gave the estimate {values['estimate']:.3g} with variance {values['variance']:.3g}. "
            f"Run {opt.engine('python')}, which names the cause."
        )
    values |= {"p_value": float(table["p_value"][at])} if "p_value" in table else {}
    return {"std_error": math.sqrt(values.pop("variance")), **values}


def r_provenance(answer: Answer) -> dict[str, Any]:
    return {
        "r": answer["versions"],
        "r_checksums": {role: value[0] for role, value in answer["checksums"].items()},
    }


def r_notices(answer: Answer) -> list[Notice]:
    return [Notice("r-warning", f"R warned: {warning[:300]}") for warning in answer["warnings"]]


def r_analyses(problem: Problem, analyses: Answer) -> Analyses:
    return Analyses(
        problem.estimand.labels, analyses["estimates"], analyses["variances"], analyses["within"]
    )


def _posterior(problem: Problem, fits: list[Answer]) -> Posterior:
    blocks = []
    for regression, fit in zip(problem.first_stage.regressions, fits, strict=True):
        own = [*regression.encoding.names, *regression.family.aux_names]
        if sorted(own) != sorted(fit["names"]):
            raise RError(
                f"R's coefficients {fit['names']} are not Python's {own}. Write the formula with "
                f"plain columns, and report this as a fault in pymim."
            )
        blocks.append(fit["draws"].transpose(1, 0, 2)[:, :, [fit["names"].index(x) for x in own]])
    divergences = int(sum(fit["divergences"][0] for fit in fits))
    posterior = from_chains(
        "rstanarm", np.concatenate(blocks, axis=2), problem.spec.syntheses, divergences
    )
    separated = [n for r in problem.first_stage.regressions for n in separation_notices(r)]
    return replace(posterior, notices=(*separated, *posterior.notices))


def _pooled(problem: Problem, answer: Answer, analyses: Analyses) -> Effects:
    table, effects = answer["effects"], []
    simulated = SIMULATION_DRAWS if problem.spec.pooling == "simulation" else 0
    for at, label in enumerate(analyses.labels):
        figures, df = r_figures(table, at), float(table["df"][at])
        half_width = (figures["conf_high"] - figures["conf_low"]) / 2
        delta, v_hat = analyses.estimates[:, at], analyses.variances[:, at]
        errors = monte_carlo_errors(delta, v_hat, figures["std_error"] ** 2, half_width, simulated)
        parts: dict[str, Any] = {
            "df": df if df < math.inf else None,
            "between": float(table["b"][at]),
            "within": float(table["v_bar"][at]),
        }
        effects.append(Effect(**vars(label), **figures, **errors, **parts))
    negatives = table["negative"].astype(int).tolist()
    v_bar, count = analyses.within, len(analyses.estimates)
    return pooled_table(tuple(effects), answer["covariance"], v_bar, count, negatives, simulated)


def _with_rs_figures(table: Effects, theirs: dict[str, Array]) -> Effects:
    effects = []
    for at, effect in enumerate(table.effects):
        df = float(theirs["df"][at]) if "df" in theirs and theirs["df"][at] < math.inf else None
        effects.append(replace(effect, **r_figures(theirs, at), df=df))
    return replace(table, effects=tuple(effects))


def _bayesian(
    problem: Problem,
    design: SynthesisDesign | None,
    answer: Answer,
    values: Array,
    given: Estimation | None,
) -> Estimation:
    estimand, level = problem.estimand, problem.spec.conf_level
    if "posterior" in answer:
        posterior = _posterior(problem, answer["posterior"])
        model = OutcomeModel(problem.first_stage, posterior).for_target(problem)[0]
    else:
        assert isinstance(given, BayesianEstimation)
        posterior, model = given.posterior, given.model
    arms = ArmDraws(values, estimand.summarize(values), estimand.contrast(values), None)
    if design is None:
        table = summarize_draws(estimand, answer["draws"], level, "linear")
        effects = _with_rs_figures(table, answer["effects"])
        return BayesianEstimation.of(
            posterior, (), problem=problem, effects=effects, arms=arms, model=model
        )
    analyses = r_analyses(problem, answer["analyses"])
    arms = replace(arms, summaries=answer["analyses"]["means"].reshape(*values.shape[:3], -1))
    return MimEstimation.of(
        posterior, (), problem=problem, effects=_pooled(problem, answer, analyses), arms=arms,
        model=model, design=design, analyses=analyses,
    )  # fmt: skip


def _frequentist(problem: Problem, answer: Answer, shape: tuple[int, ...]) -> Estimation:
    estimand, level, theirs = problem.estimand, problem.spec.conf_level, answer["effects"]
    plug_in = answer["plug_in"].reshape(shape)
    fitted = answer["plug_in_effects"] if "weights" in answer else estimand.effects(plug_in)[0]
    if "plug_in_covariance" in answer:
        df = float(theirs["df"][0]) if theirs["df"][0] < math.inf else None
        table = wald_effects(estimand.labels, theirs["estimate"], answer["covariance"], df, level)
        arms = ArmFit.of(plug_in, estimand.summarize(plug_in), answer["plug_in_covariance"], table)
        found = Estimation(problem=problem, effects=table, arms=arms)
    else:
        succeeded = answer["succeeded"] > 0
        resamples = Resamples(plug_in, answer["means"].reshape(shape), succeeded, 0 * succeeded)
        found = bootstrap_estimation(problem, resamples)
        table = summarize_draws(estimand, answer["draws"], level, "linear")
    found = replace(found, effects=with_plug_in(_with_rs_figures(table, theirs), fitted))
    if "weights" not in answer:
        return found
    estimator = cast(WeightingEstimator, estimator_of(problem.spec))
    weighting = replace(estimator.weighting(problem), weights=answer["weights"])
    published = answer.get("known_covariance")
    return WeightedEstimation(
        **vars(replace(found, notices=(*weighting.notices, *found.notices))),
        estimator=estimator,
        weighting=weighting,
        published=estimand.published_covariance(plug_in) if published is None else published,
    )


def r_estimation(
    problem: Problem,
    design: SynthesisDesign | None,
    answer: Answer,
    given: Estimation | None = None,
) -> Estimation:
    """`given` has the posterior that R was handed, where it sampled none."""
    problem, trial = problem.with_settings(engine="r"), problem.trial
    shape = (-1, len(problem.target.groups), len(trial.arms), trial.endpoint.width)
    if estimator_of(problem.spec).has_posterior:
        found = _bayesian(problem, design, answer, answer["means"].reshape(shape), given)
    else:
        found = _frequentist(problem, answer, shape)
    found = replace(found, notices=(*found.notices, *r_notices(answer))).with_indirect()
    if found.indirect is None:
        return found
    return replace(found, indirect=_with_rs_figures(found.indirect, answer["indirect"]))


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
    names = ("estimate", "variance", "conf_low", "conf_high")
    table = dict(zip(names, answer["values"][:, None], strict=True))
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
