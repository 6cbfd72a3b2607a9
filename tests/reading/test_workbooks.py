"""What a sheet shows, against what it stores."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pytest
from conftest import codes

import pymim
from pymim.reading import workbook
from pymim.reading.expressions.values import as_factor
from pymim.reading.files import open_table
from pymim.specification import Specification


def save(path, rows, formats=(), merged=(), hidden=()):
    book = openpyxl.Workbook()
    book.active.title = "empty"
    sheet = book.create_sheet("data")
    for row in rows:
        sheet.append(row)
    for cell, code in dict(formats).items():
        sheet[cell].number_format = code
    for cells in merged:
        sheet.merge_cells(cells)
    for row in hidden:
        sheet.row_dimensions[row].hidden = True
    book.save(path / "book.xlsx")
    return path / "book.xlsx"


def read(path, name, **options):
    """A column's labels, and the codes of its warnings."""
    table = open_table(
        path, "the data", Specification(formula="y ~ trt", treatment="trt", **options), [name]
    )
    notices = list(table.notices)
    factor = as_factor(table.column(name, notices))
    labels = [None if code < 0 else factor.levels[code] for code in factor.codes]
    return labels, {notice.code for notice in notices}


@pytest.fixture
def male_share(index):
    def built(summary):
        data = index.assign(sex=np.resize(["F", "M", "M"], len(index)))
        result = pymim.gcomp("y ~ trt * sex", data, "trt", target_summary=summary, method="delta")
        assert not {"percent-format", "published-fraction"} & set(codes(result))
        return result.to_dict()["summary_fit"][1]["published"]

    return built


@pytest.mark.parametrize(
    ("header", "stored", "code"),
    [
        ("percent", 0.4, "0%"),
        ("percent", 0.4, "0.0%;[Red]-0.0%"),
        ("percent", 40, '0"%"'),
        ("percent", 40, "0\\%"),
        ("proportion", 0.4, "0.00%"),
    ],
)
def test_forty_percent_is_forty_percent(tmp_path, male_share, header, stored, code):
    rows = [["Table 1"], [], ["variable", "level", header], ["sex", "M", stored]]
    assert male_share(save(tmp_path, rows, {"C4": code})) == pytest.approx(0.4)


def test_formats_are_by_cell(tmp_path, male_share):
    rows = [["variable", "level", "statistic", "value"], ["sex", "M", "percent", 0.4]]
    rows += [["sex", "F", "percent", 60]]
    assert male_share(save(tmp_path, rows, {"D2": "0%"})) == pytest.approx(0.4)


def test_a_merged_name_is_not_the_studys_size(tmp_path, male_share):
    rows = [["variable", "level", "count", "n"], ["x1", None, 1, 300]]
    rows += [["sex", "M", 120, None], [None, "F", 180, None]]
    assert male_share(save(tmp_path, rows, merged=["A3:A4"])) == pytest.approx(0.4)


def test_a_sheet_of_notes_is_passed_over(tmp_path, male_share):
    path = save(tmp_path, [["variable", "level", "percent"], ["sex", "M", 40]])
    book = openpyxl.load_workbook(path)
    book["empty"]["A1"] = "From table 1 of the paper"
    book.save(path)
    assert male_share(path) == pytest.approx(0.4)


def test_merged_cells_of_patients(tmp_path):
    rows = [["site", "x"], [], ["a", 1], [None, 2], ["b", 3], [], [None, 4]]
    path = save(tmp_path, rows, merged=["A1:A2", "B1:B2", "A3:A4", "A5:A6", "B5:B6"])
    assert read(path, "x") == (["1", "2", "3", "4"], set())
    assert read(path, "site")[0][:3] == ["a", "a", "b"]


def test_percent_formats_and_hidden_rows_of_patients(tmp_path):
    rows = [["lvef", "x"], [0.55, 1], [0.6, 2]]
    path = save(tmp_path, rows, {"A1": "0%", "A2": "0%", "A3": "0%", "B1": "0%"})
    assert read(path, "lvef") == (["0.55", "0.6"], {"percent-format"})
    assert read(path, "x") == (["1", "2"], set())
    assert read(save(tmp_path, rows, hidden=[3]), "x") == (["1", "2"], {"hidden-rows"})
    assert read(save(tmp_path, rows, hidden=[9]), "x") == (["1", "2"], set())


@pytest.mark.parametrize("error", ["#REF!", "#DIV/0!", "#NAME?", "#N/A", "=C9"])
def test_an_error_cell_is_missing(tmp_path, error):
    rows = [["id", "flag", "x"], [1, "Y", 1], [2, error, error], [3, None, 3]]
    paths = [save(tmp_path, rows)]
    if error.startswith("#"):
        paths.append(tmp_path / "saved.csv")
        paths[1].write_text(f"id,flag,x\n1,Y,1\n2,{error},{error}\n3,,3\n")
    for path in paths:
        assert read(path, "flag") == (["Y", None, "N"], {"blank-flag", "error-cells"})
        assert read(path, "x") == (["1", None, "3"], set() if error == "#N/A" else {"error-cells"})
        assert read(path, "id") == (["1", "2", "3"], set())
        if error.startswith("#"):
            assert read(path, "flag", na_values=(error,)) == (["Y", None, "N"], {"blank-flag"})


def test_an_error_cell_is_not_blank_text(tmp_path):
    path = save(tmp_path, [["id", "reason"], [1, "#REF!"], [2, None], [3, "Moved"], [4, "Died"]])
    table = open_table(path, "the data", Specification(formula="y ~ trt", treatment="trt"), ["id"])
    assert table.matching('reason == ""', []).tolist() == [1]
    assert table.matching('reason != "Died"', []).tolist() == [1, 2]


def test_a_format_that_hides_errors_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "read_marks", lambda *arguments: None)  # as for xls
    path = save(tmp_path, [["id", "flag", "x"], [1, "Y", 1], [2, "#REF!", None]])
    assert "blank-or-error" in read(path, "flag")[1]
    assert read(path, "x")[1] == set()


def test_dates_reach_the_cell_reader_as_iso_text(tmp_path):
    rows = [["id", "day"], [1, datetime.date(2020, 2, 25)], [2, datetime.datetime(2020, 3, 1, 9)]]
    table = open_table(
        save(tmp_path, rows), "the data", Specification(formula="y ~ trt", treatment="trt"), ["day"]
    )
    assert table.cells("day").tolist() == ["2020-02-25", "2020-03-01 09:00:00"]
    assert table.column_notices == {}


def test_ods(tmp_path):
    def cell(text, more=""):
        return (
            '<table:table-cell office:value-type="string" '
            f"{more}><text:p>{text}</text:p></table:table-cell>"
        )

    share = '<table:table-cell office:value-type="percentage" office:value="0.4"/>'
    error = cell("#REF!", 'office:string-value="" calcext:value-type="error"')
    rows = [
        cell("site") + cell("flag") + cell("share"),
        cell("a", 'table:number-rows-spanned="2"') + cell("Y") + share,
        "<table:covered-table-cell/>" + error + share,
    ]
    spaces = " ".join(f'xmlns:{x}="urn:{x}"' for x in ("office", "table", "text", "calcext"))
    with zipfile.ZipFile(path := tmp_path / "book.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            '<table:table table:name="data">'
            + "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
            + "</table:table></office:spreadsheet></office:body></office:document-content>",
        )
    assert read(path, "site") == (["a", "a"], set())
    assert read(path, "flag") == (["Y", None], {"error-cells"})
    assert read(path, "share") == (["0.4", "0.4"], {"percent-format"})
