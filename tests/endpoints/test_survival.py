"""Effects on a time to an event, through every way in."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from conftest import codes, run_r
from statsmodels.duration.hazard_regression import PHReg

import pymim
from pymim.endpoints.survival.checks import cox_counterpart
from pymim.endpoints.survival.families import SURVIVAL_FAMILIES
from pymim.evidence.studies.example_files import example_tables
from pymim.evidence.studies.survival_scenarios import STRONG, SURVIVAL_STUDY
from pymim.models.criteria import leave_one_out, row_log_likelihoods

FORMULA, SCALES = "Surv(time, event) ~ trt + x + z", "log-hr,rmst,survival"


def estimates(result):
    return result.tidy()[["estimate", "std_error"]].to_numpy()


def test_the_exponential_model_by_hand(survival, timed):
    result = survival("Surv(time, event) ~ trt", family="exponential", scale=SCALES, horizon=2)
    sums = timed[0].groupby("trt")[["event", "time"]].sum()
    rates = (sums["event"] / sums["time"]).to_numpy()
    arms = [np.log(rates), -np.expm1(-2 * rates) / rates, np.exp(-2 * rates)]
    assert estimates(result)[:, 0] == pytest.approx(np.diff(arms)[:, 0], abs=1e-8)
    assert result.effects[0].std_error == pytest.approx(np.sqrt((1 / sums["event"]).sum()))
    assert result.medians["estimate"].iloc[0] == pytest.approx(np.log(2) / rates[0])
    curve = result.curves.query("arm == '1'")
    assert curve["estimate"].to_numpy() == pytest.approx(np.exp(-rates[1] * curve["time"]))
    assert [mean.estimate for mean in result.means] == pytest.approx(np.transpose(arms[1:]).ravel())


@pytest.mark.parametrize("family", SURVIVAL_FAMILIES)
@pytest.mark.parametrize("method", ["delta", "bayes"])
def test_the_unit_of_time_changes_nothing(survival, timed, family, method):
    options = {"family": family, "method": method, "scale": SCALES}
    days = survival(data=timed[0].assign(time=timed[0]["time"] * 365), **options)
    assert estimates(days) / [[1], [365], [1]] == pytest.approx(
        estimates(survival(**options)), rel=1e-4
    )


@pytest.mark.parametrize(("sampler", "family"), [("laplace-hmc", "spline"), ("pymc", "piecewise")])
def test_the_other_samplers(survival, sampler, family):
    usual, other = (survival(method="bayes", family=family, sampler=x) for x in ("auto", sampler))
    assert other.diagnostics["sampler"] == sampler
    assert other.estimate == pytest.approx(usual.estimate, abs=4 * np.hypot(usual.mcse, other.mcse))
    assert other.draws.std().to_numpy() == pytest.approx(usual.draws.std().to_numpy(), rel=0.15)


@pytest.mark.parametrize("rows", [400, 5000])  # one chunk, and three
def test_a_second_stage_of_ones_own_sees_the_same_syntheses(timed, rows):
    model = pymim.fit_outcome_model(FORMULA, timed[0], "trt", seed=1, M=8)
    target = timed[1].sample(rows, replace=True, random_state=1)
    syntheses = pymim.synthesize(model, target, horizon=2, synthesis_size=300)

    def cox(data):
        assert data["time"].max() == 2
        fit = PHReg(data["time"], data[["trt"]], data["event"]).fit()
        return fit.params[0], fit.bse[0] ** 2

    ours, theirs = pymim.analyze(syntheses), pymim.analyze(syntheses, cox)
    assert ours.estimates == pytest.approx(theirs.estimates, abs=1e-6)
    assert ours.variances == pytest.approx(theirs.variances, rel=0.05)
    means = [data.groupby("trt")["time"].mean().diff().iloc[1] for data in syntheses]
    assert pymim.analyze(syntheses, scale="rmst").estimates[:, 0] == pytest.approx(means)


def test_several_scales_are_each_scales_own_analysis(survival, fit):
    for analyse, scales in ((survival, SCALES), (fit, "rd,log-or")):
        options = {"method": "mim", "synthesis": "resampled", "synthesis_size": 3000, "M": 100}
        options["arm_models"] = "shared"
        together = analyse(scale=scales, **options)
        alone = [estimates(analyse(scale=scale, **options))[0] for scale in scales.split(",")]
        assert estimates(together) == pytest.approx(np.array(alone))
        assert together.joint_test is None


def test_fixed_synthesis_warns_only_when_covariates_matter(survival):
    options = {"method": "mim", "synthesis": "fixed", "target": None}
    assert "fixed-understates" in codes(survival(**options))
    assert "fixed-understates" not in codes(survival("Surv(time, event) ~ trt", **options))


def test_hazards_that_are_not_proportional(survival):
    late = replace(STRONG, n=3000, process="constant", delay=0.8).generate(1)[0]
    assert "hazards-not-proportional" in codes(survival(data=late))
    assert "hazards-not-proportional" not in codes(survival(data=late, arm_models="separate"))
    assert codes(survival()) == []


def test_a_baseline_of_the_wrong_form(survival):
    assert "baseline-misfit" in codes(survival(family="exponential"))
    assert codes(survival(family="weibull")) == []


def test_a_missing_interaction_is_noticed(survival):
    data = replace(STRONG, n=2000, modifier=0.7).generate(1)[0]
    assert "mean-misfit" in codes(survival(data=data))
    assert "mean-misfit" not in codes(survival("Surv(time, event) ~ trt * x + z", data))


def test_an_arm_without_events(survival, timed):
    data = timed[0].assign(event=lambda d: d["event"] * (1 - d["trt"]))
    with pytest.raises(pymim.EstimationError, match="no events"):
        survival(data=data)
    assert "separation" in codes(survival(data=data, method="bayes"))


def test_a_record_reruns_and_has_curves(survival, tmp_path):
    result = survival(method="mim", M=200, by="z", arm_models="separate")
    result.save(tmp_path / "out")
    assert pd.read_csv(tmp_path / "out" / "curves.csv")["estimate"].to_numpy() == pytest.approx(
        result.curves["estimate"]
    )
    assert "Kaplan–Meier" in (tmp_path / "out" / "report.html").read_text()
    path = tmp_path / "out" / "record.json"
    assert pymim.rerun(path).status == "identical"
    record = json.loads(path.read_text())
    record["settings"]["seed"] = 2
    record["provenance"]["versions"]["pymim"] = "0"
    path.write_text(json.dumps(record))
    assert pymim.rerun(path).status == "within-monte-carlo-error"
    record["curves"][60]["estimate"] += 0.1
    path.write_text(json.dumps(record))
    assert pymim.rerun(path).status == "different"


def test_the_plots_show_the_results_numbers(survival, timed):
    result = survival(family="weibull")
    treated = result.curves.query("arm == '1'")["estimate"].to_numpy()
    assert result.plot("curves").axes[0].lines[1].get_ydata() == pytest.approx(treated)
    at_risk = [text.get_text() for text in result.plot("kaplan-meier").axes[1].texts]
    assert at_risk[2:4] == ["250", str(len(timed[0].query("trt == 0 and time >= 0.5")))]
    ratios = result.plot("hazard-ratio").axes[0].lines[0].get_ydata()
    assert ratios[0] < np.exp(result.estimate) < ratios[-1]


def test_the_families_are_ranked(cli, tmp_path):
    (scenario,) = [s for s in SURVIVAL_STUDY if s.name == "Gompertz"]
    replace(scenario, n=2000).generate(1)[0].to_csv(tmp_path / "trial.csv")
    model = ["--formula", scenario.formula, "--treatment", "trt", "--method", "bayes", "--seed", 1]
    rows = cli("families", tmp_path / "trial.csv", *model, "--json").json["families"]
    gaps = {row["family"]: row["elpd_difference"] for row in rows}
    assert gaps["gompertz"] > -2 > -10 > gaps["lognormal"]
    assert len(rows) == 8
    assert all(abs(row["aic"] / 2 + row["elpd_loo"]) < 3 for row in rows)


@pytest.mark.r
def test_against_rs_survival_and_loo(survival, timed, tmp_path):
    data = timed[0].assign(time=np.ceil(timed[0]["time"] * 20) / 20)  # with ties
    result = survival(data=data, scale=SCALES, horizon=2, method="bayes", family="weibull")
    regression, draws = result.problem.first_stage.regressions[0], result.posterior.draws
    data.to_csv(tmp_path / "trial.csv")
    np.savetxt(tmp_path / "rows.txt", row_log_likelihoods(regression, draws))
    printed = run_r(
        """library(survival); d <- read.csv("trial.csv")
        raw <- coxph(Surv(time, event) ~ trt, d, ties = "breslow")
        curves <- survfit(Surv(time, event) ~ trt, d)
        area <- summary(curves, rmean = 2)$table; end <- summary(curves, times = 2)
        adjusted <- coxph(Surv(time, event) ~ trt + x + z, d, ties = "breslow")
        rows <- as.matrix(read.table("rows.txt"))
        cat(sprintf("%.12g", c(coef(raw), sqrt(vcov(raw)),
            diff(area[, "rmean"]), sqrt(sum(area[, "se(rmean)"]^2)),
            diff(end$surv), sqrt(sum(end$std.err^2)), cox.zph(adjusted)$table["trt", "p"],
            loo::loo(rows, r_eff = rep(1, ncol(rows)))$estimates[1])))""",
        tmp_path,
    )
    *theirs, elpd = map(float, printed.split())
    fit, arms, _ = cox_counterpart(result.problem)
    ours = [x for row in result.unadjusted for x in (row.estimate, row.std_error)]
    assert [*ours, fit.proportionality_test(arms)] == pytest.approx(theirs, rel=1e-6)
    assert leave_one_out([regression], [draws]).elpd.sum() == pytest.approx(elpd, abs=1e-3)


@pytest.mark.r
def test_the_exported_script(survival, tmp_path):
    result = survival(family="lognormal", scale="rmst")
    result.export("script", tmp_path / "analysis.R")
    printed = run_r('source("analysis.R"); cat("", result$effects$estimate)', tmp_path)
    assert float(printed.split()[-1]) == pytest.approx(result.estimate, rel=1e-5)


def test_curves_that_miss_the_data_at_the_horizon(survival, timed):
    visits = timed[0].assign(time=np.ceil(timed[0]["time"] * 2) / 2)
    assert "baseline-misfit" in codes(survival(data=visits, horizon=1))
    cured = timed[0].assign(time=lambda d: d["time"].where(d["event"] == 1, 30))
    assert "baseline-misfit" in codes(survival(data=cured, horizon=3, knot_placement="quantiles"))
    assert codes(survival(data=cured, horizon=3)) == []


def test_a_doubly_robust_medians_interval_ignores_the_start_of_its_band():
    tables = example_tables()
    result = pymim.mim(
        "Surv(TIME, EVENT) ~ TRT01P + AGE + SEX + BASE", tables["adeff.csv"], "TRT01P", method="dr",
        target_summary=tables["table1.csv"], target_names={"Score": "BASE"}, horizon=24,
    )  # fmt: skip
    assert result.curves.query("time < 0.5")["conf_low"].min() < 0.5
    medians = result.medians
    assert (medians["conf_low"] > medians["estimate"] - 3 * medians["std_error"]).all()
