"""Reads ordered categories, and their scores. Text is never put in alphabetical order."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymim import limits
from pymim.errors import InputError, Notice, listing, opt, suggest
from pymim.populations.arms import as_number, matching_level
from pymim.reading.expressions.evaluation import Evaluator
from pymim.reading.expressions.syntax import Call, Name, Node, deparse
from pymim.reading.expressions.values import (
    MISSING,
    Columns,
    Dates,
    Factor,
    as_factor,
    sort_labels,
)
from pymim.reading.table import Table
from pymim.reading.value_labels import ValueLabels, labels_are_values
from pymim.support.arrays import Array
from pymim.support.display import format_number

_NO_OUTCOME = re.compile(
    r"(?i)n/?a|n/?e|n/?d|unk(nown)?|missing.*|no data|unable to (ass|eval).*|refused|"
    r"lost.*|withdr.*|.*(un|not |non-?)"
    r"(known|done|assess|evalua|availa|applica|report|record|collect).*"
)
_CODE_FOR_MISSING = re.compile(r"-9+|-8+|-1|9+|8+|9+[78]|77+")
_NUMBER = re.compile(r"\d+(\.\d+)?")
_UNLIKELY_BY_CHANCE = 4  # levels, in alphabetical order


@dataclass(frozen=True, eq=False)
class Categories:
    levels: tuple[str, ...]  # the lowest first
    codes: tuple[float | None, ...]  # the number that each level is, or is a label for
    left_out: tuple[float, ...] = ()  # codes that the file labels, but that nobody has

    @property
    def scores(self) -> Array:
        """The codes, if all levels have one and they rise. Otherwise 1, 2, 3 and so on."""
        codes = np.array(self.codes, dtype=float)
        return codes if self.codes_rise else np.arange(1.0, len(codes) + 1)

    @property
    def codes_rise(self) -> bool:
        return bool((np.diff(np.array(self.codes, dtype=float)) > 0).all())

    @property
    def is_reversed(self) -> bool:
        """Whether the codes fall as the categories rise."""
        return bool((np.diff(np.array(self.codes, dtype=float)) < 0).all())

    def from_level(self, at: int) -> str:
        """The condition for being in this category or a higher one, true as it is written."""
        numbers = np.array(list(map(as_number, self.levels)), dtype=float)
        if np.isnan(numbers).any() or (np.diff(numbers) > 0).all():
            return f">= {self.levels[at]}"
        return f"<= {self.levels[at]}" if self.is_reversed else f"in {', '.join(self.levels[at:])}"

    def position(self, text: str) -> int | None:
        """Of the level with this label, or else with this code."""
        if (level := matching_level(text, self.levels)) is not None:
            return self.levels.index(level)
        code = as_number(text.strip())
        return self.codes.index(code) if code is not None and code in self.codes else None


def _labelled_codes(node: Node, table: Table) -> dict[str, float]:
    meaning = table.meaning(node.name) if isinstance(node, Name) else None
    if not isinstance(meaning, ValueLabels) or labels_are_values(meaning):
        return {}
    pairs = meaning.labels.items()
    return {label.strip(): float(code) for code, label in pairs if not isinstance(code, str)}


def _has_order(node: Node, columns: Columns) -> bool:
    """Whether the data or the formula say in what order the levels come."""
    value = Evaluator(columns, {}).column(node)
    if not isinstance(value, Factor):
        return True
    if not isinstance(node, Call):
        return value.ordered
    if node.function in ("factor", "ordered") and (
        "levels" in node.keywords or node.keywords[1:2] == ("",)
    ):
        return True
    keeps_order = node.function in ("factor", "ordered", "as.factor", "as.ordered", "I", "(")
    return node.function == "cut" or (keeps_order and _has_order(node.arguments[0], columns))


def _given_categories(
    given: tuple[str, ...], found: Categories, labelled: dict[str, float], name: str
) -> Categories:
    """A level that nobody is in is kept, as the file labels it or else as it was written."""
    unused = {label: code for label, code in labelled.items() if code not in found.codes}
    found = Categories((*found.levels, *unused), (*found.codes, *unused.values()))
    if len(given) == 1:  # from the command line, or from one text
        given = tuple(given[0].split(","))
    levels, codes = [], []
    for text in map(str.strip, given):
        at = found.position(text)
        levels.append(text if at is None else found.levels[at])
        codes.append(as_number(text) if at is None else found.codes[at])
    if len(set(levels)) < len(levels) or not all(levels):
        raise InputError(f"{opt.levels} must name each category of {name!r} once, lowest first.")
    return Categories(tuple(levels), tuple(codes))


def _order_notices(categories: Categories, seen: tuple[str, ...], name: str) -> Iterator[Notice]:
    """About an order that was taken from the data."""
    levels, scores = categories.levels, categories.scores
    steps, suspects = np.diff(scores), list(filter(_NO_OUTCOME.fullmatch, seen))
    for end in (0, -1):
        is_apart = steps[end] > 1.5 * steps.min() or (scores[end] == -1 and scores[-1] > 3)
        if is_apart and _CODE_FOR_MISSING.fullmatch(format_number(scores[end])):
            suspects.append(levels[end])
    confirm = f"Or confirm the categories with {opt.levels}."
    if suspects:
        yield Notice(
            "levels-assumed",
            f"{listing(dict.fromkeys(suspects))} is taken as a category of {name!r}. If it means "
            f"that the outcome is missing, give it in {opt.na_values}. {confirm}",
        )
    numbers = [float(x[0]) for x in map(_NUMBER.search, levels) if x]
    are_words = all(len(x) > 3 and not re.search(r"\d|\b([IV]+|[A-Za-z])$", x) for x in levels)
    is_jumbled = len(numbers) == len(levels) and numbers not in (
        sorted(numbers),
        sorted(numbers)[::-1],
    )
    is_odd = is_jumbled or (are_words and len(levels) >= _UNLIKELY_BY_CHANCE)
    if is_odd and sort_labels(levels) == list(levels):
        yield Notice(
            "levels-assumed",
            f"The categories of {name!r} are stored in alphabetical order ({listing(levels, 12)}), "
            f"which is taken as lowest to highest. Give the right order with {opt.levels}.",
        )


def read_categories(
    node: Node, name: str, columns: Columns, table: Table,
    given: tuple[str, ...], notices: list[Notice],
) -> tuple[Categories, Array]:  # fmt: skip
    """The categories, and each row's position among them."""
    value = Evaluator(columns, {}).column(node)
    if isinstance(value, Dates):
        raise InputError(f"The outcome {name!r} holds dates. Give ordered categories.")
    factor, labelled = as_factor(value), _labelled_codes(node, table)
    if (factor.codes == MISSING).any():
        raise InputError(
            f"{deparse(node)} has no category for {table.locate(int(factor.codes.argmin()))}. "
            "Widen its levels or breaks."
        )
    seen, codes = factor.used_levels(), (labelled.get(x, as_number(x)) for x in factor.levels)
    categories = Categories(factor.levels, tuple(codes))
    left_out = (x for label, x in labelled.items() if not _NO_OUTCOME.fullmatch(label))
    categories = replace(
        categories, left_out=tuple(x for x in left_out if x not in categories.codes)
    )
    if not 2 <= len(seen) <= limits.CATEGORIES:
        raise InputError(
            f"The outcome {name!r} takes {len(seen)} value{'s' if seen[1:] else ''}, and an "
            f"ordinal one needs from 2 to {limits.CATEGORIES}. Check the column, or group its "
            "values with cut()."
        )
    if given:
        categories = _given_categories(given, categories, labelled, name)
    elif categories.codes_rise or _has_order(node, columns):
        notices += _order_notices(categories, seen, name)
    else:
        raise InputError(
            f"The order of the categories of {name!r} is not known: {listing(seen, 12)}. List "
            f"them, lowest first, with {opt.levels}, or store the column as an ordered factor."
        )
    positions = factor.recoded(categories.levels).codes
    if positions.min() == MISSING:
        row = int(positions.argmin())
        level = factor.levels[factor.codes[row]]
        raise InputError(
            f"{name!r} is {level!r} in {table.locate(row)}, which is not in {opt.levels}. Add it, "
            f"or mark it as missing with {opt.na_values}. {suggest(level, categories.levels)}"
        )
    return categories, positions
