"""A covariate that the target lacks, filled in so that it has a chosen mean there.

It keeps the slopes, and the residuals, of its regression on the other covariates in the trial.
Only the intercept moves.
"""

import math
from collections.abc import Callable
from dataclasses import fields, replace

import numpy as np
from scipy import special

from pymim.errors import InputError, opt, refuse_unsupported, suggest
from pymim.populations.target import Group, Target
from pymim.populations.trial import Trial
from pymim.reading.expressions.values import (
    Column,
    Columns,
    Factor,
    as_factor,
    raw,
    take,
    take_rows,
    with_raw,
)
from pymim.specification import Specification
from pymim.support.arrays import Array

_ROWS = 8192  # a smaller target's rows are repeated, each time with another value
_FEW_VALUES = 20
_GOLDEN = (math.sqrt(5) - 1) / 2
_RIDGE = 2.5**-2  # the default prior's precision, which keeps a separated fit finite


def read_unmeasured(spec: Specification, trial: Trial) -> tuple[str, tuple[float, ...]]:
    if len(spec.unmeasured) > 1:
        raise InputError(f"{opt.unmeasured} takes one covariate. Try each in turn.")
    ((name, values),) = spec.unmeasured
    if name not in trial.covariates:
        raise InputError(
            f"{opt.unmeasured} needs a covariate of the model, and {name!r} is not one. "
            f"{suggest(name, trial.covariates)}"
        )
    conflicts = {
        opt.engine("r"): spec.engine == "r",
        opt.missing("impute"): spec.missing == "impute",
        opt.by: spec.by,
        "measurement error": spec.measurement_error or spec.target_measurement_error,
    }
    refuse_unsupported(opt.unmeasured, conflicts)
    return name, values


def describe_unmeasured(name: str, trial: Trial) -> str:
    column = trial.columns[name]
    if len(np.unique(raw(column))) > 2:
        return f"mean of {name}"
    return f"share with {name} = {as_factor(column).used_levels()[-1]}"


def _design(columns: Columns, trial: Trial, names: list[str], rows: int) -> Array:
    """An intercept, and the other covariates in the trial's standard units."""
    parts = [np.ones((rows, 1))]
    for name in names:
        own, ours = columns[name], trial.columns[name]
        if isinstance(ours, Factor):
            levels = ours.used_levels()
            parts.append(as_factor(own).recoded(levels).codes[:, None] == np.arange(1, len(levels)))
        else:
            parts.append(((raw(own) - raw(ours).mean()) / (raw(ours).std() or 1))[:, None])
    return np.hstack(parts)


def _log_odds(design: Array, is_last: Array) -> Array:
    from scipy import optimize

    def loss(slopes: Array) -> tuple[float, Array]:
        eta, pull = design @ slopes, _RIDGE * slopes
        value = (np.logaddexp(0, eta) - is_last * eta).sum() + pull @ slopes / 2
        return value, (special.expit(eta) - is_last) @ design + pull

    return optimize.minimize(loss, np.zeros(design.shape[1]), jac=True).x


def _two_valued(
    name: str, column: Column, designs: tuple[Array, Array], spread: Array, weights: Array
) -> Callable[[float], Column]:
    _, examples, is_last = np.unique(raw(column), return_index=True, return_inverse=True)
    order = np.argsort(special.logit(spread) - designs[1] @ _log_odds(designs[0], is_last))
    reached = np.empty(len(order))
    reached[order] = np.cumsum(weights[order]) - weights[order] / 2

    def at(share: float) -> Column:
        if not 0 <= share <= 1:
            raise InputError(
                f"{name!r} has two values, so {opt.unmeasured} takes proportions, from 0 to 1, of "
                "the second."
            )
        return take(column, examples[(reached < share).astype(int)])

    return at


def _working_scale(values: Array) -> tuple[Array, Callable[[Array], Array]]:
    """The values on a scale where they can be shifted, and the way back to such as they can be."""

    def skew(x: Array) -> float:
        return abs(float(np.mean((x - x.mean()) ** 3) / x.std() ** 3))

    levels, first = np.unique(values, return_index=True)
    if len(levels) <= _FEW_VALUES or levels[0] == 0:
        scores = normal_scores(values)[0]
        cuts = (scores[first[1:]] + scores[first[:-1]]) / 2
        return scores, lambda made: levels[np.searchsorted(cuts, made)]
    rounding = np.round if (levels % 1 == 0).all() else np.asarray
    if levels[0] > 0 and skew(np.log(values)) < skew(values) - 0.5:
        return np.log(values), lambda made: rounding(np.exp(made))
    return values, rounding


def _measured(
    name: str, column: Column, designs: tuple[Array, Array], spread: Array, weights: Array
) -> Callable[[float], Column]:
    values = raw(column)
    scaled, restore = _working_scale(values)
    slopes = np.linalg.lstsq(designs[0], scaled, rcond=None)[0]
    made = designs[1] @ slopes + np.quantile(scaled - designs[0] @ slopes, spread)
    reach = 20 * scaled.std()

    def at(mean: float) -> Column:
        from scipy import optimize

        def difference(shift: float) -> float:
            return float(weights @ restore(made + shift) - mean)

        if not difference(-reach) < 0 < difference(reach):
            raise InputError(
                f"{name!r} cannot have a mean of {mean:g}: in the trial it runs from "
                f"{values.min():g} to {values.max():g}. Give {opt.unmeasured} nearer values."
            )
        return with_raw(column, restore(made + optimize.brentq(difference, -reach, reach)))

    return at


def with_unmeasured(lacking: Target, trial: Trial, name: str, mean: float) -> Target:
    column, copies = trial.columns[name], math.ceil(_ROWS / len(lacking))
    is_two_valued = len(np.unique(raw(column))) == 2
    if isinstance(column, Factor) and not is_two_valued:
        raise InputError(
            f"{name!r} has several levels, and so no one mean. Give {opt.unmeasured} a column for "
            "one level."
        )
    rows = np.tile(np.arange(len(lacking)), copies)
    # Each row's copies span the residuals evenly, and each row starts somewhere else.
    spread = (np.arange(len(rows)) // len(lacking) + (0.5 + rows * _GOLDEN) % 1) / copies
    others, columns = [x for x in trial.covariates if x != name], take_rows(lacking.columns, rows)
    designs = (
        _design(trial.columns, trial, others, len(trial.table)),
        _design(columns, trial, others, len(rows)),
    )
    weights = None if lacking.weights is None else lacking.weights[rows]
    shares = np.ones(len(rows)) if weights is None else weights
    fill = (_two_valued if is_two_valued else _measured)(
        name, column, designs, spread, shares / shares.sum()
    )
    return replace(
        Target(**{field.name: getattr(lacking, field.name) for field in fields(Target)}),
        table=lacking.table.take(rows),
        columns={**columns, name: fill(mean)},
        weights=weights,
        groups=(Group(None, np.arange(len(rows))),),
        people_per_row=lacking.people_per_row / copies,
        exact_weights=None,
    )


def normal_scores(values: Array) -> tuple[Array, float]:
    """Each value's expected latent normal, and the share of the latent variance that this keeps."""
    present = ~np.isnan(values)
    _, positions, counts = np.unique(values[present], return_inverse=True, return_counts=True)
    edges = special.ndtri(np.concatenate([[0], np.cumsum(counts)]) / present.sum())
    means = -np.diff(np.exp(-(edges**2) / 2)) / np.sqrt(2 * np.pi) * present.sum() / counts
    scores = np.full(len(values), np.nan)
    scores[present] = means[positions]
    return scores, float(np.nanvar(scores))
