"""A problem as plain data for R: the raw columns, the formula's tree, and the settings."""

import hashlib
from typing import Any

import numpy as np

from pymim import limits
from pymim.data.index.follow_up import read_knots
from pymim.errors import InputError
from pymim.estimators.methods import estimator_of
from pymim.models.priors import read_prior
from pymim.populations.measurement_error import error_flag
from pymim.problem import Problem
from pymim.reading.expressions.syntax import Call, Name, Node, call, deparse, is_call, walk
from pymim.reading.expressions.values import (
    Column,
    Columns,
    Dates,
    Factor,
    Logical,
    is_missing,
    raw,
    take_rows,
)
from pymim.reading.formula import substitute
from pymim.support.arrays import Array
from pymim.support.randomness import Stream, derived_seed


def beyond_rstanarm(problem: Problem) -> str | None:
    """What in this problem the R engine cannot do, if anything."""
    if problem.trial.formula.smooths:
        return "a penalized smooth, s(), which stan_glm cannot fit"
    if len(problem.trial.outcomes) > 1:
        return "a joint model of several outcomes, which stan_glm cannot fit"
    if flag := error_flag(problem.spec):
        return f"latent covariates ({flag}), which stan_glm cannot model"
    if problem.trial.incomplete or problem.target.accounting["imputed"]:
        return "imputed covariates, which stan_glm cannot model"
    for regression in problem.first_stage.regressions:
        kinds = {p.distribution for p in regression.priors[regression.encoding.formula.intercept :]}
        if (timed := problem.trial.survival_family) and estimator_of(problem.spec).has_posterior:
            if not timed.stan_glm_fits:
                return f"a Bayesian {timed.words} model, which stan_glm cannot fit"
            kinds.add(regression.priors[0].distribution)  # which is a coefficient there
        if "laplace" in kinds and len(kinds) > 1:
            return "laplace priors mixed with others, which stan_glm cannot combine"
    return None


def _column(column: Column) -> dict[str, Any]:
    if isinstance(column, Factor):
        return {
            "kind": "factor",
            "values": column.codes + 1,
            "levels": column.levels,
            "ordered": bool(column.ordered),
        }
    if isinstance(column, Dates):
        return {"kind": "time" if column.timed else "date", "values": column.values}
    return {"kind": "logical" if isinstance(column, Logical) else "numeric", "values": raw(column)}


def _token(node: Node) -> dict[str, Any]:
    if isinstance(node, Call):
        return {"kind": "call", "value": node.function, "keywords": node.keywords}
    if isinstance(node, Name):
        return {"kind": "name", "value": node.name}
    return {"kind": "constant", "value": node.value}


def _prior(text: str) -> dict[str, Any]:
    return {name: value for name, value in vars(read_prior(text)).items() if value is not None}


def _check_date_lists(problem: Problem) -> None:
    """R's %in% matches a date only with a date, and a column of dates with gaps goes as labels."""
    parts = (part for node in problem.trial.formula.variables for part in walk(node))
    for part in parts:
        if not (isinstance(part, Call) and part.function == "%in%"):
            continue
        tested, listed = part.arguments
        lists_dates = any(is_call(each, "as.Date") for each in walk(listed))
        for columns in (problem.trial.columns, problem.target.columns):
            column = columns.get(tested.name) if isinstance(tested, Name) else None
            if isinstance(column, Factor if lists_dates else Dates):
                raise InputError(
                    f"The R engine is not built for {deparse(part)} on these dates. Write it with "
                    "== and |, or use the Python engine."
                )


def formula_tree(problem: Problem, outcome: int = 0) -> Node:
    _check_date_lists(problem)
    formula = problem.trial.formula
    used = {variable for term in formula.terms for variable in term}
    # R still looks for a variable whose terms were all removed, as in `. - id`.
    unused = {node for at, node in enumerate(formula.variables) if at not in used}
    return call(
        "~",
        formula.responses[outcome],
        substitute(formula.right_side, dict.fromkeys(unused, Name(".unused"))),
    )


def tables_for_r(problem: Problem) -> dict[str, Columns]:
    return {
        "index": take_rows(problem.trial.columns, problem.trial.fitted),
        "target": problem.target.columns,
    }


def checksum(columns: Columns) -> str:
    """The same bytes as `checksum` in jobs.R. MD5 is the one hash that base R has."""
    digest = hashlib.md5(usedforsecurity=False)
    for column in columns.values():
        if isinstance(column, Factor):
            digest.update("\n".join(column.levels).encode())
        digest.update(
            np.where(is_missing(column), np.inf, _column(column)["values"]).astype("<f8").tobytes()
        )
    return digest.hexdigest()


def _own_target(problem: Problem) -> dict[str, Any] | None:
    """Ties the target's rows to the trial's, where their sampling errors are not independent."""
    trial, own_rows = problem.trial, problem.target.trial_rows
    if own_rows is None or not (
        problem.spec.target_uncertainty and problem.spec.variance == "robust"
    ):
        return None
    units = trial.clusters.codes if trial.clusters else np.arange(len(trial.table))
    return {"index": units[trial.fitted], "target": units[own_rows]}


def _known(problem: Problem) -> dict[str, Any] | None:
    if (known := problem.target.known_arm) is None:
        return None
    if known.patients is None:
        return {"mean": known.mean, "covariance": known.covariance.ravel()}
    return {"time": known.patients[:, 0], "event": known.patients[:, 1]}


def balance_tree(problem: Problem) -> Node | None:
    balance = problem.trial.balance
    return call("~", Name(".outcome"), balance.right_side) if balance else None


def published_effect(problem: Problem) -> Array | None:
    """The estimate and its standard error, in an anchored comparison."""
    own = problem.comparator
    return np.array([own.estimate, own.std_error]) if own and own.anchor else None


def r_settings(problem: Problem, position: int = 0) -> dict[str, Any]:
    """The arguments of `specify_analysis`, other than the formula and the data, for the outcome
    at this position."""
    spec, target, outcome = problem.spec, problem.target, problem.trial.outcomes[position]
    trial, groups = problem.trial, np.empty(len(target))
    for number, group in enumerate(target.groups):
        groups[group.rows] = number + 1
    texts = {
        "prior": spec.prior,
        "intercept": spec.prior_intercept,
        "aux": spec.prior_aux,
        "interactions": spec.prior_interactions,
    }
    priors = {name: _prior(text) for name, text in texts.items() if text}
    if spec.prior_coefficients:
        priors["coefficients"] = {name: _prior(text) for name, text in spec.prior_coefficients}
    settings = {
        "treatment": trial.treatment,
        "event": outcome.event,
        "family": outcome.family.r_family,
        "link": outcome.family.link,
        "scale": tuple(scale.name for scale in outcome.scales),
        "horizon": spec.horizon,
        "knots": np.array(knots) if (knots := read_knots(spec.knots)) else None,
        "M": spec.syntheses,
        "resamples": spec.resamples,
        "synthesis": spec.synthesis if estimator_of(spec).has_syntheses else None,
        "size": spec.synthesis_size,
        "pooling": spec.pooling,
        "conf_level": spec.conf_level,
        "priors": priors or None,
        "prior_scaling": "qr" if problem.first_stage.prior_scaling == "qr" else None,
        "separate": spec.arm_models == "separate",
        "baselines": spec.arm_models == "baselines" or None,
        "knot_placement": spec.knot_placement if spec.is_set("knot_placement") else None,
        "ties": spec.ties if spec.is_set("ties") else None,
        "balance_arms": spec.balance_arms or None,
        "weights": target.weights,
        "groups": groups if spec.by else None,
        "concentration": target.people_per_row if spec.target_uncertainty else None,
        "variance": None if spec.variance == "model" else spec.variance,
        "cluster": trial.clusters.codes[trial.fitted] if trial.clusters else None,
        "strata": trial.strata,
        "own_target": _own_target(problem),
        "known": _known(problem),
        "exact_weights": target.exact_weights if "balance" in estimator_of(spec).options else None,
        "per_unit_exposure": None if target.has_offset else True,
        "seed": derived_seed(spec.seed, Stream.R),
    }
    return {name: value for name, value in settings.items() if value is not None}


def check_r_can_run(problem: Problem) -> None:
    if problem.alternatives:
        raise InputError("R alone cannot average models. Remove --alternative, or use `compare`.")
    if obstacle := beyond_rstanarm(problem):
        raise InputError(f"The R engine cannot run {obstacle}. Use --engine python.")
    check_r_can_hold(problem)


def check_r_can_hold(problem: Problem) -> None:
    spec, arms, estimator = problem.spec, len(problem.trial.arms), estimator_of(problem.spec)
    absent = [o.family.name for o in problem.trial.outcomes if o.family.r_family is None]
    if absent or estimator.r_function is None:
        what = f"the {absent[0]} family" if absent else estimator.title
        raise InputError(f"R has no counterpart of {what}. Run it with --engine python alone.")
    predictions = max(spec.syntheses, 1000) * len(problem.target) * arms
    drawn = spec.syntheses * (spec.synthesis_size or 0) * arms * len(problem.target.groups)
    if estimator.has_posterior and max(predictions, drawn / 10) > limits.R_PREDICTIONS:
        raise InputError(
            f"R would have to hold {max(predictions, drawn):,} predictions, which is too many. Use "
            f"fewer target rows, a smaller --synthesis-size, --method bayes or --engine python."
        )


def r_table(columns: Columns, rows: int) -> dict[str, Any]:
    return {"rows": rows, "columns": {name: _column(c) for name, c in columns.items()}}


def r_request(problem: Problem, outcome: int = 0) -> dict[str, Any]:
    sizes = {"index": len(problem.trial.fitted), "target": len(problem.target)}
    tables = {
        role: r_table(columns, sizes[role]) for role, columns in tables_for_r(problem).items()
    }
    balance = balance_tree(problem)
    return tables | {
        "formula": [_token(node) for node in walk(formula_tree(problem, outcome))],
        "arms": _column(problem.trial.arm_values),
        "method": estimator_of(problem.spec).r_function,
        "settings": r_settings(problem, outcome),
        "published": published_effect(problem),
        "balance": [_token(node) for node in walk(balance)] if balance else None,
    }
