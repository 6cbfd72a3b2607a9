"""What any file of patients may hide: several endpoints, other units of time, censoring codes."""

import numpy as np
import pandas as pd
import pytest
from conftest import codes

import pymim

FORMULA = "Surv(AVAL, CNSR == 0) ~ TRT + AGE"


@pytest.fixture(scope="module")
def adtte():
    rng, size = np.random.default_rng(8), 300
    trt = np.arange(size) % 2
    times, ends = rng.exponential(50 + 30 * trt), rng.uniform(40, 130, size)
    return pd.DataFrame(
        {
            "USUBJID": [f"S{number}" for number in range(size)],
            "PARAMCD": "OS",
            "TRT": np.where(trt, "Active", "Placebo"),
            "AGE": rng.normal(64, 9, size).round(),
            "RACE": rng.choice(["Asian", "Black", "White"], size),
            "AVAL": np.minimum(times, ends),
            "AVALU": "WEEKS",
            "CNSR": (times > ends) * rng.integers(1, 3, size),
        }
    )


def two_endpoints(rows):
    return pd.concat([rows, rows.assign(PARAMCD="PFS", AVAL=rows["AVAL"] / 2)])


def fit(data, formula=FORMULA, **options):
    return pymim.gcomp(formula, data, "TRT", method="delta", **options)


def message(result, code):
    return " ".join(notice.message for notice in result.warnings if notice.code == code)


@pytest.mark.parametrize("options", [{}, {"cluster": "USUBJID"}])
def test_several_endpoints_in_the_trial(adtte, options):
    result = fit(two_endpoints(adtte), **options)
    assert "PARAMCD == 'OS'" in message(result, "several-endpoints")
    assert not any("cluster`" in notice.message for notice in result.warnings)
    followed = fit(two_endpoints(adtte), subset="PARAMCD == 'OS'")
    assert followed.estimate == fit(adtte).estimate
    assert "several-endpoints" not in codes(followed)


def test_a_record_of_frames_repeats_these_warnings(adtte, tmp_path):
    rows = two_endpoints(adtte).assign(AVALU=np.resize(["WEEKS", "DAYS"], 2 * len(adtte)))
    fit(rows).save(tmp_path / "saved")
    assert pymim.rerun(tmp_path / "saved" / "record.json").passed


def test_several_endpoints_in_the_other_files(adtte):
    rival = adtte.assign(TRT=adtte["TRT"].replace("Active", "Rival"))
    for role in ("target", "comparator_data"):
        files = {"target": rival, "comparator_data": rival}
        assert "several-endpoints" not in codes(fit(adtte, **files))
        assert "several-endpoints" in codes(fit(adtte, **files | {role: two_endpoints(rival)}))


def test_the_comparators_patients_are_checked_as_the_trials_are(adtte):
    def found(rows):
        rival = rows.assign(TRT=rows["TRT"].replace("Active", "Rival"))
        return codes(fit(adtte, target=adtte, comparator_data=rival))

    assert "several-endpoints" in found(adtte.assign(PARAMCD="PFS"))
    assert "repeated-patients" in found(pd.concat([adtte, adtte]))
    assert "several-endpoints" in found(two_endpoints(adtte).rename(columns={"PARAMCD": "type"}))
    assert "several-endpoints" not in found(adtte.assign(type=adtte["RACE"]))
    assert "published-time-units" in found(adtte.rename(columns={"AVAL": "t"}).assign(AVALU="DAYS"))


def test_reconstructed_patients_keep_their_unit(adtte):
    times = np.linspace(0, 100, 200)
    curve, at_risk = {"Time (days)": times, "S": np.exp(-times / 60)}, {"t": [0], "n": [200]}
    rival, options = pymim.reconstruct(curve, at_risk), {"unanchored": True, "target": adtte}
    result = fit(adtte, subset="TRT == 'Active'", comparator_data=rival, **options)
    assert "published-time-units" in codes(result)


def test_options_for_published_inputs_are_reported_or_refused(adtte, tmp_path):
    table = pd.DataFrame({"": ["Age, mean (SD)"], "B (N=200)": ["62 (9)"], "C (N=90)": ["60 (9)"]})
    curve = {"t": [0, 20, 20, 40, 40, 60], "S": [1, 1, 0.7, 0.7, 0.5, 0.5]}
    options = {"target_summary": table, "target_columns": ["B"], "subset": "TRT == 'Active'"}
    options |= {"unanchored": True, "at_risk_counted": "after"}
    at_risk = {"t": [0, 20, 40], "n": [200, 130, 85]}
    fit(adtte, comparator_curve=curve, comparator_at_risk=at_risk, **options).save(tmp_path / "a")
    report = (tmp_path / "a" / "report.html").read_text(encoding="utf-8")
    assert "The published columns used were B." in report
    assert "taken as counted after any events" in report
    with pytest.raises(pymim.InputError, match="needs `comparator_at_risk`"):
        fit(adtte, comparator_data=adtte, **options)
    with pytest.raises(pymim.InputError, match="needs `target_summary`"):
        fit(adtte, target_columns=["B"])
    tidy = {"variable": ["AGE"], "mean": [62], "sd": [9]}
    with pytest.raises(pymim.InputError, match="for a printed table"):
        fit(adtte, target_summary=tidy, target_columns=["B"])


def test_an_endpoint_that_is_in_the_model_is_meant(adtte):
    result = fit(two_endpoints(adtte), f"{FORMULA} + PARAMCD", cluster="USUBJID")
    assert "several-endpoints" not in codes(result)


def test_units_of_time_are_compared(adtte):
    # Its follow-up is three times as long, so the lengths alone do not give the units away.
    rival = pd.DataFrame(
        {
            "arm": adtte["TRT"].replace("Active", "Rival"),
            "Time (months)": adtte["AVAL"] * 0.7,
            "CNSR": adtte["CNSR"],
        }
    )
    options = {"target": adtte, "comparator_data": rival}
    assert "(AVAL) / 4.34821" in message(fit(adtte, **options), "published-time-units")
    converted = fit(adtte, FORMULA.replace("AVAL", "(AVAL) / 4.34821"), **options)
    assert "published-time-units" not in codes(converted)
    mixed = adtte.assign(AVALU=np.resize(["WEEKS", "DAYS", "DAYS"], len(adtte)))
    assert "mixed-time-units" in codes(fit(mixed))
    assert "mixed-time-units" not in codes(converted)


def test_a_censoring_flag_with_several_codes(adtte):
    with pytest.raises(pymim.InputError, match="write it as CNSR == 0"):
        fit(adtte, FORMULA.replace(" == 0", ""))
    for wrong in ("== 2", "!= 1", "> 0"):
        assert "CNSR == 0" in message(fit(adtte, FORMULA.replace("== 0", wrong)), "censoring-flag")
    assert "censoring-flag" not in codes(fit(adtte))


def test_ifelse_keeps_the_labels_of_plain_text(adtte):
    term = "ifelse(RACE == 'Black', 'White', RACE)"
    merged = adtte.assign(RACE=adtte["RACE"].replace("Black", "White"))
    expected = fit(merged, f"{FORMULA} + RACE").estimate
    assert fit(adtte, f"{FORMULA} + {term}").estimate == pytest.approx(expected)
    with pytest.raises(pymim.InputError, match=r"as\.character"):
        fit(adtte.astype({"RACE": "category"}), f"{FORMULA} + {term}")
