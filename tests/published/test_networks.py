"""Several studies: their model, their target, and what is refused."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special

import pymim
from pymim.api.prepare import read_problem
from pymim.endpoints.survival.families import Weibull
from pymim.endpoints.survival.network_likelihood import condensed
from pymim.estimators.network import network_of, sample_network
from pymim.evidence.studies.networks import network_case, waning_case
from tests.conftest import codes


def case_of(endpoint="binary", **options):
    return network_case(np.random.default_rng(1), endpoint, **options)


BINARY = case_of()
PUBLISHED = BINARY.options["network"]


def analyse(case=BINARY, formula=None, index=None, **options):
    index = case.index if index is None else index
    options = case.options | {"seed": 1, "M": 400, "method": "bayes"} | options
    return pymim.mim(formula or case.formula, index, "arm", **options)


def network(case):
    problem = read_problem(case.formula, case.index, "arm", seed=1, **case.options)
    return problem, network_of(problem)


def test_without_covariates_it_is_an_ordinary_meta_analysis():
    ours = BINARY.index.groupby(["study", "arm"])["y"].agg(n="size", events="sum").reset_index()
    arms = pd.concat([ours, PUBLISHED]).assign(others=lambda x: x["n"] - x["events"])
    formula = "events + others ~ study + C(arm, Treatment('P'))"
    fit = smf.glm(formula, arms, family=sm.families.Binomial()).fit()
    found = analyse(formula="y ~ arm", shared_modifiers=None, M=4000).effects
    assert [x.estimate for x in found] == pytest.approx(fit.params[-4:], abs=0.02)
    assert [x.std_error for x in found] == pytest.approx(fit.bse[-4:], rel=0.05)


@pytest.mark.parametrize("endpoint", ["binary", "continuous", "count", "survival"])
def test_the_slopes_are_those_of_the_density(endpoint):
    fit = network(case_of(endpoint))[1].fit
    spreads = np.sqrt(np.diag(fit.covariance))
    point, steps = fit.mode + spreads / 2, np.diag(spreads / 20)
    rises = fit.model.density(point + steps) - fit.model.density(point - steps)
    assert 10 * rises == pytest.approx(fit.model.slope(point) * spreads, abs=0.02)


def test_the_sampler_agrees_with_importance_sampling():
    problem, own = network(BINARY)
    rng, fit = np.random.default_rng(2), own.fit
    normals = rng.standard_normal((20_000, len(fit.mode)))
    points = fit.mode + 1.1 * normals @ np.linalg.cholesky(fit.covariance).T
    weights = special.softmax(fit.model.density(points) + (normals**2).sum(axis=1) / 2)
    mean = weights @ points
    spread = np.sqrt(weights @ (points - mean) ** 2)
    draws = own.points_at(sample_network(problem.with_settings(syntheses=4000)).draws)
    assert np.abs((draws.mean(axis=0) - mean) / spread).max() < 0.08
    assert draws.std(axis=0) == pytest.approx(spread, rel=0.06)


def test_condensed_patients_have_the_same_likelihood():
    y = case_of("survival").index[["time", "event"]].to_numpy()
    family, (few, counts) = Weibull().adapted_to(y, None), condensed(y, Weibull())
    eta, aux = np.array([[-3.0]]), np.array([[0.3]])
    assert len(few) < 60
    whole = family.log_likelihood(y, eta, aux).sum()
    assert family.log_likelihood(few, eta, aux) @ counts == pytest.approx(whole, abs=1e-4)


@pytest.mark.parametrize("method", ["mim", "bayes"])
def test_the_league_has_every_pair_and_is_consistent(method):
    result = analyse(method=method)
    league = result.league.set_index("contrast")["estimate"]
    assert len(league) == 10
    assert league["A vs C"] == pytest.approx(league["A vs P"] - league["C vs P"])
    assert [row.arm for row in result.means] == list("PABCD")
    for effect, truth in zip(result.effects, BINARY.truths, strict=True):
        assert abs(effect.estimate - truth) < 3 * effect.std_error


def test_our_own_trials_keep_their_randomization():
    """Pooling would confound the arm with the study, whose risks and allocations differ."""
    rng, study = np.random.default_rng(1), np.repeat([1, 2], 1500)
    arm = np.where(rng.random(3000) < 0.8 - 0.6 * (study == 2), "A", "P")
    rows = pd.DataFrame({"id": study, "arm": arm, "y": rng.normal(5 * study + (arm == "A"))})
    found = pymim.mim("y ~ arm", rows, "arm", study_id="id", reference="P", seed=1, method="bayes")
    assert found.estimate == pytest.approx(1, abs=0.15)
    assert found.means[0].estimate == pytest.approx(7.5, abs=0.1)


def test_one_published_study_gives_the_target_its_baseline():
    theirs = PUBLISHED[PUBLISHED["study"] == "Gamma"].assign(events=[40, 45])
    given = {"comparator_arms": theirs[["arm", "n", "events"]], "network": None, "target": None}
    given |= {"target_summary": theirs.drop(columns=["study", "events"]), "target_study": None}
    found = analyse(shared_modifiers=None, **given)
    assert [x.contrast for x in found.indirect.effects] == ["A vs C", "B vs C"]
    assert [found.means[at].estimate for at in (0, 3)] == pytest.approx([0.2, 0.15], abs=0.01)


def test_disagreement_is_warned_of_until_the_study_is_left_out():
    case = case_of(disagreement=2)
    assert "heterogeneity" in codes(analyse(case))
    rest = case.options["network"].query("study != 'Gamma'")
    assert "heterogeneity" not in codes(analyse(case, network=rest))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"network": PUBLISHED.replace({"arm": {"P": "Sham"}})[4:], "target_study": "Alpha"},
         r"disconnected.*'Sham', 'D'"),
        ({"shared_modifiers": "A,C"}, "Nothing identifies the interactions of 'D'"),
        ({"shared_modifiers": ["A,C", "C,D"]}, "'C' is in two groups"),
        ({"target_study": None}, "Which study's baseline"),
        ({"network": pd.concat([PUBLISHED, PUBLISHED[:1]])}, "a second row for the arm 'P'"),
        ({"network": PUBLISHED.replace({"study": {"Gamma": "alpha"}})}, "would count twice"),
        ({"network": PUBLISHED.drop(columns="male_prop")}, "'Gamma'.*covariate 'male'"),
        ({"method": "delta"}, "mim.*or bayes"),
        ({"cluster": "study"}, "cluster"),
        ({"engine": "r"}, "engine"),
        ({"formula": "y ~ arm + study"}, "its own intercept"),
        ({"network": None, "study_id": None, "target_study": None}, "shared_modifiers` needs"),
    ],
)  # fmt: skip
def test_refusals(options, message):
    with pytest.raises(pymim.InputError, match=message):
        analyse(**options)


def test_a_folder_is_saved_loaded_and_rerun(tmp_path):
    result = analyse(case_of("survival"), M=100, family="weibull", times="0:120:12")
    result.save(tmp_path, export=("curve-draws.csv", "indirect-draws.csv", "population.csv"))
    assert pymim.load(tmp_path).summary() == result.summary()
    assert pymim.rerun(tmp_path / "record.json").status == "identical"
    record = json.loads((tmp_path / "record.json").read_text())
    assert [row["arm"] for row in record["medians"]] == list("PABCD")
    assert len(pd.read_csv(tmp_path / "league.csv")) == 10
    assert pd.read_csv(tmp_path / "indirect-draws.csv").shape == (100, 11)
    report = (tmp_path / "report.html").read_text()
    for words in ("League table", "fixed across studies", "the same for A and C", "The network."):
        assert words in report


@pytest.mark.r
def test_r_reads_the_files_and_finds_a_misreading(tmp_path, monkeypatch):
    BINARY.index.to_csv(ours := tmp_path / "ours.csv", index=False)
    PUBLISHED.to_csv(theirs := tmp_path / "theirs.csv", index=False)
    options = BINARY.options | {"network": theirs, "target": None, "seed": 1, "M": 200}
    assert pymim.compare(BINARY.formula, ours, "arm", **options).failures == []
    monkeypatch.setattr("pymim.endpoints.mean.network.arm_mean", lambda *_: (0.5, 0.001))
    assert "log posterior" in pymim.compare(BINARY.formula, ours, "arm", **options).failures


@pytest.mark.parametrize("endpoint", ["continuous", "survival"])
def test_an_outcome_in_other_units_is_warned_of(endpoint):
    case = case_of(endpoint)
    assert "anchor-mismatch" not in codes(analyse(case))
    changed = {"y": case.index.get("y", 0) + 30, "time": case.index.get("time", 0) / 6}
    assert "anchor-mismatch" in codes(analyse(case, index=case.index.assign(**changed)))


def test_a_study_that_is_split_by_its_label_is_warned_of():
    split = PUBLISHED.assign(study=["Gamma", "Gamma 2", *PUBLISHED["study"][2:]])
    assert "single-arm-study" in codes(analyse(network=split))
    assert "single-arm-study" not in codes(analyse())


def test_published_events_are_checked_against_the_patients():
    case = case_of("survival")
    counts = case.options["comparator_data"].groupby(["study", "arm"], sort=False)["event"].sum()
    table = case.options["network"].assign(events=counts.to_numpy())
    assert "published-count" not in codes(analyse(case, network=table))
    reversed_flag = table.assign(events=table["n"] - table["events"])
    assert "published-count" in codes(analyse(case, network=reversed_flag))


def test_a_waning_effect_is_warned_of_but_not_the_drift_of_a_marginal_ratio():
    assert "hazards-not-proportional" in codes(analyse(waning_case(np.random.default_rng(1))))
    assert "hazards-not-proportional" not in codes(analyse(case_of("survival", copies=4)))
