"""qc.R runs under plain Rscript, from the source files, and agrees with pymim."""

import re
import subprocess

import pandas as pd
import pytest
from conftest import run_r

import pymim
from pymim.bridge.installation import rscript
from pymim.bridge.qc.script import UNSUPPORTED_OPTIONS
from pymim.evidence.studies.example_files import write_example
from pymim.evidence.studies.study_files import MISSING_CODE, write_study
from pymim.options import OPTIONS

AGREES = "R agrees with pymim.\n"
RESPONSE = "RESP ~ ARM * AGE + log(CRP) + REGION + DIABFL"
TIMES = "Surv(MONTHS, STATUS) ~ ARM * AGE + SEX"
RATES = "FLARES ~ ARM + AGE + offset(log(YEARS))"


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Saves an analysis of the untidy study with its script, and gives the folder."""
    write_study(tmp_path)
    monkeypatch.chdir(tmp_path)

    def save(formula=RESPONSE, index="trial.csv", **options):
        given = {"reference": "Usual", "na_values": MISSING_CODE, "method": "delta", "seed": 1}
        result = pymim.mim(formula, index, "ARM", **given | options)
        result.save("out", export=("qc.R",), overwrite=True)
        return tmp_path / "out"

    return save


def run_qc(folder):
    return run_r((folder / "qc.R").read_text(encoding="utf-8"), folder)


def estimate_in_r(printed):
    return float(re.search(r" R +\d+ +(\S+)", printed)[1])


@pytest.mark.r
@pytest.mark.parametrize("ending", ["csv", "xpt", "rds"])
def test_it_reads_the_source_files(study, ending):
    options = {
        "subset": "AGE >= 55 & ECOG < 2 | RANDDT > '2022-09-01'",
        "target": f"registry.{ending}",
        "target_subset": "AGE >= 60",
        "target_weights": "WEIGHT",
    }
    folder = study(index=f"trial.{ending}", **options)
    before = run_qc(folder)
    assert before.endswith(AGREES)
    write_study(folder.parent, seed=2)
    after = run_qc(folder)
    assert after.endswith("R DIFFERS from pymim.\n")
    assert estimate_in_r(after) != estimate_in_r(before)


REGISTRY = {"target": "registry.csv"}
PUBLISHED = {"target_summary": "baseline.csv", "method": "maic"}
ANALYSES = {
    "probit, robust": (RESPONSE, {"link": "probit", "variance": "robust", "scale": "log-rr"}),
    "Ye's with strata": ("MONTHS ~ ARM + ns(AGE, 3)", {"strata": "SEX", "conf_level": 0.8}),
    "rates": (RATES, REGISTRY | {"family": "negative-binomial"}),
    "gamma, bootstrap": ("MONTHS ~ ARM + AGE", {"family": "gamma", "method": "bootstrap"}),
    "Poisson, MIM": (RATES, {"family": "poisson", "method": "mim", "prior": "normal(0, 1)"}),
    "a baseline for each arm": (TIMES, {"scale": "rmst", "horizon": 18}),
    "Weibull": (
        TIMES,
        REGISTRY | {"family": "weibull", "comparator_estimate": -0.2, "comparator_std_error": 0.1},
    ),
    "lognormal, MIM": (
        TIMES,
        {"family": "lognormal", "method": "mim", "scale": "survival", "horizon": 12},
    ),
    "MAIC": ("RESP ~ ARM + AGE + SEX", PUBLISHED | {"comparator_arms": "response.csv"}),
    "MAIC, hazards": (
        TIMES,
        PUBLISHED | {"comparator_ratio": 0.8, "comparator_interval": (0.6, 1.07)},
    ),
    "MAIC, each arm": (TIMES, REGISTRY | {"method": "maic", "scale": "rmst", "balance_arms": True}),
    "MAIC, unanchored": (
        "RESP ~ AGE",
        PUBLISHED
        | {"comparator_arms": "response.csv", "comparator": "Rival", "unanchored": True}
        | {"subset": "ARM == 'Drug'", "reference": None},
    ),
}


@pytest.mark.r
@pytest.mark.parametrize("name", ANALYSES)
def test_it_agrees(study, name):
    formula, options = ANALYSES[name]
    assert run_qc(study(formula, **options)).endswith(AGREES)


@pytest.fixture(scope="module")
def plan_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plan")
    write_example(folder)
    assert pymim.run(folder / "plan.toml", folder / "results", export="qc.R", jobs=1).passed
    return folder / "results"


@pytest.mark.r
@pytest.mark.xdist_group("qc-plan")
# The first and sixth are the second and seventh without their subset.
@pytest.mark.parametrize("number", [2, 3, 4, 5, 7, 8])
def test_the_example_plans_scripts_are_short_and_agree(plan_folder, number):
    (folder,) = plan_folder.glob(f"0{number}-*")
    script = (folder / "qc.R").read_text(encoding="utf-8")
    assert len(script.splitlines()) < 100
    assert not re.search(r"101-\d|source\(", script)
    assert run_qc(folder).endswith(AGREES)


@pytest.mark.r
def test_labels_that_r_would_take_for_numbers_or_logicals(study):
    trial = pd.read_csv("trial.csv", sep=";", decimal=",")
    trial["SITE"] = trial["REGION"].map({"Asia": "001", "Europe": "01", "US": "010"})
    trial.to_csv("coded.csv", index=False)
    trial[trial["SEX"] == "F"].to_csv("women.csv", index=False)
    options = {"subset": "SITE != '010'", "target": "women.csv", "target_subset": "SITE != '010'"}
    assert run_qc(study("RESP ~ ARM * SEX + SITE", "coded.csv", **options)).endswith(AGREES)


@pytest.mark.r
def test_a_level_of_na_and_a_null_value(study, tmp_path):
    code = 'd <- readRDS("trial.rds"); d$ECOG <- addNA(factor(d$ECOG)); saveRDS(d, "levels.rds")'
    run_r(code, tmp_path)
    printed = run_qc(study("RESP ~ ARM + ECOG", "levels.rds", null=0.3))
    header, in_r, ours = (line.split() for line in printed.splitlines()[1:4])
    assert printed.endswith(AGREES)
    assert header[-2] == "p_against_null"
    assert in_r[-2] == ours[-2] != in_r[-3]


@pytest.mark.r
def test_strict_gives_the_verdict_as_a_status(study):
    folder, strict = study(), [rscript(), "qc.R", "--strict"]
    assert subprocess.run(strict, cwd=folder, capture_output=True).returncode == 0
    write_study(folder.parent, seed=2)
    assert subprocess.run(strict, cwd=folder, capture_output=True).returncode == 1


@pytest.mark.r
def test_names_and_labels_stay_text(study, tmp_path):
    label, name = 'é"); stop("\\ {{ 7 }}', "a`ge; stop()"
    trial = pd.read_csv("trial.csv", sep=";", decimal=",").rename(columns={"AGE": name})
    trial.replace({"ARM": {"Drug": label}}).to_csv(path := tmp_path / 'a"); stop(.csv', index=False)
    assert run_qc(study("RESP ~ ARM * `a\\`ge; stop()`", path)).endswith(AGREES)


@pytest.mark.parametrize(
    ("formula", "options", "named"),
    [
        (RESPONSE, {"method": "bayes"}, 'method="bayes"'),
        (RESPONSE, {"by": "SEX"}, "`by`"),
        (RESPONSE, {"cluster": "SITE"}, "`cluster`"),
        (RESPONSE, {"scale": "rd,log-or"}, "several scales"),
        ("RESP ~ ARM * AGE", {"target_summary": "baseline.csv"}, "`target_summary`"),
        ("ECOG ~ ARM + AGE", {"family": "ordinal"}, "an ordinal outcome"),
        ("Surv(YEARS, factor(ECOG)) ~ ARM", {"event": "1"}, "competing risks"),
        (TIMES, {"family": "gompertz"}, "the gompertz family"),
        (TIMES, {"variance": "robust"}, 'variance="robust"'),
    ],
)
def test_anything_else_is_refused_by_name(study, tmp_path, formula, options, named):
    with pytest.raises(pymim.InputError, match=f"qc.R does not support {named}"):
        study(formula, **options)
    assert not (tmp_path / "out" / "record.json").exists()


def test_a_data_frame_is_refused(fit, tmp_path):
    with pytest.raises(pymim.InputError, match="because it is a data frame"):
        fit(method="delta").export("qc", tmp_path / "qc.R")


# Each is written into the script, in some or all of its values, or bears only on what is.
HANDLED = """
    formula treatment reference event family link scale horizon knots knot_placement arm_models ties
    method variance balance balance_arms strata engine sampler synthesis synthesis_size pooling
    draws authors_code seed syntheses resamples target_mcse conf_level prior_scaling prior
    prior_intercept prior_aux missing subset target_subset target_weights marginals target_names
    target_columns target target_summary target_correlation comparator anchor at_risk_counted
    comparator_estimate comparator_std_error comparator_ratio comparator_interval unanchored
    comparator_arms comparator_data comparator_curve comparator_at_risk model_weights null encoding
    decimal na_values table target_table
    subjects subjects_subset id at missing_outcomes intercurrent shift dropout better levels network
    labels outcome_label trial_label target_label
"""


def test_no_option_is_ignored():
    assert set(OPTIONS) == {*HANDLED.split(), *UNSUPPORTED_OPTIONS}


def test_a_plan_is_refused_before_it_runs(tmp_path, cli):
    write_example(tmp_path)
    with (tmp_path / "plan.toml").open("a") as plan:
        plan.write("by = 'SEX'\n")
    done = cli("run", tmp_path / "plan.toml", "--out", tmp_path / "results", "--export", "qc.R")
    assert done.status == 2
    assert "'Survival, restricted mean': qc.R does not support --by" in done.err
    assert not (tmp_path / "results").exists()


def test_only_pymims_own_script_is_replaced(study, fit):
    folder, result = study(), fit(method="delta")
    result.save(folder, overwrite=True)
    assert not (folder / "qc.R").exists()
    (folder / "qc.R").write_text("# mine")
    result.save(folder, overwrite=True)
    assert (folder / "qc.R").read_text() == "# mine"
