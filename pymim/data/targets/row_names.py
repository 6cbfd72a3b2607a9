"""Which of the trial's columns and levels a published row is about. Only a sure match counts."""

import re
from dataclasses import dataclass

import numpy as np

from pymim.data.index.levels import matching_level
from pymim.data.index.trial import Trial
from pymim.data.targets.bands import split_band
from pymim.data.targets.printed_cells import Label, cleaned, read_label
from pymim.errors import InputError, listing, suggest
from pymim.language.mentions import columns_tested_for_equality, columns_used_as_labels
from pymim.language.values import as_factor, distinct_count
from pymim.specification import Specification

UNUSED = "-"
_FILLER = re.compile(r"\b(?:at )?baseline\b|\b(?:performance status|ps|groups?|category|score)\b")
_SAME = {
    "m": "male", "men": "male", "man": "male", "males": "male", "gender": "sex",
    "f": "female", "women": "female", "woman": "female", "females": "female",
    "y": "yes", "true": "yes", "n": "no", "false": "no",
}  # fmt: skip
_OPPOSITE = {"male": "female", "female": "male"}
_GENERIC = ("yes", "no", "other", "none", "unknown", "missing", "low", "high", "normal")


@dataclass(frozen=True)
class Match:
    column: str
    level: str | None = None  # or a band
    is_named: bool = False  # by --target-names


def key(text: str) -> str:
    """Signs stay, since "HER2+" is not "HER2-"."""
    words = re.findall(r"\d+\.\d+|[^\W_]+|[<>=+]|-$", cleaned(text).casefold())
    return "".join(_SAME.get(word, word) for word in words)


def is_measure(name: str, trial: Trial) -> bool:
    """Whether a column has a distribution, and not levels."""
    column, used = trial.columns[name], trial.variables
    if name in columns_used_as_labels(used) | columns_tested_for_equality(used):
        return False
    return isinstance(column, np.ndarray) and distinct_count(column) > 2


class RowNames:
    def __init__(self, trial: Trial, spec: Specification) -> None:
        names = dict.fromkeys(trial.covariates + trial.formula.offset_columns)
        self.trial, self.outcome = trial, trial.outcomes[0].name
        self.measures = [name for name in names if is_measure(name, trial)]
        self.levels = {name: as_factor(trial.columns[name]).used_levels() for name in names}
        self.given = {row: self._wanted(row, text) for row, text in spec.target_names}
        self.unmet = dict.fromkeys(self.given)

    def _wanted(self, row: str, text: str) -> Match:
        column, _, level = (text, "", "") if text in self.levels else text.partition(":")
        column, level = column.strip(), level.strip()
        is_event = self.trial.grid and column in self.trial.formula.response_columns
        if column not in self.levels and (column in (self.outcome, "y") or is_event):
            return Match(self.outcome, level or None, True)
        if column not in self.levels:
            if column == UNUSED or self.trial.table.has(column):
                return Match(UNUSED, None, True)
            raise InputError(
                f"--target-names gives {column!r} for {row!r}, but the trial has no such column. "
                f"{suggest(column, self.levels)}"
            )
        found = matching_level(level, self.levels[column]) if level else None
        if level and found is None and not split_band(level)[1]:
            raise InputError(
                f"--target-names gives the level {level!r} for {row!r}, but {column!r} is only "
                f"ever {listing(self.levels[column])}. Name one of those."
            )
        return Match(column, found or level or None, True)

    def named(self, *texts: str) -> Match | None:
        """What the user says that the first of these is."""
        for text in filter(key, texts):
            for row, match in self.given.items():
                label = read_label(row)
                if key(text) in (key(row), None if label.hints else key(label.name)):
                    self.unmet.pop(row, None)
                    return match
        return None

    def check_all_met(self, source: str, rows: list[str]) -> None:
        for row in self.unmet:
            raise InputError(
                f"--target-names names {row!r}, which is no row of {source}. {suggest(row, rows)}"
            )

    def column(self, name: str) -> Match | None:
        if match := self.named(name):
            return match
        for spelt in (key(name), key(_FILLER.sub(" ", name))):
            if found := [Match(column) for column in self.levels if key(column) == spelt != ""]:
                return _only(found, name)
        return Match(self.outcome) if key(name) == key(self.outcome) else None

    def level(self, column: str, name: str) -> str | None:
        if column not in self.levels:
            event = self.trial.outcomes[0].event or "1"
            is_event = key(name) == key(event) or (event == "1" and key(name) == "yes")
            return event if is_event else name
        levels = self.levels[column]
        if exact := matching_level(name, levels):
            return exact
        spelt = [key(name), key(name).removeprefix(key(column))]
        if levels == ("0", "1") and key(name) in ("no", "yes"):
            return levels[key(name) == "yes"]
        found = [level for level in levels if key(level) in spelt and key(level)]
        return found[0] if len(found) == 1 else None

    def flag_level(self, column: str) -> str | None:
        """The level that a row means when it names only the column."""
        levels = self.levels[column]
        if len(levels) != 2 or key(column) == "sex":
            return None
        if levels == ("0", "1") or set(map(key, levels)) == {"no", "yes"}:
            return self.level(column, "yes")
        return None

    def row(self, label: Label, heading: Label | None) -> Match | None:
        """For a row that is not a level of its heading's own column."""
        if match := self.column(label.name):
            return match
        before, band = split_band(label.name)
        if band and (match := self.column(before)):
            return Match(match.column, str(band))
        own = key(_FILLER.sub(" ", label.name))
        joined = key(_FILLER.sub(" ", heading.name)) + own if heading else None
        sex = own.removeprefix("sex").removesuffix("sex")
        found = []
        for column, levels in self.levels.items():
            name = key(column)
            if yes := self.flag_level(column):
                if name == joined or (sex in _OPPOSITE and name.removeprefix("sex") == sex):
                    found.append(Match(column, yes))
                elif name.removeprefix("sex") == _OPPOSITE.get(sex):
                    found.append(Match(column, self.level(column, "no")))
            for level in () if column in self.measures and len(levels) > 10 else levels:
                word = key(level)
                # Under another heading, "Other" or "Asian" may belong to another variable.
                is_telling = word.isalpha() and len(word) > 3 and word not in _GENERIC
                is_sex = word in _OPPOSITE and (
                    name == "sex" or set(map(key, levels)) == {*_OPPOSITE}
                )
                alone = is_sex if word in _OPPOSITE else is_telling and heading is None
                if own in (name + word, word + name) or (alone and word in (own, sex)):
                    found.append(Match(column, level))
        return _only(list(dict.fromkeys(found)), label.text) if found else None


def _only(found: list[Match], text: str) -> Match:
    if len(found) > 1:
        options = [":".join(filter(None, [x.column, x.level])) for x in found]
        raise InputError(
            f"The published row {text!r} fits {listing(options)}. Choose one, as in "
            f"--target-names '{text}={options[0]}'."
        )
    return found[0]
