"""Model averaging: each synthesis, or draw, takes its model at random by the models' weights."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from pymim.errors import Notice
from pymim.estimators.estimator import Estimation, Estimator, Weighed
from pymim.models.criteria import leave_one_out, log_marginal_likelihood
from pymim.problem import Problem
from pymim.stages.contrasts import contrasts_of
from pymim.stages.effects import summarize_draws
from pymim.stages.pooling import pool_analyses
from pymim.support.arrays import Array
from pymim.support.randomness import Stream, generator

_NOISY_EVIDENCE = 0.05
MATERIAL_WEIGHT = 0.025  # a model with less lies beyond a 95% interval
_MODE_GAP = 3  # standard deviations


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


def _weighed(
    problems: list[Problem], parts: list[Estimation]
) -> tuple[list[Weighed], list[Notice]]:
    spec, criteria, doubts = problems[0].spec, [], []
    is_stacked = spec.model_weights == "stacking"
    for at, (problem, part) in enumerate(zip(problems, parts, strict=True)):
        assert part.posterior
        regressions = problem.first_stage.regressions
        draws = problem.first_stage.by_regression(np.concatenate(part.posterior.chains))
        if is_stacked:
            left_out = leave_one_out(regressions, draws)
            criteria.append(left_out.elpd)
            count = left_out.unreliable_rows
            doubt = f"LOO is unreliable for {count} of its rows" if count else None
        else:
            streams = itertools.repeat(generator(spec.seed, Stream.MODELS, 1, at))
            logs, errors = np.array(
                list(map(log_marginal_likelihood, regressions, draws, streams))
            ).T
            criteria.append(logs)
            error = np.linalg.norm(errors)
            text = f"its log marginal likelihood has a Monte Carlo error of {error:.2g}"
            doubt = text if error > _NOISY_EVIDENCE else None
        if doubt:
            remedy = "Simplify it, or try the other --model-weights."
            message = f"The weight of model {at + 1} is doubtful: {doubt}. {remedy}"
            doubts.append(Notice("model-weights", message))
    totals = [float(each.sum()) for each in criteria]
    weights = stacking_weights(np.column_stack(criteria)) if is_stacked else special.softmax(totals)
    return list(map(Weighed, problems, parts, weights.tolist(), totals)), doubts


def _two_modes(models: list[Weighed], draws: Array, level: float) -> Iterator[Notice]:
    tables = [model.estimation.table.effects for model in models if model.weight > MATERIAL_WEIGHT]
    for at, effects in enumerate(zip(*tables, strict=True)):
        if any(
            abs(a.estimate - b.estimate) > _MODE_GAP * (a.std_error + b.std_error) / 2
            for a, b in itertools.combinations(effects, 2)
        ):
            low, high = np.quantile(draws[:, at], [(1 - level) / 2, (1 + level) / 2])
            yield Notice(
                "models-disagree",
                f"The models give such different effects for {effects[0].contrast} that the "
                "average has more than one mode, and a mean with a symmetric interval misleads. "
                f"The draws' own interval is {low:.3g} to {high:.3g}. Report each model's effect.",
            )


def _in_one_design(problems: list[Problem], estimator: Estimator) -> list[Estimation]:
    """If any model needs resampled syntheses, all get the largest."""
    parts = [estimator.estimate(problem, None) for problem in problems]
    sizes = [part.plan.size or 0 if part.plan else 0 for part in parts]
    largest = {"synthesis": "resampled", "synthesis_size": max(sizes)}
    return [
        part
        if size == max(sizes)
        else estimator.estimate(x.with_settings(**largest), part.posterior)
        for x, part, size in zip(problems, parts, sizes, strict=True)
    ]


def averaged(problem: Problem, estimator: Estimator) -> Estimation:
    """The posterior stays that of the first model."""
    spec, problems = problem.spec, [replace(problem, alternatives=()), *problem.alternatives]
    parts = _in_one_design(problems, estimator)
    models, notices = _weighed(problems, parts)
    weights, rng = [model.weight for model in models], generator(spec.seed, Stream.MODELS)
    chosen = rng.choice(len(models), spec.syntheses, p=weights)

    def mixed(arrays: list[Array]) -> Array:
        count = len(arrays[0])
        return np.stack(arrays)[chosen[:count], np.arange(count)]

    contrasts, means = (
        contrasts_of(problem.trial, problem.target),
        mixed([x.mean_draws for x in parts]),
    )
    draws, analyses = mixed([x.effects_by_draw(contrasts) for x in parts]), None
    if each := [part.analyses for part in parts if part.analyses]:
        analyses = replace(
            each[0],
            estimates=mixed([x.estimates for x in each]),
            variances=mixed([x.variances for x in each]),
            within=mixed(
                [np.broadcast_to(x.within, (len(chosen), *x.within.shape)) for x in each]
            ).mean(axis=0),
        )
        np.fill_diagonal(analyses.within, analyses.variances.mean(axis=0))
        table = pool_analyses(analyses, spec.pooling, spec.conf_level, spec.seed)
    else:
        table = summarize_draws(contrasts.labels, draws, spec.conf_level, "linear")
    notices += _two_modes(models, draws, spec.conf_level)
    notices += [
        notice
        for notice in itertools.chain(*(x.notices for x in problems[1:]))
        if notice not in problem.notices
    ]
    for number, part in enumerate(parts[1:], 2):
        assert part.posterior
        own = (*part.posterior.notices, *part.notices, *(part.plan.notices if part.plan else ()))
        notices += [replace(x, message=f"In model {number}: {x.message}") for x in own]
    return replace(
        parts[0], table=table, mean_draws=means, analyses=analyses, syntheses=None, predictor=None,
        analysed_means=mixed([x.analysed_means for x in parts]), models=tuple(models),
        effect_draws=draws, notices=(*parts[0].notices, *notices),
    )  # fmt: skip
