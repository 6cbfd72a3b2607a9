"""Every check of a comparison with R, stage by stage.

In an exact check, R draws the random numbers and Python repeats R's step on them. In a Monte Carlo
check, two independent runs must differ only by simulation error.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from pymim.bridge.checks import Check, Pair, exact, identical
from pymim.bridge.engine import Answer, r_analyses
from pymim.bridge.posterior_checks import posterior_checks, posterior_pairs
from pymim.bridge.request import published_effect
from pymim.errors import EstimationError
from pymim.estimands.arms import ArmDraws, ArmFit
from pymim.estimands.effects import Effects, summarize_draws
from pymim.estimators.base import Estimation
from pymim.estimators.bayesian import BayesianEstimation, MimEstimation
from pymim.estimators.bootstrap import fitted_parameters, resample
from pymim.estimators.checks.fit import which_effect
from pymim.estimators.registry import estimator_of
from pymim.estimators.weighted import WeightedEstimation
from pymim.models.fitted import design_in_target
from pymim.models.prior_scaling import largest_inflation
from pymim.populations.measurement_error import error_option
from pymim.populations.missing import filled
from pymim.problem import Problem
from pymim.reading.expressions.values import take_rows
from pymim.stages.analyze import Analyses, analyze
from pymim.stages.internals.tiles import Predictor
from pymim.stages.pool import Variates, pool
from pymim.stages.synthesize import synthesize
from pymim.support.arrays import Array

STAGES = (
    "Data", "Imputation", "Model", "Posterior", "Synthesis", "Analysis", "Pooling",
    "Weights", "Maximum likelihood", "Result", "Report",
)  # fmt: skip
_RUNS_OFF = 6.0  # the range of a linear predictor under separation, by any link, is at least this
_FIGURES = ("estimate", "variance", "conf_low", "conf_high")
_EFFECT_FIGURES = {
    "estimate": ("estimate", "mcse"),
    "variance": ("variance", "variance_mcse"),
    "lower bound": ("conf_low", "conf_low_mcse"),
    "upper bound": ("conf_high", "conf_high_mcse"),
}


@dataclass(frozen=True)
class Gathered:
    checks: list[Check] = field(default_factory=list)
    pairs: list[Pair] = field(default_factory=list)  # judged together, once all are known
    unchecked: list[str] = field(default_factory=list)

    def add(self, stage: str, found: Iterable[Check | Pair]) -> None:
        for item in found:
            if isinstance(item, Pair):
                self.pairs.append(item)
            else:
                self.checks.append(replace(item, stage=stage))


def check_stages(python: Estimation, r: Estimation, answer: Answer) -> Gathered:
    problem, evidence, found = python.resolved_problem, answer["evidence"], Gathered()
    spread = np.array([effect.std_error for effect in r.reported.effects])
    found.add("Model", design_checks(problem, evidence["designs"]))
    if isinstance(python, BayesianEstimation) and isinstance(r, BayesianEstimation):
        found.add("Model", _prior_checks(problem, evidence["priors"]))
        found.add("Posterior", posterior_checks(python, r, evidence))
        _add_later_stages(found, problem, r, answer, spread)
    if isinstance(python, WeightedEstimation) and isinstance(r, WeightedEstimation):
        found.add("Weights", _weighting_checks(python, r, spread))
    if estimator_of(problem.spec).has_outcome_model:
        _add_likelihood(found, python, evidence, spread)
    if indirect := r.with_indirect().indirect:
        rule = "arithmetic" if published_effect(problem) is not None else _rule(problem)
        found.add(
            "Result", [table_check("indirect comparison", indirect, answer["indirect"], rule)]
        )
    if isinstance(python.arms, ArmFit) and isinstance(r.arms, ArmFit):
        name, rule = "estimate, variance and interval", _rule(problem)
        found.add("Result", [table_check(name, python.effects, answer["effects"], rule)])
        found.add("Result", [covariance_check(problem, python.arms.covariance, r.arms.covariance)])
    else:
        found.add("Result", result_pairs(python, r))
    return found


def _rule(problem: Problem) -> str:
    return problem.trial.endpoint.r_counterpart().tolerance


def design_checks(problem: Problem, designs: list[Answer]) -> Iterator[Check]:
    for regression, theirs in zip(problem.first_stage.regressions, designs, strict=True):
        suffix = f" ({regression.label})" if regression.label else ""
        names = ", ".join(regression.encoding.names)
        yield identical(f"design columns{suffix}", names, ", ".join(theirs["names"]))
        rows = np.arange(len(theirs["target"]) // len(regression.arms))
        columns = take_rows(filled(problem.target.columns), rows)
        design = partial(design_in_target, problem.trial, regression, problem.target, columns, rows)
        target = np.concatenate([design(arm)[0] for arm in regression.arms])
        sizes = np.abs(theirs["index"]).max(axis=0)
        yield exact(f"design matrix{suffix}", regression.design, theirs["index"], floor=sizes)
        yield exact(f"target design matrix{suffix}", target, theirs["target"], floor=sizes)


def _prior_checks(problem: Problem, theirs: list[Answer]) -> Iterator[Check]:
    priors = [p for r in problem.first_stage.regressions for p in (*r.priors, *r.aux_priors)]
    scales, locations = (
        np.concatenate([part[name] for part in theirs]) for name in ("scale", "location")
    )
    yield exact("prior scales", [p.scale for p in priors], scales)
    yield exact("prior locations", [p.location for p in priors], locations, floor=scales)
    ours = list(map(largest_inflation, problem.first_stage.regressions))
    yield exact("variance inflation", ours, [part["inflation"][0] for part in theirs], "iterative")


def table_check(
    name: str, ours: Effects, theirs: dict[str, Array], rule: str = "arithmetic"
) -> Check:
    python = [[getattr(effect, figure) for effect in ours.effects] for figure in _FIGURES]
    floor = np.outer([1, 0, 1, 1], np.sqrt(theirs["variance"]))
    return exact(name, python, [theirs[figure] for figure in _FIGURES], rule, floor)


def _values_check(name: str, problem: Problem, ours: Array, theirs: Array) -> Check:
    """A row for each draw. Python may keep only the first draws of a curve."""
    theirs = theirs[: len(ours)]
    return exact(name, ours.reshape(len(ours), -1), theirs, _rule(problem), np.abs(theirs).max())


def _integration_checks(effects: Array, evidence: Answer, spread: Array) -> Iterator[Check]:
    """Where an effect is an integral. `effects` are those under the first set of parameters."""
    if (theirs := evidence.get("integrated")) is not None:
        count, name = len(theirs), "effects by adaptive quadrature"
        yield exact(name, effects[:count], theirs, "integration", spread[:count])


def _paired(name: str, ours: Array, theirs: Array, stage: str, least: float = 0.0) -> Pair:
    error = max((ours - theirs).std(ddof=1) / np.sqrt(len(ours)), least)
    return Pair(name, float(ours.mean()), float(theirs.mean()), float(error), stage)


def _add_later_stages(
    found: Gathered, problem: Problem, r: BayesianEstimation, answer: Answer, spread: Array
) -> None:
    """Python runs them on the draws that R used."""
    evidence, spec, endpoint = answer["evidence"], problem.spec, problem.trial.endpoint
    fixed, theirs = problem.with_settings(target_uncertainty=False), evidence["effect_draws"]

    same = ArmDraws.of(fixed.estimand, endpoint.standardize(Predictor(r.model, fixed)))
    ours = same.effect_draws
    marginal = exact("marginalization of the same draws", ours, theirs, _rule(problem), spread)
    values = _values_check(
        "arms' values in the same draws", problem, same.values, evidence["expected"]
    )
    found.add("Synthesis", [marginal, values, *_integration_checks(ours[0], evidence, spread)])
    if spec.target_uncertainty:
        name = "target's sampling variance, relative to the posterior's"
        moved = ArmDraws.of(problem.estimand, endpoint.standardize(Predictor(r.model, problem)))
        sides = (moved.effect_draws, r.arms.effect_draws)
        first, second = ((((x - theirs) / theirs.std(axis=0)) ** 2).mean(axis=1) for x in sides)
        found.pairs.append(_paired(name, first, second, "Synthesis", least=1e-9))
    if not isinstance(r, MimEstimation):
        table = summarize_draws(problem.estimand, answer["draws"], spec.conf_level, "linear")
        found.add("Pooling", [table_check("summary of the same draws", table, answer["effects"])])
        return
    analyses, arms = analyze(syntheses := synthesize(r.model, fixed))
    found.add(
        "Synthesis", endpoint.r_counterpart().synthesis_checks(syntheses, analyses, arms, evidence)
    )
    if not spec.target_uncertainty:
        first, second = (
            (x.variances / np.diag(r.analyses.within)).mean(axis=1) for x in (analyses, r.analyses)
        )
        name = "v-bar on the same draws, relative to R's"
        found.pairs.append(_paired(name, first, second, "Analysis", least=1e-6))
    found.add("Analysis", _second_stage_checks(problem, evidence["mim"], spread))
    found.add("Pooling", _pooling_checks(problem, r.analyses, evidence["mim"]))


def _second_stage_checks(problem: Problem, theirs: Answer, spread: Array) -> Iterator[Check]:
    ours = problem.trial.endpoint.r_counterpart().second_stage(problem, theirs["outcomes"])
    analyses = r_analyses(problem, theirs["analyses"])
    yield exact("second-stage estimates", ours.estimates, analyses.estimates, "iterative", spread)
    python, r = (np.append(side.variances, side.within) for side in (ours, analyses))
    spreads = np.sqrt(np.diag(analyses.within))
    floor = np.append(np.zeros(analyses.variances.size), np.outer(spreads, spreads))
    yield exact("second-stage variances", python, r, "iterative", floor)


def _pooling_checks(problem: Problem, analyses: Analyses, theirs: Answer) -> Iterator[Check]:
    analyses, spec = replace(analyses, cluster_df=problem.trial.cluster_df), problem.spec
    for method, table in theirs["pooled"].items():
        try:
            ours = pool(analyses, method, spec.conf_level, 0, Variates(**theirs["variates"]))
        except EstimationError as error:
            if method == spec.pooling:
                yield identical(f"pooling: {method}", str(error), "a pooled result")
        else:
            yield table_check(f"pooling: {method}", ours, table)


def _bootstrap_checks(problem: Problem, theirs: Answer, spread: Array) -> Iterator[Check]:
    estimand, rule = problem.estimand, _rule(problem)
    ours, coefficients, sizes = resample(problem, theirs["indices"].astype(int) - 1), [], []
    for r in problem.first_stage.regressions:
        coefficients += [*fitted_parameters(r, r.maximum.point[None, : r.width])[0, : r.width]]
        # A coefficient near zero is judged by its share of the linear predictor.
        sizes += [*np.abs(r.basis).max(axis=1) * r.family.prior_units(r.y)[1]]
        sizes += [1.0] * r.family.baseline_size
    yield exact("maximum-likelihood fit", coefficients, theirs["coefficients"], rule, sizes)
    yield exact("plug-in estimate", estimand.effects(ours.plug_in), theirs["plug_in"], rule, spread)
    # A separated resample has no finite fit, so where each side stops is arbitrary.
    succeeded, finite = theirs["succeeded"] > 0, ~ours.separated
    failed = (str(np.flatnonzero(~mask & finite).tolist()) for mask in (ours.succeeded, succeeded))
    yield identical("failed resamples", *failed)
    if (both := ours.succeeded & succeeded & finite).any():
        draws = estimand.effects(ours.values)[both[ours.succeeded]]
        name = "bootstrap on the same resamples"
        yield exact(name, draws, theirs["draws"][both[succeeded]], rule, spread)
        values = ours.values[both[ours.succeeded]], theirs["means"][both[succeeded]]
        yield _values_check("arms' values in the same resamples", problem, *values)
    table = summarize_draws(estimand, theirs["draws"], problem.spec.conf_level, "weibull")
    yield table_check("bootstrap interval", table, theirs["effects"])


def _likelihood_checks(problem: Problem, theirs: Answer | None, spread: Array) -> list[Check]:
    """Empty where no finite fit exists. Python may refuse only what R's own fit shows to be so."""
    try:
        return list(_bootstrap_checks(problem, theirs, spread)) if theirs else []
    except EstimationError as error:
        assert theirs
        regressions = problem.first_stage.regressions
        # R's coefficients are followed by any baseline's.
        designs = (np.pad(r.design, [(0, 0), (0, r.family.baseline_size)]) for r in regressions)
        runs_off = np.ptp(block_diag(*designs) @ theirs["coefficients"]) > _RUNS_OFF
        is_infinite = not np.isfinite(theirs["plug_in"]).all()
        if is_infinite or (runs_off and not regressions[0].family.is_signed):
            return []
        return [identical("maximum-likelihood fit", str(error), "a finite fit")]


def _add_likelihood(found: Gathered, python: Estimation, evidence: Answer, spread: Array) -> None:
    problem = python.resolved_problem.with_settings(target_uncertainty=False)
    if problem.trial.incomplete or problem.target.counts.imputed or error_option(problem.spec):
        found.unchecked.append("The maximum-likelihood fit and its bootstrap, which do not impute.")
        return
    is_limit = any(regression.accepts_limit for regression in problem.first_stage.regressions)
    checks = [] if is_limit else _likelihood_checks(problem, evidence["bootstrap"], spread)
    if not isinstance(python, BayesianEstimation) and not python.imputations:
        plug_in = np.array([effect.plug_in for effect in python.effects.effects])
        checks += _integration_checks(plug_in, evidence, spread)
    found.add("Maximum likelihood", checks)
    if is_limit or not checks:
        found.unchecked.append(
            "The maximum-likelihood fit and its bootstrap, which have no finite solution for these "
            "data."
        )


def covariance_check(problem: Problem, ours: Array, theirs: Array) -> Check:
    spreads, counterpart = np.sqrt(np.abs(np.diag(theirs))), problem.trial.endpoint.r_counterpart()
    spreads = np.maximum(spreads, counterpart.variance_floor * spreads.max())
    floor = np.outer(spreads, spreads)
    return exact("covariance of the arms' means", ours, theirs, counterpart.tolerance, floor)


def _weighting_checks(
    python: WeightedEstimation, r: WeightedEstimation, spread: Array
) -> Iterator[Check]:
    rule, weights = _rule(python.problem), r.weighting.weights
    yield exact("weights", python.weighting.weights, weights, "iterative", weights.mean())
    ours, theirs = ([effect.plug_in for effect in side.effects.effects] for side in (python, r))
    yield exact("weighted estimate", ours, theirs, rule, spread)
    if python.indirect and r.indirect:
        added, added_by_r = (
            [a.variance - b.variance for a, b in zip(whole.effects, own.effects, strict=True)]
            for whole, own in ((python.indirect, python.effects), (r.indirect, r.effects))
        )
        yield exact("variance from the publication", added, added_by_r, rule)


def result_pairs(python: Estimation, r: Estimation) -> list[Pair]:
    pairs: list[Pair] = []
    posteriors = [side.posterior for side in (python, r) if isinstance(side, BayesianEstimation)]
    if len(posteriors) == 2 and posteriors[0] is not posteriors[1]:
        pairs += posterior_pairs(
            python.problem.first_stage.parameter_names, *(x.chains for x in posteriors)
        )
    effects = python.reported.effects
    for at, (ours, theirs) in enumerate(zip(effects, r.reported.effects, strict=True)):
        which = which_effect(python.problem.estimand, at).removeprefix(" for ")
        for name, (figure, error) in _EFFECT_FIGURES.items():
            if figure == "variance" and isinstance(python, MimEstimation):
                name = f"pooled {name}"
            values = getattr(ours, figure), getattr(theirs, figure)
            std_error = math.hypot(getattr(ours, error), getattr(theirs, error))
            pairs.append(
                Pair(f"{name}: {which}" if effects[1:] else name, *values, std_error, "Result")
            )
    return pairs
