"""Priors are scaled as stated."""

import pytest

import pymim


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
