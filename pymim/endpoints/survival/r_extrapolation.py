"""Checks the curves for an economic model against R."""

from typing import Any, cast

import numpy as np

from pymim.bridge.checks import exact, same_density
from pymim.bridge.engine import Answer
from pymim.bridge.figures import as_json, published_for_r
from pymim.bridge.request import r_request
from pymim.bridge.session import call_r
from pymim.bridge.stage_checks import Gathered
from pymim.endpoints.survival.extrapolation import lifetime_curves, own_model, times_from_zero
from pymim.estimators.base import Estimation
from pymim.estimators.bayesian import posterior_of
from pymim.support.arrays import Array
from pymim.support.display import Document

_CURVES, _DENSITIES = 2, 20


def extrapolation_in_r(estimation: Estimation, network: Answer, found: Gathered) -> Document:
    """R's figures for the record. `network` is R's answer about any several studies."""
    problem, curves = estimation.resolved_problem, lifetime_curves(estimation)
    spec, first_stage = problem.spec, problem.first_stage
    request: dict[str, Any] = {
        "times": times_from_zero(problem),
        "draws": [curve.draws for curve in curves],
        "conf_level": spec.conf_level,
        "ends": network["data_ends"] if spec.is_network else np.array([x.data_end for x in curves]),
    }
    is_plain = not (spec.imputes_outcomes or first_stage.trial.formula.smooths)
    if is_plain and not spec.is_network:
        draws = posterior_of(estimation).draws[:_CURVES]
        request |= {"trial": r_request(problem), "published": published_for_r(problem)}
        request["parameters"] = list(map(first_stage.by_regression, draws))
    if problem.comparison:
        request["comparator"] = cast(Array, curves[-1].parameters)[:_DENSITIES]
        request["source"] = curves[-1].source
    answer = call_r("extrapolation", request)[0]
    if is_plain and not spec.target_uncertainty:
        theirs = network["lifetime"] if spec.is_network else answer["curves"]
        ours = np.hstack([curve.draws[: len(theirs)] for curve in curves])
        found.add(
            "Report", [exact("draws of the extrapolated curves", ours, theirs, "integration", 1)]
        )
    else:
        found.unchecked.append("The draws of the extrapolated curves. R summarized Python's.")
    if answer.get("log_posterior") is not None:
        ours, name = own_model(problem).density(request["comparator"]), "the comparator's own model"
        found.add(
            "Report", [same_density(f"log posterior of {name}", ours, answer["log_posterior"])]
        )
    return {"extrapolation": as_json(answer["table"])}
