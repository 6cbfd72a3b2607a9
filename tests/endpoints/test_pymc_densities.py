"""PyMC's densities are those of the fast sampler, and of the copula."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymim.endpoints.mean.families import MEAN_FAMILIES, Binomial, Gaussian
from pymim.evidence.studies.cases import draw_outcomes
from pymim.models.sampling.nuts import joint_density

SLOWLY = {"mode": "FAST_COMPILE"}  # evaluates without waiting for a compiler


@pytest.mark.parametrize(
    ("name", "link"),
    [(f.name, link) for f in MEAN_FAMILIES.values() for link in f.links],
)
def test_both_samplers_have_one_likelihood(name, link):
    rng, family = np.random.default_rng(1), MEAN_FAMILIES[name](link)
    y = draw_outcomes(rng, name, link, np.zeros(30)).astype(float)
    points = [(rng.normal(size=30), aux) for aux in (0.7, 3.0)]
    gaps = [
        family.pymc_density(y, pt.constant(eta), [pt.constant(np.float64(aux))]).eval(**SLOWLY)
        - family.log_likelihood(y, eta, np.array([aux]))
        for eta, aux in points
    ]
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-6)


@pytest.mark.parametrize("binary", [1, 2, 3])
def test_joint_density_is_the_normal_orthant_probability(binary):
    correlation = np.array(
        [[1, 0.5, -0.3, 0.2], [0.5, 1, 0.4, 0.6], [-0.3, 0.4, 1, 0.3], [0.2, 0.6, 0.3, 1]]
    )[: binary + 1, : binary + 1]
    eta, events = np.array([0.3, -0.8, 1.1])[:binary], np.array([1.0, 0.0, 1.0])[:binary]
    terms = [(Gaussian(), np.array([2.0]), pt.constant(np.array([1.0])), [2.0])]
    terms += [(Binomial(), events[[at]], pt.constant(eta[[at]]), None) for at in range(binary)]
    root = [list(row[: at + 1]) for at, row in enumerate(np.linalg.cholesky(correlation))]
    sign, link = 2 * events - 1, correlation[0, 1:]
    covariance = (correlation[1:, 1:] - np.outer(link, link)) * np.outer(sign, sign)
    chance = stats.multivariate_normal(cov=covariance, seed=1).cdf(
        sign * (special.ndtri(special.expit(eta)) + 0.5 * link)
    )
    expected = np.log(chance * stats.norm.pdf(2, 1, 2) * np.sqrt(2 * np.pi))
    assert joint_density(terms, root).eval(**SLOWLY)[0] == pytest.approx(expected, abs=1e-3)
