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
    assert 'synthesis="fixed"' in fit(data=linear, target=None).diagnostics["synthesis_reason"]


@pytest.mark.parametrize("count", [2, 5, 30])
def test_few_syntheses_give_a_number_and_a_warning(fit, count):
    result = fit(M=count)
    assert np.isfinite(result.tidy()[["estimate", "conf_low", "conf_high"]]).all(axis=None)
    assert "monte-carlo-error" in codes(result)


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
        "print([m for m in ('pymc', 'rpy2', 'statsmodels', 'matplotlib', 'formulaic',"
        " 'scipy.optimize', 'scipy.stats', 'scipy.fft', 'pymim.published.tables.summary')"
        " if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_every_public_name_exists():
    assert all(getattr(pymim, name) is not None for name in pymim.__all__)


def test_several_effects_are_not_passed_off_as_one(fit, target):
    result = fit(target=target.assign(g=pd.cut(target["x1"], [-9, 1.3, 9])), by="g")
    assert result.joint_test.df == 2
    with pytest.raises(pymim.InputError, match="2 effects"):
        _ = result.estimate


def test_a_subset_of_its_own_target_is_in_the_estimand(fit):
    assert "patients with x1 > 1." in fit(target=None, subset="x1 > 1", method="delta").estimand
    assert "x1 > 1" not in fit(subset="x1 > 1", method="delta").estimand
