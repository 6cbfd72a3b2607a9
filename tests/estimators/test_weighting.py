"""MAIC, the doubly robust estimator, and unanchored comparisons."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from conftest import codes
from scipy import special, stats

import pymim
from pymim.evidence.studies.cases import analyse_case
from pymim.evidence.studies.comparisons import comparison_case

SUMMARY = pd.DataFrame({"variable": ["x1", "x2"], "mean": [1.2, 0.6], "sd": [0.4, 0.18], "n": 400})
ARMS = pd.DataFrame({"arm": ["B", "0"], "n": [200, 200], "events": [128, 150]})


@pytest.fixture
def published(fit):
    return lambda *a, **options: fit(*a, **{"target": None, "target_summary": SUMMARY} | options)


def test_weights_match_every_term_that_is_asked_for(published, index):
    weights = published(method="maic", balance="x1 + I(x1^2)").weights
    means = [np.average(x, weights=weights) for x in (index["x1"], index["x1"] ** 2)]
    assert means == pytest.approx([1.2, 1.2**2 + 0.4**2], abs=1e-8)
    assert abs(np.average(index["x2"], weights=weights) - 0.6) > 0.01


def test_maic_is_a_weighted_regression(published, index):
    result = published(method="maic")
    design = sm.add_constant(index[["trt"]])
    theirs = sm.GLM(index["y"], design, sm.families.Binomial(), var_weights=result.weights).fit()
    assert result.estimate == pytest.approx(theirs.params["trt"], abs=1e-7)
    assert result.to_dict()["weights"]["ess"] == pytest.approx(
        len(index) / np.mean(result.weights**2)
    )


def test_the_term_without_weights_is_named(published):
    with pytest.raises(pymim.EstimationError, match="'x2' has a mean of 9"):
        published(method="maic", target_summary=SUMMARY.assign(mean=[1.2, 9]))


def test_few_effective_patients_get_a_warning(published):
    assert "low-ess" not in codes(published(method="maic"))
    assert "low-ess" in codes(
        published(method="maic", target_summary=SUMMARY.assign(mean=[2.2, 0.6]))
    )


def test_doubly_robust_with_no_covariate_in_the_model_is_maic(published):
    both = [published("y ~ trt", method=x, balance="x1 + x2").estimate for x in ("maic", "dr")]
    assert both[0] == pytest.approx(both[1], abs=1e-8)


@pytest.mark.parametrize("method", ["delta", "maic", "dr"])
def test_the_published_arms_error_reaches_an_unanchored_interval(published, index, method):
    def compared(n):
        arm = pd.DataFrame({"arm": ["B"], "n": [n], "events": [n // 2]})
        given = {"treatment": "", "unanchored": True, "comparator_arms": arm, "method": method}
        return published("y ~ x1 + x2", index[index["trt"] == 1].drop(columns="trt"), **given)

    small, large = compared(100), compared(10_000)
    assert small.variance - large.variance == pytest.approx(4 / 100 - 4 / 10_000)
    assert small.estimate == pytest.approx(special.logit(small.means[0].estimate))
    assert "very strong assumption" in small.estimand


def test_a_ratio_with_its_interval(published):
    result = published(comparator_ratio=0.5, comparator_interval=(0.25, 1), method="delta")
    assert result.indirect.estimate == pytest.approx(result.estimate - np.log(0.5))
    assert result.indirect.variance - result.variance == pytest.approx((np.log(2) / 1.959964) ** 2)


def test_the_indirect_effect_leads(published, tmp_path):
    result = published(comparator_arms=ARMS, method="maic")
    rows = re.findall(r"^\S+ vs \S+, (.*?)  ", result.summary(), re.M)
    assert rows[:3] == ["indirect", "in the target", "published"]
    result.save(tmp_path / "out")
    report = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "of 400 patients" in report
    assert "8,192" not in report
    assert pymim.rerun(tmp_path / "out" / "record.json").status == "identical"


def test_an_outcome_model_reports_the_ess_and_what_it_assumed(published):
    document = published(method="delta").to_dict()
    assert document["overlap"]["ess"] == pytest.approx(
        published(method="maic").to_dict()["weights"]["ess"]
    )
    assert any("independent" in row["assumption"] for row in document["assumptions"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "maic", "target_uncertainty": True}, "not support"),
        ({"method": "dr", "variance": "model"}, "not support"),
        ({"balance": "x1"}, "is for"),
        ({"variance": "fitted-weights"}, "is for"),
        ({"unanchored": True}, "comparator"),
        ({"method": "maic", "target_summary": None}, "another population"),
    ],
)
def test_refusals(published, options, words):
    with pytest.raises(pymim.InputError, match=words):
        published(**options)


def test_an_unanchored_target_is_the_compared_arm(published, index):
    by_arm = pd.DataFrame(
        {"arm": ["B", "0"], "variable": "x1", "mean": [1.0, 1.4], "sd": 0.4, "n": 200}
    )
    given = {
        "target_summary": by_arm,
        "comparator_arms": ARMS,
        "unanchored": True,
        "method": "maic",
    }
    result = published("y ~ x1", subset="trt == 1", comparator="B", **given)
    assert np.average(index["x1"][index["trt"] == 1], weights=result.weights) == pytest.approx(1.0)
    with pytest.raises(pymim.InputError, match="Name that arm"):
        published("y ~ x1", subset="trt == 1", **given)
    with pytest.raises(pymim.InputError, match="weights one arm"):
        published("y ~ trt + x1", comparator="B", **given)
    with pytest.raises(pymim.InputError, match="'trt' seems to hold several"):
        published("y ~ x1", treatment="", comparator="B", **given)


def test_a_ratio_typed_as_an_estimate(published):
    def warned(estimate, *interval):
        given = {"comparator_estimate": estimate, "comparator_interval": interval}
        return "published-interval" in codes(published(method="delta", **given))

    assert warned(0.9, 0.72, 1.13)
    assert not warned(0.9, 0.7, 1.1)


def test_maics_variance_allows_for_the_weights_as_the_jackknife_does(published, index):
    arm = index[index["trt"] == 1].assign(y=lambda rows: 3 * rows["x1"] + rows["y"])[:80]
    exact = pd.DataFrame({"arm": ["B"], "n": [10**9], "mean": [0], "sd": [1]})

    def compared(rows, **options):
        given = {"unanchored": True, "comparator_arms": exact, "method": "maic"}
        return published("y ~ x1 + x2", rows, **given | options)

    left_out = [compared(arm.drop(row)).estimate for row in arm.index]
    jackknife = np.std(left_out) * np.sqrt(len(arm) - 1)
    assert compared(arm).std_error == pytest.approx(jackknife, rel=0.05)
    assert compared(arm, variance="robust").std_error > 2 * jackknife


def test_a_competitors_unread_column_may_be_its_arm():
    case = comparison_case(np.random.default_rng(1), is_timed=True, unanchored=True, method="maic")
    theirs = case.options["comparator_data"]
    assert "published-unread" not in codes(analyse_case(case))
    renamed = theirs.rename(columns={"arm": "regimen"})
    assert "published-unread" in codes(analyse_case(case, comparator_data=renamed))


def test_the_draws_of_a_weighted_hazard_ratio_are_those_behind_its_interval(survival):
    result = survival(method="maic", variance="bootstrap", resamples=50)
    draws = result.effect_draws
    assert (draws.mean(), draws.std(ddof=1)) == pytest.approx((result.estimate, result.std_error))


def test_an_unanchored_arms_interval_does_not_depend_on_the_published_arm(fit, index):
    own, published = index.query("trt == 1")[:15], {"arm": ["B"], "n": 20, "mean": 0.5, "sd": 1}
    result = fit("x2 ~ 1", own, method="delta", unanchored=True, comparator_arms=published)
    expected = stats.ttest_1samp(own["x2"], 0).confidence_interval()
    assert (result.means[0].conf_low, result.means[0].conf_high) == pytest.approx(expected)
