"""A large file gives what a small one would, though most of its columns are never read."""

import random

import numpy as np
import pandas as pd
import pytest
from conftest import codes

import pymim
from pymim.reading import delimited, files, grid
from pymim.reading.content import in_memory

FORMULA = "y ~ trt * x1"


@pytest.fixture(autouse=True)
def every_file_is_large(monkeypatch):
    monkeypatch.setattr(files, "SMALL_BYTES", 0)
    monkeypatch.setattr(delimited, "BLOCK", 2000)


@pytest.fixture
def wide(index):
    at = np.arange(len(index))
    return index.round(3).assign(
        note="seen", sex=at % 2, w=1 + at % 3, days=1 + at % 5, pair=at // 2, USUBJID=at
    )


@pytest.fixture
def path(wide, tmp_path):
    wide.to_csv(tmp_path / "wide.csv", index=False)
    return tmp_path / "wide.csv"


@pytest.fixture
def delta(fit):
    return lambda data, formula=FORMULA, **options: fit(
        formula, data, **{"method": "delta", "target": None} | options
    )


def replace_line(path, number, text):
    lines = path.read_text().splitlines()
    lines[number - 1] = text
    path.write_text("\n".join(lines), encoding="utf-8")


def test_only_the_needed_columns_are_read(path, wide, delta):
    result = delta(path, target=path)
    assert set(result.problem.trial.table.frame) == {"y", "trt", "x1", "USUBJID"}
    assert set(result.problem.target.table.frame) == {"x1"}
    assert result.estimate == delta(wide, target=wide).estimate
    assert any("6 other columns were not read" in check.finding for check in result.checks)


@pytest.mark.parametrize("write", [pd.DataFrame.to_csv, pd.DataFrame.to_parquet])
def test_a_header_in_another_case_is_read(write, wide, delta, tmp_path):
    write(wide.rename(columns=str.upper), tmp_path / "upper", index=False)
    result = delta(tmp_path / "upper", subset="sex == 1")
    assert result.estimate == delta(wide, subset="sex == 1").estimate
    assert "DAYS" in result.problem.trial.table.unread


@pytest.mark.parametrize(
    "options",
    [
        {"subset": "sex == 1"},
        {"target_subset": "w > 1"},
        {"by": "sex"},
        {"target_weights": "w"},
        {"cluster": "pair"},
        {"strata": "sex, w", "formula": "y ~ trt * (x1 + sex + factor(w))"},
        {"strata": "sex"},
        {"formula": "y ~ trt + offset(log(days))", "family": "poisson"},
        {"formula": "y ~ . - note - USUBJID - pair"},
    ],
    ids=str,
)
def test_every_option_gets_its_columns(options, path, wide, delta):
    for target in [None] if "strata" in options else [None, path]:
        expected = delta(wide, target=target and wide, **options).effects
        assert delta(path, target=target, **options).effects == expected


def test_stage_two_gets_columns_that_stage_one_left(path, wide):
    def sizes(source):
        model = pymim.fit_outcome_model(FORMULA, source, "trt", M=50, seed=1)
        return model, pymim.synthesize(model, by="sex", target_subset="w > 1")[0]

    model, first = sizes(path)
    assert model.first_stage.trial.table.unread
    assert first.equals(sizes(wide)[1])
    wide[::-1].to_csv(path, index=False)
    with pytest.raises(pymim.InputError, match="has changed"):
        pymim.synthesize(model, by="sex")


def test_a_near_name_is_suggested_from_the_whole_header(path, wide, delta):
    with pytest.raises(pymim.InputError, match="Did you mean 'days'"):
        delta(path, "y ~ trt + dayz")
    with pytest.raises(pymim.InputError, match="Did you mean 'days'"):
        delta(wide.assign(dayz=wide["days"]), "y ~ trt + dayz", target=path)


@pytest.mark.parametrize("name", ["patient_id", "SITEID"])
def test_unused_patients_and_sites_are_still_checked(name, index, delta, tmp_path):
    repeated = pd.concat([index.assign(**{name: np.arange(len(index))})] * 3)
    repeated.to_csv(tmp_path / "visits.csv", index=False)
    assert "repeated-rows" in codes(delta(tmp_path / "visits.csv"))


@pytest.mark.parametrize(
    ("number", "cells", "message"),
    [
        (700, {"x1": "unknown"}, "'unknown' in line 700"),
        (700, {"note": "a,b"}, "Line 700 of wide.csv has 11 cells"),
        (700, {"note": '"open'}, "quote opens in line 700"),
        (700, {"x1": '"1'}, "quote opens in line 700"),
        (700, None, "Line 700 of wide.csv repeats the header"),
        (1001, {"note": "Total"}, "'Total' in line 1001"),
    ],
)
def test_a_bad_line_is_named_even_in_an_unread_column(number, cells, message, path, wide, delta):
    row = wide.columns if cells is None else (wide.iloc[0].to_dict() | cells).values()
    replace_line(path, number, ",".join(map(str, row)))
    with pytest.raises(pymim.InputError, match=message):
        delta(path)


def test_an_accent_far_down_decides_the_encoding(path, delta):
    start, _, end = path.read_bytes().rpartition(b"seen")
    path.write_bytes(start + "Bâle".encode("cp1252") + end)
    assert "encoding" in codes(delta(path))


def test_a_file_that_changes_while_it_is_read_is_refused(path, delta, monkeypatch):
    def append(content):
        path.write_bytes(path.read_bytes() + b"\n")

    monkeypatch.setattr(delimited, "check_lines", append)
    with pytest.raises(pymim.InputError, match="changed while"):
        delta(path)


ODD_CELLS = [
    "", " ", " 1", "1 ", '"a,b"', ' "a,b"', '" a"', '"a""b"', 'a"b', '"a"b"c"', '"two\nlines"',
    '"NA"', "NA", '"', '""', "é", "\t", "a", "b", "Total", "\\",
]  # fmt: skip
ODD_LINES = ["", ",,", " , ,", '"","",""', "a,b,c", " a , b,c", "# remark", "1,2", "1,2,3,", "Note"]


def outcome(text, columns):
    try:
        table = delimited.read_delimited(in_memory("f", text.encode()), ["a", "b"], None, columns)
    except pymim.InputError as error:
        return str(error)
    return table.frame["b"].tolist(), table.row_numbers.tolist(), table.notices


def test_arrow_reads_what_python_would(monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK", 40)
    monkeypatch.setattr(delimited, "SAMPLE", 4)
    monkeypatch.setattr(grid, "SAMPLE", 4)
    draw, texts = random.Random(1), []
    for _ in range(250):
        rows = [["1", "2.5", "u"] for _ in range(20)]
        for _ in range(draw.randrange(4)):
            rows[draw.randrange(5, 20)][draw.randrange(3)] = draw.choice(ODD_CELLS)
        lines = ["a,b,c", *map(",".join, rows)]
        if draw.random() < 0.5:
            lines.insert(draw.randrange(6, 22), draw.choice(ODD_LINES))
        texts.append(draw.choice(["\n", "\r\n", "\r"]).join(lines))
    quick = [outcome(text, lambda name: name == "b") for text in texts]
    monkeypatch.setattr(delimited, "regular_columns", lambda *arguments: None)
    monkeypatch.setattr(delimited, "BLOCK", 10_000)
    assert quick == [outcome(text, None) for text in texts]


def test_regular_lines_never_go_through_python(path, delta, monkeypatch):
    seen = []
    monkeypatch.setattr(delimited, "check_columns", lambda count, name: seen.append(count))
    delta(path)
    assert len(seen) == grid.SAMPLE
