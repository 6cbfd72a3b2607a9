"""Which rows belong together: patients, endpoints, clusters and randomization strata."""

import contextlib
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymim.errors import InputError, Notice, listing, opt
from pymim.reading.expressions.syntax import (
    Call,
    Name,
    Node,
    call,
    columns_in,
    deparse,
    parse,
    walk,
)
from pymim.reading.expressions.values import MISSING, as_factor
from pymim.reading.table import Table
from pymim.support.arrays import Array

_PERSON = "u?subj(ect)?|pat(ient)?|pt|participant|person|individual|sujet|paciente|proband"
_NUMBER = "id|ident|identifier|no|nr|num|number|code|key"
_IDENTIFIER = re.compile(
    rf"(unique)?(({_PERSON})({_NUMBER})|({_NUMBER})({_PERSON})|subj(ect)?|patient|participant"
    r"|p?id|sid|recordid|caseid|mrn|randno|randid)"
)
_GROUP = re.compile(
    "site|cent(er|re|ro)|zentrum|cluster|hospital|clinic|practice|ward|school|village|household"
    "|family|invid"
)


def names_patients(column: str) -> bool:
    return bool(_IDENTIFIER.fullmatch(re.sub(r"[\W_]", "", column.casefold())))


def names_groups(column: str) -> bool:
    """Loosely: it only decides which unused columns of a large file a check gets to see."""
    return bool(_GROUP.search(column.casefold()))


def _conjuncts(node: Node) -> Iterator[Node]:
    if isinstance(node, Call) and node.function in ("&", "("):
        for part in node.arguments:
            yield from _conjuncts(part)
    else:
        yield node


def _patient_codes(table: Table) -> tuple[str, Array] | None:
    """By the identifier with the most values, since another may repeat between sites. A row with no
    identifier has the code -1."""
    names = [name for name in table.names if names_patients(name) and table.names.count(name) == 1]
    found = {
        name: pd.factorize(table.cells(name).astype("string").replace("", None))[0]
        for name in names
    }
    return max(found.items(), key=lambda pair: pair[1].max(), default=None)


class _Patients:
    """Evaluates the parts of a subset by patient."""

    def __init__(self, table: Table, codes: Array) -> None:
        self.table, self.codes = table, codes
        self.all_rows = np.ones(len(table), bool)

    def rows_meeting(self, node: Node) -> Array:
        rows = np.zeros(len(self.table), bool)
        with contextlib.suppress(InputError):  # such as one alternative that no row meets
            rows[self.table.matching(deparse(node), [])] = True
        return rows if columns_in(node) else ~rows

    def having(self, rows: Array) -> Array:
        return np.bincount(self.codes + 1, rows)[1:] > 0

    def is_constant(self, rows: Array, among: Array | bool = True) -> bool:
        """Whether no patient has rows of both kinds."""
        return not (self.having(rows & among) & self.having(~rows & among)).any()

    def eligible(self, node: Node) -> Array:
        """Who meets the conditions on patients, which hold in all of a patient's rows or none."""
        if isinstance(node, Call) and node.function in ("&", "|", "("):
            combine = np.any if node.function == "|" else np.all
            return np.asarray(combine([self.eligible(part) for part in node.arguments], axis=0))
        rows = self.rows_meeting(node)
        return self.having(rows if self.is_constant(rows) else self.all_rows)

    def with_wanted_row(self, subset: Node) -> Array:
        """Who has the parameter and visit that the subset picks, whatever it asks of that row."""
        picks = [self.rows_meeting(part) for part in _conjuncts(subset)]
        for at in reversed(range(len(picks))):
            others = np.all([self.all_rows, *picks[:at], *picks[at + 1 :]], axis=0)
            if self.is_constant(picks[at], others):
                picks[at] = self.all_rows
        return self.having(np.all(picks, axis=0))


def conditions_on_patients(table: Table, codes: Array, subset: str) -> Iterator[tuple[Node, int]]:
    """The parts of a subset that divide the patients in two, of which one group has no row left.
    Each is written as the condition that the others meet, and comes with that group's size."""
    patients, whole = _Patients(table, codes), parse(subset)
    is_present = patients.having(patients.all_rows)
    is_kept, is_explained = patients.having(patients.rows_meeting(whole)), ~is_present
    for part in walk(whole):  # the smallest first
        negated = call("!", call("(", part))
        true, false = map(patients.rows_meeting, (part, negated))
        # A baseline value may be blank in some rows, whereas a flag is blank where it is false.
        if not patients.is_constant(true, true | false if false.any() else True):
            continue
        meets = patients.having(true)
        for condition, group in ((part, is_present & ~meets), (negated, meets)):
            if (group & ~is_explained).any() and not (group & is_kept).any():
                is_explained |= group
                yield condition, int(group.sum())


@dataclass(frozen=True)
class PatientCounts:
    """For a file with several rows for each patient."""

    column: str  # that identifies the patients
    in_file: int
    not_analysed: int
    without_row: int  # eligible patients who have no row in the subset


def count_patients(
    whole: Table, subset: str | None, analysed: Array, notices: list[Notice]
) -> PatientCounts | None:
    """`analysed` are the file's row numbers. None unless a subset was taken and patients repeat."""
    if subset is None or (found := _patient_codes(whole)) is None:
        return None
    name, codes = found
    count = int(codes.max()) + 1
    if count == (codes >= 0).sum():
        return None
    patients, condition = _Patients(whole, codes), parse(subset)
    is_member = patients.eligible(condition)
    if lost := int((is_member & ~patients.with_wanted_row(condition)).sum()):
        message = (
            f"{lost} of {is_member.sum()} patients ({name}) have rows in {whole.name}, but "
            "none in the subset, as when they dropped out before the visit. They are left "
            "out, which assumes that outcomes are missing at random given the model's terms. "
            "If they belong to the population, give each a row with the outcome blank."
        )
        notices.append(Notice("outcomes-missing", message))
    kept = np.unique(codes[np.isin(whole.row_numbers, analysed) & (codes >= 0)])
    return PatientCounts(name, count, count - len(kept), lost)


_SUBJECT_COLUMNS = ("USUBJID", "SUBJID")


def repeated_patients(table: Table, rows: Array, remedy: str) -> Iterator[Notice]:
    name = next((name for name in _SUBJECT_COLUMNS if table.names.count(name) == 1), None)
    repeats = int(table.cells(name).iloc[rows].dropna().duplicated().sum()) if name else 0
    if repeats:
        yield Notice(
            "repeated-patients",
            f"{repeats} rows repeat a {name}, but rows are taken as independent patients, so the "
            f"interval is too narrow. {remedy}",
        )


_ENDPOINT = re.compile(r"param(cd|n|eter)?|parqual|endpoint(cd|code|name)?|etype|(lb|vs|qs)?testcd")
# Columns with these names hold endpoints only if their values say so.
_PERHAPS = re.compile(r"outcome|(event)?type|measure|curve")
_KNOWN = {"OS", "PFS", "DFS", "EFS", "RFS", "MFS", "IDFS", "TTP", "TTF", "TTD", "DOR"}


def _letters(column: str) -> str:
    return re.sub(r"[\W_]", "", column.casefold())


def names_endpoints(column: str) -> bool:
    return bool(_ENDPOINT.fullmatch(_letters(column)) or _PERHAPS.fullmatch(_letters(column)))


def endpoints_in(table: Table) -> dict[str, list[str]]:
    """The values of each column that names the rows' endpoints, PARAMCD first."""
    found = {}
    for name in sorted(table.names, key=lambda x: x.casefold() != "paramcd"):
        if names_endpoints(name) and table.names.count(name) == 1:
            values = set(table.first_values(name)) - {"", "NA"}
            if _ENDPOINT.fullmatch(_letters(name)) or _KNOWN & {x.upper() for x in values}:
                found[name] = sorted(values)
    return found


def several_endpoints(table: Table, used: Collection[str], option: str | None) -> Iterator[Notice]:
    """If such a column is among those `used` by the model, the endpoints are there on purpose.
    `option` is the one that selects this table's rows, if any does."""
    found = endpoints_in(table)
    for name, values in found.items():
        if len(values) > 1 and not set(found) & set(used):
            first = values[0] if values[0].isdigit() else repr(values[0])
            condition = f"{deparse(Name(name))} == {first}"
            keep = opt[option](condition) if option else f"the rows where {condition}"
            yield Notice(
                "several-endpoints",
                f"The rows of {table.name} hold several endpoints, since {name} is "
                f"{listing(values)}. They are pooled as if they were one. Keep one, as with "
                f"{keep}.",
            )
            return


def different_endpoints(trial: Table, other: Table) -> Iterator[Notice]:
    ours, theirs = (next(iter(endpoints_in(x).values()), []) for x in (trial, other))
    known = [_KNOWN & {value.upper() for value in values} for values in (ours, theirs)]
    if all(known) and not known[0] & known[1]:
        yield Notice(
            "several-endpoints",
            f"The trial's rows are for {listing(ours)}, but those of {other.name} are for "
            f"{listing(theirs)}. Give the same endpoint in both.",
        )


_FEW_CLUSTERS = 10


@dataclass(frozen=True, eq=False)
class Clusters:
    codes: Array  # of every row that was kept, from zero
    count: int  # of those with an outcome
    within_arms: bool  # whether each lies in one arm
    df: int


def group_codes(
    table: Table, names: list[str], notices: list[Notice], subset: str = "subset"
) -> Array:
    """Numbers the combinations of these columns' values from zero. `subset` is the option that
    leaves out rows of the table."""
    columns = [as_factor(table.column(name, notices, as_labels=True)).codes for name in names]
    for name, codes in zip(names, columns, strict=True):
        if (codes == MISSING).any():
            raise InputError(
                f"Column {name!r} is missing in {table.locate(int(codes.argmin()))}, so that row "
                f"belongs to no group. Fill it in, or leave such rows out with {opt[subset]}."
            )
    return np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()


def clusters_of(codes: Array, arm: Array, fitted: Array) -> Clusters:
    """Each arm's mean costs a degree of freedom where whole clusters were assigned."""
    arms, count = int(arm.max()) + 1, len(np.unique(codes[fitted]))
    within_arms = len(np.unique(codes[fitted] * (arms + 1) + arm[fitted])) == count
    return Clusters(codes, count, within_arms, count - (arms if within_arms else 1))


def read_clusters(
    table: Table, name: str, arm: Array, fitted: Array, notices: list[Notice], subset: str
) -> Clusters:
    clusters = clusters_of(group_codes(table, [name], notices, subset), arm, fitted)
    own_arm, codes = arm[fitted], clusters.codes[fitted]
    fewest = min(len(np.unique(codes[own_arm == at])) for at in range(arm.max() + 1))
    if fewest < 2:
        raise InputError(
            f"An arm has only one value of {name!r}, so the variation between clusters cannot be "
            f"estimated. Name a finer {opt.cluster}."
        )
    if fewest < _FEW_CLUSTERS:
        message = (
            f"An arm has only {fewest} values of {name!r}. The interval is on {clusters.df} "
            "degrees of freedom, and may still be too narrow if clusters differ much in size."
        )
        notices.append(Notice("few-clusters", message))
    return clusters


def cluster_sums(values: Array, clusters: Array | None) -> Array:
    """(clusters, columns) from (rows, columns). Without clusters, each row is its own."""
    if clusters is None:
        return values
    return np.column_stack([np.bincount(clusters, column) for column in values.T])


def cross_product(influence: Array, clusters: Array | None) -> Array:
    """(columns, columns) from (rows, columns), with rows first summed within clusters."""
    sums = cluster_sums(influence, clusters)
    return sums.T @ sums
