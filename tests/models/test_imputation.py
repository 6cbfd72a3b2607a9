"""Imputation. Its long-run behaviour is in the dossier's checks."""

import numpy as np
import pytest

import pymim
from pymim.evidence.studies.cases import glm_case
from pymim.models.sampling.pymc_terms import LOG_DENSITY


def test_imputation_fills_a_trial_that_is_its_own_target():
    rng = np.random.default_rng(1)
    index = glm_case(rng, "gaussian", "identity", "md", size=200).index
    index = index.assign(w=np.exp(index["x"]), site=rng.choice(["a", "b", "c"], 200))
    gapped = index.assign(
        w=index["w"].mask(index.index % 8 == 0), site=index["site"].mask(index.index % 11 == 0)
    )
    formula = "y ~ trt * log(w) + poly(w, 2) + site"
    options = {"seed": 1, "M": 200, "synthesis": "fixed"}
    result = pymim.mim(formula, gapped, "trt", missing="impute", **options)
    complete = pymim.mim(formula, index, "trt", **options)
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

    monkeypatch.setattr("pymim.models.sampling.nuts.run_nuts", chains_apart)
    rows = target.assign(x1=target["x1"].mask(target.index < 5))
    messages = {n.code: n.message for n in fit(target=rows, missing="impute", M=100).warnings}
    assert "target's covariates: The sampler mixed poorly" in messages["convergence"]
    assert "target's covariates: The sampler diverged in 3" in messages["divergences"]


def test_a_missing_treatment_is_imputed(index):
    trial = index[::5].assign(trt=lambda rows: rows["trt"].mask(rows.index % 150 == 0))
    result = pymim.mim("y ~ trt + x1", trial, "trt", missing="impute", M=200, seed=1)
    assert result.to_dict()["data"]["index"]["imputed"] == {"trt": 7}
    assert [arm["n"] for arm in result.to_dict()["arms"]] == [97, 96]
