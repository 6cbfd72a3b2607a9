"""Priors are scaled as stated."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from conftest import codes

import pymim
from pymim.evidence.studies.cases import analyse_case, glm_case, in_other_units, laboratory_case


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


def modified(mean=140, sd=3, **options):
    case = laboratory_case(np.random.default_rng(3), mean, sd)
    return analyse_case(case, **{"method": "bayes", "seed": 1} | options)


def test_auto_takes_qr_only_where_columns_are_collinear_and_says_which(fit, tmp_path):
    paper, sodium = fit(), modified()
    assert [x.settings["prior_scaling"] for x in (paper, sodium)] == ["rstanarm", "qr"]
    assert "the defaults, with rstanarm's scaling" in paper.summary()
    assert "the defaults, with QR scaling" in sodium.summary()
    assert set(sodium.prior_summary()["distribution"][1:]) == {"normal-qr"}
    sodium.save(tmp_path)
    assert "with QR = TRUE" in (tmp_path / "report.html").read_text()
    assert pymim.rerun(tmp_path).status == "identical"
    assert fit(method="delta").settings["prior_scaling"] is None


def test_auto_does_not_read_the_outcome():
    case = laboratory_case(np.random.default_rng(1), 4.3, 1)
    for y in (case.index["y"], case.index["y"][::-1].to_numpy(), case.index["x"] > 4):
        other = replace(case, index=case.index.assign(y=y))
        assert analyse_case(other, M=10, method="bayes").settings["prior_scaling"] == "qr"


def test_the_qr_prior_is_spherical_in_the_centred_linear_predictor():
    (regression,) = modified(M=10).problem.first_stage.regressions
    whitened = np.random.default_rng(1).normal(size=4)
    eta, values = regression.whitened @ whitened, regression.prior_basis @ whitened
    assert (values[0], values[1:] @ values[1:]) == pytest.approx((eta.mean(), eta.var(ddof=1)))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"prior_interactions": "normal(0, 0.1)"},
        {"arm_models": "separate"},
        {"sampler": "laplace-hmc"},
        {"variance": "robust"},
    ],
    ids=str,
)
def test_under_qr_the_origin_changes_nothing(options):
    near, far = (modified(mean, prior_scaling="qr", **options) for mean in (0, 140))
    assert far.estimate == pytest.approx(near.estimate, abs=3 * near.mcse)


def test_a_smooth_and_model_weights_do_not_depend_on_the_origin():
    case = glm_case(np.random.default_rng(1), size=300, target_size=50, method="bayes", seed=1)
    pair = (case, in_other_units(case))
    near, far = (analyse_case(x, alternative="y ~ trt + x + z").models["weight"] for x in pair)
    assert far.tolist() == pytest.approx(near.tolist(), abs=0.01)
    for each in pair:
        each.index["w"], each.options["target"]["w"] = np.sin(each.index.index), 0.0
    near, far = (analyse_case(replace(x, formula="y ~ trt * x + s(w, k = 5)")) for x in pair)
    assert far.settings["prior_scaling"] == "qr"
    assert far.estimate == pytest.approx(near.estimate, abs=4 * near.mcse)


def test_a_users_prior_stays_on_its_own_coefficient():
    result = modified(prior_interactions="normal(0.1, 0.001)")
    assert result.settings["prior_scaling"] == "qr"
    assert result.draws["trt:x"].mean() == pytest.approx(0.1, abs=2e-4)
    assert result.draws["trt:x"].std() == pytest.approx(0.001, rel=0.1)
    assert modified(prior="normal(0, 50)").settings["prior_scaling"] == "rstanarm"


def test_scalings_that_would_do_nothing_are_refused_or_warned_of(fit):
    with pytest.raises(pymim.InputError, match="replaces them all"):
        fit(prior="normal(0, 1)", prior_scaling="qr")
    with pytest.raises(pymim.InputError, match="cannot go with priors"):
        fit(draws=fit(M=50).draws, prior_scaling="qr")
    assert codes(fit(method="delta", prior_scaling="qr")) == ["unused-option"]


def test_the_warning_measures_the_shift_and_its_advice_removes_it():
    shrunk, right = modified(prior_scaling="rstanarm"), modified(prior_scaling="qr")
    (warning,) = (x for x in shrunk.warnings if x.code == "prior-conflict")
    assert "lower the effect" in warning.message
    assert 'prior_scaling="qr"' in warning.message
    shift = (right.estimate - shrunk.estimate) / shrunk.std_error
    assert shrunk.checks[-1].figure == pytest.approx(shift, rel=0.15)
    assert "prior-conflict" not in codes(right)
    assert right.estimate == pytest.approx(modified(method="delta").estimate, abs=3 * right.mcse)


def test_a_qr_prior_that_matters_is_warned_of_too():
    case = glm_case(np.random.default_rng(1), "gamma", "log", "md", size=40, target_size=50)
    large = case.index["y"] * 10.0 ** (10 + case.index["trt"])  # far from the intercept's prior
    costs = replace(case, index=case.index.assign(y=large), formula="y ~ trt")
    options = {"method": "bayes", "prior_scaling": "qr", "seed": 1}
    assert analyse_case(costs, **options).checks[-1].status == "doubt"
    widened = analyse_case(costs, prior_intercept="normal(24, 10)", **options)
    assert "prior-conflict" not in codes(widened)


@pytest.mark.parametrize(
    "given",
    [
        {"prior": "student_t(3, 0, 2.5, autoscale = TRUE)"},
        {"prior_interactions": "normal(0, 2.5, autoscale = TRUE)"},
        {"prior_coefficients": {"trt": "normal(0, 2.5)"}},
    ],
    ids=str,
)
def test_a_given_prior_that_depends_on_the_origin_is_warned_of(given):
    case = laboratory_case(np.random.default_rng(3), 140, 3, method="bayes", seed=1, **given)
    (warning,) = (x for x in analyse_case(case).warnings if x.code == "prior-conflict")
    assert "scale(age, scale = FALSE)" in warning.message
    centred = analyse_case(replace(case, formula="y ~ trt * scale(x, scale = FALSE)"))
    assert "prior-conflict" not in codes(centred)
    assert centred.estimate == pytest.approx(modified().estimate, abs=0.15 * centred.std_error)


def test_a_sceptical_prior_on_an_interaction_is_taken_as_intended():
    assert "prior-conflict" not in codes(modified(prior_interactions="normal(0, 0.01)"))


def test_a_model_that_its_prior_has_made_the_lighter_is_checked():
    case = laboratory_case(np.random.default_rng(3), 1400, 3, formula="y ~ trt + x", seed=1)
    result = analyse_case(case, alternative="y ~ trt * x", prior_scaling="rstanarm")
    assert result.models["weight"].idxmax() == 0
    assert any(x.message.startswith("In model 2: The default priors") for x in result.warnings)


def test_the_papers_function_keeps_rstanarms_scaling(fit, index, target):
    index, target = (rows.assign(x1=rows["x1"] + 50) for rows in (index, target))
    same = fit("y ~ trt * x1 + trt * x2", index, target=target, M=1000, synthesis="fixed",
               prior_scaling="rstanarm")  # fmt: skip
    assert pymim.paper.mim_wrapper([index, target], seed=1)[0] == same.estimate


def test_a_record_from_before_qr_scaling_reruns_with_the_priors_that_it_had():
    rerun = pymim.rerun(Path(__file__).parent.parent / "stored" / "record-1-sodium")
    assert rerun.passed
    assert rerun.result.settings["prior_scaling"] == "rstanarm"
    assert "prior-conflict" in codes(rerun.result)


@pytest.mark.r
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ trt * x", {}),
        ("y ~ 0 + factor(trt) * x", {"prior_coefficients": {"x": "student_t(4, 0, 1)"}}),
        ("y ~ trt + x", {"arm_models": "separate", "prior_scaling": "qr"}),
    ],
)
def test_rstanarm_fits_the_same_qr_priors(formula, options):
    case = laboratory_case(np.random.default_rng(3), 140, 3, size=150)
    given = case.options | options | {"method": "bayes", "M": 200, "seed": 1}
    comparison = pymim.compare(formula, case.index, "trt", **given)
    assert comparison.failures == []
    assert comparison.r.settings["prior_scaling"] == "qr"
    assert comparison.r.diagnostics["sampler"] == "rstanarm"
