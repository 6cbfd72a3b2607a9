"""Simulates a target's rows from its published summary, with a Gaussian copula on Sobol points."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from pymim.errors import InputError, Notice, listing, opt
from pymim.models.design import Encoding
from pymim.models.tilting import tilting_weights
from pymim.populations.target import MatchedStatistic, SimulatedCounts, Target, read_target
from pymim.populations.trial import Trial
from pymim.populations.unmeasured import normal_scores
from pymim.published.population.continuous import PublishedMeasure
from pymim.published.population.exclusions import banded_uniforms, combination_notices, tied_levels
from pymim.published.population.margins import ROWS, Margin, margins_of
from pymim.published.tables.summary import Summary
from pymim.reading.expressions.evaluation import Evaluator
from pymim.reading.expressions.syntax import columns_in, composed, deparse
from pymim.reading.expressions.values import Basis, Columns, Factor, is_missing, raw, take
from pymim.reading.files import Source, open_table
from pymim.reading.formats import table_from_frame
from pymim.reading.table import Table, as_series
from pymim.specification import Specification
from pymim.support.arrays import Array
from pymim.support.randomness import Stream, generator


def trial_correlation(margins: list[Margin]) -> Array:
    """Of the latent normals. Coarse levels weaken a correlation, so that is undone."""
    scores, kept = zip(*(normal_scores(margin.in_trial) for margin in margins), strict=True)
    observed = pd.DataFrame(np.array(scores).T).corr().fillna(0).to_numpy()
    latent = np.clip(observed / np.sqrt(np.outer(kept, kept)), -0.99, 0.99)
    np.fill_diagonal(latent, 1)
    values, vectors = np.linalg.eigh(latent)
    repaired = (vectors * np.maximum(values, 1e-3)) @ vectors.T
    return repaired / np.sqrt(np.outer(np.diag(repaired), np.diag(repaired)))


def given_correlation(table: Table, names: list[str]) -> Array:
    """Rows are named by a first column of labels, or else stand in the order of the columns."""
    first = [composed(str(cell)).strip() for cell in table.frame.iloc[:, 0]]
    order = first if set(names) <= set(first) else list(table.names)
    if len(order) != len(table) or set(names) - set(table.names):
        raise InputError(
            f"{table.name} must be a square table with a column for each of {listing(names)}. "
            f"Name its rows in its first column, or put them in the order of its columns."
        )
    positions = [order.index(name) for name in names]
    matrix = np.array([table.numbers(name) for name in names])[:, positions]
    proper = np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)
    if not proper or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise InputError(
            f"{table.name} is not a correlation matrix: it must be symmetric and positive "
            "definite, with ones on its diagonal and its rows in the order of its columns."
        )
    return matrix


@functools.lru_cache(maxsize=4)
def _normal_points(dimensions: int) -> Array:
    from scipy.stats import qmc

    # One fixed scrambling: the population is part of the estimand, so no seed may change it.
    points = qmc.Sobol(dimensions, seed=generator(0, Stream.DATA)).random(ROWS)
    return special.ndtri(np.clip(points, 1e-9, 1 - 1e-9))


def copula_uniforms(correlation: Array, rows: int) -> Array:
    latent = _normal_points(len(correlation))[:rows] @ np.linalg.cholesky(correlation).T
    # Evenly spaced quantiles in the copula's order make each margin all but exact.
    return (latent.argsort(axis=0).argsort(axis=0) + 0.5) / rows


@dataclass(frozen=True, eq=False, kw_only=True)
class SimulatedTarget(Target):
    """It keeps what it was simulated from, so that it can be simulated again in other ways."""

    summary: Summary
    margins: list[Margin]
    correlation: Array
    follows_trial: bool
    level_rows: dict[str, Array]  # for a categorical covariate, a row with each level


def summary_target(
    summary: Summary,
    correlation_source: Source | None,
    trial: Trial,
    spec: Specification,
    means_suffice: bool = False,
) -> tuple[Target, dict[str, Table]]:
    """The target, and any further table that was read for it."""
    notices = list(summary.notices)
    margins = margins_of(summary, trial, spec, means_suffice, notices)
    if not margins:
        raise InputError(
            "The formula has no covariate, so no target differs from the trial. Add some."
        )
    if spec.target_uncertainty and summary.size is None:
        raise InputError(f"{opt.target_uncertainty} needs the N of {summary.table.name}. Add it.")
    tables = {}
    if correlation_source is None:
        correlation = trial_correlation(margins)
    else:
        names = [margin.name for margin in margins]
        tables["target_correlation"] = open_table(
            correlation_source, "the correlations", spec, names
        )
        correlation = given_correlation(tables["target_correlation"], names)
    columns, fit, follows_trial = {}, [], correlation_source is None
    uniforms = copula_uniforms(correlation, ROWS)
    simulated = _values(margins, uniforms, summary.table.name, follows_trial, notices)
    for margin in margins:
        values = simulated[margin.name]
        columns[margin.name] = as_series(
            values if margin.examples is None else take(margin.examples, values)
        )
        fit += _fit(margin, values, notices)
    table = table_from_frame(
        pd.DataFrame(columns), f"the population simulated from {summary.table.name}"
    )
    target = read_target(table, trial, spec)
    target = replace(
        target,
        people_per_row=(summary.size or ROWS) / ROWS,
        summary_fit=tuple(fit),
        shapes={x.name: x.measure.marginal for x in margins if x.measure},
        exact_weights=_exact_weights(margins, simulated) if spec.balance or means_suffice else None,
        as_read=tuple(summary.as_read),
        notices=(*notices, *target.notices),
        counts=SimulatedCounts(**vars(target.counts), published_size=summary.size),
    )
    level_rows = {
        x.name: (simulated[x.name] == np.arange(len(x.published))[:, None]).argmax(axis=1)
        for x in margins
        if not x.measure
    }
    return SimulatedTarget(
        **vars(target),
        summary=summary,
        margins=margins,
        correlation=correlation,
        follows_trial=follows_trial,
        level_rows=level_rows,
    ), tables


def simulate_columns(
    target: SimulatedTarget, rows: int, correlation: Array, measures: dict[str, Array]
) -> Columns:
    """A smaller population, with these correlations, and these sorted values for some measures."""
    margins = [replace(x, steps=measures.get(x.name, x.steps)) for x in target.margins]
    simulated = _values(margins, copula_uniforms(correlation, rows), "", target.follows_trial, [])
    return {
        name: take(column, target.level_rows[name][simulated[name]])
        if name in target.level_rows
        else simulated[name]
        for name, column in target.columns.items()
    }


def _exact_weights(margins: list[Margin], simulated: dict[str, Array]) -> Array | None:
    deviations: list[Array] = []
    for margin in margins:
        values = simulated[margin.name]
        if margin.measure:
            deviations += margin.measure.deviations(values)
        else:
            deviations += [(values == at) - x for at, x in enumerate(margin.as_category().shares)]
    weights = tilting_weights(np.column_stack(deviations)) if deviations else None
    return None if weights is None else weights / weights.mean()


def _values(
    margins: list[Margin], uniforms: Array, source: str, follow_trial: bool, notices: list[Notice]
) -> dict[str, Array]:
    """Each covariate's numbers, or the ranks of its levels."""
    by_name = {margin.name: u for margin, u in zip(margins, uniforms.T, strict=True)}
    categories = [margin.as_category() for margin in margins if margin.examples is not None]
    measures = {margin.name: margin.in_trial for margin in margins if margin.examples is None}
    if follow_trial:
        by_name |= banded_uniforms(categories, measures, by_name)
    simulated = {margin.name: margin.quantiles(by_name[margin.name]) for margin in margins}
    simulated |= tied_levels(categories, by_name, source, notices)
    notices += combination_notices(categories, measures, simulated)
    return simulated


def check_shapes(target: Target, encoding: Encoding, trial: Trial) -> None:
    """A simulated row where a term has no value is the fault of a marginal: the user has no such
    row to correct."""
    margins = target.margins if isinstance(target, SimulatedTarget) else []
    continuous = {margin.name for margin in margins if margin.measure}
    formula = encoding.formula
    used = [formula.variables[at] for at in sorted({at for term in formula.terms for at in term})]
    treated = take(trial.arm_values, np.arange(len(target)) % len(trial.arms))
    evaluator = Evaluator(
        {**target.columns, trial.treatment: treated}, encoding.memory, check_labels=False
    )
    for node in [*used, *(formula.offsets if target.has_offset else ())]:
        names = [name for name in columns_in(node) if name in continuous]
        if not names:
            continue
        value = evaluator.value(node)
        if isinstance(value, Factor):
            undefined, other = is_missing(value), "widen the breaks"
        else:
            numbers = value.values if isinstance(value, Basis) else raw(value)
            undefined = ~np.isfinite(numbers.reshape(len(numbers), -1).sum(axis=1))
            other = "use a term that is defined there"
        if undefined.any():
            name = min(names, key=lambda name: raw(target.columns[name])[undefined].min())
            values = raw(target.columns[name])
            raise InputError(
                f"{deparse(node)} has no value in {undefined.mean():.2%} of {target.table.name}, "
                f"where {name!r} runs from {values.min():.3g} to {values.max():.3g}. Choose a "
                f"shape that keeps it in range with {opt.marginals}, such as {name}=lognormal, "
                f"{name}=gamma or {name}=beta, or {other}."
            )


def _misfit(measure: PublishedMeasure, values: Array) -> str | None:
    negative = float((values < 0).mean())
    if negative > 0.05 and measure.trial.min() >= 0:
        return f"is negative in {negative:.0%} of rows, and never in the trial"
    return measure.misfit(values)


def _fit(margin: Margin, values: Array, notices: list[Notice]) -> list[MatchedStatistic]:
    if margin.measure:
        rows = margin.measure.beside(values)
        if cause := _misfit(margin.measure, values):
            other = next(x for x in ("gamma", "lognormal") if x != margin.measure.marginal)
            message = (
                f"In the population simulated from the summary, {margin.name!r} {cause}. Check "
                f"the table, or choose another shape with {opt.marginals}, such as "
                f"{margin.name}={other}."
            )
            notices.append(Notice("summary-misfit", message))
    else:
        shares = (np.bincount(values, minlength=len(margin.published)) / ROWS).tolist()
        pairs = zip(margin.published, shares, strict=True)
        rows = [
            (f"proportion {level}", published, simulated) for (level, published), simulated in pairs
        ]
    return [MatchedStatistic(margin.name, *row) for row in rows]
