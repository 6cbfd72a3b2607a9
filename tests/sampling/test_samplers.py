"""The fast sampler knows when it is poor."""

import numpy as np
from conftest import codes

from pymim.sampling import laplace_mh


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
