"""R reads and prepares the data itself, and a difference is traced to its row and column."""

import gzip
import zipfile
from dataclasses import replace

import pandas as pd
import pyreadstat
import pytest
from conftest import run_r

import pymim
from pymim.api.prepare import read_problem
from pymim.bridge.data_checks import data_checks, given_raw
from pymim.bridge.session import call_r
from pymim.bridge.sources import ask_r_to_prepare
from pymim.evidence.studies.study_files import MISSING_CODE, study_tables

pytestmark = pytest.mark.r
FORMULA = "RESP ~ ARM * AGE + log(CRP) + REGION + DIABFL"
OPTIONS = {"reference": "Usual", "na_values": MISSING_CODE, "method": "delta"}


@pytest.fixture
def trial():
    return study_tables()[0].replace({"REGION": {"Asia": "Île-de-France"}})


def problem_of(source, formula=FORMULA, **options):
    subset = "AGE >= 55 & (ECOG < 2 | RANDDT > '2022-09-01')"
    return read_problem(formula, source, "ARM", **OPTIONS | {"subset": subset} | options)


def prepared_by_r(problem):
    """The checks that failed, and why R was handed raw columns."""
    prepared = ask_r_to_prepare(problem)
    checks = data_checks(problem, prepared)
    failed = [(check.name, check.where) for check in checks if not check.passed]
    assert failed or "target: values" in [check.name for check in checks]
    return failed, list(given_raw(problem, prepared).values())


def with_title(trial, path):
    path.write_text(f"Study 102\n\n{trial.to_csv(index=False)}Source: the sponsor\n", "utf-8")


def with_value_labels(trial, path):
    codes = trial["ARM"].map({"Usual": 1, "Drug": 2})
    labels = {"ARM": {1: "Usual", 2: "Drug"}}
    pyreadstat.write_sav(trial.assign(ARM=codes), str(path), variable_value_labels=labels)


def zipped(trial, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("trial.csv", trial.to_csv(index=False))


WRITERS = {
    "commas": lambda trial, path: trial.to_csv(path, index=False),
    "row names": lambda trial, path: trial.to_csv(path),
    "tabs in UTF-16": lambda trial, path: trial.to_csv(path, sep="\t", encoding="utf-16"),
    "decimal commas": lambda trial, path: trial.to_csv(
        path, sep=";", decimal=",", encoding="cp1252"
    ),
    "title and footnote": with_title,
    "gzip": lambda trial, path: path.write_bytes(gzip.compress(trial.to_csv().encode())),
    "workbook": lambda trial, path: trial.to_excel(path, engine="openpyxl", startrow=2),
    "Stata": lambda trial, path: pyreadstat.write_dta(trial, str(path)),
    "SPSS": with_value_labels,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_r_opens_the_file_itself(trial, tmp_path, kind):
    path = tmp_path / ("trial.xlsx" if kind == "workbook" else "trial")
    WRITERS[kind](trial, path)
    assert prepared_by_r(problem_of(path)) == ([], [])


@pytest.mark.parametrize(
    ("write", "reason"),
    [
        (lambda trial, path: trial.to_parquet(path), "Parquet"),
        (zipped, "does not unpack"),
        (
            lambda trial, path: path.write_text(trial.to_csv().replace("102-00", '5"'), "utf-8"),
            "quotation mark",
        ),
    ],
)
def test_what_r_cannot_read_it_gets_raw(trial, tmp_path, write, reason):
    write(trial, tmp_path / "trial")
    failed, (found,) = prepared_by_r(problem_of(tmp_path / "trial"))
    assert failed == []
    assert reason in found


def test_the_verdict_says_who_read_the_data(trial, tmp_path):
    trial.to_csv(tmp_path / "trial.csv", index=False)
    from_frame, from_file = (
        " ".join(pymim.compare(FORMULA, source, "ARM", **OPTIONS).summary().split())
        for source in (trial, tmp_path / "trial.csv")
    )
    assert from_frame.endswith("and was given the raw, unfiltered columns.")
    assert from_file.endswith("R read the data files itself.")


@pytest.mark.parametrize(
    ("column", "value", "step", "place"),
    [
        ("AGE", 20, "trial: subset", "line 8 of trial.csv"),
        ("CRP", MISSING_CODE, "trial: complete rows", "line 8 of trial.csv, column 'CRP'"),
        ("CRP", 1.2345, "trial: values", "line 8 of trial.csv, column 'CRP'"),
        ("RESP", "", "trial: missing outcomes", "line 8 of trial.csv"),
        ("RESP", "No", "trial: outcomes", "line 8 of trial.csv, column 'RESP'"),
    ],
)
def test_the_first_row_and_column_that_differ_are_named(
    trial, tmp_path, column, value, step, place
):
    trial.loc[6, ["AGE", "ECOG", "CRP", "RESP"]] = 70, 0, 3.0, "Yes"
    trial.to_csv(tmp_path / "trial.csv", index=False)
    problem = problem_of(tmp_path / "trial.csv")
    trial.loc[6, column] = value
    trial.to_csv(tmp_path / "trial.csv", index=False)
    assert prepared_by_r(problem)[0] == [(step, place)]


def test_r_applies_the_options_to_raw_columns_too(trial):
    problem = problem_of(trial)
    given = replace(problem.first_stage.given, reference="Drug")
    other = replace(problem, first_stage=replace(problem.first_stage, given=given))
    assert prepared_by_r(problem)[0] == []
    assert prepared_by_r(other)[0] == [("trial: arms", "the reference arm")]


def test_grouped_counts_and_a_comparators_patients(timed, tmp_path):
    counts = pd.DataFrame({"ARM": ["Usual", "Drug"] * 2, "x": [0, 0, 1, 1], "events": [3, 5, 4, 8]})
    grouped = problem_of(counts.assign(n=12), "cbind(events, n - events) ~ ARM + x", subset=None)
    assert prepared_by_r(grouped)[0] == []
    theirs = timed[0].assign(arm=timed[0]["trt"].map({0: "0", 1: "B"}))[["time", "event", "arm"]]
    theirs.to_csv(tmp_path / "theirs.csv", index=False)
    options = {"target": timed[1], "comparator_data": tmp_path / "theirs.csv"}
    problem = read_problem("Surv(time, event) ~ trt + x", timed[0], "trt", **options)
    assert prepared_by_r(problem)[0] == []
    theirs.assign(event=1).to_csv(tmp_path / "theirs.csv", index=False)
    assert prepared_by_r(problem)[0][0][0] == "comparator: patients"


@pytest.mark.parametrize(
    "call", ["file.create({})", "base::file.create({})", "(file.create)({})", "`get`('c')({})"]
)
def test_r_calls_only_the_listed_functions(tmp_path, call):
    text = call.format(repr(str(tmp_path / "ran")))
    source = {"format": "given", "columns": {}, "rows": 1, "untyped": False}
    options = {"formula": "y ~ 1", "treatment": "", "subset": text}
    with pytest.raises(pymim.RError, match="may not call"):
        call_r("prepare", {"sources": {"index": source}, "options": options})
    assert not (tmp_path / "ran").exists()


def test_r_is_not_given_an_r_file_that_holds_code(trial, tmp_path):
    trial.to_csv(tmp_path / "trial.csv", index=False)
    code = """
        trial <- read.csv("trial.csv"); save(trial, file = "plain.RData")
        helper <- function() 1; save(trial, helper, file = "code.RData")
        """
    run_r(code, tmp_path)
    assert prepared_by_r(problem_of(tmp_path / "plain.RData")) == ([], [])
    assert prepared_by_r(problem_of(tmp_path / "code.RData")) == (
        [],
        ["the file also holds R code"],
    )
