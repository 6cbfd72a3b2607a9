"""Whole analyses in the Python engine."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from conftest import codes
from scipy import special

import pymim
from pymim.sampling import laplace_mh


def test_methods_agree(fit):
    mim, bayes, bootstrap = (fit(method=name) for name in ("mim", "bayes", "bootstrap"))
    for other in (bayes, bootstrap):
        assert mim.estimate == pytest.approx(other.estimate, abs=4 * np.hypot(mim.mcse, other.mcse))
        assert mim.variance == pytest.approx(
            other.variance, abs=4 * np.hypot(mim.effect.variance_mcse, other.effect.variance_mcse)
        )


def test_document_has_the_fixed_fields(fit):
    result = fit()
    document = json.loads(result.to_json())
    assert {
        "schema",
        "effects",
        "means",
        "settings",
        "diagnostics",
        "warnings",
        "provenance",
    } <= set(document)
    fields = {
        "contrast",
        "scale",
        "estimate",
        "std_error",
        "conf_low",
        "conf_high",
        "df",
        "mcse",
        "plug_in",
    }
    assert fields <= set(document["effects"][0]) == set(result.tidy())
    assert (document["settings"]["synthesis"], document["settings"]["sampler"]) == (
        "fixed",
        "laplace-mh",
    )
    assert document["effects"][0]["ratio"] == pytest.approx(np.exp(result.estimate))
    assert document["diagnostics"]["ess_bulk"] >= 800


def test_arm_means_give_the_effect(fit):
    result = fit()
    control, treated = (special.logit(mean.estimate) for mean in result.means)
    assert treated - control == pytest.approx(result.estimate)
    assert all(mean.conf_low < mean.estimate < mean.conf_high for mean in result.means)


def test_a_drawn_seed_and_resolved_settings_repeat_the_result(fit, index, target):
    first = fit(seed=None, target=target[:50])
    settings = first.settings
    assert settings["synthesis"] == "resampled"
    assert pymim.mim(index=index, target=target[:50], **settings).tidy().equals(first.tidy())


def test_inputs_are_not_changed(fit, index, target):
    index.loc[3, "x1"] = np.nan
    before = index.copy(), target.copy()
    with pytest.warns(pymim.PymimWarning, match="1 of 1000 rows"):
        fit()
    assert index.equals(before[0])
    assert target.equals(before[1])


def test_rows_without_an_outcome_stay_in_the_target(fit, index):
    gapped = index.assign(y=index["y"].mask(index["x1"] > 1.3))
    own, explicit = fit(data=gapped, target=None), fit(data=gapped.dropna(), target=index)
    assert own.estimate == explicit.estimate
    assert own.to_dict()["data"]["index"]["missing_outcome"] == (index["x1"] > 1.3).sum()
    with pytest.raises(pymim.InputError, match="'y' is missing"):
        fit(data=gapped, missing="error")


def test_forced_fixed_synthesis_fails_clearly_when_its_variance_is_negative(fit, index):
    linear = index.assign(y=8 * index["x1"] + np.random.default_rng(1).normal(size=len(index)))
    with pytest.raises(pymim.NegativeVarianceError, match="resampled"):
        fit(data=linear, target=None, synthesis="fixed")
    assert "--synthesis fixed" in fit(data=linear, target=None).diagnostics["synthesis_reason"]


@pytest.mark.parametrize("count", [2, 5, 30])
def test_few_syntheses_give_a_number_and_a_warning(fit, count):
    result = fit(M=count)
    assert np.isfinite(result.tidy()[["estimate", "conf_low", "conf_high"]]).all(axis=None)
    assert "monte-carlo-error" in codes(result)


def test_a_poor_fast_sampler_hands_over_or_warns(fit, monkeypatch):
    monkeypatch.setattr(laplace_mh.Run, "is_usable", False)
    assert "poor-sampler" in codes(fit(sampler="laplace-mh"))
    handed = fit()
    assert handed.settings["sampler"] == "pymc"
    assert handed.diagnostics["handed_over_from"]["sampler"] == "laplace-mh"


def test_a_bad_proposal_is_detected(fit):
    first_stage = fit(M=10).problem.first_stage
    wrong = laplace_mh.Approximation(np.ones(6), 0.1 * np.eye(6))
    assert not laplace_mh.sample(
        first_stage.regressions[0], wrong, 500, np.random.default_rng(1), (2,)
    ).is_usable


def test_failed_resamples_are_counted(fit, index):
    sparse = index.assign(
        site=np.where(index.index.isin(index.groupby("y").head(1).index), "rare", "usual")
    )
    result = fit("y ~ trt + site", sparse, target=None, method="bootstrap")
    assert result.diagnostics["failed_resamples"] == pytest.approx(1000 * np.exp(-2), abs=45)
    assert {"failed-resamples", "separated-resamples"} <= set(codes(result))


def test_priors_are_scaled_as_stated_and_shrink(fit, index):
    result = fit(
        prior_interactions=pymim.normal(0, 0.01),
        prior_coefficients={"x1": "cauchy(1, 2, autoscale = TRUE)"},
    )
    priors = result.prior_summary().set_index("name")
    assert priors.loc[["trt:x1", "trt:x2"], "scale"].tolist() == [0.01, 0.01]
    assert priors.loc["x1", "scale"] == pytest.approx(2 / index["x1"].std())
    assert priors.loc["trt", "scale"] == pytest.approx(2.5 / index["trt"].std())
    assert result.draws["trt:x1"].std() == pytest.approx(0.01, rel=0.1)


def test_the_papers_wrappers(fit, index, target):
    ours = fit(synthesis="fixed")
    assert pymim.paper.mim_wrapper([index, target], 1000, 2, 2000, 4000, seed=1) == (
        ours.estimate,
        ours.variance,
        ours.conf_low,
        ours.conf_high,
    )
    assert (
        pymim.paper.gcomp_ml_wrapper([index, target], 50, seed=1)[1]
        == fit(method="bootstrap", resamples=50).variance
    )
    with pytest.raises(pymim.InputError, match="iters"):
        pymim.paper.mim_wrapper([index, target], 1000, 2, 2000, 2100)


def test_the_fast_path_loads_nothing_heavy():
    code = (
        "import sys, pymim; pymim.mim('y ~ trt + x1', pymim.example_data()[0], 'trt').summary();"
        "print([m for m in ('pymc', 'rpy2', 'statsmodels', 'matplotlib') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_every_public_name_exists():
    assert all(getattr(pymim, name) is not None for name in pymim.__all__)


def test_several_effects_are_not_passed_off_as_one(fit, target):
    result = fit(target=target.assign(g=pd.cut(target["x1"], [-9, 1.3, 9])), by="g")
    assert result.joint_test.df == 2
    with pytest.raises(pymim.InputError, match="2 effects"):
        _ = result.estimate
