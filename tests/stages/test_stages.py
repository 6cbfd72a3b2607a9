"""The four public stages, and users' own draws and second stages."""

import numpy as np
import pandas as pd
import pytest

import pymim

FORMULA = "y ~ trt * (x1 + x2)"


def test_the_stages_give_what_mim_gives(fit, index, target):
    model = pymim.fit_outcome_model(FORMULA, index, "trt", seed=1, pooling="simulation")
    pooled = pymim.pool(pymim.analyze(pymim.synthesize(model, target)))
    assert pooled.tidy().equals(fit(pooling="simulation").tidy())


def test_a_synthesis_is_the_papers_table_1(fit, target):
    dataset = fit(M=100).syntheses[-1]
    assert list(dataset) == ["x1", "x2", "trt", "y"]
    assert dataset["trt"].tolist() == [1] * 2000 + [0] * 2000
    assert dataset["x1"].tolist() == 2 * target["x1"].tolist()


@pytest.mark.parametrize("family", ["binomial", "gaussian", "poisson"])
@pytest.mark.parametrize(
    "options",
    [
        {"synthesis": "fixed"},
        {"synthesis_size": 1500},
        {"target_weights": "x2", "target_uncertainty": True},
    ],
)
def test_data_sets_are_those_that_were_analysed(fit, family, options):
    result = fit(family=family, scale="md", M=70, **options)
    for m in (0, 63, 69):
        control, treated = result.syntheses[m].groupby("trt")["y"].mean()
        assert treated - control == pytest.approx(result.estimation.analyses.estimates[m, 0])


def test_resampled_rows_keep_the_link_between_covariates_and_outcome(index, target):
    model = pymim.fit_outcome_model(FORMULA, index, "trt", seed=1, M=2)
    dataset = pymim.synthesize(model, target, synthesis_size=100_000)[0]
    refit = pymim.fit_outcome_model(FORMULA, dataset, "trt", seed=1).draws
    assert (abs(refit.mean() - model.draws.iloc[0]) < 4 * refit.std()).all()


def test_your_own_second_stage(index, target):
    def risk_difference(dataset):
        arms = dataset.groupby("trt")["y"]
        return arms.mean().diff().iloc[1], (arms.var(ddof=0) / arms.size()).sum()

    syntheses = pymim.synthesize(
        pymim.fit_outcome_model(FORMULA, index, "trt", seed=1, M=80), target
    )
    own = pymim.pool(pymim.analyze(syntheses, risk_difference))
    built_in = pymim.pool(pymim.analyze(syntheses, scale="rd"))
    assert (own.estimate, own.conf_low) == pytest.approx((built_in.estimate, built_in.conf_low))


@pytest.mark.parametrize(
    "arrays",
    [([1, np.nan], [1, 1]), ([1, 2], [1, -1]), ([1, 2, 3], [1, 1]), ([1], [1]), ([1, 2], None)],
)
def test_pool_refuses_unusable_numbers(arrays):
    with pytest.raises(pymim.InputError):
        pymim.pool(*arrays)


def test_unknown_covariances_are_not_taken_as_zero():
    estimates = np.random.default_rng(1).normal(size=(200, 2))
    assert pymim.pool(estimates, np.full((200, 2), 0.1)).covariance is None


def test_your_own_effects_are_pooled_by_name(fit):
    def in_any_order(dataset):
        means = pd.Series({"low": 0, "high": 10}) + dataset["y"].mean()
        return means.sample(frac=1, random_state=dataset["y"].sum()), np.zeros(2)

    pooled = pymim.pool(pymim.analyze(fit(M=40).syntheses, in_any_order))
    estimates = pooled.tidy().set_index("contrast")["estimate"]
    assert estimates["high"] - estimates["low"] == pytest.approx(10)
