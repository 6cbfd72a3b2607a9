"""Which of the trial's columns and levels a published row is about. Only a sure match counts."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np

from pymim.errors import InputError, listing, opt, suggest
from pymim.populations.arms import matching_level
from pymim.populations.trial import Trial
from pymim.published.tables.bands import read_band, split_band
from pymim.published.tables.cells import Label, cleaned, read_label
from pymim.reading.expressions.syntax import columns_tested_for_equality, columns_used_as_labels
from pymim.reading.expressions.values import Column, as_factor, distinct_count, loose_label
from pymim.support.arrays import Array

UNUSED = "-"  # as a column or a level, what the user sets aside
_MISSING = re.compile(
    r"(data|no)?((miss(ing)?|unknown|no?a|undetermined|declined"
    r"|not(reported|available|recorded|known|done|assessed|stated))(or)?)+"
    r"(data|values?)?|nodata"
)
_FILLER = re.compile(r"\b(?:at )?baseline\b|\b(?:performance.status|ps|groups?|category|score)\b")
_SAME = {
    "m": "male", "men": "male", "man": "male", "males": "male", "gender": "sex",
    "f": "female", "women": "female", "woman": "female", "females": "female",
    "y": "yes", "true": "yes", "present": "yes", "n": "no", "false": "no", "absent": "no",
}  # fmt: skip
_OPPOSITE = {"male": "female", "female": "male"}
_GENERIC = ("other", "none", "unknown", "missing", "high", "normal", "positive", "negative")
_NEGATIONS = {"no", "non", "not", "never", "without", "negative", "naive", "free", "-"}
_OTHER_PEOPLE = re.compile(
    r"famil|[mp]aternal|parent|care(giv)?er|partner|spouse|donor|among|subgroup"
    r"|(patients|those) with"
)
_MOST_LEVELS = 30  # that a table would list


@dataclass(frozen=True)
class Match:
    column: str
    level: str | None = None  # or a band, or several levels
    is_named: bool = False  # by `target_names`


@dataclass(frozen=True, eq=False)
class Variable:
    levels: tuple[str, ...]
    values: Array | None = None  # of a measure
    event: str | None = None  # of an outcome that has events

    @classmethod
    def of(cls, column: Column, has_levels: bool = False) -> "Variable":
        if has_levels or not isinstance(column, np.ndarray) or distinct_count(column) <= 2:
            return cls(as_factor(column).used_levels())
        is_few = distinct_count(column) <= _MOST_LEVELS
        return cls(as_factor(column).used_levels() if is_few else (), column[~np.isnan(column)])

    def level(self, name: str) -> str | None:
        if name in ("+", "-") and name not in self.levels:
            name = "yes" if name == "+" else "no"
        if self.levels == ("0", "1") and key(name) in ("no", "yes"):
            return self.levels[key(name) == "yes"]
        alike = [level for level in self.levels if key(level) == key(name) != ""]
        return matching_level(name, self.levels) or (alike[0] if len(alike) == 1 else None)

    def levels_in(self, name: str) -> list[str]:
        """Those that a row such as "1-2", "III-IV" or "Black or Other" merges, if it does."""
        if level := self.level(name):
            return [level]
        if (band := read_band(name)) and all(re.fullmatch(r"-?[\d.]+", x) for x in self.levels):
            return [level for level in self.levels if band.holds(np.array(float(level)))]
        parts = [self.level(x) or "" for x in re.split(r" or | and |[/,&+-]", cleaned(name))]
        if not all(parts) or ("-" in cleaned(name) and not re.fullmatch("[IV]+", "".join(parts))):
            return []
        first, last = self.levels.index(parts[0]), self.levels.index(parts[-1])
        return list(self.levels[first : last + 1]) if "-" in cleaned(name) else parts

    @property
    def yes(self) -> str | None:
        """The level that a row means when it names only the column."""
        return self.level("yes") if self.level("no") and len(self.levels) == 2 else None


def words(text: str) -> list[str]:
    """Signs stay, since "HER2+" is not "HER2-", nor "I-II" the same as "III"."""
    pattern = r"\b[ivx\d]+(?:[-/,.][ivx\d]+)+\b|[^\W_]+|[<>=+]|-$"
    found = re.findall(pattern, cleaned(text).casefold())
    return [_SAME.get(word, word) for word in found]


def key(text: str) -> str:
    return "".join(words(text))


def is_missing(label: Label) -> bool:
    return bool(_MISSING.fullmatch(key(label.name)))


class RowNames:
    @classmethod
    def of_trial(cls, trial: Trial, given: Iterable[tuple[str, str]]) -> "RowNames":
        """For the covariates and the outcome."""
        used, outcome = trial.variables, trial.outcomes[0]
        labels = columns_used_as_labels(used) | columns_tested_for_equality(used)
        names = trial.covariates + trial.formula.offset_columns
        variables = {x: Variable.of(trial.columns[x], x in labels) for x in names}
        result = Variable((), outcome.y, "1" if outcome.family.is_discrete else None)
        if trial.endpoint.is_published_as_events:
            column = trial.columns.get(outcome.name) if outcome.event else None
            levels = ("0", "1") if column is None else as_factor(column).used_levels()
            result = Variable(levels, None, outcome.event or "1")
        # A tidy table may call the outcome y, and a user may call it by one of its columns.
        spelt = {"y", *(x.name for x in trial.outcomes)} - set(trial.formula.response_columns)
        aliases = dict.fromkeys(map(loose_label, [*spelt, outcome.name]), outcome.name)
        events = dict.fromkeys(trial.endpoint.outcome_columns, outcome.name)
        given = [(row, events.get(x, x) if x not in names else x) for row, x in given]
        others = set(trial.table.names) - set(names)
        return cls(variables | {outcome.name: result}, given, others, aliases)

    def __init__(
        self,
        variables: dict[str, Variable],
        given: Iterable[tuple[str, str]],
        others: Collection[str] = (),
        aliases: dict[str, str] | None = None,
    ) -> None:
        """`others` are the trial's columns that the analysis does not use."""
        self.variables, self.others, self.aliases = variables, others, aliases or {}
        self.outcome = next(iter(self.aliases.values()), None)
        self.given = {row: self._wanted(row, text) for row, text in given}
        self.unmet = dict.fromkeys(self.given)
        self.spellings: dict[str, list[Match]] = {}
        for column, variable in variables.items():
            for level in variable.levels if len(variable.levels) <= _MOST_LEVELS else ():
                for spelt in {key(column) + key(level), key(level) + key(column)}:
                    self.spellings.setdefault(spelt, []).append(Match(column, level))

    def alias(self, name: str) -> str:
        return name if name in self.variables else self.aliases.get(loose_label(name), name)

    def _wanted(self, row: str, text: str) -> Match:
        column, _, level = (text, "", "") if text in self.variables else text.partition(":")
        column, level = self.alias(column.strip()), level.strip()
        if column not in self.variables:
            if column == UNUSED or key(column) in map(key, self.others):
                return Match(UNUSED, None, True)
            raise InputError(
                f"{opt.target_names} gives {column!r} for {row!r}, but the trial has no such "
                f"column. {suggest(column, self.variables)}"
            )
        variable = self.variables[column]
        if level and not variable.levels_in(level) and not read_band(level):
            raise InputError(
                f"{opt.target_names} gives the level {level!r} for {row!r}, but {column!r} is only "
                f"ever {listing(variable.levels)}. Name one of those."
            )
        return Match(column, variable.level(level) or level or None, True)

    def named(self, *texts: str) -> Match | None:
        """What the user says that the first of these is."""
        for text in filter(key, texts):
            for row, match in self.given.items():
                label = read_label(row)
                if key(text) in (key(row), None if label.hints else key(label.name)):
                    self.unmet.pop(row, None)
                    return match
        return None

    def named_row(self, label: Label, heading: Label | None) -> Match | None:
        own = [label.text, read_label(label.text).name, label.name]
        return self.named(*(f"{heading.name} {x}" for x in own if heading and x), *own)

    def column(self, name: str) -> Match | None:
        for spelt in (key(name), key(_FILLER.sub(" ", name))):
            if found := [Match(x) for x in self.variables if key(x) == spelt != ""]:
                return _only(found, name)
        return None

    def variable(self, match: Match | None) -> Variable | None:
        return self.variables.get(match.column) if match else None

    def level(self, heading: Match | None, label: Label) -> str | None:
        """The level or band of a heading's column that a row under it gives."""
        if not heading or not (variable := self.variable(heading)):
            return None
        prefix, stem = rf"(?i)^{re.escape(heading.column)}[ ,:=]*", label.text.removesuffix(" (%)")
        spelt = re.sub(prefix, "", _FILLER.sub(" ", label.name)).strip()
        for name in filter(None, [stem, label.name, spelt]):
            if level := variable.level(name):
                return level
        if band := read_band(spelt.removeprefix("aged ")):
            return str(band)
        return spelt if variable.levels_in(spelt) else None

    def counted_level(self, match: Match, label: Label) -> str | None:
        """For a row of counts, which may name only its column."""
        if match.level or not (variable := self.variable(match)):
            return match.level
        said = set(words(label.name)) - set(words(match.column))
        sexes = {self.sex(match.column, word) for word in words(label.name)} - {None}
        level = sexes.pop() if len(sexes) == 1 else variable.level(label.name)
        if level := level or (None if said & _NEGATIONS else variable.yes or variable.event):
            return level
        raise InputError(
            f"The row {label.text!r} does not say which level of {match.column!r} it counts. Name "
            f"one of {listing(variable.levels)}, as in "
            f"{opt.target_names(label.text, match.column + ':LEVEL')}."
        )

    def sex(self, column: str, sex: str) -> str | None:
        """The level for "male" or "female", also in a flag such as SEX_MALE."""
        variable, name = self.variables[column], key(column).removeprefix("sex")
        if sex in _OPPOSITE and name in _OPPOSITE and variable.yes:
            return variable.level("yes" if name == sex else "no")
        is_sex = not name or set(map(key, variable.levels)) == set(_OPPOSITE)
        return variable.level(sex) if sex in _OPPOSITE and is_sex else None

    def row(self, label: Label, heading: Label | None) -> Match | None:
        """For a row that is not a level of its heading's own column."""
        before, band = split_band(label.name)
        if named := self.named_row(label, heading):
            variable = self.variable(named)
            is_band = band and variable and variable.values is not None and not label.measure_hints
            return replace(named, level=named.level or str(band)) if is_band else named
        if key(label.name) in ("yes", "no") and (heading or label.text not in self.variables):
            return None  # a level, and not a column called y or n
        if heading and _OTHER_PEOPLE.search(heading.name):
            label = replace(label, name=f"{heading.name} {label.name}")
            band = None
        if match := self.column(label.name):
            return match
        if band and (match := self.column(before)):
            return Match(match.column, str(band))
        own = key(_FILLER.sub(" ", label.name.replace("=", " ")))
        joined = key(_FILLER.sub(" ", heading.name)) + own if heading else None
        found = list(self.spellings.get(own, []))
        for column, variable in self.variables.items():
            level = self.sex(column, own.removeprefix("sex").removesuffix("sex"))
            if not found and words(label.name)[: len(words(column))] == words(column):
                level = level or self.level(Match(column), label)  # as in "ECOG 0/1"
            # Under a heading, "Other" or "Asian" may belong to another variable.
            if own.isalpha() and len(own) > 3 and own not in _GENERIC and heading is None:
                level = level or variable.level(label.name)
            if level := level or (variable.yes if key(column) == joined else None):
                found.append(Match(column, level))
        return _only(list(dict.fromkeys(found)), label.text) if found else None

    def without_footnote(self, label: Label, heading: Label | None) -> Label:
        """A footnote's letter may be joined to a word, as in "Agea". It is dropped only if that
        makes a name that is known, and not from a stage such as "IVa"."""
        top, text = self.row(heading, None) if heading else None, label.text
        letters = re.finditer(r"(?<=\w\w)(?<![IVX][IVX]|.\d)[a-h]\b| [a-h]$", text)
        shorter = [
            read_label(f"{text[: x.start()]}^{x[0].strip()} {text[x.end() :]}") for x in letters
        ]
        for x in [label, *shorter]:
            if not x.name or is_missing(x) or self.level(top, x) or self.row(x, heading):
                return replace(x, text=re.sub(r"\^[a-h] ", "", x.text + " ").strip())
        return label


def _only(found: list[Match], text: str) -> Match:
    if len(found) > 1:
        options = [":".join(filter(None, [x.column, x.level])) for x in found]
        raise InputError(
            f"The published row {text!r} fits {listing(options)}. Choose one, as in "
            f"{opt.target_names(text, options[0])}."
        )
    return found[0]
