"""A new endpoint needs this one file, and no change to pymim.

The toy is a graded outcome (0, 1 or 2) with a proportional-odds model. Each arm is summarized by
its three proportions, and the effect is the probability of a better grade less that of a worse one.
"""

import json
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
from scipy import special
from statsmodels.miscmodels.ordinal_model import OrderedModel

import pymim
from pymim.endpoints.averaged import AveragedEndpoint
from pymim.endpoints.registry import ENDPOINTS
from pymim.estimands.measures import LOGIT, Measure, Scale, Summary
from pymim.models.baseline import BaselineFamily
from pymim.models.regression import Outcome
from pymim.reading.expressions.evaluation import Evaluator
from pymim.reading.expressions.syntax import deparse

GRADES = range(3)
NET_BENEFIT = Scale("net-benefit", "net benefit", of_proportions=True)
SIGNS = np.sign(np.subtract.outer(GRADES, GRADES))  # by the treated and the control patient's grade


class ProportionalOdds(BaselineFamily):
    name = "graded"
    links = ("logit",)
    aux_names = ("log_gap",)  # between the two cut points, of which the first is zero

    def probabilities(self, eta, aux):
        above_0, above_1 = special.expit(eta), special.expit(eta - np.exp(aux[..., :1]))
        return [1 - above_0, above_0 - above_1, above_1]

    def log_likelihood(self, y, eta, aux):
        return np.log(np.choose(y, self.probabilities(eta, aux)))

    def draw(self, rng, mu, aux):
        latent = mu + rng.logistic(size=mu.shape)
        return 1 * (latent > 0) + (latent > np.exp(aux[..., :1]))


class NetBenefit(Measure):
    def contrast(self, control, treated):
        return (treated @ SIGNS * control).sum(axis=-1)

    def gradient(self, control, treated):
        return treated @ SIGNS, control @ SIGNS.T


@dataclass(frozen=True, eq=False, kw_only=True)
class Graded(AveragedEndpoint):
    families = {"graded": ProportionalOdds}  # noqa: RUF012

    @classmethod
    def read(cls, formula, columns, table, spec, notices):
        (response,) = formula.responses
        y = Evaluator(columns, {}).numbers(response).astype(int)
        outcome = Outcome(deparse(response), y, ProportionalOdds())
        return cls(outcomes=(outcome,)).with_scales(spec.scale)

    @classmethod
    def scales_for(cls, family, has_offset=False):
        return [NET_BENEFIT]

    @cached_property
    def summaries(self):
        name = self.outcomes[0].name
        return tuple(Summary(name, f"share in grade {x}", np.eye(3)[x], LOGIT) for x in GRADES)

    @cached_property
    def measures(self):
        return (NetBenefit(NET_BENEFIT, self.outcomes[0]),)

    def observed_values(self, y):
        return [1.0 * (y == grade) for grade in GRADES]

    def expected_values(self, family, mu, aux):
        return family.probabilities(mu, aux)

    def covariance(self, family, values, aux, i, j):
        return values[i] * ((i == j) - values[j])


@pytest.fixture(autouse=True)
def registered():
    ENDPOINTS.append(Graded)
    yield
    ENDPOINTS.remove(Graded)


@pytest.fixture
def study():
    rng = np.random.default_rng(1)
    trial = pd.DataFrame({"age": rng.normal(64, 9, 600), "trt": rng.binomial(1, 2 / 3, 600)})
    latent = 0.3 - 0.05 * (trial["age"] - 64) + 0.8 * trial["trt"] + rng.logistic(size=600)
    target = pd.DataFrame({"age": rng.normal(70, 6, 400)})
    return trial.assign(grade=np.digitize(latent, [0, 1.5])), target


def analyse(study, **options):
    return pymim.mim(
        "grade ~ trt + age", study[0], "trt", study[1], family="graded", seed=1, **options
    )


def standardized_by_statsmodels(trial, target):
    model = OrderedModel(trial["grade"], trial[["trt", "age"]], distr="logit")
    fit = model.fit(method="bfgs", gtol=1e-9, disp=False)
    control, treated = (
        fit.predict(target.assign(trt=arm)[["trt", "age"]]).mean().to_numpy() for arm in (0, 1)
    )
    better, worse = (
        np.tril(np.outer(a, b), -1).sum() for a, b in [(treated, control), (control, treated)]
    )
    return [*control, *treated], better - worse


@pytest.mark.parametrize("method", ["mim", "bayes", "bootstrap"])
def test_it_is_standardized_as_statsmodels_does(study, method):
    shares, effect = standardized_by_statsmodels(*study)
    result, delta = analyse(study, method=method), analyse(study, method="delta")
    assert delta.estimate == pytest.approx(effect, rel=1e-5)
    assert [mean.estimate for mean in delta.means] == pytest.approx(shares, rel=1e-5)
    assert result.estimate == pytest.approx(effect, abs=0.2 * result.std_error)
    assert result.std_error == pytest.approx(delta.std_error, rel=0.1)
    for mean, share in zip(result.means, shares, strict=True):
        assert mean.estimate == pytest.approx(share, abs=0.2 * mean.std_error)


def test_it_can_be_weighted(study):
    result, trial = analyse(study, method="maic"), study[0]
    shares = pd.crosstab(trial["trt"], trial["grade"], result.weights, aggfunc="sum", normalize=0)
    assert [mean.estimate for mean in result.means] == pytest.approx(shares.to_numpy().ravel())


def test_it_has_json_a_report_and_a_saved_folder(study, tmp_path):
    result = analyse(study)
    document = json.loads(result.to_json())
    assert document["effects"][0]["scale"] == "net-benefit"
    assert [row["measure"] for row in document["means"]] == [
        f"share in grade {x}" for x in GRADES
    ] * 2
    assert set(result.syntheses[0]["grade"]) == set(GRADES)
    result.save(tmp_path)
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    for words in ("net benefit", "Share in grade 2", f"{result.estimate:.3f}"):
        assert words in report
        assert words in result.summary()
    assert pymim.load(tmp_path).summary() == result.summary()
    assert pymim.rerun(tmp_path).status == "identical"


def test_it_has_a_row_in_a_plan(study, tmp_path):
    for name, table in zip(("trial", "target"), study, strict=True):
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "plan.toml").write_text(
        """
        [[analysis]]
        name = "Grade"
        index = "trial.csv"
        target = "target.csv"
        formula = "grade ~ trt + age"
        treatment = "trt"
        family = "graded"
        seed = 1
        """
    )
    results = pymim.run(tmp_path / "plan.toml", out=tmp_path / "out", jobs=1)
    assert results.tidy()["estimate"][0] == pytest.approx(analyse(study).estimate)
    assert "net benefit" in results.summary().lower()


def test_what_it_does_not_define_is_refused_by_name(study, tmp_path):
    with pytest.raises(pymim.InputError, match="R has no counterpart of the graded family"):
        analyse(study).export("script", tmp_path / "analysis.R")
    with pytest.raises(pymim.InputError, match="`horizon` is for a Surv"):
        analyse(study, horizon=2)
