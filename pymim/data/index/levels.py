"""Which arm is the control, and which outcome level is the event. Guessing wrong flips a sign."""

import re

from pymim.errors import InputError, Notice, listing, suggest
from pymim.language.values import Column, Factor, Logical, as_factor, loose_label

_CONTROL = re.compile(
    r"(placebo|pbo|plac|control|ctrl|ctl|comparator|reference|sham|vehicle|untreated|usualcare"
    r"|standardofcare|standardcare|soc|no|none|false)(arm|group)?"
)
_EVENTS = {
    ("no", "yes"), ("n", "y"), ("false", "true"), ("f", "t"), ("noevent", "event"),
    ("nonresponder", "responder"), ("non-responder", "responder"), ("noresponse", "response"),
}  # fmt: skip


def _as_number(label: str) -> float | None:
    return float(label) if re.fullmatch(r"-?\d+\.?\d*(e[+-]?\d+)?", label) else None


def matching_level(asked: str, levels: tuple[str, ...]) -> str | None:
    for same in (str, loose_label, _as_number):
        for level in levels:
            if same(asked) is not None and same(level) == same(asked):
                return level
    return None


def find_level(asked: str, levels: tuple[str, ...], column: str, option: str) -> str:
    """For a level that an option names."""
    level = matching_level(asked, levels)
    if level is None:
        raise InputError(
            f"--{option} is {asked!r}, which {column!r} never is. {suggest(asked, levels)}"
        )
    return level


def reference_arm(column: Column, name: str, asked: str | None, notices: list[Notice]) -> str:
    factor = as_factor(column)
    levels = factor.used_levels()
    if asked is not None:
        return find_level(asked, levels, name, "reference")
    controls = [x for x in levels if _CONTROL.fullmatch(re.sub(r"[-_.]", "", loose_label(x)))]
    if "0" in levels or len(controls) == 1:
        return "0" if "0" in levels else controls[0]
    if not factor.declared:
        raise InputError(
            f"Which arm of {name!r} is the control: {listing(levels)}? Name it with --reference."
        )
    notices.append(
        Notice(
            "reference-assumed",
            f"{levels[0]!r}, the first level of {name!r}, is taken as the control arm. "
            f"Confirm or change it with --reference.",
        )
    )
    return levels[0]


def event_level(column: Column, name: str, asked: str | None, notices: list[Notice]) -> str:
    factor = as_factor(column)
    levels = factor.levels if isinstance(column, Logical) else factor.used_levels()
    if asked is not None:
        return find_level(asked, levels, name, "event")
    if set(levels) <= {"0", "1"}:
        return "1"
    for order in (levels, levels[::-1]):
        if tuple(map(loose_label, order)) in _EVENTS:
            return order[1]
    if isinstance(column, Factor) and not factor.declared:
        raise InputError(
            f"Which level of {name!r} is the event: {listing(levels)}? Name it with --event."
        )
    notices.append(
        Notice(
            "event-assumed",
            f"{levels[-1]!r}, the second level of {name!r}, is taken as the event. "
            f"Confirm or change it with --event.",
        )
    )
    return levels[-1]
