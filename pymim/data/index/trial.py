"""The index study, checked: its arms, outcomes and usable rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymim import limits
from pymim.data.index import doubts
from pymim.data.index.follow_up import read_follow_up
from pymim.data.index.grouped import grouped_counts, one_row_each
from pymim.data.index.grouping import Clusters, group_codes, read_clusters
from pymim.data.index.identifiers import names_groups, names_patients
from pymim.data.index.levels import event_level, reference_arm
from pymim.data.index.missing import counts_text, incomplete_rows
from pymim.data.index.respelling import respelled
from pymim.data.index.tested_columns import as_tested
from pymim.data.reading.files import Source, open_table
from pymim.data.reading.selection import Selection, selecting
from pymim.data.reading.table import Table
from pymim.data.reading.usage import usage_of
from pymim.errors import InputError, Notice, listing
from pymim.language.evaluation import Evaluator
from pymim.language.mentions import columns_in, columns_used_as_labels
from pymim.language.syntax import Name, Node, deparse, is_call, parse, walk
from pymim.language.values import (
    MISSING,
    Column,
    Columns,
    Factor,
    as_factor,
    is_missing,
    raw,
    take,
    take_rows,
)
from pymim.model.design import Locate, require_finite
from pymim.model.formula import Formula, read_formula
from pymim.outcomes.families import DEFAULT_SURVIVAL, FAMILIES, default_kind, survival_names
from pymim.outcomes.kind import OutcomeKind
from pymim.outcomes.measures import MEASURES, Measure
from pymim.outcomes.time_grid import TimeGrid
from pymim.specification import Specification
from pymim.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Outcome:
    name: str
    y: Array  # in the fitted rows
    family: OutcomeKind
    scale: Measure
    event: str | None
    family_was_stated: bool = True
    further_scales: tuple[Measure, ...] = ()
    grid: TimeGrid | None = None  # of a time to an event, up to the horizon

    @property
    def scales(self) -> tuple[Measure, ...]:
        return self.scale, *self.further_scales

    def on_scales(self, scales: Sequence[Measure]) -> "Outcome":
        return replace(self, scale=scales[0], further_scales=tuple(scales[1:]))


@dataclass(frozen=True, eq=False)
class Trial:
    table: Table  # the rows kept, among them those that lack only an outcome
    formula: Formula
    columns: Columns
    treatment: str
    arms: tuple[str, ...]  # the reference first
    arm_values: Column  # what the treatment column holds in each arm
    arm: Array  # each row's position in `arms`, or MISSING
    fitted: Array  # the rows with outcomes
    outcomes: tuple[Outcome, ...]
    accounting: dict[str, Any]
    notices: tuple[Notice, ...]
    clusters: Clusters | None = None
    strata: Array | None = None  # each row's, from zero
    balance: Formula | None = None  # the terms that weights must match, if the user gave them

    @property
    def covariates(self) -> list[str]:
        """The columns that a target must have."""
        names = self.formula.term_columns + (self.balance.term_columns if self.balance else [])
        return [name for name in dict.fromkeys(names) if name != self.treatment]

    @property
    def variables(self) -> tuple[Node, ...]:
        """The expressions in which those columns are used."""
        return self.formula.variables + (self.balance.variables if self.balance else ())

    @property
    def grid(self) -> TimeGrid | None:
        """None unless the outcome is a time to an event."""
        return self.outcomes[0].grid

    @property
    def horizon(self) -> float | None:
        return self.grid.horizon if self.grid else None

    @property
    def cluster_df(self) -> int | None:
        return self.clusters.df if self.clusters else None

    @property
    def incomplete(self) -> list[str]:
        """The columns that are left to be imputed."""
        return [name for name in self.formula.term_columns if is_missing(self.columns[name]).any()]


def strata_columns(spec: Specification) -> list[str]:
    return [name.strip() for name in spec.strata.split(",")] if spec.strata else []


def _needed(named: list[str], spec: Specification) -> Selection | None:
    """The trial may be its own target, and a model check looks for patients and sites."""
    if "." in named:
        return None
    return selecting(
        [*named, spec.treatment, spec.cluster, *strata_columns(spec), spec.by, spec.target_weights],
        [spec.subset, spec.target_subset],
        lambda name: names_patients(name) or names_groups(name),
    )


def read_trial(source: Source, spec: Specification) -> Trial:
    named = columns_in(parse(spec.formula)) if re.match(r"\s*[^~\s].*~", spec.formula, re.S) else []
    wanted = {spec.treatment, *named} - {"."}
    whole = open_table(source, "the index data", spec, wanted, spec.table, _needed(named, spec))
    whole = whole.spelt_as({*wanted, *filter(None, [spec.by, spec.cluster, spec.target_weights])})
    notices = list(whole.notices)
    formula = read_formula(spec.formula, whole.names)
    table = whole.where(spec.subset, notices)
    labels = columns_used_as_labels(formula.variables) | {spec.treatment}
    labels |= set(formula.response_columns if spec.event else ())
    names = [
        spec.treatment,
        *formula.term_columns,
        *formula.offset_columns,
        *formula.response_columns,
    ]
    nodes = (
        *(formula.surv or formula.responses),
        *formula.variables,
        *formula.offsets,
        Name(spec.treatment),
    )
    columns = {
        name: table.column(name, notices, name in labels - {spec.treatment}, usage_of(name, nodes))
        for name in dict.fromkeys(names)
    }
    _check_treatment_in(formula, spec.treatment)
    accounting: dict[str, Any] = {"read": len(whole), "outside_subset": len(whole) - len(table)}
    for name in [name for name in columns if name != spec.treatment]:
        columns[name] = as_tested(name, columns[name], formula, notices)
    if (counts := grouped_counts(formula, columns, spec.family, table)) is not None:
        formula, columns, table = one_row_each(counts, formula, columns, table, notices)
        accounting["read"] = accounting["outside_subset"] + len(table)

    needed = formula.offset_columns + ([] if spec.missing == "impute" else formula.term_columns)
    predictors = {name: columns[name] for name in needed}
    dropped, lacking = incomplete_rows(predictors, len(table), spec.missing, table.locate)
    responses = _response_columns(formula, columns)
    unobserved = incomplete_rows(responses, len(table), spec.missing, table.locate)[0][~dropped]
    if unobserved.all():
        raise InputError(
            f"No row of {table.name} is complete (missing: {counts_text(lacking)}). Leave out the "
            f"emptiest covariate, or use --missing impute."
        )
    if dropped.any():
        kept = np.flatnonzero(~dropped)
        table, columns = table.take(kept), take_rows(columns, kept)
        notices.append(
            Notice(
                "rows-dropped",
                f"{dropped.sum()} of {len(dropped)} rows of {table.name} were dropped for missing "
                f"values ({counts_text(lacking)}). That can bias the effect; --missing impute "
                f"keeps them.",
            )
        )
    if unobserved.any():
        notices.append(
            Notice(
                "outcomes-missing",
                f"{unobserved.sum()} of {len(unobserved)} rows of {table.name} have no outcome and "
                f"were dropped from the model fit, which assumes that outcomes are missing at "
                "random given the model's terms. Where the trial is its own target, they stay in "
                "it.",
            )
        )
    fitted = np.flatnonzero(~unobserved)
    notices += doubts.summed_conditions(formula)
    apart = spec.treatment if spec.arm_models == "separate" else None
    formula = respelled(formula, take_rows(columns, fitted), apart)
    columns[spec.treatment], arms, arm = _read_arms(
        columns[spec.treatment], fitted, formula, spec, notices
    )
    first_rows = np.array([(arm == position).argmax() for position in range(len(arms))])
    outcomes = _read_outcomes(
        formula, take_rows(columns, fitted), spec, lambda row: table.locate(fitted[row]), notices
    )
    predictors = {name: columns[name] for name in formula.term_columns}
    covariates = {name: column for name, column in predictors.items() if name != spec.treatment}
    clusters = strata = None
    if spec.cluster:
        clusters = read_clusters(table, spec.cluster, arm, fitted, notices)
        accounting["clusters"] = clusters.count
    else:
        notices += doubts.repeated_patients(table, fitted)
    if spec.strata:
        strata = group_codes(table, strata_columns(spec), notices)
        accounting["strata"] = int(strata.max()) + 1
    notices += doubts.tied_to_arm(covariates, arm, arms)
    accounting |= {
        "dropped": int(dropped.sum()),
        "missing": lacking,
        "imputed": incomplete_rows(predictors, len(table), spec.missing, table.locate)[1],
        "missing_outcome": int(unobserved.sum()),
        "used": len(fitted),
        "arms": {label: int((arm[fitted] == at).sum()) for at, label in enumerate(arms)},
    }
    return Trial(
        table, formula, columns, spec.treatment, arms, take(columns[spec.treatment], first_rows),
        arm, fitted, outcomes, accounting, tuple(notices), clusters, strata,
    )  # fmt: skip


def _response_columns(formula: Formula, columns: Columns) -> Columns:
    """What decides whether an outcome is missing. It may fill its own gaps, as with is.na()."""
    found: dict[str, Column] = {}
    for node in formula.surv or formula.responses:
        if any(is_call(part, "is.na", "%in%", "grepl") for part in walk(node)):
            found[deparse(node)] = Evaluator(columns, {}).column(node)
        else:
            found |= {name: columns[name] for name in columns_in(node)}
    return found


def _check_treatment_in(formula: Formula, treatment: str) -> None:
    if treatment not in formula.term_columns:
        raise InputError(
            f"The treatment {treatment!r} is not among the formula's terms. Add it, as in "
            f"'y ~ {deparse(Name(treatment))} + x'."
        )
    if treatment in formula.response_columns + formula.offset_columns:
        raise InputError(f"The treatment {treatment!r} cannot be in the outcome or an offset.")


def _read_arms(
    column: Column, fitted: Array, formula: Formula, spec: Specification, notices: list[Notice]
) -> tuple[Column, tuple[str, ...], Array]:
    name, factor = spec.treatment, as_factor(column)
    levels = factor.used_levels()
    if len(levels) > limits.ARMS:
        raise InputError(
            f"The treatment {name!r} has {len(levels)} values, past the limit of {limits.ARMS} "
            f"arms. Name the column that holds the arm."
        )
    observed = as_factor(take(column, fitted)).used_levels()
    if len(levels) < 2:
        raise InputError(
            f"The treatment {name!r} has one arm only ({listing(levels)}). An effect needs two: "
            f"check the file and --subset."
        )
    if observed != levels:
        raise InputError(
            f"Arm {listing(x for x in levels if x not in observed)} of {name!r} has no observed "
            f"outcome. Leave it out with --subset."
        )
    reference = reference_arm(column, name, spec.reference, notices)
    arms = factor.recoded(levels).with_baseline(reference)
    if isinstance(column, Factor) and not column.ordered:
        column = arms
    if isinstance(column, np.ndarray) and len(levels) > 2 and Name(name) in formula.variables:
        notices.append(
            Notice(
                "numeric-arms",
                f"{name!r} has the {len(levels)} values {listing(levels)} and enters the model as "
                f"a straight line. Write factor({name}) to give each arm an effect of its own.",
            )
        )
    return column, arms.levels, arms.codes


def for_each_outcome(value: str | None, count: int, option: str) -> list[str | None]:
    parts = [value] if count == 1 or value is None else value.split(",")
    if len(parts) not in (1, count) or (count == 1 and option != "event" and "," in (value or "")):
        raise InputError(f"--{option} must have one value, or one for each of {count} outcomes.")
    return [part or None for part in parts] * (count // len(parts))


def _read_outcomes(
    formula: Formula, columns: Columns, spec: Specification, locate: Locate, notices: list[Notice]
) -> tuple[Outcome, ...]:
    nodes = formula.responses
    if formula.surv:
        outcomes: tuple[Outcome, ...] = (_read_survival(formula, columns, spec, locate, notices),)
    else:
        values = [Evaluator(columns, {}).column(node) for node in nodes]
        options = [
            for_each_outcome(getattr(spec, option), len(nodes), option)
            for option in ("family", "link", "event")
        ]
        outcomes = tuple(
            _read_outcome(node, value, chosen, locate, notices)
            for node, value, *chosen in zip(nodes, values, *options, strict=True)
        )
    if len({outcome.name for outcome in outcomes}) < len(outcomes):
        raise InputError("cbind() lists an outcome twice. Remove one.")
    return with_scales(outcomes, spec.scale)


def _read_survival(
    formula: Formula, columns: Columns, spec: Specification, locate: Locate, notices: list[Notice]
) -> Outcome:
    assert formula.surv
    (family_name,) = for_each_outcome(spec.family, 1, "family")
    family = FAMILIES[family_name] if family_name else DEFAULT_SURVIVAL
    if not family.is_censored:
        raise InputError(
            f"The {family.name} family is not for Surv(). Choose from {listing(survival_names())}."
        )
    if spec.event is not None:
        raise InputError(
            "With Surv(), name the event in the formula, as in Surv(time, status == 'dead'), and "
            "remove --event."
        )
    y, name = read_follow_up(formula.surv, columns, locate, notices), deparse(formula.responses[0])
    return Outcome(name, y, family(spec.link), MEASURES[family.scales[0]], None, bool(family_name))


def _read_outcome(
    node: Node, value: Column, chosen: list[str | None], locate: Locate, notices: list[Notice]
) -> Outcome:
    family_name, link, event = chosen
    name = node.name if isinstance(node, Name) else deparse(node)
    numbers = raw(value)
    require_finite(np.where(is_missing(value), np.nan, numbers), node, locate)
    low, high = numbers.min(), numbers.max()
    if low == high:
        raise InputError(f"The outcome {name!r} is the same in every row, so it shows no effect.")
    third = (numbers != low) & (numbers != high)
    family = FAMILIES[family_name] if family_name else default_kind(two_valued=not third.any())
    if family.is_censored:
        raise InputError(
            f"The {family.name} family is for a time to an event. Write the outcome as "
            f"Surv({deparse(node)}, event), or choose another --family."
        )
    if (third.any() and family.is_binary) or (isinstance(value, Factor) and not family.is_binary):
        levels = as_factor(value).used_levels()
        raise InputError(
            f"The outcome {name!r} has the {len(levels)} values {listing(levels, 5)}, but the "
            f"{family.name} family needs {family.support}. Choose another --family, or make it "
            f"binary with a comparison, such as I({deparse(node)} == {levels[-1]!r})."
        )
    if family.is_binary:
        event, factor = event_level(value, name, event, notices), as_factor(value)
        numbers = (factor.recoded([event]).codes != MISSING).astype(float)
    elif event is not None:
        raise InputError(
            f"--event is for a binary outcome, and {name!r} is {family.name}. Remove it."
        )
    elif family_name is None:
        notices += doubts.nearly_binary(name, numbers, locate)
    fitted_family = family(link)
    unfit = ~fitted_family.supports(numbers)
    if unfit.any():
        row = int(unfit.argmax())
        raise InputError(
            f"The outcome {name!r} is {numbers[row]:g} in {locate(row)}, but the {family.name} "
            f"family needs {family.support}. Correct it, or choose another --family."
        )
    scale = MEASURES[family.scales[0]]
    return Outcome(name, numbers, fitted_family, scale, event, family_name is not None)


def _scale_for(outcome: Outcome, asked: str | None) -> Measure:
    family = outcome.family
    if asked is not None and asked not in family.scales:
        raise InputError(
            f"The scale {asked!r} does not suit the {family.name} outcome {outcome.name!r}. "
            f"Choose from {listing(family.scales)}."
        )
    return MEASURES[asked or family.scales[0]]


def with_scales(outcomes: tuple[Outcome, ...], names: str | None) -> tuple[Outcome, ...]:
    """One outcome may have several, and several have one each."""
    if len(outcomes) > 1:
        chosen = for_each_outcome(names, len(outcomes), "scale")
        return tuple(o.on_scales([_scale_for(o, x)]) for o, x in zip(outcomes, chosen, strict=True))
    scales = [_scale_for(outcomes[0], name or None) for name in (names or "").split(",")]
    if len({scale.link if scale.summary is None else scale for scale in scales}) < len(scales):
        raise InputError(f"--scale {names} names one measure twice. Remove one.")
    return (outcomes[0].on_scales(scales),)
