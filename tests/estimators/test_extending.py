"""A new family and a new estimator each need one class, and no change elsewhere."""

import json

import numpy as np
import pytest
from scipy import special, stats

import pymim
from pymim.api import engine
from pymim.endpoints.mean.families import MEAN_FAMILIES
from pymim.estimands.arms import ArmDraws
from pymim.estimands.effects import summarize_draws
from pymim.estimators.base import Estimation, Estimator
from pymim.estimators.registry import ESTIMATORS
from pymim.models.fitted import RegressionModel
from pymim.models.glm import GlmFamily
from pymim.stages.internals.tiles import Predictor


class Student(GlmFamily):
    """Two parameters of its own: a spread, and the degrees of freedom beyond 2."""

    name = "student"
    support = "finite numbers"
    links = ("identity",)
    aux_names = ("spread", "extra_df")
    is_signed = aux_moves_coefficients = True

    def supports(self, y):
        return np.isfinite(y)

    def mean(self, eta):
        return eta

    def start(self, y):
        return y

    def log_likelihood(self, y, eta, aux):
        spread, df = aux[..., :1], 2 + aux[..., 1:]
        tails = -(df + 1) / 2 * np.log1p(((y - eta) / spread) ** 2 / df)
        return tails - special.betaln(df / 2, 0.5) - np.log(spread * np.sqrt(df))

    def derivatives(self, y, eta, aux):
        spread, df = aux[..., :1], 2 + aux[..., 1:]
        weight = (df + 1) / (df * spread**2 + (y - eta) ** 2)
        return weight * (y - eta), weight

    def variance(self, mu, aux):
        return np.broadcast_to(aux[..., :1] ** 2 * (1 + 2 / aux[..., 1:]), mu.shape)

    def draw(self, rng, mu, aux):
        return mu + aux[..., :1] * rng.standard_t(2 + aux[..., 1:], mu.shape)


class Simulated(Estimator):
    name = "simulated"
    title = "G-computation with simulated coefficients"
    options = ("resamples",)
    draws_option = "resamples"

    def check(self, problem):
        if len(problem.first_stage.regressions) > 1:
            raise pymim.InputError("It takes one regression.")

    def estimate(self, problem, posterior):
        (regression,), spec = problem.first_stage.regressions, problem.spec
        fit = regression.finite_maximum
        whitened = np.random.default_rng(spec.seed).multivariate_normal(
            fit.whitened, np.linalg.inv(fit.information), spec.resamples
        )
        draws = np.hstack([whitened @ regression.basis.T, np.tile(fit.aux, (len(whitened), 1))])
        predictor = Predictor(RegressionModel(problem.first_stage, draws), problem)
        arms = ArmDraws.of(problem.estimand, problem.trial.endpoint.standardize(predictor))
        effects = summarize_draws(problem.estimand, arms.effect_draws, spec.conf_level, "linear")
        return Estimation(problem=problem, effects=effects, arms=arms)

    def describe(self, settings, words):
        return [f"Coefficients were simulated {settings.resamples} times."]


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setitem(MEAN_FAMILIES, Student.name, Student)
    monkeypatch.setitem(ESTIMATORS, Simulated.name, Simulated())


@pytest.fixture
def heavy_tailed(index):
    noise = stats.t.rvs(4, scale=0.5, size=len(index), random_state=1)
    return index.assign(y=index["x1"] - index["trt"] + noise)


@pytest.mark.usefixtures("registered")
@pytest.mark.parametrize(
    ("method", "words"), [("mim", "outcomes were synthesized"), ("simulated", "1000 times")]
)
def test_a_toy_family_and_estimator_get_a_fit_json_summary_and_report(
    fit, heavy_tailed, tmp_path, method, words
):
    result = fit("y ~ trt + x1", heavy_tailed, family="student", method=method)
    assert result.estimate == pytest.approx(-1, abs=3 * result.std_error)
    assert json.loads(result.to_json())["settings"]["family"] == "student"
    assert "(student, identity link)" in result.summary()
    result.save(tmp_path)
    assert words in (tmp_path / "report.html").read_text()
    assert pymim.rerun(tmp_path).status == "identical"
    with pytest.raises(pymim.InputError, match="R has no counterpart of the student family"):
        result.export("script", tmp_path / "analysis.R")


@pytest.mark.usefixtures("registered")
def test_a_familys_own_parameters_can_be_several(fit, heavy_tailed):
    draws = fit("y ~ trt + x1", heavy_tailed, family="student").draws[["spread", "extra_df"]]
    assert (abs(draws.mean() - [0.5, 2]) < 3 * draws.std()).all()


def test_what_is_not_registered_is_an_error(fit):
    for name, value in {"family": "student", "method": "simulated", "scale": "nnt"}.items():
        with pytest.raises(pymim.InputError, match=f"There is no {name} '{value}'"):
            fit(**{name: value})
    with pytest.raises(pymim.InputError, match="There is no method"):
        engine.run(fit(M=10).problem.with_settings(method="simulated"))
