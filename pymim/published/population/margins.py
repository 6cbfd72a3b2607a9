"""Each covariate's own distribution in a target that is known by its published summary."""

import contextlib
import re
from dataclasses import dataclass, replace

import numpy as np

from pymim.errors import InputError, Notice, listing, opt, suggest
from pymim.populations.trial import Trial
from pymim.published.population.continuous import MARGINALS, PublishedMeasure, default_marginal
from pymim.published.population.exclusions import Category
from pymim.published.tables.bands import SHARE_ROUNDING, Band, Cut, cuts_of, read_band
from pymim.published.tables.entries import Entry
from pymim.published.tables.row_names import UNUSED, Variable
from pymim.published.tables.summary import Summary
from pymim.reading.expressions.evaluation import Evaluator
from pymim.reading.expressions.syntax import Call, Name, Node, columns_in
from pymim.reading.expressions.values import (
    Basis,
    Column,
    as_factor,
    is_missing,
    raw,
    take,
    with_raw,
)
from pymim.specification import Specification, check_choice
from pymim.support.arrays import Array

ROWS = 2**13
_FEW = 5  # values of a scale such as ECOG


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


def _term_values(name: str, values: Column, trial: Trial) -> Array:
    """What the formulas make of these values of a covariate: a row for each, a column a term."""

    def parts(node: Node) -> list[Node]:
        if columns_in(node) == [name]:
            return [node]
        return [x for each in node.arguments for x in parts(each)] if isinstance(node, Call) else []

    # The trial's values go first, so that a basis such as ns() can be computed.
    column = trial.columns[name]
    joined = with_raw(column, np.append(raw(column)[~is_missing(column)], raw(values)))
    evaluator = Evaluator({name: joined}, {}, check_labels=False)
    nodes = [part for x in (*trial.variables, *trial.formula.offsets) for part in parts(x)]
    results = [evaluator.value(node) for node in nodes]
    arrays = [x.values if isinstance(x, Basis) else raw(x) for x in results]
    return np.nan_to_num(np.column_stack(arrays)[-len(raw(values)) :])


def _shares(entries: list[Entry]) -> dict[str | None, float]:
    """By level. Patients whose level is set aside count as having no value."""
    shares = {x.level: x.statistics["mean"] for x in entries if "mean" in x.statistics}
    aside, total = shares.pop(UNUSED, 0), sum(shares.values())
    if aside and total and abs(total + aside - 1) < min(SHARE_ROUNDING, abs(total - 1)):
        return {level: share / total for level, share in shares.items()}
    if aside and total + aside < 1:
        raise InputError(
            f"The levels of {entries[0].variable!r} from {entries[0].where} do not add up to all "
            "patients, so it is not clear whether the row set aside is part of another. Give "
            "every level, or remove that row."
        )
    return shares


def _categorical(name: str, entries: list[Entry], trial: Trial, is_by: bool) -> Margin:
    """Levels may be merged or left out, as long as the share of each value of a term follows."""
    from scipy.optimize import nnls

    factor, where = as_factor(trial.columns[name]), entries[0].where
    levels = factor.used_levels()
    codes = factor.recoded(levels).codes
    examples = take(trial.columns[name], (codes == np.arange(len(levels))[:, None]).argmax(axis=1))
    given = _shares([x for x in entries if x.level])
    if not given and levels in (("0", "1"), ("FALSE", "TRUE")):
        given = dict(zip(levels[1:], _shares(entries).values(), strict=False))
    if not given:
        raise InputError(
            f"{where} does not say which level of {name!r} it counts, and the analysis needs "
            f"levels. Give a proportion for each of {listing(levels)}, named in a column 'level'."
        )
    members = {str(x): Variable(levels).levels_in(str(x)) for x in given}
    for entry in entries:
        if given.get(entry.level) and not members[str(entry.level)]:
            raise InputError(
                f"{name!r} has the level {entry.level!r} in {entry.where}, but in the trial it is "
                f"only ever {listing(levels)}. Spell it as the trial does, merge it with one of "
                f"those by {opt.target_names(entry.level, name + ':LEVEL')}, or treat it as "
                f"missing by {opt.target_names(entry.level, '-')}."
            )
    for level in (x for x in members if re.match("(?i)other|rest", x) and given[x]):
        members[level] += list(set(levels).difference(*members.values()))  # it may hold them
    sets = np.array([np.isin(levels, x) for x in members.values()], dtype=float)
    published, unlisted = np.array(list(given.values())), ~sets.any(axis=0)
    if unlisted.sum() > 1 and abs(published.sum() - 1) <= SHARE_ROUNDING:
        sets = np.vstack([sets, np.eye(len(levels))[unlisted]])
        published = np.append(published, np.zeros(unlisted.sum()))
    # The total has little weight, so it decides only what the published shares leave open.
    system = np.vstack([sets, np.full(len(levels), 1e-5)])
    shares = nnls(system, np.append(published, 1e-5))[0].round(12)
    if max(abs(shares.sum() - 1), *abs(sets @ shares - published)) > SHARE_ROUNDING + 1e-9:
        fractions = abs(100 * published.sum() - 1) <= SHARE_ROUNDING
        raise InputError(
            f"The proportions of {name!r} from {where} add up to {published.sum():g}. Give one "
            f"between 0 and 1 for each of {listing(levels)}, or for all but one."
            + (" Fractions belong under 'proportion', not 'percent'." if fractions else "")
        )
    terms = np.eye(len(levels)) if is_by else _term_values(name, examples, trial)
    alike = (terms[:, None] == terms).all(axis=2)
    if np.linalg.matrix_rank(np.vstack([system, alike])) > np.linalg.matrix_rank(system):
        raise InputError(
            f"The proportions of {name!r} from {where} are for {listing(members)}, but the "
            f"formula tells more of {listing(levels)} apart. Give each of those, even if it is "
            f"0, or merge them in the formula as the table does, as in I({name} %in% c(...))."
        )
    # Levels that neither the table nor the formula tells apart are divided as in the trial.
    alike &= (sets.T[:, None] == sets.T).all(axis=2)
    counts = np.bincount(codes[codes >= 0])
    shares = (alike @ shares) * counts / (alike @ counts)
    for own, share in zip(sets, published, strict=True):
        shares[own > 0] = share if own.sum() == 1 else shares[own > 0]
    if unlisted.sum() == 1 and sets.sum(axis=0).max() == 1:  # to the last digit, for old records
        shares[unlisted] = max(1 - sum(given.values()), 0)
    listed = list(zip(levels, shares.tolist(), strict=True))
    edges = np.cumsum(shares)[:-1] / shares.sum()
    return Margin(name, edges, examples, listed, np.where(codes < 0, np.nan, codes))


def _as_formula_cuts(cut: Cut, name: str, trial: Trial) -> Cut:
    """Marked as exact if the formula has it. Among whole numbers, "< 65" is also "<= 64". The
    population's values are continuous, so the cut is put on the side where the formula has it."""
    values, edge = raw(trial.columns[name]), cut.below.high
    places = [edge, edge]
    if not np.nansum(values % 1) and not edge % 1:
        places = [edge, edge + 1] if cut.below.has_high else [edge - 1, edge]
    probes = np.add.outer(places, [-1e-7, 0, 1e-7]).ravel()
    terms = _term_values(name, probes, trial).reshape(2, 3, -1)
    before, after = np.max(abs(np.diff(terms, axis=1)), axis=(0, 2)) > 1e-3
    if not before and not after:
        return cut
    below = Band(high=places[1], has_high=False) if before else Band(high=places[0])
    return Cut(below if places[0] < places[1] else cut.below, cut.share, is_exact=True)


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
    values = np.linspace(measure.trial.min(), measure.trial.max(), 200)
    sides = np.searchsorted([value for value, _ in measure.knots], values)
    terms = _term_values(name, values, trial)
    return bool((np.diff(sides) > 0)[np.diff(terms, axis=0).any(axis=1)].all())


def _continuous(
    name: str,
    entries: list[Entry],
    summary: Summary,
    trial: Trial,
    marginal: str | None,
    means_suffice: bool,
    notices: list[Notice],
) -> Margin:
    values = raw(trial.columns[name])
    statistics = next((entry.statistics for entry in entries if entry.level is None), {})
    by_band = _shares([entry for entry in entries if entry.level])
    shares = {band: x for level, x in by_band.items() if (band := read_band(level or ""))}
    cuts = cuts_of(shares, f"{name!r} in {summary.table.name}") if shares else []
    cuts = [_as_formula_cuts(cut, name, trial) for cut in cuts]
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
        message = (
            f"{summary.table.name} gives no spread for {name!r}, so it is taken from the "
            f"trial. Add an sd, quartiles or a range, or use the covariate only as "
            f"I({name} {cuts[0].below if cuts else f'> {measure.knots[0][0]:g}'})."
        )
        notices.append(Notice("summary-spread", message))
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
    chosen, variables = dict(spec.marginals), summary.variables
    margins = []
    for name in dict.fromkeys(trial.covariates + trial.formula.offset_columns):
        entries = [entry for entry in summary.covariates if entry.variable == name]
        if not entries:
            continue
        levels = {entry.level or UNUSED for entry in entries} - {UNUSED}
        if variables[name].values is None or not all(map(read_band, levels)):
            margins.append(_categorical(name, entries, trial, name == spec.by))
            continue
        with contextlib.suppress(InputError):  # bands of a short scale may be enough as levels
            if (
                0 < len(variables[name].levels) <= _FEW
                and name not in chosen
                and all(x.level for x in entries)
            ):
                margins.append(_categorical(name, entries, trial, name == spec.by))
                continue
        marginal = chosen.pop(name, None)
        margins.append(_continuous(name, entries, summary, trial, marginal, means_suffice, notices))
    for name in chosen:
        continuous = [margin.name for margin in margins if margin.examples is None]
        raise InputError(
            f"{opt.marginals} names {name!r}, not a continuous covariate. "
            f"{suggest(name, continuous)}"
        )
    return margins
