"""The trial's arms, and the choice of a reference arm or an event among a column's levels."""

import re

import numpy as np

from pymim import limits
from pymim.errors import InputError, Notice, listing, opt, suggest
from pymim.reading.expressions.syntax import Name, deparse
from pymim.reading.expressions.values import Column, Factor, Logical, as_factor, loose_label, take
from pymim.reading.formula import Formula
from pymim.reading.table import Table
from pymim.specification import Specification
from pymim.support.arrays import Array

_CONTROL = re.compile(
    r"(placebo|pbo|plac|control|ctrl|ctl|comparator|reference|sham|vehicle|untreated|usualcare"
    r"|standardofcare|standardcare|soc|no|none|false)(arm|group)?"
)
_EVENTS = {
    ("no", "yes"), ("n", "y"), ("false", "true"), ("f", "t"), ("noevent", "event"),
    ("nonresponder", "responder"), ("non-responder", "responder"), ("noresponse", "response"),
}  # fmt: skip


def as_number(label: str) -> float | None:
    return float(label) if re.fullmatch(r"-?\d+\.?\d*(e[+-]?\d+)?", label) else None


def matching_level(asked: str, levels: tuple[str, ...]) -> str | None:
    for same in (str, loose_label, as_number):
        for level in levels:
            if same(asked) is not None and same(level) == same(asked):
                return level
    return None


def find_level(asked: str, levels: tuple[str, ...], among: str, option: str) -> str:
    """The level that an option names. `among` says whose levels they are."""
    if (level := matching_level(asked, levels)) is None:
        raise InputError(f"{opt[option](asked)} is not among {among}. {suggest(asked, levels)}")
    return level


def reference_arm(column: Column, name: str, asked: str | None, notices: list[Notice]) -> str:
    factor = as_factor(column)
    levels = factor.used_levels()
    if asked is not None:
        return find_level(asked, levels, f"the values of {name!r}", "reference")
    controls = [x for x in levels if _CONTROL.fullmatch(re.sub(r"[-_.]", "", loose_label(x)))]
    if "0" in levels or len(controls) == 1:
        return "0" if "0" in levels else controls[0]
    if not factor.declared:
        raise InputError(
            f"Which arm of {name!r} is the control: {listing(levels)}? Name it with "
            f"{opt.reference}."
        )
    message = (
        f"{levels[0]!r}, the first level of {name!r}, is taken as the control arm. Confirm or "
        f"change it with {opt.reference}."
    )
    notices.append(Notice("reference-assumed", message))
    return levels[0]


def event_level(column: Column, name: str, asked: str | None, notices: list[Notice]) -> str:
    factor = as_factor(column)
    levels = factor.levels if isinstance(column, Logical) else factor.used_levels()
    if asked is not None:
        return find_level(asked, levels, f"the values of {name!r}", "event")
    if set(levels) <= {"0", "1"}:
        return "1"
    for order in (levels, levels[::-1]):
        if tuple(map(loose_label, order)) in _EVENTS:
            return order[1]
    if isinstance(column, Factor) and not factor.declared:
        raise InputError(
            f"Which level of {name!r} is the event: {listing(levels)}? Name it with {opt.event}."
        )
    message = (
        f"{levels[-1]!r}, the second level of {name!r}, is taken as the event. Confirm or "
        f"change it with {opt.event}."
    )
    notices.append(Notice("event-assumed", message))
    return levels[-1]


NO_TREATMENT = ".arm"  # the column that a study with one arm is given, if it names none
ARM_NAMES = (
    "arm", "trt", "treatment", "treat", "group", "trt01p", "trtp", "trt01a", "trta", "actarm",
)  # fmt: skip


def check_treatment_in(formula: Formula, treatment: str) -> None:
    if treatment not in formula.term_columns:
        raise InputError(
            f"The treatment {treatment!r} is not among the formula's terms. Add it, as in "
            f"'y ~ {deparse(Name(treatment))} + x'."
        )
    if treatment in formula.response_columns + formula.offset_columns:
        raise InputError(f"The treatment {treatment!r} cannot be in the outcome or an offset.")


def only_arm(table: Table, spec: Specification) -> Factor | None:
    """The treatment column of a study with one arm, where that is allowed."""
    if not spec.treatment:
        for name in (name for name in table.names if name.lower() in ARM_NAMES):
            if len(as_factor(table.column(name, [])).used_levels()) > 1:
                raise InputError(
                    f"With no {opt.treatment} the study is taken as one arm, but {name!r} seems to "
                    f"hold several. Choose one with {opt.subset}, or name that column."
                )
        return Factor(np.zeros(len(table), int), ("the study",))
    if not spec.allows_one_arm:
        return None
    factor = as_factor(table.column(spec.treatment, []))
    levels = factor.used_levels()
    return factor.recoded(levels) if len(levels) == 1 else None


def read_arms(
    column: Column, fitted: Array, formula: Formula, spec: Specification, notices: list[Notice]
) -> tuple[Column, tuple[str, ...], Array]:
    name, factor = spec.treatment, as_factor(column)
    levels = factor.used_levels()
    if len(levels) == 1 and spec.allows_one_arm:
        return column, levels, factor.recoded(levels).codes
    if len(levels) > limits.ARMS:
        raise InputError(
            f"The treatment {name!r} has {len(levels)} values, past the limit of {limits.ARMS} "
            f"arms. Name the column that holds the arm."
        )
    observed = as_factor(take(column, fitted)).used_levels()
    if len(levels) < 2:
        raise InputError(
            f"The treatment {name!r} has one arm only ({listing(levels)}). An effect needs two: "
            f"check the file and {opt.subset}, or compare it with a published arm by "
            f"{opt.unanchored}."
        )
    if observed != levels:
        raise InputError(
            f"Arm {listing(x for x in levels if x not in observed)} of {name!r} has no observed "
            f"outcome. Leave it out with {opt.subset}."
        )
    reference = reference_arm(column, name, spec.reference, notices)
    arms = factor.recoded(levels).with_baseline(reference)
    if isinstance(column, Factor) and not column.ordered:
        column = arms
    if isinstance(column, np.ndarray) and len(levels) > 2 and Name(name) in formula.variables:
        message = (
            f"{name!r} has the {len(levels)} values {listing(levels)} and enters the model as "
            f"a straight line. Write factor({name}) to give each arm an effect of its own."
        )
        notices.append(Notice("numeric-arms", message))
    return column, arms.levels, arms.codes


def arm_words(treatment: str, label: str) -> str:
    """A code such as 1 means nothing without its column."""
    is_code = label.upper() in ("TRUE", "FALSE", "YES", "NO") or not any(map(str.isalpha, label))
    return f"{treatment} = {label}" if treatment and is_code else label
