"""Penalized smooths: the basis, the sampler against quadrature, and what is refused."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import pymim
from pymim.api.analysis import analyse_quietly
from pymim.api.prepare import read_first_stage
from pymim.errors import InputError
from pymim.evidence.studies.cases import analyse_case, glm_case
from pymim.evidence.studies.wrong_models import curve_left_out
from pymim.models.design import penalized_columns
from pymim.models.sampling.diagnostics import standard_errors
from pymim.models.sampling.posterior import sample_posterior
from pymim.options import Inputs
from pymim.reading.expressions.thin_plate import learn_thin_plate
from pymim.specification import specify

BY_ARM = "y ~ trt + s(x, by = trt)"
CASE = replace(curve_left_out(np.random.default_rng(1)), formula=BY_ARM)


def test_the_basis_is_centred_replayed_and_straight_beyond_the_data():
    x = np.random.default_rng(1).normal(50, 10, 500)
    spline = learn_thin_plate("s(x)", x, 10, None)
    values = spline(x).values
    assert values.shape == (500, 9)
    np.testing.assert_allclose(values.mean(axis=0), 0, atol=1e-9)
    np.testing.assert_allclose(spline(x[:3]).values, values[:3], atol=1e-9)
    beyond = spline(np.array([100.0, 110, 120])).values
    np.testing.assert_allclose(np.diff(beyond, 2, axis=0), 0, atol=1e-8)


def test_the_penalty_is_the_integrated_squared_curvature():
    x, grid = np.random.default_rng(1).random(100), np.linspace(0, 1, 4001)
    curvature = np.diff(learn_thin_plate("s(x)", x, 6, None)(grid).values[:, 1:], 2, axis=0)
    penalty = curvature.T @ curvature
    np.testing.assert_allclose(penalty / penalty[0, 0], np.eye(4), atol=1e-3)


def test_the_sampler_agrees_with_quadrature_over_tau_and_sigma():
    spec = specify("y ~ trt + s(x, k = 6)", "trt", M=20_000, seed=1)
    first_stage = read_first_stage(Inputs(CASE.index[::10]), spec)
    posterior, (model,) = sample_posterior(first_stage), first_stage.regressions
    design, y, columns = model.design, model.y, penalized_columns(model.encoding)
    scales = np.array([prior.scale for prior in model.priors])
    locations = np.array([prior.location for prior in model.priors])
    centring, tau_mean = model.prior_basis @ model.whitening, scales[columns[0]]
    heights, moments = [], []
    for tau, sigma in itertools.product(np.geomspace(1e-4, 20, 90), np.geomspace(0.5, 2.5, 50)):
        scales[columns] = tau
        rows = np.vstack([design / sigma, centring / scales[:, None]])
        values = np.append(y / sigma, locations / scales)
        covariance = np.linalg.inv(rows.T @ rows)
        mean = covariance @ rows.T @ values
        height = (np.linalg.slogdet(covariance)[1] - np.sum((values - rows @ mean) ** 2)) / 2
        height -= len(y) * np.log(sigma) + np.log(scales).sum()
        heights.append(
            height + np.log(tau * sigma) - tau / tau_mean - sigma / model.aux_priors[0].scale
        )
        moments.append([*mean, sigma, *(mean**2 + np.diag(covariance)), sigma**2, tau])
    *exact, tau = special.softmax(heights) @ np.array(moments)
    draws = np.hstack([posterior.draws, posterior.draws**2])
    assert (np.abs(draws.mean(axis=0) - exact) < 4 * standard_errors(draws)).all()
    assert posterior.details["smooths"][0]["tau"] == pytest.approx(tau, rel=0.03)


def test_a_curve_is_found_saved_and_rerun(tmp_path):
    result = analyse_case(CASE, M=200, seed=1)
    assert abs(result.effect.estimate - CASE.truths[0]) < 3 * result.effect.std_error
    straight, curved = (smooth["effective_df"] for smooth in result.diagnostics["smooths"])
    assert 1 < straight < curved < 9
    assert not result.warnings
    result.save(tmp_path / "saved")
    assert "thin plate" in (tmp_path / "saved" / "report.html").read_text(encoding="utf-8")
    assert pymim.rerun(tmp_path / "saved").status == "identical"
    with pytest.raises(InputError, match="penalized smooth"):
        result.export("script", tmp_path / "analysis.R")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ trt + z + s(x, by = trt)", {}),
        ("y ~ trt + z + s(x, k = 5)", {"arm_models": "separate", "method": "bayes"}),
        ("y ~ trt + factor(z) + s(x, by = factor(z), k = 5)", {"target": None}),
    ],
)
def test_a_correct_logistic_model_has_no_warnings(formula, options):
    case = replace(glm_case(np.random.default_rng(1)), formula=formula)
    assert not analyse_case(case, M=200, seed=1, **options).warnings


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ trt * s(x)", {}, "interaction"),
        ("y ~ trt + I(s(x))", {}, "term of its own"),
        ("y ~ trt + s(x, trt)", {}, "one covariate"),
        ("y ~ trt + s(x, bs = 'cr')", {}, "default basis"),
        ("y ~ trt + s(x, k = 2)", {}, "whole number"),
        ("y ~ x + s(trt)", {}, "distinct values"),
        ("y ~ s(x, by = trt)", {}, "Add trt"),
        ("y ~ trt + x + s(x, by = x)", {}, "varying coefficient"),
        ("Surv(exp(y)) ~ trt + s(x)", {}, "not supported with Surv"),
        (BY_ARM, {"arm_models": "separate"}, "its own curve"),
        (BY_ARM, {"method": "delta"}, "not supported with.*delta"),
        (BY_ARM, {"method": "bootstrap"}, "not supported with.*bootstrap"),
        (BY_ARM, {"method": "maic"}, "not supported with.*maic"),
        (BY_ARM, {"variance": "robust"}, "not supported with.*robust"),
        (BY_ARM, {"missing": "impute"}, "not supported with.*impute"),
        (BY_ARM, {"sampler": "pymc"}, "not supported with.*pymc"),
        (BY_ARM, {"engine": "r"}, "not supported with.*engine"),
        (BY_ARM, {"alternative": "y ~ trt"}, "not supported with.*alternative"),
        (BY_ARM, {"measurement_error": {"x": 0.1}}, "not supported with.*measurement"),
        (BY_ARM, {"draws": CASE.index}, "given draws"),
        (BY_ARM, {"prior_coefficients": {"s(x, by = trt)0.1": "normal(0, 1)"}}, "penalty"),
    ],
)
def test_what_is_not_supported_is_refused(formula, options, words):
    with pytest.raises(InputError, match=words):
        analyse_quietly(formula, CASE.index, "trt", **CASE.options | options)
