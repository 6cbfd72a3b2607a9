"""Groups a printed table's rows by the characteristic that they describe."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from pymim.published.tables.cells import Hints, read_cell, read_label, size_in
from pymim.published.tables.layout import Layout, Row
from pymim.published.tables.row_names import UNUSED, Match, RowNames, Variable, is_missing, key

_ANALYSED = re.compile("evaluable|analy[sz]ed|assessed")


@dataclass(eq=False)
class Block:
    """A characteristic's rows, by their roles."""

    head: Row
    match: Match | None
    title: str
    rows: dict[Row, Match | None] = field(default_factory=dict)  # statistics and levels
    missing: list[Row] = field(default_factory=list)
    denominator: Row | None = None
    section: Row | None = None  # the heading above it

    def hints_of(self, row: Row) -> Hints:
        """The statistics of a measure that a row's label names, or a nameless row's heading."""
        return row.label.measure_hints or (() if row.label.name else self.head.label.measure_hints)


@dataclass(frozen=True, eq=False)
class Grouper:
    layout: Layout
    names: RowNames

    def blocks(self) -> Iterator[Block]:
        stack = [Row(read_label(""), -1, {}, "")]
        for row in self.layout.rows:
            heading = next((x.label for x in stack[:0:-1] if x.indent <= row.indent), None)
            row.label = self.names.without_footnote(row.label, heading)
            last = stack[-1].children[-1:]
            if last and stack[-1].indent == last[0].indent < row.indent:
                stack += last
            while len(stack) > 1 and not self._belongs(row, stack[-1], len(stack) == 2):
                stack.pop()
            stack[-1].children.append(row)
            if row.indent > stack[-1].indent:
                stack.append(row)
        section = None  # without indentation, a heading with no rows of its own lasts to the next
        for row in stack[0].children:
            is_heading = not self._has_values(row) and not self.names.row(row.label, None)
            section = None if is_heading else section
            yield from self._blocks(row, None, section)
            is_sized = _ANALYSED.search(row.label.name) or any(map(size_in, row.texts.values()))
            if is_heading and not row.children and (is_sized or not row.texts):
                section = row

    def _share_of_arm(self, rows: list[Row]) -> float:
        """Roughly, and in the first arm: it only shows whether there is room for more levels."""
        arm = self.layout.arms[0]
        cells = (read_cell(row.texts.get(arm, ""), "", self.layout.decimal) for row in rows)
        sizes = ((x, 100 if x.form[0] == "%" else arm.size or math.inf) for x in cells if x)
        return sum(cell.numbers[0] / size for cell, size in sizes)

    def _has_values(self, row: Row) -> bool:
        """A heading may have its denominators beside it, which are most of each arm."""
        are_lone = all(re.fullmatch(r"(?i)\(?(n ?= ?)?[\d,]+\)?", x) for x in row.texts.values())
        is_size = _ANALYSED.search(row.label.name)
        return bool(row.texts) and not (
            are_lone and (is_size or not 0 < self._share_of_arm([row]) < 0.8)
        )

    def _belongs(self, row: Row, parent: Row, is_outermost: bool) -> bool:
        """By the indentation, or where there is none, by whether the row can be a level."""
        if row.indent != parent.indent or any(x.indent > row.indent for x in parent.children):
            return row.indent > parent.indent
        if not parent.label.name or (parent.texts and not (is_outermost or parent.label.hints)):
            return False
        label, top = row.label, self.names.row(parent.label, None)
        variable = self.names.variable(top)
        if not label.name or not row.texts:
            return not label.name
        is_answer = top and top.level and key(label.name) in ("yes", "no")
        if is_missing(label) or is_answer or self.names.level(top, label):
            return True
        levels = [x for x in parent.children if x.label.name or self._has_percent(x)]
        if label.measure_hints or self._has_values(parent) or self._share_of_arm(levels) > 0.999:
            return False
        own = self.names.row(label, parent.label)
        if top and variable:
            is_third = len(variable.levels) == 2 and label.hints
            is_level = (self._has_levels(parent, variable) or label.name.isdigit()) and not is_third
            return own.column in (top.column, UNUSED) if own else is_level
        other = self.names.variable(own)
        return bool(not own or not other or own.level or other.yes)

    def _level_called_no(self, head: Row) -> Row | None:
        """A row "N" or "No" is a level, and not the denominator, if it adds up with "Yes"."""
        rows = {x: key(x.label.text) for x in head.children if x.texts}
        yes = [x for x, text in rows.items() if text == "yes"]
        for no in [x for x, text in rows.items() if text == "no" and not x.label.name][-1:]:
            if not yes:
                return no if no.label.text == "N" and self._has_percent(no) else None
            if no.label.text[0].isupper() == yes[0].label.text[0].isupper():
                return no if self._share_of_arm([*yes, no]) < 1.001 else None
        return None

    def _has_levels(self, head: Row, variable: Variable) -> bool:
        """A measure such as ECOG may be tabulated by its values."""
        return variable.values is None or any(x.label.name.isdigit() for x in head.children)

    def _has_percent(self, row: Row) -> bool:
        return any(re.search(r"\d ?[(\[%]", x) and "(100" not in x for x in row.texts.values())

    def _member(self, row: Row, block: Block, is_no: bool) -> Match | None:
        """What a row is about, if it is a level or a statistic of its heading's own column."""
        head, match, label = block.head, block.match, row.label
        named, variable = self.names.named_row(label, head.label), self.names.variable(match)
        if not match or not variable:
            return match if not named else None
        is_count = not label.name and "count" in label.hints and not is_no
        level = None if is_count else self.names.level(match, label)
        if named and named.column == match.column:
            return Match(match.column, named.level or level, True)
        if named and named.column == UNUSED:
            is_level = level or self._has_levels(head, variable)
            return Match(match.column, UNUSED, True) if is_level else named
        if match.level and key(label.name) in ("yes", "no") and not named:  # under "Age >= 65"
            return match if key(label.name) == "yes" else Match(UNUSED)
        if level:
            is_only = match.is_named and match.level and len(head.children) == 1
            return match if is_only else Match(match.column, level)
        if named or not label.name or self._is_missing(row):
            return None
        # Any other count is a level that the trial lacks, which the user must decide about.
        is_level = self._has_levels(head, variable) and head not in block.rows
        return Match(match.column, label.text) if is_level and not label.measure_hints else None

    def _is_missing(self, row: Row) -> bool:
        """Python's tableone, which has a column "Missing", prints missing values as "None"."""
        return is_missing(row.label) or (row.label.text == "None" and self.layout.has_missing)

    def _blocks(self, head: Row, outer: Block | None, section: Row | None) -> Iterator[Block]:
        match = self.names.row(head.label, outer.head.label if outer else None)
        # A measure under a count, as "BMI" under "Men", describes only those patients.
        variable = self.names.variable(match)
        if match and variable and variable.values is not None and outer and not match.is_named:
            is_within = outer.head in outer.rows and not outer.head.label.measure_hints
            match = None if is_within and outer.match != Match(match.column) else match
        title = f"{outer.title}: {head.label.text}" if outer else head.label.text
        block = Block(head, match, title, section=section)
        block.denominator = outer.denominator if outer else section
        if self._has_values(head) or (head.texts and not any(x.label.name for x in head.children)):
            block.rows[head] = match
        elif head.texts:
            block.denominator = head
        no, waiting, inner = self._level_called_no(head), list(head.children), []
        while waiting:
            row = waiting.pop(0)
            label, member = row.label, self._member(row, block, row is no)
            is_size = not label.name and label.hints == ("count",) and not self._has_percent(row)
            is_size |= label.name == "total" and not self.names.level(match, label)
            is_unknown = member and not member.is_named and not self.names.level(match, label)
            if (not row.texts and not label.name) or (is_unknown and label.name and row.children):
                waiting[:0] = row.children  # it only heads other rows
            elif is_size and row is not no and len(head.children) > 1:
                block.denominator = row
            elif member or (not label.name and row is not no):
                block.rows[row] = member or match
                waiting[:0] = row.children if not label.name else []
            elif self._is_missing(row) and not self.names.named_row(label, head.label):
                block.missing.append(row)
            elif match or head.texts or row.children or label.measure_hints or not row.texts:
                inner.append(row)
            else:
                block.rows[row] = self.names.row(label, head.label)
        yield block
        for row in inner:
            yield from self._blocks(row, block, head)
