"""CSV and its relatives, in any encoding and with any separator."""

import codecs
import csv
import functools
import io
import itertools
import re
from collections import Counter, deque
from collections.abc import Collection, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pymim import limits
from pymim.errors import InputError, Notice, opt
from pymim.reading.cells import QUOTED_NA
from pymim.reading.content import BLOCK, Content
from pymim.reading.grid import (
    LAST_ROWS,
    SAMPLE,
    Record,
    TableBuilder,
    check_columns,
    check_rows,
    header_position,
    without_blanks,
)
from pymim.reading.table import Selection, Storage, Table

_ASIAN_CODE_PAGES = ("cp874", "cp932", "gbk", "cp949", "cp950")
_WINDOWS_CODE_PAGES = (*(f"cp{1250 + x}" for x in range(9)), *_ASIAN_CODE_PAGES)
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _byte_blocks(content: Content) -> Iterator[bytes]:
    with content.open() as stream:
        while block := stream.read(BLOCK):
            yield block + stream.readline(BLOCK)


def check_lines(content: Content) -> None:
    """Counting is quick and takes no memory, so it comes before any row is kept."""
    if content.size <= limits.TABLE_ROWS:
        return
    lines = 0
    for block in _byte_blocks(content):
        lines += block.count(b"\n") or block.count(b"\r")
        check_rows(lines - 1, content.name)


def _beyond_utf8(content: Content) -> bytes:
    """Blocks with accents, from the first that is not UTF-8. There are none if all are."""
    decoder, found = codecs.getincrementaldecoder("utf-8")(), b""
    for block in _byte_blocks(content):
        if not found:
            try:
                decoder.decode(block)
            except UnicodeDecodeError:
                found = block
        elif not block.isascii():
            found += block
        if len(found) > 4 * BLOCK:
            break
    return found or decoder.getstate()[0]


def _is_western(text: bytes) -> bool:
    """Accents that stand alone, or doubled as in Finnish, are Western European, which a detector
    often misjudges. Other scripts have long runs of different bytes."""
    runs = re.findall(
        rb"[\x80-\xff]+", re.sub(rb"([\xc4\xd6\xe4\xf6])[\xc4\xd6\xe4\xf6]+", rb"\1", text)
    )
    is_undefined = re.search(rb"[\x81\x8d\x8f\x90\x9d]", text)
    return sum(map(len, runs)) < 1.5 * len(runs) and not is_undefined


def detect_encoding(content: Content) -> str:
    start = content.read(2000)
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > 0.4 * len(start) > 0:
            return encoding
    foreign = _beyond_utf8(content)
    if not foreign:
        return "utf-8"
    if _is_western(foreign):
        return "cp1252"
    from charset_normalizer import from_bytes

    guess = from_bytes(foreign, cp_isolation=list(_WINDOWS_CODE_PAGES)).best()
    return guess.encoding if guess else "latin-1"


def text_blocks(content: Content, encoding: str) -> Generator[str, None, None]:
    """Every line ends in a line feed, whatever it ended in before."""
    name = content.name
    try:
        with content.open() as stream, io.TextIOWrapper(stream, encoding, newline=None) as text:
            block = text.read(BLOCK).lstrip("\ufeff")
            while block:
                rest = text.readline(limits.LINE_CHARACTERS)
                block = (block + rest).rstrip("\x1a\0")
                is_endless = len(rest) == limits.LINE_CHARACTERS
                if "\0" in block or (is_endless and rest.endswith("\0")):
                    raise InputError(
                        f"{name} is not text, nor a data format that pymim knows. Save it as CSV "
                        f"or Parquet."
                    )
                if is_endless:
                    check_columns(max(map(rest.count, "\t;|,")), name)
                    raise InputError(
                        f"{name} has a line past the limit of {limits.LINE_CHARACTERS:,} "
                        f"characters. Give a table with a line for each row."
                    )
                yield block if block.endswith("\n") else block + "\n"
                block = text.read(BLOCK)
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"{name} cannot be read as {encoding}. Save it as UTF-8, or give the right "
            f"{opt.encoding}."
        ) from error


_SEPARATORS = "\t;|, "  # a comma is late because it may be a decimal mark


class _Reader:
    """Goes through the blocks of a file, and keeps count of its lines."""

    def __init__(self, blocks: Iterator[str], separator: str, name: str) -> None:
        self.blocks, self.separator, self.name = blocks, separator, name
        self.line = 1  # the next to be read
        self.waiting: deque[str] = deque()
        self.has_run_out = False

    def _wait_for(self, block: str) -> bool:
        self.waiting.extend(block.split("\n")[:-1])
        return bool(self.waiting)

    def _lines(self) -> Iterator[str]:
        while self.waiting or self._wait_for(next(self.blocks, "")):
            self.line += 1
            line = self.waiting.popleft()
            yield line.strip() if self.separator == " " else line + "\n"
        self.has_run_out = True

    def records(self) -> Iterator[Record]:
        """Those of the lines that wait, and of the next block too if a quoted cell runs into it."""
        reader = csv.reader(self._lines(), delimiter=self.separator, skipinitialspace=True)
        while self.waiting:
            line = self.line
            try:
                cells = next(reader)
                if self.line > line + 1 and (self.has_run_out or self._holds_rows(cells)):
                    raise csv.Error
            except csv.Error as error:
                raise InputError(
                    f"A quote opens in line {line} of {self.name} and does not close. Remove or "
                    f"close it."
                ) from error
            check_columns(len(cells), self.name)
            yield line, cells

    def _holds_rows(self, cells: list[str]) -> bool:
        """A cell may span lines, but not hold whole rows."""
        inner = [part for cell in cells for part in cell.split("\n")[1:]]
        return len(cells) > 1 and any(x.count(self.separator) >= len(cells) - 1 for x in inner)

    def sample(self) -> list[Record]:
        found: list[Record] = []
        while len(found) < SAMPLE and self._wait_for(next(self.blocks, "")):
            found += itertools.islice(without_blanks(self.records()), SAMPLE - len(found))
        return found

    def read_rest(self, builder: TableBuilder) -> None:
        left = "".join(line + "\n" for line in self.waiting)
        self.waiting.clear()
        for block in filter(None, itertools.chain([left], self.blocks)):
            columns = regular_columns(block, self.separator, builder.header, builder.kept)
            if columns is None:
                self._wait_for(block)
                builder.add_records(without_blanks(self.records()))
            else:
                last = block.rsplit("\n", LAST_ROWS + 1)[-LAST_ROWS - 1 : -1]
                builder.add_columns(self.line, columns, split_lines(last, self.separator))
                self.line += len(columns[0])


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


def _with_quoted_na_marked(first: str, rest: Iterator[str], separator: str) -> Iterator[str]:
    edge, blocks = re.escape(separator), itertools.chain([first], rest)
    lines = itertools.islice(filter(None, first.splitlines()), SAMPLE)
    if not any(re.search(rf"(^|{edge})[\d-]", re.sub(r'"[^"]*"', '""', line)) for line in lines):
        return blocks  # everything is quoted here, so quotes say nothing
    # Looking behind only after the text is found keeps the search quick.
    whole_cell = re.compile(rf'"NA"(?<![^{edge}\n]"NA")(?=[{edge}\n])')
    return (whole_cell.sub(f'"{QUOTED_NA}"', x) if '"' in x else x for x in blocks)


def _gather(
    content: Content, encoding: str, wanted: Collection[str], columns: Selection | None
) -> tuple[TableBuilder, str]:
    """With the separator."""
    with closing(text_blocks(content, encoding)) as blocks:
        first = next(blocks, "")
        separator = _separator(first, wanted)
        reader = _Reader(_with_quoted_na_marked(first, blocks, separator), separator, content.name)
        decimal = None if separator == ";" else "."
        builder = TableBuilder(reader.sample(), content.name, "line", wanted, decimal, columns)
        reader.read_rest(builder)
    return builder, separator


def read_delimited(
    content: Content, wanted: Collection[str], encoding: str | None, columns: Selection | None
) -> Table:
    check_lines(content)
    name, used = content.name, encoding or detect_encoding(content)
    builder, separator = _gather(content, used, wanted, columns)
    if columns and (marked := builder.unread_with_totals()):
        # Only the whole column shows whether such a word marks a summary row.
        builder, _ = _gather(content, used, wanted, lambda label: columns(label) or label in marked)
    table, storage = builder.table(), Storage("text", None, builder.header_line, used, separator)
    notices = (*table.notices, *encoding_notices(name, used, encoding))
    return replace(table, notices=notices, storage=storage)


def encoding_notices(name: str, used: str, given: str | None) -> tuple[Notice, ...]:
    if given or used.startswith("utf"):
        return ()
    message = (
        f"{name} is not UTF-8 and was read as {used}. If labels look wrong, give {opt.encoding}."
    )
    return (Notice("encoding", message),)


def split_lines(lines: Iterable[str], separator: str) -> list[list[str]]:
    return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))


def regular_columns(
    block: str, separator: str, header: Sequence[str], kept: Sequence[int]
) -> list[pa.Array] | None:
    """Read the columns at `kept` with Arrow, which is many times as fast as Python. Returns None
    unless every line is one whole row, and leaves the slower reader to say what is wrong."""
    if separator == " " or not separator.isascii():
        return None
    has_quotes = '"' in block
    # To Arrow, a quote that follows a space is part of the cell.
    if has_quotes and ' "' in block and re.search(rf'(?m)(^|{re.escape(separator)}) +"', block):
        return None
    columns = _parsed(block, separator, len(header), kept)
    if columns is None:
        return None
    trimmed = [pc.utf8_ltrim(column, " ") for column in columns]
    if has_quotes and trimmed != columns:  # spaces inside quotes belong to the cell
        return None
    return None if _has_other_rows(block, separator, header, kept, trimmed) else trimmed


def _parsed(block: str, separator: str, width: int, kept: Sequence[int]) -> list[pa.Array] | None:
    # A quote left open in the last line swallows this extra one, and so shows in the count.
    data = (block + "x" + separator * (width - 1) + "\n").encode()
    names = [str(at) for at in kept]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                column_names=list(map(str, range(width))),
                use_threads=False,
                block_size=len(data) + 1,
            ),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                include_columns=names, column_types=dict.fromkeys(names, pa.large_string())
            ),
        )
    except pa.ArrowInvalid:
        return None
    rows = block.count("\n")
    if len(table) != rows + 1:
        return None
    return [column.combine_chunks()[:rows] for column in table.columns]


def _has_other_rows(
    block: str, separator: str, header: Sequence[str], kept: Sequence[int], columns: list[pa.Array]
) -> bool:
    """Whether a row is blank or repeats the header. The columns at hand show which might."""
    flags = (
        pc.is_in(pc.utf8_trim_whitespace(column), pa.array(["", header[at]], pa.large_string()))
        for at, column in zip(kept, columns, strict=True)
    )
    suspects = np.flatnonzero(functools.reduce(pc.and_, flags).to_numpy(zero_copy_only=False))
    if not len(suspects):
        return False
    lines = block.split("\n")
    rows = split_lines((lines[at] for at in suspects), separator)
    stripped = ([cell.strip() for cell in cells] for cells in rows)
    return any(not any(cells) or cells == list(header) for cells in stripped)
