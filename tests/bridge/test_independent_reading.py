"""R's witness for what stan_glm cannot fit: it agrees, and it would see a fault."""

from dataclasses import replace

import numpy as np
import pytest

import pymim
from pymim.api import engine
from pymim.api.judging import judge, live_answer
from pymim.api.prepare import read_problem
from pymim.bridge import request
from pymim.bridge.session import call_r
from pymim.bridge.sources import ask_r_to_prepare
from pymim.evidence.studies.cases import glm_case

pytestmark = pytest.mark.r


@pytest.fixture
def rows():
    rng = np.random.default_rng(1)
    index = glm_case(rng, size=120).index
    return index.assign(
        w=np.exp(index["x"] / 2),
        site=rng.choice(["a", "b", "c"], 120),
        other=(index["y"] + rng.normal(size=120) > 0.5).astype(int),
        score=index["y"] + rng.normal(size=120),
        years=rng.uniform(1, 2, 120),
    )


def test_a_continuous_outcome_between_two_binary_ones(rows):
    comparison = pymim.compare(
        "cbind(y, score, other) ~ trt + x", rows, "trt", scale="rd,md,log-rr", seed=1, M=100,
        prior_scaling="qr",
    )  # fmt: skip
    assert comparison.failures == []
    assert "independent fit" in comparison.unchecked[-1]
    python = comparison.python
    flipped = python.posterior.correlation_chains.copy()
    flipped[..., [0, 1], [1, 0]] *= 0.9
    posterior = replace(python.posterior, correlation_chains=flipped)
    wrong = engine.run(python.problem, posterior)
    assert "log posterior" in judge(wrong, live_answer(wrong), "live").failures


def test_the_bootstrap_of_several_outcomes(rows):
    options = {"method": "bootstrap", "resamples": 100, "seed": 1}
    comparison = pymim.compare("cbind(score, y) ~ trt + x", rows, "trt", **options)
    assert comparison.failures == []
    assert "bootstrap on the same resamples" in [check.name for check in comparison.checks]


def test_imputation_of_a_factor_and_a_logged_number_in_separate_arms(rows):
    gapped = rows.assign(
        w=rows["w"].mask(rows.index % 8 == 0),
        site=rows["site"].mask(rows.index % 11 == 0),
        y=rows["y"].mask(rows.index == 3),
    )
    comparison = pymim.compare(
        "y ~ trt + log(w) + site + offset(log(years))", gapped, "trt",
        family="poisson", missing="impute", arm_models="separate", seed=1, M=100,
        prior_scaling="qr",
    )  # fmt: skip
    assert comparison.failures == []
    assert "log posterior" in [check.name for check in comparison.checks]


def test_a_frames_nan_is_not_an_arm(rows):
    gapped = rows.assign(trt=rows["trt"].mask(rows.index % 10 == 0))
    problem = read_problem("y ~ trt + x", gapped, "trt", missing="impute")
    assert ask_r_to_prepare(problem)["index"]["arms"] == ["0", "1"]


@pytest.mark.parametrize("role", ["index", "target"])
def test_r_never_fills_in_a_column(fit, role):
    asked = request.r_request(fit(M=10).problem)
    del asked[role]["columns"]["x2"]
    with pytest.raises(pymim.RError, match="has no column x2"):
        call_r("design", asked)
