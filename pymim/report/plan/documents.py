"""Writes a plan's table for Word and as RTF, with the same pages in both."""

import datetime
import io
import itertools
import re
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from pymim.report.blocks import Block, Paragraph, ResultTable, label_span, printable

# In twentieths of a point. The text fits both A4 and US Letter, on their sides.
_PAGE, _MARGIN, _INDENT, _PADDING = (15840, 12240), 1080, 180, 108
_WIDTH = _PAGE[0] - 2 * _MARGIN
_FONT, _SIZE, _NOTE_SIZE, _TITLE_SIZE = "Arial", 9, 8, 11
_DIGIT = 92  # the average width of a character in a figure, at that size
_MOST_KEPT = 24  # rows of an analysis that are kept on one page


@dataclass(frozen=True)
class Page:
    title: str
    sources: str
    program: str
    created: datetime.datetime

    @property
    def footer(self) -> list[str]:
        return [f"Source: {self.sources}", f"{self.program}, {self.created:%Y-%m-%d %H:%M %Z}"]


@dataclass(frozen=True)
class _Row:
    """One row as it is drawn. Each cell has its text, and the columns that it spans."""

    cells: list[tuple[str, int]]
    indent: int = 0
    is_header: bool = False
    is_bold: bool = False
    rule_above: bool = False
    rule_below: bool = False
    keep_with_next: bool = True


def _widths(table: ResultTable) -> list[int]:
    """Figures get their full width if that leaves the labels a fifth of the page. Otherwise the
    wide columns give way, in which an interval can go on a line of its own."""
    _, *columns = zip(table.header, *table.rows, strict=True)
    sizes = [max(min(len(header), 14), *map(len, cells), 7) for header, *cells in columns]
    while sum(widths := [_DIGIT * x + 2 * _PADDING for x in sizes]) > 0.8 * _WIDTH:
        sizes = [min(size, max(sizes) - 1) for size in sizes]
    widths = [int(max(1, 0.62 * _WIDTH / sum(widths)) * width) for width in widths]
    return [_WIDTH - sum(widths), *widths]


def _rows(table: ResultTable) -> Iterator[_Row]:
    style: dict[str, Any] = {"is_header": True, "is_bold": True}
    if table.subheader:
        yield _Row(table.spanning_header, rule_above=True, **style)
    header = [(text, 1) for text in table.header]
    yield _Row(header, rule_above=not table.subheader, rule_below=True, **style)
    starts = [at for at, indent in enumerate(table.indents) if indent == 0]
    for start, end in itertools.pairwise([*starts, len(table.rows)]):
        for at in range(start, end):
            row, span = table.rows[at], label_span(table.rows[at])
            is_heading = span == len(row)
            yield _Row(
                [(row[0], span), *((text, 1) for text in row[span:])],
                table.indents[at],
                is_bold=at == start,
                rule_above=at == start,
                rule_below=at == len(table.rows) - 1,
                keep_with_next=at < end - 1 and (is_heading or end - start <= _MOST_KEPT),
            )


def _xml_text(text: str) -> str:
    return re.sub("[\ufffe\uffff]", " ", printable(text))  # which XML cannot hold


def _element(parent: Any, name: str, **attributes: object) -> Any:
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    element = OxmlElement(f"w:{name}", {qn(f"w:{x}"): str(y) for x, y in attributes.items()})
    parent.append(element)
    return element


def _add_word_table(document: Any, block: ResultTable) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Pt, Twips

    table = document.add_table(0, len(block.header))
    table.autofit = False
    for column, width in zip(table.columns, _widths(block), strict=True):
        column.width = Twips(width)
    for drawn in _rows(block):
        row, at = table.add_row(), 0
        for setting in ["cantSplit", "tblHeader"] if drawn.is_header else ["cantSplit"]:
            _element(row._tr.get_or_add_trPr(), setting)
        for text, span in drawn.cells:
            cell = row.cells[at].merge(row.cells[at + span - 1]) if span > 1 else row.cells[at]
            borders = _element(cell._tc.get_or_add_tcPr(), "tcBorders")
            for side, has_rule in (("top", drawn.rule_above), ("bottom", drawn.rule_below)):
                if has_rule:
                    _element(borders, side, val="single", sz=4, color="000000")
            if drawn.is_header:
                _element(cell._tc.get_or_add_tcPr(), "vAlign", val="bottom")
            paragraph = cell.paragraphs[0]
            paragraph.add_run(_xml_text(text)).bold = drawn.is_bold
            style = paragraph.paragraph_format
            style.keep_with_next = drawn.keep_with_next
            style.space_before = Pt(3 if drawn.is_bold else 0.5)
            if at:
                style.alignment = WD_ALIGN_PARAGRAPH.CENTER
            else:
                style.left_indent = Twips(_INDENT * drawn.indent)
            at += span


def _add_note(paragraph: Any, text: str) -> None:
    from docx.shared import Pt

    paragraph.add_run(_xml_text(text)).font.size = Pt(_NOTE_SIZE)


def _add_margins(header: Any, footer: Any, page: Page, title: str) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Pt

    numbers = header.paragraphs[0]
    numbers.alignment = WD_ALIGN_PARAGRAPH.RIGHT
    for words, field in (("Page ", "PAGE"), (" of ", "NUMPAGES")):
        numbers.add_run(words)
        _element(_element(_element(numbers._p, "fldSimple", instr=field), "r"), "t").text = "1"
    if title:
        continued = header.add_paragraph()
        continued.alignment = WD_ALIGN_PARAGRAPH.CENTER
        continued.add_run(_xml_text(title)).bold = True
    footer.paragraphs[0].paragraph_format.space_before = Pt(8)
    _add_note(footer.paragraphs[0], page.footer[0])
    _add_note(footer.add_paragraph(), page.footer[1])


def _replace_metadata(document: Any, page: Page) -> None:
    """python-docx's template is a Word 2010 file from 2013, with a thumbnail of an empty page."""
    from docx.oxml.ns import qn

    properties = document.core_properties
    properties.title = _xml_text(page.title)[:255]
    properties.author = properties.last_modified_by = page.program
    properties.created = properties.modified = page.created.astimezone(datetime.UTC)
    properties.comments = ""
    settings, relations = document.settings.element, document.part.package.rels
    for setting in settings.iter(qn("w:compatSetting")):
        if setting.get(qn("w:name")) == "compatibilityMode":
            setting.set(qn("w:val"), "15")
    for key, relation in list(relations.items()):
        if relation.reltype.endswith(("/thumbnail", "/extended-properties")):
            del relations[key]


def as_word(page: Page, blocks: Sequence[Block]) -> bytes:
    from docx import Document
    from docx.enum.section import WD_ORIENT
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Pt, Twips

    document, output = Document(), io.BytesIO()
    _replace_metadata(document, page)
    section = document.sections[0]
    section.orientation = WD_ORIENT.LANDSCAPE
    section.page_width, section.page_height = map(Twips, _PAGE)
    section.left_margin = section.right_margin = Twips(_MARGIN)
    section.top_margin = section.bottom_margin = Twips(_MARGIN)
    section.different_first_page_header_footer = True
    _add_margins(section.first_page_header, section.first_page_footer, page, "")
    _add_margins(section.header, section.footer, page, f"{page.title} (continued)")
    style: Any = document.styles["Normal"]
    style.font.name, style.font.size = _FONT, Pt(_SIZE)
    style.paragraph_format.space_after, style.paragraph_format.line_spacing = Pt(1), 1
    title = document.add_paragraph()
    title.alignment = WD_ALIGN_PARAGRAPH.CENTER
    run = title.add_run(_xml_text(page.title))
    run.bold, run.font.size = True, Pt(_TITLE_SIZE)
    for block in blocks:
        if isinstance(block, ResultTable):
            document.add_paragraph().paragraph_format.keep_with_next = True
            _add_word_table(document, block)
        elif isinstance(block, Paragraph):
            paragraph = document.add_paragraph()
            paragraph.paragraph_format.space_before = Pt(2)
            _add_note(paragraph, block.text)
    document.save(output)
    return output.getvalue()


def _rtf_text(text: str) -> str:
    """Backslashes and braces go by number too, so that no label can become a command."""
    units = (unit for (unit,) in struct.iter_unpack("<h", printable(text).encode("utf-16-le")))
    return "".join(chr(x) if 32 <= x < 127 and chr(x) not in "\\{}" else rf"\u{x}?" for x in units)


def _rtf_paragraph(style: str, size: int, text: str) -> str:
    return rf"\pard\plain{style}{{\fs{2 * size} {text}}}\par"


def _rtf_table(table: ResultTable) -> Iterator[str]:
    edges = list(itertools.accumulate(_widths(table)))
    for row in _rows(table):
        borders = r"\clvertalb" if row.is_header else ""
        borders += r"\clbrdrt\brdrs\brdrw10" if row.rule_above else ""
        borders += r"\clbrdrb\brdrs\brdrw10" if row.rule_below else ""
        ends = itertools.accumulate(span for _, span in row.cells)
        repeat = r"\trhdr" if row.is_header else ""
        yield rf"\trowd{repeat}\trgaph{_PADDING}\trkeep"
        yield "".join(rf"{borders}\cellx{edges[end - 1]}" for end in ends)
        style = r"\sb60\sa20\b" if row.is_bold else r"\sb10\sa20"
        style += r"\keepn" if row.keep_with_next else ""
        for at, (text, _) in enumerate(row.cells):
            place = r"\qc" if at else rf"\li{_INDENT * row.indent}"
            yield rf"\pard\plain\intbl{place}{style}\fs{2 * _SIZE} {_rtf_text(text)}\cell"
        yield r"\row"


def as_rtf(page: Page, blocks: Sequence[Block]) -> str:
    title = _rtf_text(page.title)
    fields = (rf"{{\field{{\*\fldinst {name}}}{{\fldrslt 1}}}}" for name in ("PAGE", "NUMPAGES"))
    numbers = _rtf_paragraph(r"\qr", _SIZE, "Page {} of {}".format(*fields))
    continued = _rtf_paragraph(r"\qc\b\sa60", _SIZE, f"{title} (continued)")
    footer = _rtf_paragraph(r"\sb160", _NOTE_SIZE, r"\line ".join(map(_rtf_text, page.footer)))
    created = r"\yr{}\mo{}\dy{}\hr{}\min{}".format(*page.created.timetuple()[:5])
    margins = "".join(rf"\marg{side}{_MARGIN}" for side in "lrtb")
    lines = [
        rf"{{\rtf1\ansi\uc1\deff0{{\fonttbl{{\f0\fswiss {_FONT};}}}}",
        rf"{{\info{{\title {title}}}{{\author {page.program}}}{{\creatim{created}}}}}",
        rf"\landscape\paperw{_PAGE[0]}\paperh{_PAGE[1]}{margins}\sectd\lndscpsxn\titlepg",
        rf"{{\headerf{numbers}}}{{\header{numbers}{continued}}}",
        rf"{{\footerf{footer}}}{{\footer{footer}}}",
        _rtf_paragraph(r"\qc\b", _TITLE_SIZE, title),
    ]
    for block in blocks:
        if isinstance(block, ResultTable):
            lines += [_rtf_paragraph(r"\keepn", _SIZE, ""), *_rtf_table(block)]
        elif isinstance(block, Paragraph):
            lines.append(_rtf_paragraph(r"\sb40\sa20", _NOTE_SIZE, _rtf_text(block.text)))
    return "\n".join([*lines, "}"])
