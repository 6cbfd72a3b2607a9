"""The R engine: runs r_reference, and gives its answer the Python engine's result type.

Estimates, variances and intervals are R's own. Only their Monte Carlo errors, and the sampler's
diagnostics, are worked out here, from R's draws.
"""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from pymim import engine
from pymim.bridge.installation import require_r
from pymim.bridge.request import check_r_can_run, r_request
from pymim.bridge.session import call_r
from pymim.errors import EstimationError, NegativeVarianceError, Notice, RError
from pymim.estimators.bootstrap import Resamples
from pymim.estimators.estimator import Estimation
from pymim.estimators.methods import estimator_of
from pymim.models.sampling.posterior import Posterior, from_chains, separation_notices
from pymim.problem import Problem
from pymim.results.findings import Findings
from pymim.stages.analysis import Analyses
from pymim.stages.contrasts import contrasts_of
from pymim.stages.effects import Effect, Effects, summarize_draws, wald_effects, with_cluster_df
from pymim.stages.planning import Plan
from pymim.stages.pooling import SIMULATION_DRAWS, monte_carlo_errors, pooled_table
from pymim.stages.weighting import weighting_of
from pymim.support.arrays import Array

Answer = dict[str, Any]


def plan_for_r(problem: Problem) -> tuple[Problem, Plan | None]:
    check_r_can_run(problem)
    return estimator_of(problem.spec).resolve_for_r(problem)


def ask_r(job: str, problem: Problem, **extra: Any) -> Answer:
    check_r_can_run(problem)
    return call_job(job, r_request(problem) | extra)


def call_job(job: str, request: dict[str, Any]) -> Answer:
    try:
        answer, warnings = call_r(job, request)
    except RError as error:
        if "pooled variance is not positive" not in str(error):
            raise
        raise NegativeVarianceError(
            "R's pooled variance is not positive. Use --synthesis resampled, or raise M."
        ) from error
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


def run_r(problem: Problem) -> Findings:
    require_r()
    problem, plan = plan_for_r(problem)
    findings = r_result(problem, plan, ask_r("fit", problem))
    return engine.with_overall(
        findings, lambda whole: _estimation(whole, plan, ask_r("fit", whole), None)
    )


def r_figures(table: dict[str, Array], at: int) -> dict[str, Any]:
    """One row of R's table of effects, under `Effect`'s names."""
    values = {
        name: float(table[name][at]) for name in ("estimate", "variance", "conf_low", "conf_high")
    }
    if not all(map(math.isfinite, values.values())) or values["variance"] <= 0:
        raise EstimationError(
            f"R gave the estimate {values['estimate']:.3g} with variance {values['variance']:.3g}. "
            f"Run --engine python, which names the cause."
        )
    return {"std_error": math.sqrt(values.pop("variance")), **values}


def r_provenance(answer: Answer) -> dict[str, Any]:
    return {
        "r": answer["versions"],
        "r_checksums": {role: value[0] for role, value in answer["checksums"].items()},
    }


def r_notices(answer: Answer) -> list[Notice]:
    return [Notice("r-warning", f"R warned: {warning[:300]}") for warning in answer["warnings"]]


def r_analyses(problem: Problem, analyses: Answer) -> Analyses:
    labels = contrasts_of(problem.trial, problem.target).labels
    return Analyses(labels, analyses["estimates"], analyses["variances"], analyses["within"])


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
        errors = monte_carlo_errors(analyses, at, figures["std_error"] ** 2, half_width, simulated)
        parts: dict[str, Any] = {
            "df": df if df < math.inf else None,
            "between": float(table["b"][at]),
            "within": float(table["v_bar"][at]),
        }
        effects.append(Effect(**vars(label), **figures, **errors, **parts))
    negatives = table["negative"].astype(int).tolist()
    return pooled_table(tuple(effects), answer["covariance"], analyses, negatives, simulated)


def _with_rs_figures(table: Effects, theirs: dict[str, Array]) -> Effects:
    dfs = theirs["df"].tolist() if "df" in theirs else [math.inf] * len(table.effects)
    effects = tuple(
        replace(effect, **r_figures(theirs, at), df=df if df < math.inf else None)
        for at, (effect, df) in enumerate(zip(table.effects, dfs, strict=True))
    )
    return replace(table, effects=effects)


def _estimation(
    problem: Problem, plan: Plan | None, answer: Answer, given: Posterior | None
) -> Estimation:
    estimation = _estimates(problem, plan, answer, given)
    if "weights" not in answer:
        return estimation
    weighting = replace(weighting_of(problem), weights=answer["weights"])
    return replace(
        estimation,
        weighting=weighting,
        plug_in_effects=answer["plug_in_effects"],
        known_covariance=answer.get("known_covariance"),
        notices=(*weighting.notices, *estimation.notices),
    )


def _estimates(
    problem: Problem, plan: Plan | None, answer: Answer, given: Posterior | None
) -> Estimation:
    contrasts = contrasts_of(problem.trial, problem.target)
    level, labels = problem.spec.conf_level, contrasts.labels
    cells, grid = (len(problem.target.groups), len(problem.trial.arms)), problem.trial.grid
    shape = (-1, *cells, len(grid.times) if grid else len(problem.trial.outcomes))
    if "plug_in_covariance" in answer:
        theirs, plug_in = answer["effects"], answer["plug_in"].reshape(shape)
        df = float(theirs["df"][0]) if theirs["df"][0] < math.inf else None
        table = wald_effects(labels, theirs["estimate"], answer["covariance"], df, level)
        return Estimation(
            _with_rs_figures(table, theirs),
            plug_in[:0],
            contrasts.summaries(plug_in),
            plug_in=plug_in,
            plug_in_covariance=answer["plug_in_covariance"],
        )
    means = answer["means"].reshape(shape)
    posterior = _posterior(problem, answer["posterior"]) if "posterior" in answer else given
    if "analyses" in answer:
        analyses = r_analyses(problem, answer["analyses"])
        synthetic = answer["analyses"]["means"].reshape(len(means), *cells, -1)
        table = _pooled(problem, answer, analyses)
        return Estimation(table, means, synthetic, posterior, plan, analyses)
    table = summarize_draws(labels, answer["draws"], level, "linear")
    table = _with_rs_figures(
        with_cluster_df(table, problem.trial.cluster_df, level), answer["effects"]
    )
    summaries = contrasts.summaries(means)
    if "succeeded" not in answer:
        return Estimation(table, means, summaries, posterior)
    succeeded, plug_in = answer["succeeded"] > 0, answer["plug_in"].reshape(shape)
    resamples = Resamples(np.empty(0), plug_in, means, succeeded, np.zeros_like(succeeded))
    notices = tuple(resamples.notices())
    return Estimation(
        table, means, summaries, plug_in=plug_in, diagnostics=resamples.diagnostics, notices=notices
    )


def r_result(
    problem: Problem, plan: Plan | None, answer: Answer, given: Posterior | None = None
) -> Findings:
    """`given` is the posterior that R was handed, where it sampled none."""
    estimation = _estimation(problem, plan, answer, given)
    result = engine.assemble(
        problem.with_settings(engine="r"), estimation, r_notices(answer), r_provenance(answer)
    )
    if result.indirect is None:
        return result
    indirect = tuple(
        replace(e, **r_figures(answer["indirect"], at))
        for at, e in enumerate(result.indirect.effects)
    )
    effects = indirect if problem.target.known_arm else result.effects
    return replace(result, effects=effects, indirect=replace(result.indirect, effects=indirect))
