"""Users' own posterior draws."""

import numpy as np
import pandas as pd
import pytest

import pymim


def test_given_draws_are_matched_by_name(fit):
    ours = fit()
    shuffled = ours.draws.iloc[:, ::-1].rename(
        columns={"trt:x1": "x1:trt", "(Intercept)": "Intercept"}
    )
    assert fit(draws=shuffled.assign(lp__=0)).estimate == ours.estimate
    assert fit(draws=ours.to_arviz()).estimate == ours.estimate
    with pytest.raises(pymim.InputError, match="x3"):
        fit(draws=shuffled.assign(x3=0))
    with pytest.warns(pymim.PymimWarning, match="far from"):
        fit(draws=-shuffled)


def test_draws_from_a_users_own_pymc_model(fit, index):
    import pymc as pm

    design = pd.DataFrame({"(Intercept)": 1, "trt": index["trt"], "x1": index["x1"]})
    with pm.Model(coords={"term": list(design)}):
        beta = pm.Normal("beta", 0, 5, dims="term")
        pm.Bernoulli("y", logit_p=pm.math.dot(design.to_numpy(), beta), observed=index["y"])
        trace = pm.sample(
            300,
            tune=200,
            chains=2,
            cores=1,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
    theirs, ours = fit("y ~ trt + x1", draws=trace), fit("y ~ trt + x1")
    assert theirs.estimate == pytest.approx(ours.estimate, abs=4 * np.hypot(theirs.mcse, ours.mcse))
