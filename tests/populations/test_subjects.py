"""Joining a subject-level file to rows of visits."""

import re

import numpy as np
import pandas as pd
import pytest
from conftest import codes

import pymim
from pymim.errors import InputError


@pytest.fixture
def omit(adam):
    return lambda **options: adam.fit(method="delta", missing_outcomes=None, **options)


def test_the_result_is_that_of_files_merged_by_hand(adam, omit):
    merged = adam.subjects.merge(adam.visits.query("AVISIT == 'Week 12'"), how="left")
    by_hand = pymim.gcomp("CHG ~ TRT01P * BASE", merged, "TRT01P", method="delta")
    shuffled = adam.visits.sample(frac=1, random_state=1)
    joined = omit(formula="CHG ~ TRT01P * BASE", index=shuffled, at="Week 12")
    assert (joined.estimate, joined.std_error) == pytest.approx(
        (by_hand.estimate, by_hand.std_error)
    )


@pytest.mark.parametrize("strategy", ["omit", "mar"])
def test_every_patient_is_accounted_for(adam, strategy):
    visits = adam.visits[~adam.visits["USUBJID"].isin(adam.subjects["USUBJID"][:9])]
    subjects = adam.subjects.assign(BASE=adam.subjects["BASE"].mask(adam.subjects.index == 20))
    result = adam.fit(index=visits, subjects=subjects, missing_outcomes=strategy, method="delta")
    seen = subjects["USUBJID"].isin(visits.query("AVISIT == 'Week 24'")["USUBJID"])
    for row in result.to_dict()["data"]["index"]["by_arm"]:
        own = subjects["TRT01P"] == row["arm"]
        usable = own & subjects["BASE"].notna()
        assert row["population"] == own.sum()
        assert row["observed"] == (usable & seen).sum()
        assert row["imputed"] == (usable & ~seen).sum() * (strategy == "mar")
        assert row["observed"] + row["imputed"] + row["left_out"] == own.sum()
    assert len(result.problem.target) == len(subjects) - 1


def test_visits_are_in_the_order_of_time(adam, omit):
    assert list(omit().visits["visit"].unique()) == ["Week 4", "Week 8", "Week 12", "Week 24"]
    names = {"Week 4": "Start", "Week 8": "Middle", "Week 12": "Late", "Week 24": "End"}
    worded = adam.visits.assign(AVISIT=adam.visits["AVISIT"].map(names))
    with pytest.raises(InputError, match=r"order of the visits.*AVISITN"):
        omit(index=worded)
    numbered = worded.assign(AVISITN=adam.visits["AVISIT"].str[5:].astype(int))
    assert omit(index=numbered).estimate == pytest.approx(omit().estimate)


def test_a_covariate_is_found_in_a_baseline_row(adam, omit):
    base = adam.subjects[["USUBJID", "BASE"]]
    later = adam.visits[adam.visits["USUBJID"] != "S-0001"]
    rows = pd.concat([base.assign(AVISIT="Baseline"), later.merge(base)])
    result = omit(
        index=rows, subjects=adam.subjects.drop(columns="BASE"), subset="AVISIT != 'Baseline'"
    )
    assert len(result.problem.target) == len(base)


def with_first_row_changed(visits, subjects, name, value):
    rows = visits.merge(subjects[["USUBJID", name]])
    rows.loc[0, name] = value
    return rows


FAULTS = {
    "files disagree on 'TRT01P' for patient 'S-0001'": lambda v, s: {
        "index": with_first_row_changed(v, s, "TRT01P", "Other")
    },
    "files disagree on 'BASE'": lambda v, s: {"index": with_first_row_changed(v, s, "BASE", 1.0)},
    "'BASE' changes within a patient": lambda v, s: {
        "index": with_first_row_changed(v, s, "BASE", 1.0),
        "subjects": s.drop(columns="BASE"),
    },
    "'S-0001' has 2 rows at visit 'Week 4'": lambda v, s: {"index": pd.concat([v, v[:1]])},
    "'S-0001' is repeated": lambda v, s: {"subjects": pd.concat([s, s[:1]])},
    "1 patients of .* are not in": lambda v, s: {"subjects": s[1:]},
    "no column 'ID'": lambda v, s: {"id": "ID"},
    "Move it to `subjects_subset`": lambda v, s: {
        "index": v.merge(s[["USUBJID", "SEX"]]),
        "subset": "SEX == 'F'",
    },
    "name the column of visits": lambda v, s: {"visit": None},
    "Week 99": lambda v, s: {"at": "Week 99"},
}


@pytest.mark.parametrize("message", FAULTS)
def test_inconsistent_files_are_refused(adam, omit, message):
    with pytest.raises(InputError, match=message):
        omit(**FAULTS[message](adam.visits, adam.subjects))


def test_the_population_is_chosen_in_the_subject_level_file(adam, omit):
    women = adam.subjects.query("SEX == 'F'")
    alone = omit(subjects=women, index=adam.visits[adam.visits["USUBJID"].isin(women["USUBJID"])])
    assert omit(subjects_subset="SEX == 'F'").estimate == pytest.approx(alone.estimate)


def test_a_subset_that_removes_whole_patients_is_warned_of(adam, omit):
    rows = adam.visits.assign(FLAG=np.where(adam.visits["USUBJID"] < "S-0020", "N", "Y"))
    assert "subset-of-patients" in codes(omit(index=rows, subset="FLAG == 'Y'"))
    assert "subset-of-patients" not in codes(omit(index=rows, subset="AVISIT != 'Week 4'"))


def test_carried_forward_rows_are_warned_of(adam):
    rows = adam.visits.assign(DTYPE=np.where(adam.visits.index % 10, "", "LOCF"))
    assert "derived-rows" in codes(adam.fit(index=rows))
    assert "derived-rows" not in codes(adam.fit(index=rows, subset="DTYPE == ''"))


@pytest.mark.parametrize(
    "subset",
    [
        "(SEX == 'F' & AVISIT == 'Week 4') | (SEX == 'F' & AVISIT != 'Week 4')",
        "!(AVISIT == 'Week 4' | SEX == 'M')",
        "SEX == 'F' | AGE > 70",
    ],
)
def test_a_condition_on_patients_is_found_however_it_is_written(adam, omit, subset):
    rows = adam.visits.merge(adam.subjects[["USUBJID", "SEX", "AGE"]])
    with pytest.raises(InputError, match="Move it to `subjects_subset`") as refusal:
        omit(index=rows, subset=subset)
    condition = re.search("`subset`, (.*) removes", str(refusal.value))[1]
    kept = (adam.subjects["SEX"] == "F") | ((adam.subjects["AGE"] > 70) & ("AGE" in subset))
    assert len(omit(subjects_subset=condition).problem.target) == kept.sum()


def test_blanks_neither_hide_a_condition_on_patients_nor_make_one(adam, omit):
    rows = adam.visits.merge(adam.subjects[["USUBJID", "AGE"]])
    is_later = rows["AVISIT"] != "Week 4"
    rows = rows.assign(OLD=rows["AGE"].where(is_later), FLAG=np.where(is_later, "Y", None))
    assert "subset-of-patients" in codes(omit(index=rows, subset="OLD > 60"))
    assert "subset-of-patients" not in codes(omit(index=rows, subset="FLAG == 'Y'"))


def test_a_follow_up_visit_is_not_silently_taken_as_scheduled(adam):
    numbered = adam.visits.assign(AVISITN=adam.visits["AVISIT"].str[5:].astype(int))
    last = numbered.groupby("USUBJID").tail(1)
    extra = last.assign(AVISIT="Follow-up", AVISITN=99, CHG=last["CHG"].to_numpy()[::-1])
    options = {"index": pd.concat([numbered, extra]), "missing_outcomes": "jump-to-reference"}
    assert codes(adam.fit(**options)) == ["last-visit"]
    assert codes(adam.fit(**options, at="Week 24")) == ["gaps-at-random"]
    scheduled = adam.fit(**options, subset="AVISITN < 99")
    assert not codes(scheduled)
    assert "(jump to reference)" in " ".join(scheduled.summary().split())


def test_a_patient_without_a_stratum_is_left_out_as_the_message_says(adam, omit):
    subjects = adam.subjects.assign(SEX=adam.subjects["SEX"].mask(adam.subjects.index < 5))
    with pytest.raises(InputError, match="out with `subjects_subset`"):
        omit(subjects=subjects, strata="SEX")
    options = {"subjects": subjects, "strata": "SEX", "subjects_subset": "!is.na(SEX)"}
    with pytest.raises(InputError, match="impute them"):
        omit(**options)
    assert adam.fit(method="delta", **options).record.data.index.used == len(subjects) - 5
