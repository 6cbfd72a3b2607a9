"""The fast likelihoods are the plain ones."""

import numpy as np
import pytest

from pymim.api.prepare import read_problem
from pymim.models.sampling.density import log_posterior


@pytest.mark.parametrize("spread", [0.1, 5])  # the wider points overflow single precision
def test_the_fast_logistic_density_is_the_plain_one(index, spread):
    (regression,) = read_problem("y ~ trt * (x1 + x2)", index, "trt").first_stage.regressions
    points = np.random.default_rng(1).normal(0, spread, (200, 6))
    coefficients = points @ regression.prior_basis.T
    plain = -np.logaddexp(0, (1 - 2 * regression.y) * (points @ regression.whitened.T)).sum(axis=1)
    plain += sum(p.log_density(x) for p, x in zip(regression.priors, coefficients.T, strict=True))
    assert np.ptp(log_posterior(regression)(points) - plain) < (1e-3 if spread < 1 else 1e-2)
