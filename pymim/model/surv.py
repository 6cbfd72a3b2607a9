"""R's `Surv(time, event)`, on the left of a formula."""

from pymim.errors import InputError
from pymim.language.syntax import Call, Node, Text, bind, deparse

_PARAMETERS = ("time", "time2", "event", "type", "origin")
_NOT_BUILT = {
    "counting": "Delayed entry and time-varying covariates",
    "interval": "Interval censoring and left censoring",
    "interval2": "Interval censoring and left censoring",
    "left": "Interval censoring and left censoring",
    "mstate": "Competing risks and multi-state outcomes",
}


def time_and_event(node: Call) -> tuple[Node, ...]:
    """With no event, as in R, nobody is censored."""
    given = bind(node, _PARAMETERS)
    written = given.pop("type", Text("counting" if {"time2", "event"} <= given.keys() else "right"))
    sort = written.value if isinstance(written, Text) else deparse(written)
    if sort != "right" or "origin" in given or len(given) > 2:
        what = _NOT_BUILT.get(sort, "Arguments other than a time and an event")
        raise InputError(
            f"Cannot use {deparse(node)}. {what} are not built: only Surv(time, event) is, with "
            "right censoring and time counted from randomization."
        )
    return tuple(given[name] for name in _PARAMETERS if name in given)
