"""Exact checks. R draws the randomness, and Python repeats each of R's steps on it."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag

from pymim.bridge.r_engine import Answer, r_analyses
from pymim.crosscheck import timed_checks
from pymim.crosscheck.checks import Check, exact, identical
from pymim.errors import EstimationError
from pymim.estimators.bootstrap import resample
from pymim.models.regression import largest_inflation
from pymim.populations.missing import filled
from pymim.problem import Problem
from pymim.reading.expressions.values import take_rows
from pymim.results.findings import Findings
from pymim.stages.analysis import Analyses, saturated_analyses
from pymim.stages.contrasts import CurveContrasts, contrasts_of
from pymim.stages.effects import Effects, summarize_draws, with_cluster_df
from pymim.stages.pooling import Variates, pool_analyses
from pymim.stages.prediction import Predictor
from pymim.support.arrays import Array

_RUNS_OFF = 6.0  # the range of a linear predictor under separation, by any link, is at least this
_FIGURES = ("estimate", "variance", "conf_low", "conf_high")


def fitted_rule(problem: Problem) -> str:
    """The tolerance for what follows from a fit."""
    return "integration" if problem.trial.grid else "iterative"


def design_checks(problem: Problem, designs: list[Answer]) -> Iterator[Check]:
    predictor = Predictor(problem.first_stage, problem.target, np.empty((0, 0)))
    for regression, theirs in zip(problem.first_stage.regressions, designs, strict=True):
        suffix = f" ({regression.label})" if regression.label else ""
        yield identical(
            f"design columns{suffix}",
            ", ".join(regression.encoding.names),
            ", ".join(theirs["names"]),
        )
        rows = np.arange(len(theirs["target"]) // len(regression.arms))
        columns = take_rows(filled(problem.target.columns), rows)
        target = np.concatenate(
            [predictor.design(regression, columns, rows, arm)[0] for arm in regression.arms]
        )
        sizes = np.abs(theirs["index"]).max(axis=0)
        yield exact(f"design matrix{suffix}", regression.design, theirs["index"], floor=sizes)
        yield exact(f"target design matrix{suffix}", target, theirs["target"], floor=sizes)


def prior_checks(problem: Problem, theirs: list[Answer]) -> Iterator[Check]:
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


def _bootstrap_checks(problem: Problem, theirs: Answer, spread: Array) -> Iterator[Check]:
    contrasts, regressions = (
        contrasts_of(problem.trial, problem.target),
        problem.first_stage.regressions,
    )
    ours = resample(problem, contrasts, theirs["indices"].astype(int) - 1)
    # A coefficient near zero is judged by its share of the linear predictor.
    rule, sizes = fitted_rule(problem), []
    for r in regressions:
        sizes += [*np.abs(r.basis).max(axis=1) * r.family.prior_units(r.y)[1]]
        sizes += [1.0] * len(r.aux_priors) * r.family.is_censored
    yield exact("maximum-likelihood fit", ours.coefficients, theirs["coefficients"], rule, sizes)
    yield exact(
        "plug-in estimate", contrasts.effects(ours.plug_in), theirs["plug_in"], rule, spread
    )
    # A separated resample has no finite fit, so where each side stops is arbitrary.
    succeeded, finite = theirs["succeeded"] > 0, ~ours.separated
    yield identical(
        "failed resamples",
        *(str(np.flatnonzero(~mask & finite).tolist()) for mask in (ours.succeeded, succeeded)),
    )
    both = ours.succeeded & succeeded & finite
    if both.any():
        draws = contrasts.effects(ours.means)[both[ours.succeeded]]
        yield exact(
            "bootstrap on the same resamples",
            draws,
            theirs["draws"][both[succeeded]],
            rule,
            spread,
        )
    table = summarize_draws(contrasts.labels, theirs["draws"], problem.spec.conf_level, "weibull")
    table = with_cluster_df(table, problem.trial.cluster_df, problem.spec.conf_level)
    yield table_check("bootstrap interval", table, theirs["effects"])


def likelihood_checks(problem: Problem, theirs: Answer | None, spread: Array) -> list[Check]:
    """Empty where no finite fit exists. Python may refuse only what R's own fit shows to be so."""
    if theirs is None:
        return []
    try:
        return list(_bootstrap_checks(problem, theirs, spread))
    except EstimationError as error:
        regressions = problem.first_stage.regressions
        # R's coefficients are followed by any baseline's.
        extra = [len(r.aux_priors) * r.family.is_censored for r in regressions]
        design = block_diag(
            *(np.pad(r.design, [(0, 0), (0, k)]) for r, k in zip(regressions, extra, strict=True))
        )
        runs_off = np.ptp(design @ theirs["coefficients"]) > _RUNS_OFF
        if (runs_off and not regressions[0].family.is_signed) or not np.isfinite(
            theirs["plug_in"]
        ).all():
            return []
        return [identical("maximum-likelihood fit", str(error), "a finite fit")]


def _second_stage(problem: Problem, datasets: list[list[Array]]) -> Analyses:
    contrasts = contrasts_of(problem.trial, problem.target)
    if isinstance(contrasts, CurveContrasts):
        return timed_checks.second_stage(contrasts, datasets)
    # Each synthetic data set as (arms, rows, outcomes).
    shape = (len(problem.trial.arms), -1, len(problem.trial.outcomes))
    outcomes = [[y.reshape(shape) for y in groups] for groups in datasets]
    means = np.array([[y.mean(axis=1) for y in groups] for groups in outcomes])
    variances = np.array(
        [
            [[np.atleast_2d(np.cov(arm.T, bias=True)) for arm in y] for y in groups]
            for groups in outcomes
        ]
    )
    sizes = np.array([y.shape[1] for y in outcomes[0]])
    return saturated_analyses(contrasts, problem.spec.synthesis, sizes, means, variances)


def second_stage_checks(problem: Problem, theirs: Answer, spread: Array) -> Iterator[Check]:
    ours = _second_stage(problem, theirs["outcomes"])
    analyses = r_analyses(problem, theirs["analyses"])
    yield exact("second-stage estimates", ours.estimates, analyses.estimates, "iterative", spread)
    python, r = (np.append(side.variances, side.within) for side in (ours, analyses))
    spreads = np.sqrt(np.diag(analyses.within))
    floor = np.append(np.zeros(analyses.variances.size), np.outer(spreads, spreads))
    yield exact("second-stage variances", python, r, "iterative", floor)


def pooling_checks(problem: Problem, r: Findings, theirs: Answer) -> Iterator[Check]:
    assert r.estimation.analyses
    for method, table in theirs["pooled"].items():
        name = f"pooling: {method}"
        try:
            ours = pool_analyses(
                r.estimation.analyses,
                method,
                problem.spec.conf_level,
                0,
                Variates(**theirs["variates"]),
            )
        except EstimationError as error:
            if method == problem.spec.pooling:
                yield identical(name, str(error), "a pooled result")
        else:
            ours = with_cluster_df(ours, problem.trial.cluster_df, problem.spec.conf_level)
            yield table_check(name, ours, table)


def analytic_checks(python: Findings, r: Findings, answer: Answer) -> Iterator[Check]:
    """Neither engine draws a random number, so the whole results must agree."""
    rule = fitted_rule(python.problem)
    yield table_check(
        "estimate, variance and interval", python.estimation.table, answer["effects"], rule
    )
    theirs = np.asarray(r.estimation.plug_in_covariance)
    spreads = np.sqrt(np.abs(np.diag(theirs)))
    if python.problem.trial.grid:  # a curve has no variance at first
        spreads = np.maximum(spreads, spreads.max() / 100)
    ours, floor = python.estimation.plug_in_covariance, np.outer(spreads, spreads)
    yield exact("covariance of the arms' means", ours, theirs, rule, floor)


def weighting_checks(python: Findings, r: Findings) -> Iterator[Check]:
    ours, theirs, rule = python.estimation, r.estimation, fitted_rule(python.problem)
    assert ours.weighting
    assert theirs.weighting
    weights, errors = theirs.weighting.weights, [effect.std_error for effect in r.effects]
    yield exact("weights", ours.weighting.weights, weights, "iterative", weights.mean())
    yield exact("weighted estimate", ours.plug_in_effects, theirs.plug_in_effects, rule, errors)
    if python.indirect and r.indirect:
        added = [
            [
                a.variance - b.variance
                for a, b in zip(x.indirect.effects, x.estimation.table.effects, strict=True)
            ]
            for x in (python, r)
            if x.indirect
        ]
        yield exact("variance from the publication", added[0], added[1], rule)
