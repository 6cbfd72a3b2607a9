"""The lines of qc.R that read the source files, choose the rows and code the columns."""

import contextlib
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from pymim.bridge.sources import r_encoding
from pymim.errors import InputError
from pymim.populations.missing import ABSENT
from pymim.problem import Problem
from pymim.reading.expressions.syntax import (
    Call,
    Name,
    Text,
    columns_in,
    columns_used_as_labels,
    composed,
    deparse,
    parse,
    walk,
    with_constants,
)
from pymim.reading.expressions.values import Column, Columns, Dates, Factor, Logical
from pymim.reading.table import Table
from pymim.reading.usage import usage_of
from pymim.reading.value_labels import Durations, ValueLabels, labels_are_values
from pymim.specification import as_label

_HAVEN = {"xport": "read_xpt", "sas7bdat": "read_sas", "dta": "read_dta", "sav": "read_sav"}
_PLAIN_NUMBER = r"[-+]?(\d+{0}?\d*|{0}\d+)([eE][-+]?\d+)?"


def string(text: str) -> str:
    """No character of it can end the string, or hide what follows."""
    return "".join(x if x.isprintable() else f"\\U{{{ord(x):x}}}" for x in deparse(Text(text)))


def symbol(name: str) -> str:
    return deparse(Name(name))


def vector(items: Iterable[str]) -> str:
    listed = list(items)
    return listed[0] if len(listed) == 1 else f"c({', '.join(listed)})"


def numbers(values: Iterable[float], digits: int = 15) -> str:
    return vector(f"{value:.{digits}g}" for value in values)


def unsupported(what: str, remedy: str = "Check this analysis with `compare`") -> InputError:
    return InputError(f"qc.R does not support {what}. {remedy}.")


def _decimal_mark(table: Table) -> str:
    return table.conventions.decimal or table.conventions.likely_decimal or "."


def _text_options(table: Table, columns: Columns) -> Iterator[str]:
    separator, encoding = table.storage.separator, r_encoding(table.storage.encoding or "utf-8")
    if separator != ",":
        yield "sep = " + {" ": '""', "\t": '"\\t"'}.get(str(separator), string(str(separator)))
    if _decimal_mark(table) == ",":
        yield 'dec = ","'
    if encoding != "UTF-8":
        yield f"fileEncoding = {string(encoding)}"
    # read.csv would take labels such as 001 for numbers, and F for FALSE.
    if labels := [table.header(name) for name, x in columns.items() if isinstance(x, Factor)]:
        classes = (f'{symbol(name)} = "character"' for name in labels)
        yield f"colClasses = c({', '.join(classes)})"
    yield f"\n  na.strings = {vector(map(string, _missing_texts(table)))}"
    yield from ("strip.white = TRUE", "check.names = FALSE")


def _missing_texts(table: Table) -> list[str]:
    return list(dict.fromkeys(["NA", ".", *table.conventions.na_values]))


def _reader(table: Table, columns: Columns, folder: Path) -> str:
    storage, path = table.storage, str(table.path)
    if storage.obstacle or table.path is None:
        what = f"{table.name}, because {storage.obstacle}"
        raise unsupported(what, "Save it as a CSV, SAS transport or RDS file, and give that")
    with contextlib.suppress(ValueError):  # on another drive, there is no relative path
        path = os.path.relpath(table.path, folder.resolve())
    file, part = string(Path(path).as_posix()), string(storage.part or "")
    skip = [f"skip = {storage.header_line - 1}"] if storage.header_line > 1 else []
    if storage.format == "text":
        options = [file, *skip, *_text_options(table, columns)]
        return f"read.csv({', '.join(options)})".replace(", \n", ",\n")
    if storage.format in _HAVEN:
        return f"haven::{_HAVEN[storage.format]}({file})"
    if storage.format == "rdata":
        return f"local(mget(load({file})))[[{part}]]"
    if storage.format == "rds":
        return f"readRDS({file})" + (f"[[{part}]]" if storage.part else "")
    missing = f"na = {vector(map(string, ['', *_missing_texts(table)]))}"
    options = [file, part, *skip, missing, "guess_max = 1e6"]
    return f"readxl::read_{storage.format}({', '.join(options)})"


def _as_numbers(table: Table, name: str, cell: str) -> str | None:
    """For numbers that R's reader would leave as text."""
    cells, mark = table.cells(name).dropna(), _decimal_mark(table)
    if cells.dtype.kind in "fiub":
        return None
    texts = cells.astype(str).str.strip()
    others = texts[~texts.str.fullmatch(_PLAIN_NUMBER.format(f"[{mark}]"))]
    others = others[~others.isin(["", *_missing_texts(table)])]
    if len(grouped := others[others.str.fullmatch("[-+−]?[0-9.,' \u00a0\u202f]+")]):
        what = f"numbers written as {grouped.iloc[0]!r}, in the column {name!r} of {table.name}"
        raise unsupported(what, "Save them as plain numbers")
    if not len(others) and table.storage.format == "text":
        return None
    with_points = cell if mark == "." else f'chartr(",", ".", {cell})'
    return f"suppressWarnings(as.numeric({with_points}))"


def _conversion(table: Table, name: str, column: Column, cell: str) -> str | None:
    meaning = table.meaning(name)
    if isinstance(meaning, ValueLabels):
        labels = {label.strip() for label in meaning.labels.values()}
        if isinstance(column, Factor) and labels & set(column.levels):
            return f"haven::as_factor({cell})"
        if labels_are_values(meaning):
            return f"as.numeric(as.character(haven::as_factor({cell})))"
        absent = [code for code, x in meaning.labels.items() if x in table.conventions.na_values]
        if absent:
            cell = f"replace({cell}, {cell} %in% {vector(map(string, map(as_label, absent)))}, NA)"
        return f"haven::zap_labels({cell})"
    if isinstance(column, Dates):
        if column.timed:
            return f'as.POSIXct(sub("T", " ", {cell}), "UTC")' if meaning is None else None
        return f'as.Date({cell}, format = "%Y-%m-%d")' if meaning is None else None
    if isinstance(meaning, Durations):
        return f"as.numeric({cell})"
    if isinstance(column, Logical):
        return None if table.cells(name).dtype.kind == "b" else f"as.logical({cell})"
    if not isinstance(column, Factor):
        return _as_numbers(table, name, cell)
    written = set(table.cells(name).dropna().map(as_label).unique())
    respelt = set(column.used_levels()) - {*map(str.strip, written), "", "N", ABSENT}
    if respelt := respelt | {text for text in written if text != composed(text)}:
        what = f"the label {min(respelt)!r} as {table.name} stores it, since R would read another"
        raise unsupported(what, "Rename it")
    if table.storage.format in ("xlsx", "xls") and "" in table.first_values(name):
        return f'replace({cell}, is.na({cell}), "")'
    return f"trimws({cell})" if any(text != text.strip() for text in written) else None


def _typing_lines(frame: str, table: Table, columns: Columns) -> Iterator[str]:
    """What R's reader leaves to be done, for the columns to mean what they do in pymim."""
    cells = {name: f"{frame}${symbol(name)}" for name in columns}
    if any(isinstance(column, Dates) and column.timed for column in columns.values()):
        yield 'Sys.setenv(TZ = "UTC")'
    for name, cell in cells.items():
        if table.header(name) != name:
            yield f"{cell} <- {frame}${symbol(table.header(name))}"
        from_r = table.storage.format in ("rds", "rdata")
        if from_r and "NA" in getattr(columns[name], "levels", ()):
            yield f'if (is.factor({cell})) levels({cell})[is.na(levels({cell}))] <- "NA"'
        if conversion := _conversion(table, name, columns[name], cell):
            yield f"{cell} <- {conversion}"
    if codes := table.conventions.na_values:
        plain = _PLAIN_NUMBER.format("[.]")
        texts = (as_label(float(x)) if re.fullmatch(plain, x) else x for x in codes)
        chosen, listed = f"{frame}[{vector(map(string, columns))}]", vector(map(string, texts))
        yield f"{chosen} <- lapply({chosen},"
        yield f"  function(x) replace(x, as.character(x) %in% {listed}, NA))"
    for name, cell in cells.items():
        is_flag = getattr(columns[name], "levels", ()) == ("N", "Y") and not table.meaning(name)
        if is_flag and "N" not in (values := table.first_values(name)):
            unset = f'{cell} %in% ""' if {"", "Y"} <= set(values) else f'!{cell} %in% "Y"'
            yield f'{cell} <- ifelse({unset}, "N", as.character({cell}))  # a flag is Y or blank'


def _condition_columns(table: Table, condition: str | None) -> dict[str, Column]:
    if condition is None:
        return {}
    node = with_constants(parse(condition), table.names)
    labels = columns_used_as_labels([node], compared=True)
    return {x: table.column(x, [], x in labels, usage_of(x, [node])) for x in columns_in(node)}


def _table_lines(
    frame: str, table: Table, used: Columns, conditions: list[str | None], folder: Path
) -> Iterator[str]:
    """`used` are the columns that the analysis needs. Only the first condition is applied."""
    columns = dict(used)
    for name, column in (x for each in conditions for x in _condition_columns(table, each).items()):
        is_other_kind = isinstance(column, Factor) != isinstance(columns.get(name, column), Factor)
        if is_other_kind and isinstance(table.meaning(name), ValueLabels):
            raise unsupported(
                f"{name!r} used both by its codes and by its labels", "Use one of them"
            )
        columns[name] = column
    yield f"{frame} <- {_reader(table, columns, folder)}"
    if "" in table.frame.columns:
        yield f"{frame} <- {frame}[nzchar(names({frame}))]"
    yield from _typing_lines(frame, table, columns) if columns else ()
    if conditions[0]:
        yield f"{frame} <- subset({frame}, {deparse(parse(conditions[0]))})"


def _is_only_tested(column: Column) -> bool:
    return isinstance(column, Factor) and bool({ABSENT, ""} & set(column.levels))


def _coding_lines(frame: str, columns: Columns, problem: Problem) -> Iterator[str]:
    formula = problem.trial.formula
    parts = (part for node in (*formula.responses, *formula.variables) for part in walk(node))
    choices = (part for part in parts if isinstance(part, Call) and part.function == "ifelse")
    chosen = [argument for choice in choices for argument in choice.arguments]
    for name, column in columns.items():
        if isinstance(column, Factor) and not _is_only_tested(column):
            cell, levels = f"{frame}${symbol(name)}", vector(map(string, column.levels))
            ordered = ", ordered = TRUE" if column.ordered else ""
            coded = f"factor({cell}, {levels}{ordered})"
            # ifelse() would give a factor's codes.
            yield f"{cell} <- {f'as.character({coded})' if Name(name) in chosen else coded}"


def _complete_lines(frame: str, columns: Columns) -> Iterator[str]:
    if names := [name for name, x in columns.items() if ABSENT not in getattr(x, "levels", ())]:
        yield f"{frame} <- subset({frame}, complete.cases({', '.join(map(symbol, names))}))"


def _target_lines(problem: Problem, folder: Path) -> Iterator[str]:
    target = problem.target
    condition = problem.spec.target_subset
    weights = problem.spec.target_weights
    if target.trial_rows is not None:
        yield (
            f"target <- subset(trial, {deparse(parse(condition))})"
            if condition
            else "target <- trial"
        )
    else:
        source, used = target.source, dict(target.columns)
        for name in used:
            if source.meaning(name) != (known := problem.trial.source.meaning(name)) and (
                isinstance(known, Durations)
                or isinstance(known, ValueLabels) != isinstance(source.meaning(name), ValueLabels)
            ):
                what = f"{name!r} stored in one way in the trial and in another in the target"
                raise unsupported(what, "Give both the same value labels and units")
        used |= {weights: target.table.column(weights, [])} if weights else {}
        yield ""
        yield from _table_lines("target", source, used, [condition], folder)
        yield from _coding_lines("target", target.columns, problem)
        yield from _complete_lines("target", target.columns)
    if weights:
        yield f"target <- subset(target, {symbol(weights)} > 0)"


def reading_lines(problem: Problem, outcome: dict[str, str], folder: Path) -> Iterator[str]:
    """They leave `arms`, the `observed` patients and any `target`. `outcome` has the expression
    for each column of the outcome."""
    trial, spec, is_own = problem.trial, problem.spec, problem.target.trial_rows is not None
    columns = {name: x for name, x in trial.columns.items() if trial.source.has(name)}
    extras = [*spec.strata, *filter(None, [spec.target_weights if is_own else None])]
    used = {name: trial.table.column(name, [], name in spec.strata) for name in extras} | columns
    conditions = [spec.subset, spec.target_subset if is_own else None]
    yield from _table_lines("trial", trial.source, used, conditions, folder)
    yield from _coding_lines("trial", columns, problem)
    needed = [spec.treatment, *trial.covariates, *trial.formula.offset_columns]
    yield from _complete_lines("trial", {name: columns[name] for name in needed if name})
    yield from (f"trial${x} <- with(trial, {value})" for x, value in outcome.items() if x != value)
    yield f"observed <- subset(trial, {' & '.join(f'!is.na({name})' for name in outcome)})"
    is_labelled = isinstance(trial.arm_values, Factor)
    arms = vector(map(string if is_labelled else str, trial.arms))
    yield f"arms <- {arms}  # the reference first"
    if "target_summary" not in problem.tables:
        yield from _target_lines(problem, folder)
