"""What a formula or subset asks of a column, for columns that can be seen in two ways."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from pymim.reading.date_cells import ISO_DATE
from pymim.reading.expressions.syntax import (
    FACTOR_FUNCTIONS,
    Call,
    Name,
    Node,
    Number,
    Text,
    columns_in,
    is_call,
    unwrapped,
    walk,
)

_EQUALITY = ("==", "!=", "%in%")
_ON_LABELS = {*FACTOR_FUNCTIONS, "interaction", "strata", "as.character", "as.Date", "cbind"}


@dataclass
class Usage:
    bare: bool = False  # a term or outcome of its own
    as_number: bool = False
    as_date: bool = False  # ranked against a date
    compared: bool = False
    searched: bool = False  # by grepl()
    tested_for_missing: bool = False
    only_tested: bool = False  # its labels reach the model only through conditions
    texts: frozenset[str] = frozenset()  # the quoted text that it is set against

    @property
    def names_blanks(self) -> bool:
        return "" in self.texts

    @property
    def only_tests_flag(self) -> bool:
        """As in ANL01FL == "Y", where a blank can only mean that the flag is not set."""
        is_only_compared = self.only_tested and not (self.searched or self.tested_for_missing)
        return is_only_compared and self.texts == {"Y"}


def _holds(node: Node, name: str) -> bool:
    """Whether the node is the column, perhaps as another type of labels."""
    node = unwrapped(node)
    if isinstance(node, Call) and node.function in (*FACTOR_FUNCTIONS, "as.character"):
        return any(_holds(argument, name) for argument in node.arguments[:1])
    return node == Name(name)


def _calls_on(name: str, nodes: Iterable[Node]) -> list[Call]:
    parts = (part for node in nodes for part in walk(node) if not is_call(part, "(", "I"))
    calls = (part for part in parts if isinstance(part, Call))
    return [call for call in calls if any(_holds(argument, name) for argument in call.arguments)]


def _passes_labels(node: Node, name: str) -> bool:
    if not isinstance(node, Call):
        return node == Name(name)
    is_test = node.function in (*_EQUALITY, "is.na", "grepl")
    return not is_test and any(_passes_labels(argument, name) for argument in node.arguments)


def usage_of(name: str, nodes: Iterable[Node]) -> Usage:
    nodes = tuple(nodes)
    usage = Usage(bare=any(unwrapped(node) == Name(name) for node in nodes))
    usage.only_tested = not any(_passes_labels(node, name) for node in nodes)
    for call in _calls_on(name, nodes):
        is_direct = Name(name) in map(unwrapped, call.arguments)
        others = [argument for argument in call.arguments if not _holds(argument, name)]
        if call.function in FACTOR_FUNCTIONS:
            given = zip(call.keywords, call.arguments, strict=True)
            others = [
                argument
                for at, (keyword, argument) in enumerate(given)
                if keyword == "levels" or (at == 1 and not keyword and call.function != "relevel")
            ]
        parts = [part for other in others for part in walk(other)]
        texts = {part.value for part in parts if isinstance(part, Text)}
        if call.function == "is.na":
            usage.tested_for_missing = True
        elif call.function == "grepl":
            usage.searched = True
        elif call.function in (*_EQUALITY, *FACTOR_FUNCTIONS):
            usage.compared |= call.function in _EQUALITY
            usage.texts |= texts
            has_numbers = any(isinstance(part, Number) for part in parts)
            usage.as_number |= not texts and (has_numbers or any(map(columns_in, others)))
        elif is_direct and call.function not in _ON_LABELS:
            usage.as_number = True
            is_ranking = call.function in ("<", "<=", ">", ">=")
            usage.as_date |= is_ranking and any(re.match(ISO_DATE, text) for text in texts)
    return usage
