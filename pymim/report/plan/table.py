"""Lays out the analyses of a plan as a clinical study report does, with numbered footnotes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from pymim.report.blocks import Block, Paragraph, ResultTable
from pymim.report.table_rows import NOT_ESTIMABLE, Arm, Cell, TableRow

_MOST_ARMS = 6  # that fit across a page
_KEY = (
    "Effects are marginal (population-average). p-values are two-sided and are not adjusted for "
    "multiplicity, unless a row says otherwise."
)
_ABBREVIATIONS = {"CI": "confidence interval", NOT_ESTIMABLE: "not estimable"}


@dataclass(frozen=True)
class Column:
    arm: str
    study: str
    is_published: bool


@dataclass(frozen=True)
class Section:
    """One analysis. The rows' cells are in `columns`, by their arm."""

    name: str
    rows: Sequence[TableRow]
    notes: Sequence[str]  # each can be read alone
    warnings: Sequence[str]  # each is a footnote of its own
    columns: dict[Arm, Column] = field(default_factory=dict)
    interval: str = ""  # such as "95% CI"; empty if the analysis failed


def _columns(sections: Sequence[Section]) -> list[Column]:
    found = dict.fromkeys(column for each in sections for column in each.columns.values())
    return sorted(found, key=lambda column: column.is_published)


def _tables(sections: Sequence[Section]) -> Iterator[list[Section]]:
    """Consecutive analyses share a table if they have an arm in common, and their arms fit."""
    table: list[Section] = []
    for section in sections:
        ours, theirs = set(section.columns.values()), set(_columns(table))
        is_too_wide = len(ours | theirs) > max(_MOST_ARMS, min(len(ours), len(theirs)))
        if ours and theirs and (is_too_wide or not ours & theirs):
            yield table
            table = []
        table.append(section)
    yield table


def _users(sentences: dict[str, Sequence[str]]) -> dict[str, frozenset[str]]:
    """The names of the analyses to which each sentence applies."""
    return {
        sentence: frozenset(name for name in sentences if sentence in sentences[name])
        for own in sentences.values()
        for sentence in own
    }


def _footnotes(sections: Sequence[Section]) -> tuple[str, list[tuple[frozenset[str], str]]]:
    """The note on all the analyses, and the others with the names of their analyses. Sentences
    that apply to the same analyses make one note, so that none is repeated."""
    grouped: dict[frozenset[str], list[str]] = {}
    for sentence, names in _users({x.name: x.notes for x in sections}).items():
        grouped.setdefault(names, []).append(sentence)
    everyone = frozenset(x.name for x in sections if x.notes)
    shared = grouped.pop(everyone) if len(everyone) > 1 and everyone in grouped else []
    warnings = _users({x.name: x.warnings for x in sections})
    notes = [(names, " ".join(sentences)) for names, sentences in grouped.items()]
    return " ".join(shared), notes + [(names, text) for text, names in warnings.items()]


def _text(cell: Cell | None) -> str:
    return cell.text if cell else ""


def _grid(
    sections: Sequence[Section], marks: dict[str, list[int]], arms: list[Column], has_effects: bool
) -> ResultTable:
    intervals = {x.interval for x in sections} - {""}
    header = ["", *(column.arm for column in arms)]
    if has_effects:
        header += [f"Effect ({min(intervals) if len(intervals) == 1 else 'CI'})", "p-value"]
    rows, indents = [], []
    for section in sections:
        heading = TableRow(f"{section.name} {marks[section.name] or ''}".rstrip(), indent=0)
        for row in (heading, *section.rows):
            own = {section.columns[arm]: cell.text for arm, cell in row.cells.items()}
            cells = [own.get(column, "") for column in arms]
            cells += [_text(row.effect), _text(row.p_value)] if has_effects else []
            if has_effects or any(cells) or row is heading:
                rows.append([row.label, *cells])
                indents.append(row.indent)
    studies = ["", *(column.study for column in arms), "", ""][: len(header)]
    is_one_study = len({column.study for column in arms}) < 2
    return ResultTable(header, rows, indents=indents, subheader=() if is_one_study else studies)


def table_blocks(sections: Sequence[Section]) -> list[Block]:
    blocks: list[Block] = []
    count = 0
    for table in _tables(sections):
        shared, others = _footnotes(table)
        notes = dict(enumerate(others, count + 1))
        count += len(notes)
        marks = {x.name: [at for at, (names, _) in notes.items() if x.name in names] for x in table}
        arms = _columns(table)
        parts = [arms[at : at + _MOST_ARMS] for at in range(0, len(arms), _MOST_ARMS)] or [[]]
        grids = [_grid(table, marks, part, part is parts[-1]) for part in parts]
        words = " ".join(x for grid in grids for row in (grid.header, *grid.rows) for x in row)
        used = set(words.replace("(", " ").replace(")", " ").split())
        key = [f"{short}: {long}." for short, long in _ABBREVIATIONS.items() if short in used]
        blocks += [*grids, Paragraph(" ".join([*key, _KEY]), "note")]
        blocks += [Paragraph(f"All analyses: {shared}", "note")] if shared else []
        blocks += [Paragraph(f"[{at}] {x}", "note") for at, (_, x) in notes.items()]
    return blocks
