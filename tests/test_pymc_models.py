"""Joint outcomes and imputation. Their long-run behaviour is in the dossier's checks."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymim
from pymim.model.families import FAMILIES, Binomial, Gaussian
from pymim.sampling.joint import joint_density
from pymim.sampling.pymc_terms import LOG_DENSITY, outcome_density
from pymim.studies.estimators import draw_outcomes, glm_case

SLOWLY = {"mode": "FAST_COMPILE"}  # evaluates without waiting for a compiler


@pytest.mark.parametrize(
    ("name", "link"), [(f.name, link) for f in FAMILIES.values() for link in f.links]
)
def test_both_samplers_have_one_likelihood(name, link):
    rng, family = np.random.default_rng(1), FAMILIES[name](link)
    y, points = (
        draw_outcomes(rng, name, link, np.zeros(30)).astype(float),
        [(rng.normal(size=30), aux) for aux in (0.7, 3.0)],
    )
    gaps = [
        outcome_density(family, y, pt.constant(eta), pt.constant(np.float64(aux))).eval(**SLOWLY)
        - family.log_likelihood(y, eta, aux)
        for eta, aux in points
    ]
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-6)


@pytest.mark.parametrize("binary", [1, 2, 3])
def test_joint_density_is_the_normal_orthant_probability(binary):
    correlation = np.array(
        [[1, 0.5, -0.3, 0.2], [0.5, 1, 0.4, 0.6], [-0.3, 0.4, 1, 0.3], [0.2, 0.6, 0.3, 1]]
    )[: binary + 1, : binary + 1]
    eta, events = np.array([0.3, -0.8, 1.1])[:binary], np.array([1.0, 0.0, 1.0])[:binary]
    terms = [(Gaussian(), np.array([2.0]), pt.constant(np.array([1.0])), 2.0)]
    terms += [(Binomial(), events[[at]], pt.constant(eta[[at]]), None) for at in range(binary)]
    root = [list(row[: at + 1]) for at, row in enumerate(np.linalg.cholesky(correlation))]
    sign, link = 2 * events - 1, correlation[0, 1:]
    covariance = (correlation[1:, 1:] - np.outer(link, link)) * np.outer(sign, sign)
    chance = stats.multivariate_normal(cov=covariance, seed=1).cdf(
        sign * (special.ndtri(special.expit(eta)) + 0.5 * link)
    )
    expected = np.log(chance * stats.norm.pdf(2, 1, 2) * np.sqrt(2 * np.pi))
    assert joint_density(terms, root).eval(**SLOWLY)[0] == pytest.approx(expected, abs=1e-3)


def test_imputation_fills_a_trial_that_is_its_own_target():
    rng = np.random.default_rng(1)
    index = glm_case(rng, "gaussian", "identity", "md", size=200).index
    index = index.assign(w=np.exp(index["x"]), site=rng.choice(["a", "b", "c"], 200))
    gapped = index.assign(
        w=index["w"].mask(index.index % 8 == 0), site=index["site"].mask(index.index % 11 == 0)
    )
    formula, options = (
        "y ~ trt * log(w) + poly(w, 2) + site",
        {"seed": 1, "M": 200, "synthesis": "fixed"},
    )
    result, complete = (
        pymim.mim(formula, gapped, "trt", missing="impute", **options),
        pymim.mim(formula, index, "trt", **options),
    )
    first, second = result.syntheses[0][:200], result.syntheses[1][:200]
    assert (first["w"] > 0).all()
    assert first["site"].notna().all()
    assert (first["w"] != second["w"]).equals(gapped["w"].isna())
    assert result.estimate == pytest.approx(complete.estimate, abs=complete.std_error)


def test_a_covariate_cannot_be_imputed_inside_a_threshold(fit, index):
    with pytest.raises(pymim.InputError, match=r"inside I\(x1 > 1\)"):
        fit(
            "y ~ trt + I(x1 > 1)",
            index.assign(x1=index["x1"].mask(index.index < 5)),
            missing="impute",
        )


def test_a_targets_gaps_are_imputed_within_its_subgroups(fit, target):
    rows = target[:200].assign(region=np.resize(["east", "west"], 200))
    rows["x1"] = (rows["x1"] + 2 * (rows["region"] == "west") - 1).mask(rows.index % 5 < 2)
    result = fit(target=rows, by="region", missing="impute", M=100)
    means = result.syntheses[0].groupby("region")["x1"].mean()
    assert means["west"] - means["east"] == pytest.approx(2, abs=0.3)
    assert not [notice for notice in result.warnings if notice.code == "convergence"]


def test_poor_mixing_in_the_targets_imputation_is_reported(fit, target, monkeypatch):
    def chains_apart(names, length, thinning, seed):
        rng, sizes = np.random.default_rng(seed), {"missing 0": 5, "slopes 0": 2, "spread 0": 1}
        apart = np.array([0.0, 1.0])[:, None, None]
        draws = {name: rng.normal(apart, 1, (2, length, sizes[name])) for name in names}
        return draws | {LOG_DENSITY: np.zeros((2, length))}, 3

    monkeypatch.setattr("pymim.sampling.nuts.run_nuts", chains_apart)
    rows = target.assign(x1=target["x1"].mask(target.index < 5))
    messages = {n.code: n.message for n in fit(target=rows, missing="impute", M=100).warnings}
    assert "target's covariates: The sampler mixed poorly" in messages["convergence"]
    assert "target's covariates: NUTS diverged in 3" in messages["divergences"]
