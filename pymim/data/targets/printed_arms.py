"""Which columns of a printed table are the study's arms, so that each patient counts once."""

import itertools
import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from pymim.data.targets.printed_cells import Cell, cleaned
from pymim.data.targets.row_names import key
from pymim.errors import InputError, Notice, listing

_MOST_COLUMNS = 14  # among which sums are searched for
_SUBSET = re.compile(
    r"(?i)sub-?(group|set|population|study)|\b(posi|nega)tive\b(?! control)|\w[-+](?![\w+]| ?[a-z])"
    r"|[<>]=? ?\d(?![\d.]* ?(mg|μg|gy))|per.protocol|(patients|participants) with|wild.type|mutant"
    r"|\b(pp|mitt|safety|evaluable|elderly|(fe)?males?|(wo)?men)\b|responders|completers|mutated"
    r"|excluded|healthy|cross-?over"
)
_POPULATION = re.compile(
    r"patients|population|set|baseline|completed|enrolled|screened|\w+[iy][sz]ed"
)
_COMBINATION = {"+", "plus", "with", "and"}


@dataclass(frozen=True, eq=False)
class Arm:
    title: str  # its whole header
    name: str | None  # None for all arms together
    size: float | None
    texts: dict[int, str]  # by row of the grid
    cells: dict[int, Cell]  # those that are made of numbers
    header: str  # any statistics that the header names


def _is_sum(whole: Arm, parts: Collection[Arm]) -> bool:
    """Arms of 100, 100 and 200 add up in size too, so most rows must confirm it."""
    sizes = [part.size or np.nan for part in parts]
    if sum(sizes) != whole.size:
        return False
    votes = []
    for row, cell in whole.cells.items():
        firsts = [part.cells[row].numbers[0] for part in parts if row in part.cells]
        if len(firsts) == len(parts) and any(firsts):
            is_mean = abs(np.average(firsts, weights=sizes) - cell.numbers[0]) <= cell.unit
            votes.append(sum(firsts) == cell.numbers[0] or is_mean)
    return bool(2 * sum(votes) > len(votes))


def _is_subtotal(column: Arm, columns: list[Arm]) -> bool:
    others = [x for x in columns if x.size and x.size < (column.size or 0)][:_MOST_COLUMNS]
    sets = (itertools.combinations(others, count) for count in range(2, len(others) + 1))
    return any(_is_sum(column, parts) for parts in itertools.chain(*sets))


def _may_overlap(arms: list[Arm], columns: list[Arm]) -> bool:
    """Whether an arm's header extends another's or names another population, or the columns cross
    the arms with something else."""
    own = {x: frozenset(re.findall(r"[\w.]+|\+", x.title.casefold())) for x in columns}
    words = [own[arm] for arm in arms]
    changes = [(a - b, b - a) for a, b in itertools.permutations(own.values(), 2)]
    extends = any(a < b and not (b - a) & _COMBINATION for a in words for b in words)
    groups = {frozenset(filter(_POPULATION.fullmatch, x)) for x in words}
    return extends or len(set(changes)) < len(changes) or len(groups) > 1


def _asked(columns: list[Arm], titles: Collection[str], source: str) -> list[Arm]:
    chosen = []
    for title in titles:
        found = [x for x in columns if key(title) in (key(x.title), key(x.name or x.title))]
        if len(found) != 1:
            raise InputError(
                f"--target-columns names {title!r}, which is not one column of {source}. Its "
                f"columns are {listing([x.title for x in columns], 12)}."
            )
        chosen += found
    chosen = list(dict.fromkeys(chosen))
    arms = [x for x in chosen if x.name]
    return [
        x if x.name or not arms or _is_sum(x, arms) else replace(x, name=x.title) for x in chosen
    ]


def study_arms(
    columns: list[Arm], labels: set[str], asked: Collection[str], source: str, notices: list[Notice]
) -> list[Arm]:
    """The arms and any total. `labels` are the keys of the rows: such a header names a subset."""
    if asked:
        return _asked(columns, asked, source)
    named = [x for x in columns if x.name is not None]
    subsets = [x for x in named if _SUBSET.search(cleaned(x.title)) or key(x.title) in labels]
    if 0 < len(subsets) < len(columns) and not any(_is_sum(x, named) for x in columns):
        message = (
            f"In {source}, {listing([x.title for x in subsets])} seem to describe subsets of the "
            "patients, and were not used. Confirm or change that by naming each arm's column with "
            "--target-columns."
        )
        notices.append(Notice("published-unread", message))
        columns = [x for x in columns if x not in subsets]
    arms = [x for x in columns if x.name is not None and not _is_subtotal(x, columns)]
    totals = [x for x in columns if x.name is None]
    totals = totals or [x for x in columns if x not in arms and _is_sum(x, arms)]
    if totals:
        overlap = totals[1:] or sum(x.size or 0 for x in arms) > (totals[0].size or np.inf)
    else:
        overlap = _may_overlap(arms, columns)
    if overlap:
        raise InputError(
            f"Some patients may be in more than one of the columns of {source}: "
            f"{listing([x.title for x in columns], 12)}. Name each column to use with "
            "--target-columns, so that each patient counts once."
        )
    return arms + [replace(x, name=None) for x in totals]
