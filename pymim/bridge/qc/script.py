"""Writes qc.R, or refuses by name what it does not cover."""

import functools
import math
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from pymim.bridge.qc.reading import numbers, reading_lines, string, symbol, unsupported, vector
from pymim.bridge.request import check_date_lists, check_r_can_hold
from pymim.bridge.script import locale_lines
from pymim.errors import opt
from pymim.estimands.effects import Effect
from pymim.estimands.estimand import AgainstPublishedArm
from pymim.estimators.base import Estimation
from pymim.estimators.registry import draw_count
from pymim.estimators.sensitivity import robustness
from pymim.estimators.weighted import WeightedEstimation
from pymim.estimators.weights import balance_terms
from pymim.models.priors import read_prior
from pymim.problem import Problem
from pymim.reading.expressions.syntax import Name, calls, deparse, is_call
from pymim.reading.expressions.values import Factor
from pymim.reading.formula import Formula
from pymim.support.randomness import Stream, derived_seed
from pymim.version import __version__

_METHODS = ("mim", "bootstrap", "delta", "maic")
_FEWEST_DRAWS, _MOST_DRAWS = 1000, 4000  # which R makes in a few minutes
_MONTE_CARLO_ERRORS = 4
_DETERMINISTIC = 1e-3  # in standard errors
# For each GLM family: R's family, and an outcome simulated from its mean `mu` in draw m.
_GLMS = {
    "binomial": ('binomial("{link}")', "rbinom(length(mu), 1, mu)"),
    "gaussian": ("gaussian", 'rnorm(length(mu), mu, draws[m, "sigma"])'),
    "poisson": ("poisson", "rpois(length(mu), mu)"),
    "negative-binomial": (
        "neg_binomial_2",
        'rnbinom(length(mu), draws[m, "reciprocal_dispersion"], mu = mu)',
    ),
    "gamma": ('Gamma("log")', 'rgamma(length(mu), draws[m, "shape"], draws[m, "shape"] / mu)'),
}
_PIECEWISE, _BY_SURVREG = ("piecewise", "exponential"), ("weibull", "lognormal", "loglogistic")
_POOLED_DF = {
    "rules": "(M - 1) * (1 + within / between)^2",
    "satterthwaite": "(M - 1) * (1 - within / between)^2",
    "normal": "Inf",
}
UNSUPPORTED_OPTIONS = (
    "by", "cluster", "target_uncertainty", "alternative", "measurement_error",
    "target_measurement_error", "unmeasured", "prior_interactions", "prior_coefficients",
    "visit", "responder", "margin", "multiplicity", "subgroups", "target_arm", "study_id",
    "target_study", "shared_modifiers", "times", "comparator_extrapolation",
)  # fmt: skip


def _is_timed(problem: Problem) -> bool:
    return is_call(problem.trial.formula.responses[0], "Surv")


def check_supported(problem: Problem) -> None:
    spec, family, is_timed = problem.spec, problem.spec.family[0], _is_timed(problem)
    has_model = spec.method != "maic"
    obstacles = {
        "an ordinal outcome": family == "ordinal",
        "competing risks": is_timed and spec.event,
        opt.method(spec.method): spec.method not in _METHODS,
        **{str(opt[name]): spec.is_set(name) for name in UNSUPPORTED_OPTIONS},
        opt.subjects: "subjects" in problem.tables,
        opt.missing_outcomes(spec.missing_outcomes): spec.missing_outcomes != "omit",
        f"{opt.strata} with Surv()": is_timed and spec.strata,
        "cbind() as the outcome": calls(spec.formula, "cbind"),
        "several scales at once": len(spec.scale) > 1,
        "s()": problem.trial.formula.smooths,
        opt.missing("impute"): spec.missing == "impute",
        opt.pooling("simulation"): spec.method == "mim" and spec.pooling == "simulation",
        opt.arm_models("separate"): spec.arm_models == "separate",
        f"the {family} family": has_model and family not in (*_GLMS, *_PIECEWISE, *_BY_SURVREG),
        f"a {family} baseline for each arm": spec.arm_models == "baselines"
        and family in _BY_SURVREG,
        f"{opt.target_summary}, except with {opt.method('maic')}": has_model
        and "target_summary" in problem.tables,
        f"{opt.unanchored} with Surv()": is_timed and spec.unanchored,
        f"{opt.variance('robust')} in a model of Surv()": is_timed
        and has_model
        and spec.variance == "robust"
        and spec.method != "bootstrap",
        "priors of your own with Surv() or a robust variance": spec.has_own_priors
        and (is_timed or spec.variance == "robust"),
    }
    if obstacle := next(filter(obstacles.get, obstacles), None):
        raise unsupported(obstacle)
    check_r_can_hold(problem)
    check_date_lists(problem)
    list(reading_lines(problem, {}, Path()))  # which refuses files that R cannot read


def _terms(formula: Formula, with_offsets: bool) -> str:
    """As they were written, unless that names a column which no term uses."""
    is_whole = {at for term in formula.terms for at in term} == set(range(len(formula.variables)))
    if is_whole and (with_offsets or not formula.offsets):
        return deparse(formula.right_side)
    parts = [":".join(deparse(formula.variables[at]) for at in term) for term in formula.terms]
    parts += [f"offset({deparse(x)})" for x in formula.offsets if with_offsets]
    return " + ".join(["1" if formula.intercept else "0", *parts]).removeprefix("1 + ")


def _outcome_columns(problem: Problem) -> dict[str, str]:
    """By name, the expression for each column of the outcome."""
    trial, (outcome,) = problem.trial, problem.trial.outcomes
    written = deparse(node := trial.formula.responses[0])
    if _is_timed(problem):
        return {".time": f'{written}[, "time"]', ".event": f'{written}[, "status"]'}
    column = trial.columns[node.name] if isinstance(node, Name) else None
    if isinstance(column, np.ndarray) and np.array_equal(column[trial.fitted], outcome.y):
        return {written: written}
    if outcome.event:
        return {".y": f"as.numeric(as.character({written}) == {string(outcome.event)})"}
    return {".y": f"as.numeric({written})"}


def _arm_value(problem: Problem) -> str:
    """The arm that is called `arm`, as the treatment's column holds it."""
    values, column = problem.trial.arm_values, f"trial${symbol(problem.spec.treatment)}"
    if not isinstance(values, Factor):
        return "arm"
    return f"{column}[match(arm, {column})]" if values.ordered else "factor(arm, arms)"


def _stan_options(problem: Problem) -> str:
    spec, regression = problem.spec, problem.first_stage.regressions[0]
    priors = {name: getattr(spec, name) for name in ("prior", "prior_intercept", "prior_aux")}
    options = [f"{name} = {read_prior(text)}" for name, text in priors.items() if text]
    slopes = regression.width - regression.encoding.formula.intercept
    if (regression.has_qr_priors or _is_timed(problem)) and slopes > 1:
        options.append("QR = TRUE")
    return "".join(f"{option}, " for option in options)


def _published(problem: Problem) -> tuple[str, str] | None:
    """What is subtracted from our effect, and its standard error."""
    spec, estimand = problem.spec, problem.estimand
    if problem.comparison is None:
        return None
    if isinstance(estimand, AgainstPublishedArm):
        mean, error = (
            numbers(x) for x in (estimand.published.values, estimand.published.covariance[0] ** 0.5)
        )
        return f"scale$linkfun({mean})", f"{error} / scale$mu.eta(scale$linkfun({mean}))"
    comparator = problem.comparison.comparator
    estimate, error = (numbers([x or 0]) for x in (comparator.estimate, comparator.std_error))
    on_scale = "log({})" if spec.comparator_ratio else "{}"
    if spec.comparator_ratio:
        estimate = on_scale.format(numbers([spec.comparator_ratio]))
    if spec.comparator_interval:
        error = f"diff({on_scale.format(numbers(spec.comparator_interval))}) / (2 * qnorm(0.975))"
    return estimate, error


def _allowed(effect: Effect, ratio: float) -> dict[str, float]:
    """`ratio` is pymim's number of draws over R's."""
    errors = {
        "estimate": effect.mcse,
        "std_error": effect.variance_mcse / (2 * effect.std_error),
        "conf_low": effect.conf_low_mcse,
        "conf_high": effect.conf_high_mcse,
    }
    multiple = _MONTE_CARLO_ERRORS * math.sqrt(1 + ratio)
    return {x: multiple * error + _DETERMINISTIC * effect.std_error for x, error in errors.items()}


def _results(result: Estimation, draws: int) -> dict[str, Any]:
    problem, effects = result.problem, result.headline.effects
    figures = ("estimate", "std_error", "conf_low", "conf_high", "p_value")
    ours = [f"{x} = {numbers((getattr(effect, x) for effect in effects), 7)}" for x in figures]
    if (null := problem.spec.null) is not None:
        tests = (row.p_value or 0 for row in robustness(result.headline, problem))
        ours.append(f"p_against_null = {numbers(tests, 7)}")
    allowed = [_allowed(effect, draw_count(problem.spec) / max(draws, 1)) for effect in effects]
    scale = problem.estimand.measures[0].scale
    return {
        "pymim": ", ".join([f"n = {len(problem.trial.fitted)}", *ours]),
        "allowed": ", ".join(
            f"{x} = {numbers((row[x] for row in allowed), 2)}" for x in allowed[0]
        ),
        "contrasts": vector(string(effect.contrast) for effect in effects),
        "null": None if null is None else numbers([null]),
        "effect_count": len(effects),
        "title": string(f"The marginal {scale.words}:"),
        "is_ratio": scale.is_ratio,
    }


def _setup(problem: Problem, draws: int) -> list[str]:
    balance = (problem.spec.balance or "0").lstrip("~ ")
    text = f"{deparse(problem.trial.formula.right_side)} + {balance}"
    lines = ["library(survival)"] if _is_timed(problem) or calls(text, "strata") else []
    lines += ["library(splines)"] if calls(text, "ns") or calls(text, "bs") else []
    if problem.spec.method == "mim" and problem.spec.family[0] not in _BY_SURVREG:
        lines.append("suppressMessages(library(rstanarm))")
    return lines + ([f"set.seed({derived_seed(problem.spec.seed, Stream.R)})"] if draws else [])


def _model(problem: Problem, outcome: dict[str, str]) -> dict[str, Any]:
    spec, trial, target = problem.spec, problem.trial, problem.target
    family, formula = spec.family[0], trial.formula
    r_family, simulated = _GLMS.get(family, ("", ""))
    variances = {"binomial": "means * (1 - means)"} | (
        {} if spec.synthesis_size else {"poisson": "means"}
    )
    has_offset = formula.offsets and (target.has_offset or spec.method == "maic")
    resampled = "effect_at(parameters(fit_to(terms(fit), rows[picked, ])))"
    if _is_timed(problem):
        resampled = "effect_at(parameters(fit_to(rows[picked, ])))"
    baselines = [
        regression.family.in_arm(arm)
        for regression in problem.first_stage.regressions
        for arm in regression.arms
    ]
    knots = [getattr(baseline, "knots", ()) for baseline in baselines]
    return {
        "outcome": next(iter(outcome)),
        "terms": _terms(formula, with_offsets=True),
        "covariate_terms": _terms(formula, with_offsets=False),
        "offset": " + ".join(map(deparse, formula.offsets)) if has_offset else None,
        "treatment": spec.treatment and symbol(spec.treatment),
        "arm_value": _arm_value(problem),
        "weights": spec.target_weights and f"target${symbol(spec.target_weights)}",
        "strata": vector(map(string, spec.strata)) if spec.strata else None,
        "family": family,
        "r_family": r_family.format(link=spec.link[0]),
        "simulated": simulated,
        "outcome_variance": variances.get(family, "apply(y, 2, var)"),
        "has_free_scale": trial.outcomes[0].family.has_free_scale,
        "stan_options": _stan_options(problem),
        "resampled": "analyse(rows[picked, ])$estimate" if spec.method == "maic" else resampled,
        "is_piecewise": family in _PIECEWISE,
        "has_arm_baselines": spec.arm_models == "baselines",
        "knots": [numbers(own) if len(own) else "numeric()" for own in knots],
        "horizon": repr(spec.horizon).removesuffix(".0"),
    }


def _weighting(result: Estimation) -> dict[str, Any]:
    if not isinstance(result, WeightedEstimation):
        return {}
    problem, balancing, goals = result.problem, result.weighting.balancing, None
    if "target_summary" in problem.tables:
        pairs = zip(balancing.names, balancing.goals, strict=True)
        goals = ", ".join(f"{string(name)} = {goal:.12g}" for name, goal in pairs)
    return {
        "balance": _terms(balance_terms(problem), with_offsets=False),
        "goals": goals,
        "ess": f"{result.weighting.ess:.7g}",
    }


@functools.cache
def _template() -> jinja2.Template:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, trim_blocks=True, keep_trailing_newline=True)
    return environment.get_template("script.jinja")


def qc_script(result: Estimation, folder: Path) -> str:
    """It finds the source files from `folder`, in which it is to be run."""
    problem = result.resolved_problem
    check_supported(problem)
    if result.resolved.get("sampler") == "given":
        raise unsupported(f"{opt.draws}, since it fits the model itself", "Leave out the draws")
    spec, outcome, estimand = problem.spec, _outcome_columns(problem), problem.estimand
    draws = draw_count(spec) and min(max(draw_count(spec), _FEWEST_DRAWS), _MOST_DRAWS)
    options = ("method", "variance", "conf_level", "ties", "balance_arms")
    parts = {name: getattr(spec, name) for name in options} | {
        "header": f"# Written by pymim {__version__}. It holds no patient data.",
        "reading": list(reading_lines(problem, outcome, folder)),
        "draws": draws,
        "size": spec.synthesis_size and numbers([spec.synthesis_size]),
        "scale": spec.scale[0],
        "scale_link": estimand.measures[0].scale.link.name,
        "pooled_df": _POOLED_DF.get(spec.pooling),
        "is_timed": _is_timed(problem),
        "is_bootstrap": "bootstrap" in (spec.method, spec.variance),
        "is_unanchored": spec.unanchored,
        "active": -1 if len(problem.trial.arms) > 1 else 1,
        "published": _published(problem),
    }
    parts |= _model(problem, outcome) | _weighting(result) | _results(result, draws)
    setup = _setup(problem, draws)
    if not _template().render(parts, setup=setup).isascii():
        setup += locale_lines(is_needed=True)
    return _template().render(parts, setup=setup)
