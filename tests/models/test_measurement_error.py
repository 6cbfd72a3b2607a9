"""Measurement error. Its long-run behaviour, and its density, are in the dossier's checks."""

import numpy as np
import pandas as pd
import pytest

import pymim
from pymim.evidence.studies.wrong_models import ERROR_SD, noisy_case

FORMULA, ERROR = "y ~ trt * x + z", {"x": ERROR_SD}
OPTIONS = ("measurement_error", "target_measurement_error")


@pytest.fixture
def case():
    return noisy_case(np.random.default_rng(1), size=200)


@pytest.fixture
def noisy(case):
    def run(formula=FORMULA, data=case.index, **options):
        return pymim.mim(formula, data, "trt", **case.options | {"seed": 1} | options)

    return run


def test_the_slope_is_restored_and_a_record_repeats_it(noisy, case, tmp_path):
    plain, result = noisy(M=100), noisy(measurement_error=ERROR, M=100)
    ratio = result.draws["trt:x"].mean() / plain.draws["trt:x"].mean()
    assert ratio == pytest.approx(1 / (1 - ERROR_SD**2 / case.index["x"].var()), rel=0.15)
    assert result.estimation.model.imputed is None  # the target is exact
    result.save(tmp_path / "saved")
    assert "known SD 0.6" in (tmp_path / "saved" / "report.html").read_text()
    assert pymim.rerun(tmp_path / "saved").status == "identical"


def test_a_trial_that_is_its_own_target_has_each_draws_true_values(noisy, case):
    index = case.index.assign(w=np.exp(case.index["x"] / 4))
    options = {"target": None, "target_subset": "z == 0", "synthesis": "fixed", "M": 100}
    result = noisy("y ~ trt * log(w)", index, measurement_error={"w": 0.1}, **options)
    rows = np.flatnonzero(index["z"] == 0)
    latent = result.posterior.imputed.values["w"][:, rows]
    assert (latent > 0).all()
    assert 0.05 < (latent - index["w"].to_numpy()[rows]).std() < 0.12
    np.testing.assert_array_equal(result.syntheses[1]["w"][: len(rows)], latent[1])


def test_stage_two_takes_the_targets_error(case):
    model = pymim.fit_outcome_model(FORMULA, case.index, "trt", family="gaussian", M=100, seed=1)
    target, error = case.options["target"], {"target_measurement_error": {"x": 0.25}}
    latent = pymim.synthesize(model, target, **error).predictor.model.imputed.values["x"]
    assert latent.var(axis=1).mean() == pytest.approx(target["x"].var() - 0.25**2, rel=0.15)
    with pytest.raises(pymim.InputError, match="its own target"):
        pymim.synthesize(model, **error)
    given = pymim.fit_outcome_model(
        FORMULA, case.index, "trt", family="gaussian", draws=model.draws
    )
    with pytest.raises(pymim.InputError, match=r"does not support .*draws"):
        pymim.synthesize(given, target, **error)


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize(
    ("error", "words"),
    [
        *(({"x": sd}, "SD above zero") for sd in (0, -1, "a", np.nan, np.inf, [1, 2], None)),
        ({"x": 5}, "could not vary"),
        ({"z": 0.1}, "continuous"),
        *(({name: 0.1}, "not a covariate") for name in ("age", "trt", "y")),
    ],
)
def test_a_bad_error_is_refused(noisy, option, error, words):
    with pytest.raises(pymim.InputError, match=words):
        noisy(**{option: error})


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize(
    ("options", "words"),
    [
        *(({"method": name}, "needs a posterior") for name in ("bootstrap", "delta", "maic", "dr")),
        ({"variance": "robust"}, "does not support .*robust"),
        ({"formula": "y ~ trt + s(x)"}, r"s\(x\) is not supported"),
        ({"engine": "r"}, "latent covariates"),
        ({"draws": pd.DataFrame({"x": [1, 2]})}, "does not support .*draws"),
        ({"formula": "cbind(y, I(y^2)) ~ trt + x", "family": "gaussian,gaussian"}, "joint"),
        ({"formula": "Surv(exp(y), z) ~ trt + x", "family": "weibull"}, "does not support Surv"),
        ({"formula": "y ~ trt + x + offset(x)"}, "takes it as exact"),
    ],
)
def test_what_is_not_supported_is_refused(noisy, option, options, words):
    with pytest.raises(pymim.InputError, match=words):
        noisy(**{option: {"x": 0.1}}, **options)


def test_counts_of_patients_cannot_have_an_error(noisy, case):
    counts = case.index.assign(yes=2 + case.index["z"], no=3)
    with pytest.raises(pymim.InputError, match="a row for each patient"):
        noisy("cbind(yes, no) ~ trt + x", counts, family="binomial", measurement_error=ERROR)


def test_a_summary_cannot_have_an_error(noisy):
    summary = pd.DataFrame({"covariate": ["x", "z"], "mean": [0.5, 0.4], "sd": [1, None]})
    with pytest.raises(pymim.InputError, match=r"does not support .*summary"):
        noisy(target=None, target_summary=summary, target_measurement_error=ERROR)
