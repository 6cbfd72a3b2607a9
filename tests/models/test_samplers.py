"""The fast sampler knows when it is poor."""

import numpy as np
import pytest
from conftest import codes

from pymim.endpoints.mean.families import MEAN_FAMILIES
from pymim.evidence.studies.cases import analyse_case, glm_case, wide_case
from pymim.models.sampling import hmc, laplace_mh
from pymim.models.sampling.density import laplace_approximation, log_posterior, log_posterior_slope


def test_a_poor_fast_sampler_hands_over_or_warns(fit, monkeypatch):
    monkeypatch.setattr(laplace_mh.Run, "is_usable", False)
    assert "poor-sampler" in codes(fit(sampler="laplace-mh"))
    assert fit().settings["sampler"] == "laplace-hmc"
    monkeypatch.setattr(hmc.Run, "is_usable", False)
    assert "poor-sampler" in codes(fit(sampler="laplace-hmc"))
    handed = fit()
    assert handed.settings["sampler"] == "pymc"
    assert handed.diagnostics["handed_over_from"]["sampler"] == "laplace-mh"


def test_a_bad_proposal_is_detected(fit):
    first_stage = fit(M=10).problem.first_stage
    wrong = laplace_mh.Approximation(np.ones(6), 0.1 * np.eye(6))
    assert not laplace_mh.sample(
        first_stage.regressions[0], wrong, 500, np.random.default_rng(1), (2,)
    ).is_usable


def test_a_wide_model_goes_to_the_hamiltonian_sampler_at_once():
    result = analyse_case(wide_case(np.random.default_rng(1), 1000, 82), method="bayes", seed=1)
    assert result.diagnostics["sampler"] == "laplace-hmc"
    assert result.diagnostics["handed_over_from"]["thinning"] <= 3
    assert "convergence" not in codes(result)


def test_the_hamiltonian_sampler_knows_when_it_is_poor(fit):
    regression = fit(M=10).problem.first_stage.regressions[0]
    far_too_wide = laplace_mh.Approximation(np.zeros(6), 100 * np.eye(6))
    run = hmc.sample(regression, far_too_wide, 15, np.random.default_rng(1))
    assert run.divergences
    assert not run.is_usable


@pytest.mark.parametrize("prior", ["normal(1, 0.1)", "student_t(3, 0, 0.1)", "laplace(0, 0.1)"])
@pytest.mark.parametrize("family", ["binomial", "gaussian", "negative-binomial", "gamma"])
def test_the_slope_is_that_of_the_density(family, prior):
    rng = np.random.default_rng(1)
    result = analyse_case(
        glm_case(rng, family, MEAN_FAMILIES[family].links[0], "md"),
        prior=prior,
        method="bayes",
        M=10,
        seed=1,
    )
    regression = result.problem.first_stage.regressions[0]
    around = laplace_approximation(regression, regression.mode)
    point = rng.normal(size=(1, len(around.mean)))
    centre = around.mean + point @ around.root.T
    above, below = (log_posterior(regression)(centre + h * around.root.T) for h in (0.01, -0.01))
    slope = log_posterior_slope(regression, around)(point)[0]
    assert slope == pytest.approx((above - below) / 0.02, abs=0.02)


def test_a_small_model_may_refit_its_proposal_before_giving_up():
    rng = np.random.default_rng(1)
    case = glm_case(rng, "negative-binomial", "log", "log-rr")
    case.index["y"] = rng.poisson(1e9 * rng.gamma(5, 0.2, len(case.index)))
    assert analyse_case(case, method="bayes", seed=1).diagnostics["sampler"] == "laplace-mh"
