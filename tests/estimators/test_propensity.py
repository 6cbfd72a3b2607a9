"""Weighting by the propensity score, and one arm as the target."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import pymim
from pymim.evidence.studies.external_controls import TERMS, TOO_FEW, observational_case
from tests.conftest import codes

STUDY = observational_case(np.random.default_rng(1), "continuous").index
FORMULA = f"y ~ trt * ({TERMS})"
X = sm.add_constant(
    STUDY[["age", "ecog", "weight"]].assign(
        male=1.0 * (STUDY["sex"] == "M"), ldh=np.log(STUDY["ldh"])
    )
).to_numpy()
Y, TREATED = STUDY["y"].to_numpy(), STUDY["trt"].to_numpy()
SCORES = sm.Logit(TREATED, X).fit(disp=0).predict()


def analyse(formula=FORMULA, index=STUDY, **options):
    return pymim.mim(formula, index, "trt", **{"method": "ipw", "seed": 1} | options)


@pytest.mark.parametrize(("arm", "tilt"), [(None, 1), (1, SCORES), (0, 1 - SCORES)])
def test_the_estimates_by_hand(arm, tilt):
    weights = tilt / np.where(TREATED, SCORES, 1 - SCORES)
    in_target, plain, augmented = (arm == TREATED) | (arm is None), [], []
    for own in (TREATED == 0, TREATED == 1):
        fitted = X @ np.linalg.lstsq(X[own], Y[own])[0]
        plain.append(np.average(Y[own], weights=weights[own]))
        augmented.append((fitted @ in_target + (Y - fitted) @ (weights * own)) / in_target.sum())
    for method, means in (("ipw", plain), ("aipw", augmented)):
        found = analyse(method=method, target_arm=arm).means
        assert [row.estimate for row in found] == pytest.approx(means)


def test_three_arms_have_a_multinomial_model():
    arms = TREATED * (1 + (STUDY["age"] + STUDY["weight"] % 30 > 78)).to_numpy()
    scores = sm.MNLogit(arms, X).fit(disp=0).predict()
    weights = scores[:, 2] / scores[np.arange(len(arms)), arms]
    expected = [np.average(Y, weights=weights * (arms == at)) for at in range(3)]
    found = analyse(f"y ~ factor(trt) + {TERMS}", STUDY.assign(trt=arms), target_arm=2).means
    assert [row.estimate for row in found] == pytest.approx(expected)


@pytest.mark.parametrize("arm", [None, 1])
@pytest.mark.parametrize("method", ["ipw", "aipw", "maic", "dr"])
def test_the_sandwich_is_near_the_bootstrap(method, arm):
    options = {"method": method, "target_arm": 0 if arm is None and "ipw" not in method else arm}
    resampled = analyse(variance="bootstrap", resamples=400, **options)
    assert analyse(**options).effect.std_error == pytest.approx(resampled.effect.std_error, rel=0.1)


@pytest.mark.parametrize("method", ["mim", "bayes", "bootstrap", "delta"])
def test_an_arm_as_the_target_is_its_rows_as_one(method):
    ours = analyse(method=method, target_arm=1)
    assert ours.effect == analyse(method=method, target=STUDY[TREATED == 1]).effect
    assert ours.population.effect.std_error > ours.effect.std_error


def test_the_standardized_differences_use_the_target_arms_sd():
    treated, control = (STUDY.loc[trt == TREATED, "age"] for trt in (1, 0))
    age = analyse(method="maic", target_arm=1).record.weights.differences[0]
    assert age.before == pytest.approx((treated.mean() - control.mean()) / treated.std())
    assert age.after == pytest.approx(0, abs=1e-8)


def test_imbalance_is_warned_of_until_the_term_is_added():
    studies = [observational_case(np.random.default_rng(x), "continuous").index for x in range(20)]

    def warned(**options):
        return sum("arms-unbalanced" in codes(analyse(index=x, **options)) for x in studies)

    assert warned(balance=TOO_FEW) >= 17
    assert warned() <= 2  # its level is 1%
    assert warned(method="aipw", balance=TOO_FEW) == 0


def test_extreme_weights_are_warned_of_until_the_narrow_arm_is_the_target():
    study = STUDY[(TREATED == 0) | (STUDY["age"] < 58) | (STUDY.index % 40 == 0)]
    assert "extreme-weights" in codes(analyse(index=study))
    assert "extreme-weights" not in codes(analyse(index=study, target_arm=1))


def test_a_level_in_one_arm_matters_only_if_it_is_in_the_target():
    study = STUDY.assign(region=np.where((TREATED == 0) & (STUDY.index % 5 == 0), "far", "near"))
    options = {"formula": "y ~ trt", "index": study, "balance": f"{TERMS} + region"}
    with pytest.raises(pymim.EstimationError, match=r"no counterpart in arm '1'.*region"):
        analyse(**options)
    near = analyse("y ~ trt", study, balance=TERMS, subset="region == 'near'", target_arm=1)
    whole = analyse(target_arm=1, **options)
    assert whole.estimate == pytest.approx(near.estimate)
    assert whole.effect.std_error == pytest.approx(near.effect.std_error)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": STUDY}, "own patients as the target"),
        ({"target": STUDY, "target_arm": 1, "method": "mim"}, "only one target"),
        ({"target_arm": 2}, "not among the arms"),
        ({"target_subset": "age > 60"}, "target_subset"),
        ({"index": STUDY.assign(y=STUDY["y"].mask(STUDY.index < 3))}, "3 are missing"),
        ({"method": "delta", "variance": "ye", "target_arm": 1}, "whole trial"),
        ({"method": "maic"}, "target_arm"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pymim.InputError, match=message):
        analyse(**options)


@pytest.mark.parametrize("method", ["aipw", "maic"])
def test_it_is_saved_and_rerun(method, tmp_path):
    result = analyse(method=method, target_arm=1)
    result.save(tmp_path)
    assert pymim.rerun(tmp_path).status == "identical"
    assert "Love plot" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert len(result.plot("balance").axes[0].get_yticks()) == 5
    assert pd.Series(result.weights).groupby(TREATED).std()[1] == pytest.approx(0, abs=1e-9)


@pytest.mark.r
@pytest.mark.parametrize(
    "options",
    [
        {"method": "aipw", "cluster": "site"},
        {"method": "dr", "target_arm": 2},
        {"method": "ipw", "target_arm": 1, "variance": "bootstrap", "resamples": 40},
        {"method": "delta", "target_arm": 1},
    ],
)
def test_r_agrees_with_three_arms(options):
    study = STUDY.assign(trt=TREATED * (1 + STUDY.index % 2), site=STUDY.index % 37)
    assert (
        pymim.compare("y ~ factor(trt) * age + ecog", study, "trt", seed=1, **options).failures
        == []
    )


@pytest.mark.parametrize(("own", "is_biased"), [(0, False), (1, True)])
def test_follow_up_that_unbalances_the_person_time_is_warned_of(own, is_biased):
    rng, is_old = np.random.default_rng(1), STUDY["age"] > 64
    years = rng.uniform(0.5, 1.5, len(Y)) * (1 + 2 * is_old * (1 - own * TREATED))
    study = STUDY.assign(y=rng.poisson(years * (1 + 2 * is_old)), years=years)
    found = analyse("y ~ trt + I(age > 64) + offset(log(years))", study, family="poisson")
    assert ("censoring-informative" in codes(found)) == is_biased
    assert (abs(found.estimate) > 3 * found.effect.std_error) == is_biased


def test_the_hazard_ratio_does_not_depend_on_the_number_of_controls():
    study = observational_case(np.random.default_rng(1), "survival").index
    study["months"] += 4 * study["trt"] * (study["months"] > 3)
    more = pd.concat([study, *[study[study["trt"] == 0]] * 9])
    options = {"formula": "Surv(months, status == 1) ~ trt + age", "target_arm": 1, "horizon": 18}
    few, many = (analyse(index=x, method="maic", **options).estimate for x in (study, more))
    assert many == pytest.approx(few)
