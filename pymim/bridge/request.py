"""A problem as plain data for R: the raw columns, the formula's tree, and the settings."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from pymim import limits
from pymim.errors import InputError, opt
from pymim.estimands.estimand import AgainstPublishedArm
from pymim.estimators.registry import estimator_of
from pymim.imputation.continuous import ContinuousImputations, measures_of
from pymim.models.priors import read_prior
from pymim.populations.dropout import NON_RESPONDER
from pymim.populations.measurement_error import error_option
from pymim.problem import Problem
from pymim.reading.expressions import values
from pymim.reading.expressions.syntax import (
    Call,
    Name,
    Node,
    call,
    columns_in,
    deparse,
    is_call,
    parse,
    walk,
)
from pymim.reading.formula import substitute
from pymim.stages.impute import impute
from pymim.support.arrays import Array
from pymim.support.randomness import Stream, derived_seed


def beyond_rstanarm(problem: Problem) -> str | None:
    """What in this problem the R engine cannot do, if anything."""
    if problem.trial.formula.smooths:
        return "a penalized smooth, s(), which stan_glm cannot fit"
    if len(problem.trial.outcomes) > 1:
        return "a joint model of several outcomes, which stan_glm cannot fit"
    if problem.spec.imputes_outcomes:
        return "imputed outcomes, which stan_glm cannot model"
    if option := error_option(problem.spec):
        return f"latent covariates ({option}), which stan_glm cannot model"
    if problem.trial.incomplete or problem.target.counts.imputed:
        return "imputed covariates, which stan_glm cannot model"
    if not estimator_of(problem.spec).has_posterior:
        return None
    obstacles = map(
        problem.trial.endpoint.r_counterpart().stan_glm_obstacle, problem.first_stage.regressions
    )
    return next(filter(None, obstacles), None)


def r_column(column: values.Column) -> dict[str, Any]:
    if isinstance(column, values.Factor):
        return {
            "kind": "factor",
            "values": column.codes + 1,
            "levels": column.levels,
            "ordered": bool(column.ordered),
        }
    if isinstance(column, values.Dates):
        return {"kind": "time" if column.timed else "date", "values": column.values}
    return {
        "kind": "logical" if isinstance(column, values.Logical) else "numeric",
        "values": values.raw(column),
    }


def _token(node: Node) -> dict[str, Any]:
    if isinstance(node, Call):
        return {"kind": "call", "value": node.function, "keywords": node.keywords}
    if isinstance(node, Name):
        return {"kind": "name", "value": node.name}
    return {"kind": "constant", "value": node.value}


def _prior(text: str) -> dict[str, Any]:
    return {name: value for name, value in vars(read_prior(text)).items() if value is not None}


def check_date_lists(problem: Problem) -> None:
    """R's %in% matches a date only with a date, and a column of dates with missing values goes as
    labels."""
    parts = (part for node in problem.trial.formula.variables for part in walk(node))
    for part in parts:
        if not (isinstance(part, Call) and part.function == "%in%"):
            continue
        tested, listed = part.arguments
        lists_dates = any(is_call(each, "as.Date") for each in walk(listed))
        for columns in (problem.trial.columns, problem.target.columns):
            column = columns.get(tested.name) if isinstance(tested, Name) else None
            if isinstance(column, values.Factor if lists_dates else values.Dates):
                raise InputError(
                    f"The R engine does not support {deparse(part)} on these dates. Write it with "
                    "== and |, or use the Python engine."
                )


def formula_tree(problem: Problem, outcome: int = 0) -> Node:
    check_date_lists(problem)
    formula = problem.trial.formula
    used = {variable for term in formula.terms for variable in term}
    # R still looks for a variable whose terms were all removed, as in `. - id`.
    unused = {node for at, node in enumerate(formula.variables) if at not in used}
    return call(
        "~",
        formula.responses[outcome],
        substitute(formula.right_side, dict.fromkeys(unused, Name(".unused"))),
    )


def formula_tokens(problem: Problem, outcome: int = 0) -> list[dict[str, Any]]:
    return [_token(node) for node in walk(formula_tree(problem, outcome))]


def tables_for_r(problem: Problem) -> dict[str, values.Columns]:
    return {
        "index": values.take_rows(problem.trial.columns, problem.trial.fitted),
        "target": problem.target.columns,
    }


def checksum(columns: values.Columns) -> str:
    """The same bytes as `checksum` in jobs.R. MD5 is the one hash that base R has."""
    digest = hashlib.md5(usedforsecurity=False)
    for column in columns.values():
        if isinstance(column, values.Factor):
            digest.update("\n".join(column.levels).encode())
        digest.update(
            np.where(values.is_missing(column), np.inf, r_column(column)["values"])
            .astype("<f8")
            .tobytes()
        )
    return digest.hexdigest()


def units_of(problem: Problem) -> dict[str, Any] | None:
    """In a trial that is its own target, the patient or cluster of each row of the two."""
    trial, own_rows = problem.trial, problem.target.trial_rows
    if own_rows is None:
        return None
    units = trial.clusters.codes if trial.clusters else np.arange(len(trial.table))
    return {"index": units[trial.fitted], "target": units[own_rows]}


def _published_arm(problem: Problem) -> dict[str, Any] | None:
    if not isinstance(problem.estimand, AgainstPublishedArm):
        return None
    if (arm := problem.estimand.published).patients is None:
        return {"mean": arm.values, "covariance": arm.covariance.ravel()}
    return {"time": arm.patients[:, 0], "event": arm.patients[:, 1]}


def balance_tree(problem: Problem) -> Node | None:
    text = problem.spec.balance
    return call("~", Name(".outcome"), parse(text.lstrip("~ "))) if text else None


def published_effect(problem: Problem) -> dict[str, Array] | None:
    """The comparator's estimate and standard error by each measure, if it has them."""
    effects = problem.comparison.comparator.effects_on("") if problem.comparison else ()
    names = ("estimate", "std_error") if effects else ()
    return {name: np.array([getattr(x, name) for x in effects]) for name in names} or None


def by_outcome(problem: Problem, values: Iterable[Any]) -> list[list[Any]]:
    """From a value for each regression. All the competing causes belong to the one outcome."""
    count = len(problem.trial.outcomes)
    found: list[list[Any]] = [[] for _ in range(count)]
    for regression, value in zip(problem.first_stage.regressions, values, strict=True):
        found[regression.outcome % count].append(value)
    return found


def _non_responders(problem: Problem) -> Array | None:
    missing, is_common = problem.trial.missing, problem.spec.missing_outcomes == NON_RESPONDER
    return np.flatnonzero(missing.is_imputed) + 1.0 if missing and is_common else None


def _weighted_target(problem: Problem) -> Array | None:
    """The numbers of the arms that make up the target of a weighting method, if any do."""
    rows, is_weighted = problem.target.trial_rows, estimator_of(problem.spec).uses_weights
    return np.unique(problem.trial.arm[rows]) + 1.0 if is_weighted and rows is not None else None


def _imputation(problem: Problem) -> dict[str, Any]:
    """The whole trial, as r_reference/imputation.R describes it."""
    trial, imputations = problem.trial, impute(problem.first_stage)
    missing = imputations.missing
    return {
        "kind": imputations.r_kind,
        "rows": r_table(trial.columns, len(trial.table)),
        "fitted": trial.fitted + 1,
        "imputed": imputations.rows + 1,
        "strategy": tuple(missing.strategy),
        "start": missing.start + 1,
        "y": measures_of(trial) if isinstance(imputations, ContinuousImputations) else None,
        "at": missing.at + 1,
        "measured": columns_in(missing.measured)[0] if problem.spec.responder else None,
    }


def r_settings(problem: Problem, position: int = 0) -> dict[str, Any]:
    """The arguments of `specify_analysis`, other than the formula and the data, for the outcome
    at this position."""
    spec, target, outcome = problem.spec, problem.target, problem.trial.outcomes[position]
    trial, is_tied = problem.trial, spec.target_uncertainty and spec.variance == "robust"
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
        "scale": tuple(str(scale) for own, scale in trial.endpoint.scales if own is outcome),
        "horizon": spec.horizon,
        "knots": np.array(spec.knots) if spec.knots else None,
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
        "propensity": estimator_of(spec).uses_propensity or None,
        "target_arms": _weighted_target(problem),
        "weights": target.weights,
        "groups": target.group_numbers + 1.0 if spec.by else None,
        "concentration": target.people_per_row if spec.target_uncertainty else None,
        "variance": None if spec.variance == "model" else spec.variance,
        "cluster": trial.clusters.codes[trial.fitted] if trial.clusters else None,
        "strata": None if trial.strata is None else trial.strata[trial.fitted],
        "non_responders": _non_responders(problem),
        "own_target": units_of(problem) if is_tied else None,
        "known": _published_arm(problem),
        "exact_weights": target.exact_weights if "balance" in estimator_of(spec).options else None,
        "per_unit_exposure": None if target.has_offset else True,
        "seed": derived_seed(spec.seed, Stream.R),
        **trial.endpoint.r_counterpart().settings(),
    }
    return {name: value for name, value in settings.items() if value is not None}


def check_r_can_run(problem: Problem) -> None:
    if problem.alternatives:
        raise InputError(
            f"R alone cannot average models. Remove {opt.alternative}, or use `compare`."
        )
    if obstacle := beyond_rstanarm(problem):
        raise InputError(f"The R engine cannot run {obstacle}. Use {opt.engine('python')}.")
    check_r_can_hold(problem)


def check_r_can_hold(problem: Problem) -> None:
    spec, arms, estimator = problem.spec, len(problem.trial.arms), estimator_of(problem.spec)
    problem.trial.endpoint.r_counterpart()  # which refuses if there is none
    if estimator.r_function is None:
        raise InputError(
            f"R has no counterpart of {estimator.title}. Run it with {opt.engine('python')} alone."
        )
    predictions = max(spec.syntheses, 1000) * len(problem.target) * arms
    drawn = spec.syntheses * (spec.synthesis_size or 0) * arms * len(problem.target.groups)
    if estimator.has_posterior and max(predictions, drawn / 10) > limits.R_PREDICTIONS:
        raise InputError(
            f"R would have to hold {max(predictions, drawn):,} predictions, which is too many. Use "
            f"fewer target rows, a smaller {opt.synthesis_size}, {opt.method('bayes')} or "
            f"{opt.engine('python')}."
        )


def r_table(columns: values.Columns, rows: int) -> dict[str, Any]:
    return {"rows": rows, "columns": {name: r_column(c) for name, c in columns.items()}}


def r_request(problem: Problem, outcome: int = 0) -> dict[str, Any]:
    sizes = {"index": len(problem.trial.fitted), "target": len(problem.target)}
    tables = {
        role: r_table(columns, sizes[role]) for role, columns in tables_for_r(problem).items()
    }
    balance = balance_tree(problem)
    if problem.spec.imputes_outcomes:
        tables["imputation"] = _imputation(problem)
    return tables | {
        "formula": formula_tokens(problem, outcome),
        "arms": r_column(problem.trial.arm_values),
        "method": estimator_of(problem.spec).r_function,
        "settings": r_settings(problem, outcome),
        "published": published_effect(problem),
        "balance": [_token(node) for node in walk(balance)] if balance else None,
    }
