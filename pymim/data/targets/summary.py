"""A published table of a population, in any layout, with its arms pooled."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pymim.data.index.levels import matching_level
from pymim.data.index.trial import Trial
from pymim.data.reading.files import Source, open_table
from pymim.data.reading.table import Table
from pymim.data.targets import plausibility
from pymim.data.targets.entries import (
    NAME_COLUMNS,
    Entry,
    find_column,
    is_total,
    names_statistics,
    read_entries,
)
from pymim.data.targets.printed import read_printed
from pymim.data.targets.printed_layout import SIZE, has_sized_arms
from pymim.data.targets.row_names import UNUSED, RowNames
from pymim.data.targets.suffixed import has_suffixes, read_suffixed
from pymim.errors import InputError, Notice, listing, suggest
from pymim.language.values import Factor, as_factor, distinct_count, loose_label, raw
from pymim.specification import Specification

Statistics = dict[str, float]
_ORDER_STATISTICS = ("median", "q1", "q3", "iqr", "min", "max")


@dataclass(frozen=True, eq=False)
class Summary:
    table: Table
    covariates: dict[tuple[str, str | None], Statistics]  # by (variable, level), arms pooled
    size: float | None
    arms: dict[str, Statistics]  # n and the outcome's statistics
    notices: tuple[Notice, ...]
    places: dict[tuple[str, str | None], str]  # where each of `covariates` is first given
    as_read: list[dict[str, str | None]]


def record(statistics: Statistics, entry: Entry) -> None:
    if entry.statistic in ("sd", "iqr", "n", "exposure") and entry.value <= 0:
        raise InputError(
            f"The {entry.statistic} in {entry.where} is {entry.value:g}. It must be above zero."
        )
    if entry.statistic == "proportion" and not 0 <= entry.value <= 1:
        raise InputError(
            f"The proportion in {entry.where} is {entry.value:g}, or {entry.value:.0%}. Give a "
            f"'proportion' between 0 and 1, or a 'percent' between 0 and 100."
        )
    if statistics.setdefault(entry.statistic, entry.value) != entry.value:
        raise InputError(f"{entry.where} gives a second, different {entry.statistic}. Remove one.")


def _outcome_names(trial: Trial) -> tuple[set[str], set[str]]:
    """Names under which the outcome may be published, and columns that it only derives from."""
    names = {outcome.name for outcome in trial.outcomes}
    derived_from = set(trial.formula.response_columns) - names
    return set(map(loose_label, names | {"y"} - derived_from)), derived_from - set(trial.covariates)


def record_outcomes(
    arms: dict[str | None, Statistics], rows: list[Entry], trial: Trial, notices: list[Notice]
) -> None:
    """Where rows name an outcome level, only those for the event count."""
    event = trial.outcomes[0].event
    used = [
        entry
        for entry in rows
        if entry.level is None or (event and loose_label(entry.level) == loose_label(event))
    ]
    for entry in used:
        record(arms.setdefault(entry.arm, {}), entry)
    for entry in rows:
        if entry.level is not None and not set(arms.get(entry.arm, {})) - {"n"}:
            raise InputError(
                f"{entry.where} is for the outcome level {entry.level!r}, but the event is "
                f"{event!r}. Give the published results for the event."
            )
    if unused := [entry for entry in used if entry.statistic in _ORDER_STATISTICS]:
        notices.append(
            Notice(
                "published-unread",
                f"The outcome's {unused[0].statistic} in {unused[0].where} was not used: an effect "
                f"needs each arm's events, or its mean and sd. Remove it.",
            )
        )
    sizes = {arm: statistics.get("n") for arm, statistics in arms.items()}
    notices += plausibility.outcome_doubts(used, sizes, trial)


def _infer_sizes(
    arms: dict[str | None, Statistics],
    by_arm: dict[tuple[str, str | None], dict[str | None, Statistics]],
) -> None:
    """Where no N is stated, the largest n of a covariate. Beside a level's percentage, an n may be
    that level's count, so it says nothing."""
    stated = {arm for arm, statistics in arms.items() if "n" in statistics}
    for (_, level), statistics_by_arm in by_arm.items():
        for arm, statistics in statistics_by_arm.items():
            if level is not None and "sum" not in statistics:
                statistics.pop("n", None)
            if "n" in statistics and arm not in stated:
                sizes = arms.setdefault(arm, {})
                sizes["n"] = max(sizes.get("n", 0), statistics["n"])


def _is_typed(table: Table) -> bool:
    has_sizes = any(SIZE.search(name) for name in table.names)
    return bool(find_column(table, NAME_COLUMNS)) and names_statistics(table) and not has_sizes


def _opened(source: Source, spec: Specification) -> Table:
    """In a printed table, a row called "Mean" must not be taken for the header."""
    role, wanted = "the target summary", (*NAME_COLUMNS, "statistic", "value", "mean", "sd")
    try:
        if _is_typed(table := open_table(source, role, spec, wanted, spec.target_table)):
            return table
    except InputError as error:
        with suppress(InputError):
            table = open_table(source, role, spec, (), spec.target_table)
            if not _is_typed(table) and (has_suffixes(table) or has_sized_arms(table)):
                return table
        raise error
    return open_table(source, role, spec, (), spec.target_table)


def _renamed(entry: Entry, names: RowNames) -> Entry:
    if entry.variable is None or not names.given:
        return entry
    variable = names.named(entry.variable)
    level = names.named(f"{entry.variable} {entry.level}", entry.level) if entry.level else None
    match = level or variable
    if match is None:
        return entry
    column = f"{entry.variable} (set aside)" if match.column == UNUSED else match.column
    return replace(entry, variable=column, level=match.level or entry.level)


def read_summary(source: Source, trial: Trial, spec: Specification) -> Summary:
    table, names = _opened(source, spec), RowNames(trial, spec)
    by_arm: dict[tuple[str, str | None], dict[str | None, Statistics]] = {}
    arms: dict[str | None, Statistics] = {}
    outcome_rows, notices = [], list(table.notices)
    outcome_names, raw_names = _outcome_names(trial)
    as_read: list[dict[str, str | None]] = []
    if _is_typed(table):
        entries = read_entries(table, bool(trial.formula.offsets or trial.grid), notices)
        rows = [entry.variable for entry in entries if entry.variable]
        entries = [_renamed(entry, names) for entry in entries]
    else:
        entries, as_read = (read_suffixed if has_suffixes(table) else read_printed)(table, names)
        labels = (str(x["row"]).split(": ")[0] for x in as_read if x["read_as"] == "not used")
        rows = list(dict.fromkeys(labels))
    names.check_all_met(table.name, rows)
    # A spreadsheet's row of column totals has a mean, and its n is not the study's size.
    summed = {x.where for x in entries if x.statistic == "mean" and is_total(x.variable)}
    covariate_rows: list[Entry] = []
    places: dict[tuple[str, str | None], str] = {}
    for entry in entries:
        name = entry.variable
        if name is None and entry.statistic == "exposure":
            outcome_rows.append(entry)
        elif name is None and (entry.level is not None or entry.statistic not in ("n", "sum")):
            raise InputError(
                f"{entry.where} has a {entry.statistic} but names no variable, and no row above it "
                f"does. Name it, or give the study's size as n."
            )
        elif name is None or (name.lower() == "n" and name not in trial.covariates):
            record(arms.setdefault(entry.arm, {}), replace(entry, statistic="n"))
        elif name not in trial.covariates and loose_label(name) in outcome_names:
            outcome_rows.append(entry)
        elif name not in trial.columns and entry.where in summed:
            continue
        else:
            key = _covariate_key(name, entry.level, trial)
            record(by_arm.setdefault(key, {}).setdefault(entry.arm, {}), entry)
            covariate_rows.append(replace(entry, variable=key[0], level=key[1]))
            places.setdefault(key, entry.where)
    # A printed outcome may be out of fewer patients than the header's N.
    enrolled = {arm: x["n"] for arm, x in arms.items() if as_read and "n" in x}
    analysed = {x.arm: x.value for x in outcome_rows if x.statistic == "n" and x.arm in enrolled}
    arms |= {arm: {"n": count} for arm, count in analysed.items()}
    record_outcomes(arms, outcome_rows, trial, notices)
    notices += [
        Notice(
            "published-outcome-unused",
            f"The rows for {name!r} in {table.name} give no indirect comparison, since the outcome "
            f"is {trial.outcomes[0].name}. Give results on that scale with --comparator-arms.",
        )
        for name in sorted(raw_names & {variable for variable, _ in by_arm})
    ]
    _infer_sizes(arms, by_arm)
    named = {arm: statistics for arm, statistics in arms.items() if arm is not None}
    arms = arms | {arm: {"n": count} for arm, count in enrolled.items()}
    size = arms.get(None, {}).get("n") or sum(arms[arm].get("n", 0) for arm in named) or None
    described = arms
    if spec.unanchored and (own := _compared_arm(by_arm, spec, table.name)):
        described, size = {own: arms.get(own, {})}, arms.get(own, {}).get("n")
        by_arm = {key: {own: x[own]} if own in x else x for key, x in by_arm.items()}
    covariates = {
        key: _pooled(statistics, described, size, f"{key[0]!r} in {table.name}")
        for key, statistics in by_arm.items()
        if key[0] in trial.covariates + trial.formula.offset_columns + [spec.by]
    }
    for name in trial.covariates:
        if not any(variable == name for variable, _ in covariates):
            if as_read:
                raise InputError(
                    f"No row of {table.name} is surely the covariate {name!r}. Name its row, as in "
                    f"--target-names 'ROW={name}', or 'ROW={name}:LEVEL' for one level. "
                    + (f"The rows left are {listing(rows, 12)}." if rows else "No row is left.")
                )
            listed = [variable for variable, _ in by_arm] or ["mean", "sd", "proportion"]
            raise InputError(
                f"{table.name} has no mean or proportion for the covariate {name!r}. Add it, or "
                f"remove it from the formula. {suggest(name, listed)}"
            )
    sizes = {arm: statistics.get("n") for arm, statistics in arms.items()} | {None: size}
    used = [entry for entry in covariate_rows if (entry.variable, entry.level) in covariates]
    notices += [*plausibility.size_doubts(entries), *_covariate_doubts(used, sizes, trial)]
    return Summary(table, covariates, size, named, tuple(notices), places, as_read)


def _compared_arm(
    by_arm: dict[tuple[str, str | None], dict[str | None, Statistics]],
    spec: Specification,
    name: str,
) -> str | None:
    """With no anchor, one arm's outcomes are compared, so the target is that arm's patients."""
    labels = list(dict.fromkeys(arm for own in by_arm.values() for arm in own if arm is not None))
    if len(labels) < 2:
        return None
    for label in labels:
        if loose_label(label) == loose_label(spec.comparator or ""):
            return label
    raise InputError(
        f"An unanchored comparison is in one published arm, and {name} describes "
        f"{listing(labels)}. Name that arm with --comparator, spelt alike in every table."
    )


def _covariate_doubts(
    entries: list[Entry], sizes: dict[str | None, float | None], trial: Trial
) -> Iterator[Notice]:
    for entry in entries:
        name, size = entry.variable, sizes.get(entry.arm)
        if name is None or name not in trial.columns:
            continue
        column = trial.columns[name]
        if entry.level is None and not isinstance(column, Factor) and distinct_count(column) > 2:
            if entry.statistic == "sd":
                yield from plausibility.sd_doubts(entry, entries, name, raw(column), size)
            continue
        factor = as_factor(column)
        levels = factor.used_levels()
        if entry.statistic == "sum":
            yield from plausibility.count_doubts(entry, entries, size, is_share=True)
        elif level := matching_level(entry.level or levels[-1], levels):
            share = np.mean(factor.codes[factor.codes >= 0] == factor.levels.index(level))
            yield from plausibility.percent_doubts(entry, f"{name} = {level}", float(share))


def _covariate_key(name: str, level: str | None, trial: Trial) -> tuple[str, str | None]:
    """A level may also be joined to its variable, as in sexM, sex_M or sex=M."""
    if level is None and name not in trial.columns:
        for covariate in trial.covariates:
            if name.startswith(covariate):
                rest = re.sub(r"^\s*[=:_.]?\s*", "", name.removeprefix(covariate))
                if isinstance(column := trial.columns[covariate], Factor) and rest in column.levels:
                    return covariate, rest
    return name, level


def _pooled(
    by_arm: dict[str | None, Statistics],
    arms: dict[str | None, Statistics],
    size: float | None,
    what: str,
) -> Statistics:
    """Each statistic over all arms: as it is given overall, or else from the arms."""
    named: dict[str | None, Statistics] = {arm: x for arm, x in by_arm.items() if arm is not None}
    for statistics in by_arm.values():
        plausibility.check_order(statistics, what)
    is_whole = len(named) >= sum(arm is not None for arm in arms)
    if None in by_arm:
        has_more = is_whole and any(set(x) - {"n", *by_arm[None]} for x in named.values())
        is_sized = all("n" in arms.get(arm, {}) for arm in named)
        overall = _combined({None: by_arm[None]}, {None: {"n": size} if size else {}}, what)
        pooled = (_combined(named, arms, what) if has_more and is_sized else {}) | overall
    elif is_whole:
        pooled = _combined(named, arms, what)
    else:
        raise InputError(f"{what} is given for only some arms. Give it for each, or overall.")
    if not pooled:
        raise InputError(f"{what} has no mean, median or proportion in every arm. Add one.")
    return pooled


def _combined(
    parts: dict[str | None, Statistics], arms: dict[str | None, Statistics], what: str
) -> Statistics:
    sizes, rows = [], []
    for arm, statistics in parts.items():
        count = statistics.get("n") or arms.get(arm, {}).get("n")
        if count is None and (len(parts) > 1 or "sum" in statistics):
            raise InputError(
                f"{what} is given by arm or as a count, so each arm needs its N. Add it."
            )
        sizes.append(count or 1.0)
        share = statistics["sum"] / sizes[-1] if "sum" in statistics else None
        mean = statistics.get("mean", statistics.get("proportion", share))
        rows.append(statistics | ({} if mean is None else {"mean": mean}))
    n = np.array(sizes)
    known = {
        name: np.array([row[name] for row in rows])
        for name in ("mean", "sd", *_ORDER_STATISTICS)
        if all(name in row for row in rows)
    }
    # Randomized arms differ little, so the average of their quantiles is near the pooled one.
    pooled = {
        name: float(np.average(x, weights=n) if np.ptp(x) else x[0]) for name, x in known.items()
    }
    if "mean" in known:
        pooled["mean"] = float(np.average(known["mean"], weights=n))
    pooled |= {
        name: float(f(known[name])) for name, f in (("min", min), ("max", max)) if name in known
    }
    if "sd" in known and len(n) > 1:
        between = n @ (known["mean"] - pooled["mean"]) ** 2 if "mean" in known else 0
        pooled["sd"] = float(np.sqrt(((n - 1) @ known["sd"] ** 2 + between) / (n.sum() - 1)))
    return pooled
