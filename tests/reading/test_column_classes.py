"""Every class of column that R and its data packages write, in every format, against live R."""

import gzip
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from conftest import need, run_r

import pymim
from pymim.reading.expressions.values import Dates, Factor, Logical, raw
from pymim.reading.files import open_table
from pymim.specification import specify

pytestmark = [pytest.mark.r, pytest.mark.xdist_group("column-classes")]

# How many classes each format takes, so that a writer that fails cannot shrink the test unseen.
FORMATS = {
    "rds": 49, "old.rds": 49, "ascii.rds": 49, "RData": 49, "csv": 38, "fwrite.csv": 38,
    "xpt": 37, "v5.xpt": 37, "sas7bdat": 37, "dta": 37, "sav": 35,
}  # fmt: skip


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("classes")


@pytest.fixture(scope="module")
def seen_by_r(folder):
    lacking = run_r('cat(setdiff(c("data.table", "bit64"), .packages(TRUE)))', folder)
    need(lacking and f"R lacks {lacking}", "PYMIM_REQUIRE_R")
    code = Path(__file__).with_name("column_classes.R").read_text(encoding="utf-8")
    seen = defaultdict(lambda: defaultdict(dict))
    for line in run_r(code, folder).splitlines():
        ending, name, kind, question, *answer = line.split("\t")
        seen[ending][name] |= {"kind": kind, question: answer}
    return seen


def table_of(source):
    return open_table(source, "the data", specify("y ~ trt", "trt"), ["id", "x"])


def numbers(values):
    return np.array([float(value.replace("NA", "nan")) for value in values])


def seen_by_us(source, expected):
    table = table_of(source)
    assert raw(table.column("id", [])).tolist() == [1, 2, 3, 4, 5, 6]
    if expected["kind"] == "refused":
        with pytest.raises(pymim.InputError, match=r"Column 'x' .* cannot be analysed"):
            table.column("x", [])
        return expected
    column = table.column("x", [])
    if isinstance(column, Factor):
        column = column.with_blanks_as_text()
        seen = {"kind": "factor" if column.declared else "text"}
        seen["values"] = [[*column.levels, "NA"][code] for code in column.codes]
        if "levels" in expected:
            seen["levels"] = [level for level in column.used_levels() if level]
    else:
        seen = {"kind": "logical" if isinstance(column, Logical) else "number"}
        if isinstance(column, Dates):
            seen["kind"] = "time" if column.timed else "date"
        seen["values"] = ["NA" if np.isnan(x) else f"{x:.17g}" for x in raw(column)]
    for condition in expected.keys() - {"kind", "values", "levels"}:
        try:
            seen[condition] = [str(row + 1) for row in table.matching(condition, [])]
        except pymim.InputError as error:
            seen[condition] = [] if "No row" in str(error) else str(error)
    return seen


@pytest.mark.parametrize("ending", FORMATS)
def test_what_r_writes_is_read_as_r_reads_it(ending, seen_by_r, folder):
    expected = seen_by_r[ending]
    found = {name: seen_by_us(folder / f"{name}.{ending}", expected[name]) for name in expected}
    assert [(x, found[x], expected[x]) for x in found if found[x] != expected[x]] == []
    assert len(found) == FORMATS[ending]


def in_pandas(seen):
    kind, values = seen["kind"], seen["values"]
    if kind in ("text", "factor"):
        text = pd.Series([None if value == "NA" else value for value in values], dtype="string")
        return text.astype(pd.CategoricalDtype([*seen["levels"], ""])) if kind == "factor" else text
    cells = pd.Series(numbers(values))
    if kind in ("date", "time"):
        stamps = pd.to_datetime(cells, unit="D" if kind == "date" else "s")
        return stamps.dt.date if kind == "date" else stamps
    return cells.astype("boolean") if kind == "logical" else cells


@pytest.mark.parametrize("ending", ["parquet", "feather", "xlsx", "pandas", "polars", "zstd"])
def test_formats_that_r_does_not_write_agree_with_its_own(ending, seen_by_r, folder):
    expected = {x: dict(seen) for x, seen in seen_by_r["rds"].items() if seen["kind"] != "refused"}
    if ending == "xlsx":
        del expected["deferred"]  # as in CSV, digits are numbers
    found = {}
    for name, seen in expected.items():
        frame = pd.DataFrame({"id": range(1, 7), "x": in_pandas(seen)})
        source = folder / f"{name}.{ending}"
        if ending == "zstd":
            plain = gzip.decompress((folder / f"{name}.rds").read_bytes())
            source.write_bytes(pa.compress(plain, "zstd", asbytes=True))
        elif ending == "xlsx":
            frame.to_excel(source, index=False, na_rep="NA")
        elif ending in ("parquet", "feather"):
            getattr(frame, f"to_{ending}")(source)
        else:
            source = frame if ending == "pandas" else pl.from_pandas(frame)
        if ending in ("xlsx", "polars") and seen.pop("levels", None):
            seen["kind"] = "text"  # neither keeps an order of levels
        if name in ("labelled", "labelled_integer", "labelled_text", "tagged_na", "na_range"):
            # Their conditions name codes, which only R's file keeps.
            for question in [q for q in seen if q.startswith("x ") and ending != "zstd"]:
                del seen[question]
        found[name] = seen_by_us(source, seen)
    assert [(x, found[x], expected[x]) for x in found if found[x] != expected[x]] == []


@pytest.mark.parametrize("name", ["workspace.RData", "workspace.ascii.RData"])
def test_nothing_else_in_a_workspace_spoils_its_data_frame(name, seen_by_r, folder):
    np.testing.assert_array_equal(table_of(folder / name).column("x", []), [3, 1, np.nan, 2, 3, 1])
