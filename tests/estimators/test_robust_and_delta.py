"""The delta method, the robust variance, and what stands beside an effect."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from conftest import codes, run_r

import pymim
from pymim.evidence.studies.cases import analyse_case, glm_case
from pymim.evidence.studies.wrong_models import heterogeneous, overdispersed, randomized_sites


@pytest.fixture
def sites():
    return randomized_sites(np.random.default_rng(1))


def test_a_linear_model_gives_the_analysis_of_covariance(sites):
    theirs, ours = smf.ols("y ~ trt + x", sites.index).fit(), analyse_case(sites, method="delta")
    assert [ours.conf_low, ours.conf_high] == pytest.approx(theirs.conf_int().loc["trt"])
    assert ours.p_value == pytest.approx(theirs.pvalues["trt"], rel=1e-6, abs=0)
    robust = analyse_case(sites, method="delta", variance="robust")
    assert robust.std_error == pytest.approx(theirs.HC2_se["trt"])


def test_the_model_based_variance_is_statsmodels_marginal_effect(fit, index):
    theirs = (
        smf.glm("y ~ trt + x1", index, family=sm.families.Binomial()).fit().get_margeff(dummy=True)
    )
    ours = fit("y ~ trt + x1", target=None, method="delta", scale="rd")
    assert (ours.estimate, ours.std_error) == pytest.approx(
        (theirs.margeff[0], theirs.margeff_se[0]), rel=1e-5
    )
    assert ours.estimate == ours.effect.plug_in == ours.means[1].estimate - ours.means[0].estimate


def test_the_delta_method_says_that_it_has_no_monte_carlo_error(fit, tmp_path):
    result = fit(method="delta")
    assert result.tidy().equals(fit(method="delta", seed=2).tidy())
    assert result.mcse == 0
    assert "no random numbers" in result.summary()
    assert "MC error" not in result.summary()
    result.save(tmp_path)
    assert "no random numbers are used" in (tmp_path / "report.html").read_text()
    assert pymim.rerun(tmp_path).status == "identical"


@pytest.mark.parametrize("method", ["mim", "bayes", "bootstrap"])
def test_every_method_has_the_clusters_variance_and_df(sites, method):
    delta = analyse_case(sites, method="delta", cluster="unit")
    other = analyse_case(sites, method=method, cluster="unit", seed=1)
    assert delta.df == 18
    assert other.df == pytest.approx(18, abs=0.5)
    assert other.std_error == pytest.approx(delta.std_error, rel=0.1)
    assert other.conf_high - other.conf_low == pytest.approx(
        delta.conf_high - delta.conf_low, rel=0.1
    )
    assert other.unadjusted[0].std_error > 1.1 * analyse_case(sites, M=50).unadjusted[0].std_error


def test_the_stages_keep_the_clusters(sites):
    model = pymim.fit_outcome_model(sites.formula, sites.index, "trt", cluster="unit", seed=1)
    pooled = pymim.pool(pymim.analyze(pymim.synthesize(model)))
    assert pooled.tidy().equals(analyse_case(sites, cluster="unit", seed=1).tidy())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"variance": "ye"}, 'requires method="delta"'),
        ({"strata": "unit", "method": "maic"}, "strata"),
        ({"cluster": "unit", "variance": "model"}, 'requires variance="robust"'),
        ({"cluster": "unit", "variance": "ye", "method": "delta"}, "requires"),
        ({"cluster": "trt"}, "only one value"),
        ({"cluster": "gaps"}, "missing in row 1 "),
        ({"cluster": "unit", "target_uncertainty": True}, "supported only for"),
        ({"strata": "unit", "method": "delta"}, "has no patient in arm"),
        ({"variance": "ye", "method": "delta", "target_subset": "x > 0"}, "whole trial"),
        ({"method": "delta", "prior": "normal(0, 1)"}, "uses no priors"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(sites, options, words):
    sites.index["gaps"] = sites.index["unit"].mask(sites.index.index == 0)
    with pytest.raises(pymim.InputError, match=words):
        analyse_case(sites, **options)


def test_yes_variance_needs_unbiased_predictions_and_every_outcome(fit, index):
    options = {"target": None, "method": "delta", "variance": "ye"}
    with pytest.raises(pymim.InputError, match="sum to zero"):
        fit(link="cloglog", **options)
    with pytest.raises(pymim.InputError, match="every patient's outcome"):
        fit(data=index.assign(y=index["y"].mask(index.index < 5)), **options)


def test_the_populations_interval_is_that_of_an_uncertain_target():
    case = heterogeneous(np.random.default_rng(1))
    fixed, uncertain = (
        analyse_case(case, seed=1, M=4000, target_uncertainty=x) for x in (False, True)
    )
    assert fixed.population.std_error == pytest.approx(uncertain.std_error, rel=0.05)
    assert fixed.population.std_error > 1.3 * fixed.std_error
    assert uncertain.population is None


@pytest.mark.parametrize("method", ["mim", "bayes", "bootstrap", "delta"])
def test_p_agrees_with_the_interval(fit, index, method):
    data = index[::9]
    for level in (0.8, 0.9, 0.95, 0.99):
        result = fit("y ~ trt + x1", data, method=method, conf_level=level)
        assert (result.p_value < 1 - level) == (result.conf_high < 0 or result.conf_low > 0)


def test_subgroups_get_an_overall_row_and_a_test_of_interaction():
    case = glm_case(np.random.default_rng(1), "gaussian", "identity", "md", size=300, modifier=0)
    arguments = (case.index, "trt", case.options["target"])
    crossed = pymim.mim("y ~ trt * z + x", *arguments, by="z", seed=1)
    whole = pymim.mim("y ~ trt * z + x", *arguments, seed=1)
    assert crossed.overall.estimate == pytest.approx(whole.estimate, abs=4 * whole.mcse)
    assert crossed.joint_test.p_value < 0.001 < 0.05 < crossed.interaction_test.p_value
    assert "which is not a test of interaction" in " ".join(crossed.summary().split())
    additive = pymim.mim("y ~ trt + z + x", *arguments, by="z", seed=1)
    assert additive.interaction_test is None
    assert "no test of interaction" in additive.summary()


@pytest.mark.r
def test_the_epilepsy_trial(tmp_path):
    run_r(
        'write.csv(aggregate(y ~ subject + trt + lbase + lage, MASS::epil, sum), "e.csv")', tmp_path
    )
    arguments = ("y ~ trt + lbase + lage", tmp_path / "e.csv", "trt")
    default = pymim.mim(*arguments, family="poisson", seed=1)
    robust = pymim.mim(*arguments, family="poisson", seed=1, variance="robust")
    bootstrap = pymim.gcomp(*arguments, family="poisson", seed=1)
    assert "variance-misfit" in codes(default)
    assert robust.std_error == pytest.approx(bootstrap.std_error, rel=0.2)
    assert robust.std_error > 3 * default.std_error


@pytest.mark.r
@pytest.mark.parametrize("family", ["negative-binomial", "poisson"])
def test_the_exported_script_repeats_the_delta_method(tmp_path, family):
    case = overdispersed(np.random.default_rng(1), family=family, method="delta")
    result = analyse_case(case, variance="robust", target_uncertainty=True)
    result.export("script", tmp_path / "analysis.R")
    printed = run_r('source("analysis.R"); cat("", result$effects$variance)', tmp_path)
    assert float(printed.split()[-1]) == pytest.approx(result.variance, rel=1e-5)
