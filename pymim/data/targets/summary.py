"""A published table of a population: a row a covariate, or outstandR's long layout."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymim.data.index.levels import matching_level
from pymim.data.index.trial import Trial
from pymim.data.reading.files import Source, open_table
from pymim.data.reading.table import Table
from pymim.data.targets import plausibility
from pymim.data.targets.entries import NAME_COLUMNS, Entry, find_column, is_total, read_entries
from pymim.errors import InputError, Notice, suggest
from pymim.language.values import Factor, as_factor, loose_label, raw
from pymim.specification import Specification

Statistics = dict[str, float]


@dataclass(frozen=True, eq=False)
class Summary:
    table: Table
    covariates: dict[tuple[str, str | None], Statistics]  # by (variable, level), arms pooled
    size: float | None
    arms: dict[str, Statistics]  # n and the outcome's statistics
    notices: tuple[Notice, ...]
    places: dict[tuple[str, str | None], str]  # where each of `covariates` is first given


def record(statistics: Statistics, entry: Entry) -> None:
    if entry.statistic in ("sd", "n", "exposure") and entry.value <= 0:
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


def read_summary(source: Source, trial: Trial, spec: Specification) -> Summary:
    wanted = (*NAME_COLUMNS, "statistic", "value", "mean", "sd")
    table = open_table(source, "the target summary", spec, wanted, spec.target_table)
    if not find_column(table, NAME_COLUMNS):
        raise InputError(
            f"{table.name} has no column 'variable'. Give a row a covariate (variable, mean, sd, "
            f"proportion, n), or the long layout (variable, statistic, value, trt)."
        )
    by_arm: dict[tuple[str, str | None], dict[str | None, Statistics]] = {}
    arms: dict[str | None, Statistics] = {}
    outcome_rows, notices = [], list(table.notices)
    outcome_names, raw_names = _outcome_names(trial)
    entries = read_entries(table, bool(trial.formula.offsets), notices)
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
    size = arms.get(None, {}).get("n") or sum(s.get("n", 0) for s in named.values()) or None
    covariates = {
        key: _pooled(statistics, arms, size, f"{key[0]!r} in {table.name}")
        for key, statistics in by_arm.items()
        if key[0] in trial.covariates + trial.formula.offset_columns + [spec.by]
    }
    for name in trial.covariates:
        if not any(variable == name for variable, _ in covariates):
            listed = [variable for variable, _ in by_arm] or ["mean", "sd", "proportion"]
            raise InputError(
                f"{table.name} has no mean or proportion for the covariate {name!r}. Add it, or "
                f"remove it from the formula. {suggest(name, listed)}"
            )
    sizes = {arm: statistics.get("n") for arm, statistics in arms.items()} | {None: size}
    used = [entry for entry in covariate_rows if (entry.variable, entry.level) in covariates]
    notices += [*plausibility.size_doubts(entries), *_covariate_doubts(used, sizes, trial)]
    return Summary(table, covariates, size, named, tuple(notices), places)


def _covariate_doubts(
    entries: list[Entry], sizes: dict[str | None, float | None], trial: Trial
) -> Iterator[Notice]:
    for entry in entries:
        name, size = entry.variable, sizes.get(entry.arm)
        if name is None or name not in trial.columns:
            continue
        column = trial.columns[name]
        factor = as_factor(column)
        levels = factor.used_levels()
        if entry.level is None and len(levels) > 2 and not isinstance(column, Factor):
            if entry.statistic == "sd":
                yield from plausibility.sd_doubts(entry, entries, name, raw(column), size)
        elif entry.statistic == "sum":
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
    """The mean and sd over all arms."""
    parts = {None: by_arm[None]} if None in by_arm else by_arm
    sizes, means = [], []
    for arm, statistics in parts.items():
        count = statistics.get("n") or (size if arm is None else arms.get(arm, {}).get("n"))
        if count is None and (len(parts) > 1 or "sum" in statistics):
            raise InputError(
                f"{what} is given by arm or as a count, so each arm needs its N. Add it."
            )
        mean = statistics.get("mean", statistics.get("proportion"))
        if mean is None and "sum" not in statistics:
            raise InputError(f"{what} has no mean or proportion. Add one.")
        sizes.append(count or 1.0)
        means.append(statistics["sum"] / sizes[-1] if mean is None else mean)
    if None not in parts and len(parts) < sum(arm is not None for arm in arms):
        raise InputError(f"{what} is given for only some arms. Give it for each, or overall.")
    pooled = {"mean": float(np.average(means, weights=sizes))}
    if all("sd" in statistics for statistics in parts.values()):
        n, sds = np.array(sizes), np.array([statistics["sd"] for statistics in parts.values()])
        squares = (n - 1) @ sds**2 + n @ (np.array(means) - pooled["mean"]) ** 2
        pooled["sd"] = float(sds[0] if len(n) == 1 else np.sqrt(squares / (n.sum() - 1)))
    return pooled
