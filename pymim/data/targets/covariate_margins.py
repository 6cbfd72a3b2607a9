"""Each covariate's own distribution in a target that is known by its published summary."""

import re
from dataclasses import dataclass, replace

import numpy as np

from pymim.data.index.levels import matching_level
from pymim.data.index.trial import Trial
from pymim.data.targets.bands import SHARE_ROUNDING, cuts_of, read_band
from pymim.data.targets.exclusions import (
    Category,
)
from pymim.data.targets.marginals import MARGINALS, default_marginal
from pymim.data.targets.published_measure import PublishedMeasure
from pymim.data.targets.row_names import is_measure
from pymim.data.targets.summary import Summary
from pymim.errors import InputError, Notice, listing, suggest
from pymim.language.mentions import columns_in
from pymim.language.syntax import Name, Node, deparse
from pymim.language.values import Column, as_factor, raw, take
from pymim.specification import Specification, check_choice
from pymim.support.arrays import Array

ROWS = 2**13


@dataclass(frozen=True, eq=False)
class Margin:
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


def _categorical(name: str, column: Column, summary: Summary) -> Margin:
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
    if abs(sum(shares.values()) - 1) > SHARE_ROUNDING or min(shares.values()) < 0:
        fractions = abs(100 * total - 1) <= SHARE_ROUNDING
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
    return Margin(name, edges, examples, listed, np.where(codes < 0, np.nan, codes))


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
) -> Margin:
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
        measure = measure.with_trials_floor
    check_choice("marginal", marginal, tuple(MARGINALS))
    measure = replace(measure, marginal=marginal)
    steps = measure.values(ROWS)
    if steps is None:
        given = " and ".join(f"{key} {value:g}" for key, value in statistics.items())
        raise InputError(
            f"No {marginal} distribution has {given or 'those thresholds'}. Choose another "
            f"marginal for {name!r}."
        )
    return Margin(name, steps, None, [], values, measure)


def margins_of(
    summary: Summary, trial: Trial, spec: Specification, means_suffice: bool, notices: list[Notice]
) -> list[Margin]:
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
