"""CSV and its relatives, in any encoding and with any separator."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace

from pymim.data.reading.cells import QUOTED_NA
from pymim.data.reading.grid import (
    SAMPLE,
    Record,
    header_position,
    table_from_records,
    without_blanks,
)
from pymim.data.reading.table import Table
from pymim.errors import InputError, Notice

_SEPARATORS = "\t;|, "  # a comma is late because it may be a decimal mark
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _detect_encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:2000]
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > 0.4 * len(start) > 0:
            return encoding
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        # Accents that stand alone are Western European, which a detector often misjudges.
        runs = re.findall(rb"[\x80-\xff]+", content)
        if sum(map(len, runs)) < 1.5 * len(runs) and not re.search(
            rb"[\x81\x8d\x8f\x90\x9d]", content
        ):
            return "cp1252"
        from charset_normalizer import from_bytes

        guess = from_bytes(content).best()
        return guess.encoding if guess else "latin-1"
    return "utf-8"


def _decode(content: bytes, name: str, encoding: str) -> str:
    try:
        text = content.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"{name} cannot be read as {encoding}. Save it as UTF-8, or give the right --encoding."
        ) from error
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(
            f"{name} is not text, nor a data format that pymim knows. Save it as CSV or Parquet."
        )
    return text


def _records(text: str, separator: str, name: str) -> Iterator[Record]:
    source = io.TextIOWrapper(io.BytesIO(text.encode()), encoding="utf-8", newline=None)
    lines = (line.strip() for line in source) if separator == " " else source
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and len(cells) > 1:
                # A cell may span lines, but not hold whole rows.
                inner = [part for cell in cells for part in cell.split("\n")[1:]]
                if any(part.count(separator) >= len(cells) - 1 for part in inner):
                    raise csv.Error
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"A quote opens in line {line} of {name} and does not close. Remove or close it."
        ) from error


def _separator(text: str, wanted: Collection[str]) -> str:
    if declared := re.match(r'"?sep=(.)"?\s', text):
        return declared[1]
    lines = re.split(r"\r\n?|\n", text[:500_000])[:SAMPLE]

    def merit(separator: str) -> tuple[int, bool]:
        rows = (
            next(csv.reader([x[:100_000]], delimiter=separator, skipinitialspace=True), [])
            for x in lines
        )
        sample = list(without_blanks(enumerate(rows)))
        if not sample:
            return 0, False
        width, count = Counter(len(cells) for _, cells in sample).most_common(1)[0]
        at, matches = header_position(sample, wanted)
        agrees = len(sample[at][1]) > 1 and abs(len(sample[at][1]) - width) <= 1
        return matches, width > 1 and agrees and count > 0.5 * len(sample)

    merits = {
        separator: merit(separator) for separator in _SEPARATORS if separator in text[:500_000]
    }
    best = max(merits, key=lambda separator: merits[separator], default=";")
    # With one column there is no separator, and any commas are decimal marks.
    return best if merits and (merits[best][1] or merits[best][0] > 1) else ";"


def _mark_quoted_na(text: str, separator: str) -> str:
    if '"NA"' not in text:
        return text
    edge = re.escape(separator)
    lines = itertools.islice(filter(None, text.splitlines()), SAMPLE)
    if not any(re.search(rf"(^|{edge})[\d-]", re.sub(r'"[^"]*"', '""', line)) for line in lines):
        return text  # everything is quoted here, so quotes say nothing
    return re.sub(rf'(?m)(^|{edge})"NA"(?={edge}|\r?$)', rf'\1"{QUOTED_NA}"', text)


def read_delimited(
    content: bytes, name: str, wanted: Collection[str], encoding: str | None
) -> Table:
    used = encoding or _detect_encoding(content)
    text = _decode(content, name, used)
    separator = _separator(text, wanted)
    records = _records(_mark_quoted_na(text, separator), separator, name)
    decimal = None if separator == ";" else "."
    table = table_from_records(records, name, "line", wanted, decimal)
    if encoding or used.startswith("utf"):
        return table
    guessed = Notice(
        "encoding",
        f"{name} is not UTF-8 and was read as {used}. If labels look wrong, give --encoding.",
    )
    return replace(table, notices=(*table.notices, guessed))
