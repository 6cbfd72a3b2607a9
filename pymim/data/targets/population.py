"""Builds a target's rows from its published summary, with a Gaussian copula on Sobol points."""

from dataclasses import dataclass, replace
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
from pymim.data.targets.entries import table_numbers
from pymim.data.targets.exclusions import (
    Category,
    banded_uniforms,
    combination_notices,
    tied_levels,
)
from pymim.data.targets.marginals import MARGINALS, Quantiles, can_have
from pymim.data.targets.summary import Summary
from pymim.data.targets.target import Target, read_target
from pymim.errors import InputError, Notice, listing, suggest
from pymim.language.evaluation import Evaluator
from pymim.language.mentions import columns_in, columns_tested_for_equality, columns_used_as_labels
from pymim.language.syntax import composed, deparse
from pymim.language.values import Basis, Column, Factor, as_factor, is_missing, raw, take
from pymim.model.design import Encoding
from pymim.specification import Specification, check_choice
from pymim.support.arrays import Array
from pymim.support.randomness import Stream, generator

ROWS = 2**13
_ROUNDING = 0.02  # by which published proportions may miss a total of one
_MISFIT = 0.05  # in standard deviations


@dataclass(frozen=True, eq=False)
class _Margin:
    name: str
    quantiles: Quantiles
    examples: Column | None  # for a categorical covariate, a value of each level
    published: list[tuple[str, float]]  # (statistic or level, value)
    in_trial: Array  # numbers, or the rank of the level; NaN where missing

    def as_category(self) -> Category:
        levels, shares = zip(*self.published, strict=True)
        return Category(self.name, levels, np.array(shares) / sum(shares), self.in_trial)


def _categorical(name: str, column: Column, summary: Summary) -> _Margin:
    factor = as_factor(column)
    levels = factor.used_levels()
    shares: dict[str, float] = {}
    for (variable, level), statistics in summary.covariates.items():
        if variable != name:
            continue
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
                f"merge it with one of those."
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
    return _Margin(name, edges.searchsorted, examples, listed, np.where(codes < 0, np.nan, codes))


def _continuous(name: str, values: Array, summary: Summary, marginal: str) -> _Margin:
    statistics = summary.covariates.get((name, None), {})
    if "sd" not in statistics:
        raise InputError(
            f"{summary.table.name} has no sd for {name!r}, which is continuous. Add it."
        )
    mean, sd = statistics["mean"], statistics["sd"]
    check_choice("marginal", marginal, tuple(MARGINALS))
    if not can_have(marginal, mean, sd):
        raise InputError(
            f"No {marginal} distribution has mean {mean:g} and sd {sd:g}. Choose another marginal "
            f"for {name!r}."
        )
    quantiles = MARGINALS[marginal](mean, sd, values[~np.isnan(values)])
    return _Margin(name, quantiles, None, [("mean", mean), ("sd", sd)], values)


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


def _margins(summary: Summary, trial: Trial, spec: Specification) -> list[_Margin]:
    labelled = columns_used_as_labels(trial.variables)
    labelled |= columns_tested_for_equality(trial.variables)
    labelled |= {variable for variable, level in summary.covariates if level is not None}
    published = {variable for variable, _ in summary.covariates}
    chosen = dict(spec.marginals)
    margins = []
    for name in dict.fromkeys(trial.covariates + trial.formula.offset_columns):
        if name not in published:
            continue
        column = trial.columns[name]
        two_valued = len(np.unique(raw(column)[~is_missing(column)])) <= 2
        if name in labelled or two_valued or not isinstance(column, np.ndarray):
            margins.append(_categorical(name, column, summary))
        else:
            margins.append(_continuous(name, column, summary, chosen.pop(name, "normal")))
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
    from scipy.stats import qmc

    margins = _margins(summary, trial, spec)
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
    # One fixed scrambling: the population is part of the estimand, so no seed may change it.
    points = qmc.Sobol(len(margins), seed=generator(0, Stream.DATA)).random(ROWS)
    latent = special.ndtri(np.clip(points, 1e-9, 1 - 1e-9)) @ np.linalg.cholesky(correlation).T
    # Evenly spaced quantiles in the copula's order make each margin all but exact.
    uniforms = (latent.argsort(axis=0).argsort(axis=0) + 0.5) / ROWS
    columns, fit, notices = {}, [], list(summary.notices)
    built = _values(margins, uniforms, summary.table.name, correlation_source is None, notices)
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
    return replace(
        target,
        people_per_row=(summary.size or ROWS) / ROWS,
        summary_fit=fit,
        notices=(*notices, *target.notices),
        accounting=target.accounting | {"published_size": summary.size},
    ), tables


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
    continuous = {row["covariate"] for row in target.summary_fit if row["statistic"] == "sd"}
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


def _fit(margin: _Margin, values: Array, notices: list[Notice]) -> list[dict[str, Any]]:
    if margin.examples is not None:
        built = (np.bincount(values, minlength=len(margin.published)) / ROWS).tolist()
        labels = [f"proportion {level}" for level, _ in margin.published]
    else:
        built, labels = [float(values.mean()), float(values.std(ddof=1))], ["mean", "sd"]
        sd, negative = margin.published[1][1], float((values < 0).mean())
        if abs(built[1] - sd) > _MISFIT * sd:
            cause = f"has sd {built[1]:.3g} against the published {sd:.3g}"
        elif negative > 0.05 and np.nanmin(margin.in_trial) >= 0:
            cause = f"is negative in {negative:.0%} of rows, and never in the trial"
        else:
            cause = ""
        if cause:
            notices.append(
                Notice(
                    "summary-misfit",
                    f"In the population built from the summary, {margin.name!r} {cause}. Choose "
                    f"another shape with --marginals, such as {margin.name}=gamma.",
                )
            )
    return [
        {"covariate": margin.name, "statistic": label, "published": published, "built": value}
        for label, (_, published), value in zip(labels, margin.published, built, strict=True)
    ]
