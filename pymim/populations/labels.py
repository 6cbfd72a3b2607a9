"""How tables and plots name the outcomes and columns, and in which order they show levels."""

import contextlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from pymim.errors import InputError, opt, suggest
from pymim.options import Settings
from pymim.populations.trial import Trial
from pymim.populations.visits import numbered_levels
from pymim.reading.expressions.syntax import (
    Call,
    Name,
    Node,
    Text,
    columns_in,
    is_call,
    parse,
    unwrapped,
)
from pymim.reading.expressions.values import Factor, raw, sort_labels, take_rows
from pymim.reading.table import Table, fitting_name
from pymim.reading.time_units import unit_of_times, without_unit
from pymim.reading.wording import Wording

# What ADaM's analysis values mean, given the parameter in PARAM.
_OF_PARAMETER = {
    "AVAL": "{}", "AVALC": "{}", "BASE": "Baseline {}", "CHG": "Change from baseline in {}",
    "PCHG": "Percent change from baseline in {}",
}  # fmt: skip
_CRITERION = re.compile(r"(M?CRIT\d+)F[LN]", re.IGNORECASE)
_USUAL_EVENTS = (None, "1", "TRUE", "Y", "Yes", "Responder")
_BELOW, _ABOVE = r"[<≤]|\b(under|below|less than|up to)\b", r"[>≥+]|\b(over|above|more than)\b"
_GRADES = (
    "none", "very low", "low", "mild", "intermediate", "medium", "moderate", "high", "severe",
    "very high",
)  # fmt: skip


@dataclass(frozen=True)
class Labels:
    """A record from an earlier release has none, and then shows the names in the formula."""

    outcomes: dict[str, str] = field(default_factory=dict)
    columns: dict[str, str] = field(default_factory=dict)
    levels: dict[str, list[str]] = field(default_factory=dict)  # in the order to show them
    time_unit: str | None = None  # such as "months"

    def outcome(self, name: str | None) -> str:
        return self.outcomes.get(name or "", name or "")

    def column(self, name: str | None) -> str:
        return self.columns.get(fitting_name(name or "", self.columns) or "", name or "")

    @property
    def wording(self) -> Wording:
        return Wording(self.column)

    def condition(self, text: str) -> str:
        return self.wording.of(parse(text))

    def level(self, column: str | None, level: str | None) -> str:
        return f"{self.column(column)} = {level}"

    def term(self, name: str) -> str:
        """A coefficient's name, such as "SEXM" or "I(AGE^2)", with the columns' labels."""
        for column in sorted(self.columns, key=len, reverse=True):
            if (level := name.removeprefix(column)) != name and not re.search("[:()]", level):
                return self.level(column, level.removeprefix(" = ")) if level else self.column(name)
        with contextlib.suppress(InputError):
            return self.wording.product(list(map(parse, name.split(":"))))
        return name

    def rank(self, column: str | None, level: str | None) -> int:
        """Levels with no known order all come last."""
        order = self.levels.get(column or "", [])
        return order.index(level) if level in order else len(order)

    def time(self, value: float) -> str:
        unit = (self.time_unit or "").removesuffix("s" if value == 1 else "")
        return f"{value:g} {unit}".strip()

    @property
    def time_title(self) -> str:
        return f"Time ({self.time_unit})" if self.time_unit else "Time"


def _natural_key(label: str) -> tuple[int, str, float, int]:
    """Bands such as "<65", "65-80" and ">80" go by their first number, and grades by severity."""
    text = label.casefold()
    if found := re.search(r"(?:(?<![\w)])-)?\d+(?:\.\d+)?", text):
        before, after = text[: found.start()], text[found.end() :]
        is_below = re.search(_BELOW, before) is not None
        is_above = re.search(_ABOVE, before + after[:1]) is not None
        stem = re.sub(rf"{_BELOW}|{_ABOVE}|[\W_]", "", before)
        return 0, stem, float(found[0]), is_above - is_below
    grade = text.removesuffix(" risk")
    return (1, "", _GRADES.index(grade), 0) if grade in _GRADES else (2, "", 0, 0)


def natural_order(table: Table, name: str, levels: Sequence[str]) -> list[str]:
    """By a stored factor's own order, or a column such as ADaM's AGEGR1N, or else by the labels."""
    with contextlib.suppress(InputError):  # a column that only the target has
        column = table.column(name, [], as_labels=True)
        if isinstance(column, Factor):
            is_chosen = column.ordered or list(column.levels) != sort_labels(column.levels)
            if column.declared and is_chosen and set(levels) <= set(column.levels):
                return sorted(levels, key=column.levels.index)
            if numbers := numbered_levels(table, name, column.recoded(levels)):
                return [level for _, level in sorted(zip(numbers, levels, strict=True))]
    return sorted(levels, key=_natural_key)


def _only_value(table: Table, name: str) -> str | None:
    with contextlib.suppress(InputError):  # the column is absent or repeated
        values = set(table.first_values(name)) - {"", "NA"}
        return values.pop() if len(values) == 1 else None
    return None


def label_sources(names: Sequence[str | None]) -> list[str]:
    """The further columns in which ADaM labels or orders these."""
    criteria = (_CRITERION.fullmatch(name or "") for name in names)
    return [*(f"{name}N" for name in names if name), *(x[1] for x in criteria if x)]


def _column_label(table: Table, name: str) -> str | None:
    if name.upper() in _OF_PARAMETER and (parameter := _only_value(table, "PARAM")):
        return _OF_PARAMETER[name.upper()].format(parameter)
    return table.variable_label(name)


def _criterion(node: Node, table: Table) -> str | None:
    """ADaM's own words for CRIT1FL, or for CRIT1FL == "Y"."""
    node = unwrapped(node)
    if isinstance(node, Call) and node.function == "==" and node.arguments[1] == Text("Y"):
        node = node.arguments[0]
    found = isinstance(node, Name) and _CRITERION.fullmatch(node.name)
    if not found or not (criterion := _only_value(table, found[1])):
        return None
    parameter = _only_value(table, "PARAM")
    return f"{parameter}: {criterion}" if parameter else criterion


def _chosen_event(node: Node, trial: Trial, known: Labels) -> str:
    """Words for a status that takes some of a column's several values as the event."""
    columns = [name for name in columns_in(node) if name.upper() != "CNSR"]
    values = (raw(trial.columns[name])[trial.fitted] for name in columns)
    if isinstance(node, Name) or all(len(np.unique(x)) <= 2 for x in values):
        return ""
    return f", with event {known.wording.of(node)} and any other status censored"


def _time_label(event: str | None, trial: Trial, known: Labels) -> str:
    time, *status = trial.formula.response_parts
    name = next(iter(columns_in(time)), "")
    label = known.column(name)
    if label == name or label.casefold() in ("analysis value", "time"):
        label = f"Time to event ({name})"
    elif not isinstance(time, Name):  # the formula may change the unit
        label = without_unit(label)
    if event:
        return f"{label}, with event {event}"
    return label + "".join(_chosen_event(node, trial, known) for node in status)


def _outcome_label(node: Node, event: str | None, trial: Trial, known: Labels) -> str:
    if is_call(node, "Surv"):
        return _time_label(event, trial, known)
    label = _criterion(node, trial.table) or known.wording.of(node)
    return label if event in _USUAL_EVENTS else f"{label} = {event}"


def check_labels(trial: Trial, spec: Settings, tables: Iterable[Table]) -> None:
    names = [name for table in (trial.table, *tables) for name in table.names]
    for name, _ in spec.labels:
        if not fitting_name(name, names):
            raise InputError(
                f"{opt.labels} names {name!r}, which is not a column. {suggest(name, names)}"
            )
    if spec.outcome_label and len(spec.outcome_label) != len(trial.outcomes):
        raise InputError(
            f"{opt.outcome_label} has {len(spec.outcome_label)} labels. Give one for each of the "
            f"formula's outcomes, of which there are {len(trial.outcomes)}."
        )


def read_labels(trial: Trial, spec: Settings, levels: dict[str, list[str]]) -> Labels:
    """`levels` are those of each column that divides the target into subgroups."""
    conditions = (spec.subset, spec.subjects_subset, spec.target_subset, spec.dropout)
    named = [spec.by, spec.cluster, spec.visit, spec.target_weights, *spec.strata, *spec.subgroups]
    named += [name for text in conditions if text for name in columns_in(parse(text))]
    table, columns = trial.table, dict(spec.labels)
    for name in filter(None, [*trial.columns, *named]):
        if not fitting_name(name, columns) and (label := _column_label(table, name)):
            columns[name] = label
    known, outcomes = Labels(columns=columns), {}
    pairs = zip(trial.outcomes, trial.formula.responses, strict=True)
    for at, (outcome, node) in enumerate(pairs):
        label = _outcome_label(node, outcome.event, trial, known)
        if spec.outcome_label:
            label = spec.outcome_label[at]
        elif spec.at:
            label += f" at {visit_words(spec.at)}"
        outcomes[outcome.name] = label
    first = trial.outcomes[0].name
    for measure in trial.endpoint.measures:  # the cuts of an ordinal outcome are named after it
        name = measure.outcome.name
        cut = name.removeprefix(first).replace(" >= ", " ≥ ", 1).replace(" <= ", " ≤ ", 1)
        outcomes.setdefault(name, outcomes[first] + cut)
    orders = {x: natural_order(table, x, own) for x, own in levels.items()}
    orders[trial.treatment] = natural_order(table, trial.treatment, trial.arms)
    unit = None
    if trial.endpoint.time is not None:
        time, own = trial.formula.response_parts[0], take_rows(trial.columns, trial.fitted)
        unit = unit_of_times(time, table, own, trial.outcomes[0].y[:, 0], known.column)
    return Labels(outcomes, columns, orders, unit)


def visit_words(visit: str) -> str:
    return visit if any(map(str.isalpha, visit)) else f"visit {visit}"
