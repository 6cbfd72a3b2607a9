"""Model averaging: each synthesis, or draw, takes its model at random by the models' weights."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import numpy as np
from scipy import special

from pymim.errors import InputError, Notice, opt, refuse_unsupported
from pymim.estimands.arms import ArmDraws
from pymim.estimands.effects import summarize_draws
from pymim.estimators.base import Estimation, Estimator
from pymim.estimators.bayesian import BayesianEstimation, MimEstimation
from pymim.estimators.registry import estimator_of
from pymim.models.criteria import leave_one_out, log_marginal_likelihood
from pymim.models.design import refuse_with_smooths
from pymim.problem import Problem
from pymim.specification import Specification, family_and_formula
from pymim.stages.analyze import Analyses
from pymim.stages.pool import pool
from pymim.support.arrays import Array
from pymim.support.randomness import Stream, generator

_NOISY_EVIDENCE = 0.05
MATERIAL_WEIGHT = 0.025  # a model with less lies beyond a 95% interval
_MODE_DISTANCE = 3  # standard deviations


@dataclass(frozen=True, eq=False)
class AveragedModel:
    estimation: BayesianEstimation
    weight: float
    criterion: float  # the log marginal likelihood, or for stacking the LOO log density


def stacking_weights(elpd: Array) -> Array:
    """Those whose mixture predicts best. `elpd` is (rows, models)."""
    from scipy import optimize

    densities, count = np.exp(elpd - elpd.max(axis=1, keepdims=True)), elpd.shape[1]

    def loss(weights: Array) -> tuple[float, Array]:
        """Least where the weights sum to one, so only their signs need a constraint."""
        mixed = densities @ weights + 1e-300
        return weights.sum() - np.log(mixed).mean(), 1 - (densities / mixed[:, None]).mean(axis=0)

    start, limits = np.full(count, 1 / count), {"ftol": 1e-15, "gtol": 1e-10}
    best = optimize.minimize(loss, start, jac=True, bounds=[(0, 1)] * count, options=limits).x
    return best / best.sum()


def _weigh(parts: list[BayesianEstimation]) -> tuple[list[AveragedModel], list[Notice]]:
    spec, criteria, notices = parts[0].problem.spec, [], []
    is_stacked = spec.model_weights == "stacking"
    for at, part in enumerate(parts):
        regressions = part.problem.first_stage.regressions
        draws = part.problem.first_stage.by_regression(np.concatenate(part.posterior.chains))
        if is_stacked:
            left_out = leave_one_out(regressions, draws)
            criteria.append(left_out.elpd)
            count = left_out.unreliable_rows
            cause = f"LOO is unreliable for {count} of its rows" if count else None
        else:
            streams = itertools.repeat(generator(spec.seed, Stream.MODELS, 1, at))
            logs, errors = np.array(
                list(map(log_marginal_likelihood, regressions, draws, streams))
            ).T
            criteria.append(logs)
            error = np.linalg.norm(errors)
            text = f"its log marginal likelihood has a Monte Carlo error of {error:.2g}"
            cause = text if error > _NOISY_EVIDENCE else None
        if cause:
            remedy = f"Simplify it, or try the other {opt.model_weights}."
            message = f"The weight of model {at + 1} is unreliable: {cause}. {remedy}"
            notices.append(Notice("model-weights", message))
    totals = [float(each.sum()) for each in criteria]
    weights = stacking_weights(np.column_stack(criteria)) if is_stacked else special.softmax(totals)
    return list(map(AveragedModel, parts, weights.tolist(), totals)), notices


def _two_modes(models: list[AveragedModel], draws: Array, level: float) -> Iterator[Notice]:
    tables = [
        model.estimation.effects.effects for model in models if model.weight > MATERIAL_WEIGHT
    ]
    for at, effects in enumerate(zip(*tables, strict=True)):
        if any(
            abs(a.estimate - b.estimate) > _MODE_DISTANCE * (a.std_error + b.std_error) / 2
            for a, b in itertools.combinations(effects, 2)
        ):
            low, high = np.quantile(draws[:, at], [(1 - level) / 2, (1 + level) / 2])
            yield Notice(
                "models-disagree",
                f"The models give such different effects for {effects[0].contrast} that the "
                "average has more than one mode, and a mean with a symmetric interval misleads. "
                f"The draws' own interval is {low:.3g} to {high:.3g}. Report each model's effect.",
            )


def _in_one_design(problem: Problem, estimator: Estimator) -> list[Any]:
    """Estimate under each model. If any needs resampled syntheses, all get the largest."""
    parts: list[Any] = [
        estimator.estimate(x) for x in (replace(problem, alternatives=()), *problem.alternatives)
    ]
    size = max(part.resolved.get("synthesis_size") or 0 for part in parts)
    for at, part in enumerate(parts):
        if size and part.resolved["synthesis_size"] != size:
            larger = part.problem.with_settings(synthesis="resampled", synthesis_size=size)
            parts[at] = replace(estimator.estimate(larger, part.posterior), problem=part.problem)
    return [part.with_indirect() for part in parts]


def average_models(
    problem: Problem, estimator: Estimator
) -> tuple[Estimation, list[AveragedModel]]:
    """The mixture, which keeps the first model's posterior, and each model on its own."""
    spec, parts = problem.spec, _in_one_design(problem, estimator)
    (models, notices), first = _weigh(parts), parts[0]
    weights = [model.weight for model in models]
    chosen = generator(spec.seed, Stream.MODELS).choice(len(models), spec.syntheses, p=weights)

    def mixed(attribute: str) -> Array:
        arrays = np.stack(list(map(attrgetter(attribute), parts)))
        return arrays[chosen[: arrays.shape[1]], np.arange(arrays.shape[1])]

    arms = ArmDraws(mixed("arms.values"), mixed("arms.summaries"), mixed("arms.effect_draws"), None)
    if isinstance(first, MimEstimation):
        estimates, variances = mixed("analyses.estimates"), mixed("analyses.variances")
        within = np.stack([part.analyses.within for part in parts])[chosen].mean(axis=0)
        np.fill_diagonal(within, variances.mean(axis=0))
        analyses = Analyses(first.analyses.labels, estimates, variances, within)
        effects = pool(analyses, spec.pooling, spec.conf_level, spec.seed)
        first = replace(first, analyses=analyses, syntheses=None)
    else:
        effects = summarize_draws(problem.estimand, arms.effect_draws, spec.conf_level, "linear")
    notices += _two_modes(models, arms.effect_draws, spec.conf_level)
    notices += [x for part in parts[1:] for x in part.problem.notices if x not in problem.notices]
    for number, part in enumerate(parts[1:], 2):
        notices += [replace(x, message=f"In model {number}: {x.message}") for x in part.notices]
    is_mixed = len({part.posterior.sampler for part in parts}) > 1
    resolved = first.resolved | ({"sampler": "auto"} if is_mixed else {})
    mixture = replace(
        first, problem=problem, effects=effects, arms=arms, resolved=resolved,
        notices=(*first.notices, *notices),
    )  # fmt: skip
    return mixture.with_indirect(), models


def single_model(problem: Problem) -> Specification:
    """One of the averaged models, under the priors that it has among them."""
    scaling = problem.first_stage.prior_scaling
    return replace(problem.spec, alternative=(), model_weights="bma", prior_scaling=scaling)


def with_alternatives(problem: Problem, read: Callable[[Specification], Problem]) -> Problem:
    """Read and check the alternative models of an analysis."""
    spec, endpoint = problem.spec, problem.trial.endpoint
    if not spec.alternative:
        if spec.is_set("model_weights"):
            raise InputError(f"{opt.model_weights} needs an {opt.alternative}. Add one.")
        return problem
    conflicts = {
        opt.method(spec.method): not estimator_of(spec).has_posterior,
        opt.engine("r"): spec.engine == "r",
        "a robust variance, since the weights trust the likelihood": spec.variance != "model",
        opt.by: spec.by,
        opt.missing("impute"): spec.missing == "impute",
        opt.unmeasured: spec.unmeasured,
        "measurement error": spec.measurement_error or spec.target_measurement_error,
        "several outcomes": len(problem.trial.outcomes) > 1,
    }
    refuse_unsupported(opt.alternative, conflicts)
    models = [problem]
    for text in spec.alternative:
        family, formula = family_and_formula(text)
        other = replace(single_model(problem), formula=formula or spec.formula)
        models.append(read(endpoint.with_family(other, family) if family else other))
    for model in models:
        refuse_with_smooths(model.trial.formula, opt.alternative, "Use ns() there")
        _check_same_data(problem, model)
    if len(set(map(_form, models))) < len(models):
        raise InputError(
            "Two of the models are the same, which would double its weight. Remove one."
        )
    first, *others = endpoint.align(models)
    return replace(first, alternatives=tuple(others))


def _check_same_data(first: Problem, other: Problem) -> None:
    ours, theirs = first.trial, other.trial
    is_same = ours.counts.dropped == theirs.counts.dropped and all(
        np.array_equal(*pair)
        for pair in ((ours.outcomes[0].y, theirs.outcomes[0].y), (ours.arm, theirs.arm))
    )
    is_same = is_same and set(ours.formula.offsets) == set(theirs.formula.offsets)
    if not is_same or len(first.target) != len(other.target):
        raise InputError(
            f"The alternative {other.spec.formula!r} has another outcome or offset, or other "
            "complete rows, so the models cannot be compared. Give them one outcome, and keep the "
            f"rows that are complete for all with {opt.subset} and {opt.target_subset}."
        )


def _form(model: Problem) -> tuple[tuple[str, ...], frozenset[frozenset[str]]]:
    columns = (frozenset(name.split(":")) for name in model.first_stage.parameter_names)
    return model.spec.family, frozenset(columns)
