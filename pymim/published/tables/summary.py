"""A published table of a population, with its arms pooled."""

from dataclasses import dataclass, replace

import numpy as np

from pymim.errors import InputError, Notice, listing, opt, suggest
from pymim.populations.target import CellReading
from pymim.populations.trial import Trial
from pymim.published.tables import plausibility
from pymim.published.tables.entries import (
    ORDER_STATISTICS,
    Entry,
    Statistics,
    checked,
    is_total,
    merged,
)
from pymim.published.tables.printed import HEADERS, as_read, read_entries, unused_mentions
from pymim.published.tables.row_names import RowNames, Variable, key
from pymim.reading.cell_grid import CellGrid, open_grid
from pymim.reading.expressions.values import loose_label
from pymim.reading.files import Source
from pymim.reading.table import Table
from pymim.specification import Specification

WAY_OUT = "Or write the table out with `pymim read-table`, correct that file, and give it instead."
Sizes = dict[str | None, float]


@dataclass(frozen=True, eq=False)
class Summary:
    table: Table
    variables: dict[str, Variable]  # as the trial has them
    covariates: list[Entry]  # with the arms pooled
    size: float | None
    arms: dict[str, Statistics]  # n and the outcome's statistics
    notices: tuple[Notice, ...]
    as_read: list[CellReading]
    by_arm: list[Entry]  # the covariates as they were read, for R to pool
    sizes: Sizes


def outcomes_by_arm(
    rows: list[Entry], sizes: Sizes, trial: Trial, notices: list[Notice]
) -> dict[str | None, Statistics]:
    """Where rows name an outcome level, only those for the event count. An outcome may be out of
    fewer patients than its arm has."""
    event = trial.outcomes[0].event or "1"
    used = [x for x in rows if x.level is None or loose_label(x.level) == loose_label(event)]
    used = merged([replace(entry, variable="the outcome", level=None) for entry in used])
    arms = {arm: {"n": size} for arm, size in sizes.items()}
    for entry in (x for x in used if x.statistics.keys() & {"mean", "se", "sd"} == {"mean", "se"}):
        arms.setdefault(entry.arm, {})["se"] = entry.statistics["se"]  # R finds the sd again
    used = [checked(entry, sizes.get(entry.arm), notices) for entry in used]
    for entry in used:
        arms[entry.arm] = arms.get(entry.arm, {}) | entry.statistics
        unused = [name for name in entry.statistics if name in ORDER_STATISTICS]
        if "exposure" in entry.statistics and not trial.endpoint.has_exposure:
            unused.append("exposure")
        if unused:
            message = (
                f"The outcome's {unused[0]} in {entry.where} was not used: an effect needs each "
                "arm's events, or its mean and sd, and an exposure needs an offset in the formula."
            )
            notices.append(Notice("published-unread", message))
        notices += plausibility.outcome_notices(entry, used, arms[entry.arm].get("n"), trial)
    counts = [x.get("sum", np.nan) for arm, x in arms.items() if arm is not None]
    for total in (x for x in used if x.arm is None and counts):
        notices += plausibility.total_notices(total, total.statistics, {"sum": sum(counts)})
    for entry in rows:
        if not set(arms.get(entry.arm, {})) - {"n"} and entry.level is not None:
            raise InputError(
                f"{entry.where} is for the outcome level {entry.level!r}, but the event is "
                f"{event!r}. Give the published results for the event."
            )
    return arms


def _sizes(entries: list[Entry], names: RowNames) -> Sizes:
    """Where no N is stated, the largest n of a variable."""
    stated = []
    for entry in entries:
        held = {x: y for x, y in entry.statistics.items() if x != "exposure"}
        if entry.variable is None and (entry.level or set(held) - {"n", "sum"}):
            raise InputError(
                f"{entry.where} has a {min(held, default='level')} but names no variable, and no "
                "row above it does. Name it, or give the study's size as n."
            )
        if (entry.variable or "n").lower() == "n" and entry.variable not in names.variables:
            stated += [Entry(None, None, entry.arm, {"n": x}, entry.where) for x in held.values()]
    sizes: Sizes = {}
    # A spreadsheet's row of column totals has an n that is not the study's size.
    for entry in (x for x in entries if "n" in x.statistics and not is_total(x.variable)):
        sizes[entry.arm] = max(sizes.get(entry.arm, 0), entry.statistics["n"])
    return sizes | {x.arm: checked(x, None, []).statistics["n"] for x in merged(stated)}


def _without_level_size(entry: Entry) -> Entry:
    """Beside a level's percentage, an n may be that level's count, so it says nothing."""
    if entry.level is None or "sum" in entry.statistics:
        return entry
    return replace(entry, statistics={x: y for x, y in entry.statistics.items() if x != "n"})


def read_summary(source: Source, trial: Trial, spec: Specification) -> Summary:
    grid = open_grid(source, "the target summary", spec, HEADERS, spec.target_table)
    return summary_of(grid, trial, spec)


def summary_of(grid: CellGrid, trial: Trial, spec: Specification) -> Summary:
    names, outcome = RowNames.of_trial(trial, spec.target_names), trial.outcomes[0].name
    notices: list[Notice] = []
    cells = read_entries(grid, names, spec, notices)
    entries = [_without_level_size(entry) for entry in merged(cells)]
    for entry in cells:
        if entry.variable in names.variables and entry.problem:
            raise InputError(f"{entry.problem} {WAY_OUT}" if entry.cell else entry.problem)
    warnings = {x.variable: x.warning for x in cells if x.variable in names.variables and x.warning}
    notices += [Notice("published-count", message) for message in warnings.values()]
    notices += unused_mentions(entries, names, [x for x in names.variables if key(x) != "yes"])
    notices += plausibility.size_notices(entries)
    sizes = _sizes(entries, names)
    for total in [x for x in entries if x.arm is None and x.variable in (None, "N")][:1]:
        by_arm = sum(size for arm, size in sizes.items() if arm is not None)
        notices += plausibility.total_notices(total, total.statistics, {"n": by_arm or np.nan})
    rows = [x for x in entries if x.variable == outcome] + [
        replace(x, statistics={"exposure": x.statistics["exposure"]})
        for x in entries
        if x.variable is None and "exposure" in x.statistics
    ]
    arms = trial.endpoint.published_results(rows, sizes, trial, notices)
    sources = set(trial.formula.response_columns) - set(names.variables)
    notices += [
        Notice(
            "published-outcome-unused",
            f"The rows for {name!r} in {grid.name} give no indirect comparison, since the outcome "
            f"is {outcome}. Give results on that scale with {opt.comparator_arms}.",
        )
        for name in sorted(sources & {entry.variable for entry in entries})
    ]
    used = [x for x in entries if x.variable in names.variables and x.variable != outcome]
    for name in (x for x in trial.covariates if not any(entry.variable == x for entry in used)):
        left = list(dict.fromkeys(x.variable for x in entries if x.variable and x not in used))
        if any(entry.cell for entry in cells):
            raise InputError(
                f"No row of {grid.name} is surely the covariate {name!r}. Name its row, as in "
                f"{opt.target_names('ROW', name)}, adding ':LEVEL' to the column for one level. "
                f"The rows left are {listing(left, 12) or 'none'}. {WAY_OUT}"
            )
        raise InputError(
            f"{grid.name} has no mean or proportion for the covariate {name!r}. Add it, or "
            f"remove it from the formula. {suggest(name, left or ['mean', 'sd', 'proportion'])}"
        )
    labels = list(dict.fromkeys(x.arm for x in used if x.arm is not None))
    if spec.unanchored and len(labels) > 1:
        used, sizes = _compared_arm(used, sizes, labels, spec, grid.name)
    size = sizes.get(None) or sum(sizes.values()) or None
    stated_sizes, sizes = sizes, sizes | ({None: size} if size else {})
    groups: dict[tuple[str | None, str | None], list[Entry]] = {}
    unpooled, used = used, [checked(entry, sizes.get(entry.arm), notices) for entry in used]
    for entry in used:
        groups.setdefault((entry.variable, entry.level), []).append(entry)
        notices += plausibility.covariate_notices(entry, used, sizes.get(entry.arm), trial)
    covariates = [_pooled(group, sizes, notices) for group in groups.values()]
    named = {arm: statistics for arm, statistics in arms.items() if arm is not None}
    shown = [as_read(entry, names) for entry in cells if entry.cell]
    return Summary(
        grid.table,
        names.variables,
        covariates,
        size,
        named,
        tuple(notices),
        shown,
        unpooled,
        stated_sizes,
    )


def _compared_arm(
    entries: list[Entry], sizes: Sizes, labels: list[str], spec: Specification, name: str
) -> tuple[list[Entry], Sizes]:
    """With no anchor, one arm's outcomes are compared, so the target is that arm's patients."""
    own = next((x for x in labels if loose_label(x) == loose_label(spec.comparator or "")), None)
    if own is None:
        raise InputError(
            f"An unanchored comparison is in one published arm, and {name} describes "
            f"{listing(labels)}. Name that arm with {opt.comparator}, spelt alike in every table."
        )
    described = {(x.variable, x.level) for x in entries if x.arm == own}
    kept = [x for x in entries if x.arm == own or (x.variable, x.level) not in described]
    return kept, {own: sizes[own]} if own in sizes else {own: 0.0}


def _pooled(group: list[Entry], sizes: Sizes, notices: list[Notice]) -> Entry:
    """Each statistic over all arms: as it is given overall, or else from the arms."""
    what = f"{group[0].variable!r} in {group[0].where}"
    for entry in group:
        plausibility.check_order(entry.statistics, what)
    arms, overall = [x for x in group if x.arm is not None], [x for x in group if x.arm is None]
    named = {arm: size for arm, size in sizes.items() if arm is not None}
    is_whole = set(named) <= {entry.arm for entry in arms}
    if not overall and not is_whole:
        raise InputError(f"{what} is given for only some arms. Give it for each, or overall.")
    notices += plausibility.arm_notices(arms)
    pooled = _combined(overall or arms, sizes, what)
    if overall and arms and is_whole and sum(named.values()) == sizes.get(None):
        from_arms = _combined(arms, sizes, what)
        notices += plausibility.total_notices(overall[0], pooled, from_arms)
        pooled = from_arms | pooled
    if not pooled:
        raise InputError(f"{what} has no mean, median or proportion in every arm. Add one.")
    return replace(group[0], arm=None, statistics=pooled)


def _combined(parts: list[Entry], sizes: Sizes, what: str) -> Statistics:
    counts, rows = [], []
    for entry in parts:
        statistics = entry.statistics
        count = statistics.get("n") or sizes.get(entry.arm)
        if not count and (len(parts) > 1 or "sum" in statistics):
            raise InputError(
                f"{what} is given by arm or as a count, so each arm needs its N. Add it."
            )
        counts.append(count or 1.0)
        share = statistics["sum"] / counts[-1] if "sum" in statistics else None
        mean = statistics.get("mean", statistics.get("proportion", share))
        rows.append(statistics | ({} if mean is None else {"mean": mean}))
    n = np.array(counts)
    known = {
        name: np.array([row[name] for row in rows])
        for name in ("mean", "sd", *ORDER_STATISTICS)
        if all(name in row for row in rows)
    }
    # Randomized arms differ little, so the average of their quantiles is near the pooled one.
    pooled = {
        name: float(np.average(x, weights=n) if np.ptp(x) or name == "mean" else x[0])
        for name, x in known.items()
    }
    pooled |= {
        name: float(f(known[name])) for name, f in (("min", min), ("max", max)) if name in known
    }
    if "sd" in known and len(n) > 1:
        between = n @ (known["mean"] - pooled["mean"]) ** 2 if "mean" in known else 0
        pooled["sd"] = float(np.sqrt(((n - 1) @ known["sd"] ** 2 + between) / (n.sum() - 1)))
    return pooled
