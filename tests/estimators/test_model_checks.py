"""Each model check fires on its fault, is quiet without it, and quotes a remedy that works."""

import re

import numpy as np
import pandas as pd
import pytest
from conftest import codes

import pymim
from pymim.evidence.studies.cases import analyse_case, glm_case
from pymim.evidence.studies.wrong_models import WRONG_MODELS
from pymim.populations.patients import names_patients


def wrong(name):
    return WRONG_MODELS[name].case(np.random.default_rng(1))


def message(result, code):
    (found,) = [notice.message for notice in result.warnings if notice.code == code]
    return found


def quoted(text):
    return tuple(map(float, re.search(r"about (\S+) \(SE (\S+);", text).groups()))


def assert_gives(result, text):
    estimate, error = quoted(text)
    assert result.estimate == pytest.approx(estimate, abs=0.25 * error)
    assert result.std_error == pytest.approx(error, rel=0.15)


def test_checks_are_shown_when_they_pass(fit, tmp_path):
    result = fit()
    assert codes(result) == []
    checks = result.to_dict()["checks"]
    assert [check["name"] for check in checks] == [
        "variance",
        "mean model",
        "repeated rows",
        "events",
        "default priors",
    ]
    assert {check["status"] for check in checks} == {"ok"}
    assert f"{checks[0]['figure']:.2f} times the model's" in result.summary()
    result.save(tmp_path)
    assert "Model checks" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("reverse", [False, True])
def test_a_wrong_variance_in_either_direction(reverse):
    case = wrong("Unequal variances, 3:1")
    if reverse:
        case.index["y"] = np.random.default_rng(2).normal(0, 1 + 2 * case.index["trt"])
    text = message(analyse_case(case, seed=1), "variance-misfit")
    assert ("too wide" if reverse else "too narrow") in text
    robust = analyse_case(case, seed=1, variance="robust")
    assert_gives(robust, text)
    assert (codes(robust), robust.checks[0].status) == ([], "doubt")
    assert codes(analyse_case(case, seed=1, method="bootstrap")) == []


def test_a_wrong_mean_names_a_formula_that_corrects_it():
    case = wrong("Transport, curve left out")
    text = message(analyse_case(case, seed=1), "mean-misfit")
    formula = re.search('formula="(.*?)"', text)[1]
    assert formula == "y ~ trt * (x + I(x^2))"
    corrected = pymim.mim(formula, case.index, "trt", seed=1, **case.options)
    assert_gives(corrected, text)
    assert codes(corrected) == []


def test_clusters_under_any_name_and_in_a_saved_frame(tmp_path):
    case = wrong("100 patients with 4 rows each")
    case.index["note"] = np.resize(["a", "b", "c", "d", "e", "f", "g"], 400)
    result = analyse_case(case, seed=1)
    assert 'cluster="unit"' in message(result, "repeated-rows")
    clustered = analyse_case(case, seed=1, cluster="unit")
    assert_gives(clustered, message(result, "repeated-rows"))
    assert codes(clustered) == []
    for number, each in enumerate((result, clustered)):
        each.save(tmp_path / str(number))
        assert pymim.rerun(tmp_path / str(number)).status == "identical"


def test_an_identifier_that_spans_arms(fit, index):
    assert codes(fit(data=index.assign(Pat_No=index.index % 500))) == ["repeated-rows"]
    assert codes(fit(data=index.assign(Pat_No=index.index, pair=index.index % 500))) == []
    assert codes(fit(data=index.assign(Pat_No=np.where(index.index < 50, "", index.index)))) == []


@pytest.mark.parametrize("name", ["usubjid", "Subject ID", "patient", "PATID", "id", "pt.no"])
def test_names_of_identifiers(name):
    assert names_patients(name)
    assert not any(map(names_patients, ["SITEID", "STUDYID", "lipid", "patient_age", "pt"]))


def test_other_codings_of_the_arm_and_the_outcome_are_not_clusters(fit, index):
    extra = {"arm": index["trt"] + 1, "cell": 2 * index["trt"] + index["y"], "copy": index["y"]}
    assert codes(fit(data=index.assign(**extra))) == []


def test_few_events_for_each_coefficient(fit, index):
    rows = index[::5].assign(site=np.resize(np.arange(25), 200))
    assert "few-events" in codes(fit("y ~ trt + factor(site)", rows, target=None, M=100))
    assert "few-events" not in codes(fit("y ~ trt + x1", rows, target=None, M=100))


def test_a_dispersion_prior_that_fights_the_data():
    rng = np.random.default_rng(1)
    case = glm_case(rng, "gamma", "log", "log-rr", size=150)
    assert codes(analyse_case(case, seed=1)) == []
    case.index["y"] = rng.gamma(100, np.exp(case.index["x"] - case.index["trt"]) / 100)
    text = message(analyse_case(case, seed=1), "dispersion-prior")
    corrected = analyse_case(case, seed=1, prior_aux=re.search('"(exponential.*?)"', text)[1])
    assert_gives(corrected, text)
    assert codes(corrected) == []


@pytest.mark.parametrize(
    ("values", "doubted"),
    [
        (lambda rng: rng.negative_binomial(1, 0.1, 1000), True),
        (lambda rng: rng.integers(7, size=1000), True),
        (lambda rng: rng.normal(120, 15, 1000).round(), False),
    ],
)
def test_counts_and_short_scores_left_to_the_default(fit, index, values, doubted):
    data = index.assign(y=values(np.random.default_rng(1)))
    assert ("family-assumed" in codes(fit(data=data, M=100))) == doubted
    assert "family-assumed" not in codes(fit(data=data, M=100, family="gaussian"))


def test_a_check_that_cannot_run_says_so(fit, index):
    result = fit("y ~ trt + x1", index.assign(y=index["x1"] > 1)[::4], target=None, M=100)
    assert [check.status for check in result.checks[:2]] == ["not-run", "not-run"]
    assert result.population.std_error >= result.std_error


def noise(size, **columns):
    return pd.DataFrame({"y": np.random.default_rng(3).normal(size=size)} | columns)


def delta(formula, rows, **options):
    return pymim.gcomp(formula, rows, "trt", method="delta", **options)


@pytest.mark.parametrize(("stratum_size", "warns"), [(2, True), (4, True), (20, False)])
def test_small_strata_are_too_many_for_yes_variance(stratum_size, warns):
    rows = noise(80, trt=np.arange(80) % 2, s=np.arange(80) // stratum_size)
    assert ("few-units" in codes(delta("y ~ trt", rows, strata="s"))) == warns


@pytest.mark.parametrize(("sizes", "warns"), [([300, 300] + [5] * 38, True), ([20] * 40, False)])
def test_clusters_count_by_their_weight(sizes, warns):
    site = np.repeat(np.arange(40), sizes)
    result = delta("y ~ trt", noise(len(site), trt=site % 2, site=site), cluster="site")
    assert ("few-units" in codes(result)) == warns


def test_the_sandwichs_degrees_of_freedom_are_welchs_for_two_means():
    result = delta("y ~ trt", noise(60, trt=np.arange(60) < 4), variance="robust")
    (df,) = [c["figure"] for c in result.to_dict()["checks"] if c["name"] == "degrees of freedom"]
    assert df == pytest.approx((1 / 4 + 1 / 56) ** 2 / (1 / 4**2 / 3 + 1 / 56**2 / 55))
    assert "few-units" in codes(result)


def test_a_robust_variance_with_no_residual_behind_it_is_refused():
    with pytest.raises(pymim.EstimationError, match="fits by itself"):
        delta("y ~ trt", noise(60, trt=np.arange(60) < 1), variance="robust")


def test_a_site_number_in_the_formula_is_still_a_cluster():
    site = np.arange(400) // 40
    rows = noise(400, trt=site % 2, site=site)
    assert "repeated-rows" not in codes(delta("y ~ trt + site", rows))
    rows["y"] += np.random.default_rng(4).normal(size=10)[site]
    assert "repeated-rows" in codes(delta("y ~ trt + site", rows))


def test_a_crossover_is_left_alone():
    rows = noise(80, trt=np.arange(80) % 2, id=np.arange(80) // 2)
    assert not {"few-events", "repeated-rows"} & set(codes(delta("y ~ trt + factor(id)", rows)))


def test_the_richer_formula_frees_each_dose():
    rows = noise(400, trt=np.arange(400) % 3, x=np.linspace(-1, 1, 400))
    rows["y"] += rows["trt"] == 1
    assert "factor(trt) * (" in message(delta("y ~ trt + x", rows), "mean-misfit")


def test_a_gross_misfit_does_not_hide_behind_its_own_residuals():
    def warns(seed):
        rng, trt = np.random.default_rng(seed), np.arange(200) % 2
        x, target = rng.normal(size=200), pd.DataFrame({"x": rng.normal(1.5, 0.5, 300)})
        y = x + 2 * x**2 * (1 + trt) + rng.normal(size=200)
        result = delta("y ~ trt * x", pd.DataFrame({"y": y, "x": x, "trt": trt}), target=target)
        return "mean-misfit" in codes(result) or abs(result.estimate - 5) < result.std_error

    assert sum(map(warns, range(20))) >= 16
