"""A baseline for each arm, knots on a plateau, horizons, and tied times."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from conftest import codes, run_r

import pymim
from pymim import limits
from pymim.endpoints.survival.families import SURVIVAL_FAMILIES
from pymim.evidence.studies.cases import analyse_case
from pymim.evidence.studies.comparisons import comparison_case
from pymim.evidence.studies.pitfalls import PITFALLS
from pymim.evidence.studies.survival_scenarios import STRONG
from pymim.models.cox import fit_cox

FORMULA = "Surv(time, event) ~ trt + x + z"


@pytest.mark.parametrize(
    ("options", "chosen"),
    [
        ({"scale": "rmst"}, "baselines"),
        ({"scale": "log-hr,survival"}, "baselines"),
        ({}, "shared"),
        ({"scale": "rmst", "family": "piecewise"}, "shared"),
        ({"scale": "rmst", "arm_models": "shared"}, "shared"),
        ({"scale": "rmst", "method": "maic"}, "shared"),
    ],
)
def test_the_default(survival, options, chosen):
    assert survival(**options).settings["arm_models"] == chosen


@pytest.mark.parametrize("family", sorted(set(SURVIVAL_FAMILIES) - {"exponential"}))
def test_without_covariates_it_is_a_model_for_each_arm(survival, family):
    options = {"family": family, "scale": "log-hr,rmst,survival"}
    own, apart = (
        survival("Surv(time, event) ~ trt", arm_models=x, **options).tidy()
        for x in ("baselines", "separate")
    )
    for figure in ("estimate", "std_error"):
        assert list(own[figure]) == pytest.approx(list(apart[figure]), rel=1e-4)


def test_the_treatments_coefficient_is_an_average_log_hazard_ratio(survival):
    late = replace(STRONG, n=3000, process="constant", delay=0.5).generate(1)[0]
    options = {"data": late, "method": "bayes", "scale": "rmst"}
    own, shared = (survival(arm_models=x, **options) for x in ("auto", "shared"))
    assert own.draws["trt"].mean() == pytest.approx(shared.draws["trt"].mean(), abs=0.05)
    assert shared.draws["trt"].mean() < -0.15  # where the first piece has no effect at all
    assert "hazards-not-proportional" not in codes(own)


@pytest.mark.parametrize("sampler", ["laplace-hmc", "pymc"])
def test_the_other_samplers(survival, sampler):
    options = {"method": "bayes", "scale": "rmst", "knots": "0.5,1"}
    usual, other = survival(**options), survival(sampler=sampler, **options)
    assert other.estimate == pytest.approx(usual.estimate, abs=4 * np.hypot(usual.mcse, other.mcse))
    assert other.std_error == pytest.approx(usual.std_error, rel=0.12)


def test_a_knot_is_left_out_of_an_arm_with_no_later_event(survival, timed):
    data = timed[0].assign(event=lambda d: d["event"].mask((d["trt"] == 1) & (d["time"] > 1.5), 0))
    baselines = survival(data=data, scale="rmst", knots="1,2").to_dict()["baselines"]
    assert [(x["name"], x["knots"]) for x in baselines] == [("trt=0", [1, 2]), ("trt=1", [1])]


def test_an_arm_without_events_still_has_a_posterior(survival, timed):
    data = timed[0].assign(event=lambda d: d["event"] * (1 - d["trt"]))
    result = survival(data=data, scale="rmst", method="bayes", horizon=2)
    assert result.means[1].estimate == pytest.approx(2, abs=0.1)
    assert "separation" in codes(result)


def test_draws_from_the_earlier_default_are_still_taken(survival, timed):
    cured = timed[0].assign(time=lambda d: d["time"].where(d["event"] == 1, 30))
    options = {"data": cured, "scale": "rmst", "method": "bayes", "M": 200}
    for earlier in ({}, {"arm_models": "shared", "knot_placement": "quantiles"}):
        first = survival(**options, **earlier)
        assert survival(draws=first.draws, **options).estimate == pytest.approx(first.estimate)


def test_stages_fitted_for_a_hazard_ratio_warn_on_other_scales(timed, recwarn):
    def assumed(**options):
        recwarn.clear()
        model = pymim.fit_outcome_model(FORMULA, timed[0], "trt", M=100, seed=1, **options)
        pymim.synthesize(model, scale="rmst")
        return any("fitted for a hazard ratio" in str(x.message) for x in recwarn)

    assert [assumed(), assumed(scale="rmst"), assumed(arm_models="shared")] == [True, False, False]


def test_too_many_knots(survival):
    with pytest.raises(pymim.InputError, match="limit of 100"):
        survival(knots=list(np.linspace(0.1, 2, 101)))


@pytest.mark.parametrize(
    "options",
    [{"method": "bayes"}, {"method": "mim"}, {"method": "bayes", "alternative": "weibull"}],
)
def test_keeping_fewer_curves_changes_no_effect(survival, options, monkeypatch):
    options = options | {"M": 300, "target_uncertainty": True}
    whole = survival(**options)
    monkeypatch.setattr(limits, "KEPT_CURVES", 128)
    part = survival(**options)
    assert len(part.estimation.arms.values) == 128
    assert part.effect_draws == pytest.approx(whole.effect_draws)
    assert part.estimate == pytest.approx(whole.estimate, abs=3 * whole.mcse)


def test_a_horizon_with_enough_at_risk():
    case = PITFALLS["Default horizon, unanchored"].generate(np.random.default_rng(1)).case
    times = case.options["comparator_data"]["time"]
    options = {"scale": "survival", "method": "delta"}
    default = analyse_case(case, **options)
    assert ((times >= default.settings["horizon"]).sum(), codes(default)) == (15, [])
    (warning,) = analyse_case(case, horizon=times.max(), **options).warnings
    assert warning.code == "few-at-risk"
    advised = float(warning.message.split()[-3])
    assert codes(analyse_case(case, horizon=advised, **options)) == []


def test_a_cox_model_keeps_all_follow_up(survival, timed):
    longest = timed[0].groupby("trt")["time"].max().min()
    assert survival(method="maic").settings["horizon"] == longest
    assert survival(method="maic", scale="survival").settings["horizon"] < longest


@pytest.mark.parametrize("family", SURVIVAL_FAMILIES)
def test_events_and_exposure_go_with_every_family(survival, family):
    arms = pd.DataFrame({"arm": ["B", "0"], "events": [80, 100], "exposure": 200})
    result = survival(family=family, comparator_arms=arms)
    assert result.to_dict()["comparator"]["estimate"] == pytest.approx(np.log(0.8))
    assert "published-constant-hazard" in codes(result)


def test_a_published_ratio_needs_a_horizon(survival):
    options = {"comparator_ratio": 0.8, "comparator_interval": (0.64, 1)}
    assert codes(survival(**options)) == ["published-horizon"]
    assert codes(survival(horizon=2, **options)) == []


@pytest.mark.parametrize("method", ["mim", "delta", "maic"])
@pytest.mark.parametrize("is_timed", [False, True])
def test_the_common_arm_is_set_beside_the_published_one(method, is_timed):
    case = comparison_case(np.random.default_rng(2), is_timed, False, method=method, seed=1)
    if is_timed:
        role, table = "comparator_data", case.options["comparator_data"]
        other = table.assign(time=table["time"] * 0.6)
    else:
        role, table = "comparator_arms", case.options["comparator_arms"]
        other = table.assign(events=table["events"] // 2)
    alike, apart = analyse_case(case), analyse_case(case, **{role: other})
    assert ("anchor-mismatch" in codes(alike), "anchor-mismatch" in codes(apart)) == (False, True)
    row, mean = alike.to_dict()["common_arm"][-1], alike.means[0]
    assert row["estimate"] == pytest.approx(mean.estimate, abs=0.2 * mean.std_error)
    assert "Predicted from our trial" in alike.summary()


def test_proportional_hazards_in_the_other_trial():
    case = comparison_case(np.random.default_rng(2), True, False, method="delta")
    table = case.options["comparator_data"]
    crossing = table.assign(time=table["time"].where(table["arm"] == "0", table["time"] ** 2))
    assert "hazards-not-proportional" not in codes(analyse_case(case))
    assert "hazards-not-proportional" in codes(analyse_case(case, comparator_data=crossing))
    advised = analyse_case(case, comparator_data=crossing, scale="rmst")
    assert "hazards-not-proportional" not in codes(advised)


def test_the_naive_row_is_cut_at_the_horizon_on_both_sides():
    case = comparison_case(np.random.default_rng(2), True, False, method="delta", horizon=1)
    late = case.index.assign(event=lambda d: d["event"].mask((d["trt"] == 1) & (d["time"] > 1), 0))
    naive = [analyse_case(x).naive.estimate for x in (case, replace(case, index=late))]
    assert naive[0] == pytest.approx(naive[1])


@pytest.mark.r
@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_tied_times_and_weighted_medians_as_in_r(survival, timed, ties, tmp_path):
    data = timed[0].assign(time=np.ceil(timed[0]["time"] * 6) / 6)
    result = survival(data=data, method="maic", variance="robust", ties=ties, horizon=2)
    data.assign(w=result.weights).to_csv(tmp_path / "trial.csv")
    printed = run_r(
        f"""library(survival); d <- read.csv("trial.csv")
        raw <- coxph(Surv(time, event) ~ trt, d, ties = "{ties}")
        cut <- coxph(Surv(pmin(time, 2), event & time <= 2) ~ trt, d, weights = w, ties = "{ties}")
        full <- coxph(Surv(time, event) ~ trt + x + z, d, ties = "{ties}")
        curves <- survfit(Surv(time, event) ~ trt, d, weights = w, conf.type = "log-log")
        cat(sprintf("%.12g", c(coef(raw), sqrt(vcov(raw)), coef(cut), sqrt(vcov(cut)),
            cox.zph(full)$table["trt", "p"], unlist(quantile(curves, 0.5)))))""",
        tmp_path,
    )
    raw, medians = result.unadjusted[0], result.medians[["estimate", "conf_low", "conf_high"]]
    full = fit_cox(
        data[["time", "event"]].to_numpy(), data[["trt", "x", "z"]].to_numpy(), ties=ties
    )
    ours = [raw.estimate, raw.std_error, result.estimate, result.std_error]
    ours += [full.proportionality_test(full.design[:, :1]), *medians.to_numpy().T.ravel()]
    assert ours == pytest.approx(list(map(float, printed.split())), rel=1e-6)
    assert f"{ties.capitalize()}'s method" in " ".join(result.summary().split())


@pytest.mark.parametrize("gap", [0.25, 0.5])
def test_the_advice_on_visits_works(survival, timed, gap):
    data, options = timed[0], {"scale": "rmst", "horizon": 2}
    visits = data["time"].where(data["event"] == 0, np.ceil(data["time"] / gap) * gap)
    midway = data.assign(time=visits - data["event"] * gap / 2)
    message = survival(data=midway, **options).warnings[-1].message
    assert 'arm_models="baselines"' in message
    advised = survival(data=midway, knots=list(np.arange(gap, 2.1, gap)), **options)
    assert codes(advised) == []
    assert advised.estimate == pytest.approx(
        survival(**options).estimate, abs=advised.std_error / 2
    )


def test_an_arm_with_one_event(survival, timed):
    data = timed[0].copy()
    data.loc[data.query("trt == 1 and event == 1").index[1:], "event"] = 0
    assert "few-events" in codes(survival(data=data, scale="rmst"))
