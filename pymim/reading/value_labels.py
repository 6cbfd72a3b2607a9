"""Column metadata from statistical file formats, such as value labels and missing-value codes."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import pandas as pd

from pymim.errors import listing, opt
from pymim.reading.cells import CellReader
from pymim.reading.expressions.values import Column
from pymim.specification import as_label


@dataclass(frozen=True)
class ValueLabels:
    labels: Mapping[Any, str]
    present: tuple[Any, ...]  # the whole column's codes, so that a subset cannot change its type


@dataclass(frozen=True)
class Moments:
    """The cells count days since 1970, or if `timed`, seconds."""

    timed: bool
    zone: str = ""  # in which its owner sees the times


@dataclass(frozen=True)
class Durations:
    unit: str


@dataclass(frozen=True)
class Unreadable:
    holds: str


Meaning: TypeAlias = ValueLabels | Moments | Durations | Unreadable


def value_labels(cells: pd.Series, labels: Mapping[Any, str]) -> ValueLabels:
    return ValueLabels(labels, tuple(sorted(set(cells.dropna().unique().tolist()) - {""})))


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"-?\d+(\.\d+)?", text))


def _shown(labels: Mapping[Any, str]) -> str:
    return listing(f"{as_label(code)} = {label}" for code, label in labels.items())


def labels_are_values(meaning: ValueLabels) -> bool:
    """As where R's factor(0:2) was saved for Stata: the codes 1 to 3 are only positions."""
    return all(_is_number(meaning.labels.get(code, "")) for code in meaning.present)


def read_labelled(reader: CellReader, cells: pd.Series, meaning: ValueLabels) -> Column:
    missing, usage = reader.conventions.na_values, reader.usage
    by_label = labels_are_values(meaning)
    absent = [
        code
        for code in meaning.present
        if meaning.labels.get(code) in missing
        or (not by_label and (as_label(code) in missing or code in reader.missing_numbers))
    ]
    cells = cells.mask(cells.isin(absent))
    kept = [code for code in meaning.present if code not in absent]
    labels = {code: meaning.labels[code] for code in kept if code in meaning.labels}
    if len(labels) < len(kept) or not labels:
        if labels:
            reader.warn(
                "partly-labelled",
                f"has labels for only some values ({_shown(labels)}), so its codes are used. If "
                f"those mean missing, give them in {opt.na_values}.",
            )
        return reader.read(cells)
    texts = usage.texts - {""}
    quotes_codes = bool(texts & set(map(as_label, labels))) and not texts & set(labels.values())
    if by_label and any(as_label(code) != label for code, label in labels.items()):
        if usage.as_number or texts:
            reader.warn(
                "labels-as-numbers",
                f"has numbers for labels ({_shown(labels)}). The labels are used, where R with "
                f"haven would use the codes. Check that the labels are what you mean.",
            )
        if usage.as_number:
            return reader.read(cells.map({code: float(text) for code, text in labels.items()}))
    elif usage.as_number or quotes_codes:
        return reader.read(cells)
    levels = list(dict.fromkeys([*labels.values(), ""]))
    factor = pd.Series(pd.Categorical(cells.map({**labels, "": ""}), levels))
    return reader.read(factor)
