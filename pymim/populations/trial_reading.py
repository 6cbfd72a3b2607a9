"""Reads and checks the trial: its files, columns, complete rows, arms and outcomes."""

import re
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from pymim.errors import InputError, Notice, opt
from pymim.options import Inputs
from pymim.populations.arms import ARM_NAMES, NO_TREATMENT, check_treatment_in, only_arm, read_arms
from pymim.populations.dropout import (
    NON_RESPONDER,
    carried_forward,
    count_by_arm,
    gaps_in_place_of_dropout,
    read_missing_outcomes,
    with_dropouts,
)
from pymim.populations.labels import label_sources
from pymim.populations.missing import as_tested, counts_text, incomplete_rows
from pymim.populations.patients import (
    count_patients,
    group_codes,
    names_endpoints,
    names_groups,
    names_patients,
    read_clusters,
    repeated_patients,
    several_endpoints,
)
from pymim.populations.respelling import respelled
from pymim.populations.responders import (
    check_responder,
    rounded_past_the_cut,
    with_responder,
)
from pymim.populations.subjects import PatientTable, join_patients
from pymim.populations.trial import Trial, TrialCounts
from pymim.populations.visits import visit_number_columns
from pymim.reading.expressions.evaluation import Evaluator
from pymim.reading.expressions.syntax import (
    Name,
    columns_in,
    columns_used_as_labels,
    deparse,
    is_call,
    parse,
    walk,
)
from pymim.reading.expressions.values import (
    Column,
    Columns,
    Factor,
    as_factor,
    is_missing,
    raw,
    take,
    take_rows,
)
from pymim.reading.files import open_table
from pymim.reading.formula import Formula, read_formula, read_terms, swallowed_terms
from pymim.reading.table import Selection, Table, selecting
from pymim.reading.time_units import names_unit
from pymim.reading.usage import usage_of
from pymim.specification import Specification
from pymim.support.arrays import Array

# Endpoints are built on top of everything that uses a trial, so these imports are only for types.
if TYPE_CHECKING:
    from pymim.endpoints.base import Endpoint


def _needed(named: list[str], spec: Specification) -> Selection | None:
    """The trial may be its own target, and checks look for patients, sites, endpoints and units."""
    if "." in named:
        return None
    checked = names_patients, names_groups, names_endpoints, names_unit
    visits = [spec.visit, *visit_number_columns(spec.visit), "DTYPE"] if spec.visit else []
    others = [spec.treatment, spec.cluster, *spec.strata, spec.by, spec.target_weights, spec.id]
    shown = [*named, spec.treatment, spec.by, *spec.subgroups]
    return selecting(
        [*named, *others, *visits, *spec.subgroups, spec.study_id, *label_sources(shown)],
        [spec.subset, spec.target_subset, spec.subjects_subset, spec.responder, spec.dropout],
        lambda name: name.lower() in ARM_NAMES or any(test(name) for test in checked),
    )


def _open_files(inputs: Inputs, spec: Specification) -> tuple[Table, Table | None]:
    """The trial's file, and any subject-level one."""
    named = columns_in(parse(spec.formula)) if re.match(r"\s*[^~\s].*~", spec.formula, re.S) else []
    named += columns_in(parse(spec.balance.lstrip("~ "))) if spec.balance else []
    wanted, needed = {spec.treatment, *named} - {".", ""}, _needed(named, spec)
    spellings = {
        *wanted,
        *filter(None, [spec.by, spec.cluster, spec.target_weights, spec.study_id]),
    }
    whole = open_table(inputs.index, "the index data", spec, wanted, spec.table, needed)
    if "." in named and (inputs.subjects is not None or spec.visit):
        raise InputError(f"With {opt.subjects} or {opt.visit}, write out the '.' in the formula.")
    if inputs.subjects is None:
        return whole.spelt_as(spellings), None
    wanted = {spec.id_column}
    subjects = open_table(inputs.subjects, "the subject-level data", spec, wanted, None, needed)
    return whole.spelt_as(spellings), subjects.spelt_as(spellings)


def _response_columns(formula: Formula, columns: Columns) -> Columns:
    """The values that decide whether an outcome is missing. is.na() and the like never are."""
    found: dict[str, Column] = {}
    for node in formula.response_parts:
        if any(is_call(part, "is.na", "%in%", "grepl") for part in walk(node)):
            found[deparse(node)] = Evaluator(columns, {}).column(node)
        else:
            found |= {name: columns[name] for name in columns_in(node)}
    return found


def _complete_rows(
    needed: Columns, table: Table, spec: Specification, may_impute: bool, notices: list[Notice]
) -> tuple[Array, dict[str, int]]:
    """A mask of the rows that are dropped, and the number that lack each column."""
    dropped, lacking = incomplete_rows(needed, len(table), spec.missing, table.locate)
    if dropped.any():
        remedy = f"{opt.missing('impute')} keeps them"
        if not may_impute:
            remedy = "to keep them, fill in those values, as with the mean of all patients"
        message = (
            f"{dropped.sum()} of {len(dropped)} rows of {table.name} were dropped for missing "
            f"values ({counts_text(lacking)}). That can bias the effect; {remedy}."
        )
        notices.append(Notice("rows-dropped", message))
    return dropped, lacking


def _unobserved(formula: Formula, columns: Columns, table: Table, spec: Specification) -> Array:
    """A mask of the rows that have no outcome."""
    policy = spec.missing if spec.missing_outcomes in (None, "omit") else "drop"
    responses = _response_columns(formula, columns)
    unobserved = incomplete_rows(responses, len(table), policy, table.locate)[0]
    return unobserved | ~table.has_record if isinstance(table, PatientTable) else unobserved


def _omitted_notice(unobserved: Array, table: Table) -> Notice:
    rows = "patients" if isinstance(table, PatientTable) else f"rows of {table.name}"
    message = (
        f"{unobserved.sum()} of {len(unobserved)} {rows} have no outcome and were dropped from the "
        "model fit, which assumes that outcomes are missing at random given the model's terms. "
        "Where the trial is its own target, they stay in it."
    )
    if isinstance(table, PatientTable) and table.visits[1:]:
        message += f" To use their other visits, give {opt.missing_outcomes('mar')}."
    return Notice("outcomes-missing", message)


def _check_everyone_has_an_arm(table: Table, treatment: str, column: Column) -> None:
    """A patient who never had a visit would leave the population, and not be a dropout."""
    subjects = table.subjects if isinstance(table, PatientTable) else None
    if subjects and not subjects.has(treatment) and (absent := is_missing(column)).any():
        raise InputError(
            f"The treatment {treatment!r} is not in {table.name}, and is unknown for "
            f"{absent.sum()} patients of the population, as in "
            f"{table.locate(int(absent.argmax()))}. Use that file's own column for the arm, such "
            "as TRT01P."
        )


def _studies(table: Table, name: str, notices: list[Notice]) -> Factor:
    column = table.column(name, notices, as_labels=True)
    if (absent := is_missing(column)).any():
        raise InputError(f"{table.locate(int(absent.argmax()))} has no {name!r}. Fill it in.")
    factor = as_factor(column)
    return factor.recoded(factor.used_levels())


def read_trial(
    inputs: Inputs,
    spec: Specification,
    endpoint_of: Callable[[Formula, Specification], type["Endpoint"]],
) -> Trial:
    whole, subjects = _open_files(inputs, spec)
    notices = [*whole.notices, *(subjects.notices if subjects else ())]
    formula, treatment = read_formula(spec.formula, whole.names), spec.treatment or NO_TREATMENT
    balance = read_terms(spec.balance, formula, treatment) if spec.balance else None
    is_by_patient, measured = bool(subjects or spec.visit), formula.responses[0]
    if is_by_patient:
        outcome_columns = {*formula.response_columns, *formula.offset_columns}
        table: Table = join_patients(
            whole, subjects, spec, outcome_columns - set(formula.term_columns), notices
        )
        outside_subset = len(subjects or table) - len(table)
    else:
        table = whole.where(spec.subset, notices)
        outside_subset = len(whole) - len(table)
    if spec.responder:
        formula = with_responder(formula, spec.responder)
    sole = only_arm(table, spec)
    if sole is not None and treatment in formula.term_columns:
        formula = formula.without(treatment)
    variables = formula.variables + (balance.variables if balance else ())
    term_columns = formula.term_columns + (balance.term_columns if balance else [])
    labels = columns_used_as_labels(variables)
    labels |= set(formula.response_columns if spec.event or spec.levels else ())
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
        _check_everyone_has_an_arm(table, treatment, columns[treatment])
    for name in [name for name in columns if name != treatment]:
        columns[name] = as_tested(name, columns[name], formula, notices)
    endpoint_type, rows_before = endpoint_of(formula, spec), len(table)
    formula, columns, table = endpoint_type.expand_rows(formula, columns, table, spec, notices)
    read, is_omitted = outside_subset + len(table), spec.missing_outcomes in (None, "omit")
    if len(table) != rows_before and (is_by_patient or not is_omitted):
        raise InputError(
            f"{opt.subjects}, {opt.visit} and {opt.missing_outcomes} need a row for each patient, "
            "and not grouped counts. Remove them."
        )

    needed = formula.offset_columns + (
        [] if spec.missing == "impute" else [treatment, *term_columns]
    )
    may_impute = not (spec.imputes_outcomes or spec.is_network or inputs.network is not None)
    dropped, lacking = _complete_rows(
        {x: columns[x] for x in needed}, table, spec, may_impute, notices
    )
    unobserved = _unobserved(formula, columns, table, spec)[~dropped]
    if unobserved.all():
        raise InputError(
            f"No row of {table.name} is complete (missing: {counts_text(lacking)}). Leave out the "
            f"emptiest covariate, or use {opt.missing('impute')}."
        )
    dropped_arms = as_factor(take(columns[treatment], np.flatnonzero(dropped)))
    if dropped.any():
        kept = np.flatnonzero(~dropped)
        table, columns = table.take(kept), take_rows(columns, kept)
    if spec.responder:
        check_responder(formula, measured, columns, table)
        notices += rounded_past_the_cut(formula, columns)
    missing = events = None
    if is_by_patient or not is_omitted:
        if inputs.intercurrent is not None:
            wanted = {spec.id_column, "strategy"}
            events = open_table(inputs.intercurrent, "the intercurrent events", spec, wanted)
        missing = read_missing_outcomes(table, whole, measured, unobserved, events, spec)
        unobserved = missing.is_imputed
        notices += gaps_in_place_of_dropout(missing)
    if not is_omitted:
        notices += carried_forward(table)
    elif unobserved.any():
        notices.append(_omitted_notice(unobserved, table))
    observed = np.flatnonzero(~unobserved)
    fitted = np.arange(len(table)) if spec.missing_outcomes == NON_RESPONDER else observed
    notices += summed_conditions(formula)
    apart = treatment if spec.arm_models == "separate" else None
    formula = respelled(formula, take_rows(columns, fitted), apart)
    columns[treatment], arms, arm = read_arms(columns[treatment], observed, formula, spec, notices)
    first_rows = np.array([(arm == position).argmax() for position in range(len(arms))])
    with_outcome = table.take(observed) if unobserved.any() else table
    endpoint = endpoint_type.read(
        formula, take_rows(columns, observed), with_outcome, spec, notices
    )
    if missing and (missing.strategy == NON_RESPONDER).any():
        endpoint = endpoint.for_non_responders(spec, notices)
    if spec.missing_outcomes == NON_RESPONDER:
        endpoint = endpoint.with_non_responders(unobserved)
    if spec.dropout and missing:
        missing = with_dropouts(missing, table, fitted, endpoint.censored(), spec.dropout)
    predictors = {name: columns[name] for name in formula.term_columns}
    covariates = {name: column for name, column in predictors.items() if name != treatment}
    clusters = strata = None
    narrowing = "subjects_subset" if subjects else "subset"
    mixed = [] if is_by_patient else list(several_endpoints(table, columns, "subset"))
    notices += mixed
    if spec.cluster:
        clusters = read_clusters(table, spec.cluster, arm, fitted, notices, narrowing)
    elif not (mixed or is_by_patient):
        remedy = f"Keep one parameter and visit with {opt.subset}, or use {opt.cluster}."
        notices += repeated_patients(table, fitted, remedy)
    if spec.strata:
        strata = group_codes(table, list(spec.strata), notices, narrowing)

    notices += tied_to_arm(covariates, arm, arms)
    subset, lost = None if is_by_patient else spec.subset, dropped_arms.recoded(arms).codes
    counts = TrialCounts(
        read=read,
        outside_subset=outside_subset,
        clusters=clusters.count if clusters else None,
        strata=None if strata is None else int(strata.max()) + 1,
        dropped=int(dropped.sum()),
        missing=lacking,
        imputed=incomplete_rows(predictors, len(table), spec.missing, table.locate)[1],
        missing_outcome=int(unobserved.sum()) if is_omitted else 0,
        used=len(fitted) if is_omitted else len(table),
        arms={
            x: int(((arm[fitted] if is_omitted else arm) == at).sum()) for at, x in enumerate(arms)
        },
        patients=count_patients(whole, subset, table.row_numbers[fitted], notices),
        unit="patients" if is_by_patient else None,
        by_arm=tuple(count_by_arm(missing, arms, arm, lost, is_omitted)) if missing else None,
    )
    others = {"subjects": subjects, "intercurrent": events}
    return Trial(
        whole, table, formula, columns, treatment, arms, take(columns[treatment], first_rows),
        arm, fitted, endpoint, counts, tuple(notices), clusters, strata, balance, missing=missing,
        other_sources={role: x for role, x in others.items() if x is not None},
        studies=_studies(table, spec.study_id, notices) if spec.study_id else None,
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
