"""Model averaging, a first stage of the user's own, sweeps and E-values."""

import numpy as np
import pandas as pd
import pytest
from conftest import codes
from scipy import special

import pymim
from pymim.estimators.model_averaging import stacking_weights

FRESH = np.random.default_rng(1)


@pytest.mark.parametrize("method", ["mim", "bayes"])
def test_the_average_is_the_weighted_mean_of_the_models(fit, method):
    result = fit("y ~ trt + x1 + x2", alternative="y ~ trt * x1 + x2", method=method)
    models = result.models
    assert models["weight"].to_numpy() == pytest.approx(
        special.softmax(models["log_marginal_likelihood"])
    )
    assert result.estimate == pytest.approx(
        models["weight"] @ models["estimate"], abs=3 * result.mcse
    )
    assert "models-disagree" not in codes(result)


def test_models_that_fit_alike_and_extrapolate_apart():
    rng = np.random.default_rng(1)
    x, trt = rng.uniform(-1, 1, 400), np.arange(400) % 2
    index = pd.DataFrame({"x": x, "w": x + rng.normal(0, 0.01, 400), "trt": trt})
    index["y"] = rng.normal(trt * x, 1)
    target = pd.DataFrame({"x": [1.0] * 50, "w": -1.0})
    result = pymim.mim("y ~ trt * x", index, "trt", target, alternative="y ~ trt * w", seed=1)
    assert "models-disagree" in codes(result)
    assert result.std_error > 3 * result.models["std_error"].max()


def test_stacking_finds_a_mixtures_shares():
    explains = np.arange(100) < 30
    assert stacking_weights(
        np.log(np.column_stack([explains, ~explains]) + 1e-12)
    ) == pytest.approx([0.3, 0.7])


def test_survival_families_are_averaged_and_rerun(survival, tmp_path):
    result = survival(
        method="mim", M=100, alternative=["weibull", "lognormal: Surv(time, event) ~ trt + x"]
    )
    assert list(result.models["family"]) == ["piecewise", "weibull", "lognormal"]
    result.save(tmp_path)
    assert pymim.rerun(tmp_path).status == "identical"


def test_models_of_other_rows_are_refused(fit, index):
    with pytest.raises(pymim.InputError, match="other complete rows"):
        fit(
            "y ~ trt + x1",
            index.assign(x2=index["x2"].mask(index.index < 5)),
            alternative="y ~ trt + x2",
        )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"alternative": "y ~ trt", "method": "delta"}, "not support"),
        ({"alternative": "y ~ trt", "variance": "robust"}, "not support"),
        ({"alternative": "y ~ (x2 + x1) * trt"}, "the same"),
        ({"alternative": "weibull"}, "whole formula"),
        ({"model_weights": "stacking"}, "needs an"),
        ({"unmeasured": {"x2": 1}}, "this one has it"),
        ({"unmeasured": {"x3": 1}}, "is not one"),
        ({"unmeasured": {"x2": "high"}}, "takes numbers"),
        ({"null": 0.1, "scale": "rd,log-or"}, "one scale"),
    ],
)
def test_refusals(fit, options, words):
    with pytest.raises(pymim.InputError, match=words):
        fit(**options)


def test_the_tipping_point_is_where_the_interval_meets_the_null(fit, target):
    def swept(*means):
        return fit(target=target[["x1"]], unmeasured={"x2": means}, method="delta")

    result = swept(0.6, 0.3, 0.2, 0.1, 0.0)
    (point,) = result.to_dict()["tipping_points"]
    assert swept(point["value"]).conf_high == pytest.approx(0, abs=0.01)
    assert result.sensitivity["estimate"][0] == result.estimate
    assert len(result.plot("sensitivity").axes[0].lines) == 3
    assert "2,000 rows" in result.estimand


def test_the_bias_that_overturns_an_effect(fit):
    result = fit(method="delta", scale="log-rr", null=0)
    row, ratio = result.robustness.iloc[0], np.exp(-result.estimate)
    assert row["e_value"] == pytest.approx(ratio + np.sqrt(ratio * (ratio - 1)))
    shifted = fit(method="delta", scale="log-rr", null=row["bias_to_overturn"]).robustness.iloc[0]
    assert (shifted["p_value"], shifted["e_value_interval"]) == pytest.approx((0.05, 1), abs=1e-6)


@pytest.fixture
def own(index, target):
    study = {"formula": "y ~ trt + x1", "index": index, "treatment": "trt"}
    return lambda model: pymim.pool(
        pymim.analyze(pymim.synthesize(model, target, study=study, seed=1))
    )


def test_an_own_model_with_our_draws_gives_our_answer(own, fit):
    ours = fit("y ~ trt + x1", method="bayes")
    draws = ours.draws.to_numpy()
    theirs = own(
        lambda rows, arm: special.expit(
            draws[:, :2] @ [[1], [arm]] + draws[:, 2:] * rows["x1"].to_numpy()
        )
    )
    assert theirs.estimate == pytest.approx(ours.estimate, abs=3 * theirs.mcse)
    assert theirs.variance == pytest.approx(ours.variance, abs=3 * theirs.effect.variance_mcse)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda rows, arm: np.full((len(rows), 50), 0.5), "shape"),
        (lambda rows, arm: np.full((50, len(rows)), -0.5), "linear predictors"),
        (
            lambda rows, arm: FRESH.random((50, len(rows))),
            "same posterior draws",
        ),
    ],
)
def test_an_own_models_slips(own, model, words):
    with pytest.raises(pymim.InputError, match=words):
        own(model)


@pytest.mark.parametrize("mean", [1, 2, 40])
def test_an_unmeasured_count_stays_a_count(mean):
    rng = np.random.default_rng(1)
    index = pd.DataFrame(
        {"x": rng.normal(size=3000), "k": rng.poisson(mean, 3000), "trt": np.arange(3000) % 2}
    )
    index["y"] = rng.normal(3 * index["trt"] * (index["k"] >= mean))
    given = {
        "formula": f"y ~ x + trt * I(k >= {mean})",
        "index": index,
        "treatment": "trt",
        "method": "delta",
    }
    swept = pymim.mim(target=index[["x"]], unmeasured={"k": index["k"].mean()}, **given)
    assert swept.estimate == pytest.approx(pymim.mim(target=index, **given).estimate, abs=0.03)
    assert "assuming that the mean of k is" in swept.estimand


def test_a_weight_that_rests_on_an_unreliable_loo_is_doubted(index):
    rows = index[::10].assign(score=lambda own: own["x1"] + np.sin(own.index))

    def warned(trial):
        given = {"alternative": "score ~ trt", "model_weights": "stacking", "M": 200, "seed": 1}
        result = pymim.mim("score ~ trt + x1", trial, "trt", **given)
        return "model-weights" in [warning.code for warning in result.warnings]

    assert not warned(rows)
    assert warned(rows.assign(score=rows["score"].mask(rows.index == 0, 40)))
