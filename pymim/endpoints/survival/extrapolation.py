"""Draws of every treatment's curve on the user's grid of times, for an economic model."""

import weakref
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from pymim import limits
from pymim.endpoints.survival.model import SurvivalFamily
from pymim.endpoints.survival.stages import marginal_curves
from pymim.errors import InputError, Notice, opt, refuse_unsupported
from pymim.estimators.base import Estimation
from pymim.estimators.bayesian import BayesianEstimation
from pymim.estimators.network import network_of
from pymim.estimators.registry import estimator_of
from pymim.models.network import NetworkModel, OwnStudy
from pymim.models.priors import normal
from pymim.models.sampling import laplace_gibbs
from pymim.models.sampling.posterior import from_chains
from pymim.problem import Problem
from pymim.specification import grid_of_times
from pymim.stages.internals.tiles import BLOCK, Predictor
from pymim.support.arrays import Array
from pymim.support.randomness import Stream, generator

OUTCOME_MODEL, OWN_MODEL, RELATIVE_EFFECT = "outcome-model", "own-model", "relative-effect"
_INTERCEPT_SCALE = 10.0
_AREA_STEPS = 150


@dataclass(frozen=True, eq=False)
class Curve:
    arm: str
    subgroup: str | None
    source: str
    data_end: float  # beyond which it is extrapolated
    draws: Array  # (draws, times)
    parameters: Array | None = None  # a comparator's: of its own model, or standard normal draws
    notices: tuple[Notice, ...] = ()


@dataclass(frozen=True)
class Extrapolated:
    """A curve's area up to the last time, which is a mean survival."""

    arm: str
    subgroup: str | None
    source: str
    data_end: float
    time: float
    estimate: float
    std_error: float
    conf_low: float
    conf_high: float
    share_beyond_data: float
    survival_at_end: float

    @property
    def variance(self) -> float:
        return self.std_error**2


def _patients(problem: Problem) -> dict[str, Array]:
    return problem.comparison.patients if problem.comparison else {}


def published_log_ratio(problem: Problem) -> tuple[float, float] | None:
    """Against the anchor, with its standard error."""
    comparison, scales = cast(Any, problem.comparison), problem.spec.scale
    if _patients(problem):
        return comparison.arms.log_hazard_ratio(problem.first_stage)
    if "log-hr" not in scales:
        return None
    at = scales.index("log-hr")
    return float(comparison.published[at]), float(np.sqrt(comparison.covariance[at, at]))


def with_extrapolation(problem: Problem) -> Problem:
    """Checks the options, and chooses how the comparator is extrapolated."""
    spec, count = problem.spec, len(grid_of_times(str(problem.spec.times)))
    conflicts = {
        opt.method(spec.method): not estimator_of(spec).has_posterior,
        opt.engine("r"): spec.engine == "r",
        opt.alternative: spec.alternative,
    }
    refuse_unsupported(opt.times, conflicts, "Draws of curves need one model, and mim or bayes")
    cells = len(problem.trial.arms) * len(problem.target.groups)
    if count * cells * spec.syntheses > limits.CURVE_DRAWS:
        raise InputError(
            f"{spec.syntheses:,} draws of {cells} curves at {count:,} times are past the limit of "
            f"{limits.CURVE_DRAWS:,} numbers. Lower M, or take longer steps in {opt.times}."
        )
    if not problem.comparison:
        return problem
    chosen = spec.comparator_extrapolation or (OWN_MODEL if spec.unanchored else RELATIVE_EFFECT)
    option, notices = opt.comparator_extrapolation(chosen), problem.notices
    patients = f"Give {opt.comparator_data} or {opt.comparator_curve}"
    if chosen == OWN_MODEL and not _patients(problem):
        raise InputError(f"With {opt.times}, {option} needs the comparator's patients. {patients}.")
    if chosen == RELATIVE_EFFECT and spec.unanchored:
        raise InputError(f"{option} needs an arm in common. Use own-model.")
    if chosen == RELATIVE_EFFECT and published_log_ratio(problem) is None:
        raise InputError(
            f"With {opt.times}, the comparator's curve needs a published hazard ratio. "
            f"{patients}, or give that ratio under {opt.scale('log-hr')}."
        )
    if chosen == OWN_MODEL and not spec.unanchored:
        message = (
            f"Under {option}, the curves compare arms of different trials without their common "
            "arm, so they rest on the far stronger assumptions of an unanchored comparison, and "
            "may disagree with the indirect effect. relative-effect keeps the randomization."
        )
        notices += (Notice("curves-unanchored", message),)
    return replace(problem, notices=notices).with_settings(comparator_extrapolation=chosen)


def own_model(problem: Problem) -> NetworkModel:
    """The trial's family, fitted to the comparator's patients alone."""
    y, spec = next(iter(_patients(problem).values())), problem.spec
    family = cast(SurvivalFamily, problem.trial.outcomes[0].family)
    family = family.adapted_to(y, None, spec.knot_placement == "adaptive", spec.horizon)
    priors = [normal(family.prior_units(y)[0], _INTERCEPT_SCALE)]
    priors += [family.aux_prior(None, 1)] * len(family.aux_names)
    ones, count = np.ones(len(y)), len(priors)
    study = OwnStudy(
        family=family, design=ones[:, None], positions=np.arange(count), arms=[np.arange(len(y))],
        weights=ones / len(y), y=y, offset=0 * ones,
    )  # fmt: skip
    return NetworkModel(
        studies=[study], priors=priors, is_log=np.zeros(count, bool), units=np.ones(count)
    )


def _comparator_curve(problem: Problem, anchor: Curve, times: Array) -> Curve:
    assert problem.comparison
    spec, count, label = problem.spec, len(anchor.draws), problem.comparison.comparator.label
    rng, patients = generator(spec.seed, Stream.COMPARATOR), _patients(problem)
    if spec.comparator_extrapolation == RELATIVE_EFFECT:
        estimate, error = cast(tuple[float, float], published_log_ratio(problem))
        normals = rng.standard_normal((count, 1))
        end = min(anchor.data_end, *(y[:, 0].max() for y in patients.values()), spec.horizon or 0)
        draws = anchor.draws ** np.exp(estimate + error * normals)
        return Curve(label, None, RELATIVE_EFFECT, float(end), draws, normals)
    model = own_model(problem)
    run = laplace_gibbs.sample(model, *model.mode(), count, rng)
    posterior = from_chains(laplace_gibbs.NAME, run.points, count)
    points, end = posterior.draws, float(patients[label][:, 0].max())
    family, aux = cast(SurvivalFamily, model.studies[0].family), points[:, 1:]
    with np.errstate(all="ignore"):
        z = family.shift(times[1:], aux) + family.eta_factor(aux) * points[:, :1]
        draws = np.column_stack([np.ones(count), family.standard_survival(z, aux)])
    message = (
        f"The sampler mixed poorly in the own model of {label!r}, so the draws of its curve may be "
        f"wrong. Use a family with fewer parameters, such as {opt.family('weibull')}."
    )
    notices = tuple(replace(x, message=message) for x in posterior.notices)
    return Curve(label, None, OWN_MODEL, end, draws, points, notices)


def _data_ends(problem: Problem) -> list[float]:
    trial = problem.trial
    if not problem.spec.is_network:
        return [float(trial.outcomes[0].y[rows, 0].max()) for rows in trial.members]
    from pymim.endpoints.survival.network import data_ends

    ends = data_ends(network_of(problem).arms, problem.spec.target_study)
    return [ends[label] for label in trial.arms]


def times_from_zero(problem: Problem) -> Array:
    """The user's, with enough others for the areas to be right however coarse those are."""
    asked = grid_of_times(str(problem.spec.times))
    return np.union1d(asked, asked[-1] * np.linspace(0, 1, _AREA_STEPS + 1) ** 3)


_KNOWN = weakref.WeakKeyDictionary[Estimation, list[Curve]]()  # the table and the file both ask


def lifetime_curves(estimation: Estimation) -> list[Curve]:
    """At `times_from_zero`. A row of each comes from the same posterior draw."""
    problem = estimation.problem
    if problem.spec.times is None:
        raise InputError(f"Draws of the curves need a grid, such as {opt.times('0:480:1')}.")
    if estimation in _KNOWN:
        return _KNOWN[estimation]
    times, count = times_from_zero(problem), min(problem.spec.syntheses, limits.KEPT_CURVES)
    predictor = Predictor(cast(BayesianEstimation, estimation).model, problem)
    blocks = predictor.blocks[: -(-count // BLOCK)]
    anchor = min(int(times[1:].searchsorted(problem.spec.horizon or 0)), len(times) - 2)
    with predictor.progress("Extrapolating") as advance:
        values = marginal_curves(predictor, times, blocks, advance, anchor)[:count]
    values = np.minimum.accumulate(values, axis=-1)  # against rounding
    curves = [
        Curve(label, subgroup, OUTCOME_MODEL, end, values[:, group, arm])
        for group, subgroup in enumerate(problem.estimand.subgroups)
        for arm, (label, end) in enumerate(
            zip(problem.trial.arms, _data_ends(problem), strict=True)
        )
    ]
    if problem.comparison:
        curves.append(_comparator_curve(problem, curves[0], times))
    return _KNOWN.setdefault(estimation, curves)


def curve_notices(estimation: Estimation) -> tuple[Notice, ...]:
    is_sampled = estimation.problem.spec.comparator_extrapolation == OWN_MODEL
    return lifetime_curves(estimation)[-1].notices if is_sampled else ()


def extrapolated(estimation: Estimation) -> Iterator[Extrapolated]:
    times, tail = times_from_zero(estimation.problem), (1 - estimation.problem.spec.conf_level) / 2
    for curve in lifetime_curves(estimation):
        areas, mean = np.trapezoid(curve.draws, times), curve.draws.mean(axis=0)
        later = np.maximum(times, curve.data_end)
        beyond = np.trapezoid(np.interp(later, times, mean), later) / areas.mean()
        figures = areas.mean(), areas.std(ddof=1), *np.quantile(areas, [tail, 1 - tail])
        yield Extrapolated(
            curve.arm, curve.subgroup, curve.source, curve.data_end,
            *map(float, (times[-1], *figures, beyond, mean[-1])),
        )  # fmt: skip


def curve_draws_frame(estimation: Estimation) -> pd.DataFrame:
    """A row for each treatment and draw, and a column for each time."""
    frames, curves = [], lifetime_curves(estimation)
    times = grid_of_times(str(estimation.problem.spec.times))
    for curve in curves:
        labels = {"arm": curve.arm} | ({"subgroup": curve.subgroup} if curve.subgroup else {})
        about = {"source": curve.source, "data_end": curve.data_end}
        left = pd.DataFrame(labels | {"draw": np.arange(len(curve.draws)) + 1} | about)
        right = pd.DataFrame(
            curve.draws[:, times_from_zero(estimation.problem).searchsorted(times)],
            columns=[f"t{x:.10g}" for x in times],
        )
        frames.append(pd.concat([left, right], axis=1))
    return pd.concat(frames, ignore_index=True)
