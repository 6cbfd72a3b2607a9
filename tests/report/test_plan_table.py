"""A plan's table, its footnotes and its Word file, as a reviewer reads them."""

import ast
import datetime
import json
import re
import zipfile
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import pytest

import pymim
from pymim.evidence.studies.example_files import write_example
from pymim.options import OPTIONS
from pymim.report.blocks import ratios_text
from pymim.report.cautions import statements

RESPONSE = {"formula": "RESP ~ TRT01P * AGE + SEX", "method": "delta"}
BAYES = RESPONSE | {"method": "bayes", "M": 100}
TIMES = {"formula": "Surv(TIME, EVENT) ~ TRT01P + AGE", "method": "delta", "horizon": 24}
OUTSIDE = {"target": "young.csv"}
PUBLISHED = {"target_summary": "table1.csv"}
CURVE = {"comparator_curve": "curve.csv", "comparator_at_risk": "at-risk.csv"}
RATIO = {"comparator": "Rival", "comparator_ratio": 0.9, "comparator_interval": [0.72, 1.13]}
AGES = RESPONSE | {"target": "ages.csv"}
VISITS = {
    "index": "adqs.csv", "subset": "DTYPE == ''", "subjects": "adsl.csv", "visit": "AVISIT",
    "formula": "CHG ~ TRT01P + BASE", "missing_outcomes": "mar", "method": "delta", "M": 20,
}  # fmt: skip
NETWORK = {
    "index": "trials.csv", "formula": "Surv(time, event) ~ arm * age", "treatment": "arm",
    "study_id": "study", "target_study": "Alpha", "family": "weibull", "horizon": 24,
    "method": "bayes", "M": 100,
}  # fmt: skip


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(x)} = {toml(y)}" for x, y in value.items()) + "}"
    return json.dumps(value)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    write_example(folder := tmp_path_factory.mktemp("example"))
    trial = pd.read_csv(folder / "adeff.csv")
    trial = trial.assign(
        ARM=trial["TRT01P"], SITE=trial.index // 20, LEVEL=np.digitize(trial["CHG"], [-10, -5]),
        GAP=trial["BASE"].mask(trial.index < 9), BAND=np.where(trial["AGE"] < 60, "<60", "60+"),
    )  # fmt: skip
    trial.to_csv(folder / "adeff.csv", index=False)
    (folder / "other").mkdir()
    trial[trial["AGE"] < 62].to_csv(folder / "young.csv", index=False)
    trial[trial["AGE"] < 62].assign(AGE=50).to_csv(folder / "other" / "young.csv", index=False)
    trial[["AGE"]].to_csv(folder / "ages.csv", index=False)
    (folder / "arms.csv").write_text("arm,n,events\nPlacebo,200,72\nRival,190,95\n")
    return folder


@pytest.fixture
def run(folder, tmp_path):
    def run(*analyses, out=None, defaults=None):
        common = {"index": "adeff.csv", "treatment": "TRT01P", "seed": 1} | (defaults or {})
        rows = [{"name": f"Analysis {at}"} | options for at, options in enumerate(analyses, 1)]
        text = f"title = 'Table 1'\ndefaults = {toml(common)}\n"
        path = folder / f"{tmp_path.name}.toml"
        path.write_text(f"{text}analysis = [{', '.join(map(toml, rows))}]", encoding="utf-8")
        results = pymim.run(path, out, jobs=1)
        assert [x["error"] for x in results.analyses if x["error"]] == []
        return results

    return run


def row_of(results, label):
    line = next(x for x in results.summary().splitlines() if x.strip().startswith(label))
    return re.split(r"\s{2,}", line.strip())[1:]


# For each option: an analysis, another value of the option, and words that the notes then gain.
CHANGES = {
    "formula": (RESPONSE, "RESP ~ TRT01P + ns(AGE, 3)", "a natural spline in AGE (3)"),
    "treatment": (RESPONSE | {"formula": "RESP ~ ARM + AGE", "treatment": "ARM"}, None, "was ARM"),
    "event": (RESPONSE, 0, "The event was the value 0"),
    "levels": (RESPONSE | {"formula": "LEVEL ~ TRT01P", "family": "ordinal"}, "2,1,0", "were 2 ("),
    "family": (TIMES, "weibull", "Weibull baseline"),
    "link": (RESPONSE, "probit", "probit link"),
    "horizon": (TIMES, 12, "horizon of 12"),
    "knots": (TIMES, [6, 12], "at 6 and 12"),
    "knot_placement": (TIMES, "quantiles", "quantiles of the event times"),
    "arm_models": (RESPONSE, "separate", "separately in each arm"),
    "ties": (TIMES, "efron", "Efron's"),
    "method": (RESPONSE, "ipw", "Inverse probability"),
    "variance": (RESPONSE, "robust", "robust (sandwich)"),
    "balance": (RESPONSE | OUTSIDE | {"method": "maic"}, "AGE + I(AGE^2)", "AGE squared"),
    "balance_arms": (RESPONSE | OUTSIDE | {"method": "maic"}, True, "in each arm"),
    "cluster": (RESPONSE, "SITE", "same SITE"),
    "strata": (RESPONSE, "SEX", "stratified by SEX"),
    "synthesis": (BAYES | {"method": "mim", "synthesis": "resampled"}, "fixed", "once for each"),
    "pooling": (BAYES | {"method": "mim"}, "normal", "normal distribution"),
    "seed": (BAYES, 2, "seed 2"),
    "syntheses": (RESPONSE | {"method": "bayes", "syntheses": 100}, 200, "200 draws"),
    "resamples": (RESPONSE | {"method": "bootstrap", "resamples": 50}, 60, "60 resamples"),
    "conf_level": (RESPONSE, 0.9, "90% level"),
    "prior_scaling": (BAYES, "rstanarm", "rstanarm's scaling"),
    "prior": (BAYES, "normal(0, 0.1)", "coefficient was normal, with location 0 and scale 0.1"),
    "prior_intercept": (BAYES, "student_t(3, 0, 2)", "intercept was Student's t"),
    "prior_aux": (BAYES | {"formula": "CHG ~ TRT01P"}, "exponential(0.5)", "with mean 2"),
    "prior_interactions": (BAYES, "normal(0, 0.01)", "every interaction"),
    "prior_coefficients": (BAYES, {"SEXM": "normal(0, 1)"}, "coefficient SEXM"),
    "subset": (RESPONSE, "AGE >= 50 & SEX %in% c('F', 'M')", "AGE ≥ 50 and SEX is F or M"),
    "subjects_subset": (VISITS, "FASFL == 'Y'", "patients with FASFL = Y"),
    "at": (VISITS, "Week 12", "at Week 12"),
    "missing_outcomes": (VISITS, "copy-reference", "copy reference"),
    "responder": (VISITS, "CHG <= -0.25 * BASE", "CHG ≤ −0.25 × BASE"),
    "shift": (VISITS, {"Active": 2}, "shift of 2"),
    "intercurrent": (VISITS, "events.csv", "events.csv"),
    "target": (RESPONSE | OUTSIDE, "other/young.csv", "other/young.csv"),
    "target_summary": (RESPONSE, "table1.csv", "published summary of 400"),
    "target_subset": (RESPONSE, "AGE > 60", "those with AGE > 60"),
    "target_arm": (RESPONSE, "Active", "patients of arm Active"),
    "target_weights": (RESPONSE, "BASE", "weighted by BASE"),
    "target_uncertainty": (RESPONSE, True, "wider population"),
    "target_label": (RESPONSE | OUTSIDE, "the registry", "population of the registry"),
    "marginals": (RESPONSE | PUBLISHED, {"AGE": "gamma"}, "gamma distribution"),
    "target_names": (RESPONSE | PUBLISHED, {"Score": "BASE"}, "row Score"),
    "target_columns": (RESPONSE | PUBLISHED, "Rival", "columns used were Rival"),
    "by": (RESPONSE, "BAND", "each value of BAND"),
    "subgroups": (RESPONSE, "SEX", "Each subgroup analysis"),
    "comparator_arms": (RESPONSE | PUBLISHED, "arms.csv", "results of each arm"),
    "comparator_interval": (TIMES | PUBLISHED | RATIO, [0.7, 1.16], "0.7 to 1.16"),
    "at_risk_counted": (TIMES | PUBLISHED | CURVE, "before", "counted before"),
    "unanchored": (TIMES | PUBLISHED | CURVE | {"comparator": "Rival"}, True, "unanchored"),
    "target_study": (NETWORK, "Beta", "baseline hazard of Beta"),
    "shared_modifiers": (NETWORK, "Ourmab,Standard", "the same for"),
    "margin": (RESPONSE, 0.8, "above 0.8"),
    "multiplicity": (RESPONSE | {"by": "BAND"}, "holm", "Holm's method"),
    "alternative": (BAYES, "RESP ~ TRT01P + SEX", "the terms treatment and SEX"),
    "model_weights": (BAYES | {"alternative": "RESP ~ TRT01P"}, "stacking", "stacking weights"),
    "target_measurement_error": (BAYES | OUTSIDE, {"AGE": 2}, "known SD 2"),
    "unmeasured": (AGES | {"unmeasured": {"SEX": 0.4}}, {"SEX": 0.6}, "mean of 0.6"),
    "null": (RESPONSE, 0.1, "against 0.1"),
    "na_values": (RESPONSE, "60", "recorded as 60"),
}  # fmt: skip
# These show in the table's own rows or in its list of files.
IN_ROWS = """reference scale labels outcome_label trial_label comparator anchor comparator_estimate
    comparator_std_error comparator_ratio comparator_data comparator_curve comparator_at_risk
    target_correlation network subjects visit study_id table target_table"""
# These change no figure of the table, beyond Monte Carlo error.
NO_EFFECT = """sampler synthesis_size target_mcse times comparator_extrapolation id better encoding
    decimal"""
# These need R or NUTS, are tested with their features, or are not for plans.
ELSEWHERE = "engine missing measurement_error dropout draws authors_code"


def test_every_option_is_accounted_for():
    assert set(OPTIONS) == {*CHANGES, *f"{IN_ROWS} {NO_EFFECT} {ELSEWHERE}".split()}


@pytest.mark.parametrize("name", CHANGES)
def test_analyses_that_differ_have_different_notes(run, name):
    options, value, words = CHANGES[name]
    pair = (RESPONSE, options) if value is None else (options, options | {name: value})
    results = run(*pair)
    plain, changed = results.tidy().groupby("analysis")["notes"].first()
    assert words in changed
    assert words not in plain
    assert not re.search(r"~|==|%in%|\bI\(|--\w|`|None", changed)
    marks = re.findall(r"^Analysis \d ?(.*)$", results.summary(), re.M)
    assert marks[0] != marks[1]


def test_each_warning_has_words_of_its_own():
    source = (x for x in Path(pymim.__file__).parent.rglob("*.py") if "evidence" not in x.parts)
    calls = (x for path in source for x in ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    used = {
        call.args[0].value
        for call in calls
        if isinstance(call, ast.Call)
        and re.search(r"Notice$|(self|reader)\.warn$", ast.unparse(call.func))
        and isinstance(call.args[0], ast.Constant)
    }
    warnings, notes = statements().values()
    assert len(used) > 100
    assert used <= warnings.keys() | notes.keys()
    assert len({*warnings.values(), *notes.values()}) == len(warnings) + len(notes)


def test_a_warning_is_a_footnote_of_its_analysis_alone(run):
    text = run(RESPONSE, RESPONSE | {"formula": "RESP ~ TRT01P + GAP"}).summary()
    (number,) = re.findall(r"\[(\d)\] Caution: Some of the trial's patients were left out", text)
    first, second = re.findall(r"^Analysis \d (.*)$", text, re.M)
    assert number in second
    assert number not in first


def test_the_arms_have_their_observed_and_adjusted_results(run, folder):
    arms = pd.read_csv(folder / "adeff.csv").groupby("TRT01P")["CHG"]
    results = run(RESPONSE | {"formula": "CHG ~ TRT01P + BASE"})
    assert results.summary().splitlines()[1].split()[:2] == ["Placebo", "Active"]
    observed = [f"{arms.mean()[x]:.2f} ({arms.std()[x]:.2f})" for x in ("Placebo", "Active")]
    assert row_of(results, "Observed mean (SD)") == observed
    adjusted = [x.split()[0] for x in row_of(results, "Adjusted mean")]
    assert adjusted == [f"{results.tidy()[x][0]:.2f}" for x in ("control_mean", "active_mean")]


def test_an_indirect_comparison_shows_both_studies(run):
    options = RESPONSE | PUBLISHED | {"comparator_arms": "arms.csv", "method": "maic"}
    results = run(options | {"target_label": "RIVAL-3", "trial_label": "Study 101"})
    record = results.analyses[0]["record"]
    assert results.summary().splitlines()[1].split()[-3:] == ["101", "RIVAL-3", "RIVAL-3"]
    assert row_of(results, "Observed events")[2:] == ["72/200 (36.0)", "95/190 (50.0)"]
    assert row_of(results, "Effective") == [f"{x['ess']:.1f}" for x in record["weights"]["arms"]]
    assert row_of(results, "Rival vs Placebo, published")[0].startswith("1.78 (")
    naive = row_of(results, "Active vs Rival, naive")[0]
    assert naive.startswith(f"{record['naive'][0]['ratio']:.2f} (")


@pytest.mark.parametrize("option", ["by", "subgroups"])
def test_subgroups_have_their_own_counts_in_their_natural_order(run, folder, option):
    results = run(RESPONSE | {"formula": "RESP ~ TRT01P * BAND", option: "BAND"})
    young = pd.read_csv(folder / "adeff.csv").query("AGE < 60 and TRT01P == 'Active'")["RESP"]
    assert row_of(results, "<60")[1].startswith(f"{young.sum()}/{len(young)} ")
    rows = results.tidy().dropna(subset="subgroup").set_index("subgroup")
    assert rows["active_n"]["<60"] == len(young)
    assert row_of(results, "By BAND") == [f"{rows['p_interaction']['<60']:.3f}"]


def test_a_median_that_is_not_reached(run):
    results = run(TIMES | {"horizon": 4})
    assert row_of(results, "Adjusted median") == ["Not reached", "Not reached"]
    assert "Survival is the percentage" in results.summary()


def test_a_plan_can_choose_the_populations_interval(run, folder):
    formula = "CHG ~ TRT01P * BASE"
    alone = pymim.gcomp(formula, folder / "adeff.csv", "TRT01P", method="delta")
    analyses = [{}, {"interval": "sample"}, {"variance": "ye"}]
    defaults = {"interval": "population", "formula": formula, "method": "delta"}
    errors = run(*analyses, defaults=defaults).tidy()["std_error"]
    assert list(errors[:2]) == pytest.approx([alone.population.std_error, alone.std_error])
    assert errors[0] > errors[1]
    with pytest.raises(pymim.InputError, match='"population" or "sample"'):
        run(RESPONSE | {"interval": "wide"})


def test_the_plot_is_in_the_tables_units(run):
    results = run(RESPONSE | {"scale": "rd", "margin": 0.1, "better": "higher"})
    axis = results.plot().axes[0]
    assert axis.lines[1].get_xdata()[0] == pytest.approx(100 * results.tidy()["estimate"][0])
    assert list(axis.lines[2].get_xdata()) == pytest.approx([-10, -10])
    assert "percentage points" in axis.get_xlabel()


def test_the_plot_keeps_confidence_levels_apart_and_names_a_shift(run):
    results = run(RESPONSE, RESPONSE | {"conf_level": 0.9}, VISITS | {"shift": {"Active": 2}})
    first, second, third = (x for x in results.plot().axes if x.get_xlabel())
    assert "95% CI" in first.get_xlabel()
    assert "90% CI" in second.get_xlabel()
    assert "shifted" in third.get_yticklabels()[0].get_text()


def test_the_notes_say_which_hazard_ratios_stop_at_the_horizon(run):
    notes = run(TIMES | PUBLISHED | CURVE, TIMES | PUBLISHED | RATIO).tidy().groupby("analysis")
    recomputed, as_printed = notes["notes"].first()
    assert "published hazard ratio was recomputed" in recomputed
    assert "published hazard ratio was recomputed" not in as_printed
    assert "naive hazard ratio, follow-up was censored" in as_printed


def test_the_notes_count_a_target_that_is_not_the_analysed_patients(run, folder):
    old = (pd.read_csv(folder / "adeff.csv")["AGE"] > 60).sum()
    results = run(
        RESPONSE, RESPONSE | {"target_subset": "AGE > 60"}, RESPONSE | {"formula": "GAP ~ TRT01P"}
    )
    everyone, subset, with_gaps = results.tidy()["notes"]
    assert "standardized to the analysed patients" in everyone
    assert f"standardized to {old} of the trial's patients." in subset
    assert "whether or not they had an outcome" in with_gaps


def test_each_assumed_mean_has_a_row(run):
    results = run(
        AGES | {"formula": "RESP ~ TRT01P * BASE + AGE", "unmeasured": {"BASE": [40, 55]}}
    )
    swept = results.analyses[0]["record"]["sensitivity"]
    assert row_of(results, "Assuming that the mean of BASE is 55")[0].startswith(
        f"{swept[1]['ratio']:.2f} ("
    )


def test_scores_that_are_not_the_categories_are_stated(run):
    ordinal = {"formula": "LEVEL ~ TRT01P", "method": "delta", "scale": "md"}
    assert "Scores run" not in run(ordinal | {"levels": [0, 1, 2]}).summary()
    results = run(ordinal | {"levels": [2, 1, 0]})
    assert "Scores run from 1, for category 2," in results.summary()
    assert "Scores run" in " ".join(results.plot().axes[0].get_xlabel().split())


def test_default_labels_are_merged_and_a_wrong_one_is_refused(run):
    defaults = {"labels": {"AGE": "age", "NOWHERE": "unused"}}
    text = run(RESPONSE | {"labels": {"SEX": "sex"}}, defaults=defaults).tidy()["notes"][0]
    assert "treatment, age, sex and treatment × age" in text
    with pytest.raises(pymim.InputError, match="Did you mean 'SEX'"):
        run(RESPONSE | {"labels": {"SEXX": "sex"}})


def test_many_arms_are_split_over_tables(run, folder):
    trial = pd.read_csv(folder / "adeff.csv")
    trial.assign(DOSE=[f"{10 * (x % 8)} mg" for x in trial.index]).to_csv(folder / "doses.csv")
    options = {"index": "doses.csv", "treatment": "DOSE", "reference": "0 mg"}
    text = run(RESPONSE | options | {"formula": "RESP ~ DOSE"}).summary()
    first, second = (re.findall(r"\d+ mg", x) for x in re.findall(r"^(.*)\n-+$", text, re.M))
    assert first + second == [f"{10 * x} mg" for x in range(8)]
    assert text.count("Observed events") == 2
    assert text.count("70 mg vs 0 mg, adjusted") == 1


def test_the_word_and_rtf_files_are_laid_out_as_pages(run, tmp_path):
    run(RESPONSE, TIMES, out=tmp_path)
    document = docx.Document(tmp_path / "results.docx")
    section, properties = document.sections[0], document.core_properties
    assert properties.title == document.paragraphs[0].text == "Table 1"
    assert abs(datetime.datetime.now(datetime.UTC) - properties.created).days < 1
    for footer in (section.footer, section.first_page_footer):
        assert footer.paragraphs[0].text == "Source: adeff.csv"
        assert re.fullmatch(r"pymim [\d.]+, \d{4}-\d\d-\d\d .*", footer.paragraphs[1].text)
    assert section.header.paragraphs[1].text == "Table 1 (continued)"
    assert "NUMPAGES" in section.header.part.element.xml
    assert "tblHeader" in document.tables[0].rows[0]._tr.xml
    with zipfile.ZipFile(tmp_path / "results.docx") as archive:
        assert re.search(rb'compatibilityMode"[^>]*val="15"', archive.read("word/settings.xml"))
        assert not [name for name in archive.namelist() if "thumbnail" in name]
    rtf = (tmp_path / "results.rtf").read_text()
    assert rtf.count("{") == rtf.count("}")
    assert rtf.count(r"\cellx") == len(re.findall(r"\\cell\b", rtf))
    assert all(x in rtf for x in (r"\trhdr", "NUMPAGES", "Source: adeff.csv", "152/300 (50.7)"))


@pytest.mark.parametrize(
    ("ratios", "text"),
    [
        ((197.2, 127.0, 305.4), "197 (127 to 305)"),
        ((9.996, 0.09996, 1234.5), "10.0 (0.100 to 1234)"),
        ((1, 1e-7, 1e7), "1.00 (1.00e-07 to 1.00e+07)"),
    ],
)
def test_ratios_have_three_digits_and_no_stray_point(ratios, text):
    assert ratios_text(ratios) == text
