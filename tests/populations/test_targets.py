"""Published summaries, indirect comparisons and overlap."""

import io
import math

import numpy as np
import pandas as pd
import pytest
from conftest import codes

import pymim
from pymim.reading.expressions.values import raw

LONG = """variable,statistic,value,trt
x1,mean,1.2,B
x1,sd,0.4,B
x1,mean,1.4,C
x1,sd,0.4,C
x2,mean,0.6,NA
x2,sd,0.15,NA
y,sum,60,B
y,sum,70,C
NA,N,100,B
NA,N,100,C
"""


def table(text):
    return pd.read_csv(io.StringIO(text))


@pytest.fixture
def summarized(fit):
    return lambda summary, **options: fit(
        **{"target": None, "target_summary": summary, "M": 100} | options
    )


def test_long_layout_pools_arms_and_gives_the_indirect_comparison(summarized, tmp_path):
    (tmp_path / "ald.csv").write_text(LONG)
    result = summarized(tmp_path / "ald.csv", anchor="C")
    x1 = result.problem.target.columns["x1"]
    assert (x1.mean(), x1.std()) == pytest.approx(
        (1.3, math.sqrt((198 * 0.16 + 200 * 0.01) / 199)), rel=1e-3
    )
    assert result.indirect.effect.contrast == "1 vs B"
    assert result.indirect.estimate == pytest.approx(
        result.estimate - math.log((60 / 40) / (70 / 30))
    )
    assert result.indirect.variance == pytest.approx(
        result.variance + 1 / 60 + 1 / 40 + 1 / 70 + 1 / 30
    )
    with pytest.raises(pymim.InputError, match="`anchor`"):
        summarized(tmp_path / "ald.csv")


def test_published_means_and_published_estimates(fit):
    arms = table("arm,n,mean,sd\nB,50,0.5,0.4\n0,100,0.7,0.3")
    from_arms = fit(family="gaussian", comparator_arms=arms).indirect
    stated = fit(
        family="gaussian",
        comparator_estimate=-0.2,
        comparator_std_error=math.sqrt(0.16 / 50 + 0.09 / 100),
    ).indirect
    assert (from_arms.estimate, from_arms.conf_low) == pytest.approx(
        (stated.estimate, stated.conf_low)
    )


@pytest.mark.parametrize("marginal", ["normal", "lognormal", "gamma", "beta", "trial"])
def test_marginals_match_the_table(summarized, marginal):
    result = summarized(
        table("variable,mean,sd\nx1,1.2,0.4\nx2,0.4,0.15"), marginals={"x2": marginal}
    )
    assert [row["built"] for row in result.to_dict()["summary_fit"]] == pytest.approx(
        [1.2, 0.4, 0.4, 0.15], rel=0.005
    )


def test_correlations_come_from_the_trial_or_are_given(summarized, index):
    plain = table("variable,mean,sd\nx1,1.2,0.4\nx2,0.6,0.15")

    def correlation(**options):
        return np.corrcoef(list(summarized(plain, **options).problem.target.columns.values()))[0, 1]

    assert correlation() == pytest.approx(index["x1"].corr(index["x2"]), abs=0.01)
    assert correlation(target_correlation=table("x2,x1\n1,-0.6\n-0.6,1")) == pytest.approx(
        -0.6, abs=0.01
    )


def test_a_correlation_matrix_is_matched_by_name(summarized):
    plain = table("variable,mean,sd\nx1,1.2,0.4\nx2,0.6,0.15")
    named = table("name,x2,x1,note\nx1,0.5,1,a\nx2,1,0.5,b")
    columns = summarized(plain, target_correlation=named).problem.target.columns
    assert np.corrcoef(columns["x1"], columns["x2"])[0, 1] == pytest.approx(0.5, abs=0.01)


def test_proportions(summarized, index):
    data = index.assign(site=np.resize(["a", "b", "c"], len(index)), old=index["x2"] > 0.5)
    summary = table(
        "variable,level,proportion,mean,sd\nsite,a,0.5\nsite_c,,0.2\nold,,0.8\nx2,,,0.6,0.2"
    )
    columns = summarized(
        summary, formula="y ~ trt + site + old + x2", data=data
    ).problem.target.columns
    assert np.bincount(raw(columns["site"])) / 8192 == pytest.approx([0.5, 0.3, 0.2], abs=1e-3)
    assert raw(columns["old"]).mean() == pytest.approx(0.8, abs=1e-3)
    assert np.corrcoef(raw(columns["old"]), columns["x2"])[0, 1] > 0.6


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("variable,mean,sd\nx1,1,0.5", "covariate 'x2'"),
        ("variable,mean,sd\nx1,1,0.5\nx2,0.5,", "no sd for 'x2'"),
        ("variable,mean,sd\nx1,1,0.5\nx2,0.5,-1", "above zero"),
        ("variable,mean,sd\nx1,1,0.5\nx1,2,0.5\nx2,1,1", "second, different mean"),
        ("variable,proportion\nx1,45\nx2,0.5", "between 0 and 1"),
        ("x1,x2\n1,a", "no column 'variable'"),
    ],
)
def test_a_bad_summary(summarized, text, message):
    with pytest.raises(pymim.InputError, match=message):
        summarized(table(text))


def test_overlap_sees_a_target_that_is_odd_only_jointly(fit, index):
    tied = index.assign(x2=index["x1"] + 0.1 * index["x2"])
    result = fit(data=tied, target=tied.assign(x2=tied["x2"].to_numpy()[::-1]), method="bayes")
    assert result.problem.overlap.share_outside == 0
    assert "extrapolation" in codes(result)


def test_the_unadjusted_estimate_is_the_two_by_two_table(fit, index):
    cells = pd.crosstab(index["trt"], index["y"]).to_numpy()
    raw_effect = fit().unadjusted[0]
    assert raw_effect.estimate == pytest.approx(
        math.log(cells[1, 1] * cells[0, 0] / (cells[1, 0] * cells[0, 1]))
    )
    assert raw_effect.std_error == pytest.approx(math.sqrt((1 / cells).sum()))


def test_the_estimand_says_whether_the_target_is_fixed(fit):
    assert "exactly this population" in fit().estimand
    assert "the wider population" in fit(target_uncertainty=True, M=100).estimand


def test_published_outcomes_must_be_for_the_event_and_the_modelled_outcome(summarized, index):
    covariates = "variable,level,arm,count,n,mean,sd\nx1,,Total,,400,1,0.4\n"
    yes, no = "y,1,B,100,200\ny,1,0,140,200\n", "y,0,B,100,200\ny,0,0,60,200\n"
    options = {"formula": "y ~ trt * x1"}
    result = summarized(table(covariates + no + yes), **options)
    assert result.problem.comparison.comparator.estimate == pytest.approx(math.log(60 / 140))
    assert result.to_dict()["data"]["target"]["published_size"] == 400
    with pytest.raises(pymim.InputError, match="the event is '1'"):
        summarized(table(covariates + no), **options)
    logged = summarized(table(covariates + yes), formula="log(y + x2 + 1) ~ trt * x1")
    assert logged.indirect is None
    assert "published-outcome-unused" in codes(logged)


def test_a_count_is_out_of_its_own_n_and_a_levels_n_is_not_the_size(summarized, index):
    data = index.assign(sex=np.resize(["F", "M"], len(index)), ecog=index.index % 3)
    text = "variable,level,count,percent,n\nsex,M,100,,200\necog,0,,20,60\necog,1,,80,240\n"
    result = summarized(table(text), formula="y ~ trt + sex + I(ecog == 1)", data=data)
    assert [row["built"] for row in result.to_dict()["summary_fit"]] == pytest.approx(
        [0.5, 0.5, 0.2, 0.8, 0], abs=1e-3
    )
    assert result.to_dict()["data"]["target"]["published_size"] == 200
    with pytest.raises(pymim.InputError, match="which level of 'ecog'"):
        summarized(
            table("variable,mean,sd\necog,1,0.6"), formula="y ~ trt * I(ecog == 1)", data=data
        )
