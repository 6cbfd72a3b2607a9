"""Which columns an expression names, and how. Nothing here evaluates it."""

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from pymim.language.syntax import Call, Name, Node, Number, Text, Truth, is_call, walk

FACTOR_FUNCTIONS = frozenset({"factor", "as.factor", "ordered", "as.ordered", "relevel"})
CROSSINGS = ("interaction", "strata")
SWITCHES = {"T": True, "F": False}
_CONSTANTS: dict[str, Node] = {"pi": Number(np.pi), "T": Truth(True), "F": Truth(False)}
_SWITCH_KEYWORDS = (
    "raw",
    "center",
    "scale",
    "ordered",
    "right",
    "include.lowest",
    "drop",
    "fixed",
    "ignore.case",
)


def with_constants(node: Node, columns: Collection[str]) -> Node:
    """R's pi, T and F, unless a column has that name."""
    if isinstance(node, Call):
        # A switch keeps its spelling, which is part of a coefficient's name.
        arguments = (
            x if keyword in _SWITCH_KEYWORDS else with_constants(x, columns)
            for keyword, x in zip(node.keywords, node.arguments, strict=True)
        )
        return replace(node, arguments=tuple(arguments))
    if isinstance(node, Name) and node.name in _CONSTANTS and node.name not in columns:
        return _CONSTANTS[node.name]
    return node


def columns_in(node: Node) -> list[str]:
    """The columns that an expression reads, in order of appearance."""
    if not isinstance(node, Call):
        return [node.name] if isinstance(node, Name) else []
    names: list[str] = []
    for keyword, argument in zip(node.keywords, node.arguments, strict=True):
        abbreviated = isinstance(argument, Name) and argument.name in SWITCHES
        if not (abbreviated and keyword in _SWITCH_KEYWORDS):
            names += columns_in(argument)
    return list(dict.fromkeys(names))


def columns_tested_for_equality(nodes: Iterable[Node]) -> set[str]:
    parts = (part for node in nodes for part in walk(node) if is_call(part, "==", "!=", "%in%"))
    return {name for part in parts for name in columns_in(part)}


def columns_used_as_labels(nodes: Iterable[Node], compared: bool = False) -> set[str]:
    """The columns that the user wraps in factor(), or, if `compared`, sets against quoted text."""
    names: set[str] = set()
    for part in (part for node in nodes for part in walk(node)):
        if isinstance(part, Call):
            quoted = part.function in ("==", "!=", "%in%") and any(
                isinstance(inner, Text) for inner in walk(part)
            )
            if part.function in (*FACTOR_FUNCTIONS, *CROSSINGS, "as.character", "grepl") or (
                compared and quoted
            ):
                names |= {item.name for item in part.arguments if isinstance(item, Name)}
    return names
