"""Checks imputed outcomes against R: on shared random numbers, and against R's own imputations."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np

from pymim.bridge.checks import Check, Pair, exact, same_density
from pymim.bridge.engine import Answer, call_job
from pymim.bridge.posterior_checks import moments_with_errors
from pymim.bridge.request import r_request
from pymim.bridge.session import call_r
from pymim.bridge.stage_checks import Gathered, covariance_check, table_check
from pymim.estimands.arms import ArmFit
from pymim.estimators.base import Estimation
from pymim.estimators.bayesian import BayesianEstimation
from pymim.estimators.completed_trials import CompletedEstimation, RubinsRules
from pymim.estimators.missing_outcomes import shift_grid
from pymim.estimators.registry import estimator_of
from pymim.imputation.base import MODEL_STREAM, FromOutcomeModel, Imputations
from pymim.imputation.continuous import ConditionalMeans, ContinuousImputations
from pymim.imputation.repeated_measures import restricted_maximum_likelihood
from pymim.stages.impute import main_shifts
from pymim.support.arrays import Array

_SHARED = 3  # completed trials that both engines make from the same random numbers
_SAMPLED = 400  # and those at whose draws R takes the slope of the log posterior
_STAGE = "Imputation"


class _Recorder:
    """A random generator that notes what it draws."""

    def __init__(self, rng: np.random.Generator, notes: list[tuple[str, Array]]) -> None:
        self.rng, self.notes = rng, notes

    def __getattr__(self, name: str) -> Any:
        def draw(*arguments: Any, **keywords: Any) -> Array:
            values = getattr(self.rng, name)(*arguments, **keywords)
            self.notes.append((name, values.copy()))
            return values

        return draw


def _by_chain(notes: list[tuple[str, Array]]) -> list[dict[str, Array]]:
    """The imputation model's random numbers, in the order in which each chain uses them."""
    parts: dict[str, list[Array]] = {"normal": [], "chi_squared": []}
    for name, values in notes:
        own = values.swapaxes(1, 2) if values.ndim == 3 else values
        parts["chi_squared" if name == "chisquare" else "normal"].append(own.reshape(_SHARED, -1))
    return [{name: np.hstack(x)[m] for name, x in parts.items()} for m in range(_SHARED)]


def _outcomes(imputations: Imputations, shifts: Array) -> Array:
    trial, regression = imputations.first_stage.trial, imputations.first_stage.regressions[0]
    y = imputations.outcomes(shifts[trial.arm[imputations.rows]])
    return trial.endpoint.r_counterpart().imputed(regression, y)


def _model_draws(imputations: Imputations) -> list[Array] | None:
    if not isinstance(imputations, FromOutcomeModel):
        return None
    return imputations.first_stage.by_regression(imputations.model.draws)


def _shared_imputations(whole: Imputations) -> tuple[Imputations, dict[str, Any]]:
    """A few completed trials, and what R needs to make the same ones."""
    notes = defaultdict[bool, list[tuple[str, Array]]](list)

    def recording(*key: int) -> np.random.Generator:
        own = notes[key[0] == MODEL_STREAM]
        return cast(np.random.Generator, _Recorder(whole.generator(*key), own))

    first_stage = whole.first_stage.with_settings(syntheses=_SHARED)
    few = replace(whole, first_stage=first_stage, streams=recording)
    _outcomes(few, main_shifts(first_stage))
    variates = dict[str, Any](notes[False]) | {"chains": notes[True] and _by_chain(notes[True])}
    return few, {"count": _SHARED, "variates": variates, "draws": _model_draws(few)}


def _checked_shifts(python: Estimation) -> list[Array]:
    """Those of the main result, and of the cell of any tipping-point table that is furthest off."""
    main = main_shifts(python.problem.first_stage)
    others = sorted(shift_grid(python.problem), key=lambda shifts: np.abs(shifts - main).sum())
    return [main, *others[-1:]]


def _sampled(python: Estimation, shifts: Array, is_main: bool) -> dict[str, Any]:
    found = python if is_main else estimator_of(python.problem.spec).shifted(python, shifts)
    assert isinstance(found, BayesianEstimation)
    assert python.imputations
    rows = slice(None, None, -(-len(found.model) // _SAMPLED))
    return {
        "draws": python.problem.first_stage.by_regression(found.model.draws[rows]),
        "outcomes": _outcomes(python.imputations, shifts)[rows],
    }


def ask_for_completed_trials(python: Estimation) -> Answer:
    """R's result by the delta method. For Rubin's rules, it pools Python's fits."""
    assert isinstance(python, CompletedEstimation)
    problem = python.problem
    shifts = [main_shifts(problem.first_stage), *shift_grid(problem)]
    extra = {"shifts": shifts, "fits": python.fits and vars(python.fits)}
    return call_job("completed_trials", r_request(problem) | extra)


def _mixed_model_checks(imputations: ContinuousImputations, theirs: Answer) -> Iterator[Check]:
    data, (regression,) = imputations.data, imputations.first_stage.regressions
    fit = restricted_maximum_likelihood(data.design, data.residuals)
    spreads = np.sqrt(np.diag(theirs["covariance"]))
    ours = data.design @ (fit.coefficients[0] + data.rough)
    by_r = data.design @ regression.whitening @ theirs["coefficients"]
    # Relative to the SDs alone, whatever the size of the means.
    yield exact("means, by nlme::gls", (ours - by_r) / spreads, 0 * by_r, "mixed_model", 1)
    floor = np.outer(spreads, spreads)
    yield exact(
        "covariance, by nlme::gls", fit.covariance[0], theirs["covariance"], "mixed_model", floor
    )


def _distribution_pairs(imputations: Imputations, shifts: Array, theirs: Array) -> Iterator[Pair]:
    """The mean of each arm's imputed outcomes, over the two engines' own completed trials."""
    trial, y = imputations.first_stage.trial, _outcomes(imputations, shifts)
    arm = trial.arm[imputations.rows]
    means = np.stack([y[:, arm == own].mean(axis=1) for own in np.unique(arm)], axis=-1)
    parts = ("time", "event") if y.ndim == 3 else ("outcome",)
    names = [f"{part} in {trial.arms[own]}" for part in parts for own in np.unique(arm)]
    for name, *sides in zip(names, means.reshape(len(y), -1).T, theirs.T, strict=True):
        if min(len(np.unique(x)) for x in sides) < 4:  # too few values for an error to be estimated
            continue
        ours, by_r = (moments_with_errors(x[:, None]) for x in sides)
        for moment, (value, error) in ours.items():
            yield Pair(
                f"{moment} of the mean imputed {name}", value.item(), by_r[moment][0].item(),
                np.hypot(error, by_r[moment][1]).item(), _STAGE,
            )  # fmt: skip


def _posterior_pairs(theirs: Answer, suffix: str) -> Iterator[Pair]:
    columns = [
        (f"slope {at} of the log posterior", x, 0) for at, x in enumerate(theirs["slopes"].T, 1)
    ]
    for name, terms, known in (*columns, ("spread of the draws", -theirs["products"], 1)):
        error = float(terms.std(ddof=1) / np.sqrt(len(terms)))
        yield Pair(
            f"completed trials: {name}{suffix}", float(terms.mean()), known, error, "Posterior"
        )


def _pooling_checks(
    python: Estimation, few: Imputations, shifts: Array, theirs: Answer
) -> Iterator[Check]:
    problem = python.problem.with_settings(syntheses=_SHARED)
    ours = RubinsRules().analyse(problem, few, shifts)
    rule = problem.trial.endpoint.r_counterpart().tolerance
    assert isinstance(ours.arms, ArmFit)
    yield table_check("fits of the same completed trials", ours.effects, theirs["effects"], rule)
    check = covariance_check(problem, ours.arms.covariance, theirs["plug_in_covariance"])
    yield replace(check, name=f"{check.name} in the same completed trials")


def add_imputation_checks(found: Gathered, python: Estimation) -> None:
    imputations, problem, shifts = python.imputations, python.problem, _checked_shifts(python)
    assert imputations
    request, few = r_request(python.resolved_problem), imputations
    is_random = len(imputations.rows) and not isinstance(imputations, ConditionalMeans)
    if is_random:
        few, shared = _shared_imputations(imputations)
        request |= {"shared": shared, "shifts": shifts, "draws": _model_draws(imputations)}
        if isinstance(python, BayesianEstimation):
            request["sampled"] = [_sampled(python, x, not at) for at, x in enumerate(shifts)]
    theirs = dict(call_r("imputation", request)[0])
    if isinstance(imputations, ContinuousImputations) and isinstance(theirs["gls"], dict):
        found.add(_STAGE, _mixed_model_checks(imputations, theirs["gls"]))
    elif "gls" in theirs:
        found.unchecked.append(f"The mixed model, since nlme::gls stopped: {theirs['gls'][0]}")
    if not is_random:
        return
    if isinstance(imputations, FromOutcomeModel):
        posterior, by_r = imputations.posterior, theirs["log_posterior"]
        assert posterior.log_density is not None
        noted = posterior.log_density.ravel()[posterior.kept[: len(by_r)]]
        found.add(_STAGE, [same_density("log posterior of the imputation model", noted, by_r)])
    found.add(_STAGE, _distribution_pairs(imputations, shifts[0], theirs["own"]))
    rule = problem.trial.endpoint.r_counterpart().tolerance
    for at, own in enumerate(shifts):
        suffix, by_r = " at the furthest shift" if at else "", np.array(theirs["shared"][at])
        name = "imputed outcomes from the same random numbers"
        checks = [exact(name, _outcomes(few, own), by_r, rule, by_r.std() or 1)]
        if "pooled" in theirs:
            checks += _pooling_checks(python, few, own, theirs["pooled"][at])
        found.add(_STAGE, (replace(check, name=check.name + suffix) for check in checks))
        if theirs["sampled"]:
            found.add(_STAGE, _posterior_pairs(theirs["sampled"][at], suffix))
