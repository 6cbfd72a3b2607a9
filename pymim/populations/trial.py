"""The trial (the paper's index study), read and checked: its arms, outcomes and usable rows."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pymim.errors import InputError, Notice, opt
from pymim.populations.arms import ARM_NAMES, NO_TREATMENT, check_treatment_in, only_arm, read_arms
from pymim.populations.missing import as_tested, counts_text, incomplete_rows
from pymim.populations.patients import (
    Clusters,
    PatientCounts,
    count_patients,
    cross_product,
    group_codes,
    names_endpoints,
    names_groups,
    names_patients,
    read_clusters,
    repeated_patients,
    several_endpoints,
)
from pymim.populations.respelling import respelled
from pymim.reading.expressions.evaluation import Evaluator
from pymim.reading.expressions.syntax import (
    Name,
    Node,
    columns_in,
    columns_used_as_labels,
    deparse,
    is_call,
    parse,
    walk,
)
from pymim.reading.expressions.values import Column, Columns, is_missing, raw, take, take_rows
from pymim.reading.files import Source, open_table
from pymim.reading.formula import Formula, read_formula, read_terms, swallowed_terms
from pymim.reading.table import Selection, Table, selecting
from pymim.reading.time_units import names_unit
from pymim.reading.usage import usage_of
from pymim.specification import Specification
from pymim.support.arrays import Array
from pymim.support.serialization import optional

# Endpoints are built on top of everything that uses a trial, so these imports are only for types.
if TYPE_CHECKING:
    from pymim.endpoints.base import Endpoint
    from pymim.models.regression import Outcome


@dataclass(frozen=True, kw_only=True)
class TrialCounts:
    """How many rows of the trial were read, left out and used."""

    read: int
    outside_subset: int
    clusters: int | None = optional()
    strata: int | None = optional()
    dropped: int
    missing: dict[str, int]  # by column
    imputed: dict[str, int]
    missing_outcome: int
    used: int
    arms: dict[str, int]
    patients: PatientCounts | None = optional()


@dataclass(frozen=True, eq=False)
class Trial:
    source: Table  # with all its rows
    table: Table  # the rows kept, among them those that lack only an outcome
    formula: Formula
    columns: Columns
    treatment: str
    arms: tuple[str, ...]  # the reference first
    arm_values: Column  # what the treatment column holds in each arm
    arm: Array  # each row's position in `arms`, or MISSING
    fitted: Array  # the rows with outcomes
    endpoint: "Endpoint"
    counts: TrialCounts
    notices: tuple[Notice, ...]
    clusters: Clusters | None = None
    strata: Array | None = None  # each row's, from zero
    balance: Formula | None = None  # the terms that weights must match, if the user gave them
    unmeasured: str | None = None  # a covariate that the target may lack, while that is read

    @property
    def covariates(self) -> list[str]:
        """The columns that a target must have."""
        names = self.formula.term_columns + (self.balance.term_columns if self.balance else [])
        return [
            name for name in dict.fromkeys(names) if name not in (self.treatment, self.unmeasured)
        ]

    @property
    def variables(self) -> tuple[Node, ...]:
        """The expressions in which those columns are used."""
        return self.formula.variables + (self.balance.variables if self.balance else ())

    @property
    def outcomes(self) -> tuple["Outcome", ...]:
        return self.endpoint.outcomes

    @property
    def fitted_arm(self) -> Array:
        """The arm of each row that has an outcome."""
        return self.arm[self.fitted]

    @property
    def members(self) -> Array:
        """(arms, fitted rows): whether each row is in each arm."""
        return self.fitted_arm == np.arange(len(self.arms))[:, None]

    @cached_property
    def offset(self) -> Array:
        """The formula's offset in each fitted row, or zeros."""
        evaluator = Evaluator(take_rows(self.columns, self.fitted), {})
        return sum(map(evaluator.numbers, self.formula.offsets), np.zeros(len(self.fitted)))

    def covariance(self, influence: Array) -> Array:
        """The sandwich covariance from each fitted row's influence, allowing for clusters."""
        if not (clusters := self.clusters):
            return influence.T @ influence
        return cross_product(influence, clusters.codes[self.fitted]) * clusters.count / clusters.df

    def arm_name(self, arm: int) -> str:
        """As it stands in the names of parameters."""
        return f"{self.treatment}={self.arms[arm]}"

    @property
    def cluster_df(self) -> int | None:
        return self.clusters.df if self.clusters else None

    @property
    def incomplete(self) -> list[str]:
        """The columns that are left to be imputed."""
        return [name for name in self.formula.term_columns if is_missing(self.columns[name]).any()]


def _needed(named: list[str], spec: Specification) -> Selection | None:
    """The trial may be its own target, and checks look for patients, sites, endpoints and units."""
    if "." in named:
        return None
    checked = names_patients, names_groups, names_endpoints, names_unit
    return selecting(
        [*named, spec.treatment, spec.cluster, *spec.strata, spec.by, spec.target_weights],
        [spec.subset, spec.target_subset],
        lambda name: name.lower() in ARM_NAMES or any(test(name) for test in checked),
    )


def _response_columns(formula: Formula, columns: Columns) -> Columns:
    """The values that decide whether an outcome is missing. is.na() and the like never are."""
    found: dict[str, Column] = {}
    for node in formula.response_parts:
        if any(is_call(part, "is.na", "%in%", "grepl") for part in walk(node)):
            found[deparse(node)] = Evaluator(columns, {}).column(node)
        else:
            found |= {name: columns[name] for name in columns_in(node)}
    return found


def read_trial(
    source: Source,
    spec: Specification,
    endpoint_of: Callable[[Formula, Specification], type["Endpoint"]],
) -> Trial:
    named = columns_in(parse(spec.formula)) if re.match(r"\s*[^~\s].*~", spec.formula, re.S) else []
    named += columns_in(parse(spec.balance.lstrip("~ "))) if spec.balance else []
    wanted = {spec.treatment, *named} - {".", ""}
    whole = open_table(source, "the index data", spec, wanted, spec.table, _needed(named, spec))
    whole = whole.spelt_as({*wanted, *filter(None, [spec.by, spec.cluster, spec.target_weights])})
    notices = list(whole.notices)
    formula, treatment = read_formula(spec.formula, whole.names), spec.treatment or NO_TREATMENT
    balance = read_terms(spec.balance, formula, treatment) if spec.balance else None
    table = whole.where(spec.subset, notices)
    sole = only_arm(table, spec)
    if sole is not None and treatment in formula.term_columns:
        formula = formula.without(treatment)
    variables = formula.variables + (balance.variables if balance else ())
    term_columns = formula.term_columns + (balance.term_columns if balance else [])
    labels = columns_used_as_labels(variables) | set(formula.response_columns if spec.event else ())
    names = [treatment, *term_columns, *formula.offset_columns, *formula.response_columns]
    nodes = (*formula.response_parts, *variables, *formula.offsets, Name(treatment))
    columns: dict[str, Column] = {
        name: sole
        if sole is not None and name == treatment
        else table.column(name, notices, name in labels - {treatment}, usage_of(name, nodes))
        for name in dict.fromkeys(names)
    }
    if sole is None:
        check_treatment_in(formula, treatment)
    outside_subset = len(whole) - len(table)
    for name in [name for name in columns if name != treatment]:
        columns[name] = as_tested(name, columns[name], formula, notices)
    endpoint_type = endpoint_of(formula, spec)
    formula, columns, table = endpoint_type.expand_rows(formula, columns, table, spec, notices)
    read = outside_subset + len(table)

    needed = formula.offset_columns + (
        [] if spec.missing == "impute" else [treatment, *term_columns]
    )
    predictors = {name: columns[name] for name in needed}
    dropped, lacking = incomplete_rows(predictors, len(table), spec.missing, table.locate)
    responses = _response_columns(formula, columns)
    unobserved = incomplete_rows(responses, len(table), spec.missing, table.locate)[0][~dropped]
    if unobserved.all():
        raise InputError(
            f"No row of {table.name} is complete (missing: {counts_text(lacking)}). Leave out the "
            f"emptiest covariate, or use {opt.missing('impute')}."
        )
    if dropped.any():
        kept = np.flatnonzero(~dropped)
        table, columns = table.take(kept), take_rows(columns, kept)
        message = (
            f"{dropped.sum()} of {len(dropped)} rows of {table.name} were dropped for missing "
            f"values ({counts_text(lacking)}). That can bias the effect; "
            f"{opt.missing('impute')} keeps them."
        )
        notices.append(Notice("rows-dropped", message))
    if unobserved.any():
        message = (
            f"{unobserved.sum()} of {len(unobserved)} rows of {table.name} have no outcome and "
            f"were dropped from the model fit, which assumes that outcomes are missing at "
            "random given the model's terms. Where the trial is its own target, they stay in "
            "it."
        )
        notices.append(Notice("outcomes-missing", message))
    fitted = np.flatnonzero(~unobserved)
    notices += summed_conditions(formula)
    apart = treatment if spec.arm_models == "separate" else None
    formula = respelled(formula, take_rows(columns, fitted), apart)
    columns[treatment], arms, arm = read_arms(columns[treatment], fitted, formula, spec, notices)
    first_rows = np.array([(arm == position).argmax() for position in range(len(arms))])
    observed = table.take(fitted) if unobserved.any() else table
    endpoint = endpoint_type.read(formula, take_rows(columns, fitted), observed, spec, notices)
    predictors = {name: columns[name] for name in formula.term_columns}
    covariates = {name: column for name, column in predictors.items() if name != treatment}
    clusters = strata = None
    mixed = list(several_endpoints(table, columns, "subset"))
    notices += mixed

    if spec.cluster:
        clusters = read_clusters(table, spec.cluster, arm, fitted, notices)

    elif not mixed:
        remedy = f"Keep one parameter and visit with {opt.subset}, or use {opt.cluster}."
        notices += repeated_patients(table, fitted, remedy)
    if spec.strata:
        strata = group_codes(table, list(spec.strata), notices)

    notices += tied_to_arm(covariates, arm, arms)
    counts = TrialCounts(
        read=read,
        outside_subset=outside_subset,
        clusters=clusters.count if clusters else None,
        strata=None if strata is None else int(strata.max()) + 1,
        dropped=int(dropped.sum()),
        missing=lacking,
        imputed=incomplete_rows(predictors, len(table), spec.missing, table.locate)[1],
        missing_outcome=int(unobserved.sum()),
        used=len(fitted),
        arms={label: int((arm[fitted] == at).sum()) for at, label in enumerate(arms)},
        patients=count_patients(whole, spec.subset, table.row_numbers[fitted], notices),
    )
    return Trial(
        whole, table, formula, columns, treatment, arms, take(columns[treatment], first_rows),
        arm, fitted, endpoint, counts, tuple(notices), clusters, strata, balance,
    )  # fmt: skip


_FEW_ROWS = 10


def summed_conditions(formula: Formula) -> Iterator[Notice]:
    """In parentheses, as in trt * (sex + age > 65), the sum may be meant, and seldom is."""
    for variable in formula.variables:
        if meant := swallowed_terms(variable):
            yield Notice(
                "summed-condition",
                f"{deparse(variable)} is one condition on the sum of those terms. If you meant "
                f"{meant} as a term of its own, write that; if not, wrap the whole in I().",
            )


def tied_to_arm(covariates: Columns, arm: Array, arms: tuple[str, ...]) -> Iterator[Notice]:
    """A dose, or a second coding of the arm, would be held fixed while the arm is switched."""
    for name, column in covariates.items():
        present = ~is_missing(column)
        values, own_arm = raw(column)[present], arm[present]
        for position, label in enumerate(arms):
            own, others = values[own_arm == position], values[own_arm != position]
            if min(len(own), len(others)) < _FEW_ROWS:
                continue
            if np.mean((others >= own.min()) & (others <= own.max())) < 0.25:
                yield Notice(
                    "covariate-tied-to-arm",
                    f"Arm {label!r} and the rest hardly overlap in {name!r}. Covariates are held "
                    f"fixed while the arm is switched, so if {name!r} is a dose or a code for "
                    f"the arm, the effect is wrong: remove it from the formula.",
                )
                break
