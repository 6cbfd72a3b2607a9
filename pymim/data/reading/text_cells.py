"""Splits the text of a small table into cells: delimited, drawn with bars, or aligned by spaces."""

import bisect
import csv
import re

from pymim.data.reading.grid import Record
from pymim.errors import InputError

_RULE = re.compile(r"(?=.*[-—─=_]{3})[-—─=_+|:\s]+")
_ENCLOSED = re.compile(r'"[^"]*"|\([^()\n]*\)|\[[^][\n]*\]')
_COLUMN_GAP = re.compile(r"[^\s,-] {2,}[-(\d]")
_END = "\ue000"


def _separator(text: str) -> str | None:
    """None if the columns are aligned by spaces. Titles and footnotes may hold any separator, so it
    is judged by what most lines with a digit have outside quotes and brackets."""
    lines = [line for line in _ENCLOSED.sub("x", text).split("\n") if re.search(r"\d|x\W+x", line)]

    def is_usual(pattern: str | re.Pattern[str]) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in lines) >= len(lines)

    if not lines:
        return ","
    if is_usual(r"^\s*[-\d.,e+]*\d( +[-\d.,e+]+)+\s*$"):
        return " "
    even = [x for x in "\t;|," if x in lines[0] and len({line.count(x) for line in lines}) == 1]
    if found := even or [x for x in "\t;|" if is_usual(re.escape(x))]:
        return found[0]
    if is_usual(_COLUMN_GAP):
        return None
    return "," if is_usual(",") else " "


def _delimited(lines: list[str], separator: str, name: str) -> list[Record]:
    if separator in "| ":
        lines = [re.sub(r"^\s*\||\|?\s*$", "", line) for line in lines]
    reader = csv.reader(
        (f"{line}\n" for line in [*lines, _END]), delimiter=separator, skipinitialspace=True
    )
    records, start = list[Record](), 0
    for cells in reader:
        if start == len(lines):
            return records
        if cells:  # the reader drops the indentation, which shows how rows are nested
            cells[0] = " " * (len(lines[start]) - len(lines[start].lstrip(" "))) + cells[0]
        records.append((start + 1, cells))
        start = reader.line_num
    raise InputError(
        f"A quote opens in line {records[-1][0]} of {name} and does not close. Remove or close it."
    )


def _aligned(lines: list[str]) -> list[Record]:
    """Columns are divided where every line of numbers has a space."""
    body = [line for line in lines if _COLUMN_GAP.search(line)]
    width = max(map(len, body))
    filled = "".join(" x"[any(line[at : at + 1].strip() for line in body)] for at in range(width))
    cuts = [
        space.end()
        for space in re.finditer(r"(?<=x) +(?=x)", filled)
        if len(space[0]) > 1 or _starts_numbers(body, space.end())
    ]
    records, cuts = [], cuts or [width]
    for number, line in enumerate(lines, 1):
        cells = [""] * (len(cuts) + 1)
        is_cut = any(line[at - 1 : at].strip() for at in cuts)
        if line[:1].strip() and "  " not in line.strip() and (is_cut or len(line) < cuts[-1]):
            cells[0] = line
        else:
            for word in re.finditer(r"\S+", line):
                at = bisect.bisect(cuts, word.end() - 1)
                cells[at] += f" {word[0]}" if cells[at] or at else line[: word.end()]
        records.append((number, cells))
    return records


def _starts_numbers(lines: list[str], at: int) -> bool:
    """Whether a single space comes before a new column, and not within cells like '5.1 (2, 9)'."""
    is_inside = any(re.search(r"[-,(\[±] *$", line[:at]) for line in lines)
    starts = "".join(line[at : at + 1] for line in lines)
    return bool(re.search(r"\d", starts)) and not is_inside and not set(starts) & set("([-±")


def split_cells(text: str, name: str) -> tuple[list[Record], str | None]:
    """Each line's cells, and the separator."""
    text = re.sub("&(nb|em|en)sp;", "\u00a0", text)  # with which Markdown tables indent
    # WebPlotDigitizer writes "0,5, 0,98" where the decimal mark is a comma.
    if len(re.findall(r"(?m)^-?\d+,\d+, -?\d+(,\d+)?$", text)) > text.count("\n") / 2:
        text = text.replace(", ", ";")
    lines = ["" if _RULE.fullmatch(line) else line for line in text.split("\n")]
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        lines[0] = ""
    separator = declared[1] if declared else _separator("\n".join(lines))
    return _delimited(lines, separator, name) if separator else _aligned(lines), separator
