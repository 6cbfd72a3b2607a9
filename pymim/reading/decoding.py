"""Turns a text file of any encoding into blocks of whole lines."""

import codecs
import io
import re
from collections.abc import Generator, Iterator

from pymim import limits
from pymim.errors import InputError
from pymim.options import opt
from pymim.reading.content import BLOCK, Content
from pymim.reading.grid import check_columns, check_rows

# What Excel and SAS write. The last four are for Japanese, Chinese, Korean and Traditional Chinese.
_WINDOWS_CODE_PAGES = (
    *(f"cp{1250 + x}" for x in range(9)),
    "cp874",
    "cp932",
    "gbk",
    "cp949",
    "cp950",
)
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
