"""Missing codes, value labels, blank text, dates and headers mean the same in every format."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from conftest import codes, run_r

import pymim

WRITERS = {
    "csv": lambda f, path: f.to_csv(path, index=False),
    "xlsx": lambda f, path: f.to_excel(path, index=False),
    "parquet": lambda f, path: f.to_parquet(path),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
}
QUICK = {"method": "bootstrap", "resamples": 4, "target": None}
SMOKING = {1: "Never", 2: "Former", 3: "Current", 9: "Unknown"}


@pytest.fixture
def rows(index):
    rows = index[::5].reset_index(drop=True)
    days = np.arange(len(rows)) * 7 % 30
    return rows.assign(
        reason=np.resize(["", "Event", "", "Withdrew", "", "Event", ""], len(rows)),
        smoking=np.resize([1.0, 2, 3, 1, 2, 3, 9], len(rows)),
        days=days,
        start=[datetime.date(2020, 2, 10) + datetime.timedelta(int(day)) for day in days],
    )


@pytest.fixture
def run(fit):
    return lambda formula, data, **options: fit(formula, data, **QUICK | options)


@pytest.fixture
def same(run):
    """Asserts that an analysis equals a plainer one, and gives its warnings."""

    def check(result, formula, data, **options):
        expected = run(formula, data, **options).effect.plug_in
        assert result.effect.plug_in == pytest.approx(expected, rel=1e-7)
        return [code for code in codes(result) if code != "seed-sensitive"]  # of so few resamples

    return check


@pytest.fixture
def saved(tmp_path):
    def save(frame, ending, name="trial", **options):
        WRITERS[ending](frame, str(tmp_path / f"{name}.{ending}"), **options)
        return tmp_path / f"{name}.{ending}"

    return save


@pytest.fixture
def labelled(saved, rows):
    def save(labels=SMOKING, ending="sav", name="trial", frame=rows):
        return saved(frame, ending, name, variable_value_labels={"smoking": labels})

    return save


@pytest.mark.parametrize("ending", WRITERS)
def test_blank_text_is_text_in_a_condition_and_never_a_level(ending, rows, saved, run, same):
    path, plain = saved(rows, ending), "y ~ trt + x1"
    event = rows.assign(event=(rows["reason"] == "Event") * 1)
    kept = run(plain, path, subset='reason != "Event"')
    assert "blank-text" in same(kept, plain, rows[rows["reason"] != "Event"])
    asked = run(plain, path, subset='reason == ""')
    assert "blank-text" not in same(asked, plain, rows[rows["reason"] == ""])
    same(run('I(reason == "Event") ~ trt + x1', path), "event ~ trt + x1", event)
    same(run('y ~ trt * I(reason == "Event")', path, target=path), "y ~ trt * event", event)
    filled = rows[rows["reason"] != ""]
    for term in ("reason", "factor(reason)"):
        assert "rows-dropped" in same(run(f"y ~ trt + {term}", path), "y ~ trt + reason", filled)
    same(run(plain, path, subset="!is.na(reason)", na_values=""), plain, filled)


def test_blanks_in_the_target_alone_are_tested_too(rows, run, same):
    trial, formula = rows.replace({"reason": {"": "None"}}), 'y ~ trt * I(reason == "Event")'
    same(run(formula, trial, target=rows), formula, trial)


def test_a_blank_arm_is_missing_though_the_formula_only_tests_it(rows, run):
    arms = rows["trt"].map({0: "Placebo", 1: "Drug"}).mask(rows.index < 5, "")
    result = run('y ~ I(trt == "Drug")', rows.assign(trt=arms))
    assert "rows-dropped" in codes(result)


def test_a_flag_keeps_blank_and_missing_apart(rows, run, same):
    flag = pd.Series(np.resize(["Y", "", "", None, "Y"], len(rows)))
    data, formula = rows.assign(flag=flag), "y ~ trt * flag"
    spelt = rows.assign(flag=flag.replace("", "N"))
    assert {"blank-flag", "rows-dropped"} <= set(same(run(formula, data), formula, spelt))
    same(run("y ~ trt", data, subset='flag == ""'), "y ~ trt", rows[flag == ""])
    same(run("y ~ trt", data, subset="is.na(flag)"), "y ~ trt", rows[flag.isna()])
    unflagged = run(formula, data, target=data[flag == ""])
    same(unflagged, formula, spelt, target=spelt[flag == ""])


@pytest.mark.parametrize("ending", ["dta", "sav"])
@pytest.mark.parametrize("code", [9, "Unknown"])
def test_na_values_name_a_code_or_its_label(ending, code, rows, labelled, run, same):
    known = rows[rows["smoking"] != 9]
    result = run("y ~ trt * smoking", labelled(ending=ending), na_values=code)
    same(result, "y ~ trt * factor(smoking)", known)
    partly = run("y ~ trt * smoking", labelled({9: "Unknown"}, ending), na_values=code)
    assert "partly-labelled" not in same(partly, "y ~ trt * smoking", known)


def test_a_labelled_column_answers_to_codes_and_labels(rows, labelled, run, same):
    for subset in ("smoking == 2", 'smoking == "Former"', "smoking %in% c(2)"):
        same(run("y ~ trt", labelled(), subset=subset), "y ~ trt", rows[rows["smoking"] == 2])
    formula = "y ~ trt * I(smoking >= 2)"
    same(run(formula, labelled(), target=labelled()), formula, rows)


def test_numbers_as_labels_are_used_with_a_warning(rows, labelled, run, same):
    path = labelled({1: "0", 2: "1", 3: "2", 9: "3"})
    result = run("y ~ trt", path, subset="smoking >= 2")
    assert "labels-as-numbers" in same(result, "y ~ trt", rows[rows["smoking"] >= 3])


def test_a_target_of_codes_meets_a_trial_of_labels(rows, labelled, run, same):
    formula, target = "y ~ trt * smoking", rows[rows["smoking"] > 1]
    result = run(formula, labelled(), target=target)
    assert "codes-assumed" in same(result, "y ~ trt * factor(smoking)", rows, target=target)
    result = run(formula, rows, target=labelled(frame=target))
    assert "codes-assumed" in same(result, formula, rows, target=target)
    swapped = labelled(SMOKING | {1: "Former", 2: "Never"}, name="target")
    with pytest.raises(pymim.InputError, match="Code 1 of 'smoking' is 'Never' in the trial"):
        run("y ~ trt * I(smoking == 1)", labelled(), target=swapped)


@pytest.mark.r
def test_r_files_warn_of_partial_labels_and_convert_time_units(rows, run, same, tmp_path):
    rows.to_csv(tmp_path / "rows.csv")
    code = """
        d <- read.csv("rows.csv"); d$smoking <- haven::labelled(d$smoking, c(Unknown = 9L))
        d$at <- as.POSIXct(paste(d$start, "23:00"), tz = "America/New_York")
        d$days <- as.difftime(d$days, units = "days"); saveRDS(d, "trial.rds")
        units(d$days) <- "weeks"; saveRDS(d, "target.rds")
    """
    run_r(code, tmp_path)
    formula, trial = "y ~ trt * days + smoking", tmp_path / "trial.rds"
    result = run(formula, trial, target=tmp_path / "target.rds")
    assert "partly-labelled" in same(result, formula, rows)
    assert "time-zone" in codes(run("y ~ trt", trial, subset='at > "2020-02-20"'))


@pytest.mark.parametrize("ending", WRITERS)
def test_dates(ending, rows, saved, run, same):
    path, late = saved(rows, ending), rows[rows["days"] >= 15]
    for subset in ('start >= "2020-02-25"', 'start - as.Date("2020-02-10") >= 15'):
        same(run("y ~ trt", path, subset=subset), "y ~ trt", late)
    result = run("y ~ trt * start", path, target=late)
    assert "dates" in same(result, "y ~ trt * days", rows, target=late)
    result = run("y ~ trt", path, subset="!is.na(start)", na_values="2020-02-10")
    same(result, "y ~ trt", rows[rows["days"] > 0])


def test_a_target_of_times_or_text_meets_a_trial_of_dates(rows, run, same):
    noon = rows.assign(start=pd.to_datetime(rows["start"]) + pd.Timedelta(hours=12))
    later = rows.assign(days=rows["days"] + 0.5)
    same(run("y ~ trt * start", rows, target=noon), "y ~ trt * days", rows, target=later)
    text = rows.astype({"start": str})
    same(run("y ~ trt * start", rows, target=text), "y ~ trt * days", rows)
    counted = rows.assign(start=rows["days"] + 18302)
    result = run("y ~ trt * start", rows, target=counted)
    assert "dates-and-numbers" in same(result, "y ~ trt * days", rows)


@pytest.mark.parametrize("text", ["2020-02-30", "01/02/2020", "2020-02"])
def test_an_impossible_or_unclear_date_is_named(text, rows, saved, run):
    rows.loc[3, "start"] = text
    with pytest.raises(pymim.InputError, match=f"'{text}' in line 5 .* date"):
        run("y ~ trt", saved(rows, "csv"), subset='start > "2020-02-20"')


def test_dates_as_text_with_blanks(rows, run, same):
    data = rows.assign(start=rows["start"].astype(str).mask(rows["days"] > 25, ""))
    result = run("y ~ trt", data, subset='start != "" & as.Date(start) >= "2020-02-25"')
    same(result, "y ~ trt", rows[rows["days"].between(15, 25)])
    with pytest.raises(pymim.InputError, match=r"Write as.Date\(start\)"):
        run("y ~ trt", data, subset='start != "" & start >= "2020-02-25"')


def test_an_unused_date_past_the_calendar_is_harmless(rows, saved, run, same):
    path = saved(rows.assign(end=1e9), "xpt", variable_format={"end": "DATE9."})
    assert same(run("y ~ trt", path), "y ~ trt", rows) == []


@pytest.mark.parametrize("version", [5, 8])
def test_several_tables_in_a_transport_file(version, rows, saved, run, same, tmp_path):
    parts = {"ADSL": rows, "INTERIM": rows[:150], "TARGET": rows[["x1"]][:37]}
    files = [
        saved(part, "xpt", table_name=name, file_format_version=version).read_bytes()
        for name, part in parts.items()
    ]
    path, formula = tmp_path / "library.xpt", "y ~ trt * x1"
    path.write_bytes(files[0] + files[1][240:] + files[2][240:])
    with pytest.raises(pymim.InputError, match=r"several tables: 'ADSL', 'INTERIM'\."):
        run(formula, path)
    result = run(formula, path, table="interim", target=path, target_table="TARGET")
    same(result, formula, parts["INTERIM"], target=parts["TARGET"])


@pytest.mark.parametrize("ending", WRITERS)
def test_a_header_in_another_case(ending, rows, saved, run, same):
    few = rows[["y", "trt", "x1"]]
    path = saved(few.rename(columns=str.upper), ending)
    result = run("y ~ .", path, subset="x1 > 0.5", target=few)
    assert "column-case" in same(result, "y ~ trt + x1", few[few["x1"] > 0.5], target=few)
    same(run("y ~ trt * x1", few, target=path), "y ~ trt * x1", few)


def test_a_header_in_another_case_is_found_under_notes(rows, run, same, tmp_path):
    text = rows[["y", "trt", "x1"]].rename(columns=str.upper).to_csv(index=False)
    (tmp_path / "trial.csv").write_text("Study,Seven,Final\n" + text, encoding="utf-8")
    assert "column-case" in same(run("y ~ trt + x1", tmp_path / "trial.csv"), "y ~ trt + x1", rows)


def test_case_is_not_guessed_between_two_columns(rows, run):
    with pytest.raises(pymim.InputError, match="no column 'age'"):
        run("y ~ trt + age", rows.assign(AGE=rows["x1"], Age=rows["x2"]))
    with pytest.raises(pymim.InputError, match="Write 'x1' throughout"):
        run("y ~ trt + x1 + X1", rows)


def test_a_class_that_r_left_in_parquet_is_refused_only_when_used(rows, run, same, tmp_path):
    table = pa.Table.from_pandas(rows)
    field = pa.field("age", pa.float64(), metadata={"ARROW:extension:name": "arrow.r.vctrs"})
    pq.write_table(table.append_column(field, [rows["x1"].tolist()]), tmp_path / "trial.parquet")
    same(run("y ~ trt", tmp_path / "trial.parquet"), "y ~ trt", rows)
    with pytest.raises(pymim.InputError, match=r"'age' .* cannot be analysed"):
        run("y ~ trt + age", tmp_path / "trial.parquet")


def test_long_identifiers_stay_apart(rows, run):
    result = run("y ~ trt", rows.assign(site=2**60 + rows.index // 4), cluster="site")
    assert result.to_dict()["data"]["index"]["clusters"] == len(rows) // 4


@pytest.mark.parametrize("ending", ["parquet", "dta", "sav", "xpt"])
def test_a_large_file_gives_only_the_columns_needed(ending, rows, saved, run, same, monkeypatch):
    monkeypatch.setattr("pymim.reading.files.SMALL_BYTES", 0)
    result = run("y ~ trt + X1", saved(rows, ending))
    same(result, "y ~ trt + x1", rows)
    assert "x2" in result.problem.trial.table.unread


def test_a_frame_with_dates_blanks_and_other_headers_reruns(rows, run, tmp_path):
    formula, subset = 'y ~ trt + start + I(reason == "Event")', 'X1 > 0 & start > "2020-02-12"'
    run(formula, rows.rename(columns={"start": "START"}), subset=subset).save(tmp_path / "record")
    assert pymim.rerun(tmp_path / "record").status == "identical"


@pytest.mark.r
def test_r_sees_the_same_blanks_and_dates(rows):
    formula = 'I(reason == "Event") ~ trt + I(start > "2020-02-20")'
    comparison = pymim.compare(formula, rows, "trt", method="bootstrap", resamples=100, seed=1)
    assert comparison.failures == []
