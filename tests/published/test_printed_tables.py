"""Baseline tables as journals and programs print them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from printed_examples import HEADER, TRIAL, frame_of, published, read
from scipy import special

import pymim
from pymim.api.prepare import read_problem
from pymim.evidence.dossier import published_tables
from pymim.evidence.dossier.validation import Context

AGE = {"mean": 54.3, "sd": 9.1}
QUARTILES = {"median": 6.1, "q1": 4, "q3": 9.2}
MALE = {"proportion F": 0.4, "proportion M": 0.6}
FLAG = {"proportion 0": 0.4, "proportion 1": 0.6}
WIDTH = {"median": 6.1, "iqr": 5.2}
SMOKERS = {"proportion N": 0.75, "proportion Y": 0.25}
REGIONS = {"proportion Asia": 0.25, "proportion Europe": 0.5, "proportion North America": 0.25}


@pytest.mark.parametrize(
    ("terms", "text", "expected"),
    [
        ("AGE", "Age, mean (SD)|54.3 (9.1)", AGE),
        ("AGE", "Age — yr†|54.3±9.1", AGE),
        ("AGE", "Mean age (years) ± SD|54·3 ± 9·1*", AGE),
        ("AGE", "Age, years, mean (SD)|54,3 (9,1)", AGE),
        ("AGE", "Age (years)|\nn|100\nMean (SE)|54.3 (0.91)", AGE),
        ("AGE", "Age|\nMean|54.3\nSD|9.1\nMin, Max|30, 75", AGE | {"min": 30, "max": 75}),
        ("AGE", "Age|54.3 (9.1)\nAge ≥ 65 years|30 (15)", AGE | {"proportion < 65": 0.85}),
        ("AGE", "Age group, n (%)|\n<65|170 (85)\n≥65|30 (15)", {"proportion < 65": 0.85}),
        (
            "AGE",
            "Age, n (%)|\n18–64 y|150 (75)\n65 to 74|40 (20)\n75 or older|10 (5)",
            {"proportion < 18": 0, "proportion < 65": 0.75, "proportion < 75": 0.95},
        ),
        ("DUR", "Dur, median (IQR)|6.1 (4.0–9.2)", QUARTILES),
        ("DUR", "Dur, median [Q1, Q3]|6.1 [4.0, 9.2]", QUARTILES),
        ("DUR", "Median dur (IQR), months|6.1 (4.0 to 9.2)", QUARTILES),
        ("DUR", "Dur|6.1 (4.0-9.2)\nData are median (IQR) or n (%).|", QUARTILES),
        ("AGE", "Age, years (SD)|54.3 (9.1)", AGE),
        (
            "AGE",
            "Age|\n Mean|54.3±9.1\n Distribution — no. (%)|\n  <65 yr|170 (85)\n  ≥65 yr|30 (15)",
            AGE | {"proportion < 65": 0.85},
        ),
        ("DUR", "Dur, median (IQR)|6.1 (5.2)", WIDTH),
        ("DUR", "Dur|\n Median|6\n Range|1-20", {"median": 6, "min": 1, "max": 20}),
        ("CHG", "Chg, median (IQR)|−1 (−2.5–−0.2)", {"median": -1, "q1": -2.5, "q3": -0.2}),
        ("LINES", "Lines, median (IQR)|2 (2-3)", {"median": 2, "q1": 2, "q3": 3}),
        ("SEX", "Male sex — no. (%)|120 (60.0)", MALE),
        ("SEX", "Women|40%", MALE),
        ("SEX", "Row|Combined (N=100)|Alone (N=100)\nMale|70 (70)|50 (50)", MALE),
        ("SEX", "Row|N|All (N=200)\nMale, n|200|120", MALE),
        ("SEX", "Sex|\nMale|90 (45)\n  Under 65|10 (5)\nFemale|60 (30)\nDeclined|50 (25)", MALE),
        ("SMOKER", "Medical history|(n=160)\nSmoker, n|40", SMOKERS),
        (
            "AGE",
            "Age|54.3 (9.1)\nAge ≥65|\nYes|30 (15)\nNo|170 (85)",
            AGE | {"proportion < 65": 0.85},
        ),
        ("DUR", "Dur, median (IQ range)|6.1 (4.0-9.2)", QUARTILES),
        ("SEX", "Row|A (N=80)|Test (N=120)\nSex||\nMale|–|120 (100)\nFemale|80 (100)|0", MALE),
        ("SEX", "Male|120 (60)\nOR|20 (10)\nPercentages are rounded. Data are n (%).|", MALE),
        ("SEX", "Row|A (N=200¹)\nMale|120 (60)", MALE),
        ("SEX", "Row|A (N=100)|B (N=100)\nMale|90 (75.0)|30 (25.0)", MALE),
        ("SMOKER", "Smoker (−)|150 (75)", SMOKERS),
        ("AGE", "Age, mean (SD) [No.]|54.3 (9.1) [190]", AGE),
        ("AGE", "Age|54.3 (9.1); n=190\nDur†|6 (2)\nData are mean (SD). †Geometric mean|", AGE),
        ("DUR", "Dur†|6.1 (5.2)\nData are mean (SD). †Median (IQR).|", WIDTH),
        ("DUR", "Dur|6.1 (5.2)\nData are mean (SD), except Dur, which is median (IQR).|", WIDTH),
        ("SEX", "Sex, female/male, n/n|80/120", MALE),
        ("SEX", "Sex (M:F)|120 (60%):80 (40%)", MALE),
        ("SEX", "SEX = F (%)|80 (40.0)", MALE),
        ("SEX", "Sexb|\nMalea|120 (60)", MALE),
        ("SEX", "Male, % (n)|60 (120)", MALE),
        ("SEX_MALE", "SEX_MALE (mean (SD))|0.60 (0.49)", FLAG),
        ("SMOKER", "Smoker|\nn|200\nY|50 (25%)\nN|150 (75%)", SMOKERS),
        ("SMOKER", "Smoker|\nN|160\nY|40 (25%)\nN|120 (75%)", SMOKERS),
        ("SMOKER", "Smoker|\nN|150\nY|50", SMOKERS),
        ("SMOKER", "Smoker|\nN|200\nYes|50 (25)", SMOKERS),
        ("SMOKER", "SMOKER = N (%)|150 (75.0)", SMOKERS),
        ("SMOKER", "Smoker|50 (25)\nFamily history|\nSmoker|80 (40)", SMOKERS),
        (
            "DUR",
            "Dur|6.1 (4.0–9.2; 1–30)\nData are median (IQR; range) or n (%).|",
            QUARTILES | {"min": 1, "max": 30},
        ),
        ("AGE", "Age|54.3 (9.1)\nData are mean (SD), median (IQR), or n (%). SE, error|", AGE),
        ("SEX", "Sex, male|90/150 (60%)", MALE),
        ("SEX", "Gender|\nMale|120 (60)\nFemale|80 (40)\nDiabetes|20 (10)", MALE),
        ("SEX", "Sex, %|\nMale|54\nFemale|36\nUnknown|10", MALE),
        ("SEX_MALE", "Sex|\n  Female|80 (40)\n  Male|120 (60)", FLAG),
        ("ECOG0", "ECOG PS|\n0|108 (54)\n1|72 (36)\nMissing|20 (10)", FLAG),
        ("SMOKER", "History, n (%)|\nSmoker|50 (25)", {"proportion N": 0.75, "proportion Y": 0.25}),
        (
            "REGION",
            "Region|\nASIA|45 (22.5)\nEurope|90 (45)\nNorth-America|45 (22.5)\nMissing|20 (10)",
            REGIONS,
        ),
    ],
)
def test_styles(terms, text, expected):
    found = read(terms, text)
    if "Age group" in text:
        assert [x.code for x in found.target.notices] == ["summary-spread"]
        assert np.mean(found.target.columns["AGE"] >= 65) == pytest.approx(0.15, abs=1e-3)
    else:
        assert published(found) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("terms", "text", "message"),
    [
        ("DUR", "Dur|6.1 (4.0-9.2)", "quartiles, a range or"),
        ("DUR", "Dur, median|6.1 (4.0-9.2)", "quartiles, a range or"),
        ("DUR", "Dur, median (IQR)|3.1 (4.0-9.2)", "above its median"),
        ("DUR", "Dur, geometric mean (SD)|6 (2)", "not read"),
        ("DUR", "Duration, mean (SD)|6 (3)", '"ROW": "DUR".*\'Duration'),
        ("AGE", "Age|54.3 (0.6)", "may not hold an SD"),
        ("AGE", "Age|54.3 (9.1)\nValues are median (range)|", "table's notes"),
        ("AGE", "Age (at diagnosis), mean (SD)|50 (9)", "No row"),
        ("AGE", "Age, n (%)|20 (10)", "counts people"),
        ("AGE", "Age, mean (SD)|about 54\nMale|120 (60)", "cannot be read"),
        ("AGE", "Age, mean|54", "no sd"),
        ("AGE", "Age|\n<65|100 (50)\n≥65|60 (30)", "add up to 80%"),
        ("AGE", "Age ≥ 65|20 (10)\nAge ≥ 75|40 (20)", "contradict"),
        ("SEX", "Sex, n (%)|120 (60)", "which level"),
        ("SEX", "Male|60", "not clearly"),
        ("AGE", "Age|\nn|2000\nMean (SD)|54 (9)", "arm has only 200"),
        ("ECOG", "ECOG|\n0|80 (40)\n1|100 (50)\nNot evaluable|20 (10)", '"Not evaluable": "-"'),
        ("AGE", "Row|Baseline (N=200)|Week 12 (N=180)\nAge|54 (9)|55 (9)", "more than one"),
        ("DUR", "Dura|6 (2)\nData are mean (SD). a Geometric mean (SD).|", "not read"),
        ("AGE", "Men|120 (60)\n  Age, mean (SD)|50 (9)", "No row"),
        ("SEX", "Caregivers|\n  Male|120 (60)", "No row"),
        ("AGE", "No of patients|900\nAge, mean (SD)|50 (9)", "two sizes"),
        ("AGE", "Beds|5\nNo of patients|900\nAge, mean (SD)|50 (9)", "two sizes"),
        ("SEX", "Male, n (%)|120 (70)", r"'120 \(70\)' in row 1 .* 60.0%.*read-table"),
        ("SEX", "Male, n (%)|121 (60.0)", "does not add up"),
        ("SEX", "Sex|\nMale|120 (60)\nFemale|60 (30)", "add up to 180, not 200"),
        ("SEX", "Sex|\n Male|120 (60)\n Female|90 (45)", "add up to 210, not 200"),
        ("SEX", "Male, n/n|90/110", "not clearly"),
        ("factor(ECOG)", "ECOG|\n0|120 (60)\n1–2|80 (40)", "tells more"),
        ("I(ECOG == 2)", "ECOG 0|120 (60)", "tells more"),
        ("SEX", "Male|54 (9)", "does not add up"),
        ("SEX", "Male|120/80", "not clearly"),
        ("REGION", "Region|\nAsia|50 (25)\nEurope|100 (50)\nOther|50 (25)", '"Other": "REGION:'),
        ("REGION", "Region|\nAsia|50 (25)\nEurope|100 (50)\nOther, n (%)|50 (25)", "'Other"),
        ("REGION", "Birthplace|\nAsia|50 (25)\nEurope|100 (50)", "No row"),
        ("SMOKER", "Smoker|50 (25)\nAt entry|\nSmoker|50 (25)", "both read as"),
    ],
)
def test_what_is_unclear_is_refused(terms, text, message):
    with pytest.raises(pymim.InputError, match=message):
        read(terms, text)


def test_names_are_given():
    text = "Area|\nAsia|50 (25)\nWest|50 (25)\nSouth|10 (5)\nEast|40 (20)\nNorth America|50 (25)"
    names = {"Area": "REGION", "West": "REGION:Europe", "East": "REGION:Europe"}
    names |= {"South": "REGION:Europe"}
    assert published(read("REGION", text, target_names=names)) == pytest.approx(REGIONS)
    with pytest.raises(pymim.InputError, match="'Aera', which is no row"):
        read("REGION", text, target_names={"Aera": "REGION"})
    typed = pd.DataFrame({"variable": ["Years"], "mean": [54.3], "sd": [9.1]})
    assert published(read("AGE", typed, target_names={"Years": "AGE"})) == AGE


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_file_with_arms_a_total_and_an_outcome(tmp_path, suffix):
    text = (
        " |B|0|Total|P value\nN|100|300|400|\nAge||||0.2\nMean|50|54|53|\nSD|8|10|9.7|\n"
        "Weight, kg|80 (12)|81 (11)||<0.001\nResp, n (%)|45/90 (50)|100 (33.3)||"
    )
    path, frame = tmp_path / f"table.{suffix}", frame_of(text)
    (frame.to_csv if suffix == "csv" else frame.to_excel)(path, index=False)
    problem = read("AGE", path)
    assert published(problem) == {"mean": 53, "sd": 9.7}
    assert problem.target.counts.published_size == 400
    assert problem.comparison.comparator.estimate == pytest.approx(
        special.logit(0.5) - special.logit(1 / 3)
    )
    echoed = {(x.cell, x.read_as, x.column) for x in problem.target.as_read}
    assert {("80 (12)", "not used", None), ("8", "sd 8", "AGE")} <= echoed
    assert len(pickle.loads(pickle.dumps(problem.target))) == len(problem.target)


def test_a_level_that_is_set_aside_counts_as_missing():
    text = "Smoker|\nYes|45 (22.5)\nNo|135 (67.5)\nNot evaluable|20 (10)"
    with pytest.raises(pymim.InputError, match='"Not evaluable": "-"'):
        read("SMOKER", text)
    aside = {"target_names": {"Not evaluable": "-"}}
    assert published(read("SMOKER", text, **aside)) == pytest.approx(SMOKERS)
    with pytest.raises(pymim.InputError, match="part of another"):
        read("SMOKER", text.replace("No|135 (67.5)\n", ""), **aside)


@pytest.mark.parametrize(
    ("terms", "text", "names", "expected"),
    [
        ("SMOKER", "SMOKER = N (%)|150 (75.0)", {"SMOKER = N (%)": "SMOKER"}, SMOKERS),
        ("SEX", "Sex, male/female|120/80", {"Sex, male/female": "SEX:M"}, MALE),
        ("SEX_MALE", "Female patients|80 (40)", {"Female patients": "SEX_MALE"}, FLAG),
        ("SMOKER", "Never smoked|150 (75)", {"Never smoked": "SMOKER:N"}, SMOKERS),
    ],
)
def test_a_named_row_keeps_the_level_in_its_label(terms, text, names, expected):
    assert published(read(terms, text, target_names=names)) == pytest.approx(expected)


def test_a_level_called_other_may_hold_those_not_listed():
    data = TRIAL.assign(REGION=TRIAL["REGION"].replace("North America", "Other"))
    table = frame_of(HEADER + "Region|\nEurope|150 (75)\nOther|50 (25)")
    with pytest.raises(pymim.InputError, match="even if it is 0"):
        read_problem("RESP ~ trt * REGION", data, "trt", target_summary=table)


def test_roman_numerals():
    def share(text):
        data = TRIAL.assign(STAGE=np.resize(["I", "II", "III", "IV"], len(TRIAL)))
        formula, table = "RESP ~ trt + I(STAGE %in% c('III', 'IV'))", frame_of(HEADER + text)
        fit = read_problem(formula, data, "trt", target_summary=table).target.summary_fit
        return fit[2].published + fit[3].published

    assert share("Stage|\nI–II|80 (40)\nIII–IV|120 (60)") == pytest.approx(0.6)
    assert share("Stage I/II|80 (40)") == pytest.approx(0.6)
    with pytest.raises(pymim.InputError, match="'IVa'"):
        share("Stage|\nIII|80 (40)\nIVa|70 (35)\nIVb|50 (25)")


def test_a_name_does_not_add_up_rows_under_two_headings():
    text = "Tobacco|\nCurrent|50 (25)\nAlcohol|\nCurrent|80 (40)"
    with pytest.raises(pymim.InputError, match="HEADING ROW"):
        read("SMOKER", text, target_names={"Current": "SMOKER:Y"})
    assert published(read("SMOKER", text, target_names={"Tobacco Current": "SMOKER:Y"})) == SMOKERS


def test_a_negated_row_needs_its_level():
    with pytest.raises(pymim.InputError, match="which level"):
        read("SMOKER", "Never smoked|150 (75)", target_names={"Never smoked": "SMOKER"})


@pytest.mark.parametrize(
    ("terms", "text", "code", "words"),
    [
        ("AGE", "Age|54.3 (9.1)\nAge at onset|40 (9)", "published-unread", '"Age at onset": "-"'),
        ("SEX", "Sex|\nM|108 (60.0)\nF|72 (40.0)", "published-count", "out of 180"),
        ("SEX", "Male*|108 (60.0)\n*Some data are missing|", "published-count", "out of 180"),
        ("DUR", "Dur|6.1 (4.0, 9.2)", "published-count", "median and quartiles"),
        (
            "AGE",
            "Row|A (N=100)|B (N=100)|Total (N=200)\nAge|50 (9)|54 (9)|57 (9)",
            "published-count",
            "the arms give 52",
        ),
        ("AGE", "Row|A (N=100)|Total (N=900)\nAge|50 (9)|50 (9)", "published-count", "give 100"),
        ("AGE", "Row|A (N=90)|B (N=90)\nAge|54 (9)|5.5 (9)", "published-count", "SDs apart"),
        ("SMOKER", "Adverse events|\n  Smoker|10 (5)", "published-count", "'Adverse events'"),
        ("AGE", "Week 12|\nAge, mean (SD)|54.3 (9.1)", "published-count", "under 'Week 12'"),
        ("SMOKER", "Smoker, n*|60\n*Missing for 20 patients.|", "published-count", "whole arm"),
    ],
)
def test_what_is_inferred_is_warned_of(terms, text, code, words):
    (notice,) = read(terms, text).target.notices
    assert notice.code == code
    assert words in notice.message


@pytest.mark.parametrize(("total", "codes"), [(90, []), (130, ["published-count"])])
def test_an_outcomes_total_is_checked(total, codes):
    text = f"Row|A (N=100)|0 (N=100)|Total (N=200)\nAge|54 (9)|54 (9)|54 (9)\nResp, n|50|40|{total}"
    assert [notice.code for notice in read("AGE", text).target.notices] == codes


def test_tableones_row_none_is_missing_values():
    text = "Row|Missing|A (N=200)\nSex||\nF||72 (36)\nM||108 (54)\nNone||20 (10)"
    target = read("SEX", frame_of(text).fillna({"Row": "None"})).target  # which pandas read as NaN
    assert target.summary_fit[1].published == pytest.approx(0.6)
    assert ["'None'" in notice.message for notice in target.notices] == [True]


def test_the_share_left_to_one_level_is_exact():
    # Records from earlier releases hold this very number.
    assert published(read("SEX", "Male|136 (68)"))["proportion F"] == 1 - 0.68


def test_a_row_that_is_set_aside_is_not_warned_of():
    text = "Age|54.3 (9.1)\nAge at onset|40 (9)"
    assert published(read("AGE", text, target_names={"Age at onset": "-"})) == AGE


@pytest.mark.parametrize(
    ("headers", "ages", "mean", "size", "warns"),
    [
        ("A (N=100)|B (N=100)|C (N=200)", (50, 54, 60), 56, 400, False),
        ("Low (N=100)|High (N=100)|Any dose (N=200)|C (N=200)", (50, 54, 52, 60), 56, 400, False),
        ("A (N=100)|B (N=300)|FAS (N=400)", (50, 58, 56), 56, 400, False),
        ("A (N=100)|A + C (N=300)", (50, 58), 56, 400, False),
        ("A (N=100)|B (N=300)|A, HER2+ (N=40)|B, HER2+ (N=90)", (50, 58, 40, 41), 56, 400, True),
        ("A (N=100)|B (N=300)|Women (N=150)", (50, 58, 40), 56, 400, True),
    ],
)
def test_each_patient_counts_once(headers, ages, mean, size, warns):
    cells = "|".join(f"{age:.1f} (9.0)" for age in ages)
    target = read("AGE", f"Row|{headers}\nAge, mean (SD)|{cells}").target
    assert target.summary_fit[0].published == pytest.approx(mean)
    assert target.counts.published_size == size
    assert [x.code for x in target.notices] == (["published-unread"] if warns else [])


@pytest.mark.parametrize(
    "others",
    ["A Japan (N=20)|B Japan (N=30)", "Japan (N=50)|Total (N=400)", "Asian patients (N=9)|C (N=7)"],
)
def test_columns_that_may_overlap_are_asked_about(others):
    text = f"Row|A (N=100)|B (N=300)|{others}\nAge|50 (9)|58 (9)|40 (9)|56 (9)"
    with pytest.raises(pymim.InputError, match="target_columns"):
        read("AGE", text)
    assert published(read("AGE", text, target_columns=["A", "B"]))["mean"] == 56
    with pytest.raises(pymim.InputError, match="not one column"):
        read("AGE", text, target_columns=["D"])


def test_an_unanchored_target_is_its_arm_and_not_the_total():
    table = frame_of("Row|A (N=100)|B (N=300)|Total (N=400)\nAge|50 (9)|58 (9)|56 (9.6)")
    arms = {"arm": ["B"], "n": [300], "mean": [0.1], "sd": [2]}
    problem = read_problem(
        "CHG ~ AGE", TRIAL, "trt", subset="trt == 1", unanchored=True, comparator="B",
        target_summary=table, comparator_arms=arms,
    )  # fmt: skip
    assert published(problem) == {"mean": 58, "sd": 9}
    assert problem.target.counts.published_size == 300


PROGRAMS = {
    "R's tableone": """"","level","A","B","p","test","Missing"
"n","","  50"," 150","","",""
"AGE (mean (SD))","","52.00 (9.00)","56.00 (9.00)"," 0.008","","0.0"
"SEX (%)","F","  20 (40.0) ","  56 (40.0) "," 1.000","","5.0"
"","M","  30 (60.0) ","  84 (60.0) ","","",""
""",
    "gtsummary": """"**Characteristic**","**A**, N = 50","**B**, N = 150","**p-value**"
"AGE, Mean (SD)","52 (9)","56 (9)","0.008"
"SEX",NA,NA,">0.9"
"F","20 (40%)","56 (40%)",NA
"M","30 (60%)","84 (60%)",NA
"Unknown","0","10",NA
""",
    "rtables": """Table 14.1

—————————————————————————————————————————
                   A              B
                 (N=50)        (N=150)
—————————————————————————————————————————
AGE
  n                50            150
  Mean (SD)   52.00 (9.00)   56.00 (9.00)
SEX
  F            20 (40.0%)     60 (40.0%)
  M            30 (60.0%)     90 (60.0%)
—————————————————————————————————————————
Source: ADSL, 2024
""",
    "ClinicalTrials.gov": """Arm/Group Title,,A,B,Total
Arm/Group Description,,Tablets for 12 weeks,Injections,Total of all reporting groups
Overall Number of Baseline Participants,,50,150,200
"Age, Continuous Mean (Standard Deviation) Unit of measure: Years",Number Analyzed,50 participants,\
150 participants,200 participants
,,52.0 (9.0),56.0 (9.0),55.0 (9.1)
"Sex: Female, Male Measure Type: Count of Participants",Female,20 40.0%,60 40.0%,80 40.0%
,Male,30 60.0%,90 60.0%,120 60.0%
""",
    "split columns": """,A (n = 50),,B (n = 150),
Characteristic,No.,%,No.,%
"Age, years",,,,
Mean,52,,56,
SD,9,,9,
Sex,,,,
Male,30,60,90,60
Female,20,40,60,40
""",
}


@pytest.mark.parametrize("program", PROGRAMS)
def test_tables_in_the_styles_of_programs(tmp_path, program):
    (path := tmp_path / "table.txt").write_text(PROGRAMS[program], encoding="utf-8")
    problem = read("AGE + SEX", path)
    assert published(problem) == pytest.approx(MALE | {"mean": 55, "sd": 9.1}, rel=0.005)
    assert problem.target.counts.published_size == 200


def test_a_standard_error_gives_an_sd():
    given = pd.DataFrame({"variable": ["AGE"], "n": [100], "mean": [54.3], "se": [0.91]})
    assert published(read("AGE", given)) == pytest.approx(AGE)
    with pytest.raises(pymim.InputError, match="without its n"):
        read("AGE", given.drop(columns="n"))


@pytest.mark.parametrize("at", [0, 1])
def test_the_tables_worked_by_hand(at):
    checks = published_tables.VALIDATIONS[at].run(Context()).comparisons
    assert [check.name for check in checks if not check.passed] == []
