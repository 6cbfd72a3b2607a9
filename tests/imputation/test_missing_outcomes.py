"""Imputed outcomes, against figures worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from conftest import codes, run_r
from scipy import stats

import pymim
from pymim.api.stored_numbers import compare_numbers
from pymim.errors import InputError
from pymim.evidence.studies import dropout_trials
from pymim.evidence.studies.dropout_trials import RESPONDER
from pymim.report import folder
from pymim.stages.impute import impute

JACKKNIFE = {"method": "delta", "variance": "jackknife"}
TIMES = {"formula": "Surv(AVAL, CNSR == 0) ~ TRT01P + BASE", "visit": None, "dropout": "CNSR == 2"}


@pytest.fixture
def two_visits():
    """Dropout is monotone and there are no covariates, so the fit has a closed form."""
    rng = np.random.default_rng(3)
    arm = np.tile([0, 1, 1], 40)
    first = rng.normal(100 - 3 * arm, 5)
    second = rng.normal(0.7 * first + 30 - 4 * arm, 4)
    second[rng.random(len(arm)) < 0.5 * (first > 99)] = np.nan
    return pd.DataFrame({"USUBJID": range(len(arm)), "arm": arm, "1": first, "2": second})


def fit_wide(wide, **options):
    long = wide.melt(["USUBJID", "arm"], var_name="week", value_name="y")
    return pymim.mim("y ~ arm", long, "arm", **{"visit": "week", "seed": 1} | options)


def by_hand(wide, strategy):
    """Each patient's second value, or its conditional mean."""
    arm, first, seen = wide["arm"], wide["1"], wide["2"].notna()
    design = np.column_stack([1 - arm, arm, first])
    *levels, slope = np.linalg.lstsq(design[seen], wide["2"][seen])[0]
    early = first.groupby(arm).mean().to_numpy()
    late = levels + slope * early
    expected, centre = {
        "mar": (late[arm], early[arm]),
        "jump-to-reference": (late[0], early[arm]),
        "copy-reference": (late[0], early[0]),
        "copy-increments": (early[arm] + late[0] - early[0], early[arm]),
    }[strategy]
    return wide["2"].fillna(expected + slope * (first - centre))


def difference(wide, y):
    return y.groupby(wide["arm"]).mean().diff().iloc[1]


@pytest.mark.parametrize(
    "strategy", ["mar", "jump-to-reference", "copy-reference", "copy-increments"]
)
def test_each_strategy_matches_its_definition(two_visits, strategy):
    truth = difference(two_visits, by_hand(two_visits, strategy))
    exact = fit_wide(two_visits, missing_outcomes=strategy, **JACKKNIFE)
    assert exact.estimate == pytest.approx(truth, abs=1e-5)
    for method in ("mim", "bayes", "delta"):
        drawn = fit_wide(two_visits, missing_outcomes=strategy, method=method, M=4000)
        assert drawn.estimate == pytest.approx(truth, abs=4 * drawn.effect.mcse)


def test_the_jackknife_repeats_the_whole_analysis(two_visits):
    rests = [two_visits.drop(index=row) for row in two_visits.index]
    refits = [difference(rest, by_hand(rest, "jump-to-reference")) for rest in rests]
    result = fit_wide(two_visits, missing_outcomes="jump-to-reference", **JACKKNIFE)
    assert result.std_error == pytest.approx(np.std(refits) * np.sqrt(len(refits) - 1), rel=1e-4)


def test_rubins_variance_is_anchored_and_the_jackknifes_is_not(two_visits):
    at_random, anchored, frequentist = (
        fit_wide(two_visits, **{"method": "delta"} | options)
        for options in (
            {"missing_outcomes": "mar"},
            {"missing_outcomes": "jump-to-reference"},
            {"missing_outcomes": "jump-to-reference", **JACKKNIFE},
        )
    )
    assert frequentist.std_error < 0.95 * at_random.std_error < anchored.std_error
    assert "jackknife" in str(frequentist.summary())
    assert "Rubin" in str(anchored.summary())


def test_patients_follow_their_own_strategies(two_visits):
    is_listed = two_visits["2"].isna() & (two_visits.index % 2 == 0)
    events = two_visits[is_listed][["USUBJID"]].assign(week=2, strategy="CR")
    y = by_hand(two_visits, "copy-reference").where(is_listed, by_hand(two_visits, "mar"))
    result = fit_wide(two_visits, intercurrent=events, **JACKKNIFE)
    assert result.estimate == pytest.approx(difference(two_visits, y), abs=1e-5)


def test_a_value_after_an_event_is_analysed_but_not_modelled(two_visits):
    is_listed = two_visits["2"].notna() & (two_visits.index % 4 == 1)
    two_visits.loc[is_listed, "2"] += 20
    blanked = two_visits.assign(**{"2": two_visits["2"].mask(is_listed)})
    for strategy, modelled in {"JR": blanked, "MAR": two_visits}.items():
        events = two_visits[is_listed][["USUBJID"]].assign(week=2, strategy=strategy)
        y = two_visits["2"].fillna(by_hand(modelled, "mar"))
        result = fit_wide(two_visits, intercurrent=events, **JACKKNIFE)
        assert result.estimate == pytest.approx(difference(two_visits, y), abs=1e-5)


@pytest.mark.parametrize("options", [{"method": "delta"}, JACKKNIFE])
def test_a_shift_moves_only_the_imputed_outcomes(two_visits, options):
    shares = two_visits["2"].isna().groupby(two_visits["arm"]).mean()
    result = fit_wide(
        two_visits, missing_outcomes="mar", shift={"1": [0, 10, 30], "0": [-2, 0]}, **options
    )
    table = result.shifts
    moves = shares[1] * table["shift_1"] - shares[0] * table["shift_0"]
    assert list(table["estimate"]) == pytest.approx(list(result.estimate + moves))


def test_the_interval_ends_at_no_effect_at_the_tipping_point(adam):
    result = adam.fit(shift={"Active": list(range(-10, 21))}, **JACKKNIFE)
    point = result.to_dict()["shift_tipping_points"][0]
    at_point = adam.fit(shift={"Active": point["value"]}, **JACKKNIFE)
    assert at_point.effect.conf_high == pytest.approx(0, abs=0.01)


def test_a_cell_of_the_table_agrees_with_its_own_run(adam):
    options = {"responder": RESPONDER, "scale": "rd", "M": 2000}
    cell = adam.fit(shift={"Active": [0, 6]}, **options).shifts.iloc[1]
    alone = adam.fit(shift={"Active": 6}, **options)
    assert cell["estimate"] == pytest.approx(alone.estimate, abs=4 * alone.effect.mcse)
    assert cell["std_error"] == pytest.approx(alone.std_error, rel=0.08)


def test_without_missing_outcomes_imputation_changes_nothing(two_visits):
    complete = two_visits.dropna()
    plain = fit_wide(complete, method="delta")
    imputed = fit_wide(complete, method="delta", missing_outcomes="jump-to-reference")
    assert (imputed.estimate, imputed.std_error) == pytest.approx((plain.estimate, plain.std_error))


def test_a_responder_is_derived_from_each_completed_value(two_visits):
    chances = stats.norm.cdf(98, by_hand(two_visits, "mar"), 4)  # the simulated residual SD
    expected = (two_visits["2"] <= 98).astype(float).where(two_visits["2"].notna(), chances)
    result = fit_wide(
        two_visits, missing_outcomes="mar", responder="y <= 98", scale="rd", method="delta"
    )
    assert result.estimate == pytest.approx(difference(two_visits, expected), abs=0.01)


def test_non_responders_stay_in_the_denominator(two_visits):
    options = {"responder": "y <= 98", "scale": "rd", "method": "delta"}
    result = fit_wide(two_visits, missing_outcomes="non-responder", **options)
    assert result.estimate == pytest.approx(difference(two_visits, two_visits["2"] <= 98))
    best = fit_wide(two_visits, missing_outcomes="non-responder", shift={"1": 1}, **options)
    responds = (two_visits["2"] <= 98) | (two_visits["2"].isna() & (two_visits["arm"] == 1))
    assert best.estimate == pytest.approx(difference(two_visits, responds))


@pytest.mark.r
def test_the_exported_script_counts_non_responders(adam, tmp_path):
    result = adam.fit(missing_outcomes="non-responder", responder=RESPONDER, method="delta")
    result.export("script", tmp_path / "analysis.R")
    printed = run_r('source("analysis.R"); cat("", result$effects$estimate)', tmp_path)
    assert float(printed.split()[-1]) == pytest.approx(result.estimate, rel=1e-5)
    with pytest.raises(InputError, match="mput"):
        adam.fit().export("script", tmp_path / "imputed.R")


def test_rounding_error_on_the_cut_is_warned_of():
    base = np.tile([7.8, 8.2, 8.2, 7.8], 10)
    value = (base + np.repeat([-0.5, -1, 0, 0.2], 10)).round(1)
    trial = pd.DataFrame({"arm": [0, 1] * 20, "CHG": value - base})

    def run(condition):
        return pymim.gcomp("CHG ~ arm", trial, "arm", responder=condition, method="delta")

    assert "Write CHG <= -0.5 + 1e-8" in run("CHG <= -0.5").warnings[0].message
    advised = run("CHG <= -0.5 + 1e-8")
    assert not codes(advised)
    assert sum(arm.events for arm in advised.record.arms) == 20


def test_a_non_responder_must_not_have_the_good_outcome():
    trial = pd.DataFrame({"arm": [0, 1] * 30, "y": ["Cure", "Failure", None] * 20})
    options = {"missing_outcomes": "non-responder", "method": "delta"}
    for event, is_warned in {"Failure": True, "Cure": False}.items():
        result = pymim.gcomp("y ~ arm", trial, "arm", event=event, **options)
        assert ("non-responder-event" in codes(result)) == is_warned
    with pytest.raises(InputError, match="good outcome"):
        pymim.gcomp("y ~ arm", trial, "arm", event="Failure", better="lower", **options)


@pytest.mark.parametrize("strategy", ["mar", "jump-to-reference"])
def test_a_binary_outcome_follows_its_own_arm_or_the_reference(strategy):
    y = [1] * 60 + [0] * 140 + [None] * 100 + [1] * 140 + [0] * 60 + [None] * 200
    trial = pd.DataFrame({"arm": [0] * 300 + [1] * 400, "y": y})
    result = pymim.mim(
        "y ~ arm", trial, "arm", missing_outcomes=strategy, scale="rd", method="delta", seed=1
    )
    assert result.estimate == pytest.approx(0.4 if strategy == "mar" else 0.2, abs=0.005)
    if strategy == "mar":  # imputation adds no information
        assert result.std_error == pytest.approx(np.sqrt(2 * 0.21 / 200), rel=0.05)


def test_a_draw_from_a_completed_trial_follows_its_posterior():
    """With one imputed outcome that is always zero, the posterior is that of the recoded trial."""
    trial = pd.DataFrame({"arm": [0, 1] * 20, "y": [1, 1, 0, 1] + [0] * 35 + [None]})
    options = {"method": "bayes", "M": 8000, "seed": 1}
    imputed = pymim.mim("y ~ arm", trial, "arm", missing_outcomes="mar", shift={1: -50}, **options)
    recoded = pymim.mim("y ~ arm", trial.fillna(0), "arm", **options)
    assert imputed.estimate == pytest.approx(recoded.estimate, abs=0.06)
    assert imputed.std_error == pytest.approx(recoded.std_error, rel=0.06)


def test_other_visits_of_a_binary_outcome_are_said_to_be_unused(adam):
    rows = adam.visits.assign(CHG=adam.visits["CHG"] < -5)
    assert "visits-unused" in codes(adam.fit(index=rows))
    assert not codes(adam.fit(index=rows.query("AVISIT == 'Week 24'"), visit=None))


@pytest.fixture
def times(adam):
    return dropout_trials.event_rows(np.random.default_rng(2), adam.subjects)


def test_imputing_times_at_random_agrees_with_censoring(adam, times):
    options = TIMES | {"index": times[1:], "method": "delta", "scale": "rmst", "horizon": 24}
    imputed = adam.fit(**options)
    censored = adam.fit(**options | {"dropout": None, "missing_outcomes": None})
    assert imputed.estimate == pytest.approx(censored.estimate, abs=0.05 * censored.std_error)
    assert imputed.std_error == pytest.approx(censored.std_error, rel=0.04)


@pytest.mark.parametrize("has_end_of_study", [True, False])
def test_imputed_times_lie_between_dropout_and_the_end_of_the_study(adam, times, has_end_of_study):
    rows = times if has_end_of_study else times.assign(CNSR=times["CNSR"].replace(1, 0))
    imputations = impute(adam.fit(**TIMES, index=rows, M=100).problem.first_stage)
    dropouts = rows.query("CNSR == 2")["AVAL"].to_numpy()
    usual, sooner = (imputations.outcomes(np.full(len(dropouts), x))[..., 0] for x in (0, 1))
    assert (dropouts <= sooner).all()
    assert (sooner <= usual).all()
    assert (sooner < usual).any()
    assert usual.max() <= rows["AVAL"].max()


def test_a_covariate_that_predicts_dropout_must_be_crossed_with_the_treatment():
    case = dropout_trials.event_case(np.random.default_rng(1), 800, missing_outcomes="mar")

    def warned(terms, strategy):
        options = case.options | {"missing_outcomes": strategy, "method": "delta", "M": 50}
        result = pymim.mim(f"Surv(AVAL, CNSR == 0) ~ {terms}", case.index, "TRT01P", **options)
        return "dropout-not-modelled" in codes(result)

    assert warned("TRT01P + BASE + AGE", "jump-to-reference")
    assert not warned("TRT01P * BASE + AGE", "jump-to-reference")
    assert not warned("TRT01P + BASE + AGE", "mar")


def events(**columns):
    return pd.DataFrame({"USUBJID": ["S-0001"], "AVISIT": "Week 8", "strategy": "JR"} | columns)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "bootstrap"}, "bootstrap"),
        ({"method": "maic"}, "maic"),
        ({"method": "delta", "variance": "ye"}, '"ye"'),
        ({"cluster": "REGION", "method": "delta"}, "cluster"),
        ({"arm_models": "separate"}, "separate"),
        ({"missing_outcomes": "non-responder"}, "responder"),
        ({"missing_outcomes": "omit", "shift": {"Active": 1}}, "no effect without"),
        ({"missing_outcomes": "omit", **JACKKNIFE}, "jackknife"),
        ({"responder": RESPONDER, **JACKKNIFE}, "needs a continuous outcome"),
        ({"responder": "BASE < 20"}, "does not use 'CHG'"),
        ({"responder": "CHG / BASE"}, "must be a condition"),
        ({"dropout": "CHG > 0"}, "Surv"),
        ({"shift": {"Drug": 1}}, "Drug"),
        ({"intercurrent": events(strategy="LOCF")}, "no strategy 'LOCF'"),
        ({"intercurrent": events(AVISIT="Week 5")}, "'Week 5'.* is not among"),
        ({"intercurrent": events(USUBJID=["0001"])}, "not in the trial"),
        (
            {"intercurrent": events(), "visit": None, "subset": "AVISIT == 'Week 4'"},
            "without `visit` every event",
        ),
        ({"intercurrent": events(strategy="NRI")}, "needs a binary outcome"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(adam, options, message):
    with pytest.raises(InputError, match=message):
        adam.fit(**options)


def test_the_stages_one_at_a_time_give_the_same_result(adam):
    options = {"subjects": adam.subjects, "visit": "AVISIT", "missing_outcomes": "copy-reference"}
    model = pymim.fit_outcome_model("CHG ~ TRT01P + BASE", adam.visits, "TRT01P", seed=1, **options)
    assert pymim.pool(pymim.analyze(pymim.synthesize(model))).estimate == pytest.approx(
        adam.fit(**options).estimate
    )


def test_frames_are_saved_and_rerun(adam, tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "_pictures", lambda *arguments, **options: [])
    result = adam.fit(intercurrent=events(), shift={"Active": [0, 5]}, subgroups="SEX", M=100)
    result.save(tmp_path)
    assert pymim.rerun(tmp_path).status == "identical"
    assert str(pymim.load(tmp_path).summary()) == str(result.summary())


@pytest.mark.parametrize("method", ["mim", "delta"])
def test_another_seed_is_within_monte_carlo_error(adam, method):
    options = {"shift": {"Active": [0, 9, 18]}, "subgroups": "SEX", "margin": 1, "better": "lower"}
    one, other = (adam.fit(method=method, seed=seed, **options).to_dict() for seed in (1, 2))
    other["settings"] = one["settings"]
    numbers, _ = compare_numbers(other, one, True, 1000, 1000)
    assert [x.path for x in numbers if x.status == "different"] == []
    other["non_inferiority"][0]["bound"] += 1
    other["visits"][0]["estimate"] += 1
    other["shift_tipping_points"][0]["value"] += 99
    numbers, _ = compare_numbers(other, one, True, 1000, 1000)
    assert sum(x.status == "different" for x in numbers) == 3


def test_the_plots_show_the_results_figures(adam):
    result = adam.fit(shift={"Active": [0, 5, 10]}, M=100)

    def drawn(kind, values):
        lines = result.plot(kind).axes[0].lines
        return any(np.array_equal(np.round(x.get_ydata(), 6), np.round(values, 6)) for x in lines)

    assert drawn("tipping-point", result.shifts["estimate"])
    assert drawn("visits", result.visits.query("arm == 'Active'")["estimate"])
