"""Builds a target's rows from its published summary, with a Gaussian copula on Sobol points."""

import functools
import re
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymim.data.index.levels import matching_level
from pymim.data.index.trial import Trial
from pymim.data.reading.files import Source, open_table
from pymim.data.reading.formats import table_from_frame
from pymim.data.reading.frames import as_series
from pymim.data.reading.table import Table
from pymim.data.targets.bands import cuts_of, read_band
from pymim.data.targets.entries import table_numbers
from pymim.data.targets.exclusions import (
    Category,
    banded_uniforms,
    combination_notices,
    tied_levels,
)
from pymim.data.targets.marginals import MARGINALS, default_marginal
from pymim.data.targets.published_measure import PublishedMeasure
from pymim.data.targets.row_names import is_measure
from pymim.data.targets.summary import Summary
from pymim.data.targets.target import Target, read_target
from pymim.errors import InputError, Notice, listing, suggest
from pymim.language.evaluation import Evaluator
from pymim.language.mentions import columns_in
from pymim.language.syntax import Name, Node, composed, deparse
from pymim.language.values import Basis, Column, Columns, Factor, as_factor, is_missing, raw, take
from pymim.model.design import Encoding
from pymim.model.tilting import tilting_weights
from pymim.specification import Specification, check_choice
from pymim.support.arrays import Array
from pymim.support.randomness import Stream, generator

ROWS = 2**13
_ROUNDING = 0.02  # by which published proportions may miss a total of one


@dataclass(frozen=True, eq=False)
class _Margin:
    name: str
    steps: Array  # a measure's value in each row, in order; or the shares at which levels change
    examples: Column | None  # for a categorical covariate, a value of each level
    published: list[tuple[str, float]]  # (level, share)
    in_trial: Array  # numbers, or the rank of the level; NaN where missing
    measure: PublishedMeasure | None = None

    def quantiles(self, uniforms: Array) -> Array:
        if self.measure:
            return self.steps[(uniforms * len(self.steps)).astype(int)]
        return self.steps.searchsorted(uniforms)

    def as_category(self) -> Category:
        levels, shares = zip(*self.published, strict=True)
        return Category(self.name, levels, np.array(shares) / sum(shares), self.in_trial)


@dataclass(frozen=True, eq=False, kw_only=True)
class BuiltTarget(Target):
    """It keeps what it was built from, so that it can be built again in other ways."""

    margins: list[_Margin]
    correlation: Array
    follows_trial: bool
    level_rows: dict[str, Array]  # for a categorical covariate, a row with each level


def _categorical(name: str, column: Column, summary: Summary) -> _Margin:
    factor = as_factor(column)
    levels = factor.used_levels()
    shares: dict[str, float] = {}
    for (variable, level), statistics in summary.covariates.items():
        if variable != name:
            continue
        if "mean" not in statistics:
            raise InputError(
                f"{summary.places[variable, level]} has no proportion for {name!r}, which has "
                f"levels in this analysis. Give one for each of {listing(levels)}."
            )
        if level is None and levels not in (("0", "1"), ("FALSE", "TRUE")):
            raise InputError(
                f"{summary.table.name} does not say which level of {name!r} its proportion is for. "
                f"Add a column 'level', holding one of {listing(levels)}."
            )
        found = levels[1] if level is None else matching_level(level, levels)
        if found is None:
            raise InputError(
                f"{name!r} has the level {level!r} in {summary.places[variable, level]}, but in "
                f"the trial it is only ever {listing(levels)}. Spell it as the trial does, or "
                f"merge it with one of those"
                + (f", as in --target-names 'ROW={name}:LEVEL'." if summary.as_read else ".")
            )
        if shares.setdefault(found, statistics["mean"]) != statistics["mean"]:
            raise InputError(
                f"{summary.places[variable, level]} gives a second, different proportion for "
                f"{name} = {found}. Remove one."
            )
    rest, total = [level for level in levels if level not in shares], sum(shares.values())
    if len(rest) == 1:
        shares[rest[0]] = max(1 - total, 0)
    if abs(sum(shares.values()) - 1) > _ROUNDING or min(shares.values()) < 0:
        fractions = abs(100 * total - 1) <= _ROUNDING
        raise InputError(
            f"The proportions of {name!r} in {summary.table.name} add up to {total:g}. Give one "
            f"between 0 and 1 for each of {listing(levels)}, or for all but one."
            + (" Fractions belong under 'proportion', not 'percent'." if fractions else "")
        )
    published = np.array([shares.get(level, 0) for level in levels])
    edges = np.cumsum(published)[:-1] / published.sum()
    codes = factor.recoded(levels).codes
    examples = take(column, np.array([(codes == at).argmax() for at in range(len(levels))]))
    listed = list(zip(levels, published.tolist(), strict=True))
    return _Margin(name, edges, examples, listed, np.where(codes < 0, np.nan, codes))


def _uses(name: str, trial: Trial) -> list[tuple[Node, int]]:
    """The expressions that hold a covariate, each with the size of its term, but for the arm."""
    return [
        (
            formula.variables[at],
            sum(columns_in(formula.variables[x]) != [trial.treatment] for x in term),
        )
        for formula in filter(None, [trial.formula, trial.balance])
        for term in formula.terms
        for at in term
        if name in columns_in(formula.variables[at])
    ]


def _is_only_cut(name: str, measure: PublishedMeasure, trial: Trial) -> bool:
    """Whether the analysis only asks on which side of a published cut the covariate lies."""
    edges = "|".join(re.escape(f"{value:.10g}") for value, _ in measure.knots)
    pattern = rf"(I?\()?{re.escape(name)} ?[<>]=? ?({edges})\)?"
    return all(re.fullmatch(pattern, deparse(node)) for node, _ in _uses(name, trial))


def _continuous(
    name: str,
    summary: Summary,
    trial: Trial,
    marginal: str | None,
    means_suffice: bool,
    notices: list[Notice],
) -> _Margin:
    values, statistics = raw(trial.columns[name]), summary.covariates.get((name, None), {})
    shares = {
        band: own["mean"]
        for (variable, level), own in summary.covariates.items()
        if variable == name and level and "mean" in own and (band := read_band(level))
    }
    cuts = cuts_of(shares, f"{name!r} in {summary.table.name}") if shares else []
    measure = PublishedMeasure(statistics, cuts, summary.size, values[~np.isnan(values)])
    if "mean" not in statistics and not measure.knots:
        raise InputError(f"{summary.table.name} has no mean or median for {name!r}. Add one.")
    is_bare = all(isinstance(node, Name) and size == 1 for node, size in _uses(name, trial))
    if not measure.has_spread and "mean" in statistics:
        if not (means_suffice and is_bare):
            raise InputError(
                f"{summary.table.name} has no sd for {name!r}, which is continuous. Add it."
            )
    elif not measure.has_spread and not _is_only_cut(name, measure, trial):
        notices.append(
            Notice(
                "summary-spread",
                f"{summary.table.name} gives no spread for {name!r}, so it is taken from the "
                f"trial. Add an sd, quartiles or a range, or use the covariate only as "
                f"I({name} > {measure.knots[0][0]:g}).",
            )
        )
    if marginal is None:
        marginal = default_marginal(measure.trial, measure.centre, statistics.get("sd"))
        is_positive = measure.trial.min() >= 0 and measure.centre > 0
        measure = replace(measure, floor=0.0 if is_positive else -np.inf)
    check_choice("marginal", marginal, tuple(MARGINALS))
    measure = replace(measure, marginal=marginal)
    steps = measure.values(ROWS)
    if steps is None:
        given = " and ".join(f"{key} {value:g}" for key, value in statistics.items())
        raise InputError(
            f"No {marginal} distribution has {given or 'those thresholds'}. Choose another "
            f"marginal for {name!r}."
        )
    return _Margin(name, steps, None, [], values, measure)


def _normal_scores(values: Array) -> tuple[Array, float]:
    """Each value's expected latent normal, and the share of the latent variance that this keeps."""
    present = ~np.isnan(values)
    _, positions, counts = np.unique(values[present], return_inverse=True, return_counts=True)
    edges = special.ndtri(np.concatenate([[0], np.cumsum(counts)]) / present.sum())
    means = -np.diff(np.exp(-(edges**2) / 2)) / np.sqrt(2 * np.pi) * present.sum() / counts
    scores = np.full(len(values), np.nan)
    scores[present] = means[positions]
    return scores, float(np.nanvar(scores))


def _trial_correlation(margins: list[_Margin]) -> Array:
    """Of the latent normals. Coarse levels weaken a correlation, so that is undone."""
    scores, kept = zip(*(_normal_scores(margin.in_trial) for margin in margins), strict=True)
    observed = pd.DataFrame(np.array(scores).T).corr().fillna(0).to_numpy()
    latent = np.clip(observed / np.sqrt(np.outer(kept, kept)), -0.99, 0.99)
    np.fill_diagonal(latent, 1)
    values, vectors = np.linalg.eigh(latent)
    repaired = (vectors * np.maximum(values, 1e-3)) @ vectors.T
    return repaired / np.sqrt(np.outer(np.diag(repaired), np.diag(repaired)))


def _given_correlation(table: Table, names: list[str]) -> Array:
    """Rows are named by a first column of labels, or else stand in the order of the columns."""
    first = [composed(str(cell)).strip() for cell in table.frame.iloc[:, 0]]
    order = first if set(names) <= set(first) else list(table.names)
    if len(order) != len(table) or set(names) - set(table.names):
        raise InputError(
            f"{table.name} must be a square table with a column for each of {listing(names)}. "
            f"Name its rows in its first column, or put them in the order of its columns."
        )
    positions = [order.index(name) for name in names]
    matrix = np.array([table_numbers(table, name) for name in names])[:, positions]
    proper = np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)
    if not proper or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise InputError(
            f"{table.name} is not a correlation matrix: it must be symmetric and positive "
            "definite, with ones on its diagonal and its rows in the order of its columns."
        )
    return matrix


def _margins(
    summary: Summary, trial: Trial, spec: Specification, means_suffice: bool, notices: list[Notice]
) -> list[_Margin]:
    labelled = {name for name, level in summary.covariates if level and not read_band(level)}
    published = {variable for variable, _ in summary.covariates}
    chosen = dict(spec.marginals)
    margins = []
    for name in dict.fromkeys(trial.covariates + trial.formula.offset_columns):
        if name not in published:
            continue
        if name in labelled or not is_measure(name, trial):
            margins.append(_categorical(name, trial.columns[name], summary))
        else:
            marginal = chosen.pop(name, None)
            margins.append(_continuous(name, summary, trial, marginal, means_suffice, notices))
    for name in chosen:
        continuous = [margin.name for margin in margins if margin.examples is None]
        raise InputError(
            f"--marginals names {name!r}, not a continuous covariate. {suggest(name, continuous)}"
        )
    return margins


def summary_target(
    summary: Summary,
    correlation_source: Source | None,
    trial: Trial,
    spec: Specification,
    means_suffice: bool = False,
) -> tuple[Target, dict[str, Table]]:
    """The target, and any further table that was read for it."""
    notices = list(summary.notices)
    margins = _margins(summary, trial, spec, means_suffice, notices)
    if not margins:
        raise InputError(
            "The formula has no covariate, so no target differs from the trial. Add some."
        )
    if spec.target_uncertainty and summary.size is None:
        raise InputError(f"--target-uncertainty needs the N of {summary.table.name}. Add it.")
    tables = {}
    if correlation_source is None:
        correlation = _trial_correlation(margins)
    else:
        names = [margin.name for margin in margins]
        tables["target_correlation"] = open_table(
            correlation_source, "the correlations", spec, names
        )
        correlation = _given_correlation(tables["target_correlation"], names)
    columns, fit, follows_trial = {}, [], correlation_source is None
    uniforms = _uniforms(correlation, ROWS)
    built = _values(margins, uniforms, summary.table.name, follows_trial, notices)
    for margin in margins:
        values = built[margin.name]
        columns[margin.name] = as_series(
            values if margin.examples is None else take(margin.examples, values)
        )
        fit += _fit(margin, values, notices)
    table = table_from_frame(
        pd.DataFrame(columns), f"the population built from {summary.table.name}"
    )
    target = read_target(table, trial, spec)
    target = replace(
        target,
        people_per_row=(summary.size or ROWS) / ROWS,
        summary_fit=fit,
        shapes={x.name: x.measure.marginal for x in margins if x.measure},
        exact_weights=_exact_weights(margins, built) if spec.balance or means_suffice else None,
        as_read=summary.as_read,
        notices=(*notices, *target.notices),
        accounting=target.accounting | {"published_size": summary.size},
    )
    level_rows = {
        x.name: (built[x.name] == np.arange(len(x.published))[:, None]).argmax(axis=1)
        for x in margins
        if not x.measure
    }
    return BuiltTarget(
        **{field.name: getattr(target, field.name) for field in fields(target)},
        margins=margins,
        correlation=correlation,
        follows_trial=follows_trial,
        level_rows=level_rows,
    ), tables


@functools.lru_cache(maxsize=4)
def _normal_points(dimensions: int) -> Array:
    from scipy.stats import qmc

    # One fixed scrambling: the population is part of the estimand, so no seed may change it.
    points = qmc.Sobol(dimensions, seed=generator(0, Stream.DATA)).random(ROWS)
    return special.ndtri(np.clip(points, 1e-9, 1 - 1e-9))


def _uniforms(correlation: Array, rows: int) -> Array:
    latent = _normal_points(len(correlation))[:rows] @ np.linalg.cholesky(correlation).T
    # Evenly spaced quantiles in the copula's order make each margin all but exact.
    return (latent.argsort(axis=0).argsort(axis=0) + 0.5) / rows


def rebuilt_columns(
    target: BuiltTarget, rows: int, correlation: Array, measures: dict[str, Array]
) -> Columns:
    """A smaller population, with these correlations, and these sorted values for some measures."""
    margins = [replace(x, steps=measures.get(x.name, x.steps)) for x in target.margins]
    built = _values(margins, _uniforms(correlation, rows), "", target.follows_trial, [])
    return {
        name: take(column, target.level_rows[name][built[name]])
        if name in target.level_rows
        else built[name]
        for name, column in target.columns.items()
    }


def _exact_weights(margins: list[_Margin], built: dict[str, Array]) -> Array | None:
    gaps: list[Array] = []
    for margin in margins:
        values = built[margin.name]
        if margin.measure:
            gaps += margin.measure.gaps(values)
        else:
            gaps += [(values == at) - x for at, x in enumerate(margin.as_category().shares)]
    weights = tilting_weights(np.column_stack(gaps)) if gaps else None
    return None if weights is None else weights / weights.mean()


def _values(
    margins: list[_Margin], uniforms: Array, source: str, follow_trial: bool, notices: list[Notice]
) -> dict[str, Array]:
    """Each covariate's numbers, or the ranks of its levels."""
    by_name = {margin.name: u for margin, u in zip(margins, uniforms.T, strict=True)}
    categories = [margin.as_category() for margin in margins if margin.examples is not None]
    measures = {margin.name: margin.in_trial for margin in margins if margin.examples is None}
    if follow_trial:
        by_name |= banded_uniforms(categories, measures, by_name)
    built = {margin.name: margin.quantiles(by_name[margin.name]) for margin in margins}
    built |= tied_levels(categories, by_name, source, notices)
    notices += combination_notices(categories, measures, built)
    return built


def check_shapes(target: Target, encoding: Encoding, trial: Trial) -> None:
    """A built row where a term has no value is the fault of a marginal: the user has no such row
    to correct."""
    margins = target.margins if isinstance(target, BuiltTarget) else []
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
                f"shape that keeps it in range with --marginals, such as {name}=lognormal, "
                f"{name}=gamma or {name}=beta, or {other}."
            )


def _misfit(measure: PublishedMeasure, values: Array) -> str | None:
    negative = float((values < 0).mean())
    if negative > 0.05 and measure.trial.min() >= 0:
        return f"is negative in {negative:.0%} of rows, and never in the trial"
    return measure.misfit(values)


def _fit(margin: _Margin, values: Array, notices: list[Notice]) -> list[dict[str, Any]]:
    if margin.measure:
        rows = margin.measure.beside(values)
        if cause := _misfit(margin.measure, values):
            other = next(x for x in ("gamma", "lognormal") if x != margin.measure.marginal)
            notices.append(
                Notice(
                    "summary-misfit",
                    f"In the population built from the summary, {margin.name!r} {cause}. Check "
                    f"the table, or choose another shape with --marginals, such as "
                    f"{margin.name}={other}.",
                )
            )
    else:
        shares = (np.bincount(values, minlength=len(margin.published)) / ROWS).tolist()
        pairs = zip(margin.published, shares, strict=True)
        rows = [(f"proportion {level}", published, built) for (level, published), built in pairs]
    return [
        {"covariate": margin.name, "statistic": label, "published": published, "built": built}
        for label, published, built in rows
    ]
