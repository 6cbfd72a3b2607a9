"""Asks R to work out every figure of a result."""

import itertools
import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from pymim.bridge.engine import Answer
from pymim.bridge.request import by_outcome, r_request, r_table, units_of
from pymim.bridge.session import call_r
from pymim.estimands.arms import ArmDraws
from pymim.estimators.assumed_population import other_populations
from pymim.estimators.base import Estimation
from pymim.estimators.bayesian import BayesianEstimation, MimEstimation
from pymim.estimators.checks.fit import effect_fit
from pymim.estimators.completed_trials import CompletedEstimation
from pymim.estimators.missing_outcomes import shifted_estimations
from pymim.imputation.continuous import ContinuousImputations
from pymim.models.sampling.posterior import Posterior
from pymim.populations.target import Target
from pymim.problem import Problem
from pymim.published.population.target import SimulatedTarget
from pymim.published.tables.entries import Entry
from pymim.published.tables.row_names import Variable
from pymim.stages.impute import main_shifts
from pymim.stages.pool import standard_variates
from pymim.support.display import Document

_OWN_RESULT = (
    "effects", "covariance", "plug_in", "plug_in_covariance", "plug_in_effects", "weights",
    "known_covariance",
)  # fmt: skip
_NESTED = ("overlap.ess", "settings.horizon", "data.target.published_size")
_NEED_A_FIT = ("population", "assumptions")


def run_for_r(estimation: Estimation, answer: Answer) -> dict[str, Any]:
    """Python's draws, if the method has any. All else is from R's own result."""
    arms, spec = estimation.arms, estimation.problem.spec
    if isinstance(estimation, CompletedEstimation) and estimation.fits:
        return {"fits": vars(estimation.fits)}
    own = {name: answer[name] for name in _OWN_RESULT if name in answer}
    if not isinstance(arms, ArmDraws):
        return own
    run: dict[str, Any] = own if "weights" in own else {}
    run |= {
        "draws": arms.effect_draws,
        "means": arms.values.reshape(len(arms.values), -1),
        "summaries": arms.summaries.reshape(len(arms.summaries), -1),
        "quantile_type": 7 if isinstance(estimation, BayesianEstimation) else 6,
    }
    if isinstance(estimation, MimEstimation):
        analyses = estimation.analyses
        run["analyses"] = {x: getattr(analyses, x) for x in ("estimates", "variances", "within")}
        if spec.pooling == "simulation":
            run["variates"] = vars(standard_variates(len(analyses.estimates), spec.seed))
    return run


def published_for_r(problem: Problem) -> dict[str, Any] | None:
    if (comparison := problem.comparison) is None:
        return None
    given, figures = problem.first_stage.given, {"label": comparison.comparator.label}
    if comparison.arms:
        return figures | comparison.arms.as_read()
    stated = {x: getattr(given, f"comparator_{x}") for x in ("estimate", "std_error", "ratio")}
    return figures | {"stated": stated | {"interval": np.array(given.comparator_interval)}}


def _trial_level(entry: Entry, levels: tuple[str, ...]) -> str:
    """The one level of the trial that a row counts; or, if there is no such level, its label."""
    if entry.level is None:
        return levels[1] if levels in (("0", "1"), ("FALSE", "TRUE")) else ""
    members = Variable(levels).levels_in(entry.level) if levels else []
    is_plain = len(members) == 1 and not re.match("(?i)other|rest", entry.level)
    return members[0] if is_plain else f"({entry.level})"


def _summary(problem: Problem) -> dict[str, Any] | None:
    """The published table as it was read, and the rows that were simulated from it."""
    target = problem.measured_target or problem.target
    if not isinstance(target, SimulatedTarget):
        return None
    levels = {x.name: tuple(level for level, _ in x.published) for x in target.margins}
    statistics: list[dict[str, Any]] = []
    for margin in target.margins:
        asked: list[dict[str, Any]] = [
            {"level": level, "levels": levels[margin.name]} for level in levels[margin.name]
        ]
        if measure := margin.measure:
            shown = (x.statistic for x in target.summary_fit if x.covariate == margin.name)
            asked += [{"statistic": name} for name in shown if name in measure.statistics]
            asked += [{"below": x.below.high, "is_closed": x.below.has_high} for x in measure.cuts]
        statistics += [{"covariate": margin.name} | each for each in asked]
    continuous = [at for at, margin in enumerate(target.margins) if margin.measure]
    names, trial, summary = [x.name for x in target.margins], problem.trial, target.summary
    given = None if target.follows_trial else target.correlation[np.ix_(continuous, continuous)]
    return {
        "entries": [
            {
                "variable": entry.variable,
                "level": _trial_level(entry, levels[str(entry.variable)]),
                "arm": entry.arm or "",
                "statistics": entry.statistics,
            }
            for entry in summary.by_arm
            if entry.variable in levels
        ],
        "sizes": {arm: size for arm, size in summary.sizes.items() if arm is not None and size},
        "total": summary.sizes.get(None),
        "statistics": statistics,
        "rows": r_table({x: target.source.column(x, []) for x in names}, len(target.source)),
        "trial": r_table({name: trial.columns[name] for name in names}, len(trial.table)),
        "continuous": tuple(names[at] for at in continuous),
        "correlation": given,
    }


def _population(target: Target) -> dict[str, Any]:
    rows = r_table(target.columns, len(target))
    return {"rows": rows, "groups": target.group_numbers + 1, "weights": target.weights}


def _shifts(estimation: Estimation, answer: Answer) -> list[dict[str, Any]]:
    """A run for each cell of the tipping-point table."""
    own = answer.get("jackknife", {}).get("shifted") or itertools.repeat({})
    cells = zip(shifted_estimations(estimation), own, strict=False)
    return [
        {"shifts": shifts, "run": run_for_r(found, theirs) | {"summaries": None}}
        for (shifts, found), theirs in cells
    ]


def _visits(estimation: Estimation, answer: Answer) -> dict[str, Any] | None:
    imputations = estimation.imputations
    if not isinstance(imputations, ContinuousImputations):
        return None
    if "jackknife" in answer:
        return {"own": answer["jackknife"]["visits"]}
    imputed = list(map(imputations.unshifted_at, range(len(imputations.data.visits))))
    return {"imputed": imputed, "shifts": main_shifts(imputations.first_stage)}


def _posterior_means(estimation: Estimation) -> list[list[Any]] | None:
    """They stand in for the maximum-likelihood fit where there is none, or outcomes are imputed."""
    problem = estimation.problem
    first_stage = problem.first_stage
    if isinstance(estimation, CompletedEstimation):
        pairs = zip(first_stage.regressions, estimation.points, strict=True)
        return [[np.append(r.basis @ r.split(x)[0], r.split(x)[1]) for r, x in pairs]]
    if not isinstance(estimation, BayesianEstimation) or (
        not (first_stage.has_latent_covariates or estimation.imputations)
        and effect_fit(problem, None)
    ):
        return None
    return by_outcome(problem, first_stage.by_regression(estimation.posterior.draws.mean(axis=0)))


def _beyond_r(problem: Problem, document: Document) -> dict[str, str]:
    """The sections that R cannot work out for this analysis, each with the reason."""
    if problem.trial.formula.smooths:
        sections = (*_NEED_A_FIT, "overlap.ess", "priors")
        return dict.fromkeys(sections, "They rest on the basis of s(), and R's is not the same.")
    if problem.alternatives:
        reason = "They are those of one of the averaged models, each of which is compared alone."
        return dict.fromkeys((*_NEED_A_FIT, "priors"), reason)
    if document["assumptions"] and not effect_fit(problem, None):
        return {"assumptions": "They are taken at the posterior's mode, which R does not find."}
    return {}


def _is_present(document: Document, path: str) -> bool:
    value: Any = document
    for key in path.split("."):
        value = (value or {}).get(key)
    return bool(value)


def posterior_for_r(posterior: Posterior) -> dict[str, Any]:
    return {
        "chains": posterior.all_chains.transpose(1, 0, 2),
        "kept": posterior.kept + 1,
        "has_diagnostics": posterior.convergence is not None,
    }


def ask_r_for_figures(
    estimation: Estimation, overall: Estimation | None, document: Document, answer: Answer
) -> Answer:
    """`document` only says which sections are wanted, and `answer` is R's own result."""
    problem = estimation.resolved_problem
    trial, given = problem.trial, problem.first_stage.given
    beyond = _beyond_r(problem, document)
    wanted = [x for x in (*document, *_NESTED) if _is_present(document, x) and x not in beyond]
    request = {
        "outcomes": [r_request(problem, at) for at in range(len(trial.outcomes))],
        "wanted": tuple(wanted),
        "names": {
            "outcomes": tuple(outcome.name for outcome in trial.outcomes),
            "subgroups": tuple(map(str, problem.estimand.subgroups)) if given.by else None,
            "covariates": tuple(trial.covariates),
        },
        "run": run_for_r(estimation, answer),
        "overall": run_for_r(overall, answer.get("jackknife", {}).get("overall", {})) or None
        if overall
        else None,
        "null": given.null,
        "tests": {x: getattr(given, x) for x in ("margin", "better", "multiplicity")},
        "by": given.by if given.by in trial.columns else None,
        "shifts": _shifts(estimation, answer) if "shifts" in wanted else None,
        "visits": _visits(estimation, answer) if "visits" in wanted else None,
        "horizon": given.horizon,
        "edges": trial.endpoint.r_counterpart().edges if problem.alternatives else None,
        "own_target": units_of(problem),
        "published": published_for_r(problem),
        "summary": _summary(problem),
        "parameters": _posterior_means(estimation) if "population" in wanted else None,
    }
    if "assumptions" in wanted:
        others = other_populations(problem)
        shown = ["", *(row["assumption"] for row in document["assumptions"])]
        request["populations"] = [_population(x.target) for words, x in others if words in shown]
    if isinstance(estimation, BayesianEstimation):
        request["posterior"] = posterior_for_r(estimation.posterior)
    found = call_r("figures", request)[0]
    stopped = {
        name: f"R stopped while it worked them out: {' '.join(message[0].split())[:200]}"
        for name, message in dict(found.pop("stopped")).items()
    }
    return found | {"beyond": beyond | stopped}


def _row(cells: Iterable[tuple[str, Any]]) -> Document:
    """R marks a field within a field by a separator in its column's name."""
    row: Document = {}
    for column, cell in cells:
        parent, _, name = column.rpartition("\x1f")
        (row.setdefault(parent, {}) if parent else row)[name] = cell
    return row


def as_json(value: Any) -> Any:
    """R's figures in the form of the JSON: tables as lists of rows, and None for NA or Inf."""
    if isinstance(value, dict) and ".columns" in value:
        columns = {name: map(as_json, cells) for name, cells in value[".columns"].items()}
        return [_row(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    if isinstance(value, dict):
        document: dict[str, Any] = {}
        for path, item in value.items():
            *parents, name = path.split(".") if path in _NESTED else [path]
            within = document
            for parent in parents:
                within = within.setdefault(parent, {})
            within[name] = as_json(item)
        return document
    if isinstance(value, np.ndarray):
        return as_json(value[0]) if value.shape == (1,) else as_json(value.tolist())
    if isinstance(value, list):
        return list(map(as_json, value))
    if isinstance(value, str):
        return value or None
    return float(value) if value is not None and math.isfinite(value) else None
