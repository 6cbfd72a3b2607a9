"""R's functions of labels: crossing them, choosing between them, and searching them."""

import itertools
import math
import re
from collections.abc import Sequence

import numpy as np

from pymim import limits
from pymim.errors import InputError
from pymim.language.values import MISSING, Column, Factor, Logical, as_factor, sort_labels
from pymim.support.arrays import Array


def as_text(column: Column) -> Factor:
    """R's `as.character`: the labels, without any order that they had."""
    factor = as_factor(column)
    return Factor(factor.codes, factor.levels).recoded(sort_labels(factor.used_levels()))


def crossed(columns: Sequence[Column], separator: str, first_fastest: bool) -> Factor:
    factors = [f.recoded(f.used_levels()) for f in map(as_factor, columns)]
    slow_first = factors[::-1] if first_fastest else factors
    if math.prod(len(factor.levels) for factor in factors) > limits.FACTOR_LEVELS**2:
        raise InputError("These columns have too many combinations to cross. Merge levels.")
    codes = np.zeros(len(factors[0].codes), dtype=int)
    for factor in slow_first:
        codes = codes * len(factor.levels) + factor.codes
    labels = tuple(
        separator.join(parts[::-1] if first_fastest else parts)
        for parts in itertools.product(*(factor.levels for factor in slow_first))
    )
    if len(set(labels)) < len(labels):
        raise InputError(f"Joined by {separator!r}, two combinations get one label. Rename levels.")
    unknown = np.any([factor.codes == MISSING for factor in factors], axis=0)
    return Factor(np.where(unknown, MISSING, codes), labels, declared=True)


def chosen_labels(test: Array, yes: Column, no: Column) -> Factor:
    """R's `ifelse`, where either branch is text."""
    branches = [as_factor(yes), as_factor(no)]
    levels = sort_labels({level for branch in branches for level in branch.levels})
    codes = np.where(test != 0, *(branch.recoded(levels).codes for branch in branches))
    return Factor(np.where(np.isnan(test), MISSING, codes), tuple(levels))


def matches(factor: Factor, pattern: str, fixed: bool, ignore_case: bool) -> Logical:
    """R's `grepl`, which is FALSE for a missing value. Arrow's engine takes linear time."""
    import pyarrow as pa
    import pyarrow.compute as pc

    search = pc.match_substring if fixed else pc.match_substring_regex
    # R's \< and \> are the ends of a word, which Arrow would take for the signs themselves.
    spelt = re.sub(r"\\(.)", lambda escape: r"\b" if escape[1] in "<>" else escape[0], pattern)
    try:
        found = search(
            pa.array(factor.levels, pa.string()),
            pattern if fixed else spelt,
            ignore_case=ignore_case and not fixed,
        )
    except pa.ArrowInvalid as error:
        raise InputError(f"{pattern!r} is not a regular expression. Use fixed = TRUE.") from error
    return Logical(np.array([*found.to_pylist(), False], dtype=float)[factor.codes])


def label_numbers(factor: Factor, written: str) -> Array:
    """R's `as.numeric(as.character(x))`."""
    try:
        return np.array([*map(float, factor.levels), np.nan])[factor.codes]
    except ValueError as error:
        raise InputError(f"{written} meets a label that is not a number. Recode it.") from error
