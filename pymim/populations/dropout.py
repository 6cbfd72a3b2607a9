"""Which outcomes are missing, the strategy for each, and the count of patients in each arm."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pymim.errors import InputError, Notice, listing, opt
from pymim.options import STRATEGIES, Inputs
from pymim.populations.arms import matching_level
from pymim.populations.subjects import (
    PatientTable,
    check_identified,
    read_identifiers,
)
from pymim.reading.expressions.syntax import Node, columns_in, parse
from pymim.reading.expressions.values import MISSING, Columns, as_factor, is_missing
from pymim.reading.table import Table
from pymim.specification import Specification
from pymim.support.arrays import Array
from pymim.support.serialization import optional

MAR, JUMP_TO_REFERENCE, COPY_REFERENCE, COPY_INCREMENTS, NON_RESPONDER = STRATEGIES
# Without case and punctuation. The short names are rbmi's.
_SPELLINGS = {
    **{name.replace("-", ""): name for name in STRATEGIES},
    "jr": JUMP_TO_REFERENCE, "j2r": JUMP_TO_REFERENCE, "cr": COPY_REFERENCE,
    "cir": COPY_INCREMENTS, "nri": NON_RESPONDER,
}  # fmt: skip
_FEW_GAPS, _MANY_GAPS = 3, 1 / 3  # a count, and a share of the missing outcomes


@dataclass(frozen=True, eq=False)
class MissingOutcomes:
    """For each row of the trial. A trial without visits is taken to have one, with no name."""

    visits: tuple[str, ...]
    at: int  # the visit that is analysed
    is_observed: Array  # (rows, visits)
    strategy: Array  # each row's, by name
    start: Array  # the first visit that the strategy affects; past the last, if there is none
    is_imputed: Array  # at the visit that is analysed
    measured: Node  # the formula's outcome, from which any responder is derived
    events: Table | None = None  # the file of intercurrent events
    is_listed: Array | None = None  # in that file

    def follows(self, *strategies: str) -> Array:
        """The rows in which one of these strategies is in force at the analysed visit."""
        return np.isin(self.strategy, strategies) & (self.start <= self.at)

    @property
    def is_modelled(self) -> Array:
        """(rows, visits): the outcomes to which the imputation model is fitted. As in rbmi, those
        after an intercurrent event are left out, unless its strategy is missing at random."""
        is_before = np.arange(self.is_observed.shape[1]) < self.start[:, None]
        return self.is_observed & (is_before | (self.strategy == MAR)[:, None])


def visits_reached(is_observed: Array) -> Array:
    """(patients, visits): true up to each patient's last observed visit."""
    return np.logical_or.accumulate(is_observed[:, ::-1], axis=1)[:, ::-1]


def check_options(spec: Specification, inputs: Inputs) -> Specification:
    """Refuse an option that lacks the one that it depends on, and fill in the default strategy."""
    has_subjects, has_events = inputs.subjects is not None, inputs.intercurrent is not None
    strategy = spec.missing_outcomes or (MAR if has_events else "omit")
    is_by_patient, is_omitted = has_subjects or spec.visit, strategy == "omit"
    needs = {
        (opt.subjects_subset, opt.subjects): spec.subjects_subset and not has_subjects,
        (opt.at, opt.visit): spec.at and not spec.visit,
        (opt.id, f"{opt.subjects}, {opt.visit} or {opt.intercurrent}"): spec.id
        and not (is_by_patient or has_events),
        (opt.shift, opt.missing_outcomes("mar")): spec.shift and is_omitted,
        (opt.dropout, opt.missing_outcomes("mar")): spec.dropout and is_omitted,
        (opt.intercurrent, opt.missing_outcomes("mar")): has_events and is_omitted,
    }
    for (option, needed), is_lacking in needs.items():
        if is_lacking:
            raise InputError(f"{option} has no effect without {needed}. Add that, or remove it.")
    return replace(spec, missing_outcomes=strategy)


def _labels(events: Table, names: tuple[str, ...], what: str) -> list[str]:
    name = next(filter(events.has, names), None)
    if name is None:
        raise InputError(f"{events.name} needs a column {names[0]!r}, with {what}. Add it.")
    factor = as_factor(events.column(name, [], as_labels=True))
    if (factor.codes == MISSING).any():
        raise InputError(
            f"{name!r} is missing in {events.locate(int(factor.codes.argmin()))}. Give {what}, or "
            "remove the row if the patient had no intercurrent event."
        )
    return [factor.levels[code] for code in factor.codes]


def _check_no_visits(events: Table, spec: Specification) -> None:
    """Without the visits' order, an event after the analysed visit would be taken as before it."""
    picked = set(columns_in(parse(spec.subset))) - {spec.id_column} if spec.subset else ()
    if names := [x for x in events.names if "visit" in x.casefold() or x in picked]:
        raise InputError(
            f"{events.name} has {listing(names)}, but without {opt.visit} every event is taken to "
            f"affect the outcome. Choose the visit with {opt.visit} and {opt.at}; or list only "
            "the events that come before it, and remove those columns."
        )


def _listed_events(
    events: Table, table: Table, whole: Table, visits: tuple[str, ...], spec: Specification
) -> Iterator[tuple[int, int, str]]:
    """For each patient of the trial who is in the file: the row, the visit and the strategy."""
    name = spec.id_column
    listed, ours = read_identifiers(events, name), read_identifiers(table, name)
    check_identified(events, name, listed, is_unique=True)
    check_identified(table, name, ours, is_unique=True)
    known = getattr(table, "known_identifiers", None) or set(read_identifiers(whole, name))
    if not spec.visit:
        _check_no_visits(events, spec)
    strategies = _labels(events, ("strategy",), f"one of {listing(STRATEGIES)}")
    starts = (
        _labels(events, (spec.visit, "visit"), "the first visit affected") if spec.visit else []
    )
    for at, row in enumerate(pd.Index(ours).get_indexer(pd.Index(listed))):
        if listed[at] not in known:
            raise InputError(
                f"Patient {listed[at]!r}, in {events.locate(at)}, is not in the trial. Spell the "
                f"identifiers as the trial does ({listing(ours[:2])})."
            )
        strategy = _SPELLINGS.get(re.sub(r"[\W_]", "", strategies[at].casefold()))
        if strategy is None:
            raise InputError(
                f"There is no strategy {strategies[at]!r}, in {events.locate(at)}. Choose from "
                f"{listing(STRATEGIES)}, or rbmi's MAR, JR, CR and CIR."
            )
        if row == MISSING:
            continue
        start = matching_level(starts[at], visits) if starts else visits[0]
        if start is None:
            raise InputError(
                f"The visit {starts[at]!r}, in {events.locate(at)}, is not among the trial's: "
                f"{listing(visits)}. Give the first of those that the event affects."
            )
        yield int(row), visits.index(start), strategy


def outcome_at_every_visit(table: PatientTable, measured: Node) -> Columns:
    stacked = table.at_every_visit()
    return {name: stacked.column(name, []) for name in columns_in(measured)}


def read_missing_outcomes(
    table: Table,
    whole: Table,
    measured: Node,
    unobserved: Array,
    events: Table | None,
    spec: Specification,
) -> MissingOutcomes:
    """`unobserved` marks the rows that lack the analysed outcome. A patient who is not among the
    `events` follows the common strategy from the visit after their last observed one."""
    visits, at, is_observed = ("",), 0, ~unobserved[:, None]
    if isinstance(table, PatientTable) and table.visits:
        absent = np.any(list(map(is_missing, outcome_at_every_visit(table, measured).values())), 0)
        visits, at, is_observed = table.visits, table.at, ~absent.reshape(len(table), -1)  # type: ignore[assignment]
        is_observed[:, at] = ~unobserved
    start = visits_reached(is_observed).sum(axis=1)
    strategy = np.full(len(table), spec.missing_outcomes, dtype=object)
    if spec.missing_outcomes == NON_RESPONDER:
        start = np.where(unobserved, np.minimum(start, at), start)
    is_listed = np.zeros(len(table), bool)
    for row, visit, own in _listed_events(events, table, whole, visits, spec) if events else ():
        is_listed[row] = True
        if spec.missing_outcomes != NON_RESPONDER:
            start[row], strategy[row] = visit, own
        elif own == NON_RESPONDER:
            start[row] = min(start[row], visit)
        else:
            raise InputError(
                f"With {opt.missing_outcomes(NON_RESPONDER)}, every intercurrent event must have "
                f"that strategy, and one has {own!r}. Use {opt.missing_outcomes('mar')}, and list "
                "the non-responders in the file."
            )
    is_imputed = unobserved | ((strategy == NON_RESPONDER) & (start <= at))
    return MissingOutcomes(
        visits, at, is_observed, strategy, start, is_imputed, measured, events, is_listed
    )


def gaps_in_place_of_dropout(missing: MissingOutcomes) -> Iterator[Notice]:
    """A follow-up visit that dropouts attend would undo a strategy that starts after the last."""
    strategies = JUMP_TO_REFERENCE, COPY_REFERENCE, COPY_INCREMENTS
    meant = missing.is_imputed & np.isin(missing.strategy, strategies)
    if missing.is_listed is not None:
        meant &= ~missing.is_listed
    gaps = meant & (missing.start > missing.at)
    if gaps.sum() >= max(_FEW_GAPS, _MANY_GAPS * meant.sum()):
        later = [missing.visits[at - 1] for at in np.unique(missing.start[gaps])]
        yield Notice(
            "gaps-at-random",
            f"{gaps.sum()} of {meant.sum()} patients who lack visit {missing.visits[missing.at]!r} "
            f"have a later one ({listing(later)}), so they are imputed at random, and not as "
            f"dropouts. If they had stopped treatment, leave those visits out with {opt.subset}, "
            f"or list the patients in {opt.intercurrent}.",
        )


def carried_forward(table: Table) -> Iterator[Notice]:
    """ADaM marks the rows that a program has filled in, which would be taken as observed."""
    rows = table.records.table if isinstance(table, PatientTable) else table
    kinds = set(rows.first_values("DTYPE")) if rows.has("DTYPE") else set()
    if filled := sorted(x for x in kinds if re.search("OCF|^NRI$|^[BW]C$", x.upper())):
        keep = opt.subset("DTYPE == ''")
        yield Notice(
            "derived-rows",
            f"Rows of {rows.name} whose DTYPE is {listing(filled)} are taken as observed, and so "
            f"are not imputed. To use only what was observed, add {keep}.",
        )


@dataclass(frozen=True)
class ArmPatients:
    """Each patient of an arm is observed, imputed or left out of the fit."""

    arm: str
    population: int
    observed: int
    imputed: int
    left_out: int
    strategies: dict[str, int] = field(default_factory=dict)  # of those who are imputed
    intercurrent_events: dict[str, int] | None = optional()  # by strategy, up to the visit


@dataclass(frozen=True)
class VisitCount:
    """The patients of an arm who have an outcome at a visit, and those who have no later one."""

    visit: str
    arm: str
    observed: int
    dropped_out: int


def _tally(strategies: Array) -> dict[str, int]:
    return {name: count for name in STRATEGIES if (count := int((strategies == name).sum()))}


def count_by_arm(
    missing: MissingOutcomes, arms: tuple[str, ...], arm: Array, dropped: Array, is_omitted: bool
) -> Iterator[ArmPatients]:
    """`dropped` has the arm of each patient who lacks a covariate."""
    in_force = np.where(missing.start <= missing.at, missing.strategy, MAR)
    labels = dict(enumerate(arms)) | ({MISSING: "unknown"} if MISSING in (*arm, *dropped) else {})
    for at, label in labels.items():
        own, lost = arm == at, int((dropped == at).sum())
        absent = own & missing.is_imputed
        imputed = absent & (not is_omitted)
        events = None
        if missing.events:
            events = _tally(in_force[own & missing.is_listed & (missing.start <= missing.at)])
        yield ArmPatients(
            label, int(own.sum()) + lost, int((own & ~absent).sum()), int(imputed.sum()),
            int((absent & ~imputed).sum()) + lost, _tally(in_force[imputed]), events,
        )  # fmt: skip


def count_by_visit(
    missing: MissingOutcomes, arms: tuple[str, ...], arm: Array
) -> Iterator[VisitCount]:
    remains = visits_reached(missing.is_observed)
    for at, visit in enumerate(missing.visits):
        for position, label in enumerate(arms):
            own = arm == position
            counts = missing.is_observed[own, at].sum(), (~remains[own, at]).sum()
            yield VisitCount(visit, label, *map(int, counts))


def with_dropouts(
    missing: MissingOutcomes, table: Table, fitted: Array, is_censored: Array, condition: str
) -> MissingOutcomes:
    """Add the censored patients who meet the condition to those whose outcome is imputed."""
    undecided: list[Notice] = []
    censored = fitted[is_censored]
    if not len(censored):
        raise InputError(f"No patient is censored, so none dropped out. Remove {opt.dropout}.")
    dropouts = censored[table.take(censored).matching(condition, undecided)]
    if any(notice.code == "subset-unknown" for notice in undecided):
        raise InputError(
            f"Missing values leave {opt.dropout(condition)} undecided for some censored patients. "
            "Say what they mean with is.na(), or use %in%, which is false for them."
        )
    is_dropout = np.isin(np.arange(len(table)), dropouts)
    start = np.where(is_dropout, 0, missing.start)
    return replace(missing, start=start, is_imputed=missing.is_imputed | is_dropout)
