"""Tables and plots use the files' own labels, and routine ADaM data raise no warning."""

import html

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from conftest import codes, run_r
from matplotlib.text import Text

import pymim
from pymim.evidence.studies.example_files import example_tables
from pymim.models.kaplan_meier import RiskSets
from pymim.populations.labels import Labels, natural_order
from pymim.reading.formats import table_from_frame
from pymim.reading.time_units import unit_of_label

LABELS = {"AGE": "Age (years)", "CRIT1FL": "Criterion 1 Flag", "AVAL": "Analysis Value"}
OPTIONS = {"treatment": "TRT01P", "method": "delta"}


@pytest.fixture
def adam():
    trial = example_tables()["adeff.csv"]
    return trial.assign(
        PARAM="Pain score", AVAL=trial["CHG"], CRIT1="Improved by 30%",
        CRIT1FL=np.where(trial["RESP"], "Y", "N"), ANL01FL=np.where(trial.index % 9, "Y", ""),
        SITEGR1=(701 + trial.index % 11).astype(str),
    )  # fmt: skip


def texts(figure):
    return " ".join(" ".join(x.get_text().split()) for x in figure.findobj(Text))


@pytest.mark.parametrize("kind", ["xport", "dta", "sav"])
def test_routine_adam_data(adam, tmp_path, kind):
    getattr(pyreadstat, f"write_{kind}")(adam, path := tmp_path / "adeff", column_labels=LABELS)
    formula = 'I(CRIT1FL == "Y") ~ TRT01P + AGE + SITEGR1'
    result = pymim.mim(formula, path, subset='ANL01FL == "Y"', **OPTIONS)
    assert codes(result) == []
    assert "Pain score: Improved by 30%: odds ratio" in texts(result.plot())
    shown = texts(result.plot("residuals"))
    assert "Age (years)" in shown
    assert "CRIT1FL" not in shown
    own = {"labels": {"age": "Age at entry"}, "outcome_label": "Response"}
    shown = texts(pymim.mim(formula, path, **OPTIONS, **own).plot("residuals"))
    assert "Age at entry" in shown
    assert "fitted Response" in shown


@pytest.mark.r
def test_labels_from_an_r_file(adam, tmp_path):
    adam.to_csv(tmp_path / "adam.csv")
    run_r('x <- read.csv("adam.csv"); attr(x$AGE, "label") <- "Âge"; saveRDS(x, "x.rds")', tmp_path)
    result = pymim.mim("CHG ~ TRT01P + AGE", tmp_path / "x.rds", **OPTIONS)
    assert result.to_dict()["labels"]["columns"]["AGE"] == "Âge"
    assert "Change from baseline in Pain score (CHG)" in result.estimand


def test_a_label_never_hides_a_condition_or_an_unusual_event(adam):
    def label(formula, **options):
        (text,) = pymim.mim(formula, adam, **OPTIONS, **options).record.labels.outcomes.values()
        return text

    assert label("I(AVAL <= -5) ~ TRT01P") == "Pain score ≤ −5"
    assert label('I(CRIT1FL == "N") ~ TRT01P') == "CRIT1FL = N"
    assert label("CRIT1FL ~ TRT01P", event="N") == "Pain score: Improved by 30% = N"


def test_a_saved_frame_keeps_what_its_labels_need(adam, tmp_path):
    data = adam.assign(TRT01PN=np.where(adam["TRT01P"] == "Active", 1, 2))
    pymim.mim("CRIT1FL ~ TRT01P + AGE", data, labels={"SEX": "Sex"}, **OPTIONS).save(tmp_path)
    assert pymim.rerun(tmp_path).status == "identical"


def test_notes_on_reading_are_apart_from_warnings(adam, tmp_path):
    result = pymim.mim("RESP ~ TRT01P + ANL01FL", adam, **OPTIONS)
    assert "Note [blank-flag]" in result.summary()
    result.save(tmp_path)
    page = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert "Notes on how the data were read" in page
    assert "Cautions" not in page
    assert page.partition(">Methods</h2>")[2].partition("<h2")[0].count("<p") >= 4


def test_a_measurement_stored_as_text_still_warns(adam):
    data = adam.assign(AGE=(adam["AGE"] // 20).astype(str))
    assert "numbers-as-labels" in codes(pymim.mim("CHG ~ TRT01P + AGE", data, **OPTIONS))


@pytest.mark.parametrize(
    "levels",
    [
        ["<65", "65-80", ">80"],
        ["Age <65", "Age ≥65"],
        ["under 18", "18 to 64", "65+"],
        ["5 mg", "10 mg", "100 mg", "Placebo"],
        ["Low", "Intermediate", "High"],
        ["-2", "-1", "0.5"],
        ["Cycle-1", "Cycle-2", "Cycle-10"],
    ],
)
def test_levels_are_in_their_natural_order(levels):
    table = table_from_frame(pd.DataFrame({"x": levels}), "data")
    assert natural_order(table, "x", sorted(levels)) == levels


def test_a_column_of_numbers_or_a_stored_order_prevails():
    frame = pd.DataFrame({"x": ["b", "c", "a"], "xN": [1, 2, 3]})
    frame["y"] = pd.Categorical(frame["x"], ["c", "a", "b"])
    table = table_from_frame(frame, "data")
    assert [natural_order(table, x, list("abc")) for x in "xy"] == [list("bca"), list("cab")]


@pytest.mark.parametrize(
    ("condition", "words"),
    [
        ("!is.na(a) & b != ''", "a is not missing and b is not blank"),
        ("!(a %in% c('x', 'y', 'z'))", "a is not x, y or z"),
        ("!(a > 1 | b > 2)", "not (a > 1 or b > 2)"),
        ("(a == 1 | b == 2) & log(a + 1) <= -2", "(a = 1 or b = 2) and log (a + 1) ≤ −2"),
        ("!(a != '')", "a is blank"),
    ],
)
def test_conditions_in_words(condition, words):
    assert Labels().condition(condition) == words


@pytest.mark.parametrize(
    ("time", "labels", "unit"),
    [("time", {}, None), ("time", {"time": "OS (weeks)"}, "weeks"), ("days / 30.4", {}, "months"),
     ("days / 10", {}, None)],
)  # fmt: skip
def test_the_unit_of_time(survival, timed, time, labels, unit):
    data = timed[0].assign(days=timed[0]["time"] * 300)
    assert (
        survival(f"Surv({time}, event) ~ trt", data, labels=labels).record.labels.time_unit == unit
    )


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("Time to 3-month confirmed disability progression", None),
        ("Time to first exacerbation up to Week 52", None),
        ("Time to death within two years", None),
        ("Time to death in the first year", None),
        ("Time to the first day of fever", None),
        ("Time from Week 12 to death", None),
        ("2-year overall survival", None),
        ("Time to relapse in weeks 1 to 12", None),
        ("os_5yr", None),
        ("time_week12", None),
        ("Time to 12-week progression (days)", "days"),
        ("Time to 24-week progression in days", "days"),
        ("Overall survival [Month]", "months"),
        ("Overall survival time, months", "months"),
        ("Days from randomization to Week 12", "days"),
        ("time_to_event_days", "days"),
        ("pfs2_months", "months"),
        ("osMonths", "months"),
        ("DAY", "days"),
    ],
)
def test_a_length_of_time_in_a_name_is_not_its_unit(text, unit):
    assert unit_of_label(text) == unit


def test_the_label_of_a_time_to_event(survival, timed):
    data = timed[0].assign(why=np.where(timed[0]["event"], 1 + timed[0].index // 2 % 2, 0))

    def label(outcome):
        labels = {"time": "Relapse or death (weeks)"}
        return survival(f"{outcome} ~ trt", data, labels=labels).record.endpoint_label

    assert label("Surv(time, event == 1)") == "Relapse or death (weeks)"
    assert label("Surv(time * 7, event)") == "Relapse or death"
    assert label("Surv(time, why == 2)").endswith("event why = 2 and any other status censored")


def test_arithmetic_in_an_interaction_keeps_its_brackets():
    assert Labels().term("trt:I(age - 65)") == "trt × (age − 65)"
    assert Labels().term("I(age - 65)") == "age − 65"


@pytest.mark.parametrize("kind", ["kaplan-meier", "curves"])
def test_kaplan_meier_curves_are_steps_with_marks_and_numbers_at_risk(survival, timed, kind):
    result, rows = survival(method="maic"), timed[0]["trt"].to_numpy() == 0
    y = timed[0][["time", "event"]].to_numpy(float)[rows]
    figure = result.plot(kind)
    line, marks = figure.axes[0].lines[0], figure.axes[0].collections[kind == "curves"]
    expected = RiskSets(y, result.weights[rows] if kind == "curves" else None).survival
    assert line.get_drawstyle() == "steps-post"
    assert line.get_ydata()[1:-1] == pytest.approx(expected)
    assert list(marks.get_offsets()[:, 0]) == sorted(set(y[y[:, 1] == 0, 0]))
    assert f"Number at risk trt = 0 {len(y)}" in texts(figure)
