"""Margins, multiplicity, testing sequences, subgroups and strata."""

import numpy as np
import pandas as pd
import pytest
from conftest import codes
from scipy import stats

import pymim
from pymim.errors import EstimationError, InputError
from pymim.estimands.decisions import holm
from pymim.evidence.studies.dropout_trials import null_case
from pymim.report.blocks import as_text
from pymim.report.methods import methods_blocks


@pytest.fixture
def doses():
    trial = null_case(np.random.default_rng(1), effect=-2).index

    def run(formula="CHG ~ TRT01P", **options):
        return pymim.mim(formula, trial, "TRT01P", **{"method": "delta", "seed": 1} | options)

    run.trial = trial
    return run


@pytest.mark.parametrize(
    ("options", "null", "side"),
    [
        ({"scale": "rd", "margin": 0.1, "better": "lower"}, 0.1, "below"),
        ({"scale": "rd", "margin": 0.1, "better": "higher"}, -0.1, "above"),
        ({"scale": "rd", "margin": -0.2}, -0.2, "above"),
        ({"margin": 1.3}, np.log(1.3), "below"),
        ({"margin": 0.3}, np.log(0.3), "above"),
    ],
)
def test_the_margin_is_on_the_worse_side(fit, options, null, side):
    result = fit(method="delta", **options)
    test, z = result.non_inferiority.iloc[0], (result.estimate - null) / result.std_error
    assert test["side"] == side
    assert test["p_value"] == pytest.approx(stats.norm.cdf(z if side == "below" else -z))
    assert test["non_inferior"] == (test["p_value"] < 0.025)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": "rd", "margin": 0.1}, "which side"),
        ({"scale": "rd", "margin": 10, "better": "lower"}, "0.1 for 10 percentage points"),
        ({"margin": -0.26}, "not its logarithm"),
        ({"margin": 1.3, "better": "higher"}, "Give 0.769"),
        ({"margin": 1.3, "null": 0.1}, "both give a value"),
    ],
)
def test_an_ambiguous_margin_is_refused(fit, options, message):
    with pytest.raises(InputError, match=message):
        fit(method="delta", **options)


def test_better_is_said_of_the_hazard_on_every_scale(survival):
    options = {"scale": "rmst", "horizon": 1, "margin": 0.1}
    usual = survival(better="lower", **options)
    assert list(usual.non_inferiority.iloc[0][["margin", "side"]]) == [-0.1, "above"]
    assert "margin-direction" not in codes(usual)
    assert "margin-direction" in codes(survival(better="higher", **options))


def test_under_mim_the_verdict_agrees_with_the_interval(fit):
    high = np.exp(fit(M=200, reference=1).effect.conf_high)
    for margin, passes in ((1.01 * high, True), (0.99 * high, False)):
        assert fit(M=200, reference=1, margin=margin).non_inferiority["non_inferior"][0] == passes


def test_holms_p_values_never_fall_with_rank():
    assert holm(np.array([0.04, 0.01, 0.03, 0.6])) == pytest.approx([0.09, 0.04, 0.09, 0.6])


def test_dunnetts_method_agrees_with_scipys_without_covariates(doses):
    adjusted, arms = doses(multiplicity="dunnett").adjusted, doses.trial.groupby("TRT01P")["CHG"]
    samples = [arms.get_group(contrast.split()[0]) for contrast in adjusted["contrast"]]
    theirs = stats.dunnett(*samples, control=arms.get_group("Placebo"), random_state=1)
    assert list(adjusted["p_value"]) == pytest.approx(theirs.pvalue, abs=1e-3)
    assert list(adjusted["conf_high"]) == pytest.approx(theirs.confidence_interval().high, abs=0.02)


def test_a_sequence_stops_at_its_first_failure(doses, tmp_path):
    doses.trial.query("TRT01P in ['Placebo', 'High']").to_csv(tmp_path / "trial.csv", index=False)
    steps = {"Margin": "margin = 3", "Wrong way": "better = 'higher'", "Wide": "margin = 9"}
    (tmp_path / "plan.toml").write_text(
        f"sequence = {list(steps)}\n[defaults]\nindex = 'trial.csv'\ntreatment = 'TRT01P'\n"
        "formula = 'CHG ~ TRT01P + BASE'\nmethod = 'delta'\nbetter = 'lower'\n"
        + "".join(f"[[analysis]]\nname = '{name}'\n{more}\n" for name, more in steps.items())
    )
    assert list(pymim.run(tmp_path / "plan.toml").tidy()["sequence_text"]) == [
        "1: significant",
        "2: favours the reference",
        "3: not tested",
    ]


def test_each_subgroup_comes_from_a_crossed_model(fit, index):
    trial = index.assign(site=np.arange(len(index)) % 3, old=index["x2"] > 0.5)
    options = {"data": trial, "target": None, "method": "delta"}
    result = fit("y ~ trt + x1", subgroups="site,old", **options)
    assert result.estimate == pytest.approx(fit("y ~ trt + x1", **options).estimate)
    crossed = fit("y ~ trt * factor(site) + x1", by="site", **options)
    rows = result.subgroups.query("column == 'site'")
    assert list(rows["estimate"]) == pytest.approx([x.estimate for x in crossed.effects])
    assert rows["interaction_p_value"][0] == pytest.approx(crossed.interaction_test.p_value)
    own = trial.query("site == 0 and trt == 1")["y"]
    assert (rows["n"][0]["1"], rows["events"][0]["1"]) == (len(own), own.sum())


def test_a_subgroup_without_events_does_not_cost_the_main_result(sparse):
    result = pymim.gcomp("y ~ arm", sparse, "arm", method="delta", scale="rd", subgroups="site")
    assert result.estimate == pytest.approx(0.2)
    assert "subgroups-failed" in codes(result)


def test_strata_add_the_log_rank_test_within_them(survival, timed):
    trial = timed[0].assign(site=np.arange(len(timed[0])) % 3)
    trial["time"] *= 1 + trial["site"]
    (found,) = survival(data=trial, target=None, strata="site").to_dict()["stratified"]
    excess = variance = 0
    for _, own in trial.groupby("site"):
        for time in own.query("event == 1")["time"]:  # none are tied
            share = own["trt"][own["time"] >= time].mean()
            excess += own["trt"][own["time"] == time].item() - share
            variance += share * (1 - share)
    assert found["statistic"] == pytest.approx(excess**2 / variance)


def test_mim_adjusts_for_strata(doses):
    adjusted = doses("CHG ~ TRT01P + REGION", method="mim", M=100)
    stratified = doses(strata="REGION", method="mim", M=100)
    assert stratified.effects[0].estimate == pytest.approx(adjusted.effects[0].estimate)


@pytest.fixture
def sparse():
    """The small site has no events."""
    y = [1] * 10 + [0] * 30 + [1] * 20 + [0] * 20 + [0] * 20
    arm = [0] * 40 + [1] * 40 + [0, 1] * 10
    return pd.DataFrame({"site": ["large"] * 80 + ["small"] * 20, "arm": arm, "y": y})


def test_a_level_with_no_events_has_a_finite_limit(sparse):
    result = pymim.gcomp("y ~ arm + site", sparse, "arm", method="delta", scale="rd")
    assert result.estimate == pytest.approx(0.8 * 0.25)
    assert result.std_error == pytest.approx(0.8 * np.sqrt((0.25 * 0.75 + 0.25) / 40), rel=1e-5)
    assert "separation" in codes(result)


def test_an_arm_with_no_events_has_none(sparse):
    with pytest.raises(EstimationError):
        pymim.gcomp(
            "y ~ arm + site", sparse.assign(y=sparse["y"] * sparse["arm"]), "arm", method="delta"
        )


def test_the_methods_under_yes_variance_do_not_assume_a_right_model(doses):
    usual, yes = (as_text(methods_blocks(doses(strata=x).record)) for x in (None, "REGION"))
    assert "model is right" in usual
    assert "model is right" not in yes
