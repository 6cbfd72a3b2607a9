"""Gives a column its type. Where the cells could mean two things, it asks and does not guess."""

import datetime
import decimal
import numbers
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pymim.errors import InputError, Notice, listing, opt
from pymim.reading import date_cells
from pymim.reading.expressions.syntax import composed
from pymim.reading.expressions.values import (
    DAY,
    MISSING,
    Column,
    Dates,
    Factor,
    Logical,
    loose_label,
    raw,
    sort_labels,
    with_raw,
)
from pymim.reading.usage import Usage
from pymim.specification import as_label
from pymim.support.arrays import Array

# Stands for "NA" in quotes, which R writes for that label and never for a missing value.
QUOTED_NA = "\ue000NA"
# Digits in a column that is named like a site, or like ADaM's SITEGR1, are not measurements.
_GROUPING = re.compile(
    r"(site|cent(er|re)|region|country|stratum|strata|inv)[ _.]?(id|no|num|number|code|cd|group)?"
    r"|\w+gr\d+",
    re.IGNORECASE,
)
_MISSING_LABELS = ("", "NA", ".")
_MISSING_NUMBERS = (
    *_MISSING_LABELS, QUOTED_NA, "NaN", "nan", "NAN", "N/A", "n/a", "na", "#N/A", "NULL", "null",
    "<NA>", "\\N",
)  # fmt: skip
_SPACES = " \t\r\n\u00a0\u202f\u200b\ufeff"
_PLAIN = r"^-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?$"
_INFINITY = r"(?i)^[+-]?inf(inity)?$"
_NUMBER_WITH_UNIT = re.compile(r"[<>$€£]?\s*-?[\d.,]*\d\s*(%|[^\W\d][\w/²^]*|[$€£])?")
_FEW_LEVELS = 10
NA_INTEGER = -(2**31)  # as R stores a missing integer
FROM_R = 'in R, run source(reticulate::import("pymim")$r_interface()) and call pymim_fit()'


def number_pattern(mark: str) -> str:
    """Numbers with this decimal mark, perhaps with their thousands grouped."""
    group = "[" + ("," if mark == "." else ".") + " '\u00a0\u202f]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)"
    return rf"^[-+−]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?$"


@dataclass(frozen=True)
class Conventions:
    """How a source writes its cells."""

    as_written: bool = False  # it has no types: any text may be a number
    decimal: str | None = None  # as the user stated it
    likely_decimal: str | None = "."  # as the rest of the source suggests
    na_values: tuple[str, ...] = ()


@dataclass(frozen=True)
class CellReader:
    name: str
    source: str
    locate: Callable[[int], str]
    conventions: Conventions
    notices: list[Notice]
    as_labels: bool = False  # the user has said that this column is categorical
    usage: Usage = field(default_factory=Usage)

    @property
    def missing_numbers(self) -> list[float]:
        pattern = r"(?i)[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf)"
        codes = [float(code) for code in self.conventions.na_values if re.fullmatch(pattern, code)]
        # Stata's float keeps 99.9 in single precision.
        return codes + [float(np.float32(code)) for code in codes if code % 1 > 0]

    def read(self, cells: pd.Series) -> Column:
        kind = cells.dtype
        if isinstance(kind, pd.CategoricalDtype):
            return self._categories(cells)
        if pd.api.types.is_bool_dtype(kind):
            return Logical(cells.to_numpy(dtype=float, na_value=np.nan))
        if pd.api.types.is_numeric_dtype(kind) and not pd.api.types.is_complex_dtype(kind):
            if isinstance(kind, np.dtype):  # where NaN is the only missing value
                values = self._finite(cells.to_numpy().astype(float))
            else:
                values = self._finite(cells.to_numpy(dtype=float, na_value=np.nan, copy=True))
            if self.as_labels and kind.kind in "iu" and (np.abs(values) >= 1e15).any():
                # As floats, long identifiers would run together.
                return self.read(cells.astype("string").mask(np.isnan(values)))
            return values
        if kind.kind == "M":
            zone = getattr(kind, "tz", None) or getattr(getattr(kind, "pyarrow_dtype", 0), "tz", "")
            return self.dates(date_cells.as_dates(date_cells.stamp_seconds(cells)), str(zone or ""))
        if pd.api.types.is_string_dtype(kind) and not pd.api.types.is_object_dtype(kind):
            return self._text(pa.array(cells, type=pa.large_string()), self.conventions.as_written)
        return self._objects(cells.astype(object).where(cells.notna(), None).tolist())

    def _objects(self, values: list[Any]) -> Column:
        types = set(map(type, values)) - {type(None)}
        for temporal in (datetime.date, datetime.time):
            if types and all(issubclass(found, temporal) for found in types):
                seconds = np.array(
                    [np.nan if x is None else date_cells.seconds_of(x) for x in values]
                )
                if temporal is datetime.time:
                    return seconds
                zones = {str(x.tzinfo) for x in values if getattr(x, "tzinfo", None)}
                return self.dates(date_cells.as_dates(seconds), ", ".join(sorted(zones)))
        for found in types:
            if issubclass(found, datetime.timedelta):
                raise self.unreadable("time spans with no unit, such as days")
            if not issubclass(found, str | numbers.Real | np.bool_ | decimal.Decimal):
                raise self.unreadable(f"{found.__name__} values")
        text = pa.array([None if x is None else cell_text(x) for x in values], pa.large_string())
        return self._text(text, self.conventions.as_written or types != {str})

    @property
    def _means_categories(self) -> bool:
        return self.as_labels or bool(_GROUPING.fullmatch(self.name))

    def unreadable(self, holds: str) -> InputError:
        return InputError(
            f"Column {self.name!r} of {self.source} holds {holds}, which cannot be analysed. "
            f"Convert it to plain numbers, labels or dates."
        )

    def dates(self, dates: Dates, zone: str = "") -> Dates:
        codes = [date_cells.iso_seconds(x) for x in self.conventions.na_values if "-" in x[1:]]
        seconds = dates.values * (1 if dates.timed else DAY)
        absent = np.isin(seconds, codes) | np.isinf(seconds)  # min() of no dates is Inf in R
        if zone.removeprefix("Etc/") not in ("", "UTC", "GMT", "+00:00"):
            self.warn(
                "time-zone",
                f"holds times in {zone}, which are compared and turned into dates in UTC. Write "
                f"times in UTC, or add a column of local dates.",
            )
        if self.usage.bare and not self.as_labels:
            self.warn(
                "dates",
                f"holds dates, which are used as {'seconds' if dates.timed else 'days'} since "
                f"1970. Write factor({self.name}) to use them as labels.",
            )
        return replace(dates, values=np.where(absent, np.nan, dates.values))

    def _refuse(self, row: int, found: Any, rest: str) -> InputError:
        return InputError(f"Column {self.name!r} has {found!r} in {self.locate(row)}{rest}")

    def warn(self, code: str, rest: str) -> None:
        self.notices.append(Notice(code, f"Column {self.name!r} of {self.source} {rest}"))

    def _finite(self, values: Array) -> Array:
        if codes := self.missing_numbers:
            values = np.where(np.isin(values, codes), np.nan, values)
        if (values == NA_INTEGER).any():
            raise self._refuse(
                int((values == NA_INTEGER).argmax()),
                NA_INTEGER,
                ", which is what R's missing integer becomes when reticulate converts it. "
                f"Mark it as missing with {opt.na_values(str(NA_INTEGER))}, or {FROM_R}.",
            )
        # Past 1e100, squares overflow; such values are some program's code for missing.
        unusable = np.abs(values) > 1e100
        if unusable.any():
            row = int(unusable.argmax())
            raise self._refuse(
                row,
                float(values[row]),
                f". Correct it, or mark it as missing with {opt.na_values}.",
            )
        return values

    def _categories(self, cells: pd.Series) -> Factor:
        labels = tuple(composed(as_label(level)).strip(_SPACES) for level in cells.cat.categories)
        blank = np.array([*(label == "" for label in labels), False])[cells.cat.codes.to_numpy()]
        factor = Factor(cells.cat.codes.to_numpy(dtype=int), labels, bool(cells.cat.ordered), True)
        absent = ("", *self.conventions.na_values)
        factor = factor.recoded([label for label in dict.fromkeys(labels) if label not in absent])
        self._check_spellings(factor)
        used = factor.used_levels()
        numeric = [label for label in used if re.match(number_pattern("."), label)]
        if len(numeric) > _FEW_LEVELS and not self._means_categories:
            self.warn(
                "numbers-as-labels",
                f"is stored as a factor whose {len(used)} levels are mostly numbers, and is used "
                f"as one. Convert it if it is a measurement, or write factor({self.name}).",
            )
        return self._with_blanks(factor, blank)

    def _with_blanks(self, factor: Factor, blank: Array) -> Factor:
        usage = self.usage
        if "" in self.conventions.na_values:
            blank = np.zeros_like(blank)
        elif factor.levels == ("Y",) and not (usage.names_blanks or usage.tested_for_missing):
            # pandas and readr read a blank as NA, so in a flag with no blanks, NA stands for one.
            unset = blank if blank.any() else factor.codes == MISSING
            if unset.any():
                what = "blank, so blanks" if blank.any() else "missing, so missing values"
                if not usage.only_tests_flag:
                    self.warn("blank-flag", f"is a flag of 'Y' or {what} are read as 'N'.")
                return Factor(np.where(unset, 0, np.where(factor.codes, MISSING, 1)), ("N", "Y"))
        if not blank.any():
            return factor
        is_tested = usage.compared or usage.tested_for_missing or usage.searched
        if is_tested and not (usage.names_blanks or usage.only_tests_flag):
            self.warn(
                "blank-text",
                f'is blank in {blank.sum()} rows. As in R, a condition sees those as "" and not as '
                f'missing. If they mean missing, give "" in {opt.na_values}.',
            )
        factor = replace(factor, blank=blank)
        is_text = usage.only_tested or (usage.names_blanks and not usage.bare)
        return factor.with_blanks_as_text() if is_text else factor

    def _text(self, cells: Any, as_written: bool) -> Column:
        if isinstance(cells, pa.ChunkedArray):
            cells = cells.combine_chunks()
        cells = pc.utf8_trim(cells, _SPACES)
        blank = _mask(pc.fill_null(pc.equal(cells, ""), False))
        column = self._filled_text(pc.fill_null(cells, ""), as_written)
        return self._with_blanks(column, blank) if isinstance(column, Factor) else column

    def _filled_text(self, cells: Any, as_written: bool) -> Column:
        absent = _mask(pc.is_in(cells, pa.array(_MISSING_NUMBERS + self.conventions.na_values)))
        usage = self.usage
        if absent.all() and (self.as_labels or usage.texts or usage.searched):
            return self._labels(cells, _MISSING_NUMBERS)
        # Where a source has types, its owner chose text, which stays so until it is ranked.
        may_be_dates = (as_written or usage.as_number) and not (
            usage.names_blanks or usage.searched
        )
        if usage.as_date and not may_be_dates:
            raise InputError(
                f"Column {self.name!r} is used both as text and as dates. Write "
                f"as.Date({self.name}) where it is compared with a date."
            )
        if may_be_dates and (dates := self._iso_dates(cells, absent)):
            return dates
        # The usual column needs none of the passes below, which take seconds for a million rows.
        has_points = (self.conventions.decimal or self.conventions.likely_decimal) == "."
        if (
            as_written
            and has_points
            and (_mask(pc.match_substring_regex(cells, _PLAIN)) | absent).all()
        ):
            numbers = pc.cast(pc.if_else(pa.array(absent), "nan", cells), pa.float64())
            return self._finite(numbers.to_numpy())
        fits = {
            mark: _mask(pc.match_substring_regex(cells, f"{number_pattern(mark)}|{_INFINITY}"))
            for mark in self.conventions.decimal or ".,"
        }
        marks = [mark for mark, fit in fits.items() if (fit | absent).all()]
        if not marks:
            return self._words(cells, max(fits.values(), key=np.sum), absent, as_written)
        whole = (_mask(pc.match_substring_regex(cells, r"^\d+$")) | absent).all()
        padded = whole and _mask(pc.match_substring_regex(cells, r"^0\d")).any()
        if whole and not absent.all() and (padded or not as_written):
            if not self._means_categories:
                self.warn(
                    "numbers-as-labels",
                    f"holds digits {'with leading zeros' if padded else 'stored as text'}, so it "
                    f"is used as a factor. Convert it if it is a measurement, or write "
                    f"factor({self.name}).",
                )
            return self._labels(cells, _MISSING_NUMBERS)
        if not as_written and not absent.all():
            self.warn("text-as-numbers", "holds numbers stored as text, and is used as numbers.")
        mark = marks[0] if len(marks) == 1 else self._decimal_mark(cells, absent)
        plain = pc.if_else(pa.array(absent), "nan", cells)
        other = "," if mark == "." else "."
        plain = pc.replace_substring_regex(plain, f"[{other} '\u00a0\u202f]|^\\+", "")
        plain = pc.replace_substring(pc.replace_substring(plain, "−", "-"), mark, ".")
        return self._finite(pc.cast(plain, pa.float64()).to_numpy())

    def _iso_dates(self, cells: Any, absent: Array) -> Dates | None:
        others = ~_mask(pc.match_substring_regex(cells, date_cells.ISO_DATE)) & ~absent
        if others.any() and self.usage.as_date:
            row = int(others.argmax())
            raise self._refuse(
                row, cells[row].as_py(), ", where a date is needed. Write dates as 2020-02-25."
            )
        if others.any() or absent.all():
            return None
        seconds = date_cells.text_seconds(cells, absent)
        if (impossible := np.isnan(seconds) & ~absent).any():
            row = int(impossible.argmax())
            raise self._refuse(
                row,
                cells[row].as_py(),
                f", which is no date. Correct it, or give it in {opt.na_values}.",
            )
        shifted = _mask(pc.match_substring_regex(cells, date_cells.ISO_WITH_OFFSET)).any()
        return self.dates(date_cells.as_dates(seconds), "a zone of their own" if shifted else "")

    def _decimal_mark(self, cells: Any, absent: Array) -> str:
        """For a column that both marks can read, such as one of 1,250 and 3,400."""
        marked = _mask(pc.match_substring_regex(cells, "[.,]")) & ~absent
        if not marked.any():
            return "."
        row = int(marked.argmax())
        found = cells[row].as_py()
        if self.conventions.likely_decimal and self.conventions.likely_decimal in found:
            return self.conventions.likely_decimal
        raise self._refuse(
            row, found, f", which may be a decimal or thousands. Give {opt.decimal} as '.' or ','."
        )

    def _words(self, cells: Any, numeric: Array, absent: Array, as_written: bool) -> Column:
        words = ~numeric & ~absent
        if numeric.sum() >= words.sum() and not self.as_labels:
            row = int(words.argmax())
            raise self._refuse(
                row,
                cells[row].as_py(),
                f" among numbers. Correct it, mark it as missing with {opt.na_values}, or write "
                f"factor({self.name}) if the column is categorical.",
            )
        truth = _mask(pc.match_substring_regex(cells, "(?i)^true$"))
        if (truth | absent | _mask(pc.match_substring_regex(cells, "(?i)^false$"))).all():
            return Logical(np.where(absent, np.nan, truth))
        factor = self._labels(cells, _MISSING_LABELS if as_written else ("",))
        measured = len(factor.levels) > _FEW_LEVELS and all(
            map(_NUMBER_WITH_UNIT.fullmatch, factor.levels)
        )
        if measured and not self.as_labels:
            row = int(words.argmax())
            raise self._refuse(
                row,
                cells[row].as_py(),
                f", which looks like a number with a unit. Remove the units, or write "
                f"factor({self.name}) if the column is categorical.",
            )
        markers = [level for level in factor.levels if level in _MISSING_NUMBERS]
        if markers:
            self.warn(
                "label-or-missing",
                f"has the label {listing(markers)}, used as a level of its own. If it means "
                f"missing, give it in {opt.na_values}.",
            )
        return factor

    def _labels(self, cells: Any, missing: tuple[str, ...]) -> Factor:
        encoded = cells.dictionary_encode()
        found = encoded.dictionary.to_pylist()
        labels = tuple(composed(label).replace(QUOTED_NA, "NA") for label in found)
        absent = [
            written in missing or label in self.conventions.na_values
            for written, label in zip(found, labels, strict=True)
        ]
        codes = np.where(absent, MISSING, np.arange(len(found)))[encoded.indices.to_numpy()]
        factor = Factor(codes, labels)
        factor = factor.recoded(sort_labels(set(factor.used_levels())))
        self._check_spellings(factor)
        return factor

    def _check_spellings(self, factor: Factor) -> None:
        seen: dict[str, str] = {}
        for label in factor.used_levels():
            other = seen.setdefault(loose_label(label), label)
            if other != label:
                rows = [
                    np.flatnonzero(factor.codes == factor.levels.index(x)) for x in (label, other)
                ]
                rare, common = (label, other) if len(rows[0]) <= len(rows[1]) else (other, label)
                raise self._refuse(
                    int(min(rows, key=len)[0]),
                    rare,
                    f" and {common!r} elsewhere, which differ only in case or spaces. Spell them "
                    f"alike, or rename one if they are different levels.",
                )


def cell_text(value: Any) -> str:
    """A typed cell as text that reads back as the same value."""
    if isinstance(value, bool | np.bool_):
        return as_label(value)
    if isinstance(value, float | np.floating):
        # The exponent keeps 1.234 from looking like grouped thousands.
        text = repr(float(value))
        return (
            text.removesuffix(".0") if value % 1 == 0 or "e" in text or "n" in text else text + "e0"
        )
    return "" if value is None else str(value)


def _mask(flags: Any) -> Array:
    return flags.to_numpy(zero_copy_only=False)


NOT_AVAILABLE = "#N/A"  # the one error that people write on purpose, for a missing value
# Excel translates them, as #BEZUG! or #¡REF!; LibreOffice also has Err:502.
_ERROR = r"\s*(?:#[¡¿]?[A-ZÀ-Þ][A-ZÀ-Þ/0_]+[!?]|#N/[AD]|#NV|Err:5\d\d)\s*"


def is_error(text: str) -> bool:
    return text != NOT_AVAILABLE and bool(re.fullmatch(_ERROR, text))


def error_rows(cells: pd.Series) -> Array:
    if pd.api.types.is_object_dtype(cells.dtype):
        pattern = re.compile(_ERROR)
        return np.array([isinstance(x, str) and bool(pattern.fullmatch(x)) for x in cells], bool)
    if pd.api.types.is_string_dtype(cells.dtype):
        return cells.str.fullmatch(_ERROR).to_numpy(dtype=bool, na_value=False)
    return np.zeros(len(cells), dtype=bool)


def read_around_errors(reader: CellReader, cells: pd.Series) -> Column:
    if cells.dtype.kind in "fiub" or not (errors := error_rows(cells)).any():
        return reader.read(cells)
    sound, locate = np.flatnonzero(~errors), reader.locate
    column: Column = np.empty(0)
    if len(sound):
        column = replace(reader, locate=lambda row: locate(sound[row])).read(cells.iloc[sound])
    values = np.full(len(cells), MISSING if isinstance(column, Factor) else np.nan)
    values[sound] = raw(column)
    meant = {
        *reader.conventions.na_values,
        *([] if isinstance(column, Factor) else [NOT_AVAILABLE]),
    }
    found = {row: cells.iloc[row].strip() for row in np.flatnonzero(errors).tolist()}
    if rows := [row for row, error in found.items() if error not in meant]:
        kinds = listing(dict.fromkeys(found[row] for row in rows))
        message = (
            f"Column {reader.name!r} has spreadsheet errors ({kinds}) in {len(rows)} of its "
            f"cells, first in {locate(rows[0])}, and they are read as missing. Correct or "
            f"recalculate the sheet's formulas, or confirm them with {opt.na_values}."
        )
        reader.notices.append(Notice("error-cells", message))
    if isinstance(column, Factor) and column.blank is not None:
        blank = np.zeros(len(cells), dtype=bool)
        blank[sound] = column.blank
        return replace(column, codes=values, blank=blank)
    return with_raw(column, values)
